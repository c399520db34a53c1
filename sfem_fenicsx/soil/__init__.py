"""Settlement, consolidation, seepage and collapse, from the public names of `sfem_fenicsx`."""

from sfem_fenicsx.soil.grounds.dam import DamFoundation
from sfem_fenicsx.soil.grounds.ground import Ground
from sfem_fenicsx.soil.grounds.stratum import Stratum
from sfem_fenicsx.soil.grounds.terrain import Slope, Terrain
from sfem_fenicsx.soil.loads.footings import Footing
from sfem_fenicsx.soil.models.collapse import BearingCapacity, Stability
from sfem_fenicsx.soil.models.consolidation import Consolidation
from sfem_fenicsx.soil.models.seepage import FlowCell, Seepage
from sfem_fenicsx.soil.models.settlement import Settlement

__all__ = [
    "BearingCapacity",
    "Consolidation",
    "DamFoundation",
    "FlowCell",
    "Footing",
    "Ground",
    "Seepage",
    "Settlement",
    "Slope",
    "Stability",
    "Stratum",
    "Terrain",
]
