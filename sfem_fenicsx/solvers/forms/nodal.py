"""Evaluate an expression into a Function or a Constant, independently of the mesh partition."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from sfem_fenicsx.fields.inputs import array_of, for_each_sample, inputs_in
from sfem_fenicsx.linalg import lanes
from sfem_fenicsx.linalg.products import copy_lanes
from sfem_fenicsx.meshes.spaces import cell_dofs, is_nodal, size_of
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Bools, Floats
from sfem_fenicsx.runtime.caches import compile_expression
from sfem_fenicsx.runtime.functions import collapsed, function_on
from sfem_fenicsx.solvers.failures import UnsuitedError
from sfem_fenicsx.solvers.forms import derivatives, pointwise
from sfem_fenicsx.solvers.forms.pointwise import Values
from sfem_fenicsx.solvers.forms.views import in_unknowns
from sfem_fenicsx.solvers.kernels.assembler import Kernel, expression_kernel
from sfem_fenicsx.solvers.packets import Cotangents, Packet, varying_in


class Interpolation:
    """Interpolates an expression into the local dofs of a space. Every method is collective.

    A node that several cells share takes the mean of their values. DOLFINx would take the value in
    one of the cells, and the choice would depend on the partition.
    """

    def __init__(self, expression: Expr, V: fem.FunctionSpace) -> None:
        self._expression, self._space = expression, V
        self._mesh, self._function = V.mesh, function_on(V)
        self._compiled = compile_expression(expression, V.element.interpolation_points, V.mesh.comm)
        self._cells = np.arange(len(V.dofmap.list), dtype=np.int32)
        self._owned = V.mesh.topology.index_map(V.mesh.topology.dim).size_local
        self._averages = is_nodal(V) and not V.ufl_element().discontinuous
        self._components = list(np.ndindex(expression.ufl_shape))
        if V.ufl_element().is_symmetric:  # The space stores the lower triangle.
            self._components = [(i, j) for i, j in self._components if i >= j]
        self._kernels: dict[int, Kernel] = {}
        if self._averages:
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

    def kernel(self, width: int) -> Kernel:
        """The kernel for packets of a width. Raises `UnsuitedError` if there can be none."""
        V, every = self._space, list(np.ndindex(self._expression.ufl_shape))
        if width not in self._kernels:
            if not is_nodal(V):
                raise UnsuitedError("it sets a Function whose dofs are not values at points")
            points = V.element.interpolation_points
            kernel = expression_kernel(self._expression, points, self._cells, width)
            where = np.full((len(self._cells), len(points), len(every)), size_of(V))
            stored = [every.index(component) for component in self._components]
            where[..., stored] = cell_dofs(V).reshape(*where.shape[:2], -1)
            kernel.route(where)
            self._kernels[width] = kernel
        return self._kernels[width]

    def of_packet(self, packet: Packet) -> Floats:
        """The dof values in each lane, on a mesh of one rank."""
        found = lanes.zeros(size_of(self._space) + 1, packet.width)
        self.kernel(packet.width).add_to(found, packet.columns)
        return found[:-1] / self._counts[:, None] if self._averages else found[:-1]

    def transposed(self, varying: Sequence[Any]) -> Callable[[Floats, Cotangents], None] | None:
        """The map from derivatives by the dofs to those by the coefficients, if UFL can give it."""
        V, expression = self._space, in_unknowns(self._expression, varying)
        if expression is None or not is_nodal(V):
            return None
        dual, points = function_on(V), V.element.interpolation_points
        product = sum(expression[k] * dual[k] if k else expression * dual for k in self._components)
        parts = _point_derivatives(product, varying, V.mesh, points)

        def pull_back(shares: Floats, cotangents: Cotangents) -> None:
            dual.x.array[:] = shares
            dual.x.scatter_reverse(la.InsertMode.add)
            dual.x.scatter_forward()
            if self._averages:
                dual.x.array[:] /= self._counts
            for coefficient, derivative in parts:
                cotangents.add(coefficient, derivative())

        return pull_back

    def _sum_at_nodes(self, values: Floats) -> Floats:
        x = self._function.x
        x.array[:] = np.bincount(self._dofs, values[: self._owned].ravel(), len(x.array))
        x.scatter_reverse(la.InsertMode.add)
        x.scatter_forward()
        return x.array


class _UniformValues:
    """The counterpart of `Interpolation` for a Constant."""

    def __init__(self, expression: Expr, msh: Mesh) -> None:
        self._expression, self._mesh = expression, msh
        self._point, self._kernels = np.zeros((1, msh.topology.dim)), dict[int, Kernel]()
        self._size = int(np.prod(expression.ufl_shape))

    def kernel(self, width: int) -> Kernel:
        if width not in self._kernels:
            first = np.zeros(1, dtype=np.int32)
            self._kernels[width] = expression_kernel(self._expression, self._point, first, width)
            self._kernels[width].route(np.arange(self._size))
        return self._kernels[width]

    def of_packet(self, packet: Packet) -> Floats:
        found = lanes.zeros(self._size, packet.width)
        self.kernel(packet.width).add_to(found, packet.columns)
        return found

    def transposed(self, varying: Sequence[Any]) -> Callable[[Floats, Cotangents], None]:
        msh, dual = self._mesh, fem.Constant(self._mesh, np.zeros(self._expression.ufl_shape))
        parts = _point_derivatives(ufl.inner(self._expression, dual), varying, msh, self._point)
        cells = msh.topology.index_map(msh.topology.dim).size_global

        def pull_back(shares: Floats, cotangents: Cotangents) -> None:
            array_of(dual)[:] = msh.comm.allreduce(shares) / cells
            for coefficient, derivative in parts:
                cotangents.add(coefficient, derivative())

        return pull_back


def _point_derivatives(
    scalar: Expr, varying: Sequence[Any], msh: Mesh, points: Floats
) -> list[tuple[Any, Callable[[], Floats]]]:
    """The derivatives of a sum over some points in every owned cell, by each coefficient."""
    cells = np.arange(msh.topology.index_map(msh.topology.dim).size_local, dtype=np.int32)
    ones = np.ones((len(cells), len(points)))
    return [
        (c, functools.partial(derivative, ones))
        for c in varying_in(scalar, varying)
        if (derivative := derivatives.of_points(scalar, c, msh, cells, points))
    ]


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
        self._inputs, self._parts = inputs_in(self.expression), list[tuple[Any, Any]]()
        entries = (
            self.expression[k] if k else self.expression for k in np.ndindex(target.ufl_shape)
        )
        # DOLFINx cannot evaluate a plain number, because a number has no mesh.
        self._entries = [
            x if ufl.domain.extract_domains(x) else fem.Constant(msh, float(x)) for x in entries
        ]
        if isinstance(target, fem.Function):
            self._split(target.function_space, 0)
        elif all(map(pointwise.is_uniform, self._entries)):
            self._parts.append(
                (slice(None), _UniformValues(self._tensor(0, target.ufl_shape), msh))
            )
        else:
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
        part = Interpolation(self._tensor(first, tuple(own.value_shape)), own)
        self._parts.append((slice(None) if dofs is None else np.ravel(dofs), part))
        return first + int(np.prod(own.value_shape))

    def _tensor(self, first: int, shape: tuple[int, ...]) -> Expr:
        entries = self._entries[first : first + int(np.prod(shape))]
        return ufl.as_tensor(np.fromiter(entries, object).reshape(shape).tolist())

    def assign(self) -> None:
        """Set the target from the current values of the coefficients in the expression."""
        array_of(self.target)[:] = self.rows({s: x[None] for s, x in self._inputs}, 1)[0]

    def apply(self, packet: Packet, active: Bools) -> None:
        """Set the target in some lanes of a packet."""
        packet.record(self, [self.target])
        if packet.is_single:
            self.assign()
            return
        parts = [part.of_packet(packet) for _, part in self._parts]
        values = parts[0] if len(parts) == 1 else np.empty_like(packet[self.target])
        for (dofs, _), part in zip(self._parts, parts if len(parts) > 1 else (), strict=False):
            values[dofs] = part
        copy_lanes(values, packet[self.target], active)

    def prepare_lanes(self) -> None:
        """Compile the kernels for packets. Raises `UnsuitedError` if there can be none."""
        for _, part in self._parts:
            part.kernel(lanes.WIDTH)

    def prepare_adjoint(self, varying: Sequence[Any]) -> bool:
        """Compile the derivatives by the inputs and by `varying`, and return whether UFL can."""
        self._transposed = [(dofs, part.transposed(varying)) for dofs, part in self._parts]
        return all(pull_back for _, pull_back in self._transposed)

    def pull_back(self, cotangents: Cotangents) -> None:
        """Pass the derivatives by the target on to the expression's coefficients."""
        shares = cotangents.take(self.target)
        for dofs, pull_back in self._transposed:
            pull_back(shares[dofs], cotangents)

    def rows(self, values: Values, samples: int) -> Floats:
        """The target's array for each sample of a batch, or one row if nothing is random."""
        if isinstance(self.target, fem.Constant):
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
