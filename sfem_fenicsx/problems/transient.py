"""A linear problem that steps through time."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from sfem_fenicsx.fields.inputs import (
    Input,
    array_of,
    at_medians,
    has_alias,
    inputs_in,
    source_of,
    unique_inputs,
)
from sfem_fenicsx.meshes.ordering import checksum as checksum_in_order
from sfem_fenicsx.problems.base import Checksum, TwoPaths
from sfem_fenicsx.problems.linear import LinearProblem
from sfem_fenicsx.problems.mixing import compares
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.solvers.batched.stepping import TunedSteps
from sfem_fenicsx.solvers.failures import UnsuitedError
from sfem_fenicsx.solvers.forms.clock import Clock
from sfem_fenicsx.solvers.forms.nodal import Assignment
from sfem_fenicsx.solvers.forms.pointwise import Values
from sfem_fenicsx.solvers.forms.ties import Tie


class TransientProblem(TwoPaths):
    """Solve a(u, v) = L(v) in each step of your own time scheme. Collective.

    An output is evaluated at the last time, and a `History` at every time. A study takes the tuned
    path if `a` allows it and L is linear in `previous`. Each distinct matrix of a sample is then
    factorised once. Any other problem is solved by PETSc, with the same answers.

    Args:
        a: The bilinear form of one step, or blocks as for `LinearProblem`.
        L: The linear form of one step, which uses `previous`.
        previous: The Function that holds the state at `times[0]`, or with blocks a list of
            Functions. It receives the solution of each step before any output is read. Every solve
            starts again from the initial state, until you write another state into `previous`.
        times: The start time, and then the end time of each step.
        initial: The initial state, as a number or a UFL expression, which may be random. With
            blocks, give a list with a state or None for each block. A node that several cells share
            takes the mean of their values.
        step: The Constant that is set to the length of each step.
        time: The Constant that is set to the time at the end of each step.
        bcs: Dirichlet conditions. Their values may be random, or be set by `updates`.
        u: The Function for the solution, or with blocks a list of Functions. By default the problem
            creates them.
        updates: A mapping from Constants or Functions, such as boundary values, to the expressions
            that they are set to before each step. The expressions may use `time`, and may be
            random.
        history_times: The times at which a `History` is reported. The default is `times`. Values
            between steps are interpolated linearly.
        petsc_options: Options for PETSc's KSP, as in `LinearProblem`.
        ties: The dofs that move together, as in `LinearProblem`.
        ranges: The allowed ranges of expressions, as in `LinearProblem`.

    Examples:
        ∂u/∂t = −u by backward Euler, which halves u in a step of one.

        >>> import sfem_fenicsx as sfem
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mpi4py import MPI
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 4), ("Lagrange", 1))
        >>> u, v, old = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
        >>> dt = fem.Constant(V.mesh, 0.0)
        >>> a, L = (1 + dt) * u * v * ufl.dx, old * v * ufl.dx
        >>> problem = sfem.TransientProblem(
        ...     a, L, previous=old, times=[0, 1, 2], initial=8.0, step=dt
        ... )
        >>> print(problem.solve().x.array.round(6))
        [2. 2. 2. 2. 2.]
    """

    def __init__(
        self,
        a: Any,
        L: Any,
        *,
        previous: fem.Function | Sequence[fem.Function],
        times: Any,
        initial: Any = None,
        step: fem.Constant | None = None,
        time: fem.Constant | None = None,
        bcs: Sequence[fem.DirichletBC] = (),
        u: fem.Function | Sequence[fem.Function] | None = None,
        updates: Mapping[Any, Any] | None = None,
        history_times: Any = None,
        petsc_options: Mapping[str, Any] | None = None,
        ties: Sequence[Tie] = (),
        ranges: Mapping[str, tuple[Any, float, float]] | None = None,
    ) -> None:
        self._clock = Clock(times, step, time)
        self._clock.set(-1)
        self.times, self.history_times = self._clock.times, self._clock.within(history_times)
        self._step = LinearProblem(
            a,
            L,
            bcs=bcs,
            u=None if u is previous else u,
            petsc_options=petsc_options,
            ties=ties,
            ranges=ranges,
        )
        self._system = system = self._step._system
        self._forms, self._ties, self._mesh = (a, L), list(ties), system.spaces[0].mesh
        self._previous = _listed(previous, system.blocked)
        if not system.matches_spaces(self._previous) or any(map(source_of, self._previous)):
            raise errors.ValueError(
                "previous must be an ordinary Function in the space of the trial function, or with "
                "blocks a list of one for each. Give a random first state as initial=."
            )
        states = (
            [None] * len(system.spaces) if initial is None else _listed(initial, system.blocked)
        )
        if len(states) != len(system.spaces):
            raise errors.ValueError("With blocks, initial must list one state, or None, for each.")
        self._initial = [
            None if x is None else Assignment("initial", part, x, self._mesh)
            for part, x in zip(self._previous, states, strict=True)
        ]
        self._updates = [
            Assignment("updates", g, x, self._mesh) for g, x in (updates or {}).items()
        ]
        used = [*self.definition().values(), system.bcs]
        self._check_use(used)
        self._inputs = unique_inputs(self._step.inputs() + inputs_in(used))
        self._first: list[Floats] = []
        self._ends: list[Floats] = []  # the states in `previous` that the user has not changed
        self._in_study = False
        self._tuned: TunedSteps | None = None

    def _check_use(self, used: list[Any]) -> None:
        anywhere = self._mesh.comm.allreduce
        if not anywhere(has_alias(used, map(array_of, self._previous))):
            raise errors.ValueError(
                "The forms do not use previous, so no step would follow from the last. Give the "
                "Function that stands for the old state in L."
            )
        if anywhere(has_alias(used, map(array_of, self._system.unknowns))):
            raise errors.ValueError(
                "The forms use u, which holds no state at the start. Write them with previous."
            )
        if self._clock.step is not None and not has_alias(used, [array_of(self._clock.step)]):
            raise errors.ValueError(
                "The forms do not use the Constant given as step=, so they would not follow times. "
                "Write the step's length with it."
            )

    @property
    def u(self) -> Any:
        """The solution: a Function, or with blocks a list of them."""
        return self._step.u

    def solve(self) -> Any:
        """Take all steps with PETSc, for the current values of the inputs. Collective.

        Returns:
            The solution `u` at the last time.
        """
        for _ in self.states():
            pass
        return self.u

    def states(self) -> Iterator[int]:
        if not self._in_study:
            self._take_first_state()
        pairs = list(zip(self._previous, self._system.unknowns, strict=True))
        try:
            self._clock.set(0)
            for (previous, u), first, initial in zip(
                pairs, self._first, self._initial, strict=True
            ):
                previous.x.array[:] = first
                if initial is not None:
                    initial.assign()
                u.x.array[:] = previous.x.array
            for k in range(len(self._clock.times)):
                self._clock.set(k)
                for update in self._updates:
                    update.assign()
                if k:
                    self._step.solve()
                    for previous, u in pairs:
                        previous.x.array[:] = u.x.array
                yield k
        finally:
            self._ends[1:] = [self._state()]

    def _state(self) -> Floats:
        return np.concatenate([part.x.array for part in self._previous])

    def _take_first_state(self) -> None:
        """Take the initial state from `previous`, unless a solve has left its values there."""
        state = self._state()
        is_left = [np.array_equal(state, end, equal_nan=True) for end in self._ends]
        if not np.all(self._mesh.comm.allgather(is_left), axis=0).any():
            self._first[:] = [part.x.array.copy() for part in self._previous]
        self._ends = [state]

    @contextmanager
    def solving_for(self, unknowns: Sequence[fem.Function]) -> Iterator[None]:
        self._take_first_state()
        # A fingerprint must not depend on which sample ran last.
        self._clock.set(-1)
        with at_medians(self._inputs):
            for update in self._updates:
                update.assign()
        before, self._in_study = self._in_study, True
        try:
            yield
        finally:
            self._in_study = before

    def check_output(self, name: str, part: Any) -> None:
        def uses(function: fem.Function) -> Callable[[Any], bool]:
            return lambda thing: has_alias(thing, [array_of(function)])

        spans_a_step = any(
            compares(part, uses(u), uses(previous))
            for previous, u in zip(self._previous, self._system.unknowns, strict=True)
        )
        if self._mesh.comm.allreduce(spans_a_step):
            raise errors.ValueError(
                f"The output {name!r} uses both u and previous, which are equal whenever an output "
                "is read. So a rate such as (u - previous) / dt would be zero. Write it with u "
                "alone. For a rate, take the History of the amount, and the differences of its "
                "samples."
            )

    def changing(self) -> list[fem.Function | fem.Constant]:
        return [*self._clock.constants, *(update.target for update in self._updates)]

    def definition(self) -> dict[str, Any]:
        firsts = {f"initial state {k + 1}": x.expression for k, x in enumerate(self._initial) if x}
        updates = {f"update {k + 1}": x.expression for k, x in enumerate(self._updates)}
        return self._step.definition() | firsts | updates

    def unknowns(self) -> list[fem.Function]:
        return [*self._system.unknowns, *self._previous]

    def conditions(self) -> list[fem.DirichletBC]:
        return self._system.bcs

    def ranges(self) -> dict[str, Any]:
        return self._step.ranges()

    def inputs(self) -> list[Input]:
        return self._inputs

    def prepare(self, inputs: Sequence[Input]) -> None:
        self._step.prepare(inputs)
        self._reason = "general path, because an output needs it"

    def batch_solver(self, inputs: Sequence[Input]) -> TunedSteps | None:
        if not (obstacle := self._step._obstacle(inputs) or self._obstacle()):
            try:
                self._tuned = self._tuned or TunedSteps(
                    self._forms,
                    self._system.bcs,
                    self._ties,
                    self._previous[0],
                    self._clock,
                    self._updates,
                    functools.partial(_first_states, self._initial[0], self._first),
                    self._step._guard,
                    self._system.compiler,
                )
                self._tuned.prepare()
                self._reason = f"tuned path; {self._tuned.reduced.description}"
                return self._tuned
            except UnsuitedError as error:
                self._tuned, obstacle = None, f"the tuned one cannot take the form: {error}"
        self._reason = f"general path, because {obstacle}"
        return None

    def _obstacle(self) -> str:
        (a, L), state = self._forms, [array_of(self._previous[0])]
        set_anew = [array_of(update.target) for update in self._updates]
        expressions = [x.expression for x in (*self._updates, *self._initial) if x]
        obstacles = {
            "the matrix or a boundary value depends on the state": has_alias(
                [a, self._system.bcs, expressions], state
            ),
            "the forms use a view of previous": has_alias(L, state, self._previous),
            "updates sets more than boundary values": has_alias([a, L, expressions], set_anew),
            "a range changes in time": has_alias(
                list(self.ranges().values()), [*state, *map(array_of, self.changing())]
            ),
        }
        return next((obstacle for obstacle, holds in obstacles.items() if holds), "")

    def description(self) -> str:
        return f"TransientProblem, in {len(self._clock.times) - 1:,} steps: {self._reason}"

    def fingerprint(self, checksum: Checksum) -> dict[str, Any]:
        found, times = self._step.fingerprint(checksum), self._clock.times
        found["the times"] = checksum_in_order(times, np.arange(len(times)), MPI.COMM_SELF)
        if (shown := self.history_times) is not times:
            found["history_times"] = checksum_in_order(shown, np.arange(len(shown)), MPI.COMM_SELF)
        for k, (part, first) in enumerate(zip(self._previous, self._first, strict=True)):
            if self._initial[k] is None:
                found[f"the first state {k + 1}"] = checksum(part.function_space, first)
        return found


def _listed(given: Any, blocked: bool) -> list[Any]:
    return list(given) if blocked and isinstance(given, list | tuple) else [given]


def _first_states(
    initial: Assignment | None, given: list[Floats], values: Values, n: int
) -> Floats:
    """The initial states of n samples. A method would put the problem in a reference cycle."""
    return given[0][None] if initial is None else initial.rows(values, n)
