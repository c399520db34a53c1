"""Take a study's fingerprint, in a way that does not depend on the ranks or the partition."""

import hashlib
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from sfem_fenicsx.fields.inputs import (
    InputTransform,
    array_of,
    coefficients_in,
    source_of,
    trial_values,
)
from sfem_fenicsx.meshes import ordering
from sfem_fenicsx.meshes.ordering import checksum
from sfem_fenicsx.meshes.spaces import owned_size
from sfem_fenicsx.problems.callables import named_by
from sfem_fenicsx.runtime import compat
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.storage.fingerprints import PARAMETER, Fingerprint
from sfem_fenicsx.studies.engine.evaluator import SampleEvaluator


class Checksums:
    """Takes checksums that no partition changes, and keeps each space's order for the next."""

    def __init__(self) -> None:
        self._orders: dict[int, tuple[Any, Ints]] = {}

    def __call__(self, V: Any, values: Floats) -> list[float]:
        """The checksum of the values of a Constant, where V is None, or of a Function."""
        if V is None:
            return ([float(np.linalg.norm(values))] if len(values) > 1 else []) + values.tolist()
        V = compat.native(V)
        if V.component() or not compat.has_point_values(V):
            return [0.0]  # Such dofs mean something else on each partition. The probe covers them.
        if id(V) not in self._orders:
            self._orders[id(V)] = (V, ordering.dof_order(V))
        owned = owned_size(V)
        return checksum(values[:owned], self._orders[id(V)][1][:owned], V.mesh.comm)


def fingerprint_of(model: SampleEvaluator) -> Fingerprint:
    """The mesh, the inputs, the forms with their parameter values, and the outputs. Collective."""
    checksum_of = Checksums()
    found: Fingerprint = {"the mesh": _mesh_checksum(model.mesh)}
    for name, output in model.outputs.items():
        found |= output.fingerprint(name)
    for source, values in trial_values(model.inputs).items():
        found[f"input {source.name!r}"] = source.definition
        found[f"the realisations of {source.name!r}"] = [*checksum_of(source.space, values[0]), 0.0]
        found[f"the tails of {source.name!r}"] = _tails(source, checksum_of)
    definitions = model.problem.definition() | model.problem.ranges()
    definitions |= {f"output {name!r}": x.definition for name, x in model.outputs.items()}
    for number, function in enumerate(model.callables, start=1):
        definitions[f"callable {number}"] = named_by(function)
    for label, definition in definitions.items():
        found[f"the terms of {label}"] = signature_of(definition)
        if not label.startswith("callable"):
            sources = map(source_of, coefficients_in(definition))
            found[f"the random inputs of {label}"] = str([s and s.name for s in sources])
        for number, used in enumerate(coefficients_in(definition)):
            values = array_of(used)
            is_written = any(np.shares_memory(values, u.x.array) for u in model.unknowns)
            if not source_of(used) and not model.group.allreduce(is_written):
                V = getattr(used, "function_space", None)
                found[f"{PARAMETER} {number + 1} in {label}"] = checksum_of(V, values)
    return found | model.problem.fingerprint(checksum_of)


def _tails(source: InputTransform, checksum_of: Checksums) -> list[float]:
    """A marginal of the user's own may differ from another only far from its median."""
    with np.errstate(all="ignore"):
        if source.space is not None:
            return checksum_of(source.space, np.arcsinh(source.extreme(4.0)))
        xi = np.linspace(-5.0, 5.0, 41)[:, None] * np.ones(source.dimension)
        values = np.arcsinh(source.values(xi / np.sqrt(source.dimension))).ravel()
    return checksum(values, np.arange(len(values)), MPI.COMM_SELF)


def _mesh_checksum(msh: Any) -> list[float]:
    owned = msh.topology.index_map(msh.topology.dim).size_local
    nodes = ordering.local_cells(msh).nodes[:owned]
    size = nodes.shape[1] * nodes.shape[2]
    places = ordering.cell_order(msh)[:owned, None] * size + np.arange(size)
    # Each cell's edges are summed apart from its position, which in map coordinates drowns them.
    parts = (nodes - nodes[:, :1], nodes)
    edges, positions = (np.array(checksum(x.ravel(), places.ravel(), msh.comm)) for x in parts)
    return [*edges.tolist(), *(positions[1:] * edges[0] / positions[0]).tolist()]


def signature_of(definition: Any) -> str:
    """A hash of the terms of a form, an expression, or a list of them."""
    if isinstance(definition, ufl.Form):
        text = definition.signature()
    elif isinstance(definition, fem.Form):
        text = compat.compiled_signature(definition)
    elif isinstance(definition, ufl.core.expr.Expr) and ufl.domain.extract_domains(definition):
        text = (ufl.inner(definition, definition) * ufl.dx).signature()
    elif isinstance(definition, list | tuple):
        text = " ".join(map(signature_of, definition))
    else:
        text = ""
    return "#" + hashlib.sha256(text.encode()).hexdigest()[:16]
