"""Evaluate a scalar expression at fixed reference points of every cell, for a batch of samples."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from sfem_fenicsx.fields.inputs import (
    for_each_sample,
    inputs_in,
)
from sfem_fenicsx.meshes.spaces import is_cellwise
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.caches import compile_expression
from sfem_fenicsx.solvers.forms import derivatives, pointwise
from sfem_fenicsx.solvers.forms.pointwise import Values
from sfem_fenicsx.solvers.packets import key_of, varying_in


class CellValues:
    """The values of a scalar expression at reference points of each owned cell. Collective.

    NumPy evaluates a function of Constants and DG0 Functions, so nothing is compiled for it. Any
    other expression is compiled, and DOLFINx evaluates it one sample at a time.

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
        """Return the values, with shape `(samples, owned cells, points)`."""
        shape = samples, len(self._cells), len(self._points)
        if self._compiled is None:
            found = pointwise.evaluate(self.expression, values)
            return np.broadcast_to(found[:, self._dofs, None], shape)
        compute = functools.partial(self._compiled.eval, self._mesh, self._cells)
        found = for_each_sample(compute, self._inputs, values, samples)
        return np.broadcast_to(found.reshape(len(found), *shape[1:]), shape)

    def transposes(self, written: Sequence[Any] = ()) -> dict[Any, Callable[[Floats], Floats]]:
        """The transposed Jacobian of these values by the dofs of each input, and of `written`."""
        where = self._mesh, self._cells, self._points
        return {
            key_of(used): transpose
            for used in varying_in(self.expression, written)
            if (transpose := derivatives.of_points(self.expression, used, *where))
        }
