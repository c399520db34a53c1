"""Weighted samples from one mixture, and the probability that they estimate."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy import linalg

from sfem_fenicsx.probability.estimators.estimates import Estimate, binomial_interval, student
from sfem_fenicsx.probability.sampling import streams
from sfem_fenicsx.probability.sampling.mixture import Component, Mixture, effective_size
from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints
from sfem_fenicsx.runtime.memory import require_memory
from sfem_fenicsx.studies.engine.response import normals_of
from sfem_fenicsx.studies.reliability.failure_modes import WHOLE_SPACE
from sfem_fenicsx.studies.reliability.limit_state import LimitState

_KEPT = 5000  # points, from which a density can learn
_GOLDEN = (5**0.5 - 1) / 2


class Subspace:
    """The coordinates in which a mixture's means lie: all of ξ, or the span of some vectors."""

    def __init__(self, dimension: int, vectors: Sequence[Floats] | None) -> None:
        self._basis: Floats | None = None
        if vectors is None or dimension > WHOLE_SPACE:
            spanned = np.reshape(vectors or [], (-1, dimension)).T
            self._basis = linalg.orth(spanned, 1e-11) if spanned.size else spanned
        self.size = dimension if self._basis is None else self._basis.shape[1]

    def coordinates(self, xi: Floats) -> Floats:
        """The coordinates of a vector, or of each row of a matrix."""
        return xi if self._basis is None else xi @ self._basis

    def points(self, xi: Floats) -> Floats:
        """Rows of ξ, as a `Mixture` takes them."""
        t = self.coordinates(xi)
        return np.column_stack([t, np.einsum("ij,ij->i", xi, xi) - np.einsum("ij,ij->i", t, t)])

    def vectors(self, coordinates: Floats) -> Floats:
        """The inverse of `coordinates`."""
        return coordinates if self._basis is None else coordinates @ self._basis.T


def _rows_of(
    dimensions: Mapping[str, int], seed: tuple[int, ...], mixture: Mixture, means: Floats
) -> Callable[[Ints], Floats]:
    """ξ as a pure function of the index. The components take turns, in their proportions."""
    offset = streams.generator(seed, "\0components", 0).random()
    ends = np.cumsum(mixture.shares)[:-1]

    def rows(indices: Ints) -> Floats:
        k = np.searchsorted(ends, (offset + _GOLDEN * indices) % 1.0)
        return means[k] + mixture.scales[k, None] * normals_of(dimensions, seed, indices)

    return rows


def skewed_estimate(p: float, cv: float, freedom: float) -> Estimate:
    """Estimates of a small probability are skewed, so the interval is symmetric in ln p."""
    factor = math.exp(student(max(freedom, 1.0)) * math.sqrt(math.log1p(cv**2)))
    return Estimate(min(p, 1.0), (min(p / factor, 1.0), min(p * factor, 1.0)))


class Draws:
    """The first samples of one seed from a mixture density. All ranks hold them.

    Attributes:
        outputs: Each sample's output, which is NaN where the solve has failed.
        points: The ξ of the first few thousand, as a `Mixture` takes it.
        rows: Makes the ξ of some indices again.
    """

    def __init__(
        self, limit: LimitState, subspace: Subspace, mixture: Mixture, seed: tuple[int, ...]
    ) -> None:
        self._limit, self._subspace, self.mixture = limit, subspace, mixture
        means = subspace.vectors(mixture.means)
        self.rows = _rows_of(limit.response.model.streams, seed, mixture, means)
        self.outputs, self.points = np.zeros(0), np.zeros((0, subspace.size + 1))
        self._log_ratios = np.zeros(0)

    @classmethod
    def plain(cls, limit: LimitState, seed: tuple[int, ...]) -> "Draws":
        """The samples of `monte_carlo`."""
        origin = Mixture([Component(np.zeros(0))], limit.dimension)
        return cls(limit, Subspace(limit.dimension, None), origin, seed)

    def __len__(self) -> int:
        return len(self.outputs)

    def resize(self, count: int) -> "Draws":
        """Solve more samples, or forget the last ones. Collective."""
        require_memory(64.0 * count, f"Keeping {count:,} samples", "Ask for fewer.")
        for end in (min(count, _KEPT), count):
            if (first := len(self)) < end:
                self._extend(first, end)
        self.outputs, self.points = self.outputs[:count], self.points[:count]
        self._log_ratios = self._log_ratios[:count]
        return self

    def _extend(self, first: int, end: int) -> None:
        def measure(xi: Floats) -> Floats:
            points = self._subspace.points(xi)
            return np.column_stack(
                [self.mixture.log_ratio(points), points[:, : None if end <= _KEPT else 0]]
            )

        found = self._limit.outputs(end - first, lambda k: self.rows(first + k), measure)
        self.outputs = np.append(self.outputs, found[:, 0])
        self._log_ratios = np.append(self._log_ratios, found[:, 1])
        if end <= _KEPT:
            self.points = np.vstack([self.points, found[:, 2:]])

    @property
    def margins(self) -> Floats:
        """The limit state function of each sample."""
        return self._limit.margin_of(self.outputs)

    @property
    def is_plain(self) -> bool:
        """Whether all weights are one."""
        return not self.mixture.means.any() and bool((self.mixture.scales == 1).all())

    def weights(self, chosen: Bools | None = None) -> Floats:
        """φ / q for the samples that fail, or for those chosen, and zero for the others."""
        chosen, weights = self.margins < 0 if chosen is None else chosen, np.zeros(len(self))
        weights[chosen] = np.exp(-self._log_ratios[chosen])
        return weights

    @property
    def effective(self) -> float:
        """The effective sample size of the weights."""
        return effective_size(self.weights())

    @property
    def unsolved(self) -> float:
        """The total probability of the samples whose solves have failed."""
        return float(self.weights(np.isnan(self.outputs)).mean())

    def estimate(self) -> tuple[Estimate, float]:
        """The probability of failure, and its coefficient of variation."""
        weights, n = self.weights(), len(self)
        p = float(weights.mean())
        cv = float((weights / p).std(ddof=1) / math.sqrt(n)) if p else math.inf
        if self.is_plain:
            return Estimate(p, binomial_interval(np.count_nonzero(weights), n)), cv
        if not p:
            return Estimate(0.0, (0.0, 1.0)), cv
        # Where a few weights make most of the scatter, it is known as poorly as from so few. It is
        # too low just when the estimate is, so the interval takes it one standard error higher.
        freedom = effective_size((weights / p - 1) ** 2) or 1.0
        return skewed_estimate(p, cv * (1 + freedom**-0.5), freedom), cv
