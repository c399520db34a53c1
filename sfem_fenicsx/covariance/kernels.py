"""Correlation kernels: validated and scaled correlations, and their sums over quadrature points."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from sfem_fenicsx.covariance.exponentials import exponential_sums
from sfem_fenicsx.covariance.sums import block_sums, lag_sums, pack_clouds, pair_sums
from sfem_fenicsx.probability.distributions.correlations import (
    Correlation,
    CorrelationFunction,
    CorrelationSum,
    Exponential,
    SeparableExponential,
    SquaredExponential,
    line_integral,
    metric_of,
)
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, Ints, chunks
from sfem_fenicsx.runtime.parallel.sharing import Key, shared_rows

NEGLIGIBLE = 1e-15
"""A correlation below this counts as zero."""


class Clouds(NamedTuple):
    """The quadrature points of several cells, padded with zero weights to a common length."""

    points: Floats  # (cells, length, gdim)
    weights: Floats  # (cells, length)
    counts: Ints  # (cells,)


def name_of(correlation: object) -> str:
    """The name of a correlation, for use in messages."""
    if isinstance(correlation, Correlation | CorrelationSum):
        return repr(correlation)
    return getattr(correlation, "__name__", None) or type(correlation).__name__


class InvalidCorrelationError(errors.ValueError):
    """A function that was given as a correlation is not a valid correlation."""

    def __init__(self, correlation: object, reason: str) -> None:
        super().__init__(
            f"{name_of(correlation)} is not a valid correlation: {reason}. A correlation is "
            "symmetric and positive semi-definite, with ρ(x, x) = 1."
        )


class Kernel:
    """A user's correlation function, of which nothing is assumed.

    Args:
        correlation: The function ρ(x, y).
        probes: Points of shape `(n, gdim)` that span the domain.
    """

    stationary = False
    is_loose = False
    """Whether cell averages may be integrated by one fixed rule, which is far quicker."""

    def __init__(self, correlation: CorrelationFunction, probes: Floats) -> None:
        self.correlation = correlation
        self.metric, self._probes = np.eye(probes.shape[1]), probes
        self._validate(probes)

    @property
    def key(self) -> Key:
        """The values that define ρ, or None if a user's code defines it."""
        return None

    @property
    def padded_metric(self) -> Floats:
        """The metric, padded with zeros to the three columns that compiled code expects."""
        return np.pad(self.metric, ((0, 0), (0, 3 - len(self.metric))))

    def __call__(self, x: Floats, y: Floats) -> Floats:
        """ρ between points of shape `(..., gdim)` that broadcast."""
        x, y = np.broadcast_arrays(x, y)
        rows = x.reshape(-1, x.shape[-1])
        values = np.asarray(self.correlation(rows, y.reshape(rows.shape)), dtype=float)
        if values.shape != (len(rows),):
            raise errors.ValueError(
                f"The correlation {name_of(self.correlation)} must take two arrays of shape "
                f"{rows.shape}, with one point in each row, and return shape ({len(rows)},), but "
                f"returned {values.shape}."
            )
        if not (np.abs(values) <= 1 + 1e-9).all():
            worst = values[np.argmax(np.abs(values))]
            raise InvalidCorrelationError(self.correlation, f"it takes the value {worst:.6g}")
        return values.reshape(x.shape[:-1])

    def matrix(self, x: Floats, y: Floats) -> Floats:
        """ρ between each point of `x` and each of `y`."""
        values = np.empty((len(x), len(y)))
        for rows in chunks(len(x), 5e4 / max(len(y), 1)):
            values[rows] = self(x[rows, None], y)
        return values

    def sums(self, a: Clouds, b: Clouds, i: Ints, j: Ints, shifts: Floats | None) -> Floats:
        """Σ wₚ w_q ρ(xₚ, y_q + shift) between the clouds `a[i]` and `b[j]`, pair by pair."""
        total = np.zeros(len(i))
        width = b.weights.shape[1]
        for pairs in chunks(len(i), 5e4 / (a.weights.shape[1] * width)):
            y = b.points[j[pairs]] + (0.0 if shifts is None else shifts[pairs, None])
            for rows in chunks(a.weights.shape[1], 5e4 / width):
                rho = self(a.points[i[pairs], rows, None], y[:, None])
                inner = (rho @ b.weights[j[pairs], :, None])[..., 0]
                total[pairs] += (inner * a.weights[i[pairs], rows]).sum(axis=1)
        return total

    def lag_means(self, axes: Floats, lags: Floats, weights: Floats, centres: Floats) -> Floats:
        """Σ w ρ over lags that are given in each cell's `axes` and centred on its centre."""
        means = np.empty(len(axes))
        for part in chunks(len(axes), 1e5 / len(weights)):
            half = np.tensordot(axes[part], lags / 2, (1, 1)).mT
            means[part] = self(centres[part, None] - half, centres[part, None] + half) @ weights
        return means

    @functools.cached_property
    def smooth(self) -> bool:
        """Whether ρ has no cusp at zero lag, so that its samples are differentiable."""
        x = self._probes[:: max(1, len(self._probes) // 20)]
        lags = np.roll(x, 1, axis=0) - x
        drops = 1 - self(x, x + 0.5 ** np.arange(30)[:, None, None] * lags).min(axis=1)
        small = np.flatnonzero(drops[:-1] > 1e-7)
        return not len(small) or drops[small[-1]] > 3.7 * drops[small[-1] + 1]

    def probe_matrix(self, probes: Floats, size: int) -> Floats:
        """ρ at about `size` of the points: some spread over the domain, and a tight cluster."""
        order = np.argsort(np.linalg.norm(probes - probes[len(probes) // 2], axis=1), kind="stable")
        chosen = np.union1d(order[: size // 3], order[:: -(-3 * len(order) // (2 * size))])
        return self.matrix(probes[chosen], probes[chosen])

    def _validate(self, probes: Floats) -> None:
        if getattr(self.correlation, "may_be_indefinite", False):
            return
        rho = self.probe_matrix(probes, 300)
        if np.abs(rho.diagonal() - 1).max() > 1e-9:
            raise InvalidCorrelationError(self.correlation, f"ρ(x, x) is {rho.diagonal().min():g}")
        if np.abs(rho - rho.T).max() > 1e-9:
            raise InvalidCorrelationError(self.correlation, "ρ(x, y) differs from ρ(y, x)")
        lowest = np.linalg.eigvalsh(rho)[0]
        if lowest < -1e-6:
            raise InvalidCorrelationError(
                self.correlation, f"its matrix at {len(rho)} points has the eigenvalue {lowest:.3g}"
            )


class StationaryKernel(Kernel):
    """A `Correlation`, with its profile in a table that compiled code reads.

    The table holds piecewise cubics in √r, a variable in which a cusp at r = 0 is smooth. The
    cubics are accurate to 1e-10 where the profile is smooth.
    """

    stationary = True
    correlation: Correlation

    def __init__(self, correlation: Correlation, probes: Floats) -> None:
        self.correlation = correlation
        self.metric = metric_of(correlation, probes.shape[1])
        self.norm = correlation.norm
        self.reach = self._reach(NEGLIGIBLE)
        """The scaled distance beyond which ρ is zero or negligible."""
        self.compact = not correlation.profile(np.array([1.0, 1.2, 1.5])).any()
        """Whether ρ has compact support that ends at r = 1, where it may have a kink."""
        self._is_exponential = type(correlation) in (Exponential, SeparableExponential)
        self._tables: dict[float, Floats] = {}
        if not self.is_builtin:
            self._validate(probes)

    def _reach(self, negligible: float) -> float:
        r = np.geomspace(1e-3, 1e9, 1201)
        alive = np.flatnonzero(~(np.abs(self.correlation.profile(r)) < negligible))
        return float(np.append(r, np.inf)[alive.max(initial=0) + 1])

    @property
    def is_builtin(self) -> bool:
        """Whether the model is built into this library, and so is known to be valid."""
        return type(self.correlation).__module__ == Correlation.__module__

    @property
    def key(self) -> Key:
        if not self.is_builtin:
            return None
        model, common = self.correlation, {x.name for x in dataclasses.fields(Correlation)}
        own = (getattr(model, x.name) for x in dataclasses.fields(model) if x.name not in common)
        return type(model).__name__, self.is_loose, self.metric, *own

    @functools.cached_property
    def smooth(self) -> bool:
        near, nearer = 1 - self.correlation.profile(np.array([1e-3, 5e-4]))
        return self.norm == 2 and near > 3.7 * nearer

    def factors(self) -> list["StationaryKernel"] | None:
        """The kernel along each coordinate axis, if ρ is their product."""
        model, gram = self.correlation, self.metric @ self.metric.T
        scales = np.sqrt(gram.diagonal())
        if type(model) is SeparableExponential:
            separable = np.allclose(np.abs(self.metric).max(axis=1), scales, rtol=1e-13, atol=0)
        else:
            crossed = np.abs(gram / np.outer(scales, scales) - np.eye(len(gram))).max()
            separable = type(model) is SquaredExponential and crossed < 1e-13
        if not separable:
            return None
        return [StationaryKernel(type(model)(length=1 / s), np.zeros((1, 1))) for s in scales]

    @property
    def lengths(self) -> Floats:
        """Half of the scale of fluctuation along each axis: 1/β in Knabe and Różyński's papers."""
        rates = np.linalg.norm(self.metric, ord=self.norm, axis=1)
        return line_integral(self.correlation) / 2 / rates

    def steps_within_reach(self, steps: Floats, negligible: float = NEGLIGIBLE) -> Floats:
        """The largest lag at which ρ is not negligible, in multiples of each row of `steps`."""
        return self._reach(negligible) * np.linalg.norm(np.linalg.pinv(steps @ self.metric), axis=0)

    def __call__(self, x: Floats, y: Floats) -> Floats:
        return self.correlation(x, y)

    def matrix(self, x: Floats, y: Floats) -> Floats:
        shape = len(x), len(y)
        if not len(x) * len(y):
            return np.empty(shape)
        x, y = (x - y[0]) @ self.metric, (y - y[0]) @ self.metric
        distance = "euclidean" if self.norm == 2 else "cityblock"

        def fill(rows: slice) -> Floats:
            return self.correlation.profile(cdist(x[rows], y, distance))

        if len(x) * len(y) > 6e6:
            key = None if self.key is None else (self.key, x, y)
            return shared_rows("correlations of points", key, shape, 5e4 / len(y), fill)
        values = np.empty(shape)
        for rows in chunks(len(x), 5e4 / len(y)):
            values[rows] = fill(rows)
        return values

    def sums(self, a: Clouds, b: Clouds, i: Ints, j: Ints, shifts: Floats | None) -> Floats:
        origin, metric = a.points[0, 0].copy(), self.padded_metric
        moved = np.zeros((0, 3)) if shifts is None else shifts @ metric
        i, j = np.asarray(i, np.int64, order="C"), np.asarray(j, np.int64, order="C")
        x = pack_clouds(np.ascontiguousarray(a.points), a.weights, origin, metric)
        y = x if b is a else pack_clouds(np.ascontiguousarray(b.points), b.weights, origin, metric)
        if self._is_exponential:
            return exponential_sums(x, a.counts, y, b.counts, i, j, moved, self.norm)
        span = sum(np.abs(v).max(initial=0.0) for v in (x[:, :3], y[:, :3], moved)) * 3
        return pair_sums(x, a.counts, y, b.counts, i, j, moved, *self._lookup(span), self.norm)

    def block_sums(self, clouds: Clouds, rows: slice) -> Floats:
        """`sums` between the clouds `rows` and all clouds from `rows.start` on, in the 2-norm."""
        x = (clouds.points - clouds.points[0, 0]) @ self.padded_metric
        later = (np.ascontiguousarray(a[rows.start :].T) for a in (x.mT, clouds.weights))
        return block_sums(*later, rows.stop - rows.start, *self._lookup(6 * np.abs(x).max()))

    def lag_means(self, axes: Floats, lags: Floats, weights: Floats, _: Floats) -> Floats:
        scaled = np.pad(
            axes @ self.metric, ((0, 0), (0, 3 - axes.shape[1]), (0, 3 - axes.shape[2]))
        )
        columns = np.ascontiguousarray(np.pad(lags, ((0, 0), (0, 3 - lags.shape[1]))).T)
        return lag_sums(
            scaled, columns, weights, *self._lookup(9 * np.abs(scaled).max()), self.norm
        )

    def _lookup(self, span: float) -> tuple[Floats, float]:
        """A table that reaches the scaled distance `span`, and its rows for each unit of √r."""
        if self._is_exponential:
            return np.zeros((0, 4)), 0.0
        end = 1.0 if self.compact else min(self.reach, 4.0 ** np.ceil(np.log2(span + 1e-30) / 2))
        if end not in self._tables:
            self._tables[end] = self._table(end)
        return self._tables[end], (len(self._tables[end]) - 1) / np.sqrt(end)

    def _table(self, end: float) -> Floats:
        """Rows of cubic coefficients on equal steps of √r up to `end`, then a row of zeros."""
        nodes = np.array([0.0, 0.25, 0.75, 1.0])
        for size in 2 ** np.arange(8, 17):
            r = np.square((np.arange(size)[:, None] + np.append(nodes, 0.5)) / size) * end
            rho = self.correlation.profile(r)
            table = np.linalg.solve(np.vander(nodes, increasing=True), rho[:, :4].T).T
            misfit = np.abs(table @ 0.5 ** np.arange(4) - rho[:, 4])
            if misfit[size // 256 : -size // 256].max() < 1e-10:
                break
        return np.vstack([table, np.zeros(4)])

    @functools.cached_property
    def _envelope(self) -> tuple[Floats, Floats]:
        r = np.geomspace(1e-9, 1e6, 3001)
        step = np.minimum(r, 1.0) / 8
        f = [self.correlation.profile(r + k * step) for k in range(4)]
        first, second, third = (np.abs(np.diff(f, k, axis=0)[0]) / step**k for k in (1, 2, 3))
        bound = third + 3 * second / r + 3 * first / r**2 if self.norm == 2 else 5 * third
        return r, np.maximum.accumulate(np.maximum(bound, np.abs(f[0]))[::-1])[::-1]

    def distance_for_bound(self, bound: Floats) -> Floats:
        """The scaled distance beyond which `third_derivative_bound` is below `bound`."""
        r, envelope = self._envelope
        beyond = np.searchsorted(-envelope, -bound, "right") + 1
        return np.append(r, np.inf).take(beyond, mode="clip")

    def third_derivative_bound(self, gap: Floats) -> Floats:
        """A bound on the third derivatives of ρ at scaled distances beyond `gap`."""
        r, bound = self._envelope
        index = np.clip(gap, r[0], r[-1])
        index /= r[0]
        np.log(index, out=index)
        index /= np.log(r[1] / r[0])
        return bound.take(index.astype(np.intp))


class SumKernel(Kernel):
    """A sum of models. Its metric is the metric of the term with the largest variance.

    Attributes:
        terms: The fraction of the variance and the kernel of each term.
    """

    def __init__(self, correlation: CorrelationSum, probes: Floats) -> None:
        self.correlation, self._probes = correlation, probes
        self.terms = [(w, StationaryKernel(x, probes)) for w, x in correlation.checked_terms()]
        self.metric = max(self.terms, key=lambda term: term[0])[1].metric

    @property
    def key(self) -> Key:
        keys = tuple((share, kernel.key) for share, kernel in self.terms)
        return None if any(key is None for _, key in keys) else keys

    def __call__(self, x: Floats, y: Floats) -> Floats:
        return self.correlation(x, y)

    def sums(self, a: Clouds, b: Clouds, i: Ints, j: Ints, shifts: Floats | None) -> Floats:
        return np.sum([w * kernel.sums(a, b, i, j, shifts) for w, kernel in self.terms], axis=0)

    @functools.cached_property
    def smooth(self) -> bool:
        return all(kernel.smooth for _, kernel in self.terms)


def kernel_of(correlation: CorrelationFunction, probes: Floats) -> Kernel:
    """Wrap a model or a user's function for points like `probes`, and check that it is valid."""
    if isinstance(correlation, Correlation):
        return StationaryKernel(correlation, probes)
    if isinstance(correlation, CorrelationSum):
        return SumKernel(correlation, probes)
    if isinstance(correlation, type) or not callable(correlation):
        raise errors.TypeError(
            "correlation must be a model such as Exponential(length=2.0), or a function ρ(x, y) "
            f"of two arrays of points, but got {correlation!r}."
        )
    return Kernel(correlation, probes)
