"""The thrust of the soil on a vertical wall."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from sfem_fenicsx import soil
from sfem_fenicsx.cases import schema
from sfem_fenicsx.cases.kinds.base import Heights, Setting
from sfem_fenicsx.cases.kinds.collapse import Collapse
from sfem_fenicsx.cases.site import Site
from sfem_fenicsx.runtime.arrays import Floats


class WallGround(schema.Ground):
    """The soil to the right of a wall, whose top is at x = 0 and at the height zero.

    Attributes:
        height: From the wall's foot to its top.
        backfill: Points `[x, height]` of the surface, from `[0, 0]`. By default it is level.
    """

    NEEDS: ClassVar[tuple[str, ...]] = ("height",)
    height: schema.Length | None = None
    backfill: schema.Line | None = None


class Wall(Collapse):
    """The active or passive thrust on a vertical wall.

    Attributes:
        side: Active if the wall yields to the soil, and passive if it is pushed into it.
        wall_friction: The angle of friction between the wall and the soil.
    """

    ground: WallGround
    side: Literal["active", "passive"]
    wall_friction: Annotated[float, Field(ge=0, le=60)] = 0.0

    def failing_side(self, output: str) -> str:
        return "above" if self.side == "active" else "below"

    def lines(self) -> list[Floats]:
        shape: Any = self.ground
        reaches = [max(x.x) for x in self.surcharges if x.x]
        reaches += [x.x + x.width for x in self.line_loads]
        width = max([2.5 * shape.height, *(x + shape.height for x in reaches)])
        return self.lines_under(shape.backfill or [(0.0, 0.0), (width, 0.0)])

    def mesh(self, site: Site, heights: Heights) -> soil.Ground:
        height: Any = self.ground.height
        return soil.Backfill(height=height, **self.section(site, heights))

    def model(self, setting: Setting) -> tuple[Any, dict[str, Any]]:
        keywords = self.keywords(setting) | {"wall_friction": self.wall_friction}
        return soil.EarthPressure(setting.ground, side=self.side, **keywords), {}
