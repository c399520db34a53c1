"""The matrices of the Galerkin eigenproblem: A = ∫∫ Nᵢ(x) ρ(x, y) Nⱼ(y), and B = ∫ Nᵢ Nⱼ."""

import math
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from scipy.spatial import KDTree

from sfem_fenicsx.covariance.grids import Convolution, Grid
from sfem_fenicsx.covariance.kernels import StationaryKernel
from sfem_fenicsx.covariance.sites import Sites, require_dense
from sfem_fenicsx.expansions import eigen
from sfem_fenicsx.expansions.shapes import Estimator, Splines, Supports
from sfem_fenicsx.meshes import rules
from sfem_fenicsx.runtime.arrays import Floats, Ints, chunks
from sfem_fenicsx.runtime.caches import compile_form
from sfem_fenicsx.runtime.functions import function_on, space_on
from sfem_fenicsx.runtime.mpi import summed

_PHASE = (0.9, 0.9, 1.3)  # radians of the shortest mode's wave in one step, by dimension
_LEAST_SPLINES = 3000
_EVALUATIONS = 6e7  # of ρ, that a dense matrix may spend on raising its rules


def mass_matrix(basis: Sites) -> sparse.coo_array:
    """This rank's share of B, by DOLFINx, with all sites as its rows and columns. Collective."""
    V = basis.space
    inside = function_on(space_on(V.mesh, ("DG", 0)))
    inside.x.array[inside.function_space.dofmap.list[basis.inside, 0]] = 1.0
    form = compile_form(inside * ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx)
    local = sparse.coo_array(fem.assemble_matrix(form).to_scipy(ghosted=True))
    # The matrix has ghost columns of its own, after those of the space. They hold no entry yet.
    kept = local.data != 0
    i, j = (basis.local[basis.of_dof[index[kept]]] for index in (local.row, local.col))
    return sparse.coo_array((local.data[kept], (i, j)), shape=(len(basis),) * 2)


class DenseProblem:
    """A by quadrature over all pairs of cells. Every rank solves the whole problem."""

    def __init__(self, basis: Sites) -> None:
        require_dense(len(basis), 3)
        self._basis, self.rows = basis, np.arange(len(basis))
        B = sparse.csr_array(sum(basis.comm.allgather(mass_matrix(basis))))
        volumes, kernel = basis.cells.volumes, basis.kernel
        if basis.cellwise:
            A = basis.covariance()
            A *= volumes
            A *= volumes[:, None]
            self._supports, self._spread = Supports(kernel, basis.points, basis.cells), B
        else:
            A = self._lagrange()
        waves = eigen.plane_waves(basis.points, basis.cells.bounds)
        self.pencil = eigen.Pencil(A, len(basis), self.rows, waves, B)

    def shapes(self, weights: Floats) -> Estimator:
        """The functions ∫ ρ(x, y) f(y) dy, where a row of `weights` holds each f."""
        return Estimator(self._supports, weights.T.copy(), self._spread)

    def _weighted(
        self, rule: rules.Rule, which: Ints | slice = slice(None)
    ) -> tuple[Floats, Floats]:
        """Points `(cells, n, gdim)`, and weights times basis functions `(cells, n, dofs)`."""
        cells = self._basis.cells[which]
        x, w = cells.quadrature(rule)
        values = self._basis.space.element.basix_element.tabulate(0, rule[0])[0, :, :, 0]
        return x, (w * cells.volumes[:, None])[..., None] * values

    def _spreading(self, rule: rules.Rule) -> tuple[Floats, sparse.csr_array]:
        x, weighted = self._weighted(rule)
        columns = np.broadcast_to(self._basis.of_cell[:, None], weighted.shape)
        starts = np.arange(0, weighted.size + 1, weighted.shape[2])
        shape = (len(starts) - 1, len(self._basis))
        return x.reshape(-1, x.shape[2]), sparse.csr_array(
            (weighted.ravel(), columns.ravel(), starts), shape
        )

    def _lagrange(self) -> Floats:
        basis, cells, kernel = self._basis, self._basis.cells, self._basis.kernel
        degree = basis.space.ufl_element().degree + 1
        if isinstance(kernel, StationaryKernel):
            degree += min(int(3 * (np.ptp(cells.nodes, axis=1) / kernel.lengths).max()), 12)
        while degree < 14 and (len(cells) * len(self._rule(degree + 1)[1])) ** 2 < _EVALUATIONS:
            degree += 1
        x, Q = self._spreading(self._rule(degree))
        A = np.zeros((len(basis),) * 2)
        for part in chunks(len(x), 4e6 / len(x)):
            used = np.unique(Q[part].indices)
            A[used] += (Q[part][:, used].T @ kernel.matrix(x[part], x)) @ Q
        if not kernel.smooth:
            self._mend_near_pairs(A, self._rule(degree))
            x, Q = self._spreading(self._rule(degree + (30 if cells.tdim == 1 else 2)))
        # A smooth kernel keeps one rule throughout, since we divide by its tiny eigenvalues.
        self._supports, self._spread = Supports(kernel, x), Q
        return (A + A.T) / 2

    def _rule(self, degree: int) -> rules.Rule:
        return rules.rule_of_degree(self._basis.cells.shape, degree)

    def _mend_near_pairs(self, A: Floats, coarse: rules.Rule) -> None:
        """Integrate again, with unlike rules, where the cusp of ρ lies within a pair of cells."""
        cells, nodes = self._basis.cells, self._basis.of_cell
        i = j = np.arange(len(cells))
        if cells.tdim > 1:
            reach = 2.02 * cells.radii(np.eye(cells.gdim))
            near = KDTree(cells.centroids).query_ball_point(cells.centroids, reach)
            pairs = np.column_stack([i.repeat(list(map(len, near))), np.concatenate(near)])
            i, j = np.unique(np.sort(pairs, axis=1), axis=0).T
        sizes = [
            len(rules.ladder_rule(cells.shape, k, 1)[1]) for k in range(rules.levels(cells.shape))
        ]
        level = max(2, int(np.searchsorted(len(i) * np.square(sizes), _EVALUATIONS)) - 1)
        fine = [rules.ladder_rule(cells.shape, level, side) for side in (0, 1)]
        for part in chunks(len(i), 2e6 / sizes[level] ** 2):
            change = -self._blocks(i[part], j[part], coarse, coarse)
            change += (
                self._halves(i[part]) if cells.tdim == 1 else self._blocks(i[part], j[part], *fine)
            )
            change *= (1 + (i[part] != j[part]))[:, None, None]  # A is made symmetric afterwards.
            np.add.at(A, (nodes[i[part], :, None], nodes[j[part], None]), change)

    def _blocks(self, i: Ints, j: Ints, first: rules.Rule, second: rules.Rule) -> Floats:
        (x, left), (y, right) = self._weighted(first, i), self._weighted(second, j)
        return left.mT @ self._basis.kernel(x[:, :, None], y[:, None]) @ right

    def _halves(self, i: Ints) -> Floats:
        """An interval with itself, as twice the triangle x < y on which ρ is smooth."""
        points, w = rules.product(rules.gauss(12), rules.gauss(12))
        cells, element = self._basis.cells[i], self._basis.space.element.basix_element
        sides = []
        for X in (points[:, :1] * points[:, 1:], points[:, 1:].copy()):
            lengths = np.linalg.norm(cells.jacobians(X)[:, :, 0], axis=2)
            sides.append((cells.points(X), lengths[..., None] * element.tabulate(0, X)[0, :, :, 0]))
        (x, left), (y, right) = sides
        return 2 * (left * (self._basis.kernel(x, y) * w * points[:, 1])[..., None]).mT @ right


def wave_number(bounds: Floats, volume: float, dim: int, lengths: Floats, modes: int) -> Floats:
    """The wave number of the last of some modes along each axis, by Weyl's law."""
    extents = np.sort((bounds[1] - bounds[0]) / lengths)[::-1]
    # In a thin domain the modes vary along fewer axes, and a curved one is larger than it spans.
    sizes = np.cumprod(np.maximum(extents[:dim], 1e-300))
    sizes[-1] = min(sizes[-1], volume / np.prod(np.sort(lengths)[:dim]))
    balls = np.array([2.0, math.pi, 4 * math.pi / 3])[:dim]
    return (2 * math.pi * (modes / (sizes * balls)) ** (1 / np.arange(1, dim + 1))).min() / lengths


def grid_for(bounds: Floats, waves: Floats, least: int = _LEAST_SPLINES) -> Grid:
    """Quadratic splines that resolve some wave numbers, and more where that costs little."""
    spacing = _PHASE[len(waves) - 1] / waves
    while len(Grid.around(bounds, spacing / 1.1, 2)) < least:
        spacing = spacing / 1.1
    return Grid.around(bounds, spacing, 2)


class FastProblem:
    """A = Wᵀ C W, with rows on the ranks that own them.

    W integrates the basis functions against the splines of a background grid, and C is the
    correlation between those, by FFT. The grid resolves the modes, however fine the mesh is.
    """

    def __init__(self, basis: Sites, modes: int) -> None:
        cells, kernel, comm = basis.cells, basis.kernel, basis.comm
        assert isinstance(kernel, StationaryKernel)
        self._comm, self.rows = comm, basis.local[basis.owned]
        waves = wave_number(cells.bounds, cells.volumes.sum(), cells.tdim, kernel.lengths, modes)
        self._C = Convolution(grid_for(cells.bounds, waves), kernel)
        row = np.full(len(basis), -1)
        row[self.rows] = np.arange(len(self.rows))
        near = np.flatnonzero((row[basis.of_cell] >= 0).any(axis=1))
        element = basis.space.element.basix_element
        self._Wt = self._C.grid.integrals(
            cells[near], row[basis.of_cell[near]], len(self.rows), element
        )
        waves_at = eigen.plane_waves(basis.points[self.rows], cells.bounds)
        B = _owned_rows(mass_matrix(basis), basis.owner, comm)
        self.pencil = eigen.Pencil(self._multiply, len(basis), self.rows, waves_at, B, comm)

    def _convolved(self, x: Floats) -> Floats:
        return self._C(summed(self._comm, self._Wt.T @ x))

    def _multiply(self, x: Floats) -> Floats:
        return self._Wt @ self._convolved(x)

    def shapes(self, weights: Floats) -> Splines:
        """As for `DenseProblem`. Collective."""
        return Splines(self._C.grid, np.stack([self._convolved(row) for row in weights], axis=1))


def _owned_rows(share: sparse.coo_array, owner: Ints, comm: MPI.Intracomm) -> sparse.csr_array:
    """Add up the ranks' shares of a matrix, with the sites numbered rank by rank as PETSc does."""
    number = np.argsort(np.argsort(owner, kind="stable"))
    entries: tuple[Any, ...] = (share.data, number[share.row], number[share.col])
    if comm.size > 1:
        parcels = [[x[owner[share.row] == rank] for x in entries] for rank in range(comm.size)]
        entries = tuple(map(np.concatenate, zip(*comm.alltoall(parcels), strict=True)))
    data, i, j = entries
    first, size = int((owner < comm.rank).sum()), int((owner == comm.rank).sum())
    return sparse.csr_array((data, (i - first, j)), shape=(size, len(owner)))
