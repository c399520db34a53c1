"""Weighted sums of a correlation over pairs of point clouds: the inner loop of every integral."""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from sfem_fenicsx.probability.correlations import Correlation, CorrelationFunction
from sfem_fenicsx.runtime.arrays import Floats, Ints, chunks
from sfem_fenicsx.runtime.caches import kernel

NEGLIGIBLE = 1e-15
"""A correlation below this counts as zero."""


class Clouds(NamedTuple):
    """Weighted points for each of several cells, padded with zero weights to one length."""

    points: Floats  # (cells, length, gdim)
    weights: Floats  # (cells, length)
    counts: Ints  # (cells,)


def name_of(correlation: Any) -> str:
    """How messages call a correlation."""
    if isinstance(correlation, Correlation):
        return repr(correlation)
    return getattr(correlation, "__name__", None) or type(correlation).__name__


class InvalidCorrelationError(ValueError):
    """A function is not a correlation."""

    def __init__(self, correlation: Any, reason: str) -> None:
        super().__init__(
            f"{name_of(correlation)} is not a valid correlation: {reason}. A correlation is "
            "symmetric and positive semi-definite, with ρ(x, x) = 1."
        )


class Kernel:
    """A user's correlation function, of which nothing is assumed.

    Args:
        correlation: ρ(x, y).
        probes: Points of shape `(n, gdim)` that span the domain.
    """

    stationary = False

    def __init__(self, correlation: CorrelationFunction, probes: Floats) -> None:
        self.correlation = correlation
        self.metric = np.eye(probes.shape[1])
        self._validate(probes)

    def __call__(self, x: Floats, y: Floats) -> Floats:
        """ρ between points of shape `(..., gdim)` that broadcast."""
        x, y = np.broadcast_arrays(x, y)
        rows = x.reshape(-1, x.shape[-1])
        values = np.asarray(self.correlation(rows, y.reshape(rows.shape)), dtype=float)
        if values.shape != (len(rows),):
            raise ValueError(
                f"The correlation {name_of(self.correlation)} must take two arrays of shape "
                f"{rows.shape}, one point a row, and return shape ({len(rows)},), but returned "
                f"{values.shape}."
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

    def _validate(self, probes: Floats) -> None:
        """Test the function on points spread over the domain, and on a tight cluster."""
        order = np.argsort(np.linalg.norm(probes - probes[len(probes) // 2], axis=1), kind="stable")
        chosen = np.union1d(order[:100], order[:: max(1, len(order) // 200)])
        rho = self.matrix(probes[chosen], probes[chosen])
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

    The table holds cubics in √r, in which a cusp at r = 0 is smooth. They are good to 1e-10 where
    the profile is smooth.
    """

    stationary = True
    correlation: Correlation

    def __init__(self, correlation: Correlation, probes: Floats) -> None:
        self.correlation = correlation
        self.metric = correlation._metric(probes.shape[1])
        self.norm = correlation.norm
        r = np.geomspace(1e-3, 1e9, 1201)
        alive = np.flatnonzero(~(np.abs(correlation.profile(r)) < NEGLIGIBLE))
        self.reach = float(np.append(r, np.inf)[alive.max(initial=0) + 1])
        """The scaled distance beyond which ρ is zero or negligible."""
        self.compact = not correlation.profile(np.array([1.0, 1.2, 1.5])).any()
        """Whether ρ ends at r = 1, where it may have a kink."""
        self._tables: dict[float, Floats] = {}
        if not self.is_builtin:
            self._validate(probes)

    @property
    def is_builtin(self) -> bool:
        """Whether the model is one of this library's, which are known to be valid."""
        return type(self.correlation).__module__ == Correlation.__module__

    def __call__(self, x: Floats, y: Floats) -> Floats:
        return self.correlation(x, y)

    def matrix(self, x: Floats, y: Floats) -> Floats:
        values = np.empty((len(x), len(y)))
        if values.size:
            x, y = (x - y[0]) @ self.metric, (y - y[0]) @ self.metric
            distance = "euclidean" if self.norm == 2 else "cityblock"
            for rows in chunks(len(x), 5e4 / len(y)):
                values[rows] = self.correlation.profile(cdist(x[rows], y, distance))
        return values

    def sums(self, a: Clouds, b: Clouds, i: Ints, j: Ints, shifts: Floats | None) -> Floats:
        origin = a.points[0, 0]
        metric = np.pad(self.metric, ((0, 0), (0, 3 - len(self.metric))))
        x, y = (np.ascontiguousarray(((c.points - origin) @ metric).mT) for c in (a, b))
        moved = np.zeros((0, 3)) if shifts is None else shifts @ metric
        span = sum(np.abs(v).max(initial=0.0) for v in (x, y, moved)) * 3
        end = 1.0 if self.compact else min(self.reach, 4.0 ** np.ceil(np.log2(span + 1e-30) / 2))
        if end not in self._tables:
            self._tables[end] = self._table(end)
        table = self._tables[end]
        first, second = (x, a.weights, a.counts), (y, b.weights, b.counts)
        scale = (len(table) - 1) / np.sqrt(end)
        return _sums(*first, *second, np.int64(i), np.int64(j), moved, table, scale, self.norm)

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

    def third_derivative(self, gap: Floats) -> Floats:
        """A bound on the third derivatives of ρ at scaled distances beyond `gap`."""
        r, bound = self._envelope
        index = np.log(np.clip(gap, r[0], r[-1]) / r[0]) / np.log(r[1] / r[0])
        return bound[index.astype(np.int32)]


def kernel_of(correlation: Any, probes: Floats) -> Kernel:
    """Wrap a model or a user's function for points like `probes`, and check that it is valid."""
    if isinstance(correlation, Correlation):
        return StationaryKernel(correlation, probes)
    if isinstance(correlation, type) or not callable(correlation):
        raise TypeError(
            "correlation must be a model such as Exponential(length=2.0), or a function ρ(x, y) "
            f"of two arrays of points, but got {correlation!r}."
        )
    return Kernel(correlation, probes)


@kernel
def _sums(
    x: Floats,
    x_weights: Floats,
    x_counts: Ints,
    y: Floats,
    y_weights: Floats,
    y_counts: Ints,
    first: Ints,
    second: Ints,
    shifts: Floats,
    table: Floats,
    scale: float,
    norm: int,
) -> Floats:
    totals = np.empty(len(first))
    size = max(512, y.shape[2])
    position, weight = np.empty(size), np.empty(size)
    last = float(len(table) - 1)
    s0 = s1 = s2 = 0.0
    for pair in range(len(first)):
        i, j = first[pair], second[pair]
        if len(shifts):
            s0, s1, s2 = shifts[pair, 0], shifts[pair, 1], shifts[pair, 2]
        n = np.uint64(y_counts[j])
        total, filled = 0.0, np.uint64(0)
        for p in range(x_counts[i]):
            x0, x1, x2, w = x[i, 0, p] - s0, x[i, 1, p] - s1, x[i, 2, p] - s2, x_weights[i, p]
            for q in range(n):
                d0, d1, d2 = x0 - y[j, 0, q], x1 - y[j, 1, q], x2 - y[j, 2, q]
                taxicab = abs(d0) + abs(d1) + abs(d2)
                position[filled + q] = d0 * d0 + d1 * d1 + d2 * d2 if norm == 2 else taxicab**2
                weight[filled + q] = w * y_weights[j, q]
            filled += n
            # The square roots have a loop of their own, which the compiler vectorises.
            if filled + n > size or p == x_counts[i] - 1:
                for k in range(filled):
                    t = np.sqrt(np.sqrt(position[k])) * scale
                    position[k] = t if t < last else last
                for k in range(filled):
                    row = np.uint32(np.int32(position[k]))
                    t = position[k] - row
                    total += weight[k] * (
                        table[row, 0]
                        + t * (table[row, 1] + t * (table[row, 2] + t * table[row, 3]))
                    )
                filled = np.uint64(0)
        totals[pair] = total
    return totals
