"""The settlement of footings on elastic ground."""

from typing import Any, ClassVar, Literal

import numpy as np

from sfem_fenicsx import soil
from sfem_fenicsx.cases import schema
from sfem_fenicsx.cases.kinds.base import (
    Heights,
    Kind,
    Setting,
    footings_of,
    level_layers,
    require_few_cells,
    sides_touched,
)
from sfem_fenicsx.cases.site import Site
from sfem_fenicsx.runtime.arrays import Bools, Floats


class LevelGround(schema.Ground):
    """Level ground: a rectangle, or a box.

    Attributes:
        width: The extent along x.
        length: The extent along y, which makes the ground three-dimensional.
        axisymmetric: x is the radius.
        ends: The sides that are smooth walls or planes of symmetry.
    """

    width: schema.Length | None = None
    length: schema.Length | None = None
    axisymmetric: bool = False
    ends: list[Literal["left", "right", "front", "back"]] = []


class ElasticLayer(schema.Layer):
    """A linear elastic layer.

    Attributes:
        modulus: Young's modulus of the drained soil, in kPa.
        poisson_ratio: Poisson's ratio.
    """

    PROPERTIES: ClassVar[tuple[str, ...]] = ("modulus", "poisson_ratio")
    modulus: schema.Property
    poisson_ratio: schema.Property


class Settlement(Kind):
    """The settlement of footings on elastic ground.

    Attributes:
        footings: The footings and their loads.
    """

    FIELD: ClassVar[str] = "displacement"

    IS_ONE_LINEAR_SOLVE: ClassVar[bool] = True
    ground: LevelGround
    layers: schema.OneOrMore[ElasticLayer]
    footings: schema.OneOrMore[schema.Footing]

    def closed_sides(self, plan: Floats) -> Bools:
        closed = sides_touched(plan, self.footings)
        closed[0, 0] |= self.ground.axisymmetric
        return closed

    def mesh(self, site: Site, heights: Heights) -> soil.Ground:
        return self.stratum(site, heights, rows=1, columns=1)

    def stratum(self, site: Site, heights: Heights, **keywords: Any) -> soil.Stratum:
        """Level ground that is meshed for the footings, with more of `Stratum`'s keywords."""
        shape, (depths, heights) = self.ground, level_layers(self.layers, heights, site.dim)
        size = [x for x in (shape.width, shape.length, depths[-1]) if x is not None]
        require_few_cells(shape.cell_size, float(np.prod(size)), site.dim)
        ratios = [getattr(x.poisson_ratio, "mean", x.poisson_ratio) for x in self.layers]
        largest = max(x if isinstance(x, float) else 0.45 for x in ratios)
        return soil.Stratum(
            size, footings=footings_of(self.footings), layers=depths[:-1].tolist(),
            endless=site.endless_sides(), poisson_ratio=float(np.clip(largest, 0.0, 0.499)),
            max_cell_size=shape.cell_size, max_row_heights=heights, **keywords,
        )  # fmt: skip

    def model(self, setting: Setting) -> tuple[Any, dict[str, Any]]:
        model = soil.Settlement(
            setting.ground, **setting.properties, footings=setting.footings(self.footings),
            axisymmetric=self.ground.axisymmetric, degree=2,
        )  # fmt: skip
        distortion = model.angular_distortion
        return model, {} if distortion is None else {"angular distortion": distortion}
