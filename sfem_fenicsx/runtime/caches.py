"""Compile forms and kernels once, however many ranks start together or were killed before."""

import functools
import shutil
import sys
import time
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import ffcx
import filelock
import numba
import numpy as np
import ufl
from dolfinx import fem, jit
from ufl.algorithms import extract_elements

from sfem_fenicsx.runtime import compat, errors
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.compat import compute_signature
from sfem_fenicsx.runtime.parallel.mpi import raise_on_all_ranks
from sfem_fenicsx.runtime.progress import activity

_READY = "ready"
_ABANDONED = 86400.0  # seconds after which an unfinished compilation is surely dead
_NUMBA = {"error_model": "numpy", "fastmath": {"contract"}}


@dataclass(frozen=True)
class CompilerOptions:
    """The arguments of `dolfinx.fem.form` with which a problem's forms are compiled."""

    form_options: Mapping[str, Any] | None = None
    jit_options: Mapping[str, Any] | None = None
    entity_maps: Sequence[Any] | None = None


DEFAULT_COMPILER = CompilerOptions()
# FFCx otherwise takes a basis function within 1e-6 of zero or one for exactly that.
EXACT_TABLES = CompilerOptions({"table_rtol": 1e-13, "table_atol": 1e-13})


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold a lock on a cache entry. A read-only cache needs none."""
    with ExitStack() as stack:
        with suppress(OSError):
            stack.enter_context(filelock.FileLock(path))
        yield


def exact_digits(source: Any) -> str:
    """All digits of the quadrature points of a form, or of the points of an expression.

    FFCx's signature has them only as NumPy prints them.
    """
    arrays = source[1:] if isinstance(source, tuple) else []
    if isinstance(source, ufl.Form):
        rules = [e.custom_quadrature() for e in extract_elements(source) if e.has_custom_quadrature]
        rules += [integral.metadata().values() for integral in source.integrals()]
        arrays = [x for rule in rules for x in rule if isinstance(x, np.ndarray)]
    return "".join(np.asarray(array, dtype=float).tobytes().hex() for array in arrays)


def _built(source: Any, comm: MPI.Comm, given: CompilerOptions) -> dict[str, Any]:
    """Compile into a cache folder of its own, and return the options that load it. Collective."""
    own = dict(given.jit_options or {})
    options, form_options = jit.get_options(own), ffcx.get_options(dict(given.form_options or {}))
    settings = repr((sys.version, form_options, options["cffi_extra_compile_args"]))
    settings += exact_digits(source)
    folder = options["cache_dir"] / "sfem" / compute_signature([source], settings)
    # The first rank compiles. Then so does one rank on each machine that has a cache of its own.
    for turn in (comm.rank == 0, comm.rank > 0):
        with raise_on_all_ranks(comm):
            if turn and not (folder / _READY).exists():
                with activity("Compiling a form"), locked(folder.with_suffix(".lock")):
                    if not (folder / _READY).exists():
                        _build(source, folder, given)
    return {"timeout": 300} | own | {"cache_dir": folder}


def _build(source: Any, folder: Path, given: CompilerOptions) -> None:
    """Compile in private, and rename the folder once it is whole.

    A lock only saves work, since on some file systems it holds within one machine alone.
    """
    for left in folder.parent.glob(f"{folder.name}.*.part"):  # by a process that was killed
        with suppress(OSError):
            if left.stat().st_mtime < time.time() - _ABANDONED:
                shutil.rmtree(left)
    private, damaged = (folder.with_suffix(f".{uuid.uuid4().hex}.part") for _ in range(2))
    try:
        jit.ffcx_jit(
            MPI.COMM_SELF,
            source,
            form_compiler_options={**(given.form_options or {}), "scalar_type": np.float64},
            jit_options={**(given.jit_options or {}), "cache_dir": private},
        )
        (private / _READY).touch()
        with suppress(OSError):
            if folder.exists() and not (folder / _READY).exists():
                folder.rename(damaged)
        with suppress(OSError):  # Another process was first.
            private.rename(folder)
    finally:
        for path in (private, damaged):
            shutil.rmtree(path, ignore_errors=True)


def compile_form(form: Any, options: CompilerOptions = DEFAULT_COMPILER) -> Any:
    """Compile a form, or lists of forms and None. Collective over their meshes."""
    if isinstance(form, Sequence):
        return [compile_form(part, options) for part in form]
    if not isinstance(form, ufl.Form):
        return fem.form(form)
    chosen = _built(form, compat.mesh_of(form.ufl_domains()[0]).comm, options)
    try:
        return fem.form(
            form,
            form_compiler_options=dict(options.form_options or {}),
            jit_options=chosen,
            entity_maps=options.entity_maps,
        )
    except RuntimeError as error:
        if "entity_maps" not in str(error):
            raise
        raise errors.ValueError(
            "A form has functions of two meshes. Give sfem.LinearProblem entity_maps=[...], "
            "with the map that create_submesh returns; its outputs get them too. For another "
            "kind of problem, compile the output with fem.form(..., entity_maps=...)."
        ) from error


def compile_expression(expression: Any, points: Floats, comm: MPI.Comm) -> fem.Expression:
    """Compile an expression at points of the reference cell. Collective over `comm`."""
    chosen = _built((expression, points), comm, EXACT_TABLES)
    tables = dict(EXACT_TABLES.form_options or {})
    return fem.Expression(expression, points, comm, tables, chosen, np.float64)


@contextmanager
def _compiling(lock: Path) -> Iterator[None]:
    with activity("Compiling kernels"), locked(lock):
        yield


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return compat.njit_without_allocation(function, **_NUMBA)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper that is inlined, because passing its many arguments would cost too much."""
    return compat.njit_without_allocation(function, forceinline=True, **_NUMBA)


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
        compat.guard_compilation(compiled, lambda folder: _compiling(Path(folder, name)))
        return compiled

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return dispatcher()(*arguments)

    return call
