"""Each kind of problem that a study can solve, behind one interface."""

import inspect
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from sfem_fenicsx.fields.inputs import Input, at_medians, coefficients_in, inputs_in, restored
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.errors import SolveError
from sfem_fenicsx.solvers.failures import NOT_FINITE
from sfem_fenicsx.solvers.general import require_converged, require_regular
from sfem_fenicsx.solvers.guards import SignGuard
from sfem_fenicsx.solvers.problem import LinearProblem
from sfem_fenicsx.solvers.tuned import TunedPath


class Problem:
    """A callable that runs once the inputs are realised. The other kinds build on it.

    Attributes:
        run: What solves it.
        forms: The forms, by what they are called in messages.
        bcs: The boundary conditions.
        unknowns: The Functions that a solve writes.
        inputs: The random inputs that it is known to use.
        description: How it is solved.
    """

    def __init__(self, run: Callable[[], Any]) -> None:
        self.run = run
        self.forms: dict[str, Any] = {}
        self.bcs: list[Any] = []
        self.unknowns: list[fem.Function] = []
        self.inputs: list[Input] = []
        self.description = f"the callable {getattr(run, '__name__', type(run).__name__)}"

    def prepare(self, inputs: list[Input]) -> TunedPath | None:
        """Get ready for the samples, and return the tuned path if it can be taken. Collective."""
        return None

    def solve(self) -> None:
        """Solve for the values that the inputs now hold. Collective."""
        self.run()


class OwnProblem(Problem):
    """This library's `LinearProblem`."""

    def __init__(self, problem: LinearProblem) -> None:
        super().__init__(problem.solve)
        self.linear, system = problem, problem._system
        self.forms, self.bcs = {"form a": system.a, "form L": system.L}, system.bcs
        self.unknowns, self.inputs = [problem.u], problem._inputs

    def prepare(self, inputs: list[Input]) -> TunedPath | None:
        tuned = self.linear._prepare()
        self.description = f"LinearProblem: {self.linear._describe(tuned)}"
        self._start = self.linear.u.x.array.copy() if self.linear._uses_own_solution() else None
        return tuned

    def solve(self) -> None:
        if self._start is not None:
            self.linear.u.x.array[:] = self._start
        self.run()


class _DolfinxProblem(Problem):
    def __init__(self, problem: Any) -> None:
        super().__init__(problem.solve)
        self._problem, self._linear = problem, isinstance(problem, petsc.LinearProblem)
        if self._linear:
            self.forms, self.bcs = {"form a": problem.a, "form L": problem.L}, list(problem.bcs)
        else:  # Only the residual's callback keeps the conditions.
            self.forms = {"form F": problem.F}
            self.bcs = list(problem.solver.getFunction()[1][2].get("bcs", ()))
        self.unknowns = list(problem.u) if isinstance(problem.u, Sequence) else [problem.u]
        self.inputs = inputs_in([*self.forms.values(), self.bcs, problem.preconditioner])
        self.description = f"DOLFINx's {type(problem).__name__}"

    def prepare(self, inputs: list[Input]) -> None:
        problem = self._problem
        self._starts = [u.x.array.copy() for u in self.unknowns]
        matrix = problem.a if self._linear else problem.J
        self._signs = (
            SignGuard(matrix, problem.A.comm.tompi4py()) if isinstance(matrix, fem.Form) else None
        )
        # A first solve at the medians keeps whatever the solver reuses from depending on a sample.
        with at_medians(inputs), restored(u.x.array for u in self.unknowns):
            with suppress(SolveError):  # The samples will say so themselves.
                self.solve()
            if self._linear:
                require_regular(problem.solver)

    def solve(self) -> None:
        for u, start in zip(self.unknowns, self._starts, strict=True):
            u.x.array[:] = start
        if self._signs is not None:
            for reason in self._signs({source: x[None] for source, x in self.inputs}).values():
                raise SolveError(reason)
        if self._linear:
            self._problem.x.zeroEntries()
        try:
            self.run()
        except PETSc.Error:
            require_converged(self._problem.solver)
            raise
        require_converged(self._problem.solver)
        if not np.isfinite(self._problem.x.norm()):
            raise SolveError(NOT_FINITE)


_KNOWN = (LinearProblem, petsc.LinearProblem, petsc.NonlinearProblem)


def problem_of(problem: Any) -> Problem:
    """Wrap what a user gives as the problem."""
    if inspect.ismethod(problem) and problem.__name__ == "solve":
        problem = problem.__self__ if isinstance(problem.__self__, _KNOWN) else problem
    if isinstance(problem, LinearProblem):
        return OwnProblem(problem)
    if isinstance(problem, _KNOWN):
        return _DolfinxProblem(problem)
    if not callable(problem) or isinstance(problem, ufl.Form | ufl.core.expr.Expr):
        hint = " Pass its attribute problem." * hasattr(problem, "problem")
        raise errors.TypeError(
            "problem must be a LinearProblem, a DOLFINx linear or nonlinear problem, or a callable "
            f"without arguments, but got a {type(problem).__name__}.{hint}"
        )
    require_no_arguments(problem, "A callable problem")
    return Problem(problem)


def require_no_arguments(function: Any, what: str) -> None:
    """Raise if a callable cannot be called as a study calls it."""
    try:
        inspect.signature(function).bind()
    except TypeError as error:
        raise errors.TypeError(
            f"{what} must take no arguments ({error}). The random inputs hold the sample's values "
            "when it runs, so let it read them."
        ) from None
    except ValueError:  # Some built-in functions have no signature.
        return


def warn_of_hidden_inputs(function: Any, inputs: list[Input]) -> None:
    """Warn where a function names a random input that the study would leave fixed."""
    hidden = {source for source, _ in inputs_in(named_by(function))} - {
        source for source, _ in inputs
    }
    for name in sorted(source.name for source in hidden):
        warnings.warn(
            f"{function.__name__} uses the random input {name!r}, which the study does not know "
            "of, so it stays fixed. Add it to inputs= if it should vary.",
            stacklevel=2,
        )


def named_by(function: Any, depth: int = 4) -> list[Any]:
    """The forms, conditions and coefficients in the variables that a function names.

    The functions of its own module that it names are searched too.
    """
    if not inspect.isfunction(function) or not depth:
        return []
    try:
        names = inspect.getclosurevars(function)
    except ValueError:  # one of its variables has no value yet
        return []
    variables, found = dict(sorted({**names.globals, **names.nonlocals}.items())), []
    for thing in (*variables.values(), *(function.__defaults__ or ())):
        if isinstance(thing, _KNOWN):
            problem = problem_of(thing)
            found += [*problem.forms.values(), *problem.bcs]
        elif inspect.isfunction(thing) and thing.__module__ == function.__module__:
            found += named_by(thing, depth - 1)
        elif not isinstance(thing, Sequence) and coefficients_in(thing):
            found.append(thing)
    return found
