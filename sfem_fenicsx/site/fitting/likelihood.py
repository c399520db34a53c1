"""The restricted likelihood of a Gaussian field with a trend, and its profile intervals."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from sfem_fenicsx.probability.estimators.estimates import TAIL
from sfem_fenicsx.runtime.arrays import Floats, Ints

LIMIT = float(special.ndtri(TAIL)) ** 2
"""The rise of the deviance from its minimum to the ends of a 95 % confidence interval."""

_FAILED = 1e12


class TrendFit(NamedTuple):
    """The best trend for one covariance, with the restricted and the full −2 log likelihood."""

    deviance: float
    full_deviance: float
    log_std: float
    trend: Floats
    trend_root: Floats  # a square root of the trend's covariance matrix, for σ = 1


class Likelihood:
    """The likelihood of the model y = X β + σ z + errors.

    The parameter vector holds ln σ, followed by the parameters of the correlation of z.

    Args:
        y: The readings.
        X: The basis functions of the trend at the readings.
        noise: The variance of each reading's error.
        correlation: Returns the correlation matrix of z in each batch, for given correlation
            parameters.
        bounds: A row with the lower and the upper bound of each correlation parameter.
        batches: The indices of the readings in each batch. Batches are treated as independent.
        approximate: Whether to find the ends of the intervals only to 2 % of their distance from
            the optimum, which takes far fewer steps.
    """

    def __init__(
        self,
        y: Floats,
        X: Floats,
        noise: Floats,
        correlation: Callable[[Floats], list[Floats]],
        bounds: Floats,
        batches: Sequence[Ints],
        approximate: bool,
    ) -> None:
        self._batches, self._approximate = batches, approximate
        self._units = np.ones(1 + len(bounds))
        self._data, self._noise, self._correlation = np.column_stack([X, y]), noise, correlation
        scatter = math.log(np.std(y - X @ np.linalg.lstsq(X, y)[0]))
        self.bounds = np.vstack([[scatter - 7, scatter + 7], bounds])
        self._solved: dict[tuple[float, ...], tuple[float, Floats] | None] = {}
        self._visited: list[TrendFit] = []

    def __call__(self, t: Floats, best_std: bool = False, in_proportion: bool = False) -> TrendFit:
        """The best trend and the deviances at the parameters `t`.

        With `best_std`, σ is replaced by its optimum if that has a closed form. This is so if the
        readings have no errors, or if `in_proportion` lets the errors scale with σ.
        """
        noisy = self._noise.any()
        key = tuple(t[1 - int(noisy) :])
        if key not in self._solved:
            found = self._whitened(t)
            self._solved[key] = found and (found[0], np.linalg.qr(found[1], mode="r"))
        n, p = len(self._data), self._data.shape[1] - 1
        if (solved := self._solved[key]) is None:
            return TrendFit(_FAILED, _FAILED, t[0], np.zeros(p), np.zeros((p, p)))
        log_det, R = solved
        squares = R[p, p] ** 2
        has_closed_form = best_std and (in_proportion or not noisy)
        log_std = math.log(squares / (n - p)) / 2 if has_closed_form else t[0]
        rest = log_det + squares * math.exp(-2 * log_std)
        deviance = rest + 2 * (n - p) * log_std + 2 * np.log(np.abs(R.diagonal()[:p])).sum()
        inverse = np.linalg.inv(R[:p, :p])
        full = rest + n * (2 * log_std + math.log(2 * math.pi))
        fit = TrendFit(
            deviance, full, log_std, inverse @ R[:p, p], inverse * np.sign(R.diagonal()[:p])
        )
        self._visited.append(fit)
        return fit

    def _whitened(
        self, t: Floats, orders: Sequence[Ints] | None = None
    ) -> tuple[float, Floats] | None:
        """Return ln det C and L⁻¹ [X y], where C = L Lᵀ. `orders` permutes each batch."""
        log_det, parts = 0.0, []
        for k, (C, batch) in enumerate(zip(self._correlation(t[1:]), self._batches, strict=True)):
            if orders is not None:
                C, batch = C[np.ix_(orders[k], orders[k])], batch[orders[k]]
            C.flat[:: len(C) + 1] += self._noise[batch] * math.exp(-2 * t[0]) + 1e-10
            L, info = linalg.lapack.dpotrf(C.T, lower=True, overwrite_a=True, clean=False)
            if info:
                return None
            data = self._data[batch]
            parts.append(linalg.solve_triangular(L, data, lower=True, check_finite=False))
            log_det += 2 * np.log(L.diagonal()).sum()
        return log_det, np.vstack(parts)

    def innovations(self, t: Floats, fit: TrendFit, orders: Sequence[Ints]) -> Floats:
        """The whitened error of predicting each reading from the earlier readings of its batch."""
        found = self._whitened(t, orders)
        return np.zeros(len(self._data)) if found is None else found[1] @ np.append(-fit.trend, 1.0)

    def best(self, start: Floats, fixed: int | None = None) -> tuple[Floats, TrendFit]:
        """The most likely parameters near `start`, with the parameter of index `fixed` held."""
        closed = fixed != 0 and not self._noise.any()
        free = [k for k in range(int(closed), len(start)) if k != fixed]
        t, units = start.copy(), self._units[free]

        def deviance(values: Floats) -> float:
            t[free] = values * units
            return self(t, closed).deviance - level

        level = 0.0
        if free:
            first, bounds = start[free] / units, self.bounds[free] / units[:, None]
            level = deviance(first)  # The tolerance is relative to the size of the function.
            options = {"ftol": 1e-4, "gtol": 1e-2, "eps": 1e-5}
            if self._approximate and fixed is not None:
                options |= {"ftol": 1e-2, "gtol": 0.15}
            found = optimize.minimize(
                deviance, first, method="L-BFGS-B", bounds=bounds, options=options
            )
            t[free] = found.x * units
        fit = self(t, closed)
        t[0] = fit.log_std
        return t, fit

    def set_step_scales(self, optimum: Floats) -> None:
        """Scale each parameter by the curvature of the deviance, for approximate searches."""
        for k, step in enumerate(0.05 * np.eye(len(optimum)) if self._approximate else ()):
            a, b, c = (self(optimum + n * step, k > 0).deviance for n in (-1, 0, 1))
            self._units[k] = np.clip((a - 2 * b + c) / 0.05**2, 0.5, 1e6) ** -0.5

    def interval_end(self, k: int, side: int, optimum: Floats, least: float) -> float:
        """One end of the profile likelihood interval of parameter k, or ±inf if it has none."""
        t, room = optimum.copy(), abs(self.bounds[k, int(side > 0)] - optimum[k])

        def excess(distance: float) -> float:
            if self._approximate and t[k] != optimum[k]:  # The others move about in proportion.
                t[:] = optimum + (t - optimum) * distance / abs(t[k] - optimum[k])
                t[:] = np.clip(t, *self.bounds.T)
            t[k] = optimum[k] + side * distance
            t[:], fit = self.best(t, fixed=k)
            found = math.sqrt(max(fit.deviance - least, 0.0)) - math.sqrt(LIMIT)
            return 0.0 if self._approximate and abs(found) < 0.04 else found

        first = min(2.8 * self._units[k], 0.7) if self._approximate else 0.05
        known, near, far = {0.0: -math.sqrt(LIMIT)}, 0.0, min(first, room)
        while known.setdefault(far, excess(far)) < 0:
            if far >= room:
                return side * math.inf
            near, far = far, min(far * min(1.1 / max(1 + known[far] / LIMIT**0.5, 0.1), 3.0), room)
        root = optimize.brentq(
            lambda d: known[d] if d in known else excess(d), near, far, xtol=0.01 * far
        )
        return optimum[k] + side * root

    def trend_intervals(self, least: float) -> Floats:
        """The profile intervals of β, over the covariances that the other searches have tried."""
        inside = [fit for fit in self._visited if fit.deviance < least + LIMIT]
        halves = [
            math.exp(fit.log_std)
            * np.linalg.norm(fit.trend_root, axis=1)
            * math.sqrt(least + LIMIT - fit.deviance)
            for fit in inside
        ]
        trends = np.array([fit.trend for fit in inside])
        return np.column_stack([(trends - halves).min(axis=0), (trends + halves).max(axis=0)])
