"""Settlement and seepage models, written with the public names of `sfem_fenicsx` alone."""

from sfem_fenicsx.soil.ground import Ground, Stratum
from sfem_fenicsx.soil.settlement import Footing, Settlement

__all__ = ["Footing", "Ground", "Settlement", "Stratum"]
