"""Point loads."""

from typing import Any

import basix
import numpy as np
import numpy.typing as npt
from dolfinx import fem

from sfem_fenicsx.covariance import ordering
from sfem_fenicsx.covariance.cells import Cells, measure
from sfem_fenicsx.covariance.locate import locate_all
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, Ints, as_points
from sfem_fenicsx.runtime.functions import function_on, space_on


def find_point(msh: Any, point: npt.ArrayLike) -> tuple[Ints, Cells, Floats]:
    """The one cell that holds a point, whatever the partition. Collective.

    Returns:
        Its local index if this rank has it, its geometry, and the point's reference coordinates.
    """
    points = as_points("point", point, msh.geometry.dim)
    if len(points) == 3 and not points[1:].any():  # DOLFINx's (x, 0, 0) on an interval
        points = points[:1]
    if len(points) != 1:
        raise errors.ValueError(
            f"Expected one point with {msh.geometry.dim} coordinates, but got {point}."
        )
    order = ordering.cell_order(msh)
    cells = ordering.all_cells(msh, order)
    found, reference = locate_all(cells, points)
    return np.flatnonzero(order == found[0]).astype(np.int32), cells[found], reference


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
