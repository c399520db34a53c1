"""A linear problem that is solved many times."""

import functools
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from sfem_fenicsx.fields.inputs import Input
from sfem_fenicsx.problems.equation import Equation
from sfem_fenicsx.runtime.arrays import Bools, Floats
from sfem_fenicsx.runtime.caches import CompilerOptions
from sfem_fenicsx.runtime.errors import SolveError
from sfem_fenicsx.solvers.batched.batches import BatchSolver
from sfem_fenicsx.solvers.batched.linear import LaneSolver
from sfem_fenicsx.solvers.batched.tuned import TunedPath
from sfem_fenicsx.solvers.failures import UnsuitedError
from sfem_fenicsx.solvers.forms.quadrature import with_explicit_quadrature
from sfem_fenicsx.solvers.forms.ties import Tie
from sfem_fenicsx.solvers.packets import Failures, Packet, uses
from sfem_fenicsx.solvers.petsc.adjoint import EquationAdjoint
from sfem_fenicsx.solvers.petsc.general import GeneralPath
from sfem_fenicsx.solvers.petsc.matrices import diagonal_of
from sfem_fenicsx.solvers.petsc.system import System


class LinearProblem(Equation):
    """Find u such that a(u, v) = L(v), for each sample of the random inputs. Collective.

    The arguments are those of DOLFINx's `LinearProblem`, with a few more. A study takes the tuned
    path where it can: the samples are assembled and factorised in batches.
    Any other problem takes the general path, through DOLFINx and PETSc, with the same answers.
    Coefficients and boundary values may be changed between runs.

    Args:
        a: The bilinear UFL form, or lists of them by row and column, with None for a zero block.
        L: The linear UFL form, or a list with one for each row.
        bcs: Dirichlet conditions. Their values may be random.
        u: The Function for the solution, or with blocks a list of Functions. By default the problem
            creates them.
        petsc_options: Options for PETSc's KSP. Giving them selects the general path.
        petsc_options_prefix: The prefix of the KSP options, as in DOLFINx. The default is a unique
            prefix.
        ties: Arrays of local dofs. The dofs of each array share one value, as under a rigid plate.
            The dofs of a pair `(dofs, shapes)` take the values `shapes @ q` with a few unknowns q,
            as under a plate that may tilt. `shapes` has a row for each dof.
        ranges: A mapping from labels to `(expression, low, high)`. A sample fails if the expression
            is not strictly between `low` and `high` at every dof or cell midpoint.
        nullspace: The null space of the matrix, as a PETSc `NullSpace` or a list of Functions. With
            blocks, each entry is a list with a Function or None for each block. The dof vector of
            the solution is orthogonal to the null space. If the load is out of balance, its
            component in the null space is removed, with a warning.
        P: Forms like `a`, from which the preconditioner of `petsc_options` is built.
        kind: DOLFINx's matrix kind, which has no effect here. Blocks always go into one matrix, and
            `"pc_type": "fieldsplit"` finds them under the names that DOLFINx gives them.
        form_compiler_options: Options for FFCx, as in DOLFINx.
        jit_options: Options for the C compiler, as in DOLFINx.
        entity_maps: The maps to the submeshes that the forms, or the outputs, use.

    Examples:
        −k u″ = 1 on a unit bar that is held at x = 0. Its end has u = 1 / 2k.

        >>> import sfem_fenicsx as sfem
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mpi4py import MPI
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 4), ("Lagrange", 1))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> k = sfem.RandomVariable(V.mesh, sfem.Normal(mean=2.0, std=0.1), name="k")
        >>> held = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
        >>> problem = sfem.LinearProblem(k * u.dx(0) * v.dx(0) * ufl.dx, v * ufl.dx, bcs=[held])
        >>> print(f"{problem.solve().x.array.max():.3f}")
        0.250
    """

    def __init__(
        self,
        a: Any,
        L: Any,
        *,
        bcs: Sequence[fem.DirichletBC] = (),
        u: fem.Function | Sequence[fem.Function] | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        ties: Sequence[Tie] = (),
        ranges: Mapping[str, tuple[Any, float, float]] | None = None,
        nullspace: Any = None,
        P: Any = None,
        kind: Any = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
        entity_maps: Sequence[Any] | None = None,
    ) -> None:
        compiler = CompilerOptions(form_compiler_options, jit_options, entity_maps)
        system = System((a, L, P), () if bcs is None else bcs, u, ties, nullspace, compiler)
        _ = system.compiled  # A form that cannot be compiled is refused at once.
        definition = {"form a": a, "form L": L} | ({} if P is None else {"form P": P})
        super().__init__(system, definition, ranges, petsc_options, petsc_options_prefix)
        self._tuned_path: TunedPath | None = None
        self._lanes: LaneSolver | None = None
        self._is_refused = system.watch([a, L])

    def solve(self) -> Any:
        """Solve once with PETSc, for the current values of the inputs. Collective.

        The factors are kept while the matrix stays the same, as from one time step to the next.

        Returns:
            The solution `u`, with its ghost values up to date.

        Raises:
            SolveError: The matrix is singular, a coefficient is out of range, or the solver failed.
        """
        return super().solve()

    def _solve_lanes(self, packet: Packet, active: Bools, is_quick: bool) -> Failures:
        failures = {}
        if self._lanes is not None and not packet.is_single:
            active = self._lanes.solve(packet, active)  # PETSc solves the rest, or says why not.
        for lane in np.flatnonzero(active).tolist():
            with packet.placed(lane, self.unknowns()):
                try:
                    self._general.solve()
                except SolveError as error:
                    failures[lane] = str(error)
        return failures

    def prepare_lanes(self) -> str:
        if obstacle := self._obstacle():
            return obstacle
        try:
            self._lanes = self._lanes or LaneSolver(self._system)
            self._lanes.assembled.choose_solver(self._written)
        except UnsuitedError as error:
            self._lanes = None
            return f"the tuned one cannot take the form: {error}"
        return ""

    def solvers(self) -> list[str]:
        return [self._lanes.assembled.description] if self._lanes else []

    def batch_solver(self, inputs: Sequence[Input]) -> BatchSolver | None:
        for reason in self.guards({s: s.medians()[None] for s, _ in self.inputs()}).values():
            raise SolveError(f"With every input at its median: {reason}.")
        if self.may_tabulate(inputs) and (path := self._tabulated()):
            self._reason = "tuned path, because the forms are linear in their random factors; "
            self._reason += path.reduced.description
            return path
        if (solver := super().batch_solver(inputs)) is None:
            self._general.prepare()
            self._reason += f"; {self._general.description}"
        return solver

    def may_tabulate(self, inputs: Sequence[Input]) -> bool:
        """Whether the matrix might be tabulated once, as a linear map of its random factors."""
        if self._obstacle() or self._has_aliases(inputs) or len(self._system.spaces) > 1:
            return False
        return not uses([*self._used(), *self.ranges().values()], self.unknowns())

    def _tabulated(self) -> TunedPath | None:
        if self._is_refused.changed():
            with suppress(UnsuitedError):
                self._tuned_path = self._tuned_path or TunedPath(self._system, self.guards)
                self._tuned_path.prepare()
                self._is_refused.forget()
                return self._tuned_path
            self._tuned_path = None
            self._is_refused.record()
        return None

    def _equation_adjoint(self) -> EquationAdjoint:
        system, terms = self._system, []
        if uses(self._used(), self.unknowns()):
            raise UnsuitedError("the solution overwrites a coefficient")
        for row, (L, forms) in enumerate(zip(system.L, system.a, strict=True)):
            for u, form in zip([*system.unknowns, None], [*forms, L], strict=True):
                if (
                    isinstance(form, ufl.Form)
                    and not (own := with_explicit_quadrature(form)).empty()
                ):
                    terms.append(
                        (row, -own if u is None else ufl.replace(own, {own.arguments()[1]: u}))
                    )
        return EquationAdjoint(system, self._general, terms, self._written)

    def stiffness(self) -> Floats:
        """The diagonal of the matrix, for the current values of the inputs."""
        blocks = self._system.compiled_a
        return np.concatenate([diagonal_of(row[k]) for k, row in enumerate(blocks)])

    @functools.cached_property
    def _general(self) -> GeneralPath:
        return GeneralPath(self._system, self._options, self._prefix)
