"""Create PETSc's linear solvers, and check their results. Every function is collective."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from sfem_fenicsx.runtime import compat, errors
from sfem_fenicsx.runtime.errors import SolveError
from sfem_fenicsx.solvers.failures import SingularError
from sfem_fenicsx.solvers.petsc.matrices import (
    destroying,
    fill_with_noise,
    is_csr,
    is_singular,
    is_symmetric,
    row_scales,
)

_PREFIXES = (f"sfem{number}_" for number in itertools.count())
_SUSPECT = 1e9  # A scaled solution this many times its load triggers the singularity test.


def direct_options(symmetric: bool, room: int) -> dict[str, Any]:
    """The options of the default direct solver, with `room` per cent spare memory for pivoting."""
    options: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "cholesky" if symmetric else "lu"}
    if PETSc.Sys.hasExternalPackage("mumps"):
        options |= {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": room}
    return options


def make_solver(
    matrices: list[PETSc.Mat],
    options: Mapping[str, Any],
    prefix: str | None,
    splits: list[tuple[str, PETSc.IS]],
) -> PETSc.KSP:
    """Create and set up a solver. A second matrix, if given, builds the preconditioner."""
    given = dict(options)
    if (given.get("pc_type"), given.get("pc_factor_mat_solver_type")) == ("cholesky", "mumps"):
        # Otherwise ScaLAPACK takes the root, whose negative pivots MUMPS does not count.
        given.setdefault("mat_mumps_icntl_13", 1)
    if given.get("pc_factor_mat_solver_type") == "mumps":
        given.setdefault("mat_mumps_icntl_48", 0)  # Or else a change of threads is an error.
    ksp = PETSc.KSP().create(matrices[0].comm)
    ksp.setOperators(*matrices)
    ksp.setOptionsPrefix(prefix or next(_PREFIXES))
    database = PETSc.Options(ksp.getOptionsPrefix())
    for key, value in given.items():
        database[key] = value
    try:
        # Factorisation packages and inner solvers read their options only when set up.
        ksp.setFromOptions()
        if splits and ksp.getPC().getType() == "fieldsplit":
            ksp.getPC().setFieldSplitIS(*splits)
        strict = ksp.getErrorIfNotConverged()
        ksp.setErrorIfNotConverged(False)
        ksp.setUp()
        ksp.getPC().setUpOnBlocks()
        if ksp.getPC().getType() == "fieldsplit":
            for inner in ksp.getPC().getFieldSplitSubKSP():
                inner.setUp()
        ksp.setErrorIfNotConverged(strict and ksp.getType() != "preonly")
    except PETSc.Error as error:
        raise errors.ValueError(f"PETSc refuses petsc_options={dict(options)}:\n{error}") from None
    finally:
        for key in given:
            del database[key]
    return ksp


def failure_of(ksp: PETSc.KSP) -> int:
    """PETSc's code for the failure of the preconditioner on any rank, or zero."""
    return ksp.comm.tompi4py().allreduce(abs(ksp.getPC().getFailedReason()), max)


def negative_pivots(ksp: PETSc.KSP) -> int | None:
    """The number of negative eigenvalues, or None if the solver does not report it."""
    pc = ksp.getPC()
    if pc.getType() != "cholesky" or pc.getFailedReason():
        return None
    return compat.negative_pivots(pc.getFactorMatrix(), pc.getFactorSolverType())


def require_symmetric_for_cholesky(ksp: PETSc.KSP) -> None:
    """Raise if a Cholesky factorisation would solve with half of an unsymmetric matrix."""
    A = ksp.getOperators()[0]
    halves = ksp.getType() == "preonly" and ksp.getPC().getType() == "cholesky"
    if halves and is_csr(A) and not is_symmetric(A):
        raise SolveError('the matrix is not symmetric, so give "pc_type": "lu" and not "cholesky"')


def probe(ksp: PETSc.KSP) -> bool:
    """Solve for a random load, and raise if the solution shows that the matrix is singular.

    The sample's own load is not enough: if it is in balance, it gives one of many solutions.

    Returns:
        Whether the solver converged. If it did not, the test is inconclusive.
    """
    A = ksp.getOperators()[0]
    if not is_csr(A) or A.getNullSpace().handle:
        return True
    with destroying(*A.createVecs()) as (x, b):
        fill_with_noise(b)
        b.array[:] *= np.sqrt(row_scales(A))
        if converged := _solves(ksp, b, x):
            require_bounded(ksp, b, x)
    return converged


def require_bounded(ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
    """Raise if a solution is huge for its load, and the matrix then proves singular."""
    A = ksp.getOperators()[0]
    scales = np.maximum(row_scales(A), np.finfo(float).tiny)
    with np.errstate(all="ignore"):
        sizes = np.array([x.array_r**2 @ scales, b.array_r**2 @ (1 / scales)])
    solution, load = A.comm.tompi4py().allreduce(sizes)
    if not solution <= _SUSPECT**2 * load and is_singular(A, lambda b, x: _solves(ksp, b, x)):
        raise SingularError


def _solves(ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> bool:
    x.zeroEntries()
    try:
        ksp.solve(b, x)
    except PETSc.Error:
        if ksp.getConvergedReason() >= 0 and not ksp.getPC().getFailedReason():
            raise
    if ksp.getType() == "preonly" and failure_of(ksp) in (1, 2):  # a zero pivot
        raise SingularError
    return ksp.getConvergedReason() > 0
