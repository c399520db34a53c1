"""Nataf's model: the correlation of z that gives a wanted correlation of the values.

This is eq. 35 of Li and Der Kiureghian, solved for ρ.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from sfem_fenicsx.probability.distributions.correlations import Correlation, CorrelationFunction
from sfem_fenicsx.probability.distributions.marginals import Affine, Exponentiated, Transform
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats

_TERMS, _ROUGH_TERMS = 80, 2000
_MOST_LEFT = 2e-3  # the fraction of the variance that the shorter series may leave out
_Z = np.linspace(-12, 12, 9601)
_ROOT = np.exp(-(_Z**2) / 4) * (_Z[1] - _Z[0]) ** 0.5 / (2 * np.pi) ** 0.25


def gaussian_correlation(first: Transform, second: Transform) -> Callable[[Floats], Floats]:
    """The map from the correlation of two values to the correlation of their standard normals.

    The map raises a ValueError for a correlation that the two marginals cannot have.
    """
    if type(first) is Affine and type(second) is Affine:
        return lambda rho: rho
    if isinstance(first, Exponentiated) and isinstance(second, Exponentiated):
        s, t = np.maximum(first.scale, 1e-100), np.maximum(second.scale, 1e-100)
        product = np.sqrt(np.expm1(s**2)) * np.sqrt(np.expm1(t**2))
        low, high = np.expm1(-s * t) / product, np.expm1(s * t) / product
        return lambda rho: np.log1p(_reachable(rho, low, high) * product) / (s * t)
    # By Mehler's formula, the values' correlation is a power series in the correlation of z.
    series = np.polynomial.Polynomial(_mehler(first, second))
    r = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 4001))
    rho, slope = series(r), series.deriv()(r)
    rising = (slope > 1e-9) & (rho > np.append(-2, np.maximum.accumulate(rho)[:-1]))
    inverse = CubicHermiteSpline(rho[rising], r[rising], 1 / slope[rising])
    return lambda wanted: np.clip(inverse(_reachable(wanted, rho[rising][0], rho[-1])), -1, 1)


def _reachable(rho: Floats, low: Floats | float, high: Floats | float) -> Floats:
    excess = np.maximum(low - rho, rho - high)
    if np.max(excess, initial=0.0) > 1e-9:
        worst = np.unravel_index(np.argmax(excess), np.shape(excess))
        wanted, least, most = (x[worst] for x in np.broadcast_arrays(rho, low, high))
        raise errors.ValueError(
            f"The marginals cannot reach a correlation of {wanted:.4g} between their values: "
            f"it must lie between {least:.4g} and {most:.4g}. Lower the variation, or give the "
            "correlation of the Gaussian field."
        )
    return np.clip(rho, low, high)


def _mehler(first: Transform, second: Transform) -> Floats:
    """The coefficients of the values' correlation as a power series in the correlation of z."""
    both = [_weighted(first), _weighted(second)]
    a, b = (_hermite(x, _TERMS) for x in both)
    if all(c @ c > (1 - _MOST_LEFT) * (x @ x) for c, x in zip((a, b), both, strict=True)):
        return np.append(0.0, a / np.linalg.norm(a) * (b / np.linalg.norm(b)))
    # The series of a jump converges slowly. Two last terms make it exact at −1 and at 1.
    x, y = (weighted / np.linalg.norm(weighted) for weighted in both)
    series = np.append(0.0, _hermite(x, _ROUGH_TERMS) * _hermite(y, _ROUGH_TERMS))
    odd, even = (x @ y - x @ y[::-1]) / 2, (x @ y + x @ y[::-1]) / 2
    return np.append(series, [odd - series[1::2].sum(), even - series[::2].sum()])


def _weighted(transform: Transform) -> Floats:
    """The map less its mean, times the square root of the normal density, on the grid `_Z`."""
    values = transform(np.clip(_Z, -8.4, 8.4))
    weighted = (values - values @ _ROOT**2) * _ROOT
    variance = weighted @ weighted
    if not variance > 0 or (weighted[np.abs(_Z) > 7.5] ** 2).sum() > 0.01 * variance:
        raise errors.ValueError(
            "The values of this marginal have no correlation, since its variance is zero or not "
            "finite. Give the correlation of the Gaussian field."
        )
    return weighted


def _hermite(weighted: Floats, terms: int) -> Floats:
    """The coefficients of a weighted map in orthonormal Hermite polynomials, from degree 1."""
    coefficients, before, current = np.empty(terms), _ROOT, _Z * _ROOT
    for k in range(1, terms + 1):
        coefficients[k - 1] = weighted @ current
        before, current = current, (_Z * current - k**0.5 * before) / (k + 1) ** 0.5
    return coefficients


@dataclass(frozen=True, kw_only=True, repr=False)
class _MappedModel(Correlation):
    model: Correlation
    to_gaussian: Callable[[Floats], Floats]
    may_be_indefinite = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "norm", self.model.norm)
        super().__post_init__()

    def profile(self, r: Floats) -> Floats:
        return self.to_gaussian(self.model.profile(r))

    def _line_integral(self) -> float:
        # The values' own scale of fluctuation is close enough to judge the size of cells.
        return self.model._line_integral()

    def _metric(self, dim: int) -> Floats:
        return self.model._metric(dim)

    def __repr__(self) -> str:
        return f"Nataf's map of {self.model!r}"


def mapped(
    correlation: CorrelationFunction, transform: Transform | Callable[[Floats], Transform]
) -> CorrelationFunction:
    """The correlation of z that gives the values the wanted `correlation`.

    `transform` is one map for all points, or a function that gives the map at an array of points.
    """
    if isinstance(transform, Transform):
        uniform = gaussian_correlation(transform, transform)
        if isinstance(correlation, Correlation):
            return _MappedModel(model=correlation, to_gaussian=uniform, length=correlation.length)

    def rho(x: Floats, y: Floats) -> Floats:
        if isinstance(transform, Transform):
            return uniform(np.asarray(correlation(x, y)))
        return gaussian_correlation(transform(x), transform(y))(np.asarray(correlation(x, y)))

    rho.__name__ = f"Nataf's map of {getattr(correlation, '__name__', correlation)}"
    vars(rho)["may_be_indefinite"] = True
    return rho
