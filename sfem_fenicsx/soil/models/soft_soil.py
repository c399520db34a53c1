"""The settlement of clay and peat, with the law of `soil/materials/isotaches.py`.

The displacement u and the excess pore pressure p satisfy Biot's equations, with a sink for drains:

div(Δσ′(u) − p I) = 0,        ∂(div u)/∂t = div(k ∇p) / γw − 8 kh p / (γw μ D²).

A time step is the trapezoidal rule, mixed with some of the second-order backward difference
formula, which damps it. A step that is far longer than the last is backward Euler's.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from sfem_fenicsx.outputs.requests import Derived, History, PointValue
from sfem_fenicsx.problems.chain import Chain
from sfem_fenicsx.problems.nonlinear import NonlinearProblem
from sfem_fenicsx.problems.time_stepping import TimeStepping
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.arrays import Floats, count, positive
from sfem_fenicsx.soil.description.model import SoilModel
from sfem_fenicsx.soil.grounds.ground import Ground, checked_ground
from sfem_fenicsx.soil.loads.drains import Drains
from sfem_fenicsx.soil.loads.footings import Footing
from sfem_fenicsx.soil.loads.time_steps import ramp_points, share_at
from sfem_fenicsx.soil.materials.conductivity import horizontal
from sfem_fenicsx.soil.materials.isotaches import stresses
from sfem_fenicsx.soil.materials.soft_layers import SoftLayers
from sfem_fenicsx.soil.models import consolidation, soft_checks
from sfem_fenicsx.soil.models.drainage import drained_facets, span_of_drainage
from sfem_fenicsx.soil.models.geostatic import geostatic_stress
from sfem_fenicsx.soil.models.skeleton import Skeleton

_OPEN = 1e6  # a drained facet's conductance over that of the cell behind it
_DAMPED = 0.25  # the share of the backward difference formula in a step
_LIFETIME = 10_000  # days


class SoftSoil(SoilModel):
    """Compression, consolidation and creep of level ground under fills and footings. Collective.

    The ratios are strains for a tenfold stress or time, such as Cc / (1 + e₀). Each property is a
    number, a `RandomField`, a `RandomVariable`, a `layered` coefficient or a UFL expression. The
    ground starts at rest under its own weight, and strains are small.

    The model does not hold where a layer's mean strain passes 30 %, or where the ground would fail
    under the load. If either happens at the medians, it warns, and no target counts as met.

    Args:
        ground: A `Stratum`, or your own mesh with a level top.
        compression_ratio: CR, on the virgin line. It is zero in an elastic layer.
        recompression_ratio: RR, below the preconsolidation pressure.
        unit_weight: The total unit weight.
        conductivity: k at the start, as for `Seepage`. It is zero in any layer that has a
            `consolidation_coefficient` instead.
        ocr: The preconsolidation pressure over the first effective stress.
        creep_ratio: Cα / (1 + e₀). Soil on the virgin line has crept for `day`, so with an OCR
            near one the ground also settles under its own weight.
        pre_overburden_pressure: Adds to the preconsolidation pressure.
        modulus: Young's modulus of the elastic layers.
        poisson_ratio: Poisson's ratio of the drained soil.
        consolidation_coefficient: cv on the virgin line, in the conductivity's unit of time. The
            conductivity then falls as the stiffness rises.
        anisotropy: The factor on the horizontal conductivity, or ch / cv.
        conductivity_ratio: Ck / (1 + e₀), the strain for which k falls tenfold. Zero keeps k.
        water_table: Its height. By default it is at the surface.
        overburden: A pressure that has long acted on the top.
        drains: One `Drains` or several.
        footings: As for `Settlement`, but without a depth.
        fill: As for `Consolidation`.
        ramp: As for `Consolidation`: stages, and a surcharge that is taken off again.
        drained: As for `Consolidation`.
        sealed: As for `Consolidation`.
        water_weight: γw. The default is in kN/m³.
        time_unit: The unit of all times, in the conductivity's: 86,400 for days with m/s.
        day: One day, in the unit of all times. By default the conductivity is taken to be for each
            second if k is below 1e-6 or `time_unit` is at least 3,600. Otherwise creep needs it.
        lifetime: When the final settlement is read if the soil creeps, by default at 10,000 days.
        strength_ratio: The undrained strength over the preconsolidation pressure, for the rough
            check that the ground carries the load.
        axisymmetric: In 2D, x is the radius.
        steps: The time steps for a tenfold time. Each `ground.refined()` doubles them.
        span: As for `Consolidation`.

    Attributes:
        problem: A `Chain`. A study solves only those links that its outputs need.
        outputs: A `History` of each of `Settlement`'s outputs, and its `"final ..."` value, which
            takes no time steps unless a load is taken off; `"immediate settlement"`, at the time
            zero; `"pore pressure"`, the `History` of the mean of p; and `"time to 50 %"` and
            `"time to 90 %"` of the way from the immediate to the final settlement. With a
            surcharge, `"time to remove surcharge"` is when the settlement reaches the final one
            of the last load alone. It is the last of `times` if that never happens.
        times: The times at which a `History` is reported.
        displacement: u, a Function. Outside a `History` it is that of the last time.
        pore_pressure: p, a Function that is positive in compression.

    Examples:
        Eight metres of normally consolidated clay settle by 0.878 m under 40 kPa.

        >>> import sfem_fenicsx as sfem
        >>> from sfem_fenicsx import soil
        >>> model = soil.SoftSoil(
        ...     soil.Stratum(size=(1.0, 8.0), columns=1), compression_ratio=0.2,
        ...     recompression_ratio=0.025, unit_weight=15.81, conductivity=1e-9, fill=40.0,
        ... )
        >>> found = sfem.evaluate(model.problem, {"s": model.outputs["final settlement"]})
        >>> print(f"{found['s']:.2f}")
        0.88
    """

    @notices.keeps_warnings
    def __init__(
        self,
        ground: Ground,
        *,
        compression_ratio: Any,
        recompression_ratio: Any,
        unit_weight: Any,
        conductivity: Any = None,
        ocr: Any = 1.0,
        creep_ratio: Any = 0.0,
        pre_overburden_pressure: Any = 0.0,
        modulus: Any = None,
        poisson_ratio: Any = 0.3,
        consolidation_coefficient: Any = None,
        anisotropy: Any = 1.0,
        conductivity_ratio: Any = None,
        water_table: Any = None,
        overburden: Any = 0.0,
        drains: Drains | Sequence[Drains] = (),
        footings: Footing | Sequence[Footing] = (),
        fill: Any = None,
        ramp: Any = 0.0,
        drained: Any = "top",
        sealed: Any = (),
        water_weight: float = 9.81,
        time_unit: float = 1.0,
        day: float | None = None,
        lifetime: float | None = None,
        strength_ratio: Any = 0.25,
        axisymmetric: bool = False,
        steps: int = 16,
        span: tuple[float | None, float | None] = (None, None),
    ) -> None:
        self._ground = checked_ground(ground)
        consolidation.check_settings(2, 0.01, span, water_weight=water_weight, time_unit=time_unit)
        subject = "Compression, consolidation and creep of soft soil, by isotaches."
        self._skeleton, other = (
            Skeleton(ground, 1.0, poisson_ratio, footings, axisymmetric, 2, subject) for _ in "ab"
        )
        skeleton, self._ramp, self._fill = self._skeleton, ramp_points(ramp), fill
        pressures = soft_checks.pressures_on(skeleton, fill)
        water = ground.coefficient("water_weight", water_weight)
        self._geostatic, first = geostatic_stress(
            skeleton.outline, skeleton.surface, unit_weight, water_table, water, overburden
        )
        self._soil = soil = SoftLayers(
            ground, first, pressures.max() * self._ramp[:, 1].max(), water, time_unit,
            compression_ratio=compression_ratio, recompression_ratio=recompression_ratio,
            creep_ratio=creep_ratio, ocr=ocr, pre_overburden_pressure=pre_overburden_pressure,
            modulus=modulus, poisson_ratio=poisson_ratio, conductivity=conductivity,
            consolidation_coefficient=consolidation_coefficient, anisotropy=anisotropy,
            conductivity_ratio=conductivity_ratio,
        )  # fmt: skip
        self._day = soil.day() if day is None else positive("day", day)
        self._lifetime = (
            _LIFETIME * self._day if lifetime is None else positive("lifetime", lifetime)
        )
        drains = [drains] if isinstance(drains, Drains) else list(drains)
        self._drains = sum((x.intensity(ground) for x in drains), ufl.zero())
        facets = drained_facets(skeleton, drained, sealed)
        skeleton.lame = soil.law.secant * soil.lateral, soil.law.secant * (1 - soil.lateral) / 2
        K = soil.permeance(None, None)
        sink = self._drains * horizontal(K)
        earliest, latest = span_of_drainage(skeleton, facets, K, soil.ranges, 0.0, sink)
        latest = max(latest, span[1] or 0.0, self._lifetime if soil.creeps else 0.0)
        grid = functools.partial(_times, self._ramp, min(earliest, span[0] or np.inf), latest)
        steps = count("steps", steps, least=3) * 2**ground.level
        needed = [self._lifetime] if soil.creeps else []
        self.times = grid(steps, needed)

        drained_state, finals = self._drained(other)
        settlements = self._one_step(facets)
        self.problem = self._chain(self.times, drained_state)
        self.outputs = self._outputs(settlements, finals)
        description = self.problem.model_description = skeleton.description
        description.solution = self.displacement
        soft_checks.describe(self, soil.given, unit_weight, water_table, overburden, drains)
        consolidation.describe_loading(
            description, skeleton.outline, facets, self._ramp, self.outputs
        )
        if soil.creeps:
            times = "from ", (self._day, "time"), "; final at ", (self._lifetime, "time")
            description.add_fact("Creep", *times)
        if not notices.is_silenced(notices.RangeWarning):
            coarser = self._chain(grid(steps / 2, needed))
            irreversible = soil.law.preconsolidation(self._irreversible)
            strength = ground.coefficient("strength_ratio", strength_ratio) * irreversible
            soft_checks.check(
                self, skeleton, coarser, pressures, self._share, strength, soil.is_soft
            )

    def _stress(self, skeleton: Skeleton, u: Any, before: Any, step: Any) -> tuple[Any, Any]:
        """The change of the effective stress, and the new irreversible strain."""
        law, day = self._soil.law, self._ground.coefficient("day", self._day)
        e, direction, rest = stresses(skeleton.strain(u), len(u) - 1, self._soil.lateral)
        irreversible = law.irreversible(e, before, step / day)
        return law.stress_change(e, irreversible) * direction + law.secant * rest, irreversible

    def _measure(self) -> ufl.Measure:
        return ufl.dx(self._ground.mesh, degree=2 if self._ground.mesh.ufl_cell().is_simplex else 4)

    def _drained(self, skeleton: Skeleton) -> tuple[NonlinearProblem, dict[str, Any]]:
        """The state if the last load alone has acted on drained soil all along."""
        ground, msh = self._ground, self._ground.mesh
        V = fem.functionspace(msh, ("Lagrange", 2, (msh.topology.dim,)))
        u, v = fem.Function(V, name="displacement"), ufl.TestFunction(V)
        loading = skeleton.loaded(u, v, None, self._fill)
        stress, _ = self._stress(skeleton, u, 0.0, ground.coefficient("lifetime", self._lifetime))
        F = ufl.inner(stress, skeleton.strain(v)) * skeleton.weight * self._measure()
        F -= ground.coefficient("share", self._ramp[-1, 1]) * loading.form
        shared = {"bcs": loading.bcs, "ties": loading.ties, "ranges": self._soil.ranges}
        return NonlinearProblem(F, u, line_search=False, **shared), loading.outputs  # type: ignore[arg-type]

    def _one_step(self, drained: Any) -> dict[str, Any]:
        """Make the problem of a time step and its state, and return its settlements."""
        ground, skeleton, soil, dx = self._ground, self._skeleton, self._soil, self._measure()
        msh, cell, weight = ground.mesh, ground.mesh.basix_cell(), skeleton.weight
        parts = [basix.ufl.element("P", cell, 2, shape=(msh.topology.dim,))]
        W = fem.functionspace(
            msh, basix.ufl.mixed_element([*parts, basix.ufl.element("P", cell, 1)])
        )
        degree = dx.metadata()["quadrature_degree"]
        Q = fem.functionspace(msh, basix.ufl.quadrature_element(cell, degree=degree))
        state, self._previous = fem.Function(W), fem.Function(W)
        self._irreversible, old_volume, old_mean, rate = (fem.Function(Q) for _ in range(4))
        self._clock = t, dt = ground.coefficient("time", 0.0), ground.coefficient("step", 1.0)
        (u, p), (v, q), last = ufl.split(state), ufl.TestFunctions(W), fem.Function(ground.space)
        self.displacement, self.pore_pressure = state.sub(0), state.sub(1)
        self.displacement.name, self.pore_pressure.name = "displacement", "pore pressure"
        loading = skeleton.loaded(self.displacement, v, None, self._fill)
        self._share = share_at(self._ramp, t)

        stress, irreversible = self._stress(skeleton, u, self._irreversible, dt)
        volume, K = (
            ufl.tr(skeleton.strain(u)),
            soil.permeance(-ufl.tr(skeleton.strain(u)), irreversible),
        )
        is_smooth, mean = ufl.gt(3 * last, dt), (volume - old_volume) / dt
        w = ufl.conditional(is_smooth, _DAMPED * dt / (dt + last), 0.0)
        early = ufl.conditional(is_smooth, (1 - _DAMPED) / 2, 0.0)
        new_rate = (mean + w * (mean - old_mean) - early * rate) / (1 - early)
        stored = dt * new_rate * q
        stored += consolidation.lumping(msh, p - ufl.split(self._previous)[1], q) / soil.law.secant
        flow = ufl.inner(K * ufl.grad(p), ufl.grad(q)) + self._drains * horizontal(K) * p * q
        F = ufl.inner(stress - p * ufl.Identity(3), skeleton.strain(v)) * weight * dx
        F -= (stored + dt * flow) * weight * dx + self._share * loading.form
        # Drainage is a penalty term, so that it does not drain half a cell at the time zero.
        leak = _OPEN * horizontal(soil.permeance(None, None)) / ufl.MinCellEdgeLength(msh)
        girth = ground.coefficient("girth", ground.bounds()[1, 0] if skeleton.axisymmetric else 1.0)
        is_open = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
        is_open.x.array[
            fem.locate_dofs_topological(is_open.function_space, len(u) - 1, drained)
        ] = 1
        at_vertices = ufl.ds(msh, metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
        F -= dt * is_open * leak * p * q * girth * at_vertices
        self._step = NonlinearProblem(
            F,
            state,
            bcs=loading.bcs,
            ties=loading.ties,
            ranges=soil.ranges,
            line_search=False,
            tolerance=1e-5,
        )
        self._state = {self._irreversible: irreversible, old_volume: volume, last: dt}
        self._state |= {old_mean: mean, rate: new_rate}
        return loading.outputs

    def _chain(self, times: Floats, *others: Any) -> Chain:
        """The first step ends at the time zero, and is too short for any water to leave."""
        steps = TimeStepping(
            self._step, previous=self._previous, times=np.append(-1e-16 * times[1], times),
            state=self._state, initial=dict.fromkeys([self._previous, *self._state], 0.0),
            time=self._clock[0], step=self._clock[1], history_times=times,
        )  # fmt: skip
        return Chain(*self._geostatic, *others, steps, lazy=True)

    def _outputs(self, settlements: dict[str, Any], drained: dict[str, Any]) -> dict[str, Any]:
        outputs: dict[str, Any] = {name: History(x) for name, x in settlements.items()}
        history, shares = outputs["settlement"], self._ramp[:, 1]
        is_unloaded, end = bool((np.diff(shares) < 0).any()), self.times[-1]
        self._end = self._lifetime if self._soil.creeps else end
        for name in settlements:
            final = outputs[name].at(self._end) if is_unloaded else drained[name]
            if is_unloaded and name.startswith("settlement"):  # It may still be consolidating.
                final = Derived(max, [final, drained[name]])
            outputs[f"final {name}"] = final
        ends = [history.at(0.0), outputs["final settlement"]]
        outputs["immediate settlement"] = Derived(consolidation.beyond_rounding, ends)
        for share in (0.5, 0.9) if shares[-1] else ():
            level = Derived(functools.partial(consolidation.level_between, share), ends)
            outputs[f"time to {100 * share:.0f} %"] = history.crossing(level)
        if is_unloaded and shares[-1]:
            outputs["time to remove surcharge"] = history.crossing(drained["settlement"], never=end)
        return outputs | {"pore pressure": History(self._skeleton.mean(self.pore_pressure))}

    def remaining_settlement(self, time: float, name: str = "settlement") -> Derived:
        """The output that is the part of a settlement that comes after a time, such as handover.

        If the soil creeps, it is counted until `lifetime`. With several footings it is the largest.
        """
        end = self._end_after(time)
        return consolidation.remaining(self.outputs, name, time, lambda x: self.outputs[x].at(end))

    def _end_after(self, time: float) -> float:
        if self._soil.creeps and time >= self._end:
            raise errors.ValueError(
                f"Creep is counted until the lifetime of {self._end:.4g}, so none remains after "
                f"the time {time:g}. Give an earlier time, or a longer lifetime."
            )
        return max(self._end, time)

    def differential_settlement(self, start: Any, end: Any, after: float | None = None) -> Derived:
        """The output that is the final difference in settlement between two places on the top.

        Args:
            start: One place: x, or in 3D `(x, y)`.
            end: The other.
            after: Count only the settlement after this time.
        """
        top, down = self._ground.bounds()[1, -1], -self.displacement[len(self.displacement) - 1]
        histories = [History(PointValue(down, np.append(x, top))) for x in (start, end)]
        times = [self._end] if after is None else [self._end_after(after), after]
        return Derived(_difference, [x.at(time) for time in times for x in histories])


def _difference(
    first: float, second: float, first_before: float = 0, second_before: float = 0
) -> float:
    return abs(first - first_before - second + second_before)


def _times(
    ramp: Floats, earliest: float, latest: float, steps: float, needed: list[float]
) -> Floats:
    """Times from zero, which grow geometrically after each change in the rate of loading."""
    knots, lengths, found = ramp[:, 0], np.diff(ramp[:, 0]), [ramp[:, 0]]
    firsts = np.minimum(np.append(np.inf, lengths), np.append(lengths, np.inf)) / 2
    firsts[0] = min(firsts[0], earliest if ramp[0, 1] else np.inf)
    for (start, end), first in zip(
        itertools.pairwise([*knots, knots[-1] + latest]), firsts, strict=True
    ):
        decades = np.log10(1 + (end - start) / first)
        found.append(
            start + first * (np.logspace(0, decades, max(round(steps * decades), 2) + 1)[1:] - 1)
        )
        found[-1] = found[-1][: -1 if end in knots else None]
    times = np.unique(np.concatenate(found))
    for time in needed:  # The nearest time gives way, unless it is a knot.
        nearest = times[np.abs(times - time).argmin()]
        times = np.union1d(times[(times != nearest) | np.isin(times, knots)], [time])
    return times
