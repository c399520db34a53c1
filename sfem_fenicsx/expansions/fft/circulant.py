"""Circulant embedding: on the mesh's own uniform grid, or on a background grid."""

import functools
import math
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from sfem_fenicsx.covariance.grids import periods_for
from sfem_fenicsx.covariance.kernels import StationaryKernel, name_of
from sfem_fenicsx.covariance.lattice import lag_table
from sfem_fenicsx.covariance.sites import FieldDofs
from sfem_fenicsx.covariance.slabs import Picks, Slabs
from sfem_fenicsx.expansions.base import LOCAL, Expansion, Method
from sfem_fenicsx.expansions.fft.background import fitted_background, grid_comm, steps_in_a_length
from sfem_fenicsx.expansions.fft.lane_fft import LaneFFT, radices
from sfem_fenicsx.expansions.fft.spectrum import Spectrum, SpreadSpectrum, embed
from sfem_fenicsx.linalg import lanes
from sfem_fenicsx.linalg.products import SharedMatrix, add_scaled_rows
from sfem_fenicsx.probability.sampling.streams import Deferred
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.arrays import Floats, chunks, positive
from sfem_fenicsx.runtime.parallel.mpi import summed

_MOST_BY_LANES = 80_000  # variables. A packet of larger grids does not fit in the cache.


@dataclass(frozen=True, kw_only=True, repr=False)
class CirculantEmbedding(Method):
    """Generate a stationary field by FFT, at a cost that hardly depends on its correlation length.

    On a uniform grid the method is exact, cell averages included, unless the spectrum stays
    negative however far the grid is padded; the field then reports how much was clipped. On any
    other mesh the method interpolates or averages a background grid, and restores the exact
    variance of each dof.

    Args:
        tolerance: The largest allowed error of a covariance. The background grid is refined until a
            sample of the closest pairs of dofs meets it. The field warns if it is not met.
    """

    tolerance: float = 0.01
    _is_distributed = True

    def __post_init__(self) -> None:
        positive("tolerance", self.tolerance)

    def _expand(self, sites: FieldDofs) -> Expansion:
        found = self.attempt(sites)
        if found.deviation > self.tolerance:
            notices.warn(
                f"CirculantEmbedding is off by up to {found.deviation:.2g} in the covariances of "
                f"{name_of(sites.kernel.correlation)} ({'; '.join(found.notes)}). For a long or a "
                "smooth correlation, use KarhunenLoeve() or Cholesky()."
            )
        return found

    def attempt(self, sites: FieldDofs, exact_only: bool = False) -> Expansion:
        kernel = sites.kernel
        if not isinstance(kernel, StationaryKernel):
            raise errors.ValueError(
                "CirculantEmbedding needs a stationary model, but got "
                f"{name_of(kernel.correlation)}. Use Cholesky(), KarhunenLoeve() or EOLE()."
            )
        tried = []
        if sites.local_lattice is not None:
            tried.append(_on_lattice(sites, kernel))
        if not tried or (tried[0].deviation > self.tolerance and not exact_only):
            tried.append(_on_background(sites, kernel, self.tolerance))
        return min(tried, key=lambda found: found.deviation)


@dataclass(eq=False, repr=False)
class FFTExpansion(Expansion):
    """z = weights · (the grid's values) + white · (one more variable for each site)."""

    spectrum: Spectrum
    weights: sparse.csr_array = field(metadata=LOCAL)
    white: Floats | None = field(default=None, metadata=LOCAL)

    @property
    def dimension(self) -> int:
        return self.spectrum.dimension + (0 if self.white is None else len(self.sites))

    @functools.cached_property
    def _product(self) -> SharedMatrix:
        return SharedMatrix(self.weights)

    @functools.cached_property
    def _spread(self) -> tuple[Picks, sparse.csr_array]:
        """The grid values that this rank needs, and its weights on those values. Collective."""
        spectrum, weights = self.spectrum, self.weights
        needed, columns = np.unique(weights.indices, return_inverse=True)
        picks = Picks(spectrum.slabs.comm, (len(spectrum.roots), *spectrum.shape), needed)
        entries = (weights.data, columns.astype(weights.indptr.dtype), weights.indptr)
        return picks, sparse.csr_array(entries, shape=(weights.shape[0], len(needed)))

    def apply(self, xi: Floats) -> Floats:
        if isinstance(self.spectrum, SpreadSpectrum):
            return self.apply_deferred(Deferred.of(xi))
        first = self.spectrum.dimension
        z = self._from_grids(xi[:, :first])
        if self.white is not None:
            noise = self.sites.at_local(xi[:, first:])
            if len(z) == lanes.WIDE and z.flags.f_contiguous and noise.flags.f_contiguous:
                add_scaled_rows(self.white, noise.T, z.T)  # NumPy is slow along eight numbers.
            else:
                z += self.white * noise
        return z

    def _apply_distributed(self, xi: Deferred) -> Floats:
        z = self._from_grids(xi.take(self.spectrum.columns))
        if self.white is not None:
            z += self.white * xi.take(self.spectrum.dimension + self.sites.local)
        return z

    @functools.cached_property
    def _by_lanes(self) -> LaneFFT | None:
        own = self.spectrum
        if own.dimension > _MOST_BY_LANES or any(radices(n) is None for n in own.periods):
            return None
        return LaneFFT(own.shape, own.periods, own.waves, own.roots)

    def _from_grids(self, xi: Floats) -> Floats:
        if len(xi) == lanes.WIDTH and xi.flags.f_contiguous and self._by_lanes is not None:
            return self._product(self._by_lanes(xi)).T  # They stay in lanes, for the solver.
        z = np.empty((len(xi), len(self.sites.local)))
        if isinstance(self.spectrum, SpreadSpectrum):
            picks, weights = self._spread
            for k in range(len(xi)):
                z[k] = weights @ picks(self.spectrum.apply(xi[k : k + 1]))
            return z
        for part in chunks(len(xi), lanes.WIDTH):
            rows = xi[part]
            if len(rows) > 2 and self._by_lanes is not None:
                grids = self._by_lanes(rows)
                z[part] = self._product(grids).T[: len(rows)]
            elif len(rows) > 2:
                grids = np.array([self.spectrum.apply(row[None]).ravel() for row in rows])
                z[part] = self._product(lanes.pack(grids)[0]).T[: len(rows)]
            else:
                z[part] = [self.weights @ self.spectrum.apply(row[None]).ravel() for row in rows]
        return z

    def _by_waves(self, weights: Floats) -> Floats:
        """Return the gradient with respect to the entries `spectrum.columns` of ξ. Collective."""
        if not isinstance(self.spectrum, SpreadSpectrum):
            return self.spectrum.transpose(summed(self.sites.comm, weights @ self.weights))
        picks, own = self._spread
        return self.spectrum.transpose(np.array([picks.transpose(row) for row in weights @ own]))

    def transpose(self, weights: Floats) -> Floats:
        parts = [self._by_waves(weights)]
        if isinstance(self.spectrum, SpreadSpectrum):
            whole = np.zeros((len(weights), self.spectrum.dimension))
            whole[:, self.spectrum.columns] = parts[0]
            parts = [summed(self.sites.comm, whole)]
        if self.white is not None:
            parts.append(self.sites.from_local(weights * self.white))
        return np.hstack(parts)

    def variance_of(self, weights: Floats) -> float:
        waves = np.square(self._by_waves(weights[None])).sum()
        white = 0.0 if self.white is None else np.square(weights * self.white).sum()
        return self.spectrum.slabs.comm.allreduce(waves) + self.sites.comm.allreduce(white)


def _clipping(change: float) -> tuple[str, ...]:
    return (f"negative spectrum clipped: entries moved by at most {change:.1g}",) if change else ()


def _on_lattice(sites: FieldDofs, kernel: StationaryKernel) -> FFTExpansion:
    lattice = sites.local_lattice
    assert lattice is not None

    def table(slabs: Slabs) -> Floats:
        return slabs.periodic(lambda *lags: lag_table(lattice, kernel, *lags))

    periods = periods_for(lattice.shape, kernel.steps_within_reach(lattice.steps) + 3)
    kinds, lengths = len(lattice.firsts), steps_in_a_length(kernel, lattice.steps)
    spectrum, change = embed(
        grid_comm(sites, periods), table, kinds, lattice.shape, periods, lengths
    )
    flat = np.ravel_multi_index((lattice.kind, *lattice.index.T), (kinds, *lattice.shape))
    picks = (np.ones(len(flat)), flat, np.arange(len(flat) + 1))
    weights = sparse.csr_array(picks, shape=(len(flat), kinds * math.prod(lattice.shape)))
    return FFTExpansion(sites, spectrum, weights, deviation=change, notes=_clipping(change))


def _on_background(sites: FieldDofs, kernel: StationaryKernel, tolerance: float) -> FFTExpansion:
    found, error = fitted_background(sites, kernel, tolerance)
    size, error = " × ".join(map(str, found.grid.shape)), max(error, found.clipped)
    note = f"background grid of {size}: covariances within about {error:.1g}"
    notes = (note, *_clipping(found.clipped))
    return FFTExpansion(sites, found.spectrum, *found.weights(sites), deviation=error, notes=notes)
