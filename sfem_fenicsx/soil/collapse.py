"""The collapse of slopes and of strip footings, between a lower and an upper bound."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl

from sfem_fenicsx import LimitProblem, PointValue
from sfem_fenicsx.meshes.spaces import require_triangles
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import checked_flag
from sfem_fenicsx.soil.collapse_words import describe_loads
from sfem_fenicsx.soil.drawing import draw_mechanism
from sfem_fenicsx.soil.footings import Footing
from sfem_fenicsx.soil.ground import Ground, checked_ground
from sfem_fenicsx.soil.outline import Mask, Outline
from sfem_fenicsx.soil.portrait import Portrait, Shown
from sfem_fenicsx.soil.properties import medians_of, values_in
from sfem_fenicsx.soil.supports import Supports
from sfem_fenicsx.soil.water import pore_pressure_under, require_solved

_LEAST_LOAD = 0.2  # of its median, in a load factor
_SUMMARY = "{} of Mohr-Coulomb soil in plane strain, as the mean of a lower and an upper bound."


class _Collapse(Shown):
    """What the two models share."""

    def _set_up(
        self, ground: Ground, answer: str, footing: Footing | None, *, unit_weight: Any,
        surcharge: Any, seismic: Any, water_table: Any, ponded: bool | None,
        water_unit_weight: float | None, pore_pressure: Any, **others: Any,
    ) -> None:  # fmt: skip
        since, loads = errors.warnings_so_far(), (surcharge, seismic, water_table, pore_pressure)
        require_triangles(checked_ground(ground).mesh)
        self._outline = outline = Outline(ground)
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
        if water_table is not None:
            if pore_pressure is not None:
                raise errors.ValueError("Give water_table= or pore_pressure=, not both.")
            pore_pressure = pore_pressure_under(
                outline, supports.free, water_table, ponded, water_unit_weight, weight
            )
            ponded = None if ponded is None else True  # A table that follows leaves no pressure.
        level, cut_off = ground.bounds()[1, 1], rollers
        if footing is not None:
            under = _under(outline, top, footing)
            self._width = outline.sizes[under].sum()
            level = outline.corners[under, :, 1].max()
            others |= _strip(footing) | {"footing": outline.facets(under)}
            # A side that the footing touches is a plane of symmetry.
            for side in np.sign(outline.normals[outline.touching(rollers, under), 0]):
                cut_off = cut_off & (side * outline.normals[:, 0] < 0)
        elif _is_at_rest(outline, supports.free, surcharge, [seismic, pore_pressure]):
            raise errors.ValueError(
                "The ground is level and evenly loaded, so there is no load that can cause "
                "collapse. Give it a slope, or use BearingCapacity. A vertical face at the end of "
                'your own mesh is on rollers, unless boundaries= names the "sides" without it.'
            )
        fixed = outline.facets(supports.base)
        fixed = np.union1d(fixed, ground.boundaries.get("base", fixed))
        sideways = np.union1d(outline.facets(rollers), ground.boundaries.get("sides", fixed))
        surcharges = _surcharges(outline, top, level, surcharge)
        self.problem = problem = LimitProblem(
            ground.mesh,
            force=_force(outline, top, weight, seismic),
            held=(np.union1d(fixed, sideways), fixed),
            pore_pressure=0.0 if pore_pressure is None else pore_pressure,
            ponded=ponded,
            surcharges=surcharges,
            cut_off=outline.facets(cut_off),
            ranges={"The unit weight": (weight, -np.finfo(float).tiny, np.inf)},
            **others,
        )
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
        portrait = Portrait(outline, _SUMMARY.format(answer.capitalize()), since)
        portrait.add_property("cohesion", others["cohesion"], "pressure")
        portrait.add_property("friction angle", others["friction_angle"], "angle")
        portrait.add_property("unit weight", unit_weight, "unit weight")
        if footing is not None:
            portrait.add_footing("The footing", footing, outline, under, "line ")
            portrait.dimensions = dict.fromkeys(scalars, "pressure")
        describe_loads(
            portrait,
            outline,
            [np.setdiff1d(facets, others.get("footing", ())) for facets, *_ in surcharges],
            *loads,
        )
        if footing is not None and seismic is not None:
            portrait.left_out = f"any horizontal load on the footing itself, {portrait.left_out}"
        portrait.add_supports(outline, supports)
        portrait.close(problem)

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
        return draw_mechanism(self._outline, self.problem, ax, field)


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
        seismic: A pseudo-static force towards larger x, as a share of the weight; or a pair, whose
            second entry acts downwards.
        water_table: Its height, which may be random, or its points `(x, y)`. The pore pressure
            goes by the vertical distance below it.
        ponded: Needed where the table is above the ground in any sample, or the pore pressure
            is not zero there. True if water stands there. With False a table follows the surface.
        water_unit_weight: By default 9.81, for kN and m.
        pore_pressure: A scalar expression, in place of `water_table`.
        tolerance: The relative error of each bound, which errs on its safe side.

    Attributes:
        problem: The `LimitProblem`.
        outputs: `"lower bound"`, `"upper bound"` and `"factor of safety"`, their mean. A study of
            one bound solves that bound alone.
        sliding_volume: An output: the volume that moves, for each unit of length.
        sliding: A field output: the share of each cell that moves.
        velocity: The same for the upper bound's mechanism, with a typical speed of one.
        shear_rate: Its rate of shear, which shows the slip surface.
        dissipation: Its power for each unit of volume.
        stress: The lower bound's effective stress, positive in tension.

    Examples:
        A vertical cut in clay stands up to the height 3.776 c / γ, so this one has F = 1.51.

        >>> import sfem_fenicsx as sfem
        >>> from sfem_fenicsx import soil
        >>> cut = soil.Slope(height=5, run=0, behind=10, front=5, below=2.5)
        >>> model = soil.Stability(cut, cohesion=40.0, unit_weight=20.0)
        >>> found = sfem.evaluate(model.problem, model.outputs)
        >>> print(f"{found['lower bound']:.2f} to {found['upper bound']:.2f}")
        1.48 to 1.53
    """

    def __init__(
        self,
        ground: Ground,
        *,
        cohesion: Any,
        friction_angle: Any = 0.0,
        unit_weight: Any,
        surcharge: Any = None,
        seismic: Any = None,
        water_table: Any = None,
        ponded: bool | None = None,
        water_unit_weight: float | None = None,
        pore_pressure: Any = None,
        tolerance: float = 1e-3,
    ) -> None:
        self._set_up(
            ground, "factor of safety", None, cohesion=cohesion, friction_angle=friction_angle,
            unit_weight=unit_weight, surcharge=surcharge, seismic=seismic, water_table=water_table,
            ponded=ponded, water_unit_weight=water_unit_weight, pore_pressure=pore_pressure,
            tolerance=tolerance,
        )  # fmt: skip


class BearingCapacity(_Collapse):
    """The mean pressure under a strip footing at collapse, on level ground or near a slope.

    Its load is vertical, and nothing holds it sideways. The other arguments and the attributes are
    those of `Stability`.

    Args:
        ground: A `Terrain` or a `Slope` that was made with this footing, or your own triangles.
        footing: A level `Footing`. Its eccentricity is a number, and it takes no moment.
        surcharge: A pressure on the footing's level, as from the soil above a buried footing's
            underside; or pressures by their range of x.
        allow_unstable: Give a capacity of zero for a sample that cannot stand before the footing
            is loaded. Otherwise that sample fails.

    Attributes:
        outputs: `"lower bound"`, `"upper bound"` and `"bearing capacity"`, their mean. Each is the
            whole pressure, less that of any water. A footing with a load adds `"load factor"`: the
            capacity times the width, over the load or, if that is larger, a fifth of its median.
    """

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
        water_table: Any = None,
        ponded: bool | None = None,
        water_unit_weight: float | None = None,
        pore_pressure: Any = None,
        allow_unstable: bool = False,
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


def _warn_of_unused_loads(ground: Ground, footing: Footing | None, surcharge: Any) -> None:
    spans = [x for x in surcharge if np.shape(x) == (2,)] if isinstance(surcharge, Mapping) else []
    for other in getattr(ground, "footings", ()):
        centre = float(np.ravel(other.centre)[0])
        is_own = footing is not None and np.array_equal(footing.centre, other.centre)
        if other.load is not None and not is_own and not any(a < centre < b for a, b in spans):
            errors.warn(
                f"The ground's footing at x = {centre:g} has a load, which this model does not "
                "apply. Give it as surcharge={(x0, x1): pressure}, or make the Footing without it.",
                stacklevel=4,
            )


def _is_at_rest(outline: Outline, free: Mask, surcharge: Any, other_loads: list[Any]) -> bool:
    even = not isinstance(surcharge, Mapping) and all(load is None for load in other_loads)
    return even and bool((outline.normals[free, 1] > 1 - 1e-12).all())


def _under(outline: Outline, top: Mask, footing: Footing) -> Mask:
    ground = outline.ground
    if footing.tag is not None:
        if outline.any_inside(facets := ground.facets(footing.tag)):
            raise errors.ValueError(
                "The footing has facets inside the soil. Leave its place unmeshed."
            )
        return outline.mask(facets)
    low, high = (np.ravel(footing.centre)[0] + s * np.ravel(footing.width)[0] / 2 for s in (-1, 1))
    x = outline.corners[..., 0]
    under = top & ((x >= low - ground.tolerance) & (x <= high + ground.tolerance)).all(axis=1)
    if not np.isclose(np.ptp(x[under], axis=1).sum(), high - low, rtol=1e-5, atol=0):
        raise errors.ValueError(
            f"The footing from x = {low:g} to {high:g} must lie on the surface, with its edges on "
            "vertices of the mesh. Give it to the Slope or the Terrain too, as footings=."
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
        "eccentricity": 0.0 if arm is None and footing.rotates else arm,
    }


def _force(outline: Outline, top: Mask, weight: Any, seismic: Any) -> tuple[Any, Any]:
    """The load on a unit of volume."""
    if seismic is None:
        return 0.0, -weight
    given = seismic if isinstance(seismic, tuple | list | np.ndarray) else (seismic, 0.0)
    shares = [outline.ground.coefficient("seismic", share) for share in given]
    medians = [medians_of(outline.ground, share) for share in shares]
    if len(shares) != 2 or not np.abs(medians).max() < 1:
        raise errors.ValueError(
            "seismic is a share of the weight below one, such as 0.15, or a pair of them: along x, "
            f"and downwards. Divide an acceleration by g. It was {seismic}."
        )
    falls = outline.normals[top, 0] * outline.sizes[top] * np.sign(medians[0].mean())
    if falls.clip(min=0).sum() < 0.1 * -falls.clip(max=0).sum() > outline.ground.tolerance:
        errors.warn(
            "The seismic force pushes into the slope, which makes it safer. It acts towards larger "
            "x: change its sign.",
            stacklevel=4,
        )
    return shares[0] * weight, -(1 + shares[1]) * weight


def _surcharges(outline: Outline, top: Mask, level: float, surcharge: Any) -> list[tuple[Any, ...]]:
    """As `LimitProblem` takes them."""
    ground, found = outline.ground, []
    x, y = np.sort(outline.corners[..., 0]), outline.corners[..., 1]
    given = surcharge if isinstance(surcharge, Mapping) else {None: surcharge}
    for span, pressure in given.items() if surcharge is not None else ():
        if span is None:
            shares = 1.0 * (top & (np.abs(y - level) <= ground.tolerance).all(axis=1))
            is_near = np.abs(y.mean(axis=1) - level) < 0.02 * np.ptp(outline.corners[..., 1])
            nearly = top & is_near & (outline.normals[:, 1] > 0.998)
            if shares @ outline.sizes <= 0.9 * outline.sizes[nearly].sum():
                raise errors.ValueError(
                    "The ground's top is not level. Give the surcharge its range, as {(x0, x1): q}."
                )
        else:
            low, high = _range(ground, span)
            shares = top * np.diff(x.clip(low, high))[:, 0] / np.maximum(np.diff(x)[:, 0], 1e-300)
            if shares.sum() < 2 - 1e-6:
                errors.warn(
                    f"The surcharge from x = {low:g} to {high:g} is less than two cells wide, and "
                    "is spread over whole cells. Take a smaller cell_size, or mesh for it with "
                    "footings=.",
                    errors.MeshWarning,
                    stacklevel=4,
                )
        pressure = ground.coefficient("surcharge", pressure)
        if medians_of(ground, pressure).max() < 0:
            raise errors.ValueError("A surcharge presses downwards. Give its size, without a sign.")
        found.append((outline.facets(shares > 0), pressure, shares[shares > 0]))
    return found


def _range(ground: Ground, span: Any) -> tuple[float, float]:
    (low, high), slack = ground.bounds()[:, 0], ground.tolerance
    is_pair = (
        isinstance(span, tuple)
        and len(span) == 2
        and all(isinstance(x, numbers.Real) for x in span)
    )
    if not is_pair or not low - slack <= span[0] < span[1] <= high + slack:
        raise errors.ValueError(
            f"A surcharge's range must be (x0, x1), with {low:g} ≤ x0 < x1 ≤ {high:g}, but "
            f"got {span}."
        )
    return span
