"""Randomised Sobol and Latin designs, as a pure function of a seed.

They are those of SciPy 1.18, bit for bit. SciPy's own are randomised by NumPy's `Generator`, whose
streams may change.
"""

import functools

import numpy as np

from sfem_fenicsx.probability.frozen import FrozenGenerator
from sfem_fenicsx.runtime.arrays import Floats, Ints, chunks

MOST_VARIABLES = 21_201
"""As many as have direction numbers."""

_BITS = 30


def latin(seed: int, size: int, variables: int) -> Floats:
    """A Latin hypercube of shape `(size, variables)`, in (0, 1]."""
    generator = _generator(seed)
    within = generator.uniform(0, 1, (size, variables))
    return (generator.permutations(variables, size).T + 1 - within) / size


def sobol(seed: int, size: int, variables: int) -> Floats:
    """Sobol points of shape `(size, variables)`: multiples of 2⁻³⁰ in [0, 1).

    `size` is a power of two. The digits get a random linear scramble and a shift, as in Matoušek
    (1998), "On the L2-discrepancy for anchored boxes".
    """
    generator, powers = _generator(seed), 2 ** np.arange(_BITS, dtype=np.uint32)
    points = np.empty((size, variables), dtype=np.uint32)
    points[0] = (generator.halves(variables * _BITS) >> 31).reshape(-1, _BITS) @ powers
    directions, digits = _directions(size, variables).copy(), powers[::-1]
    for part in chunks(variables, 256):
        coins = generator.halves((part.stop - part.start) * _BITS**2) >> 31
        # The rows of a lower triangular matrix with a unit diagonal, each as one number.
        rows = (coins.reshape(-1, _BITS, _BITS) @ digits) & ~(digits - 1) | digits
        directions[:, part] = (np.bitwise_count(rows & directions[:, part, None]) & 1) @ digits
    for level, direction in enumerate(directions):  # in the order of the Gray code
        points[2**level : 2 ** (level + 1)] = points[: 2**level][::-1] ^ direction
    return np.multiply(points, 2.0**-_BITS, dtype=float)


def _generator(seed: int) -> FrozenGenerator:
    return FrozenGenerator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(0,))))


@functools.lru_cache(maxsize=1)
def _directions(size: int, variables: int) -> Ints:
    """Joe and Kuo's direction numbers, one row for each doubling of the design."""
    from scipy.stats import qmc  # It takes half a second, which most runs need not pay.

    plain = qmc.Sobol(variables, scramble=False, bits=_BITS).random(size)
    return (plain[2 ** np.arange(1, size.bit_length()) - 1] * 2**_BITS).astype(np.uint32)
