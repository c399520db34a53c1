"""A stationary field on a periodic grid, whose covariance the FFT makes diagonal."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.runtime.caches import kernel

_FREE_SIZE = 2**18  # A grid may be padded to this many values, or to four times its least.
_LEADING = 1024  # waves that come first in ξ, by falling variance
_ROUNDING = 1e-11

Table = Callable[[tuple[int, ...]], Floats]
"""The covariances on a grid with some periods, with shape `(kinds, kinds, *periods)`."""


@dataclass(eq=False)
class Spectrum:
    """Takes ξ, as the real and imaginary parts of waves, to values of several kinds on a grid.

    Attributes:
        shape: The part of the periodic grid that is used.
        periods: The whole grid.
        waves: The flat index of each wave that has any variance, in the FFT's half spectrum.
        roots: Each such wave's square root of the spectrum, with shape `(kinds, kinds, waves)`.
    """

    shape: tuple[int, ...]
    periods: tuple[int, ...]
    waves: Ints
    roots: Floats

    @property
    def dimension(self) -> int:
        """The length of ξ."""
        return 2 * len(self.roots) * len(self.waves)

    def covariances(self) -> Floats:
        """Those that the values have, at each lag: `(kinds, kinds, *periods)`."""
        S = np.zeros((len(self.roots), *self._half), dtype=complex)
        products = np.einsum("acw,bcw->abw", self.roots.conj(), self.roots)
        S.reshape(*products.shape[:2], -1)[..., self.waves] = products
        return fft.irfftn(S * _copies(self.periods[-1]), self.periods, norm="forward")

    @functools.cached_property
    def _half(self) -> tuple[int, ...]:
        return (len(self.roots), *self.periods[:-1], self.periods[-1] // 2 + 1)

    def apply(self, xi: Floats, out: Floats) -> None:
        """Write the values into `out`, of shape `(samples, kinds × grid)`."""
        kinds = len(self.roots)
        noise = np.ascontiguousarray(xi).view(complex).reshape(len(xi), -1, kinds)
        x = np.zeros((len(xi), kinds, math.prod(self._half[1:])), dtype=complex)
        _place(self.roots, self.waves, noise, x)
        x = x.reshape(len(xi), *self._half)
        for axis, size in enumerate(self.shape[:-1], start=2):  # What is not used is dropped early.
            x = fft.ifft(x, axis=axis, norm="forward", overwrite_x=True)
            x = x[(slice(None),) * axis + (slice(size),)]
        values = fft.irfft(x, self.periods[-1], norm="forward", overwrite_x=True)
        out.reshape(len(xi), kinds, *self.shape)[:] = values[..., : self.shape[-1]]

    def transpose(self, weights: Floats) -> Floats:
        """The transpose of `apply`."""
        x = weights.reshape(len(weights), len(self.roots), *self.shape)
        spectrum = fft.rfftn(x, self.periods) * _copies(self.periods[-1])
        at_waves = spectrum.reshape(len(x), len(self.roots), -1)[..., self.waves]
        noise = np.einsum("abw,naw->nwb", self.roots.conj(), at_waves)
        return np.ascontiguousarray(noise).view(float).reshape(len(x), -1)


@kernel
def _place(roots: Floats, waves: Ints, noise: Floats, out: Floats) -> None:
    for sample in range(len(noise)):
        for a in range(len(roots)):
            for b in range(len(roots)):
                for k in range(len(waves)):
                    out[sample, a, np.uint64(waves[k])] += roots[a, b, k] * noise[sample, k, b]


def lags_within(shape: tuple[int, ...]) -> tuple[Ints, ...]:
    """The index that takes the lags from 1 − n to n − 1 out of a periodic table."""
    return np.ix_(*(np.arange(1 - n, n) for n in shape))


def _copies(period: int) -> Floats:
    """How many waves of the whole spectrum each one of the half spectrum's last axis stands for."""
    return np.where(2 * np.arange(period // 2 + 1) % period == 0, 1.0, 2.0)


def embed(
    table: Table,
    shape: tuple[int, ...],
    periods: tuple[int, ...],
    lengths: Floats,
    enough: float = _ROUNDING,
) -> tuple[Spectrum, float]:
    """Pad a grid until its spectrum is not negative, or else clip that.

    Args:
        table: The covariances.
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
        covariances = table(periods)
        S = fft.rfftn(covariances, periods).conj() / math.prod(periods)
        S = np.moveaxis(S.reshape(*S.shape[:2], -1), -1, 0)
        values, vectors = (
            (S[:, 0].real, np.ones((1, 1, 1))) if len(S[0]) == 1 else np.linalg.eigh(S)
        )
        copies = np.resize(_copies(periods[-1]), len(S))
        negative = -(np.minimum(values, 0).sum(axis=1) @ copies)
        # More padding costs time in every sample, so it must earn its place.
        if best is None or negative < best[0] / 2:
            best = (negative, periods, covariances, values, vectors, copies)
        # The axes that span the fewest correlation lengths grow first.
        spans = np.where(np.array(shape) > 1, np.array(periods) / lengths, np.inf)
        grown = np.where(spans < 1.4 * spans.min(), 1.4 * np.array(periods), periods)
        periods = tuple(fft.next_fast_len(math.ceil(n), real=True) for n in grown)
        if negative < enough or math.prod(periods) > most or max(shape) == 1:
            break
    negative, periods, covariances, values, vectors, copies = best
    values = np.where(values > 1e-16 * values.max(), values, 0.0)
    roots = (vectors * np.sqrt(values)[:, None]) @ vectors.conj().mT
    if negative >= _ROUNDING:  # Clipping has added variance, which is taken off again.
        target = covariances.reshape(*covariances.shape[:2], -1)[..., 0].diagonal()
        roots *= np.sqrt(target / ((np.abs(roots) ** 2).sum(axis=2).T @ copies))[:, None]
    power = values.sum(axis=1)
    waves = np.flatnonzero(power)
    # Equal powers are rounded together, so that they go by their index.
    rank = np.argsort(-np.round(np.log(power[waves]), 4), kind="stable")[:_LEADING]
    waves = np.append(waves[rank], np.delete(waves, rank))
    roots = np.moveaxis(roots[waves] / np.sqrt(copies[waves, None, None]), 0, -1)
    spectrum = Spectrum(shape, periods, waves, np.ascontiguousarray(roots))
    if negative < _ROUNDING:
        return spectrum, 0.0
    misfit = np.abs(spectrum.covariances() - covariances)
    return spectrum, float(misfit.max(axis=(0, 1))[lags_within(shape)].max())
