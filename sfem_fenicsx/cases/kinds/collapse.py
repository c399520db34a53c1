"""What the cases of a slope and of a bearing capacity share."""

from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
import shapely
from pydantic import Field, model_validator

from sfem_fenicsx import soil
from sfem_fenicsx.cases import schema
from sfem_fenicsx.cases.kinds.base import Heights, Kind, Setting, require_few_cells, sides_touched
from sfem_fenicsx.cases.mistakes import CaseError, blaming, mistake
from sfem_fenicsx.cases.site import Site
from sfem_fenicsx.meshes.polylines import polyline
from sfem_fenicsx.runtime.arrays import Bools, Floats

_MOST_SQUARES = 1500  # for the scales of fluctuation; refinements resolve finer soil

Bottom: Any = schema.by_type(number=float, list=schema.Line)
Level: Any = schema.by_type(number=float, list=schema.Line, table=schema.Variable)


class Section(schema.Ground):
    """A vertical section in plane strain.

    Attributes:
        surface: Points `[x, height]`, instead of the other keys for the shape.
        ends: The sides that are smooth walls or planes of symmetry.
    """

    surface: schema.Line | None = None
    ends: list[Literal["left", "right"]] = []


class PlasticLayer(schema.Layer):
    """A layer of Mohr-Coulomb soil.

    Attributes:
        bottom: A height or points `[x, height]`, instead of a thickness.
        cohesion: The effective cohesion or the undrained strength, in kPa.
        friction_angle: In degrees.
        unit_weight: The total unit weight, in kN/m³.
    """

    PROPERTIES: ClassVar[tuple[str, ...]] = ("cohesion", "friction_angle", "unit_weight")
    bottom: Bottom | None = None
    cohesion: schema.Property
    friction_angle: schema.Property = 0.0
    unit_weight: schema.Property


class Surcharge(schema.Table):
    """A pressure on the surface.

    Attributes:
        pressure: In kPa. Beside a footing, the total weight of the soil above its underside.
        x: `[from, to]`. By default all of the highest level, or of a footing's level.
    """

    pressure: schema.Random
    x: schema.Pair | None = None


class WaterTable(schema.Table):
    """The water table.

    Attributes:
        table: A height, which may be random, or points `[x, height]`.
        ponded: Needed if the table is above the ground: true if water stands there, and false if
            the table follows the surface.
    """

    table: Level
    ponded: bool | None = None


class CollapseAccuracy(schema.Accuracy):
    """How accurate the study must be, and how close the two bounds.

    Attributes:
        gap: The fraction by which the upper bound may exceed the lower one.
        max_cells: The most triangles that may be used to close that gap.
    """

    gap: Annotated[float, Field(ge=0.004, le=0.5)] = 0.03
    max_cells: Annotated[int, Field(ge=100, le=200_000)] = 20_000


class Collapse(Kind):
    """A limit analysis.

    Attributes:
        surcharges: Pressures on the surface.
        water: The water table. By default the soil is dry.
        seismic: A horizontal pseudo-static force, as a fraction of the weight.
        seismic_direction: By default that force acts in the worse direction.
    """

    FIELD: ClassVar[str] = "sliding"

    FAILS: ClassVar[str | None] = "below"
    layers: schema.OneOrMore[PlasticLayer]
    surcharges: schema.Several[Surcharge] = []
    water: WaterTable | None = None
    seismic: schema.Random | None = None
    seismic_direction: Literal["left", "right"] | None = None
    accuracy: CollapseAccuracy = Field(default_factory=CollapseAccuracy)

    @model_validator(mode="after")
    def _shakes_if_directed(self) -> Self:
        if self.seismic_direction is not None and self.seismic is None:
            raise mistake("seismic", "It is missing, and seismic_direction is given.")
        return self

    def lines_under(self, surface: Any) -> list[Floats]:
        """A surface, and then the bottom of each layer below it."""
        with blaming("ground.surface"):
            lines = [polyline("It", surface)]
        span = lines[0][[0, -1], 0]
        bottom = np.column_stack([span, [lines[0][:, 1].max()] * 2])
        for k, layer in enumerate(self.layers, start=1):
            with blaming(f"layers[{k}].bottom"):
                given = layer.bottom
                bottom = (
                    bottom - [0, layer.thickness] if given is None else polyline("It", given, span)
                )
            lines.append(bottom)
        return lines

    def closed_sides(self, plan: Floats) -> Bools:
        return sides_touched(plan, [], [x.x for x in self.surcharges if x.x is not None])

    def terrain(self, site: Site, heights: Heights, footings: list[soil.Footing]) -> soil.Terrain:
        """The triangles of the section."""
        surface, *contacts, base = site.lines
        corners = zip(surface[[-1, 0], 0], [base[:, 1].min()] * 2, strict=True)
        area = shapely.Polygon([*surface, *corners]).area
        require_few_cells(self.ground.cell_size, 4 * area, 2)
        # A square is cut into triangles of half its height.
        resolving = 2 * min((h for h in heights if h), default=np.inf)
        return soil.Terrain(
            surface, base=base, contacts=contacts, footings=footings,
            cell_size=self.ground.cell_size, endless=site.endless_sides(), ends=self.ground.ends,
            max_cell_size=min(max(resolving, np.sqrt(area / _MOST_SQUARES)), 1e9),
        )  # fmt: skip

    def keywords(self, setting: Setting) -> dict[str, Any]:
        """The arguments that `soil.Stability` and `soil.BearingCapacity` share."""
        pressures = {}
        for k, given in enumerate(self.surcharges, start=1):
            span = None if given.x is None else (min(given.x), max(given.x))
            if span in pressures or (span is None and self.surcharges[1:]):
                raise CaseError(f"surcharges[{k}].x: Each needs a range of its own.")
            pressures[span] = setting.load(
                given.pressure, f"surcharge {k}", f"surcharges[{k}].pressure"
            )
        return setting.properties | {
            "surcharge": pressures.get(None, pressures or None),
            "seismic": setting.value(self.seismic, "seismic coefficient"),
            "seismic_direction": self.seismic_direction,
            "water_table": self.water and setting.value(self.water.table, "water table"),
            "ponded": self.water and self.water.ponded,
            "gap": self.accuracy.gap,
            "max_cells": self.accuracy.max_cells,
        }
