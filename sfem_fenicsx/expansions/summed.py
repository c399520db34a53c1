"""Generate a sum of correlation models as a sum of independent fields, each by its own method."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from sfem_fenicsx.covariance.sites import FieldDofs
from sfem_fenicsx.expansions.base import LOCAL, Expansion, Method, expansion_by
from sfem_fenicsx.probability.sampling.streams import Deferred
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, Ints


@dataclass(frozen=True, repr=False)
class TermByTerm(Method):
    """A method that uses a separate method for each term of a sum of models."""

    methods: tuple[Method, ...]

    def _expand(self, sites: FieldDofs) -> Expansion:
        if len(sites.terms) != len(self.methods):
            raise errors.ValueError(
                f"{self!r} is for a sum of {len(self.methods)} models. Leave method= out."
            )
        pairs = zip(self.methods, sites.terms, strict=True)
        return sum_of_terms(sites, [expansion_by(method, term) for method, (_, term) in pairs])

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.methods))


@dataclass(eq=False, repr=False)
class SummedExpansion(Expansion):
    """z = Σ scaleₖ zₖ. The terms' variables are interleaved in ξ, so the leading ones stay first.

    Attributes:
        kept: The variance at the local sites.
    """

    parts: tuple[Expansion, ...]
    scales: tuple[float, ...]
    kept: Floats = field(metadata=LOCAL)

    @property
    def dimension(self) -> int:
        return sum(part.dimension for part in self.parts)

    @functools.cached_property
    def _columns(self) -> list[Ints]:
        sizes = [part.dimension for part in self.parts]
        order = np.argsort(np.concatenate([np.arange(size) for size in sizes]), kind="stable")
        return np.split(np.argsort(order), np.cumsum(sizes)[:-1])

    def apply(self, xi: Floats) -> Floats:
        z = np.zeros((len(xi), len(self.sites.local)))
        for part, scale, columns in zip(self.parts, self.scales, self._columns, strict=True):
            z += scale * part.apply(xi.take(columns, axis=1))
        return z

    def _apply_distributed(self, xi: Deferred) -> Floats:
        z, sizes = np.zeros((len(xi), len(self.sites.local))), [x.dimension for x in self.parts]
        for k, (part, scale) in enumerate(zip(self.parts, self.scales, strict=True)):

            def take(columns: Ints, k: int = k) -> Floats:
                earlier = [np.minimum(columns + (j < k), n) for j, n in enumerate(sizes)]
                return xi.take(np.sum(earlier, axis=0))

            z += scale * part.apply_deferred(Deferred(len(xi), part.dimension, take))
        return z

    def transpose(self, weights: Floats) -> Floats:
        total = np.empty((len(weights), self.dimension))
        for part, scale, columns in zip(self.parts, self.scales, self._columns, strict=True):
            total[:, columns] = part.transpose(scale * weights)
        return total

    def variance_of(self, weights: Floats) -> float:
        return sum(x.variance_of(s * weights) for x, s in zip(self.parts, self.scales, strict=True))

    def variances(self) -> Floats:
        return self.kept


def sum_of_terms(sites: FieldDofs, parts: Sequence[Expansion]) -> Expansion:
    """Add up the expansions of the terms of a sum of correlation models. Collective."""
    shares = np.array([share for share, _ in sites.terms])
    kept = shares @ np.array([part.variances() for part in parts])
    # The truncation error is a covariance matrix, so its largest variance bounds all its entries.
    missing = sites.largest(sites.local_variances - kept)
    deviation = float(shares @ [part.deviation for part in parts] + max(missing, 0.0))
    notes = (f"covariances within about {deviation:.1g}",) if deviation > 1e-9 else ()
    scales = tuple(np.sqrt(shares).tolist())
    return SummedExpansion(sites, tuple(parts), scales, kept, deviation=deviation, notes=notes)
