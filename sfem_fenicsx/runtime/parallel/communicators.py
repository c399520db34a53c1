"""Refuse to go on before MPI's communicators run out.

DOLFINx aborts the job when it can get no more, and MUMPS reports a failed factorisation.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from mpi4py import MPI

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.memory import agreed_memory
from sfem_fenicsx.runtime.parallel.garbage import free_dropped
from sfem_fenicsx.runtime.parallel.mpi import raise_on_all_ranks, wait_for_all

_RESERVE = 64  # A mesh, a model and its solver take about 40 at their peak.


def _has_reserve() -> bool:
    taken: list[MPI.Comm] = []
    with suppress(MPI.Exception):
        while len(taken) < _RESERVE:
            taken.append(MPI.COMM_SELF.Dup())
    for comm in taken:
        comm.Free()
    return len(taken) == _RESERVE


def require_communicators(comm: MPI.Comm) -> None:
    """Raise on every rank unless each has communicators for one more study. Collective."""
    if comm.allreduce(_has_reserve(), MPI.LAND):
        return
    gc.collect()
    free_dropped(comm)
    if not comm.allreduce(_has_reserve(), MPI.LAND):
        raise errors.RuntimeError(
            f"MPI has fewer than {_RESERVE} communicators left, of 2,048 in MPICH. Each mesh and "
            "each problem holds some, and a result keeps both alive for replay. In a sweep, keep "
            'the numbers, as result["settlement"], or save each result, and let the result and its '
            "model go. Or make one model, and change the values of its Constants."
        )


@contextmanager
def setting_up(comm: MPI.Intracomm, call: str) -> Iterator[None]:
    """Make a public object on all ranks, with one budget of memory. Collective.

    An error on some ranks is raised on all, or ends the job if the others wait for those.
    """
    wait_for_all(comm, call)
    require_communicators(comm)
    own = comm.Dup()
    try:
        with agreed_memory(own), raise_on_all_ranks(own, may_block=True):
            yield
    finally:
        own.Free()
