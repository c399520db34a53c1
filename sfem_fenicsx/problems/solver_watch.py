"""Detect a solver that diverges inside a user's function, which PETSc and DOLFINx do not report.

`sys.monitoring` reports each call of a solver's `solve`, wherever the solver was created, and the
solve is then checked. A call site that calls anything else is reported once, and then disabled.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import CodeType
from typing import Any

from petsc4py import PETSc

from sfem_fenicsx.runtime.errors import SolveError
from sfem_fenicsx.solvers.petsc.convergence import check_users_solver

_SLEPC = sys.modules.get("slepc4py.SLEPc")  # It was loaded with the library, if it is installed.
_SOLVERS = (PETSc.KSP, PETSc.SNES, PETSc.TS, *([_SLEPC.EPS] if _SLEPC else []))
_SOLVES = {"solve", "solveTranspose", "matSolve"}
_OWN = str(Path(__file__).parents[1])
_MONITORING: Any = getattr(sys, "monitoring", None)  # from Python 3.12


@dataclass
class _Sample:
    """The number of nested solves in progress, and the message of the first failure."""

    depth: int = 0
    failure: str = ""


_SAMPLES: list[_Sample] = []


@contextmanager
def watching() -> Iterator[None]:
    """Let `checked_solves` see solvers during the block."""
    names = [_MONITORING.get_tool(tool) for tool in (3, 4)] if _MONITORING else []
    if __name__ in names or None not in names:
        yield
        return
    tool, events = 3 + names.index(None), _MONITORING.events
    _MONITORING.use_tool_id(tool, __name__)
    callbacks = {events.CALL: _called, events.C_RETURN: _returned, events.C_RAISE: _returned}
    for event, callback in callbacks.items():
        _MONITORING.register_callback(tool, event, callback)
    _MONITORING.set_events(tool, events.CALL)
    try:
        yield
    finally:
        _MONITORING.set_events(tool, 0)
        _MONITORING.free_tool_id(tool)


@contextmanager
def checked_solves() -> Iterator[None]:
    """Raise after the block if a solve in it has diverged.

    A solve inside another, as in a preconditioner, need not converge.
    """
    _SAMPLES.append(sample := _Sample())
    try:
        yield
    finally:
        _SAMPLES.pop()
    if sample.failure:
        raise SolveError(
            f"{sample.failure}. If your code deals with that itself, as by cutting a step, give "
            "the study check_solvers=False"
        )


def _solve_in(code: CodeType, function: Any, first: Any) -> tuple[str, Any]:
    """Return the method name and the solver if user code calls a solve, and else `("", None)`."""
    if isinstance(function, _SOLVERS):
        name, solver = "solve", function
    else:
        name, solver = getattr(function, "__name__", ""), getattr(function, "__self__", first)
    is_solve = isinstance(name, str) and name in _SOLVES and isinstance(solver, _SOLVERS)
    return (name, solver) if is_solve and not code.co_filename.startswith(_OWN) else ("", None)


def _called(code: CodeType, _: int, function: Any, first: Any) -> Any:
    if not _solve_in(code, function, first)[0]:
        return _MONITORING.DISABLE
    if _SAMPLES:
        _SAMPLES[-1].depth += 1
    return None


def _returned(code: CodeType, _: int, function: Any, first: Any) -> None:
    name, solver = _solve_in(code, function, first)
    if not _SAMPLES or not name:
        return
    sample = _SAMPLES[-1]
    sample.depth -= 1
    if not sample.depth:
        try:
            check_users_solver(solver, is_plain_solve=name == "solve")
        except SolveError as error:
            sample.failure = sample.failure or str(error)
