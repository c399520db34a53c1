"""Scalar outputs, evaluated for one sample or, where they can be, for a batch."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_arguments

from sfem_fenicsx.fields.inputs import array_of, coefficients_in, source_of
from sfem_fenicsx.meshes.locate import find_point
from sfem_fenicsx.meshes.spaces import is_nodal
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.caches import compile_expression, compile_form
from sfem_fenicsx.solvers.failures import UnsuitedError
from sfem_fenicsx.solvers.functionals import BatchFunctional
from sfem_fenicsx.solvers.pointwise import Values

Batched = Callable[[Values, Floats, int], Floats]
"""Takes the inputs' values, the solutions in lanes and the number of samples, to one row each."""


class Output(ABC):
    """Something to record of each sample.

    Attributes:
        space: The space of a field, or None for a scalar.
        definition: The forms and expressions that it is made of.
        opaque: Whether it runs users' code, which may read or change anything.
    """

    space: fem.FunctionSpace | None = None
    definition: list[Any]
    opaque = False

    @abstractmethod
    def __call__(self) -> Any:
        """The value, for what the Functions and Constants now hold. Collective."""

    def batched(self, u: fem.Function) -> Batched | None:
        """A way to evaluate many solutions `u` at once on a mesh of one rank, if there is one."""
        return None


def checked_expression(name: str, expression: Any, msh: Any) -> tuple[Any, Any]:
    """A checked expression, and its mesh."""
    if not isinstance(expression, ufl.core.expr.Expr) or extract_arguments(expression):
        raise errors.TypeError(
            f"The output {name!r} must be an expression without test or trial functions. Write it "
            "with the solution, problem.u."
        )
    functions = [c for c in coefficients_in(expression) if isinstance(c, fem.Function)]
    return expression, functions[0].function_space.mesh if functions else msh


def overlaps(definition: Any, u: fem.Function) -> bool:
    """Whether a Function other than `u` and the inputs is a view of one of them, as `u.sub(0)`."""
    used = coefficients_in(definition)
    varying = [array_of(c) for c in [u, *filter(source_of, used)]]
    others = [array_of(c) for c in used if c is not u and not source_of(c)]
    return any(np.may_share_memory(a, b) for a in others for b in varying)


class FormOutput(Output):
    """A scalar form."""

    def __init__(self, name: str, form: Any) -> None:
        if len(form.arguments()) if isinstance(form, ufl.Form) else form.rank:
            raise errors.ValueError(
                f"The output {name!r} is a form with a test or trial function, so it is no number. "
                "Write it with the solution, problem.u."
            )
        self.form, self.definition = form, [form]
        self._compiled = compile_form(form) if isinstance(form, ufl.Form) else form
        self._comm = self._compiled.mesh.comm

    def __call__(self) -> float:
        local = fem.assemble_scalar(self._compiled)
        return local if self._comm.size == 1 else self._comm.allreduce(local)

    def batched(self, u: fem.Function) -> Batched | None:
        if not isinstance(self.form, ufl.Form) or overlaps(self.form, u):
            return None
        try:
            return BatchFunctional(self.form, u)
        except UnsuitedError:
            return None


class ConstantOutput(Output):
    """A Constant, such as a random load."""

    def __init__(self, constant: fem.Constant) -> None:
        self.constant, self.definition = constant, [constant]

    def __call__(self) -> float:
        return float(self.constant.value)

    def batched(self, u: fem.Function) -> Batched | None:
        source = source_of(self.constant)
        return None if source is None else lambda values, _, samples: values[source][:, 0].copy()


class PointOutput(Output):
    """A scalar expression at a point."""

    def __init__(self, name: str, expression: Any, point: Any, msh: Any) -> None:
        self.expression, self.mesh = checked_expression(name, expression, msh)
        if self.expression.ufl_shape:
            raise errors.ValueError(
                f"The point value {name!r} has the shape {self.expression.ufl_shape}. Give one "
                "component, as u[1], for each output."
            )
        self.definition, self.point = [self.expression], point
        self.cell, _, self.reference = find_point(self.mesh, point)
        self._function, component = self.expression, 0
        if isinstance(self.expression, ufl.classes.Indexed):
            self._function, (component, *more) = self.expression.ufl_operands
            self._function = None if more else self._function
        V = self._function.function_space if isinstance(self._function, fem.Function) else None
        self._compiled = None
        if V is not None and is_nodal(V) and V.ufl_element().family_name == "P":
            # A component of a Function needs no compiler, however many points are asked for.
            weights = V.element.basix_element.tabulate(0, self.reference)[0, 0, :, 0]
            self._dofs = V.dofmap.list[self.cell].ravel() * V.dofmap.bs + int(component)
            self._weights = np.tile(weights, len(self.cell))
        else:
            self._compiled = compile_expression(self.expression, self.reference, self.mesh.comm)

    def __call__(self) -> float:
        if self._compiled is None:
            local = self._weights @ self._function.x.array[self._dofs]
        else:
            local = self._compiled.eval(self.mesh, self.cell).sum()
        if self.mesh.comm.size == 1:
            return local
        owned = (self.cell < self.mesh.topology.index_map(self.mesh.topology.dim).size_local).any()
        return self.mesh.comm.allreduce(local if owned else 0.0, MPI.SUM)

    def batched(self, u: fem.Function) -> Batched | None:
        if self._compiled is not None or not np.shares_memory(self._function.x.array, u.x.array):
            return None
        return lambda _, x, samples: (self._weights @ x[:, self._dofs]).ravel()[:samples]


class DerivedOutput(Output):
    """A function of scalar outputs."""

    def __init__(self, name: str, function: Callable[..., float], parts: list[Output]) -> None:
        self._name, self._function, self.parts = name, function, parts
        if not self.parts or any(part.space is not None for part in self.parts):
            raise errors.ValueError(
                f"The parts of the derived output {name!r} must be scalar outputs."
            )
        self.definition = [item for part in self.parts for item in part.definition]
        self.opaque = any(part.opaque for part in self.parts)

    def combine(self, values: Any) -> float:
        """The output for given values of the parts."""
        return _number(self._name, self._function(*values))

    def __call__(self) -> float:
        return self.combine([part() for part in self.parts])

    def batched(self, u: fem.Function) -> Batched | None:
        parts = [batch for part in self.parts if (batch := part.batched(u))]
        if len(parts) < len(self.parts):
            return None

        def evaluate(values: Values, x: Floats, samples: int) -> Floats:
            rows = np.transpose([part(values, x, samples) for part in parts])
            return np.array(
                [np.nan if np.isnan(sum(row)) else self.combine(row) for row in rows.tolist()]
            )

        return evaluate


class CallableOutput(Output):
    """A user's function without arguments."""

    opaque = True

    def __init__(self, name: str, function: Callable[[], Any]) -> None:
        self._name, self._function, self.definition = name, function, []

    def __call__(self) -> float:
        return _number(self._name, self._function())


class OutputError(errors.TypeError):
    """An output is wrongly defined, which is no failure of one sample."""


def _number(name: str, value: Any) -> float:
    array = np.asarray(None if isinstance(value, ufl.core.expr.Expr | ufl.Form) else value)
    if array.size != 1 or array.dtype.kind not in "biuf":
        raise OutputError(
            f"The output {name!r} must return one real number, but returned a "
            f"{type(value).__name__}{f' of shape {array.shape}' * bool(array.ndim)}. Give each "
            "number an output of its own, and give a field as its Function."
        )
    return float(array.item())
