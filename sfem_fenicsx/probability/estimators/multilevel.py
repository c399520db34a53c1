"""The statistics of one output on an infinitely fine mesh, from pairs of samples on each level.

The pairs (fine, coarse) of level ℓ give the shift and the stretch that take the mean and the
standard deviation of level ℓ − 1 to those of level ℓ. These maps are chained, starting from the
many samples of level 0, and are extrapolated. The same maps take the samples of every level to the
limit, where only the small change in the shape of their distribution remains to be added.
"""

import bisect
import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from sfem_fenicsx.probability.estimators import estimates
from sfem_fenicsx.probability.estimators.estimates import Estimate
from sfem_fenicsx.probability.estimators.extrapolation import (
    RESOLVED,
    Remainder,
    multiple,
    remainder_of,
)
from sfem_fenicsx.probability.estimators.intervals import Scatter
from sfem_fenicsx.runtime.arrays import Floats

FEWEST = 32
"""The samples that a level needs: one for each group of the jackknife."""

_NOISE = 1e-7  # Corrections below this fraction of an output's size may be the solver's error.
_STUDENT = estimates.student(FEWEST - 1)


def _replicates(values: Floats) -> Floats:
    """Jackknife replicates of the mean along the last axis.

    The first entry is the mean of all values, and each later entry leaves one group out.

    `values` has one row for all replicates, or a row for each.
    """
    kept = np.arange(values.shape[-1]) % FEWEST != np.arange(-1, FEWEST)[:, None]
    return (values * kept).sum(axis=-1) / kept.sum(axis=-1)


def _jackknife(replicates: Floats) -> Floats:
    return math.sqrt(FEWEST - 1) * replicates[1:].std(axis=0)


def varies(std: float, next_std: float, mean: float) -> bool:
    """Whether a level's standard deviation is neither rounding nor tiny beside the next one."""
    return bool(std > max(1e-3 * next_std, 1e-11 * abs(mean)))


def _cautious_variance(values: Floats) -> float:
    """The variance plus its standard error, since few samples understate a heavy tail."""
    squares = np.square(values - values.mean())
    scale = float(squares.sum()) / (len(values) - 2)
    return scale * (1 + float((squares / scale).std()) / math.sqrt(len(values))) if scale else 0.0


def _jump(base: Floats, pairs: Sequence[Floats]) -> float:
    """The root mean square distance of an output's other values from its most frequent value.

    The result is zero unless the output repeats that value on every mesh.
    """
    every = np.concatenate([base, *(pair.ravel() for pair in pairs)])
    values, counts = np.unique(base, return_counts=True)
    usual = values[np.argmax(counts)]
    stays = not pairs or any((pair == usual).all(axis=1).any() for pair in pairs)
    repeats = len(values) < 0.995 * len(base) and (every != usual).any()
    jumps = every[every != usual] - usual
    return math.sqrt(np.mean(jumps**2)) if repeats and stays else 0.0


class Telescope:
    """The telescoping sum of one output.

    Args:
        base: The samples of level 0.
        pairs: For each further level, the fine and the coarse samples: shape `(samples, 2)`.
        rate: A remainder whose steady ratio is used if this output's own ratio is not resolved.
        roughness: The fraction of the output below which a correction shows no rate of convergence.

    Attributes:
        means: The estimate of the mean on each level.
        stds: The estimate of the standard deviation on each level.
        scatters: On each level, the standard deviation of one sample's contribution to the mean.
        remainder: The remainder of the mean beyond the finest level.
        std_remainder: The remainder of the logarithm of the standard deviation.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        base: Floats,
        pairs: Sequence[Floats],
        rate: Remainder | None = None,
        roughness: float = 0.0,
    ) -> None:
        self._base, self._pairs = np.sort(base), pairs
        self.counts = np.array([len(base), *map(len, pairs)])
        self._jump = _jump(base, pairs)
        ones, centre = np.ones(FEWEST + 1), base.mean()
        means, stds = [centre * ones], [base.std(ddof=1) * ones]
        unusual = len(base) - np.unique(base, return_counts=True)[1].max()
        scatters = [math.sqrt(base.var(ddof=1) + self._missed_variance(unusual, len(base)))]
        for fine, coarse in (pair.T - centre for pair in pairs):
            (f, c), (ff, cc) = ([_replicates(x**p) for x in (fine, coarse)] for p in (1, 2))
            ff, cc = np.maximum(ff - f**2, 0.0), np.maximum(cc - c**2, 0.0)
            differing, stretch = np.count_nonzero(fine != coarse), ones
            if 2 * differing >= len(fine) and varies(stds[-1][0], math.sqrt(ff[0]), means[-1][0]):
                # A few samples that happen to be alike must not set the stretch of many.
                stretch = np.sqrt(1 + (ff - cc) / np.maximum(cc, stds[-1] ** 2 / 10 + 1e-300))
                stds.append(stds[-1] * stretch)
            else:
                stds.append(np.sqrt(np.maximum(stds[-1] ** 2 + ff - cc, stds[-1] ** 2 / 100)))
            means.append(centre + f + (means[-1] - centre - c) * stretch)
            unseen = self._missed_variance(differing, len(fine))
            scatters.append(math.sqrt(_cautious_variance(fine - stretch[0] * coarse) + unseen))
        self._means, self._stds = np.transpose(means), np.transpose(stds)
        self.means, self.stds, self.scatters = self._means[0], self._stds[0], np.array(scatters)
        self.errors = self.scatters / np.sqrt(self.counts)
        size, spread = np.abs(self.means).max(), self.stds.max()
        self._noise = min(_NOISE * (size + spread), 1e-4 * spread or np.inf) + 1e-13 * size + 1e-300
        steps = np.diff(self._means)
        doubts = self.errors[1:] + self._noise + roughness * size / RESOLVED
        beyond, self.remainder = _extrapolated(steps, doubts, rate)
        self._mean = self._means[:, -1] + beyond
        steps = np.diff(np.log(self._stds + self._noise + 1e-10 * size))
        rate = self.remainder if self.remainder.steady else rate
        doubts = _jackknife(steps) + 1e-4 + roughness / RESOLVED
        beyond, self.std_remainder = _extrapolated(steps, doubts, rate, prefer_rate=True)
        if self.std_remainder.stalled == 1:  # So few samples may well show one such step by chance.
            error = float(multiple(1.0) * abs(steps[0, -1]))
            self.std_remainder = Remainder(math.nan, False, error)
        self._std = self._stds[:, -1] * np.exp(beyond)

    def _missed_variance(self, seen: int | np.integer, samples: int) -> float:
        """The variance of the jumps that a level's few samples may have missed."""
        return 2 * self._jump**2 / samples * math.exp(-seen / 5)

    def assume_ratio(self, ratio: float) -> None:
        """Widen the mesh error to allow for further corrections that shrink only by `ratio`."""
        if len(self.means) > 1:
            error = abs(self.means[-1] - self.means[-2]) * float(multiple(ratio))
            self.remainder = self.remainder._replace(error=max(self.remainder.error, error))

    def withdraw_bounds(self) -> None:
        """Take the mesh error as unknown, whatever the corrections suggest."""
        self.remainder = self.remainder._replace(error=math.inf)
        self.std_remainder = self.std_remainder._replace(error=math.inf)

    @property
    def weights(self) -> Floats:
        """The factor by which each level's sampling error enters the mean."""
        weights = np.ones(len(self.stds))
        if varies(self.stds.min(), self.stds.max(), self.means[-1]) and not self.has_atoms:
            weights = self._std[0] / self.stds
        if self.remainder.steady:  # The last two corrections set the ratio too.
            r = self.remainder.ratio
            weights[-2:] = abs(1 - (r / (1 - r)) ** 2), 1 / (1 - r) ** 2
        return weights

    @property
    def sampling_error(self) -> float:
        """The standard error of the mean."""
        return float(np.linalg.norm(self.weights * self.errors))

    @functools.cached_property
    def first_varying(self) -> int:
        """The coarsest level on which the output varies, or else zero."""
        levels = [self._base, *(pair[:, 0] for pair in self._pairs)]
        later = [x.std() for x in levels[1:]] + [0.0]
        found = (varies(x.std(), y, x.mean()) for x, y in zip(levels, later, strict=True))
        return next((k for k, does in enumerate(found) if does), 0)

    @functools.cached_property
    def scatter(self) -> Scatter:
        """The sampling errors and tails of the output on the level `first_varying`."""
        return self._scatter_on(self.first_varying)

    def _scatter_on(self, level: int) -> Scatter:
        return Scatter(self._pairs[level - 1][:, 0] if level else self._base)

    @functools.cached_property
    def leading(self) -> int:
        """The level that adds most to the mean's error, among the levels with enough samples."""
        first = self.first_varying
        errors = (self.errors * (self.counts >= self.counts[first] / 4))[first:]
        return first + int(np.argmax(errors))

    @functools.cached_property
    def leading_scatter(self) -> Scatter:
        """The sampling errors and tails of the output on the level `leading`."""
        is_first = self.leading == self.first_varying or self.scatter.is_constant
        return self.scatter if is_first else self._scatter_on(self.leading)

    def unsettled(self, tolerance: float) -> str:
        """The reason why the sampling error is too uncertain to compare with a tolerance, or ""."""
        return self.leading_scatter.unsettled(tolerance, float(self.errors[self.leading]))

    def mean(self) -> Estimate:
        """The mean, with a confidence interval that is widened by the mesh error."""
        shares = (self.weights * self.errors / (self.sampling_error or 1.0)) ** 2
        each = self.counts - 2.0
        if not self.has_atoms:  # The pairs are too few to show that they have the output's tail.
            each[1:] = np.maximum(each[1:] * min(6 / self.scatter.kurtosis, 1.0), 4.0)
        freedom = 1 / max(float(shares**2 @ (1 / each)), 1e-9)
        half = estimates.student(freedom) * self.sampling_error + self.remainder.error
        below, above = half + self.weights[self.first_varying] * np.array(self.scatter.reach)
        return Estimate(self._mean[0], (self._mean[0] - below, self._mean[0] + above))

    def std(self) -> Estimate:
        """The standard deviation, with a confidence interval that is widened by the mesh error."""
        if not (std := self._std[0]):
            return Estimate(0.0, (0.0, 0.0))
        pairs = _STUDENT * _jackknife(self._std) / std
        below, above = np.hypot(np.log(self.scatter.std_factors), pairs) + self.std_remainder.error
        upper = std * math.exp(above) if above < 99 else np.inf
        return Estimate(std, (std * math.exp(-below), upper))

    @property
    def has_atoms(self) -> bool:
        """Whether the output repeats a value on every mesh. No map may move or smooth it."""
        return self._jump > 0

    @property
    def misfit(self) -> float:
        """The relative difference between the levels that shifts and stretches do not explain."""
        return float((self.scatters[1:] / np.maximum(self.stds[1:], 1e-300)).sum())

    def _extrapolated_samples(self, x: Floats, level: int) -> Floats:
        """A level's samples mapped to the infinitely fine mesh, with a row for each replicate."""
        if self.has_atoms:
            return x * np.ones((FEWEST + 1, 1))
        stretch = (self._std + self._noise) / (self._stds[:, level] + self._noise)
        return self._mean[:, None] + (x - self._means[:, level, None]) * stretch[:, None]

    def _change_of_shape(self, level: float) -> tuple[Floats, float, float]:
        """The finer levels' addition to P(value > level): replicates, sampling error and bias."""
        base = self._extrapolated_samples(self._base, 0)[0]
        quartiles = np.diff(np.quantile(base, [0.25, 0.75]))[0]
        terms, sides = [np.zeros(FEWEST + 1)], set(np.sign(base[[0, -1]] - level))
        for k, pair in enumerate(self._pairs, start=1):
            fine, coarse = (self._extrapolated_samples(pair[:, j], k - j) - level for j in (0, 1))
            sides |= set(np.sign([fine[0], coarse[0]]).ravel())
            if self.has_atoms:
                terms.append(_replicates(1.0 * (fine > 0) - (coarse > 0)))
            else:  # Silverman's width. So few samples would seldom straddle a sharp step.
                width = 0.9 * min(self._std[0], quartiles / 1.34 or np.inf) * len(pair) ** -0.2
                width += self._noise
                terms.append(_replicates(special.ndtr(fine / width) - special.ndtr(coarse / width)))
        # Beyond every sample, the smoothing alone would make a probability.
        total, last = (x * (len(sides) > 1) for x in (np.sum(terms, axis=0), terms[-1]))
        may_jump = self.has_atoms and self.scatters[1:].any()
        unseen = np.linalg.norm(1 / self.counts[1:]) if may_jump else 0.0
        left = 1.2 * max(abs(last[0]) - (0.0 if self.has_atoms else _jackknife(last)), 0.0)
        return total, math.hypot(_jackknife(total), unseen), left

    def _mesh_error_at(self, level: float) -> float:
        if math.isinf(self.remainder.error + self.std_remainder.error):
            return math.inf
        own = self.remainder.error + abs(level - self._mean[0]) * self.std_remainder.error
        return 0.0 if self.has_atoms else own

    @np.errstate(all="ignore")
    def exceedance(self, level: float) -> Estimate:
        """P(value > level)."""
        n, limit = len(self._base), self._extrapolated_samples(self._base, 0)[0]
        start = self._base[np.clip(np.searchsorted(limit, level), 0, n - 1), None]
        shift = _STUDENT * float(_jackknife(self._extrapolated_samples(start, 0)[:, 0]))
        change, error, left = self._change_of_shape(level)
        mesh, ends = self._mesh_error_at(level), []

        def hits(at: float) -> int:
            return n - int(np.searchsorted(limit, at, side="right"))

        for end, side in enumerate((-1, 1)):
            most = hits(level - side * mesh)
            own = estimates.binomial_interval(most, n)[end] - most / n
            half = math.hypot(own, (hits(level - side * shift) - hits(level)) / n, _STUDENT * error)
            ends.append(end if math.isinf(mesh) else most / n + change[0] + side * (half + left))
        value, low, high = np.clip([hits(level) / n + change[0], *ends], 0.0, 1.0)
        return Estimate(value, (low, max(high, estimates.binomial_interval(0, n)[1])))

    @np.errstate(all="ignore")  # An output may be nothing but rounding.
    def quantile(self, q: float) -> Estimate:
        """The q-quantile: the value below which a fraction q of the output lies."""
        if self.has_atoms:
            return self._counted_quantile(q)
        limits, share = self._extrapolated_samples(self._base, 0), np.full(FEWEST + 1, q)
        for _ in range(3):
            change, _, left = self._change_of_shape(np.quantile(limits[0], share[0]))
            share = np.clip(q + change, 0, 1)
        values = np.array([np.quantile(*pair) for pair in zip(limits, share, strict=True)])
        spread, mesh, ends = (
            _STUDENT * float(_jackknife(values)),
            self._mesh_error_at(values[0]),
            [],
        )
        for end, side in enumerate((-1, 1)):
            moved = float(np.clip(share[0] + side * left, 0, 1))
            own = estimates.quantile_interval(limits[0], moved)[end] - values[0]
            ends.append(values[0] + side * (math.hypot(own, spread) + mesh))
        return Estimate(values[0], (ends[0], ends[1]))

    def _counted_quantile(self, q: float) -> Estimate:
        """The q-quantile of an output with repeated values.

        It is the smallest sampled value, on any level, at which the exceedance probability falls to
        1 − q. The ends of that probability's interval give the ends of the quantile's interval.
        """
        values = np.unique(np.concatenate([self._base, *(pair.ravel() for pair in self._pairs)]))

        def first(which: int) -> float:
            def is_reached(value: float) -> bool:
                found = self.exceedance(value)
                return (found, *(found.interval or ()))[which] <= 1 - q + 1e-12

            return np.append(values, np.inf)[bisect.bisect_left(values, True, key=is_reached)]

        low = -math.inf if math.isinf(self._mesh_error_at(0.0)) else first(1)
        return Estimate(min(first(0), values[-1]), (low, first(2)))


def _extrapolated(
    steps: Floats, errors: Floats, rate: Remainder | None, prefer_rate: bool = False
) -> tuple[Floats, Remainder]:
    """The sum of the corrections beyond the last one, for each replicate, and its error."""
    own = remainder_of(steps[0], errors)
    if rate is not None and rate.steady and not own.stalled and (prefer_rate or not own.steady):
        # The borrowed ratio is trusted as far as the last two corrections confirm it.
        times, (before, last) = float(multiple(rate.ratio)), steps[0, -2:]
        noise = math.hypot(errors[-1], rate.ratio * errors[-2])
        misfit = max(abs(last - rate.ratio * before) - noise, 0.0) / (1 - rate.ratio)
        error = math.hypot(2 * misfit, 0.2 * times * last)
        if error < own.error or not own.steady:
            return times * steps[:, -1], Remainder(rate.ratio, True, error)
    if own.steady:
        before, last = steps[:, -2:].T
        return multiple(last / np.where(before, before, np.inf)) * last, own
    return np.zeros(len(steps)), own
