"""A run's record as a file, in an order that does not depend on the ranks."""

from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from sfem_fenicsx.meshes import ordering
from sfem_fenicsx.meshes.spaces import global_size, is_quadrature, owned_size
from sfem_fenicsx.probability.moments import Moments
from sfem_fenicsx.results.record import Accumulator, FieldRecord, Record, SampleRecord
from sfem_fenicsx.runtime import compat
from sfem_fenicsx.runtime.archives import Archive, FilePath, MismatchError, write_archive
from sfem_fenicsx.runtime.functions import function_with, space_on

KIND = "result"


class _Meshes:
    """The meshes of some spaces, as a file keeps them. Collective over the meshes."""

    def __init__(self, spaces: Sequence[fem.FunctionSpace]) -> None:
        self._meshes = list({id(V.mesh): V.mesh for V in spaces}.values())
        self.comm = self._meshes[0].comm if spaces else MPI.COMM_SELF
        self.arrays = {
            f"mesh{number}_{name}": array
            for number, msh in enumerate(self._meshes)
            for name, array in _mesh_arrays(msh).items()
        }
        cells = map(ordering.local_cells, self._meshes)
        self.header = [{"cell": c.shape, "degree": c.degree, "variant": c.variant} for c in cells]

    def describe(self, V: fem.FunctionSpace) -> dict[str, Any]:
        """What `_space` needs to make a space again."""
        which = [msh is V.mesh for msh in self._meshes].index(True)
        return {"mesh": which, "element": _element_data(V)}


class RecordWriter:
    """Writes a record, as often as it changes. Collective over the meshes of its fields."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self._meshes = _Meshes([field.space for field in record.fields.values()])

    def write(self, path: FilePath) -> None:
        """Replace the file at `path`."""
        record, meshes = self._record, self._meshes
        outputs: list[dict[str, Any]] = []
        arrays = {"done": record.done, **meshes.arrays}
        for number, (name, output) in enumerate(record.outputs.items()):
            outputs.append({"name": name})
            if not isinstance(output, FieldRecord):
                arrays[f"output{number}"] = record.scalars[name]
                continue
            V, moments = output.space, output.moments
            outputs[-1] |= meshes.describe(V) | {"count": moments.count}
            rows = np.vstack([moments.centre, moments.sums]).T
            arrays[f"output{number}"] = ordering.in_order(
                meshes.comm, output.owned_order, rows, global_size(V)
            )
        header = {
            "outputs": outputs,
            "meshes": meshes.header,
            "failures": sorted(record.failures.items()),
            "provenance": record.provenance,
            "fingerprint": record.fingerprint,
        }
        write_archive(path, KIND, header, arrays, meshes.comm)


def write_with_functions(
    path: FilePath,
    kind: str,
    header: Mapping[str, Any],
    arrays: Mapping[str, Any],
    functions: Mapping[str, fem.Function],
) -> None:
    """Write an archive that also holds Functions, with their meshes. Collective over those."""
    meshes = _Meshes([f.function_space for f in functions.values()])
    arrays, listed = {**arrays, **meshes.arrays}, []
    for number, (name, function) in enumerate(functions.items()):
        V = function.function_space
        listed.append({"name": name, **meshes.describe(V)})
        order, rows = ordering.dof_order(V), function.x.array[:, None]
        order = np.where(np.arange(len(order)) < owned_size(V), order, -1)
        arrays[f"function{number}"] = ordering.in_order(meshes.comm, order, rows, global_size(V))
    header = {**header, "functions": listed, "meshes": meshes.header}
    write_archive(path, kind, header, arrays, meshes.comm)


def read_functions(archive: Archive, msh: mesh.Mesh | None) -> dict[str, fem.Function]:
    """The Functions of such an archive, on the user's mesh or on the stored ones. Collective."""
    meshes, found = _stored_meshes(archive, msh), {}
    for number, data in enumerate(archive.header["functions"]):
        V = _space(meshes[data["mesh"]], data["element"])
        values = archive.rows(f"function{number}", ordering.dof_order(V))[:, 0]
        found[data["name"]] = function_with(V, data["name"], values)
    return found


def read_record(archive: Archive, fields: dict[str, FieldRecord]) -> Record:
    """Read a record, with the moments of its field outputs into the given empty ones."""
    header, done = archive.header, archive.array("done")
    outputs: dict[str, Accumulator] = {}
    for number, output in enumerate(header["outputs"]):
        name = output["name"]
        if "mesh" in output:
            rows = archive.rows(f"output{number}", fields[name].order)
            fields[name].moments = Moments(output["count"], rows[:, 0].copy(), rows[:, 1:].T.copy())
            outputs[name] = fields[name]
        else:
            samples = archive.array(f"output{number}")
            outputs[name] = SampleRecord(samples.reshape(len(done), *samples.shape[1:]))
    failures = {int(index): why for index, why in header["failures"]}
    return Record(outputs, done, failures, header["provenance"], header["fingerprint"])


def stored_fields(archive: Archive, msh: mesh.Mesh | None) -> dict[str, FieldRecord]:
    """Empty records for the field outputs, on the user's mesh or on the stored ones. Collective."""
    meshes = _stored_meshes(archive, msh)
    return {
        output["name"]: FieldRecord.empty(_space(meshes[output["mesh"]], output["element"]))
        for output in archive.header["outputs"]
        if "mesh" in output
    }


def _stored_meshes(archive: Archive, msh: mesh.Mesh | None) -> list[mesh.Mesh]:
    meshes, own = [], None if msh is None else _mesh_arrays(msh)
    for number, data in enumerate(archive.header["meshes"]):
        x, cells = (archive.array(f"mesh{number}_{name}") for name in ("points", "cells"))
        if own is not None and own["cells"].shape == cells.shape:
            nodes = own["points"][own["cells"]]
            if nodes.shape[2] == x.shape[1] and np.abs(nodes - x[cells]).max() <= 1e-9 * np.ptp(x):
                meshes.append(msh)
                continue
        variant = basix.LagrangeVariant(data["variant"])
        shape = (x.shape[1],)
        element = basix.ufl.element("P", data["cell"], data["degree"], variant, shape=shape)
        meshes.append(
            mesh.create_mesh(
                MPI.COMM_SELF, cells, ufl.Mesh(element), x, max_facet_to_cell_links=None
            )
        )
    if msh is not None and meshes and not any(found is msh for found in meshes):
        raise MismatchError(
            "The result was computed on another mesh. Leave mesh= out to load its own."
        )
    return meshes


def _mesh_arrays(msh: mesh.Mesh) -> dict[str, Any]:
    """The nodes in order of first appearance, and each cell's nodes. Collective."""
    order, geometry = ordering.cell_order(msh), msh.geometry
    owned = msh.topology.index_map(msh.topology.dim).size_local
    node_map = geometry.index_map()
    local = ordering.global_indices(node_map)[compat.cell_nodes(msh)[:owned]]
    parts = (order[:owned], local, geometry.x[: node_map.size_local, : geometry.dim])
    places, cells, x = (np.concatenate(msh.comm.allgather(part)) for part in parts)
    cells = cells[np.argsort(places)]
    used, first, inverse = np.unique(cells, return_index=True, return_inverse=True)
    renumbered = np.argsort(np.argsort(first))[inverse].reshape(cells.shape)
    return {"points": x[used[np.argsort(first)]], "cells": renumbered.astype(np.int64)}


def _element_data(V: fem.FunctionSpace) -> dict[str, Any]:
    element = V.ufl_element()
    data = {"shape": list(V.value_shape), "symmetric": bool(element.is_symmetric)}
    if is_quadrature(V):
        points, weights = element.custom_quadrature()
        return data | {"points": points.tolist(), "weights": weights.tolist()}
    variant = int(element.lagrange_variant)
    return data | {"degree": element.degree, "variant": variant, "broken": element.discontinuous}


def _space(msh: Any, data: dict[str, Any]) -> fem.FunctionSpace:
    cell, shape, symmetry = (
        msh.topology.cell_name(),
        tuple(data["shape"]),
        data["symmetric"] or None,
    )
    if "points" in data:
        points, weights = np.array(data["points"]), np.array(data["weights"])
        element = basix.ufl.quadrature_element(
            cell, shape, points=points, weights=weights, symmetry=symmetry
        )
    else:
        variant = basix.LagrangeVariant(data["variant"])
        element = basix.ufl.element(
            "P", cell, data["degree"], variant, discontinuous=data["broken"], shape=shape or None,
            symmetry=symmetry,
        )  # fmt: skip
    return space_on(msh, element)
