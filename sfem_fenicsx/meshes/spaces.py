"""Kinds of function space, and their sizes."""

from typing import Any

import numpy as np
from dolfinx import fem, mesh

from sfem_fenicsx.runtime import compat, errors
from sfem_fenicsx.runtime.arrays import Ints


def is_quadrature(V: fem.FunctionSpace) -> bool:
    """Whether V holds values at quadrature points."""
    return bool(V.ufl_element().family_name == "quadrature")


def is_cellwise(V: fem.FunctionSpace) -> bool:
    """Whether V holds one scalar for each cell."""
    element = V.ufl_element()
    return not V.value_shape and element.family_name == "P" and element.degree == 0


def is_nodal(V: fem.FunctionSpace) -> bool:
    """Whether each dof is a point value, so that the statistics of a dof are meaningful."""
    element = V.ufl_element()
    known = not element.is_mixed and element.family_name in ("P", "quadrature")
    return known and compat.has_point_values(V)


def same_dofs(V: fem.FunctionSpace, W: fem.FunctionSpace) -> bool:
    """Whether two spaces have the same mesh, element and dof numbering."""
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


def require_triangles(msh: Any) -> None:
    """Raise unless a limit analysis can use this mesh."""
    if not isinstance(msh, mesh.Mesh):
        raise errors.TypeError(f"mesh must be a DOLFINx mesh, but got a {type(msh).__name__}.")
    if msh.comm.size > 1:
        raise errors.ValueError(
            "A limit analysis cannot use a distributed mesh. Make it on MPI.COMM_SELF: a study "
            "then distributes its samples over the ranks."
        )
    if msh.topology.cell_name() != "triangle" or msh.geometry.dim != 2:
        raise errors.ValueError(
            "A limit analysis needs triangles in a plane, but the cell type is "
            f"{msh.topology.cell_name()}, in {msh.geometry.dim}D. Use a soil.Slope or a "
            "soil.Terrain, which may be level, or mesh your own ground with triangles."
        )
    if msh.ufl_domain().ufl_coordinate_element().degree > 1:
        raise errors.ValueError(
            "The bounds hold only on straight-sided triangles, but this mesh has curved cells. "
            "Mesh with first-order geometry: in Gmsh, Mesh.ElementOrder = 1."
        )
