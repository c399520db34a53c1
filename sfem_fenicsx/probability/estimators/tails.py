"""Extrapolate the distribution of some samples beyond their largest value."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from sfem_fenicsx.runtime.arrays import Floats

_FEWEST = 8  # the fewest excesses from which a shape is estimated
_SHARING = 25  # the effective number of samples behind a tail's variance that marks a jump
_AT_A_BOUND = 5  # A tail is bounded if this many samples share the largest value.


class Tail(NamedTuple):
    """A generalised Pareto distribution of the excesses over a threshold.

    The fit is linear in the excesses, so a sample that has missed the far tail still shows most of
    its weight. A sample's skewness and kurtosis do not.

    Attributes:
        threshold: The value at which the tail starts.
        excesses: The number of samples beyond the threshold.
        scale: The scale parameter of the distribution of the excesses.
        bounded: Whether samples pile up at their largest value, as the samples of an indicator do.
        shape: The shape parameter k, which is negative for a normal tail and zero for an
            exponential tail. Moments of order 1/k and above are infinite.
    """

    threshold: float
    excesses: int
    scale: float
    bounded: bool
    shape: float

    @classmethod
    def of(cls, ordered: Floats) -> "Tail":
        """Fit the upper tail of ascending samples, by probability-weighted moments."""
        n = len(ordered)
        # Where most samples have one value, such as zero, the tail is fitted to the others.
        above = n - int(np.searchsorted(ordered, ordered[n // 2], side="right"))
        size = above // 2 if above < 0.4 * n else n // 2
        tail = cls._of_largest(ordered, min(size, int(10 * math.sqrt(n))))
        if tail.shape > 0.55:
            # A rare jump on top of a small scatter looks heavy too. But much the same samples
            # make the sum of its excesses and that of their squares, and its tail lies among them.
            over = ordered[-tail.excesses :] - tail.threshold
            summing, sharing = (x.sum() ** 2 / (x @ x) for x in (over, np.square(over)))
            if sharing > max(_SHARING, summing / 5):
                return cls._of_largest(ordered, int(0.75 * sharing))
        return tail

    @classmethod
    def _of_largest(cls, ordered: Floats, size: int) -> "Tail":
        n, threshold = len(ordered), float(ordered[-1 - size])
        over = ordered[np.searchsorted(ordered, threshold, side="right") :] - threshold
        bounded = bool(n > _AT_A_BOUND and ordered[-_AT_A_BOUND] == ordered[-1])
        if bounded or len(over) < _FEWEST:
            return cls(threshold, len(over), 0.0, bounded, -1.0)
        spread = float(over @ np.linspace(-1, 1, len(over)) / over.sum())
        shape = 2 - 1 / max(spread, 1 / 3)
        return cls(threshold, len(over), float(over.mean()) * (1 - shape), False, shape)

    def level(self, count: float) -> float:
        """The level beyond which `count` of the samples are expected."""
        ratio = max(self.excesses / count, 1.0)
        return self.threshold + self.scale * float(special.boxcox(ratio, self.shape))

    def deviation_beyond(self, count: float) -> float:
        """The approximate standard deviation of the samples beyond `level(count)`."""
        ratio = max(self.excesses / count, 1.0)
        return self.scale * ratio**self.shape / (1 - min(self.shape, 0.5))


def l_skewness(ordered: Floats) -> float:
    """Hosking's τ₃ of three or more ascending samples. For normal ones it is 0 ± 0.43 / √n."""
    n, rank = len(ordered), np.linspace(-1, 1, len(ordered))
    third = (3 * (n - 1) * (ordered * rank) @ rank - (n + 1) * ordered.sum()) / (2 * (n - 2))
    return float(third / (ordered @ rank))
