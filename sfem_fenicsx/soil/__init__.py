"""Models of the ground, built on the public names of `sfem_fenicsx`."""

from sfem_fenicsx.problems.limit.descriptions import PiezometricLine, Reinforcement, Shansep
from sfem_fenicsx.soil.grounds.dam import DamFoundation
from sfem_fenicsx.soil.grounds.ground import Ground
from sfem_fenicsx.soil.grounds.stratum import Stratum
from sfem_fenicsx.soil.grounds.terrain import Backfill, Slope, Terrain
from sfem_fenicsx.soil.loads.drains import Drains
from sfem_fenicsx.soil.loads.footings import Footing
from sfem_fenicsx.soil.loads.surcharges import LineLoad
from sfem_fenicsx.soil.materials.retention import Gardner, VanGenuchten
from sfem_fenicsx.soil.models.bearing import BearingCapacity
from sfem_fenicsx.soil.models.collapse import Stability
from sfem_fenicsx.soil.models.consolidation import Consolidation
from sfem_fenicsx.soil.models.earth_pressure import EarthPressure
from sfem_fenicsx.soil.models.erosion import InternalErosion
from sfem_fenicsx.soil.models.groundwater import Groundwater
from sfem_fenicsx.soil.models.seepage import FlowCell, Seepage
from sfem_fenicsx.soil.models.settlement import Settlement
from sfem_fenicsx.soil.models.soft_soil import SoftSoil

__all__ = [
    "Backfill",
    "BearingCapacity",
    "Consolidation",
    "DamFoundation",
    "Drains",
    "EarthPressure",
    "FlowCell",
    "Footing",
    "Gardner",
    "Ground",
    "Groundwater",
    "InternalErosion",
    "LineLoad",
    "PiezometricLine",
    "Reinforcement",
    "Seepage",
    "Settlement",
    "Shansep",
    "Slope",
    "SoftSoil",
    "Stability",
    "Stratum",
    "Terrain",
    "VanGenuchten",
]
