"""Kinds of function space, and their sizes."""

import numpy as np
from dolfinx import fem

from sfem_fenicsx.runtime import compat
from sfem_fenicsx.runtime.arrays import Ints


def is_quadrature(V: fem.FunctionSpace) -> bool:
    """Whether V holds values at quadrature points."""
    return bool(V.ufl_element().family_name == "quadrature")


def is_cellwise(V: fem.FunctionSpace) -> bool:
    """Whether V holds one scalar for each cell."""
    element = V.ufl_element()
    return not V.value_shape and element.family_name == "P" and element.degree == 0


def is_nodal(V: fem.FunctionSpace) -> bool:
    """Whether each dof is a value at a point, so that its moments mean something."""
    element = V.ufl_element()
    known = not element.is_mixed and element.family_name in ("P", "quadrature")
    return known and compat.has_point_values(V)


def same_dofs(V: fem.FunctionSpace, W: fem.FunctionSpace) -> bool:
    """Whether the arrays of two spaces mean the same."""
    alike = V.mesh is W.mesh and V.ufl_element() == W.ufl_element()
    return V is W or (alike and np.array_equal(V.dofmap.list, W.dofmap.list))


def size_of(V: fem.FunctionSpace) -> int:
    """The length of a Function's local array."""
    index_map = V.dofmap.index_map
    return (index_map.size_local + index_map.num_ghosts) * V.dofmap.index_map_bs


def owned_size(V: fem.FunctionSpace) -> int:
    """The number of entries at the start of a local array that this rank owns."""
    return V.dofmap.index_map.size_local * V.dofmap.index_map_bs


def global_size(V: fem.FunctionSpace) -> int:
    """The number of dofs on all ranks."""
    return V.dofmap.index_map.size_global * V.dofmap.index_map_bs


def cell_dofs(V: fem.FunctionSpace, cells: Ints | slice = slice(None)) -> Ints:
    """The positions in a Function's array of each cell's dofs."""
    blocks, block = V.dofmap.list[cells], V.dofmap.bs
    return (blocks[:, :, None] * block + np.arange(block)).reshape(-1, blocks.shape[1] * block)
