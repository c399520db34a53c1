"""Communicators, and errors that reach every rank."""

import math
import pickle
import sys
import time
import traceback
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, count
from sfem_fenicsx.runtime.parallel import departures

PATIENCE = 10.0
"""Seconds that a failed rank waits for the ranks that share its mesh, before it aborts the job."""

_COLLECTIVE = "The call is collective: all of the ranks must make it, outside any `if rank == 0`."


def split_comm(ranks_per_sample: int, comm: MPI.Intracomm = MPI.COMM_WORLD) -> MPI.Comm:
    """Split the ranks into groups that each solve their own samples. Collective.

    Args:
        ranks_per_sample: Size of a group. The last group takes the ranks that remain.
        comm: The ranks to split.

    Returns:
        This rank's group, on which to build the mesh.
    """
    wait_for_all(checked_comm(comm), "split_comm")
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
    """Wait for the other ranks to make the same call. Every public collective call does so.

    After a long wait, a rank prints why it waits. If another rank has ended, the job is aborted. If
    the ranks are in different calls, all of them raise.
    """
    if comm.size == 1:
        return
    code = zlib.crc32(call.encode()) >> 1
    own, extremes = np.array([code, -code], dtype="i"), np.zeros(2, dtype="i")
    _wait(comm.Iallreduce(own, extremes, MPI.MAX), comm, call)
    if extremes.sum():
        calls = comm.allgather(call)
        other = next(rank for rank, made in enumerate(calls) if made != calls[0])
        raise errors.RuntimeError(
            f"Rank 0 is in {calls[0]}, while rank {other} is in {calls[other]}. {_COLLECTIVE}"
        )
    if comm.size == MPI.COMM_WORLD.size:
        departures.connect()


def _wait(request: MPI.Request, comm: MPI.Comm, call: str) -> None:
    # In a correct script the first rank often has extra work, so the others wait longer to warn.
    start, hint, ended = time.monotonic(), PATIENCE * (3 if comm.rank else 1), math.inf
    while not request.Test():
        waited = time.monotonic() - start
        if waited > 1.0 and (rank := departures.ended_neighbour(comm)) is not None:
            ended = min(ended, waited)
            if waited > ended + 2.0:  # Allow for a message that it sent before it ended.
                departures.end_job(
                    f"Rank {MPI.COMM_WORLD.rank} is waiting in {call} for rank {rank}, which has "
                    f"ended, so the job is ended. {_COLLECTIVE}"
                )
        if waited > hint:
            hint = math.inf
            print(
                f"Rank {MPI.COMM_WORLD.rank} is waiting in {call} for the other ranks of its "
                f"communicator. {_COLLECTIVE}",
                file=sys.stderr,
                flush=True,
            )
        if waited > 0.05:
            time.sleep(min(waited / 50, 0.01))


def in_common_order(comm: MPI.Comm, mapping: Mapping[Any, Any], what: str) -> dict[Any, Any]:
    """A mapping in the order that it has on the first rank. Collective.

    A dict that is built from a set of names has another order in each process.

    Raises:
        ValueError: On every rank, if they differ in more than order.
    """
    if comm.size == 1:
        return dict(mapping)
    own = list(mapping)
    first = comm.bcast(own)
    with raise_on_all_ranks(comm):
        if odd := set(own) ^ set(first):
            raise errors.ValueError(
                f"The names in {what} differ between rank 0 and rank {comm.rank}: only one of them "
                f"has {sorted(odd, key=str)[:5]}. Give every rank the same names, in any order."
                + (
                    " For a study on each rank, give comm=MPI.COMM_SELF."
                    if what == "outputs"
                    else ""
                )
            )
    return {key: mapping[key] for key in first}


def portable(error: BaseException) -> BaseException:
    """The error itself if it can be pickled, or else a RuntimeError with its message."""
    try:
        if str(pickle.loads(pickle.dumps(error))) == str(error):
            return error
    except Exception:
        pass
    return RuntimeError(f"{type(error).__name__}: {error}")


@contextmanager
def raise_on_all_ranks(comm: MPI.Comm, *, may_block: bool = False) -> Iterator[None]:
    """If the block raises on any rank of `comm`, raise on all of them. Collective.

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
                departures.end_job("".join(traceback.format_exception(error)))
            time.sleep(1e-3)
    request.Wait()
    if anywhere[0]:
        others = comm.allgather(None if error is None else portable(error))
        first = next(other for other in others if other is not None)
        try:  # All raise one type, so that all of them take the same `except`.
            raise error if error is not None and type(others[comm.rank]) is type(first) else first
        finally:  # This frame is in the traceback, and a cycle would be freed on one rank first.
            del error, others, first


def watch_the_ranks(is_collective: bool) -> None:
    """End the job when one rank fails, since the others would wait.

    Args:
        is_collective: Whether all ranks are sure to call this function. If not, they start to watch
            each other in the first collective call that they all make.
    """
    if MPI.COMM_WORLD.size > 1:
        departures.watch_departures()
        if is_collective:
            departures.connect()
