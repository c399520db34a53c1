"""The output that is a value at one point."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from sfem_fenicsx.meshes.locate import find_point
from sfem_fenicsx.meshes.spaces import cell_dofs, is_nodal
from sfem_fenicsx.outputs.base import (
    Batched,
    Output,
    OutputError,
    Partials,
    checked_expression,
    scalar_by_kernels,
    sole_unknown,
)
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.caches import compile_expression
from sfem_fenicsx.solvers.forms import derivatives
from sfem_fenicsx.solvers.forms.views import in_unknowns
from sfem_fenicsx.solvers.kernels.assembler import expression_kernel


def as_component(expression: Any) -> tuple[Any, int]:
    """The Lagrange Function of which a scalar is one component, or None, and that component.

    Such a value needs no compiler, however many points are asked for.
    """
    function, component = expression, 0
    if isinstance(expression, ufl.classes.Indexed):
        function, (component, *more) = expression.ufl_operands
        function = None if more else function
    V = function.function_space if isinstance(function, fem.Function) else None
    if V is None or not is_nodal(V) or V.ufl_element().family_name != "P":
        return None, 0
    return function, int(component)


class PointOutput(Output):
    """A scalar expression at a point in space, which stays where it is if the mesh moves."""

    def __init__(self, name: str, expression: Any, point: Any, msh: Any) -> None:
        self._expression, self._mesh = checked_expression(name, expression, msh)
        if self._expression.ufl_shape:
            raise errors.ValueError(
                f"The point value {name!r} has the shape {self._expression.ufl_shape}. Give one "
                "component, as u[1], for each output."
            )
        self._name, self.definition, self._point = name, [self._expression], point
        self._function, self._component = as_component(self._expression)
        self._locate()
        if self._function is None:
            self._compiled = compile_expression(self._expression, self._reference, self._mesh.comm)

    def _locate(self) -> None:
        cell, _, self._reference = find_point(self._mesh, self._point)
        self._cell = cell[cell < self._mesh.topology.index_map(self._mesh.topology.dim).size_local]
        if self._function is not None:
            V = self._function.function_space
            weights = V.element.basix_element.tabulate(0, self._reference)[0, 0, :, 0]
            dofs = cell_dofs(V, self._cell).reshape(-1, V.value_size)
            self._dofs, self._weights = (
                dofs[:, self._component],
                np.tile(weights, len(self._cell)),
            )

    def follow_mesh(self) -> None:
        before = self._reference
        self._locate()
        if self._function is None and not np.allclose(before, self._reference, rtol=0, atol=1e-12):
            raise OutputError(
                f"The mesh moves during a sample, so the point value {self._name!r} would need "
                "compiling each time. Interpolate the expression into a Lagrange or DG Function in "
                "your callable, and take that Function's PointValue."
            )

    def __call__(self) -> float:
        if self._function is None:
            local = self._compiled.eval(self._mesh, self._cell).sum()
        else:
            local = self._weights @ self._function.x.array[self._dofs]
        return local if self._mesh.comm.size == 1 else self._mesh.comm.allreduce(local)

    def batched(self, unknowns: Sequence[fem.Function]) -> Batched | None:
        found = None if self._function is None else sole_unknown(self._function, unknowns)
        if found is None or not np.shares_memory(self._function.x.array, found[0].x.array):
            where = self._expression, self._reference, self._cell
            return scalar_by_kernels(
                self.definition, unknowns, lambda width: [expression_kernel(*where, width)]
            )
        dofs = found[1].start + self._dofs
        return Batched(
            lambda _, x, samples: (self._weights @ x.take(dofs, axis=1)).ravel()[:samples], dofs
        )

    def partials(self, unknowns: Sequence[fem.Function]) -> Partials | None:
        if (expression := in_unknowns(self._expression, unknowns)) is None:
            return None
        where = {"msh": self._mesh, "cell": self._cell, "reference": self._reference}
        return functools.partial(derivatives.of_point, expression, **where)

    def fingerprint(self, name: str) -> dict[str, str]:
        point = str(np.ravel(self._point).astype(float).tolist())
        return super().fingerprint(name) | {f"the point of output {name!r}": point}
