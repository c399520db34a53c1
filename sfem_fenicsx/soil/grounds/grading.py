"""Grid lines that crowd towards the places where a solution changes fast."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, positive

Size = Callable[[Floats], Floats]
"""The length that a cell should have at each of some coordinates."""

MOST_LINES = 20_000
_HALF = np.append(0, np.geomspace(1e-9, 0.5, 1500))


def graded_lines(through: Sequence[float], size: Size, slack: float) -> Floats:
    """Lines through all of some coordinates, of which those within a slack count as one."""
    breaks = np.unique(through)
    inner = breaks[(np.diff(breaks, prepend=-np.inf) > slack) & (breaks < breaks[-1] - slack)]
    lines: list[float] = []
    for start, end in itertools.pairwise([*inner, breaks[-1]]):
        x = start + (end - start) * np.append(_HALF, 1 - _HALF[-2::-1])
        cells = np.append(0, np.cumsum(np.diff(x) / size((x[1:] + x[:-1]) / 2)))
        if not len(lines) + cells[-1] < MOST_LINES:
            raise errors.ValueError(
                f"The mesh would have over {MOST_LINES:,} cells along an axis. Raise the cell "
                "size, and give all lengths in one unit."
            )
        count = max(int(np.ceil(cells[-1] - 0.05)), 1)
        lines += [start, *np.interp(np.linspace(0, cells[-1], count + 1)[1:-1], cells, x)]
    return np.array([*lines, breaks[-1]])


def beyond(x: Floats, low: float, high: float) -> Floats:
    """How far coordinates lie outside a range."""
    return np.abs(x - x.clip(low, high))


def across_layers(faces: Floats, cells: Sequence[int]) -> Size:
    """About so many cells between each two faces, and the smallest beside them, where water leaves.

    With 16, a layer's time to any consolidation from 20 % on is within 3 %, whichever faces drain.
    """

    def size(x: Floats) -> Floats:
        k = np.searchsorted(faces, x).clip(1, len(faces) - 1)
        thickness, away = np.diff(faces)[k - 1], np.minimum(x - faces[k - 1], faces[k] - x)
        count = np.take(cells, k - 1)
        return np.where(
            (away < 0) | (count == 1), np.inf, (0.358 * thickness + 3.58 * away) / count
        )

    return size


def in_layers(faces: Floats, heights: Any) -> Size:
    """The greatest height of a row in each layer, as the user has given it."""
    if heights is None:
        return lambda x: np.full(len(x), np.inf)
    if np.ndim(heights) != 1 or len(heights) != len(faces) - 1:
        raise errors.ValueError(
            f"max_row_heights needs a height or None for each of the {len(faces) - 1} layers that "
            f"layers= makes, but got {heights}."
        )
    limits = np.array([np.inf if h is None else positive("max_row_heights", h) for h in heights])
    return lambda x: limits[np.searchsorted(faces, x).clip(1, len(faces) - 1) - 1]
