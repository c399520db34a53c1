"""The intervals of a mean and of a deviation, and whether the samples can support them.

Student's interval misses a skewed mean on the side of the long tail. That end moves out by the
first Cornish-Fisher term, and the other stays. The samples that miss are those with too little of
the tail, and they understate the skewness too. So it is taken with one further sample, where the
fitted tail puts it. The variance is the mean of the squares, and is treated alike.

The limits below are set by the coverage that tests/probability/test_intervals.py measures.
"""

import math

import numpy as np

from sfem_fenicsx.probability.estimators.estimates import student
from sfem_fenicsx.probability.estimators.tails import Tail, l_skewness
from sfem_fenicsx.runtime.arrays import Floats

_FEWEST = 20  # samples that say anything of a tail
_FEWEST_TO_STOP = 30
_FEWEST_REPLICATES = 5
_CARRIERS = 10  # n / kurtosis: about how many samples make the variance, as an indicator's hits do
_UNSEEN = 0.1  # samples that are expected beyond the further one
_ROUNDING = 1e-13  # of the mean
_SHAPE_FOR_MEAN, _SHAPE_FOR_STD = 0.5, 0.2  # The variance ends at 1/2, and the kurtosis at 1/4.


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


def _shape(x: Floats) -> tuple[float, float]:
    """The skewness and the kurtosis."""
    centred = x - x.mean()
    squares = centred * centred
    if (variance := float(squares.mean())) < 1e-150:
        return 0.0, 1.0
    third, fourth = (float(squares @ y) / len(x) for y in (centred, squares))
    return third / variance**1.5, fourth / variance**2


def _reach(skewness: float, n: int) -> float:
    """How many standard errors further the interval goes on the side of this skewness."""
    return max(skewness, 0.0) * (2 * student(n - 1) ** 2 + 1) / (6 * math.sqrt(n))


class Scatter:
    """What the samples of one output say of the errors of their mean and their deviation.

    Args:
        samples: In index order. Those that are not finite are left out.
        replicate_size: That of Sobol or Latin replicates.

    Attributes:
        count: The number of finite samples.
        error: The standard error of the mean.
        is_constant: Whether two or more samples differ by rounding at most.
        kurtosis: The samples', or 1 where they have none.
        reach: How much further than Student's the mean's interval goes, below and above.
        mean_margins: From the mean to the lower and the upper end of its interval.
        std_factors: The ends of the deviation's interval, over the deviation.
        doubt: Why neither interval can be trusted, nor the standard error; or else empty.
        std_doubt: The same for the deviation's interval alone.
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
        """Set the intervals and the doubts. `z` is standardised, and ascends."""
        n, tails = len(z), (Tail.of(-z[::-1]), Tail.of(z))
        low, high = max(tails[0].level(_UNSEEN), -z[0]), max(tails[1].level(_UNSEEN), z[-1])
        longer = np.append(z, high if high > low else -low)
        (skewness, further), (own, kurtosis), lean = _shape(longer), _shape(z), l_skewness(z)
        skewness, units, self.kurtosis = max(skewness, own, key=abs), n, kurtosis
        self._judge_tails(z, tails, kurtosis, abs(lean))

        # The error of the kurtosis matters most where the samples are few and lean to one side.
        spread = math.sqrt((max(kurtosis, further) - (n - 3) / (n - 1)) / n)
        reach = _reach(_shape(np.square(longer - longer.mean()))[0], n)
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
            skewness = _of_replicates(skewness, tails, means, size)
        below, above = (self.error * _reach(side * skewness, units) for side in (-1, 1))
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
        """Why the standard error cannot be held to a tolerance that it seems to meet, or empty.

        Args:
            tolerance: The largest error that is wanted.
            error: The standard error, where that is not these samples' own.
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


def _of_replicates(skewness: float, tails: tuple[Tail, Tail], means: Floats, size: int) -> float:
    """The skewness of replicates' means, of which there are too few to show it.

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
