"""A normal density that differs from the standard one only in a subspace."""

import numpy as np
from scipy import linalg

from sfem_fenicsx.runtime.arrays import Floats


class SubspaceNormal:
    """The coordinates z = ξ V are normal with some moments, and the rest of ξ is standard normal.

    Args:
        basis: V, with orthonormal columns.
        mean: The mean of z. By default zero.
        covariance: The covariance of z. By default the identity.
    """

    def __init__(
        self, basis: Floats, mean: Floats | None = None, covariance: Floats | None = None
    ) -> None:
        size, self.basis = basis.shape[1], basis
        self.mean = np.zeros(size) if mean is None else mean
        self.covariance = np.eye(size) if covariance is None else covariance
        variances, axes = linalg.eigh(self.covariance)
        deviations = np.sqrt(variances.clip(min=1e-15 * variances.max(initial=0.0)))
        self._root, self._inverse = (axes * deviations) @ axes.T, (axes / deviations) @ axes.T
        self._log_size = np.log(deviations).sum()

    @classmethod
    def updated(
        cls, jacobian: Floats, offset: Floats, noise: Floats
    ) -> tuple["SubspaceNormal", float]:
        """The standard normal given that J ξ + offset + e = 0, where e has the covariance `noise`.

        Returns:
            The density, and the offset's χ², which has a degree of freedom for each row of J.
        """
        basis = linalg.orth(jacobian.T)
        reduced = jacobian @ basis
        weighted = linalg.solve(noise, reduced, assume_a="pos")
        covariance = np.linalg.inv(np.eye(basis.shape[1]) + reduced.T @ weighted)
        mean = -covariance @ (weighted.T @ offset)
        rest = offset + reduced @ mean
        misfit = mean @ mean + rest @ linalg.solve(noise, rest, assume_a="pos")
        return cls(basis, mean, covariance), float(misfit)

    def fitted(self, xi: Floats, count: float) -> "SubspaceNormal":
        """The density moved towards the moments of some rows, which are worth `count` samples."""
        z = xi @ self.basis
        mean, share = z.mean(axis=0), count / (count + z.shape[1] ** 2 / 2 + 1)
        scatter = (z - mean).T @ (z - mean) / len(z)
        return SubspaceNormal(self.basis, mean, share * scatter + (1 - share) * self.covariance)

    def widened(self, other: Floats | None = None) -> "SubspaceNormal":
        """A density with longer tails, halfway to another covariance if one is given.

        Chains that move around a density with shorter tails than their own lose those tails.
        """
        covariance = self.covariance if other is None else (self.covariance + other) / 2
        factor = 1 + max(len(self.mean), 1) ** -0.75
        return SubspaceNormal(self.basis, self.mean, factor * covariance)

    def standardised(self, xi: Floats) -> Floats:
        """The coordinates z of each row, scaled to be standard normal under this density."""
        return (xi @ self.basis - self.mean) @ self._inverse

    def log_ratio(self, xi: Floats) -> Floats:
        """The logarithm of this density over the standard normal one, at each row."""
        z, u = xi @ self.basis, self.standardised(xi)
        return ((z * z).sum(axis=1) - (u * u).sum(axis=1)) / 2 - self._log_size

    def samples(self, normals: Floats) -> Floats:
        """Samples of this density, from rows of standard normals."""
        u = normals @ self.basis
        return normals + (self.mean + u @ self._root - u) @ self.basis.T

    def step(self, xi: Floats, normals: Floats, length: float) -> Floats:
        """A preconditioned Crank-Nicolson step from each row, which leaves this density as it is.

        A step of length one is an independent sample.
        """
        centre, kept = self.basis @ self.mean, np.sqrt(1 - length**2)
        return centre + kept * (xi - centre) + length * (self.samples(normals) - centre)
