"""Mixtures of normal densities in ξ, from which to sample a region of failure.

The means of the components lie in a low-dimensional subspace. A *point* is a row of the coordinates
of ξ in that subspace, followed by the squared length of the rest of ξ, which is all that the
densities need. φ is the standard normal density.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import special

from sfem_fenicsx.runtime.arrays import Floats

_LEAST_VARIANCE = 0.55  # At a half, the weights' variance is infinite.
_MANY = 10  # With fewer variables than this, a component is never narrower than φ.
_CLIPPED = 8  # This many of the largest weights are made equal, so that no fit rests on one point.


class Component(NamedTuple):
    """An isotropic normal density.

    Attributes:
        mean: The coordinates of the mean in the subspace.
        scale: The standard deviation.
        share: The weight of the component in a mixture.
        axis: A unit vector along which a fit may move the mean freely, or zero for no such
            direction. The default is the direction of the mean.
    """

    mean: Floats
    scale: float = 1.0
    share: float = 1.0
    axis: Floats | None = None

    def distance(self, other: "Component", dimension: int) -> float:
        """The approximate distance between typical samples of two components, in units of σ."""
        spread = abs(self.scale / other.scale - 1) * dimension**0.5
        return float(np.linalg.norm(self.mean - other.mean)) + spread

    def fitted(self, points: Floats, logs: Floats, dimension: int) -> "Component":
        """The component fitted to weighted points. `logs` are the logarithms of the weights.

        Noise in the mean multiplies the variance of the weights by exp(|noise|²). The James-Stein
        rule therefore shrinks the change of scale and the part of the mean that is not along the
        axis.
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
    """A mixture density q. The weights of its components are scaled to sum to one.

    Attributes:
        means: The means of the components, of shape `(components, coordinates)`.
        dimension: The length of ξ.
    """

    def __init__(self, components: Iterable[Component], dimension: int) -> None:
        means, scales, shares, _ = zip(*components, strict=True)
        self.means, self.scales, self.dimension = np.array(means), np.array(scales), dimension
        self.shares = np.array(shares) / sum(shares)

    def component_ratios(self, points: Floats) -> Floats:
        """ln(component density / φ), of shape `(points, components)`."""
        t, s2 = points[:, :-1], self.scales**2
        squares = np.einsum("ij,ij->i", t, t)[:, None] + points[:, -1:]
        shift = (t @ self.means.T - (self.means**2).sum(axis=1) / 2) / s2
        return shift + squares * (1 - 1 / s2) / 2 - self.dimension * np.log(self.scales)

    def log_ratio(self, points: Floats) -> Floats:
        """ln(q / φ). A sample's weight is φ / q."""
        return np.logaddexp.reduce(self.component_ratios(points) + np.log(self.shares), axis=1)

    def log_memberships(self, points: Floats) -> Floats:
        """The log probability that each point belongs to each component, for equal weights."""
        ratios = self.component_ratios(points)
        return special.log_softmax(ratios, axis=1) if len(points) else ratios


def effective_size(weights: Floats) -> float:
    """The effective sample size of some weights, (Σ w)² / Σ w²."""
    top = weights.max(initial=0.0)
    return float((weights / top).sum() ** 2 / ((weights / top) ** 2).sum()) if top else 0.0


class Pool:
    """The failing samples of several densities q, each weighted by φ / Σ (sample count × q).

    Attributes:
        points: The samples.
        logs: The logarithms of the weights. The sum of the weights estimates the probability.
    """

    def __init__(self, coordinates: int) -> None:
        self.points, self.logs = np.zeros((0, coordinates + 1)), np.zeros(0)
        self._sampled: list[tuple[Mixture, float]] = []

    def add(self, mixture: Mixture, count: int, failing: Floats) -> None:
        """Add the failing points among `count` samples of a density."""
        self._sampled.append((mixture, np.log(count)))
        old = np.logaddexp(-self.logs, mixture.log_ratio(self.points) + np.log(count))
        new = np.logaddexp.reduce([q.log_ratio(failing) + n for q, n in self._sampled])
        self.points, self.logs = np.vstack([self.points, failing]), -np.append(old, new)

    @property
    def probability(self) -> float:
        """A rough estimate of the probability of failure."""
        return float(np.exp(self.logs).sum())

    @property
    def shares(self) -> Floats:
        """Each sample's fraction of the probability."""
        return np.exp(self.logs - np.logaddexp.reduce(self.logs))

    def weights_under(self, log_ratios: Floats) -> Floats:
        """The weights φ / q under another density q, divided by the probability of failure."""
        return np.exp(np.minimum(-log_ratios - np.logaddexp.reduce(self.logs), 50.0))
