"""The map from z to the values of any SciPy distribution, from a table."""

import functools
import warnings
from typing import Any

import numpy as np
from scipy import integrate, special

from sfem_fenicsx.probability.distributions.marginals import Marginal, Transform, gauss_moments
from sfem_fenicsx.probability.distributions.piecewise_linear import PiecewiseLinear
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.caches import kernel

_END, _PIECES = 8.5, 1088
_NODES = np.array([0.0, 0.25, 0.75, 1.0])


def marginal_of(given: Any) -> Marginal:
    """Wrap a user's marginal, which may be a SciPy distribution, as a `Marginal`."""
    if isinstance(given, Marginal):
        return given
    is_table = hasattr(given, "xk") or type(given).__name__ == "rv_histogram"
    if is_table and hasattr(given, "freeze"):  # A table has no parameters.
        given = given.freeze()
    frozen = hasattr(given, "dist") or hasattr(given, "icdf")
    if not frozen or isinstance(given, type):
        raise errors.TypeError(
            "A marginal is Normal(...), LogNormal(...) or a scipy.stats distribution with its "
            f"parameters, such as scipy.stats.gamma(2.0, scale=3.0), but got {given!r}."
        )
    return _SciPyMarginal(given)


def transform_of(given: Any) -> Transform:
    """The map for a marginal that is the same everywhere."""
    marginal = marginal_of(given)
    if marginal.varies():
        raise errors.ValueError(f"Only a field's marginal may vary in space, but got {marginal!r}.")
    return marginal.transform(marginal.parameters())


class _SciPyMarginal(Marginal):
    def __init__(self, distribution: Any) -> None:
        self._text, self._quantiles = _describe(distribution), Quantiles(distribution)

    def transform(self, parameters: dict[str, Any]) -> Transform:
        return self._quantiles

    def __repr__(self) -> str:
        return self._text


class Quantiles(Transform):
    """The map from z as a table of cubics, each checked to a relative error of 1e-9.

    Where a cubic fails the check, as at a jump, SciPy's quantile function is called instead.
    """

    def __init__(self, distribution: Any) -> None:
        self._distribution = distribution
        names = ("icdf", "iccdf", "ccdf") if hasattr(distribution, "icdf") else ("ppf", "isf", "sf")
        self._lower, self._upper, self._above = (getattr(distribution, name) for name in names)
        if np.ndim(self._lower(0.5)) or not np.isfinite(self._lower(0.5)):
            raise errors.ValueError(
                f"The marginal {_describe(distribution)} has the median {self._lower(0.5)}. "
                "Its parameters must be single numbers within their ranges."
            )
        lower, upper = distribution.support()
        self.support = (float(lower), float(upper))
        self.continuous = hasattr(distribution, "pdf") and np.isfinite(
            distribution.pdf(self._lower(0.4))
        )
        x = self._exact(np.linspace(-_END, _END, 4 * _PIECES + 1))
        pieces = np.column_stack([x[:-1].reshape(-1, 4), x[4::4]])
        with np.errstate(all="ignore"):
            rises = pieces - pieces[:, :1]
            table = rises[:, [0, 1, 3, 4]] @ np.linalg.inv(np.vander(_NODES, increasing=True)).T
            misfit = np.abs(table @ 0.5 ** np.arange(4) - rises[:, 2])
            table[:, 0] = pieces[:, 0]
            table[~(misfit <= 1e-9 * np.abs(pieces).max(axis=1))] = np.nan
            table[(not self.continuous) & (rises[:, 4] != 0)] = np.nan
        self._table = table

    def __call__(self, z: Floats) -> Floats:
        flat = np.ascontiguousarray(z, dtype=float).ravel()
        values = _look_up(self._table, flat, *self.support)
        if len(missing := np.flatnonzero(np.isnan(values))):
            values[missing] = self._exact(flat[missing])
        return values.reshape(np.shape(z))

    def slope(self, z: Floats) -> Floats:
        if not self.continuous:
            raise errors.ValueError(
                f"{_describe(self._distribution)} is discrete, so it has no derivative."
            )
        density = self._distribution.pdf(self(z))
        normal = np.exp(-np.square(z) / 2) / np.sqrt(2 * np.pi)
        return normal / np.where(density > 0, density, np.inf)

    def inverse(self, values: Floats) -> Floats:
        below = self._distribution.cdf(values)
        return np.where(below < 0.5, special.ndtri(below), -special.ndtri(self._above(values)))

    def moments(self, centre: Floats, spread: Floats) -> tuple[Floats, Floats]:
        """The mean and the standard deviation of the values, for z ~ N(centre, spread²).

        A heavy tail may make either moment infinite. The mean is NaN if both tails diverge.
        """
        pairs, inverse = np.unique(centre.round(12) + 1j * spread.round(12), return_inverse=True)
        c, s, line = pairs.real, pairs.imag, self._line
        mean, std, hard = self(c), np.zeros(len(c)), s > 1e-7
        if self.continuous:  # Gauss quadrature is used where two coarser rules agree with it.
            with np.errstate(all="ignore"):
                (mean, std), *others = (gauss_moments(self, c, s, n) for n in (48, 37, 26))
                change = np.abs(np.array(others) - [mean, std]).max(axis=(0, 1), initial=0.0)
            hard &= ~(change <= 1e-6 * std + 1e-9 * np.abs(mean)) | ~np.isfinite(std)
        else:  # The z of a reading is the upper edge of its class, which rounding must not cross.
            mean = self(c - 1e-9)
        mean[hard], std[hard] = line.moments(c[hard], s[hard])
        low, high = line.is_infinite(1, s)
        mean = np.select([low & high, low, high], [np.nan, -np.inf, np.inf], mean)
        std[line.is_infinite(2, s).any(axis=0)] = np.inf
        return mean[inverse], std[inverse]

    @functools.cached_property
    def _line(self) -> PiecewiseLinear:
        return PiecewiseLinear(self, bool(self.continuous), self.support)

    def _exact(self, z: Floats) -> Floats:
        # Each tail comes from its own small probability, since Φ(z) rounds to 1 beyond z = 8.
        values = np.empty_like(z)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            for sign, quantile in ((-1, self._lower), (1, self._upper)):
                side = np.flatnonzero((z > 0) == (sign > 0))
                values[side] = quantile(special.ndtr(-np.abs(z[side])))
                far = side[np.abs(z[side]) > 4]
                if len(far) and self.continuous and np.isinf(self.support[sign > 0]):
                    start = float(quantile(special.ndtr(-4.0)))
                    values[far] = self._refined_tail(values[far], np.abs(z[far]), sign, start)
            if not self.continuous and len(lost := np.flatnonzero((z > 4) & ~np.isfinite(values))):
                values[lost] = self._discrete_tail(special.ndtr(-z[lost]))
        return values

    def _discrete_tail(self, tail: Floats) -> Floats:
        """The smallest values x with P(value > x) ≤ `tail`, where 1 − p has rounded to 1."""
        low = np.full(len(tail), float(self._upper(1e-4)) - 1)
        step = np.ones(len(tail))
        while (short := (self._above(low + step) > tail) & (step < 2.0**20)).any():
            step[short] *= 2
        while step.max() > 1:
            step = np.maximum(step / 2, 1)
            low += step * (self._above(low + step) > tail)
        return low + 1

    def _refined_tail(self, x: Floats, z: Floats, sign: int, start: float) -> Floats:
        """Correct quantiles in an unbounded tail by Newton's method on the tail's integral.

        Many SciPy distributions compute these quantiles from 1 − p, which loses their digits.
        """
        centre, pdf = float(self._lower(0.5)), self._distribution.pdf
        target, given = special.log_ndtr(-z), sign * (x - centre)
        distance = np.where(np.isfinite(given) & (given > 0), given, abs(start - centre))
        # Keep each x at which SciPy's tail probability matches the target to rounding.
        own, rounding = (self._above if sign > 0 else self._distribution.cdf)(x), np.spacing(abs(x))
        active = np.flatnonzero(~(abs(own - np.exp(target)) <= 1e-8 * own + 8 * rounding * pdf(x)))

        def density(t: Floats, d: Floats) -> Floats:
            return d * pdf(centre + sign * d * t)

        for _ in range(12):
            if not len(active):
                break
            d = distance[active]
            tail = integrate.tanhsinh(density, 1, np.inf, args=(d,), rtol=1e-11, maxlevel=7)
            misfit = np.log(tail.integral) - target[active]
            step = misfit * tail.integral / (d * pdf(centre + sign * d))
            step = np.where(tail.error < 1e-6 * tail.integral, np.nan_to_num(step), 0.0)
            moves = np.abs(step) > 1e-10
            active = active[moves]
            distance[active] *= np.exp(np.clip(step[moves], -1, 1))
        return np.where(distance == given, x, centre + sign * distance)


@kernel
def _look_up(table: Floats, z: Floats, lowest: float, highest: float) -> Floats:
    values = np.full(len(z), np.nan)
    for k in range(len(z)):
        position = (z[k] + _END) * (_PIECES / (2 * _END))
        if 0 <= position < _PIECES:
            row = int(position)
            t = position - row
            x = table[row, 0] + t * (table[row, 1] + t * (table[row, 2] + t * table[row, 3]))
            values[k] = lowest if x < lowest else highest if x > highest else x
    return values


def _describe(marginal: Any) -> str:
    """A SciPy distribution with its parameters, as text."""
    if not hasattr(marginal, "dist"):
        return str(marginal)
    keywords = (f"{name}={value}" for name, value in sorted(marginal.kwds.items()))
    name = marginal.dist.name or type(marginal.dist).__name__
    return f"{name}({', '.join([*map(str, marginal.args), *keywords])})"
