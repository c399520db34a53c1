"""Confidence intervals of a mean and a standard deviation, and checks of their validity.

Student's interval misses the mean of a skewed distribution on the side of the long tail. That end
is therefore moved out by the first Cornish-Fisher term, and the other end stays. A set of samples
that misses the mean has too little of the tail, so it understates the skewness too. The skewness is
therefore computed with one extra sample, placed where the fitted tail predicts it. The variance is
the mean of the squares, and is treated in the same way.

The limits below are set by the coverage that tests/probability/test_intervals.py measures.
"""

import math

import numpy as np

from sfem_fenicsx.probability.estimators.estimates import student
from sfem_fenicsx.probability.estimators.tails import Tail, l_skewness
from sfem_fenicsx.runtime.arrays import Floats

_FEWEST = 20  # the fewest samples that give any information on a tail
_FEWEST_TO_STOP = 30
_FEWEST_REPLICATES = 5
_CARRIERS = 10  # n / kurtosis: about how many samples make the variance, as an indicator's hits do
_UNSEEN = 0.1  # the expected number of samples beyond the extra sample
_ROUNDING = 1e-13  # relative to the mean
# Limits of a tail's shape parameter. The variance is infinite from 1/2, and the kurtosis from 1/4.
_SHAPE_FOR_MEAN, _SHAPE_FOR_STD = 0.5, 0.2


def standard_error(samples: Floats, replicate_size: int | None) -> tuple[float, float]:
    """The standard error of the mean, and Student's factor for its 95 % interval."""
    means = _replicate_means(samples, replicate_size or 1)
    if len(means) < 2:
        return math.nan, math.nan
    return float(means.std(ddof=1) / math.sqrt(len(means))), student(len(means) - 1)


def _replicate_means(samples: Floats, size: int) -> Floats:
    """The mean of each complete replicate, less a common constant that preserves their digits."""
    rows = samples[: len(samples) - len(samples) % size].reshape(-1, size)
    rows = rows[np.isfinite(rows).any(axis=1)]
    return np.nanmean(rows - np.nanmax(rows[0]), axis=1) if len(rows) else np.zeros(0)


def _skewness_kurtosis(x: Floats) -> tuple[float, float]:
    """The skewness and the kurtosis."""
    centred = x - x.mean()
    squares = centred * centred
    if (variance := float(squares.mean())) < 1e-150:
        return 0.0, 1.0
    third, fourth = (float(squares @ y) / len(x) for y in (centred, squares))
    return third / variance**1.5, fourth / variance**2


def _skewness_correction(skewness: float, n: int) -> float:
    """The Cornish-Fisher widening of an interval for a positive skewness, in standard errors."""
    return max(skewness, 0.0) * (2 * student(n - 1) ** 2 + 1) / (6 * math.sqrt(n))


class Scatter:
    """The sampling errors of the mean and the standard deviation of one output.

    Args:
        samples: The samples in index order. Samples that are not finite are left out.
        replicate_size: The number of samples in each Sobol or Latin hypercube replicate, if any.

    Attributes:
        count: The number of finite samples.
        error: The standard error of the mean.
        is_constant: Whether there are two or more samples and they differ only by rounding.
        kurtosis: The kurtosis of the samples, or 1 if it is undefined.
        reach: How far the mean's interval extends beyond Student's interval, below and above.
        mean_margins: The distances from the mean to the lower and the upper end of its interval.
        std_factors: The ends of the standard deviation's interval, divided by the standard
            deviation.
        doubt: The reason why the intervals and the standard error cannot be trusted, or "".
        std_doubt: The reason why the standard deviation's interval alone cannot be trusted, or "".
    """

    def __init__(self, samples: Floats, replicate_size: int | None = None) -> None:
        x = np.sort(samples[np.isfinite(samples)])
        self.count = n = len(x)
        self.error, factor = standard_error(samples, replicate_size)
        self.is_constant = bool(n > 1 and x[-1] - x[0] <= _ROUNDING * abs(x[0]))
        self.reach, self.doubt, self.std_doubt, self._is_heavy = (0.0, 0.0), "", "", False
        self.kurtosis = 1.0
        self.std_factors = (1.0, 1.0) if self.is_constant else (0.0, math.inf)
        if n > 2 and not self.is_constant:
            x -= x[n // 2]
            x -= x.mean()
            x /= (largest := max(-x[0], x[-1]))  # Its squares might overflow.
            x /= (unit := x.std(ddof=1))
            self._judge(x, samples, replicate_size, float(unit * largest))
        if n < _FEWEST and not self.is_constant:
            self.doubt = f"its samples are too few, at {n}, to show its tail"
        below, above = (factor * self.error + reach for reach in self.reach)
        self.mean_margins = below, above

    def _judge(self, z: Floats, samples: Floats, size: int | None, std: float) -> None:
        """Set the intervals and the doubts from `z`, the sorted and standardised samples."""
        n, tails = len(z), (Tail.of(-z[::-1]), Tail.of(z))
        low, high = max(tails[0].level(_UNSEEN), -z[0]), max(tails[1].level(_UNSEEN), z[-1])
        longer = np.append(z, high if high > low else -low)
        (skewness, further), (own, kurtosis), lean = (
            _skewness_kurtosis(longer),
            _skewness_kurtosis(z),
            l_skewness(z),
        )
        skewness, units, self.kurtosis = max(skewness, own, key=abs), n, kurtosis
        self._judge_tails(z, tails, kurtosis, abs(lean))

        # The error of the kurtosis matters most where the samples are few and skewed.
        spread = math.sqrt((max(kurtosis, further) - (n - 3) / (n - 1)) / n)
        reach = _skewness_correction(_skewness_kurtosis(np.square(longer - longer.mean()))[0], n)
        reach *= 1 + 10 * min(abs(lean), 0.3) * min(40 / n, 1)
        half = student(n - 1) * math.sqrt((kurtosis - (n - 3) / (n - 1)) / n)
        upper = max(half, math.log1p(spread * (student(n - 1) + reach)))
        self.std_factors = math.exp(-half / 2), math.exp(upper / 2)

        if size is not None and size > 1:
            means = _replicate_means(samples, size) / std
            if (units := len(means)) < _FEWEST_REPLICATES:
                self.doubt = self.doubt or f"{units} replicates are too few to show its error"
            elif _are_alike(z, means, size):
                self.doubt = self.doubt or "its replicates are too alike to show its error"
            if units < 2 or not means.std():
                return
            skewness = _replicate_skewness(skewness, tails, means, size)
        below, above = (
            self.error * _skewness_correction(side * skewness, units) for side in (-1, 1)
        )
        self.reach = below, above

    def _judge_tails(
        self, z: Floats, tails: tuple[Tail, Tail], kurtosis: float, lean: float
    ) -> None:
        n, shape = len(z), max(tail.shape for tail in tails)
        varying, root = int(np.count_nonzero(z != z[n // 2])), math.sqrt(n)
        lean = 0.0 if all(tail.bounded for tail in tails) else lean
        too_heavy = f"its tail is too heavy for {n:,} samples"
        self._is_heavy = shape > 0.3 or kurtosis > 25
        if kurtosis > max(n / _CARRIERS, 25) or (varying < _CARRIERS and varying < n / 4):
            self.doubt = "its tail is too heavy, as a few samples make most of its variance"
        elif shape > _SHAPE_FOR_MEAN or (lean > 0.38 and varying < 60):
            self.doubt = too_heavy
        is_heavy = shape > max(_SHAPE_FOR_STD, 2 / root)
        # Few samples cannot tell a moderate tail from a heavy one, once it is not a normal one.
        is_heavy |= varying < 300 and lean > max(1.25 / root, varying / 1000)
        if lean < 0.1 + 1 / root * (n < 300) and not any(tail.bounded for tail in tails):
            both = Tail.of(np.sort(np.abs(z - np.median(z))))  # Two tails show more than one.
            is_heavy |= both.shape > max(2.7 / root - 0.15, _SHAPE_FOR_STD - 4 / root)
        self.std_doubt = too_heavy if is_heavy else ""

    def unsettled(self, tolerance: float, error: float | None = None) -> str:
        """The reason not to trust a standard error that seems to meet a tolerance, or "".

        Args:
            tolerance: The largest acceptable standard error.
            error: The standard error to judge. The default is the standard error of these samples.
        """
        if self.is_constant:
            return f"it is the same in all {self.count:,} samples"
        if self.doubt:
            return self.doubt
        if self.count < _FEWEST_TO_STOP:
            return f"it rests on {self.count} samples"
        most = self.std_factors[1]
        if self._is_heavy and most > 1.5 and most * (error or self.error) > tolerance:
            return f"its tail is so heavy that the error may be {most:.1f} times as large"
        return ""


def _replicate_skewness(
    skewness: float, tails: tuple[Tail, Tail], means: Floats, size: int
) -> float:
    """A model of the skewness of the replicates' means, which are too few to estimate it.

    Independent samples would give skewness / √size. A stratified replicate has one sample in the
    far tail, and where the design removes most of the other scatter, that sample's skewness stays.
    """
    low, high = (tail.deviation_beyond(len(means)) / size for tail in tails)
    scale = max(float(means.std(ddof=1)), low, high)
    skews = (2 + 10 * float(np.clip(tail.shape, -0.1, 0.25)) for tail in tails)
    below, above = (x * (d / scale) ** 3 for x, d in zip(skews, (low, high), strict=True))
    return max(skewness / math.sqrt(size), above - below, key=abs)


def _are_alike(z: Floats, means: Floats, size: int) -> bool:
    """Whether the output jumps, and nearly all replicates have as many samples past the jump.

    One more such sample would then move a replicate's mean by more than their scatter shows.
    """
    r, squares = len(means), float(np.square(means - means.mean()).sum())
    at = np.arange(r // 2, len(z) - 1 - r // 2)
    gaps = z[at + 1] - z[at]
    around = z[np.minimum(at + 1 + r, len(z) - 1)] - z[np.maximum(at - r, 0)]
    jump = gaps[gaps > 0.75 * around].max(initial=0.0)
    return squares <= max(1.6 * (jump / size) ** 2, 1e-26)
