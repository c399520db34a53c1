"""Independent standard normals as a pure function of a seed, a name and a sample index."""

import functools
import hashlib
import json
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy import special

from sfem_fenicsx.runtime.arrays import Floats, Ints, chunks, count
from sfem_fenicsx.runtime.caches import kernel

_BITS, _TAIL_ROWS = 10, 20
_CACHED = 40_000  # numbers that are worked on while they are still in the cache

Seed = int | tuple[int, ...]


def checked_seed(seed: Seed | Sequence[int]) -> tuple[int, ...]:
    """The seed as a tuple of non-negative integers."""
    parts = tuple(seed) if isinstance(seed, tuple | list) else (seed,)
    try:
        return tuple(count("seed", part, least=0) for part in parts or (None,))
    except TypeError:
        raise TypeError(f"seed must be an integer or a tuple of them, but got {seed!r}.") from None


def _state(seed: tuple[int, ...], name: str, index: int) -> dict[str, Any]:
    digest = hashlib.blake2b(json.dumps([seed, name, index]).encode(), digest_size=32).digest()
    return {"state": np.frombuffer(digest, "<u8")}


def generators(seed: Seed, name: str, indices: Iterable[int]) -> Iterable[np.random.Generator]:
    """Yield the generator of each index. It is one object, valid until the next is asked for."""
    parts = checked_seed(seed)
    bits = np.random.SFC64(0)
    generator, state = np.random.Generator(bits), bits.state
    for index in indices:
        bits.state = {**state, "state": _state(parts, name, int(index))}  # type: ignore[typeddict-item]
        yield generator


def normals(seed: Seed, name: str, indices: Sequence[int], dimension: int) -> Floats:
    """ξ of shape `(len(indices), dimension)`. Its leading columns do not depend on `dimension`.

    Each number is Φ⁻¹ of one word of the generator, to 1e-8. NumPy keeps those words the same from
    release to release, which it does not promise of its normals, and it is three times as fast.
    """
    xi = np.empty((len(indices), dimension))
    drawing = iter(generators(seed, name, indices))
    for rows in chunks(len(xi), _CACHED / max(dimension, 1)):
        for row in xi[rows]:
            row.view(np.uint64)[:] = next(drawing).bit_generator.random_raw(dimension)
        flat = xi[rows].reshape(-1)
        for part in chunks(len(flat), _CACHED):
            tails, small = _quantiles(flat[part].view(np.uint64), _table(), flat[part])
            flat[part][tails] *= special.ndtri(small)
    return xi


@functools.cache
def _table() -> Floats:
    """Cubics for Φ⁻¹ on equal pieces of (0, ½)."""
    nodes = np.array([0.0, 0.2929, 0.7071, 1.0])
    z = special.ndtri((np.maximum(np.arange(2**_BITS), 1)[:, None] + nodes) / 2 ** (_BITS + 1))
    return np.ascontiguousarray(np.linalg.solve(np.vander(nodes, increasing=True), z.T).T)


@kernel
def _quantiles(words: Ints, table: Floats, out: Floats) -> tuple[Ints, Floats]:
    """A word's last bit is the sign. A tail gets only that, and its probability is returned."""
    tails, small, count = np.empty(len(words), dtype=np.int64), np.empty(len(words)), 0
    for k in range(len(words)):
        row = words[k] >> np.uint64(64 - _BITS)
        t = np.int64((words[k] << np.uint64(_BITS)) >> np.uint64(11)) * 2.0**-53
        z = table[row, 0] + t * (table[row, 1] + t * (table[row, 2] + t * table[row, 3]))
        if row < _TAIL_ROWS:
            tails[count], small[count], z = k, ((words[k] >> np.uint64(1)) + 0.5) / 2.0**64, 1.0
            count += 1
        out[k] = z * (2 * np.int64(words[k] & np.uint64(1)) - 1)
    return tails[:count], small[:count]
