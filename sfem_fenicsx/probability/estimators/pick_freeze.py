"""Sobol indices from outputs at A, at an independent B, and at A with one input taken from B."""

import math

import numpy as np

from sfem_fenicsx.probability.estimators.estimates import TAIL, Estimate, student
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats

_ROUNDING = 1e-12  # Scatter below this fraction of the output is the solver's rounding error.


def standardised(y: Floats, weights: Floats | None = None) -> tuple[Floats, float, float]:
    """Return (y − mean) / std, the mean and the standard deviation. A constant y is an error."""
    centre = float(np.average(y, weights=weights))
    reach = float(np.abs(y - centre).max())
    if reach <= _ROUNDING * abs(centre):
        raise errors.ValueError(
            f"The output is {centre:g} in all {y.size:,} samples, so it has no variance to share "
            "among the inputs. Check that it depends on them. If it marks a rare event, study the "
            "quantity behind it."
        )
    scale = reach * math.sqrt(np.average(((y - centre) / reach) ** 2, weights=weights))
    return (y - centre) / scale, centre, scale


def half_width(influence: Floats) -> float:
    """The half-width of the confidence interval of a mean of independent terms.

    If a few terms make most of the variance, the degrees of freedom are reduced to match.
    """
    squares = (influence - influence.mean()) ** 2
    total, n = float(squares.sum()), len(squares)
    if not total:
        return 0.0
    freedom = min(n - 1, 2 / float(((squares / total) ** 2).sum()))
    return student(freedom) * math.sqrt(total / (n * (n - 1)))


def effective_samples(y: Floats) -> float:
    """The effective number of standardised samples behind their variance: n / kurtosis."""
    return float((y**2).sum() ** 2 / (y**4).sum())


def clipped_index(value: float, lower: float, upper: float) -> Estimate:
    """A Sobol index and its confidence interval, clipped to the range from 0 to 1."""
    value, lower, upper = np.clip([value, min(lower, value), max(upper, value)], 0.0, 1.0)
    return Estimate(value, (lower, upper))


def _jackknife_means(x: Floats) -> Floats:
    """The mean, and then the mean without each sample in turn."""
    return np.append(x.mean(), (x.sum() - x) / (len(x) - 1))


def _distance(x: Floats, y: Floats) -> Floats:
    """One minus the correlation of two outputs of one distribution, as jackknife replicates."""
    variance = _jackknife_means((x**2 + y**2) / 2) - _jackknife_means((x + y) / 2) ** 2
    return _jackknife_means((x - y) ** 2 / 2) / np.maximum(variance, _ROUNDING)


def indices(a: Floats, b: Floats, mixed: Floats) -> tuple[Estimate, Estimate]:
    """The first-order and the total index of one input, with intervals by the jackknife.

    The first-order index is the correlation of `mixed` with `b`, with which it shares only that
    input. The total index is one minus the correlation of `mixed` with `a`. The first-order index
    is corrected for the chance correlation of `a` and `b`, so it is exact for an input that causes
    none of the variance, or all of it.

    Args:
        a: The standardised output at n samples.
        b: The standardised output at n other, independent samples.
        mixed: The standardised output at the samples of `a`, with the one input taken from `b`.
    """
    n, total, chance = len(a), _distance(a, mixed), 1 - _distance(a, b)
    first = (1 - _distance(b, mixed) - (1 - total) * chance) / np.maximum(1 - chance**2, _ROUNDING)
    # An output with steps may change in few pairs or none, by chance. Hence Poisson's bound.
    unseen = -math.log(TAIL) / max(int(np.sum(a != b)), 1)
    below, above = unseen * np.mean(b == mixed), unseen * np.mean(a == mixed)
    half, value = half_width((n - 1) * first[1:]), float(np.clip(first[0], 0, 1))
    found = clipped_index(value, value - math.hypot(half, below), value + math.hypot(half, above))
    half, value = half_width((n - 1) * total[1:]), min(float(total[0]), 1.0)
    # A small total index is a mean of squares, which errs by a factor.
    power = max(1 - value, 0.5)
    ratio = half / value if value else 0.0
    factor = math.exp(min(ratio, 3.0))
    down = power * value * (1 - 1 / factor) + (1 - power) * half
    up = power * value * (factor - 1) + (1 - power) * half
    return found, clipped_index(
        value, value - math.hypot(down, below), value + math.hypot(up, above)
    )
