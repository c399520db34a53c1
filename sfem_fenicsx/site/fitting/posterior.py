"""The posterior distribution of a fit's trend, standard deviation and scales of fluctuation.

The prior is flat in the trend, in ln σ, and in the logarithm of each scale within a range. For
given scales, σ² then has a scaled inverse χ² distribution, and the trend is normal. The density of
the scales is the restricted likelihood, tabulated on a grid. The nugget and the smoothing length
stay at their estimates.
"""

import math

import numpy as np
from scipy import special
from scipy.interpolate import RegularGridInterpolator

from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.site.fitting import traces
from sfem_fenicsx.site.fitting.candidates import SCALES, Candidate

_FARTHEST = 3.3  # The normals that give the scales are clipped at this many standard deviations.
_Z = np.linspace(-_FARTHEST, _FARTHEST, 45)


class Posterior:
    """A continuous map from independent standard normals to the parameters.

    Attributes:
        ranges: The range of the prior of each uncertain scale.
        freedom: The degrees of freedom of σ².
        dimension: The number of normals: one for each uncertain scale, one for σ, and one for each
            term of the trend.
    """

    def __init__(self, candidate: Candidate) -> None:
        self._candidate = candidate
        self.ranges = {n: _prior_range(candidate, n) for n in SCALES if n in candidate.names}
        self._terms = candidate.X.shape[1]
        self.freedom = len(candidate.y) - self._terms
        self.dimension = len(self.ranges) + 1 + self._terms
        limits = np.log(list(self.ranges.values())).reshape(-1, 2)
        for _ in range(4):  # Each grid closes in on where the last one's density lies.
            self._axes = [np.linspace(a, b, 33 if len(limits) == 1 else 15) for a, b in limits]
            density, self._table = self._tabulate()
            alive = np.argwhere(np.atleast_1d(density > 3e-4))
            closer = [
                axis[np.clip([at.min() - 1, at.max() + 1], 0, len(axis) - 1)]
                for axis, at in zip(self._axes, alive.T, strict=False)
            ]
            wider, limits = limits, np.reshape(closer, (-1, 2))
            if (np.diff(limits) > 0.6 * np.diff(wider)).all():
                break
        self._given_scales = (
            RegularGridInterpolator(self._axes, self._table) if self._axes else None
        )
        if self._axes:
            self._first = _quantiles(self._axes[0], density.reshape(len(density), -1).sum(axis=1))
        if len(self._axes) == 2:
            rows = [_quantiles(self._axes[1], row) for row in density]
            self._second = RegularGridInterpolator((self._axes[0], _Z), np.array(rows))

    def _tabulate(self) -> tuple[Floats, Floats]:
        """The density on the grid, and a table of ln σ̂, the trend and its `trend_root`."""
        candidate, shape = self._candidate, tuple(map(len, self._axes))
        places = [1 + candidate.names.index(name) for name in self.ranges]
        deviances, rows = [], []
        for index in np.ndindex(shape):
            t = candidate.optimum.copy()
            t[places] = [axis[k] for axis, k in zip(self._axes, index, strict=True)]
            fit = candidate.likelihood(t, best_std=True, in_proportion=True)
            deviances.append(fit.deviance)
            rows.append([fit.log_std, *fit.trend, *fit.trend_root.ravel()])
        density = np.exp((min(deviances) - np.reshape(deviances, shape)) / 2) + 1e-300
        return density, np.reshape(rows, (*shape, -1))

    def log_scales(self, xi: Floats) -> Floats:
        """The logarithms of the uncertain scales, for normals of shape `(n, dimension)`."""
        z, found = np.clip(xi[:, : len(self.ranges)], -_FARTHEST, _FARTHEST), []
        if self._axes:
            found.append(np.interp(z[:, 0], _Z, self._first))
        if len(self._axes) == 2:
            found.append(np.clip(self._second((found[0], z[:, 1])), *self._axes[1][[0, -1]]))
        return np.reshape(found, (len(self._axes), len(xi))).T

    def given_scales(self, log_scales: Floats) -> tuple[Floats, Floats, Floats]:
        """σ̂, the trend, and a square root of its covariance for σ = 1, for each row of scales."""
        if self._given_scales is None:
            rows = np.tile(self._table, (len(log_scales), 1))
        else:
            rows = self._given_scales(log_scales)
        p = self._terms
        return np.exp(rows[:, 0]), rows[:, 1 : 1 + p], rows[:, 1 + p :].reshape(-1, p, p)

    def __call__(self, xi: Floats) -> tuple[Floats, Floats, Floats]:
        """The logarithms of the scales, σ, and the trend's mean and slope, for each row of ξ."""
        log_scales, first = self.log_scales(xi), len(self.ranges)
        std, trend, roots = self.given_scales(log_scales)
        squares = special.chdtri(self.freedom, special.ndtr(np.clip(xi[:, first], -8, 8)))
        std = std * np.sqrt(self.freedom / squares)
        scatter = np.einsum("nij,nj->ni", roots, xi[:, first + 1 :])
        return log_scales, std, trend + std[:, None] * scatter

    def scale_quadrature(self) -> Floats:
        """Rows of ξ of equal probability that cover the scales. The other columns are zero."""
        count = 40 if len(self.ranges) == 1 else 14
        z = special.ndtri((np.arange(count) + 0.5) / count)
        xi = np.zeros((count ** len(self.ranges), self.dimension))
        for k, column in enumerate(np.meshgrid(*[z] * len(self.ranges))):
            xi[:, k] = column.ravel()
        return xi

    def values(self, log_scales: Floats) -> dict[str, float]:
        """The candidate's parameters, with these scales."""
        scales = dict(zip(self.ranges, np.exp(log_scales).tolist(), strict=True))
        return self._candidate.values() | scales


def _prior_range(candidate: Candidate, name: str) -> tuple[float, float]:
    """The range of a scale's prior.

    Unless the user gave a range, it runs from 0.4 times the spacing of the readings to twice their
    extent. That range is widened to include the estimate, unless the estimate lies far outside it.
    """
    if name in candidate.specification.given:
        return candidate.specification.given[name]
    low, high = np.exp(candidate.bounds[name]) * [4, 0.02]
    if name == SCALES[0]:
        low = max(low, 0.4 * traces.spacing_of(traces.in_order(candidate.readings).points))
    best = candidate.values()[name]
    inside = low / 2 < best < 5 * high  # An estimate at an edge of the search means nothing.
    return (min(low, best / 3), max(high, 3 * best)) if inside else (low, high)


def _quantiles(axis: Floats, density: Floats) -> Floats:
    """A tabulated density's quantiles at `_Z`, with its logarithm taken as linear in between."""
    fine = np.linspace(axis[0], axis[-1], 8 * len(axis))
    smooth = np.exp(np.interp(fine, axis, np.log(density) - math.log(density.max())))
    below = np.append(0.0, np.cumsum(smooth[1:] + smooth[:-1]))
    return np.interp(special.ndtr(_Z), below / below[-1], fine)
