"""Condition any expansion on readings by kriging: z + K (readings − simulated readings).

K holds the exact kriging weights, so the conditional mean is exact for every method. The simulated
readings of a sample are their regression on z at the sites, plus a residual with one more variable
per reading.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from sfem_fenicsx.covariance import clouds
from sfem_fenicsx.covariance.sites import FieldDofs
from sfem_fenicsx.expansions.base import Expansion
from sfem_fenicsx.expansions.direct.cholesky import Factor
from sfem_fenicsx.expansions.noise import ExpansionWrapper, Nugget, coincident
from sfem_fenicsx.expansions.square_roots import cache_key, has_safe_pivots, regularised
from sfem_fenicsx.probability.distributions.cross_correlation import root_of
from sfem_fenicsx.probability.sampling.streams import Deferred
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.arrays import Floats, Ints, chunks
from sfem_fenicsx.runtime.memory import memory_left, require_memory
from sfem_fenicsx.runtime.parallel.exchange import gathered, order_statistic
from sfem_fenicsx.runtime.parallel.mpi import summed
from sfem_fenicsx.runtime.parallel.sharing import shared_once

_NEAR_SITES = 4000  # sites used in the regression, if the field has more than twice as many
_QUICK_SITES = 625  # the same for one of a fit's many fields
_MANY_READINGS = 500
_MOST_ERROR = 0.03  # of a conditional variance


class Readings(NamedTuple):
    """The points and z values of readings, their error variances, and the field index of each."""

    points: Floats
    z: Floats
    noise: Floats
    field: Ints


def require_kriging_fits(readings: int, sites: FieldDofs, fields: int = 1) -> None:
    """Raise if there is too little memory to condition `fields` fields on so many readings."""
    each, room = 16.0 * fields * len(sites) / sites.comm.size, memory_left(sites.comm.size)
    most = max(min(math.sqrt(room / 48), room / each), 1.0)
    step = max(math.ceil(1.5 * readings / most), 2)  # The method and the mesh need memory too.
    require_memory(
        max(48.0 * readings**2, each * readings),
        f"Conditioning on {readings:,} readings",
        f"Closely spaced readings add little, so thin them out, as measurements[::{step}], or "
        "average neighbouring readings.",
    )


class Kriging:
    """The kriging system that a group of cross-correlated fields shares. Collective.

    Args:
        inner: The field whose independent copies are combined to give the members.
        members: The unconditioned fields.
        cross: The cross-correlation matrix of the members at one point.
        readings: The readings of all members.
    """

    def __init__(
        self, inner: Expansion, members: Sequence[Expansion], cross: Floats, readings: Readings
    ) -> None:
        sites, (points, z, noise, field) = inner.sites, readings
        self.inner, self.members, self.cross, self.readings = inner, members, cross, readings
        require_kriging_fits(len(points), sites, len(members))
        between, correlation = cross[field[:, None], field], inner.target_correlation(points)
        self.L, jitter = regularised(_combined(between, correlation, noise))
        self.whitened = self.whiten(z[None])[0]
        self._require_plausible(jitter)

        self._near = _near_sites(sites, points)
        with_near = inner.target_covariance_with(points, self._near)
        self._regression, rest = _regress(inner, self._near, points, correlation, with_near)
        self._rest = _root(_combined(between, rest, noise + jitter), noise.min())
        self._mine = np.flatnonzero(np.isin(self._near, sites.local[sites.owned]))
        self._at = np.searchsorted(sites.local, self._near[self._mine])
        if len(self._mine) < len(self._near):
            self._regression = np.ascontiguousarray(self._regression[:, self._mine])
        if len(self._near) < len(sites):
            self.with_sites = inner.target_covariance_with(points, None)
        else:
            whole = len(sites.local) == len(sites)
            self.with_sites = with_near if whole else with_near[sites.local]

    def whiten(self, rows: Floats, trans: int = 0) -> Floats:
        """Multiply each row by L⁻¹, or by L⁻ᵀ if `trans` is 1. L Lᵀ is the readings' covariance."""
        return linalg.solve_triangular(self.L, rows.T, trans, lower=True, check_finite=False).T

    def _require_plausible(self, jitter: float) -> None:
        misfit = jitter * np.abs(self.whiten(self.whitened[None], 1)).max()
        if misfit > 1e-3:
            raise errors.ValueError(
                "The readings are too close together, and too different, for so smooth a "
                "correlation to pass through them all. Give them an error=, or use a rougher model "
                "such as Exponential."
            )
        if (spread := np.sqrt(np.mean(self.whitened**2))) > 5:
            notices.warn(
                f"The readings scatter {spread:.3g} times as much as the field's marginal and "
                "correlation allow. Check their units and their error=, or fit the field to them."
            )

    def simulate(self, xi: Deferred, known: dict[int, Floats]) -> Floats:
        """Return each sample's simulated readings. `known` holds the z of some members."""
        first, field = self.members[0].dimension, self.readings.field
        readings = np.zeros((len(xi), len(field)))
        for k in np.unique(field).tolist():
            z = known[k] if k in known else self.members[k].apply_deferred(xi.leading(first))
            readings[:, field == k] = (z[:, self._at] @ self._regression.T)[:, field == k]
        sites = self.inner.sites
        columns = first + np.arange(len(field))
        own = xi.take(columns) if sites.is_distributed else xi.whole[:, first:]
        return summed(sites.comm, readings) + own @ self._rest

    def on_sites(self, weights: Floats, member: int) -> Floats:
        """Map weights on the simulated readings to weights on the local sites of one member."""
        on_sites = np.zeros((len(weights), len(self.inner.sites.local)))
        on_sites[:, self._at] = (weights * (self.readings.field == member)) @ self._regression
        return on_sites

    def on_residuals(self, weights: Floats) -> Floats:
        """Map weights on the simulated readings to weights on the readings' own variables."""
        return weights @ self._rest.T

    def transpose(self, weights: Floats) -> Floats:
        """Apply the transpose of `simulate` to weights that are the same on every rank."""
        total = np.zeros((len(weights), self.members[0].dimension))
        for k in np.unique(self.readings.field).tolist():
            total += self.members[k].transpose(self.on_sites(weights, k))
        return np.hstack([total, self.on_residuals(weights)])


def _near_sites(sites: FieldDofs, points: Floats) -> Ints:
    """Return all sites, or as many of the sites nearest to the points as a dense matrix allows."""
    most = max(_NEAR_SITES, min(4 * len(points), 2 * _NEAR_SITES))
    if sites.kernel.is_loose:
        most = max(_QUICK_SITES, 2 * len(points))
    if len(sites) <= (max(most, clouds.MOST_DENSE) if sites.kernel.is_loose else 2 * _NEAR_SITES):
        return np.arange(len(sites))
    # Ties in distance are common. One tree of all sites breaks them alike for every partition.
    own, near = sites.owned, None
    if (x := gathered(sites.comm, sites.local[own], sites.local_points[own], root=0)) is not None:
        x, y = ((p - points[0]) @ sites.kernel.metric for p in (x, points))
        near = KDTree(x).query(y, int(np.clip(40 * most / len(points), 8, 200)))[1].T.ravel()
    near = sites.comm.bcast(near)
    return np.sort(near[np.sort(np.unique(near, return_index=True)[1])][:most])


def _combined(between: Floats, correlation: Floats, noise: Floats) -> Floats:
    covariance = between * correlation
    covariance.flat[:: len(covariance) + 1] += noise
    return covariance


def _root(covariance: Floats, least_noise: float) -> Floats:
    """R with Rᵀ R = covariance. Cholesky's is far cheaper, but needs noise to be well defined."""
    if len(covariance) > _MANY_READINGS and least_noise > 1e-3:
        L, jitter = regularised(covariance)
        if not jitter:
            return L.T

    def compute() -> list[Floats]:
        values, vectors = linalg.eigh(covariance.T, lower=False, overwrite_a=True, driver="evd")
        vectors *= np.where(values > 1e-13, values, 0.0) ** 0.25
        return [vectors @ vectors.T]

    layouts = [(covariance.shape, float)]
    return shared_once("what the sites leave open", cache_key(covariance), layouts, compute)[0]


def _factor(inner: Expansion, near: Ints) -> tuple[Floats, float]:
    """Return the Cholesky factor of the covariance of the sites `near`, and its diagonal jitter.

    The factor that the method has already computed is reused where possible.
    """
    sites, method, scale = inner.sites, inner, 1.0
    if isinstance(inner, Nugget) and sites.averaged:
        method, scale = inner.inner, inner.scale
    whole = sites.comm.size == 1 and len(near) == len(sites)
    whole &= inner.deviation <= (clouds.ERROR + 1e-6 if sites.kernel.is_loose else 0.0)
    if whole and isinstance(method, Factor) and method.triangular:
        L = method.rows if scale == 1 else scale * method.rows
        if has_safe_pivots(L):
            return L, 0.0
    # Without jitter, directions of very small variance would magnify the errors of the method.
    return regularised(inner.target_covariance(near), inner.deviation / 10)


def _regress(
    inner: Expansion, near: Ints, points: Floats, correlation: Floats, with_near: Floats
) -> tuple[Floats, Floats]:
    """Regress the values at points on the sites. Return the weights and the residual covariance."""
    sites, (L, jitter) = inner.sites, _factor(inner, near)

    def compute() -> tuple[Floats, Floats]:
        half = linalg.solve_triangular(L, with_near, lower=True, check_finite=False)
        rest = correlation - half.T @ half
        weights = linalg.solve_triangular(L, half, 1, True, overwrite_b=True, check_finite=False).T
        return weights, rest + jitter * (weights @ weights.T) if jitter else rest

    key = cache_key(L, jitter, with_near, correlation) if len(points) > 200 else None
    layouts = [(with_near.T.shape, float), (correlation.shape, float)]
    weights, rest = shared_once("the readings' regression", key, layouts, compute)
    if not sites.averaged:
        same = coincident(sites, points, sites.points_of(near))
        rows, first = np.unique(same.row, return_index=True)
        weights[rows] = rest[rows] = rest[:, rows] = 0.0
        weights[rows, same.col[first]] = 1.0
    return weights, rest


@dataclass(eq=False, repr=False)
class Conditioned(ExpansionWrapper):
    """One field of a group, conditioned on the readings of all its fields. Collective."""

    kriging: Kriging
    member: int

    def __post_init__(self) -> None:
        kriging = self.kriging
        cross = kriging.cross[self.member, kriging.readings.field]
        (self._gain,) = shared_once(
            "kriging weights",
            cache_key(kriging.L, kriging.with_sites, cross) if len(cross) > 200 else None,
            [(kriging.with_sites.shape, float)],
            lambda: [kriging.whiten(kriging.with_sites * cross)],
        )
        self._mean = self._gain @ kriging.whitened
        self.notes = (f"conditioned on {len(cross):,} reading{'s' if len(cross) > 1 else ''}",)
        error = self._sampled_error()
        if error > _MOST_ERROR + self.inner.deviation:
            raise errors.ValueError(
                f"Conditioning magnifies the errors of this method, to {error:.2g} in a variance. "
                "Use method=Cholesky(), or give the readings an error=."
            )
        if error > 1e-6:
            self.notes += (f"conditional variances within about {error:.1g}",)
        super().__post_init__()
        self.deviation = max(self.deviation, error)

    @property
    def dimension(self) -> int:
        return self.inner.dimension + len(self.kriging.L)

    def apply(self, xi: Floats) -> Floats:
        return self.apply_deferred(Deferred.of(xi))

    def apply_deferred(self, xi: Deferred) -> Floats:
        z = self.inner.apply_deferred(xi.leading(self.inner.dimension))
        simulated = self.kriging.whiten(self.kriging.simulate(xi, {self.member: z}))
        return z + self._mean - simulated @ self._gain.T

    def transpose(self, weights: Floats) -> Floats:
        on_readings = self.kriging.whiten(summed(self.sites.comm, weights @ self._gain), 1)
        total = -self.kriging.transpose(on_readings)
        total[:, : self.inner.dimension] += self.inner.transpose(weights)
        return total

    def kriged(self, rows: Floats) -> Floats:
        """Return the conditional mean at the local sites for each row of alternative readings."""
        return self.kriging.whiten(rows) @ self._gain.T

    def target_variances(self) -> Floats:
        explained = np.einsum("ij,ij->i", self._gain, self._gain)
        return np.maximum(self.inner.target_variances() - explained, 0.0)

    def variances(self) -> Floats:
        return self._kept if self.truncated else self.target_variances()

    @functools.cached_property
    def _kept(self) -> Floats:
        """The variance Var[z − gain · w], where w are the whitened simulated readings."""
        kriging, first = self.kriging, self.inner.dimension
        cross, own = np.empty_like(self._gain), np.empty_like(kriging.L)
        for part in chunks(len(own), 2e7 / max(self.dimension, len(self.sites))):
            rows = kriging.transpose(kriging.whiten(np.eye(len(own))[part], 1))
            z = self.inner.apply(rows[:, :first])
            cross[:, part] = z.T
            own[part] = kriging.whiten(kriging.simulate(Deferred.of(rows), {self.member: z}))
        change = np.einsum("ij,ij->i", self._gain, self._gain @ own - 2 * cross)
        return np.maximum(self.inner.variances() + change, 0.0)

    def variance_of(self, weights: Floats) -> float:
        kriging = self.kriging
        on_readings = kriging.whiten(summed(self.sites.comm, weights[None] @ self._gain), 1)
        rows = np.array([-kriging.on_sites(on_readings, k)[0] for k in range(len(kriging.cross))])
        rows[self.member] += weights
        # The members are combinations of independent copies of one field.
        total = sum(map(kriging.inner.variance_of, root_of(kriging.cross).T @ rows))
        return float(total + np.square(kriging.on_residuals(on_readings)).sum())

    def _sampled_error(self) -> float:
        """Return the largest variance error at a few sites, both near the readings and far away."""
        sites, comm, own = self.sites, self.sites.comm, self.sites.owned
        distances = KDTree(self.kriging.readings.points).query(sites.local_points[own])[0]
        target, worst = self.target_variances(), 0.0
        for rank in np.unique(np.geomspace(1, len(sites), 12).astype(int)) - 1:
            alike = sites.local[own][distances == order_statistic(comm, distances, rank)]
            pick = (sites.local == comm.allreduce(alike.min(initial=len(sites)), min)) * own * 1.0
            excess = self.variance_of(pick) - comm.allreduce(pick @ target)
            worst = max(worst, excess if self.truncated else abs(excess))
        return float(worst)
