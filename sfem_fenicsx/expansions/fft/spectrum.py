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

_FREE_SIZE = 2**18  # A grid may be padded to this many values, or to four times its least.
_LEADING = 1024  # waves that come first in ξ, by falling variance
_ROUNDING = 1e-11

Table = Callable[[Slabs], Floats]
"""A rank's rows of the covariances on a periodic grid, with shape `(kinds, kinds, *periods)`."""


@dataclass(eq=False)
class Spectrum:
    """Takes ξ, as the real and imaginary parts of waves, to values of several kinds on a grid.

    Attributes:
        shape: The part of the periodic grid that is used.
        periods: The whole grid.
        waves: The flat index of each wave in the FFT's half spectrum, in the order of ξ.
        roots: Each wave's square root of the spectrum, with shape `(kinds, kinds, waves)`.
    """

    shape: tuple[int, ...]
    periods: tuple[int, ...]
    waves: Ints
    roots: Floats

    @functools.cached_property
    def slabs(self) -> Slabs:
        """How the grid is cut among the ranks."""
        return Slabs(MPI.COMM_SELF, self.periods)

    @property
    def dimension(self) -> int:
        """The length of ξ."""
        return 2 * len(self.roots) * len(self.waves)

    @property
    def columns(self) -> Ints:
        """The entries of ξ that this rank takes, in rising order."""
        return np.arange(self.dimension)

    def covariances(self) -> Floats:
        """This rank's rows of those that the values have: `(kinds, kinds, *periods)`."""
        kinds, slabs = len(self.roots), self.slabs
        S = np.zeros((kinds, kinds, math.prod(slabs.half)), dtype=complex)
        S[..., self.waves] = np.einsum("acw,bcw->abw", self.roots.conj(), self.roots)
        S = S.reshape(kinds, kinds, *slabs.half)
        S *= slabs.copies
        return slabs.backward(S)

    def apply(self, xi: Floats) -> Floats:
        """From ξ's `columns` to this rank's rows of the values: `(samples, kinds, *shape)`."""
        kinds, half = len(self.roots), self.slabs.half
        noise = np.ascontiguousarray(xi).view(complex).reshape(len(xi), len(self.waves), kinds)
        x = np.zeros((len(xi), kinds, math.prod(half)), dtype=complex)
        _place(self.roots, self.waves, noise, x)
        return self.slabs.backward(x.reshape(len(xi), kinds, *half), self.shape)

    def transpose(self, weights: Floats) -> Floats:
        """The transpose of `apply`, for values that are flattened."""
        n, kinds, slabs = len(weights), len(self.roots), self.slabs
        x = weights.reshape(n, kinds, len(slabs.rows(self.shape[0])), *self.shape[1:])
        spectrum = slabs.forward(x, self.shape[0])
        spectrum *= slabs.copies
        at_waves = spectrum.reshape(n, kinds, math.prod(slabs.half))[..., self.waves]
        noise = np.einsum("abw,naw->nwb", self.roots.conj(), at_waves)
        return np.ascontiguousarray(noise).view(float).reshape(n, 2 * kinds * len(self.waves))


@dataclass(eq=False)
class SpreadSpectrum(Spectrum):
    """This rank's part of one. `waves` index its part of the half spectrum. All is collective.

    Attributes:
        comm: The ranks that share it.
        places: Each of those waves' place among all, in rising order.
        count: The number of all waves.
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
    """Pad a grid until its spectrum is not negative, or else clip that. Collective.

    Args:
        comm: The ranks that share the grid.
        table: The covariances.
        kinds: Of values at each point.
        shape: The grid.
        periods: The least periodic grid that holds it.
        lengths: The steps in one correlation length.
        enough: The negative part of the spectrum at which to stop padding.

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
        # More padding costs time in every sample, so it must earn its place.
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
    if negative >= _ROUNDING:  # Clipping has added variance, which is taken off again.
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
    """Those of each wave's matrix between the kinds."""
    S = np.moveaxis(spectrum.reshape(*spectrum.shape[:2], math.prod(spectrum.shape[2:])), -1, 0)
    return (S[:, 0].real.copy(), np.ones((1, 1, 1))) if len(spectrum) == 1 else np.linalg.eigh(S)


def _ordered(slabs: Slabs, power: Floats) -> tuple[Ints, Ints, int]:
    """This rank's waves, their rising places in ξ, and the number of all waves.

    The strongest lead, and the rest go by their index in the half spectrum. A wave without power
    has a place too, since rounding decides which those are, and differs between processors.
    """
    whole = _in_whole(slabs, np.arange(len(power)))
    # Equal powers are rounded together, so that they go by their index.
    weakness = -np.round(np.log(np.maximum(power, 1e-300)), 4)
    leading = exchange.smallest(slabs.comm, weakness, whole, _LEADING)
    places = whole + len(leading) - np.searchsorted(np.sort(leading), whole)
    _, own, first = np.intersect1d(whole, leading, assume_unique=True, return_indices=True)
    places[own] = first
    waves = np.argsort(places, kind="stable")
    return waves, places[waves], slabs.comm.allreduce(len(power))
