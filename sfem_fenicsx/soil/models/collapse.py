"""The collapse of slopes and of strip footings, between a lower and an upper bound.

The soil is rigid and perfectly plastic. Its effective stress σ′ = σ + p I, positive in tension,
obeys the Mohr-Coulomb criterion in plane strain:

√((σ′x − σ′y)² + 4 τ²) ≤ 2 c cos φ − (σ′x + σ′y) sin φ.

By default its largest principal value is also at most zero, so that cracks open where they will.
The lower bound is the largest load for which a stress field is in equilibrium, div σ + f = 0, and
satisfies the criterion everywhere. The upper bound is the smallest load whose power equals the
dissipation of a mechanism with associated flow. A factor of safety F divides c and tan φ.
`LimitProblem` solves both, and this file turns a ground and its loads into its arguments.
"""

import functools
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl

from sfem_fenicsx.meshes.spaces import require_triangles
from sfem_fenicsx.outputs.requests import PointValue
from sfem_fenicsx.problems.limit.descriptions import Reinforcement, Shansep
from sfem_fenicsx.problems.limit.problem import LimitProblem
from sfem_fenicsx.report.mechanism import draw_mechanism
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.arrays import checked_flag, count, listed, positive
from sfem_fenicsx.soil.description import collapse as describe
from sfem_fenicsx.soil.description.model import ModelDescription, SoilModel
from sfem_fenicsx.soil.grounds.boundary import BoundaryFacets, Mask
from sfem_fenicsx.soil.grounds.ground import Ground, checked_ground
from sfem_fenicsx.soil.grounds.supports import Supports
from sfem_fenicsx.soil.grounds.terrain import Terrain
from sfem_fenicsx.soil.loads.footings import Footing
from sfem_fenicsx.soil.loads.surcharges import (
    LineLoad,
    as_overburden,
    earthquake,
    line_loads_on,
    surcharges_on,
)
from sfem_fenicsx.soil.loads.water import Water, checked_line, require_solved, unit_weight_of
from sfem_fenicsx.soil.materials.dilation import reduced_by_davis
from sfem_fenicsx.soil.materials.properties import medians_of
from sfem_fenicsx.soil.models.flooding import chosen_times, sliding_of_weakest, with_groundwater
from sfem_fenicsx.soil.models.groundwater import Groundwater
from sfem_fenicsx.soil.water.outputs import PhreaticLine

_SUMMARY = "{} of Mohr-Coulomb soil in plane strain, as the mean of a lower and an upper bound."


class Structure(NamedTuple):
    """What a footing or a wall adds to a collapse model.

    Attributes:
        keywords: For `LimitProblem`.
        under: The facets under a footing.
        touching: The facets that it touches.
        depth: The depth of a footing's underside.
        mirrors: The rollers that stand for a plane of symmetry.
    """

    keywords: dict[str, Any]
    under: Mask
    touching: Mask
    depth: float = 0.0
    mirrors: Mask | bool = False


class Collapse(SoilModel):
    """What the collapse models share. `Stability` describes the arguments."""

    _ANSWER: str = "factor of safety"
    _footing: Footing | None = None

    @notices.keeps_warnings
    def __init__(
        self,
        ground: Ground,
        *,
        cohesion: Any = 0.0,
        friction_angle: Any = 0.0,
        unit_weight: Any,
        shansep: Shansep | None = None,
        dilation_angle: Any = None,
        tension: bool = False,
        wet_cracks: bool = False,
        reinforcement: Reinforcement | Sequence[Reinforcement] = (),
        least_depth: float = 0.0,
        surcharge: Any = None,
        line_loads: LineLoad | Sequence[LineLoad] = (),
        seismic: Any = None,
        seismic_direction: str | None = None,
        water_table: Any = None,
        piezometric_lines: Sequence[tuple[Any, Any]] = (),
        pore_pressure_ratio: Any = None,
        ponded: bool | None = None,
        water_unit_weight: float | None = None,
        pore_pressure: Any = None,
        groundwater: Groundwater | None = None,
        times: Sequence[float] | None = None,
        suction: bool = False,
        gap: float | None = 0.03,
        max_cells: int = 20_000,
        refine_near: float | None = None,
        tolerance: float = 1e-3,
    ) -> None:
        require_triangles(checked_ground(ground).mesh)
        self._outline = outline = BoundaryFacets(ground)
        supports, weight = Supports(outline, False), ground.coefficient("unit_weight", unit_weight)
        if (least := medians_of(ground, weight).min()) < 0:
            raise errors.ValueError(
                f"unit_weight reaches {least:.4g}. It acts downwards: give its size."
            )
        require_solved(pore_pressure)
        if groundwater is None and (times is not None or suction):
            raise errors.ValueError("times= and suction= are for a model with groundwater=.")
        if groundwater is not None and any(
            x is not None for x in (water_table, pore_pressure, ponded)
        ):
            raise errors.ValueError(
                "groundwater= gives the pore pressure and the standing water. Leave out "
                "water_table=, pore_pressure= and ponded=."
            )
        shares, line_loads = (
            earthquake(ground, seismic, seismic_direction),
            listed(line_loads, LineLoad),
        )
        line_loads += _loads_of_other_footings(ground, self._footing, surcharge, line_loads)
        structure = self._structure(supports, shares)
        others = [seismic, pore_pressure, water_table, groundwater, *line_loads, *piezometric_lines]
        if not structure.keywords and _is_at_rest(outline, supports.free, surcharge, others):
            raise errors.ValueError(
                "The ground is level and evenly loaded, so there is no load that can cause "
                "collapse. Give it a slope, or use BearingCapacity. A vertical face at the end of "
                'your own mesh is on rollers, unless boundaries= names the "sides" without it.'
            )

        top, level = supports.free & outline.up, ground.bounds()[1, 1]
        top &= ~outline.soil_beyond(top, 1)
        if structure.under.any():
            level = outline.corners[structure.under, :, 1].max() + structure.depth
        surcharges = surcharges_on(outline, top, level, surcharge)
        loaded = [x.mask & ~structure.under for x in surcharges]
        water: dict[str, Any] = {"ponded": checked_flag("ponded", ponded)}
        if water_table is not None or len(piezometric_lines) or wet_cracks:
            water["water_unit_weight"] = unit_weight_of(
                water_unit_weight, medians_of(ground, weight)
            )
        if water_table is not None:
            table, cover = Water(outline, water_table, water["water_unit_weight"]), 0.0 * top
            if structure.under.any():
                surcharges, cover = as_overburden(
                    outline, surcharges, structure.touching, level, weight, table
                )
                cover[structure.under] += structure.depth
            water |= table.arguments(supports.free & (top | ~structure.touching), ponded, cover)
        lines = [
            (cells, checked_line(ground, "A piezometric line", x)[0])
            for cells, x in piezometric_lines
        ]
        surcharges += line_loads_on(outline, top & ~structure.under, line_loads)

        (rollers,), fixed = supports.rollers, outline.facets(supports.base)
        fixed = np.union1d(fixed, ground.boundaries.get("base", fixed))
        sideways = np.union1d(outline.facets(rollers), ground.boundaries.get("sides", fixed))
        sideways = np.setdiff1d(sideways, outline.facets(structure.touching))
        cut_off = rollers & ~(structure.touching | structure.mirrors)
        if isinstance(ground, Terrain):
            cut_off &= ~ground.ends[(outline.normals[:, 0] > 0).astype(int)]
        c, phi, ranges = reduced_by_davis(ground, cohesion, friction_angle, dilation_angle)
        analysis = functools.partial(
            LimitProblem, ground.mesh, cohesion=c, friction_angle=phi, shansep=shansep,
            tension=tension, force=(0.0, -weight),
            shaking=[x if np.isscalar(x) else x * weight for x in shares],
            reverses=seismic_direction is None, held=(np.union1d(fixed, sideways), fixed),
            pore_pressure=0.0 if pore_pressure is None else pore_pressure,
            piezometric_lines=lines, pore_pressure_ratio=pore_pressure_ratio, wet_cracks=wet_cracks,
            surcharges=[(outline.facets(x.mask), x.pressure, slice(*x.span)) for x in surcharges],
            reinforcement=reinforcement, least_depth=least_depth, cut_off=outline.facets(cut_off),
            ranges={"The unit weight": (weight, -np.finfo(float).tiny, np.inf), **ranges},
            # The levels of a multilevel study must be finer in their subdivisions too.
            gap=gap and positive("gap", gap) / 2**ground.level,
            max_cells=count("max_cells", max_cells) * 2**ground.level,
            refine_near=refine_near, tolerance=tolerance, **water, **structure.keywords,
        )  # fmt: skip
        if groundwater is None:
            self._analyses = [analysis()]
            self.problem = self._analyses[0]
        else:
            times = chosen_times(groundwater, ground, times)
            self.problem, self._analyses, heads = with_groundwater(
                analysis, groundwater, times, suction
            )
        self._weakest = problem = min(self._analyses, key=lambda x: x.at_medians)
        if groundwater is not None:
            self.phreatic_line = PhreaticLine(
                groundwater.nodes, heads[self._analyses.index(problem)]
            )
        _require_an_end(ground, problem.slide_span)
        # Any point would do, but the levels of a multilevel study must name the same.
        self._point = min(map(tuple, ground.mesh.geometry.x[:, :2].tolist()))
        names = "lower bound", "upper bound", self._ANSWER
        answers = dict(zip(names, self._answers(), strict=True))
        for time, each in zip(times or (), self._analyses, strict=False):
            answers[f"{self._ANSWER} at {time:g}"] = self._answers([each])[2]
        self.outputs: dict[str, Any] = {n: PointValue(x, self._point) for n, x in answers.items()}
        self.sliding = sliding_of_weakest(self._analyses)
        self.sliding_volume = self.sliding * ufl.dx(ground.mesh)
        self.velocity, self.dissipation = problem.velocity, problem.dissipation
        self.shear_rate, self.stress = problem.shear_rate, problem.stress

        description = ModelDescription(outline, _SUMMARY.format(self._ANSWER.capitalize()))
        description.solution, self.problem.model_description = problem.velocity, description
        # Half of an upper bound is no estimate.
        description.holds = not any(x.gap > 1 and x.at_medians > 1 for x in self._analyses)
        describe.strength(description, cohesion, friction_angle, dilation_angle, shansep, tension)
        description.add_property("unit weight", unit_weight, "unit weight")
        describe.loads(
            description, outline, loaded, surcharge, line_loads, seismic, seismic_direction
        )
        if groundwater is not None:
            groundwater.describe_in(description)
            description.add_fact("Suction", "adds strength" if suction else "adds no strength")
        if groundwater is None or len(piezometric_lines):
            describe.water(description, ground, water_table, piezometric_lines, pore_pressure)
        description.add_property("pore pressure ratio", pore_pressure_ratio)
        if "water_unit_weight" in water:
            description.add_fact(
                "Water", "unit weight ", (water["water_unit_weight"], "unit weight")
            )
        describe.surface_zones(
            description, outline, top & ~structure.under, least_depth, wet_cracks
        )
        describe.reinforcement(description, listed(reinforcement, Reinforcement))
        description.add_supports(outline, supports)

    def _structure(self, supports: Supports, shaking: Sequence[Any]) -> Structure:
        """The footing or the wall, given the earthquake's two shares of a weight."""
        return Structure({}, *np.zeros((2, len(supports.free)), dtype=bool))

    def _answers(self, analyses: Sequence[LimitProblem] = ()) -> Sequence[Any]:
        """The lower bound, the upper bound and their mean: each the least of some analyses."""
        each = ((x.lower, x.upper, x.estimate) for x in analyses or self._analyses)
        return [functools.reduce(ufl.min_value, x) for x in zip(*each, strict=True)]

    def slides(self, below: Any = 1.0) -> Any:
        """An output: `sliding` in a sample whose answer is below a limit, and otherwise zero.

        Its mean is a map of the probability that a place lies in a slide.
        """
        return ufl.conditional(ufl.lt(self._answers()[2], below), self.sliding, 0.0)

    def plot(self, ax: Any = None, field: Any = None) -> Any:
        """Draw the last mechanism, of `problem.solve()` or of a result's `replay`.

        Args:
            ax: Matplotlib's axes, which are returned. By default those of a new figure.
            field: A DG0 Function to show beneath it, such as the cohesion.
        """
        return draw_mechanism(self._outline.corners, self._outline.ground, self._weakest, ax, field)


def with_shared_keywords(init: Callable[..., None]) -> Any:
    """Show the keywords of `Collapse` in the signature of a subclass that passes them on."""
    *own, _ = inspect.signature(init).parameters.values()
    _, _, *shared = inspect.signature(Collapse.__init__).parameters.values()
    init.__signature__ = inspect.Signature([*own, *shared])  # type: ignore[attr-defined]
    return init


class Stability(Collapse):
    """The factor of safety F, by which c and tan φ must be divided for the ground to collapse.

    The soil is Mohr-Coulomb's, in plane strain and with associated flow, on a fixed base and
    between rollers. Any consistent units serve. Each property or load is a number, a `RandomField`,
    a `RandomVariable`, a `layered` coefficient or a UFL expression.

    Args:
        ground: A `Slope`, a `Terrain`, or your own triangles as a `Ground`.
        cohesion: c, or the undrained strength. It may be zero.
        friction_angle: φ, in degrees.
        unit_weight: The total weight for each unit of volume, also under water.
        shansep: A `Shansep`, for an undrained strength that follows the effective stress.
        dilation_angle: ψ, in degrees, by default φ. A smaller angle multiplies c and tan φ by
            cos φ cos ψ / (1 − sin φ sin ψ) (Davis, 1968).
        tension: Let cohesive soil carry tension, as most published benchmarks do. Otherwise cracks
            open where they will, and hold the pore pressure of the soil around them.
        wet_cracks: Fill the cracks in level ground with water, down to the depth
            2 c tan(45° + φ/2) / γ of the median soil. Those beside a steep face drain.
        reinforcement: One `Reinforcement` or several.
        least_depth: The least vertical depth of a slide on a face. The force that drives the upper
            half of that depth is moved to its lower half, which hardly changes a deep slide.
        surcharge: A pressure on the ground's highest level; or pressures by their range of x, as
            `{(2.0, 8.0): 20.0}`.
        line_loads: One `LineLoad` or several.
        seismic: A horizontal pseudo-static force, as a share of the weight; or a pair, whose second
            entry is vertical. Each acts in the worse sense, in every sample.
        seismic_direction: `"left"` or `"right"`: a positive force acts that way alone, and a
            positive second entry downwards. That takes half the time, or for a pair a quarter.
        water_table: The height of a horizontal water table, which may be random, or points `(x,
            y)`. The pore pressure is hydrostatic below it. A `PiezometricLine` adds a random rise.
        piezometric_lines: Pairs of a layer's cells and its own line, which is given as a table is.
            The pore pressure there stops at uplift, when it carries 98 % of the soil above.
        pore_pressure_ratio: The pore pressure over the weight of the soil above. Where it is
            positive, it replaces any line.
        ponded: Needed where the table is above the ground in any sample, or the pore pressure
            is not zero there. True if water stands there. With False a table follows the surface.
        water_unit_weight: By default 9.81, for kN and m.
        pore_pressure: A scalar expression, in place of `water_table`.
        groundwater: A `Groundwater` on this ground, in place of `water_table`. It is solved first
            in each sample, and its pore pressure stops at uplift.
        times: Those of the groundwater's times at which to check, by default all. Each takes an
            analysis of its own, and there may be 24.
        suction: Add the groundwater's suction, times the effective saturation and tan φ, to the
            cohesion. Otherwise it adds no strength.
        gap: The cells are subdivided until the upper bound exceeds the lower one by no more than
            this share, for the soil at its medians. Each `ground.refined()` halves it. It is
            tripled where a slab topples off a vertical face. With None they are cut for the loads
            alone.
        max_cells: The subdivision stops short of this many triangles, with a `MeshWarning`. Each
            `ground.refined()` doubles it.
        refine_near: A limit on the answer, such as 1.0. A sample whose bounds lie on both sides of
            it gets a finer subdivision of its own. `assess` does that for its limits by itself.
        tolerance: The relative error of each bound, which errs on its safe side.

    Attributes:
        problem: The `LimitProblem`, or with `groundwater` a `Chain`.
        outputs: `"lower bound"`, `"upper bound"` and `"factor of safety"`, their mean. A study of
            one bound solves that bound alone. In time these are the least over `times`, and
            `"factor of safety at 2.5"` is that at one time.
        sliding_volume: An output: the volume that moves, for each unit of length.
        sliding: A field output: the share of each cell that moves.
        velocity: A field output: the upper bound's mechanism, scaled to a typical speed of one. In
            time, it and the rest are those of the time that is weakest at the medians.
        phreatic_line: With `groundwater`, an output: that line's height along x.
        shear_rate: The mechanism's shear strain rate, which shows the slip surface.
        dissipation: The mechanism's plastic dissipation for each unit of volume.
        stress: The lower bound's effective stress, positive in tension.

    Examples:
        With tension, a vertical cut in clay stands up to the height 3.776 c / γ. Here F = 1.51.

        >>> import sfem_fenicsx as sfem
        >>> from sfem_fenicsx import soil
        >>> cut = soil.Slope(height=5, run=0, behind=10, front=5, below=2.5)
        >>> model = soil.Stability(cut, cohesion=40.0, unit_weight=20.0, tension=True)
        >>> found = sfem.evaluate(model.problem, model.outputs)
        >>> print(f"{found['lower bound']:.2f} to {found['upper bound']:.2f}")
        1.49 to 1.53
    """


def _require_an_end(ground: Ground, span: tuple[float, float] | None) -> None:
    """Refuse a slide that runs through most of an endless ground's margin."""
    stated, meshed = ground.extent[:, 0], ground.bounds()[:, 0]
    goes_on = ground.goes_on()[:, 0]
    if span is not None and ((span - stated)[goes_on] / (meshed - stated)[goes_on] > 0.7).any():
        raise errors.ValueError(
            "The slide has no end, so the answer depends on how wide the ground is. An earthquake "
            "does that to deep clay whose strength does not rise with depth: an endless layer of "
            "depth H has F = c / (k γ H). Give the strength its rise. Only if real walls or "
            "stronger ground prop the layer up, end it there, "
            + notices.remedy_for("ends", "with ends= in place of endless=.")
        )


def _loads_of_other_footings(
    ground: Ground, footing: Footing | None, surcharge: Any, line_loads: list[LineLoad]
) -> Iterator[LineLoad]:
    """The loads of the ground's footings, unless another load already stands for them."""
    spans = [x for x in surcharge if np.shape(x) == (2,)] if isinstance(surcharge, Mapping) else []
    spans += [x.span for x in line_loads]
    for other in getattr(ground, "footings", ()):
        centre = float(np.ravel(other.centre)[0])
        is_own = footing is not None and np.array_equal(footing.centre, other.centre)
        if other.load is not None and not is_own and not any(a < centre < b for a, b in spans):
            if other.eccentricity is not None or other.moment is not None:
                raise errors.ValueError(
                    f"The ground's footing at x = {centre:g} has a moment, which this model cannot "
                    "apply. Give its load as a LineLoad over its effective width."
                )
            sideways = 0.0 if other.horizontal_load is None else other.horizontal_load
            width = float(np.ravel(other.width)[0])
            yield LineLoad(x=centre, width=width, load=other.load, horizontal_load=sideways)


def _is_at_rest(
    outline: BoundaryFacets, free: Mask, surcharge: Any, other_loads: list[Any]
) -> bool:
    even = not isinstance(surcharge, Mapping) and all(load is None for load in other_loads)
    return even and bool((outline.normals[free, 1] > 1 - 1e-12).all())
