"""Checks that a sample's coefficients are physical, which a solver alone would not notice."""

from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from dolfinx.mesh import Mesh
from petsc4py import PETSc
from ufl.core.expr import Expr

from sfem_fenicsx.fields.inputs import (
    Input,
    InputTransform,
    at_medians,
    coefficients_in,
    inputs_in,
    unique_inputs,
)
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Bools, Floats
from sfem_fenicsx.runtime.parallel.mpi import in_common_order
from sfem_fenicsx.solvers.forms import pointwise
from sfem_fenicsx.solvers.forms.cellwise import CellValues
from sfem_fenicsx.solvers.forms.pointwise import Values
from sfem_fenicsx.solvers.packets import Failures, Packet, uses
from sfem_fenicsx.solvers.petsc.matrices import destroying, everywhere, is_symmetric, row_maxima
from sfem_fenicsx.solvers.petsc.system import System


def _largest(comm: MPI.Comm, values: Floats) -> Floats:
    """The largest entry of each row, over all ranks."""
    largest = np.array(values.max(axis=1, initial=-np.inf), dtype=float)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
    return largest


class SignGuard:
    """Fails a sample in which an input that scales a semi-definite term has changed sign.

    One negative cell seldom makes K indefinite, so the solver would return a plausible number. The
    guard finds the term by assembling at multiples of the median, which needs only a compiled form.
    It assembles nothing until a sign has changed.
    """

    def __init__(self, form: fem.Form, comm: MPI.Comm) -> None:
        self._form, self._comm, self._inputs = form, comm, inputs_in(form)
        self._signed = [x for x in self._inputs if x.source.support[0] < 0 < x.source.support[1]]
        self.reset()

    def reset(self) -> None:
        """Discard the cached findings about the form. Collective."""
        self._signs = {source: np.sign(source.medians()) for source, _ in self._signed}
        self._scales: dict[InputTransform, bool] = {}

    def __call__(self, values: Values) -> dict[int, str]:
        """Return the reason for each sample of a batch that fails. Collective."""
        failures = {}
        for item in self._signed:
            source, signs = item.source, self._signs[item.source]
            if not self._scales.get(source, True):
                continue
            excess = -signs * values[source]
            worst = _largest(self._comm, excess)
            for sample in np.flatnonzero(worst > 0).tolist():
                if source not in self._scales:
                    self._scales[source] = self._scales_a_term(item)
                if not self._scales[source]:
                    break
                if self._matters(item, excess[sample] > 0):
                    sign = -1 if everywhere(self._comm, signs >= 0) else 1
                    failures[sample] = (
                        f"{source.name!r} is {'negative' if sign < 0 else 'positive'} (it reaches "
                        f"{sign * worst[sample]:.4g}), but it scales a stiffness or conductivity. "
                        "Use a marginal that keeps its sign, such as LogNormal"
                    )
                else:
                    signs[excess[sample] > 0] = 0.0
        return failures

    def _assemble(self, item: Input, multiple: np.ndarray | float) -> PETSc.Mat:
        with at_medians(self._inputs):
            item.array[:] *= multiple
            A = petsc.assemble_matrix(self._form)
        A.assemble()
        return A

    def _scales_a_term(self, item: Input) -> bool:
        with destroying(*(self._assemble(item, k) for k in (1.0, 2.0, 3.0))) as (A, B, C):
            (indptr, _, a), b, c = A.getValuesCSR(), B.getValuesCSR()[2], C.getValuesCSR()[2]
            term, noise = b - a, 1e-11 * row_maxima(indptr, c)
            B.axpy(-1.0, A)
            with destroying(A.getDiagonal(), B.getDiagonal()) as (whole, own):
                diagonal = own.array * np.sign(whole.sum())
            linear = row_maxima(indptr, c - b - term) <= noise
            present = row_maxima(indptr, term) > noise
            if not everywhere(self._comm, linear & (diagonal > 0) | linear & ~present):
                return False
            B.axpy(1.0, A)
            if is_symmetric(A) and not is_symmetric(B):
                return False
        # In (10 + k) ∇u·∇v the term and the rest have parallel rows, and k may be negative.
        row = np.repeat(np.arange(len(noise)), np.diff(indptr))
        rest = a - term
        tt, tr, rr = (np.bincount(row, w, len(noise)) for w in (term**2, term * rest, rest**2))
        offset = present & (tr > 0.95 * np.sqrt(tt * rr)) & (np.sqrt(rr) > noise)
        return self._comm.allreduce(int(present.sum() - 2 * offset.sum())) > 0

    def _matters(self, item: Input, dofs: Bools) -> bool:
        """Whether these dofs of the input affect the matrix at all."""
        with destroying(self._assemble(item, 1.0), self._assemble(item, 1.0 + dofs)) as (A, B):
            indptr, _, a = A.getValuesCSR()
            change = row_maxima(indptr, B.getValuesCSR()[2] - a)
        return not everywhere(self._comm, change <= 1e-13 * row_maxima(indptr, a))


class RangeGuard:
    """Fails a sample in which a property leaves its open range."""

    def __init__(
        self, label: str, expression: Expr | float, low: float, high: float, msh: Mesh
    ) -> None:
        self.label, self.low, self.high = label, float(low), float(high)
        self.expression = ufl.as_ufl(expression)
        self._mesh = msh = next((V.mesh for V in pointwise.spaces_in(self.expression)), msh)
        if self.expression.ufl_shape or not self.low < self.high:
            raise errors.ValueError(
                f"The range of {label} needs a scalar expression, and low < high."
            )
        self.inputs = inputs_in(self.expression)
        self._in_cells = None
        terminal = isinstance(self.expression, fem.Function)
        if not (terminal or pointwise.is_pointwise(self.expression)):
            midpoint = basix.geometry(msh.basix_cell()).mean(axis=0, keepdims=True)
            self._in_cells = CellValues(self.expression, msh, midpoint)

    def __call__(self, values: Values) -> dict[int, str]:
        """Return the reason for each sample of a batch that fails. Collective."""
        samples = max((len(rows) for rows in values.values()), default=1)
        if self._in_cells is None:
            found = pointwise.evaluate(self.expression, values)
        else:
            found = self._in_cells(values, samples if self.inputs else 1)[..., 0]
        found = np.where(np.isnan(found), np.inf, found)
        least, most = -_largest(self._mesh.comm, -found), _largest(self._mesh.comm, found)
        extreme = np.broadcast_to(np.where(least <= self.low, least, most), samples)
        return {
            sample: f"{self.label} reaches {extreme[sample]:.4g}, outside its range of "
            f"{self.low:g} to {self.high:g}. Keep a number inside it, and a random input with a "
            "marginal such as LogNormal, scipy.stats.beta or scipy.stats.truncnorm"
            for sample in np.flatnonzero((extreme <= self.low) | (extreme >= self.high)).tolist()
        }


def sign_guards(matrix: Any, comm: MPI.Comm) -> list[SignGuard]:
    """The sign guards for a compiled bilinear form, or for each of its diagonal blocks."""
    forms = [row[k] for k, row in enumerate(matrix)] if isinstance(matrix, Sequence) else [matrix]
    return [SignGuard(form, comm) for form in forms if isinstance(form, fem.Form)]


def range_guards(ranges: Mapping[str, Sequence[Any]] | None, msh: Mesh) -> list[RangeGuard]:
    """The guards for a problem's argument `ranges`. Collective."""
    entries = in_common_order(msh.comm, ranges or {}, "ranges").items()
    if not all(isinstance(entry, Sequence) and len(entry) == 3 for _, entry in entries):
        raise errors.TypeError("ranges must map each label to (expression, low, high).")
    return [RangeGuard(label, e, low, high, msh) for label, (e, low, high) in entries]


class Guards:
    """The sign guards of a system's matrix, and the guards of a problem's `ranges`. Collective.

    If several guards fail a sample, the first one gives the reason.
    """

    def __init__(self, system: System, ranges: Mapping[str, Sequence[Any]] | None) -> None:
        msh, supports = system.spaces[0].mesh, [x.source.support for x in inputs_in(system.a)]
        is_signed = any(low < 0 < high for low, high in supports)
        self._signs = sign_guards(system.compiled_a, system.comm) if is_signed else []
        self._known = system.watch(system.a if is_signed else [])
        self.ranges = range_guards(ranges, msh)
        self._inputs = unique_inputs(system.inputs + [x for g in self.ranges for x in g.inputs])
        self._after = [guard for guard in self.ranges if uses(guard.expression, system.unknowns)]
        self._before: list[Any] = [*self._signs, *(x for x in self.ranges if x not in self._after)]
        self._loaded = object()

    def forget(self) -> None:
        """Examine the matrix again at the next `take_in_changes`."""
        self._known.forget()

    def take_in_changes(self) -> None:
        """Discard the findings about the matrix, if a fixed coefficient has changed."""
        if self._signs and self._known.changed():
            for guard in self._signs:
                guard.reset()
            self._known.record()

    def __call__(self, values: Values) -> Failures:
        """Check a batch by the guards that need no solution."""
        return _first_reasons(self._before, values)

    def of_packet(self, packet: Packet, active: Bools, is_solved: bool) -> Failures:
        """Check the active lanes by the guards that need the solution, or else by the others."""
        guards, found = self._after if is_solved else self._before, {}
        if not guards or not active.any():
            return {}
        present = {source: array[None] for source, array in self._inputs}
        if packet.is_single:
            return _first_reasons(guards, present)
        moving = [
            guard
            for guard in guards
            if guard in self.ranges and any(map(packet.writes, coefficients_in(guard.expression)))
        ]
        for lane in np.flatnonzero(active).tolist() if moving else ():
            with packet.placed(lane):
                if reason := _first_reasons(moving, present).get(0):
                    found[lane] = reason
        if not is_solved:
            if self._loaded is not packet.loaded:
                values = {source: packet.columns[source].T for source, _ in self._inputs}
                fixed = [guard for guard in guards if guard not in moving]
                self._loaded, self._failures = packet.loaded, _first_reasons(fixed, values)
            found |= {lane: reason for lane, reason in self._failures.items() if active[lane]}
        return found


def _first_reasons(guards: Sequence[Any], values: Values) -> Failures:
    return {k: why for guard in reversed(guards) for k, why in guard(values).items()}
