"""Points for a polynomial fit, some of them spread into the tails to keep it from diverging."""

import numpy as np
from scipy import special

from sfem_fenicsx.runtime.arrays import Floats

_EVERY = 3  # One point in this many is spread.


def beyond_reach(rows: int) -> float:
    """The probability of the far tail, in which `widened` puts no point."""
    return min(1e-4, 0.05 / rows)


def widened(points: Floats) -> tuple[Floats, Floats]:
    """Move some rows of independent standard normals outwards, and give all rows weights.

    The moved rows follow a wider normal distribution. All rows are truncated at the radius that
    plain sampling exceeds with the probability `beyond_reach`, so the model meets no input that a
    long Monte Carlo run would not.

    Returns:
        The points and their weights. A weight is the standard normal density divided by the
        sampling density, and is at most 1.5.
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
