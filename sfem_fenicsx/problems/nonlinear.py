"""A nonlinear problem that is solved many times."""

from collections.abc import Mapping, Sequence
from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from sfem_fenicsx.fields.inputs import source_of
from sfem_fenicsx.problems.base import Checksum
from sfem_fenicsx.problems.equation import Equation
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Bools, positive
from sfem_fenicsx.runtime.caches import CompilerOptions
from sfem_fenicsx.solvers.batched.newton import Settings
from sfem_fenicsx.solvers.forms.quadrature import with_explicit_quadrature
from sfem_fenicsx.solvers.forms.ties import Tie
from sfem_fenicsx.solvers.forms.views import in_unknowns
from sfem_fenicsx.solvers.nonlinear import NonlinearSolver
from sfem_fenicsx.solvers.packets import Failures, Packet, uses
from sfem_fenicsx.solvers.petsc.adjoint import EquationAdjoint
from sfem_fenicsx.solvers.petsc.general import GeneralPath
from sfem_fenicsx.solvers.petsc.system import System


class NonlinearProblem(Equation):
    """Find u such that F(u; v) = 0, for each sample of the random inputs. Collective.

    The arguments are those of DOLFINx's `NonlinearProblem`, with a few more. Newton's method, with
    a line search, runs until its correction is below `tolerance` times the range of each component
    of u. That test does not depend on the units.

    A study first solves with every input at its median, from the values that `u` holds. Each sample
    starts from that solution. If Newton's method fails, the inputs move from their medians to the
    sample in steps, and then PETSc's SNES is tried. Only then does the sample fail. A distributed
    mesh uses SNES throughout.

    Args:
        F: The residual as a UFL form, or a list with one for each block.
        u: The Function that F uses for the solution, or with blocks a list of Functions.
        bcs: Dirichlet conditions. Their values may be random.
        J: The matrix of Newton's steps. By default it is the derivative of F.
        ties: The dofs that move together, as in `LinearProblem`.
        ranges: The allowed ranges of expressions, as in `LinearProblem`. An expression that uses
            `u` is checked at the solution.
        line_search: With False, Newton's method takes whole steps at first. That is far faster for
            a residual that is piecewise linear, as with contact or a free boundary.
        tolerance: The relative error at which Newton's method stops. PETSc's SNES keeps 1e-9.
        petsc_options: Options for PETSc's SNES. Giving them selects the general path.
        petsc_options_prefix: The prefix of those options. The default is a unique prefix.
        P: Forms like `J`, from which the preconditioner of `petsc_options` is built.
        kind: DOLFINx's matrix kind, which has no effect here.
        form_compiler_options: Options for FFCx, as in DOLFINx.
        jit_options: Options for the C compiler, as in DOLFINx.
        entity_maps: The maps to the submeshes that the forms, or the outputs, use.

    Examples:
        −(k (1 + u) u′)′ = 3 on a unit bar that is held at x = 0. Its end has u + u² / 2 = 3 / 2k.

        >>> import sfem_fenicsx as sfem
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mpi4py import MPI
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 4), ("Lagrange", 1))
        >>> u, v = fem.Function(V), ufl.TestFunction(V)
        >>> k = sfem.RandomVariable(V.mesh, sfem.Normal(mean=1.0, std=0.1), name="k")
        >>> held = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
        >>> F = (k * (1 + u) * u.dx(0) * v.dx(0) - 3 * v) * ufl.dx
        >>> print(f"{sfem.NonlinearProblem(F, u, bcs=[held]).solve().x.array.max():.3f}")
        1.000
    """

    is_linear = False

    def __init__(
        self,
        F: Any,
        u: fem.Function | Sequence[fem.Function],
        *,
        bcs: Sequence[fem.DirichletBC] = (),
        J: Any = None,
        ties: Sequence[Tie] = (),
        ranges: Mapping[str, tuple[Any, float, float]] | None = None,
        line_search: bool = True,
        tolerance: float = 1e-9,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        P: Any = None,
        kind: Any = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
        entity_maps: Sequence[Any] | None = None,
    ) -> None:
        is_blocked = isinstance(F, Sequence)
        unknowns = list(u) if isinstance(u, Sequence) else [u]
        self._residuals = _residuals(list(F) if is_blocked else [F], unknowns)
        exact: Any = [[_derivative(row, part) for part in unknowns] for row in self._residuals]
        if not all(map(any, [*exact, *zip(*exact, strict=True)])):
            raise errors.ValueError(
                "F does not depend on u. Write F with the Function u where a linear form would "
                "have its trial function."
            )
        exact, residual = (
            (exact, self._residuals) if is_blocked else (exact[0][0], self._residuals[0])
        )
        compiler = CompilerOptions(form_compiler_options, jit_options, entity_maps)
        rest = (() if bcs is None else bcs, u, ties, None, compiler, "NonlinearProblem")
        self._exact = system = System((exact, residual, P if J is None else None), *rest)
        if J is not None:
            system = System((J, residual, P), *rest)
        given = {"form F": F, "form J": J, "form P": P}
        definition = {label: form for label, form in given.items() if form is not None}
        super().__init__(system, definition, ranges, petsc_options, petsc_options_prefix)
        if not 1e-11 <= positive("tolerance", tolerance) <= 1e-3:
            raise errors.ValueError(f"tolerance must be from 1e-11 to 1e-3, but got {tolerance}.")
        settings = Settings(line_search, tolerance)
        self.solver_tolerance = tolerance if tolerance > 1e-9 else 0.0
        self._solver = NonlinearSolver(
            system, self._options, self._prefix, self._obstacle(), settings
        )

    def solve(self) -> Any:
        """Solve once for the current values of the inputs, starting from those of `u`. Collective.

        Returns:
            The solution `u`, with its ghost values up to date.

        Raises:
            SolveError: No solution is found, or an expression is out of its range.
        """
        return super().solve()

    def fingerprint(self, checksum: Checksum) -> dict[str, Any]:
        return super().fingerprint(checksum) | {"the tolerance": f"{self.solver_tolerance:g}"}

    def set_up(self, written: Sequence[Any], is_steady: bool) -> None:
        super().set_up(written, is_steady)
        self._solver.set_up(written, is_steady)

    def prepare_lanes(self) -> str:
        return self._solver.refusal or ""

    def solvers(self) -> list[str]:
        return [f"in Newton's method, {self._solver.description}"]

    def _start(self, packet: Packet, active: Bools) -> None:
        self._from_medians = self._in_study and self._solver.start_at_medians(packet, active)

    def _solve_lanes(self, packet: Packet, active: Bools, is_quick: bool) -> Failures:
        return self._solver.solve(packet, active, self._from_medians, is_quick)

    def _equation_adjoint(self) -> EquationAdjoint:
        path = GeneralPath(self._exact, None, None)
        return EquationAdjoint(self._exact, path, list(enumerate(self._residuals)), self._written)


def _residuals(forms: list[Any], unknowns: list[Any]) -> list[ufl.Form]:
    """Check F and u, and return F with the views of u replaced and its quadrature made explicit."""
    if not all(isinstance(u, fem.Function) and not source_of(u) for u in unknowns):
        raise errors.TypeError("u must be an ordinary Function, or with blocks a list of them.")
    if not all(isinstance(form, ufl.Form) and len(form.arguments()) == 1 for form in forms):
        raise errors.TypeError(
            "F must be an uncompiled UFL form with a test function and no trial function, or a "
            "list of such forms. For an energy, give ufl.derivative(energy, u)."
        )
    spaces = [form.arguments()[0].ufl_function_space() for form in forms]
    if spaces != [u.function_space for u in unknowns]:
        raise errors.ValueError(
            "u must be in the space of F's test function. With blocks, give one Function for each "
            "form, in the same order."
        )
    found = [in_unknowns(with_explicit_quadrature(form), unknowns) for form in forms]
    if any(form is None for form in found):
        raise errors.ValueError(
            "F uses another Function that shares the values of u, so it cannot be differentiated. "
            "Write it with u, or with ufl.split(u)."
        )
    return found


def _derivative(form: ufl.Form, u: fem.Function) -> ufl.Form | None:
    if not uses(form, [u]):
        return None
    part = form.arguments()[0].part()
    trial = ufl.TrialFunction(u.function_space, part)
    found = expand_derivatives(ufl.derivative(form, u, trial))
    return None if found.empty() else found
