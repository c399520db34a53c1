"""A real FFT on a periodic grid that is cut into slabs, one for each rank.

Each rank holds some *rows* of the values, along the first axis, and some *columns* of the half
spectrum, along the last axis. So each transform needs one exchange. SciPy transforms the axes in
its usual order, so the result is bitwise equal to the result on one rank.
"""

import math
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import fft

from sfem_fenicsx.covariance.grids import wrapped
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.runtime.parallel.exchange import Route, shares, swapped


class Slabs:
    """The slab decomposition of one periodic grid. The transforms are collective.

    One-dimensional grids cannot be cut, so they need a `comm` of one rank. Arrays may have any
    leading axes before the axes of the grid.

    Attributes:
        columns: This rank's part of the half spectrum's last axis.
        half: The shape of this rank's part of the half spectrum.
    """

    def __init__(self, comm: MPI.Comm, periods: tuple[int, ...]) -> None:
        self.comm, self.periods, self._axes = comm, periods, tuple(range(-len(periods), -1))
        self._cuts = shares(periods[-1] // 2 + 1, comm.size)
        self.columns = slice(*self._cuts[comm.rank : comm.rank + 2].tolist())
        self.half = (*periods[:-1], self.columns.stop - self.columns.start)

    def rows(self, count: int) -> Ints:
        """This rank's part of the first `count` rows."""
        return np.arange(*shares(count, self.comm.size)[self.comm.rank :][:2])

    @property
    def copies(self) -> Floats:
        """How many waves of the whole spectrum each of this rank's columns stands for."""
        period = self.periods[-1]
        return np.where(2 * np.arange(period // 2 + 1) % period == 0, 1.0, 2.0)[self.columns]

    def periodic(self, table: Callable[[tuple[int, ...], Ints], Floats]) -> Floats:
        """This rank's rows of a table that is wrapped onto the grid.

        Args:
            table: A function of the largest lags and of indices along the first axis. It returns
                those rows of a table whose axes run over the lags from −largest to largest.
        """
        period, first = self.periods[0], -len(self.periods)
        rows = (self.rows(period) + period // 2) % period
        # With an even period, the two ends of the table are the same lag.
        shared = np.flatnonzero(rows == 0) if period % 2 == 0 else rows[:0]
        wanted = np.append(rows, np.full(len(shared), period))
        values = np.moveaxis(table(tuple(n // 2 for n in self.periods), wanted), first, 0)
        values[shared] = (values[shared] + values[len(rows) :]) / 2
        return wrapped(np.moveaxis(values[: len(rows)], 0, first), self.periods[1:])

    def forward(self, values: Floats, count: int | None = None) -> Any:
        """Compute `rfftn` from this rank's part of the first `count` rows. Later rows are zero."""
        if self.comm.size == 1:
            return fft.rfftn(values, self.periods)
        rows = np.diff(shares(count or self.periods[0], self.comm.size))
        x = self._transposed(
            fft.rfft(values, self.periods[-1]), -1, self._cuts, self._axes[0], rows
        )
        return fft.fftn(x, self.periods[:-1], self._axes, overwrite_x=True)

    def backward(self, spectrum: Any, shape: tuple[int, ...] | None = None) -> Floats:
        """Compute the unnormalised `irfftn`, cropped to `shape`, at this rank's rows.

        The spectrum is overwritten.
        """
        x, shape = spectrum, shape or self.periods
        for axis, size in zip(self._axes, shape, strict=False):  # Cropping early saves work.
            x = fft.ifft(x, axis=axis, norm="forward", overwrite_x=True)
            x = x[(..., slice(size), *[slice(None)] * (-1 - axis))]
        if self.comm.size > 1:
            ends = shares(shape[0], self.comm.size)
            x = self._transposed(x, self._axes[0], ends, -1, np.diff(self._cuts))
        return fft.irfft(x, self.periods[-1], norm="forward", overwrite_x=True)[..., : shape[-1]]

    def inverse(self, spectrum: Any) -> Floats:
        """Compute `irfftn` at this rank's rows."""
        values = self.backward(spectrum)
        values *= float(1 / np.longdouble(math.prod(self.periods)))
        return values

    def _transposed(self, x: Any, cut: int, ends: Ints, joined: int, lengths: Ints) -> Any:
        """Split the axis `cut` among the ranks at `ends`, and join their parts of `joined`."""
        pieces = np.split(x, ends[1:-1], axis=cut)
        shapes = np.tile(pieces[self.comm.rank].shape, (self.comm.size, 1))
        shapes[:, joined] = lengths
        sizes, flat = shapes.prod(axis=1), np.concatenate(pieces, axis=None)
        found = swapped(self.comm, flat, [piece.size for piece in pieces], sizes.tolist())
        del flat
        parts = map(np.reshape, np.split(found, np.cumsum(sizes)[:-1]), shapes)
        return np.concatenate(list(parts), axis=joined)


class Picks:
    """Fetches entries of an array of shape `(kinds, rows, ...)` whose rows are distributed.

    Args:
        comm: The ranks that share the rows.
        shape: The shape of the whole array.
        flat: The entries that this rank wants, as indices of the flattened array.
    """

    def __init__(self, comm: MPI.Comm, shape: tuple[int, ...], flat: Ints) -> None:
        ends, width = shares(shape[1], comm.size), math.prod(shape[2:])
        kind, row, rest = np.unravel_index(flat, (shape[0], shape[1], width))
        rank = np.searchsorted(ends, row, side="right") - 1
        self._route = Route(comm, rank)
        counts = np.diff(ends)
        self._asked = self._route.send((kind * counts[rank] + row - ends[rank]) * width + rest)
        self._size = shape[0] * int(counts[comm.rank]) * width

    def __call__(self, slab: Floats) -> Floats:
        """The entries, given this rank's rows. Collective."""
        return self._route.back(slab.reshape(-1)[self._asked])

    def transpose(self, weights: Floats) -> Floats:
        """Sum the weights of all ranks into this rank's rows, flattened. Collective."""
        return np.bincount(self._asked, self._route.send(weights), self._size).astype(float)
