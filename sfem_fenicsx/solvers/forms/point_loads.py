"""Point loads, written as discrete Dirac delta functions."""

from typing import Any

import basix
import numpy as np
import numpy.typing as npt
from dolfinx import fem

from sfem_fenicsx.fields.inputs import Snapshot, coefficients_in
from sfem_fenicsx.meshes.cells import measure
from sfem_fenicsx.meshes.locate import find_point
from sfem_fenicsx.runtime import compat
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.functions import function_on, space_on
from sfem_fenicsx.runtime.parallel.mpi import wait_for_all


def dirac_delta(V: fem.FunctionSpace, point: npt.ArrayLike) -> fem.Function:
    """A Function δ such that ∫ δ v dx = v(point) for every v in V. Collective.

    It turns a point load into an ordinary form, `P * dirac_delta(V, point) * v * dx`, at any point
    of the mesh. Let UFL choose the quadrature degree of that integral.

    Args:
        V: The space of the test function, scalar or vector.
        point: The coordinates of the point, with shape `(gdim,)`.
    """
    wait_for_all(V.mesh.comm, "dirac_delta")
    degree = V.ufl_element().embedded_superdegree
    delta = function_on(space_on(V.mesh, ("DG", degree)), name="delta")
    compat.attach_tag(delta, load := PointLoad(delta.function_space, delta.x.array, point))
    load.follow_mesh()
    return delta


class PointLoad:
    """Keeps a Dirac delta at its point, with an integral of one, when the mesh moves."""

    def __init__(self, V: fem.FunctionSpace, array: Floats, point: npt.ArrayLike) -> None:
        self._space, self._array, self._point = V, array, np.array(point, dtype=float)
        self._geometry = Snapshot([V.mesh.geometry.x], V.mesh.comm)

    def follow_mesh(self) -> None:
        """Compute δ again if the mesh has moved. Collective."""
        if not self._geometry.changed():
            return
        V, element = self._space, self._space.element.basix_element
        local, cell, reference = find_point(V.mesh, self._point)
        X, w = basix.make_quadrature(
            cell.element.cell_type, 2 * element.degree + cell.tdim * cell.degree
        )
        basis = element.tabulate(0, X)[0, :, :, 0]
        mass = (basis.T * w * measure(cell.jacobians(X))[0]) @ basis
        at_point = element.tabulate(0, reference)[0, 0, :, 0]
        self._array[:] = 0.0
        self._array[V.dofmap.list[local]] = np.linalg.solve(mass, at_point)
        self._geometry.record()


def point_loads_in(thing: Any) -> list[PointLoad]:
    """The point loads among the coefficients of forms or expressions."""
    return [tag for tag in map(compat.tag_of, coefficients_in(thing)) if isinstance(tag, PointLoad)]
