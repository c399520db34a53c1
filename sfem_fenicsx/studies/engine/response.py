"""Scalar outputs as a function of all inputs' ξ in one vector."""

import functools
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np

from sfem_fenicsx.fields.inputs import InputTransform
from sfem_fenicsx.probability.sampling import streams
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.runtime.errors import SampleError
from sfem_fenicsx.runtime.files.archives import FilePath
from sfem_fenicsx.runtime.parallel.mpi import checked_comm, wait_for_all
from sfem_fenicsx.studies.engine.arguments import Definition
from sfem_fenicsx.studies.engine.batch import Batch, reason_of
from sfem_fenicsx.studies.engine.dead_inputs import require_live_inputs
from sfem_fenicsx.studies.engine.gradients import AdjointGradient
from sfem_fenicsx.studies.engine.journal import Journal, key_of
from sfem_fenicsx.studies.engine.replay import Replayer
from sfem_fenicsx.studies.engine.scheduler import Scheduler, scheduled

NAME = "output"
_MOST_DIFFERENCES = 2000  # variables, where there is no adjoint
_STEP = 1e-3


class Response:
    """Every method is collective over the study's ranks, and gives all of them the same answer.

    The one output `NAME` has a number for each point. Any other outputs have a row.

    Attributes:
        comm: The study's ranks.
        dimension: The length of ξ.
        solves: How many systems have been solved, adjoint ones included.
        unsolved: How many samples have failed where that was tolerated.
        weights: From the last adjoint, this rank's share of the derivatives by the inputs' dofs.
        journal: What has been solved before, if the study has a checkpoint.
    """

    def __init__(self, scheduler: Scheduler, definition: Definition) -> None:
        model = scheduler.evaluator
        for name in (name for name, output in model.outputs.items() if output.shape):
            raise errors.ValueError(
                f"The {name} must be a scalar, such as a form or a PointValue, and not a field "
                "or a profile."
            )
        self._shape = () if NAME in model.outputs else (len(model.outputs),)
        self.scheduler, self.model, self._definition = scheduler, model, definition
        ends = np.cumsum([0, *model.streams.values()]).tolist()
        self._parts = {name: slice(*ends[k : k + 2]) for k, name in enumerate(model.streams)}
        self.dimension, self.solves, self.unsolved = ends[-1], 0, 0
        self.weights: dict[InputTransform, Floats] = {}
        self.comm = scheduler.comm
        self.journal: Journal | None = None
        self._is_solved = False  # Whether the solver holds the point that `value` was last given.

    def require_live_inputs(self) -> None:
        """Refuse a listed input that does not reach the output."""
        require_live_inputs(self.scheduler, self._definition.inputs)

    def keep_in(self, path: FilePath, settings: dict[str, str], stack: ExitStack) -> None:
        """Keep the solves in a checkpoint, which is held until the stack closes."""
        self.journal = Journal(path, self.scheduler, settings, stack)

    def by_input(self, xi: Floats) -> dict[str, Floats]:
        """Each input's part of a vector. Cross-correlated fields have the same."""
        return {source.name: xi[self._parts[source.stream]] for source, _ in self.model.inputs}

    def by_stream(self, xi: Floats) -> dict[str, Floats]:
        """Each stream's part of the last axis."""
        return _split(self._parts, xi)

    def normals(self, seed: tuple[int, ...], indices: Any) -> Floats:
        """Independent ξ, one row for each index."""
        return normals_of(self.model.streams, seed, indices)

    def __call__(self, xi: Floats) -> Floats:
        """The output for each row."""
        return self.each(len(xi), xi.__getitem__)

    def tolerantly(self, xi: Floats) -> Floats:
        """The output for each row, with NaN for a sample that fails."""
        return self.each(len(xi), xi.__getitem__, tolerant=True)

    def _values_in(self, batch: Batch) -> Floats:
        columns = np.column_stack([batch.outputs[name] for name in self.model.outputs])
        return columns.reshape(-1, *self._shape)

    def each(
        self,
        count: int,
        rows_of: Callable[[Ints], Floats],
        measure: Callable[[Floats], Floats] | None = None,
        *,
        tolerant: bool = False,
    ) -> Floats:
        """The output at many points, each of which is generated on the rank that solves it.

        Args:
            count: The number of points.
            rows_of: Gives the ξ of the points with some indices, as rows.
            measure: Takes such rows to further columns, which are returned beside the output.
            tolerant: Give NaN for a sample that fails, instead of raising its error.
        """
        block, journal = self.model.block, self.journal
        if block == 1 and all(source.space is None for source, _ in self.model.inputs):
            block = min(max(count // (8 * self.scheduler.size), 1), 64)  # Drawing is the main cost.

        def solve(first: int, rows: Ints, size: int) -> Batch:
            xi = np.zeros((size, self.dimension))
            xi[rows] = rows_of(first + rows)
            found = {"values": np.full((len(rows), *self._shape), np.nan)}
            if journal is not None:
                keys = [key_of(point) for point in xi[rows]]
                for row, key in enumerate(keys):
                    found["values"][row] = journal.values.get(key, np.nan)
                found["keys"] = np.array(keys, dtype=object)
            if len(new := np.unique(np.nonzero(np.isnan(found["values"]))[0])):
                batch = self.model.evaluate(self.by_stream(xi), rows[new], stop=not tolerant)
                found["values"][new] = self._values_in(batch)
                for row, error in sorted(batch.failures.items()):
                    if not tolerant:
                        message = f"A sample has failed: {reason_of(error)}"
                        raise SampleError(message, first + int(rows[new[row]])) from error
                    found["values"][new[row]] = np.nan
            if measure is not None:
                found["more"] = measure(xi[rows])
            return Batch(found, {})

        todo, indices, parts = np.ones(count, dtype=bool), [], []
        signals = () if journal is None else journal.checkpoint.signals
        for done, found, _ in self.scheduler.solve(todo, solve, block=block, signals=signals):
            values = found["values"]
            indices.append(done)
            parts.append(values if measure is None else np.column_stack([values, found["more"]]))
            if journal is not None:
                journal.values.update(zip(map(bytes, found["keys"]), values, strict=True))
                journal.keep()
        table = np.concatenate(parts)[np.argsort(np.concatenate(indices))]
        self.solves += count
        self.unsolved += int(np.isnan(table.reshape(count, -1)[:, 0]).sum())
        return table

    @functools.cached_property
    def _adjoint(self) -> AdjointGradient | None:
        found = AdjointGradient.of(self.model, *self.model.outputs.values())
        return None if self.comm.allreduce(found is None) else found  # Groups may differ in memory.

    @property
    def gradient_cost(self) -> int:
        """The solves that one gradient takes."""
        return 2 * self.dimension if self._adjoint is None else 1

    @property
    def has_gradient(self) -> bool:
        """Whether there is an adjoint, or the variables are few enough for finite differences."""
        return self.gradient_cost <= 2 * _MOST_DIFFERENCES

    def _require_gradient(self) -> None:
        if not self.has_gradient:
            raise errors.ValueError(
                "A gradient by the adjoint needs one of this library's problems, such as a "
                "LinearProblem, and an output written in UFL with problem.u. Finite differences "
                f"would take {2 * self.dimension:,} solves. Use a series with few modes; or for a "
                "probability, failure_probability or subset_simulation."
            )

    def value(self, xi: Floats) -> Any:
        """The output at one point, in preparation for `gradient` there."""
        if self._adjoint is None:
            self._require_gradient()
            return self._plain(self(xi[None])[0])
        self.solves += 1
        self._is_solved = False
        if self.journal is None:
            return self._solve_alone(xi)
        if (key := key_of(xi, b"alone")) not in self.journal.values:
            self.journal.values[key] = self._solve_alone(xi)
            self.journal.keep()
        return self._plain(self.journal.values[key])

    def _plain(self, value: Any) -> Any:
        return value if self._shape else float(value)

    def _solve_alone(self, xi: Floats) -> Any:
        # Every group solves it, so that each has the fields of the result on its own mesh.
        with self.scheduler.raise_on_all_ranks():
            batch = self.model.evaluate(self.by_stream(xi[None]), np.arange(1), alone=True)
            for error in batch.failures.values():
                raise SampleError(f"The solve has failed: {reason_of(error)}") from error
        self._is_solved = True
        return self.scheduler.comm.bcast(self._plain(self._values_in(batch)[0]))

    def gradient(self, xi: Floats) -> Floats:
        """The gradient at the point that `value` was last given."""
        return self._differences(xi) if self._adjoint is None else self._by_adjoint(xi, 0)

    def jacobian(self, xi: Floats, columns: Ints) -> tuple[Floats, Floats]:
        """The outputs at a point, and the gradients of some of them as rows."""
        values = self.value(xi)
        if self._adjoint is None:
            return values, self._differences(xi).T[columns]
        return values, np.array([self._by_adjoint(xi, k) for k in columns.tolist()])

    def _differences(self, xi: Floats) -> Floats:
        def shifted(indices: Ints) -> Floats:
            rows = np.tile(xi, (len(indices), 1))
            rows[np.arange(len(indices)), indices // 2] += _STEP * (-1.0) ** indices
            return rows

        found = self.each(2 * self.dimension, shifted)
        return (found[::2] - found[1::2]) / (2 * _STEP)

    def _by_adjoint(self, xi: Floats, number: int) -> Floats:
        assert self._adjoint is not None
        self.solves += 1
        key = key_of(xi, b"%d" % number if number else b"")
        if self.journal is not None and key in self.journal.gradients:
            return self.journal.gradients[key].copy()
        if not self._is_solved:
            self._solve_alone(xi)
        with self.scheduler.raise_on_all_ranks():
            gradient, self.weights = self._adjoint(xi, self._parts, number)
        self.scheduler.comm.Bcast(gradient)
        if self.journal is not None:
            self.journal.add_gradient(key, gradient)
        return gradient

    def replayer(self, xi_of: Callable[[int], Floats]) -> Replayer:
        """Runs points again, and keeps nothing of this object alive."""
        parts = self._parts
        return Replayer(
            self._definition, self.model.inputs, lambda k: _split(parts, xi_of(k)[None])
        )


def _split(parts: Mapping[str, slice], xi: Floats) -> dict[str, Floats]:
    return {name: np.ascontiguousarray(xi[..., part]) for name, part in parts.items()}


def normals_of(dimensions: Mapping[str, int], seed: tuple[int, ...], indices: Any) -> Floats:
    """Independent ξ for some streams side by side, one row for each index."""
    return np.hstack([streams.normals(seed, name, indices, n) for name, n in dimensions.items()])


@contextmanager
def response_of(
    study: Definition, comm: MPI.Intracomm, settings: Mapping[str, Any]
) -> Iterator[Response]:
    """Prepare a study whose `outputs` is one output, and put everything back after. Collective."""
    output = study.outputs
    if isinstance(output, Mapping):
        raise errors.TypeError(
            f"This takes one output, but got a dict of {list(output)}. Pick one of them."
        )
    with responses_of(study._replace(outputs={NAME: output}), comm, settings) as response:
        yield response


@contextmanager
def responses_of(
    study: Definition, comm: MPI.Intracomm, settings: Mapping[str, Any]
) -> Iterator[Response]:
    """Prepare a study of named scalar outputs, and put everything back after. Collective."""
    wait_for_all(checked_comm(comm), "a study of scalar outputs")
    with notices.collecting(), scheduled(comm, study, settings) as scheduler:
        yield Response(scheduler, study)
