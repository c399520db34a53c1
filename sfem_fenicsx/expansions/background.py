"""A field on any mesh, from its projection onto the hat functions of a uniform grid.

A projection loses less than an interpolation of point values does, so a much coarser grid will do.
"""

import math
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from sfem_fenicsx.covariance.grids import Grid, masses, periods_for, spline_means
from sfem_fenicsx.covariance.kernels import StationaryKernel
from sfem_fenicsx.covariance.sites import Sites
from sfem_fenicsx.covariance.slabs import Picks, Slabs
from sfem_fenicsx.expansions.spectrum import embed
from sfem_fenicsx.probability.frozen import frozen_generator
from sfem_fenicsx.runtime import caches, exchange
from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints

_MOST_POINTS = 2**25  # of a periodic background grid
_ECHO = 0.05  # the share of the tolerance that a point may feel of its periodic copies
_MARGIN = 4  # steps, in which the inverse of the hats' mass matrix dies away
_TRIED = 600  # sites of each sort on which a background grid is tried
_NEAREST, _SPARE = 7, 9  # sites around each, itself included; and more, which may be as near
_LEAST_SPREAD = 2**13  # points of a grid that is worth cutting among the ranks


def sharing(sites: Sites, periods: tuple[int, ...]) -> MPI.Comm:
    """The ranks among which to cut a periodic grid."""
    is_worth = sites.is_spread and len(periods) > 1 and math.prod(periods) > _LEAST_SPREAD
    return sites.comm if is_worth else MPI.COMM_SELF


def steps_in_a_length(kernel: StationaryKernel, steps: Floats) -> Floats:
    """The steps along each axis of a grid in one correlation length."""
    return 1 / np.linalg.norm(steps @ kernel.metric, axis=1)


class Background:
    """The field on one grid. All of it is collective.

    Attributes:
        spectrum: That of the hats' coefficients.
        clipped: The most that clipping the spectrum has changed a covariance.
    """

    def __init__(
        self, sites: Sites, kernel: StationaryKernel, grid: Grid, reach: Floats, tolerance: float
    ) -> None:
        def table(slabs: Slabs) -> Floats:
            means = slabs.forward(slabs.periodic(lambda *lags: spline_means(kernel, grid, *lags)))
            return slabs.inverse(means / masses(grid, slabs.periods, slabs.columns) ** 2)[
                None, None
            ]

        periods = periods_for(grid.shape, reach, _MARGIN)
        lengths = steps_in_a_length(kernel, np.diag(grid.spacing))
        self.spectrum, self.clipped = embed(
            sharing(sites, periods), table, 1, grid.shape, periods, lengths, tolerance / 2
        )
        self.grid, self._covariances = grid, self.spectrum.covariances()

    def weights(self, sites: Sites) -> tuple[sparse.csr_array, Floats]:
        """The local sites' weights on the grid, and the deviation of the noise that each lacks."""
        rows = np.arange(len(sites.local))
        if sites.averaged:
            weights = self.grid.integrals(sites.local_cells, rows[:, None], len(rows))
        else:
            weights = self.grid.at(sites.local_points)
        kept, target = self.implied(weights, rows, rows), sites.local_variances
        weights.data *= np.sqrt(np.minimum(target / kept, 1.0)).repeat(np.diff(weights.indptr))
        return weights, np.sqrt(np.maximum(target - kept, 0.0))

    def implied(self, weights: sparse.csr_array, i: Ints, j: Ints) -> Floats:
        """The covariances of rows `i` of weighted sums of the grid's values with rows `j`."""
        index, reach = np.unravel_index(weights.indices, self.grid.shape), []
        for along in index:
            ends = (f.reduceat(along, weights.indptr[:-1]) for f in (np.minimum, np.maximum))
            low, high = ends if len(along) else (along, along)
            reach.append(int(np.maximum(high[i] - low[j], high[j] - low[i]).max(initial=0)))
        # Only the lags that the pairs span are fetched.
        slabs, periods = self.spectrum.slabs, self.spectrum.periods
        lags = np.ravel_multi_index(np.ix_(*(np.arange(-n, n + 1) for n in reach)), periods, "wrap")
        table = Picks(slabs.comm, (1, *periods), lags.ravel())(self._covariances)
        places = sum(along * math.prod(lags.shape[k + 1 :]) for k, along in enumerate(index))
        return _pair_sums(np.int64(weights.indptr), places, weights.data, table, i, j)


@caches.kernel
def _pair_sums(
    starts: Ints, places: Ints, weights: Floats, table: Floats, i: Ints, j: Ints
) -> Floats:
    totals = np.zeros(len(i))
    for pair in range(len(i)):
        for p in range(starts[i[pair]], starts[i[pair] + 1]):
            for q in range(starts[j[pair]], starts[j[pair] + 1]):
                totals[pair] += (
                    weights[p] * weights[q] * table[len(table) // 2 + places[q] - places[p]]
                )
    return totals


class _ClosePairs(NamedTuple):
    """Pairs of sites on which a grid is tried.

    Attributes:
        few: Their sites.
        i: The first of each pair, among those.
        j: The second.
        exact: Their covariances.
        tied: Whether a pair is one of several equally near, of which one rank would take some.
        step: The scaled distance that holds a site's neighbours.
    """

    few: Sites
    i: Ints
    j: Ints
    exact: Floats
    tied: Bools
    step: float


def _neighbours(sites: Sites, tried: Ints, on_one_rank: bool) -> tuple[Floats, Ints]:
    """The distances and the numbers of the nearest sites to some, on every rank."""
    comm, own, origin = sites.comm, sites.owned, sites.rows_at(np.arange(1), sites.local_points)
    x = (sites.local_points[own] - origin) @ sites.kernel.metric
    centres = exchange.picked(comm, sites.local[own], own[own], tried, x)
    if on_one_rank:
        ranks = list(range(1, min(len(sites), _NEAREST) + 1))
        x = x if comm.size == 1 else exchange.gathered(comm, sites.local[own], x, root=0)
        return comm.bcast(KDTree(x).query(centres, ranks) if comm.rank == 0 else None)
    # The rank that has a centre bounds the search of the others.
    tree, mine = KDTree(x, balanced_tree=False), np.flatnonzero(np.isin(tried, sites.local[own]))
    bounds, wanted = np.zeros(len(tried)), _NEAREST + _SPARE
    bounds[mine] = tree.query(centres[mine], [wanted])[0][:, 0]
    comm.Allreduce(MPI.IN_PLACE, bounds)
    distances, near = tree.query(centres, wanted, distance_upper_bound=bounds.max() * 1.001)
    rows, columns = np.nonzero((distances <= bounds[:, None]) & (near < len(x)))
    parts = (rows, distances[rows, columns], sites.local[own][near[rows, columns]])
    rows, distances, near = (np.concatenate(comm.allgather(part)) for part in parts)
    order = np.lexsort((near, distances, rows))
    chosen = order[np.searchsorted(rows[order], np.arange(len(tried)))[:, None] + np.arange(wanted)]
    return distances[chosen], near[chosen]


def _close_pairs(sites: Sites, on_one_rank: bool) -> _ClosePairs:
    tried = frozen_generator(0).choice(len(sites), min(len(sites), 20 * _TRIED), replace=False)
    distances, near = _neighbours(sites, tried, on_one_rank)
    last = distances[:, :_NEAREST][:, -1:]
    closest = np.argsort(distances[:, :2].max(axis=1), kind="stable")[:_TRIED]
    chosen = np.union1d(closest, np.arange(min(len(tried), _TRIED)))
    near, equal = near[chosen], (distances == last)[chosen]
    equal &= equal[:, _NEAREST:].any(axis=1, keepdims=True)
    place = np.broadcast_to(np.arange(near.shape[1]), near.shape)
    parts = [np.nonzero((place > 0) & (place < _NEAREST)), np.nonzero(equal & (place >= _NEAREST))]
    exact = [sites.pairs(near[rows, 0], near[rows, columns]) for rows, columns in parts]
    rows, columns = np.concatenate(parts, axis=1)
    which = np.union1d(near[:, 0], near[rows, columns])
    i, j = np.searchsorted(which, [near[rows, 0], near[rows, columns]])
    step = min(1.3 * np.median(last) or 1, 0.5)
    return _ClosePairs(sites.few(which), i, j, np.concatenate(exact), equal[rows, columns], step)


def fitted_background(
    sites: Sites, kernel: StationaryKernel, tolerance: float, on_one_rank: bool = False
) -> tuple[Background, float]:
    """Refine a grid until the covariances of some close pairs of sites are right. Collective.

    Returns:
        The grid, and their largest error on it.
    """
    pairs = _close_pairs(sites, on_one_rank or not sites.is_spread)
    spacing, found, error = pairs.step / np.linalg.norm(kernel.metric, axis=1), None, math.inf
    while True:
        grid = Grid.around(sites.bounds, spacing, 1)
        reach = kernel.steps_within_reach(np.diag(spacing), _ECHO * tolerance)
        if math.prod(periods_for(grid.shape, reach, _MARGIN)) > _MOST_POINTS:
            if found is not None:
                return found, error
            spacing = spacing * 1.2
            continue
        del found
        found = Background(sites, kernel, grid, reach, tolerance)
        errors = np.abs(found.implied(found.weights(pairs.few)[0], pairs.i, pairs.j) - pairs.exact)
        error = float(errors[~pairs.tied].max(initial=0.0))
        if errors[pairs.tied].max(initial=0.0) > max(error + 1e-13, tolerance):
            # The spacing would depend on how a tree of all sites breaks the tie, so build that.
            del found
            return fitted_background(sites, kernel, tolerance, on_one_rank=True)
        if error <= tolerance or error < 2 * found.clipped:  # A finer grid does not mend clipping.
            return found, error
        power = 0.4 if kernel.smooth or sites.averaged else 0.8
        spacing = spacing / np.clip((error / tolerance) ** power, 1.1, 2)
