"""A collapse model's water table, checked and turned into the arguments of `LimitProblem`."""

import numbers
from typing import Any

import numpy as np
import shapely
import ufl
from dolfinx import fem
from ufl.corealg.traversal import traverse_unique_terminals

from sfem_fenicsx.meshes.polylines import height_at, polyline, stations
from sfem_fenicsx.problems.limit.descriptions import PiezometricLine
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.arrays import Floats, positive
from sfem_fenicsx.soil.grounds.boundary import BoundaryFacets, Mask
from sfem_fenicsx.soil.grounds.ground import Ground
from sfem_fenicsx.soil.materials.properties import values_in

WATER = 9.81
"""Its unit weight, in kN/m³."""

_DRAWS = 500  # A random table is checked at the highest of these, its 99.9 % quantile.


class Water:
    """A checked water table.

    Args:
        outline: The ground's boundary facets.
        table: A height, which may be random, or points, or a `PiezometricLine`.
        unit_weight: The unit weight of water.

    Attributes:
        unit_weight: The unit weight of water.
    """

    def __init__(self, outline: BoundaryFacets, table: Any, unit_weight: float) -> None:
        self._outline, self.unit_weight = outline, unit_weight
        self._table, self._highest = checked_line(outline.ground, "water_table", table)

    def buoyancy(self, level: float, thickness: float) -> Any:
        """The water's lift on a unit area of soil of some thickness, which rests on a level."""
        ground, table = self._outline.ground, fem.Function(self._outline.ground.space)
        table.x.array[:] = height_at(
            self._table.points, ground.space.tabulate_dof_coordinates()[:, 0]
        )
        table += self._table.rise
        level, thickness, unit_weight = (
            ground.coefficient("water", x) for x in (level, thickness, self.unit_weight)
        )
        return unit_weight * ufl.min_value(ufl.max_value(table - level, 0.0), thickness)

    def arguments(self, free: Mask, ponded: bool | None, cover: Floats) -> dict[str, Any]:
        """The keywords for `LimitProblem`.

        Args:
            free: The facets that nothing holds.
            ponded: As the user gave it.
            cover: The thickness of the soil that lies on each facet, and is not meshed.
        """
        outline = self._outline
        surface = _skyline(outline, free, cover)
        x = stations(surface, self._highest)
        above = height_at(self._highest, x) - height_at(surface, x)
        # A table that was typed to follow the surface may miss it by a little.
        slack = 1e-3 * np.ptp(outline.ground.extent[:, 1])
        if ponded is None and above.max() > slack:
            raise errors.ValueError(
                f"The water table reaches {above.max():.4g} above the ground at x = "
                f"{x[above.argmax()]:.6g}. It is a height, not a depth. Set ponded to true if "
                "water stands there, as in a lake, or to false if the table follows the surface."
            )
        if ponded is False:
            feet = outline.corners[free & ~outline.up].reshape(-1, 2)
            beside = [height_at(self._highest, feet[:, 0] + s * 1e-3 * slack) for s in (-1, 1)]
            if (np.minimum(*beside) - feet[:, 1] > slack).any():
                raise errors.ValueError(
                    "The water table cannot follow a vertical face. Give it as points (x, y) that "
                    "come down to the face's foot."
                )
        follows = ponded is False or (ponded is None and cover.any())
        return {
            "water_table": self._table,
            "water_ceiling": surface if follows else None,
            "ponded": True if follows else ponded,
        }


def checked_line(ground: Ground, label: str, given: Any) -> tuple[PiezometricLine, Floats]:
    """A water line as points across the ground and a rise; and the points of its highest level."""
    (left, base), (right, _) = ground.extent
    line, rise = (given.points, given.rise) if isinstance(given, PiezometricLine) else (given, 0.0)
    if isinstance(line, numbers.Real | ufl.core.expr.Expr):
        rise, line = line + rise, [(left, 0.0), (right, 0.0)]
    line, rise = polyline(label, line), ground.coefficient(label, rise)
    if (rises := values_in(rise, draws=_DRAWS)) is None:
        raise errors.ValueError(
            f"{label} must be one height, which may be random, or points (x, y). Give anything "
            "else as pore_pressure=."
        )
    if line[0, 0] > left + ground.tolerance or line[-1, 0] < right - ground.tolerance:
        raise errors.ValueError(
            f"{label} must reach across the ground, from x = {left:g} to {right:g}."
        )
    line = _within(line, left, right)
    if line[:, 1].max() + rises.max() < base:
        notices.warn(
            f"The water table lies below all of the ground, whose base is at the height "
            f"{base:g}, so the soil is dry. It is a height, and not a depth. For dry soil, "
            "leave it out."
        )
    return PiezometricLine(line, rise), line + np.array([0.0, rises.max()])


def _within(line: Floats, left: float, right: float) -> Floats:
    """The part of a line over a range of x. An endless ground's table goes on level from there."""
    inside = line[(line[:, 0] >= left) & (line[:, 0] <= right)]
    first, last = ([] if x in inside[:, 0] else [(x, np.interp(x, *line.T))] for x in (left, right))
    return np.array([*first, *inside, *last])


def _skyline(outline: BoundaryFacets, free: Mask, cover: Floats) -> Floats:
    """The top of the soil, as points from left to right."""
    upward = free & outline.up
    sides = (outline.corners + cover[:, None, None] * [0, 1])[
        upward & ~outline.soil_beyond(upward, 1)
    ]
    sides = np.take_along_axis(sides, sides[..., :1].argsort(axis=1), axis=1)
    line = sides[sides[:, 0, 0].argsort()].reshape(-1, 2)
    line[:, 0] = np.maximum.accumulate(
        line[:, 0]
    )  # The ends of a vertical face differ by rounding.
    return shapely.get_coordinates(shapely.LineString(line).simplify(outline.ground.tolerance))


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


def unit_weight_of(given: float | None, soil: Floats) -> float:
    """The unit weight of water, checked against those of the soil."""
    water = WATER if given is None else positive("water_unit_weight", given)
    if given is None and not WATER / 2 < soil.max() < 4 * WATER:
        raise errors.ValueError(
            f"The soil's unit weight is {soil.max():.4g}, so the water's may not be {WATER}, as it "
            "is in kN/m³. Give water_unit_weight= in your units."
        )
    if soil.max() < 1.25 * water:
        notices.warn(
            f"The soil's unit weight, {soil.max():.4g}, looks like a buoyant one. With a water "
            "table give the total weight, or buoyancy counts twice."
        )
    return water
