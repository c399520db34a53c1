"""A mesh in an archive: its nodes in order of first appearance, and each cell's nodes."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh

from sfem_fenicsx.meshes import ordering
from sfem_fenicsx.runtime import compat
from sfem_fenicsx.runtime.arrays import Ints, chunks
from sfem_fenicsx.runtime.files.archives import Archive, MismatchError, Streamed
from sfem_fenicsx.runtime.files.blocks import stored_rows, stored_shape, to_writer
from sfem_fenicsx.runtime.parallel.exchange import of_least, ranks_of
from sfem_fenicsx.runtime.parallel.mpi import raise_on_all_ranks


class MeshWriter:
    """This rank's part of a mesh, numbered as in the file. Collective.

    Args:
        msh: The mesh.
        writers: The ranks that write the archive. If the mesh is on fewer, they hold copies of it.

    Attributes:
        header: The kind of its cells.
    """

    def __init__(self, msh: mesh.Mesh, writers: MPI.Comm) -> None:
        self._mesh, comm, geometry = msh, msh.comm, msh.geometry
        self._writers, self._is_first_copy = writers, comm.allreduce(writers.rank == 0, MPI.LOR)
        kind = ordering.local_cells(msh)[[]]
        self.header = {"cell": kind.shape, "degree": kind.degree, "variant": kind.variant}
        cell_map = msh.topology.index_map(msh.topology.dim)
        self._cells = ordering.cell_order(msh)[: cell_map.size_local]
        self._total, nodes = cell_map.size_global, compat.cell_nodes(msh)[: cell_map.size_local]
        first = np.full(len(geometry.x), ordering.NOWHERE)
        for k, column in enumerate(nodes.T):
            np.minimum.at(first, column, self._cells * nodes.shape[1] + k)
        if comm.size > 1:
            (first,) = of_least(comm, ordering.global_indices(geometry.index_map()), first)
        self._nodes, self._used = ranks_of(comm, first, first < ordering.NOWHERE)
        self._x = geometry.x[: geometry.index_map().size_local, : geometry.dim].copy()

    def member(self, places: Ints, rows: Callable[[Ints], Any], total: int) -> Streamed:
        """An array with a row for each of the mesh's cells, nodes or dofs, as for `to_writer`."""
        return to_writer(self._writers, places if self._is_first_copy else places[:0], rows, total)

    def arrays(self, number: int) -> dict[str, Streamed]:
        """The archive's members for the mesh with this number."""
        nodes, x = compat.cell_nodes(self._mesh), self._x
        points = self.member(self._nodes[: len(x)], x.__getitem__, self._used)
        cells = self.member(self._cells, lambda which: self._nodes[nodes[which]], self._total)
        return {f"mesh{number}_points": points, f"mesh{number}_cells": cells}


def stored_meshes(archive: Archive, msh: mesh.Mesh | None) -> list[mesh.Mesh]:
    """The user's mesh for each stored one that it equals, and any other rebuilt. Collective."""
    kinds = archive.header["meshes"]
    same = [msh is not None and _is_stored(archive, number, msh) for number in range(len(kinds))]
    if msh is not None and kinds and not any(same):
        raise MismatchError(
            "The result was computed on another mesh. Leave mesh= out to load its own."
        )
    return [
        msh if msh is not None and same[number] else _rebuilt(archive, number, kind)
        for number, kind in enumerate(kinds)
    ]


def _is_stored(archive: Archive, number: int, msh: mesh.Mesh) -> bool:
    """Whether each rank finds its own cells among the stored ones. Collective."""
    points, cells = f"mesh{number}_points", f"mesh{number}_cells"
    cell_map, nodes = msh.topology.index_map(msh.topology.dim), compat.cell_nodes(msh)
    x, nodes = msh.geometry.x[:, : msh.geometry.dim], nodes[: cell_map.size_local]
    shapes = stored_shape(archive, cells), stored_shape(archive, points)[1]
    if shapes != ((cell_map.size_global, nodes.shape[1]), x.shape[1]):
        return False
    places = ordering.cell_order(msh)[: len(nodes)]
    with raise_on_all_ranks(msh.comm):
        stored, off = stored_rows(archive, cells, places), 0.0
        wanted = np.unique(stored)
        then = stored_rows(archive, points, wanted)
        for part in chunks(len(nodes), 2**12):
            gaps = np.abs(x[nodes[part]] - then[np.searchsorted(wanted, stored[part])])
            off = np.maximum(off, gaps.max())
    own = off, then.max(initial=-np.inf), -then.min(initial=np.inf)
    off, highest, minus_lowest = np.max(msh.comm.allgather(own), axis=0)
    return bool(off <= 1e-9 * (highest + minus_lowest))


def _rebuilt(archive: Archive, number: int, kind: dict[str, Any]) -> mesh.Mesh:
    x, cells = (archive.array(f"mesh{number}_{name}") for name in ("points", "cells"))
    variant = basix.LagrangeVariant(kind["variant"])
    element = basix.ufl.element("P", kind["cell"], kind["degree"], variant, shape=(x.shape[1],))
    return mesh.create_mesh(
        MPI.COMM_SELF, cells, ufl.Mesh(element), x, max_facet_to_cell_links=None
    )
