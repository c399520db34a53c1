"""Compiled decisions on which quadrature rule each pair of cells needs."""

import numpy as np

from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints
from sfem_fenicsx.runtime.caches import kernel


@kernel
def lag_lengths(x: Floats, y: Floats, i: Ints, j: Ints, shifts: Floats, metric: Floats) -> Floats:
    """The scaled length of each `y[j] − x[i] + shift`, for a metric with three columns."""
    lengths = np.empty(len(i))
    for pair in range(len(i)):
        d0 = d1 = d2 = 0.0
        for axis in range(len(metric)):
            lag = y[j[pair], axis] - x[i[pair], axis]
            if len(shifts):
                lag += shifts[pair, axis]
            d0 += lag * metric[axis, 0]
            d1 += lag * metric[axis, 1]
            d2 += lag * metric[axis, 2]
        lengths[pair] = np.sqrt(d0 * d0 + d1 * d1 + d2 * d2)
    return lengths


@kernel
def update_active_pairs(
    level: int,
    new: Floats,
    values: Floats,
    active: Ints,
    before: Floats,
    tolerance: Floats,
    least: Floats,
    easy: Bools,
    work: int,
    caution: float,
    forced: bool,
) -> int:
    """Record one level's values, and move the unconverged pairs to the front of `active`.

    Args:
        level: The level of the quadrature rule.
        new: The value of that rule for each active pair.
        values: The latest value of every pair.
        active: The pairs that have not converged yet.
        before: The change in each active pair's value at the previous level.
        tolerance: The error tolerance of every pair.
        least: The minimum `work` of every pair, which does not apply to easy pairs.
        easy: Whether the lowest rule is enough for each pair.
        work: The number of pairs of quadrature points in this rule.
        caution: The safety factor from the change in a value to its estimated error.
        forced: Whether all pairs must go on to the next level.

    Returns:
        The number of pairs that need the next level.
    """
    left = 0
    for k in range(len(active)):
        pair = active[k]
        change = abs(new[k] - values[pair]) if level else 0.0
        values[pair] = new[k]
        unsure = max(caution * change, before[k] / 8) > tolerance[pair]
        active[left], before[left] = pair, change
        left += forced | unsure | ((not easy[pair]) & ((level == 0) | (work < least[pair])))
    return left
