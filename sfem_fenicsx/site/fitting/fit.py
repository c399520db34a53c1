"""Fit a random field to readings, and derive fields and characteristic values from the fit."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from scipy import optimize, special

from sfem_fenicsx.covariance.boxes import variance_function
from sfem_fenicsx.fields.field import RandomField, field_by
from sfem_fenicsx.fields.fitted import Origin, with_origin
from sfem_fenicsx.fields.generator import Options
from sfem_fenicsx.fields.measurements import Measurements, without_repeats
from sfem_fenicsx.probability.distributions.correlations import Correlation
from sfem_fenicsx.probability.distributions.marginals import LogNormal, Normal
from sfem_fenicsx.probability.estimators.estimates import Estimate
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.arrays import Floats, finite, positive
from sfem_fenicsx.runtime.threads import one_thread
from sfem_fenicsx.site.fitting import selection
from sfem_fenicsx.site.fitting.candidates import SCALE_WORDS, SCALES, UNKNOWN
from sfem_fenicsx.site.fitting.description import describe_fit
from sfem_fenicsx.site.fitting.parameters import FitParameters
from sfem_fenicsx.site.fitting.posterior import Posterior
from sfem_fenicsx.site.fitting.predictive_field import Prediction

_LEAST_READINGS, _MOST_READINGS = 8, 1_000_000


@dataclass(frozen=True, repr=False)
class FieldFit(FitParameters):
    """A random field fitted to measurements. Print it for a table of 95 % confidence intervals.

    For a lognormal marginal, the trend and the standard deviation describe the logarithm of the
    value. If the readings cannot determine a scale of fluctuation, its interval reaches zero or
    infinity.

    Attributes:
        measurements: The readings that were fitted. Dense traces are replaced by their means over
            `step`.
        family: `Normal` or `LogNormal`.
        mean: The trend at the height `height`.
        height: The mean of the last coordinate of the readings.
        slope: The derivative of the trend with respect to the last coordinate.
        std: The standard deviation about the trend, at a point.
        vertical_scale: The scale of fluctuation θ along the last coordinate.
        horizontal_scale: The scale of fluctuation along the other coordinates.
        nugget: The fraction of the variance that is uncorrelated between points, including noise.
        smoothing: The vertical length over which each of `measurements` averages the soil.
        step: The length over which dense traces have been averaged, or zero.
        residual_test: The p-value of a test for correlated residuals. A small value means that the
            model does not fit.
        log_likelihood: The log likelihood of `measurements`, which can be compared between models
            and between marginal families.
        notes: The warnings of the fit, such as parameters that the readings cannot determine.
    """

    @property
    def marginal(self) -> Normal | LogNormal:
        """The marginal for a `RandomField` on a mesh in the measurements' coordinates.

        Such a field treats the fitted parameters as known, and inherits the fit's nugget. To
        include the uncertainty of the parameters, use `field`.
        """
        axis, logarithmic = self.measurements.points.shape[1] - 1, self.family is LogNormal

        def mean(x: Floats) -> Floats:
            trend = self.trend(x[axis])
            return np.exp(trend + self.std**2 / 2) if logarithmic else trend

        level = mean if self.slope else float(mean(np.zeros(3)))
        if logarithmic:
            cv = math.sqrt(math.expm1(self.std**2))
            return with_origin(LogNormal(mean=level, cv=cv), self._origin)
        return with_origin(Normal(mean=level, std=self.std.value), self._origin)

    @property
    def correlation(self) -> Correlation:
        """The fitted correlation, for a `RandomField` with `marginal`.

        This property raises an error if a scale of fluctuation has no estimate, and warns if the
        interval of a scale is unbounded.
        """
        correlation = self._correlation()
        for name in SCALES[: self.measurements.points.shape[1]]:
            scale = getattr(self, name)
            if scale.interval is not None and not 0 < np.prod(scale.interval) < math.inf:
                notices.warn(
                    f"The {SCALE_WORDS[name]}, {scale}, is little more than a guess. "
                    f"Give fit_field a value or a range from experience, as {name}=, or use "
                    "fit.field, which carries its uncertainty."
                )
        return with_origin(correlation, self._origin)

    def _correlation(self, names: tuple[str, ...] = SCALES) -> Correlation:
        for name in names[: self.measurements.points.shape[1]]:
            if math.isnan(getattr(self, name)):
                raise errors.ValueError(
                    f"The readings cannot determine the {SCALE_WORDS[name]}. "
                    f"Give fit_field a value or a range from experience, as {name}=."
                )
        return self._choice.candidate.correlation({n: getattr(self, n).value for n in names})

    @property
    def _origin(self) -> Origin:
        heights = self.measurements.points[:, -1]
        rise = abs(self.slope) / self.std
        return Origin(self.nugget.value, self.notes, (heights.min(), heights.max()), rise)

    @functools.cached_property
    def _posterior(self) -> Posterior:
        with one_thread():
            return Posterior(self._choice.candidate)

    def field(
        self, V: fem.FunctionSpace, *, name: str, cells: npt.ArrayLike | None = None
    ) -> RandomField:
        """The random field that predicts the site, with the uncertainty of the fit. Collective.

        The field is conditioned on the readings, and has the fitted nugget. Each sample draws its
        own trend, standard deviation and scales of fluctuation from their posterior distribution,
        and its own transformation error, if any. The prior is flat in the trend, and in the
        logarithms of the standard deviation and the scales. The arguments are as for `RandomField`.
        """
        self._correlation()
        posterior, candidate = self._posterior, self._choice.candidate
        middle = posterior.log_scales(np.zeros((1, posterior.dimension)))[0]
        correlation = with_origin(candidate.correlation(posterior.values(middle)), self._origin)
        options = Options(None, None, False, cells, self.nugget.value)
        error = self.measurements.transformation_error
        recipe = Prediction(options, None, {}, candidate, posterior, error)
        priors = (f"{n} from {a:.4g} to {b:.4g}" for n, (a, b) in posterior.ranges.items())
        stated = ", ".join([f"fitted to {len(self.measurements):,} readings", *priors])
        words = describe_fit(self, posterior.ranges)
        return field_by(
            recipe, V, correlation, self.marginal, self.measurements, name, stated, words
        )

    def characteristic_value(
        self, length: float, *, height: float | None = None, fractile: float = 0.05
    ) -> float:
        """Eurocode 7's cautious estimate of the mean over a vertical length, far from soundings.

        The result is a fractile of that mean, and includes the uncertainty of the fit. For a
        lognormal property the mean is geometric.

        Args:
            length: The vertical length of the zone that governs the limit state. Zero gives the
                value at a point, and infinity gives the mean of the layer.
            height: The height of the middle of the zone. The default is the mean height of the
                readings.
            fractile: Use 0.05 if a low value is unfavourable, and 0.95 if a high value is.
        """
        length = math.inf if length == math.inf else positive("length", length, or_zero=True)
        if not 0 < finite("fractile", fractile) < 1:
            raise errors.ValueError(f"fractile must lie between 0 and 1, but got {fractile}.")
        self._correlation(SCALES[:1])
        posterior, model = self._posterior, self._choice.candidate.specification.model
        log_scales = posterior.log_scales(posterior.scale_quadrature())
        std, trends, roots = posterior.given_scales(log_scales)
        middle = self.height if height is None else finite("height", height)
        offset = self._choice.candidate.trend_heights(middle) - self.height
        basis, kept = offset ** np.arange(trends.shape[1]), np.full(len(std), float(not length))
        for k, logs in enumerate(log_scales if 0 < length < math.inf else ()):
            correlation = model(scale_of_fluctuation=posterior.values(logs)[SCALES[0]])
            kept[k] = (1 - self.nugget) * variance_function(correlation, (length,))
        centres, error = trends @ basis, self.measurements.transformation_error
        spreads = std * np.sqrt(kept + ((basis @ roots) ** 2).sum(axis=1))
        spreads = np.hypot(spreads, error if self.family is LogNormal else error * centres)
        each = centres + special.stdtrit(posterior.freedom, fractile) * spreads

        def excess(y: float) -> float:
            return special.stdtr(posterior.freedom, (y - centres) / spreads).mean() - fractile

        low, high = each.min() - spreads.max(), each.max() + spreads.max()
        value = optimize.brentq(excess, low, high, xtol=1e-9 * spreads.min())
        return math.exp(value) if self.family is LogNormal else value

    def __repr__(self) -> str:
        of = " of the logarithm" if self.family is LogNormal else ""
        scales = SCALES[: self.measurements.points.shape[1]]
        rows = {
            f"mean{of} at height {self.height:.4g}": self.mean,
            "its slope": self.slope,
            f"standard deviation{of}": self.std,
            **{SCALE_WORDS[name]: getattr(self, name) for name in scales},
            "nugget": self.nugget,
        }
        what = f"means over {self.step:.3g}" if self.step else "readings"
        lines = [
            f"{self.family.__name__} and {self._choice.candidate.specification}, fitted to "
            f"{len(self.measurements):,} {what}"
        ]
        for label, x in rows.items():
            fixed = " (fixed)" if x.interval is None else ""
            lines.append(f"  {label:<44}{x}{fixed}".replace("nan", "unknown"))
        for name, ends in self._choice.candidate.specification.given.items():
            if name in SCALES and np.ndim(ends):
                label = f"range given for the {name.replace('_', ' ')}"
                lines.append(f"  {label:<44}{ends[0]:.4g} to {ends[1]:.4g}")
        if self.smoothing:
            lines.append(f"  {'smoothing length':<44}{self.smoothing:.3g}")
        if not math.isnan(self.residual_test):
            lines.append(f"  {'test of the residuals':<44}p = {self.residual_test:.2g}")
        if len(compared := self._choice.compared) > 1:
            listed = "; ".join(f"{model} {x:.1f}" for model, x in compared.items())
            lines.append(f"Log likelihoods: {listed}.")
        return "\n".join([*lines, *self.notes])


def fit_field(
    measurements: Measurements,
    *,
    correlation: Callable[..., Correlation] | None = None,
    marginal: type | None = None,
    trend: bool = True,
    nugget: bool | None = None,
    vertical_scale: float | tuple[float, float] | None = None,
    horizontal_scale: float | tuple[float, float] | None = None,
    smoothing: float | None = None,
) -> FieldFit:
    """Fit a trend with depth, a marginal and the scales of fluctuation. The last axis is vertical.

    The fit tries `Exponential` alone first. It keeps that model unless the residuals are
    correlated, or a cone's smoothing or noise explains the readings clearly better. In that case
    dense traces are averaged. The method is restricted maximum likelihood, which allows for the
    estimation of the trend, and the confidence intervals come from the profile likelihood. The fit
    warns if the model does not fit, or if the readings cannot determine a scale of fluctuation.

    Args:
        measurements: The readings of one layer, between 8 and a million in number.
        correlation: The class of a correlation model, or a callable such as
            `functools.partial(Matern, nu=1.5)`. The default is `Exponential`, unless a smoother
            model is clearly more likely.
        marginal: The class `Normal` or `LogNormal`. The default is the more likely of the two.
        trend: Whether the mean is linear in the last coordinate. For a lognormal marginal, this is
            the mean of the logarithm.
        nugget: Whether to fit a nugget too. By default a nugget is fitted if the readings need one.
        vertical_scale: A fixed vertical scale of fluctuation, or its range `(least, most)`.
        horizontal_scale: A fixed horizontal scale of fluctuation, or its range `(least, most)`.
        smoothing: The vertical length over which a reading averages the soil, or zero. By default
            this length is fitted if the readings need it.

    Examples:
        A made-up sounding with θ = 1 m gives that scale back, within its interval.

        >>> import sfem_fenicsx as sfem
        >>> import numpy as np
        >>> points = -np.arange(0.0, 40.0, 0.2)[:, None]
        >>> rho = sfem.Exponential(scale_of_fluctuation=1.0)(points[:, None], points)
        >>> z = np.linalg.cholesky(rho) @ np.random.RandomState(1).normal(size=len(points))
        >>> fit = sfem.fit_field(sfem.Measurements(points, 50 * np.exp(0.3 * z)))
        >>> low, high = fit.vertical_scale.interval
        >>> print(f"{low:.1f} to {high:.1f}")
        0.5 to 1.1
    """
    if not isinstance(measurements, Measurements):
        raise errors.TypeError(f"Expected Measurements, but got a {type(measurements).__name__}.")
    if isinstance(correlation, Correlation) or marginal not in (None, Normal, LogNormal):
        raise errors.TypeError(
            "correlation and marginal are classes here, as Exponential and LogNormal."
        )
    readings = measurements
    if len(readings) <= _MOST_READINGS:
        places = np.unique(readings.points, axis=0, return_inverse=True)[1]
        readings = without_repeats(readings, places)
    if not _LEAST_READINGS <= len(readings) <= _MOST_READINGS:
        raise errors.ValueError(
            f"A fit takes {_LEAST_READINGS} to {_MOST_READINGS:,} distinct readings, but got "
            f"{len(readings):,}. Close readings add little, so thin out a large set, as in "
            "measurements[::5]."
        )
    if marginal is None and np.any(readings.error):
        raise errors.ValueError(
            "The readings' error depends on the marginal. Give marginal=Normal or LogNormal."
        )
    readings, left_out = selection.without_entries(readings)
    if marginal is LogNormal and readings.values.min() <= 0:
        raise errors.ValueError(
            f"A lognormal field needs positive readings, but one is {readings.values.min():g}. "
            "Leave it out, as measurements[measurements.values > 0], or use marginal=Normal."
        )
    given = zip(SCALES, (vertical_scale, horizontal_scale), strict=True)
    scales = {name: _checked_scale(name, x) for name, x in given if x is not None}
    smoothing = None if smoothing is None else positive("smoothing", smoothing, or_zero=True)
    with one_thread():
        request = selection.Request(correlation, marginal, trend, nugget, smoothing, scales)
        choice, found, notes = selection.estimate(readings, request)
    candidate = choice.candidate
    fit = FieldFit(
        measurements=candidate.readings,
        family=candidate.specification.family,
        mean=found["mean"],
        height=candidate.height,
        slope=found.get("slope", Estimate(0.0)),
        std=found["std"],
        vertical_scale=found["vertical_scale"],
        horizontal_scale=found.get("horizontal_scale", UNKNOWN),
        nugget=found.get("nugget", Estimate(0.0)),
        smoothing=candidate.values().get("smoothing", 0.0),
        step=choice.step,
        residual_test=choice.chance,
        log_likelihood=candidate.log_likelihood,
        notes=(*left_out, *choice.notes, *notes),
        _choice=choice,
    )
    for note in fit.notes:
        notices.warn(note)
    return fit


def _checked_scale(name: str, given: Any) -> float | tuple[float, ...]:
    if not np.ndim(given):
        return positive(name, given)
    ends = tuple(positive(name, end) for end in given)
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise errors.ValueError(f"{name} is a number or a range (least, most), but got {given}.")
    return ends
