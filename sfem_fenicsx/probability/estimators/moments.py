"""The first four moments of many quantities, streamed and merged without cancellation."""

from dataclasses import dataclass

import numpy as np

from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.caches import kernel


@dataclass
class Moments:
    """Sums of powers about a centre that stays near the mean.

    These replace eqs. 2 to 5 of Różyński and Knabe, whose sums about zero lose every digit when
    the mean is large.

    Attributes:
        count: The number of samples.
        centre: The centre of each quantity, of shape `(size,)`.
        sums: Σ (x − centre)ᵖ for p = 1 to 4, with shape `(4, size)`.
    """

    count: int
    centre: Floats
    sums: Floats

    @classmethod
    def empty(cls, size: int) -> "Moments":
        """The moments of no samples."""
        return cls(0, np.zeros(size), np.zeros((4, size)))

    @classmethod
    def of(cls, samples: Floats) -> "Moments":
        """The moments of samples of shape `(n, size)`."""
        moments = cls.empty(samples.shape[1])
        moments.add(samples)
        return moments

    def add(self, samples: Floats) -> None:
        """Add samples of shape `(n, size)`."""
        if not len(samples):
            return
        if not self.count:
            self.centre[:] = samples[0] + (samples - samples[0]).mean(axis=0)
        _add_powers(np.ascontiguousarray(samples), self.centre, self.sums)
        before, self.count = self.count, self.count + len(samples)
        # Recentring whenever the count doubles keeps the centre within one σ of the mean.
        if before and before.bit_length() < self.count.bit_length():
            self.move(self.mean)

    def move(self, centre: Floats) -> None:
        """Restate the sums about another centre."""
        d = self.centre - centre
        s1, s2, s3, s4 = self.sums
        n = self.count
        self.sums = np.array(
            [
                s1 + n * d,
                s2 + d * (2 * s1 + n * d),
                s3 + d * (3 * s2 + d * (3 * s1 + n * d)),
                s4 + d * (4 * s3 + d * (6 * s2 + d * (4 * s1 + n * d))),
            ]
        )
        self.centre = np.array(centre)

    def merge(self, other: "Moments") -> None:
        """Add the samples that `other` has accumulated."""
        if not other.count:
            return
        other = Moments(other.count, other.centre, other.sums)
        share = other.count / (self.count + other.count)
        centre = self.mean + share * (other.mean - self.mean) if self.count else other.centre
        self.move(centre)
        other.move(centre)
        self.sums += other.sums
        self.count += other.count

    @property
    def mean(self) -> Floats:
        """The mean."""
        return self.centre + self.sums[0] / (self.count or np.nan)

    def summary(self) -> Floats:
        """The mean, standard deviation (n − 1), skewness and kurtosis as rows; NaN if undefined."""
        n = self.count or np.nan
        offset = Moments(self.count, np.zeros_like(self.centre), self.sums)
        offset.move(offset.mean)
        _, m2, m3, m4 = offset.sums / n
        m2 = np.maximum(m2, 0.0)
        std = np.sqrt(m2 * (n / (n - 1) if n > 1 else np.nan))
        with np.errstate(all="ignore"):
            m2 = np.where(m2 > 0, m2, np.nan)
            return np.array([self.mean, std, m3 / m2**1.5, m4 / m2**2])


@kernel
def _add_powers(samples: Floats, centre: Floats, sums: Floats) -> None:
    for start in range(0, len(centre), 512):  # blocks whose sums stay in the first-level cache
        block = slice(start, start + 512)
        about = centre[block]
        s1, s2, s3, s4 = sums[0][block], sums[1][block], sums[2][block], sums[3][block]
        for k in range(len(samples)):
            x = samples[k][block]
            for i in range(len(about)):
                d = x[i] - about[i]
                square = d * d
                s1[i] += d
                s2[i] += square
                s3[i] += square * d
                s4[i] += square * square
