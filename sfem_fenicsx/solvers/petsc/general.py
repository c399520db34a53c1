"""The general path: DOLFINx assembles and PETSc solves, one sample at a time."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from sfem_fenicsx.fields.inputs import Input, holding, wide_trials
from sfem_fenicsx.meshes.spaces import global_size, owned_size
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.errors import SolveError
from sfem_fenicsx.runtime.functions import vector_on
from sfem_fenicsx.runtime.parallel.garbage import free_later
from sfem_fenicsx.solvers import failures
from sfem_fenicsx.solvers.petsc import convergence, ksp
from sfem_fenicsx.solvers.petsc.matrices import destroying, everywhere, is_symmetric
from sfem_fenicsx.solvers.petsc.operators import Operator
from sfem_fenicsx.solvers.petsc.system import System

ITERATIVE_FROM = {1: math.inf, 2: 2_000_000, 3: 100_000}
"""For each mesh dimension, the number of dofs from which multigrid is tried first."""

_MULTIGRID = {
    "ksp_type": "cg", "ksp_rtol": 1e-10, "ksp_max_it": 1000, "pc_type": "gamg",
    "pc_gamg_reuse_interpolation": True,
}  # fmt: skip


def at_a_regular_sample(inputs: Sequence[Input], check: Callable[[], bool]) -> bool:
    """Run `check` at the medians or, if the matrix may be singular there, in the inputs' tails.

    Args:
        inputs: The random inputs of the matrix.
        check: Raises if the matrix is singular, and returns False if it cannot decide.

    Returns:
        Whether the check succeeded at the medians.

    Raises:
        SolveError: The matrix is singular in all of these samples.
    """
    medians, raised = {source: source.medians() for source, _ in inputs}, []
    for number, values in enumerate(itertools.chain([medians], wide_trials(inputs))):
        try:
            with holding(inputs, values):
                if check():
                    return number == 0
        except SolveError as error:
            singular = isinstance(error, failures.SingularError)
            raised.append(failures.SINGULAR_AT_MEDIANS if singular else str(error))
    if len(raised) <= number:
        return False
    raise SolveError(raised[0])


class GeneralPath:
    """Solves with the current values of all coefficients. Every method is collective.

    Each matrix is checked for symmetry and singularity, and each solve for convergence.

    Attributes:
        description: How the systems are solved, once `prepare` has run.
    """

    def __init__(
        self, system: System, options: Mapping[str, Any] | None, prefix: str | None
    ) -> None:
        self._system, self._options, self._prefix = system, options, prefix
        free_later(self, system.comm)
        self._solvers: dict[bool, PETSc.KSP] = {}
        self._assembled = system.watch([system.a, system.P], random=True)
        self._checked = system.watch([system.a, system.P])
        self._operators = [
            Operator(blocks, system.bcs, system.ties)
            for blocks in (system.compiled_a, system.compiled_P)
            if blocks is not None
        ]
        self._x, self._b = self._operators[0].matrix.createVecs()
        self._loads = [vector_on(V) for V in system.spaces]
        self._definite = self._symmetric = self._probed = self._probes_converge = False
        V, element = system.spaces[0], system.spaces[0].ufl_element()
        large = global_size(V) >= ITERATIVE_FROM[V.mesh.topology.dim]
        plain = not system.blocked and element.family_name == "P" and not element.discontinuous
        self._multigrid = options is None and large and plain

    def __del__(self) -> None:
        # Destruction is collective, so with several ranks it is left to free_later.
        if self._system.comm.size == 1:
            operators = vars(self).get("_operators", ())
            for item in (*self._solvers.values(), *operators, *vars(self).values()):
                if isinstance(item, Operator | PETSc.Object):
                    item.destroy()

    def prepare(self) -> None:
        """Check the matrix and set up the preconditioner, with every input at its median."""
        if self._checked.changed():
            if not at_a_regular_sample(self._system.inputs, self._check_matrix):
                self._definite = False
            self._checked.record()

    def _check_matrix(self) -> bool:
        self._forget_multigrid()
        self._factorise()
        if self._multigrid and not self._multigrid_converges():
            self._forget_multigrid()
            self._multigrid = False
            self._factorise()
        self._probes_converge = ksp.probe(self._ksp)
        self._definite = ksp.negative_pivots(self._ksp) == 0
        pc = self._ksp.getPC()
        package = f" by {pc.getFactorSolverType()}" if pc.getType() in ("cholesky", "lu") else ""
        self.description = f"PETSc solves by {self._ksp.getType()} and {pc.getType()}{package}"
        return self._probes_converge

    def _forget_multigrid(self) -> None:
        """Discard the multigrid interpolations, which are built at the medians and then reused."""
        if self._multigrid and True in self._solvers:
            self._solvers.pop(True).destroy()
        self._assembled.forget()

    def _multigrid_converges(self) -> bool:
        self._b.set(1.0)
        self._ksp.solve(self._b, self._x)
        return self._ksp.getConvergedReason() > 0 and self._ksp.getIterationNumber() < 200

    def solve(self) -> None:
        """Write the solution into the unknowns."""
        system = self._system
        self.prepare()
        self._factorise()
        self._require_regular()
        for b, L, row, bcs in zip(
            self._loads, system.compiled_L, system.compiled_a, system.bcs_by_block, strict=True
        ):
            b.array[:] = 0.0
            if L is not None:
                fem.assemble_vector(b.array, L)
            fem.apply_lifting(b.array, row, system.bcs_by_block)
            b.scatter_reverse(la.InsertMode.add)
            for bc in bcs:
                bc.set(b.array)
        self._solve_for([b.array for b in self._loads], system.unknowns, transposed=False)

    def solve_transposed(self, x: list[fem.Function]) -> None:
        """Replace the Functions x by A⁻ᵀ x, with zero at the fixed dofs."""
        self._factorise()
        loads = np.where(self._system.fixed, 0.0, np.concatenate([part.x.array for part in x]))
        self._solve_for(np.split(loads, self._system.starts[1:-1]), x, transposed=True)

    def _solve_for(self, loads: list[Floats], out: list[fem.Function], transposed: bool) -> None:
        sizes = [owned_size(V) for V in self._system.spaces]
        b = np.concatenate([load[:size] for load, size in zip(loads, sizes, strict=True)])
        # Not every preconditioner has a transpose.
        inverse = functools.partial(self._inverse, transposed=transposed and not self._symmetric)
        if (nullspace := self._system.nullspace) is None:
            x = inverse(b)
        else:
            x = nullspace.solve(b, inverse, self._symmetric, transposed)
        for u, part in zip(out, np.split(x, np.cumsum(sizes[:-1], dtype=int)), strict=True):
            u.x.array[: len(part)] = part
            u.x.scatter_forward()

    def _inverse(self, load: Floats, transposed: bool) -> Floats:
        solver, T, b, x = self._ksp, self._operators[0].ties, self._b, self._x
        (b if T is None else x).array[:] = load
        if T is not None:
            T.multTranspose(x, b)
        x.zeroEntries()
        try:
            (solver.solveTranspose if transposed else solver.solve)(b, x)
        except PETSc.Error:
            convergence.require_converged(solver)
            raise
        indefinite = solver.getConvergedReason() == solver.ConvergedReason.DIVERGED_INDEFINITE_MAT
        if (self._multigrid and indefinite) or (self._definite and ksp.negative_pivots(solver)):
            raise SolveError(failures.NOT_DEFINITE)
        convergence.require_converged(solver)
        if not everywhere(self._system.comm, np.isfinite(x.array_r)):
            raise SolveError(failures.NOT_FINITE)
        if self._options is not None and not transposed:
            convergence.require_accurate(solver)
        if not self._probed:
            ksp.require_bounded(solver, b, x)
        if T is not None:
            T.mult(x, b)
        return (x if T is None else b).array_r.copy()

    def _require_regular(self) -> None:
        """Test for a singular matrix with a probe, which is an extra solve for a random load.

        The probe adds little to a factorisation, but doubles the work of an iterative solve. So an
        iterative solver is probed only if the form has a jump or a kink. Otherwise the determinant
        is analytic in the inputs and not zero everywhere, so it is zero with probability zero.
        """
        if self._probed or not (self._ksp.getType() == "preonly" or self._system.may_switch):
            return
        if self._probes_converge and not ksp.probe(self._ksp):
            convergence.require_converged(self._ksp)
        self._probed = self._probes_converge

    def _factorise(self) -> None:
        """Assemble unless nothing has changed, in which case PETSc keeps its factors."""
        if not self._assembled.changed():
            return
        self._assembled.forget()
        self._probed, nullspace = False, self._system.nullspace
        for operator in self._operators:
            operator.assemble()
            if nullspace is not None and operator is self._operators[0]:
                nullspace.require_null(operator.matrix)
            if nullspace is not None:
                nullspace.support(operator.matrix)
        self._symmetric = is_symmetric(self._operators[0].matrix)
        self._set_up(self._options is None and self._symmetric)
        if not self._symmetric:
            ksp.require_symmetric_for_cholesky(self._ksp)
        self._assembled.record()

    def _set_up(self, symmetric: bool) -> None:
        """Set up the solver, and replace it after a failed factorisation, which can persist."""
        for room in (100, 1000, 10_000):
            known = self._solvers.get(symmetric)
            if known is None or ksp.failure_of(known):
                if known is not None:
                    self._solvers.pop(symmetric).destroy()
                self._solvers[symmetric] = self._make_solver(symmetric, room)
            self._ksp = self._solvers[symmetric]
            if self._options is not None or (symmetric and self._multigrid):
                return
            self._ksp.setUp()
            if ksp.failure_of(self._ksp) != PETSc.PC.FailedReason.FACTOR_OUTMEMORY:
                return

    def _make_solver(self, symmetric: bool, room: int) -> PETSc.KSP:
        options, matrices = self._options, [operator.matrix for operator in self._operators]
        if symmetric and self._multigrid:
            options = _MULTIGRID
            self._declare_rigid_motions(matrices[-1])
        elif options is None:
            options, matrices = ksp.direct_options(symmetric, room), matrices[:1]
        splits, first = [], self._x.owner_range[0]
        for number, u in enumerate(self._system.unknowns if self._system.blocked else ()):
            V = u.function_space
            dofs = PETSc.IS().createStride(owned_size(V), first, 1, self._x.comm)
            dofs.setBlockSize(V.dofmap.index_map_bs)
            # These are the names that DOLFINx gives the parts of a nested matrix.
            splits.append(((f"{u.name}_" if u.name != "f" else "") + str(number), dofs))
            first += owned_size(V)
        with destroying(*(dofs for _, dofs in splits)):
            return ksp.make_solver(matrices, options, self._prefix, splits)

    def _declare_rigid_motions(self, A: PETSc.Mat) -> None:
        V = self._system.spaces[0]
        if tuple(V.value_shape) == (dim := V.mesh.geometry.dim,):
            x = A.createVecRight()
            x.array[:] = V.tabulate_dof_coordinates()[: x.local_size // dim, :dim].ravel()
            with destroying(x, PETSc.NullSpace().createRigidBody(x)) as (_, motions):
                A.setNearNullSpace(motions)
