"""Compile forms and kernels once, however many ranks start together or were killed before."""

import fcntl
import functools
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import ffcx
import numba
import numpy as np
import ufl
from dolfinx import fem, jit

from sfem_fenicsx.runtime import compat
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.compat import compute_signature

_NUMBA = {"error_model": "numpy", "fastmath": {"contract"}}


@contextmanager
def locked(path: Path) -> Iterator[bool]:
    """Hold a lock that dies with the process. Yields False where the file system has none."""
    with ExitStack() as stack:
        held = False
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            fcntl.flock(stack.enter_context(path.open("a")), fcntl.LOCK_EX)
            held = True
        yield held


@contextmanager
def _jit_options(source: Any, comm: MPI.Comm) -> Iterator[dict[str, Any]]:
    """Give each form its own cache folder, so that an unfinished compilation can be wiped."""
    options = jit.get_options()
    settings = (sys.version, ffcx.get_options(), options["cffi_extra_compile_args"])
    folder = options["cache_dir"] / "sfem" / compute_signature([source], repr(settings))
    ready = folder / "ready"
    with ExitStack() as stack:
        compiles = comm.rank == 0 and not ready.exists()
        if compiles and stack.enter_context(locked(folder.with_suffix(".lock"))):
            compiles = not ready.exists()
            if compiles:
                shutil.rmtree(folder, ignore_errors=True)
        yield {"cache_dir": folder, "timeout": 300}
        if compiles:
            ready.touch()


def compile_form(form: ufl.Form) -> fem.Form:
    """Compile a form. Collective over its mesh."""
    with _jit_options(form, compat.mesh_of(form.ufl_domains()[0]).comm) as options:
        return fem.form(form, jit_options=options)


def compile_expression(expression: Any, points: Floats, comm: MPI.Comm) -> fem.Expression:
    """Compile an expression at points of the reference cell. Collective over `comm`."""
    with _jit_options((expression, points), comm) as options:
        return fem.Expression(expression, points, comm=comm, jit_options=options, dtype=np.float64)


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return compat.njit_without_allocation(function, **_NUMBA)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function with Numba at its first call, and keep the machine code on disk.

    Numba caches beside the source, or in the user's cache folder if that is read-only. Its index
    is not safe against two writers, so compilation holds a lock. With nowhere to write, the kernel
    is compiled in each process.
    """

    @functools.cache
    def dispatcher() -> Any:
        try:
            compiled = numba.njit(function, cache=True, **_NUMBA)
        except RuntimeError:
            return numba.njit(function, **_NUMBA)
        name = f"{function.__module__}.{function.__name__}.lock"
        compat.guard_compilation(compiled, lambda folder: locked(Path(folder, name)))
        return compiled

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return dispatcher()(*arguments)

    return call
