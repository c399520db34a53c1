"""The collapse of slopes and of strip footings, between a lower and an upper bound.

The soil is rigid and perfectly plastic. Its effective stress σ′ = σ + p I, positive in tension,
obeys the Mohr-Coulomb criterion in plane strain:

√((σ′x − σ′y)² + 4 τ²) ≤ 2 c cos φ − (σ′x + σ′y) sin φ.

The lower bound is the largest load for which a stress field is in equilibrium, div σ + f = 0, and
satisfies the criterion everywhere. The upper bound is the smallest load whose power equals the
dissipation of a mechanism with associated flow. A factor of safety F divides c and tan φ.
`LimitProblem` solves both, and this file turns a ground and its loads into its arguments.
"""

import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import ufl

from sfem_fenicsx.meshes.spaces import require_triangles
from sfem_fenicsx.outputs.requests import PointValue
from sfem_fenicsx.problems.limit.problem import LimitProblem
from sfem_fenicsx.report.mechanism import draw_mechanism
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.arrays import checked_flag, count, positive
from sfem_fenicsx.soil.description.collapse_loads import describe_loads
from sfem_fenicsx.soil.description.model import ModelDescription, SoilModel
from sfem_fenicsx.soil.grounds.boundary import BoundaryFacets, Mask
from sfem_fenicsx.soil.grounds.ground import Ground, checked_ground
from sfem_fenicsx.soil.grounds.supports import Supports
from sfem_fenicsx.soil.grounds.terrain import Terrain
from sfem_fenicsx.soil.loads.footings import Footing
from sfem_fenicsx.soil.loads.surcharges import as_overburden, body_forces, surcharges_on
from sfem_fenicsx.soil.loads.water import Water, require_solved
from sfem_fenicsx.soil.materials.properties import medians_of, values_in

_LEAST_LOAD = 0.2  # of its median, in a load factor
_SUMMARY = "{} of Mohr-Coulomb soil in plane strain, as the mean of a lower and an upper bound."


class _Collapse(SoilModel):
    """What the two models share."""

    def _set_up(
        self, ground: Ground, answer: str, footing: Footing | None, *, unit_weight: Any,
        surcharge: Any, seismic: Any, seismic_direction: str | None, water_table: Any,
        ponded: bool | None, water_unit_weight: float | None, pore_pressure: Any,
        gap: float | None, max_cells: int, **others: Any,
    ) -> None:  # fmt: skip
        require_triangles(checked_ground(ground).mesh)
        self._outline = outline = BoundaryFacets(ground)
        supports = Supports(outline, False)
        top, (rollers,) = supports.free & outline.up, supports.rollers
        weight = ground.coefficient("unit_weight", unit_weight)
        if (least := medians_of(ground, weight).min()) < 0:
            raise errors.ValueError(
                f"unit_weight reaches {least:.4g}. It acts downwards: give its size."
            )
        ponded = checked_flag("ponded", ponded)
        require_solved(pore_pressure)
        _warn_of_unused_loads(ground, footing, surcharge)
        level, cut_off, under = ground.bounds()[1, 1], rollers, np.zeros_like(top)
        if isinstance(ground, Terrain):
            cut_off = cut_off & ~ground.ends[(outline.normals[:, 0] > 0).astype(int)]
        if footing is not None:
            under = _under(outline, supports.free, footing)
            self._width = outline.sizes[under].sum()
            level = outline.corners[under, :, 1].max()
            others |= _strip(footing) | {"footing": outline.facets(under)}
            # A side that the footing touches is a plane of symmetry.
            for side in np.sign(outline.normals[outline.touching(rollers, under), 0]):
                cut_off = cut_off & (side * outline.normals[:, 0] < 0)
        elif _is_at_rest(outline, supports.free, surcharge, [seismic, pore_pressure, water_table]):
            raise errors.ValueError(
                "The ground is level and evenly loaded, so there is no load that can cause "
                "collapse. Give it a slope, or use BearingCapacity. A vertical face at the end of "
                'your own mesh is on rollers, unless boundaries= names the "sides" without it.'
            )
        surcharges = surcharges_on(outline, top & ~outline.soil_beyond(top, 1), level, surcharge)
        others["ponded"] = ponded
        if water_table is not None:
            water, cover = Water(outline, water_table, water_unit_weight, weight), 0.0 * top
            if footing is not None:
                surcharges, cover = as_overburden(outline, surcharges, under, weight, water)
            others |= water.arguments(supports.free, ponded, cover)
        fixed = outline.facets(supports.base)
        fixed = np.union1d(fixed, ground.boundaries.get("base", fixed))
        sideways = np.union1d(outline.facets(rollers), ground.boundaries.get("sides", fixed))
        self.problem = problem = LimitProblem(
            ground.mesh,
            **body_forces(ground, weight, seismic, seismic_direction),
            held=(np.union1d(fixed, sideways), fixed),
            pore_pressure=0.0 if pore_pressure is None else pore_pressure,
            surcharges=[(outline.facets(x.mask), x.pressure, slice(*x.span)) for x in surcharges],
            cut_off=outline.facets(cut_off),
            ranges={"The unit weight": (weight, -np.finfo(float).tiny, np.inf)},
            # The levels of a multilevel study must be finer in their subdivisions too.
            gap=gap and positive("gap", gap) / 2**ground.level,
            max_cells=count("max_cells", max_cells) * 2**ground.level,
            **others,
        )
        _require_an_end(ground, problem.slide_span)
        # Any point would do, but the levels of a multilevel study must name the same.
        self._point = min(map(tuple, ground.mesh.geometry.x[:, :2].tolist()))
        scalars = {
            "lower bound": problem.lower,
            "upper bound": problem.upper,
            answer: problem.estimate,
        }
        self.outputs: dict[str, Any] = {
            name: PointValue(f, self._point) for name, f in scalars.items()
        }
        self.sliding_volume = problem.sliding * ufl.dx(ground.mesh)
        self.velocity, self.dissipation = problem.velocity, problem.dissipation
        self.shear_rate, self.sliding = problem.shear_rate, problem.sliding
        self.stress = problem.stress
        description = ModelDescription(outline, _SUMMARY.format(answer.capitalize()))
        description.add_property("cohesion", others["cohesion"], "pressure")
        description.add_property("friction angle", others["friction_angle"], "angle")
        description.add_property("unit weight", unit_weight, "unit weight")
        if footing is not None:
            stated = replace(footing, rotates=problem.rotates) if footing.rigid else footing
            description.add_footing("The footing", stated, outline, under, "line ")
            description.dimensions = dict.fromkeys(scalars, "pressure")
        loaded = [x.mask & ~under for x in surcharges]
        earthquake = None if seismic is None else (seismic, seismic_direction)
        describe_loads(
            description, outline, loaded, surcharge, earthquake, water_table, pore_pressure
        )
        if footing is not None and seismic is not None:
            description.left_out = (
                f"any horizontal load on the footing itself, {description.left_out}"
            )
        description.add_supports(outline, supports)
        if water_table is not None:
            description.add_fact("Water", "unit weight ", (water.unit_weight, "unit weight"))
        description.solution, problem.model_description = problem.velocity, description

    def slides(self, below: Any = 1.0) -> Any:
        """An output: `sliding` in a sample whose answer is below a limit, and otherwise zero.

        Its mean is a map of the probability that a place lies in a slide.
        """
        return ufl.conditional(ufl.lt(self.problem.estimate, below), self.sliding, 0.0)

    def plot(self, ax: Any = None, field: Any = None) -> Any:
        """Draw the last mechanism, of `problem.solve()` or of a result's `replay`.

        Args:
            ax: Matplotlib's axes, which are returned. By default those of a new figure.
            field: A DG0 Function to show beneath it, such as the cohesion.
        """
        return draw_mechanism(self._outline.corners, self._outline.ground, self.problem, ax, field)


class Stability(_Collapse):
    """The factor of safety F, by which c and tan φ must be divided for the ground to collapse.

    The soil is Mohr-Coulomb's, in plane strain and with associated flow, on a fixed base and
    between rollers. Any consistent units serve. Each property or load is a number, a `RandomField`,
    a `RandomVariable`, a `layered` coefficient or a UFL expression.

    Args:
        ground: A `Slope`, a `Terrain`, or your own triangles as a `Ground`.
        cohesion: c, or the undrained strength. It may be zero.
        friction_angle: φ, in degrees.
        unit_weight: The total weight for each unit of volume, also under water.
        surcharge: A pressure on the ground's highest level; or pressures by their range of x, as
            `{(2.0, 8.0): 20.0}`.
        seismic: A horizontal pseudo-static force, as a share of the weight; or a pair, whose second
            entry is vertical. Each acts in the worse sense, in every sample.
        seismic_direction: `"left"` or `"right"`: a positive force acts that way alone, and a
            positive second entry downwards. That takes half the time, or for a pair a quarter.
        water_table: The height of a horizontal water table, which may be random, or points `(x,
            y)`. The pore pressure is hydrostatic below it.
        ponded: Needed where the table is above the ground in any sample, or the pore pressure
            is not zero there. True if water stands there. With False a table follows the surface.
        water_unit_weight: By default 9.81, for kN and m.
        pore_pressure: A scalar expression, in place of `water_table`.
        gap: The cells are subdivided until the upper bound exceeds the lower one by no more than
            this share, for the soil at its medians. Each `ground.refined()` halves it. With None
            they are cut for the loads alone.
        max_cells: The subdivision stops short of this many triangles, with a `MeshWarning`. Each
            `ground.refined()` doubles it.
        tolerance: The relative error of each bound, which errs on its safe side.

    Attributes:
        problem: The `LimitProblem`.
        outputs: `"lower bound"`, `"upper bound"` and `"factor of safety"`, their mean. A study of
            one bound solves that bound alone.
        sliding_volume: An output: the volume that moves, for each unit of length.
        sliding: A field output: the share of each cell that moves.
        velocity: A field output: the upper bound's mechanism, scaled to a typical speed of one.
        shear_rate: The mechanism's shear strain rate, which shows the slip surface.
        dissipation: The mechanism's plastic dissipation for each unit of volume.
        stress: The lower bound's effective stress, positive in tension.

    Examples:
        A vertical cut in clay stands up to the height 3.776 c / γ, so this one has F = 1.51.

        >>> import sfem_fenicsx as sfem
        >>> from sfem_fenicsx import soil
        >>> cut = soil.Slope(height=5, run=0, behind=10, front=5, below=2.5)
        >>> model = soil.Stability(cut, cohesion=40.0, unit_weight=20.0)
        >>> found = sfem.evaluate(model.problem, model.outputs)
        >>> print(f"{found['lower bound']:.2f} to {found['upper bound']:.2f}")
        1.49 to 1.53
    """

    @notices.keeps_warnings
    def __init__(
        self,
        ground: Ground,
        *,
        cohesion: Any,
        friction_angle: Any = 0.0,
        unit_weight: Any,
        surcharge: Any = None,
        seismic: Any = None,
        seismic_direction: str | None = None,
        water_table: Any = None,
        ponded: bool | None = None,
        water_unit_weight: float | None = None,
        pore_pressure: Any = None,
        gap: float | None = 0.03,
        max_cells: int = 20_000,
        tolerance: float = 1e-3,
    ) -> None:
        self._set_up(
            ground, "factor of safety", None, cohesion=cohesion, friction_angle=friction_angle,
            unit_weight=unit_weight, surcharge=surcharge, seismic=seismic, water_table=water_table,
            ponded=ponded, water_unit_weight=water_unit_weight, pore_pressure=pore_pressure,
            tolerance=tolerance,
            seismic_direction=seismic_direction, gap=gap, max_cells=max_cells,
        )  # fmt: skip


class BearingCapacity(_Collapse):
    """The mean pressure under a strip footing at collapse, on level ground or near a slope.

    Its load is vertical, and nothing holds it sideways. The other arguments and the attributes are
    those of `Stability`.

    Args:
        ground: A `Terrain` or a `Slope` that was made with this footing, or your own triangles.
        footing: A level `Footing`. Its eccentricity is a number, and it takes no moment. It is
            free to tilt unless it has `rotates=False`, or is half of one at a plane of symmetry.
        surcharge: A pressure on the footing's level; or pressures by their range of x. On that
            level it is the total weight of the soil above a buried footing's underside, which a
            `water_table` above that level buoys up.
        allow_unstable: Give a capacity of zero for a sample that cannot stand before the footing
            is loaded. Otherwise that sample fails.

    Attributes:
        outputs: `"lower bound"`, `"upper bound"` and `"bearing capacity"`, their mean. Each is the
            whole pressure, less that of any water. A footing with a load adds `"load factor"`: the
            capacity times the width, over the load or, if that is larger, a fifth of its median.
    """

    @notices.keeps_warnings
    def __init__(
        self,
        ground: Ground,
        *,
        footing: Footing,
        cohesion: Any,
        friction_angle: Any = 0.0,
        unit_weight: Any,
        surcharge: Any = None,
        seismic: Any = None,
        seismic_direction: str | None = None,
        water_table: Any = None,
        ponded: bool | None = None,
        water_unit_weight: float | None = None,
        pore_pressure: Any = None,
        allow_unstable: bool = False,
        gap: float | None = 0.03,
        max_cells: int = 20_000,
        tolerance: float = 1e-3,
    ) -> None:
        if not isinstance(footing, Footing):
            raise errors.TypeError(
                f"footing must be one Footing, but got a {type(footing).__name__}."
            )
        self._set_up(
            ground, "bearing capacity", footing, cohesion=cohesion, friction_angle=friction_angle,
            unit_weight=unit_weight, surcharge=surcharge, seismic=seismic, water_table=water_table,
            ponded=ponded, water_unit_weight=water_unit_weight, pore_pressure=pore_pressure,
            allow_unstable=allow_unstable, tolerance=tolerance,
            seismic_direction=seismic_direction, gap=gap, max_cells=max_cells,
        )  # fmt: skip
        if footing.load is not None:
            load = ground.coefficient("load", footing.load)
            if (median := values_in(load)) is None or not median[0, 0] > 0:
                raise errors.ValueError("A footing's load must be one positive force, or left out.")
            width = ground.coefficient("width", float(self._width))
            # A normal load may be near zero or negative in its tail, which is no collapse.
            load = ufl.max_value(load, ground.coefficient("load", _LEAST_LOAD * median[0, 0]))
            self.outputs["load factor"] = PointValue(
                self.problem.estimate * width / load, self._point
            )


def _require_an_end(ground: Ground, span: tuple[float, float] | None) -> None:
    """Refuse a slide that runs through most of an endless ground's margin."""
    stated, meshed = ground.extent[:, 0], ground.bounds()[:, 0]
    goes_on = np.abs(meshed - stated) > ground.tolerance
    if span is not None and ((span - stated)[goes_on] / (meshed - stated)[goes_on] > 0.7).any():
        raise errors.ValueError(
            "The slide has no end, so the answer depends on how wide the ground is. An earthquake "
            "does that to deep clay whose strength does not rise with depth: an endless layer of "
            "depth H has F = c / (k γ H). Give the strength its rise. Only if real walls or "
            "stronger ground prop the layer up, end it there, "
            + notices.remedy_for("ends", "with ends= in place of endless=.")
        )


def _warn_of_unused_loads(ground: Ground, footing: Footing | None, surcharge: Any) -> None:
    spans = [x for x in surcharge if np.shape(x) == (2,)] if isinstance(surcharge, Mapping) else []
    for other in getattr(ground, "footings", ()):
        centre = float(np.ravel(other.centre)[0])
        is_own = footing is not None and np.array_equal(footing.centre, other.centre)
        if other.load is not None and not is_own and not any(a < centre < b for a, b in spans):
            notices.warn(
                f"The ground's footing at x = {centre:g} has a load, which this model does not "
                "apply. Give it as surcharge={(x0, x1): pressure}, or make the Footing without it."
            )


def _is_at_rest(
    outline: BoundaryFacets, free: Mask, surcharge: Any, other_loads: list[Any]
) -> bool:
    even = not isinstance(surcharge, Mapping) and all(load is None for load in other_loads)
    return even and bool((outline.normals[free, 1] > 1 - 1e-12).all())


def _under(outline: BoundaryFacets, free: Mask, footing: Footing) -> Mask:
    ground = outline.ground
    if footing.tag is not None:
        if outline.any_inside(facets := ground.facets(footing.tag)):
            raise errors.ValueError(
                "The footing has facets inside the soil. Leave its place unmeshed."
            )
        return outline.mask(facets)
    low, high = (np.ravel(footing.centre)[0] + s * np.ravel(footing.width)[0] / 2 for s in (-1, 1))
    x = outline.corners[..., 0]
    under = (
        free
        & outline.up
        & ((x >= low - ground.tolerance) & (x <= high + ground.tolerance)).all(axis=1)
    )
    if not np.isclose(np.ptp(x[under], axis=1).sum(), high - low, rtol=1e-5, atol=0):
        raise errors.ValueError(
            f"The footing from x = {low:g} to {high:g} must lie on the surface, with its edges on "
            "vertices of the mesh. Give it to the Slope or the Terrain too, as footings=."
        )
    if (under == free).all():
        raise errors.ValueError(
            "The footing covers the whole ground, so the soil has no way out. Widen the ground."
        )
    return under


def _strip(footing: Footing) -> dict[str, Any]:
    arm = footing.eccentricity
    if footing.moment is not None or not isinstance(arm, numbers.Real | None):
        raise errors.ValueError(
            "For a bearing capacity, give the footing no moment, and an eccentricity that is a "
            "number: the moment over the load."
        )
    return {
        "rigid": footing.rigid,
        "rough": footing.rigid if footing.rough is None else footing.rough,
        "eccentricity": arm,
        "rotates": footing.rotates,
    }
