"""Point loads."""

import basix
import numpy as np
import numpy.typing as npt
from dolfinx import fem

from sfem_fenicsx.meshes.cells import measure
from sfem_fenicsx.meshes.locate import find_point
from sfem_fenicsx.runtime.functions import function_on, space_on


def dirac_delta(V: fem.FunctionSpace, point: npt.ArrayLike) -> fem.Function:
    """A Function δ such that ∫ δ v dx = v(point) for every v in V. Collective.

    With it a point load is an ordinary form, `P * dirac_delta(V, point) * v * dx`, at any point of
    the mesh. Leave that integral's quadrature degree to UFL.

    Args:
        V: The space of the test function, scalar or vector.
        point: Coordinates of shape `(gdim,)`.
    """
    local, cell, reference = find_point(V.mesh, point)
    degree = V.ufl_element().embedded_superdegree
    delta = function_on(space_on(V.mesh, ("DG", degree)), name="delta")
    element = delta.function_space.element.basix_element
    X, w = basix.make_quadrature(element.cell_type, 2 * degree + cell.tdim * cell.degree)
    basis = element.tabulate(0, X)[0, :, :, 0]
    mass = (basis.T * w * measure(cell.jacobians(X))[0]) @ basis
    at_point = element.tabulate(0, reference)[0, 0, :, 0]
    delta.x.array[delta.function_space.dofmap.list[local]] = np.linalg.solve(mass, at_point)
    return delta
