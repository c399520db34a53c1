"""Expansions that wrap another: to add a nugget, restore variance or cross-correlate fields."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from sfem_fenicsx.covariance.sites import FieldDofs
from sfem_fenicsx.expansions.base import Expansion
from sfem_fenicsx.expansions.interpolation import Places
from sfem_fenicsx.probability.sampling.streams import Deferred
from sfem_fenicsx.runtime.arrays import Floats, Ints


def coincident(sites: FieldDofs, x: Floats, y: Floats) -> sparse.coo_array:
    """Return a sparse matrix with a 1 where `x[i]` equals `y[j]` to within rounding."""
    hits = KDTree(x).sparse_distance_matrix(KDTree(y), sites.nearness, output_type="ndarray")
    return sparse.coo_array((np.ones(len(hits)), (hits["i"], hits["j"])), shape=(len(x), len(y)))


@dataclass(eq=False, repr=False)
class ExpansionWrapper(Expansion):
    """An expansion that delegates to `inner` whatever a subclass does not override."""

    inner: Expansion

    def __post_init__(self) -> None:
        self.deviation, self.notes = self.inner.deviation, self.inner.notes + self.notes

    @property
    def truncated(self) -> bool:
        return self.inner.truncated

    def variances(self) -> Floats:
        return self.inner.variances()

    def target_variances(self) -> Floats:
        return self.inner.target_variances()

    def target_covariance(self, which: Ints) -> Floats:
        return self.inner.target_covariance(which)

    def target_covariance_with(self, points: Floats, which: Ints | None) -> Floats:
        return self.inner.target_covariance_with(points, which)

    def target_correlation(self, points: Floats) -> Floats:
        return self.inner.target_correlation(points)

    def error_variance(self, points: Floats, places: Places | None = None) -> Floats:
        return self.inner.error_variance(points, places)


@dataclass(eq=False, repr=False)
class WithWhiteNoise(ExpansionWrapper):
    """z = scale · inner + white · ε, where ε is independent standard normal noise at each site.

    Each ε combines `len(weights)` further entries of ξ, with the unit vector `weights`.
    """

    scale: float
    white: Floats
    weights: Floats

    @property
    def dimension(self) -> int:
        return self.inner.dimension + len(self.sites) * len(self.weights)

    def apply(self, xi: Floats) -> Floats:
        first = self.inner.dimension
        noise = xi[:, first:].reshape(len(xi), len(self.sites), len(self.weights)) @ self.weights
        z = self.scale * self.inner.apply(xi[:, :first])
        return z + self.white * self.sites.at_local(noise)

    def _apply_distributed(self, xi: Deferred) -> Floats:
        first, sites = self.inner.dimension, self.sites
        z = self.scale * self.inner.apply_deferred(xi.leading(first))
        return z + self.white * xi.combined(first, len(sites), self.weights).take(sites.local)

    def transpose(self, weights: Floats) -> Floats:
        own = self.sites.from_local(weights * self.white)[..., None] * self.weights
        return np.hstack([self.inner.transpose(self.scale * weights), own.reshape(len(own), -1)])

    def variance_of(self, weights: Floats) -> float:
        white = np.square(weights * self.white).sum() * (self.weights @ self.weights)
        return self.inner.variance_of(self.scale * weights) + self.sites.comm.allreduce(white)

    def variances(self) -> Floats:
        return self.scale**2 * self.inner.variances() + self.white**2


def restored(inner: Expansion, weights: Floats | None = None) -> Expansion:
    """Add independent noise for the variance that truncation leaves out (Wolff, section 4.2)."""
    if not inner.truncated:
        return inner
    missing = inner.target_variances() - inner.variances()
    white = np.sqrt(np.where(missing > 1e-12, missing, 0.0))
    weights = np.ones(1) if weights is None else weights
    return WithWhiteNoise(inner.sites, inner, 1.0, white, weights, notes=("variance restored",))


class Nugget(WithWhiteNoise):
    """A field in which a fraction of the variance is uncorrelated, and averages out of cells."""

    def __init__(self, inner: Expansion, share: float) -> None:
        sites, self._share = inner.sites, share
        self._at_sites = 0.0 if sites.averaged else share
        white = np.full(len(sites.local), self._at_sites**0.5)
        weights = np.ones(0 if sites.averaged else 1)
        note = f"nugget {share:g}" + (", which averages out of the cells" if sites.averaged else "")
        super().__init__(sites, inner, (1 - share) ** 0.5, white, weights, notes=(note,))

    def target_variances(self) -> Floats:
        return self.scale**2 * self.inner.target_variances() + self._at_sites

    def target_covariance(self, which: Ints) -> Floats:
        covariance = self.scale**2 * self.inner.target_covariance(which)
        return covariance + self._at_sites * np.eye(len(which))

    def target_covariance_with(self, points: Floats, which: Ints | None) -> Floats:
        covariance = self.scale**2 * self.inner.target_covariance_with(points, which)
        same = coincident(self.sites, self.sites.points_of(which), points)
        covariance[same.row, same.col] += self._at_sites
        return covariance

    def target_correlation(self, points: Floats) -> Floats:
        same = coincident(self.sites, points, points).toarray()
        return self.scale**2 * self.inner.target_correlation(points) + self._share * same

    def error_variance(self, points: Floats, places: Places | None = None) -> Floats:
        return self.scale**2 * self.inner.error_variance(points, places)


@dataclass(eq=False, repr=False)
class CrossCorrelated(ExpansionWrapper):
    """A combination, with unit vector `weights`, of independent copies interleaved in ξ."""

    weights: Floats

    @property
    def dimension(self) -> int:
        return self.inner.dimension * len(self.weights)

    def apply(self, xi: Floats) -> Floats:
        return self.inner.apply(xi.reshape(len(xi), -1, len(self.weights)) @ self.weights)

    def _apply_distributed(self, xi: Deferred) -> Floats:
        return self.inner.apply_deferred(xi.combined(0, self.inner.dimension, self.weights))

    def transpose(self, weights: Floats) -> Floats:
        return (self.inner.transpose(weights)[..., None] * self.weights).reshape(len(weights), -1)
