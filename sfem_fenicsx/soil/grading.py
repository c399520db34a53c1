"""Grid lines that crowd towards the footings' edges, where the stress is singular.

At a distance r from an edge a cell's size is about a L (r / L)^(2/3), where L is the footing's
scale; far away it grows like r. The constants were fitted to give elements of degree 2 their
stated accuracy with the fewest cells.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from sfem_fenicsx.runtime.arrays import Floats

# The factor a in 2D and 3D, at some Poisson's ratios. Soil that keeps its volume locks large cells.
_RATIOS = np.array([0.3, 0.4, 0.45, 0.49, 0.499])
_COARSENESS = {2: [0.9, 0.85, 0.75, 0.55, 0.41], 3: [1.2, 1.15, 1.05, 0.85, 0.7]}


def graded_lines(
    size: Floats, boxes: Sequence[Floats], contacts: Floats, poisson_ratio: float
) -> list[Floats]:
    """The lines of each axis, from zero. The last are depths.

    Args:
        size: The ground's.
        boxes: The lowest and the highest corner of each footing, as rows.
        contacts: Depths that must be lines.
        poisson_ratio: The largest that the mesh must serve.
    """
    dim, slack = len(size), 1e-8 * size.max()
    covered = sum(np.ptp(box, axis=0).prod() for box in boxes) / size[:-1].prod()
    gap = max(1 - covered, 1e-3) * size[:-1].min()  # through which the soil can heave
    edges: list[list[tuple[float, float]]] = [[] for _ in size]
    for box in boxes:
        free = (box > slack) & (box < size[:-1] - slack)
        # A side is a plane of symmetry, so a footing that reaches it is half of a wider one.
        widths = np.ptp(box, axis=0) * np.where(free.all(axis=0), 1, 2)
        scale = 1 / (1 / widths[free.any(axis=0)].min(initial=np.inf) + 2.5 / size[-1] + 0.5 / gap)
        for end, axis in zip(*np.nonzero(free), strict=True):
            edges[axis].append((box[end, axis], scale))
            edges[-1].append((0.0, scale))
    a = np.interp(-np.log(0.5 - poisson_ratio), -np.log(0.5 - _RATIOS), _COARSENESS[dim])
    factors = [a] * (dim - 1) + [0.8 * a]
    fixed = [*([] for _ in size[1:]), list(contacts)]
    largest = np.maximum(size, size[-1]) / 2 if edges[-1] else np.maximum(size.min() / 4, size / 32)
    axes = zip(size, edges, fixed, factors, largest, strict=True)
    return [_lines(*axis, slack) for axis in axes]


def _lines(
    length: float,
    singular: list[tuple[float, float]],
    plain: list[float],
    factor: float,
    largest: float,
    slack: float,
) -> Floats:
    """Lines through all these points. A singular one comes with its scale."""
    at, scales = np.reshape(singular, (-1, 2)).T
    inner = np.unique([x for x in (*at, *plain) if slack < x < length - slack])
    breaks = [0.0, *inner[np.diff(inner, prepend=0.0) > slack], length]
    half = np.append(0, np.geomspace(1e-7, 0.5, 1000))
    lines = []
    for start, end in itertools.pairwise(breaks):
        x = start + (end - start) * np.append(half, 1 - half[-2::-1])
        r = (np.abs((x[1:] + x[:-1])[:, None] / 2 - at) + 1e-3 * slack) / scales
        sizes = scales * (factor * r ** (2 / 3) + min(factor, 0.9) * np.minimum(0.15 * r**1.5, r))
        cells = np.append(0, np.cumsum(np.diff(x) / sizes.min(axis=1, initial=largest)))
        count = max(int(np.ceil(cells[-1] - 0.05)), 1)
        lines += [start, *np.interp(np.linspace(0, cells[-1], count + 1)[1:-1], cells, x)]
    return np.array([*lines, length])
