"""Representations of the terms of a series that can be evaluated between the dofs."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from sfem_fenicsx.covariance.averages import CellAverages
from sfem_fenicsx.covariance.grids import Grid
from sfem_fenicsx.covariance.kernels import Kernel, StationaryKernel
from sfem_fenicsx.covariance.sites import FieldDofs
from sfem_fenicsx.meshes.cells import Cells
from sfem_fenicsx.runtime.arrays import Floats, Ints, chunks
from sfem_fenicsx.runtime.parallel.mpi import raise_on_all_ranks

CELLS_AT_ONCE = 20_000
"""How many cells are integrated against the splines in one step, which bounds its memory."""


@dataclass(eq=False)
class Splines:
    """Splines on a grid, with coefficients of shape `(splines, terms)`."""

    grid: Grid
    coefficients: Floats

    def __call__(self, points: Floats) -> Floats:
        return self.grid.at(points) @ self.coefficients

    def on(self, sites: FieldDofs) -> Floats:
        """Evaluate the terms at the local sites."""
        if not sites.averaged:
            return sites.sample(self, 1 / self.grid.spacing, self.coefficients.shape[1])
        values = np.empty((len(sites.local), self.coefficients.shape[1]))
        for part in chunks(len(values), CELLS_AT_ONCE):
            rows = np.arange(part.stop - part.start)[:, None]
            integrals = self.grid.integrals(sites.local_cells[part], rows, len(rows))
            values[part] = integrals @ self.coefficients
        return values


@dataclass(eq=False)
class Products:
    """Products of one term for each axis. `index` has the shape `(terms, axes)`."""

    factors: tuple[Splines, ...]
    index: Ints

    def __call__(self, points: Floats) -> Floats:
        values = np.ones((len(points), len(self.index)))
        for axis, factor in enumerate(self.factors):
            values *= factor(points[:, axis : axis + 1])[:, self.index[:, axis]]
        return values


@dataclass(eq=False)
class Supports:
    """The point values or cell averages from which a field is estimated."""

    kernel: Kernel
    points: Floats
    cells: Cells | None = None

    @functools.cached_property
    def _averages(self) -> CellAverages:
        assert self.cells is not None
        return CellAverages(self.cells, self.kernel)

    def covariance(self) -> Floats:
        """Return the covariance matrix of the supports."""
        return self.with_points(self.points) if self.cells is None else self._averages.matrix()

    def with_points(self, points: Floats) -> Floats:
        """Return the covariance of point values with the supports: `(points, supports)`."""
        if self.cells is None:
            return self.kernel.matrix(points, self.points)
        return self._averages.with_all_points(points, np.arange(len(self.cells))).T

    def with_sites(self, sites: FieldDofs, part: slice) -> Floats:
        """Return the covariance of some local sites with the supports: `(sites, supports)`."""
        if self.cells is None:
            return sites.local_covariance_with(self.points, part)
        if not sites.averaged:
            return self.with_points(sites.local_points[part])
        size = np.median(np.ptp(self.cells.nodes, axis=1).max(axis=1))
        rates = np.full(self.cells.gdim, 1 / size)
        if isinstance(self.kernel, StationaryKernel):
            rates = np.maximum(rates, 1 / self.kernel.lengths)
        return sites.local_cells[part].means(self.with_points, 3 * rates, len(self.points))


@dataclass(eq=False)
class Estimator:
    """The optimal linear estimate ψ(x) = Cov[z(x), supports] · spread · weights."""

    supports: Supports
    weights: Floats
    spread: sparse.csr_array | None = None

    def __call__(self, points: Floats) -> Floats:
        values = np.empty((len(points), self.weights.shape[1]))
        for part in chunks(len(points), 2e6 / len(self.supports.points)):
            values[part] = self._from(self.supports.with_points(points[part]), points[part])
        return values

    def on(self, sites: FieldDofs) -> Floats:
        """Evaluate the terms at the local sites. Collective."""
        values = np.empty((len(sites.local), self.weights.shape[1]))
        with raise_on_all_ranks(sites.comm):  # A user's correlation may fail at one rank's points.
            for part in chunks(len(values), 4e6 / len(self.supports.points)):
                covariance = self.supports.with_sites(sites, part)
                values[part] = self._from(covariance, sites.local_points[part])
        return values

    def _from(self, covariance: Floats, points: Floats) -> Floats:
        return (covariance if self.spread is None else covariance @ self.spread) @ self.weights


@dataclass(eq=False, kw_only=True)
class LocalEstimator(Estimator):
    """The estimate from only the nearest supports. The supports' values are `weights` · ξ."""

    neighbours: int

    def _from(self, covariance: Floats, points: Floats) -> Floats:
        x, metric = self.supports.points, self.supports.kernel.metric
        ranks = list(range(1, min(self.neighbours, len(x)) + 1))
        near = KDTree((x - x[0]) @ metric).query((points - x[0]) @ metric, ranks)[1]
        local = np.zeros_like(covariance)
        for part in chunks(len(near), 2e6 / len(ranks) ** 2):
            among = self._covariance[near[part, :, None], near[part, None]]
            cross = np.take_along_axis(covariance[part], near[part], 1)[..., None]
            np.put_along_axis(local[part], near[part], np.linalg.solve(among, cross)[..., 0], 1)
        return local @ self.weights

    @functools.cached_property
    def _covariance(self) -> Floats:
        return self.weights @ self.weights.T
