"""The ξ of each sample of a Monte Carlo run."""

import math
from collections.abc import Callable, Mapping

import numpy as np
from scipy import special

from sfem_fenicsx.probability.sampling import streams
from sfem_fenicsx.probability.sampling.streams import Deferred
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.arrays import Floats, Ints, count

Blocks = Callable[[int, Ints, int], dict[str, Deferred]]
"""Takes a block's first index, the rows wanted of it and its length to its ξ, by stream."""

SAMPLINGS = ("random", "sobol", "latin")
_LEAST_REPLICATES = 8
_MOST_VARIABLES = 21_201  # that have Sobol direction numbers
_MOST_ENTRIES = 2**24  # in one replicate's design, which bounds the variables that it covers


def one_of_each(blocks: Blocks) -> Callable[[int], dict[str, Deferred]]:
    """A function from a sample's index to its ξ."""
    return lambda index: blocks(index, np.arange(1), 1)


def replicate_size_for(sampling: str, samples: int, given: int | None) -> int | None:
    """The size of one replicate: as given, or such that at least eight of them make the run."""
    if sampling not in SAMPLINGS:
        raise errors.ValueError(f"sampling must be one of {SAMPLINGS}, but got {sampling!r}.")
    if sampling == "random":
        if given is not None:
            raise errors.ValueError('replicate_size= needs sampling="sobol" or "latin".')
        return None
    if given is not None:
        if count("replicate_size", given) & (given - 1) and sampling == "sobol":
            raise errors.ValueError(
                f"Sobol replicates need a power of two, but replicate_size is {given}."
            )
        return given
    most = max(samples // _LEAST_REPLICATES, 1)
    if sampling == "sobol":
        return 2 ** int(math.log2(most))
    return next((size for size in range(most, most // 3, -1) if samples % size == 0), most)


def whole_replicates(samples: int, size: int | None) -> int:
    """The number of samples, rounded up to two or more whole replicates."""
    rounded = samples if size is None else size * max(-(-samples // size), 2)
    if rounded != samples:
        notices.warn(
            f"{samples:,} samples are rounded up to {rounded:,}, in whole replicates of {size:,}."
        )
    return rounded


class Sampler:
    """ξ as a pure function of the sample's index.

    A Sobol or Latin replicate is randomised independently of the others. Its design covers the
    leading variables, taken from each stream in turn, and the rest are random. So such a sample
    depends also on the replicate's size, and on the name and the length of every stream.
    """

    def __init__(
        self, dimensions: Mapping[str, int], seed: tuple[int, ...], kind: str, size: int | None
    ) -> None:
        self._dimensions, self._seed, self._kind, self._size = dimensions, seed, kind, size
        self._cached: tuple[int, Floats] | None = None
        if size is not None:
            most = max(min(_MOST_VARIABLES, _MOST_ENTRIES // size), 1)
            ranks = [np.arange(min(dimension, most)) for dimension in dimensions.values()]
            stream = np.repeat(np.arange(len(ranks)), [len(rank) for rank in ranks])
            stream = stream[np.argsort(np.concatenate(ranks), kind="stable")][:most]
            self._columns = {name: np.flatnonzero(stream == k) for k, name in enumerate(dimensions)}
            self._width = len(stream)

    def __call__(self, first: int, rows: Ints, block: int) -> dict[str, Deferred]:
        """A block that starts at sample `first`. The rows that are not asked for are zero."""
        return {name: self._block(name, first, rows, block) for name in self._dimensions}

    def _block(self, name: str, first: int, rows: Ints, block: int) -> Deferred:
        indices, dimension = (first + rows).tolist(), self._dimensions[name]

        def take(columns: Ints | None = None) -> Floats:
            if columns is None:
                xi = streams.normals(self._seed, name, indices, dimension)
            else:
                xi = streams.normals_at(self._seed, name, indices, columns)
            if self._size is not None:
                designed = self._columns[name]
                designed = (
                    designed if columns is None else designed[columns[columns < len(designed)]]
                )
                for row, index in enumerate(indices):
                    point = self._design(index // self._size, self._size)[index % self._size]
                    xi[row, : len(designed)] = point[designed]
            if len(rows) == block:
                return xi
            padded = np.zeros((block, xi.shape[1]))
            padded[rows] = xi
            return padded

        return Deferred(block, dimension, take, take)

    def _design(self, replicate: int, size: int) -> Floats:
        if self._cached is None or self._cached[0] != replicate:
            from scipy.stats import qmc  # It takes half a second, which most runs need not pay.

            rng = np.random.default_rng(
                streams.generator(self._seed, f"\0{self._kind}", replicate).integers(2**63)
            )
            if self._kind == "sobol":  # Its points are multiples of 2⁻³⁰, zero among them.
                uniform = qmc.Sobol(self._width, bits=30, rng=rng).random(size) + 2.0**-31
            else:
                uniform = qmc.LatinHypercube(self._width, rng=rng).random(size)
            self._cached = (replicate, special.ndtri(np.clip(uniform, 2.0**-53, 1 - 2.0**-53)))
        return self._cached[1]
