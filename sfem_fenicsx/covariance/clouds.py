"""Covariances of cell averages by one fixed quadrature rule, for a quick set-up.

They are the exact covariances of weighted sums of point values, so every matrix of them is positive
semi-definite, however small or flat the cells are. The weights are scaled to give each cell its
exact variance.
"""

import functools

import numpy as np

from sfem_fenicsx.covariance.averages import CellAverages
from sfem_fenicsx.covariance.kernels import Clouds, Kernel
from sfem_fenicsx.meshes import rules
from sfem_fenicsx.meshes.cells import Cells
from sfem_fenicsx.runtime.arrays import Floats, Ints, chunks
from sfem_fenicsx.runtime.parallel.sharing import shared_rows

ERROR = 0.03
"""About the largest error of a covariance, in cells up to a scale of fluctuation across."""

MOST_DENSE = 1000
"""The most cells for which a dense matrix is quick."""


def averages_of(cells: Cells, kernel: Kernel) -> CellAverages:
    """The averages over some cells, as accurately as the kernel asks."""
    return CloudAverages(cells, kernel) if kernel.is_loose else CellAverages(cells, kernel)


class CloudAverages(CellAverages):
    """The covariances of the sums over each cell's cloud of points."""

    @functools.cached_property
    def _cloud(self) -> Clouds:
        points, weights = self.cells.quadrature(rules.cloud_rule(self.cells.shape))
        plain = Clouds(points, weights, np.full(len(points), weights.shape[1]))
        each = np.arange(len(points))
        scales = np.sqrt(self.variances / self.kernel.sums(plain, plain, each, each, None))
        return plain._replace(weights=weights * scales[:, None])

    def between(self, i: Ints, j: Ints, shifts: Floats | None = None) -> Floats:
        return self.kernel.sums(self._cloud, self._cloud, i, j, shifts)

    def matrix(self) -> Floats:
        n = len(self.cells)

        def upper(rows: slice) -> Floats:
            block, columns = np.zeros((rows.stop - rows.start, n)), np.arange(rows.start, n)
            block[:, columns] = self._table(self._cloud, np.arange(n)[rows], columns)
            return np.triu(block, rows.start + 1)

        half = shared_rows("covariances of clouds", self.key(worth=n > 500), (n, n), 2e5 / n, upper)
        found = half + half.T
        np.fill_diagonal(found, self.variances)
        return found

    def with_all_points(self, points: Floats, j: Ints) -> Floats:
        single = Clouds(points[:, None], np.ones((len(points), 1)), np.ones(len(points), np.int64))
        found = np.empty((len(j), len(points)))
        for rows in chunks(len(j), 1e6 / len(points)):
            found[rows] = self._table(single, np.arange(len(points)), j[rows]).T
        return found

    def _table(self, first: Clouds, i: Ints, j: Ints) -> Floats:
        """The sums between each of the clouds `first[i]` and each of the cells `j`."""
        pairs = np.tile(i, len(j)), j.repeat(len(i))
        return self.kernel.sums(first, self._cloud, *pairs, None).reshape(len(j), len(i)).T
