"""A conditioned field whose trend, standard deviation and scales differ in every sample."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from sfem_fenicsx.covariance.sites import FieldDofs
from sfem_fenicsx.expansions.base import Expansion, Method
from sfem_fenicsx.expansions.conditioning import Conditioned
from sfem_fenicsx.fields.generator import Recipe
from sfem_fenicsx.probability.distributions.marginals import Transform
from sfem_fenicsx.probability.sampling import streams
from sfem_fenicsx.runtime.arrays import Floats, Ints, chunks
from sfem_fenicsx.runtime.parallel.mpi import summed
from sfem_fenicsx.site.fitting.candidates import Candidate
from sfem_fenicsx.site.fitting.posterior import Posterior

_MOST_READINGS = 1000  # A field is conditioned on at most this many readings, the nearest ones.
_WIDEST = (math.log(2.0), math.log(3.0))  # the largest step in ln θ, for 1 and 2 uncertain scales
_NARROWEST = 0.15  # A range of ln θ below this gets one node.
_STEP = 1e-5


@dataclass(frozen=True)
class Prediction(Recipe):
    """The recipe for the predictive z at any sites, conditioned on the readings of `candidate`."""

    candidate: Candidate
    posterior: Posterior
    transformation_error: float

    def expansions(
        self, sites: FieldDofs, method: Method | None
    ) -> tuple[Method, Expansion, Sequence[Expansion]]:
        candidate, posterior = self.candidate, self.posterior
        near = self._near(sites)
        x, X, y = candidate.readings.points[near], candidate.X[near], candidate.y[near]
        noise = candidate.noise[near] * math.exp(-2 * candidate.optimum[0])
        recipe = Recipe(self.options, None, {0: (x, np.zeros(len(x)), noise)})
        heights = candidate.trend_heights(sites.local_points[:, -1]) - candidate.height
        basis, lines = np.vander(heights, X.shape[1], increasing=True), self._lines()
        nodes, means, described = [], [], None
        for log_scales in itertools.product(*lines):
            correlation = candidate.correlation(posterior.values(np.array(log_scales)))
            chosen, base, (node,) = recipe.expansions(sites.with_correlation(correlation), method)
            assert isinstance(node, Conditioned)
            kriged = node.kriged(np.vstack([y, X.T]))
            means.append(np.vstack([kriged[:1], basis.T - kriged[1:]]))
            nodes.append(node)
            if described is None or 2 * len(nodes) <= math.prod(map(len, lines)) + 1:
                described = chosen, base
        assert described is not None
        notes = (
            f"conditioned on {len(x):,} reading{'s' if len(x) > 1 else ''}",
            "the trend and the deviation" + (" and the scales" if lines else "") + " are uncertain",
        )
        deviation = max(node.deviation for node in nodes)
        trend = basis @ candidate.best.trend
        field = Predictive(
            sites, self, lines, nodes, np.array(means), trend, deviation=deviation, notes=notes
        )
        return *described, [field]

    def _near(self, sites: FieldDofs) -> Ints:
        """The readings nearest to a box around the cells, which is the same on any refinement."""
        x, metric = self.candidate.readings.points, sites.kernel.metric
        if len(x) <= _MOST_READINGS:
            return np.arange(len(x))
        axes = [np.linspace(low, high, 21) for low, high in sites.bounds.T]
        box = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
        distances = KDTree((box - x[0]) @ metric).query((x - x[0]) @ metric)[0].round(6)
        return np.sort(np.argsort(distances, kind="stable")[:_MOST_READINGS])

    def _lines(self) -> list[Floats]:
        """For each uncertain scale, the values of its logarithm at which a field is made."""
        posterior = self.posterior
        corners = np.array(list(itertools.product((-3.0, 0.0, 3.0), repeat=2)))
        corners /= np.maximum(np.hypot(*corners.T) / 3, 1)[:, None]
        lines = []
        for logs in posterior.log_scales(corners).T:
            if (span := np.ptp(logs)) < _NARROWEST:
                lines.append(logs[4:5])
            else:
                count = math.ceil(span / _WIDEST[len(posterior.ranges) - 1]) + 1
                lines.append(np.linspace(logs.min(), logs.max(), count))
        return lines


@dataclass(eq=False, repr=False)
class Predictive(Expansion):
    """The predictive z = (y − fitted trend) / fitted σ: the only expansion that is not affine.

    The leading entries of ξ give the parameters. A sample interpolates between the conditioned
    fields at the nodes around its scales, with weights w that add up to one. The kriged means of
    those fields are multiplied by w and their independent residuals by √w, so the sample's
    covariance is the w-weighted sum of their covariances.

    Attributes:
        lines: The values of ln θ at the nodes, for each uncertain scale.
        nodes: The conditioned fields of unit variance and zero mean, in the grid's order.
        means: For each node, the kriged readings, followed by the contribution of each term of the
            trend.
        trend: The fitted trend at the local sites.
    """

    recipe: Prediction
    lines: list[Floats]
    nodes: list[Conditioned]
    means: Floats
    trend: Floats

    @functools.cached_property
    def _parts(self) -> list[slice]:
        """Each node's slice of ξ. Nodes that are never used in the same sample share a slice."""
        index = np.array(list(itertools.product(*(range(len(x)) for x in self.lines))), dtype=int)
        parities = (index % 2) @ 2 ** np.arange(len(self.lines))
        kinds = np.unique(parities, return_inverse=True)[1]
        sizes = np.zeros(kinds.max() + 1, dtype=int)
        np.maximum.at(sizes, kinds, [node.dimension for node in self.nodes])
        starts = self._leading + np.append(0, np.cumsum(sizes))[kinds]
        pairs = zip(starts.tolist(), self.nodes, strict=True)
        return [slice(start, start + node.dimension) for start, node in pairs]

    @property
    def _leading(self) -> int:
        return self.recipe.posterior.dimension + 1

    @property
    def dimension(self) -> int:
        return max(part.stop for part in self._parts)

    def _coefficients(self, xi: Floats) -> tuple[Floats, Floats, Floats]:
        """For each sample, the weights of `means` and of the nodes' residuals, and a constant."""
        log_scales, std, trend = self.recipe.posterior(xi[:, : self._leading - 1])
        roots = np.ones((len(xi), 1))
        for line, logs in zip(self.lines, log_scales.T, strict=True):
            places = np.arange(len(line))
            away = np.abs(np.interp(logs, line, places)[:, None] - places)
            own = np.where(away < 1, np.cos(np.pi / 2 * away), 0.0)
            roots = (roots[:, :, None] * own[:, None]).reshape(len(xi), -1)
        of_means = roots[:, :, None] ** 2 * np.insert(trend, 0, 1.0, axis=1)[:, None]
        error = self.recipe.transformation_error * xi[:, self._leading - 1, None]
        if self.recipe.candidate.logarithmic:
            return of_means, roots * std[:, None], error
        return of_means * np.exp(error)[..., None], roots * std[:, None] * np.exp(error), 0 * error

    def _standard(self, y: Floats) -> Floats:
        return (y - self.trend) * math.exp(-self.recipe.candidate.optimum[0])

    def apply(self, xi: Floats) -> Floats:
        of_means, of_nodes, constant = self._coefficients(xi)
        y = np.tensordot(of_means, self.means, 2) + constant
        for node, part, weights in zip(self.nodes, self._parts, of_nodes.T, strict=True):
            if len(rows := np.flatnonzero(weights)):
                y[rows] += weights[rows, None] * node.apply(xi[rows, part])
        return self._standard(y)

    def gradient(self, xi: Floats, weights: Floats) -> Floats:
        found, steps = self._by_residuals(xi, weights[None])[0], np.eye(self._leading, len(xi))
        ahead, behind = (self.apply(xi + side * _STEP * steps) for side in (1, -1))
        found[: self._leading] = summed(self.sites.comm, (ahead - behind) @ weights) / (2 * _STEP)
        return found

    def transpose(self, weights: Floats) -> Floats:
        """The transpose of the affine map that results with every parameter at its median."""
        return self._by_residuals(np.zeros(self.dimension), weights)

    def _by_residuals(self, xi: Floats, weights: Floats) -> Floats:
        found = np.zeros((len(weights), self.dimension))
        shares = self._coefficients(xi[None])[1][0] * math.exp(-self.recipe.candidate.optimum[0])
        for node, part, share in zip(self.nodes, self._parts, shares, strict=True):
            if share:
                found[:, part] += share * node.transpose(weights)
        return found

    def _over_parameters(self, count: int) -> tuple[Floats, Floats, Floats]:
        """`_coefficients` for a fixed Latin hypercube of the parameters."""
        ranks = streams.normals(0, "\0parameters", range(count), self._leading).argsort(axis=0)
        return self._coefficients(special.ndtri((ranks + 0.5) / count))

    def moments(self, transform: Transform) -> tuple[Floats, Floats]:
        """For given parameters z is Gaussian, so the moments are those of a mixture."""
        of_means, of_nodes, constant = self._over_parameters(count := 4096)
        within = np.array([node.variances() for node in self.nodes])
        within *= math.exp(-2 * self.recipe.candidate.optimum[0])
        base = transform(self.apply(np.zeros((1, self.dimension)))[0])
        first, second = np.zeros((2, len(base)))
        for rows in chunks(count, 1e6 / max(len(base), 1)):
            centres = self._standard(np.tensordot(of_means[rows], self.means, 2) + constant[rows])
            spreads = np.sqrt(np.maximum(of_nodes[rows] ** 2 @ within, 0.0))
            means, stds = transform.moments(centres, spreads)
            first += (means - base).sum(axis=0) / count
            second += ((means - base) ** 2 + stds**2).sum(axis=0) / count
        return base + first, np.sqrt(np.maximum(second - first**2, 0.0))

    def variances(self) -> Floats:
        """The total variance at each site, including the uncertainty of the parameters."""
        of_means, of_nodes, constant = self._over_parameters(count := 512)
        rows = np.column_stack([of_means.reshape(count, -1), constant])
        basis = np.vstack([self.means.reshape(rows.shape[1] - 1, -1), np.ones(len(self.trend))])
        between = np.einsum("in,in->n", np.cov(rows.T) @ basis, basis)
        within = (of_nodes**2).mean(axis=0) @ np.array([node.variances() for node in self.nodes])
        return np.maximum(between + within, 0.0) * math.exp(-2 * self.recipe.candidate.optimum[0])
