"""A linear problem that is solved many times."""

from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from sfem_fenicsx.fields.inputs import Source, array_of, coefficients_in, unique_inputs
from sfem_fenicsx.meshes.spaces import global_size
from sfem_fenicsx.runtime.errors import SolveError
from sfem_fenicsx.solvers.failures import UnknownInputError, UnsuitedError
from sfem_fenicsx.solvers.general import GeneralPath
from sfem_fenicsx.solvers.guards import SignGuard, range_guards
from sfem_fenicsx.solvers.pointwise import Values
from sfem_fenicsx.solvers.system import System
from sfem_fenicsx.solvers.tuned import TunedPath

STUDY_INPUTS: ContextVar[frozenset[Source] | None] = ContextVar("study_inputs", default=None)
"""The inputs that the running study draws, if one is running."""


class LinearProblem:
    """Find u such that a(u, v) = L(v), for each sample of the random inputs. Collective to make.

    A study takes the tuned path where it can: assembly is one sparse product, and the samples are
    factorised in batches. Any other problem takes the general path, through DOLFINx and PETSc,
    with the same answers. Coefficients and boundary values may be changed between runs.

    Args:
        a: The bilinear UFL form.
        L: The linear UFL form.
        bcs: Dirichlet conditions. Their values may be random.
        u: The Function for the solution. By default a new one.
        petsc_options: Options for PETSc's KSP. Giving them selects the general path.
        petsc_options_prefix: That KSP's prefix, as for DOLFINx. By default one of its own.
        ties: Arrays of local dofs. The dofs of each array share one value, as under a rigid plate.
        ranges: For each label, `(expression, low, high)`. A sample has failed where the expression
            is not strictly between the two, at any dof or cell midpoint.
    """

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        *,
        bcs: Sequence[fem.DirichletBC] = (),
        u: fem.Function | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        ties: Sequence[npt.ArrayLike] = (),
        ranges: Mapping[str, tuple[Any, float, float]] | None = None,
    ) -> None:
        self._system = system = System(a, L, () if bcs is None else bcs, u, ties)
        self._options = None if petsc_options is None else dict(petsc_options)
        self._prefix = petsc_options_prefix
        self._signs = SignGuard(system.compiled_a, system.comm)
        self._signs_known = system.watch(a)
        bounded = range_guards(ranges, system.space.mesh)
        self._guards: list[Callable[[Values], dict[int, str]]] = [self._signs, *bounded]
        self._inputs = unique_inputs(system.inputs + [i for guard in bounded for i in guard.inputs])
        self._general_path: GeneralPath | None = None
        self._tuned_path: TunedPath | None = None
        self._reason = ""
        self._refused = system.watch([a, L])

    @property
    def u(self) -> fem.Function:
        """The solution."""
        return self._system.u

    @property
    def path(self) -> str:
        """`"tuned"` or `"general"`: how a study solves this problem. Collective."""
        return "general" if self._prepare() is None else "tuned"

    @property
    def reason(self) -> str:
        """Why the problem takes its path, and which solver it uses there. Collective."""
        return self._describe(self._prepare())

    def _describe(self, tuned: TunedPath | None) -> str:
        return f"{self._reason}; {(tuned or self._general).description}"

    def solve(self) -> fem.Function:
        """Solve once with PETSc, for the values that the inputs now hold. Collective.

        The factors are kept while the matrix stays the same, as from one time step to the next.

        Returns:
            `u`, with its ghosts up to date.

        Raises:
            SolveError: The matrix is singular, a coefficient is out of range, or the solver failed.
        """
        drawn = STUDY_INPUTS.get()
        if drawn is not None and (left := [s.name for s, _ in self._inputs if s not in drawn]):
            raise UnknownInputError(
                f"The study does not know of the random input {left[0]!r}, which a callable uses, "
                "so it would stay fixed. Add it to inputs=."
            )
        if self._signs_known.changed():
            self._signs.reset()
            self._signs_known.record()
        for reason in self._check({source: array[None] for source, array in self._inputs}).values():
            raise SolveError(reason)
        self._general.solve()
        return self.u

    def __repr__(self) -> str:
        size = global_size(self._system.space)
        try:  # Printing must not be collective.
            how = self.reason if self._system.comm.size == 1 else self._obstacle()
        except SolveError as error:
            how = str(error)
        return f"LinearProblem({size:,} dofs: {how})"

    @property
    def _general(self) -> GeneralPath:
        if self._general_path is None:
            self._general_path = GeneralPath(self._system, self._options, self._prefix)
        return self._general_path

    def _check(self, values: Values) -> dict[int, str]:
        """Why each sample of a batch has unphysical coefficients, if it has."""
        return {
            k: reason for guard in reversed(self._guards) for k, reason in guard(values).items()
        }

    def _uses_own_solution(self) -> bool:
        used = coefficients_in([self._system.a, self._system.L, self._system.bcs])
        return any(np.shares_memory(array_of(c), self.u.x.array) for c in used)

    def _obstacle(self) -> str:
        """What rules the tuned path out before the forms are looked at, if anything."""
        system = self._system
        if self._options is not None:
            return "general path, because petsc_options were given"
        if system.comm.size > 1:
            return f"general path, because the mesh is distributed over {system.comm.size} ranks"
        if self._uses_own_solution():
            return "general path, because the forms depend on the solution's own Function"
        return ""

    def _prepare(self) -> TunedPath | None:
        """Get ready for a study, and return the tuned path if it can be taken. Collective."""
        self._signs.reset()
        for reason in self._check(
            {source: source.medians()[None] for source, _ in self._inputs}
        ).values():
            raise SolveError(f"With every input at its median: {reason}.")
        if obstacle := self._obstacle():
            self._reason = obstacle
        elif self._refused.changed():
            try:
                self._tuned_path = self._tuned_path or TunedPath(self._system)
                self._tuned_path.prepare()
            except UnsuitedError as error:
                self._tuned_path = None
                self._reason = f"general path, because the tuned one cannot take the form: {error}"
                self._refused.record()
            else:
                self._refused.forget()
                self._reason = "tuned path, because the forms are linear in their random factors"
                return self._tuned_path
        self._general.prepare()
        return None
