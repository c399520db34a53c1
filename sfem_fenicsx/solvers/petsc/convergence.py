"""Check that a PETSc solver has really converged, in any units. Every function is collective.

PETSc compares the norm of the residual with a tolerance. The rows may have different units, such as
a Dirichlet row in metres beside a flow of 1e-9 m³/s. The large rows then hide the small ones.
"""

import numpy as np
from petsc4py import PETSc

from sfem_fenicsx.runtime.errors import SolveError
from sfem_fenicsx.solvers.petsc.matrices import destroying, is_csr, row_scales

_OTHER_THREADS = -58  # the error code of MUMPS for a changed number of threads
_LEAST_TOLERANCE, _SLACK = 1e-5, 100  # A solution may err by max(1e-5, 100 × the solver's rtol).
_RESTARTS = 4


def require_converged(solver: PETSc.Object) -> None:
    """Raise unless a KSP, a SNES, a TS or an EPS says that it has converged."""
    if (reason := solver.getConvergedReason()) >= 0:
        return
    if any(x.getMumpsInfog(1) == _OTHER_THREADS for _, x in _failed_factors(solver)):
        raise SolveError(
            "MUMPS has factorised before with another number of threads. Set "
            'OMP_NUM_THREADS=1, or give petsc_options "mat_mumps_icntl_48": 0'
        )
    names = [name for name, code in vars(solver.ConvergedReason).items() if code == reason]
    done = solver.getStepNumber() if isinstance(solver, PETSc.TS) else solver.getIterationNumber()
    raise SolveError(
        f"the solver did not converge ({max(names, key=len, default=reason)} after {done} "
        "iterations). Check the supports and the petsc_options"
    )


def check_users_solver(solver: PETSc.Object, is_plain_solve: bool = True) -> None:
    """Check the last solve of a user's solver, and leave the solver ready for the next solve.

    Newton's method is continued if it has stopped too early. The residual is not checked for a
    transposed solve, or for a solve with several loads.
    """
    try:
        require_converged(solver)
        if isinstance(solver, PETSc.SNES):
            _finish_newton(solver)
        elif isinstance(solver, PETSc.KSP) and is_plain_solve:
            require_accurate(solver)
    except SolveError:
        renew_failed_factors(solver)
        raise


def require_accurate(ksp: PETSc.KSP) -> None:
    """Raise unless an iterative solve's residual is small, with each row scaled to unit size."""
    A, reason = ksp.getOperators()[0], ksp.getConvergedReason()
    is_by_tolerance = reason not in (0, ksp.ConvergedReason.CONVERGED_ITS)
    if not is_by_tolerance or not is_csr(A) or A.getNullSpace().handle or ksp.type == "lsqr":
        return
    b, x, scales = ksp.getRhs(), ksp.getSolution(), row_scales(A)
    if b == x:  # The solution has replaced the load.
        return
    scales[scales == 0] = np.inf
    with destroying(b.duplicate()) as product:
        A.mult(x, product)
        parts = (b.array_r - product.array_r) / scales, b.array_r / scales, x.array_r
    residual, *sizes = np.sqrt(A.comm.tompi4py().allreduce(np.square(parts).sum(axis=1)))
    if residual > max(_SLACK * ksp.rtol, _LEAST_TOLERANCE) * sum(sizes):
        raise SolveError(
            "the solver stopped early, since its equations differ greatly in size, or are smaller "
            'than its ksp_atol. Leave ksp_atol out, and precondition, as with "pc_type": "jacobi"'
        )


def _finish_newton(snes: PETSc.SNES) -> None:
    """Continue until the next Newton step would be small relative to the solution."""
    is_counted = snes.getConvergedReason() == snes.ConvergedReason.CONVERGED_ITS
    if snes.getType() not in ("newtonls", "newtontr") or is_counted:
        return
    x, rhs, atol = snes.getSolution(), snes.getRhs(), snes.atol
    size = 0.0
    for _ in range(_RESTARTS):
        size = max(size, x.norm())
        if _next_step(snes) <= max(_SLACK * snes.rtol, _LEAST_TOLERANCE) * size:
            return
        done, snes.atol = snes.its, 0.0
        try:
            snes.solve(rhs if rhs.handle else None, x)
        except PETSc.Error:
            require_converged(snes)
            raise
        finally:
            snes.its, snes.atol = snes.its + done, atol
        require_converged(snes)
    raise SolveError("Newton's steps do not become small. Check the supports and the Jacobian")


def _next_step(snes: PETSc.SNES) -> float:
    """The norm of the next Newton step, estimated with the last Jacobian."""
    ksp, residual = snes.getKSP(), snes.getFunction()[0]
    if not (norm := residual.norm()):
        return 0.0
    if not snes.its:
        matrices = snes.getJacobian()[:2]
        snes.computeJacobian(snes.getSolution(), *matrices)
        ksp.setOperators(*matrices)
    with destroying(residual.copy(), residual.duplicate()) as (load, step):
        load.scale(1 / norm)  # An absolute tolerance would take a small residual for zero.
        step.zeroEntries()
        ksp.solve(load, step)
        return norm * step.norm()


def _failed_factors(solver: PETSc.Object) -> list[tuple[PETSc.PC, PETSc.Mat]]:
    """The MUMPS factorisations inside a solver that have failed, with their preconditioners."""
    if isinstance(solver, PETSc.SNES | PETSc.TS):
        solver = solver.getKSP()
    if not isinstance(solver, PETSc.KSP) or not (pc := solver.getPC()).getFailedReason():
        return []
    if pc.getType() == "fieldsplit":
        return [x for inner in pc.getFieldSplitSubKSP() for x in _failed_factors(inner)]
    is_mumps = pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps"
    return [(pc, pc.getFactorMatrix())] if is_mumps else []


def renew_failed_factors(solver: PETSc.Object) -> None:
    """Restart a failed MUMPS with its settings, since it would refuse every later matrix."""
    for pc, old in _failed_factors(solver):
        switches = {k: old.getMumpsIcntl(k) for k in (*range(6, 9), *range(10, 15), *range(22, 25))}
        switches |= {k: old.getMumpsIcntl(k) for k in (28, 29, 35, 48)}
        levels = {k: old.getMumpsCntl(k) for k in (1, 2, 3, 4, 5, 7)}
        matrices = pc.getOperators()
        pc.reset()
        pc.setOperators(*matrices)
        pc.setFactorSetUpSolverType()
        for k, switch in switches.items():
            pc.getFactorMatrix().setMumpsIcntl(k, switch)
        for k, level in levels.items():
            pc.getFactorMatrix().setMumpsCntl(k, level)
