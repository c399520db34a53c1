"""Check the forms of a linear problem, and arrange them as blocks."""

from collections.abc import Sequence
from typing import Any

import ufl
from dolfinx import fem

from sfem_fenicsx.runtime import errors

Blocks = list[list[Any]]
"""Bilinear forms by row and column, with None for a zero block."""

_HINTS = {
    2: "For a residual, use sfem.NonlinearProblem.",
    1: "For a zero load, multiply the test function by a Constant that is zero.",
}


def as_blocks(a: Any, L: Any, P: Any) -> tuple[list[fem.FunctionSpace], Blocks, list[Any], Any]:
    """Return the spaces, and `a`, `L` and `P` as blocks. A single form becomes one block."""
    if not isinstance(a, Sequence):
        a, L, P = [[_checked("a", a, 2)]], [_checked("L", L, 1)], None if P is None else [[P]]
    n = len(a)
    square = all(
        _has_length(matrix, n) and all(_has_length(row, n) for row in matrix)
        for matrix in (a, a if P is None else P)
    )
    if not n or not square or not _has_length(L, n):
        raise errors.ValueError(
            "Blocks need n lists of n forms for a, and for P, and a list of n forms for L. Give "
            "None for a block that is zero."
        )
    found: list[list[Any]] = [[] for _ in range(n)]

    def note(name: str, form: Any, *places: int) -> None:
        if form is not None:
            label = name + ("".join(f"[{k}]" for k in places) if n > 1 else "")
            arguments = _checked(label, form, len(places)).arguments()
            for place, argument in zip(places, arguments, strict=True):
                found[place].append(argument.ufl_function_space())

    for i in range(n):
        if all(form is None for form in a[i]) or all(row[i] is None for row in a):
            raise errors.ValueError(f"Row or column {i} of a has no form, so a is singular.")
        note("L", L[i], i)
        for j in range(n):
            note("a", a[i][j], i, j)
            note("P", None if P is None else P[i][j], i, j)
    if any(space != own[0] for own in found for space in own):
        raise errors.ValueError(
            "The test and trial functions of a and L must share one space"
            + (" in each row and column of blocks." if n > 1 else ".")
        )
    spaces = [own[0] for own in found]
    return spaces, _filled(a, spaces), list(L), None if P is None else _filled(P, spaces)


def _filled(matrix: Any, spaces: list[fem.FunctionSpace]) -> Blocks:
    """Fill empty diagonal blocks with zero forms, where DOLFINx puts the Dirichlet rows' ones."""
    blocks = [list(row) for row in matrix]
    for i, V in enumerate(spaces):
        if blocks[i][i] is None:
            blocks[i][i] = ufl.ZeroBaseForm((ufl.TestFunction(V), ufl.TrialFunction(V)))
    return blocks


def _has_length(thing: Any, n: int) -> bool:
    return isinstance(thing, Sequence) and len(thing) == n


def _checked(name: str, form: Any, rank: int) -> Any:
    is_form = isinstance(form, ufl.Form | ufl.ZeroBaseForm)
    if is_form and len(form.arguments()) == rank:
        return form
    kind, hint = f"a {type(form).__module__}.{type(form).__name__}", _HINTS[rank]
    if is_form:
        kind = f"a form with {len(form.arguments())} test or trial functions"
        if any(argument.part() is not None for argument in form.arguments()):
            hint = "For a MixedFunctionSpace, give ufl.extract_blocks(form)."
    raise errors.TypeError(
        f"{name} must be a UFL form with {('a', 'a trial and a')[rank - 1]} test function, not "
        f"compiled, but got {kind}. {hint}"
    )
