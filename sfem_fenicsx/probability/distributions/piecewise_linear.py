"""The moments of a map from z with jumps, kinks or heavy tails, where Gauss quadrature fails.

The map is replaced by straight pieces, whose integrals against a normal density are closed forms.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from sfem_fenicsx.runtime.arrays import Bools, Floats, chunks

_END, _FAR = 8.0, 37.0  # the largest |z| at which the map is evaluated, and is extrapolated
_BEND, _STAIR = 2e-6, 2e-3  # the largest bend and step in one piece, relative to the values' scale


class PiecewiseLinear:
    """A piecewise linear approximation of an increasing map.

    Args:
        transform: The map from z to the values.
        continuous: False if the map is a step function.
        support: The smallest and the largest value.

    Attributes:
        powers: For the lower and the upper tail, 1/α if P(|value| > x) falls as x^−α, and otherwise
            zero.
    """

    def __init__(
        self, transform: Callable[[Floats], Floats], continuous: bool, support: tuple[float, float]
    ) -> None:
        z, x = _nodes(transform, continuous)
        median, self.powers = float(transform(np.zeros(1))[0]), [0.0, 0.0]
        for side, sign in enumerate((-1, 1)):
            known, far = np.array([_END - 2, _END - 1, _END]), np.arange(_END, _FAR, 2e-3)[1:]
            distances = sign * (transform(sign * known) - median)
            if np.isfinite(support[side]) or not continuous or not (distances > 0).all():
                continue
            # This form is exact for lognormal tails and for Pareto's.
            fit = np.linalg.solve(_tail_terms(known), np.log(distances))
            self.powers[side] = float(fit[2]) if fit[2] > 0.02 else 0.0
            if distances[2] > 2 * distances[1]:
                tail = np.exp(np.minimum(np.maximum.accumulate(_tail_terms(far) @ fit), 330))
                z, x = np.append(z, sign * far), np.append(x, median + sign * tail)
        order = np.argsort(z)
        self._z, self._x = np.pad(z[order], 1, constant_values=(-1e3, 1e3)), x[order]
        self._x = np.pad(self._x, 1, mode="edge")

    def moments(self, centre: Floats, spread: Floats) -> tuple[Floats, Floats]:
        """The mean and the standard deviation of the values, for z ~ N(centre, spread² > 0)."""
        mean, std, rises = np.empty(len(centre)), np.empty(len(centre)), np.diff(self._x)
        for rows in chunks(len(centre), 1e5 / len(self._z)):
            u = (self._z - centre[rows, None]) / spread[rows, None]
            middle = np.interp(centre[rows], self._z, self._x)
            density = np.exp(-u * u / 2) / np.sqrt(2 * np.pi)
            # Each tail comes from its own small probability.
            mass = np.diff(np.copysign(special.ndtr(-np.abs(u)), -u)) + np.diff(~np.signbit(u))
            first, second = -np.diff(density), mass - np.diff(u * density)
            steep = np.diff(u) < 1e-3  # The closed form would cancel, and the piece is uniform.
            slope = np.where(steep, 0.0, rises / np.diff(u))
            level = self._x[:-1] - middle[:, None] + np.where(steep, rises / 2, -slope * u[:, :-1])
            shift = (level * mass + slope * first).sum(axis=1)
            square = level * (level * mass + 2 * slope * first) + slope * (slope * second)
            square += steep * rises * (rises * mass) / 12
            mean[rows] = middle + shift
            std[rows] = np.sqrt(np.maximum(square.sum(axis=1) - shift**2, 0.0))
        return mean, std

    def is_infinite(self, order: int, spread: Floats) -> Bools:
        """Whether each tail makes the moment of this order infinite: shape `(2, len(spread))`."""
        return order * np.outer(self.powers, spread**2) > 0.995


def _tail_terms(z: Floats) -> Floats:
    return np.column_stack([np.ones(len(z)), z, -special.log_ndtr(-z)])


def _nodes(transform: Callable[[Floats], Floats], continuous: bool) -> tuple[Floats, Floats]:
    """The nodes z and their values, found by halving each piece that bends or holds a step."""
    z = np.linspace(-_END, _END, 257)
    x, weights = transform(z), np.exp(-z * z / 2)
    median = x[len(x) // 2]
    scale = min(np.abs(x - median) @ weights / weights.sum(), (x[160] - x[96]) or np.inf)
    found, ends, values = [(z, x)], np.array([z[:-1], z[1:]]), np.array([x[:-1], x[1:]])
    for _ in range(30):
        z = ends.mean(axis=0)
        x = transform(z)
        size, rise = scale + np.abs(x - median), values[1] - values[0]
        more = rise > _STAIR * size
        if continuous:
            more = (np.abs(x - values.mean(axis=0)) > _BEND * size) | (rise > 0.05 * size)
            more &= rise > 1e-12 * np.abs(x)
        if not more.any():
            break
        z, x, ends, values = z[more], x[more], ends[:, more], values[:, more]
        found.append((z, x))
        ends, values = (np.hstack([[a[0], b], [b, a[1]]]) for a, b in ((ends, z), (values, x)))
    z, x = map(np.concatenate, zip(*found, strict=True))
    z, x = np.sort(z), x[np.argsort(z)]
    needed = np.pad(x[2:] != x[:-2], 1, constant_values=True)
    return z[needed], x[needed]
