"""Independent standard normals as a pure function of a seed, a name and a sample index."""

import functools
import hashlib
import json
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from scipy import special

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, Ints, chunks, count
from sfem_fenicsx.runtime.caches import kernel

_BITS, _TAIL_ROWS = 10, 20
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
    times as long, and a rank could not step over those that it does not need.
    """
    xi, states = np.empty((len(indices), dimension)), _states(seed, name, indices)
    for rows in chunks(len(xi), _CACHED / max(dimension, 1)):
        for part in chunks(dimension, _CACHED):
            flat = xi[rows, part].reshape(-1)  # Whole rows, or a part of one: never a copy.
            tails, small = _quantiles(states[rows], _table(), flat)
            flat[tails] *= special.ndtri(small)
    return xi


def normals_at(seed: Seed, name: str, indices: Sequence[int], columns: Ints) -> Floats:
    """Some columns of `normals`, in ascending order. The other columns are not stored."""
    xi, states = np.empty((len(indices), len(columns))), _states(seed, name, indices)
    cuts = np.arange(0, columns.max(initial=-1) + 1 + _CACHED, _CACHED)
    block, ends = np.empty(_CACHED), np.searchsorted(columns, cuts).tolist()
    for row in range(len(xi)):
        for start, first, last in zip(cuts.tolist(), ends, ends[1:], strict=False):
            tails, small = _quantiles(states[row : row + 1], _table(), block)
            if first < last:
                block[tails] *= special.ndtri(small)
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


@functools.cache
def _table() -> Floats:
    """Cubics for Φ⁻¹ on equal pieces of (0, ½)."""
    nodes = np.array([0.0, 0.2929, 0.7071, 1.0])
    z = special.ndtri((np.maximum(np.arange(2**_BITS), 1)[:, None] + nodes) / 2 ** (_BITS + 1))
    return np.ascontiguousarray(np.linalg.solve(np.vander(nodes, increasing=True), z.T).T)


@kernel
def _quantiles(states: Ints, table: Floats, out: Floats) -> tuple[Ints, Floats]:
    """Advance some generators, and fill an equal part of `out` from each.

    The last bit of a word gives the sign. An entry in a tail gets only its sign, and its index and
    probability are returned. The generator is written out here, since a call to NumPy's generator
    for each word would double the time.
    """
    tails, small, count = np.empty(len(out), dtype=np.int64), np.empty(len(out)), 0
    size, u = len(out) // len(states), np.uint64
    for stream in range(len(states)):
        a, b, c, counter = states[stream]
        for k in range(u(stream * size), u((stream + 1) * size)):
            word = a + b + counter
            a, b, c = b ^ (b >> u(11)), c + (c << u(3)), ((c << u(24)) | (c >> u(40))) + word
            counter += u(1)
            row, t = word >> u(64 - _BITS), np.int64((word << u(_BITS)) >> u(11)) * 2.0**-53
            z = table[row, 0] + t * (table[row, 1] + t * (table[row, 2] + t * table[row, 3]))
            if row < _TAIL_ROWS:
                tails[count], small[count], z = k, ((word >> u(1)) + 0.5) / 2.0**64, 1.0
                count += 1
            out[k] = z * (2 * np.int64(word & u(1)) - 1)
        states[stream, 0], states[stream, 1], states[stream, 2], states[stream, 3] = (
            a,
            b,
            c,
            counter,
        )
    return tails[:count], small[:count]
