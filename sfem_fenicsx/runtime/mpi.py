"""Communicators, and errors that reach every rank."""

import pickle
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, count

PATIENCE = 10.0
"""Seconds that a failed rank waits for the ranks that share its mesh, before it aborts the job."""


def split_comm(ranks_per_sample: int, comm: MPI.Intracomm = MPI.COMM_WORLD) -> MPI.Comm:
    """Split the ranks into groups that each solve their own samples. Collective.

    Args:
        ranks_per_sample: Size of a group. The last group takes the ranks that remain.
        comm: The ranks to split.

    Returns:
        This rank's group, on which to build the mesh.
    """
    return comm.Split(comm.rank // count("ranks_per_sample", ranks_per_sample), comm.rank)


def checked_comm(comm: Any) -> MPI.Intracomm:
    """Raise unless `comm` is a communicator."""
    if not isinstance(comm, MPI.Intracomm):
        raise errors.TypeError(
            f"comm must be an MPI communicator, but got a {type(comm).__name__}."
        )
    return comm


def summed(comm: MPI.Comm, array: Floats) -> Floats:
    """The sum over the ranks, in place if the array is contiguous. Collective."""
    if comm.size > 1:
        array = np.ascontiguousarray(array)
        comm.Allreduce(MPI.IN_PLACE, array)
    return array


def wait_for_all(comm: MPI.Comm, call: str) -> None:
    """Wait for the other ranks to make the same call, and say so if they are long in coming."""
    if comm.size == 1:
        return
    request, start, told = comm.Ibarrier(), time.monotonic(), False
    while not request.Test():
        if not told and time.monotonic() > start + 3 * PATIENCE:
            told = True
            print(
                f"Rank {comm.rank} is waiting in {call} for the other ranks of its communicator. "
                "The call is collective: all of them must make it, outside any `if rank == 0`.",
                file=sys.stderr,
                flush=True,
            )
        time.sleep(min((time.monotonic() - start) / 20, 0.01))


def portable(error: BaseException) -> BaseException:
    """The error itself if it can be sent to another rank, or else one with its message."""
    try:
        if str(pickle.loads(pickle.dumps(error))) == str(error):
            return error
    except Exception:
        pass
    return RuntimeError(f"{type(error).__name__}: {error}")


def abort(error: BaseException) -> None:
    """Print the error and end every rank of the job."""
    sys.stdout.flush()
    print("".join(traceback.format_exception(error)), file=sys.stderr, flush=True)
    time.sleep(0.5)  # for the launcher to forward the text
    MPI.COMM_WORLD.Abort(1)


@contextmanager
def together(comm: MPI.Comm, *, may_block: bool = False) -> Iterator[None]:
    """Raise on every rank of `comm` what the block raises on any. Collective.

    Args:
        comm: The ranks that run the block.
        may_block: The block has collective calls, in which the other ranks may wait for the one
            that failed. That rank then aborts the job. `comm` must be one that the block never
            uses.
    """
    if comm.size == 1:
        yield
        return
    start = time.monotonic()
    error: BaseException | None = None
    try:
        yield
    except (Exception, SystemExit) as caught:
        error = caught
    failed, anywhere = np.array([error is not None], dtype="i"), np.zeros(1, dtype="i")
    request = comm.Iallreduce(failed, anywhere, MPI.MAX)
    if error is not None and may_block:
        deadline = time.monotonic() + PATIENCE + 10 * (time.monotonic() - start)
        while not request.Test():
            if time.monotonic() > deadline:
                abort(error)
            time.sleep(1e-3)
    request.Wait()
    if anywhere[0]:
        others = comm.allgather(None if error is None else portable(error))
        try:
            raise error or next(other for other in others if other is not None)
        finally:  # This frame is in the traceback, and a cycle would be freed on one rank first.
            del error, others


def abort_on_uncaught_errors() -> None:
    """End the whole job when one rank dies of an exception, since the others would wait for it."""
    previous = sys.excepthook

    def hook(*details: Any) -> None:
        previous(*details)
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(1.0)  # for other ranks with the same error to report it too
        MPI.COMM_WORLD.Abort(1)

    if MPI.COMM_WORLD.size > 1:
        sys.excepthook = hook
