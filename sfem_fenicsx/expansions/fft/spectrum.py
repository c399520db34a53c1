"""A stationary field on a periodic grid, whose covariance the FFT makes diagonal."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from scipy import fft

from sfem_fenicsx.covariance.slabs import Slabs
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.runtime.caches import kernel
from sfem_fenicsx.runtime.memory import require_memory
from sfem_fenicsx.runtime.parallel import exchange
from sfem_fenicsx.runtime.parallel.mpi import raise_on_all_ranks, summed

_FREE_SIZE = 2**18  # A grid may be padded to this many values, or to four times its least size.
_LEADING = 1024  # waves that come first in ξ, by decreasing variance
_ROUNDING = 1e-11

Table = Callable[[Slabs], Floats]
"""Returns a rank's rows of the covariances on a periodic grid: `(kinds, kinds, *periods)`."""


@dataclass(eq=False)
class Spectrum:
    """Maps ξ, the real and imaginary parts of Fourier coefficients, to values on a grid.

    Each grid point has `kinds` values, for example one for each triangle of a divided square.

    Attributes:
        shape: The shape of the part of the periodic grid that is used.
        periods: The shape of the whole periodic grid.
        waves: The flat index of each wave in the FFT's half spectrum, in the order of ξ.
        roots: The square root of the spectrum at each wave, with shape `(kinds, kinds, waves)`.
    """

    shape: tuple[int, ...]
    periods: tuple[int, ...]
    waves: Ints
    roots: Floats

    @functools.cached_property
    def slabs(self) -> Slabs:
        """The distribution of the grid among the ranks."""
        return Slabs(MPI.COMM_SELF, self.periods)

    @property
    def dimension(self) -> int:
        """The length of ξ."""
        return 2 * len(self.roots) * len(self.waves)

    @property
    def columns(self) -> Ints:
        """The indices of the entries of ξ that this rank uses, in increasing order."""
        return np.arange(self.dimension)

    def covariances(self) -> Floats:
        """Return this rank's rows of the values' actual covariances: `(kinds, kinds, *periods)`."""
        kinds, slabs = len(self.roots), self.slabs
        S = np.zeros((kinds, kinds, math.prod(slabs.half)), dtype=complex)
        S[..., self.waves] = np.einsum("acw,bcw->abw", self.roots.conj(), self.roots)
        S = S.reshape(kinds, kinds, *slabs.half)
        S *= slabs.copies
        return slabs.backward(S)

    def apply(self, xi: Floats) -> Floats:
        """Map the `columns` of ξ to this rank's rows of the values: `(samples, kinds, *shape)`."""
        kinds, half = len(self.roots), self.slabs.half
        noise = np.ascontiguousarray(xi).view(complex).reshape(len(xi), len(self.waves), kinds)
        x = np.zeros((len(xi), kinds, math.prod(half)), dtype=complex)
        _place(self.roots, self.waves, noise, x)
        return self.slabs.backward(x.reshape(len(xi), kinds, *half), self.shape)

    def transpose(self, weights: Floats) -> Floats:
        """Apply the transpose of `apply` to flattened weights."""
        n, kinds, slabs = len(weights), len(self.roots), self.slabs
        x = weights.reshape(n, kinds, len(slabs.rows(self.shape[0])), *self.shape[1:])
        spectrum = slabs.forward(x, self.shape[0])
        spectrum *= slabs.copies
        at_waves = spectrum.reshape(n, kinds, math.prod(slabs.half))[..., self.waves]
        noise = np.einsum("abw,naw->nwb", self.roots.conj(), at_waves)
        return np.ascontiguousarray(noise).view(float).reshape(n, 2 * kinds * len(self.waves))


@dataclass(eq=False)
class SpreadSpectrum(Spectrum):
    """One rank's part of a distributed spectrum. Every method is collective.

    `waves` index this rank's part of the half spectrum.

    Attributes:
        comm: The ranks that share the spectrum.
        places: The position of each local wave among all waves, in increasing order.
        count: The total number of waves.
    """

    comm: MPI.Comm
    places: Ints
    count: int

    @functools.cached_property
    def slabs(self) -> Slabs:
        return Slabs(self.comm, self.periods)

    @property
    def dimension(self) -> int:
        return 2 * len(self.roots) * self.count

    @property
    def columns(self) -> Ints:
        each = 2 * len(self.roots)
        return (each * self.places[:, None] + np.arange(each)).ravel()

    @property
    def whole_waves(self) -> Ints:
        """`waves`, as indices of the whole half spectrum."""
        return _in_whole(self.slabs, self.waves)


def _in_whole(slabs: Slabs, waves: Ints) -> Ints:
    line, column = np.divmod(waves, max(slabs.half[-1], 1))
    return line * (slabs.periods[-1] // 2 + 1) + slabs.columns.start + column


@kernel
def _place(roots: Floats, waves: Ints, noise: Floats, out: Floats) -> None:
    for sample in range(len(noise)):
        for a in range(len(roots)):
            for b in range(len(roots)):
                for k in range(len(waves)):
                    out[sample, a, np.uint64(waves[k])] += roots[a, b, k] * noise[sample, k, b]


def embed(
    comm: MPI.Comm,
    table: Table,
    kinds: int,
    shape: tuple[int, ...],
    periods: tuple[int, ...],
    lengths: Floats,
    enough: float = _ROUNDING,
) -> tuple[Spectrum, float]:
    """Pad a grid until its spectrum is non-negative, or else clip the spectrum. Collective.

    Args:
        comm: The ranks that share the grid.
        table: A function that returns the covariances on a periodic grid.
        kinds: The number of values at each grid point.
        shape: The shape of the grid.
        periods: The shape of the smallest periodic grid that holds the grid.
        lengths: The number of grid steps per correlation length along each axis.
        enough: Padding stops once the magnitude of the summed negative eigenvalues is below this.

    Returns:
        The spectrum, and the most that clipping has changed a covariance on the grid.
    """
    best = None
    most = max(_FREE_SIZE, 4 * math.prod(periods))
    while True:
        with raise_on_all_ranks(comm):
            what = f"An FFT grid of {' × '.join(map(str, periods))} points"
            size = 64.0 * kinds**2 * math.prod(periods) / comm.size
            require_memory(size, what, "Distribute the mesh over more ranks, or coarsen it.")
        slabs = Slabs(comm, periods)
        covariances = table(slabs)
        values, vectors = _eigenpairs(slabs.forward(covariances).conj() / math.prod(periods))
        copies = np.broadcast_to(slabs.copies, slabs.half).ravel()
        negative = -comm.allreduce(np.minimum(values, 0).sum(axis=1) @ copies)
        # More padding costs time in every sample, so it must halve the negative part.
        if best is None or negative < best[0] / 2:
            best = (negative, slabs, covariances, values, vectors, copies)
        # The axes that span the fewest correlation lengths grow first.
        spans = np.where(np.array(shape) > 1, np.array(periods) / lengths, np.inf)
        grown = np.where(spans < 1.4 * spans.min(), 1.4 * np.array(periods), periods)
        periods = tuple(fft.next_fast_len(math.ceil(n), real=True) for n in grown)
        if negative < enough or math.prod(periods) > most or max(shape) == 1:
            break
    negative, slabs, covariances, values, vectors, copies = best
    values = np.where(values > 1e-16 * comm.allreduce(values.max(initial=0.0), max), values, 0.0)
    roots = (vectors * np.sqrt(values)[:, None]) @ vectors.conj().mT
    if negative >= _ROUNDING:  # Clipping has added variance, which rescaling removes.
        at_zero = covariances.reshape(kinds, kinds, -1)[..., :1].sum(axis=2).diagonal()
        target = summed(comm, at_zero * (0 in slabs.rows(slabs.periods[0])))
        variances = summed(comm, (np.abs(roots) ** 2).sum(axis=2).T @ copies)
        roots *= np.sqrt(target / variances)[:, None]
    waves, places, count = _ordered(slabs, values.sum(axis=1))
    roots = np.moveaxis(roots[waves] / np.sqrt(copies[waves, None, None]), 0, -1)
    parts = (shape, slabs.periods, waves, np.ascontiguousarray(roots))
    spectrum = Spectrum(*parts) if comm.size == 1 else SpreadSpectrum(*parts, comm, places, count)
    if negative < _ROUNDING:
        return spectrum, 0.0
    misfit = np.abs(spectrum.covariances() - covariances).max(axis=(0, 1))
    lags = [slabs.rows(slabs.periods[0]), *map(np.arange, slabs.periods[1:])]
    within = [np.minimum(x, n - x) < m for x, n, m in zip(lags, slabs.periods, shape, strict=True)]
    return spectrum, comm.allreduce(float(misfit[np.ix_(*within)].max(initial=0.0)), max)


def _eigenpairs(spectrum: np.ndarray) -> tuple[Floats, np.ndarray]:
    """Return the eigenvalues and eigenvectors of each wave's `(kinds, kinds)` matrix."""
    S = np.moveaxis(spectrum.reshape(*spectrum.shape[:2], math.prod(spectrum.shape[2:])), -1, 0)
    return (S[:, 0].real.copy(), np.ones((1, 1, 1))) if len(spectrum) == 1 else np.linalg.eigh(S)


def _ordered(slabs: Slabs, power: Floats) -> tuple[Ints, Ints, int]:
    """Return this rank's waves, their increasing positions in ξ, and the total number of waves.

    The strongest waves come first, and the rest follow by their index in the half spectrum. Waves
    without power keep a position, because rounding decides which they are, and rounding differs
    between processors.
    """
    whole = _in_whole(slabs, np.arange(len(power)))
    # Rounding makes nearly equal powers tie, so that their index decides the order.
    weakness = -np.round(np.log(np.maximum(power, 1e-300)), 4)
    leading = exchange.smallest(slabs.comm, weakness, whole, _LEADING)
    places = whole + len(leading) - np.searchsorted(np.sort(leading), whole)
    _, own, first = np.intersect1d(whole, leading, assume_unique=True, return_indices=True)
    places[own] = first
    waves = np.argsort(places, kind="stable")
    return waves, places[waves], slabs.comm.allreduce(len(power))
