"""Refuse an allocation that cannot succeed, before any memory is taken."""

import ctypes
import os
import resource
from contextlib import suppress
from pathlib import Path

from sfem_fenicsx.runtime import errors

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_RANKS_ON_NODE = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE", "SLURM_NTASKS_PER_NODE")


def memory_per_rank() -> float:
    """Bytes that one rank may use: the machine's or the container's, shared among its ranks."""
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            total = min(total, int(Path(path).read_text()))
    counts = (os.environ.get(name, "") for name in _RANKS_ON_NODE)
    share = total / next((int(text) for text in counts if text.isdigit()), 1)
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return share if limit == resource.RLIM_INFINITY else min(share, limit)


def require_memory(size: float, what: str, remedy: str) -> None:
    """Raise a MemoryError if `what` needs more bytes than this rank can have."""
    available = 0.8 * memory_per_rank()
    if size > available:
        raise errors.MemoryError(
            f"{what} needs {size / 1e9:,.1f} GB of memory, and each rank can use "
            f"{available / 1e9:,.1f} GB. {remedy}"
        )


def return_freed_memory() -> None:
    """Hand the heap's free pages back, where the C library can, before a large array is filled."""
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)
