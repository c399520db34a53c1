"""The cells or points at which a space samples a field, and their distribution over the ranks."""

import functools
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from sfem_fenicsx.meshes import ordering
from sfem_fenicsx.meshes.cells import Cells, point_tolerance
from sfem_fenicsx.meshes.spaces import is_cellwise, is_nodal, is_quadrature, size_of
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.runtime.files.archives import Streamed
from sfem_fenicsx.runtime.parallel import exchange
from sfem_fenicsx.runtime.parallel.mpi import raise_on_all_ranks, summed, wait_for_all

MOST_REPLICATED = 20_000
"""The largest number of cells for which every rank holds the whole of a distributed mesh."""


class Layout:
    """The *sites* of a space, numbered independently of the partition. Collective.

    Each site is a cell of a DG0 space, or a dof position of any other space. Each rank holds its
    local sites. `cells`, `points`, `region`, `owner`, `of_cell` and `weights` cover all sites. If
    `is_distributed`, their first use gathers them, and so is collective.

    Attributes:
        is_distributed: Whether the mesh is distributed, and too large to be gathered without need.
        total: The number of cells in the mesh.
        cell_count: The number of cells that the field covers.
        inside: The indices of the local cells that the field covers, ghosts included, in the order
            of `cells`.
        local_cells: The geometry of the cells in `inside`.
        cell_owned: Whether this rank owns each cell in `inside`.
        local: The sites of this rank's dofs, in increasing order.
        local_points: The positions of the local sites. The position of a cell is its centroid.
        owned: Whether this rank owns each local site.
        of_dof: Each local dof's position in `local`, or −1 outside the field's cells.
        bounds: The lowest and the highest corner of a box around the field's cells.
        mesh_bounds: The lowest and the highest corner of a box around the whole mesh.
        rounding: The rounding error of the coordinates, as in `Cells.rounding`.
    """

    def __init__(self, V: fem.FunctionSpace, cells: npt.ArrayLike | None = None) -> None:
        self.space, self.comm = V, checked_space(V).mesh.comm
        wait_for_all(self.comm, "the making of a field's sites")
        msh, self.cellwise = V.mesh, is_cellwise(V)
        own, order = ordering.local_cells(msh), ordering.cell_order(msh)
        cell_map = msh.topology.index_map(msh.topology.dim)
        self.total, self.gdim, self.tdim = cell_map.size_global, own.gdim, own.tdim
        self.is_distributed = self.comm.size > 1 and self.total > MOST_REPLICATED
        self.mesh_bounds = ordering.global_bounds(self.comm, own.bounds)
        rounding = self.comm.allreduce(own.rounding, max)
        places, self.cell_count = self._places(order, cells)
        inside = np.flatnonzero(places >= 0)
        self.inside = inside = inside[np.argsort(places[inside])]
        self.local_cells, self.cell_owned = own[inside], inside < cell_map.size_local
        self._cell_places, self._mesh_places = places[inside], order[inside]
        self._whole: dict[str, Any] = {}  # Shallow copies share the gathered arrays.
        del own, places
        self.bounds = self.mesh_bounds
        if cells is not None:
            self.bounds = ordering.global_bounds(self.comm, self.local_cells.bounds)
        self.rounding = self.comm.allreduce(self.local_cells.rounding, max)
        if self.cellwise:
            self._number_cells()
        else:
            self._number_dofs(order)
        if V.ufl_element().discontinuous and not self.cellwise and not is_quadrature(V):
            self._merge_points(rounding)
        if not self.is_distributed:
            self.gather()

    def __len__(self) -> int:
        return self._size

    def _places(self, order: Ints, cells: npt.ArrayLike | None) -> tuple[Ints, int]:
        """Each local cell's index among the field's cells, or −1, and the number of those cells."""
        if cells is None:
            return order, self.total
        chosen = np.asarray(cells)
        valid = chosen.ndim == 1 and (chosen.dtype.kind in "iu" or not len(chosen))
        valid = valid and bool(((chosen >= 0) & (chosen < len(order))).all())
        if not self.comm.allreduce(valid, MPI.LAND):
            raise errors.ValueError(
                "cells must be indices of local cells, such as cell_tags.find(1)."
            )
        marks = np.zeros(len(order))
        marks[chosen.astype(int)] = 1.0
        places, count = exchange.ranks_of(self.comm, order, marks)
        if not count:
            raise errors.ValueError("cells is empty on every rank. Check the tag or the marker.")
        return places, count

    def _number_cells(self) -> None:
        self.local, self.owned, self._size = self._cell_places, self.cell_owned, self.cell_count
        self.of_dof: Ints = np.full(size_of(self.space), -1)
        self.of_dof[self.space.dofmap.list[self.inside, 0]] = np.arange(len(self.inside))
        with raise_on_all_ranks(self.comm):  # A cell may have no volume.
            self.local_points = self.local_cells.centroids

    def _number_dofs(self, order: Ints) -> None:
        """Number the sites, and find their positions, by the first cell that contains each dof."""
        V, reference = self.space, self.space.element.interpolation_points
        first = ordering.first_appearances(V, order, self.inside)
        cell, number = np.divmod(first, len(reference))
        points = np.zeros((len(first), self.gdim))
        for k in range(len(reference)):
            if len(dofs := np.flatnonzero((number == k) & (first < ordering.NOWHERE))):
                cells = self.local_cells[np.searchsorted(self._mesh_places, cell[dofs])]
                points[dofs] = cells.points(reference[k : k + 1])[:, 0]
        if self.comm.size > 1:
            keys = ordering.global_indices(V.dofmap.index_map)
            first, points = exchange.of_least(self.comm, keys, first, points)
        dofs = np.flatnonzero(first < ordering.NOWHERE)
        dofs = dofs[np.argsort(first[dofs])]
        self.local, self._size = exchange.ranks_of(self.comm, first[dofs])
        self.local_points, self.owned = points[dofs], dofs < V.dofmap.index_map.size_local
        self.of_dof = np.full(len(first), -1)
        self.of_dof[dofs] = np.arange(len(dofs))

    def _merge_points(self, tolerance: float) -> None:
        """The dofs of a discontinuous space that lie at one point share a site."""
        points, site = distinct(self._gathered(self.local_points), tolerance)
        self.local, inverse = np.unique(site[self.local], return_inverse=True)
        self.of_dof, self._size = np.append(inverse, -1)[self.of_dof], len(points)
        self.local_points = points[self.local]
        ranks = np.full(len(self.local), self.comm.rank)
        self.owned = exchange.of_least(self.comm, self.local, ranks)[0] == self.comm.rank

    @property
    def nearness(self) -> float:
        """The distance below which two points count as one."""
        return point_tolerance(self.bounds, self.rounding)

    @property
    def is_partial(self) -> bool:
        """Whether the field leaves some of the mesh's cells out."""
        return self.cell_count < self.total

    def gather(self) -> None:
        """Copy all cells and sites to every rank, so that later uses are local. Collective."""
        if self._whole:
            return
        cells, points, region = self.local_cells, self.local_points, self._mesh_places
        owner = np.full(len(self.local), self.comm.rank, dtype=np.int32)
        if self.comm.size > 1:
            places, own = self._cell_places[self.cell_owned], self.cell_owned
            nodes, region = (
                exchange.gathered(self.comm, places, x[own]) for x in (cells.nodes, region)
            )
            cells, owner = replace(cells, nodes=nodes), self._gathered(owner)
            points = cells.centroids if self.cellwise else self._gathered(points)
        self._whole |= {"cells": cells, "points": points, "region": region, "owner": owner}

    def _gathered(self, rows: Any) -> Any:
        return exchange.gathered(self.comm, self.local[self.owned], rows[self.owned])

    def _of_whole(self, name: str) -> Any:
        self.gather()
        return self._whole[name]

    @functools.cached_property
    def cells(self) -> Cells:
        """All cells that the field covers."""
        return self._of_whole("cells")

    @functools.cached_property
    def points(self) -> Floats:
        """The positions of all sites."""
        return self._of_whole("points")

    @functools.cached_property
    def region(self) -> Ints:
        """The index of each of `cells` in the partition-independent order of the mesh's cells."""
        return self._of_whole("region")

    @functools.cached_property
    def owner(self) -> Ints:
        """The rank that owns each site."""
        return self._of_whole("owner")

    @property
    def of_local_cell(self) -> Ints:
        """The position in `local` of each dof of each of `local_cells`."""
        return self.of_dof[self.space.dofmap.list[self.inside]]

    @functools.cached_property
    def of_cell(self) -> Ints:
        """The site of each dof of each of `cells`. Collective."""
        if self.cellwise:
            return np.arange(len(self))[:, None]
        return self.by_cell(np.append(self.local, -1)[self.of_dof][self.space.dofmap.list])

    def by_cell(self, rows: Any) -> Any:
        """One row for each of `cells`, from each rank's rows for its local cells. Collective."""
        own = self.cell_owned
        return exchange.gathered(self.comm, self._cell_places[own], rows[self.inside[own]])

    def rows_at(self, which: Ints, rows: Any) -> Any:
        """The rows of the sites `which` on every rank, from `rows` for local sites. Collective."""
        return exchange.picked(self.comm, self.local, self.owned, which, rows)

    def cells_at(self, which: Ints) -> Cells:
        """A few of `cells`, on every rank, without gathering the rest. Collective."""
        nodes = exchange.picked(
            self.comm, self._cell_places, self.cell_owned, which, self.local_cells.nodes
        )
        return replace(self.local_cells, nodes=nodes)

    def outermost(self) -> Floats:
        """The positions of the extreme sites along each axis, minima first. Collective."""
        x = self.local_points
        ends = [*x.argmin(axis=0), *x.argmax(axis=0)] if len(x) else []
        x = np.concatenate(self.comm.allgather(x[ends]))
        return x[[*x.argmin(axis=0), *x.argmax(axis=0)]]

    def largest(self, values: Floats) -> float:
        """The largest of all ranks' values. Collective."""
        return self.comm.allreduce(float(values.max(initial=-np.inf)), max)

    @functools.cached_property
    def local_weights(self) -> Floats:
        """The volume that each local site represents. Collective."""
        if self.cellwise:
            return self.local_cells.volumes
        nodes = self.of_local_cell
        shares = self.local_cells.volumes * self.cell_owned / nodes.shape[1]
        own = np.bincount(nodes.ravel(), shares.repeat(nodes.shape[1]), len(self.local))
        return exchange.totals_by_key(self.comm, self.local, own.astype(float))

    @functools.cached_property
    def weights(self) -> Floats:
        """The volume that each site represents. Collective."""
        return self._gathered(self.local_weights)

    def mean(self, values: Floats) -> Floats:
        """The domain mean of values whose first axis runs over the local sites. Collective."""
        weights = self.local_weights * self.owned
        total = summed(self.comm, np.append(weights @ values, weights.sum()))
        return total[:-1] / total[-1]

    def to_dofs(self, values: Floats) -> Floats:
        """Map values from the local sites to the local dofs, along the last axis."""
        if not len(self.local):
            return np.zeros((*values.shape[:-1], len(self.of_dof)))
        if values.ndim == 2 and values.flags.f_contiguous:  # Samples in lanes stay so.
            at_dofs = values.T.take(self.of_dof, axis=0, mode="wrap").T
        else:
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
        """The values at all sites, from each rank's values at its local sites. Collective."""
        return np.concatenate(list(self.streamed(values[:, None]).blocks))[:, 0]

    def at_local(self, values: Floats) -> Floats:
        """Select the columns of the local sites from an array with a column for every site."""
        return values if len(self.local) == len(self) else values[:, self.local]

    def from_local(self, values: Floats) -> Floats:
        """The transpose of `at_local`, summed over the ranks. Collective."""
        total = np.zeros((len(values), len(self)))
        total[:, self.local] = values
        return summed(self.comm, total)

    @functools.cached_property
    def _outside(self) -> Ints:
        return np.flatnonzero(self.of_dof < 0)


def distinct(points: Floats, tolerance: float) -> tuple[Floats, Ints]:
    """The distinct points in order of first appearance, and each point's index among them."""
    pairs = KDTree(points).query_pairs(tolerance, output_type="ndarray")
    graph = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(points),) * 2)
    label = connected_components(graph, directed=False)[1]
    first = np.unique(label, return_index=True)[1]
    return points[np.sort(first)], np.argsort(np.argsort(first))[label]


def checked_space(V: fem.FunctionSpace) -> fem.FunctionSpace:
    """Return V if it can hold a random field, and raise otherwise."""
    if not isinstance(V, fem.FunctionSpace):
        raise errors.TypeError(
            f'Expected a space such as fem.functionspace(mesh, ("DG", 0)), but got a '
            f"{type(V).__name__}."
        )
    if V.component() and not V.value_shape:
        raise errors.ValueError(
            "A random field needs a scalar space of its own, but got a subspace such as "
            "W.sub(0). Use W.sub(0).collapse()[0]."
        )
    if V.value_shape or not is_nodal(V):
        raise errors.ValueError(
            f"A random field needs a scalar Lagrange, DG or quadrature space, but got "
            f"{V.ufl_element()}. Build a vector or tensor from "
            "scalar fields, with ufl.as_vector or ufl.as_matrix."
        )
    return V
