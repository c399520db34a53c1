"""The factor of safety of a slope."""

from typing import Any, ClassVar

import numpy as np

from sfem_fenicsx import soil
from sfem_fenicsx.cases import schema
from sfem_fenicsx.cases.kinds.base import Heights, Setting
from sfem_fenicsx.cases.kinds.collapse import Collapse
from sfem_fenicsx.cases.kinds.collapse_tables import Section
from sfem_fenicsx.cases.mistakes import CaseError
from sfem_fenicsx.cases.site import Site
from sfem_fenicsx.runtime.arrays import Floats


class SlopeGround(Section):
    """A plane slope that falls to the right, with its crest at the height zero.

    Attributes:
        height: From the toe to the crest.
        run: The horizontal extent of the face. Zero makes a vertical cut.
        behind: The width of the level ground behind the crest.
        front: The width of the level ground beyond the toe.
    """

    NEEDS: ClassVar[tuple[str, ...]] = ("height", "run", "behind", "front")
    height: schema.Length | None = None
    run: schema.Margin | None = None
    behind: schema.Length | None = None
    front: schema.Margin | None = None


class Slope(Collapse):
    """The factor of safety of a slope."""

    ground: SlopeGround

    def lines(self) -> list[Floats]:
        shape: Any = self.ground
        if shape.surface is not None:
            return self.lines_under(shape.surface)
        x = np.cumsum([0, shape.behind, shape.run, shape.front])
        lines = self.lines_under(np.column_stack([x, [0, 0, -shape.height, -shape.height]]))
        missing = np.interp(x[2], *lines[-1].T) + shape.height
        if missing > 1e-9 * shape.height:
            raise CaseError(
                f"layers: They end {missing:g} m above the toe. Their thicknesses count from the "
                "crest, so together they need at least the slope's height."
            )
        if missing > -1e-9 * shape.height:  # The level beyond the toe is the bare base.
            lines[0] = lines[0][:3]
        return lines

    def mesh(self, site: Site, heights: Heights) -> soil.Ground:
        return self.terrain(site, heights, [])

    def model(self, setting: Setting) -> tuple[Any, dict[str, Any]]:
        return soil.Stability(setting.ground, **self.keywords(setting)), {}
