"""The statistics of one output."""

import functools
import math
from typing import Any

import numpy as np

from sfem_fenicsx.probability.estimators import estimates
from sfem_fenicsx.probability.estimators.estimates import Estimate, PlainEstimate
from sfem_fenicsx.probability.estimators.intervals import Scatter, standard_error
from sfem_fenicsx.probability.estimators.moments import Moments
from sfem_fenicsx.results.record import FieldRecord
from sfem_fenicsx.runtime import compat, errors
from sfem_fenicsx.runtime.arrays import Bools, Floats, finite
from sfem_fenicsx.runtime.functions import function_with

_ENOUGH_HITS = 20  # in each replicate; with fewer, the binomial interval is the safer one


class ScalarResult:
    """The samples of a scalar output, and their statistics. An undefined statistic is NaN.

    Attributes:
        name: The output's name.
        samples: The values in index order. A failed sample is NaN, and is left out of the moments.
        mean: The mean, an `Estimate` with its 95 % interval, which allows for skewness.
        std: The standard deviation, with n − 1. It prints as a number, and has an `interval` too.
            The result's table says where a tail is too heavy for either interval.
        skewness: The third standardised moment.
        kurtosis: The fourth, which is 3 for a normal distribution.
        standard_error: The sampling error of the mean. For Sobol and Latin sampling it comes from
            the scatter between the replicates.
    """

    def __init__(self, name: str, samples: Floats, replicate_size: int | None = None) -> None:
        self.name, self.samples, self._replicate_size = name, samples, replicate_size
        self._ordered = np.sort(samples[np.isfinite(samples)])
        self._missing = len(samples) - len(self._ordered)
        mean, std, self.skewness, self.kurtosis = map(
            float, Moments.of(self._ordered[:, None]).summary()[:, 0]
        )
        self._scatter = scatter = Scatter(samples, replicate_size)
        (below, above), (least, most) = scatter.mean_margins, scatter.std_factors
        self.standard_error = scatter.error
        self.mean = Estimate(mean, (mean - below, mean + above))
        self.std = PlainEstimate(std, (std * least, std * most))

    def _remark(self) -> str:
        """Why the interval of the mean or the std cannot be trusted, or an empty string."""
        return remark_on(self.mean, self._scatter, self._scatter)

    def quantile(self, q: float) -> Estimate:
        """The q-quantile, with its 95 % confidence interval.

        The interval comes from order statistics, and assumes nothing of the distribution. An end of
        the interval is infinite if there are too few samples to bound it.
        """
        checked_share(q)
        unknown = np.full(self._missing, np.inf)
        least, most = np.append(-unknown, self._ordered), np.append(self._ordered, unknown)
        interval = self._quantile_interval(least, q)[0], self._quantile_interval(most, q)[1]
        estimate = Estimate(float(np.quantile(self._ordered, q)), interval)
        if self._missing:
            low, high = np.quantile(least, q, method="lower"), np.quantile(most, q, method="higher")
            estimate.bounds = (float(low), float(high))
        return estimate

    def probability(self, *, above: float | None = None, below: float | None = None) -> Estimate:
        """The probability of a value strictly above, or below, a level, with its 95 % interval.

        The interval is Clopper and Pearson's, so with no exceedance it is an upper bound. If some
        samples could not be solved, it covers both extremes: that all of them pass the level, and
        that none does.
        """
        sign, level = estimates.threshold(above, below)
        exceeds = sign * self.samples > sign * level
        hits, n = int(exceeds.sum()), len(self.samples)
        weight = self._weight_of(exceeds)
        lower = estimates.binomial_interval(hits * weight, n * weight)[0]
        upper = estimates.binomial_interval((hits + self._missing) * weight, n * weight)[1]
        estimate = Estimate(hits / len(self._ordered), (lower, upper))
        if self._missing:
            estimate.bounds = (hits / n, (hits + self._missing) / n)
        return estimate

    def _quantile_interval(self, ordered: Floats, q: float) -> tuple[float, float]:
        return estimates.quantile_interval(ordered, q)

    def _weight_of(self, exceeds: Bools) -> float:
        """Korn and Graubard's effective number of independent samples, as a share of these."""
        hits, n, size = int(exceeds.sum()), len(exceeds), self._replicate_size
        if not size or self._missing or min(hits, n - hits) * size < _ENOUGH_HITS * n:
            return 1.0
        error, factor = standard_error(exceeds.astype(float), size)
        half = max(factor * error, 1 / n) / estimates.student(math.inf)
        return hits * (n - hits) / n**3 / half**2

    def __repr__(self) -> str:
        remark = self._remark()
        return (
            f"ScalarResult({self.name!r}: mean {self.mean:.6g} ± {self.standard_error:.2g}, "
            f"std {self.std:.4g}, {len(self._ordered):,} samples{remark and '; '}{remark})"
        )


def remark_on(mean: float, of_mean: Scatter, scatter: Scatter) -> str:
    """A table's remark on intervals that cannot be trusted, or an empty string."""
    if scatter.is_constant:
        # An output that is always 0 or always 1 may be the indicator of an event not yet sampled.
        chance = float(estimates.binomial_interval(0, scatter.count)[1])
        unseen = f"it never varies, but an event of probability {chance:.2g} could be unseen"
        return unseen * (mean in (0, 1))
    if of_mean.doubt:
        return f"{of_mean.doubt}: trust neither interval"
    doubt = scatter.doubt or scatter.std_doubt
    return doubt and f"{doubt}: do not trust the std's interval"


def checked_share(q: float) -> float:
    """Raise unless q lies between 0 and 1."""
    if not 0 <= finite("q", q) <= 1:
        raise errors.ValueError(f"q must lie between 0 and 1, but got {q}. For 95 %, give 0.95.")
    return q


class FieldResult:
    """The moments of a field output, dof by dof, as Functions.

    Where a dof never varies, as on a support, its skewness and kurtosis are NaN.

    Attributes:
        name: The output's name.
        mean: The mean.
        std: The standard deviation, with n − 1.
        skewness: The third standardised moment.
        kurtosis: The fourth, which is 3 for a normal distribution.
        standard_error: std / √n, the sampling error of the mean. Sobol and Latin sampling usually
            do better than this. After updating, n is the effective number of samples.
    """

    def __init__(self, name: str, record: FieldRecord, worth: float = 1.0) -> None:
        function = functools.partial(function_with, record.space)
        self.name, self._count = name, record.moments.count
        mean, std, skewness, kurtosis = summary = record.moments.summary()
        self.mean, self.std = function("mean", mean), function("std", std)
        self.skewness, self.kurtosis = (
            function("skewness", skewness),
            function("kurtosis", kurtosis),
        )
        error = std / math.sqrt(worth * record.moments.count or math.nan)
        self.standard_error = function("standard_error", error)
        self._hot_spot = _hot_spot(record, summary, error)

    def _remark(self) -> str:
        """A remark if the dof that varies most has too heavy a tail for a standard error."""
        n, skewness, kurtosis = self._count, self._hot_spot["skewness"], self._hot_spot["kurtosis"]
        is_heavy = skewness**2 > max(n / 50, 1.7) or kurtosis > max(n / 20, 12)
        is_heavy &= self._hot_spot["std"] > 1e-13 * abs(self._hot_spot["mean"])
        return "its tail is too heavy there for a standard error" if is_heavy else ""

    def __repr__(self) -> str:
        return f"FieldResult({self.name!r}: largest std {self._hot_spot['std']:.4g})"


def _hot_spot(record: FieldRecord, summary: Floats, error: Floats) -> dict[str, Any]:
    """The dof that varies most, over all ranks. Collective."""
    V, candidates, (mean, std, skewness, kurtosis) = record.space, [], summary
    if len(std):
        dof = int(np.argmax(np.nan_to_num(std)))
        block, component = divmod(dof, V.dofmap.index_map_bs)
        cell, number = np.argwhere(V.dofmap.list == block)[0]
        nodes = V.mesh.geometry.x[compat.cell_nodes(V.mesh)[cell]]
        reference = V.element.interpolation_points[number : number + 1]
        point = compat.coordinate_map(V.mesh).push_forward(reference, nodes)[
            0, : V.mesh.geometry.dim
        ]
        spot = {"mean": mean[dof], "std": std[dof], "error": error[dof], "point": point}
        spot |= {"skewness": skewness[dof], "kurtosis": kurtosis[dof]}
        candidates.append({**spot, "component": component if V.value_shape else None})
    everyone = [spot for part in V.mesh.comm.allgather(candidates) for spot in part]
    return max(everyone, key=lambda spot: np.nan_to_num(spot["std"]))
