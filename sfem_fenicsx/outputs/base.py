"""The interface between a study and the outputs that it records."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_arguments

from sfem_fenicsx.fields.inputs import array_of, coefficients_in, has_alias
from sfem_fenicsx.results.record import Accumulator, Axis, SampleRecord
from sfem_fenicsx.runtime import compat, errors
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.solvers.forms.derivatives import Derivative
from sfem_fenicsx.solvers.forms.pointwise import Values

Partials = Callable[[Any], Derivative | None]
"""Compiles the derivative by an unknown or by an input, or gives None where it is zero."""


class Batched(NamedTuple):
    """An output for many solutions at once.

    Attributes:
        rows: Takes the inputs' values, `Solutions.u` and the number of samples, to one row for each
            sample.
        dofs: The dofs of `Solutions.u` that the output reads, or None for all.
    """

    rows: Callable[[Values, Floats, int], Floats]
    dofs: Ints | None = None


NO_DOFS = np.zeros(0, dtype=int)


def dofs_read(outputs: Sequence[Batched | None]) -> Ints | None:
    """The dofs that any of the outputs reads, or None for all. An unbatched output reads all."""
    known = [x.dofs.ravel() for x in outputs if x is not None and x.dofs is not None]
    return np.unique(np.concatenate([NO_DOFS, *known])) if len(known) == len(outputs) else None


class OutputError(errors.TypeError):
    """An output is wrongly defined, which is no failure of one sample."""


class Output(ABC):
    """A quantity to record in each sample.

    Attributes:
        shape: The shape of one sample's value on this rank: `()` for a scalar.
        space: The space of a field, whose local dofs are its value. Any other output has None, and
            the same value on every rank.
        axis: Where the entries of a series lie.
        definition: The forms and expressions that it is made of.
        parts: The outputs of which it is a function.
        opaque: Whether it runs users' code, which may read or change anything.
    """

    shape: tuple[int, ...] = ()
    space: fem.FunctionSpace | None = None
    axis: Axis | None = None
    definition: list[Any]
    parts: Sequence["Output"] = ()
    opaque = False

    @abstractmethod
    def __call__(self) -> Any:
        """The value, for what the Functions and Constants now hold. Collective."""

    def accumulator(self) -> Accumulator:
        """An empty record of its samples. Collective."""
        return SampleRecord(np.zeros((0, *self.shape)), self.axis)

    def batched(self, unknowns: Sequence[fem.Function]) -> Batched | None:
        """A way to evaluate many solutions at once on a mesh of one rank, if there is one."""
        return None

    def partials(self, unknowns: Sequence[fem.Function]) -> Partials | None:
        """The way to a scalar's derivatives, if UFL can see all of it. Collective."""
        return None

    def slopes(self, values: Floats, scales: Floats) -> Floats:
        """The derivatives by the parts, which have `values` and vary by about `scales`."""
        return np.zeros(0)

    def functions(self) -> list[Callable[..., Any]]:
        """The Python functions that its value goes through."""
        return [function for part in self.parts for function in part.functions()]

    def follow_mesh(self) -> None:
        """Update the output after the mesh has moved. Collective."""
        for part in self.parts:
            part.follow_mesh()

    def fingerprint(self, name: str) -> dict[str, str]:
        """Texts that identify the output, beyond its `definition`."""
        return {f"output {name!r}": f"an array of shape {self.shape}" if self.shape else "a scalar"}


def checked_expression(name: str, expression: Any, msh: Any) -> tuple[Any, Any]:
    """A checked expression, and its mesh."""
    if not isinstance(expression, ufl.core.expr.Expr) or extract_arguments(expression):
        raise errors.TypeError(
            f"The output {name!r} must be an expression without test or trial functions. Write it "
            "with the solution, problem.u."
        )
    meshes = [
        c.function_space.mesh for c in coefficients_in(expression) if isinstance(c, fem.Function)
    ]
    if any(other is not meshes[0] for other in meshes):
        raise errors.ValueError(
            f"The output {name!r} has Functions of two meshes. Integrate it, as a scalar form, or "
            "give each Function as an output of its own."
        )
    if not meshes and msh is None:
        raise errors.ValueError(
            f"The output {name!r} names no mesh. Integrate it, or use a Function."
        )
    return expression, meshes[0] if meshes else msh


def in_unknowns(thing: Any, unknowns: Sequence[fem.Function]) -> Any:
    """A form or an expression with each view of an unknown, as `u.sub(0)`, as components of it.

    Returns:
        None where a view is of a kind that UFL cannot split off.
    """
    views = {}
    for view in coefficients_in(thing):
        for u in unknowns:
            if view is not u and _is_view(view, u) and not u.ufl_element().is_symmetric:
                part = u
                for k in view.function_space.component():
                    part = ufl.split(part)[k]
                if part.ufl_shape == view.ufl_shape:
                    views[view] = part
    thing = ufl.replace(thing, views) if views else thing
    return None if has_alias(thing, [u.x.array for u in unknowns], unknowns) else thing


def _is_view(view: Any, u: fem.Function) -> bool:
    if not isinstance(view, fem.Function) or compat.native(view.x) is not compat.native(u.x):
        return False
    return compat.native(u.function_space).contains(compat.native(view.function_space))


def sole_unknown(thing: Any, unknowns: Sequence[fem.Function]) -> tuple[fem.Function, slice] | None:
    """The one unknown that a definition uses, or else the first, and its dofs among them all."""
    arrays = list(map(array_of, coefficients_in(thing)))
    used = [
        k for k, u in enumerate(unknowns) if any(np.shares_memory(x, u.x.array) for x in arrays)
    ]
    if len(used) > 1:
        return None
    k, starts = max(used, default=0), np.cumsum([0, *(len(u.x.array) for u in unknowns)])
    return unknowns[k], slice(*starts[k : k + 2])
