"""The closed forms of Różyński and Knabe, "Stochastic FEM in soil mechanics, part I".

These formulas serve to reproduce that paper and to check results by hand. Nothing else in the
library uses them: `box_covariance` and `covariance_matrix` are exact.
"""

import math

import numpy as np
import numpy.typing as npt
from scipy import integrate

from sfem_fenicsx.covariance.boxes import checked_sides, stationary_kernel
from sfem_fenicsx.probability.distributions.correlations import Correlation, Sinc, line_integral
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, as_points, positive

__all__ = [
    "characteristic_area",
    "directional_scale",
    "equivalent_rectangle",
    "isotropic_covariance",
    "separable_covariance",
]


def separable_covariance(beta: npt.ArrayLike, size: npt.ArrayLike, offset: npt.ArrayLike) -> float:
    """Eqs. 22 to 24: the exact covariance of two equal rectangles for ρ = exp(−Σ βᵢ |dᵢ|).

    Args:
        beta: The decay rate 1 / length: one number, or one for each axis.
        size: The side lengths of each rectangle.
        offset: The vector between the centres. Along each axis it must be zero, or at least one
            side length.
    """
    sides, lags = _pair(size, offset)
    value = 1.0
    for rate, side, lag in zip(np.broadcast_to(beta, len(sides)), sides, lags, strict=True):
        x = positive("beta", rate, or_zero=True) * side
        if lag:
            value *= math.exp(x - rate * lag) * (math.expm1(-x) / x if x else 1.0) ** 2
        elif x < 0.01:  # The closed form cancels as βl → 0.
            value *= sum(2 * (-x) ** k / math.factorial(k + 2) for k in range(7))
        else:
            value *= 2 * (x + math.expm1(-x)) / x**2
    return value


def isotropic_covariance(beta: float, size: npt.ArrayLike, offset: npt.ArrayLike) -> float:
    """Eqs. 35 to 39: an approximate covariance of two equal rectangles for ρ = exp(−β d).

    The approximation is the separable formula with a rate that matches the characteristic area (0.8
    β) or the directional scale, or the mean of those two results. For βl ≤ 2 its error is at most
    0.01.

    Args:
        beta: The decay rate 1 / length.
        size: The side lengths `(l, t)` of each rectangle.
        offset: The vector `(ξ, η)` between the centres. Each component must be zero, or at least
            one side length.
    """
    sides, lags = _pair(size, offset)
    if len(sides) != 2:
        raise errors.ValueError(f"The approximation is for rectangles, but size is {size}.")
    by_area = separable_covariance(0.8 * positive("beta", beta), sides, lags)
    touching = bool((lags <= sides * (1 + 1e-9)).all())
    if touching and not lags.all():
        return by_area
    by_scale = separable_covariance(beta * math.hypot(*lags) / lags.sum(), sides, lags)
    return (by_area + by_scale) / 2 if touching or not lags.all() else by_scale


def _pair(size: npt.ArrayLike, offset: npt.ArrayLike) -> tuple[Floats, Floats]:
    sides = checked_sides(size)
    lags = np.abs(as_points("offset", offset, len(sides)))[0]
    if ((lags > 0) & (lags < sides * (1 - 1e-9))).any():
        raise errors.ValueError(
            f"The closed forms need projections that coincide or lie apart, but size is {size} and "
            f"offset is {offset}. Use box_covariance, which allows any overlap."
        )
    return sides, lags


def directional_scale(correlation: Correlation, angle: float) -> float:
    """Eq. 26: the integral of ρ along a line in the plane, at `angle` radians from the x-axis."""
    kernel = stationary_kernel(correlation, 2)
    scaled = np.array([math.cos(angle), math.sin(angle)]) @ kernel.metric
    return line_integral(correlation) / float(np.linalg.norm(scaled, kernel.norm))


def characteristic_area(correlation: Correlation) -> float:
    """Eq. 27: the integral of ρ over the plane."""
    kernel = stationary_kernel(correlation, 2)
    if isinstance(correlation, Sinc):
        raise errors.ValueError("Sinc has no characteristic area: its integral does not converge.")
    end = kernel.reach if kernel.reach < 1e3 else np.inf
    end = 1.0 if kernel.compact else end
    radial = integrate.quad(lambda r: r * correlation.profile(np.array([r]))[0], 0, end, limit=200)
    return radial[0] * (2 * math.pi if kernel.norm == 2 else 4) / abs(np.linalg.det(kernel.metric))


def equivalent_rectangle(vertices: npt.ArrayLike) -> tuple[float, float]:
    """Eqs. 40 and 41: the sides of a rectangle with about the variance reduction of a polygon.

    The rectangle has the area of the polygon. Its aspect ratio is the ratio of the polygon's
    longest angle bisector to its shortest.

    Args:
        vertices: The vertices of a convex polygon, in order around it, with shape `(n, 2)`.
    """
    z = as_points("vertices", vertices, 2) @ np.array([1, 1j])
    z -= z[0]
    edges = np.roll(z, -1) - z
    turns = (np.roll(edges, 1).conj() * edges).imag
    if len(z) < 3 or not ((turns > 0).all() or (turns < 0).all()):
        raise errors.ValueError(
            "vertices must go around a convex polygon, with no three in a line."
        )
    area = abs((z.conj() * edges).imag.sum()) / 2
    along = edges / np.abs(edges)
    rays, inward = along - np.roll(along, 1), 1j * np.sign(turns[0]) * along
    # A bisector leaves a convex polygon through the nearest edge that it runs towards.
    heights = ((z[:, None] - z) * inward.conj()).real
    speeds = -((rays / np.abs(rays))[:, None] * inward.conj()).real
    lengths = np.where(speeds > 1e-12, heights / np.maximum(speeds, 1e-12), np.inf).min(axis=1)
    ratio = lengths.max() / lengths.min()
    return math.sqrt(area * ratio), math.sqrt(area / ratio)
