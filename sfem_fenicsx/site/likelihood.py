"""The restricted likelihood of a Gaussian field with a trend, and its profile intervals."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from sfem_fenicsx.probability.estimates import TAIL
from sfem_fenicsx.runtime.arrays import Floats

LIMIT = float(special.ndtri(TAIL)) ** 2
"""How far the deviance rises within a 95 % interval."""

_FAILED = 1e12


class Fit(NamedTuple):
    """The best trend for one covariance, and −2 log likelihood: restricted, and full."""

    deviance: float
    full_deviance: float
    log_std: float
    trend: Floats
    trend_error: Floats


class Likelihood:
    """Of y = X β + σ z + errors. The parameters are log σ, and then those of the correlation of z.

    Args:
        y: The readings.
        X: The trend's basis functions at them.
        noise: The variances of their errors.
        correlation: Gives the matrix of z for its parameters.
        bounds: The least and the greatest value of each of those, as rows.
    """

    def __init__(
        self,
        y: Floats,
        X: Floats,
        noise: Floats,
        correlation: Callable[[Floats], Floats],
        bounds: Floats,
    ) -> None:
        self._data, self._noise, self._correlation = np.column_stack([X, y]), noise, correlation
        scatter = math.log(np.std(y - X @ np.linalg.lstsq(X, y)[0]))
        self.bounds = np.vstack([[scatter - 7, scatter + 7], bounds])
        self._solved: dict[tuple[float, ...], tuple[float, Floats] | None] = {}
        self.visited: list[Fit] = []

    def __call__(self, t: Floats, best_std: bool = False) -> Fit:
        """The fit at some parameters. Without errors, the best σ has a closed form."""
        noisy = self._noise.any()
        key = tuple(t[1 - int(noisy) :])
        if key not in self._solved:
            self._solved[key] = self._solve(t)
        n, p = len(self._data), self._data.shape[1] - 1
        if (solved := self._solved[key]) is None:
            return Fit(_FAILED, _FAILED, t[0], np.zeros(p), np.zeros(p))
        log_det, R = solved
        squares = R[p, p] ** 2
        log_std = math.log(squares / (n - p)) / 2 if best_std and not noisy else t[0]
        rest = log_det + squares * math.exp(-2 * log_std)
        deviance = rest + 2 * (n - p) * log_std + 2 * np.log(np.abs(R.diagonal()[:p])).sum()
        inverse = np.linalg.inv(R[:p, :p])
        error = math.exp(log_std) * np.linalg.norm(inverse, axis=1)
        full = rest + n * (2 * log_std + math.log(2 * math.pi))
        self.visited.append(Fit(deviance, full, log_std, inverse @ R[:p, p], error))
        return self.visited[-1]

    def _solve(self, t: Floats) -> tuple[float, Floats] | None:
        C = self._correlation(t[1:])
        C.flat[:: len(C) + 1] += self._noise * math.exp(-2 * t[0]) + 1e-10
        L, info = linalg.lapack.dpotrf(C.T, lower=True, overwrite_a=True, clean=False)
        if info:
            return None
        white = linalg.solve_triangular(L, self._data, lower=True, check_finite=False)
        return 2 * np.log(L.diagonal()).sum(), np.linalg.qr(white, mode="r")

    def best(self, start: Floats, fixed: int | None = None) -> tuple[Floats, Fit]:
        """The likeliest parameters near a start, with one of them held."""
        closed = fixed != 0 and not self._noise.any()
        free = [k for k in range(int(closed), len(start)) if k != fixed]
        t = start.copy()

        def deviance(values: Floats) -> float:
            t[free] = values
            return self(t, closed).deviance - level

        level = 0.0
        if free:
            level = deviance(start[free])  # The tolerance is relative to the size of the function.
            options = {"ftol": 1e-4, "gtol": 1e-2, "eps": 1e-5}
            found = optimize.minimize(
                deviance, start[free], method="L-BFGS-B", bounds=self.bounds[free], options=options
            )
            t[free] = found.x
        fit = self(t, closed)
        t[0] = fit.log_std
        return t, fit

    def end(self, k: int, side: int, optimum: Floats, least: float) -> float:
        """Where the profile of parameter k leaves the interval, or ±inf if it never does."""
        t, room = optimum.copy(), abs(self.bounds[k, int(side > 0)] - optimum[k])

        def excess(distance: float) -> float:
            t[k] = optimum[k] + side * distance
            t[:], fit = self.best(t, fixed=k)
            return math.sqrt(max(fit.deviance - least, 0.0)) - math.sqrt(LIMIT)

        known, near, far = {0.0: -math.sqrt(LIMIT)}, 0.0, min(0.05, room)
        while known.setdefault(far, excess(far)) < 0:
            if far >= room:
                return side * math.inf
            near, far = far, min(far * min(1.1 / max(1 + known[far] / LIMIT**0.5, 0.1), 3.0), room)
        root = optimize.brentq(
            lambda d: known[d] if d in known else excess(d), near, far, xtol=0.01 * far
        )
        return optimum[k] + side * root

    def trend_intervals(self, least: float) -> Floats:
        """The profile intervals of β, over the covariances that the other profiles have visited."""
        inside = [fit for fit in self.visited if fit.deviance < least + LIMIT]
        halves = [fit.trend_error * math.sqrt(least + LIMIT - fit.deviance) for fit in inside]
        trends = np.array([fit.trend for fit in inside])
        return np.column_stack([(trends - halves).min(axis=0), (trends + halves).max(axis=0)])
