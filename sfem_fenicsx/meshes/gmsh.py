"""Read a Gmsh file through meshio, so that Gmsh itself need not be installed."""

import os
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import mesh
from dolfinx.io.gmsh import cell_perm_array

from sfem_fenicsx.meshes.whole import distributed, facet_vertices, row_labels
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.runtime.mpi import together

# meshio's name of a cell: Basix's, the degree, and the order to which meshio has put Gmsh's nodes.
_HEXAHEDRON = [*range(9), 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15, 22, 23, 21, 24, 20, 25, 26]
_KINDS: dict[str, tuple[str, int, Any]] = {
    "triangle": ("triangle", 1, range(3)),
    "triangle6": ("triangle", 2, range(6)),
    "quad": ("quadrilateral", 1, range(4)),
    "quad9": ("quadrilateral", 2, range(9)),
    "tetra": ("tetrahedron", 1, range(4)),
    "tetra10": ("tetrahedron", 2, [*range(8), 9, 8]),
    "hexahedron": ("hexahedron", 1, range(8)),
    "hexahedron27": ("hexahedron", 2, _HEXAHEDRON),
}


@dataclass(frozen=True, eq=False)
class Groups:
    """A file's physical groups. A cell or a facet may be in several.

    Attributes:
        places: The cells with each tag, as in `meshes.whole`.
        faces: The facets with each tag.
        names: The dimension and the tag that each name stands for.
    """

    places: dict[int, Ints]
    faces: dict[int, Ints]
    names: dict[str, tuple[int, int]]


def read(path: str | os.PathLike[str], comm: MPI.Comm) -> tuple[mesh.Mesh, Groups]:
    """The mesh in a .msh file, with its cells in the file's order. Collective."""
    found = None
    with together(comm):
        if comm.rank == 0:
            found = _arrays(_parsed(path), os.fspath(path))
    shape, degree, nodes, x, groups = comm.bcast(found)
    element = basix.ufl.element("Lagrange", shape, degree, shape=(x.shape[1],))
    return distributed(comm, nodes, x, element, ghosts=False), groups


def _parsed(path: str | os.PathLike[str]) -> Any:
    import meshio  # It takes a quarter of a second, which most scripts need not pay.

    try:
        return meshio.gmsh.read(path)
    except OSError as error:
        raise errors.file_error(error) from None
    except Exception as error:
        raise errors.ValueError(
            f"{os.fspath(path)} cannot be read as a Gmsh mesh ({error!r}). Save it in format 4.1 "
            "or 2.2, without Mesh.SaveAll."
        ) from error


def _arrays(data: Any, path: str) -> tuple[str, int, Ints, Floats, Groups]:
    dim = max((block.dim for block in data.cells), default=0)
    kinds = {block.type for block in data.cells if block.dim == dim}
    if len(kinds) != 1 or not kinds <= set(_KINDS):
        raise errors.ValueError(
            f"The cells of {path} are {sorted(kinds)}, but must be all of one of {list(_KINDS)}. "
            "Put the soil's surfaces or volumes in a physical group, and mesh them alike."
        )
    shape, degree, order = _KINDS[kinds.pop()]
    names = {name: (int(d), int(tag)) for name, (tag, d) in data.field_data.items()}
    rows, tagged = _elements(data, dim, names)
    # Format 2.2 repeats a cell for each of its groups.
    _, first, inverse = np.unique(row_labels(rows), return_index=True, return_inverse=True)
    place = np.argsort(np.argsort(first))[inverse]
    to_basix = np.argsort(order)[cell_perm_array(mesh.CellType[shape], len(order))]
    nodes = rows[np.sort(first)][:, to_basix]
    used, compact = np.unique(nodes, return_inverse=True)
    x = np.asarray(data.points[used], dtype=np.float64)
    if dim == 2 and np.ptp(x[:, 2]) > 1e-9 * np.ptp(x, axis=0).max():
        raise errors.ValueError(
            f"{path} has only surfaces, which are not in a plane of constant z. Draw a section in "
            "x and y, with y upwards, or put the volumes in a physical group."
        )
    places: dict[int, Ints] = {tag: np.unique(place[which]) for tag, which in tagged.items()}
    faces = _faces(nodes[:, facet_vertices(shape)], *_elements(data, dim - 1, names), path)
    return shape, degree, compact, x[:, :dim], Groups(places, faces, names)


def _elements(
    data: Any, dim: int, names: dict[str, tuple[int, int]]
) -> tuple[Ints, dict[int, Ints]]:
    """The nodes of the elements of one dimension, and the rows that have each tag."""
    blocks = [k for k, block in enumerate(data.cells) if block.dim == dim]
    if not blocks:
        return np.zeros((0, 4), dtype=np.int64), {}
    width = min(data.cells[k].data.shape[1] for k in blocks)
    rows = np.concatenate([data.cells[k].data[:, :width] for k in blocks]).astype(np.int64)
    if "gmsh:physical" not in data.cell_data:
        return rows, {}
    tags = np.concatenate([data.cell_data["gmsh:physical"][k] for k in blocks])
    tagged = {int(tag): np.flatnonzero(tags == tag) for tag in np.unique(tags) if tag}
    starts = np.cumsum([0, *(len(data.cells[k]) for k in blocks)])
    for name, (its_dim, tag) in names.items():  # Of format 4.1, those are only the first tags.
        if its_dim == dim and name in data.cell_sets:
            sets = [np.asarray(data.cell_sets[name][k], dtype=np.int64) for k in blocks]
            tagged[tag] = np.concatenate([s + at for s, at in zip(sets, starts, strict=False)])
    return rows, {tag: which for tag, which in tagged.items() if len(which)}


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
