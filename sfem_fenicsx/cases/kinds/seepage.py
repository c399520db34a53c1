"""Steady confined flow under a structure."""

from typing import Annotated, Any, ClassVar

from pydantic import Field

from sfem_fenicsx import soil
from sfem_fenicsx.cases import schema
from sfem_fenicsx.cases.kinds.base import Heights, Kind, Setting, level_layers, require_few_cells
from sfem_fenicsx.cases.mistakes import CaseError
from sfem_fenicsx.cases.site import Site


class DamGround(schema.Ground):
    """The ground under a flat structure.

    Attributes:
        width: The structure's width. Zero, with a wall, makes a sheet pile.
        walls: The `[x, depth]` of each cut-off wall.
        reach: How far beyond the structure the pervious ground ends. By default it is endless.
        exit_length: The length beyond the toe over which the exit gradient is averaged. It is
            needed if there is no wall at the toe.
    """

    width: schema.Margin | None = None
    walls: Annotated[list[schema.Pair], Field(max_length=20)] = []
    reach: Annotated[float, Field(ge=1e-3)] | None = None
    exit_length: schema.Length | None = None


class PerviousLayer(schema.Layer):
    """A pervious layer.

    Attributes:
        conductivity: The vertical hydraulic conductivity, in m/s.
        anisotropy: The horizontal conductivity over the vertical one.
    """

    PROPERTIES: ClassVar[tuple[str, ...]] = ("conductivity",)
    conductivity: schema.Property
    anisotropy: Annotated[float, Field(ge=1e-3, le=1e4)] = 1.0


class Heads(schema.Table):
    """The total heads, measured from the height zero.

    Attributes:
        upstream_head: On the side of smaller x.
        downstream_head: On the side of larger x.
    """

    upstream_head: schema.Random
    downstream_head: schema.Random = 0.0


class Seepage(Kind):
    """Steady confined flow under a structure.

    Attributes:
        water: The heads on both sides.
    """

    FIELD: ClassVar[str] = "head"

    IS_ONE_LINEAR_SOLVE: ClassVar[bool] = True
    ground: DamGround
    layers: schema.OneOrMore[PerviousLayer]
    water: Heads

    def mesh(self, site: Site, heights: Heights) -> soil.Ground:
        shape: Any = self.ground
        depths, heights = level_layers(self.layers, heights, 2)
        require_few_cells(shape.cell_size, (shape.width + 2 * depths[-1]) * depths[-1], 2)
        return soil.DamFoundation(
            depth=depths[-1], width=shape.width, walls=shape.walls, reach=shape.reach,
            cell_size=shape.cell_size, exit_length=shape.exit_length, layers=depths[:-1].tolist(),
            conductivities=[(x.anisotropy, 1.0) for x in self.layers], max_row_heights=heights,
        )  # fmt: skip

    def model(self, setting: Setting) -> tuple[Any, dict[str, Any]]:
        high, low = (x.mean if isinstance(x, schema.Variable) else x for _, x in self.water)
        if high < low:
            raise CaseError(
                "water.upstream_head: It is below downstream_head, so the flow and the exit "
                "gradient would be negative. Swap them, and mirror the walls if need be."
            )
        heads = {key: setting.value(x, key.replace("_", " ")) for key, x in self.water}
        return soil.Seepage(setting.ground, **setting.properties, **heads, degree=2), {}

    def limited(self, limit: schema.Limit, model: Any, outputs: dict[str, Any], key: str) -> Any:
        if limit.output == "exit gradient" and limit.output not in outputs:
            missing = "exit_length" if self.ground.mesh is None else "boundaries.exit"
            raise CaseError(
                f"ground.{missing}: It is missing. Without a wall at the toe the exit gradient is "
                "unbounded there, so give the length of ground over which to take its mean."
            )
        return super().limited(limit, model, outputs, key)
