"""Points for a polynomial fit, some of them spread into the tails, where it would run wild."""

import numpy as np
from scipy import special

from sfem_fenicsx.runtime.arrays import Floats

_EVERY = 3  # One point in this many is spread.


def beyond_reach(rows: int) -> float:
    """The probability of the tail that `widened` puts no point in."""
    return min(1e-4, 0.05 / rows)


def widened(points: Floats) -> tuple[Floats, Floats]:
    """Move some rows of independent standard normals outwards, and weigh all to make up for it.

    They become wider normals. All are cut off at the radius that plain sampling passes with the
    probability `beyond_reach`, so they meet no input that a long run would not.

    Returns:
        The points, and the standard normal density over theirs, which is at most 1.5.
    """
    n, d = points.shape
    if not d:
        return points, np.ones(n)
    wide, reach = np.arange(n) % _EVERY == _EVERY - 1, special.chdtri(d, beyond_reach(n))
    variances = np.array([1.0, special.chdtri(d, 0.02) / special.chdtri(d, 0.5)])
    inside, kind = special.chdtr(d, reach / variances), wide.astype(int)
    drawn = (points**2).sum(axis=1)
    squares = special.gammaincinv(d / 2, inside[kind] * special.chdtr(d, drawn))
    squares *= 2 * variances[kind]
    ratios = np.exp(squares[:, None] * (1 - 1 / variances) / 2 - d * np.log(variances) / 2) / inside
    return points * np.sqrt(squares / drawn)[:, None], 1 / (ratios @ [1 - wide.mean(), wide.mean()])
