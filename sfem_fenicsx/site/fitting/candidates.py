"""One model of the readings: its best parameters, their intervals, and a residual test."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special
from scipy.spatial.distance import pdist, squareform

from sfem_fenicsx.fields.measurements import Measurements
from sfem_fenicsx.probability.distributions.correlations import Correlation, metric_of
from sfem_fenicsx.probability.distributions.marginals import LogNormal
from sfem_fenicsx.probability.estimators.estimates import Estimate
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.site.fitting import traces
from sfem_fenicsx.site.fitting.likelihood import Likelihood

SCALES = ("vertical_scale", "horizontal_scale")
SCALE_WORDS = {name: name.replace("_", " ") + " of fluctuation" for name in SCALES}
UNKNOWN = Estimate(math.nan, (0.0, math.inf))

_POINTS = 12  # the quadrature points along the length over which a reading is smoothed
_SHIFTS = np.arange(1 - _POINTS, _POINTS) / _POINTS
_SHARES = (1 - np.abs(_SHIFTS)) / _POINTS
_LAGS = 8  # the number of lags in the test of the residuals


@dataclass(frozen=True)
class Specification:
    """The model to be fitted.

    Attributes:
        given: A fixed value or a range, by name, for each scale of fluctuation and for the
            smoothing length. A scale without an entry is free. Without a "smoothing" entry there is
            no smoothing.
    """

    model: Callable[..., Correlation]
    family: type
    trend: bool
    nugget: bool
    given: dict[str, Any] = field(default_factory=dict)

    def __str__(self) -> str:
        parts = ["smoothing"] if "smoothing" in self.given else []
        parts += ["a nugget"] if self.nugget else []
        name = type(self.model(length=1.0)).__name__
        return f"{name} with {' and '.join(parts)}" if parts else name


class Candidate:
    """A specification, fitted by restricted maximum likelihood.

    Args:
        readings: Readings at distinct points. With `in_batches`, they must be sorted by
            `traces.in_order`.
        specification: The model.
        in_batches: Whether to treat batches of neighbouring readings as independent. This is exact
            if there is only one batch.
        start: The parameters from which the search starts, by name.

    Attributes:
        names: The names of the free parameters, which follow ln σ in `optimum`.
        bounds: The range of each free parameter, as a logarithm, or as a logit for the nugget.
        best: The fit at `optimum`.
        log_likelihood: The log likelihood of the untransformed readings, which can be compared
            between models and between marginal families.
    """

    def __init__(
        self,
        readings: Measurements,
        specification: Specification,
        in_batches: bool = True,
        start: dict[str, float] | None = None,
    ) -> None:
        self.readings, self.specification = readings, specification
        self._x = x = readings.points - readings.points.mean(axis=0)
        self.height = float(readings.points[:, -1].mean())
        self.logarithmic = specification.family is LogNormal
        self.y = y = np.log(readings.values) if self.logarithmic else readings.values
        self.X = X = np.vander(x[:, -1], 2 if specification.trend and np.ptp(x[:, -1]) else 1, True)
        if not np.std(y - X @ np.linalg.lstsq(X, y)[0]) > 1e-12 * np.abs(y).max():
            raise errors.ValueError(
                "The readings do not scatter about their trend, so there is no field to fit."
            )
        reach = 4 * np.max(specification.given.get(SCALES[1], math.inf))
        self.batches = traces.batches(x, reach) if in_batches else [np.arange(len(y))]
        self._lags = [traces.Lags(x[batch]) for batch in self.batches] if in_batches else None
        self._fixed = {n: v for n, v in specification.given.items() if not np.ndim(v)}
        self.bounds = self._search_box()
        self.names = list(self.bounds)
        self.noise = np.broadcast_to(np.square(readings.error), len(y))
        limits = np.reshape(list(self.bounds.values()), (-1, 2))
        likelihood = Likelihood(y, X, self.noise, self._matrices, limits, self.batches, in_batches)
        self.likelihood = likelihood
        # The likelihood is flat where a length is far too short or too long, so start from a grid.
        grid = itertools.product(*(self._starts(name, start or {}) for name in self.names))
        starts = [np.array([likelihood.bounds[0].mean(), *point]) for point in grid]
        first = min(starts, key=lambda t: likelihood(t, best_std=True).deviance)
        self.optimum, self.best = likelihood.best(first)
        log_jacobian = -y.sum() if self.logarithmic else 0.0
        self.log_likelihood = float(-self.best.full_deviance / 2 + log_jacobian)

    def _search_box(self) -> dict[str, Floats]:
        x, given, bounds = self._x, self.specification.given, {}
        for name, part in zip(SCALES, (x[:, -1:], x[:, :-1]), strict=True):
            lags = np.zeros(0)
            if part.size:
                distinct = np.unique(part, axis=0)
                if part.shape[1] == 1:
                    lags = np.append(np.diff(distinct[:, 0]), np.ptp(distinct))
                else:
                    lags = pdist(distinct[:: -(-len(distinct) // 3000)])
            if np.ndim(given.get(name, 0.0)):
                bounds[name] = np.log(given[name])
            elif name not in given and len(lags := lags[lags > 1e-9 * np.abs(x).max()]):
                bounds[name] = np.log([lags.min() / 10, lags.max() * 100])
        if self.specification.nugget:
            bounds["nugget"] = np.array([-16.0, 6.0])
        if np.ndim(given.get("smoothing", 0.0)):
            bounds["smoothing"] = np.log(given["smoothing"])
        return bounds

    def _starts(self, name: str, known: dict[str, float]) -> Floats:
        low, high = self.bounds[name]
        if name in known and name in SCALES:
            offsets = [0.0, -1.5, 1.0] if name == SCALES[0] else [0.0]
            return np.clip(math.log(known[name]) + np.array(offsets), low, high)
        if name == "smoothing":
            return np.linspace(low, high, 4)[1:3]
        return np.linspace(max(low, -9.0) if name == "nugget" else low, high, 7)[1:5]

    def trend_heights(self, heights: Floats | float) -> Floats:
        """The heights at which to evaluate the trend, clipped to avoid extrapolation.

        The readings do not show how the trend continues. It is therefore constant below them, and
        is not allowed to increase above them.
        """
        own, rises = self.readings.points[:, -1], self.best.trend[1:].sum() > 0
        return np.clip(heights, own.min(), own.max() if rises else np.inf)

    def values(self, t: Floats | None = None) -> dict[str, float]:
        """All parameters except σ, by name. The free ones come from `t`, or from the optimum."""
        pairs = zip(self.names, self.optimum[1:] if t is None else t, strict=True)
        return self._fixed | {
            name: float(special.expit(v) if name == "nugget" else np.exp(v)) for name, v in pairs
        }

    def correlation(self, values: dict[str, float]) -> Correlation:
        """The field's correlation for some parameters."""
        vertical, horizontal = (values.get(name, 1.0) for name in SCALES)
        scales = (horizontal,) * (self._x.shape[1] - 1) + (vertical,)
        return self.specification.model(scale_of_fluctuation=scales)

    def _matrices(self, t: Floats) -> list[Floats]:
        values = self.values(t)
        model, nugget = self.correlation(values), values.get("nugget", 0.0)
        if self._lags is None:
            scaled = self._x @ metric_of(model, self._x.shape[1])
            r = pdist(scaled, "euclidean" if model.norm == 2 else "cityblock")
            matrix = squareform(model.profile(r) * (1 - nugget))
            np.fill_diagonal(matrix, 1.0)
            return [matrix]
        found = []
        for lags in self._lags:
            rho = smoothed(model, lags.lags, values.get("smoothing", 0.0))
            found.append(lags.matrix(rho * (1 - nugget)))
            found[-1].flat[:: len(found[-1]) + 1] += nugget
        return found

    def residual_test(self) -> float:
        """The p-value of a test that the residuals are uncorrelated along the soundings.

        This is the Box-Pierce test on the error of predicting each reading from the readings before
        it, scaled to be robust to heavy tails. The result is NaN if the readings form no soundings.
        """
        holes, heights = traces.soundings_of(self._x), self._x[:, -1]
        batches = [b[np.lexsort((heights[b], holes[b]))] for b in self.batches]
        ranks = [np.searchsorted(b, own) for b, own in zip(self.batches, batches, strict=True)]
        e = self.likelihood.innovations(self.optimum, self.best, ranks)
        holes, total, used = holes[np.concatenate(batches)], 0.0, 0
        for lag in range(1, _LAGS + 1):
            products = (e[lag:] * e[:-lag])[holes[lag:] == holes[:-lag]]
            if len(products) >= 10 and products.any():
                total, used = total + products.sum() ** 2 / (products @ products), used + 1
        return float(special.chdtrc(used, total)) if used else math.nan

    def estimates(self) -> tuple[dict[str, Estimate], list[str]]:
        """Every parameter with its profile likelihood interval, and notes on undetermined ones."""
        likelihood, t, fit = self.likelihood, self.optimum, self.best
        likelihood.set_step_scales(t)
        ends = np.array(
            [
                [likelihood.interval_end(k, side, t, fit.deviance) for k in range(len(t))]
                for side in (-1, 1)
            ]
        )
        best, lower, upper = (self.values(row[1:]) for row in (t, *ends))
        found = {name: Estimate(best[name], (lower[name], upper[name])) for name in best}
        found |= {name: Estimate(value) for name, value in self._fixed.items()}
        found["std"] = Estimate(math.exp(t[0]), tuple(np.exp(ends[:, 0])))
        notes = [
            note for name in SCALES[: self._x.shape[1]] for note in self._scale_notes(name, found)
        ]
        if np.isinf(ends[1, 0]):
            notes.append("The readings set no upper limit to the standard deviation.")
        intervals = likelihood.trend_intervals(fit.deviance)
        for name, value, interval in zip(("mean", "slope"), fit.trend, intervals, strict=False):
            found[name] = Estimate(value, interval)
        return found, notes

    def _scale_notes(self, name: str, found: dict[str, Estimate]) -> list[str]:
        """Return notes on an undetermined scale, and replace a meaningless estimate in `found`."""
        opening = f"The readings cannot determine the {SCALE_WORDS[name]}"
        if name not in found:
            found[name] = UNKNOWN
            where = "at one level" if name == SCALES[0] else "in one borehole"
            return [f"{opening}: they are all {where}."]
        lower, upper = found[name].interval or (1.0, 1.0)
        if lower > 0 and upper < math.inf:
            return []
        if name in self.specification.given:  # The user's range closes the open ends.
            low, high = self.specification.given[name]
            value = found[name] if (lower, upper) != (0, math.inf) else math.sqrt(low * high)
            lower, upper = max(lower, low), min(upper, high)
            found[name] = Estimate(value, (lower, upper))
            if upper / lower > (high / low) ** 0.25:
                return []
            return [
                f"The readings press the {SCALE_WORDS[name]} against an end of its range, "
                f"{low:.3g} to {high:.3g}. Widen the range."
            ]
        k = 1 + self.names.index(name)
        for side, edge in enumerate(self.likelihood.bounds[k]):
            at_edge = self.optimum.copy()
            at_edge[k] = edge
            is_open = (lower, upper)[side] in (0, math.inf)
            if is_open and self.likelihood.best(at_edge, k)[1].deviance < self.best.deviance + 0.1:
                found[name] = Estimate(math.nan, (lower, upper))
        if lower == 0 and upper < math.inf:
            return [f"{opening}: it is below {upper:.3g}, and they are too far apart to say more."]
        if lower > 0:
            layers = " If they cross layers, fit each by itself." if name == SCALES[0] else ""
            return [
                f"{opening}: it is above {lower:.3g}, and they span too little to say more.{layers}"
            ]
        return [f"{opening}: any value fits them."]


def smoothed(model: Correlation, lags: Floats, length: float) -> Floats:
    """The covariance, at lags of shape `(n, gdim)`, of means over a vertical length."""
    if not length:
        return model(lags, 0.0)
    shifts = np.outer(_SHIFTS * length, np.eye(lags.shape[1])[-1])
    return _SHARES @ model(lags, shifts[:, None])
