"""Evaluate an expression into a Function or a Constant, independently of the mesh partition."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from sfem_fenicsx.fields.inputs import array_of, for_each_sample, inputs_in
from sfem_fenicsx.meshes.spaces import cell_dofs, is_nodal
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.caches import compile_expression
from sfem_fenicsx.runtime.functions import collapsed, function_on
from sfem_fenicsx.solvers.forms import pointwise
from sfem_fenicsx.solvers.forms.pointwise import Values


class Interpolation:
    """Interpolates an expression into the local dofs of a space. Every method is collective.

    A node that several cells share takes the mean of their values. DOLFINx would take the value in
    one of the cells, and the choice would depend on the partition.
    """

    def __init__(self, expression: Expr, V: fem.FunctionSpace) -> None:
        self._mesh, self._function = V.mesh, function_on(V)
        self._compiled = compile_expression(expression, V.element.interpolation_points, V.mesh.comm)
        self._cells = np.arange(len(V.dofmap.list), dtype=np.int32)
        self._averages = is_nodal(V) and not V.ufl_element().discontinuous
        if self._averages:
            self._owned = V.mesh.topology.index_map(V.mesh.topology.dim).size_local
            self._dofs = cell_dofs(V)[: self._owned].ravel()
            self._counts = self._sum_at_nodes(np.ones(cell_dofs(V).shape)).copy()

    def __call__(self) -> Floats:
        """Return the dof values, in an array that the next call overwrites."""
        if not self._averages:
            self._function.interpolate(self._compiled, self._cells)
            return self._function.x.array
        values = self._compiled.eval(self._mesh, self._cells)
        if self._function.ufl_element().is_symmetric:  # The space stores the lower triangle.
            values = values[:, :, *np.tril_indices(values.shape[-1])]
        sums = self._sum_at_nodes(values)
        return np.divide(sums, self._counts, out=sums)

    def _sum_at_nodes(self, values: Floats) -> Floats:
        x = self._function.x
        x.array[:] = np.bincount(self._dofs, values[: self._owned].ravel(), len(x.array))
        x.scatter_reverse(la.InsertMode.add)
        x.scatter_forward()
        return x.array


class Assignment:
    """Sets a Function or a Constant to the value of an expression. Collective.

    Attributes:
        target: The Function or the Constant that is set.
        expression: The UFL expression.
    """

    def __init__(
        self, label: str, target: fem.Function | fem.Constant, expression: Expr, msh: Mesh
    ) -> None:
        if not isinstance(target, fem.Function | fem.Constant) or inputs_in(target):
            raise errors.TypeError(f"{label} can only set an ordinary Function or Constant.")
        self.target, self.expression = target, _as_expression(label, expression, target, msh)
        self._inputs, self._parts = inputs_in(self.expression), list[tuple[Any, Interpolation]]()
        entries = (
            self.expression[k] if k else self.expression for k in np.ndindex(target.ufl_shape)
        )
        # DOLFINx cannot evaluate a plain number, because a number has no mesh.
        self._entries = [
            x if ufl.domain.extract_domains(x) else fem.Constant(msh, float(x)) for x in entries
        ]
        if isinstance(target, fem.Function):
            self._split(target.function_space, 0)
        elif not all(map(pointwise.is_uniform, self._entries)):
            raise errors.ValueError(
                f"{label} sets a Constant from an expression that may vary in space. Make it a "
                "Function."
            )

    def _split(self, V: fem.FunctionSpace, first: int) -> int:
        """Add an interpolation for each subspace of V, and return the next entry's index."""
        if V.ufl_element().is_mixed:
            for k in range(V.num_sub_spaces):
                first = self._split(V.sub(k), first)
            return first
        own, dofs = collapsed(V) if V.component() else (V, None)
        shape = tuple(own.value_shape)
        entries = self._entries[first : first + int(np.prod(shape))]
        part = ufl.as_tensor(np.fromiter(entries, object).reshape(shape).tolist())
        self._parts.append(
            (slice(None) if dofs is None else np.ravel(dofs), Interpolation(part, own))
        )
        return first + len(entries)

    def assign(self) -> None:
        """Set the target from the current values of the coefficients in the expression."""
        array_of(self.target)[:] = self.rows({s: x[None] for s, x in self._inputs}, 1)[0]

    def rows(self, values: Values, samples: int) -> Floats:
        """The target's array for each sample of a batch, or one row if nothing is random."""
        if not self._parts:
            columns = [pointwise.evaluate(x, values) for x in self._entries]
            return np.hstack(np.broadcast_arrays(*columns))
        return for_each_sample(self._interpolated, self._inputs, values, samples)

    def _interpolated(self) -> Floats:
        found = np.empty(len(array_of(self.target)))
        for dofs, interpolation in self._parts:
            found[dofs] = interpolation()
        return found


def _as_expression(label: str, given: Any, target: fem.Function | fem.Constant, msh: Mesh) -> Any:
    if isinstance(given, int | float | np.number):
        given = np.full(target.ufl_shape, float(given))
    if isinstance(given, np.ndarray):
        given = fem.Constant(msh, given.astype(float))
    if not isinstance(given, Expr) or given.ufl_shape != target.ufl_shape:
        raise errors.TypeError(
            f"{label} must be a number, or a UFL expression of shape {target.ufl_shape}, but got "
            f"{given!r:.60}. Write a function of x with ufl.SpatialCoordinate."
        )
    return given
