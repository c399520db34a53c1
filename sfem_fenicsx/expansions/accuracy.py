"""Estimate the covariance error of an expansion, on test cases that depend only on the sites."""

import numpy as np

from sfem_fenicsx.covariance.sites import FieldDofs
from sfem_fenicsx.expansions.base import Expansion
from sfem_fenicsx.probability.sampling import streams
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.runtime.parallel import exchange
from sfem_fenicsx.runtime.parallel.mpi import raise_on_all_ranks, summed

_STREAM = "\0scrambled"
_ROWS = 12
_PLACES, _PATCH = 3, 64  # pairs of patches per axis and size; sites sampled per patch


def fixed_normals(size: int) -> Floats:
    """Return standard normal numbers that are the same in every run."""
    return streams.normals(0, _STREAM, [0], size)[0]


def _on_sites(sites: FieldDofs, which: Ints, weights: Floats) -> Floats:
    """Return a row over the local sites with `weights` at the owned sites among `which`.

    `which` must be sorted. The row has shape `(1, local sites)` and is zero elsewhere.
    """
    at = np.minimum(np.searchsorted(which, sites.local), len(which) - 1)
    return (weights[at] * (which[at] == sites.local) * sites.owned)[None]


def entry_error(expansion: Expansion) -> float:
    """Return the largest absolute error in a sample of rows of the covariance. Collective."""
    sites, worst = expansion.sites, 0.0
    shuffled = np.argsort(fixed_normals(len(sites)), kind="stable")
    for site in shuffled[-_ROWS:, None]:
        row = expansion.apply(expansion.transpose(_on_sites(sites, site, np.ones(1))))[0]
        columns = np.append(shuffled[:20_000], site)
        misfit = sites.everywhere(row)[columns] - sites.between(site, columns)
        worst = max(worst, float(np.abs(misfit).max()))
    return worst


class PatchDifferences:
    """Differences between the means of z over two patches, such as the ground under two footings.

    The variance of such a difference is proportional to 1 − ρ. With a long correlation length, a
    covariance error that is small compared with 1 can therefore dominate it.
    """

    def __init__(self, sites: FieldDofs) -> None:
        self._sites, comm, own, n = sites, sites.comm, sites.owned, len(sites)
        numbers, x = sites.local[own], sites.local_points[own]
        low = np.min(comm.allgather(x.min(axis=0, initial=np.inf)), axis=0)
        x = np.ascontiguousarray((x - low).T)
        extent = np.array([sites.largest(along) for along in x])
        marks = streams.normals_at(0, _STREAM, [0], numbers)[0]
        centres = np.resize(exchange.smallest(comm, marks, numbers, 6 * _PLACES), 6 * _PLACES)
        places, jitter = iter(sites.rows_at(centres, sites.local_points) - low), 1 + 1e-6 * marks

        def patch(centre: Floats, size: int) -> Ints:
            squares = sum((along - at) ** 2 for along, at in zip(x, centre, strict=True)) * jitter
            inside = np.flatnonzero(squares <= exchange.order_statistic(comm, squares, size - 1))
            return exchange.smallest(comm, marks[inside], numbers[inside], min(size, _PATCH))

        cases = []
        for axis in np.flatnonzero(extent > 1e-6 * extent.max()):
            for share, apart in [(0.01, 0.15), (0.04, 0.3)] * _PLACES:
                here = next(places)
                there = here.copy()
                there[axis] += np.copysign(apart * extent[axis], extent[axis] / 2 - here[axis])
                first, second = (patch(at, max(int(share * n), 1)) for at in (here, there))
                if len(which := np.setxor1d(first, second)):
                    weights = np.where(np.isin(which, first), 1.0, -1.0) / len(first)
                    few = sites.few(which) if sites.is_distributed else None
                    cases.append((which, weights, few))
        exact = np.zeros(len(cases))
        with raise_on_all_ranks(comm):
            for k in range(comm.rank, len(cases), comm.size):
                which, weights, few = cases[k]
                covariance = sites.covariance(which) if few is None else few.covariance()
                exact[k] = weights @ covariance @ weights
        self._cases, self._exact = cases, summed(comm, exact)

    def error(self, expansion: Expansion) -> float:
        """Return the largest relative error in a difference's standard deviation. Collective."""
        sites, worst = self._sites, 0.0
        floor = 1e-5 if sites.averaged else 1e-8  # the accuracy of the exact variances
        for (which, weights, _), exact in zip(self._cases, self._exact, strict=True):
            found = expansion.variance_of(_on_sites(sites, which, weights)[0])
            worst = max(worst, abs(np.sqrt((found + floor) / (max(exact, 0.0) + floor)) - 1))
        return float(worst)
