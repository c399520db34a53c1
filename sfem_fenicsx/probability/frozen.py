"""Random choices that are part of a method, and so of every sample.

NumPy keeps the words of its bit generators from release to release, but not what `Generator` makes
of them. These algorithms give what those of NumPy 2.5 give, bit for bit, and must never change.
"""

import decimal
import functools
import math

import numpy as np

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.runtime.caches import kernel

# The ziggurat of exp(−x²/2): where its tail starts, and the area of each of its layers.
_LAYERS, _TAIL, _AREA = 256, 3.654152885361009, 0.004928673233974652
_ROUNDED_AWAY = 38  # the layer whose height NumPy's table does not round to the nearest float


def frozen_generator(seed: int) -> "FrozenGenerator":
    """The generator from which a method makes its fixed choices."""
    return FrozenGenerator(np.random.PCG64(seed))


class FrozenGenerator:
    """A few of the methods of `numpy.random.Generator`, for populations below 2³².

    Attributes:
        bit_generator: The source of 64-bit words.
    """

    def __init__(self, bit_generator: np.random.BitGenerator) -> None:
        self.bit_generator = bit_generator
        self._spare: list[int] = []

    def halves(self, count: int) -> Ints:
        """The next 32-bit words: of each 64-bit one the low half, and then the high half."""
        words = self.bit_generator.random_raw((count - len(self._spare) + 1) // 2)
        halves = words.astype("<u8", copy=False).view("<u4")
        if self._spare:
            halves = np.insert(halves, 0, self._spare)
        self._spare = halves[count:].tolist()
        return halves[:count]

    def uniform(self, low: float, high: float, size: int | tuple[int, ...]) -> Floats:
        """Uniform numbers, from the leading 53 bits of a word each."""
        return low + (high - low) * ((self.bit_generator.random_raw(size) >> 11) * 2.0**-53)

    def permutation(self, n: int) -> Ints:
        """The numbers below `n` in a random order."""
        return self.permutations(1, n)[0]

    def permutations(self, count: int, n: int) -> Ints:
        """What `count` calls of `permutation` give, as rows."""
        rows, done = np.tile(np.arange(n), (count, 1)), 0
        # A swap takes at least one word, so none is drawn in vain.
        while left := count * max(n - 1, 0) - done:
            done = _shuffle(rows, done, self.halves(min(left, 2**18)))
        return rows

    def choice(self, n: int, size: int, *, replace: bool) -> Ints:
        """`size` distinct numbers below `n` in a random order, in memory of the order of `size`.

        Few are chosen as in Bentley and Floyd (1987), "A sample of brilliance", and then shuffled.
        Many are the end of a shuffle of all.
        """
        if replace or not 0 <= size <= n:
            raise errors.ValueError("Only a choice without replacement is frozen.")
        if n > 10_000 and size > n // 50:
            chosen = list(range(n))
        else:
            distinct: dict[int, None] = {}
            for last in range(n - size, n):
                drawn = self._below(last + 1)
                distinct[last if drawn in distinct else drawn] = None
            chosen = list(distinct)
        first = len(chosen) - size
        for last in reversed(range(first, len(chosen))):
            other = self._below(last + 1)
            chosen[last], chosen[other] = chosen[other], chosen[last]
        return np.array(chosen[first:], dtype=np.int64)

    def standard_normal(self, size: int | tuple[int, ...]) -> Floats:
        """Marsaglia and Tsang (2000), "The ziggurat method for generating random variables"."""
        normals = np.empty(size)
        normals.flat = [self._normal() for _ in range(normals.size)]
        return normals

    def _below(self, n: int) -> int:
        """Lemire (2019), "Fast random integer generation in an interval"."""
        while n > 1:
            if not self._spare:
                self._spare = list(divmod(self.bit_generator.random_raw(), 2**32))
            drawn, rest = divmod(self._spare.pop() * n, 2**32)
            if rest >= 2**32 % n:
                return drawn
        return 0

    def _share(self) -> float:
        return (self.bit_generator.random_raw() >> 11) * 2.0**-53

    def _normal(self) -> float:
        widths, heights = _ziggurat()
        while True:
            # From the last bit: 8 for the layer, one for the sign, and 52 for the place.
            word = self.bit_generator.random_raw()
            layer, place = word & 255, (word >> 9) & (2**52 - 1)
            x = place * 2.0**-52 * widths[layer]
            if layer == 0 and x >= _TAIL:
                return (_TAIL + self._beyond_tail()) * (-1 if place & 256 else 1)
            # The base is layer 0, and the others count down from the peak.
            if layer and (layer == 1 or x >= widths[layer - 1]):
                y = heights[layer] + (heights[layer - 1] - heights[layer]) * self._share()
                if y >= math.exp(-0.5 * x * x):
                    continue
            return -x if word & 256 else x

    def _beyond_tail(self) -> float:
        while True:
            x, y = -(1 / _TAIL) * math.log1p(-self._share()), -math.log1p(-self._share())
            if 2 * y > x * x:
                return x


@functools.cache
def _ziggurat() -> tuple[list[float], list[float]]:
    """The layers' widths, and the curve's heights there. `decimal` rounds alike everywhere."""
    exact = decimal.Context(prec=30, traps=[])
    widths, heights = [_TAIL] * _LAYERS, [1.0] * _LAYERS
    for layer in range(_LAYERS - 1, 0, -1):
        x = widths[layer]
        height = exact.exp(exact.create_decimal_from_float(-0.5 * x * x))
        heights[layer] = float(height)
        if layer == _ROUNDED_AWAY:
            heights[layer] = math.nextafter(heights[layer], 1.0)
        if layer > 1:
            top = exact.create_decimal_from_float(heights[layer] + _AREA / x)
            widths[layer - 1] = math.sqrt(-2 * float(exact.ln(top)))
    widths[0] = _AREA / heights[-1]
    return widths, heights


@kernel
def _shuffle(rows: Ints, done: int, halves: Ints) -> int:
    """Go on with Fisher and Yates's shuffle of each row in turn, and count the swaps done."""
    swaps = rows.shape[1] - 1
    row, last = done // swaps, swaps - done % swaps
    for half in halves:
        mask = last
        for shift in (1, 2, 4, 8, 16):
            mask |= mask >> shift
        other = np.int64(half) & mask
        if other <= last:
            rows[row, last], rows[row, other] = rows[row, other], rows[row, last]
            done += 1
            row, last = (row, last - 1) if last > 1 else (row + 1, swaps)
    return done
