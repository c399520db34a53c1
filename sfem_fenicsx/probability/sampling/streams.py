"""Independent standard normals as a pure function of a seed, a name and a sample index."""

import functools
import hashlib
import json
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from scipy import special

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, Ints, count
from sfem_fenicsx.runtime.caches import inlined, kernel

_BITS, _ZOOM = 10, 5  # The table has 2¹⁰ pieces, and as many again for the outer 2⁻⁵.
_TAIL = 20 << (64 - _BITS)  # A cubic is too rough for the words below this.
_PIECE = 256  # numbers of one row, so that eight rows stay in the first-level cache
_LONG = 12_500  # numbers in a row, beyond which a block of samples is one packet
_CACHED = 40_000  # the size of a block of numbers that stays in the processor's cache

Seed = int | tuple[int, ...]


def checked_seed(seed: Seed | Sequence[int]) -> tuple[int, ...]:
    """The seed as a tuple of non-negative integers."""
    parts = tuple(seed) if isinstance(seed, tuple | list) else (seed,)
    try:
        return tuple(count("seed", part, least=0) for part in parts or (None,))
    except TypeError:
        raise errors.TypeError(
            f"seed must be an integer or a tuple of them, but got {seed!r}."
        ) from None


def _states(seed: Seed, name: str, indices: Iterable[int]) -> Ints:
    """The four words of each index's SFC64 generator."""
    start = json.dumps([checked_seed(seed), name])[:-1]
    texts = (f"{start}, {index:d}]".encode() for index in indices)
    digests = b"".join(hashlib.blake2b(text, digest_size=32).digest() for text in texts)
    return np.frombuffer(digests, "<u8").reshape(-1, 4).astype(np.uint64)


def generator(seed: Seed, name: str, index: int) -> np.random.Generator:
    """The generator of the words from which `normals` makes one row."""
    bits = np.random.SFC64(0)
    bits.state = {**bits.state, "state": {"state": _states(seed, name, [index])[0]}}
    return np.random.Generator(bits)


def normals(seed: Seed, name: str, indices: Sequence[int], dimension: int) -> Floats:
    """ξ of shape `(len(indices), dimension)`. Its leading columns do not depend on `dimension`.

    Each number is Φ⁻¹ of one word of the generator, to 1e-8. NumPy's own normals take several
    times as long, and a rank could not step over those that it does not need. Eight long rows are
    stored by column, which is how the lanes of a solver take them.
    """
    states = _states(seed, name, indices)
    by_column = len(states) == 8 and dimension > _LONG
    xi = np.empty((len(states), dimension), order="F" if by_column else "C")
    _fill(states, xi)
    return xi


def normals_at(seed: Seed, name: str, indices: Sequence[int], columns: Ints) -> Floats:
    """Some columns of `normals`, in ascending order. The other columns are not stored."""
    xi, states = np.empty((len(indices), len(columns))), _states(seed, name, indices)
    cuts = np.arange(0, columns.max(initial=-1) + 1 + _CACHED, _CACHED)
    block, ends = np.empty(_CACHED), np.searchsorted(columns, cuts).tolist()
    for row in range(len(xi)):
        for start, first, last in zip(cuts.tolist(), ends, ends[1:], strict=False):
            _fill(states[row : row + 1], block[None])
            xi[row, first:last] = block[columns[first:last] - start]
    return xi


class Deferred:
    """Rows of ξ that are made only in the columns that a rank asks for.

    Args:
        count: The number of rows.
        dimension: The length of each row.
        take: Computes the given columns, which are in ascending order.
        whole: Computes all columns, if there is a faster way than `take`.
    """

    def __init__(
        self,
        count: int,
        dimension: int,
        take: Callable[[Ints], Floats],
        whole: Callable[[], Floats] | None = None,
    ) -> None:
        self._count, self.dimension, self.take, self._whole = count, dimension, take, whole

    @classmethod
    def drawn(cls, seed: Seed, name: str, indices: Sequence[int], dimension: int) -> "Deferred":
        """The rows that `normals` gives for these arguments."""
        take = functools.partial(normals_at, seed, name, indices)
        return cls(len(indices), dimension, take, lambda: normals(seed, name, indices, dimension))

    @classmethod
    def of(cls, xi: "Floats | Deferred") -> "Deferred":
        """Wrap an array. A `Deferred` is returned unchanged."""
        if isinstance(xi, Deferred):
            return xi
        return cls(len(xi), xi.shape[1], lambda columns: xi[:, columns], lambda: xi)

    @classmethod
    def zero(cls, dimension: int) -> "Deferred":
        """One row of zeros."""
        return cls(1, dimension, lambda k: np.zeros((1, len(k))), lambda: np.zeros((1, dimension)))

    def __len__(self) -> int:
        return self._count

    @functools.cached_property
    def whole(self) -> Floats:
        """All of the columns."""
        return self.take(np.arange(self.dimension)) if self._whole is None else self._whole()

    def leading(self, dimension: int) -> "Deferred":
        """The first `dimension` columns."""
        return Deferred(len(self), dimension, self.take, lambda: self.whole[:, :dimension])

    def mapped(self, function: Callable[[Floats], Floats]) -> "Deferred":
        """The rows with a function applied to each entry."""
        parts = (lambda columns: function(self.take(columns)), lambda: function(self.whole))
        return Deferred(len(self), self.dimension, *parts)

    def combined(self, start: int, dimension: int, weights: Floats) -> "Deferred":
        """The weighted sums of `dimension` consecutive groups of columns, from `start` on."""

        def take(columns: Ints) -> Floats:
            spread = (start + len(weights) * columns[:, None] + np.arange(len(weights))).ravel()
            return self.take(spread).reshape(len(self), len(columns), len(weights)) @ weights

        return Deferred(len(self), dimension, take)


def _fill(states: Ints, out: Floats) -> None:
    """Advance a generator for each row of a contiguous array, and fill the row from it."""
    flat, (across, along) = out.ravel(order="K"), np.array(out.strides, np.uint64) // 8
    tails = np.empty(min(len(flat), 4096 + len(flat) // 100), dtype=np.int64)
    tails = tails[: _quantiles(states, _table(), flat, across, along, tails)]
    flat[tails] = np.sign(flat[tails]) * special.ndtri(np.abs(flat[tails]))


@functools.cache
def _table() -> Floats:
    """Cubics for Φ⁻¹ on equal pieces of (0, ½), and then on as many pieces of its outer part."""
    nodes, pieces = np.array([0.0, 0.2929, 0.7071, 1.0]), np.maximum(np.arange(2**_BITS), 1)
    p = (pieces[:, None] + nodes) / 2 ** (_BITS + 1)
    z = special.ndtri(np.vstack([p, p / 2**_ZOOM]))
    return np.ascontiguousarray(np.linalg.solve(np.vander(nodes, increasing=True), z.T).T)


@kernel
def _quantiles(
    states: Ints, table: Floats, out: Floats, across: int, along: int, tails: Ints
) -> int:
    """Fill `out` with steps of `across` between the generators, and `along` between their numbers.

    The last bit of a word gives the sign. An entry in a far tail gets only its signed probability,
    and its index is added to `tails`, whose count is returned. The generator is written out here,
    since a call to NumPy's generator for each word would double the time.
    """
    u, count = np.uint64, 0
    size = u(len(out) // max(len(states), 1))
    for first in range(u(0), size, u(_PIECE)):
        for stream in range(u(len(states))):
            a, b, c, counter = (
                states[stream, 0],
                states[stream, 1],
                states[stream, 2],
                states[stream, 3],
            )
            k = stream * across + first * along
            for _ in range(min(u(_PIECE), size - first)):
                word = a + b + counter
                a, b, c = b ^ (b >> u(11)), c + (c << u(3)), ((c << u(24)) | (c >> u(40))) + word
                counter += u(1)
                z = _cubic(table, u(0), word)
                if word < u(_TAIL):
                    z = _cubic(table, u(2**_BITS), word << u(_ZOOM))
                    if word < u(_TAIL >> _ZOOM):
                        tails[count], z, count = k, ((word >> u(1)) + 0.5) / 2.0**64, count + 1
                out[k] = u(np.float64(z).view(np.uint64) ^ (~word << u(63))).view(np.float64)
                k += along
            states[stream, 0], states[stream, 1], states[stream, 2], states[stream, 3] = (
                a,
                b,
                c,
                counter,
            )
    return count


@inlined
def _cubic(table: Floats, start: int, word: int) -> float:
    u = np.uint64
    row = start + (word >> u(64 - _BITS))
    t = u((word << u(_BITS) >> u(12)) | u(0x3FF0000000000000)).view(np.float64) - 1.0
    return table[row, 0] + t * (table[row, 1] + t * (table[row, 2] + t * table[row, 3]))
