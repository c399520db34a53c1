"""A problem with its inputs and outputs, as a function of ξ. Every study sees only this."""

import itertools
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from sfem_fenicsx.ensemble import lanes
from sfem_fenicsx.fields.inputs import (
    RandomInput,
    array_of,
    coefficients_in,
    inputs_in,
    restored,
    source_of,
    trial_values,
    unique_inputs,
)
from sfem_fenicsx.meshes.spaces import size_of
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.runtime.errors import SolveError
from sfem_fenicsx.runtime.mpi import together
from sfem_fenicsx.solvers.failures import UnknownInputError
from sfem_fenicsx.solvers.pointwise import Values
from sfem_fenicsx.solvers.problem import STUDY_INPUTS
from sfem_fenicsx.studies.outputs import Batched, OutputError
from sfem_fenicsx.studies.problems import OwnProblem, problem_of, warn_of_hidden_inputs
from sfem_fenicsx.studies.requests import output_of, parts_of

Normals = Mapping[str, Floats]
"""ξ for each stream, with shape `(samples, dimension)`."""

_BLOCK_VALUES = 2e5  # in the ξ or the solutions of one block, so that they stay in the cache


def reason_of(error: BaseException) -> str:
    """Why a sample has failed, as a sentence."""
    text = str(error) if isinstance(error, SolveError) else f"{type(error).__name__}: {error}"
    return text.strip().rstrip(".") + "."


class Batch(NamedTuple):
    """Each output's rows, one for each sample, and the errors of the samples that have failed."""

    outputs: dict[str, Floats]
    failures: dict[int, Exception]


class Model:
    """Finds the inputs and compiles the outputs. All of it is collective over the mesh's ranks.

    Attributes:
        inputs: The random inputs, by name.
        streams: The length of each stream of ξ, by name.
        callables: The users' own code that runs in each sample.
        group: The ranks that solve one sample together.
        block: How many samples go through together. It depends on the problem alone.
    """

    def __init__(self, problem: Any, outputs: Mapping[str, Any], inputs: Any) -> None:
        if not isinstance(outputs, Mapping) or not all(isinstance(name, str) for name in outputs):
            raise errors.TypeError(
                'outputs must be a dict from names to outputs, as {"u": problem.u}.'
            )
        if not outputs:
            raise errors.ValueError('outputs is empty. Name what to record, as {"u": problem.u}.')
        self.problem = problem_of(problem)
        self._parts = [part for request in outputs.values() for part in parts_of(request)]
        found = inputs_in([self._parts, _checked_inputs(inputs)])
        self.inputs = unique_inputs(self.problem.inputs + found)
        if not self.inputs:
            raise errors.ValueError(
                "The problem has no random input, so every sample would be the same. Use a "
                "RandomField or a RandomVariable in its forms or, for a callable, list them in "
                "inputs=."
            )
        self.streams = dict(sorted((source.stream, source.dimension) for source, _ in self.inputs))
        functions = self.problem.unknowns + coefficients_in(self._parts)
        meshes = [f.function_space.mesh for f in functions if isinstance(f, fem.Function)]
        meshes += [source.mesh for source, _ in self.inputs]
        self.mesh = max(meshes, key=lambda msh: msh.comm.size)
        self.group: MPI.Intracomm = self.mesh.comm
        self.outputs = {name: output_of(name, x, self.mesh) for name, x in outputs.items()}
        self.callables = [] if self.problem.forms else [self.problem.run]
        self.callables += [
            part
            for part in self._parts
            if callable(part) and not isinstance(part, ufl.Form | ufl.core.expr.Expr)
        ]
        self.block = 1
        self._tuned: Any = None
        self._batched: dict[str, Batched] = {}
        self._watch: MPI.Comm | None = None

    @contextmanager
    def running(self, *, restore: bool = True, batches: bool = True) -> Iterator[None]:
        """Prepare for samples, and put the inputs and the solution back afterwards."""
        arrays = [array for _, array in self.inputs] + [u.x.array for u in self.problem.unknowns]
        token = STUDY_INPUTS.set(frozenset(source for source, _ in self.inputs))
        self._watch = self.group.Dup() if self.group.size > 1 else None
        try:
            with restored(arrays) if restore else nullcontext():
                with self._guarded():
                    for source, _ in self.inputs:
                        source.require_current()
                self._prepare(batches)
                yield
        finally:
            STUDY_INPUTS.reset(token)
            if self._watch is not None:
                self._watch.Free()

    def _guarded(self) -> Any:
        return nullcontext() if self._watch is None else together(self._watch, may_block=True)

    def _prepare(self, batches: bool) -> None:
        for function in self.callables:
            warn_of_hidden_inputs(function, self.inputs)
        self._warn_of_dead_outputs()
        tuned = self.problem.prepare(self.inputs)
        self._tuned = tuned if batches else None
        if self._tuned is None:
            return
        u = self.problem.unknowns[0]
        longest = max(len(u.x.array), *self.streams.values())
        width = self._tuned.batch
        self.block = width * max(int(min(_BLOCK_VALUES / longest, 64) / width), 1)
        if any(output.opaque for output in self.outputs.values()):  # It may change any Function.
            candidates = {n: x for n, x in self.outputs.items() if x.definition == [u]}
        else:
            candidates = self.outputs
        values = trial_values(self.inputs)
        x = np.random.default_rng(0).uniform(-1, 1, (1, len(u.x.array)))
        self._realise(values, 0)
        u.x.array[:] = x[0]
        for name, output in candidates.items():
            if (batched := output.batched(u)) is not None:
                with np.errstate(all="ignore"), suppress(ArithmeticError, ValueError):
                    expected, found = output(), batched(values, lanes.pack(x), 1)[0]
                    if np.allclose(found, expected, rtol=1e-9, atol=0):
                        self._batched[name] = batched

    def _warn_of_dead_outputs(self) -> None:
        """Where no callable runs, only the inputs and the solution change."""
        if self.callables:
            return
        for name, output in self.outputs.items():
            used = coefficients_in(output.definition)
            live = any(
                source_of(c) or np.may_share_memory(array_of(c), u.x.array)
                for c in used
                for u in self.problem.unknowns
            )
            if used and not self.group.allreduce(live):
                warnings.warn(
                    f"The output {name!r} uses neither the problem's solution nor a random input, "
                    "so it is the same in every sample. collapse() and interpolate() make copies: "
                    "give the solution itself, its sub(i), or a UFL expression of it.",
                    stacklevel=2,
                )

    def evaluate(self, xi: Normals, rows: Ints, *, stop: bool = True, alone: bool = False) -> Batch:
        """Solve some rows of a block of ξ, and with `stop` none after the first that fails.

        The fields come from the whole block, so a sample's bits do not depend on which are wanted.
        With `alone` they go one at a time, and the last stays in the Functions and in the solver.
        """
        values = {source: source.values(xi[source.stream]) for source, _ in self.inputs}
        if len(rows) < len(next(iter(xi.values()))):
            values = {source: block[rows] for source, block in values.items()}
        batch, solutions = Batch({}, {}), None
        if self._tuned is not None and not alone:
            solutions = self._solve_batch(values, len(rows), batch)
        todo = np.ones((len(rows), len(self.outputs)), dtype=bool)
        for column, (name, output) in enumerate(self.outputs.items()):
            if name not in batch.outputs:
                size = () if output.space is None else (size_of(output.space),)
                batch.outputs[name] = np.zeros((len(rows), *size))
            else:  # A batch leaves NaN where it cannot vouch for a scalar.
                todo[:, column] = output.space is None and np.isnan(batch.outputs[name])
        for row in np.flatnonzero(todo.any(axis=1)).tolist():
            if stop and min(batch.failures, default=row) < row:
                break
            if row in batch.failures:
                continue
            try:
                self._realise(values, row)
                if solutions is None:
                    with self._guarded():
                        self.problem.solve()
                else:
                    group, lane = divmod(row, solutions.shape[2])
                    self.problem.unknowns[0].x.array[:] = solutions[group, :, lane]
                for name, output in itertools.compress(self.outputs.items(), todo[row]):
                    with self._guarded() if output.opaque else nullcontext():
                        batch.outputs[name][row] = output()
            except (MemoryError, OutputError, UnknownInputError):
                raise
            except Exception as error:
                batch.failures[row] = error
        self._check(batch)
        return batch

    def _solve_batch(self, values: Values, samples: int, batch: Batch) -> Floats:
        assert isinstance(self.problem, OwnProblem)
        u, failures = self._tuned.solve(values, samples)
        failures |= self.problem.linear._check(values)
        batch.failures.update({row: SolveError(why) for row, why in failures.items()})
        for name, batched in self._batched.items():
            try:
                with np.errstate(all="ignore"):
                    batch.outputs[name] = batched(values, u, samples)
            except (ArithmeticError, ValueError):  # One at a time will name the sample.
                continue
        return u

    def _realise(self, values: Values, row: int) -> None:
        for source, array in self.inputs:
            array[:] = values[source][row]

    def _check(self, batch: Batch) -> None:
        """Fail the samples with an output that is not finite on any of the group's ranks."""
        for name, rows in batch.outputs.items():
            with np.errstate(all="ignore"):
                totals = rows if rows.ndim == 1 else rows @ np.ones(rows.shape[1])
            if self.group.size > 1:
                everyone = np.array(self.group.allgather(totals))
                totals = np.abs(everyone).max(axis=0)
                if rows.ndim == 1 and (np.ptp(everyone, axis=0) > 1e-9 * totals).any():
                    raise OutputError(
                        f"The output {name!r} differs between the ranks that share the mesh. A "
                        "callable must return the same on all of them: use mesh.comm.allreduce."
                    )
            for row in np.flatnonzero(~np.isfinite(totals)).tolist():
                batch.failures.setdefault(
                    row, SolveError(f"the output {name!r} is NaN or infinite")
                )


def _checked_inputs(inputs: Any) -> list[Any]:
    if inputs is None or isinstance(inputs, RandomInput):
        return [] if inputs is None else [inputs]
    listed = list(inputs.values() if isinstance(inputs, Mapping) else inputs)
    for item in listed:
        if not isinstance(item, RandomInput):
            raise errors.TypeError(
                "inputs must list RandomFields and RandomVariables, but has a "
                f"{type(item).__name__}."
            )
    return listed
