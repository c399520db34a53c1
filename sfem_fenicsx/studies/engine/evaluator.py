"""A problem with its inputs and outputs, as a function of the standard normals ξ."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from sfem_fenicsx.fields.inputs import (
    Snapshot,
    array_of,
    coefficients_in,
    has_alias,
    inputs_in,
    restored,
    trial_values,
    unique_inputs,
)
from sfem_fenicsx.linalg import lanes
from sfem_fenicsx.outputs.base import Batched, Output, OutputError, dofs_read
from sfem_fenicsx.outputs.histories import last_time_of
from sfem_fenicsx.outputs.requests import outputs_of, parts_of
from sfem_fenicsx.probability.sampling.streams import Deferred
from sfem_fenicsx.problems.base import SolvesBatches, StepsInTime, written_by
from sfem_fenicsx.problems.callables import named_by, problem_of, warn_of_hidden_inputs
from sfem_fenicsx.problems.links import STUDY_INPUTS
from sfem_fenicsx.problems.solver_watch import checked_solves, watching
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.runtime.errors import SolveError
from sfem_fenicsx.runtime.functions import function_with
from sfem_fenicsx.runtime.parallel.communicators import require_communicators
from sfem_fenicsx.runtime.parallel.mpi import in_common_order, raise_on_all_ranks, wait_for_all
from sfem_fenicsx.runtime.progress import activity
from sfem_fenicsx.solvers.batched.batches import BatchSolver
from sfem_fenicsx.solvers.failures import UnknownInputError
from sfem_fenicsx.solvers.forms.point_loads import point_loads_in
from sfem_fenicsx.solvers.forms.pointwise import Values
from sfem_fenicsx.solvers.forms.terms import may_switch
from sfem_fenicsx.studies.engine.arguments import checked_inputs, checked_outputs
from sfem_fenicsx.studies.engine.batch import Batch, check_outputs, without_frames
from sfem_fenicsx.studies.engine.dead_outputs import warn_if_dead
from sfem_fenicsx.studies.engine.recorder import Recorder

Normals = Mapping[str, Floats | Deferred]
"""ξ for each stream, with shape `(samples, dimension)`."""

_BLOCK_VALUES = 2e5  # in the ξ or the solutions of one block, so that they stay in the cache
_MOST_DISTORTION = 0.005  # of a correlation, by a mesh that has moved before the study


class SampleEvaluator:
    """Finds the inputs, compiles the outputs, and solves samples. Collective over the mesh.

    Attributes:
        inputs: The random inputs, by name.
        outputs: In the order that the group's first rank has given.
        unknowns: The Functions that a solve is for.
        written: The unknowns, and then the other coefficients that a solve writes.
        streams: The length of each stream of ξ, by name.
        callables: The users' own code that runs in each sample.
        group: The ranks that solve one sample together.
        block: How many samples go through together. It depends on the problem alone.
    """

    def __init__(
        self,
        problem: Any,
        outputs: Mapping[str, Any],
        inputs: Any,
        check_solvers: bool = True,
        call: str = "a study",
    ) -> None:
        self._checks_solvers = check_solvers
        checked_outputs(outputs)
        self.problem = problem_of(problem)
        self.unknowns, self.written = self.problem.unknowns(), written_by(self.problem)
        parts = _parts_of(outputs)
        found = inputs_in([parts, checked_inputs(inputs)])
        self.inputs = unique_inputs(self.problem.inputs() + found)
        self.streams = dict(sorted((source.stream, source.dimension) for source, _ in self.inputs))
        comm = _comm_of(self._meshes(dict(sorted(outputs.items()))))
        wait_for_all(comm, call)
        require_communicators(comm)
        outputs = in_common_order(comm, outputs, "outputs")
        parts, meshes = _parts_of(outputs), self._meshes(outputs)
        self.mesh: Any = max(meshes, key=lambda msh: msh.comm.size, default=None)
        self.group = _comm_of(meshes)
        self.outputs = outputs_of(outputs, self.mesh, self.problem)
        self.is_transient = isinstance(self.problem, StepsInTime)
        self._recorder = Recorder(self.problem, self.outputs.values())
        self.callables = self.problem.callables() + [
            part
            for part in parts
            if callable(part) and not isinstance(part, ufl.Form | ufl.core.expr.Expr)
        ]
        # Only a user's own code can move a mesh.
        self._nodes = [msh.geometry.x for msh in dict.fromkeys(meshes if self.callables else ())]
        self._geometry, self._told_of_moving = Snapshot(self._nodes, self.group), False
        self.block = 1
        self._batch_solver: BatchSolver | None = None
        self._batched: dict[str, Batched] = {}
        self._guard_comm: MPI.Comm | None = None

    def _meshes(self, outputs: Mapping[str, Any]) -> list[Any]:
        functions = self.unknowns + coefficients_in(_parts_of(outputs))
        meshes = [f.function_space.mesh for f in functions if isinstance(f, fem.Function)]
        return meshes + [source.mesh for source, _ in self.inputs]

    @contextmanager
    def running(self, *, restore: bool = True, batches: bool = True) -> Iterator[None]:
        """Prepare for solves, and put the inputs, the solution and the mesh back afterwards."""
        arrays = [array for _, array in self.inputs] + list(map(array_of, self.written))
        self._starts = [array_of(c).copy() for c in self.written]
        self._geometry.record()
        times = [last_time_of(x, self.written) for x in self.outputs.values()] if restore else []
        self._recorder.stop_after(self.group.allreduce(max(times, default=np.inf), MPI.MAX))
        self._guard_comm = self.group.Dup() if self.group.size > 1 else None
        try:
            with (
                restored(arrays + self._nodes) if restore else nullcontext(),
                watching() if self.callables and self._checks_solvers else nullcontext(),
                self.problem.solving_for(self._read() if restore else self.unknowns),
            ):
                with activity("Setting up the solver"):
                    self.problem.prepare(self.inputs)
                    if batches and isinstance(self.problem, SolvesBatches) and self._may_batch():
                        self._batch_solver = self.problem.batch_solver(self.inputs)
                if self._batch_solver is not None:
                    self._prepare_batches(self._batch_solver.batch)
                yield
        finally:
            if self._guard_comm is not None:
                self._guard_comm.Free()

    def _read(self) -> list[fem.Function]:
        """The unknowns that the outputs may read."""
        used = [output.definition for output in self.outputs.values()]
        is_read = [bool(self.callables) or has_alias(used, [u.x.array]) for u in self.unknowns]
        return list(
            itertools.compress(self.unknowns, np.any(self.group.allgather(is_read), axis=0))
        )

    @contextmanager
    def sampling(self) -> Iterator[None]:
        """Check the random inputs, and then prepare for solves as `running` does."""
        if not self.inputs:
            raise errors.ValueError(
                "The problem has no random input, so every sample would be the same. Use a "
                "RandomField or a RandomVariable in its forms or, for a callable, list them in "
                "inputs=. To solve it once, use evaluate."
            )
        for source, _ in self.inputs:
            if source.distortion() > _MOST_DISTORTION:
                raise errors.ValueError(source.moved())
        with raise_on_all_ranks(self.group):
            for source, _ in self.inputs:
                source.require_current()
        for function in self.callables:
            warn_of_hidden_inputs(function, self.inputs)
        for name, output in () if self.callables else self.outputs.items():
            warn_if_dead(name, output, self.problem, self.inputs, self.group)
        drawn = frozenset(source for source, _ in self.inputs)
        token = STUDY_INPUTS.set(drawn | (STUDY_INPUTS.get() or drawn))  # Levels run side by side.
        try:
            with self.running():
                yield
        finally:
            STUDY_INPUTS.reset(token)

    def definition(self) -> list[Any]:
        """The forms, expressions and conditions of the problem and of the outputs."""
        own = [*self.problem.definition().values(), *self.problem.conditions()]
        return own + [part for output in self.outputs.values() for part in output.definition]

    def description(self) -> dict[str, Any]:
        """What is studied, as plain data for the report."""
        return {
            "model": self.problem.model_description and self.problem.model_description(),
            "inputs": {source.name: source.in_words for source, _ in self.inputs},
            "warnings": list(self.problem.warnings),
        }

    def may_switch(self) -> bool:
        """Whether a form or an output has a jump or a kink, or an input is discrete."""
        discrete = not all(source.continuous for source, _ in self.inputs)
        return discrete or may_switch(self.definition(), self.unknowns)

    def _guarded(self) -> Any:
        comm = self._guard_comm
        return nullcontext() if comm is None else raise_on_all_ranks(comm, may_block=True)

    def _may_batch(self) -> bool:
        """Whether no history runs users' code, which would need every step in the Functions."""
        return not any(history.opaque for history in self._recorder.histories)

    def _prepare_batches(self, width: int) -> None:
        size = sum(len(array_of(c)) for c in self.written)
        longest = max([sum(len(u.x.array) for u in self.unknowns), *self.streams.values()])
        self.block = width * max(int(min(_BLOCK_VALUES / longest, 64) / width), 1)
        candidates = self.outputs
        if any(output.opaque for output in self.outputs.values()):  # It may change any Function.
            own = {id(u) for u in self.unknowns}
            candidates = {n: x for n, x in candidates.items() if {*map(id, x.definition)} <= own}
        values = trial_values(self.inputs)
        x = np.random.default_rng(0).uniform(-1, 1, (1, size))
        self._place(values, 0, x[0])

        def verified(output: Output) -> Batched | None:
            """A batched output is the same by construction. This would catch a change in UFL."""
            if has_alias(output.definition, [array for _, array in self.inputs]):
                return None
            if (batched := output.batched(self.written)) is not None:
                with np.errstate(all="ignore"), suppress(ArithmeticError, ValueError):
                    expected, found = output(), batched.rows(values, lanes.pack(x), 1)[0]
                    least = 1e-12 * np.nan_to_num(np.abs(expected)).max() if output.shape else 0.0
                    return batched if np.allclose(found, expected, 1e-9, least, True) else None
            return None

        self._batched |= {name: found for name, x in candidates.items() if (found := verified(x))}
        self._dofs = dofs_read([self._batched.get(name) for name in self.outputs])
        self._recorder.prepare(verified)

    def evaluate(self, xi: Normals, rows: Ints, *, stop: bool = True, alone: bool = False) -> Batch:
        """Solve some rows of a block of ξ, and with `stop` none after the first that fails.

        The fields come from the whole block, so a sample's bits do not depend on which are wanted.
        With `alone` they go one at a time, and the last stays in the Functions and in the solver.
        """
        values = {
            source: source.values_of(Deferred.of(xi[source.stream])) for source, _ in self.inputs
        }
        if len(rows) < len(next(iter(xi.values()))):
            values = {source: block[rows] for source, block in values.items()}
        return self.evaluate_at(values, len(rows), stop=stop, alone=alone)

    def evaluate_at(
        self, values: Values, samples: int, *, stop: bool = True, alone: bool = False
    ) -> Batch:
        """Solve as `evaluate` does, for given values of the inputs."""
        batch, solutions = Batch({}, {}), None
        if self._batch_solver is not None and not alone:
            solutions = self._solve_batch(self._batch_solver, values, samples, batch)
        todo = np.ones((samples, len(self.outputs)), dtype=bool)
        for column, (name, output) in enumerate(self.outputs.items()):
            if name not in batch.outputs:
                batch.outputs[name] = np.zeros((samples, *output.shape))
            else:  # A batch leaves NaN where it cannot vouch for a scalar.
                todo[:, column] = not output.shape and np.isnan(batch.outputs[name])
        for row in np.flatnonzero(todo.any(axis=1)).tolist():
            if stop and min(batch.failures, default=row) < row:
                break
            if row in batch.failures:
                continue
            try:
                self._realise(values, row)
                if solutions is None:
                    self._solve()
                else:
                    packet, lane = divmod(row, solutions.shape[2])
                    self._set_unknowns(solutions[packet, :, lane])
                    self._recorder.select(row)
                for name, output in itertools.compress(self.outputs.items(), todo[row]):
                    batch.outputs[name][row] = self._value_of(output)
            except (MemoryError, OutputError, UnknownInputError):
                raise
            except Exception as error:
                batch.failures[row] = without_frames(error)
        check_outputs(batch, self.outputs, self.group)
        return batch

    def first_of(self, batch: Batch) -> dict[str, Any]:
        """The outputs of a batch's first sample: floats, and Functions for fields. Collective."""
        found = {}
        for name, output in self.outputs.items():
            value = batch.outputs[name][0]
            if output.space is not None:
                value = function_with(output.space, name, value)
            found[name] = value if output.shape else float(value)
        return found

    def _value_of(self, output: Output) -> Any:
        if output.opaque:
            return self._run(output)
        if output.parts and self._guard_comm is not None:  # A user's function combines them.
            with self._guarded():
                return output()
        return output()

    def _solve(self) -> None:
        for coefficient, start in zip(self.written, self._starts, strict=True):
            array_of(coefficient)[:] = start
        self._run(self._recorder.solve if self._recorder.histories else self.problem.solve)

    def _run(self, function: Callable[[], Any]) -> Any:
        """Call code that may fail on some ranks only, use its own solver, or move the mesh."""
        with self._guarded(), checked_solves():
            value = function()
        if self._nodes and self._geometry.changed():
            self._geometry.forget()
            for output in self.outputs.values():
                output.follow_mesh()
            self._geometry.record()
            if not self._told_of_moving:
                self._told_of_moving = self._warn_of_moving()
        return value

    def _warn_of_moving(self) -> bool:
        named = [thing for function in self.callables for thing in named_by(function)]
        if loads := point_loads_in([x for x in named if isinstance(x, fem.Form)]):
            notices.warn(
                "The mesh moves during a sample, and a dirac_delta in a compiled form stays with "
                "its cell, and changes with its volume. To keep it at its point, solve with "
                "sfem.LinearProblem."
            )
        return bool(loads) or any(source.warn_if_distorted() for source, _ in self.inputs)

    def _solve_batch(
        self, solver: BatchSolver, values: Values, samples: int, batch: Batch
    ) -> Floats:
        if self._recorder.histories:
            with np.errstate(all="ignore"):
                observe = self._recorder.observer(samples, self._place)
                u, failures = solver.solve_observed(self._recorder.dofs, values, samples, observe)
            batch.failures.update(self._recorder.failures)
        else:
            u, failures = solver.solve_for(self._dofs, values, samples)
        batch.failures.update({row: SolveError(why) for row, why in failures.items()})
        for name, batched in self._batched.items():
            try:
                with np.errstate(all="ignore"):
                    batch.outputs[name] = batched.rows(values, u, samples)
            except (ArithmeticError, ValueError):  # One at a time will name the sample.
                continue
        return u

    def _place(self, values: Values, row: int, x: Floats) -> None:
        self._realise(values, row)
        self._set_unknowns(x)

    def _set_unknowns(self, x: Floats) -> None:
        start = 0
        for array in map(array_of, self.written):
            array[:] = x[start : (start := start + len(array))]

    def _realise(self, values: Values, row: int) -> None:
        for source, array in self.inputs:
            array[:] = values[source][row]


def _parts_of(outputs: Mapping[str, Any]) -> list[Any]:
    return [part for request in outputs.values() for part in parts_of(request)]


def _comm_of(meshes: list[Any]) -> MPI.Intracomm:
    return max((msh.comm for msh in meshes), key=lambda comm: comm.size, default=MPI.COMM_SELF)
