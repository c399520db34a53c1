"""A polynomial chaos: its estimates, and the series as a surrogate."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import numpy.typing as npt

from sfem_fenicsx.probability.chaos.polynomials import Basis, Hermite, Series
from sfem_fenicsx.probability.estimators.estimates import Estimate
from sfem_fenicsx.probability.sampling import streams
from sfem_fenicsx.probability.sampling.streams import Seed, checked_seed
from sfem_fenicsx.results.sensitivity.sobol import SobolIndices
from sfem_fenicsx.results.tables import bracketed
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, chunks, count
from sfem_fenicsx.runtime.formatting import counted, percent
from sfem_fenicsx.runtime.memory import require_memory

_FARTHEST = 10.0  # No standard normal comes near it.
_NUMBERS = 1e6  # of ξ at a time


@dataclass(frozen=True)
class Coordinates:
    """The variables of a series: each stream's ξ, or its parts along some directions.

    Attributes:
        dimensions: The length of each stream.
        directions: Orthonormal columns, for the streams that are reduced.
    """

    dimensions: Mapping[str, int]
    directions: Mapping[str, Floats]

    def owners(self) -> list[str]:
        """Each coordinate's stream."""
        counts = {**self.dimensions, **{name: x.shape[1] for name, x in self.directions.items()}}
        return [name for name, n in counts.items() for _ in range(n)]

    def of(self, xi: Mapping[str, Floats]) -> Floats:
        """The coordinates of ξ, which has the shape `(n, dimension)` for each stream."""
        along = self.directions
        return np.hstack([xi[x] @ along[x] if x in along else xi[x] for x in self.dimensions])

    def drawn(self, seed: Seed, rows: slice) -> Floats:
        """The coordinates of some samples of a seed."""
        numbers, sizes = range(rows.start, rows.stop), self.dimensions.items()
        return np.vstack(
            [
                self.of({name: streams.normals(seed, name, numbers[part], n) for name, n in sizes})
                for part in chunks(len(numbers), _NUMBERS / sum(self.dimensions.values()))
            ]
        )

    def spread(self, points: Floats) -> Floats:
        """The shortest ξ with these coordinates, its streams side by side."""
        owners, along = np.array(self.owners(), dtype=object), self.directions
        parts = {name: points[:, owners == name] for name in self.dimensions}
        return np.hstack([p @ along[x].T if x in along else p for x, p in parts.items()])


@dataclass(frozen=True, repr=False)
class PolynomialChaos(SobolIndices):
    """An output's moments and Sobol indices, and a surrogate for it. Print it for a table.

    The estimates are those of the output itself: they count the variance that the series misses,
    and their intervals cover its error. It holds no mesh, and none of its methods is collective.

    Attributes:
        first: As for `SobolIndices`.
        total: As for `SobolIndices`.
        solves: As for `SobolIndices`.
        mean: The output's mean.
        std: The output's standard deviation.
        error: The mean square error of the surrogate over the output's variance, on samples that
            had no part in choosing or fitting its terms. It is 0 if exact, and 1 if useless.
        degree: The highest total degree of a term.
        terms: The number of terms.
    """

    mean: Estimate
    std: Estimate
    error: float
    degree: int
    terms: int
    _series: Series = field(compare=False)
    _families: list[Hermite] = field(compare=False)
    _coordinates: Coordinates = field(compare=False)
    _streams: Mapping[str, str] = field(compare=False)

    def __call__(self, xi: Mapping[str, npt.ArrayLike]) -> Any:
        """The surrogate at given standard normals, which an input's `values` takes to its values.

        Args:
            xi: By the inputs' names, each of shape `(dimension,)` or `(n, dimension)`. A single
                variable also takes a number, or n of them. An input that is left out is at zero,
                its median. Correlated inputs share one ξ, so name any one of them.

        Returns:
            A float for one point, or an array of n.
        """
        given, dimensions = self._checked(xi), self._coordinates.dimensions
        counts = {len(x) for x in given.values() if x.ndim == 2}
        if len(counts) > 1:
            raise errors.ValueError(
                f"xi has {sorted(counts)} points for different inputs. Give each as many, or one."
            )
        values = np.empty(n := max(counts, default=1))
        whole = {x: np.broadcast_to(given.get(x, 0.0), (n, d)) for x, d in dimensions.items()}
        for rows in chunks(n, min(_NUMBERS / sum(dimensions.values()), 10_000)):
            values[rows] = self._at(self._coordinates.of({x: z[rows] for x, z in whole.items()}))
        return values if counts else float(values[0])

    def _checked(self, xi: Any) -> dict[str, Floats]:
        dimensions = self._coordinates.dimensions
        if not isinstance(xi, Mapping):
            raise errors.TypeError(
                f"xi must be a dict from the inputs' names to their ξ, but got a "
                f"{type(xi).__name__}. The inputs and their lengths are {dict(dimensions)}."
            )
        given: dict[str, Floats] = {}
        for name, values in xi.items():
            if (stream := self._streams.get(name, name)) not in dimensions:
                raise errors.KeyError(
                    f"There is no input {name!r}. The inputs are {list(self._streams)}."
                )
            x, d = np.asarray(values, dtype=float), dimensions[stream]
            if d == 1 and x.ndim < 2:
                x = x.reshape(1 if x.size == 1 else (x.size, 1))
            if x.ndim not in (1, 2) or x.shape[-1] != d:
                raise errors.ValueError(
                    f"xi for {name!r} must have shape ({d},) or (n, {d}), but got {x.shape}."
                )
            if not (np.abs(x) <= _FARTHEST).all():
                raise errors.ValueError(
                    f"xi for {name!r} holds {x.flat[np.argmax(np.abs(x))]:g}, which is no standard "
                    "normal. Give ξ, and not the input's value x: for a variable whose "
                    "distribution function is F, ξ = Φ⁻¹(F(x))."
                )
            if not np.array_equal(given.setdefault(stream, x), x):
                raise errors.ValueError(
                    f"The inputs {stream!r} share one ξ, but xi has two. Name one of them."
                )
        return given

    def _at(self, points: Floats) -> Floats:
        return Basis(self._families, points).sum(self._series)

    def sample(self, samples: int, *, seed: Seed) -> Floats:
        """The surrogate at the very ξ that `monte_carlo` draws with this seed.

        The values lack the share `error` of the variance. Small probabilities from them are not
        checked, and are often too low: use a reliability method for those.
        """
        n, key = count("samples", samples), checked_seed(seed)
        require_memory(16.0 * n, f"Keeping {n:,} samples", "Use fewer.")
        return np.concatenate(
            [self._at(self._coordinates.drawn(key, rows)) for rows in chunks(n, 10_000)]
        )

    def __repr__(self) -> str:
        lines = [
            f"Polynomial chaos from {self.solves:,} solves: {counted(self.terms, 'term')}, up to "
            f"degree {self.degree}",
            f"cross-validated error: {percent(self.error)} of the variance",
        ]
        for label, x in (("mean", self.mean), ("std", self.std)):
            width = max(float(np.ptp(x.interval or ())), 1e-4 * self.std)
            lines.append(f"{label} (95 % interval): {bracketed(x, 2 * width)}")
        return "\n".join([*lines, "", self._table()])
