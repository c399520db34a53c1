"""Every private or shifting name of DOLFINx, UFL, FFCx, PETSc and Numba that the library uses.

A new release of one of them should need changes here alone.
"""

import atexit
import importlib
import os
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from functools import singledispatchmethod
from typing import Any

import numba
import numpy as np
import ufl
from dolfinx import cpp, fem, la, mesh
from ffcx.analysis import analyze_ufl_objects
from ffcx.naming import compute_signature
from numba.core import cgutils
from ufl.algorithms.analysis import extract_constants
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.algorithms.check_arities import ArityMismatch
from ufl.algorithms.compute_form_data import preprocess_form
from ufl.corealg.traversal import unique_post_traversal
from ufl.utils.sorting import canonicalize_metadata

__all__ = [
    "ArityMismatch",
    "cgutils",
    "compute_signature",
    "extract_constants",
    "unique_post_traversal",
]


class _TaggedFunction(cpp.fem.Function_float64):
    tag: Any


class _TaggedConstant(cpp.fem.Constant_float64):
    tag: Any


def native(thing: Any) -> Any:
    """The C++ side of a DOLFINx object, which is all that compiled forms and conditions keep."""
    return getattr(thing, "_cpp_object", thing)


def attach_tag(coefficient: fem.Function | fem.Constant, tag: Any) -> None:
    """Give a new Function or Constant a tag that lives as long as anything uses it."""
    if isinstance(coefficient, fem.Function):
        tagged: Any = _TaggedFunction(native(coefficient.function_space), native(coefficient.x))
        tagged.name = coefficient.name
    else:
        tagged = _TaggedConstant(coefficient.value)
    tagged.tag = tag
    coefficient._cpp_object = tagged


def tag_of(coefficient: Any) -> Any:
    """The tag of a Function or a Constant, or of its C++ side, or None."""
    return getattr(native(coefficient), "tag", None)


def copy_of_vector(vector: Any) -> la.Vector:
    """A copy of a C++ vector, which shares its communicators."""
    return la.Vector(type(vector)(vector))


def cell_nodes(msh: Any) -> Any:
    """The geometry's nodes of each local cell."""
    return msh.geometry.dofmaps[0]


def coordinate_map(msh: Any) -> Any:
    """The element that maps the reference cell to a cell."""
    return msh.geometry.cmaps[0]


def dofs_of_cells(V: Any) -> Any:
    """The blocks of dofs of each local cell, for a space or its C++ side."""
    return native(V).dofmap.map()


def has_point_values(V: Any) -> bool:
    """Whether every dof of a space, or of its C++ side, is a value at a point."""
    V = native(V)
    if V.element.signature.startswith("Mixed"):  # Asking such an element crashes the process.
        return all(has_point_values(V.sub([k])) for k in range(V.element.num_sub_elements))
    return bool(V.element.interpolation_ident)


def applies_to(bc: fem.DirichletBC, V: Any) -> bool:
    """Whether a condition is on a space or on one of its subspaces."""
    return bool(native(V).contains(native(bc).function_space))


def compiled_coefficients(form: fem.Form) -> list[Any]:
    """The C++ sides of a compiled form's Functions and Constants."""
    return [*native(form).coefficients, *native(form).constants]


def compiled_signature(form: fem.Form) -> str:
    """UFL's signature of the form that was compiled. A zero form has none."""
    if form.module is None:
        return ""
    return form.module.ffi.string(form.ufcx_form.signature).decode()


def conditions_of(nonlinear_problem: Any) -> list[fem.DirichletBC]:
    """The boundary conditions of DOLFINx's NonlinearProblem, which only a callback keeps."""
    return list(nonlinear_problem.solver.getFunction()[1][2].get("bcs") or ())


def update_ghosts(vector: Any) -> None:
    """Send the owners' values of a PETSc vector, which may be nested, to its ghosts."""
    for part in vector.getNestSubVecs() if vector.getType() == "nest" else [vector]:
        part.ghostUpdate()


def mesh_of(domain: ufl.Mesh) -> Any:
    """The C++ mesh of a UFL domain."""
    return domain.ufl_cargo()


def lowered(form: ufl.Form) -> ufl.Form:
    """A form in index notation with its derivatives worked out, as FFCx first makes it."""
    return preprocess_form(form, False)


def metadata_key(integral: Any) -> Any:
    """What must be equal in two integrals for UFL to add them up."""
    return canonicalize_metadata(integral.metadata())


def degree_of_measure(integral: Any) -> int:
    """What UFL adds to an integrand's degree for the map from the reference cell."""
    # UFL's visitors are reference cycles, which would keep a real mesh and its communicators.
    bare = ufl.Mesh(integral.ufl_domain().ufl_coordinate_element())
    stand_in = ufl.classes.Integral(ufl.as_ufl(1.0), integral.integral_type(), bare, 0, {}, None)
    return compute_integrand_scaling_factor(stand_in)[1]


def rules_as_compiled(form: ufl.Form) -> list[dict[str, Any]]:
    """The metadata of a form's integrals, in the order in which FFCx writes their code."""
    data = analyze_ufl_objects([form], np.float64).form_data[0]
    return [integral.metadata() for part in data.integral_data for integral in part.integrals]


def rebuilt(node: Any, *operands: Any) -> Any:
    """A UFL node of the same kind, with other operands."""
    return node._ufl_expr_reconstruct_(*operands)


def negative_pivots(factors: Any, package: str) -> int | None:
    """The number of negative eigenvalues, from PETSc's Cholesky factors, where it can tell."""
    if package == "mumps":
        return int(factors.getMumpsInfog(12))
    return int(factors.getInertia()[0]) if package == "petsc" else None


def njit_without_allocation(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function that makes no array, and so needs no reference counts."""
    return numba.njit(function, _nrt=False, **options)


def guard_compilation(compiled: Any, guard: Callable[[str], AbstractContextManager[Any]]) -> None:
    """Make a cached Numba function compile inside `guard(its cache folder)`."""
    unguarded = compiled.compile

    def guarded(signature: Any) -> Any:
        with guard(os.fspath(compiled.stats.cache_path)):
            return unguarded(signature)

    compiled.compile = guarded


def name_records_by_content(field: str) -> None:
    """Give the machine code for records with this field a name that depends on their type alone.

    Numba names a record by a counter. So two processes may cache code for different records under
    one name, and a third that loads both then runs one in place of the other.
    """
    by_counter = numba.types.Record.mangling_args.fget

    def by_content(record: Any) -> Any:
        if field not in record.fields:
            return by_counter(record)
        return "Record", (record.typeof(field).dtype, record.size)

    numba.types.Record.mangling_args = property(by_content)


def _let_forms_go() -> None:
    """Turn off a cache in early Python 3.13 that holds on to objects for ever (gh-127750).

    Through it UFL would keep every form that it has differentiated, with its fields and its mesh.
    """
    for value in vars(importlib.import_module("ufl.algorithms.apply_derivatives")).values():
        for member in vars(value).values() if isinstance(value, type) else ():
            if isinstance(member, singledispatchmethod) and hasattr(member, "_method_cache"):
                member._method_cache = None


_let_forms_go()


def _free_meshes_safely() -> None:
    """Keep each mesh whose communicator has been used, and free it once the next mesh is in use.

    Otherwise a mesh may be freed while an exception is on its way up. The callback in which
    mpi4py 4.1 forgets its communicator then keeps a lock, and the next collective call hangs.
    """
    kept: dict[int, Any] = {0: object()}  # The first entry shows the count of an unused object.
    communicator = mesh.Mesh.comm.fget

    def keeping(msh: Any) -> Any:
        if id(own := native(msh)) not in kept:
            counts = {key: sys.getrefcount(x) for key, x in kept.items()}
            for key in [key for key, count in counts.items() if key and count == counts[0]]:
                del kept[key]
            kept[id(own)] = own
        return communicator(msh)

    mesh.Mesh.comm = property(keeping, doc=mesh.Mesh.comm.__doc__)
    atexit.register(lambda: [kept.pop(key) for key in list(kept) if key])


_free_meshes_safely()


def mesh_numbered_like(msh: Any, vertices: Any, nodes: Any, x: Any, places: Any) -> Any:
    """Make a mesh whose cells have the same ranks and local indices as another mesh. Collective.

    `create_mesh` would renumber them.

    Args:
        msh: The other mesh.
        vertices: The global vertices of each local cell, ghosts included.
        nodes: The global nodes of each local cell.
        x: The coordinates of all global nodes.
        places: The original index of each local cell.
    """
    dim, cmap = msh.topology.dim, coordinate_map(msh)
    cell_map = msh.topology.index_map(dim)
    topology = cpp.mesh.create_topology(
        msh.comm,
        [msh.topology.cell_type],
        [vertices.ravel().tolist()],
        [places.tolist()],
        [cell_map.owners.tolist()],
        np.unique(vertices[: cell_map.size_local]).tolist(),
        1,
    )
    if cmap.degree > 1:
        for entities in range(1, dim):
            topology.create_entities(entities)
        topology.create_entity_permutations()
    used = np.unique(nodes)
    geometry = cpp.mesh.create_geometry(
        topology, [native(cmap)], used, nodes.ravel(), x[used].ravel(), x.shape[1]
    )
    domain = ufl.Mesh(msh.ufl_domain().ufl_coordinate_element())
    return type(msh)(type(native(msh))(msh.comm, topology, geometry), domain)


def start_slepc() -> None:
    """Load SLEPc, if it is installed. Not collective.

    `import slepc4py.SLEPc` starts PETSc once more, which adds a clean-up at the exit that is
    collective over all ranks. A job would then hang at its end if one rank alone had needed modes.
    """
    with suppress(ImportError):  # Only the methods that need it should fail without it.
        importlib.import_module("slepc4py.lib").ImportSLEPc()._initialize()
