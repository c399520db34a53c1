"""The equations of groundwater, in the total head h. The pressure head is ψ = h − y.

Steady flow with a sharp phreatic surface follows Alt (1980). With the pressure head p ≥ 0 and a
saturation χ that is one wherever p > 0,

div(K (∇p + χ e_y)) + source = 0.

Here p = max(ψ, 0) and χ = 1 + min(ψ, 0) / d, where d is the drop to the vertices below. Water that
leaves a tight core trickles down through the dry shell, with χ < 1.

Flow in time follows Richards' equation, in its mixed form, which conserves mass:

∂θ(ψ)/∂t = div(kr(ψ) K ∇h) + source.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from sfem_fenicsx.problems.chain import Chain
from sfem_fenicsx.problems.nonlinear import NonlinearProblem
from sfem_fenicsx.problems.time_stepping import TimeStepping
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.soil.materials.conductivity import vertical
from sfem_fenicsx.soil.materials.retention import Retention
from sfem_fenicsx.soil.water.boundaries import WaterBoundaries
from sfem_fenicsx.soil.water.nodes import Nodes

_SPREAD = 0.03  # of a trickle sideways, so that a dry vertex of the base has an equation
_HOLD = 1e-8  # in the Jacobian alone, for dry soil that no water reaches
_DRIEST = 1e-6  # the least relative conductivity
_STEEPEST = 2.0  # α d, beyond which a cell cannot resolve the retention curve
_RAMP = 0.25  # of d. Below this suction the curves are straight, since some have no slope there.


class SteadyFlow:
    """Alt's problem.

    Attributes:
        head: The solution.
        problem: The `NonlinearProblem`.
    """

    def __init__(
        self, nodes: Nodes, boundaries: WaterBoundaries, K: Any, ranges: Mapping[str, Any]
    ) -> None:
        self._nodes, self._K = nodes, K
        self.head = h = nodes.function(nodes.x[:, -1] + nodes.drop.x.array, "head")  # saturated
        v, trial = ufl.TestFunction(nodes.space), ufl.TrialFunction(nodes.space)
        self.form = self.outflow(v) - boundaries.source(h, None) * v * boundaries.dx
        is_dry = ufl.conditional(ufl.lt(h, nodes.height), _HOLD, 0.0)
        held = is_dry * vertical(K) / nodes.drop**2 * trial * v * nodes.dx
        J = ufl.derivative(self.form, h, trial) + held
        self.problem = NonlinearProblem(self.form, h, J=J, ranges=ranges, line_search=False)

    def outflow(self, v: Any) -> ufl.Form:
        """The water that flows from the vertices into the soil, weighted by v."""
        nodes, psi = self._nodes, self.head - self._nodes.height
        suction = ufl.min_value(psi, 0.0)
        p, chi = psi - (1 - _SPREAD) * suction, 1 + suction / nodes.drop
        flux = p * self._K * nodes.gradients + chi * vertical(self._K) * nodes.falls
        return ufl.inner(flux, ufl.grad(v)) * nodes.dx


class UnsaturatedFlow:
    """Richards' equation, from the steady state of the first loads.

    The steps are those of the second-order backward difference formula. With the rate r of the
    step before, and w = Δt / (Δt + the Δt before), that is (1 + w) Δθ / Δt − w r = ∂θ/∂t.

    Attributes:
        head: The solution.
        content: The water in a unit volume, as an expression.
        gained: The water that has entered a unit volume through the boundaries since the start.
        first_content: The content at the start.
        start: The problem that finds the steady state, from Alt's, by ever longer steps.
    """

    def __init__(
        self, nodes: Nodes, boundaries: WaterBoundaries, K: Any, ranges: Mapping[str, Any],
        retention: Retention, storage: Any, settling: Floats, time_unit: float,
    ) -> None:  # fmt: skip
        self._nodes, self._K, self._retention, self._storage = nodes, K, retention, storage
        ground, v = nodes.ground, ufl.TestFunction(nodes.space)
        first, before, length = (
            nodes.function(0.0),
            nodes.function(0.0),
            ground.coefficient("", 1.0),
        )
        change = self._content(first) - self._content(before)
        F = change / length * v * nodes.dx + self.outflow(v, first)
        F -= boundaries.source(first, None) * v * boundaries.dx
        sharp = SteadyFlow(nodes, boundaries, K, ranges)
        settles = NonlinearProblem(F, first, ranges=ranges, line_search=False)
        self.start = Chain(
            sharp.problem,
            TimeStepping(settles, previous=before, times=settling, step=length, initial=sharp.head),
        )

        self.head, self._old, self.gained, inflow = (nodes.function(0.0, "head") for _ in range(4))
        broken = fem.functionspace(ground.mesh, ("DG", 1))
        old_content, rate, last = (
            fem.Function(broken),
            fem.Function(broken),
            fem.Function(ground.space),
        )
        self._time, self._step = t, dt = ground.coefficient("", 0.0), ground.coefficient("", 1.0)
        self.content, self.first_content = self._content(self.head), fem.Function(broken)
        w, source = dt / (dt + last), boundaries.source(self.head, t)
        dt = dt * ground.coefficient("time_unit", time_unit)
        new_rate, new_inflow = (self.content - old_content) / dt, (source + w * inflow) / (1 + w)
        F = ((1 + w) * new_rate - w * rate) * v * nodes.dx + self.outflow(v)
        F -= source * v * boundaries.dx
        self._one_step = NonlinearProblem(F, self.head, ranges=ranges, line_search=False)
        self._state = {
            old_content: self.content, rate: new_rate, last: self._step, inflow: new_inflow,
            self.gained: self.gained + dt * new_inflow, self.first_content: self.first_content,
        }  # fmt: skip
        self._initial = dict.fromkeys(self._state, 0.0)
        self._initial |= {self._old: first, last: 1e100}
        self._initial |= dict.fromkeys((old_content, self.first_content), self._content(first))

    def through(
        self, steps: Floats, shown: Floats, kept: Mapping[float, fem.Function]
    ) -> TimeStepping:
        """The problem in time, which copies the head into the Functions `kept` at their times."""
        state, initial, slack = dict(self._state), dict(self._initial), 1e-6 * np.diff(steps).min()
        for time, copy in kept.items():
            end = self._nodes.ground.coefficient("time", time + slack)
            state[copy] = ufl.conditional(ufl.lt(self._time, end), self.head, copy)
            initial[copy] = initial[self._old]
        return TimeStepping(
            self._one_step, previous=self._old, times=steps, history_times=shown, state=state,
            initial=initial, step=self._step, time=self._time,
        )  # fmt: skip

    @property
    def time(self) -> fem.Constant:
        """The time at the end of the present step."""
        return self._time

    def curves(self, head: Any) -> list[Any]:
        """The effective saturation and the relative conductivity."""
        drop, suction = self._nodes.drop, self._nodes.height - head
        alpha = ufl.min_value(self._retention.alpha, _STEEPEST / drop)
        share = ufl.max_value(ufl.min_value(suction / (_RAMP * drop), 1.0), 0.0)
        curves = self._retention.curves(alpha * ufl.max_value(suction, _RAMP * drop))
        return [1 + share * (x - 1) for x in curves]

    def _content(self, head: Any) -> Any:
        soil, psi = self._retention, head - self._nodes.height
        mobile = (soil.saturated - soil.residual) * self.curves(head)[0]
        return soil.residual + mobile + self._storage * psi

    def outflow(self, v: Any, head: Any = None) -> ufl.Form:
        """The water that flows from the vertices into the soil, weighted by v."""
        head = self.head if head is None else head
        relative = _DRIEST + (1 - _DRIEST) * self.curves(head)[1]
        return relative * ufl.inner(self._K * ufl.grad(head), ufl.grad(v)) * self._nodes.dx
