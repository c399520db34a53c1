"""One BLAS thread a rank."""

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
    """Limit BLAS to one thread. NumPy and SciPy otherwise start one a core in every rank."""
    return _controller().limit(limits=1)


def own_cores() -> AbstractContextManager[Any]:
    """Limit BLAS to one thread under MPI, and leave a serial program its threads."""
    return _controller().limit(limits=1 if MPI.COMM_WORLD.size > 1 else None)
