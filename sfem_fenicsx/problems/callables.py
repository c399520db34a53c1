"""Wrap a user's function, or any other supported object, as a `Problem`."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import ufl
from dolfinx import fem

from sfem_fenicsx.fields.inputs import Input, coefficients_in, inputs_in
from sfem_fenicsx.problems.base import Problem
from sfem_fenicsx.problems.dolfinx_problems import ADAPTERS
from sfem_fenicsx.runtime import errors, notices


class CallableProblem(Problem):
    """A function without arguments, which runs once the inputs hold a sample's values."""

    def __init__(self, function: Callable[[], Any]) -> None:
        require_no_arguments(function, "A callable problem")
        self._function = function

    def definition(self) -> dict[str, Any]:
        return {}

    def unknowns(self) -> list[fem.Function]:
        return []

    def callables(self) -> list[Callable[[], Any]]:
        return [self._function]

    def solve(self) -> None:
        self._function()

    def description(self) -> str:
        return f"the callable {getattr(self._function, '__name__', type(self._function).__name__)}"


def known_problem(thing: Any) -> Problem | None:
    """Return a problem of this library or of DOLFINx as a `Problem`, and anything else as None."""
    if isinstance(thing, Problem):
        return thing
    return next((wrap(thing) for kind, wrap in ADAPTERS.items() if isinstance(thing, kind)), None)


def problem_of(given: Any) -> Problem:
    """Convert the user's `problem` argument to a `Problem`."""
    is_solve = inspect.ismethod(given) and given.__name__ == "solve"
    if (problem := known_problem(given.__self__ if is_solve else given)) is not None:
        return problem
    if not callable(given) or isinstance(given, ufl.Form | ufl.core.expr.Expr):
        hint = " Pass its attribute problem." if hasattr(given, "problem") else ""
        hint = " Join several as Chain(first, second)." if isinstance(given, list | tuple) else hint
        raise errors.TypeError(
            "problem must be a LinearProblem or another of this library's problems, one of "
            f"DOLFINx's, or a callable without arguments, but got a {type(given).__name__}.{hint}"
        )
    return CallableProblem(given)


def require_no_arguments(function: Any, what: str) -> None:
    """Raise if a callable cannot be called without arguments, as a study calls it."""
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
    """Warn if a function refers to a random input that the study would leave fixed."""
    hidden = dict(inputs_in(named_by(function))).keys() - dict(inputs).keys()
    for name in sorted(source.name for source in hidden):
        notices.warn(
            f"{function.__name__} uses the random input {name!r}, which the study does not know "
            "of, so it stays fixed. Add it to inputs= if it should vary."
        )


def named_by(function: Any, depth: int = 4) -> list[Any]:
    """The forms, conditions and coefficients in the variables that a function refers to.

    The search follows references to other functions of the same module, down to `depth` levels.
    """
    if not inspect.isfunction(function) or not depth:
        return []
    try:
        names = inspect.getclosurevars(function)
    except ValueError:  # one of its variables has no value yet
        return []
    variables, found = dict(sorted({**names.globals, **names.nonlocals}.items())), []
    for thing in (*variables.values(), *(function.__defaults__ or ())):
        if (problem := known_problem(thing)) is not None:
            found += [*problem.definition().values(), *problem.conditions()]
        elif inspect.isfunction(thing) and thing.__module__ == function.__module__:
            found += named_by(thing, depth - 1)
        elif not isinstance(thing, Sequence) and coefficients_in(thing):
            found.append(thing)
    return found
