"""A run's record as a file, in an order that does not depend on the ranks."""

from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
from dolfinx import fem, mesh

from sfem_fenicsx.meshes import ordering
from sfem_fenicsx.meshes.spaces import global_size, is_quadrature, owned_size
from sfem_fenicsx.probability.estimators.moments import Moments
from sfem_fenicsx.results.record import Accumulator, Axis, FieldRecord, Record, SampleRecord
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.runtime.files.archives import Archive, FilePath, Streamed, write_archive
from sfem_fenicsx.runtime.files.blocks import stored_rows
from sfem_fenicsx.runtime.functions import function_with, space_on
from sfem_fenicsx.runtime.parallel.mpi import wait_for_all
from sfem_fenicsx.storage.meshes import MeshWriter, stored_meshes

KIND = "result"


class _Meshes:
    """The meshes of some spaces, as a file keeps them. Collective over the meshes."""

    def __init__(self, spaces: Sequence[fem.FunctionSpace]) -> None:
        self._meshes = list({id(V.mesh): V.mesh for V in spaces}.values())
        comms = [msh.comm for msh in self._meshes]
        self.comm = max(comms, key=lambda comm: comm.size, default=MPI.COMM_SELF)
        self._writers = [MeshWriter(msh, self.comm) for msh in self._meshes]
        self.header = [writer.header for writer in self._writers]

    def arrays(self) -> dict[str, Streamed]:
        """Their members of an archive, to be written once."""
        members = (writer.arrays(k) for k, writer in enumerate(self._writers))
        return {name: array for arrays in members for name, array in arrays.items()}

    def by_dof(self, V: fem.FunctionSpace, order: Ints, columns: Sequence[Floats]) -> Streamed:
        """A matrix with a row for each dof of all ranks, from its columns at the local dofs."""

        def rows(dofs: Ints) -> Floats:
            return np.column_stack([column[dofs] for column in columns])

        return self._writers[self._number(V)].member(order[: owned_size(V)], rows, global_size(V))

    def describe(self, V: fem.FunctionSpace) -> dict[str, Any]:
        """What `_space` needs to make a space again."""
        return {"mesh": self._number(V), "element": _element_data(V)}

    def _number(self, V: fem.FunctionSpace) -> int:
        return [msh is V.mesh for msh in self._meshes].index(True)


class RecordWriter:
    """Writes a record, as often as it changes. Collective over the meshes of its fields."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self._meshes = _Meshes([field.space for field in record.fields.values()])

    def write(self, path: FilePath) -> None:
        """Replace the file at `path`."""
        record, meshes = self._record, self._meshes
        outputs: list[dict[str, Any]] = []
        arrays = {"done": record.done, **meshes.arrays()}
        for number, (name, output) in enumerate(record.outputs.items()):
            outputs.append({"name": name})
            if isinstance(output, SampleRecord):
                arrays[f"output{number}"] = output.samples
                if output.axis is not None:
                    outputs[-1]["axis"] = output.axis.label
                    arrays[f"positions{number}"] = output.axis.positions
                continue
            assert isinstance(output, FieldRecord)
            V, moments = output.space, output.moments
            outputs[-1] |= meshes.describe(V) | {"count": moments.count}
            columns = [moments.centre, *moments.sums]
            arrays[f"output{number}"] = meshes.by_dof(V, output.order, columns)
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
    for function in list(functions.values())[:1]:
        wait_for_all(function.function_space.mesh.comm, "save")
    meshes = _Meshes([f.function_space for f in functions.values()])
    arrays, listed = {**arrays, **meshes.arrays()}, []
    for number, (name, function) in enumerate(functions.items()):
        V = function.function_space
        listed.append({"name": name, **meshes.describe(V)})
        arrays[f"function{number}"] = meshes.by_dof(V, ordering.dof_order(V), [function.x.array])
    header = {**header, "functions": listed, "meshes": meshes.header}
    write_archive(path, kind, header, arrays, meshes.comm)


def read_functions(archive: Archive, msh: mesh.Mesh | None) -> dict[str, fem.Function]:
    """The Functions of such an archive, on the user's mesh or on the stored ones. Collective."""
    meshes, found = stored_meshes(archive, msh), {}
    for number, data in enumerate(archive.header["functions"]):
        V = _space(meshes[data["mesh"]], data["element"])
        values = stored_rows(archive, f"function{number}", ordering.dof_order(V))[:, 0]
        found[data["name"]] = function_with(V, data["name"], values)
    return found


def read_record(archive: Archive, fields: dict[str, FieldRecord]) -> Record:
    """Read a record, with the moments of its field outputs into the given empty ones."""
    header, done = archive.header, archive.array("done")
    outputs: dict[str, Accumulator] = {}
    for number, output in enumerate(header["outputs"]):
        name = output["name"]
        if "mesh" in output:
            rows = stored_rows(archive, f"output{number}", fields[name].order)
            fields[name].moments = Moments(output["count"], rows[:, 0].copy(), rows[:, 1:].T.copy())
            outputs[name] = fields[name]
        else:
            samples = archive.array(f"output{number}")
            axis = output.get("axis") and Axis(output["axis"], archive.array(f"positions{number}"))
            outputs[name] = SampleRecord(samples.reshape(len(done), *samples.shape[1:]), axis)
    failures = {int(index): why for index, why in header["failures"]}
    return Record(outputs, done, failures, header["provenance"], header["fingerprint"])


def stored_fields(archive: Archive, msh: mesh.Mesh | None) -> dict[str, FieldRecord]:
    """Empty records for the field outputs, on the user's mesh or on the stored ones. Collective."""
    meshes = stored_meshes(archive, msh)
    return {
        output["name"]: FieldRecord.empty(_space(meshes[output["mesh"]], output["element"]))
        for output in archive.header["outputs"]
        if "mesh" in output
    }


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
