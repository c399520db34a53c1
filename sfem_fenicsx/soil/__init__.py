"""Settlement and seepage models, written with the public names of `sfem_fenicsx` alone."""

from sfem_fenicsx.soil.dam import DamFoundation
from sfem_fenicsx.soil.ground import Ground
from sfem_fenicsx.soil.seepage import FlowCell, Seepage
from sfem_fenicsx.soil.settlement import Footing, Settlement
from sfem_fenicsx.soil.stratum import Stratum

__all__ = ["DamFoundation", "FlowCell", "Footing", "Ground", "Seepage", "Settlement", "Stratum"]
