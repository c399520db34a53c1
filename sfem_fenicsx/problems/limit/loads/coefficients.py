"""Evaluate a problem's expressions as the arrays of a sample, and take derivatives back to them."""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from sfem_fenicsx.meshes.spaces import is_quadrature
from sfem_fenicsx.problems.limit.loads.samples import PRESSURE_POINTS, CellSample
from sfem_fenicsx.runtime import compat, errors
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.solvers.forms.cellwise import CellValues
from sfem_fenicsx.solvers.forms.pointwise import Values, spaces_in

_MIDPOINT = np.full((1, 2), 1 / 3)


def numbered(label: str, values: Sequence[Any]) -> dict[str, Any]:
    """Label some expressions by their numbers."""
    return {f"{label} {k}": value for k, value in enumerate(values, start=1)}


class Coefficients:
    """The expressions of the soil and of the loads, which give each sample's arrays.

    Args:
        msh: The mesh.
        given: For the arrays of a `CellSample`, the expressions of their columns by their labels.

    Attributes:
        named: All the expressions, by their labels.
    """

    def __init__(self, msh: Mesh, given: Mapping[str, Mapping[str, Any]]) -> None:
        self.named = {
            label: _checked(label, value, msh)
            for columns in given.values()
            for label, value in columns.items()
        }
        self._cells, self._written = len(compat.cell_nodes(msh)), list[Any]()
        points = dict.fromkeys(given, _MIDPOINT) | {"pore_pressure": PRESSURE_POINTS[:, 1:].copy()}
        self._parts = {
            name: [CellValues(self.named[x], msh, points[name]) for x in given.get(name, ())]
            for name in CellSample.__annotations__
        }

    def samples(self, values: Values, count: int) -> list[CellSample]:
        """The samples of a batch, without their overburden."""
        none = np.zeros((count, self._cells, 0))
        arrays = {
            name: np.concatenate([none, *(part(values, count) for part in parts)], axis=2)
            for name, parts in self._parts.items()
        }
        return [CellSample(**{name: x[k] for name, x in arrays.items()}) for k in range(count)]

    def follow(self, written: Sequence[Any]) -> None:
        """Take derivatives for these coefficients too."""
        self._written = list(written)
        vars(self).pop("_transposes", None)

    @functools.cached_property
    def _transposes(self) -> dict[str, list[dict[Any, Callable[[Floats], Floats]]]]:
        return {
            name: [x.transposes(self._written) for x in parts]
            for name, parts in self._parts.items()
        }

    def pull_back(self, derivatives_for: Callable[[str], Floats]) -> dict[Hashable, Floats]:
        """Convert derivatives with respect to a sample's arrays to those for the inputs' dofs."""
        found: dict[Hashable, Floats] = {}
        for name, parts in self._transposes.items():
            if any(parts):
                columns = np.split(derivatives_for(name), len(parts), axis=1)
                for transposes, derivatives in zip(parts, columns, strict=True):
                    for source, back in transposes.items():
                        found[source] = found.get(source, 0.0) + back(derivatives)
        return found


def _checked(label: str, value: Any, msh: Mesh) -> Any:
    subject = label[0].upper() + label[1:]
    if isinstance(value, int | float | np.number) and not isinstance(value, bool):
        return fem.Constant(msh, np.float64(value))
    if not isinstance(value, ufl.core.expr.Expr) or value.ufl_shape:
        raise errors.TypeError(
            f"{subject} must be a number, a RandomField, a RandomVariable or a scalar "
            f"UFL expression, but got {value!r:.60}."
        )
    if any(domain != msh.ufl_domain() for domain in ufl.domain.extract_domains(value)):
        raise errors.ValueError(f"{subject} is on another mesh. Make it on this one.")
    if any(map(is_quadrature, spaces_in(value))):
        raise errors.ValueError(
            f"{subject} has values at quadrature points, and a limit analysis takes one "
            'for each cell. Make it on ground.space, or on another ("DG", 0) space.'
        )
    return value
