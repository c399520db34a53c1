"""The problems that can be combined, and that solve a packet of samples at once.

Their logic is written once, on a `Packet`. A study's batches use a packet of several lanes. A
single solve, or a distributed mesh, uses the packet that stands for the Functions themselves.
"""

from abc import abstractmethod
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from contextvars import ContextVar
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from sfem_fenicsx.fields.inputs import (
    Input,
    InputTransform,
    array_of,
    at_medians,
    has_alias,
    restored,
    unique_inputs,
)
from sfem_fenicsx.linalg import lanes
from sfem_fenicsx.meshes.spaces import global_size
from sfem_fenicsx.problems.base import Adjoint, TwoPaths, written_by
from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints
from sfem_fenicsx.runtime.errors import SolveError
from sfem_fenicsx.runtime.memory import memory_per_rank
from sfem_fenicsx.runtime.parallel.mpi import wait_for_all
from sfem_fenicsx.solvers.batched.batches import BatchSolver, Observer, Solutions
from sfem_fenicsx.solvers.failures import UnknownInputError
from sfem_fenicsx.solvers.forms.nodal import Assignment
from sfem_fenicsx.solvers.forms.pointwise import Values
from sfem_fenicsx.solvers.packets import Cotangents, Failures, Operation, Packet, lanes_of

STUDY_INPUTS: ContextVar[frozenset[InputTransform] | None] = ContextVar(
    "study_inputs", default=None
)
"""The inputs that the running study draws, if one is running."""


class Link(TwoPaths):
    """A problem that can be a link of a `Chain`, or the step of a `TimeStepping`.

    Attributes:
        is_linear: Whether it needs no iteration, so that a shorter time step would not help it.
    """

    is_linear = True
    _in_study = False
    _tape: list[Operation] | None = None

    @property
    @abstractmethod
    def u(self) -> Any:
        """The solution."""

    @abstractmethod
    def set_up(self, written: Sequence[Any], is_steady: bool) -> None:
        """Get ready for a study, while the inputs and the earlier links are at their medians.

        Args:
            written: All the coefficients, other than the inputs, that the study's solves write.
            is_steady: Whether it is solved once in a sample, and not in each time step.
        """

    @abstractmethod
    def prepare_lanes(self) -> str:
        """After `set_up`, get ready for packets of several lanes, or return why that cannot be."""

    @abstractmethod
    def solvers(self) -> list[str]:
        """After `prepare_lanes`, how each of its systems is solved."""

    @abstractmethod
    def solve_packet(self, packet: Packet, active: Bools, is_quick: bool = False) -> Failures:
        """Solve the active lanes. With `is_quick`, the caller shortens a step that fails."""

    @abstractmethod
    def prepare_adjoint(self) -> bool:
        """After `set_up`, compile the derivatives of its steps, and return whether it can."""

    def steps(self, packet: Packet, failures: Failures) -> Generator[int, None, None]:
        """Solve all lanes, pause at each time if it has any, and add to `failures`."""
        failures |= self.solve_packet(packet, ~lanes_of(failures, packet.width))
        yield from ()

    @property
    def _comm(self) -> MPI.Comm:
        comms = (u.function_space.mesh.comm for u in self.unknowns())
        return max(comms, key=lambda x: x.size, default=MPI.COMM_SELF)

    def _used(self) -> list[Any]:
        return [*self.definition().values(), self.conditions()]

    def _has_aliases(self, inputs: Sequence[Input]) -> bool:
        return bool(self._comm.allreduce(has_alias(self._used(), [x for _, x in inputs])))

    def solve(self) -> Any:
        """Solve for the current values of the inputs, and return `u`. Collective.

        Raises:
            SolveError: There is no solution, or a coefficient is out of range.
        """
        for _ in self._single_steps():
            pass
        return self.u

    def _single_steps(self) -> Iterator[int]:
        drawn = STUDY_INPUTS.get()
        if drawn is None:
            wait_for_all(self._comm, f"{type(self).__name__}.solve")
        elif left := [source.name for source, _ in self.inputs() if source not in drawn]:
            raise UnknownInputError(
                f"The study does not know of the random input {left[0]!r}, which a callable uses, "
                "so it would stay fixed. Add it to inputs=."
            )
        packet, failures = Packet(), dict[int, str]()
        if self._tape is not None:
            packet.tape = self._tape = []
        for k in self.steps(packet, failures):
            packet.record(k)
            yield k
        if failures:
            raise SolveError(failures[0])

    @contextmanager
    def solving_for(self, unknowns: Sequence[fem.Function]) -> Iterator[None]:
        before, self._in_study = self._in_study, True
        try:
            yield
        finally:
            self._in_study, self._tape = before, None

    def prepare(self, inputs: Sequence[Input]) -> None:
        wait_for_all(self._comm, f"{type(self).__name__}.path, .reason or a study")
        written = written_by(self)
        with at_medians(self.inputs()), restored(map(array_of, written)):
            self.set_up(written, is_steady=True)
            self._at_medians = [(array_of(c), array_of(c).copy()) for c in written]
        self._reason = "one sample at a time"

    def batch_solver(self, inputs: Sequence[Input]) -> BatchSolver | None:
        obstacle = "a Function in the forms shares a random field's vector"
        if not self._has_aliases(inputs):
            with at_medians(self.inputs()), restored(array for array, _ in self._at_medians):
                for array, values in self._at_medians:
                    array[:] = values
                obstacle = self.prepare_lanes()
        if obstacle:
            self._reason = f"general path, because {obstacle}"
            return None
        self._reason = "tuned path, because the forms compile to SIMD kernels; "
        self._reason += "; ".join(dict.fromkeys(self.solvers()))
        return _PacketSolver(self, inputs, self._at_medians)

    def adjoint(self) -> Adjoint | None:
        size = sum(len(array_of(c)) for c in written_by(self)) * len(getattr(self, "times", [0]))
        if self._comm.allreduce(24 * size > 0.5 * memory_per_rank()) or not self.prepare_adjoint():
            return None
        self._tape = []
        return self._reverse

    def _reverse(
        self, loads: list[Floats], at_time: Callable[[int], list[Floats]] | None = None
    ) -> dict[InputTransform, Floats]:
        """Go through the tape backwards, and undo each step on the way."""
        written, cotangents = written_by(self), Cotangents()

        def add(parts: list[Floats]) -> None:
            for coefficient, part in zip(written, parts, strict=False):
                cotangents.add(coefficient, part)

        add(loads)
        with restored(map(array_of, written)):
            for step, overwritten in reversed(self._tape or []):
                if isinstance(step, int):
                    add(at_time(step) if at_time else [])
                elif step is not None and not isinstance(step, Assignment):
                    step.pull_back(cotangents)
                for coefficient, values in overwritten:
                    array_of(coefficient)[:] = values
                    if step is None:
                        cotangents.take(coefficient)
                if isinstance(step, Assignment):  # It has read the values that it overwrote.
                    step.pull_back(cotangents)
        return {key: x for key, x in cotangents.items() if isinstance(key, InputTransform)}

    def description(self) -> str:
        return f"{type(self).__name__}: {self._reason}"

    def __repr__(self) -> str:
        size = sum(global_size(u.function_space) for u in self.unknowns())
        how = f"general path, because the mesh is distributed over {self._comm.size} ranks"
        if self._comm.size == 1:  # Printing must not be collective.
            try:
                how = self.reason
            except SolveError as error:
                how = str(error)
        return f"{type(self).__name__}({size:,} dofs: {how})"


class _PacketSolver(BatchSolver):
    """Solves a batch packet by packet."""

    def __init__(
        self, link: Link, inputs: Sequence[Input], at_medians: list[tuple[Floats, Floats]]
    ) -> None:
        self._link, self._at_medians, written = link, at_medians, written_by(link)
        self._packet = Packet(unique_inputs([*link.inputs(), *inputs]), written, lanes.WIDTH)
        self._start = np.concatenate([array_of(c) for c in written])[:, None]

    @property
    def batch(self) -> int:
        return lanes.WIDE

    def solve(self, values: Values, samples: int) -> Solutions:
        return self.solve_observed(None, values, samples, lambda *_: None)

    def solve_observed(
        self, dofs: Ints | None, values: Values, samples: int, observe: Observer
    ) -> Solutions:
        packet, failures = self._packet, dict[int, str]()
        u = lanes.empty(-(-samples // packet.width), len(self._start), packet.width)
        for array, kept in self._at_medians:  # The guards look at the Functions.
            array[:] = kept
        for first, written in zip(range(0, samples, packet.width), u, strict=True):
            own = {source: rows[first : first + packet.width] for source, rows in values.items()}
            written[:], failed = self._start, dict[int, str]()
            packet.load(own, slice(None), written)
            with closing(self._link.steps(packet, failed)) as steps:
                any(observe(first, k, own, written) for k in steps)
            failures |= {
                first + lane: why for lane, why in failed.items() if first + lane < samples
            }
        return Solutions(u, failures)
