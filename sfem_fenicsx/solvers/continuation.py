"""Reach a goal in steps that halve where a lane needs it."""

from collections.abc import Callable

import numpy as np

from sfem_fenicsx.runtime.arrays import Bools, Floats
from sfem_fenicsx.solvers.packets import Failures

SHORTEST = 2.0**-10
"""The shortest step, as a share of the whole way."""

Attempt = Callable[[Floats, Floats, Bools], Failures]
"""Takes the steps' ends and lengths, and the active lanes. A lane that fails must not move."""


def by_halving(attempt: Attempt, active: Bools, first: float) -> Failures:
    """Go from 0 to 1 in each active lane. A step that fails is replaced by its two halves."""
    reached, lengths = np.zeros(len(active)), np.full(len(active), first)
    active, failures = active.copy(), {}
    while active.any():
        failed = attempt(reached + lengths, lengths, active)
        for lane in np.flatnonzero(active).tolist():
            if lane not in failed:
                reached[lane] += lengths[lane]
                active[lane] = reached[lane] < 1
                while active[lane] and reached[lane] % (2 * lengths[lane]) == 0:
                    lengths[lane] *= 2
            elif lengths[lane] > SHORTEST:
                lengths[lane] /= 2
            else:
                failures[lane], active[lane] = failed[lane], False
    return failures
