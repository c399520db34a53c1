"""Compiled sums of a tabulated correlation: the inner loop of every integral."""

import numpy as np

from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.runtime.caches import helper, kernel


@kernel
def pack_clouds(points: Floats, weights: Floats, origin: Floats, metric: Floats) -> Floats:
    """Pack point clouds as `(clouds, 4, length)`: three scaled coordinates, and the weight."""
    clouds = np.zeros((len(points), 4, points.shape[1]))
    for c in range(len(points)):
        for axis in range(len(origin)):
            m0, m1, m2, start = metric[axis, 0], metric[axis, 1], metric[axis, 2], origin[axis]
            for p in range(points.shape[1]):
                lag = points[c, p, axis] - start
                clouds[c, 0, p] += m0 * lag
                clouds[c, 1, p] += m1 * lag
                clouds[c, 2, p] += m2 * lag
        for p in range(points.shape[1]):
            clouds[c, 3, p] = weights[c, p]
    return clouds


@kernel
def pair_sums(
    x: Floats,
    x_counts: Ints,
    y: Floats,
    y_counts: Ints,
    first: Ints,
    second: Ints,
    shifts: Floats,
    table: Floats,
    scale: float,
    norm: int,
) -> Floats:
    """Compute `Kernel.sums` for clouds in the layout of `pack_clouds`."""
    totals = np.empty(len(first))
    size = max(512, y.shape[2])
    position, weight = np.empty(size), np.empty(size)
    s0 = s1 = s2 = 0.0
    for pair in range(len(first)):
        i, j = first[pair], second[pair]
        if len(shifts):
            s0, s1, s2 = shifts[pair, 0], shifts[pair, 1], shifts[pair, 2]
        n = np.uint64(y_counts[j])
        total, filled = 0.0, np.uint64(0)
        for p in range(x_counts[i]):
            x0, x1, x2, w = x[i, 0, p] - s0, x[i, 1, p] - s1, x[i, 2, p] - s2, x[i, 3, p]
            for q in range(n):
                d0, d1, d2 = x0 - y[j, 0, q], x1 - y[j, 1, q], x2 - y[j, 2, q]
                position[filled + q] = _squared(d0, d1, d2, norm)
                weight[filled + q] = w * y[j, 3, q]
            filled += n
            if filled + n > size or p == x_counts[i] - 1:
                total += _weighted_sum(position, weight, filled, table, scale)
                filled = np.uint64(0)
        totals[pair] = total
    return totals


@kernel
def block_sums(x: Floats, weights: Floats, rows: int, table: Floats, scale: float) -> Floats:
    """Σ w w ρ between the first `rows` clouds and all clouds, for x as `(length, 3, clouds)`."""
    n = x.shape[2]
    totals, position = np.zeros((rows, n)), np.empty(n)
    for i in range(rows):
        for p in range(len(x)):
            x0, x1, x2, w = x[p, 0, i], x[p, 1, i], x[p, 2, i], weights[p, i]
            for q in range(len(x)):
                for j in range(n):
                    position[j] = _squared(x0 - x[q, 0, j], x1 - x[q, 1, j], x2 - x[q, 2, j], 2)
                _to_correlations(position, np.uint64(n), table, scale)
                for j in range(n):
                    totals[i, j] += w * weights[q, j] * position[j]
    return totals


@kernel
def lag_sums(
    axes: Floats, lags: Floats, weights: Floats, table: Floats, scale: float, norm: int
) -> Floats:
    """Compute `Kernel.lag_means` for scaled axes of shape `(cells, 3, 3)` and lags `(3, n)`."""
    totals, position = np.empty(len(axes)), np.empty(len(weights))
    for cell in range(len(axes)):
        (a0, a1, a2), (b0, b1, b2), (c0, c1, c2) = axes[cell, 0], axes[cell, 1], axes[cell, 2]
        for q in range(len(weights)):
            x, y, z = lags[0, q], lags[1, q], lags[2, q]
            d0, d1, d2 = (
                x * a0 + y * b0 + z * c0,
                x * a1 + y * b1 + z * c1,
                x * a2 + y * b2 + z * c2,
            )
            position[q] = _squared(d0, d1, d2, norm)
        totals[cell] = _weighted_sum(position, weights, np.uint64(len(weights)), table, scale)
    return totals


@helper
def _squared(d0: float, d1: float, d2: float, norm: int) -> float:
    return d0 * d0 + d1 * d1 + d2 * d2 if norm == 2 else (abs(d0) + abs(d1) + abs(d2)) ** 2


@helper
def _weighted_sum(squares: Floats, weights: Floats, n: int, table: Floats, scale: float) -> float:
    """Σ weight × ρ at the first n squared distances, which are overwritten."""
    _to_correlations(squares, n, table, scale)
    a = b = c = d = 0.0
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    for k in range(np.uint64(0), n - n % four, four):
        a += weights[k] * squares[k]
        b += weights[k + one] * squares[k + one]
        c += weights[k + two] * squares[k + two]
        d += weights[k + three] * squares[k + three]
    for k in range(n - n % four, n):
        a += weights[k] * squares[k]
    return (a + b) + (c + d)


@helper
def _to_correlations(squares: Floats, n: int, table: Floats, scale: float) -> None:
    """Replace the first n squared distances by ρ. An empty table stands for exp(−r)."""
    if not len(table):
        for k in range(n):  # Unlike a look-up or the C library's exp, this is vectorised.
            r = np.sqrt(squares[k])
            t = (r if r < 40.0 else 40.0) / -64
            e = 1 + t * (
                1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120 + t * (1 / 720)))))
            )
            for _ in range(6):
                e *= e
            squares[k] = e  # within 3e-12
        return
    last = float(len(table) - 1)
    for k in range(n):  # The square roots have a loop of their own, which is vectorised.
        t = np.sqrt(np.sqrt(squares[k])) * scale
        squares[k] = t if t < last else last
    for k in range(n):
        row = np.uint32(np.int32(squares[k]))
        t = squares[k] - row
        squares[k] = table[row, 0] + t * (table[row, 1] + t * (table[row, 2] + t * table[row, 3]))
