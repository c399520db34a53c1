"""A polynomial chaos series whose error, moments and Sobol indices are cross-validated."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from sfem_fenicsx.probability.chaos.polynomials import Basis, Hermite, Series, Term
from sfem_fenicsx.probability.chaos.sparse_regression import MOST_TERMS, sparse_fit
from sfem_fenicsx.probability.chaos.widening import beyond_reach
from sfem_fenicsx.probability.estimators.estimates import Estimate
from sfem_fenicsx.probability.estimators.pick_freeze import clipped_index, half_width, standardised
from sfem_fenicsx.runtime.arrays import Floats

FOLDS = 10
_GROWTH = 4.0  # the factor by which the largest residual's effect may grow in the unsampled tail
_ROUNDING = 1e-11


class CrossFit:
    """One series for each fold, whose terms are chosen and fitted without that fold's points.

    Each series is a control variate on its own fold: the moments of the series are exact, and the
    residuals on that fold estimate the remainder.

    Args:
        families: The polynomials of each coordinate.
        points: The sample points from `widened`, of shape `(n, coordinates)`.
        weights: The weight of each point.
        y: The output at each point. The output may also depend on other variables.
        repeats: The number of consecutive points that form one independent observation, which is 2
            for mirrored pairs.

    Attributes:
        series: The mean of the series of all folds, in the output's units.
        error: The mean square of the held-out residuals, divided by the output's variance.
        settled: Whether the folds agree and there are points and terms to spare, so that more
            points or terms would not lower `error` much.
    """

    def __init__(
        self, families: Sequence[Hermite], points: Floats, weights: Floats, y: Floats, repeats: int
    ) -> None:
        self.families, self._weights, self._repeats = families, weights, repeats
        self._y, self._centre, self._scale = standardised(y, weights)
        self._fold = np.arange(len(y)) // repeats % FOLDS
        self._rows = [self._fold == k for k in range(FOLDS)]
        self._bases = [Basis(families, points[rows]) for rows in self._rows]
        roots, others = np.sqrt(weights), [~rows for rows in self._rows]
        bases = (Basis(families, points[rows], roots[rows]) for rows in others)
        pairs = zip(bases, others, strict=True)
        self._adopt([sparse_fit(basis, (roots * self._y)[rows], repeats) for basis, rows in pairs])
        if not self.error < 1:  # The series is no better than a constant.
            self._adopt([{(): np.average(self._y[r], weights=weights[r])} for r in others])

    def _adopt(self, fits: list[Series]) -> None:
        self._terms = list(dict.fromkeys(term for fit in fits for term in fit))
        self._c = np.array([[fit.get(term, 0.0) for term in self._terms] for fit in fits])
        average = self._c.mean(axis=0)
        self.series = dict(zip(self._terms, (self._scale * average).tolist(), strict=True))
        self.series[()] += self._centre
        constants, (squares, varying) = self._c[self._fold, 0], self._part(bool)
        self._residual = self._y - constants - varying
        self._mean = float(np.mean(constants + self._weights * self._residual))
        # The output's variance is the variance of the series plus the mean correction of a point.
        self._own = squares + (constants - self._mean) ** 2
        self._missed = self._residual * (self._residual + 2 * (varying + constants - self._mean))
        self._variance = float(np.mean(self._own + self._weights * self._missed))
        self._squares = float(np.mean(self._weights * self._residual**2))
        # The scatter of the coefficients between folds also shows errors away from the points.
        self._fold_variance = float(((self._c - average) ** 2).sum(axis=1).mean())
        error = max(self._squares, self._fold_variance / (FOLDS - 1))
        self.error = error / self._variance if self._variance > 0 else math.inf
        used = len({j for term in self._terms for j, _ in term})
        ample = math.comb(used + 4, 4) < len(self._y) and len(self._terms) < MOST_TERMS / 2
        self.settled = ample and self._fold_variance < 0.15 * self._squares

    def _part(self, wanted: Callable[[Term], bool]) -> tuple[Floats, Floats]:
        """At each point, the mean square and the value of the wanted terms of its fold."""
        c = self._c * [wanted(term) for term in self._terms]
        values = np.zeros(len(self._y))
        for rows, basis, row in zip(self._rows, self._bases, c, strict=True):
            values[rows] = basis.sum({t: x for t, x in zip(self._terms, row, strict=True) if x})
        return (c**2).sum(axis=1)[self._fold], values

    def _half_width(self, own: Floats, missed: Floats, factor: float) -> float:
        """The half-width of the confidence interval of a moment.

        Args:
            own: At each point, the moment of the series of its fold.
            missed: The correction to the moment from each point's residual.
            factor: The approximate factor that multiplies the residual in that correction.
        """
        terms, n = own + self._weights * missed, len(own)
        sampled = half_width(terms.reshape(-1, self._repeats).mean(axis=1))
        between = factor * math.sqrt(self._fold_variance / n)
        beyond = _GROWTH * beyond_reach(n // self._repeats) * float(np.abs(missed).max())
        rounding = _ROUNDING + 4 * math.ulp(self._centre) / self._scale
        return math.hypot(sampled, between, beyond) + rounding

    def mean(self) -> Estimate:
        """The output's mean."""
        value = self._centre + self._scale * self._mean
        half = self._scale * self._half_width(self._c[self._fold, 0], self._residual, 1.0)
        return Estimate(value, (value - half, value + half))

    def std(self) -> Estimate:
        """The output's standard deviation, including the variance that the series misses."""
        value = self._scale * math.sqrt(self._variance)
        half = self._half_width(self._own, self._missed, max(4.0, float(np.abs(self._y).max())))
        factor = math.exp(min(half / self._variance / 2, 50))
        # A skewed output's series errs most in the long tail, and falls short there.
        skewness = min(abs(float(np.average(self._y**3, weights=self._weights))), 3.0)
        return Estimate(value, (value / factor, value * factor ** (1 + skewness / 3)))

    def index(self, wanted: Callable[[Term], bool], missed: float, outside: float) -> Estimate:
        """The fraction of the variance that is in one kind of term.

        The lower end of the confidence interval assumes that none of the residual is of that kind,
        and the upper end assumes that all of the residual is.

        Args:
            wanted: Whether a term is of that kind.
            missed: The estimated fraction of the variance that is of that kind and lies outside the
                coordinates of the series.
            outside: The estimated fraction of the variance, of any kind, outside those coordinates.
        """
        own, values = self._part(wanted)
        least, ends, halves = 2 * values * self._residual, [], []
        for terms in (least, least + self._residual**2):
            ends.append(end := float(np.mean(own + self._weights * terms)) / self._variance)
            half = self._half_width(own - end * self._own, terms - end * self._missed, 2.0)
            halves.append(half / self._variance)
        rest = ends[1] - ends[0]
        placed = min(outside, rest)
        value = ends[0] + (placed * missed / outside if outside else 0.0)
        value /= max(1 - rest + placed, _ROUNDING)  # What remains is shared in proportion.
        return clipped_index(value, ends[0] - halves[0], ends[1] + halves[1])
