"""The statistics of one output on an infinitely fine mesh, from pairs of samples on each level.

Level ℓ's pairs (fine, coarse) give the shift and the stretch that take the mean and the deviation
of level ℓ − 1 to its own. These are chained from level 0's many samples, and extrapolated. The same
maps take every level's samples to the limit, where only their small change of shape is left to add.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from sfem_fenicsx.probability import estimates
from sfem_fenicsx.probability.estimates import Estimate
from sfem_fenicsx.probability.extrapolation import Remainder, multiple, remainder_of
from sfem_fenicsx.runtime.arrays import Floats

FEWEST = 32
"""The samples that a level needs: one for each group of the jackknife."""

_NOISE = 1e-7  # of an output's size, below which corrections may be a solver's own error
_HALF = estimates.student(FEWEST - 1)


def _replicates(values: Floats) -> Floats:
    """The mean along the last axis, of all and then without each group, along the first.

    `values` has one row for all replicates, or a row for each.
    """
    kept = np.arange(values.shape[-1]) % FEWEST != np.arange(-1, FEWEST)[:, None]
    return (values * kept).sum(axis=-1) / kept.sum(axis=-1)


def _jackknife(replicates: Floats) -> Floats:
    return math.sqrt(FEWEST - 1) * replicates[1:].std(axis=0)


class Telescope:
    """The telescoping sum of one output.

    Args:
        base: Level 0's samples.
        pairs: For each further level, the fine and the coarse samples: shape `(samples, 2)`.
        rate: A remainder whose steady ratio serves where this output's own is not resolved.

    Attributes:
        means: The estimate of the mean on each level.
        stds: That of the deviation.
        scatters: On each level, the deviation of what one sample adds to the mean.
        remainder: What lies beyond the finest level, for the mean.
        std_remainder: The same for the logarithm of the deviation.
    """

    def __init__(
        self, base: Floats, pairs: Sequence[Floats], rate: Remainder | None = None
    ) -> None:
        self._base, self._pairs = np.sort(base), pairs
        self.counts = np.array([len(base), *map(len, pairs)])
        ones = np.ones(FEWEST + 1)
        means, stds, scatters = [base.mean() * ones], [base.std(ddof=1) * ones], [base.std(ddof=1)]
        for fine, coarse in (pair.T - base.mean() for pair in pairs):
            (f, c), (ff, cc) = ([_replicates(x**p) for x in (fine, coarse)] for p in (1, 2))
            ff, cc = np.maximum(ff - f**2, 0.0), np.maximum(cc - c**2, 0.0)
            # A few samples that happen to be alike must not set the stretch of many.
            known = np.maximum(cc, np.maximum(stds[-1] ** 2 / 10, 1e-300))
            stretch = np.sqrt(1 + (ff - cc) / known) if stds[-1][0] else ones
            means.append(base.mean() + f + (means[-1] - base.mean() - c) * stretch)
            stds.append(stds[-1] * stretch if stds[-1][0] else np.sqrt(ff))
            scatters.append((fine - stretch[0] * coarse).std(ddof=2))
        self._means, self._stds = np.transpose(means), np.transpose(stds)
        self.means, self.stds, self.scatters = self._means[0], self._stds[0], np.array(scatters)
        self.errors = self.scatters / np.sqrt(self.counts)
        noise = _NOISE * (np.abs(self.means).max() + self.stds.max()) + 1e-300
        noise = min(noise, 1e-4 * self.stds.max() or noise) + 1e-13 * np.abs(self.means).max()
        steps = np.diff(self._means)
        self._mean, self.remainder = _extrapolated(steps, self.errors[1:] + noise, rate)
        self._mean = self._mean + self._means[:, -1]
        steps = np.diff(np.log(self._stds + noise))
        rate = self.remainder if self.remainder.steady else rate
        beyond, self.std_remainder = _extrapolated(steps, _jackknife(steps) + 1e-6, rate, True)
        self._std = self._stds[:, -1] * np.exp(beyond)

    @property
    def weights(self) -> Floats:
        """How much of each level's sampling error reaches the mean."""
        weights = np.divide(self._std[0], self.stds, np.ones(len(self.stds)), where=self.stds > 0)
        if self.remainder.steady:  # The last two corrections set the ratio too.
            r = self.remainder.ratio
            weights[-2:] = abs(1 - (r / (1 - r)) ** 2), 1 / (1 - r) ** 2
        return weights

    @property
    def sampling_error(self) -> float:
        """The standard error of the mean."""
        return float(np.linalg.norm(self.weights * self.errors))

    def mean(self) -> Estimate:
        """The mean, whose interval is that of sampling widened by the mesh's error."""
        shares = (self.weights * self.errors / (self.sampling_error or 1.0)) ** 2
        freedom = 1 / max(float(shares**2 @ (1 / (self.counts - 2))), 1e-9)
        half = estimates.student(freedom) * self.sampling_error + self.remainder.error
        return Estimate(self._mean[0], (self._mean[0] - half, self._mean[0] + half))

    def std(self) -> Estimate:
        """The same for the deviation."""
        if not (std := self._std[0]):
            return Estimate(0.0, (0.0, 0.0))
        squares = np.square((self._base - self.means[0]) / (self.stds[0] or 1.0))
        own = squares.std() / 2 / math.sqrt(len(squares))
        half = _HALF * math.hypot(own, _jackknife(self._std) / std) + self.std_remainder.error
        return Estimate(std, (std * math.exp(-half), std * math.exp(min(half, 700.0))))

    @functools.cached_property
    def has_atoms(self) -> bool:
        """Whether samples repeat a value. No map may then move it, and no step be smoothed."""
        return len(np.unique(self._base)) < 0.995 * len(self._base)

    @property
    def misfit(self) -> float:
        """How much of the levels' differences their shifts and stretches leave."""
        return float((self.scatters[1:] / np.maximum(self.stds[1:], 1e-300)).sum())

    def _in_the_limit(self, x: Floats, level: int) -> Floats:
        """Samples of a level as in the limit, with a row for each replicate."""
        if self.has_atoms:
            return x * np.ones((FEWEST + 1, 1))
        stretch = self._std / self._stds[:, level]
        return self._mean[:, None] + (x - self._means[:, level, None]) * stretch[:, None]

    def _change_of_shape(self, level: float) -> tuple[Floats, float, float]:
        """What the levels add to P(value > level): its replicates, and its errors of both kinds."""
        base = self._in_the_limit(self._base, 0)[0]
        quartiles = np.diff(np.quantile(base, [0.25, 0.75]))[0]
        terms, sides = [np.zeros(FEWEST + 1)], set(np.sign(base[[0, -1]] - level))
        for k, pair in enumerate(self._pairs, start=1):
            fine, coarse = (self._in_the_limit(pair[:, j], k - j) - level for j in (0, 1))
            sides |= set(np.sign([fine[0], coarse[0]]).ravel())
            if self.has_atoms:
                terms.append(_replicates(1.0 * (fine > 0) - (coarse > 0)))
            else:  # Silverman's width. So few samples would seldom straddle a sharp step.
                width = 0.9 * min(self._std[0], quartiles / 1.34) * len(pair) ** -0.2
                terms.append(_replicates(special.ndtr(fine / width) - special.ndtr(coarse / width)))
        # Beyond every sample, the smoothing alone would make a probability.
        total, last = (x * (len(sides) > 1) for x in (np.sum(terms, axis=0), terms[-1]))
        unseen = (
            np.linalg.norm(1 / self.counts[1:]) * self.has_atoms * bool(self.scatters[1:].any())
        )
        left = 1.2 * max(abs(last[0]) - _jackknife(last) * (not self.has_atoms), 0.0)
        return total, math.hypot(_jackknife(total), unseen), left

    def _mesh_error_at(self, level: float) -> float:
        if self.has_atoms:
            return math.inf if math.isinf(self.remainder.error) else 0.0
        return (
            self.remainder.error + abs(level - self._mean[0] or 1e-300) * self.std_remainder.error
        )

    def exceedance(self, level: float) -> Estimate:
        """P(value > level)."""
        n, limit = len(self._base), self._in_the_limit(self._base, 0)[0]
        start = self._base[np.clip(np.searchsorted(limit, level), 0, n - 1), None]
        shift = _HALF * float(_jackknife(self._in_the_limit(start, 0)[:, 0]))
        change, error, left = self._change_of_shape(level)
        mesh, ends = self._mesh_error_at(level), []

        def hits(at: float) -> int:
            return n - int(np.searchsorted(limit, at, side="right"))

        for end, side in enumerate((-1, 1)):
            most = hits(level - side * mesh)
            own = estimates.binomial_interval(most, n)[end] - most / n
            half = math.hypot(own, (hits(level - side * shift) - hits(level)) / n, _HALF * error)
            ends.append(most / n + change[0] + side * (half + left))
        value, low, high = np.clip([hits(level) / n + change[0], *ends], 0.0, 1.0)
        return Estimate(value, (low, max(high, estimates.binomial_interval(0, n)[1])))

    def quantile(self, q: float) -> Estimate:
        """The value that a share q lies below."""
        limits, share = self._in_the_limit(self._base, 0), np.full(FEWEST + 1, q)
        method: Any = "inverted_cdf" if self.has_atoms else "linear"

        def at(replicate: int, share: float) -> float:
            return float(np.quantile(limits[replicate], np.clip(share, 0, 1), method=method))

        for _ in range(3):
            change, error, left = self._change_of_shape(at(0, share[0]))
            share = q + change
        values = np.array([at(k, x) for k, x in enumerate(share)])
        # At an atom the jackknife sees nothing, so the share itself carries the error.
        left += _HALF * error * self.has_atoms
        spread, ends = _HALF * float(_jackknife(values)) * (not self.has_atoms), []
        for end, side in enumerate((-1, 1)):
            moved = float(np.clip(share[0] + side * left, 0, 1))
            own = estimates.quantile_interval(limits[0], moved)[end] - values[0]
            ends.append(
                values[0] + side * (math.hypot(own, spread) + self._mesh_error_at(values[0]))
            )
        return Estimate(values[0], (ends[0], ends[1]))


def _extrapolated(
    steps: Floats, errors: Floats, rate: Remainder | None, prefer_rate: bool = False
) -> tuple[Floats, Remainder]:
    """The sum beyond the last of some corrections, for each of their replicates, and its error."""
    own = remainder_of(steps[0], errors)
    borrows = rate is not None and rate.steady and not own.stalled
    if rate is not None and borrows and (prefer_rate or not own.steady):
        # It serves as far as the last two corrections bear it out.
        times, (before, last) = float(multiple(np.array(rate.ratio))), steps[0, -2:]
        noise = math.hypot(errors[-1], rate.ratio * errors[-2])
        misfit = max(abs(last - rate.ratio * before) - noise, 0.0) / (1 - rate.ratio)
        error = math.hypot(2 * misfit, 0.2 * times * last)
        if error < own.error or not own.steady:
            return times * steps[:, -1], Remainder(rate.ratio, True, error)
    if own.steady:
        return multiple(steps[:, -1] / steps[:, -2]) * steps[:, -1], own
    return np.zeros(len(steps)), own
