"""The general path: DOLFINx assembles and PETSc solves, one sample at a time."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.fem import petsc
from petsc4py import PETSc

from sfem_fenicsx.fields.inputs import at_medians
from sfem_fenicsx.meshes.spaces import global_size
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.errors import SolveError
from sfem_fenicsx.solvers import failures
from sfem_fenicsx.solvers.garbage import free_later
from sfem_fenicsx.solvers.matrices import destroying, everywhere, is_singular, is_symmetric
from sfem_fenicsx.solvers.system import System

ITERATIVE_FROM = {1: math.inf, 2: 2_000_000, 3: 100_000}
"""By the mesh's dimension, the dofs from which multigrid is tried before a factorisation."""

_MULTIGRID = {
    "ksp_type": "cg", "ksp_rtol": 1e-10, "ksp_max_it": 1000, "pc_type": "gamg",
    "pc_gamg_reuse_interpolation": True,
}  # fmt: skip
_PREFIXES = (f"sfem{number}_" for number in itertools.count())


def reason_name(solver: Any) -> str:
    """Why a KSP or a SNES stopped, in PETSc's words."""
    reason = solver.getConvergedReason()
    names = [name for name, code in vars(solver.ConvergedReason).items() if code == reason]
    return max(names, key=len, default=str(reason))


def require_converged(solver: Any) -> None:
    """Raise unless a KSP or a SNES has converged. DOLFINx does not look."""
    if solver.getConvergedReason() < 0:
        raise SolveError(
            f"the solver did not converge ({reason_name(solver)} after "
            f"{solver.getIterationNumber()} iterations). Check the supports and the petsc_options"
        )


def require_regular(ksp: PETSc.KSP) -> None:
    """Raise if the solver's matrix is singular and no null space was declared for it."""
    A = ksp.getOperators()[0]
    if "aij" not in A.getType() or A.getNullSpace().handle:
        return

    def solve(b: PETSc.Vec, x: PETSc.Vec) -> bool:
        x.zeroEntries()
        try:
            ksp.solve(b, x)
        except PETSc.Error:
            if ksp.getConvergedReason() >= 0 and not ksp.getPC().getFailedReason():
                raise
        if ksp.getType() == "preonly" and ksp.getPC().getFailedReason() in (1, 2):  # a zero pivot
            raise SolveError(failures.SINGULAR)
        return ksp.getConvergedReason() > 0

    if is_singular(A, solve):
        raise SolveError(failures.SINGULAR)


def _ghosted_vector(V: Any) -> PETSc.Vec:
    """A vector on the mesh's communicator, where `free_later` looks. DOLFINx's is on another."""
    dofs, block = V.dofmap.index_map, V.dofmap.index_map_bs
    size = (dofs.size_local * block, dofs.size_global * block)
    return PETSc.Vec().createGhost(dofs.ghosts.astype(PETSc.IntType), size, block, V.mesh.comm)


class GeneralPath:
    """Solves with the present values of every coefficient. All methods are collective."""

    def __init__(
        self, system: System, options: Mapping[str, Any] | None, prefix: str | None
    ) -> None:
        self._system, self._options, self._prefix = system, options, prefix
        free_later(self, system.comm)
        self._solvers: dict[bool, PETSc.KSP] = {}
        self._assembled = system.watch(system.a, random=True)
        self._studied = system.watch(system.a)
        self._A = self._matrix = petsc.create_matrix(system.compiled_a)
        self._b = _ghosted_vector(system.space)
        self._load, self._x = self._A.createVecs()
        self._T = self._tie_matrix() if system.ties else None
        self._definite = False
        V = system.space
        large = global_size(V) >= ITERATIVE_FROM[V.mesh.topology.dim]
        plain = V.ufl_element().family_name == "P" and not V.ufl_element().discontinuous
        self._multigrid = options is None and large and plain

    @property
    def description(self) -> str:
        """How the systems are solved, once `prepare` has run."""
        pc = self.ksp.getPC()
        package = f" by {pc.getFactorSolverType()}" if pc.getType() in ("cholesky", "lu") else ""
        return f"PETSc solves by {self.ksp.getType()} and {pc.getType()}{package}"

    def __del__(self) -> None:
        # Destruction is collective, so with several ranks it is left to free_later.
        if self._system.comm.size == 1:
            for item in (*self._solvers.values(), *vars(self).values()):
                if isinstance(item, PETSc.Object):
                    item.destroy()

    def prepare(self) -> None:
        """Study the matrix at the medians, which also is where a preconditioner starts."""
        if self._studied.changed():
            with at_medians(self._system.inputs):
                self._forget_multigrid()
                self._factorise()
                if self._multigrid and not self._multigrid_converges():
                    self._forget_multigrid()
                    self._multigrid = False
                    self._factorise()
                require_regular(self.ksp)
                self._definite = self._negative_pivots() == 0
            self._studied.record()

    def _forget_multigrid(self) -> None:
        """Its interpolations come from the medians, and are kept for every sample."""
        if self._multigrid and True in self._solvers:
            self._solvers.pop(True).destroy()
        self._assembled.forget()

    def _multigrid_converges(self) -> bool:
        self._load.set(1.0)
        self.ksp.solve(self._load, self._x)
        return self.ksp.getConvergedReason() > 0 and self.ksp.getIterationNumber() < 200

    def solve(self) -> None:
        """Write the solution into `u`."""
        system, b = self._system, self._b
        self.prepare()
        self._factorise()
        with b.localForm() as local:
            local.set(0.0)
        petsc.assemble_vector(b, system.compiled_L)
        petsc.apply_lifting(b, [system.compiled_a], bcs=[system.bcs])
        b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        petsc.set_bc(b, system.bcs)
        self._solve_for(b, system.u, self.ksp.solve)

    def solve_transposed(self, x: Any) -> None:
        """Replace the Function x by A⁻ᵀ x, with the last matrix and zero at the fixed dofs."""
        b = self._b
        b.array[:] = np.where(self._system.fixed, 0.0, x.x.array)[: b.local_size]
        # Not every preconditioner has a transpose.
        self._solve_for(
            b, x, self.ksp.solve if is_symmetric(self._matrix) else self.ksp.solveTranspose
        )

    def _solve_for(self, b: PETSc.Vec, u: Any, solve: Any) -> None:
        if self._T is not None:
            self._T.multTranspose(b, self._load)
        self._x.zeroEntries()
        try:
            solve(b if self._T is None else self._load, self._x)
        except PETSc.Error:
            require_converged(self.ksp)
            raise
        indefinite = (
            self.ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_MAT
        )
        if (self._multigrid and indefinite) or (self._definite and self._negative_pivots()):
            raise SolveError(failures.NOT_DEFINITE)
        require_converged(self.ksp)
        if not everywhere(self._system.comm, np.isfinite(self._x.array_r)):
            raise SolveError(failures.NOT_FINITE)
        if self._T is not None:
            self._T.mult(self._x, self._load)
        u.x.array[: b.local_size] = (self._x if self._T is None else self._load).array_r
        u.x.scatter_forward()

    def _factorise(self) -> None:
        """Assemble unless nothing has changed, in which case PETSc keeps its factors."""
        if not self._assembled.changed():
            return
        self._assembled.forget()
        self._A.zeroEntries()
        petsc.assemble_matrix(self._A, self._system.compiled_a, bcs=self._system.bcs)
        self._A.assemble()
        if not np.isfinite(self._A.norm(PETSc.NormType.FROBENIUS)):
            raise SolveError("the matrix holds NaN or infinity. Check the coefficients' ranges")
        if self._T is not None:
            self._condense()
        symmetric = self._options is None and is_symmetric(self._matrix)
        if symmetric not in self._solvers:
            self._solvers[symmetric] = self._make_solver(symmetric)
        self.ksp = self._solvers[symmetric]
        self._assembled.record()

    def _negative_pivots(self) -> int | None:
        """The number of negative eigenvalues, where the solver can tell."""
        pc = self.ksp.getPC()
        if pc.getType() != "cholesky" or pc.getFailedReason():
            return None
        if pc.getFactorSolverType() == "mumps":
            return int(pc.getFactorMatrix().getMumpsInfog(12))
        if pc.getFactorSolverType() == "petsc":
            return int(pc.getFactorMatrix().getInertia()[0])
        return None

    def _make_solver(self, symmetric: bool) -> PETSc.KSP:
        options = self._options
        if symmetric and self._multigrid:
            options = _MULTIGRID
            self._declare_rigid_motions()
        elif options is None:
            options = {"ksp_type": "preonly", "pc_type": "cholesky" if symmetric else "lu"}
            if PETSc.Sys.hasExternalPackage("mumps"):
                # The room lets a sample pivot differently from the medians.
                options |= {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
        ksp = PETSc.KSP().create(self._A.comm)
        ksp.setOperators(self._matrix)
        ksp.setOptionsPrefix(self._prefix or next(_PREFIXES))
        database = PETSc.Options(ksp.getOptionsPrefix())
        for key, value in options.items():
            database[key] = value
        try:
            # Factorisation packages and inner solvers read their options only when set up.
            ksp.setFromOptions()
            strict = ksp.getErrorIfNotConverged()
            ksp.setErrorIfNotConverged(False)
            ksp.setUp()
            ksp.getPC().setUpOnBlocks()
            ksp.setErrorIfNotConverged(strict and ksp.getType() != "preonly")
        except PETSc.Error as error:
            raise errors.ValueError(
                f"PETSc refuses petsc_options={dict(options)}:\n{error}"
            ) from None
        finally:
            for key in options:
                del database[key]
        return ksp

    def _declare_rigid_motions(self) -> None:
        V = self._system.space
        if tuple(V.value_shape) == (dim := V.mesh.geometry.dim,):
            x = self._matrix.createVecRight()
            x.array[:] = V.tabulate_dof_coordinates()[: x.local_size // dim, :dim].ravel()
            with destroying(x, PETSc.NullSpace().createRigidBody(x)) as (_, motions):
                self._matrix.setNearNullSpace(motions)

    def _tie_matrix(self) -> PETSc.Mat:
        """T, which copies each tie's first dof to the others."""
        first, end = self._x.owner_range
        leaders = np.arange(first, end)
        for tie in self._system.ties:
            least = first + tie.min() if len(tie) else self._x.size
            leaders[tie] = self._system.comm.allreduce(least, MPI.MIN)
        self._followers = leaders != np.arange(first, end)
        starts = np.arange(end - first + 1, dtype=PETSc.IntType)
        arrays = (starts, leaders.astype(PETSc.IntType), np.ones(end - first))
        sizes, block = self._A.getSizes(), self._A.getBlockSize()
        return PETSc.Mat().createAIJ(sizes, bsize=block, csr=arrays, comm=self._A.comm)

    def _condense(self) -> None:
        """Form Tᵀ A T, with a one on the diagonal of each row that it leaves empty."""
        product = self._A.ptap(self._T)
        padding = self._A.createVecLeft()
        padding.array[:] = self._followers
        sizes, block = self._A.getSizes(), self._A.getBlockSize()
        ones = PETSc.Mat().createAIJ(sizes, bsize=block, nnz=1, comm=self._A.comm)
        ones.setDiagonal(padding)
        product.axpy(1.0, ones, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        if self._matrix is self._A:
            self._matrix = product.copy()
        else:
            product.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        for item in (product, padding, ones):
            item.destroy()
