"""The bearing capacity of a strip footing."""

from typing import Annotated, Any

from pydantic import Field

from sfem_fenicsx import soil
from sfem_fenicsx.cases import schema
from sfem_fenicsx.cases.kinds.base import Heights, Setting, footings_of, sides_touched
from sfem_fenicsx.cases.kinds.collapse import Collapse
from sfem_fenicsx.cases.kinds.collapse_tables import Section
from sfem_fenicsx.cases.site import Site
from sfem_fenicsx.runtime.arrays import Bools, Floats


class FootingGround(Section):
    """Level ground, or any surface.

    Attributes:
        width: The extent of level ground along x.
    """

    width: schema.Length | None = None


class Bearing(Collapse):
    """The bearing capacity of a strip footing.

    Attributes:
        footings: One footing.
    """

    ground: FootingGround
    footings: Annotated[list[schema.Footing], Field(min_length=1, max_length=1)]

    def lines(self) -> list[Floats]:
        return self.lines_under(self.ground.surface or [(0.0, 0.0), (self.ground.width, 0.0)])

    def closed_sides(self, plan: Floats) -> Bools:
        return super().closed_sides(plan) | sides_touched(plan, self.footings)

    def mesh(self, site: Site, heights: Heights) -> soil.Ground:
        return self.terrain(site, heights, footings_of(self.footings))

    def model(self, setting: Setting) -> tuple[Any, dict[str, Any]]:
        keywords: Any = self.keywords(setting) | {"footing": setting.footings(self.footings)[0]}
        return soil.BearingCapacity(setting.ground, **keywords, allow_unstable=True), {}
