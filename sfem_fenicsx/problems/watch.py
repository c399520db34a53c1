"""Notice a solver that diverges inside a user's function. PETSc and DOLFINx just return.

Python's monitoring reports each call of a solver's `solve`, wherever the solver came from, and
leaves the solver as it is. A place that calls anything else is reported once, and never again.
"""

import dis
import inspect
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import CodeType
from typing import Any

from petsc4py import PETSc

from sfem_fenicsx.runtime.errors import SolveError
from sfem_fenicsx.solvers.ksp import require_converged

_SLEPC = sys.modules.get("slepc4py.SLEPc")  # It was loaded with the library, if it is installed.
_SOLVERS = (PETSc.KSP, PETSc.SNES, PETSc.TS, *([_SLEPC.EPS] if _SLEPC else []))
_SOLVES = {"solve", "solveTranspose", "matSolve"}
_VERDICTS = {"reason", "is_converged", "is_diverged"}  # as attributes, whose reading is no call
_OWN = str(Path(__file__).parents[1])
_MONITORING: Any = getattr(sys, "monitoring", None)  # from Python 3.12


class _Sample:
    """The divergences that no code has looked at, by solver."""

    def __init__(self) -> None:
        self.depth = 0
        self.unseen: list[tuple[int, str]] = []
        self.last: dict[int, tuple[int, str] | None] = {}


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
    callbacks = {events.CALL: _called, events.C_RETURN: _returned, events.C_RAISE: _raised}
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
    """Raise after the block if a solve in it has diverged, and its code has taken no notice.

    Code takes notice by catching the solver's error, or by reading its verdict and branching, as
    to cut a step. A solve inside another, as in a preconditioner, need not converge.
    """
    _SAMPLES.append(sample := _Sample())
    try:
        yield
    finally:
        _SAMPLES.pop()
    for _, message in sample.unseen:
        raise SolveError(message)


def _call_of(code: CodeType, function: Any, first: Any) -> tuple[str, Any]:
    """The method's name and the solver, if this is a user's call that matters."""
    if isinstance(function, _SOLVERS):
        name, solver = "solve", function
    else:
        name, solver = getattr(function, "__name__", ""), getattr(function, "__self__", first)
    wanted = isinstance(name, str) and (name in _SOLVES or name == "getConvergedReason")
    if wanted and isinstance(solver, _SOLVERS) and not code.co_filename.startswith(_OWN):
        return name, solver
    return "", None


def _called(code: CodeType, _: int, function: Any, first: Any) -> Any:
    name, solver = _call_of(code, function, first)
    if not name:
        return _MONITORING.DISABLE
    for sample in _SAMPLES[-1:]:
        if name in _SOLVES:
            sample.depth += 1
        elif (last := sample.last.get(solver.handle)) in sample.unseen and _steers():
            sample.unseen = [x for x in sample.unseen if x is not last]
    return None


def _raised(code: CodeType, _: int, function: Any, first: Any) -> None:
    if _SAMPLES and _call_of(code, function, first)[0] in _SOLVES:
        _SAMPLES[-1].depth -= 1


def _returned(code: CodeType, _: int, function: Any, first: Any) -> None:
    name, solver = _call_of(code, function, first)
    if not _SAMPLES or name not in _SOLVES:
        return
    sample = _SAMPLES[-1]
    sample.depth -= 1
    sample.last[solver.handle] = None
    try:
        require_converged(solver)
    except SolveError as error:
        if not sample.depth and not any(
            _VERDICTS & set(c.co_names) and _branches(c) for c in _callers()
        ):
            sample.last[solver.handle] = found = (solver.handle, str(error))
            sample.unseen.append(found)


def _callers() -> Iterator[CodeType]:
    """The code that is running, from the watched call out to the study."""
    frame: Any = inspect.currentframe()
    while frame.f_code.co_filename == __file__:
        frame = frame.f_back
    while frame is not None and not frame.f_code.co_filename.startswith(_OWN):
        yield frame.f_code
        frame = frame.f_back


def _steers() -> bool:
    return any(map(_branches, _callers()))


def _branches(code: CodeType) -> bool:
    return any(
        "JUMP" in step.opname and "_IF_" in step.opname for step in dis.get_instructions(code)
    )
