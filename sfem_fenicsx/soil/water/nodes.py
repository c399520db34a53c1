"""The geometry with which a form does finite volumes: one value for each vertex, and upwinding.

All groundwater forms are integrated at the cells' vertices. A function f of the solution, when it
is interpolated between the vertices, then has

∫ K ∇f · ∇v dx = ∫ f (K G) · ∇v dx,

where G at a vertex of a cell is a multiple of the gradient of that vertex's shape function.
"""

import basix
import numpy as np
import ufl
from dolfinx import fem, la

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.soil.grounds.ground import Ground


class Nodes:
    """The vertices of a ground. Collective.

    Attributes:
        ground: The ground.
        space: The linear Lagrange space.
        x: The coordinates of its local dofs.
        dx: The measure that integrates at the vertices.
        height: The upward coordinate, as an expression.
        gradients: G, in a discontinuous linear space.
        falls: W, such that ∫ f W · ∇v dx is ∫ f ∂v/∂y dx with f taken from the upper vertices.
        drop: At each vertex, the mean distance down to the vertices that it drains to.
        volumes: Each vertex's share of the volume.
    """

    def __init__(self, ground: Ground) -> None:
        msh, dim = ground.mesh, ground.mesh.topology.dim
        self.ground, self.space = ground, fem.functionspace(msh, ("Lagrange", 1))
        self.x = self.space.tabulate_dof_coordinates()[:, :dim]
        rule = {"quadrature_rule": "vertex", "quadrature_degree": 1}
        self.dx, self.height = ufl.dx(msh, metadata=rule), ufl.SpatialCoordinate(msh)[dim - 1]
        corners, is_simplex = self.x[self.space.dofmap.list], msh.ufl_cell().is_simplex
        slopes = self.space.element.basix_element.tabulate(1, basix.geometry(msh.basix_cell()))
        jacobians = np.einsum("rpk,cka->cpar", slopes[1:, :, :, 0], corners)
        askew = np.sort(np.abs(jacobians), axis=2)[:, :, :-1] > 10 * ground.tolerance
        is_curved = msh.ufl_domain().ufl_coordinate_element().degree > 1
        if msh.comm.allreduce(is_curved or (not is_simplex and bool(askew.any()))):
            raise errors.ValueError(
                "Groundwater needs triangles or tetrahedra with straight sides, or upright "
                "rectangles or boxes. Mesh the ground with such cells."
            )
        own = np.einsum("rpp->pr", slopes[1:, :, :, 0])[..., None]
        G = np.linalg.solve(jacobians.mT, own)[..., 0] * (dim + 1 if is_simplex else 2)
        leaving, arriving = G[..., -1:].clip(min=0), (-G[..., -1:]).clip(min=0)
        below = (arriving * corners).sum(axis=1, keepdims=True) / arriving.sum(1, keepdims=True)
        W = leaving * (corners - below) * (1.0 if is_simplex else np.eye(dim)[-1])
        broken = fem.functionspace(msh, ("DG", 1, (dim,)))
        self.gradients, self.falls = fem.Function(broken), fem.Function(broken)
        for function, values in ((self.gradients, G), (self.falls, W)):
            function.x.array.reshape(-1, dim)[broken.dofmap.list] = values
        shares = np.abs(np.linalg.det(jacobians)) * basix.cell.volume(msh.basix_cell()) / len(own)
        self.volumes = self.summed(shares)
        # A vertex of the base drains to none, and takes the height of its cells.
        tall = np.ptp(corners[..., -1], axis=1, keepdims=True)
        drops = self.summed(shares * (W[..., -1] + 1e-6))
        self.drop = self.function(drops / self.summed(shares * (leaving[..., 0] + 1e-6 / tall)))

    def function(self, values: Floats | float, name: str = "f") -> fem.Function:
        """A linear Function with these values at the vertices."""
        found = fem.Function(self.space, name=name)
        found.x.array[:] = values
        return found

    def summed(self, in_cells: Floats) -> Floats:
        """Add up values at each cell's vertices, over the cells of all ranks. Collective."""
        owned = self.ground.mesh.topology.index_map(self.x.shape[1]).size_local
        dofs, total = self.space.dofmap.list[:owned], self.function(0.0).x
        np.add.at(total.array, dofs, np.broadcast_to(in_cells[:owned], dofs.shape))
        total.scatter_reverse(la.InsertMode.add)
        total.scatter_forward()
        return total.array.copy()
