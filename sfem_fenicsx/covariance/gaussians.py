"""A correlation as a sum of Gaussians, each of which is a product over the axes.

With ρ(r) = Σ wₖ exp(−r² / sₖ²), the covariance of two boxes that lie along the axes is a sum of
products of closed forms. So it is exact however large, small or flat the boxes are.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from sfem_fenicsx.probability.distributions.correlations import Correlation
from sfem_fenicsx.runtime.arrays import Floats

_MOST_MISFIT = 3e-4
_SPACING, _MARGIN = 0.42, 1.7  # in scales: the aliasing and truncation errors are both 1e-5


class Mixture(NamedTuple):
    """The weights wₖ and scales sₖ of a sum of Gaussians, and its largest error in ρ."""

    weights: Floats
    scales: Floats
    misfit: float


def mixture_of(correlation: Correlation) -> Mixture | None:
    """Fit ρ with the coarsest geometric series of scales that is accurate enough.

    Returns None if no series fits, as for a correlation that turns negative or has compact support.
    """
    r = np.append(0.0, np.geomspace(3e-5, 1e3, 600))
    rho = correlation.profile(r)
    emphasis = 1 / (1.003 - rho)  # Differences between near points depend on 1 − ρ.
    for ratio in (1.7, 1.4, 1.2, 1.1):
        scales = ratio ** np.arange(*(round(math.log(end, ratio)) for end in (1e-5, 100)))
        terms = np.exp(-np.square(r[:, None] / scales))
        weights = optimize.nnls(terms * emphasis[:, None], rho * emphasis, maxiter=10**5)[0]
        kept = weights > 1e-6
        weights = weights[kept] / max(weights[kept].sum(), 1e-6)
        if (misfit := float(np.abs(terms[:, kept] @ weights - rho).max())) < _MOST_MISFIT:
            return Mixture(weights, scales[kept], misfit)
    return None


def covariances(ends: Floats, scale: float) -> Floats:
    """The covariance matrix of averages over intervals, for the correlation exp(−d² / scale²).

    Args:
        ends: The ends of the intervals, with shape `(n, 2)`. If all have zero width, they are
            points.
        scale: The scale of the Gaussian, in the same unit as `ends`.
    """
    low, high = ends.T / scale
    if not (high > low).any():
        return np.exp(-np.square(low[:, None] - low))

    def twice_integrated(a: Floats, b: Floats) -> Floats:
        t = a[:, None] - b
        return (np.expm1(-t * t) + math.sqrt(math.pi) * t * special.erf(t)) / 2

    across = twice_integrated(high, low)
    total = across + across.T - twice_integrated(low, low) - twice_integrated(high, high)
    return total / np.outer(high - low, high - low)


def thin_root(ends: Floats, scale: float) -> Floats | None:
    """A matrix R with R Rᵀ = `covariances` and fewer columns than rows, or None if there is none.

    The process is white noise smoothed by exp(−2 d² / scale²), and a grid of noise is enough.
    """
    low, high = ends.T / scale
    if (size := math.ceil((high.max() - low.min() + 2 * _MARGIN) / _SPACING) + 1) >= len(ends):
        return None
    grid = (high.max() + low.min()) / 2 + _SPACING * (np.arange(size) - (size - 1) / 2)
    a, b = (math.sqrt(2) * (end[:, None] - grid) for end in (low, high))
    means = np.exp(-a * a)
    if (high > low).any():
        wide = b - a > 1e-7  # With an infinite length, the difference is only rounding error.
        exact = math.sqrt(math.pi) / 2 * (special.erf(b) - special.erf(a))
        np.divide(exact, b - a, out=means, where=wide)
    return means * math.sqrt(2 * _SPACING / math.sqrt(math.pi))
