"""A scalar expression at the same reference points of every cell, for a batch of samples."""

import functools
from collections.abc import Callable

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from sfem_fenicsx.fields.inputs import (
    InputTransform,
    coefficients_in,
    for_each_sample,
    inputs_in,
    source_of,
)
from sfem_fenicsx.meshes.spaces import is_cellwise
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.caches import compile_expression
from sfem_fenicsx.solvers.forms import derivatives, pointwise
from sfem_fenicsx.solvers.forms.pointwise import Values


class CellValues:
    """It compiles nothing for a function of Constants and DG0 Functions. Collective.

    Attributes:
        expression: The UFL expression.
    """

    def __init__(self, expression: Expr | float, msh: Mesh, points: Floats) -> None:
        self.expression, self._mesh, self._points = ufl.as_ufl(expression), msh, points
        self._cells = np.arange(msh.topology.index_map(msh.topology.dim).size_local, dtype=np.int32)
        self._inputs, self._compiled = inputs_in(self.expression), None
        spaces = pointwise.spaces_in(self.expression)
        if pointwise.is_pointwise(self.expression) and all(map(is_cellwise, spaces)):
            self._dofs = spaces[0].dofmap.list[self._cells, 0] if spaces else 0 * self._cells
        else:
            self._compiled = compile_expression(self.expression, points, msh.comm)

    def __call__(self, values: Values, samples: int) -> Floats:
        """With shape `(samples, owned cells, points)`."""
        shape = samples, len(self._cells), len(self._points)
        if self._compiled is None:
            found = pointwise.evaluate(self.expression, values)
            return np.broadcast_to(found[:, self._dofs, None], shape)
        compute = functools.partial(self._compiled.eval, self._mesh, self._cells)
        found = for_each_sample(compute, self._inputs, values, samples)
        return np.broadcast_to(found.reshape(len(found), *shape[1:]), shape)

    def transposes(self) -> dict[InputTransform, Callable[[Floats], Floats]]:
        """For each input, from the derivatives by these values to those by its dofs."""
        where = self._mesh, self._cells, self._points
        return {
            source: transpose
            for used in coefficients_in(self.expression)
            if (source := source_of(used))
            and (transpose := derivatives.of_points(self.expression, used, *where))
        }
