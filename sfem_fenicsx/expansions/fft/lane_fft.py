"""The inverse real FFT of a packet of spectra, with one sample in each SIMD lane.

SciPy vectorises over a few lines with narrow registers, and its input and output would have to be
rearranged. This is Stockham's algorithm. A complex number is two consecutive vectors.
"""

import math
from typing import Any

import numpy as np

from sfem_fenicsx.linalg import lanes
from sfem_fenicsx.linalg.vectors import load, store, zero_of
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.runtime.caches import helper, inlined

_SIN_3 = math.sin(2 * math.pi / 3)
_COS_5, _SIN_5 = math.cos(2 * math.pi / 5), math.sin(2 * math.pi / 5)
_COS_10, _SIN_10 = math.cos(4 * math.pi / 5), math.sin(4 * math.pi / 5)


def radices(length: int) -> list[int] | None:
    """The factors of a length, or None if it has a prime factor above five."""
    found = []
    for radix in (4, 2, 3, 5):
        while length % radix == 0:
            found.append(radix)
            length //= radix
    return found if length == 1 else None


class LaneFFT:
    """Maps a packet of ξ to the values on a grid. The arguments are those of `Spectrum`."""

    def __init__(
        self, shape: tuple[int, ...], periods: tuple[int, ...], waves: Ints, roots: Floats
    ) -> None:
        half = (len(roots), *periods[:-1], periods[-1] // 2 + 1)
        self._size = math.prod(half)
        self._waves, self._roots = waves.astype(np.int64), roots.astype(complex).ravel()
        self._passes, first = [], np.arange(self._size).reshape(half)
        for axis, (size, period) in enumerate(zip(shape, periods, strict=True), start=1):
            starts, stride = first.take(0, axis).ravel(), math.prod(half[axis + 1 :])
            turns = np.exp(2j * np.pi * np.arange(period) / period)
            self._passes.append((starts, stride, size, np.array(radices(period), dtype=int), turns))
            first = first.take(np.arange(min(size, half[axis])), axis)  # Cropping saves work.
        self._kinds, width = len(roots), lanes.WIDTH
        counts = 2 * self._size, 4 * max(periods), len(roots) * math.prod(shape)
        xi = lanes.empty(1, 2 * len(roots) * len(waves), width)
        self._arrays = xi, *(lanes.empty(count, width) for count in counts)

    def __call__(self, rows: Floats) -> Floats:
        """Take up to a packet's rows of ξ to values of shape `(grid values, width)`.

        The next call overwrites them. Fresh arrays of this size would cost a page fault each 4 kB.
        """
        xi, x, work, out = self._arrays
        if self._kinds * len(self._waves) < self._size:
            x[:] = 0.0
        _place(self._kinds, self._waves, self._roots, lanes.as_packet(rows, xi), x)
        for one in self._passes[:-1]:
            _complex_lines(*one, x, work)
        _real_lines(*self._passes[-1], x, work, out)
        return out


@inlined
def _get(x: Floats, k: int) -> Any:
    return load(x, 2 * k), load(x, 2 * k + 1)


@inlined
def _put(x: Floats, k: int, z: Any) -> None:
    store(x, 2 * k, z[0])
    store(x, 2 * k + 1, z[1])


@inlined
def _times(z: Any, w: complex) -> Any:
    return z[0] * w.real - z[1] * w.imag, z[0] * w.imag + z[1] * w.real


@inlined
def _plus(a: Any, factor: float, b: Any) -> Any:
    return a[0] + factor * b[0], a[1] + factor * b[1]


@inlined
def _plus_i(a: Any, factor: float, b: Any) -> Any:
    return a[0] - factor * b[1], a[1] + factor * b[0]


@lanes.kernel
def _place(kinds: int, waves: Ints, roots: Floats, xi: Floats, x: Floats) -> None:
    count, size = len(waves), len(x) // (2 * kinds)
    for k in range(count):
        for a in range(kinds):
            total = zero_of(x), zero_of(x)
            for b in range(kinds):
                term = _times(_get(xi, k * kinds + b), roots[(a * kinds + b) * count + k])
                total = _plus(total, 1.0, term)
            _put(x, a * size + waves[k], total)


@helper
def _transform(x: Floats, factors: Ints, turns: Floats) -> int:
    """Transform the start of `x`, with the rest as scratch. Return where the result starts."""
    source, target, s = 0, len(turns), 1
    for radix in factors:
        gap = len(turns) // radix
        for p in range(0, gap, s):
            for q in range(s):
                at, to = source + p + q, target + radix * p + q
                a, b = _get(x, at), _get(x, at + gap)
                if radix == 2:
                    _put(x, to, _plus(a, 1.0, b))
                    _put(x, to + s, _times(_plus(a, -1.0, b), turns[p]))
                elif radix == 3:
                    c = _get(x, at + 2 * gap)
                    both, apart = _plus(b, 1.0, c), _plus(b, -1.0, c)
                    middle = _plus(a, -0.5, both)
                    _put(x, to, _plus(a, 1.0, both))
                    _put(x, to + s, _times(_plus_i(middle, _SIN_3, apart), turns[p]))
                    _put(x, to + 2 * s, _times(_plus_i(middle, -_SIN_3, apart), turns[2 * p]))
                elif radix == 4:
                    c, d = _get(x, at + 2 * gap), _get(x, at + 3 * gap)
                    even, odd = _plus(a, 1.0, c), _plus(b, 1.0, d)
                    left, right = _plus(a, -1.0, c), _plus(b, -1.0, d)
                    _put(x, to, _plus(even, 1.0, odd))
                    _put(x, to + s, _times(_plus_i(left, 1.0, right), turns[p]))
                    _put(x, to + 2 * s, _times(_plus(even, -1.0, odd), turns[2 * p]))
                    _put(x, to + 3 * s, _times(_plus_i(left, -1.0, right), turns[3 * p]))
                else:
                    c, d, e = _get(x, at + 2 * gap), _get(x, at + 3 * gap), _get(x, at + 4 * gap)
                    outer, inner = _plus(b, 1.0, e), _plus(c, 1.0, d)
                    wide, narrow = _plus(b, -1.0, e), _plus(c, -1.0, d)
                    near = _plus(_plus(a, _COS_5, outer), _COS_10, inner)
                    far = _plus(_plus(a, _COS_10, outer), _COS_5, inner)
                    up, down = (
                        _plus(wide, _SIN_10 / _SIN_5, narrow),
                        _plus(wide, -_SIN_5 / _SIN_10, narrow),
                    )
                    _put(x, to, _plus(_plus(a, 1.0, outer), 1.0, inner))
                    _put(x, to + s, _times(_plus_i(near, _SIN_5, up), turns[p]))
                    _put(x, to + 2 * s, _times(_plus_i(far, _SIN_10, down), turns[2 * p]))
                    _put(x, to + 3 * s, _times(_plus_i(far, -_SIN_10, down), turns[3 * p]))
                    _put(x, to + 4 * s, _times(_plus_i(near, -_SIN_5, up), turns[4 * p]))
        source, target, s = target, source, s * radix
    return source


@lanes.kernel
def _complex_lines(
    starts: Ints, stride: int, size: int, factors: Ints, turns: Floats, x: Floats, work: Floats
) -> None:
    """Transform some lines in place, and keep the first `size` values of each."""
    for start in starts:
        for k in range(len(turns)):
            _put(work, k, _get(x, start + k * stride))
        found = _transform(work, factors, turns)
        for k in range(size):
            _put(x, start + k * stride, _get(work, found + k))


@lanes.kernel
def _real_lines(
    starts: Ints, _: int, size: int, factors: Ints, turns: Floats, x: Floats, work: Floats,
    out: Floats,
) -> None:  # fmt: skip
    """Transform half spectra two at a time, as the real and imaginary parts of one line."""
    period = len(turns)
    for line in range(0, len(starts), 2):
        other = min(line + 1, len(starts) - 1)
        for k in range(period // 2 + 1):
            a, b = _get(x, starts[line] + k), _get(x, starts[other] + k)
            if k == 0 or 2 * k == period:
                _put(work, k, (a[0], b[0]))
            else:
                _put(work, k, _plus_i(a, 1.0, b))
                _put(work, period - k, (a[0] + b[1], b[0] - a[1]))
        found = _transform(work, factors, turns)
        for k in range(size):
            store(out, other * size + k, load(work, 2 * (found + k) + 1))
            store(out, line * size + k, load(work, 2 * (found + k)))
