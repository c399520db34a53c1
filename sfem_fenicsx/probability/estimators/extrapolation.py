"""The error that remains beyond the finest level, estimated from the corrections so far."""

import math
from typing import Any, NamedTuple

import numpy as np

from sfem_fenicsx.runtime.arrays import Floats

RESOLVED = 4.0
"""A correction must exceed this many standard errors to show a rate of convergence."""

_SLOWEST = 0.9  # Corrections whose ratio is at least this are taken not to converge.
_ASSUMED = 0.55  # the least ratio that a bound assumes: a little slower than first order
_DRIFT = 0.12  # the largest change of a steady ratio from one level to the next


class Remainder(NamedTuple):
    """The sum of the corrections that have not been computed.

    Attributes:
        ratio: The last correction divided by the one before, or NaN if noise hides the ratio.
        steady: Whether the ratio is assumed to hold on all finer levels (Richardson extrapolation).
        error: A bound on the error of the extrapolated sum, or on the sum itself if the ratio is
            not steady. The bound may be infinite.
        stalled: The number of consecutive levels on which the corrections have not shrunk.
    """

    ratio: float
    steady: bool
    error: float
    stalled: int = 0


def multiple(ratio: Any) -> Any:
    """The sum r + r² + …, which is the remainder divided by the last correction."""
    ratio = np.clip(ratio, 0.0, _SLOWEST)
    return ratio / (1 - ratio)


def remainder_of(corrections: Floats, errors: Floats) -> Remainder:
    """Estimate the remainder from corrections, coarsest first, and their standard errors > 0."""
    if not len(corrections):
        return Remainder(math.nan, False, math.inf)
    sizes = np.abs(corrections)
    resolved = sizes > RESOLVED * errors
    if len(corrections) == 1:
        return Remainder(math.nan, False, float(sizes[0] * multiple(_ASSUMED)))
    before = np.maximum(sizes[:-1], errors[:-1])
    ratios = sizes[1:] / before
    noise = np.hypot(errors[1:], ratios * errors[:-1]) / before
    known = resolved[1:] & resolved[:-1] & (corrections[1:] * corrections[:-1] > 0)
    ratio = float(ratios[-1]) if known[-1] else math.nan
    stalls = known & (ratios >= _SLOWEST)
    if stalls[-1]:
        return Remainder(ratio, False, math.inf, int(np.cumprod(stalls[::-1]).sum()))
    last, spread = ratios[-2:], noise[-2:]
    shrinks = len(last) == 2 and (known[-2:] & (last + 2 * spread < _SLOWEST)).all()
    if shrinks and np.ptp(last) <= _DRIFT + 2 * np.hypot(*spread):
        # Extrapolating from the level before would have given another sum. A rising ratio is a
        # slower term that is taking over, which has more to come.
        change, scatter = np.diff(multiple(last))[0], np.hypot(*spread / (1 - last) ** 2)
        drift = math.sqrt(max(change**2 - 2 * scatter**2, 0.0)) * (2 if change > 0 else 1)
        floor = max(0.1 * float(multiple(last[-1])), 0.05)
        return Remainder(ratio, True, float(sizes[-1] * math.hypot(drift, floor)))
    slowest = max(_ASSUMED, ratios[-1] + noise[-1] if resolved[-1] else 0.0)
    # One correction may be small by chance, as where the error changes its sign.
    size = max(sizes[-1], sizes[-2] * (0.25 if known[-1] else 0.5))
    return Remainder(ratio, False, float(size * multiple(slowest)))
