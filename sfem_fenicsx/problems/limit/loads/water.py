"""Water in a limit analysis: a table, and the exact buoyancy of a triangle that it crosses."""

from dataclasses import dataclass

import numpy as np
import shapely

from sfem_fenicsx.runtime.arrays import Floats

_MOST_KINKS = 60
_SMALLEST_KINK = 3e-4  # a fraction of the height of the ground


@dataclass(frozen=True)
class WaterTable:
    """The pore pressure is γw max(h − y, 0), with h = min(line(x) + level, ceiling(x)).

    Attributes:
        line: Points `(x, y)` from left to right. Each sample adds its own level to their heights.
        ceiling: The points of a line that the table cannot rise above, or None.
        unit_weight: The unit weight of water, γw.
    """

    line: Floats
    ceiling: Floats | None
    unit_weight: float

    def height(self, x: Floats, level: Floats | float) -> Floats:
        """The height h of the table at x."""
        free = np.interp(x, *self.line.T) + level
        return free if self.ceiling is None else np.minimum(free, np.interp(x, *self.ceiling.T))

    def pressure(self, points: Floats, level: Floats | float) -> Floats:
        """The pressure γw (h − y), which is negative above the table."""
        return self.unit_weight * (self.height(points[..., 0], level) - points[..., 1])

    def kinks(self, level: float, bounds: Floats) -> Floats:
        """The points at which the table bends or steps, between the x of two corners `bounds`."""
        lines = [self.line] if self.ceiling is None else [self.line, self.ceiling]
        x = np.unique(np.concatenate([bounds[:, 0], *(line[:, 0] for line in lines)]))
        slack = 1e-9 * np.ptp(bounds[:, 0])
        x = np.unique(np.add.outer(x, [-slack, slack]).clip(*bounds[:, 0]))
        if self.ceiling is not None:
            room = np.interp(x, *self.ceiling.T) - np.interp(x, *self.line.T) - level
            meets = np.flatnonzero(room[:-1] * room[1:] < 0)
            shares = room[meets] / (room[meets] - room[meets + 1])
            x = np.union1d(x, x[meets] + shares * np.diff(x)[meets])
        whole = shapely.LineString(np.column_stack([x, self.height(x, level)]))
        smallest = _SMALLEST_KINK * np.ptp(bounds[:, 1])
        while len(points := shapely.get_coordinates(whole.simplify(smallest))) > _MOST_KINKS + 2:
            smallest *= 1.5
        return points[1:-1]


def wet_fraction(pressure: Floats) -> Floats:
    """The fraction of each triangle in which a linear pressure, given at the vertices, is > 0."""
    low, middle, high = np.sort(pressure, axis=1).T
    with np.errstate(divide="ignore", invalid="ignore"):
        wet_tip = high**2 / ((high - low) * (high - middle))
        dry_tip = low**2 / ((high - low) * (middle - low))
    return np.select([high <= 0, low >= 0, middle <= 0], [0.0, 1.0, wet_tip], 1 - dry_tip)
