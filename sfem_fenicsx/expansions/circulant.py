"""Circulant embedding: on the mesh's own uniform grid, or on a background grid."""

import math
import warnings
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from sfem_fenicsx.covariance.grids import Grid, periods_for
from sfem_fenicsx.covariance.kernels import Clouds, Kernel, StationaryKernel, name_of
from sfem_fenicsx.covariance.sites import Sites
from sfem_fenicsx.expansions.base import LOCAL, Expansion, Method
from sfem_fenicsx.expansions.spectrum import Spectrum, embed
from sfem_fenicsx.runtime.arrays import Floats, Ints, chunks, positive
from sfem_fenicsx.runtime.mpi import summed

_MOST_POINTS = 2**25  # of a periodic background grid
_ECHO = 0.05  # the share of the tolerance that a point may feel of its periodic copies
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
            raise ValueError(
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

    def apply(self, xi: Floats) -> Floats:
        z, first = np.empty((len(xi), len(self.sites.local))), self.spectrum.dimension
        for part in chunks(len(xi), 1e5 / math.prod(self.spectrum.periods)):
            z[part] = self.spectrum.apply(xi[part, :first]) @ self.weights.T
        if self.white is not None:
            z += self.white * self.sites.at_local(xi[:, first:])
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
    spectrum, change = embed(sites.lag_table, lattice.shape, reach + 3, lengths)
    shape = (len(lattice.examples), *lattice.shape)
    flat = np.ravel_multi_index((lattice.kind, *lattice.index.T), shape)[sites.local]
    picks = (np.ones(len(flat)), flat, np.arange(len(flat) + 1))
    weights = sparse.csr_array(picks, shape=(len(flat), math.prod(shape)))
    return Embedded(sites, spectrum, weights, deviation=change, notes=_clipping(change))


def _on_background(sites: Sites, kernel: StationaryKernel, tolerance: float) -> Embedded:
    grid, error = _fine_enough(sites, kernel, tolerance)

    def table(reach: tuple[int, ...]) -> Floats:
        lags = np.indices([2 * n + 1 for n in reach]).reshape(len(reach), -1).T - reach
        rho = kernel.matrix(lags * grid.spacing, np.zeros((1, len(reach))))
        return rho.reshape(1, 1, *(2 * n + 1 for n in reach))

    steps, error = np.diag(grid.spacing), error + _ECHO * tolerance
    reach, lengths = kernel.steps_within_reach(steps, _ECHO * tolerance), _lengths(kernel, steps)
    spectrum, change = embed(
        table, grid.shape, reach, lengths, max(tolerance - error, tolerance / 10)
    )
    weights, white = _weights(sites, grid, sites.local, sites.variances[sites.local])
    size = " × ".join(map(str, grid.shape))
    notes = (f"background grid of {size}: covariances within about {error:.1g}", *_clipping(change))
    return Embedded(sites, spectrum, weights, white, deviation=error + change, notes=notes)


def _fine_enough(sites: Sites, kernel: StationaryKernel, tolerance: float) -> tuple[Grid, float]:
    """The grid on which the covariances of close pairs of sites are right, and their error."""
    x = (sites.points - sites.points[0]) @ kernel.metric
    rng = np.random.default_rng(0)
    tried = rng.choice(len(x), min(len(x), 20 * _TRIED), replace=False)
    distances, near = KDTree(x).query(x[tried], list(range(1, min(len(x), 7) + 1)))
    closest = np.argsort(distances[:, :2].max(axis=1), kind="stable")[:_TRIED]
    near = near[np.union1d(closest, np.arange(min(len(tried), _TRIED)))]
    which, places = np.unique(near, return_inverse=True)
    i, j = places[:, :1].repeat(near.shape[1] - 1), places[:, 1:].ravel()
    exact, variances = sites.between(which[i], which[j]), sites.variances[which]
    step = min(np.median(distances[:, -1]) or 1.0, 0.5)
    spacing = step / np.linalg.norm(kernel.metric, axis=1)
    best = None
    while True:
        grid = Grid.around(sites.cells.bounds, spacing, 1)
        periods = periods_for(
            grid.shape, kernel.steps_within_reach(np.diag(spacing), _ECHO * tolerance)
        )
        if math.prod(periods) > _MOST_POINTS and best is not None:
            return best
        if math.prod(periods) > _MOST_POINTS:
            spacing = spacing * 1.2
            continue
        weights = _weights(sites, grid, which, variances)[0]
        error = float(np.abs(_implied(kernel, grid, weights, i, j) - exact).max(initial=0.0))
        best = (grid, error)
        if error <= 0.8 * tolerance:
            return best
        spacing = spacing / np.clip((error / tolerance) ** (0.5 if kernel.smooth else 0.8), 1.15, 2)


def _weights(
    sites: Sites, grid: Grid, which: Ints, target: Floats
) -> tuple[sparse.csr_array, Floats]:
    """Each site's weights on the grid, and the deviation of the noise that completes it."""
    rows = np.arange(len(which))
    if sites.averaged:
        weights = grid.integrals(sites.cells[which], rows[:, None], len(which))
    else:
        weights = grid.at(sites.points[which])
    kept = _implied(sites.kernel, grid, weights, rows, rows)
    weights.data *= np.sqrt(np.minimum(target / kept, 1.0)).repeat(np.diff(weights.indptr))
    return weights, np.sqrt(np.maximum(target - kept, 0.0))


def _implied(kernel: Kernel, grid: Grid, weights: sparse.csr_array, i: Ints, j: Ints) -> Floats:
    """The covariances of rows `i` of the weighted sums of a grid's values with rows `j`."""

    def clouds(rows: sparse.csr_array) -> Clouds:
        counts = np.diff(rows.indptr).astype(np.int64)
        filled = np.arange(counts.max()) < counts[:, None]
        indices, data = np.zeros(filled.shape, dtype=int), np.zeros(filled.shape)
        indices[filled], data[filled] = rows.indices, rows.data
        return Clouds(grid.points(indices) - grid.lower, data, counts)

    counts, values = np.diff(weights.indptr), np.empty(len(i))
    band = np.ceil(np.log2(np.maximum(counts[i], counts[j])))
    for size in np.unique(band):
        pairs = np.flatnonzero(band == size)
        for part in (pairs[part] for part in chunks(len(pairs), 1e6 / 2**size)):
            each = np.arange(len(part))
            values[part] = kernel.sums(
                clouds(weights[i[part]]), clouds(weights[j[part]]), each, each, None
            )
    return values
