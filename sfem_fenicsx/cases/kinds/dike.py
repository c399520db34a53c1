"""A dike in a flood: its groundwater, its stability, and uplift, heave and piping behind it."""

from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator
from scipy import special

import sfem_fenicsx as sfem
from sfem_fenicsx import soil
from sfem_fenicsx.cases import schema
from sfem_fenicsx.cases.kinds.base import SECONDS, Heights, Setting, TimeUnit
from sfem_fenicsx.cases.kinds.collapse import Collapse
from sfem_fenicsx.cases.kinds.collapse_tables import PlasticLayer, Section
from sfem_fenicsx.cases.kinds.seepage import PerviousLayer
from sfem_fenicsx.cases.mistakes import CaseError, blaming, mistake, nearest
from sfem_fenicsx.cases.site import Site
from sfem_fenicsx.runtime.arrays import Bools, Floats

Share = Annotated[float, Field(ge=0, lt=1)]
Course = Annotated[list[schema.Pair], Field(min_length=2, max_length=12)]
Rain: Any = schema.by_type(number=schema.NotNegative, list=Course)
_IN_THE_FALL = (0.85, 0.6, 0.3)  # shares of the river's fall that are still to come
_FAILS_ABOVE = ("uplift ratio", "heave gradient", "piping ratio", "flow", "exit height")


class DikeGround(Section):
    """The section, with the river on the left. The foreland ends where the surface starts."""

    NEEDS: ClassVar[tuple[str, ...]] = ()

    @model_validator(mode="after")
    def _is_drawn(self) -> Self:
        self.one_of("mesh", "surface")
        return self


class Retention(schema.Table):
    """Van Genuchten's curve.

    Attributes:
        alpha: α, in 1/m: about 1 for clay and 15 for sand.
        n: About 1.1 for clay and 2.7 for sand.
        saturated: The saturated water content.
        residual: The residual water content.
    """

    alpha: schema.Positive
    n: Annotated[float, Field(gt=1, lt=20)]
    saturated: Share
    residual: Share = 0.0


class DikeLayer(PlasticLayer, PerviousLayer):
    """A layer that is plastic and pervious.

    Attributes:
        retention: How it holds water, which a flood in time and suction need.
    """

    PROPERTIES: ClassVar[tuple[str, ...]] = (*PlasticLayer.PROPERTIES, "conductivity")
    retention: Retention | None = None


class Ditch(schema.Table):
    """Water with a level of its own.

    Attributes:
        x: `[from, to]`.
        level: Its height.
    """

    x: schema.Pair
    level: schema.Random


class Water(schema.Table):
    """The water on both sides.

    Attributes:
        river: The river's height. In a flood, its peak.
        landside: The height of the water behind the dike.
        flood: Points `[time, share of the rise to the peak]`. Without them the flow is steady.
            Stability is checked at each of these times, at the rain's, and thrice in the fall.
        normal_river: The river's height at the share zero. By default `landside`.
        rain: In m/s; or with a flood, points `[time, rain]`.
        ditches: Water with a level of its own.
        drains: Lines of points `[x, height]`, at which water leaves at zero pressure.
        suction: Let suction add strength.
    """

    river: schema.Random
    landside: schema.Random
    flood: Course | None = None
    normal_river: float | None = None
    rain: Rain = 0.0
    ditches: schema.Several[Ditch] = []
    drains: schema.Several[Annotated[list[schema.Pair], Field(min_length=1, max_length=50)]] = []
    suction: bool = False

    @model_validator(mode="after")
    def _has_a_flood(self) -> Self:
        self.needs("flood", "normal_river", *(["rain"] if isinstance(self.rain, list) else []))
        if self.flood and not all(0 <= share <= 1 for _, share in self.flood):
            raise mistake("flood", "Each entry is a time and a share from 0 to 1.")
        return self

    def times(self) -> Floats:
        """When to check the stability in a flood.

        The land side is weakest soon after the peak, and the river side part of the way down.
        """
        times, shares = np.transpose(self.flood or [])
        found = [*times, *(t for t, _ in (self.rain if isinstance(self.rain, list) else ()))]
        peak = np.flatnonzero(shares == shares.max())[-1]
        if shares[peak:].min() < shares[peak]:
            falling = np.minimum.accumulate(shares[peak:])
            levels = falling[-1] + (falling[0] - falling[-1]) * np.array(_IN_THE_FALL)
            found += [float(f"{x:.4g}") for x in np.interp(-levels, -falling, times[peak:])]
        return np.unique(found)


class Erosion(schema.Table):
    """Uplift, heave and piping at one place behind the dike.

    Attributes:
        aquifer: The name of the sand under the cover. Pervious layers below it count too.
        x: The exit point, usually at the toe or in the ditch.
        seepage_length: From where the river enters the aquifer to the exit point, for piping.
        d70: The grain size that 70 % of the sand is finer than, in metres, for piping.
    """

    aquifer: schema.Name
    x: float
    seepage_length: schema.Random | None = None
    d70: schema.Random | None = None


class Dike(Collapse):
    """A dike or an earth dam, whose groundwater is solved in each sample.

    Attributes:
        water: The water on both sides.
        erosion: Asks for uplift, heave and piping.
        piezometers: The `[x, height]` of each point at which the head is an output.
        time_unit: The unit of a flood's times. Conductivities stay in m/s.
    """

    HAS_BOUNDS: ClassVar[bool] = False  # They do not cover the groundwater's mesh.
    ground: DikeGround
    layers: schema.OneOrMore[DikeLayer]  # type: ignore[assignment]
    water: Water  # type: ignore[assignment]
    erosion: Erosion | None = None
    piezometers: Annotated[list[schema.Pair], Field(max_length=20)] = []
    time_unit: TimeUnit = "days"

    @model_validator(mode="after")
    def _holds_water(self) -> Self:
        is_needed = bool(self.water.flood or self.water.suction)
        for k, layer in enumerate(self.layers, start=1):
            if (layer.retention is None) == is_needed:
                cause = "It is missing" if is_needed else "Steady flow without suction ignores it"
                raise mistake(f"layers[{k}].retention", f"{cause}.")
        return self

    def events(self) -> list[str]:
        is_random = isinstance(self.water.river, schema.Variable)
        return super().events() + (["water.river"] if is_random else [])

    def failing_side(self, output: str) -> str:
        return "above" if output in _FAILS_ABOVE or output.startswith("head") else "below"

    def lines(self) -> list[Floats]:
        return self.lines_under(self.ground.surface)

    def closed_sides(self, plan: Floats) -> Bools:
        return np.array([[True, False]])

    def mesh(self, site: Site, heights: Heights) -> soil.Ground:
        return self.terrain(site, heights, [])

    def model(self, setting: Setting) -> tuple[Any, dict[str, Any]]:
        keywords = self.keywords(setting)
        with blaming("water"):
            flow = self._groundwater(setting, keywords.pop("conductivity"))
        model = soil.Stability(
            setting.ground, groundwater=flow, suction=self.water.suction, **keywords
        )
        more = {n: x for n, x in flow.outputs.items() if n in (*_FAILS_ABOVE, "freeboard")}
        setting.units["flow"] = "m³/s/m"
        for k, point in enumerate(self.piezometers, start=1):
            with blaming(f"piezometers[{k}]"):
                more[f"head {k}"], setting.units[f"head {k}"] = flow.head_at(point), "m"
        more = {n: x.peak() if isinstance(x, sfem.History) else x for n, x in more.items()}
        if (given := self.erosion) is not None:
            if given.aquifer not in (names := setting.ground.layer_names):
                hint = nearest(given.aquifer, names)
                raise CaseError(f"erosion.aquifer: There is no such layer. {hint}")
            with blaming("erosion"):
                erosion = soil.InternalErosion(
                    flow, aquifer=names[given.aquifer], x=given.x,
                    unit_weight=keywords["unit_weight"], d70=setting.value(given.d70, "d70"),
                    seepage_length=setting.value(given.seepage_length, "seepage length"),
                )  # fmt: skip
            erosion.describe_in(model.description)
            more |= erosion.outputs
        return model, more | {"phreatic line": model.phreatic_line}

    def water_table(self, setting: Setting) -> dict[str, Any]:
        return {}

    def _groundwater(self, setting: Setting, conductivity: Any) -> soil.Groundwater:
        water, ground, keywords = self.water, setting.ground, dict[str, Any]()
        river: Any = setting.value(water.river, "river level")
        landside = setting.value(water.landside, "landside level")
        self._require_freeboard(river, float(ground.extent[1, 1]))
        if water.flood:
            normal = landside if water.normal_river is None else water.normal_river
            river = [(t, normal + share * (river - normal)) for t, share in water.flood]
            keywords["times"] = water.times()
        if not ground.goes_on()[1, 0] and "outlet" not in ground.boundaries:
            keywords["sealed"] = "right"  # It is a wall or a plane of symmetry.
        if self.layers[0].retention is not None:
            curves: Any = [(ground.layer_names[x.name], x.retention) for x in self.layers]
            msh = ground.mesh
            keywords["retention"] = soil.VanGenuchten(**{
                key: sfem.layered(*((own, getattr(x, key)) for own, x in curves), mesh=msh)
                for key in Retention.model_fields
            })  # fmt: skip
        ditches = {
            (min(x.x), max(x.x)): setting.value(x.level, f"level of ditch {k}")
            for k, x in enumerate(water.ditches, start=1)
        }
        return soil.Groundwater(
            ground, conductivity=conductivity, upstream_level=river, downstream_level=landside,
            rain=water.rain, ditches=ditches, drains=water.drains, overflow=True,
            time_unit=SECONDS[self.time_unit], **keywords,
        )  # fmt: skip

    def _require_freeboard(self, river: Any, crest: float) -> None:
        """Overtopping must have a limit of its own, unless it is far rarer than any target."""
        targets = [
            x.target_probability or special.ndtr(-(x.target_index or 3)) for x in self.limits
        ]
        is_checked = any(x.output == "freeboard" and x.has_target() for x in self.limits)
        if isinstance(river, float) or not targets or is_checked:
            return
        if river.values(-special.ndtri([[0.01 * min(targets)]])) > crest:
            raise CaseError(
                f"limits: The river may rise above the crest, at {crest:g} m, and no other check "
                'covers that. Add a limit with output = "freeboard", below = 0 and a target.'
            )
