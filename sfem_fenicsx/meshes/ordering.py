"""An order of cells and dofs that does not depend on how the mesh is partitioned."""

from collections.abc import Iterator
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

from sfem_fenicsx.meshes.cells import Cells
from sfem_fenicsx.meshes.rules import DIMENSION
from sfem_fenicsx.runtime import compat, errors
from sfem_fenicsx.runtime.arrays import Floats, Ints, chunks
from sfem_fenicsx.runtime.files.archives import Streamed
from sfem_fenicsx.runtime.parallel.exchange import Route, before, gathered, of_least, ranks_of
from sfem_fenicsx.runtime.parallel.mpi import summed

NOWHERE = np.iinfo(np.int64).max

# Products with these multipliers overflow on purpose, which gives pseudo-random weights.
_MULTIPLIERS = np.array([0x1E3779B97F4A7C15, 0x3F58476D1CE4E5B9, 0x14D049BB133111EB])


def global_indices(index_map: "mesh.IndexMap") -> Ints:
    """DOLFINx's global index of each local entry, ghosts included."""
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])


def global_bounds(comm: MPI.Comm, bounds: Floats) -> Floats:
    """The bounding box of all ranks' bounding boxes. Collective."""
    boxes = np.array(comm.allgather(bounds))
    return np.array([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)])


def local_cells(msh: mesh.Mesh) -> Cells:
    """This rank's cells, ghosts included."""
    shape, geometry = msh.topology.cell_name(), msh.geometry
    if shape not in DIMENSION or geometry.x.dtype != np.float64:
        raise errors.ValueError(
            f"The mesh has {shape} cells and {geometry.x.dtype} coordinates. Use float64 "
            f"coordinates and one of: {', '.join(DIMENSION)}."
        )
    cmap = compat.coordinate_map(msh)
    variant = int(getattr(cmap.variant, "value", cmap.variant))
    return Cells(shape, geometry.x[:, : geometry.dim][compat.cell_nodes(msh)], cmap.degree, variant)


def cell_order(msh: mesh.Mesh) -> Ints:
    """The *place* of each local cell or ghost: its index in a fixed global order. Collective."""
    cell_map = msh.topology.index_map(msh.topology.dim)
    try:
        keys = msh.topology.original_cell_index[: cell_map.size_local, None]
    except RuntimeError:  # A submesh has no original indices, so order its cells by position.
        nodes = msh.geometry.x[compat.cell_nodes(msh)[: cell_map.size_local]]
        keys = np.sort(nodes, axis=1).sum(axis=1)
    route = Route.by_key(msh.comm, keys[:, -1])
    arrived = route.send(keys)
    place = np.empty(len(arrived), dtype=np.int64)
    place[np.lexsort(arrived.T)] = np.arange(len(arrived)) + before(msh.comm, len(arrived))
    return with_ghosts(msh.comm, cell_map, route.back(place))


def with_ghosts(comm: MPI.Comm, index_map: "mesh.IndexMap", owned: Ints) -> Ints:
    """Extend values at the owned entries to the ghosts, from their owners. Collective."""
    route = Route(comm, index_map.owners)
    asked = route.send(index_map.ghosts) - index_map.local_range[0]
    return np.concatenate([owned, route.back(owned[asked])])


def all_cells(msh: mesh.Mesh, order: Ints) -> Cells:
    """The cells of every rank, in the order from `cell_order`. Collective."""
    cells, owned = local_cells(msh), msh.topology.index_map(msh.topology.dim).size_local
    return replace(cells, nodes=gathered(msh.comm, order[:owned], cells.nodes[:owned]))


def first_appearances(V: fem.FunctionSpace, order: Ints, cells: Ints | None = None) -> Ints:
    """Where each local block of dofs first appears in this rank's cells, or in some of them.

    Each result is the cell's place × dofs per cell + the dof's number in the cell, or `NOWHERE`.
    """
    dofs, index_map = compat.dofs_of_cells(V), V.dofmap.index_map
    keys = order[:, None] * dofs.shape[1] + np.arange(dofs.shape[1])
    if cells is not None:
        dofs, keys = dofs[cells], keys[cells]
    first = np.full(index_map.size_local + index_map.num_ghosts, NOWHERE)
    np.minimum.at(first, dofs.ravel(), keys.ravel())
    return first


def dof_order(V: fem.FunctionSpace) -> Ints:
    """The place of each entry of a local array, ghosts included, among all dofs. Collective."""
    first, comm = first_appearances(V, cell_order(V.mesh)), V.mesh.comm
    if comm.size > 1:
        (first,) = of_least(comm, global_indices(V.dofmap.index_map), first)
    block = V.dofmap.index_map_bs
    return (ranks_of(comm, first)[0][:, None] * block + np.arange(block)).ravel()


def blocks_of(places: Ints, total: int, size: float) -> Iterator[tuple[int, Ints, Ints]]:
    """Cut `range(total)` into blocks, so that no rank need hold all of a distributed array.

    Yields:
        A block's length, the entries of `places` that fall in it, and where in it they fall.
    """
    order = np.argsort(places, kind="stable")
    ordered = places[order]
    for part in chunks(total, size):
        taken = slice(*np.searchsorted(ordered, [part.start, part.stop]))
        yield part.stop - part.start, order[taken], ordered[taken] - part.start


def in_order(comm: MPI.Comm, places: Ints, rows: Floats, total: int) -> Streamed:
    """The rows of all ranks, each at its place. Rows whose place is −1 are left out."""

    def blocks() -> Iterator[Floats]:
        for length, taken, at in blocks_of(places, total, 2**20 / max(rows.shape[1], 1)):
            block = np.zeros((length, rows.shape[1]))
            block[at] = rows[taken]
            yield summed(comm, block)

    return Streamed((total, rows.shape[1]), blocks())


def checksum(values: Floats, places: Ints, comm: MPI.Comm) -> list[float]:
    """The norm of a distributed array, and three pseudo-random projections. Collective."""
    values = np.nan_to_num(values, posinf=1e100, neginf=-1e100)
    weights = np.outer(_MULTIPLIERS, (places + 1) ** 2) / 2.0**63
    totals = summed(comm, np.append(values @ values, weights @ values))
    return [float(np.sqrt(totals[0])), *totals[1:].tolist()]
