"""Recognise a uniform grid, on which a stationary covariance depends only on the lag."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import linalg

from sfem_fenicsx.covariance import boxes
from sfem_fenicsx.covariance.averages import CellAverages
from sfem_fenicsx.covariance.kernels import StationaryKernel
from sfem_fenicsx.meshes.cells import Cells
from sfem_fenicsx.meshes.rules import SIMPLICES
from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints, chunks
from sfem_fenicsx.runtime.parallel import exchange
from sfem_fenicsx.runtime.parallel.mpi import summed

_MOST_KINDS = 8
_EMPTIEST = 8  # grid positions per item, beyond which the grid saves nothing
_ALIKE = 200_000  # consecutive lags that are integrated by the same rules
_NONE = np.iinfo(np.int64).max


class DistributedItems(NamedTuple):
    """The numbered cells or points that this rank holds. All methods are collective.

    Attributes:
        comm: The ranks that share the items.
        numbers: The global numbers of the local items, in increasing order.
        owned: Whether this rank owns each local item.
        exact: Whether the fitted steps of a grid must be bitwise equal to those found on one rank.
    """

    comm: MPI.Comm
    numbers: Ints
    owned: Bools
    exact: bool = True

    def first(self, marked: Bools) -> int:
        """The smallest global number among the marked items."""
        return self.comm.allreduce(int(self.numbers[marked].min(initial=_NONE)), min)

    def rows_at(self, which: Ints, rows: Any) -> Any:
        """The rows of a few items, on every rank."""
        return exchange.picked(self.comm, self.numbers, self.owned, which, rows)

    def largest(self, values: Any) -> Any:
        """The largest of all ranks' non-negative values along the first axis."""
        return np.max(self.comm.allgather(values.max(axis=0, initial=0)), axis=0)


@dataclass(frozen=True, eq=False)
class Lattice:
    """Items that are copies of a few kinds, moved by whole steps. The grid may have holes.

    Attributes:
        steps: One step along each axis, as rows.
        shape: The number of positions along each axis.
        index: The position of each local item in steps from zero, with shape `(items, axes)`.
        kind: The kind of each local item. A grid of squares has one kind, and a grid of squares
            that are split into triangles has two.
        firsts: The number of the first item of each kind.
        homes: The position in steps of the first item of each kind.
        examples: The cell or point of the first item of each kind.
    """

    steps: Floats
    shape: tuple[int, ...]
    index: Ints
    kind: Ints
    firsts: Ints
    homes: Ints
    examples: Any = None

    def __getitem__(self, which: Ints) -> "Lattice":
        return replace(self, index=self.index[which], kind=self.kind[which])

    def addresses(self, table: Floats) -> tuple[Ints, Ints]:
        """Each item's offsets as a row and as a column, in a table of the lags 1 − n to n − 1.

        The covariance of items i and j is at `rows[i] + columns[j]` in the flattened table.
        """
        strides = np.array(np.empty(table.shape, dtype=bool).strides)
        place = self.index @ strides[2:]
        rows = self.kind * strides[0] - place + (np.array(self.shape) - 1) @ strides[2:]
        return rows, self.kind * strides[1] + place


def classify_cells(
    cells: Cells, first: Cells, tolerance: float, items: DistributedItems
) -> Ints | None:
    """The kind of each cell, or None unless all cells are translated copies of a few cells."""
    if not items.comm.allreduce(bool(cells.affine.all()), MPI.LAND):
        return None
    # A cell's second and third moments identify its shape, whatever the order of its vertices.
    size, marks = np.abs(first.axes[0]).max(), np.empty((len(cells), 12))
    angles = np.random.default_rng(0).standard_normal((cells.gdim, 6))
    for part in chunks(len(cells), 2e4):
        views = (cells.vertices[part] - cells.centroids[part, None]) / size @ angles / 2
        marks[part] = np.hstack([(views * views).mean(axis=1), (views**2 * views).mean(axis=1)])
    kind, number = np.full(len(cells), -1), 0
    for label in range(_MOST_KINDS):
        example, left = items.rows_at(np.array([number]), marks)[0], np.flatnonzero(kind < 0)
        for column, mark in zip(marks.T, example, strict=True):
            left = left[np.abs(column[left] - mark) < 16 * tolerance / size]
        kind[left] = label
        if (number := items.first(kind < 0)) == _NONE:
            return kind
    return None


def find_lattice(
    points: Floats, kind: Ints, frame: Floats, tolerance: float, items: DistributedItems
) -> Lattice | None:
    """The grid along the rows of `frame` on which the points of each kind lie, or None."""
    frame, comm = frame / np.linalg.norm(frame, axis=1, keepdims=True), items.comm
    firsts = np.array([items.first(kind == label) for label in range(items.largest(kind) + 1)])
    lags = points - items.rows_at(firsts, points)[kind]
    coordinates = lags @ np.linalg.pinv(frame)
    extent = items.largest(np.abs(lags)).max()
    index = np.zeros(coordinates.shape, dtype=np.int64)
    for axis, along in enumerate(coordinates.T):
        if (gap := _least_gap(comm, along, max(1e3 * tolerance, 1e-7 * extent))) < np.inf:
            index[:, axis] = np.rint(along / gap)
    for label in range(len(firsts)):  # Each kind's box holds its first item, at zero.
        spans = items.largest(index[kind == label]) + items.largest(-index[kind == label]) + 1
        if np.prod(spans, dtype=float) > _EMPTIEST * comm.allreduce(int(items.owned.sum())):
            return None
    steps = _fitted_steps(index, lags, items)
    if items.largest(np.abs(index @ steps - lags)).max() > tolerance + 1e-13 * extent:
        return None
    flat = items.largest(np.abs(index)) == 0
    steps[flat] = frame[flat]
    for label in range(len(firsts)):
        index[kind == label] += items.largest(-index[kind == label])
    shape = tuple(int(n) + 1 for n in items.largest(index))
    if math.prod(shape) * len(firsts) > _EMPTIEST * comm.allreduce(int(items.owned.sum())):
        return None
    return Lattice(steps, shape, index, kind, firsts, items.rows_at(firsts, index))


def _least_gap(comm: MPI.Comm, values: Floats, noise: float) -> float:
    """The smallest gap larger than `noise` between the sorted values of all ranks."""
    route = exchange.Route.by_key(comm, values := np.unique(values))
    values = np.sort(route.send(values))
    ends = np.concatenate(comm.allgather(values[-1:])[: comm.rank] or [values[:0]])
    gaps = np.diff(np.append(ends[-1:], values))
    return comm.allreduce(float(gaps[gaps > noise].min(initial=np.inf)), min)


def _fitted_steps(index: Ints, lags: Floats, items: DistributedItems) -> Floats:
    """Fit the steps to all points by least squares, which has less rounding error than one gap."""
    comm, own = items.comm, items.owned
    if comm.size == 1:
        return np.linalg.lstsq(index, lags)[0]
    if items.exact:
        both = [exchange.gathered(comm, items.numbers[own], x[own], root=0) for x in (index, lags)]
        return comm.bcast(np.linalg.lstsq(*both)[0] if comm.rank == 0 else None)
    A, lags = index[own].astype(float), lags[own]
    inverse: Any = linalg.pinvh(summed(comm, A.T @ A))
    steps = inverse @ summed(comm, A.T @ lags)
    return steps + inverse @ summed(comm, A.T @ (lags - A @ steps))


def lag_table(
    lattice: Lattice, kernel: StationaryKernel, reach: tuple[int, ...], rows: Ints | None = None
) -> Floats:
    """The covariance of each kind with each kind, at lags from −reach to reach steps.

    Args:
        lattice: The grid.
        kernel: The correlation kernel.
        reach: The largest lag along each axis.
        rows: The entries to compute along the first lag axis. By default all are computed.

    Returns:
        An array of shape `(kinds, kinds, 2 reach₀ + 1, …)`. The lag points from the first item to
        the second.
    """
    shape = tuple(2 * n + 1 for n in reach)
    rows, width = np.arange(shape[0]) if rows is None else rows, math.prod(shape[1:])
    flat, kinds = (rows[:, None] * width + np.arange(width)).ravel(), len(lattice.firsts)
    table = np.empty((kinds, kinds, len(flat)))
    for a, b in itertools.combinations_with_replacement(range(kinds), 2):
        table[a, b], table[b, a] = _at_lags(lattice, kernel, reach, (a, b), flat)
    return table.reshape(kinds, kinds, len(rows), *shape[1:])


def between_items(lattice: Lattice, kernel: StationaryKernel, i: Ints, j: Ints) -> Floats:
    """The entries of `lag_table` for the local items `i` and `j`, which broadcast."""
    reach = tuple(n - 1 for n in lattice.shape)
    shape = [2 * n + 1 for n in reach]
    place, kinds = np.asarray(np.ravel_multi_index(lattice.index.T, shape)), len(lattice.firsts)
    flat = place[j] - place[i] + math.prod(shape) // 2
    values, first, second = np.empty(flat.shape), lattice.kind[i], lattice.kind[j]
    for a, b in itertools.product(range(kinds), repeat=2):
        if (chosen := (first == a) & (second == b)).any():
            lags, inverse = np.unique(flat[chosen], return_inverse=True)
            both = _at_lags(lattice, kernel, reach, (min(a, b), max(a, b)), lags)
            values[chosen] = both[int(a > b)][inverse]
    return values


def _at_lags(
    lattice: Lattice,
    kernel: StationaryKernel,
    reach: tuple[int, ...],
    kinds: tuple[int, int],
    flat: Ints,
) -> Floats:
    """Some entries of the flattened `lag_table`: for kinds a ≤ b, and for b with a, as two rows."""
    (a, b), shape = kinds, tuple(2 * n + 1 for n in reach)
    size = math.prod(shape)
    # The table of b with a is the mirror image. So for a = b, half of the lags are enough.
    wanted = (
        np.minimum(flat, size - 1 - flat)[None] if a == b else np.array([flat, size - 1 - flat])
    )
    count, homes = size // 2 + 1 if a == b else size, lattice.homes @ lattice.steps
    values, runs = np.empty(wanted.shape), wanted // _ALIKE
    for run in np.flatnonzero(np.bincount(runs.ravel())).tolist():
        lags = np.unravel_index(np.arange(run * _ALIKE, min((run + 1) * _ALIKE, count)), shape)
        shifts = (np.column_stack(lags) - reach) @ lattice.steps + (homes[a] - homes[b])
        found, inside = _covariances(lattice.examples, kernel, a, b, shifts), runs == run
        values[inside] = found[wanted[inside] % _ALIKE]
    return np.broadcast_to(values, (2, len(flat)))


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
