"""A Gmsh file as a DOLFINx mesh, with its physical groups."""

import os
from collections import defaultdict
from dataclasses import dataclass

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import geometry, mesh
from dolfinx.io.gmsh import cell_perm_array

from sfem_fenicsx.meshes.msh_file import ElementType, MshFile, parse
from sfem_fenicsx.meshes.whole import distributed, facet_vertices, row_labels
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.runtime.files.archives import open_file
from sfem_fenicsx.runtime.parallel.mpi import raise_on_all_ranks


@dataclass(frozen=True, eq=False)
class Groups:
    """A file's physical groups. A cell or a facet may be in several.

    Attributes:
        places: The cells with each tag, by their places as defined in `meshes.whole`.
        faces: The facets with each tag, by their faces as defined in `meshes.whole`.
        names: The tag for each dimension and name.
    """

    places: dict[int, Ints]
    faces: dict[int, Ints]
    names: dict[tuple[int, str], int]

    def named(self, dim: int) -> dict[str, tuple[int, int]]:
        """Map each group name of one dimension to `(dim, tag)`, as DOLFINx does."""
        return {name: (dim, tag) for (own, name), tag in self.names.items() if own == dim}


def read(path: str | os.PathLike[str], comm: MPI.Comm) -> tuple[mesh.Mesh, Groups]:
    """The mesh in a .msh file, with its cells in the file's order. Collective."""
    found = None
    with raise_on_all_ranks(comm):
        if comm.rank == 0:
            with open_file(path) as file:
                found = _arrays(parse(file.read(), os.fspath(path)), os.fspath(path))
    kind, nodes, x, groups = comm.bcast(found)
    element = basix.ufl.element("Lagrange", kind.shape, kind.degree, shape=(x.shape[1],))
    return distributed(comm, nodes, x, element, ghosts=False), groups


def _arrays(file: MshFile, path: str) -> tuple[ElementType, Ints, Floats, Groups]:
    dim = max((block.kind.dim for block in file.blocks), default=0)
    kinds = {block.kind for block in file.blocks if block.kind.dim == dim}
    if len(kinds) != 1 or dim < 2:
        raise errors.ValueError(
            f"The cells of {path} are {sorted(kind.shape for kind in kinds)}, but must be all of "
            "one shape and order. Put the soil's surfaces or volumes in a physical group, and mesh "
            "them with one element type."
        )
    kind = kinds.pop()
    rows, tagged = _elements(file, dim)
    # A cell that is in several groups may be listed for each, and reversed.
    labels = row_labels(np.sort(rows, axis=1))
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    place = np.argsort(np.argsort(first))[inverse]
    nodes = rows[np.sort(first)][:, cell_perm_array(mesh.CellType[kind.shape], kind.nodes)]
    used, compact = np.unique(nodes, return_inverse=True)
    x = np.asarray(file.x[used], dtype=np.float64)
    if dim == 2 and np.ptp(x[:, 2]) > 1e-9 * np.ptp(x, axis=0).max():
        raise errors.ValueError(
            f"{path} has only surfaces, which are not in a plane of constant z. Draw a section in "
            "x and y, with y upwards, or put the volumes in a physical group."
        )
    places: dict[int, Ints] = {tag: np.unique(place[which]) for tag, which in tagged.items()}
    faces = _faces(nodes[:, facet_vertices(kind.shape)], *_elements(file, dim - 1), path)
    _require_joined(kind, compact, x[:, :dim], faces, path)
    names = {(own, name): tag for own, tag, name in reversed(file.names)}
    for own, tag, name in file.names:  # Groups of one name and dimension are one group.
        members = {dim: places, dim - 1: faces}.get(own, {})
        if tag in members:
            members[names[own, name]] = np.union1d(
                members.get(names[own, name], members[tag]), members[tag]
            )
    return kind, compact, x[:, :dim], Groups(places, faces, dict(reversed(names.items())))


def _elements(file: MshFile, dim: int) -> tuple[Ints, dict[int, Ints]]:
    """The nodes of the elements of one dimension, and the rows that have each tag."""
    blocks = [block for block in file.blocks if block.kind.dim == dim and len(block.nodes)]
    if not blocks:
        return np.zeros((0, 4), dtype=np.int64), {}
    width, tagged, start = min(block.kind.nodes for block in blocks), defaultdict(list), 0
    for block in blocks:
        for tag in block.tags:
            tagged[tag].append(start + np.arange(len(block.nodes)))
        start += len(block.nodes)
    rows = np.concatenate([block.nodes[:, :width] for block in blocks])
    return rows, {tag: np.concatenate(tagged[tag]) for tag in sorted(tagged)}


def _require_joined(
    kind: ElementType, nodes: Ints, x: Floats, tagged: dict[int, Ints], path: str
) -> None:
    """Refuse cells that touch but share no nodes, unless a physical group marks that as a slit."""
    corners = nodes[:, facet_vertices(kind.shape)]
    each, corners = corners.shape[1], corners.reshape(-1, corners.shape[2])
    labels = row_labels(np.sort(corners, axis=1))
    outer = np.flatnonzero(np.bincount(labels)[labels] == 1)
    unmarked = np.setdiff1d(outer, np.concatenate([outer[:0], *tagged.values()]))
    cells = np.unique(unmarked // each)
    if not len(cells):
        return
    used, compact = np.unique(nodes[cells], return_inverse=True)
    element = basix.ufl.element("Lagrange", kind.shape, kind.degree, shape=(kind.dim,))
    scaled = (x - x.min(axis=0)) / np.ptp(x, axis=0).max() * 1e3  # DOLFINx's tolerance is 1e-6.
    rim = mesh.create_mesh(MPI.COMM_SELF, compact, ufl.Mesh(element), scaled[used])
    middles = np.pad(scaled[corners[unmarked]].mean(axis=1), ((0, 0), (0, 3 - kind.dim)))
    near = geometry.compute_collisions_points(
        geometry.bb_tree(rim, kind.dim, padding=1e-6), middles
    )
    touching = np.diff(geometry.compute_colliding_cells(rim, near, middles).offsets) > 1
    if touching.any():
        where = x[corners[unmarked[touching.argmax()]]].mean(axis=0).round(6).tolist()
        raise errors.ValueError(
            f"Parts of {path} touch at {where}, but share no nodes there, so the soil has a crack. "
            "Join them in Gmsh, by BooleanFragments or Coherence. If a slit is meant, put it in a "
            "physical group."
        )


def _faces(of_cells: Ints, rows: Ints, tagged: dict[int, Ints], path: str) -> dict[int, Ints]:
    width = of_cells.shape[2]
    both = np.concatenate([of_cells.reshape(-1, width), rows[:, :width]])
    of_faces, of_rows = np.split(row_labels(np.sort(both, axis=1)), [len(both) - len(rows)])
    for tag, which in tagged.items():
        if not np.isin(of_rows[which], of_faces).all():
            raise errors.ValueError(
                f"The physical group {tag} of {path} does not follow the cells' sides. Embed it in "
                "the soil, as by `Curve{5} In Surface{1};`, and put all soil in a physical group."
            )
    return {tag: np.flatnonzero(np.isin(of_faces, of_rows[at])) for tag, at in tagged.items()}
