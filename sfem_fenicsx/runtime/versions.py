"""The versions that a result depends on."""

import platform
from importlib import import_module

from mpi4py import MPI

from petsc4py import PETSc

__version__ = "0.2.0"


def versions() -> dict[str, str]:
    """The versions of this library and of the libraries under it."""
    found = {"sfem-fenicsx": __version__, "python": platform.python_version()}
    for name in ("dolfinx", "basix", "ffcx", "ufl", "numpy", "scipy", "numba"):
        found[name] = import_module(name).__version__
    mpi, numbers = MPI.get_vendor()
    dotted = (".".join(map(str, parts)) for parts in (PETSc.Sys.getVersion(), numbers))
    return found | dict(zip(("petsc", mpi), dotted, strict=True))
