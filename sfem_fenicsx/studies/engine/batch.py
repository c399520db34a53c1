"""The outputs and the failures of a batch of samples."""

import traceback
from collections.abc import Mapping
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from sfem_fenicsx.outputs.base import Output, OutputError
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.runtime.errors import SolveError


class Batch(NamedTuple):
    """Each output's rows, one for each sample, and the errors of the samples that have failed."""

    outputs: dict[str, Floats]
    failures: dict[int, Exception]

    def solved(self, count: int, stop: bool) -> slice | Ints:
        """The rows that have outputs. With `stop`, none was solved after the first failure."""
        if stop or not self.failures:
            return slice(min(self.failures, default=count))
        return np.delete(np.arange(count), list(self.failures))


def check_outputs(batch: Batch, outputs: Mapping[str, Output], group: MPI.Comm) -> None:
    """Fail the samples with an output that is not finite on any of the group's ranks."""
    for name, rows in batch.outputs.items():
        with np.errstate(all="ignore"):
            totals = rows.reshape(len(rows), -1) @ np.ones(rows[0].size)
        if group.size > 1:
            everyone = np.array(group.allgather(totals))
            totals = np.abs(everyone).max(axis=0)
            if outputs[name].space is None and (np.ptp(everyone, axis=0) > 1e-9 * totals).any():
                raise OutputError(
                    f"The output {name!r} differs between the ranks that share the mesh. A "
                    "callable must return the same on all of them: use mesh.comm.allreduce."
                )
        for row in np.flatnonzero(~np.isfinite(totals)).tolist():
            batch.failures.setdefault(row, SolveError(f"the output {name!r} is NaN or infinite"))


def reason_of(error: BaseException) -> str:
    """Why a sample has failed, as a sentence."""
    text = str(error) if isinstance(error, SolveError) else f"{type(error).__name__}: {error}"
    return text.strip().rstrip(".") + "."


def without_frames(error: Exception) -> Exception:
    """Replace an error's traceback by a note with the same text.

    Its frames would keep the problem in a reference cycle. Each rank would then free its PETSc
    objects at another time, which is collective, and hang.
    """
    trace = "".join(traceback.format_tb(error.__traceback__))
    error.add_note(f"It was raised here:\n{trace.rstrip()}")
    links: list[BaseException | None] = [error]
    while links:
        if (link := links.pop()) is not None and link.__traceback__ is not None:
            link.__traceback__ = None
            links += [link.__cause__, link.__context__]
    return error
