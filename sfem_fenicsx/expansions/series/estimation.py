"""Optimal linear estimation from a few supports: OLE, EOLE and the spectral decomposition."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import mesh
from scipy import linalg
from scipy.spatial import KDTree

from sfem_fenicsx.covariance.layout import distinct
from sfem_fenicsx.covariance.sites import FieldDofs
from sfem_fenicsx.expansions.base import Expansion, Method
from sfem_fenicsx.expansions.series.nodes import Nodes
from sfem_fenicsx.expansions.series.shapes import Estimator, LocalEstimator, Supports
from sfem_fenicsx.expansions.series.truncation import (
    Series,
    Truncated,
    inverse_roots,
    require_dense_fits,
    require_series_fits,
)
from sfem_fenicsx.expansions.square_roots import regularised
from sfem_fenicsx.linalg import eigen
from sfem_fenicsx.meshes import ordering
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, as_points, count

_CANDIDATES = 40_000  # nodes from which the supports are chosen
_COPIES = 4  # dense matrices that the set-up holds at once


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class _SupportMethod(Method):
    points: Any = None
    grid: Any = None
    averages: mesh.Mesh | None = None
    _is_distributed = True

    def __post_init__(self) -> None:
        given = [name for name in ("points", "grid", "averages") if getattr(self, name) is not None]
        if len(given) > 1:
            raise errors.ValueError(f"Give one of points=, grid= and averages=, but got {given}.")
        if self.points is not None and np.ndim(self.points) == 0:
            count("points", self.points)
        elif self.points is not None:
            object.__setattr__(self, "points", np.array(self.points, dtype=float))
        if self.grid is not None:
            counts = tuple(count("grid", n) for n in np.atleast_1d(self.grid).tolist())
            object.__setattr__(self, "grid", counts)
        if self.averages is not None and not hasattr(self.averages, "topology"):
            raise errors.TypeError(
                f"averages must be a DOLFINx mesh, but got a {type(self.averages).__name__}."
            )

    def _supports(self, sites: FieldDofs) -> Supports:
        """Return the supports, which are the same on every rank. Collective."""
        if self.averages is not None:
            topology = self.averages.topology
            require_dense_fits(sites, topology.index_map(topology.dim).size_global, _COPIES)
            coarse = ordering.all_cells(self.averages, ordering.cell_order(self.averages))
            centroids = as_points("averages", coarse.centroids, sites.gdim)
            return Supports(sites.kernel, centroids, coarse)
        counts, (low, high), gdim = self.grid, sites.bounds, sites.gdim
        if np.ndim(self.points) == 0 and self.points is not None and gdim == 1:
            counts = (self.points,)
        if counts is not None:
            counts = counts * gdim if len(counts) == 1 else counts
            if len(counts) != gdim:
                raise errors.ValueError(
                    f"grid needs a count for each of {gdim} axes, but got {counts}."
                )
            require_dense_fits(sites, int(np.prod(counts, dtype=float)), _COPIES)
            lines = [np.linspace(0, 1, n) if n > 1 else [0.5] for n in counts]
            x = low + (high - low) * np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
        elif np.ndim(self.points):
            x = as_points("points", self.points, gdim)
        elif self.points is not None:
            return Supports(sites.kernel, self._spread_over(sites))
        elif sites.is_distributed:
            require_dense_fits(sites, len(nodes := Nodes(sites, vertices=True)), _COPIES)
            x = nodes.at(np.arange(len(nodes)))
        else:
            x = sites.cells.vertices
        x = distinct(x.reshape(-1, gdim), sites.nearness)[0]
        if not len(x):
            raise errors.ValueError("points is empty. Give at least one support point.")
        require_dense_fits(sites, len(x), _COPIES)
        return Supports(sites.kernel, x)

    def _spread_over(self, sites: FieldDofs) -> Floats:
        """Choose `points` evenly spread nodes of the mesh. Collective."""
        nodes, wanted = Nodes(sites, vertices=sites.cellwise), self.points
        if wanted > len(nodes):
            raise errors.ValueError(
                f"points={wanted:,} is more than the mesh's {len(nodes):,} nodes. Ask for fewer, "
                "or give grid=."
            )
        require_dense_fits(sites, wanted, _COPIES)
        few = min(max(_CANDIDATES, 4 * wanted), len(nodes))
        x = nodes.at(np.random.default_rng(0).choice(len(nodes), few, replace=False))
        return _spread_out(x, wanted, sites.kernel.metric, isinstance(self, Truncated))


def _spread_out(x: Floats, wanted: int, metric: Floats, relax: bool) -> Floats:
    """Choose `wanted` points of `x` by farthest-point sampling.

    This keeps the largest error small. Leading modes need an even density more than they need
    points on the boundary, so `relax` moves each point to the centroid of its nearest nodes
    (Lloyd's algorithm).
    """
    scaled = np.ascontiguousarray(((x - x.mean(axis=0)) @ metric).T)
    # A fixed jitter breaks the ties of a regular mesh, which rounding would break otherwise.
    scaled += 1e-5 * np.ptp(scaled) * np.random.default_rng(1).standard_normal(scaled.shape)
    chosen, distances = [int(np.argmin((scaled**2).sum(axis=0)))], np.full(len(x), np.inf)
    while len(chosen) < wanted:
        distances = np.minimum(distances, ((scaled - scaled[:, chosen[-1], None]) ** 2).sum(axis=0))
        chosen.append(int(np.argmax(distances)))
    if relax:
        centres = scaled.T[chosen]
        for _ in range(20):
            own = KDTree(centres).query(scaled.T)[1]
            sizes = np.bincount(own, minlength=wanted)[:, None]
            sums = np.transpose([np.bincount(own, along, wanted) for along in scaled])
            centres = np.where(sizes > 0, sums / np.maximum(sizes, 1), centres)
        nearest = KDTree(scaled.T).query(centres)[1]
        chosen = nearest.tolist() if len(set(nearest)) == wanted else chosen
    return x[chosen]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class OLE(_SupportMethod):
    """Optimal linear estimation of the field from supports: Li and Der Kiureghian, eq. 14.

    The supports are point values or cell averages, with one variable for each distinct support. By
    default they are the values at the mesh's vertices. Give at most one of `points`, `grid` and
    `averages`.

    Args:
        points: Support points of shape `(n, gdim)`, or how many to spread evenly over the mesh.
        grid: The number of support points along each axis of a box around the mesh.
        averages: A coarser mesh, whose cell averages are the supports.
        neighbours: Estimate each value from only this many nearest supports. With `averages`, one
            neighbour gives eq. 23 of the paper.
    """

    neighbours: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.neighbours is not None:
            count("neighbours", self.neighbours)

    def _expand(self, sites: FieldDofs) -> Expansion:
        supports = self._supports(sites)
        require_series_fits(sites, len(supports.points))
        L, _ = regularised(supports.covariance())
        if self.neighbours is None:
            shapes = Estimator(supports, linalg.solve_triangular(L, np.eye(len(L)), lower=True).T)
        else:
            shapes = LocalEstimator(supports, L, neighbours=self.neighbours)
        return Series(sites, shapes.on(sites), shapes=shapes).capped()


def _decompose(method: Truncated, C: Floats, x: Floats, sites: FieldDofs, what: str) -> eigen.Pairs:
    pencil = eigen.Pencil(C, len(C), np.arange(len(C)), eigen.plane_waves(x, sites.bounds))
    return method._solve(lambda _: pencil, float(C.trace()), what, comm=sites.comm)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class EOLE(_SupportMethod, Truncated):
    """OLE with only the leading modes of the supports' covariance: Li and Der Kiureghian, eq. 29.

    The eigenvalues belong to the covariance matrix of the supports. By default every mode is kept.
    Give at most one of `points`, `grid` and `averages`.

    Args:
        points: Support points of shape `(n, gdim)`, or how many to spread evenly over the mesh.
        grid: The number of support points along each axis of a box around the mesh.
        averages: A coarser mesh, whose cell averages are the supports.
        modes: How many modes to keep.
        error: Instead of `modes`, the fraction of the variance on the mesh that may be left out.
    """

    def __post_init__(self) -> None:
        _SupportMethod.__post_init__(self)
        Truncated.__post_init__(self)

    def _expand(self, sites: FieldDofs) -> Expansion:
        supports = self._supports(sites)
        require_series_fits(sites, min(self.modes or len(supports.points), len(supports.points)))
        values, vectors = _decompose(
            Spectral(modes=self.modes), supports.covariance(), supports.points, sites, "supports"
        )
        shapes = Estimator(supports, vectors.T * inverse_roots(values))
        rows = shapes.on(sites)
        if self.error is not None:
            shares = sites.mean(rows**2) / sites.mean(sites.local_variances)
            kept, _ = self._keep_or_extend(shares, 1.0, self.error, len(shares), "supports")
            shapes.weights = shapes.weights[:, :kept]
            rows, values = rows[:, :kept].copy(), values[:kept]
        return Series(sites, rows, shapes=shapes, eigenvalues=values).capped()


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Spectral(Truncated):
    """The leading modes of the dofs' dense covariance matrix: Wolff's section 3.2.

    All dofs have equal weight, whatever the cell size. By default every mode is kept, and the
    method is exact.

    Args:
        modes: How many modes to keep.
        error: Instead of `modes`, the fraction of the matrix's trace that may be left out.
    """

    _is_distributed = True  # so that a mesh too large is refused before it is gathered

    def _expand(self, sites: FieldDofs) -> Expansion:
        require_dense_fits(sites, len(sites), 1 if self.modes or self.error else 7)
        sites.gather()
        values, vectors = _decompose(self, sites.covariance(), sites.points, sites, "dofs")
        supports = Supports(sites.kernel, sites.points, sites.cells if sites.averaged else None)
        shapes = Estimator(supports, vectors.T * (inverse := inverse_roots(values)))
        rows = np.ascontiguousarray(vectors.T[sites.local] * (values * inverse))
        captured = values.sum() / sites.variances.sum()
        modes = None if inverse.all() else vectors.T[sites.local]
        return Series(
            sites, rows, shapes=shapes, eigenvalues=values, captured=captured, coefficients=modes
        ).capped()
