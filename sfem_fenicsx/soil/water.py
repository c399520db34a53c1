"""The pore pressure under a water table."""

import numbers
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import traverse_unique_terminals

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, positive
from sfem_fenicsx.soil.outline import Mask, Outline
from sfem_fenicsx.soil.polylines import height_at, polyline
from sfem_fenicsx.soil.properties import medians_of, values_in

WATER = 9.81
"""Its unit weight, in kN/m³."""

_DRAWS = 500  # of a random table, the highest of which is judged: its 99.9 % quantile


def pore_pressure_under(
    outline: Outline, free: Mask, table: Any, ponded: bool | None, water: float | None, soil: Any
) -> Any:
    """The unit weight of water, times the depth below a table. `soil` is the soil's unit weight."""
    ground, msh = outline.ground, outline.ground.mesh
    V = fem.functionspace(msh, ("Lagrange", 1))
    surface = outline.corners[free].reshape(-1, 2)
    if isinstance(table, numbers.Real | ufl.core.expr.Expr):
        level = ground.coefficient("water_table", table)
        if (heights := values_in(level, draws=_DRAWS)) is None:
            raise errors.ValueError(
                "water_table must be one height, which may be random, or points (x, y). Give "
                "anything else as pore_pressure=."
            )
        above = heights.max() - surface[:, 1]
    else:
        line, (low, high) = polyline("water_table", table), ground.bounds()[:, 0]
        if line[0, 0] > low + ground.tolerance or line[-1, 0] < high - ground.tolerance:
            raise errors.ValueError(
                f"water_table must reach across the ground, from x = {low:g} to {high:g}."
            )
        level, above = _heights(V, line), _lowest(line, surface[:, 0]) - surface[:, 1]
    if (above + surface[:, 1]).max() < (base := ground.bounds()[0, 1]):
        errors.warn(
            f"The water table lies below all of the ground, whose base is at the height {base:g}, "
            "so the soil is dry. It is a height, and not a depth. For dry soil, leave it out.",
            stacklevel=4,
        )
    # A table that was typed to follow the surface may miss it by a little.
    wet = above > 1e-3 * np.ptp(ground.bounds()[:, 1])
    if ponded is None and wet.any():
        raise errors.ValueError(
            f"The water table reaches {above.max():.4g} above the ground at x = "
            f"{surface[above.argmax(), 0]:.6g}. It is a height, not a depth. Give ponded=True if "
            "water stands there, as in a lake, or ponded=False if the table follows the surface."
        )
    if ponded is False and (wet.any() or isinstance(table, ufl.core.expr.Expr)):
        if (wet.reshape(-1, 2).any(axis=1) & ~outline.up[free]).any():
            raise errors.ValueError(
                "The water table cannot follow a vertical face. Give it as points (x, y) that come "
                "down to the face's foot."
            )
        level = ufl.min_value(level, _heights(V, _skyline(surface)))
    depth = ufl.max_value(level - ufl.SpatialCoordinate(msh)[1], 0.0)
    return ground.coefficient("water", _unit_weight(water, medians_of(ground, soil))) * depth


def _skyline(points: Floats) -> Floats:
    """The lowest of the points at each x."""
    points = points[np.lexsort(points.T[::-1])]
    return points[np.unique(points[:, 0], return_index=True)[1]]


def _lowest(line: Floats, x: Floats) -> Floats:
    """A line's height, and at a vertical step that of its foot."""
    slack = 1e-8 * np.ptp(line[:, 0])
    return np.minimum(height_at(line, x - slack), height_at(line, x + slack))


def require_solved(pore_pressure: Any) -> None:
    """A head that has not been solved for is zero, which would be a lake at that height."""
    used = (
        traverse_unique_terminals(pore_pressure)
        if isinstance(pore_pressure, ufl.core.expr.Expr)
        else ()
    )
    for function in used:
        if (
            type(function) is fem.Function
            and function.ufl_element().degree
            and not function.x.array.any()
        ):
            raise errors.ValueError(
                f"pore_pressure uses {function.name!r}, which is zero everywhere. If it is a head, "
                "call its model's problem.solve() first. It then stays the same in every sample."
            )


def _heights(V: fem.FunctionSpace, line: Floats) -> fem.Function:
    heights = fem.Function(V)
    heights.x.array[:] = _lowest(line, V.tabulate_dof_coordinates()[:, 0])
    return heights


def _unit_weight(given: float | None, soil: Floats) -> float:
    water = WATER if given is None else positive("water_unit_weight", given)
    if given is None and not WATER / 2 < soil.max() < 4 * WATER:
        raise errors.ValueError(
            f"The soil's unit weight is {soil.max():.4g}, so the water's may not be {WATER}, as it "
            "is in kN/m³. Give water_unit_weight= in your units."
        )
    if soil.max() < 1.25 * water:
        errors.warn(
            f"The soil's unit weight, {soil.max():.4g}, looks like a buoyant one. With a water "
            "table give the total weight, or buoyancy counts twice.",
            stacklevel=5,
        )
    return water
