"""Run any problem through time, with internal variables."""

import functools
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from sfem_fenicsx.fields.inputs import (
    Input,
    array_of,
    at_medians,
    coefficients_in,
    inputs_in,
    restored,
    source_of,
    unique_inputs,
)
from sfem_fenicsx.linalg.products import copy_lanes
from sfem_fenicsx.meshes.ordering import checksum as checksum_in_order
from sfem_fenicsx.problems.base import Checksum, StepsInTime, written_by
from sfem_fenicsx.problems.foreign import link_of
from sfem_fenicsx.problems.links import Link
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Bools, Floats
from sfem_fenicsx.runtime.caches import CompilerOptions
from sfem_fenicsx.runtime.functions import function_on
from sfem_fenicsx.solvers.continuation import SHORTEST, by_halving
from sfem_fenicsx.solvers.failures import UnsuitedError
from sfem_fenicsx.solvers.forms.clock import Clock
from sfem_fenicsx.solvers.forms.nodal import Assignment
from sfem_fenicsx.solvers.packets import Cotangents, Failures, Packet, key_of, lanes_of, uses


class TimeStepping(Link):
    """Solve a problem in each step of your own time scheme, or under a growing load. Collective.

    Each step sets `step`, `time` and `updates`, and solves. Then the internal variables take their
    new values, all at once, and `previous` takes the solution.

    If a nonlinear step fails, that sample alone takes it in two halves, and so on down to 1/1024 of
    it. That needs forms that use `step`. Otherwise the step stays whole, and is solved by
    continuation.

    An output is read at the last time, and a `History` at every time. It sees the values after the
    step. But an output that uses the solution together with `previous` or `step`, such as the rate
    `(u - previous) / dt`, sees `previous` and the internal variables as the forms saw them.

    Args:
        problem: One step: a `NonlinearProblem`, a `LinearProblem`, a `Chain` or any other problem.
        previous: The Function that holds the solution at `times[0]`, and then that of the step
            before. For several unknowns, give a list with a Function or None for each. Every solve
            starts again from the initial state, until you write another state into `previous`.
        times: The start time, and then the end time of each step.
        state: A mapping from each internal variable, such as a plastic strain in a quadrature
            space, to the expression for its value after a step. Its present values are the first.
        initial: The initial value of `previous`, as a number or a UFL expression, which may be
            random. For several unknowns give a list. A mapping from Functions to such values also
            sets internal variables.
        step: The Constant that is set to the length of each step.
        time: The Constant that is set to the time at the end of each step.
        updates: A mapping from Constants or Functions, such as boundary values, to the expressions
            that they are set to before each step. The expressions may use `time`, and may be
            random.
        history_times: The times at which a `History` is reported. The default is `times`. Values
            between steps are interpolated linearly.

    Examples:
        ∂u/∂t = −u² by backward Euler, which takes u from 2 to 1 in a step of one.

        >>> import sfem_fenicsx as sfem
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mpi4py import MPI
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 4), ("Lagrange", 1))
        >>> u, old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        >>> dt = fem.Constant(V.mesh, 0.0)
        >>> one = sfem.NonlinearProblem((u - old + dt * u**2) * v * ufl.dx, u)
        >>> problem = sfem.TimeStepping(one, previous=old, times=[0, 1], initial=2.0, step=dt)
        >>> print(problem.solve().x.array.round(6))
        [1. 1. 1. 1. 1.]
    """

    def __init__(
        self,
        problem: Any,
        *,
        previous: Any,
        times: Any,
        state: Mapping[fem.Function, Any] | None = None,
        initial: Any = None,
        step: fem.Constant | None = None,
        time: fem.Constant | None = None,
        updates: Mapping[Any, Any] | None = None,
        history_times: Any = None,
    ) -> None:
        self._clock = Clock(times, step, time)
        self._clock.set(-1)
        self.times, self.history_times = self._clock.times, self._clock.within(history_times)
        self._problem = link = link_of(problem)
        if isinstance(link, StepsInTime) or not link.unknowns():
            raise errors.TypeError(
                "TimeStepping takes the problem of one step, such as a NonlinearProblem. It cannot "
                "take a callable, or a problem that has times of its own."
            )
        self.is_linear, self.solver_tolerance = link.is_linear, link.solver_tolerance
        msh, given = link.unknowns()[0].function_space.mesh, _listed(previous)
        self._pairs = _paired(link.unknowns(), given)
        self._previous, state = [old for _, old in self._pairs], _mapping("state", state)
        if not all(isinstance(x, fem.Function) and not source_of(x) for x in state):
            raise errors.TypeError("state must map ordinary Functions to their new values.")
        self._memory = [*self._previous, *state]
        self._earlier = [function_on(x.function_space) for x in self._memory]
        copies = zip(self._earlier[len(self._previous) :], state.values(), strict=True)
        self._new_state = [Assignment("state", copy, x, msh) for copy, x in copies]
        self._updates = [
            Assignment("updates", *x, msh) for x in _mapping("updates", updates).items()
        ]
        firsts = _initial_values(initial, given, self._memory)
        self._initial = [Assignment("initial", part, x, msh) for part, x in firsts]
        self._check_use()
        self._carried = [*self._memory, *(update.target for update in self._updates)]
        self._inputs = unique_inputs(link.inputs() + inputs_in(self._used()))
        self._first: list[Floats] = []
        self._ends: list[list[Floats]] = []  # the states that the user has not changed

    def _check_use(self) -> None:
        solved = set(map(key_of, self._problem.unknowns()))
        kept = [*self._memory, *self._clock.constants, *(x.target for x in self._updates)]
        shared = [old for u, old in self._pairs if u is old and self.is_linear]
        if len({*map(key_of, kept)} - solved) + len(shared) < len(kept):
            raise errors.ValueError(
                "One Function or Constant has two roles among u, previous, state, step, time and "
                "updates. Make a separate one for each."
            )
        self._require_memory()
        step, lengths = self._clock.step, self._clock.lengths
        knows_step = step is not None and uses(self._used(), [step])
        self._halves = knows_step and not self.is_linear
        # A load that grows, as in plasticity, needs no step length. A time derivative does.
        if knows_step or self._new_state or not uses(self._used(), self._previous):
            return
        if step is not None:
            raise errors.ValueError(
                "The forms do not use the Constant given as step=, so they would not follow times. "
                "Write the step's length with it."
            )
        if np.ptp(lengths) > 1e-6 * lengths[0]:
            raise errors.ValueError(
                "The steps differ in length, and the forms would not know. Write them with a "
                "Constant for the step's length, and give it as step=."
            )

    def _require_memory(self) -> None:
        """Refuse a `previous` that seems to stand in for another Function of the forms."""
        known = set(map(key_of, written_by(self)))
        others = [c for c in coefficients_in(self._problem._used()) if isinstance(c, fem.Function)]
        for old in self._previous:
            alike = [c for c in others if c.function_space == old.function_space]
            is_mixed_up = any(key_of(c) not in known and not source_of(c) for c in alike)
            if is_mixed_up and not self._new_state and not uses(self._used(), [old]):
                raise errors.ValueError(
                    "The forms do not use previous, but they use another Function of its space. "
                    "Give the one that stands for the old solution, or None if there is none."
                )

    @property
    def u(self) -> Any:
        """The solution of the step's problem."""
        return self._problem.u

    def definition(self) -> dict[str, Any]:
        places = {key_of(x): k for k, x in enumerate(self._memory, start=1)}
        found = {f"initial state {places[key_of(x.target)]}": x.expression for x in self._initial}
        found |= {f"update {k + 1}": x.expression for k, x in enumerate(self._updates)}
        found |= {f"new state {k + 1}": x.expression for k, x in enumerate(self._new_state)}
        return self._problem.definition() | found

    def unknowns(self) -> list[fem.Function]:
        return list(dict.fromkeys([*self._problem.unknowns(), *self._memory]))

    def changing(self) -> list[fem.Function | fem.Constant]:
        return [*self._earlier, *self._clock.constants, *(x.target for x in self._updates)]

    def earlier_values(self, parts: Any) -> list[tuple[fem.Function, fem.Function]]:
        steps = [] if self._clock.step is None else [self._clock.step]
        spans = uses(parts, self._problem.unknowns()) and uses(parts, [*self._previous, *steps])
        return list(zip(self._memory, self._earlier, strict=True)) if spans else []

    def written_later(self) -> list[Any]:
        return []

    def conditions(self) -> list[fem.DirichletBC]:
        return self._problem.conditions()

    def ranges(self) -> dict[str, Any]:
        return self._problem.ranges()

    def inputs(self) -> list[Input]:
        return self._inputs

    def callables(self) -> list[Callable[[], Any]]:
        return self._problem.callables()

    def compiler(self) -> CompilerOptions:
        return self._problem.compiler()

    def description(self) -> str:
        return f"{type(self).__name__}, in {len(self.times) - 1:,} steps: {self._reason}"

    def fingerprint(self, checksum: Checksum) -> dict[str, Any]:
        found, times = self._problem.fingerprint(checksum), self.times
        found["the times"] = checksum_in_order(times, np.arange(len(times)), MPI.COMM_SELF)
        if (shown := self.history_times) is not times:
            found["history_times"] = checksum_in_order(shown, np.arange(len(shown)), MPI.COMM_SELF)
        for k, (part, first) in enumerate(zip(self._memory, self._first, strict=False)):
            if all(part is not initial.target for initial in self._initial):
                found[f"the first state {k + 1}"] = checksum(part.function_space, first)
        return found

    def _take_first_state(self) -> None:
        """Use each Function's values as the initial state, unless they are a solve's result."""
        present = [array_of(part).copy() for part in self._carried]
        self._first[:] = self._first or present
        for k, values in enumerate(present):
            is_left = [np.array_equal(values, end[k], equal_nan=True) for end in self._ends]
            if not np.all(self._comm.allgather(is_left), axis=0).any():
                self._first[k] = values
        self._ends = [present]

    @contextmanager
    def solving_for(self, unknowns: Sequence[fem.Function]) -> Iterator[None]:
        self._take_first_state()
        # A fingerprint must not depend on which sample ran last.
        self._clock.set(-1)
        with at_medians(self._inputs), restored(map(array_of, self._memory)):
            for part, first in zip(self._carried, self._first, strict=True):
                array_of(part)[:] = first
            for update in self._updates:
                update.assign()
        with super().solving_for(unknowns), self._problem.solving_for(self._problem.unknowns()):
            try:
                yield
            finally:
                self._remember_end()

    def _remember_end(self) -> None:
        self._ends[1:] = [[array_of(part).copy() for part in self._carried]]

    def set_up(self, written: Sequence[Any], is_steady: bool) -> None:
        self._written, packet, one = list(written), Packet(), np.ones(1, dtype=bool)
        if not self._in_study:
            self._take_first_state()
        self._start(packet, one)
        self._set_time(packet, 1, 1.0, 1.0, one)
        self._problem.set_up(written, is_steady=False)

    def _assignments(self) -> list[Assignment]:
        return [*self._initial, *self._updates, *self._new_state]

    def prepare_lanes(self) -> str:
        if obstacle := self._problem.prepare_lanes():
            return obstacle
        try:
            for assignment in self._assignments():
                assignment.prepare_lanes()
        except UnsuitedError as error:
            return f"the tuned one cannot take an update: {error}"
        return ""

    def solvers(self) -> list[str]:
        return self._problem.solvers()

    def prepare_adjoint(self) -> bool:
        is_ready = self._problem.prepare_adjoint()
        return is_ready and all(x.prepare_adjoint(self._written) for x in self._assignments())

    def states(self) -> Iterator[int]:
        return self._single_steps()

    def solve_packet(self, packet: Packet, active: Bools, is_quick: bool = False) -> Failures:
        failures = dict.fromkeys(np.flatnonzero(~active).tolist(), "")
        for _ in self.steps(packet, failures):
            pass
        return {lane: reason for lane, reason in failures.items() if active[lane]}

    def steps(self, packet: Packet, failures: Failures) -> Generator[int, None, None]:
        if not self._in_study:
            self._take_first_state()
        try:
            self._start(packet, active := ~lanes_of(failures, packet.width))
            yield 0
            for k, time in enumerate(self.times[1:].tolist(), start=1):
                if self._halves:
                    failed = by_halving(functools.partial(self._try_part, packet, k), active, 1.0)
                else:
                    failed = self._take_step(packet, k, 1.0, 1.0, active, is_quick=False)
                failures |= {x: f"in the step to the time {time:g}, {y}" for x, y in failed.items()}
                if failed and not (active := ~lanes_of(failures, packet.width)).any():
                    return
                yield k
        finally:
            if not self._in_study:
                self._remember_end()

    def _start(self, packet: Packet, active: Bools) -> None:
        packet.record(None, self._carried)
        for part, first in zip(self._carried, self._first, strict=True):
            packet[part][:] = first[:, None]
        self._set_clock(packet, 0, 1.0, 1.0, active)
        for initial in self._initial:
            initial.apply(packet, active)
        for target, source in (*self._pairs, *zip(self._earlier, self._memory, strict=True)):
            _Copy(target, source).apply(packet, active)
        for update in self._updates:
            update.apply(packet, active)

    def _set_clock(self, packet: Packet, k: int, ends: Any, lengths: Any, active: Bools) -> None:
        """Set the Constants for a part of step k. Its end and its length are shares of the step."""
        clock, whole = self._clock, self._clock.lengths[k]
        packet.record(None, clock.constants)
        if clock.step is not None:
            np.copyto(packet[clock.step], lengths * whole, where=active)
        if clock.time is not None:
            np.copyto(packet[clock.time], clock.times[k] - (1 - ends) * whole, where=active)

    def _set_time(self, packet: Packet, k: int, ends: Any, lengths: Any, active: Bools) -> None:
        self._set_clock(packet, k, ends, lengths, active)
        for update in self._updates:
            update.apply(packet, active)

    def _take_step(
        self, packet: Packet, k: int, ends: Any, lengths: Any, active: Bools, is_quick: bool
    ) -> Failures:
        self._set_time(packet, k, ends, lengths, active)
        failures = self._problem.solve_packet(packet, active, is_quick)
        if (solved := active & ~lanes_of(failures, packet.width)).any():
            for new in self._new_state:
                new.apply(packet, solved)
            for (u, _), copy in zip(self._pairs, self._earlier, strict=False):
                _Copy(copy, u).apply(packet, solved)
            for pair in zip(self._memory, self._earlier, strict=True):
                _Swap(*pair).apply(packet, solved)
        return failures

    def _try_part(
        self, packet: Packet, k: int, ends: Floats, lengths: Floats, active: Bools
    ) -> Failures:
        """Take a part of a step, and undo it in the lanes where it fails."""
        changed = [*self._problem.unknowns(), *(update.target for update in self._updates)]
        kept = [(packet[c], packet[c].copy()) for c in changed]
        failures, recorded = dict[int, str](), len(packet.tape or ())
        for is_quick in (True, False):
            if (chosen := active & ((lengths > SHORTEST) == is_quick)).any():
                failures |= self._take_step(packet, k, ends, lengths, chosen, is_quick)
        for values, before in kept if failures else ():
            copy_lanes(before, values, lanes_of(failures, packet.width))
        if failures and packet.tape is not None:
            packet.tape[recorded + 1 :] = []  # The first entry restores the clock.
        return failures


class _Copy(NamedTuple):
    target: fem.Function
    source: fem.Function

    def apply(self, packet: Packet, active: Bools) -> None:
        packet.record(self, [self.target])
        copy_lanes(packet[self.source], packet[self.target], active)

    def pull_back(self, cotangents: Cotangents) -> None:
        cotangents.add(self.source, cotangents.take(self.target))


class _Swap(NamedTuple):
    first: fem.Function
    second: fem.Function

    def apply(self, packet: Packet, active: Bools) -> None:
        packet.record(self, self)
        kept = packet[self.first].copy()
        copy_lanes(packet[self.second], packet[self.first], active)
        copy_lanes(kept, packet[self.second], active)

    def pull_back(self, cotangents: Cotangents) -> None:
        for part, shares in zip(self[::-1], list(map(cotangents.take, self)), strict=True):
            cotangents.add(part, shares)


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given]


def _mapping(name: str, given: Any) -> dict[Any, Any]:
    if not isinstance(given, Mapping | None):
        raise errors.TypeError(f"{name} must be a dict from Functions to their expressions.")
    return dict(given or {})


def _paired(unknowns: list[fem.Function], previous: list[Any]) -> list[tuple[Any, Any]]:
    """Each unknown that has a previous value, with the Function for that value."""
    pairs = [(u, old) for u, old in zip(unknowns, previous, strict=False) if old is not None]
    if (len(previous) != len(unknowns) and any(x is not None for x in previous)) or not all(
        isinstance(old, fem.Function)
        and old.function_space == u.function_space
        and not source_of(old)
        for u, old in pairs
    ):
        raise errors.ValueError(
            "previous must be an ordinary Function in the space of the solution. For blocks or a "
            "Chain, give a list with one, or None, for each unknown. Give a random first state as "
            "initial=."
        )
    return pairs


def _initial_values(initial: Any, previous: list[Any], memory: list[Any]) -> list[tuple[Any, Any]]:
    """Each Function that gets an initial value, with that value."""
    if isinstance(initial, Mapping):
        pairs = list(initial.items())
    else:
        values = _listed(initial) if len(previous) > 1 or _is_list_of_one(initial) else [initial]
        if initial is not None and len(values) != len(previous):
            raise errors.ValueError("With blocks, initial must list one state, or None, for each.")
        pairs = [pair for pair in zip(previous, values, strict=False) if pair[1] is not None]
    if not all(any(part is known for known in memory) for part, _ in pairs):
        raise errors.ValueError("initial can set only previous and the Functions of state.")
    return pairs


def _is_list_of_one(given: Any) -> bool:
    return isinstance(given, list | tuple) and len(given) == 1
