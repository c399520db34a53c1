"""The soil's properties: shapes and ranges, and rough values for checks that solve nothing."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy.special import ndtri
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.utils.stacks import StackDict

from sfem_fenicsx.fields.field import RandomField
from sfem_fenicsx.fields.variable import RandomVariable
from sfem_fenicsx.outputs.requests import Interpolated
from sfem_fenicsx.soil.grounds.boundary import Floats
from sfem_fenicsx.soil.grounds.ground import Ground
from sfem_fenicsx.soil.grounds.tags import Indices
from sfem_fenicsx.studies.evaluation import evaluate


def values_in(
    expression: Any, cells: Indices | None = None, points: Floats | None = None, draws: int = 0
) -> Floats | None:
    """A scalar expression in some local cells. Collective.

    Args:
        expression: A UFL expression.
        cells: Without them, the expression must be the same everywhere.
        points: The cells' midpoints.
        draws: How many fixed samples of the random inputs to take. With none, their medians.

    Returns:
        A row for each sample and a column for each cell, or None if the expression is too involved.
    """
    known: dict[Any, Floats] = {}
    placed = False
    for terminal in traverse_unique_terminals(expression):
        if isinstance(
            terminal, ufl.classes.ConstantValue | ufl.classes.MultiIndex | ufl.classes.Label
        ):
            continue
        if isinstance(terminal, ufl.SpatialCoordinate) and cells is not None:
            placed = True
        elif (values := _terminal_values(terminal, cells, draws)) is not None:
            known[terminal] = values
        else:
            return None
    if expression.ufl_shape or any(
        isinstance(node, ufl.classes.Derivative | ufl.classes.CompoundTensorOperator)
        for node in ufl.corealg.traversal.unique_pre_traversal(expression)
    ):
        return None
    shape = max(map(len, known.values()), default=1), 1 if cells is None else len(cells)
    found, seen = np.empty(shape), {}
    for draw, cell in np.ndindex(shape):
        at = {t: x[draw % len(x), cell % x.shape[1]] for t, x in known.items()}
        key = (cell * placed, *(x.tobytes() for x in at.values()))
        if key not in seen:
            try:
                with np.errstate(all="ignore"):
                    x = () if points is None else tuple(points[cell])
                    seen[key] = float(expression.evaluate(x, at, (), StackDict()))
            except (ArithmeticError, TypeError, ValueError):
                seen[key] = np.nan
        found[draw, cell] = seen[key]
    return found


def medians_of(ground: Ground, expression: Any) -> Floats:
    """A scalar expression in each local cell, at its random inputs' medians. Collective.

    Where it is too involved for `values_in`, they keep their present values.
    """
    V, points = ground.space, ground.midpoints()
    if (found := values_in(expression, np.arange(len(points), dtype=np.int32), points)) is None:
        return evaluate(lambda: None, {"x": Interpolated(expression, V)})["x"].x.array
    return found[0]


def _terminal_values(terminal: Any, cells: Indices | None, draws: int) -> Floats | None:
    """A coefficient's values by sample and by cell. Either axis may have one entry for all."""
    if isinstance(terminal, RandomVariable) and terminal.dimension > 1:  # one of a correlated set
        size = (max(draws, 1), terminal.dimension)
        return terminal.values(np.random.default_rng(0).normal(size=size) * bool(draws))
    if isinstance(terminal, RandomVariable):
        shares = (np.arange(max(draws, 1)) + 0.5) / max(draws, 1)
        return terminal.values(ndtri(shares)[:, None])
    if isinstance(terminal, fem.Constant):
        return np.asarray(terminal.value, dtype=float)[None, None]
    if cells is None or not isinstance(terminal, fem.Function):
        return None
    V, rows = terminal.function_space, terminal.x.array[None]
    if isinstance(terminal, RandomField):
        size = (max(draws, 1), terminal.dimension)
        rows = terminal.values(
            np.random.default_rng(0).normal(size=size) if draws else np.zeros(size)
        )
    if V.dofmap.index_map_bs != np.prod(terminal.ufl_shape):
        return None
    return rows.reshape(len(rows), -1, *terminal.ufl_shape)[:, V.dofmap.list[cells]].mean(axis=2)
