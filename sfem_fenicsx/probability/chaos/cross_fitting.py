"""A chaos series whose error, moments and indices are judged on points that it has not seen."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from sfem_fenicsx.probability.chaos.polynomials import Basis, Hermite, Series, Term
from sfem_fenicsx.probability.chaos.sparse_regression import MOST_TERMS, sparse_fit
from sfem_fenicsx.probability.chaos.widening import beyond_reach
from sfem_fenicsx.probability.estimators.estimates import Estimate
from sfem_fenicsx.probability.estimators.pick_freeze import half_width, share, standardised
from sfem_fenicsx.runtime.arrays import Floats

FOLDS = 10
_GROWTH = 4.0  # of the worst residual's effect, from the outermost points to the tail beyond them
_ROUNDING = 1e-11


class CrossFit:
    """One series for each fold, whose terms are chosen and fitted without that fold's points.

    Each series is a control variate on its own fold: its moments are exact, and the residuals there
    estimate what it misses.

    Args:
        families: The polynomials of each coordinate.
        points: Shape `(n, coordinates)`, from `widened`.
        weights: Their weights.
        y: The output there. It may depend on further variables.
        repeats: How many points in a row make one independent observation: 2 for mirrored pairs.

    Attributes:
        series: The folds' mean, in the output's units.
        error: The mean square of the held-out residuals, over the output's variance.
        settled: Whether the folds agree, with points and terms to spare, so that more of either
            would not lower that error much.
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
        if not self.error < 1:  # It is no better than a constant.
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
        # The variance is the series' own, and the mean of what each point shows it to miss.
        self._own = squares + (constants - self._mean) ** 2
        self._missed = self._residual * (self._residual + 2 * (varying + constants - self._mean))
        self._variance = float(np.mean(self._own + self._weights * self._missed))
        self._squares = float(np.mean(self._weights * self._residual**2))
        # The folds' series also differ where no point has fallen.
        self._apart = float(((self._c - average) ** 2).sum(axis=1).mean())
        error = max(self._squares, self._apart / (FOLDS - 1))
        self.error = error / self._variance if self._variance > 0 else math.inf
        used = len({j for term in self._terms for j, _ in term})
        ample = math.comb(used + 4, 4) < len(self._y) and len(self._terms) < MOST_TERMS / 2
        self.settled = ample and self._apart < 0.15 * self._squares

    def _part(self, wanted: Callable[[Term], bool]) -> tuple[Floats, Floats]:
        """At each point, the mean square of some terms of its fold's series, and their value."""
        c = self._c * [wanted(term) for term in self._terms]
        values = np.zeros(len(self._y))
        for rows, basis, row in zip(self._rows, self._bases, c, strict=True):
            values[rows] = basis.sum({t: x for t, x in zip(self._terms, row, strict=True) if x})
        return (c**2).sum(axis=1)[self._fold], values

    def _half(self, own: Floats, missed: Floats, factor: float) -> float:
        """Half the interval of a moment.

        Args:
            own: At each point, that of its fold's series.
            missed: The correction that the point's residual makes.
            factor: About what the residual is multiplied by in that.
        """
        terms, n = own + self._weights * missed, len(own)
        sampled = half_width(terms.reshape(-1, self._repeats).mean(axis=1))
        between = factor * math.sqrt(self._apart / n)
        beyond = _GROWTH * beyond_reach(n // self._repeats) * float(np.abs(missed).max())
        rounding = _ROUNDING + 4 * math.ulp(self._centre) / self._scale
        return math.hypot(sampled, between, beyond) + rounding

    def mean(self) -> Estimate:
        """The output's mean."""
        value = self._centre + self._scale * self._mean
        half = self._scale * self._half(self._c[self._fold, 0], self._residual, 1.0)
        return Estimate(value, (value - half, value + half))

    def std(self) -> Estimate:
        """The output's standard deviation, with the variance that the series misses."""
        value = self._scale * math.sqrt(self._variance)
        half = self._half(self._own, self._missed, max(4.0, float(np.abs(self._y).max())))
        factor = math.exp(min(half / self._variance / 2, 50))
        # A skewed output's series errs most in the long tail, and falls short there.
        skewness = min(abs(float(np.average(self._y**3, weights=self._weights))), 3.0)
        return Estimate(value, (value / factor, value * factor ** (1 + skewness / 3)))

    def index(self, wanted: Callable[[Term], bool], missed: float, outside: float) -> Estimate:
        """The share of the variance in one kind of term.

        Its interval runs from none of the residual's being of that kind to all of it.

        Args:
            wanted: Whether a term is of that kind.
            missed: The share of the variance that is thought to be of that kind, and to lie outside
                the coordinates.
            outside: The same, of any kind.
        """
        own, values = self._part(wanted)
        least, ends, halves = 2 * values * self._residual, [], []
        for terms in (least, least + self._residual**2):
            ends.append(end := float(np.mean(own + self._weights * terms)) / self._variance)
            half = self._half(own - end * self._own, terms - end * self._missed, 2.0)
            halves.append(half / self._variance)
        rest = ends[1] - ends[0]
        placed = min(outside, rest)
        value = ends[0] + (placed * missed / outside if outside else 0.0)
        value /= max(1 - rest + placed, _ROUNDING)  # What remains is shared in proportion.
        return share(value, ends[0] - halves[0], ends[1] + halves[1])
