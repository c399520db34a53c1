"""Sums of exp(−r) between clouds of points, with the whole of each term kept in registers.

A vector spans several registers, so that the steps of one term's long chain overlap with another's.
The sum for a pair of clouds does not depend on which other pairs are in the same vector.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from sfem_fenicsx.linalg import lanes
from sfem_fenicsx.linalg.vectors import load, sqrt, store, zero_of
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.runtime.caches import helper

_WIDTH = 16
_LONG = 90  # A cloud with this many points is vectorised over its points, not over pairs.
_C = tuple((-1 / 64) ** k / math.factorial(k) for k in range(1, 7))


def exponential_sums(
    x: Floats,
    x_counts: Ints,
    y: Floats,
    y_counts: Ints,
    first: Ints,
    second: Ints,
    shifts: Floats,
    norm: int,
) -> Floats:
    """Compute `sums.pair_sums` for ρ = exp(−r)."""
    pairs, length = (x_counts, y_counts, first, second, shifts.ravel(), norm), y.shape[2]
    if length < _LONG:
        work = lanes.zeros(4 * (x.shape[2] + length) + 1, _WIDTH)
        return _by_pairs(x, y, *pairs, work, work.ravel())
    padded, work = lanes.zeros(len(y), 4, -(-length // _WIDTH) * _WIDTH), lanes.empty(1, _WIDTH)
    padded[..., :length] = y
    return _by_points(x, padded.reshape(-1, _WIDTH), *pairs, work, work.ravel())


@lanes.kernel
def _by_pairs(
    x: Floats,
    y: Floats,
    x_counts: Ints,
    y_counts: Ints,
    first: Ints,
    second: Ints,
    shifts: Floats,
    norm: int,
    work: Any,
    flat: Floats,
) -> Floats:
    """Sum one pair in each lane. `work` holds both clouds and the sums; `flat` is a view of it."""
    totals, m, n = np.empty(len(first)), x.shape[2], y.shape[2]
    end = 4 * (m + n)
    for start in range(0, len(first), _WIDTH):
        used, rows, columns = min(_WIDTH, len(first) - start), 0, 0
        for lane in range(used):
            pair = start + lane
            rows, columns = max(rows, x_counts[first[pair]]), max(columns, y_counts[second[pair]])
            if start == 0 or len(shifts) or first[pair] != first[pair - _WIDTH]:
                _copy_to_lane(x, first[pair], flat, lane)
            if start == 0 or second[pair] != second[pair - _WIDTH]:
                _copy_to_lane(y, second[pair], flat, 4 * m * _WIDTH + lane)
            if len(shifts):
                for k in range(3 * m):
                    flat[k * _WIDTH + lane] -= shifts[3 * pair + k // m]
        total = zero_of(work)
        for p in range(rows):
            x0, x1, x2 = load(work, p), load(work, m + p), load(work, 2 * m + p)
            total = total + load(work, 3 * m + p) * _row(x0, x1, x2, work, 4 * m, columns, n, norm)
        store(work, end, total)
        for lane in range(used):
            totals[start + lane] = flat[end * _WIDTH + lane]
    return totals


@lanes.kernel
def _by_points(
    x: Floats,
    y: Any,
    x_counts: Ints,
    y_counts: Ints,
    first: Ints,
    second: Ints,
    shifts: Floats,
    norm: int,
    work: Any,
    flat: Floats,
) -> Floats:
    """Sum with one point of the second cloud in each lane. `work` holds one vector."""
    totals, n = np.empty(len(first)), len(y) // (4 * len(y_counts))
    s0 = s1 = s2 = 0.0
    for pair in range(len(first)):
        i, j, total = first[pair], second[pair], zero_of(y)
        if len(shifts):
            s0, s1, s2 = shifts[3 * pair], shifts[3 * pair + 1], shifts[3 * pair + 2]
        columns = (y_counts[j] + _WIDTH - 1) // _WIDTH
        for p in range(x_counts[i]):
            x0, x1, x2 = x[i, 0, p] - s0, x[i, 1, p] - s1, x[i, 2, p] - s2
            total = total + x[i, 3, p] * _row(x0, x1, x2, y, 4 * n * j, columns, n, norm)
        store(work, 0, total)
        totals[pair] = flat.sum()
    return totals


@helper
def _copy_to_lane(clouds: Floats, which: int, flat: Floats, start: int) -> None:
    """Copy a cloud into one lane."""
    size = np.uint64(4 * clouds.shape[2])
    source, at, step = np.uint64(which) * size, np.uint64(start), np.uint64(_WIDTH)
    for k in range(size):
        flat[at + k * step] = load(clouds, source + k)


@helper
def _row(x0: Any, x1: Any, x2: Any, y: Any, start: int, count: int, n: int, norm: int) -> Any:
    """Σ w exp(−r) from a point to a cloud, with the polynomial of `sums._to_correlations`."""
    total = zero_of(y)
    for q in range(start, start + count):
        d0, d1, d2 = x0 - load(y, q), x1 - load(y, q + n), x2 - load(y, q + 2 * n)
        r = sqrt(d0 * d0 + d1 * d1 + d2 * d2) if norm == 2 else _abs(d0) + _abs(d1) + _abs(d2)
        r = _capped(r)
        e = _C[0] + r * (_C[1] + r * (_C[2] + r * (_C[3] + r * (_C[4] + r * _C[5]))))
        e = 1.0 + r * e
        for _ in range(6):
            e = e * e
        total = total + load(y, q + 3 * n) * e
    return total


@intrinsic
def _capped(_: Any, value: Any) -> Any:
    """min(value, 40) in each lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        r = arguments[0]
        most = ir.Constant(r.type, [40.0] * r.type.count)
        return builder.select(builder.fcmp_ordered("<", r, most), r, most)

    return value(value), emit


@intrinsic
def _abs(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        d, minus = arguments[0], builder.fneg(arguments[0])
        return builder.select(builder.fcmp_ordered(">", d, minus), d, minus)

    return value(value), emit
