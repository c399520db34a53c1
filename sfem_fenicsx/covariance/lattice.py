"""Recognise a uniform grid, on which a stationary covariance depends only on the lag."""

import math
from dataclasses import dataclass

import numpy as np

from sfem_fenicsx.covariance import boxes
from sfem_fenicsx.covariance.averages import CellAverages
from sfem_fenicsx.covariance.kernels import StationaryKernel
from sfem_fenicsx.meshes.cells import Cells
from sfem_fenicsx.meshes.rules import SIMPLICES
from sfem_fenicsx.probability.frozen import frozen_generator
from sfem_fenicsx.runtime.arrays import Floats, Ints

_MOST_KINDS = 8
_EMPTIEST = 8  # grid positions per item, beyond which the grid saves nothing


@dataclass(frozen=True, eq=False)
class Lattice:
    """Items that are copies of a few kinds, moved by whole steps. The grid may have holes.

    Attributes:
        steps: One step along each axis, as rows.
        index: Each item's position in steps, from zero, with shape `(items, axes)`.
        kind: Each item's kind. A grid of squares has one kind, and of their halves two.
        examples: An item of each kind.
    """

    steps: Floats
    index: Ints
    kind: Ints
    examples: Ints

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of positions along each axis."""
        return tuple(int(n) + 1 for n in self.index.max(axis=0))

    def addresses(self, table: Floats) -> tuple[Ints, Ints]:
        """Each item's offsets as a row and as a column, in a table of the lags 1 − n to n − 1.

        The covariance of items i and j is at `rows[i] + columns[j]` in the flattened table.
        """
        strides = np.array(np.empty(table.shape, dtype=bool).strides)
        place = self.index @ strides[2:]
        rows = self.kind * strides[0] - place + (np.array(self.shape) - 1) @ strides[2:]
        return rows, self.kind * strides[1] + place


def find_cell_lattice(cells: Cells) -> Lattice | None:
    """The grid on which the cells lie, or None."""
    if not cells.affine.all():
        return None
    tolerance = 4 * cells.rounding + 1e-9 * np.abs(cells.axes[0]).max()
    # A cell's second and third moments tell its shape, whatever the order of its vertices.
    size = np.abs(cells.axes[0]).max()
    corners = (cells.vertices - cells.centroids[:, None]) / size
    views = corners @ frozen_generator(0).standard_normal((cells.gdim, 6)) / 2
    marks = np.hstack([(views * views).mean(axis=1), (views * views * views).mean(axis=1)])
    kind = np.full(len(cells), -1)
    for label in range(_MOST_KINDS):
        first = np.argmax(kind < 0)
        kind[(np.abs(marks - marks[first]).max(axis=1) < 16 * tolerance / size) & (kind < 0)] = (
            label
        )
        if kind.min() >= 0:
            break
    else:
        return None
    for frame in (np.eye(cells.gdim), cells.axes[0]):
        lattice = find_lattice(cells.centroids, kind, frame, tolerance)
        if lattice is not None:
            return lattice
    return None


def find_lattice(points: Floats, kind: Ints, frame: Floats, tolerance: float) -> Lattice | None:
    """The grid along the rows of `frame` on which the points of each kind lie, or None."""
    frame = frame / np.linalg.norm(frame, axis=1, keepdims=True)
    examples = np.unique(kind, return_index=True)[1]
    lags = points - points[examples[kind]]
    coordinates = lags @ np.linalg.pinv(frame)
    extent = np.abs(lags).max()
    index = np.zeros(coordinates.shape, dtype=np.int64)
    for axis, along in enumerate(coordinates.T):
        gaps = np.diff(np.sort(along))
        gaps = gaps[gaps > max(1e3 * tolerance, 1e-7 * extent)]
        if len(gaps):
            index[:, axis] = np.rint(along / gaps.min())
    # Steps fitted to all points carry less rounding than one gap does.
    steps = np.linalg.lstsq(index, lags)[0]
    if np.abs(index @ steps - lags).max() > tolerance + 1e-13 * extent:
        return None
    flat = ~index.any(axis=0)
    steps[flat] = frame[flat]
    for label in range(len(examples)):
        index[kind == label] -= index[kind == label].min(axis=0)
    lattice = Lattice(steps, index, kind, examples)
    positions = math.prod(lattice.shape) * len(examples)
    return lattice if positions <= _EMPTIEST * len(points) else None


def lag_table(
    lattice: Lattice, items: Cells | Floats, kernel: StationaryKernel, reach: tuple[int, ...]
) -> Floats:
    """The covariance of each kind with each kind, at lags from −reach to reach steps.

    Args:
        lattice: The grid.
        items: The cells or the points that lie on it.
        kernel: The correlation.
        reach: The largest lag along each axis.

    Returns:
        Shape `(kinds, kinds, 2 reach₀ + 1, …)`. The lag leads from the first item to the second.
    """
    shape = tuple(2 * n + 1 for n in reach)
    moves = (np.indices(shape).reshape(len(shape), -1).T - reach) @ lattice.steps
    examples = items[lattice.examples]
    homes = lattice.index[lattice.examples] @ lattice.steps
    kinds = len(homes)
    table = np.empty((kinds, kinds, len(moves)))
    for a in range(kinds):
        for b in range(a, kinds):
            # A kind with itself is even in the lag, so half of the lags do.
            count = len(moves) if a != b else len(moves) // 2 + 1
            shifts = moves[:count] + (homes[a] - homes[b])
            table[a, b, :count] = _covariances(examples, kernel, a, b, shifts)
            table[b, a, ::-1][:count] = table[a, b, :count]
    return table.reshape(kinds, kinds, *shape)


def _covariances(
    items: Cells | Floats, kernel: StationaryKernel, a: int, b: int, shifts: Floats
) -> Floats:
    if not isinstance(items, Cells):
        return kernel(items[a] - items[b], shifts)
    if a == b and items.shape not in SIMPLICES:
        axes = items.axes[a]
        offsets = shifts @ np.linalg.pinv(axes)
        in_plane = np.allclose(offsets @ axes, shifts, atol=1e-7 * np.abs(axes).max())
        if in_plane and boxes.skewness(kernel, axes @ kernel.metric) < 2.5:
            sides = np.ones(len(axes))
            whole = np.rint(offsets)
            offsets = np.where(np.abs(offsets - whole) < 1e-6, whole, offsets)
            return boxes.lag_means(kernel, axes @ kernel.metric, sides, sides, offsets)
    first, second = np.full(len(shifts), a), np.full(len(shifts), b)
    return CellAverages(items, kernel).between(first, second, shifts)
