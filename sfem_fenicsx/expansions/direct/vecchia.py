"""Vecchia's approximation: a sparse factor of the inverse covariance, from nearest neighbours."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from sfem_fenicsx.covariance.kernels import name_of
from sfem_fenicsx.covariance.sites import FieldDofs
from sfem_fenicsx.expansions.accuracy import entry_error, fixed_normals
from sfem_fenicsx.expansions.base import Expansion, Method
from sfem_fenicsx.runtime import caches, notices
from sfem_fenicsx.runtime.arrays import Floats, Ints, chunks, count
from sfem_fenicsx.runtime.memory import require_memory
from sfem_fenicsx.runtime.parallel.sharing import Task, shared_once, shared_stages

_WORTH_SHARING = 2000  # values
_SIDE_BY_SIDE = 64  # matrices that are factorised in one loop


@dataclass(frozen=True, kw_only=True, repr=False)
class Vecchia(Method):
    """Draw the dofs from coarse to fine, each conditioned on its nearest previously drawn dofs.

    This is sequential Gaussian simulation along a fixed path, with one variable per dof. It suits
    rough fields on any mesh, however long, anisotropic or rotated their correlation, and it
    preserves the small differences between nearby points. The set-up measures the error in some
    rows of the covariance, and warns if it exceeds 0.02.

    Args:
        neighbours: The number of earlier values on which each value is conditioned. The set-up time
            grows as the square of this number.
    """

    neighbours: int = 30

    def __post_init__(self) -> None:
        count("neighbours", self.neighbours)

    def _expand(self, sites: FieldDofs) -> Expansion:
        found = self.attempt(sites)
        if found.deviation > 0.02:
            notices.warn(
                f"{self!r} is off by about {found.deviation:.2g} in the covariances of "
                f"{name_of(sites.kernel.correlation)}. Give it more neighbours=, or for a smooth "
                "correlation use KarhunenLoeve()."
            )
        return found

    def attempt(self, sites: FieldDofs) -> Expansion:
        n, m = len(sites), min(self.neighbours, len(sites))
        require_memory(24.0 * n * m, f"{m} neighbours of {n:,} values", "Use fewer neighbours=.")
        x = (sites.points - sites.points[0]) @ sites.kernel.metric
        # A fixed jitter breaks the ties of a regular mesh, which rounding would break otherwise.
        x = x + 1e-7 * (np.ptp(x) or 1.0) * fixed_normals(x.size).reshape(x.shape)
        order, near = shared_once(
            "the neighbours",
            (x,) if n > _WORTH_SHARING else None,
            [((n,), np.int64), ((n, m), np.int32)],
            lambda: _path(x, m),
        )
        weights, deviations = _all_regressions(sites, order, near, x)
        found = VecchiaExpansion(sites, order, np.maximum(near, 0), weights, deviations)
        found.deviation = 1.5 * entry_error(found)  # The rows that were not tried may be worse.
        found.notes = (f"covariances within about {found.deviation:.1g}",)
        return found


@dataclass(eq=False, repr=False)
class VecchiaExpansion(Expansion):
    """yₖ = weightsₖ · y[nearₖ] + deviationsₖ ξₖ, where yₖ is z at the site `order[k]`."""

    order: Ints
    near: Ints
    weights: Floats
    deviations: Floats

    @property
    def dimension(self) -> int:
        return len(self.order)

    def apply(self, xi: Floats) -> Floats:
        z = np.empty(xi.shape)
        for rows in chunks(len(xi), 16):
            y = np.ascontiguousarray((xi[rows] * self.deviations).T)
            _forwards(self.near, self.weights, y)
            z[rows, self.order] = y.T
        return self.sites.at_local(z)

    def transpose(self, weights: Floats) -> Floats:
        y = np.ascontiguousarray(self.sites.from_local(weights).T[self.order])
        _backwards(self.near, self.weights, y)
        return np.ascontiguousarray(y.T * self.deviations)


@caches.kernel
def _forwards(near: Ints, weights: Floats, y: Floats) -> None:
    for k in range(len(y)):
        for p in range(near.shape[1]):
            j, w = near[k, p], weights[k, p]
            for sample in range(y.shape[1]):
                y[k, sample] += w * y[j, sample]


@caches.kernel
def _backwards(near: Ints, weights: Floats, y: Floats) -> None:
    for k in range(len(y) - 1, -1, -1):
        for p in range(near.shape[1]):
            j, w = near[k, p], weights[k, p]
            for sample in range(y.shape[1]):
                y[j, sample] += w * y[k, sample]


def _path(x: Floats, m: int) -> tuple[Ints, Ints]:
    """Return the order of the points, and the positions in it of each point's m neighbours."""
    order = _coarse_to_fine(x)
    near = _earlier_neighbours(x[order], m)
    _widen(near, x[order])
    return order, near


def _coarse_to_fine(x: Floats) -> Ints:
    """Order the points so that each box of ever finer grids gets one before any gets a second."""
    shuffled = np.argsort(fixed_normals(len(x)), kind="stable")
    unit = (x[shuffled] - x.min(axis=0)) / (1.001 * np.ptp(x, axis=0).max() or 1.0)
    level = np.full(len(x), 40)
    for k in range(40):
        boxes = round(2 ** (k / 2))
        keys = np.ravel_multi_index(tuple((unit * boxes).astype(int).T), (boxes,) * x.shape[1])
        by_level = np.argsort(level, kind="stable")
        first = by_level[np.unique(keys[by_level], return_index=True)[1]]
        level[first] = np.minimum(level[first], k)
        if level.max() < 40:
            break
    return shuffled[np.argsort(level, kind="stable")]


def _earlier_neighbours(x: Floats, m: int) -> Ints:
    """Return up to m nearest earlier points for each point, padded with −1."""
    near, start = np.full((len(x), m), -1, dtype=np.int32), 1
    while start < len(x):
        stop = min(max(start + start // 4, start + 1), len(x))
        tree, k = KDTree(x[:stop]), min(2 * m + 1, stop)
        for part in chunks(stop - start, 2e4):
            rows = np.arange(start, stop)[part]
            found = tree.query(x[rows], k)[1]
            found[found >= rows[:, None]] = -1
            kept = np.argsort(found < 0, axis=1, kind="stable")[:, :m]
            near[rows, : kept.shape[1]] = np.take_along_axis(found, kept, axis=1)
        start = stop
    return near


def _widen(near: Ints, x: Floats) -> None:
    """Take the last third of the neighbours from a coarser level, for accuracy at long lags."""
    m = near.shape[1]
    kept, start = m - m // 3, 8 * m
    while start < len(x) and kept < m:
        tree, rows = KDTree(x[: start // 8]), np.arange(start, min(2 * start, len(x)))
        for part in chunks(len(rows), 1e7 / m**2):
            found = tree.query(x[rows[part]], m)[1]
            known = (found[:, :, None] == near[rows[part], None, :kept]).any(axis=2)
            new = np.argsort(known, axis=1, kind="stable")[:, : m - kept]
            near[rows[part], kept:] = np.take_along_axis(found, new, axis=1)
        start *= 2


def _all_regressions(sites: FieldDofs, order: Ints, near: Ints, x: Floats) -> list[Floats]:
    """Return the regression weights and residual standard deviation of every value. Collective."""
    n, m = near.shape
    key = sites.averages.key() if sites.averaged else sites.kernel.key
    defining = key, sites.averaged, sites.lattice is None, sites.points, sites.variances, x, near

    def write(weights: Floats, deviations: Floats, rows: Ints) -> None:
        weights[rows], deviations[rows] = _regressions(sites, order, near[rows], rows)

    def plan(weights: Floats, deviations: Floats) -> Iterator[list[Task]]:
        # Neighbours share most of their pairs, so nearby values go into one batch.
        by_place = KDTree(x[order]).indices
        parts = chunks(n, 8e6 / m**2)
        yield [functools.partial(write, weights, deviations, by_place[part]) for part in parts]

    worth, layouts = key is not None and n > _WORTH_SHARING, [((n, m), float), ((n,), float)]
    return shared_stages("regressions on neighbours", defining if worth else None, layouts, plan)


def _regressions(sites: FieldDofs, order: Ints, near: Ints, rows: Ints) -> tuple[Floats, Floats]:
    """Regress some values on their neighbours. Return weights and residual standard deviations."""
    group = np.column_stack([near, rows])
    which, variances = np.where(group < 0, -1, order[group]), sites.variances[order[group]]
    first, second, places = _distinct_pairs(which)
    values, jitter = np.append(sites.between(first, second), 0.0), np.full(len(rows), 1e-10)
    weights, left = _regress(values, places, variances, jitter)
    # The errors of a quadrature, or rounding, can make a nearly singular matrix indefinite.
    if len(bad := np.flatnonzero(np.isnan(left))):
        a, b = np.tril_indices(group.shape[1], -1)
        C = variances[bad, :, None] * np.eye(group.shape[1])
        C[:, a, b] = values[places[bad]]
        jitter[bad] += 3 * np.abs(np.linalg.eigvalsh(C)[:, 0]) / variances[bad].min(axis=1)
        weights[bad], left[bad] = _regress(values, places[bad], variances[bad], jitter[bad])
    left += jitter * ((variances[:, :-1] * weights**2).sum(axis=1) - variances[:, -1])
    return weights, np.sqrt(np.maximum(left, 0.0))


@caches.kernel
def _distinct_pairs(groups: Ints) -> tuple[Ints, Ints, Ints]:
    """The distinct pairs within the rows, and each row's lower triangle as indices into those.

    A pair with a member of −1 gets the index −1.
    """
    size, flat = groups.shape[1], groups.ravel()
    places = np.full((len(groups), size * (size - 1) // 2), -1, dtype=np.int32)
    first, second = np.empty(places.size, np.int64), np.empty(places.size, np.int64)
    # The entries are visited by member, so each partner's last pair is at hand.
    owner, pair = np.full(flat.max() + 1, -1), np.empty(flat.max() + 1, np.int32)
    count = 0
    for entry in np.argsort(flat, kind="mergesort"):
        i, row, a = flat[entry], entry // size, entry % size
        for b in range(size if i >= 0 else 0):
            j = groups[row, b]
            if j > i or (j == i and b > a):
                if owner[j] != i:
                    owner[j], pair[j], first[count], second[count] = i, count, i, j
                    count += 1
                places[row, max(a, b) * (max(a, b) - 1) // 2 + min(a, b)] = pair[j]
    return first[:count], second[:count], places


@caches.kernel
def _regress(
    values: Floats, places: Ints, variances: Floats, jitter: Floats
) -> tuple[Floats, Floats]:
    """Each last member's weights and residual variance, which is NaN for an indefinite matrix."""
    count, size = variances.shape
    weights, left = np.zeros((count, size - 1)), np.empty(count)
    L = np.ones((size, size, _SIDE_BY_SIDE))  # It becomes L D Lᵀ, with D on its diagonal.
    for start in range(0, count, _SIDE_BY_SIDE):
        width = min(_SIDE_BY_SIDE, count - start)
        for s in range(width):
            for a in range(size):
                L[a, a, s] = variances[start + s, a] * (1 + jitter[start + s])
                for b in range(a):
                    L[a, b, s] = values[places[start + s, a * (a - 1) // 2 + b]]
        for k in range(size - 1):
            for a in range(size - 1, k, -1):
                share = L[a, k] / np.where(L[k, k] > 0, L[k, k], np.nan)
                for b in range(k + 1, a + 1):
                    target, source = L[a, b], L[b, k]
                    for s in range(width):
                        target[s] -= share[s] * source[s]
                L[a, k] = share
        for k in range(size - 2, 0, -1):
            for b in range(k):
                for s in range(width):
                    L[-1, b, s] -= L[-1, k, s] * L[k, b, s]
        for s in range(width):
            weights[start + s] = L[-1, :-1, s]
            left[start + s] = L[-1, -1, s] if L[-1, -1, s] > 0 else np.nan
    return weights, left
