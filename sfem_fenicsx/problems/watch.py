"""Notice a solver that diverges inside a user's function. PETSc and DOLFINx just return."""

import dis
import functools
import inspect
import sysconfig
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import CodeType
from typing import Any

from petsc4py import PETSc
from slepc4py import SLEPc

from sfem_fenicsx.problems.adapters import ADAPTERS
from sfem_fenicsx.solvers.ksp import require_converged

_SOLVERS = (*ADAPTERS, PETSc.KSP, PETSc.SNES, PETSc.TS, SLEPc.EPS)
_VERDICTS = {"getConvergedReason", "reason", "is_converged", "is_diverged"}
_LIBRARIES = (*map(sysconfig.get_path, ("stdlib", "purelib")), str(Path(__file__).parents[1]))
_DEPTH, _MOST_ITEMS = 8, 100


class SolverWatch:
    """The solvers that some functions name, in variables, attributes or functions that they call.

    A function that reads a solver's verdict and branches, as to cut a step, is left to itself.
    """

    def __init__(self, functions: Sequence[Callable[[], Any]]) -> None:
        found = {id(x): x for function in functions for x in _Search(function).solvers()}
        self._problems: list[Any] = [x for x in found.values() if isinstance(x, tuple(ADAPTERS))]
        self._bare = [x for x in found.values() if isinstance(x, PETSc.Object) and x.handle]

    @contextmanager
    def sample(self) -> Iterator[None]:
        """Raise at the first solve of the block that does not converge."""
        solvers = [*self._bare, *(problem.solver for problem in self._problems)]
        with ExitStack() as stack:
            for solver in solvers:
                if solver.handle and hasattr(solver, "setConvergedReason"):
                    solver.setConvergedReason(0)
            for problem in self._problems:
                stack.enter_context(_checking(problem))
            for solver in self._bare:
                if isinstance(solver, PETSc.KSP | PETSc.SNES) and solver.handle:
                    stack.callback(_set_strict, solver, solver.getErrorIfNotConverged())
                    _set_strict(solver, True)
            try:
                yield
            except PETSc.Error:
                _require_all_converged(solvers)
                raise
            _require_all_converged(solvers)


def _set_strict(solver: Any, strict: bool) -> None:
    if solver.handle:  # The function may have destroyed it.
        solver.setErrorIfNotConverged(strict)


def _require_all_converged(solvers: list[Any]) -> None:
    for solver in solvers:
        if solver.handle:
            require_converged(solver)


@contextmanager
def _checking(problem: Any) -> Iterator[None]:
    """Shadow a DOLFINx problem's `solve` by one that looks at the verdict."""
    own, solve = vars(problem).get("solve"), problem.solve

    def checked(*arguments: Any, **keywords: Any) -> Any:
        solution = solve(*arguments, **keywords)
        require_converged(problem.solver)
        return solution

    problem.solve = checked
    try:
        yield
    finally:
        del problem.solve
        if own is not None:
            problem.solve = own


class _Search:
    def __init__(self, function: Any) -> None:
        self._seen: set[tuple[int, frozenset[str]]] = set()
        self._found: list[Any] = []
        self._judges = False
        self._root = function
        self._visit(function, frozenset({"__call__"}), _DEPTH)

    def solvers(self) -> list[Any]:
        return [] if self._judges else self._found

    def _visit(self, thing: Any, names: frozenset[str], depth: int) -> None:
        """Follow a thing, and those of its attributes that the code in hand has `names` for."""
        if not depth or (id(thing), names) in self._seen:
            return
        self._seen.add((id(thing), names))
        if isinstance(thing, _SOLVERS):
            self._found.append(thing)
            return
        if inspect.ismethod(thing):
            names, parts = names | self._names(thing.__func__), [thing.__func__, thing.__self__]
        elif isinstance(thing, functools.partial):
            parts = [thing.func, *thing.args, *thing.keywords.values()]
            names |= self._names(thing.func)
        elif inspect.isfunction(thing):
            names = self._names(thing)
            parts = _variables(thing, names) if names else []
        elif isinstance(thing, list | tuple | dict):
            parts = list(thing.values() if isinstance(thing, dict) else thing)[:_MOST_ITEMS]
        elif inspect.isbuiltin(thing) or isinstance(getattr(thing, "__self__", None), _SOLVERS):
            parts = [thing.__self__]
        else:
            static = (inspect.getattr_static(thing, name, None) for name in sorted(names))
            own = [x for x in static if x is not None]
            parts = [x.__get__(thing) if inspect.isfunction(x) else x for x in own]
        for part in parts:
            self._visit(part, names, depth - 1)

    def _names(self, function: Any) -> frozenset[str]:
        """The globals and attributes that a user's function names."""
        code = getattr(function, "__code__", None)
        if code is None or (code.co_filename.startswith(_LIBRARIES) and function is not self._root):
            return frozenset()
        codes = list(_with_inner(code))
        names = frozenset(name for part in codes for name in part.co_names) | {"__call__"}
        if names & _VERDICTS:
            steps = (step.opname for part in codes for step in dis.get_instructions(part))
            self._judges |= any("JUMP" in step and "_IF_" in step for step in steps)
        return names


def _with_inner(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_inner(constant)


def _variables(function: Any, names: frozenset[str]) -> list[Any]:
    found = [function.__globals__[name] for name in sorted(names & function.__globals__.keys())]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # It has no value yet.
            found.append(cell.cell_contents)
    return [*found, *(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
