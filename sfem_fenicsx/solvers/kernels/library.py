"""Compile lane kernels with the system's C compiler, and keep them beside DOLFINx's own."""

import ctypes
import functools
import os
import platform
import shlex
import subprocess
import sysconfig
import uuid
from pathlib import Path
from typing import Any

import ffcx
import numpy as np
from dolfinx import jit
from llvmlite import binding

from sfem_fenicsx.linalg.vectors import REGISTER_BYTES
from sfem_fenicsx.runtime import caches
from sfem_fenicsx.runtime.compat import compute_signature
from sfem_fenicsx.runtime.progress import activity
from sfem_fenicsx.solvers.failures import UnsuitedError
from sfem_fenicsx.solvers.kernels import codegen

# None of these flags hides a NaN, which must fail its sample.
_FLAGS = (
    "-fno-math-errno -fno-trapping-math -fno-signed-zeros -freciprocal-math -ffp-contract=fast "
    "-fpeel-loops -fopenmp-simd -fno-strict-aliasing -w -shared -fPIC"
)


def library_for(source: Any, compiler: caches.CompilerOptions, width: int) -> ctypes.CDLL:
    """The compiled `lane_code` of a form, or of an expression with its points.

    Raises:
        UnsuitedError: The C compiler cannot compile the vector extensions.
    """
    jit_options = jit.get_options(dict(compiler.jit_options or {}))
    options = ffcx.get_options({**(compiler.form_options or {}), "scalar_type": np.float64})
    command = [*_compiler(), *jit_options["cffi_extra_compile_args"]]
    settings = repr((options, command, width, _generator())) + caches.exact_digits(source)
    path = jit_options["cache_dir"] / "sfem" / f"{compute_signature([source], settings)}.so"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with activity("Compiling a form"), caches.locked(path.with_suffix(".lock")):
            if not path.exists():
                _build(codegen.lane_code(source, options, width), command, path)
    return ctypes.CDLL(str(path))


def _compiler() -> list[str]:
    """The compiler that DOLFINx uses, aimed at the registers that Numba uses."""
    command = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    target = ["-mcpu=native"]
    if platform.machine() == "x86_64":
        widest = "-mprefer-vector-width=512" if REGISTER_BYTES == 64 else "-mno-avx512f"
        target = ["-march=native", widest]
    return [*command, *target, *_FLAGS.split()]


@functools.cache
def _generator() -> tuple[str, ...]:
    """What else decides the machine code: this processor, and the code that writes the kernels."""
    files = (codegen.HEADER, Path(codegen.__file__))
    return binding.get_host_cpu_features().flatten(), *(x.read_text("utf-8") for x in files)


def _build(code: str, command: list[str], path: Path) -> None:
    private = path.with_suffix(f".{uuid.uuid4().hex}.tmp")
    try:
        arguments = [*command, "-x", "c", "-", "-o", str(private), "-lm"]
        done = subprocess.run(arguments, input=code, text=True, capture_output=True, check=False)
        if done.returncode:
            reason = next((x for x in done.stderr.splitlines() if "error" in x), done.stderr)
            raise UnsuitedError(f"the C compiler refuses its kernels ({reason.strip():.200})")
        private.rename(path)
    finally:
        private.unlink(missing_ok=True)
