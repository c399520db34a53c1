"""The matrices of the Galerkin eigenproblem: A = ∫∫ Nᵢ(x) ρ(x, y) Nⱼ(y), and B = ∫ Nᵢ Nⱼ."""

import math

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from scipy.spatial import KDTree

from sfem_fenicsx.covariance.grids import Convolution, Grid
from sfem_fenicsx.covariance.kernels import StationaryKernel
from sfem_fenicsx.covariance.sites import FieldDofs
from sfem_fenicsx.expansions.series.condensed import condensed, orthonormalise
from sfem_fenicsx.expansions.series.row_distribution import RowDistribution
from sfem_fenicsx.expansions.series.shapes import CELLS_AT_ONCE, Estimator, Splines, Supports
from sfem_fenicsx.expansions.series.truncation import require_dense_fits
from sfem_fenicsx.linalg import eigen
from sfem_fenicsx.meshes import rules
from sfem_fenicsx.runtime.arrays import Floats, Ints, chunks
from sfem_fenicsx.runtime.caches import compile_form
from sfem_fenicsx.runtime.functions import function_on, space_on
from sfem_fenicsx.runtime.parallel.mpi import raise_on_all_ranks, summed

_PHASE = (0.9, 0.9, 1.3)  # radians of the shortest mode's wave in one step, by dimension
_LEAST_SPLINES = 3000
_EVALUATIONS = 6e7  # evaluations of ρ that a dense matrix may spend on higher-order quadrature


def volume_of(basis: FieldDofs) -> float:
    """Return the total volume of the cells, which equals the sum of all eigenvalues. Collective."""
    with raise_on_all_ranks(basis.comm):  # A cell may have no volume.
        own = float(basis.local_cells.volumes[basis.cell_owned].sum())
    return math.fsum(basis.comm.allgather(own))


def mass_matrix(basis: FieldDofs, columns: Ints) -> sparse.csr_array:
    """Assemble this rank's contribution to the mass matrix B with DOLFINx. Collective.

    The matrix has a row for each local site. `columns` gives the global column of each local site.
    """
    V = basis.space
    inside = function_on(space_on(V.mesh, ("DG", 0)))
    inside.x.array[inside.function_space.dofmap.list[basis.inside, 0]] = 1.0
    form = compile_form(inside * ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx)
    local = sparse.coo_array(fem.assemble_matrix(form).to_scipy(ghosted=True))
    # The matrix has ghost columns of its own, after those of the space. They hold no entry yet.
    kept = local.data != 0
    i, j = (basis.of_dof[index[kept]] for index in (local.row, local.col))
    return sparse.csr_array((local.data[kept], (i, columns[j])), shape=(len(columns), len(basis)))


class DenseProblem:
    """The eigenproblem with A assembled over all pairs of cells. Every rank solves all of it."""

    def __init__(self, basis: FieldDofs) -> None:
        require_dense_fits(basis, len(basis), 3)
        basis.gather()
        self._basis, share = basis, sparse.coo_array(mass_matrix(basis, basis.local))
        entries = (share.data, (basis.local[share.row], share.col))
        B = sparse.csr_array(
            sum(basis.comm.allgather(sparse.coo_array(entries, (len(basis),) * 2)))
        )
        volumes, kernel = basis.cells.volumes, basis.kernel
        if basis.cellwise:
            A = basis.covariance()
            A *= volumes
            A *= volumes[:, None]
            self._supports, self._spread = Supports(kernel, basis.points, basis.cells), B
        else:
            A = self._lagrange()
        waves = eigen.plane_waves(basis.points, basis.cells.bounds)
        self.pencil = eigen.Pencil(A, len(basis), np.arange(len(basis)), waves, B)

    def shapes(self, vectors: Floats, scales: Floats) -> Estimator:
        """Return the functions ∫ ρ(x, y) f(y) dy, where f is each eigenvector times its scale."""
        return Estimator(self._supports, np.ascontiguousarray(vectors.T * scales), self._spread)

    def modes(self, pairs: eigen.Pairs) -> Floats:
        """Return the eigenvectors as columns over the local sites."""
        return self._basis.at_local(pairs.vectors).T

    def _weighted(
        self, rule: rules.Rule, which: Ints | slice = slice(None)
    ) -> tuple[Floats, Floats]:
        """Return points `(cells, n, gdim)` and weighted basis functions `(cells, n, dofs)`."""
        cells = self._basis.cells[which]
        x, w = cells.quadrature(rule)
        values = self._basis.space.element.basix_element.tabulate(0, rule[0])[0, :, :, 0]
        return x, (w * cells.volumes[:, None])[..., None] * values

    def _quadrature_matrix(self, rule: rules.Rule) -> tuple[Floats, sparse.csr_array]:
        x, weighted = self._weighted(rule)
        columns = np.broadcast_to(self._basis.of_cell[:, None], weighted.shape)
        starts = np.arange(0, weighted.size + 1, weighted.shape[2])
        shape = (len(starts) - 1, len(self._basis))
        matrix = sparse.csr_array((weighted.ravel(), columns.ravel(), starts), shape)
        return x.reshape(-1, x.shape[2]), matrix

    def _lagrange(self) -> Floats:
        basis, cells, kernel = self._basis, self._basis.cells, self._basis.kernel
        degree = basis.space.ufl_element().degree + 1
        if isinstance(kernel, StationaryKernel):
            degree += min(int(3 * (np.ptp(cells.nodes, axis=1) / kernel.lengths).max()), 12)
        while degree < 14 and (len(cells) * len(self._rule(degree + 1)[1])) ** 2 < _EVALUATIONS:
            degree += 1
        x, Q = self._quadrature_matrix(self._rule(degree))
        A = np.zeros((len(basis),) * 2)
        for part in chunks(len(x), 4e6 / len(x)):
            used = np.unique(Q[part].indices)
            A[used] += (Q[part][:, used].T @ kernel.matrix(x[part], x)) @ Q
        if not kernel.smooth:
            self._correct_near_pairs(A, self._rule(degree))
            x, Q = self._quadrature_matrix(self._rule(degree + (30 if cells.tdim == 1 else 2)))
        # A smooth kernel keeps one rule throughout, since we divide by its tiny eigenvalues.
        self._supports, self._spread = Supports(kernel, x), Q
        return (A + A.T) / 2

    def _rule(self, degree: int) -> rules.Rule:
        return rules.rule_of_degree(self._basis.cells.shape, degree)

    def _correct_near_pairs(self, A: Floats, coarse: rules.Rule) -> None:
        """Integrate again, with two different rules, the pairs of cells that contain ρ's cusp."""
        cells, nodes = self._basis.cells, self._basis.of_cell
        i = j = np.arange(len(cells))
        if cells.tdim > 1:
            reach = 2.02 * cells.radii(np.eye(cells.gdim))
            near = KDTree(cells.centroids).query_ball_point(cells.centroids, reach)
            pairs = np.column_stack([i.repeat(list(map(len, near))), np.concatenate(near)])
            i, j = np.unique(np.sort(pairs, axis=1), axis=0).T
        levels = range(rules.levels(cells.shape))
        sizes = [len(rules.ladder_rule(cells.shape, k, 1)[1]) for k in levels]
        level = max(2, int(np.searchsorted(len(i) * np.square(sizes), _EVALUATIONS)) - 1)
        fine = [rules.ladder_rule(cells.shape, level, side) for side in (0, 1)]
        for part in chunks(len(i), 2e6 / sizes[level] ** 2):
            a, b = i[part], j[part]
            change = -self._blocks(a, b, coarse, coarse)
            change += self._self_integrals(a) if cells.tdim == 1 else self._blocks(a, b, *fine)
            change[a != b] *= 2  # A is made symmetric afterwards.
            np.add.at(A, (nodes[a, :, None], nodes[b, None]), change)

    def _blocks(self, i: Ints, j: Ints, first: rules.Rule, second: rules.Rule) -> Floats:
        (x, left), (y, right) = self._weighted(first, i), self._weighted(second, j)
        return left.mT @ self._basis.kernel(x[:, :, None], y[:, None]) @ right

    def _self_integrals(self, i: Ints) -> Floats:
        """Integrate each interval with itself, as twice the triangle x < y where ρ is smooth."""
        points, w = rules.product(rules.gauss(12), rules.gauss(12))
        cells, element = self._basis.cells[i], self._basis.space.element.basix_element
        sides = []
        for X in (points[:, :1] * points[:, 1:], points[:, 1:].copy()):
            lengths = np.linalg.norm(cells.jacobians(X)[:, :, 0], axis=2)
            sides.append((cells.points(X), lengths[..., None] * element.tabulate(0, X)[0, :, :, 0]))
        (x, left), (y, right) = sides
        return 2 * (left * (self._basis.kernel(x, y) * w * points[:, 1])[..., None]).mT @ right


def wave_number(bounds: Floats, volume: float, dim: int, lengths: Floats, modes: int) -> Floats:
    """Estimate the wave number of mode number `modes` along each axis, by Weyl's law."""
    extents = np.sort((bounds[1] - bounds[0]) / lengths)[::-1]
    # In a thin domain the modes vary along fewer axes, and a curved one is larger than it spans.
    sizes = np.cumprod(np.maximum(extents[:dim], 1e-300))
    sizes[-1] = min(sizes[-1], volume / np.prod(np.sort(lengths)[:dim]))
    balls = np.array([2.0, math.pi, 4 * math.pi / 3])[:dim]
    return (2 * math.pi * (modes / (sizes * balls)) ** (1 / np.arange(1, dim + 1))).min() / lengths


def grid_for(bounds: Floats, waves: Floats, least: int = _LEAST_SPLINES) -> Grid:
    """Return a grid of quadratic splines that resolves `waves`, or a finer one if that is cheap."""
    spacing = _PHASE[len(waves) - 1] / waves
    while len(Grid.around(bounds, spacing / 1.1, 2)) < least:
        spacing = spacing / 1.1
    return Grid.around(bounds, spacing, 2)


class FastProblem:
    """The eigenproblem with A = Wᵀ C W, whose rows are distributed among the ranks.

    W integrates the basis functions against the splines of a background grid. C is the correlation
    between the splines, applied by FFT. The grid only has to resolve the modes, however fine the
    mesh is. If the cells far outnumber the splines, a cellwise problem is condensed to the grid.
    """

    def __init__(self, basis: FieldDofs, modes: int) -> None:
        kernel, comm = basis.kernel, basis.comm
        assert isinstance(kernel, StationaryKernel)
        waves = wave_number(basis.bounds, volume_of(basis), basis.tdim, kernel.lengths, modes)
        self._C = Convolution(grid := grid_for(basis.bounds, waves), kernel)
        self._comm, self._owners = comm, RowDistribution(basis)
        own, self._condensed = self._owners.own, None
        waves_at = eigen.plane_waves(basis.local_points[own], basis.bounds)
        if basis.cellwise:
            self._Wt, self._masses = _cell_integrals(basis, grid), _cell_masses(basis)
            self._condensed = condensed(comm, self._Wt, self._masses, grid.shape, 5 * modes + 301)
        else:
            cells, element = basis.local_cells[basis.cell_owned], basis.space.element.basix_element
            rows = basis.of_local_cell[basis.cell_owned]
            self._Wt = self._owners.added(grid.integrals(cells, rows, len(basis.local), element))
        Wt, C, L = self._Wt, self._C, self._condensed
        if L is not None:
            self.pencil = eigen.Pencil(
                lambda v: L.product(C, v),
                len(L.splines),
                L.splines,
                lambda numbers: L.projected(summed(comm, Wt.T @ waves_at(numbers))),
                condensed_from=len(basis),
            )
            return
        if basis.cellwise:
            entries = (self._masses, self._owners.numbers[own], np.arange(len(own) + 1))
            B = sparse.csr_array(entries, shape=(len(own), len(basis)))
        else:
            B = self._owners.added(mass_matrix(basis, self._owners.numbers))
        self.pencil = eigen.Pencil(
            lambda x: Wt @ C(summed(comm, Wt.T @ x)),
            len(basis),
            basis.local[own],
            waves_at,
            B,
            comm,
        )

    def shapes(self, vectors: Floats, scales: Floats) -> Splines:
        """Return ∫ ρ(x, y) f(y) dy, where f is each eigenvector times its scale. Collective."""
        L, coefficients = self._condensed, np.empty((len(self._C.grid), len(vectors)))
        for k, x in enumerate(vectors):
            integrals = summed(self._comm, self._Wt.T @ x) if L is None else L.to_grid(x)
            coefficients[:, k] = self._C(integrals * scales[k])
        return Splines(self._C.grid, coefficients)

    def modes(self, pairs: eigen.Pairs) -> Floats:
        """Return the eigenvectors as columns over the local sites. Collective."""
        values, vectors = pairs
        if self._condensed is None:
            return self._owners.completed(lambda part: vectors[:, part].T, len(values))
        columns = self._condensed.coefficients(vectors)
        modes = self._owners.completed(
            lambda part: self._Wt[part] @ columns / self._masses[part, None], len(values)
        )
        if values[-1] < 1e-6 * values[0]:  # Part of such a vector lies outside the cells.
            masses = np.bincount(self._owners.own, self._masses, len(modes))
            orthonormalise(self._comm, modes, masses)
        return modes


def _cell_integrals(basis: FieldDofs, grid: Grid) -> sparse.csr_array:
    """Integrate each spline over each cell that this rank owns."""
    own, blocks = np.flatnonzero(basis.owned), [sparse.csr_array((0, len(grid)))]
    for part in chunks(len(own), CELLS_AT_ONCE):
        rows = np.arange(part.stop - part.start)[:, None]
        block = grid.integrals(basis.local_cells[own[part]], rows, len(rows))
        block.data *= basis.local_cells.volumes[own[part]].repeat(np.diff(block.indptr))
        blocks.append(block)
    return sparse.vstack(blocks, format="csr")


def _cell_masses(basis: FieldDofs) -> Floats:
    """Return the diagonal of B on the cells that this rank owns. Collective."""
    if basis.comm.allreduce(bool(basis.local_cells.affine.all()), MPI.LAND):
        return basis.local_cells.volumes[basis.owned]
    return mass_matrix(basis, basis.local).sum(axis=1)[basis.owned]
