"""Fit a random field to measurements, by restricted maximum likelihood."""

import itertools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from scipy.spatial.distance import pdist, squareform

from sfem_fenicsx.probability.correlations import Correlation, Exponential, metric_of
from sfem_fenicsx.probability.estimates import Estimate
from sfem_fenicsx.probability.marginals import LogNormal, Normal
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, positive
from sfem_fenicsx.runtime.threads import own_cores
from sfem_fenicsx.site.likelihood import Likelihood
from sfem_fenicsx.site.measurements import Measurements, without_repeats

_LEAST_READINGS, _MOST_READINGS = 8, 3000
_UNKNOWN = Estimate(math.nan, (0.0, math.inf))
_SCALES = ("vertical_scale", "horizontal_scale")


@dataclass(frozen=True, repr=False)
class FieldFit:
    """A field that fits some measurements. Print it for a table with the 95 % intervals.

    The trend and the deviation are those of the logarithms for a lognormal marginal. A length that
    the readings cannot determine has an interval that reaches zero or infinity.

    Attributes:
        measurements: The readings.
        family: `Normal` or `LogNormal`.
        mean: The trend at the height `height`.
        height: The readings' mean last coordinate.
        slope: The trend's rise for each unit of that coordinate.
        std: The standard deviation about the trend.
        vertical_scale: The scale of fluctuation θ along the last coordinate.
        horizontal_scale: That along the others.
        nugget: The share of the variance that no two points have in common.
        log_likelihood: Of the readings themselves, so it compares models and families.
        notes: What the readings leave open, in words.
    """

    measurements: Measurements
    family: type
    mean: Estimate
    height: float
    slope: Estimate
    std: Estimate
    vertical_scale: Estimate
    horizontal_scale: Estimate
    nugget: Estimate
    log_likelihood: float
    notes: tuple[str, ...]
    _model: Callable[..., Correlation]

    def trend(self, heights: Any) -> Any:
        """The trend at values of the last coordinate."""
        return self.mean + self.slope * (heights - self.height)

    @property
    def marginal(self) -> Normal | LogNormal:
        """The marginal for a `RandomField` on a mesh in the measurements' coordinates."""
        axis, logarithmic = self.measurements.points.shape[1] - 1, self.family is LogNormal

        def mean(x: Any) -> Any:
            return (
                np.exp(self.trend(x[axis]) + self.std**2 / 2)
                if logarithmic
                else self.trend(x[axis])
            )

        level = mean if self.slope else float(mean(np.zeros(3)))
        if logarithmic:
            return LogNormal(mean=level, cv=math.sqrt(math.expm1(self.std**2)))
        return Normal(mean=level, std=self.std.value)

    @property
    def correlation(self) -> Correlation:
        """The correlation for that field. It is an error where a length has no estimate."""
        dim = self.measurements.points.shape[1]
        for name in _SCALES[:dim]:
            if math.isnan(getattr(self, name)):
                raise errors.ValueError(
                    f"The readings cannot determine the {name.replace('_', ' ')} of fluctuation. "
                    f"Give fit_field a value from experience, as {name}=."
                )
        scales = [self.horizontal_scale.value] * (dim - 1) + [self.vertical_scale.value]
        return self._model(scale_of_fluctuation=tuple(scales))

    def __repr__(self) -> str:
        of = " of the logarithm" * (self.family is LogNormal)
        rows = {
            f"mean{of} at height {self.height:.4g}": self.mean,
            "its slope": self.slope,
            f"standard deviation{of}": self.std,
            "vertical scale of fluctuation": self.vertical_scale,
            "horizontal scale of fluctuation": self.horizontal_scale,
            "nugget": self.nugget,
        }
        if self.measurements.points.shape[1] == 1:
            del rows["horizontal scale of fluctuation"]
        model = type(self._model(length=1.0)).__name__
        lines = [
            f"{self.family.__name__} and {model}, fitted to {len(self.measurements):,} readings"
        ]
        for label, x in rows.items():
            lines.append(
                f"  {label:<44}{x}{' (fixed)' * (x.interval is None)}".replace("nan", "unknown")
            )
        return "\n".join([*lines, *self.notes])


def fit_field(
    measurements: Measurements,
    *,
    correlation: Callable[..., Correlation] = Exponential,
    marginal: type | None = None,
    trend: bool = True,
    nugget: bool = False,
    vertical_scale: float | None = None,
    horizontal_scale: float | None = None,
) -> FieldFit:
    """Fit a trend with depth, a marginal and the scales of fluctuation. The last axis is vertical.

    The likelihood is the restricted one, which allows for the trend's being estimated, and the
    intervals come from its profiles. It warns of a length that the readings cannot determine.

    Args:
        measurements: From 8 to 3,000 readings of one layer.
        correlation: A model's class, or such as `functools.partial(Matern, nu=1.5)`.
        marginal: `Normal` or `LogNormal`, the class. By default the likelier of the two.
        trend: Whether the mean, or that of the logarithm, is linear in the last coordinate.
        nugget: Whether to fit a nugget too.
        vertical_scale: A scale of fluctuation to hold fixed.
        horizontal_scale: The same.
    """
    if not isinstance(measurements, Measurements):
        raise errors.TypeError(f"Expected Measurements, but got a {type(measurements).__name__}.")
    if isinstance(correlation, Correlation) or marginal not in (None, Normal, LogNormal):
        raise errors.TypeError(
            "correlation and marginal are classes here, as Exponential and LogNormal."
        )
    readings = without_repeats(
        measurements, np.unique(measurements.points, axis=0, return_inverse=True)[1]
    )
    if not _LEAST_READINGS <= len(readings) <= _MOST_READINGS:
        raise errors.ValueError(
            f"A fit takes {_LEAST_READINGS} to {_MOST_READINGS:,} distinct readings, but got "
            f"{len(readings):,}. Close ones add little, so thin many out, as measurements[::5]."
        )
    if marginal is None and np.any(readings.error):
        raise errors.ValueError(
            "The readings' error depends on the marginal. Give marginal=Normal or LogNormal."
        )
    if marginal is LogNormal and readings.values.min() <= 0:
        raise errors.ValueError(
            f"A lognormal field needs positive readings, but one is {readings.values.min():g}. "
            "Leave it out, or use marginal=Normal."
        )
    families = [marginal] if marginal else [Normal, LogNormal][: 1 + int(readings.values.min() > 0)]
    given = dict(zip(_SCALES, (vertical_scale, horizontal_scale), strict=True))
    with own_cores():
        problems = [_Problem(readings, correlation, f, trend, nugget, given) for f in families]
        fit = max(problems, key=lambda problem: problem.log_likelihood).with_intervals()
    for note in fit.notes:
        warnings.warn(note, stacklevel=2)
    return fit


class _Problem:
    def __init__(
        self,
        readings: Measurements,
        model: Any,
        family: type,
        trend: bool,
        nugget: bool,
        given: dict[str, Any],
    ) -> None:
        self._readings, self._model, self._family = readings, model, family
        x = readings.points - readings.points.mean(axis=0)
        y = np.log(readings.values) if family is LogNormal else readings.values
        X = np.vander(x[:, -1], 2 if trend and np.ptp(x[:, -1]) else 1, increasing=True)
        if not np.std(y - X @ np.linalg.lstsq(X, y)[0]) > 1e-12 * np.abs(y).max():
            raise errors.ValueError(
                "The readings do not scatter about their trend, so there is no field to fit."
            )
        self._fixed = {name: positive(name, v) for name, v in given.items() if v is not None}
        bounds = {}
        for name, part in zip(_SCALES, (x[:, -1:], x[:, :-1]), strict=True):
            lags = pdist(part) if part.size else np.zeros(0)
            if name not in self._fixed and len(lags := lags[lags > 1e-9 * np.abs(x).max()]):
                bounds[name] = np.log([lags.min() / 10, lags.max() * 100])
        if nugget:
            bounds["nugget"] = np.array([-16.0, 6.0])
        self._names, self._x = list(bounds), x
        noise = np.broadcast_to(np.square(readings.error), len(y))
        limits = np.reshape(list(bounds.values()), (-1, 2))
        self._likelihood = likelihood = Likelihood(y, X, noise, self._matrix, limits)
        # The likelihood is flat where a length is far too short or too long, so start from a grid.
        grid = itertools.product(
            *(
                np.linspace(max(low, -9.0) if name == "nugget" else low, high, 7)[1:5]
                for name, (low, high) in bounds.items()
            )
        )
        starts = [np.array([likelihood.bounds[0].mean(), *point]) for point in grid]
        self._t, self._fit = likelihood.best(
            min(starts, key=lambda t: likelihood(t, True).deviance)
        )
        self.log_likelihood = -self._fit.full_deviance / 2 - y.sum() * (family is LogNormal)

    def _values(self, t: Any) -> dict[str, float]:
        pairs = zip(self._names, t, strict=True)
        return {
            name: float(special.expit(v) if name == "nugget" else np.exp(v)) for name, v in pairs
        }

    def _matrix(self, t: Floats) -> Floats:
        values, dim = self._fixed | self._values(t), self._x.shape[1]
        vertical, horizontal = (values.get(name, 1.0) for name in _SCALES)
        model = self._model(scale_of_fluctuation=(horizontal,) * (dim - 1) + (vertical,))
        r = pdist(
            self._x @ metric_of(model, self._x.shape[1]),
            "euclidean" if model.norm == 2 else "cityblock",
        )
        matrix = squareform(model.profile(r) * (1 - values.get("nugget", 0.0)))
        np.fill_diagonal(matrix, 1.0)
        return matrix

    def with_intervals(self) -> FieldFit:
        likelihood, t, fit = self._likelihood, self._t, self._fit
        ends = np.array(
            [[likelihood.end(k, side, t, fit.deviance) for k in range(len(t))] for side in (-1, 1)]
        )
        best, lower, upper = (self._values(row[1:]) for row in (t, *ends))
        found = {name: Estimate(best[name], (lower[name], upper[name])) for name in best}
        found |= {name: Estimate(value) for name, value in self._fixed.items()}
        notes = []
        for name in _SCALES[: self._x.shape[1]]:
            notes += self._judge(name, found)
        trend = [
            Estimate(*pair)
            for pair in zip(fit.trend, likelihood.trend_intervals(fit.deviance), strict=True)
        ]
        return FieldFit(
            measurements=self._readings,
            family=self._family,
            mean=trend[0],
            height=float(self._readings.points[:, -1].mean()),
            slope=trend[1] if len(trend) > 1 else Estimate(0.0),
            std=Estimate(math.exp(t[0]), tuple(np.exp(ends[:, 0]))),
            vertical_scale=found["vertical_scale"],
            horizontal_scale=found.get("horizontal_scale", _UNKNOWN),
            nugget=found.get("nugget", Estimate(0.0)),
            log_likelihood=float(self.log_likelihood),
            notes=tuple(notes),
            _model=self._model,
        )

    def _judge(self, name: str, found: dict[str, Estimate]) -> list[str]:
        """Say if a length is undetermined, and withdraw an estimate that means nothing."""
        opening = f"The readings cannot determine the {name.replace('_', ' ')} of fluctuation"
        if name not in found:
            found[name] = _UNKNOWN
            return [
                f"{opening}: they are all "
                f"{'at one level' if name == _SCALES[0] else 'in one borehole'}."
            ]
        lower, upper = found[name].interval or (1.0, 1.0)
        if lower > 0 and upper < math.inf:
            return []
        k = 1 + self._names.index(name)
        for side, edge in enumerate(self._likelihood.bounds[k]):
            at_edge = self._t.copy()
            at_edge[k] = edge
            if (lower, upper)[side] in (0, math.inf) and self._likelihood.best(at_edge, k)[
                1
            ].deviance < self._fit.deviance + 0.1:
                found[name] = Estimate(math.nan, (lower, upper))
        if lower == 0 and upper < math.inf:
            return [f"{opening}: it is below {upper:.3g}, and they are too far apart to say more."]
        if lower > 0:
            return [f"{opening}: it is above {lower:.3g}, and they span too little to say more."]
        return [f"{opening}: any value fits them."]
