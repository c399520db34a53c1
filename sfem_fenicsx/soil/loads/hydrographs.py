"""A water level or a rain that changes in time, and the time steps that follow it."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, finite
from sfem_fenicsx.soil.grounds.ground import Ground
from sfem_fenicsx.soil.materials.properties import values_in

_LEAST_STEPS = 8  # between two points of a hydrograph that has few


class Hydrograph:
    """One value, or points `(time, value)` between which it is linear. Values may be random.

    It is constant before the first point and after the last. Two points at one time make a jump.

    Attributes:
        given: The value or the points, as they were given.
        times: The times of the points.
        values: The value at each point, or the one value.
    """

    def __init__(self, ground: Ground, label: str, given: Any) -> None:
        self.given, is_listed = given, isinstance(given, list | tuple | np.ndarray)
        points = list(given) if is_listed else [(0.0, given)]
        if not points or not all(
            isinstance(x, Sequence | np.ndarray) and len(x) == 2 for x in points
        ):
            raise errors.ValueError(f"{label} is one value, or a list of points (time, value).")
        self.times = [finite(f"A time of {label}", t) for t, _ in points] if is_listed else []
        self.values = [ground.coefficient(label, x) for _, x in points]
        if (np.diff(self.times) < 0).any():
            raise errors.ValueError(f"{label} must list its points (time, value) in order of time.")
        if not all((x := values_in(y)) is not None and np.isfinite(x).all() for y in self.values):
            raise errors.ValueError(
                f"{label} must be finite, and the same everywhere: a number, a RandomVariable or "
                "an expression of them."
            )
        self._ground = ground

    def at(self, time: Any) -> Any:
        """The value at a time, which is a Constant; or with None the first value."""
        found, pairs = (
            self.values[0],
            zip(*map(itertools.pairwise, (self.times, self.values)), strict=True),
        )
        for (start, end), (before, after) in () if time is None else pairs:
            since = time - self._ground.coefficient("time", start)
            if end > start:
                share = since / self._ground.coefficient("time", end - start)
                found += (after - before) * ufl.max_value(ufl.min_value(share, 1.0), 0.0)
            else:
                found += ufl.conditional(ufl.gt(since, 0.0), after - before, 0.0)
        return found

    def medians(self) -> Floats:
        """The value at each point, with its random inputs at their medians."""
        return np.ravel([x for value in self.values if (x := values_in(value)) is not None])

    def highest(self) -> Any:
        """The largest of its values, as an expression."""
        found = self.values[0]
        for value in self.values[1:]:
            found = ufl.max_value(found, value)
        return found


def steps_through(times: Floats, hydrographs: Sequence[Hydrograph], steps: int) -> Floats:
    """About so many steps up to the last of some times. They start small at each bend of a load."""
    knots = np.unique([times[0], times[-1], *(t for x in hydrographs for t in x.times)])
    knots = knots[knots <= times[-1]]
    each = max(-(-steps // (len(knots) - 1)), min(_LEAST_STEPS, steps // 24 + 1))
    shares = np.linspace(0, 1, each + 1)[1:-1] ** (2 if each >= _LEAST_STEPS else 1)
    inner = (knots[:-1, None] + np.diff(knots)[:, None] * shares).ravel()
    needed = np.union1d(knots, times)
    # A step that ended just beside a needed time would leave a sliver.
    lengths = np.gradient(np.union1d(inner, knots))[
        np.searchsorted(np.union1d(inner, knots), inner)
    ]
    is_clear = np.abs(inner[:, None] - needed).min(axis=1) > 0.4 * lengths
    return np.union1d(needed, inner[is_clear])
