"""Detect whether the matrix of some forms may have changed."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from sfem_fenicsx.fields.inputs import Snapshot, array_of, restored, source_of
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.solvers.forms import pointwise

_NUDGES = (1 - 1e-14, 1.0, 1 + 1e-14)


class FormSnapshot(Snapshot):
    """Watches the values of subexpressions such as `t > 5`, and not the Constants themselves.

    So a form that asks whether the time has passed some point keeps its factors between the steps.
    FFCx rounds the form's numbers, so each value is also taken with the Constants slightly changed.

    Args:
        forms: UFL forms or None, in nested lists.
        coefficients: Those of their coefficients that are watched.
        arrays: Any further arrays.
        comm: The ranks of their mesh.
    """

    def __init__(
        self, forms: Any, coefficients: Sequence[Any], arrays: list[Floats], comm: MPI.Comm
    ) -> None:
        integrands = [x.integrand() for form in _flat(forms) for x in form.integrals()]
        self._parts = pointwise.uniform_parts(integrands, _is_plain)
        self._values = np.zeros(len(_NUDGES) * len(self._parts))
        self._plain = [array_of(c) for c in coefficients if _is_plain(c)]
        self._constants = Snapshot(self._plain, MPI.COMM_SELF)
        others = [array_of(c) for c in coefficients if not _is_plain(c)]
        super().__init__([*arrays, *others, self._values], comm)

    def _evaluate(self) -> None:
        if self._constants.changed():
            for nudge, row in zip(_NUDGES, np.split(self._values, len(_NUDGES)), strict=True):
                with restored(self._plain):
                    for array in self._plain:
                        array *= nudge
                    row[:] = [pointwise.evaluate(part, {}).item() for part in self._parts]
            self._constants.record()

    def changed(self) -> bool:
        self._evaluate()
        return super().changed()

    def record(self) -> None:
        self._evaluate()
        super().record()


def are_ufl(forms: Any) -> bool:
    """Whether all of some nested forms are plain UFL forms."""
    return all(isinstance(form, ufl.Form) for form in _flat(forms))


def _flat(forms: Any) -> list[Any]:
    if isinstance(forms, list | tuple):
        return [form for part in forms for form in _flat(part)]
    return [] if forms is None else [forms]


def _is_plain(node: Any) -> bool:
    return isinstance(node, fem.Constant) and not node.ufl_shape and source_of(node) is None
