"""Independent standard normals as a pure function of a seed, a name and a sample index."""

import hashlib
import json
from collections.abc import Iterable, Sequence

import numpy as np

from sfem_fenicsx.runtime.arrays import Floats, count

Seed = int | tuple[int, ...]


def checked_seed(seed: Seed | Sequence[int]) -> tuple[int, ...]:
    """The seed as a tuple of non-negative integers."""
    parts = tuple(seed) if isinstance(seed, tuple | list) else (seed,)
    try:
        return tuple(count("seed", part, least=0) for part in parts or (None,))
    except TypeError:
        raise TypeError(f"seed must be an integer or a tuple of them, but got {seed!r}.") from None


def _state(seed: tuple[int, ...], name: str, index: int) -> dict[str, int]:
    digest = hashlib.blake2b(json.dumps([seed, name, index]).encode(), digest_size=32).digest()
    return {"state": int.from_bytes(digest[:16]), "inc": int.from_bytes(digest[16:]) | 1}


def generators(seed: Seed, name: str, indices: Iterable[int]) -> Iterable[np.random.Generator]:
    """Yield the generator of each index. It is one object, valid until the next is asked for."""
    parts = checked_seed(seed)
    bits = np.random.PCG64DXSM(0)
    generator, state = np.random.Generator(bits), bits.state
    for index in indices:
        bits.state = {**state, "state": _state(parts, name, int(index))}  # type: ignore[typeddict-item]
        yield generator


def normals(seed: Seed, name: str, indices: Sequence[int], dimension: int) -> Floats:
    """ξ of shape `(len(indices), dimension)`. Its leading columns do not depend on `dimension`."""
    xi = np.empty((len(indices), dimension))
    for row, generator in zip(xi, generators(seed, name, indices), strict=True):
        generator.standard_normal(out=row)
    return xi
