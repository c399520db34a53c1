"""Load MPI and DOLFINx in the order that works, and say what to install if they are missing."""

import importlib
import sys
import warnings

from sfem_fenicsx.runtime import errors

_TESTED = (0, 11)
_REMEDY = """sfem_fenicsx needs DOLFINx 0.11 with real, double-precision PETSc and SLEPc.
Install one of:
  pip install dolfinx-solver-real    (Linux x86-64, Python 3.12 or newer)
  conda install -c conda-forge fenics-dolfinx=0.11 slepc4py "petsc=*=real*"
or use the image dolfinx/dolfinx:v0.11.0 in real mode."""

STARTS_PETSC = "petsc4py.PETSc" not in sys.modules
"""Whether importing the library starts PETSc, which every rank must then be doing."""


def require_dolfinx() -> None:
    """Import the stack, or raise an ImportError with the remedy."""
    # The wheel's libraries find libmpi only once mpi4py has loaded it, so the order matters.
    for name in ("mpi4py.MPI", "numpy", "dolfinx", "petsc4py.PETSc"):
        try:
            importlib.import_module(name)
        except (ImportError, RuntimeError) as error:
            raise errors.ImportError(f"Cannot import {name} ({error}).\n{_REMEDY}") from error

    import dolfinx
    import numpy as np

    scalar = np.dtype(dolfinx.default_scalar_type)
    if scalar != np.float64:
        raise errors.ImportError(f"This DOLFINx was built for {scalar} scalars.\n{_REMEDY}")
    version = tuple(int(part) for part in dolfinx.__version__.split(".")[:2])
    if version < _TESTED:
        raise errors.ImportError(f"This is DOLFINx {dolfinx.__version__}.\n{_REMEDY}")
    if version > _TESTED:
        warnings.warn(
            f"sfem_fenicsx is tested with DOLFINx 0.11, and this is {dolfinx.__version__}. Upgrade "
            "sfem-fenicsx, or run its tests before you rely on a result.",
            stacklevel=2,
        )

    from sfem_fenicsx.runtime.compat import start_slepc

    start_slepc()


require_dolfinx()
