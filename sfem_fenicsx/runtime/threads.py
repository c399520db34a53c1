"""Limit BLAS to one thread on each rank."""

import functools
from contextlib import AbstractContextManager
from typing import Any

from mpi4py import MPI

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the libraries are listed)
from threadpoolctl import ThreadpoolController


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[Any]:
    """Limit BLAS to one thread. NumPy and SciPy otherwise start one a core in every rank.

    Under MPI that goes for OpenMP too. A serial program keeps those threads, since a MUMPS solver
    of its own fails if their number changes between two factorisations.
    """
    return _controller().limit(limits=1, user_api=None if MPI.COMM_WORLD.size > 1 else "blas")


def own_cores() -> AbstractContextManager[Any]:
    """Limit BLAS to one thread under MPI, and leave a serial program its threads."""
    return _controller().limit(limits=1 if MPI.COMM_WORLD.size > 1 else None)
