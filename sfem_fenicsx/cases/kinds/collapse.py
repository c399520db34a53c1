"""What the cases of a slope, a bearing capacity and a wall share."""

from typing import Any, ClassVar, Literal, Self

import numpy as np
import shapely
from pydantic import Field, model_validator

from sfem_fenicsx import soil
from sfem_fenicsx.cases import schema
from sfem_fenicsx.cases.kinds import collapse_tables as tables
from sfem_fenicsx.cases.kinds.base import Heights, Kind, Setting, require_few_cells, sides_touched
from sfem_fenicsx.cases.mistakes import CaseError, blaming, mistake
from sfem_fenicsx.cases.site import Site
from sfem_fenicsx.meshes.polylines import polyline
from sfem_fenicsx.runtime.arrays import Bools, Floats

_MOST_SQUARES = 1500  # for the scales of fluctuation; refinements resolve finer soil


class Collapse(Kind):
    """A limit analysis.

    Attributes:
        surcharges: Pressures on the surface.
        line_loads: Forces on the surface.
        reinforcement: Geotextiles, nails and anchors.
        water: The water table. By default the soil is dry.
        seismic: A horizontal pseudo-static force, as a fraction of the weight.
        seismic_direction: By default that force acts in the worse direction.
        tension: Let cohesive soil carry tension. Otherwise cracks open where they will.
        wet_cracks: Fill the cracks in level ground with water.
        least_depth: The least depth of a slide on a face.
    """

    FIELD: ClassVar[str] = "sliding"
    HAS_BOUNDS: ClassVar[bool] = True

    layers: schema.OneOrMore[tables.PlasticLayer]
    surcharges: schema.Several[tables.Surcharge] = []
    line_loads: schema.Several[tables.LineLoad] = []
    reinforcement: schema.Several[tables.Reinforcement] = []
    water: tables.WaterTable | None = None
    seismic: schema.Random | None = None
    seismic_direction: Literal["left", "right"] | None = None
    tension: bool = False
    wet_cracks: bool = False
    least_depth: schema.Length | None = None
    accuracy: tables.CollapseAccuracy = Field(default_factory=tables.CollapseAccuracy)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        self.needs("seismic", "seismic_direction")
        if self.tension and self.wet_cracks:
            raise mistake("wet_cracks", "Soil that carries tension has no cracks.")
        return self

    def events(self) -> list[str]:
        return ["seismic"] if isinstance(self.seismic, schema.Variable) else []

    def failing_side(self, output: str) -> str:
        return "below"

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

    def section(self, site: Site, heights: Heights) -> dict[str, Any]:
        """The arguments that `soil.Terrain` and `soil.Backfill` share."""
        surface, *contacts, base = site.lines
        corners = zip(surface[[-1, 0], 0], [base[:, 1].min()] * 2, strict=True)
        area = shapely.Polygon([*surface, *corners]).area
        require_few_cells(self.ground.cell_size, 4 * area, 2)
        # A square is cut into triangles of half its height.
        resolving = 2 * min((h for h in heights if h), default=np.inf)
        largest = min(max(resolving, np.sqrt(area / _MOST_SQUARES)), 1e9)
        lines = {"surface": surface, "base": base, "contacts": contacts}
        return lines | {"cell_size": self.ground.cell_size, "max_cell_size": largest}

    def terrain(self, site: Site, heights: Heights, footings: list[soil.Footing]) -> soil.Terrain:
        """The triangles of the section."""
        sides: dict[str, Any] = {"endless": site.endless_sides(), "ends": self.ground.ends}
        sides["coarsening"] = 2.0 if footings and self.has_fields() else 1.0
        return soil.Terrain(footings=footings, **sides, **self.section(site, heights))

    def keywords(self, setting: Setting) -> dict[str, Any]:
        """The arguments that the collapse models share."""
        found = {"cohesion": 0.0} | setting.properties
        if law := {name: found.pop(key) for key, name in tables.SHANSEP.items() if key in found}:
            found["shansep"] = soil.Shansep(**law)
        return found | self._water(setting) | self._loads(setting) | {
            "reinforcement": [self._bar(setting, k) for k in range(len(self.reinforcement))],
            "tension": self.tension,
            "least_depth": self.least_depth or 0.0,
            "gap": self.accuracy.gap,
            "max_cells": self.accuracy.max_cells or (1500 if self.has_fields() else 20_000),
        }  # fmt: skip

    def _water(self, setting: Setting) -> dict[str, Any]:
        lines = [
            (
                setting.ground.layer_names[x.name],
                _line(
                    setting, x.piezometric_line, x.piezometric_rise, f"piezometric line of {x.name}"
                ),
            )
            for x in self.layers
            if x.piezometric_line is not None
        ]
        return self.water_table(setting) | {
            "piezometric_lines": lines,
            "wet_cracks": self.wet_cracks,
        }

    def water_table(self, setting: Setting) -> dict[str, Any]:
        """The arguments for the table `[water]`."""
        if self.water is None:
            return {}
        table = _line(setting, self.water.table, self.water.rise, "water table")
        return {"water_table": table, "ponded": self.water.ponded}

    def _loads(self, setting: Setting) -> dict[str, Any]:
        pressures = {}
        for k, given in enumerate(self.surcharges, start=1):
            span = None if given.x is None else (min(given.x), max(given.x))
            if span in pressures or (span is None and self.surcharges[1:]):
                raise CaseError(f"surcharges[{k}].x: Each needs a range of its own.")
            pressures[span] = setting.load(
                given.pressure, f"surcharge {k}", f"surcharges[{k}].pressure"
            )
        line_loads = [
            soil.LineLoad(
                x=x.x, width=x.width,
                load=setting.load(x.load, f"line load {k}", f"line_loads[{k}].load"),
                horizontal_load=setting.value(x.horizontal_load, f"horizontal line load {k}"),
            )
            for k, x in enumerate(self.line_loads, start=1)
        ]  # fmt: skip
        return {
            "surcharge": pressures.get(None, pressures or None),
            "line_loads": line_loads,
            "seismic": setting.value(self.seismic, "seismic coefficient"),
            "seismic_direction": self.seismic_direction,
        }

    def _bar(self, setting: Setting, index: int) -> soil.Reinforcement:
        keys: dict[str, Any] = dict(self.reinforcement[index])
        for key in ("strength", "bond"):
            keys[key] = setting.value(keys[key], f"{key} of reinforcement {index + 1}")
        with blaming(f"reinforcement[{index + 1}]"):
            return soil.Reinforcement(**keys)


def _line(setting: Setting, given: Any, rise: Any, name: str) -> Any:
    given = setting.value(given, name)
    if rise is None:
        return given
    return soil.PiezometricLine(given, setting.value(rise, f"rise of the {name}"))
