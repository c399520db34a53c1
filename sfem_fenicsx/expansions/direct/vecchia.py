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
        parts = chunks(n, (8e6 if sites.averaged else 2e5) / m**2)
        yield [functools.partial(write, weights, deviations, by_place[part]) for part in parts]

    worth, layouts = key is not None and n > _WORTH_SHARING, [((n, m), float), ((n,), float)]
    return shared_stages("regressions on neighbours", defining if worth else None, layouts, plan)


def _regressions(sites: FieldDofs, order: Ints, near: Ints, rows: Ints) -> tuple[Floats, Floats]:
    """Regress some values on their neighbours. Return weights and residual standard deviations."""
    group = np.column_stack([near, rows])
    which, size = order[group], group.shape[1]
    a, b = np.triu_indices(size, 1)
    i, j = which[:, a], which[:, b]
    if sites.averaged and sites.lattice is None:
        keys = np.minimum(i, j) * len(sites) + np.maximum(i, j)
        pairs, inverse = np.unique(keys, return_inverse=True)
        values = sites.between(*np.divmod(pairs, len(sites)))[inverse.reshape(i.shape)]
    else:
        values = sites.between(i, j)
    C, variances = np.empty((len(rows), size, size)), sites.variances[which]
    C[:, a, b] = C[:, b, a] = values * ((group[:, a] >= 0) & (group[:, b] >= 0))
    # The errors of a quadrature, or rounding, can make a nearly singular matrix indefinite.
    jitter, diagonal = np.full(len(rows), 1e-10), np.arange(size)
    C[:, diagonal, diagonal] = variances * (1 + jitter[:, None])
    if (sites.averaged and not sites.kernel.is_loose) or not _is_definite(C):
        jitter += 3 * np.maximum(-np.linalg.eigvalsh(C)[:, 0], 0.0) / variances.min(axis=1)
        C[:, diagonal, diagonal] = variances * (1 + jitter[:, None])
    weights = np.linalg.solve(C[:, :-1, :-1], C[:, :-1, -1:])[..., 0]
    left = variances[:, -1] - (weights * C[:, :-1, -1]).sum(axis=1)
    left += jitter * (variances[:, :-1] * weights**2).sum(axis=1)
    return weights, np.sqrt(np.maximum(left, 0.0))


def _is_definite(matrices: Floats) -> bool:
    try:
        np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return False
    return True
