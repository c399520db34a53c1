"""What the dofs of a space stand for: averages over cells, or values at points."""

import copy
import functools
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from sfem_fenicsx.covariance.averages import CellAverages
from sfem_fenicsx.covariance.kernels import Kernel, StationaryKernel, SumKernel, kernel_of
from sfem_fenicsx.covariance.lattice import Lattice, find_cell_lattice, find_lattice, lag_table
from sfem_fenicsx.meshes import ordering
from sfem_fenicsx.meshes.cells import Cells
from sfem_fenicsx.meshes.origin import is_own_mesh
from sfem_fenicsx.meshes.spaces import is_cellwise, is_nodal, is_quadrature
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.archives import Streamed
from sfem_fenicsx.runtime.arrays import Floats, Ints, chunks
from sfem_fenicsx.runtime.memory import require_memory
from sfem_fenicsx.runtime.mpi import summed


class Sites:
    """The distinct cells or points at which a space samples a field. Collective to make.

    Every rank knows all sites, in an order that the partition does not change.

    Attributes:
        cells: The cells that the field covers.
        mesh_bounds: The lowest and the highest corner of a box around the whole mesh.
        region: Their places among the `total` cells of the mesh.
        averaged: Whether the sites are the averages over `cells`.
        points: The sites' positions; for averages, the centroids.
        local: The sites of this rank's dofs, in increasing order.
        of_dof: Each local dof's position in `local`, or −1 outside the field's cells.
        owner: The rank that answers for each site.
        owned: Whether this rank does, for each of `local`.
        inside: The local cells that the field covers.
        are_own: Whether the library has laid them out, and is free to choose their method.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        correlation: Any,
        average: bool | None = None,
        cells: npt.ArrayLike | None = None,
    ) -> None:
        self.space, self.comm = V, checked_space(V).mesh.comm
        self.cellwise, self.are_own = is_cellwise(V), is_own_mesh(V.mesh)
        if average and not self.cellwise:
            raise errors.ValueError(
                f'average=True needs the space ("DG", 0), but {V.ufl_element()} holds point values.'
            )
        self.averaged = self.cellwise and average is not False
        order = ordering.cell_order(V.mesh)
        everywhere = ordering.all_cells(V.mesh, order)
        self._cell_order, self.total = order, len(everywhere)
        self.mesh_bounds = everywhere.bounds
        self.region = self._region(order, self.total, cells)
        self.cells = everywhere if cells is None else everywhere[self.region]

        self.inside = inside = np.flatnonzero(np.isin(order, self.region))
        first = ordering.first_appearances(V, order, inside)
        keys = np.unique(first[first < np.iinfo(np.int64).max])
        self.points = self.cells.centroids if self.cellwise else _dof_points(V, everywhere, keys)
        site: Ints = np.arange(len(keys))
        if V.ufl_element().discontinuous and not self.cellwise and not is_quadrature(V):
            self.points, site = distinct(self.points, everywhere.rounding)
        place = np.searchsorted(keys, first[ordering.global_indices(V.dofmap.index_map)])
        self._site_of_dof = np.append(site, -1)[place]
        self.local = np.unique(self._site_of_dof[self._site_of_dof >= 0])
        self.of_dof = np.where(
            self._site_of_dof >= 0, np.searchsorted(self.local, self._site_of_dof), -1
        )
        self.kernel: Kernel = kernel_of(correlation, self.points)
        self.owner = np.full(len(self), self.comm.size, dtype=np.int32)
        self.owner[self.local] = self.comm.rank
        self.comm.Allreduce(MPI.IN_PLACE, self.owner, MPI.MIN)
        self.owned = self.owner[self.local] == self.comm.rank

    def __len__(self) -> int:
        return len(self.points)

    def with_correlation(self, correlation: Any) -> "Sites":
        """The same sites for another stationary correlation."""
        twin = copy.copy(self)
        for name in ("averages", "variances", "_lookup"):
            vars(twin).pop(name, None)
        twin.kernel = kernel_of(correlation, self.points)
        return twin

    def _region(self, order: Ints, total: int, cells: npt.ArrayLike | None) -> Ints:
        if cells is None:
            return np.arange(total)
        chosen = np.asarray(cells)
        valid = chosen.ndim == 1 and (chosen.dtype.kind in "iu" or not len(chosen))
        valid = valid and bool(((chosen >= 0) & (chosen < len(order))).all())
        parts = self.comm.allgather(order[chosen.astype(int)] if valid else None)
        if any(part is None for part in parts):
            raise errors.ValueError(
                "cells must be indices of local cells, such as cell_tags.find(1)."
            )
        if not sum(len(part) for part in parts):
            raise errors.ValueError("cells is empty on every rank. Check the tag or the marker.")
        return np.unique(np.concatenate(parts))

    @functools.cached_property
    def of_cell(self) -> Ints:
        """The site of each dof of each cell. Collective."""
        if self.cellwise:
            return np.arange(len(self))[:, None]
        return self.by_cell(self._site_of_dof[self.space.dofmap.list])

    def by_cell(self, rows: Any) -> Any:
        """One row for each of `cells`, from each rank's rows for its local cells. Collective."""
        owned = self.space.mesh.topology.index_map(self.cells.tdim).size_local
        places = np.concatenate(self.comm.allgather(self._cell_order[:owned]))
        return np.concatenate(self.comm.allgather(rows[:owned]))[np.argsort(places)][self.region]

    def to_dofs(self, values: Floats) -> Floats:
        """Take values at the local sites, along the last axis, to the local dofs."""
        if not len(self.local):
            return np.zeros((*values.shape[:-1], len(self.of_dof)))
        at_dofs = values.take(self.of_dof, axis=-1, mode="wrap")
        at_dofs[..., self._outside] = 0.0
        return at_dofs

    def from_dofs(self, values: Floats) -> Floats:
        """The transpose of `to_dofs`: the sum over each local site's dofs."""
        inside = np.flatnonzero(self.of_dof >= 0)
        entries = (np.ones(len(inside)), (inside, self.of_dof[inside]))
        return values @ sparse.csr_array(entries, shape=(len(self.of_dof), len(self.local)))

    def streamed(self, rows: Floats) -> Streamed:
        """The rows of all sites in order, from each rank's rows for its local ones."""
        return ordering.in_order(self.comm, np.where(self.owned, self.local, -1), rows, len(self))

    def everywhere(self, values: Floats) -> Floats:
        """One value for each of all sites, from those at the local ones. Collective."""
        return np.concatenate(list(self.streamed(values[:, None]).blocks))[:, 0]

    @functools.cached_property
    def weights(self) -> Floats:
        """The volume that each site stands for. Collective."""
        nodes = self.of_cell
        return (
            np.bincount(nodes.ravel(), self.cells.volumes.repeat(nodes.shape[1])) / nodes.shape[1]
        )

    def mean(self, values: Floats) -> Floats:
        """The mean over the domain of values at the local sites, their first axis. Collective."""
        weights = self.weights[self.local] * self.owned / self.weights.sum()
        return summed(self.comm, np.atleast_1d(weights @ values))

    def sample(self, function: Callable[[Floats], Floats], rates: Floats, width: int) -> Floats:
        """A function's `width` values at the local sites, or their averages over those cells.

        `rates` are as for `Cells.in_batches`.
        """
        if self.averaged:
            return self.cells[self.local].means(function, rates, width)
        values = np.empty((len(self.local), width))
        for rows in chunks(len(values), 4e6 / width):
            values[rows] = function(self.points[self.local[rows]])
        return values

    def at_local(self, values: Floats) -> Floats:
        """The columns for the local sites, of rows over all sites."""
        return values if len(self.local) == len(self) else values[:, self.local]

    def from_local(self, values: Floats) -> Floats:
        """The transpose of `at_local`, summed over the ranks. Collective."""
        total = np.zeros((len(values), len(self)))
        total[:, self.local] = values
        return summed(self.comm, total)

    @functools.cached_property
    def _outside(self) -> Ints:
        return np.flatnonzero(self.of_dof < 0)

    @functools.cached_property
    def terms(self) -> list[tuple[float, "Sites"]]:
        """For a sum of models, each share with these sites under that model alone. Else empty."""
        if not isinstance(self.kernel, SumKernel):
            return []
        terms = [(share, copy.copy(self)) for share, _ in self.kernel.terms]
        for (_, term), (_, kernel) in zip(terms, self.kernel.terms, strict=True):
            term.kernel = kernel
            for name in ("averages", "lattice"):
                vars(term).pop(name, None)
        return terms

    def _added(self, of: Callable[["Sites"], Floats]) -> Floats:
        """Covariances are linear in ρ, and each model has the rules that suit its own lengths."""
        total: Any = 0.0
        for share, term in self.terms:
            part = of(term) * share
            total = np.add(part, total, out=part)
        return total

    @functools.cached_property
    def averages(self) -> CellAverages:
        """The averages over the field's cells, whether or not they are the sites."""
        return CellAverages(self.cells, self.kernel)

    @functools.cached_property
    def lattice(self) -> Lattice | None:
        """The uniform grid of the sites, if there is one and the field is stationary."""
        if not self.kernel.stationary:
            return None
        if self.cellwise:
            return find_cell_lattice(self.cells)
        tolerance = 4 * self.cells.rounding + 1e-9 * np.abs(self.cells.axes[0]).max()
        kind = np.zeros(len(self), dtype=int)
        frames = (np.eye(self.cells.gdim), self.cells.axes[0])
        found = (find_lattice(self.points, kind, frame, tolerance) for frame in frames)
        return next((lattice for lattice in found if lattice is not None), None)

    def lag_table(self, reach: tuple[int, ...]) -> Floats:
        """The covariances on `lattice` at lags of up to `reach` steps."""
        assert self.lattice is not None and isinstance(self.kernel, StationaryKernel)
        items: Cells | Floats = self.cells if self.averaged else self.points
        return lag_table(self.lattice, items, self.kernel, reach)

    @functools.cached_property
    def variances(self) -> Floats:
        """The exact variance at each site."""
        if not self.averaged:
            return np.ones(len(self))
        if self.terms:
            return self._added(lambda term: term.variances)
        if self.lattice is None:
            return self.averages.variances
        table = self.lag_table((0,) * len(self.lattice.shape))
        return table.reshape(table.shape[:2]).diagonal()[self.lattice.kind]

    @functools.cached_property
    def _lookup(self) -> tuple[Floats, Ints, Ints]:
        assert self.lattice is not None
        table = self.lag_table(tuple(n - 1 for n in self.lattice.shape))
        return table.ravel(), *self.lattice.addresses(table)

    def between(self, i: Ints, j: Ints) -> Floats:
        """The exact covariances of sites `i` with sites `j`, which broadcast."""
        if not self.averaged:
            return self.kernel(self.points[i], self.points[j])
        if self.terms:
            return self._added(lambda term: term.between(i, j))
        if self.lattice is not None:
            table, rows, columns = self._lookup
            return table[rows[i] + columns[j]]
        i, j = np.broadcast_arrays(i, j)
        return self.averages.between(i.ravel(), j.ravel()).reshape(i.shape)

    def covariance(self, which: Ints | None = None) -> Floats:
        """The exact covariance of all sites, or of some in rising order, in a new array."""
        if which is None:
            require_dense(len(self), 3 if self.terms and self.averaged else 1)
        chosen = np.arange(len(self)) if which is None else which
        if not self.averaged:
            return self.kernel.matrix(self.points[chosen], self.points[chosen])
        if self.terms:
            return self._added(lambda term: term.covariance(chosen))
        if self.lattice is None:
            whole = len(chosen) == len(self)
            return (
                self.averages if whole else CellAverages(self.cells[chosen], self.kernel)
            ).matrix()
        matrix = np.empty((len(chosen), len(chosen)))
        for rows in chunks(len(chosen), 1e5 / len(chosen)):
            matrix[rows] = self.between(chosen[rows, None], chosen)
        return matrix

    def covariance_with(self, points: Floats, which: Ints) -> Floats:
        """The covariance of some sites with the values at points: `(sites, points)`."""
        if self.terms:
            return self._added(lambda term: term.covariance_with(points, which))
        if self.averaged:
            return self.averages.with_all_points(points, which)
        return self.kernel.matrix(self.points[which], points)


class PointSites(Sites):
    """Any distinct points within another's cells, all of which every rank holds."""

    def __init__(self, around: Sites, points: Floats) -> None:
        self.space, self.cells, self.kernel = around.space, around.cells, around.kernel
        self.comm, self.points, self.local = MPI.COMM_SELF, points, np.arange(len(points))
        self.cellwise, self.averaged, self.are_own = False, False, True
        self.owner, self.owned = np.zeros(len(points), np.int32), np.ones(len(points), dtype=bool)
        self.weights = np.ones(len(points))


def distinct(points: Floats, tolerance: float) -> tuple[Floats, Ints]:
    """The points without repeats, in order of first appearance, and where each point went."""
    pairs = KDTree(points).query_pairs(tolerance, output_type="ndarray")
    graph = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(points),) * 2)
    label = connected_components(graph, directed=False)[1]
    first = np.unique(label, return_index=True)[1]
    return points[np.sort(first)], np.argsort(np.argsort(first))[label]


def require_dense(size: int, copies: float) -> None:
    """Refuse at once if `copies` dense matrices of `size` values cannot fit in memory."""
    require_memory(
        8.0 * copies * size**2,
        f"The dense covariance matrix of {size:,} values",
        "Use method=CirculantEmbedding() for a short correlation length, or "
        "KarhunenLoeve(error=...) for a long one. Neither forms the matrix.",
    )


def checked_space(V: fem.FunctionSpace) -> fem.FunctionSpace:
    """Raise unless a random field can live on V."""
    if not isinstance(V, fem.FunctionSpace):
        raise errors.TypeError(
            f'Expected a space such as fem.functionspace(mesh, ("DG", 0)), but got a '
            f"{type(V).__name__}."
        )
    if V.component() and not V.value_shape:
        raise errors.ValueError(
            "A random field needs a scalar space of its own, but got a part of another, such as "
            "W.sub(0). Use W.sub(0).collapse()[0]."
        )
    if V.value_shape or not is_nodal(V):
        raise errors.ValueError(
            f"A random field needs a scalar Lagrange, DG or quadrature space, but got "
            f"{V.ufl_element()}. Build a vector or tensor from "
            "scalar fields, with ufl.as_vector or ufl.as_matrix."
        )
    return V


def _dof_points(V: fem.FunctionSpace, cells: Cells, keys: Ints) -> Floats:
    reference = V.element.interpolation_points
    cell, number = np.divmod(keys, len(reference))
    points = np.empty((len(keys), cells.gdim))
    for k in np.unique(number):
        points[number == k] = cells[cell[number == k]].points(reference[k : k + 1])[:, 0]
    return points
