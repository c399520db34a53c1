"""Refuse an allocation that cannot succeed, before any memory is taken."""

import ctypes
import os
import re
import resource
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

from mpi4py import MPI

from sfem_fenicsx.runtime import cgroups, errors

_LAUNCHERS = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE", "MV2_COMM_WORLD_LOCAL_SIZE")
_SLURM = ("SLURM_STEP_TASKS_PER_NODE", "SLURM_TASKS_PER_NODE", "SLURM_NTASKS_PER_NODE")
_PROCESS_LIMITS = {resource.RLIMIT_AS: "VmSize", resource.RLIMIT_DATA: "VmData"}
_USABLE = 0.8  # Sizes are estimates.
_TRIFLE = 1e6  # bytes, for which the limits are not read
_AGREED: ContextVar[float | None] = ContextVar("agreed_memory", default=None)


def ranks_on_node() -> int:
    """How many ranks the launcher has started on this machine."""
    for name in (*_LAUNCHERS, *_SLURM):
        # Slurm lists the nodes in order: "4(x2),3" is four tasks on each of two, then three.
        runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get(name, ""))
        if not (counts := [int(n) for n, times in runs for _ in range(int(times or 1))]):
            continue
        node = os.environ.get("SLURM_NODEID", "")
        ranks = counts[int(node)] if node.isdigit() and int(node) < len(counts) else max(counts)
        if name in _SLURM and "SLURM_JOB_ID" in os.environ and "SLURM_STEP_ID" not in os.environ:
            ranks = min(ranks, MPI.COMM_WORLD.size)  # A batch script's own command is no task.
        return max(ranks, 1)
    return 1


def _pools() -> Iterator[tuple[float, float, int]]:
    """The size, the free part and the ranks of the machine's memory, and of each control group."""
    machine, ranks = cgroups.numbers_in(cgroups.ROOT / "proc/meminfo"), ranks_on_node()
    total = machine.get("MemTotal") or os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    yield total, machine.get("MemAvailable", total), ranks
    for group in cgroups.limited_groups():
        if group.limit < total:
            yield group.limit, group.limit - group.used(), group.ranks(ranks)


def _process_limits() -> dict[str, float]:
    limits = {name: resource.getrlimit(kind)[0] for kind, name in _PROCESS_LIMITS.items()}
    return {name: limit for name, limit in limits.items() if limit != resource.RLIM_INFINITY}


def memory_per_rank() -> float:
    """One rank's share of the tightest limit, in bytes, whatever is in use.

    Choices of solver go by this, so that they do not change from one moment to the next.
    """
    return min([*(size / ranks for size, _, ranks in _pools()), *_process_limits().values()])


def memory_left(together: int = 1) -> float:
    """The bytes that this rank may still take.

    Args:
        together: How many ranks are known to be about to take as much. Others may have done so
            already, so what is free is not divided among them again.
    """
    status = cgroups.numbers_in(cgroups.ROOT / "proc/self/status")
    left = [memory_per_rank() - status.get("RssAnon", 0)]
    left += [free / min(ranks, together) for _, free, ranks in _pools()]
    left += [limit - status.get(name, 0) for name, limit in _process_limits().items()]
    return _USABLE * max(min(left), 0.0)


@contextmanager
def agreed_memory(comm: MPI.Comm) -> Iterator[None]:
    """Hold every rank to the least memory that any has left, during the block. Collective.

    A size that is the same on all ranks is then refused by all of them, or by none.
    """
    token = _AGREED.set(comm.allreduce(memory_left(comm.size), min) if comm.size > 1 else None)
    try:
        yield
    finally:
        _AGREED.reset(token)


def require_memory(size: float, what: str, remedy: str, comm: MPI.Comm | None = None) -> None:
    """Raise a MemoryError if `what` needs more bytes than this rank has left.

    With `comm` the call is collective, and raises on every rank if any is short.
    """
    if comm is not None and comm.size > 1:
        pairs = comm.allgather((size, memory_left(comm.size)))
        size, available = max(pairs, key=lambda pair: pair[0] - pair[1])
    elif (available := _AGREED.get()) is None:
        available = memory_left() if size > _TRIFLE else memory_per_rank()
    if size > available:
        raise errors.MemoryError(
            f"{what} needs {_amount(size)} of memory, and each rank can use "
            f"{_amount(available)} more. {remedy}"
        )


def _amount(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e9:.2g} GB"


def return_freed_memory() -> None:
    """Hand the heap's free pages back, where the C library can, before a large array is filled."""
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)
