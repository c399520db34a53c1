"""A whole mesh as arrays that every rank holds, in an order that the partition does not change.

A cell is identified by its *place* in that order. A facet is identified by its *faces*: the numbers
place × facets per cell + the facet's number in the cell. An interior facet has two faces.
"""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import mesh

from sfem_fenicsx.meshes import ordering
from sfem_fenicsx.meshes.cells import Cells
from sfem_fenicsx.runtime import compat
from sfem_fenicsx.runtime.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class WholeMesh:
    """All cells of a mesh.

    Attributes:
        cells: The geometry of the cells.
        vertices: The vertex numbers of each cell, from zero without gaps, with shape `(cells,
            vertices)`.
    """

    cells: Cells
    vertices: Ints

    def nodes(self) -> tuple[Ints, Floats]:
        """The numbers of each cell's nodes, and the nodes' coordinates."""
        nodes = self.vertices
        if self.cells.degree > 1:
            nodes = shared_points(self, self.cells.element.points)
        x = np.empty((nodes.max() + 1, self.cells.gdim))
        x[nodes] = self.cells.nodes
        return nodes, x


class Numbering:
    """Converts between a mesh's local indices and its places and faces. Collective."""

    def __init__(self, msh: mesh.Mesh) -> None:
        self.mesh, dim = msh, msh.topology.dim
        self.places = ordering.cell_order(msh)
        self._owned = msh.topology.index_map(dim).size_local
        self._order = np.argsort(np.concatenate(msh.comm.allgather(self.places[: self._owned])))
        self._facets, self._global_facets = self._entities(dim - 1)
        self._faces = self._everywhere(self._global_facets[self._facets]).ravel()

    def whole(self) -> WholeMesh:
        """Gather the whole mesh on every rank. Collective."""
        local, numbers = self._entities(0)
        vertices = by_appearance(self._everywhere(numbers[local]))
        return WholeMesh(ordering.all_cells(self.mesh, self.places), vertices)

    def places_of(self, cells: npt.NDArray[np.int32]) -> Ints:
        """The places of the given local cells of all ranks. Collective."""
        return np.unique(np.concatenate(self.mesh.comm.allgather(self.places[cells])))

    def faces_of(self, facets: npt.NDArray[np.int32]) -> Ints:
        """The faces of the given local facets of all ranks. Collective."""
        chosen = np.concatenate(self.mesh.comm.allgather(self._global_facets[facets]))
        return np.flatnonzero(np.isin(self._faces, chosen))

    def cells_at(self, places: Ints) -> npt.NDArray[np.int32]:
        """The local cells at some places, ghosts included."""
        return np.flatnonzero(np.isin(self.places, places)).astype(np.int32)

    def facets_at(self, faces: Ints) -> npt.NDArray[np.int32]:
        """The local facets with some faces, ghosts included."""
        return np.flatnonzero(np.isin(self._global_facets, self._faces[faces])).astype(np.int32)

    def _entities(self, dim: int) -> tuple[Ints, Ints]:
        """The local entities of each local cell, and each entity's global index."""
        topology = self.mesh.topology
        topology.create_connectivity(topology.dim, dim)
        width = len(basix.topology(self.mesh.basix_cell())[dim])
        local = topology.connectivity(topology.dim, dim).array.reshape(-1, width)
        return local, ordering.global_indices(topology.index_map(dim))

    def _everywhere(self, rows: Ints) -> Ints:
        return np.concatenate(self.mesh.comm.allgather(rows[: self._owned]))[self._order]


def distributed(comm: MPI.Comm, nodes: Ints, x: Floats, element: Any, ghosts: bool) -> mesh.Mesh:
    """Distribute rank 0's arrays as a DOLFINx mesh, optionally with ghost cells. Collective."""
    mode = mesh.GhostMode.shared_facet if ghosts else mesh.GhostMode.none
    partitioner = mesh.create_cell_partitioner(mode, 2) if comm.size > 1 else None
    given = slice(None if comm.rank == 0 else 0)
    return mesh.create_mesh(comm, nodes[given], ufl.Mesh(element), x[given], partitioner)


def by_appearance(numbers: Ints) -> Ints:
    """Renumber the entries from zero, in the order in which their values first appear."""
    _, first, inverse = np.unique(numbers, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse].reshape(numbers.shape)


def row_labels(rows: Ints) -> Ints:
    """Label the rows with integers from zero, so that equal rows get the same label."""
    order = np.lexsort(rows.T)
    labels = np.zeros(len(rows), dtype=np.int64)
    labels[order[1:]] = np.cumsum((np.diff(rows[order], axis=0) != 0).any(axis=1))
    return labels


def facet_vertices(shape: str) -> Ints:
    """The vertices of each facet of a reference cell."""
    return np.array(basix.topology(basix.CellType[shape])[-2])


def vertex_weights(shape: str, reference: Floats) -> Floats:
    """Reference points as weighted means of the cell's vertices: shape `(points, vertices)`."""
    linear = basix.create_element(basix.ElementFamily.P, basix.CellType[shape], 1)
    return linear.tabulate(0, reference)[0, :, :, 0]


def shared_points(whole: WholeMesh, reference: Floats) -> Ints:
    """Number some reference points in every cell, so that neighbours agree on those they share.

    Two points are the same if they are the same weighted mean of the same vertices. Coordinates
    would not distinguish the two sides of a slit.
    """
    weights = vertex_weights(whole.cells.shape, reference).round(10)
    kinds, codes = np.unique(weights, return_inverse=True)
    sizes = np.count_nonzero(weights, axis=1)
    numbers, count = np.empty((len(whole.cells), len(reference)), dtype=np.int64), 0
    for size in np.unique(sizes):
        points = np.flatnonzero(sizes == size)
        used = np.nonzero(weights[points])[1].reshape(-1, size)
        keys = whole.vertices[:, used] * len(kinds) + codes[points[:, None], used]
        labels = row_labels(np.sort(keys, axis=2).reshape(-1, size))
        numbers[:, points] = count + labels.reshape(-1, len(points))
        count += labels.max() + 1
    return by_appearance(numbers)


def renumbered(numbering: Numbering, whole: WholeMesh) -> mesh.Mesh:
    """A mesh of the same cells, with the same local indices, on other vertices. Collective."""
    (nodes, x), places = whole.nodes(), numbering.places
    local = nodes[places]
    return compat.mesh_numbered_like(
        numbering.mesh, local[:, : whole.vertices.shape[1]], local, x, places
    )
