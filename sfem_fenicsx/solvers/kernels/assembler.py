"""Assemble any form, or evaluate any expression, for a packet of samples on a mesh of one rank."""

import ctypes
import json
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.forms import get_integration_domains
from ufl.algorithms import extract_coefficients

from sfem_fenicsx.fields.inputs import array_of
from sfem_fenicsx.meshes.spaces import cell_dofs
from sfem_fenicsx.runtime import compat
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.runtime.caches import EXACT_TABLES, CompilerOptions
from sfem_fenicsx.solvers.failures import UnsuitedError
from sfem_fenicsx.solvers.kernels.codegen import mesh_in
from sfem_fenicsx.solvers.kernels.library import library_for
from sfem_fenicsx.solvers.packets import key_of

Columns = Mapping[Hashable, Floats]
"""The values of the coefficients that vary by lane, by key, with shape `(dofs, width)`."""

_TABLES = ("x", "nodes", "dofs", "local", "where", "permutations", "signs", "weights")


class _Entities(ctypes.Structure):
    """`Entities` of `lanes.h`."""

    _fields_ = [
        *((name, ctypes.c_int64) for name in ("count", "is_folded")),
        *((name, ctypes.c_void_p) for name in _TABLES),
    ]


class Kernel:
    """One integral over one subdomain, or one expression. It reads the mesh and the values anew.

    Attributes:
        cells: The cells of each entity, with shape `(entities, 1)`, or two for an interior facet.
    """

    def __init__(
        self, function: Any, msh: Any, cells: Ints, local: Ints, coefficients: Sequence[Any],
        is_permuted: bool,
    ) -> None:  # fmt: skip
        self._function, self.cells, self._mesh = function, cells, msh
        self._entities, self._tables = _Entities(len(cells), 0), dict[str, Any]()
        self._sources = [(key_of(c), array_of(c)) for c in coefficients]
        self._own = [array.ctypes.data for _, array in self._sources]
        spaces = [c.function_space for c in coefficients if isinstance(c, fem.Function)]
        none = np.zeros((len(cells), 0))
        facets, turns = np.zeros((2, len(cells), 2), dtype=np.int32)
        facets[:, : cells.shape[1]] = local
        if is_permuted:
            msh.topology.create_entity_permutations()
            every = msh.topology.get_facet_permutations().reshape(len(compat.cell_nodes(msh)), -1)
            turns[:, : cells.shape[1]] = every[cells, local]
        self._set("x", msh.geometry.x, np.float64)
        self._set("nodes", compat.cell_nodes(msh)[cells], np.int32)
        self._set("dofs", np.hstack([none, *map(self.dofs_of, spaces)]), np.int32)
        self._set("local", facets, np.int32)
        self._set("permutations", turns, np.uint8)
        if any(V.element.needs_dof_transformations for V in spaces):
            self._set("signs", np.hstack([self._signs_of(V) for V in spaces]), np.float64)

    def _set(self, name: str, table: Any, dtype: type) -> None:
        self._tables[name] = np.ascontiguousarray(table, dtype=dtype)
        setattr(self._entities, name, self._tables[name].ctypes.data)

    def dofs_of(self, V: fem.FunctionSpace) -> Ints:
        """The dofs of each entity in a space."""
        return cell_dofs(V, self.cells.ravel()).reshape(len(self.cells), -1)

    def _signs_of(self, V: fem.FunctionSpace) -> Floats:
        """The sign that each dof takes from the orientation of its edge or face."""
        size = V.element.space_dimension
        if V.ufl_element().is_mixed:  # Asking such an element would crash the process.
            parts = (self._signs_of(V.sub(k)) for k in range(V.num_sub_spaces))
            by_cell = np.hstack([part.reshape(self.cells.size, -1) for part in parts])
            return by_cell.reshape(len(self.cells), -1)
        found = np.tile(np.sqrt(np.arange(2.0, size + 2)), self.cells.size)
        marks = found.copy()
        if V.element.needs_dof_transformations:
            self._mesh.topology.create_entity_permutations()
            orientations = self._mesh.topology.get_cell_permutation_info()[self.cells.ravel()]
            V.element.T_apply(found, orientations, 1)
        if not np.allclose(np.abs(found), marks, rtol=1e-12):
            raise UnsuitedError("one of its elements mixes the dofs of an edge or a face")
        return np.sign(found).reshape(len(self.cells), -1)

    def orient(self, spaces: Sequence[fem.FunctionSpace]) -> None:
        """Give the entries the signs of the test and trial functions' dofs."""
        if any(V.element.needs_dof_transformations for V in spaces):
            first, *second = map(self._signs_of, spaces)
            self._set("weights", first[:, :, None] * second[0][:, None] if second else first, float)

    def route(self, where: Ints, is_folded: bool = False) -> None:
        """Set the row of the result for each entry, or for each of a folded matrix's lower half."""
        self._set("where", where, np.int32)
        self._entities.is_folded = is_folded

    def add_to(self, out: Floats, columns: Columns) -> None:
        """Add the entries to `out`, whose shape is `(rows, width)`."""
        given = [columns.get(key) for key, _ in self._sources]
        addresses = [
            own if x is None else x.ctypes.data for x, own in zip(given, self._own, strict=True)
        ]
        self._function(
            ctypes.byref(self._entities),
            (ctypes.c_void_p * len(given))(*addresses),
            bytes(x is not None for x in given),
            ctypes.c_void_p(out.ctypes.data),
        )


def kernels_of(form: Any, compiler: CompilerOptions, width: int) -> list[Kernel]:
    """The kernels of a form, which still need a `route`. A zero form or None has none.

    Raises:
        UnsuitedError: The form needs DOLFINx's own assembler.
    """
    if not isinstance(form, ufl.Form) or form.empty():
        return []
    msh, library, found = mesh_in(form), library_for(form, compiler, width), []
    for k, part in enumerate(_description(library)):
        used = [*(form.coefficients()[n] for n in part["functions"]), *form.constants()]
        given = form.subdomain_data()[form.ufl_domain()][part["type"]]
        tags = next((x for x in given if x is not None), None)
        for entities in _entities(msh, part["type"], tags, part["ids"]):
            function = getattr(library, f"kernel_{k}")
            cells, local = entities[..., 0], entities[..., -1]
            found.append(Kernel(function, msh, cells, local, used, part["is_permuted"]))
            found[-1].orient([argument.ufl_function_space() for argument in form.arguments()])
    return found


def expression_kernel(expression: Any, points: Floats, cells: Ints, width: int) -> Kernel:
    """The kernel of an expression at reference points of some cells, by point and component."""
    msh, library = mesh_in(expression), library_for((expression, points), EXACT_TABLES, width)
    functions = extract_coefficients(expression)
    used = [functions[n] for n in _description(library)[0]["functions"]]
    used += compat.extract_constants(expression)
    return Kernel(library.kernel_0, msh, cells[:, None], 0 * cells[:, None], used, False)


def _description(library: ctypes.CDLL) -> list[dict[str, Any]]:
    return list(json.loads(ctypes.c_char_p.in_dll(library, "description").value or b""))


def _entities(msh: Any, name: str, tags: Any, ids: list[int]) -> list[Ints]:
    """For each subdomain that is not empty, the cell and the local index of each entity's sides."""
    kind, topology = getattr(fem.IntegralType, name), msh.topology
    found = [
        x
        for id_, x in get_integration_domains(kind, tags, [n for n in ids if n >= 0])
        if id_ in ids
    ]
    if -1 in ids:
        dim = 0 if name == "vertex" else topology.dim - {"cell": 0, "ridge": 2}.get(name, 1)
        topology.create_entities(dim)
        topology.create_connectivity(dim, topology.dim)
        topology.create_connectivity(topology.dim, dim)
        every = np.arange(topology.index_map(dim).size_local, dtype=np.int32)
        if name.endswith("facet"):
            is_outside = np.isin(every, mesh.exterior_facet_indices(topology))
            every = every[is_outside == (name == "exterior_facet")]
        found.append(fem.compute_integration_domains(kind, topology, every))
    shape = {"cell": (1, 1), "interior_facet": (2, 2)}.get(name, (1, 2))
    return [np.reshape(x, (-1, *shape)) for x in found if len(x)]
