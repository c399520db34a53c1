"""The output that is a scalar's values along a line."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from sfem_fenicsx.meshes.locate import find_point
from sfem_fenicsx.meshes.spaces import cell_dofs
from sfem_fenicsx.outputs.base import Batched, Output, OutputError, checked_expression, sole_unknown
from sfem_fenicsx.outputs.points import as_component
from sfem_fenicsx.results.record import Axis
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, as_points, count
from sfem_fenicsx.runtime.caches import compile_expression
from sfem_fenicsx.runtime.parallel.mpi import summed

MOST_POINTS = 1000


class ProfileOutput(Output):
    """A scalar expression at equally spaced points, each as a `PointOutput` would give it."""

    def __init__(self, name: str, expression: Any, ends: Any, points: int, msh: Any) -> None:
        self._name, (expression, msh) = name, checked_expression(name, expression, msh)
        if expression.ufl_shape:
            raise errors.ValueError(
                f"The profile {name!r} has the shape {expression.ufl_shape}. Give one component, "
                "as u[1], for each output."
            )
        if count("points", points, least=2) > MOST_POINTS:
            raise errors.ValueError(
                f"A profile has at most {MOST_POINTS:,} points, and keeps each in every sample. "
                "For more, record the field."
            )
        self._ends = np.vstack([as_points("An end", end, msh.geometry.dim) for end in ends])
        if len(self._ends) != 2 or not (length := np.linalg.norm(np.diff(self._ends, axis=0))):
            raise errors.ValueError(f"The profile {name!r} needs two different points as its ends.")
        self._mesh, self.definition, self.shape = msh, [expression], (points,)
        self.axis = Axis("distance", np.linspace(0.0, length, points))
        self._nodes = msh.geometry.x.copy()
        found = [find_point(msh, x) for x in np.linspace(self._ends[0], self._ends[1], points)]
        owned = msh.topology.index_map(msh.topology.dim).size_local
        self._own = np.flatnonzero([(cell < owned).any() for cell, _, _ in found])
        self._cells = np.array([found[k][0][0] for k in self._own], dtype=np.int32)
        reference = np.vstack([x for _, _, x in found])
        self._function, component = as_component(expression)
        if self._function is None:
            self._compiled = compile_expression(expression, reference, msh.comm)
        else:
            V = self._function.function_space
            self._weights = V.element.basix_element.tabulate(0, reference)[0, self._own, :, 0]
            self._dofs = cell_dofs(V, self._cells)[:, component :: V.value_size]

    def __call__(self) -> Floats:
        values, points = np.zeros(self.shape), np.arange(len(self._own))
        if self._function is None:
            every = self._compiled.eval(self._mesh, self._cells).reshape(len(points), *self.shape)
            values[self._own] = every[points, self._own]
        else:
            values[self._own] = (self._weights * self._function.x.array[self._dofs]).sum(axis=1)
        return summed(self._mesh.comm, values)

    def follow_mesh(self) -> None:
        if self._mesh.comm.allreduce(not np.array_equal(self._nodes, self._mesh.geometry.x)):
            raise OutputError(
                f"The mesh moves during a sample, which the profile {self._name!r} cannot follow. "
                "Give a PointValue for each of its points."
            )

    def batched(self, unknowns: Sequence[fem.Function]) -> Batched | None:
        found = None if self._function is None else sole_unknown(self._function, unknowns)
        if found is None or not np.shares_memory(self._function.x.array, found[0].x.array):
            return None
        dofs, weights = found[1].start + self._dofs, self._weights[..., None]
        return Batched(
            lambda _, x, n: np.concatenate((weights * x[:, dofs]).sum(axis=2).mT)[:n], dofs
        )

    def fingerprint(self, name: str) -> dict[str, str]:
        ends = {f"the ends of output {name!r}": str(self._ends.tolist())}
        return super().fingerprint(name) | ends
