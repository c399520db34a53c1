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
def settle(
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
    """Take in one level's values, and move the pairs that need another to the front of `active`.

    Args:
        level: The rule's place on the ladder.
        new: Its value for each active pair.
        values: The latest value of every pair.
        active: The pairs that are still climbing.
        before: How much each of them changed at the level before.
        tolerance: For every pair.
        least: The work that every pair needs, unless it is easy.
        easy: Whether the lowest rule will do.
        work: The pairs of points in this rule.
        caution: The error is taken as this many times the change.
        forced: Whether all pairs go on.

    Returns:
        How many go on.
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
