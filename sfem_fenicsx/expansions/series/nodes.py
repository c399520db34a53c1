"""The distinct nodes of a distributed mesh in a fixed order, from which supports are chosen."""

from mpi4py import MPI

import numpy as np

from sfem_fenicsx.covariance.layout import distinct
from sfem_fenicsx.covariance.sites import FieldDofs
from sfem_fenicsx.meshes import ordering
from sfem_fenicsx.runtime import compat
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.runtime.parallel import exchange

_OBLIQUE = np.array([0.6, 0.48 * 2**0.5, 0.1792**0.5])  # a unit vector parallel to no grid line


class Nodes:
    """The distinct site positions or cell vertices, in order of first appearance. Collective."""

    def __init__(self, sites: FieldDofs, vertices: bool) -> None:
        self._comm = comm = sites.comm
        own = sites.owned
        keys, x = _vertices(sites) if vertices else (sites.local[own], sites.local_points[own])
        along = (x - sites.bounds[0]) @ _OBLIQUE[: sites.gdim]
        route = exchange.Route(comm, _slabs(comm, along, 2 * sites.nearness))
        keys, x = route.send(keys), route.send(x)
        order = np.argsort(keys)
        self._points, node = distinct(x[order], sites.nearness)
        first = keys[order[np.unique(node, return_index=True)[1]]]
        self._numbers, self._size = exchange.ranks_of(comm, first)

    def __len__(self) -> int:
        return self._size

    def at(self, which: Ints) -> Floats:
        """Return the coordinates of a few nodes, on every rank. Collective."""
        own = np.ones(len(self._numbers), dtype=bool)
        return exchange.picked(self._comm, self._numbers, own, which, self._points)


def _vertices(sites: FieldDofs) -> tuple[Ints, Floats]:
    """Return a sort key for the first appearance of each owned cell's vertex, and its position."""
    msh, own = sites.space.mesh, np.flatnonzero(sites.cell_owned)
    places = sites.local if sites.cellwise else ordering.cell_order(msh)[sites.inside]
    x = sites.local_cells.vertices
    nodes = compat.cell_nodes(msh)[sites.inside[own], : x.shape[1]]
    cell, corner = np.divmod(np.unique(nodes, return_index=True)[1], x.shape[1])
    return places[own[cell]] * x.shape[1] + corner, x[own[cell], corner]


def _slabs(comm: MPI.Comm, along: Floats, gap: float) -> Ints:
    """Assign a rank to each coordinate, the same for coordinates within `gap` of each other."""
    step = max(comm.allreduce(len(along)) // (64 * comm.size), 1)
    sample = np.sort(np.concatenate(comm.allgather(along[::step].copy())))
    cuts, ordered = sample[exchange.shares(len(sample), comm.size)[1:-1]], np.sort(along)
    while True:
        near = np.searchsorted(ordered, cuts + gap) - np.searchsorted(ordered, cuts - gap, "right")
        if not (crowded := comm.allreduce(near) > 0).any():
            return np.searchsorted(np.sort(cuts), along)
        cuts = cuts + 2 * gap * crowded
