"""The kinds of case. Each has one file here, and a template of its name in `cases/templates`."""

from sfem_fenicsx.cases.kinds.base import Kind
from sfem_fenicsx.cases.kinds.bearing import Bearing
from sfem_fenicsx.cases.kinds.consolidation import Consolidation
from sfem_fenicsx.cases.kinds.dike import Dike
from sfem_fenicsx.cases.kinds.seepage import Seepage
from sfem_fenicsx.cases.kinds.settlement import Settlement
from sfem_fenicsx.cases.kinds.slope import Slope
from sfem_fenicsx.cases.kinds.soft_soil import SoftSoil
from sfem_fenicsx.cases.kinds.wall import Wall

KINDS: dict[str, type[Kind]] = {
    "settlement": Settlement,
    "seepage": Seepage,
    "slope": Slope,
    "bearing": Bearing,
    "wall": Wall,
    "dike": Dike,
    "consolidation": Consolidation,
    "soft_soil": SoftSoil,
}
