"""The tuned path for transient problems: one packet of samples at a time takes all the steps.

The load must be affine in the previous state: L = f + M u. The step length and the time are
replaced in the forms by stand-in random variables, so that K, f and M are each tabulated once.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from sfem_fenicsx.fields.inputs import array_of, coefficients_in, inputs_in, restored, source_of
from sfem_fenicsx.fields.variable import RandomVariable
from sfem_fenicsx.linalg import lanes
from sfem_fenicsx.probability.distributions.marginals import Normal
from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints
from sfem_fenicsx.runtime.caches import CompilerOptions, compile_form
from sfem_fenicsx.solvers.batched.batches import Observer, Solutions
from sfem_fenicsx.solvers.batched.schedule import slots_for, step_classes, time_factors
from sfem_fenicsx.solvers.batched.tabulation import TabulatedForm
from sfem_fenicsx.solvers.batched.tuned import TunedPath
from sfem_fenicsx.solvers.failures import NOT_FINITE, UnsuitedError
from sfem_fenicsx.solvers.forms.clock import Clock
from sfem_fenicsx.solvers.forms.nodal import Assignment
from sfem_fenicsx.solvers.forms.pointwise import Values
from sfem_fenicsx.solvers.forms.quadrature import with_explicit_quadrature
from sfem_fenicsx.solvers.forms.terms import degrees_in
from sfem_fenicsx.solvers.forms.ties import Tie
from sfem_fenicsx.solvers.packets import Packet
from sfem_fenicsx.solvers.petsc.system import System


class TunedSteps(TunedPath):
    """Steps batches of samples through time.

    A solution holds what `TimeStepping` writes: the state as the unknown and as `previous`, the
    state before the step, the clock's Constants, and the targets of the updates.

    Args:
        forms: The forms a and L of one step.
        bcs: The Dirichlet conditions.
        ties: The dofs that move together.
        previous: The Function in L that holds the previous state.
        clock: The time steps.
        updates: The assignments that set the boundary values in each step.
        start: Returns the initial state of each sample of a batch, or one state for all.
        guard: Returns the reason for each unphysical sample of a batch.
        compiler: The options for compiling the forms.

    Raises:
        UnsuitedError: The problem needs the general path.
    """

    def __init__(
        self,
        forms: tuple[Any, Any],
        bcs: Sequence[fem.DirichletBC],
        ties: Sequence[Tie],
        previous: fem.Function,
        clock: Clock,
        updates: Sequence[Assignment],
        start: Callable[[Values, int], Floats],
        guard: Callable[[Values], dict[int, str]],
        compiler: CompilerOptions,
    ) -> None:
        V, (a, L) = previous.function_space, forms
        if not isinstance(L, ufl.Form) or not (degrees_in(L, previous) or {2}) <= {0, 1}:
            raise UnsuitedError("its load is not linear in the previous state")
        self._clock, self._updates, self._start = clock, updates, start
        # The solver is chosen for the first step.
        tables = {"step": (clock.step, clock.lengths), "time": (clock.time, clock.times)}
        stand_ins, self._tables = {}, dict[Any, Floats]()
        for name, (constant, table) in tables.items():
            if constant is not None and np.ptp(table):
                near = Normal(mean=table[1], std=1e-6 * clock.lengths[1])
                stand_ins[constant] = RandomVariable(V.mesh, near, name=f"\0{name}")
                self._tables[source_of(stand_ins[constant])] = table
        a, L = (ufl.replace(with_explicit_quadrature(form), stand_ins) for form in (a, L))
        f = ufl.replace(L, {previous: ufl.zero(*previous.ufl_shape)})
        if not isinstance(f, ufl.Form) or f.empty() or not f.arguments():
            f = ufl.ZeroBaseForm(L.arguments())
        M = expand_derivatives(ufl.derivative(L, previous, ufl.TrialFunction(V)))
        system = System((a, f, None), bcs, None, ties, None, compiler)
        super().__init__(system, guard, solves=len(clock.times) - 1)
        self._M, self._watch_M = TabulatedForm(M, compiler), system.watch(M)
        self._compiled_M = compile_form(M, compiler)
        self._is_random = any(source not in self._tables for source, _ in inputs_in(M))
        self._timed = [time_factors(form, self._tables) for form in (a, f, M)]

    def _forget_loads(self) -> None:
        super()._forget_loads()
        self._watch_M.forget()

    def prepare(self) -> None:
        super().prepare()
        if self._watch_M.changed():
            S, i, j = self._M.tabulate()
            self._M.verify(S, i, self._compiled_M, inputs_in(self._compiled_M))
            self._carry = self.reduced.product_map(self._weighted(S, i), i, j, not self._is_random)
            self._watch_M.record()
        a, f, M = (step_classes(x, self._tables, len(self._clock.times)) for x in self._timed)
        self._slots, self._renew_a = slots_for(a, self.reduced.most_slots())
        self._renew_f, self._renew_M = (slots_for(x, 1)[1] for x in (f, M))
        self._find_moving_boundary()

    def _find_moving_boundary(self) -> None:
        """Find the fixed dofs that each changing coefficient sets, and which entries set them."""
        targets = [*self._clock.constants, *(update.target for update in self._updates)]
        used = coefficients_in(self._system.bcs)
        arrays = [array_of(target) for target in targets]
        self._moving: list[tuple[Ints, Ints, Floats, Assignment | None]] = []
        with restored(arrays):
            for array in arrays:
                array[:] = 0.0
            self._boundary = self._system.boundary_values(Packet())[:, 0]
            updates = [None] * len(self._clock.constants) + list(self._updates)
            for array, update in zip(arrays, updates, strict=True):
                if any(np.shares_memory(array, array_of(g)) for g in used):
                    array[:] = 1 + np.arange(len(array))
                    taken = np.rint(
                        self._system.boundary_values(Packet())[:, 0] - self._boundary
                    ).astype(int)
                    array[:] = 0.0
                    self._moving.append(
                        (np.flatnonzero(taken), taken[taken > 0] - 1, array, update)
                    )

    def solve_for(self, dofs: Ints | None, values: Values, samples: int) -> Solutions:
        return self.solve_observed(np.zeros(0, dtype=int), values, samples, lambda *_: None)

    def solve_observed(
        self, dofs: Ints | None, values: Values, samples: int, observe: Observer
    ) -> Solutions:
        width, size = self.reduced.width, len(self._system.fixed)
        targets = [*self._clock.constants, *(update.target for update in self._updates)]
        length = 3 * size + sum(len(array_of(target)) for target in targets)
        u, failures = lanes.empty(-(-samples // width), length, width), {}
        reach = length if dofs is None else int(dofs.max(initial=0))
        try:
            for packet, first in enumerate(range(0, samples, width)):
                count = min(width, samples - first)
                own = {source: rows[first : first + count] for source, rows in values.items()}
                definite = self._take_steps(own, count, u[packet], reach, partial(observe, first))
                with np.errstate(all="ignore"):
                    finite = np.isfinite(u[packet, :size].sum(axis=0))
                for lane in np.flatnonzero(~(definite & finite)[:count]).tolist():
                    failures[first + lane] = NOT_FINITE if definite[lane] else self.reduced.failure
        finally:
            self._clock.set(-1)
        return Solutions(u, failures | self._guard(values))

    def _take_steps(
        self, values: dict[Any, Floats], count: int, written: Floats, reach: int, observe: Callable
    ) -> Bools:
        """Take one packet through all steps, and return the lanes whose solves all succeeded.

        Until the last step, only the entries of `written` up to `reach` are kept up to date.
        """
        reduced, width = self.reduced, self.reduced.width
        size, last = len(self._system.fixed), len(self._clock.times) - 1
        state, previous, earlier, rest = np.split(written, size * np.arange(1, 4))
        definite = np.ones(width, dtype=bool)
        boundary = self._fixed_values(values, count)
        fixed, forces = lanes.pack(boundary, width)[0], lanes.zeros(*reduced.load.shape)
        for k in range(last + 1):
            writes_all = k == last or reach >= 2 * size
            if self._moving or not k or writes_all:
                self._clock.set(k)
            if not k:
                state[:] = lanes.pack(self._start(values, count), width)[0]
            if writes_all:
                earlier[:], rest[:] = state, self._targets(values, count)
            if k:
                if self._renew_a[k] or self._renew_f[k] or self._renew_M[k]:
                    now = values | {s: x[k].reshape(1, 1) for s, x in self._tables.items()}
                if self._renew_a[k]:
                    reduced.set_factors(self._a.factors(now, count, width)[0], self._slots[k])
                if self._renew_f[k] and self._L is not None:
                    self._load(self._L.factors(now, count, width)[0], forces)
                if self._renew_M[k]:
                    carry = self._carry(self._M.factors(now, count, width)[0])
                for at, taken, array, update in self._moving:
                    rows = array[None] if update is None else update.rows(values, count)
                    boundary[:, at] = rows[:, taken]
                if self._moving:
                    fixed = lanes.pack(boundary, width)[0]
                carry(state, None if self._L is None else forces)
                definite &= reduced.solve(fixed, state, self._slots[k])
            if writes_all or reach >= size:
                previous[:] = state
            if observe(k, values, written):
                break
        return definite

    def _targets(self, values: Values, count: int) -> Floats:
        """The values of the clock's Constants and of the updates' targets, in each lane."""
        rows = [array_of(constant)[None] for constant in self._clock.constants]
        rows += [update.rows(values, count) for update in self._updates]
        width = self.reduced.width
        return np.concatenate([np.zeros((0, width)), *(lanes.pack(x, width)[0] for x in rows)])
