"""Circulant embedding: on the mesh's own uniform grid, or on a background grid."""

import functools
import math
import warnings
from dataclasses import dataclass, field

import numpy as np
from scipy import fft, sparse
from scipy.spatial import KDTree

from sfem_fenicsx.covariance.grids import Grid, masses, periods_for, spline_means, wrapped
from sfem_fenicsx.covariance.kernels import StationaryKernel, name_of
from sfem_fenicsx.covariance.sites import Sites
from sfem_fenicsx.ensemble import lanes
from sfem_fenicsx.ensemble.products import SharedMatrix
from sfem_fenicsx.expansions.base import LOCAL, Expansion, Method
from sfem_fenicsx.expansions.spectrum import Spectrum, embed, lags_within
from sfem_fenicsx.probability.frozen import frozen_generator
from sfem_fenicsx.runtime import caches, errors
from sfem_fenicsx.runtime.arrays import Floats, Ints, chunks, positive
from sfem_fenicsx.runtime.mpi import summed

_MOST_POINTS = 2**25  # of a periodic background grid
_ECHO = 0.05  # the share of the tolerance that a point may feel of its periodic copies
_MARGIN = 4  # steps, in which the inverse of the hats' mass matrix dies away
_TRIED = 600  # sites of each sort on which a background grid is tried


@dataclass(frozen=True, kw_only=True, repr=False)
class CirculantEmbedding(Method):
    """Generate a stationary field by FFT, at a cost that hardly depends on its correlation length.

    On a uniform grid it is exact, cell averages included, unless the spectrum stays negative
    however far the grid is padded; the field then reports what was clipped. On any other mesh it
    interpolates or averages a background grid, and restores each dof's exact variance.

    Args:
        tolerance: How far a covariance may be from the exact one. The background grid is refined
            until it holds for a sample of the closest pairs of dofs. A field warns if it does not.
    """

    tolerance: float = 0.01

    def __post_init__(self) -> None:
        positive("tolerance", self.tolerance)

    def _expand(self, sites: Sites) -> Expansion:
        found = self._attempt(sites)
        if found.deviation > self.tolerance:
            warnings.warn(
                f"CirculantEmbedding is off by up to {found.deviation:.2g} in the covariances of "
                f"{name_of(sites.kernel.correlation)} ({'; '.join(found.notes)}). For a long or a "
                "smooth correlation, use KarhunenLoeve() or Cholesky().",
                stacklevel=4,
            )
        return found

    def _attempt(self, sites: Sites, exact_only: bool = False) -> Expansion:
        kernel = sites.kernel
        if not isinstance(kernel, StationaryKernel):
            raise errors.ValueError(
                "CirculantEmbedding needs a stationary model, but got "
                f"{name_of(kernel.correlation)}. Use Cholesky(), KarhunenLoeve() or EOLE()."
            )
        tried = []
        if sites.lattice is not None:
            tried.append(_on_lattice(sites, kernel))
        if not tried or (tried[0].deviation > self.tolerance and not exact_only):
            tried.append(_on_background(sites, kernel, self.tolerance))
        return min(tried, key=lambda found: found.deviation)


@dataclass(eq=False, repr=False)
class Embedded(Expansion):
    """z = weights · (the grid's values) + white · (one more variable for each site)."""

    spectrum: Spectrum
    weights: sparse.csr_array = field(metadata=LOCAL)
    white: Floats | None = field(default=None, metadata=LOCAL)

    @property
    def dimension(self) -> int:
        return self.spectrum.dimension + len(self.sites) * (self.white is not None)

    @functools.cached_property
    def _product(self) -> SharedMatrix:
        return SharedMatrix(self.weights)

    def apply(self, xi: Floats) -> Floats:
        z, first = np.empty((len(xi), len(self.sites.local))), self.spectrum.dimension
        size = math.prod(self.spectrum.periods)
        for part in chunks(len(xi), lanes.WIDTH * max(1, 2e4 // size)):
            rows = xi[part, :first]
            grids = np.empty((len(rows), self.weights.shape[1]))
            for few in chunks(len(rows), 1e5 / size):
                self.spectrum.apply(rows[few], grids[few])
            if len(rows) == 1:
                z[part] = self.weights @ grids[0]
            else:
                packed = lanes.pack(grids)
                sums = lanes.empty(len(packed), z.shape[1], lanes.WIDTH)
                for x, out in zip(packed, sums, strict=True):
                    self._product(x, out)
                z[part] = lanes.unpack(sums, len(rows))
            if self.white is not None:
                z[part] += self.white * self.sites.at_local(xi[part, first:])
        return z

    def transpose(self, weights: Floats) -> Floats:
        on_grid = summed(self.sites.comm, weights @ self.weights)
        parts = [self.spectrum.transpose(on_grid)]
        if self.white is not None:
            parts.append(self.sites.from_local(weights * self.white))
        return np.hstack(parts)


def _lengths(kernel: StationaryKernel, steps: Floats) -> Floats:
    """The steps along each axis of a grid in one correlation length."""
    return 1 / np.linalg.norm(steps @ kernel.metric, axis=1)


def _clipping(change: float) -> tuple[str, ...]:
    return (f"negative spectrum clipped: entries moved by at most {change:.1g}",) * bool(change)


def _on_lattice(sites: Sites, kernel: StationaryKernel) -> Embedded:
    lattice = sites.lattice
    assert lattice is not None
    reach, lengths = kernel.steps_within_reach(lattice.steps), _lengths(kernel, lattice.steps)

    def table(periods: tuple[int, ...]) -> Floats:
        return wrapped(sites.lag_table(tuple(n // 2 for n in periods)), periods)

    spectrum, change = embed(table, lattice.shape, periods_for(lattice.shape, reach + 3), lengths)
    shape = (len(lattice.firsts), *lattice.shape)
    flat = np.ravel_multi_index((lattice.kind, *lattice.index.T), shape)[sites.local]
    picks = (np.ones(len(flat)), flat, np.arange(len(flat) + 1))
    weights = sparse.csr_array(picks, shape=(len(flat), math.prod(shape)))
    return Embedded(sites, spectrum, weights, deviation=change, notes=_clipping(change))


def _on_background(sites: Sites, kernel: StationaryKernel, tolerance: float) -> Embedded:
    """Refine a grid until the covariances of a sample of close pairs of sites are right."""
    x = (sites.points - sites.points[0]) @ kernel.metric
    tried = frozen_generator(0).choice(len(x), min(len(x), 20 * _TRIED), replace=False)
    distances, near = KDTree(x).query(x[tried], list(range(1, min(len(x), 7) + 1)))
    closest = np.argsort(distances[:, :2].max(axis=1), kind="stable")[:_TRIED]
    near = near[np.union1d(closest, np.arange(min(len(tried), _TRIED)))]
    which, places = np.unique(near, return_inverse=True)
    i, j = places[:, :1].repeat(near.shape[1] - 1), places[:, 1:].ravel()
    exact, step = (
        sites.between(which[i], which[j]),
        min(1.3 * np.median(distances[:, -1]) or 1, 0.5),
    )
    spacing, found, error = step / np.linalg.norm(kernel.metric, axis=1), None, math.inf
    while True:
        grid = Grid.around(sites.cells.bounds, spacing, 1)
        reach = kernel.steps_within_reach(np.diag(spacing), _ECHO * tolerance)
        if math.prod(periods_for(grid.shape, reach, _MARGIN)) > _MOST_POINTS:
            if found is not None:
                break
            spacing = spacing * 1.2
            continue
        found = _Background(sites, kernel, grid, reach, tolerance)
        weights = found.weights(which)[0]
        error = float(np.abs(found.implied(weights, i, j) - exact).max(initial=0.0))
        if error <= tolerance or error < 2 * found.clipped:  # A finer grid does not mend clipping.
            break
        spacing = spacing / np.clip(
            (error / tolerance) ** (0.4 if kernel.smooth or sites.averaged else 0.8), 1.1, 2
        )
    size, error = " × ".join(map(str, found.grid.shape)), max(error, found.clipped)
    notes = (
        f"background grid of {size}: covariances within about {error:.1g}",
        *_clipping(found.clipped),
    )
    return Embedded(
        sites, found.spectrum, *found.weights(sites.local), deviation=error, notes=notes
    )


class _Background:
    """The projection of the field onto a grid's hat functions.

    It loses less than an interpolation of point values does, so a much coarser grid is enough.
    """

    def __init__(
        self, sites: Sites, kernel: StationaryKernel, grid: Grid, reach: Floats, tolerance: float
    ) -> None:
        def table(periods: tuple[int, ...]) -> Floats:
            means = wrapped(spline_means(kernel, grid, tuple(n // 2 for n in periods)), periods)
            return fft.irfftn(fft.rfftn(means) / masses(grid, periods) ** 2, periods)[None, None]

        lengths = _lengths(kernel, np.diag(grid.spacing))
        self.spectrum, self.clipped = embed(
            table, grid.shape, periods_for(grid.shape, reach, _MARGIN), lengths, tolerance / 2
        )
        self._sites, self.grid = sites, grid
        self._table = self.spectrum.covariances()[0, 0][lags_within(grid.shape)]

    def weights(self, which: Ints) -> tuple[sparse.csr_array, Floats]:
        """Some sites' weights on the grid, and the deviation of the noise that completes each."""
        sites, rows = self._sites, np.arange(len(which))
        if sites.averaged:
            weights = self.grid.integrals(sites.cells[which], rows[:, None], len(which))
        else:
            weights = self.grid.at(sites.points[which])
        kept, target = self.implied(weights, rows, rows), sites.variances[which]
        weights.data *= np.sqrt(np.minimum(target / kept, 1.0)).repeat(np.diff(weights.indptr))
        return weights, np.sqrt(np.maximum(target - kept, 0.0))

    def implied(self, weights: sparse.csr_array, i: Ints, j: Ints) -> Floats:
        """The covariances of rows `i` of weighted sums of the grid's values with rows `j`."""
        places = np.ravel_multi_index(
            np.unravel_index(weights.indices, self.grid.shape), self._table.shape
        )
        return _pair_sums(np.int64(weights.indptr), places, weights.data, self._table.ravel(), i, j)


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
