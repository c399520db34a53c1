"""Free the distributed PETSc objects of problems that have been dropped.

Destruction is collective, so petsc4py only sets such objects aside, on their communicator. They
keep their memory and their own communicators until all ranks ask for a clean-up together.
"""

import weakref
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from sfem_fenicsx.runtime.parallel.mpi import summed

_SAME = (MPI.IDENT, MPI.CONGRUENT)
_OWNERS: dict[weakref.ref[Any], PETSc.Comm] = {}


def free_later(owner: Any, comm: MPI.Intracomm) -> None:
    """Note an owner of PETSc objects, and clean up after these ranks' dead ones. Collective."""
    if comm.size > 1:
        free_dropped(comm)
        # PETSc's duplicate is the one that its objects use, and it outlives the mesh's own.
        _OWNERS[weakref.ref(owner)] = PETSc.Comm(comm).duplicate()


def free_dropped(comm: MPI.Comm) -> None:
    """Clean up after the owners that have died on all of these ranks. Collective."""
    same = [key for key, old in _OWNERS.items() if old.tompi4py().Compare(comm) in _SAME]
    alive = summed(comm, np.array([key() is not None for key in same], dtype=float))
    for key, ranks in zip(same, alive, strict=True):
        if not ranks:
            PETSc.garbage_cleanup(_OWNERS[key])
            _OWNERS.pop(key).destroy()
