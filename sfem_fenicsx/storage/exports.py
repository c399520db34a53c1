"""Files for other programs: CSV for spreadsheets, and VTU for ParaView."""

import csv
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import basix
import numpy as np
from dolfinx import fem, plot

from sfem_fenicsx.meshes.cells import measure
from sfem_fenicsx.meshes.ordering import local_cells
from sfem_fenicsx.meshes.spaces import is_quadrature
from sfem_fenicsx.results.record import Record
from sfem_fenicsx.results.series import label_of
from sfem_fenicsx.runtime import compat, errors
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.files.archives import FilePath, replacing
from sfem_fenicsx.runtime.functions import space_on
from sfem_fenicsx.runtime.parallel.mpi import raise_on_all_ranks

# meshio's names of the straight cells, and of the curved ones.
_VTK_NAMES = {
    "interval": ("line", "VTK_LAGRANGE_CURVE"),
    "triangle": ("triangle", "VTK_LAGRANGE_TRIANGLE"),
    "quadrilateral": ("quad", "VTK_LAGRANGE_QUADRILATERAL"),
    "tetrahedron": ("tetra", "VTK_LAGRANGE_TETRAHEDRON"),
    "hexahedron": ("hexahedron", "VTK_LAGRANGE_HEXAHEDRON"),
}


def write_csv(record: Record, path: FilePath) -> None:
    """One row for each sample, with every digit. A failed sample has empty cells and its reason."""
    if not record.sampled:
        raise errors.ValueError("The result has no scalar output. Use write_fields for its fields.")
    names = []
    for name in record.sampled:
        axis = getattr(record.outputs[name], "axis", None)
        names += [name] if axis is None else [label_of(name, axis.label, x) for x in axis.positions]
    with replacing(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(
            ["sample", *map(_as_text, names), *(["failure"] if record.failures else [])]
        )
        for index, row in enumerate(np.column_stack(list(record.sampled.values()))):
            why = [_as_text(record.failures.get(index, ""))] if record.failures else []
            writer.writerow([index, *(x if x == x else "" for x in row.tolist()), *why])


def _as_text(text: str) -> str:
    """Keep a spreadsheet from taking text for a formula, also where it splits at ; or a tab."""
    return re.sub(r"(^|[;\t\r\n])(?=\s*[=+\-@])", r"\1'", text)


def file_names(names: Iterable[str]) -> dict[str, str]:
    """A safe file name for each name, distinct even where case does not count."""
    stems: dict[str, str] = {}
    for name in names:
        stem = base = re.sub(r"[^\w-]+", "_", name).strip("_-")[:50] or "output"
        number = 1
        while stem.lower() in map(str.lower, stems.values()):
            number += 1
            stem = f"{base}_{number}"
        stems[name] = stem
    return stems


def cell_values(function: fem.Function, reference: Floats) -> Floats:
    """A Lagrange Function at reference points of each local cell: `(cells, points, components)`.

    A quadrature Function is projected onto constants, and gives each cell's mean.
    """
    V = function.function_space
    nodal = function.x.array.reshape(-1, V.dofmap.index_map_bs)[V.dofmap.list]
    if not is_quadrature(V):
        return V.element.basix_element.tabulate(0, reference)[0, :, :, 0] @ nodal
    points, weights = V.ufl_element().custom_quadrature()
    scaled = measure(local_cells(V.mesh).jacobians(points)) * weights
    means = (scaled / scaled.sum(axis=1, keepdims=True))[:, None] @ nodal
    return means.repeat(len(reference), axis=1)


def write_vtu(functions: Mapping[str, fem.Function], stem: Path) -> Path:
    """Write Functions of one space, and return the file to open. Collective.

    A distributed mesh gives one piece for each rank, and a `.pvtu` file that lists them.
    """
    import meshio  # It takes a quarter of a second, which most scripts need not pay.

    V = next(iter(functions.values())).function_space
    msh, element, comm = V.mesh, V.ufl_element(), V.mesh.comm
    owned = msh.topology.index_map(msh.topology.dim).size_local
    per_cell = is_quadrature(V) or element.degree == 0
    degree = max(compat.coordinate_map(msh).degree, 1 if per_cell else element.degree)
    family = "DG" if element.discontinuous and not per_cell else "P"
    variant = basix.LagrangeVariant.equispaced
    nodes = space_on(msh, basix.ufl.element(family, msh.basix_cell(), degree, variant))
    topology, _, x = plot.vtk_mesh(nodes, np.arange(owned))
    cells = topology.reshape(owned, nodes.dofmap.list.shape[1] + 1)[:, 1:]
    if msh.topology.cell_name() == "hexahedron" and degree > 1:
        # meshio writes version 0.1 of the format, in which the last two upright edges are swapped.
        edges = 8 + 10 * (degree - 1) + np.arange(2 * (degree - 1))
        cells[:, edges] = cells[:, np.roll(edges, degree - 1)]
    data: dict[str, Any] = {}
    for name, function in functions.items():
        values = _padded(cell_values(function, nodes.element.interpolation_points), V.value_shape)
        if per_cell:
            data[name] = [values[:owned, 0]]
        else:
            data[name] = np.zeros((len(x), *values.shape[2:]))
            data[name][nodes.dofmap.list] = values
    kind = "Cell" if per_cell else "Point"
    pieces = [f"{stem.name}.{rank}.vtu" for rank, n in enumerate(comm.allgather(owned)) if n]
    path = stem.with_name(stem.name + (".vtu" if comm.size == 1 else ".pvtu"))
    with raise_on_all_ranks(comm):
        if owned:
            block = [(_VTK_NAMES[msh.topology.cell_name()][degree > 1], cells)]
            piece = meshio.Mesh(x, block, **{f"{kind.lower()}_data": data})
            own = path if comm.size == 1 else stem.with_name(f"{stem.name}.{comm.rank}.vtu")
            with replacing(own) as temporary:
                piece.write(temporary, "vtu")
        if comm.size > 1 and comm.rank == 0:
            _write_index(path, pieces, kind, functions, int(np.prod(values.shape[2:])))
    return path


def _padded(values: Floats, shape: tuple[int, ...]) -> Floats:
    """Drop a scalar's last axis, and pad plane vectors and tensors to three dimensions."""
    if not shape:
        return values[..., 0]
    if shape not in ((2,), (2, 2)) or values.shape[2] != np.prod(shape):
        return values
    padded = np.zeros((*values.shape[:2], 3 ** len(shape)))
    padded[..., [0, 1, 3, 4][: values.shape[2]]] = values
    return padded


def _write_index(path: Path, pieces: list[str], kind: str, names: Iterable[str], size: int) -> None:
    add = ElementTree.SubElement
    root = ElementTree.Element("VTKFile", type="PUnstructuredGrid", version="0.1")
    grid = add(root, "PUnstructuredGrid", GhostLevel="0")
    add(add(grid, "PPoints"), "PDataArray", type="Float64", NumberOfComponents="3")
    arrays = add(grid, f"P{kind}Data")
    for name in names:
        add(arrays, "PDataArray", type="Float64", Name=name, NumberOfComponents=str(size))
    for piece in pieces:
        add(grid, "Piece", Source=piece)
    with replacing(path) as temporary:
        ElementTree.ElementTree(root).write(temporary, encoding="utf-8", xml_declaration=True)
