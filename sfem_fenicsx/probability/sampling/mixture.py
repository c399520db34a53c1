"""Mixtures of normal densities in ξ, from which to sample a region of failure.

Their means lie in a subspace of few dimensions. A *point* is a row of ξ's coordinates in that
subspace, followed by the squared length of the rest of ξ, which is all that the densities need.
φ is the standard normal density.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import special

from sfem_fenicsx.runtime.arrays import Floats

_LEAST_VARIANCE = 0.55  # At a half, the weights' variance is infinite.
_MANY = 10  # variables, below which a component is never narrower than φ
_CLIPPED = 8  # The largest weights are cut to the least of so many, so that no fit rests on one.


class Component(NamedTuple):
    """An isotropic normal density.

    Attributes:
        mean: Its coordinates.
        scale: Its deviation.
        share: Its weight in a mixture.
        axis: A direction in which a fit may move it freely, of length one or zero. By default that
            of the mean.
    """

    mean: Floats
    scale: float = 1.0
    share: float = 1.0
    axis: Floats | None = None

    def distance(self, other: "Component", dimension: int) -> float:
        """About how many deviations lie between their typical samples."""
        spread = abs(self.scale / other.scale - 1) * dimension**0.5
        return float(np.linalg.norm(self.mean - other.mean)) + spread

    def fitted(self, points: Floats, logs: Floats, dimension: int) -> "Component":
        """The component that is like some points, whose weights have these logarithms.

        Noise in a mean multiplies the weights' variance by exp(its squared length). So all but the
        part along the axis, and the change of scale, are shrunk by James and Stein's rule.
        """
        if len(logs) < 2:
            return self
        weights = np.exp(np.minimum(logs - np.sort(logs)[-min(_CLIPPED, len(logs))], 0.0))
        size, weights = effective_size(weights), weights / weights.sum()
        axis = self.mean / (np.linalg.norm(self.mean) or 1.0) if self.axis is None else self.axis
        mean = weights @ points[:, :-1]
        centred = points[:, :-1] - mean
        across = ((centred**2).sum(axis=1) - (centred @ axis) ** 2) * size / (size - 1)
        free = dimension - float(axis @ axis)
        variance = weights @ (across + points[:, -1]) / free if free > 0.5 else 1.0
        aside = mean - (mean @ axis) * axis
        noise = (len(axis) - axis @ axis) * max(variance, 1.0) / size
        mean -= aside * min(noise / max(aside @ aside, 1e-300), 1.0)
        change = variance - 1
        change *= max(1 - 8 / max(free * size * change**2, 1e-300), 0.0)
        least = _LEAST_VARIANCE if dimension >= _MANY else 1.0
        return self._replace(mean=mean, scale=max(1 + change, least) ** 0.5)


class Mixture:
    """A density q, of components whose shares are scaled to sum to one.

    Attributes:
        means: Shape `(components, coordinates)`.
        dimension: The length of ξ.
    """

    def __init__(self, components: Iterable[Component], dimension: int) -> None:
        means, scales, shares, _ = zip(*components, strict=True)
        self.means, self.scales, self.dimension = np.array(means), np.array(scales), dimension
        self.shares = np.array(shares) / sum(shares)

    def component_ratios(self, points: Floats) -> Floats:
        """The logarithm of each component over φ, with one row for each point."""
        t, s2 = points[:, :-1], self.scales**2
        squares = np.einsum("ij,ij->i", t, t)[:, None] + points[:, -1:]
        shift = (t @ self.means.T - (self.means**2).sum(axis=1) / 2) / s2
        return shift + squares * (1 - 1 / s2) / 2 - self.dimension * np.log(self.scales)

    def log_ratio(self, points: Floats) -> Floats:
        """ln(q / φ). A sample's weight is φ / q."""
        return np.logaddexp.reduce(self.component_ratios(points) + np.log(self.shares), axis=1)

    def log_memberships(self, points: Floats) -> Floats:
        """The logarithm of how much each point belongs to each component, whatever their shares."""
        ratios = self.component_ratios(points)
        return special.log_softmax(ratios, axis=1) if len(points) else ratios


def effective_size(weights: Floats) -> float:
    """The number of equal weights that would be as precise."""
    top = weights.max(initial=0.0)
    return float((weights / top).sum() ** 2 / ((weights / top) ** 2).sum()) if top else 0.0


class Pool:
    """The failing samples of several densities, each weighted by φ over the sum of them all.

    Attributes:
        points: The samples.
        logs: The logarithms of their weights, whose sum estimates the probability.
    """

    def __init__(self, coordinates: int) -> None:
        self.points, self.logs = np.zeros((0, coordinates + 1)), np.zeros(0)
        self._sampled: list[tuple[Mixture, float]] = []

    def add(self, mixture: Mixture, count: int, failing: Floats) -> None:
        """Take the points that fail, among `count` samples of a density."""
        self._sampled.append((mixture, np.log(count)))
        old = np.logaddexp(-self.logs, mixture.log_ratio(self.points) + np.log(count))
        new = np.logaddexp.reduce([q.log_ratio(failing) + n for q, n in self._sampled])
        self.points, self.logs = np.vstack([self.points, failing]), -np.append(old, new)

    @property
    def probability(self) -> float:
        """A rough estimate."""
        return float(np.exp(self.logs).sum())

    @property
    def shares(self) -> Floats:
        """Each sample's part of the probability."""
        return np.exp(self.logs - np.logaddexp.reduce(self.logs))

    def weights_under(self, log_ratios: Floats) -> Floats:
        """The samples' weights over the probability, had they come from another density."""
        return np.exp(np.minimum(-log_ratios - np.logaddexp.reduce(self.logs), 50.0))
