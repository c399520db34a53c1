"""Outputs that are fields."""

from collections.abc import Sequence
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from sfem_fenicsx.fields.inputs import coefficients_in, source_of
from sfem_fenicsx.linalg import lanes
from sfem_fenicsx.meshes.spaces import global_size, is_nodal, is_quadrature, size_of
from sfem_fenicsx.outputs.base import (
    NO_DOFS,
    Batched,
    Output,
    by_kernels,
    checked_expression,
    sole_unknown,
)
from sfem_fenicsx.results.record import FieldRecord
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.functions import collapsed, space_on
from sfem_fenicsx.solvers.forms.nodal import Interpolation

_HIGHEST_DEGREE = 3


class FieldOutput(Output):
    """An output whose value is the local dofs of a space, and of which a run keeps moments."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        self.space, self.shape = space, (size_of(space),)

    def accumulator(self) -> FieldRecord:
        return FieldRecord.empty(self.space)

    def fingerprint(self, name: str) -> dict[str, str]:
        return {f"output {name!r}": f"{global_size(self.space)} dofs"}


class FunctionOutput(FieldOutput):
    """A Function whose dofs are values at points."""

    def __init__(self, function: fem.Function) -> None:
        self._function, self.definition, V = function, [function], function.function_space
        self._dofs: Any = slice(None)
        if V.component():
            V, dofs = collapsed(V)
            self._dofs = np.ravel(dofs)
        super().__init__(V)

    def __call__(self) -> Floats:
        return self._function.x.array[self._dofs]

    def batched(self, unknowns: Sequence[fem.Function]) -> Batched | None:
        if source := source_of(self._function):
            return Batched(lambda values, _, samples: values[source], NO_DOFS)
        found = sole_unknown(self._function, unknowns)
        if found is None or not np.shares_memory(self._function.x.array, found[0].x.array):
            return None
        return Batched(lambda _, x, samples: lanes.unpack(x[:, found[1]][:, self._dofs], samples))


class ExpressionOutput(FieldOutput):
    """A UFL expression at the dofs of a space."""

    def __init__(self, name: str, expression: Any, space: Any, msh: Any) -> None:
        expression, msh = checked_expression(name, expression, msh)
        shape = expression.ufl_shape
        V = _own_space(expression, msh) if space is None else space
        usable = isinstance(V, fem.FunctionSpace) and is_nodal(V)
        if not usable or V.component() or tuple(V.value_shape) != shape:
            raise errors.ValueError(
                f"The output {name!r} needs a Lagrange, DG or quadrature space of shape {shape}."
            )
        super().__init__(V)
        self.definition, self._interpolation = [expression], Interpolation(expression, V)

    def __call__(self) -> Floats:
        return self._interpolation()

    def batched(self, unknowns: Sequence[fem.Function]) -> Batched | None:
        return by_kernels(self.definition, unknowns, self._interpolation.of_packet)


def _own_space(expression: Any, msh: Any) -> fem.FunctionSpace:
    """The quadrature space that an expression uses, or else DG of its estimated degree."""
    shape = expression.ufl_shape
    for used in coefficients_in(expression):
        if isinstance(used, fem.Function) and is_quadrature(used.function_space):
            points, weights = used.ufl_element().custom_quadrature()
            cell = msh.topology.cell_name()
            element = basix.ufl.quadrature_element(cell, shape, points=points, weights=weights)
            return space_on(msh, element)
    degree = estimate_total_polynomial_degree(expand_derivatives(expression), 0)
    return space_on(msh, ("DG", min(int(np.max(degree)), _HIGHEST_DEGREE), shape))
