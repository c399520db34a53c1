"""Scalar outputs, evaluated for one sample or, where they can be, for a batch."""

import functools
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from sfem_fenicsx.fields.inputs import source_of
from sfem_fenicsx.outputs.base import (
    NO_DOFS,
    Batched,
    Output,
    OutputError,
    Partials,
    by_kernels,
    dofs_read,
    scalar_by_kernels,
    sole_unknown,
)
from sfem_fenicsx.runtime import compat, errors
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.caches import CompilerOptions, compile_form
from sfem_fenicsx.solvers.batched.functionals import BatchFunctional
from sfem_fenicsx.solvers.failures import UnsuitedError
from sfem_fenicsx.solvers.forms import derivatives
from sfem_fenicsx.solvers.forms.point_loads import point_loads_in
from sfem_fenicsx.solvers.forms.pointwise import Values
from sfem_fenicsx.solvers.forms.quadrature import refuse_if_miscompiled, with_explicit_quadrature
from sfem_fenicsx.solvers.forms.views import in_unknowns
from sfem_fenicsx.solvers.kernels.assembler import kernels_of
from sfem_fenicsx.solvers.packets import Packet


class FormOutput(Output):
    """A scalar form."""

    def __init__(self, name: str, form: Any, compiler: CompilerOptions) -> None:
        if len(form.arguments()) if isinstance(form, ufl.Form) else form.rank:
            raise errors.ValueError(
                f"The output {name!r} is a form with a test or trial function, so it is no number. "
                "Write it with the solution, problem.u."
            )
        self._form, self.definition, self._compiler = form, [form], compiler
        refuse_if_miscompiled(form)
        self._compiled = compile_form(form, compiler)
        self._comm = self._compiled.mesh.comm
        self.follow_mesh()

    def __call__(self) -> float:
        local = fem.assemble_scalar(self._compiled)
        return local if self._comm.size == 1 else self._comm.allreduce(local)

    def follow_mesh(self) -> None:
        for load in point_loads_in(self._form):
            load.follow_mesh()

    def _plain(self, unknowns: Sequence[fem.Function]) -> ufl.Form | None:
        is_ufl = isinstance(self._form, ufl.Form)
        return in_unknowns(with_explicit_quadrature(self._form), unknowns) if is_ufl else None

    def batched(self, unknowns: Sequence[fem.Function]) -> Batched | None:
        form, found = self._plain(unknowns), sole_unknown(self._form, unknowns)
        if form is not None and found is not None:
            with suppress(UnsuitedError):
                functional = BatchFunctional(form, found[0], self._compiler)
                return Batched(
                    lambda values, x, samples: functional(values, x[:, found[1]], samples),
                    found[1].start + functional.dofs,
                )
        if not isinstance(self._form, ufl.Form):
            return None
        kernels_for = functools.partial(kernels_of, self._form, self._compiler)
        return scalar_by_kernels(self._form, unknowns, kernels_for)

    def partials(self, unknowns: Sequence[fem.Function]) -> Partials | None:
        if (form := self._plain(unknowns)) is None:
            return None
        return functools.partial(derivatives.of_form, form, compiler=self._compiler)


class ConstantOutput(Output):
    """A Constant, such as a random load."""

    def __init__(self, constant: fem.Constant) -> None:
        self._constant, self.definition = constant, [constant]

    def __call__(self) -> float:
        return float(self._constant.value)

    def batched(self, unknowns: Sequence[fem.Function]) -> Batched | None:
        source = source_of(self._constant)
        if source is None:
            batched = by_kernels([self._constant], unknowns, self._of_packet)
            return batched and Batched(lambda *given: batched.rows(*given)[:, 0], batched.dofs)
        return Batched(lambda values, _, samples: values[source][:, 0].copy(), NO_DOFS)

    def _of_packet(self, packet: Packet) -> Floats:
        return np.broadcast_to(packet[self._constant], (1, packet.width))

    def partials(self, unknowns: Sequence[fem.Function]) -> Partials:
        share = np.array([float(compat.mesh_of(self._constant.ufl_domain()).comm.rank == 0)])
        return lambda by: (lambda: share) if by is self._constant else None


class DerivedOutput(Output):
    """A function of scalar outputs."""

    def __init__(self, name: str, function: Callable[..., float], parts: list[Output]) -> None:
        self._name, self._function, self.parts = name, function, parts
        if not self.parts or any(part.shape for part in self.parts):
            raise errors.ValueError(
                f"The parts of the derived output {name!r} must be scalar outputs."
            )
        self.definition = [item for part in self.parts for item in part.definition]
        self.opaque = any(part.opaque for part in self.parts)

    def functions(self) -> list[Callable[..., Any]]:
        return [self._function, *super().functions()]

    def _combine(self, values: Any) -> float:
        return _number(self._name, self._function(*values))

    def __call__(self) -> float:
        return self._combine([part() for part in self.parts])

    def slopes(self, values: Floats, scales: Floats) -> Floats:
        # The step goes by how much a part varies. Its value may be zero, or far from any datum.
        slopes = np.zeros(len(values))
        for k in np.flatnonzero(scales):
            step = np.eye(len(values))[k] * max(1e-5 * scales[k], 1e-11 * abs(values[k]))
            ahead, behind = values + step, values - step
            slopes[k] = (self._combine(ahead) - self._combine(behind)) / (ahead[k] - behind[k])
        return slopes

    def batched(self, unknowns: Sequence[fem.Function]) -> Batched | None:
        parts = [batch for part in self.parts if (batch := part.batched(unknowns))]
        if len(parts) < len(self.parts):
            return None

        def evaluate(values: Values, x: Floats, samples: int) -> Floats:
            rows = np.transpose([part.rows(values, x, samples) for part in parts])
            return np.array(
                [np.nan if np.isnan(sum(row)) else self._combine(row) for row in rows.tolist()]
            )

        return Batched(evaluate, dofs_read(parts))


class CallableOutput(Output):
    """A user's function without arguments."""

    opaque = True

    def __init__(self, name: str, function: Callable[[], Any]) -> None:
        self._name, self._function, self.definition = name, function, []

    def __call__(self) -> float:
        return _number(self._name, self._function())

    def functions(self) -> list[Callable[..., Any]]:
        return [self._function]


def _number(name: str, value: Any) -> float:
    array = np.asarray(None if isinstance(value, ufl.core.expr.Expr | ufl.Form) else value)
    if array.size != 1 or array.dtype.kind not in "biuf":
        raise OutputError(
            f"The output {name!r} must return one real number, but returned a "
            f"{type(value).__name__}{f' of shape {array.shape}' if array.ndim else ''}. Give each "
            "number an output of its own, and give a field as its Function."
        )
    return float(array.item())
