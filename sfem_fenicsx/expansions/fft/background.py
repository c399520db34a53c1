"""Generate a field on any mesh from its projection onto the hat functions of a uniform grid.

Projection loses less variance than interpolation of point values, so a much coarser grid suffices.
"""

import math
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from sfem_fenicsx.covariance.grids import Grid, masses, periods_for, spline_means
from sfem_fenicsx.covariance.kernels import StationaryKernel
from sfem_fenicsx.covariance.sites import FieldDofs
from sfem_fenicsx.covariance.slabs import Picks, Slabs
from sfem_fenicsx.expansions.fft.spectrum import embed
from sfem_fenicsx.runtime import caches
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.runtime.parallel import exchange

_MOST_POINTS = 2**25  # of a periodic background grid
_WRAP_AROUND = 0.05  # the allowed correlation with periodic copies, as a fraction of the tolerance
_MARGIN = 4  # grid steps over which the inverse mass matrix of the hat functions decays
_TRIED = 600  # test sites of each kind: random ones, and those with the closest neighbours
_NEAREST = 7  # sites around each test site, itself included
_LEAST_SPREAD = 2**13  # Larger grids are distributed among the ranks.


def grid_comm(sites: FieldDofs, periods: tuple[int, ...]) -> MPI.Comm:
    """Return the communicator over which a periodic grid is distributed."""
    is_worth = sites.is_distributed and len(periods) > 1 and math.prod(periods) > _LEAST_SPREAD
    return sites.comm if is_worth else MPI.COMM_SELF


def steps_in_a_length(kernel: StationaryKernel, steps: Floats) -> Floats:
    """Return the number of grid steps per correlation length along each axis."""
    return 1 / np.linalg.norm(steps @ kernel.metric, axis=1)


class Background:
    """The field on one background grid. Every method is collective.

    Attributes:
        spectrum: The spectrum of the coefficients of the hat functions.
        clipped: The most that clipping the spectrum has changed a covariance.
    """

    def __init__(
        self,
        sites: FieldDofs,
        kernel: StationaryKernel,
        grid: Grid,
        reach: Floats,
        tolerance: float,
    ) -> None:
        def table(slabs: Slabs) -> Floats:
            means = slabs.forward(slabs.periodic(lambda *lags: spline_means(kernel, grid, *lags)))
            mass = masses(grid, slabs.periods, slabs.columns)
            return slabs.inverse(means / mass**2)[None, None]

        periods = periods_for(grid.shape, reach, _MARGIN)
        lengths = steps_in_a_length(kernel, np.diag(grid.spacing))
        self.spectrum, self.clipped = embed(
            grid_comm(sites, periods), table, 1, grid.shape, periods, lengths, tolerance / 2
        )
        self.grid, self._covariances = grid, self.spectrum.covariances()

    def weights(self, sites: FieldDofs) -> tuple[sparse.csr_array, Floats]:
        """Return the local sites' weights on the grid, and the standard deviation of added noise.

        The noise makes up the variance that the grid does not resolve.
        """
        rows = np.arange(len(sites.local))
        if sites.averaged:
            weights = self.grid.integrals(sites.local_cells, rows[:, None], len(rows))
        else:
            weights = self.grid.at(sites.local_points)
        kept, target = self.implied(weights, rows, rows), sites.local_variances
        weights.data *= np.sqrt(np.minimum(target / kept, 1.0)).repeat(np.diff(weights.indptr))
        return weights, np.sqrt(np.maximum(target - kept, 0.0))

    def implied(self, weights: sparse.csr_array, i: Ints, j: Ints) -> Floats:
        """Return the covariances between rows `i` and `j` of `weights` · (the grid's values)."""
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
    """Pairs of neighbouring sites on which the accuracy of a grid is tested.

    Attributes:
        few: The sites that occur in the pairs.
        i: The first site of each pair, as an index into `few`.
        j: The second site of each pair.
        exact: The exact covariance of each pair.
        step: The typical distance, in correlation lengths, that contains a site's neighbours.
    """

    few: FieldDofs
    i: Ints
    j: Ints
    exact: Floats
    step: float


def _neighbours(sites: FieldDofs, tried: Ints) -> tuple[Floats, Ints]:
    """Return the distances and numbers of the sites nearest to the sites `tried`, on every rank.

    Ties in distance are broken by site number, so that the partition does not matter.
    """
    comm, own, origin = sites.comm, sites.owned, sites.rows_at(np.arange(1), sites.local_points)
    x = (sites.local_points[own] - origin) @ sites.kernel.metric
    centres = exchange.picked(comm, sites.local[own], own[own], tried, x)
    tree, wanted = KDTree(x, balanced_tree=False), min(len(sites), _NEAREST)
    radii = np.ascontiguousarray(tree.query(centres, [wanted])[0][:, 0])
    comm.Allreduce(MPI.IN_PLACE, radii, MPI.MIN)
    balls = tree.query_ball_point(centres, radii * 1.001)
    rows = np.repeat(np.arange(len(tried)), list(map(len, balls)))
    near = np.concatenate(balls).astype(int)
    parts = (rows, np.linalg.norm(x[near] - centres[rows], axis=1), sites.local[own][near])
    rows, distances, near = (np.concatenate(comm.allgather(part)) for part in parts)
    order = np.lexsort((near, distances.astype(np.float32), rows))
    chosen = order[np.searchsorted(rows[order], np.arange(len(tried)))[:, None] + np.arange(wanted)]
    return distances[chosen].astype(np.float32).astype(float), near[chosen]


def _close_pairs(sites: FieldDofs) -> _ClosePairs:
    tried = np.random.default_rng(0).choice(len(sites), min(len(sites), 20 * _TRIED), replace=False)
    distances, near = _neighbours(sites, tried)
    closest = np.argsort(distances[:, :2].max(axis=1), kind="stable")[:_TRIED]
    near = near[np.union1d(closest, np.arange(min(len(tried), _TRIED)))]
    pairs = near[:, 0].repeat(near.shape[1] - 1), near[:, 1:].ravel()
    which = np.unique(near)
    i, j = np.searchsorted(which, pairs)
    step = min(1.3 * np.median(distances[:, -1]) or 1, 0.5)
    return _ClosePairs(sites.few(which), i, j, sites.pairs(*pairs), step)


def fitted_background(
    sites: FieldDofs, kernel: StationaryKernel, tolerance: float
) -> tuple[Background, float]:
    """Refine a grid until the covariances of close pairs of sites meet the tolerance. Collective.

    Returns:
        The field on the final grid, and the largest error of those covariances.
    """
    pairs = _close_pairs(sites)
    spacing, found, error = pairs.step / np.linalg.norm(kernel.metric, axis=1), None, math.inf
    while True:
        grid = Grid.around(sites.bounds, spacing, 1)
        reach = kernel.steps_within_reach(np.diag(spacing), _WRAP_AROUND * tolerance)
        if math.prod(periods_for(grid.shape, reach, _MARGIN)) > _MOST_POINTS:
            if found is not None:
                return found, error
            spacing = spacing * 1.2
            continue
        del found
        found = Background(sites, kernel, grid, reach, tolerance)
        errors = np.abs(found.implied(found.weights(pairs.few)[0], pairs.i, pairs.j) - pairs.exact)
        error = float(errors.max(initial=0.0))
        if error <= tolerance or error < 2 * found.clipped:  # A finer grid does not fix clipping.
            return found, error
        power = 0.4 if kernel.smooth or sites.averaged else 0.8
        spacing = spacing / np.clip((error / tolerance) ** power, 1.1, 2)
