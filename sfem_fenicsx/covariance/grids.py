"""Uniform background grids of B-splines, and fast products with the correlation on them."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from basix.finite_element import FiniteElement
from scipy import fft, sparse
from scipy.interpolate import BSpline

from sfem_fenicsx.covariance.kernels import StationaryKernel
from sfem_fenicsx.meshes.cells import Cells
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, Ints, chunks

_MOST_SAMPLES = 2e8  # evaluations of the correlation for one grid


@dataclass(frozen=True, eq=False)
class Grid:
    """Splines of degree one or two, centred at `lower + index × spacing`."""

    lower: Floats
    spacing: Floats
    shape: tuple[int, ...]
    degree: int

    @classmethod
    def around(cls, bounds: Floats, spacing: Floats, degree: int) -> "Grid":
        """The smallest grid that covers a box and has the same symmetries."""
        counts = np.floor((bounds[1] - bounds[0]) / spacing + 1e-6).astype(int) + degree + 1
        lower = bounds.mean(axis=0) - spacing * (counts - 1) / 2
        return cls(lower, spacing, tuple(counts.tolist()), degree)

    def __len__(self) -> int:
        return math.prod(self.shape)

    def axis(self, k: int) -> "Grid":
        """The grid along one axis."""
        return Grid(
            self.lower[k : k + 1], self.spacing[k : k + 1], self.shape[k : k + 1], self.degree
        )

    def at(self, points: Floats) -> sparse.csr_array:
        """The splines' values at points, with shape `(points, splines)`."""
        n, k = len(points), self.degree + 1
        columns, values = np.zeros((n, 1), dtype=np.int64), np.ones((n, 1))
        for x, size in zip(((points - self.lower) / self.spacing).T, self.shape, strict=True):
            x = x - (self.degree - 1) / 2
            first = np.clip(np.floor(x), 0, size - k)
            t = x - first
            if ((t < -0.05) | (t > 1.05)).any():
                raise errors.ValueError(
                    f"The point {points[np.argmax(abs(t - 0.5))].tolist()} lies outside the region "
                    "on which the expansion was computed."
                )
            parts = [1 - t, t] if k == 2 else [(1 - t) ** 2 / 2, 0.5 + t * (1 - t), t**2 / 2]
            own = first.astype(np.int64)[:, None] + np.arange(k)
            columns = (columns[:, :, None] * size + own[:, None]).reshape(n, columns.shape[1] * k)
            values = (values[:, :, None] * np.transpose(parts)[:, None]).reshape(columns.shape)
        starts = np.arange(n + 1) * columns.shape[1]
        return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(n, len(self)))

    def integrals(
        self, cells: Cells, rows: Ints, size: int, element: FiniteElement | None = None
    ) -> sparse.csr_array:
        """The integrals of the splines against basis functions on cells.

        Args:
            cells: The cells to integrate over.
            rows: The row of each cell's basis functions, or −1 to leave one out.
            size: The number of rows.
            element: The Basix element. By default each cell has one function, which gives the
                average over the cell.
        """
        total, parts = sparse.csr_array((size + 1, len(self))), []
        degree = getattr(element, "degree", 0) + 1
        for which, rule in cells.in_batches(1 / self.spacing, max(degree, 2), 2e5):
            x, w = cells[which].quadrature(rule)
            basis = np.ones((w.shape[1], 1))
            if element is not None:
                basis = element.tabulate(0, rule[0])[0, :, :, 0]
                w = w * cells.volumes[which, None]
            used, inverse = np.unique(rows[which] % (size + 1), return_inverse=True)
            targets = np.broadcast_to(inverse[:, None], (*w.shape, basis.shape[1]))
            starts = np.arange(w.size + 1) * basis.shape[1]
            spread = sparse.csc_array(((w[..., None] * basis).ravel(), targets.ravel(), starts))
            block = sparse.coo_array(spread.tocsr() @ self.at(x.reshape(-1, cells.gdim)))
            parts.append((block.data, used[block.row], block.col))
        if parts:
            data, i, j = map(np.concatenate, zip(*parts, strict=True))
            total = sparse.csr_array((data, (i.astype(np.int32), j.astype(np.int32))), total.shape)
        return total[:size]


def wrapped(table: Floats, periods: tuple[int, ...]) -> Floats:
    """Make a table periodic. Its last axes run over the lags −period // 2 to period // 2."""
    for axis, period in enumerate(periods, start=table.ndim - len(periods)):
        table = np.moveaxis(table, axis, 0)
        if period % 2 == 0:  # The two ends are the same lag.
            table = np.concatenate([(table[:1] + table[-1:]) / 2, table[1:-1]])
        table = np.moveaxis(np.roll(table, -(period // 2), axis=0), 0, axis)
    return table


def periods_for(shape: tuple[int, ...], reach: Floats, margin: int = 0) -> tuple[int, ...]:
    """The smallest fast FFT sizes in which no grid point is correlated with a periodic image."""
    halves = [min(n - 1, math.ceil(min(r, n))) + margin for n, r in zip(shape, reach, strict=True)]
    sizes = (max(2 * half + 1, n + half) for n, half in zip(shape, halves, strict=True))
    return tuple(fft.next_fast_len(size, real=True) for size in sizes)


class Convolution:
    """The correlation as an operator on quadratic splines, applied by FFT.

    The operator maps the integrals of a function f against the splines to the spline coefficients
    of ∫ ρ(x, y) f(y) dy, with f and the result both projected onto the splines.
    """

    def __init__(self, grid: Grid, kernel: StationaryKernel) -> None:
        self.grid = grid
        # The inverse of the splines' mass matrix decays by 0.43 a step, hence the margin.
        reach = kernel.steps_within_reach(np.diag(grid.spacing))
        self._periods = periods_for(grid.shape, reach, margin=8 if len(reach) < 3 else 4)
        table = spline_means(kernel, grid, tuple(n // 2 for n in self._periods))
        self._symbol = (
            fft.rfftn(wrapped(table, self._periods)).real / masses(grid, self._periods) ** 2
        )

    def __call__(self, integrals: Floats) -> Floats:
        """Apply the operator to one vector of integrals."""
        spectrum = fft.rfftn(integrals.reshape(self.grid.shape), self._periods)
        spectrum *= self._symbol
        full = fft.irfftn(spectrum, self._periods, overwrite_x=True)
        return full[tuple(map(slice, self.grid.shape))].ravel()


def masses(grid: Grid, periods: tuple[int, ...], columns: slice = slice(None)) -> Floats:
    """The eigenvalues of the splines' mass matrix, over some columns of the half spectrum."""
    lags = np.arange(-grid.degree, grid.degree + 1)
    overlaps, total = _overlap(grid.degree)(lags), np.ones(())
    for axis, period in enumerate(periods, start=1):
        k = 2 * np.pi * np.arange(period if axis < len(periods) else period // 2 + 1) / period
        line = np.cos(np.outer(k, lags)) @ overlaps
        total = np.multiply.outer(total, line if axis < len(periods) else line[columns])
    return total


def _overlap(degree: int) -> BSpline:
    """The integral of the product of two splines, as a function of the steps between them."""
    return BSpline.basis_element(np.arange(-degree - 1.0, degree + 2.0))


def spline_means(
    kernel: StationaryKernel, grid: Grid, reach: tuple[int, ...], rows: Ints | slice = slice(None)
) -> Floats:
    """The mean of ρ between two splines at lags from −reach to reach, by a fine midpoint rule.

    `rows` selects entries along the first axis of the result.
    """
    spacing, half = grid.spacing, grid.degree + 1
    if len(reach) > 1 and (factors := kernel.factors()):
        lines = [spline_means(f, grid.axis(k), reach[k : k + 1]) for k, f in enumerate(factors)]
        return functools.reduce(np.multiply.outer, [lines[0][rows], *lines[1:]])
    least = 3 if kernel.smooth else (64, 8, 3)[len(reach) - 1]
    least = least if grid.degree > 1 else min(least, (16, 2, 2)[len(reach) - 1])
    finer = np.ceil(least * np.maximum(spacing / kernel.lengths, 1)).astype(int)
    if np.prod((2.0 * np.array(reach) + 6) * finer) > _MOST_SAMPLES and grid.degree > 1:
        raise errors.ValueError(
            f"{kernel.correlation!r} is too short relative to the domain for a series with a "
            "practical number of modes. Use method=CirculantEmbedding()."
        )
    lags, weights = [], []
    for step, most, s in zip(spacing, reach, finer, strict=True):
        size, width = 2 * most + 1, 2 * half * s
        lags.append(((np.arange((size - 1) * s + width) + 0.5) / s - most - half) * step)
        window = _overlap(grid.degree)((np.arange(width) + 0.5) / s - half) / s
        columns = np.arange(size)[:, None] * s + np.arange(width)
        weights.append(
            sparse.csr_array((np.tile(window, size), columns.ravel(), np.arange(size + 1) * width))
        )
    rest = np.stack(np.meshgrid([0.0], *lags[1:], indexing="ij"), axis=-1).reshape(-1, len(spacing))
    wanted = weights[0][rows]
    used, columns = np.unique(wanted.indices, return_inverse=True)
    fine = np.empty((len(used), *(2 * n + 1 for n in reach[1:])))
    for part in chunks(len(used), 5e5 / len(rest)):
        first = -lags[0][used[part], None] * np.eye(len(spacing))[0]
        slab = kernel.matrix(first, rest).reshape(len(first), *map(len, lags[1:]))
        for axis in range(1, len(spacing)):
            slab = along(weights[axis], slab, axis)
        fine[part] = slab
    shape = (wanted.shape[0], len(used))
    return along(sparse.csr_array((wanted.data, columns, wanted.indptr), shape), fine, 0)


def along(matrix: Floats | sparse.csr_array, array: Floats, axis: int) -> Floats:
    """Multiply one axis of an array by a matrix."""
    moved = np.moveaxis(array, axis, 0)
    product = matrix @ moved.reshape(len(moved), math.prod(moved.shape[1:]))
    return np.moveaxis(product.reshape(len(product), *moved.shape[1:]), 0, axis)
