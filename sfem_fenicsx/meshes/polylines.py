"""Lines across a section of the ground: its surface, its base, contacts and water tables."""

import numbers
from typing import Any

import numpy as np

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats

MOST_POINTS = 2000


def polyline(name: str, given: Any, span: Floats | None = None) -> Floats:
    """Check points `(x, y)`, and order them from left to right.

    If `span` is given, a single number stands for a level line across that span.
    """
    if span is not None and isinstance(given, numbers.Real):
        given = [(x, given) for x in span]
    try:
        points = np.array(given, dtype=float)
    except (TypeError, ValueError):
        points = np.zeros(0)
    if points.ndim != 2 or points.shape[1] != 2 or len(points) < 2 or not np.isfinite(points).all():
        raise errors.ValueError(
            f"{name} must be {'a height, or ' if span is not None else ''}two or more points (x, "
            f"y) of finite numbers, with y upwards, but got {given!r:.80}."
        )
    if len(points) > MOST_POINTS:
        raise errors.ValueError(
            f"{name} has {len(points):,} points, and each becomes a vertex of the mesh. Keep at "
            f"most {MOST_POINTS:,}, for example by using shapely.simplify."
        )
    points = points[::-1] if points[-1, 0] < points[0, 0] else points
    points = points[np.append(True, np.diff(points, axis=0).any(axis=1))]
    steps = np.diff(points, axis=0)
    doubled = (steps[1:, 0] == 0) & (steps[:-1, 0] == 0) & (steps[1:, 1] * steps[:-1, 1] < 0)
    if (steps[:, 0] < 0).any() or doubled.any() or points[0, 0] == points[-1, 0]:
        raise errors.ValueError(
            f"{name} must run from one side to the other without turning back. List its points in "
            "the order of x. For an overhang or a lens, use your own mesh."
        )
    return points


def height_at(line: Floats, x: Floats) -> Floats:
    """The height of a line at `x`. Beyond its ends the line is level."""
    return np.interp(x, line[:, 0], line[:, 1])


def stations(*lines: Floats) -> Floats:
    """The x just beside every point of any line, within the span of the first line.

    The x come in pairs, between which every line is straight.
    """
    x = np.unique(np.concatenate([line[:, 0] for line in lines]).clip(*lines[0][[0, -1], 0]))
    return np.column_stack([x[:-1], x[1:]]).dot([[1 - 1e-6, 1e-6], [1e-6, 1 - 1e-6]]).ravel()
