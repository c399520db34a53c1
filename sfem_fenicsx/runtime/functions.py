"""Functions and spaces that share their MPI communicators.

MPICH has 2,048 communicators, and aborts when they run out. A new DOLFINx Function takes two and a
new space one, so a sweep that kept a few hundred results would use them all. A copy of a vector, or
a clone of a space, takes none.

The originals are kept on the space or the mesh itself. They do not refer back to it, so they go
when it goes, on every rank alike and with no wait for the garbage collector.
"""

from typing import Any

from dolfinx import fem, la

from sfem_fenicsx.runtime import compat
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.runtime.parallel.mpi import wait_for_all


def _kept(owner: Any) -> dict[Any, Any]:
    return vars(owner).setdefault("_sfem_kept", {})


def vector_on(V: fem.FunctionSpace) -> la.Vector:
    """A new vector of zeros for a Function. Collective."""
    kept = _kept(V)
    if "vector" not in kept:
        wait_for_all(V.mesh.comm, "the making of a Function")
        kept["vector"] = compat.native(fem.Function(V).x)
    return compat.copy_of_vector(kept["vector"])


def function_on(V: fem.FunctionSpace, name: str | None = None) -> fem.Function:
    """A new Function of zeros. Collective."""
    return fem.Function(V, vector_on(V), name)


def function_with(V: fem.FunctionSpace, name: str, values: Floats) -> fem.Function:
    """A new Function with these local values. Collective."""
    function = function_on(V, name)
    function.x.array[:] = values
    return function


def space_on(msh: Any, element: Any) -> fem.FunctionSpace:
    """A new space, as from `fem.functionspace`. Collective."""
    kept = _kept(msh)
    if element not in kept:
        wait_for_all(msh.comm, "the making of a space")
        first = fem.functionspace(msh, element)
        kept[element] = first.ufl_element(), compat.native(first), _kept(first)
    ufl_element, native, shared = kept[element]
    V = fem.FunctionSpace(msh, ufl_element, native).clone()
    vars(V)["_sfem_kept"] = shared
    return V


def collapsed(V: fem.FunctionSpace) -> tuple[fem.FunctionSpace, list[Ints]]:
    """A subspace as a space of its own, and its dofs in the parent. Collective."""
    kept = _kept(V)
    if "collapsed" not in kept:
        kept["collapsed"] = V.collapse()
    return kept["collapsed"]
