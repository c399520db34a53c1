"""Orthonormal polynomials of independent standard normals, and series of their products."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.interpolate import CubicSpline

from sfem_fenicsx.runtime.arrays import Floats

MOST_DEGREE = 24
NODES = np.linspace(-8.0, 8.0, 8001)
"""The ξ at which a bounded variable is tabulated."""

Term = tuple[tuple[int, int], ...]
"""A product of polynomials, as sorted pairs (coordinate, degree). The constant is empty."""

Series = Mapping[Term, float]
"""The coefficient of each term."""


class Hermite:
    """Orthonormal Hermite polynomials of ξ.

    They follow from the recurrence bₖ₊₁ pₖ₊₁ = (x − aₖ) pₖ − bₖ pₖ₋₁ with x = ξ.
    """

    def __init__(self) -> None:
        self.a, self.b = np.zeros(MOST_DEGREE + 1), np.sqrt(np.arange(MOST_DEGREE + 1))

    def argument(self, xi: Floats) -> Floats:
        """The variable x of the recurrence, as a function of ξ."""
        return xi


class Bounded(Hermite):
    """Orthonormal polynomials of a bounded variable: Legendre polynomials if it is uniform.

    Args:
        values: The variable at `NODES`.

    Attributes:
        values: The variable at `NODES`.
    """

    def __init__(self, values: Floats) -> None:
        super().__init__()
        self.values = values
        x = (values - values[len(values) // 2]) / np.ptp(values)
        self._spline, weights = CubicSpline(NODES, x), np.exp(-(NODES**2) / 2)
        last, p = np.zeros(len(x)), np.sqrt(weights / weights.sum())
        for k in range(MOST_DEGREE):  # Stieltjes's procedure, by the trapezoidal rule in ξ
            self.a[k] = p @ (x * p)
            ahead = (x - self.a[k]) * p - self.b[k] * last
            self.b[k + 1] = math.sqrt(ahead @ ahead)
            last, p = p, ahead / self.b[k + 1]

    def argument(self, xi: Floats) -> Floats:
        return self._spline(np.clip(xi, NODES[0], NODES[-1]))


class Basis:
    """Evaluates the terms of a series at fixed points.

    Args:
        families: The polynomials of each coordinate.
        points: The values of ξ, of shape `(n, coordinates)`.
        factors: A factor for each point that multiplies every term, for weighted least squares.
    """

    def __init__(
        self, families: Sequence[Hermite], points: Floats, factors: Floats | None = None
    ) -> None:
        self.size, self.dimension = points.shape
        self._families, ones = families, np.ones(self.size)
        self._factors = ones if factors is None else factors
        self._x = [family.argument(x) for family, x in zip(families, points.T, strict=True)]
        self._known = [[ones] for _ in families]

    def _polynomial(self, coordinate: int, degree: int) -> Floats:
        known, family = self._known[coordinate], self._families[coordinate]
        for k in range(len(known) - 1, degree):
            ahead = (self._x[coordinate] - family.a[k]) * known[k] - family.b[k] * known[k - 1]
            known.append(ahead / family.b[k + 1])
        return known[degree]

    def column(self, term: Term) -> Floats:
        """The value of one term at every point."""
        return math.prod((self._polynomial(*factor) for factor in term), start=self._factors)

    def sum(self, series: Series) -> Floats:
        """The value of a series at every point."""
        return sum((c * self.column(term) for term, c in series.items()), np.zeros(self.size))
