"""The interface between a study and the outputs that it records."""

import functools
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_arguments

from sfem_fenicsx.fields.inputs import array_of, coefficients_in, inputs_in
from sfem_fenicsx.linalg import lanes
from sfem_fenicsx.results.record import Accumulator, Axis, SampleRecord
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.solvers.failures import UnsuitedError
from sfem_fenicsx.solvers.forms.derivatives import Derivative
from sfem_fenicsx.solvers.forms.pointwise import Values
from sfem_fenicsx.solvers.kernels.assembler import Kernel
from sfem_fenicsx.solvers.packets import Packet, uses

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


def sole_unknown(thing: Any, unknowns: Sequence[Any]) -> tuple[fem.Function, slice] | None:
    """The one unknown Function that a definition uses, or else the first, and its dofs."""
    used = [k for k, u in enumerate(unknowns) if uses(thing, [u])]
    if len(used) > 1 or not isinstance(unknowns[k := max(used, default=0)], fem.Function):
        return None
    return unknowns[k], _slices(unknowns)[k]


def _slices(unknowns: Sequence[Any]) -> list[slice]:
    ends = np.cumsum([0, *(len(array_of(u)) for u in unknowns)]).tolist()
    return [slice(*pair) for pair in itertools.pairwise(ends)]


def by_kernels(
    definition: Any, unknowns: Sequence[Any], evaluate: Callable[[Packet], Floats]
) -> Batched | None:
    """Evaluate an output by lane kernels, if it has them. `evaluate` gives `(entries, width)`."""
    inputs, packets, loaded = inputs_in(definition), dict[int, Packet](), list[Any]()

    def rows(values: Values, x: Floats, samples: int) -> Floats:
        width, found = x.shape[2], []
        packet = packets[width] = packets.get(width) or Packet(inputs, unknowns, width)
        for number, written in enumerate(x):
            if len(x) == 1 and loaded and loaded[0] is values and loaded[1] is packet:
                packet.use(written)  # A history has the same inputs at every time.
            else:
                packet.load(values, slice(number * width, (number + 1) * width), written)
            found.append(evaluate(packet).T)
        loaded[:] = (values, packet) if len(x) == 1 else ()
        return np.concatenate(found)[:samples]

    try:
        state = lanes.pack(np.concatenate([array_of(u) for u in unknowns])[None])
        rows({source: array[None] for source, array in inputs}, state, 1)
    except UnsuitedError:
        return None
    used = (x for u, x in zip(unknowns, _slices(unknowns), strict=True) if uses(definition, [u]))
    return Batched(rows, np.concatenate([NO_DOFS, *(np.arange(x.start, x.stop) for x in used)]))


def scalar_by_kernels(
    definition: Any, unknowns: Sequence[Any], kernels_for: Callable[[int], list[Kernel]]
) -> Batched | None:
    """A batched scalar that is the sum of all the entries of some kernels, given their width."""

    @functools.cache
    def routed(width: int) -> list[Kernel]:
        for kernel in (kernels := kernels_for(width)):
            kernel.route(np.zeros(len(kernel.cells), dtype=int))
        return kernels

    def total(packet: Packet) -> Floats:
        found = np.zeros((1, packet.width))
        for kernel in routed(packet.width):
            kernel.add_to(found, packet.columns)
        return found

    batched = by_kernels(definition, unknowns, total)
    return batched and Batched(lambda *given: batched.rows(*given)[:, 0], batched.dofs)
