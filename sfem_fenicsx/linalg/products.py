"""Sparse products with one sample in each lane."""

import numpy as np
from scipy import sparse

from sfem_fenicsx.linalg import lanes
from sfem_fenicsx.linalg.vectors import load, prefetch, store, where, zero_of
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints


class SharedMatrix:
    """One sparse matrix that multiplies every lane."""

    def __init__(self, matrix: sparse.sparray) -> None:
        rows = sparse.csr_array(matrix)
        if rows.nnz >= 2**32:
            raise errors.MemoryError(
                "A table has more than 2³² entries. Distribute the mesh over ranks."
            )
        self.shape = rows.shape
        self._arrays = (rows.indptr.astype(np.uint32), rows.indices.astype(np.uint32), rows.data)

    def __call__(self, x: Floats, out: Floats | None = None) -> Floats:
        """The product with `x` of shape `(columns, width)`."""
        out = lanes.empty(self.shape[0], x.shape[1]) if out is None else out
        _multiply(*self._arrays, x, out)
        return out

    def picks(self) -> Ints | None:
        """If each row copies at most one column, that column or else −1. Otherwise None."""
        starts, columns, data = self._arrays
        counts = np.diff(starts)
        if counts.max(initial=0) > 1 or (data != 1).any():
            return None
        found = np.full(len(counts), -1)
        found[counts > 0] = columns
        return found

    def renumber_columns(self, places: Ints) -> None:
        """Move each column to a new place."""
        self._arrays[1][:] = places[self._arrays[1]]


@lanes.kernel
def _multiply(indptr: Ints, indices: Ints, data: Floats, x: Floats, out: Floats) -> None:
    for row in range(len(indptr) - 1):
        total = zero_of(x)
        for entry in range(indptr[row], indptr[row + 1]):
            total = total + data[entry] * load(x, indices[entry])
        store(out, row, total)
        prefetch(out, row, 1)


class SymmetricPattern:
    """The pattern of a symmetric matrix's lower triangle. Products are fastest if sorted by row."""

    def __init__(self, rows: Ints, columns: Ints) -> None:
        starts = np.flatnonzero(np.diff(rows, prepend=-1, append=-1))
        self._runs = (np.uint32(rows[starts[:-1]]), np.uint64(starts), np.uint32(columns))

    def __call__(self, entries: Floats, x: Floats, out: Floats) -> None:
        """Write A x into `out`, where each lane has its own entries."""
        _multiply_symmetric(*self._runs, entries, x, out)


@lanes.kernel
def _multiply_symmetric(
    rows: Ints, starts: Ints, columns: Ints, entries: Floats, x: Floats, out: Floats
) -> None:
    for i in range(len(out)):
        store(out, i, 0.0)
    for run in range(len(rows)):
        row, total = rows[run], zero_of(x)
        own = load(x, row)
        for entry in range(starts[run], starts[run + 1]):
            column, value = columns[entry], load(entries, entry)
            prefetch(entries, entry, 1)
            total = total + value * load(x, column)
            if column != row:
                store(out, column, load(out, column) + value * own)
        store(out, row, load(out, row) + total)


@lanes.kernel
def subtract_product(rows: Ints, columns: Ints, entries: Floats, x: Floats, out: Floats) -> None:
    """Subtract A x from `out`, where each lane has its own entries of A."""
    for entry in range(len(rows)):
        prefetch(entries, entry, 1)
        term = load(entries, entry) * load(x, columns[entry])
        store(out, rows[entry], load(out, rows[entry]) - term)


@lanes.kernel
def take(x: Floats, rows: Ints, out: Floats) -> None:
    """Write `x[rows]` into `out`."""
    for k in range(len(rows)):
        store(out, k, load(x, rows[k]))


def dots(x: Floats, y: Floats) -> Floats:
    """The inner product in each lane."""
    out = np.empty((1, x.shape[1]))
    _dots(x, y, out)
    return out[0]


@lanes.kernel
def _dots(x: Floats, y: Floats, out: Floats) -> None:
    total = zero_of(x)
    for row in range(len(x)):
        total = total + load(x, row) * load(y, row)
    store(out, 0, total)


@lanes.kernel
def add_scaled_rows(scales: Floats, x: Floats, out: Floats) -> None:
    """Add each row of `x`, times its own number, to `out`."""
    for row in range(len(x)):
        store(out, row, load(out, row) + scales[row] * load(x, row))


def copy_lanes(source: Floats, target: Floats, chosen: Bools) -> None:
    """Copy the chosen lanes of `source`, which may have one column for all, into `target`."""
    if chosen.all():
        target[:] = source
    elif source.shape != target.shape:
        np.copyto(target, source, where=chosen)
    elif chosen.any():
        _copy_lanes(source, target, chosen[None].astype(float))


@lanes.kernel
def _copy_lanes(source: Floats, target: Floats, chosen: Floats) -> None:
    mask = load(chosen, 0)
    for row in range(len(source)):
        store(target, row, where(mask, load(source, row), load(target, row)))
