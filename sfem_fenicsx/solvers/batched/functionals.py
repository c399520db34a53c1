"""Scalar forms that are affine in the solution, evaluated by batch from only the dofs they read."""

import itertools
from collections.abc import Iterator

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from ufl.algorithms import expand_derivatives

from sfem_fenicsx.fields.inputs import inputs_in
from sfem_fenicsx.linalg.products import SharedMatrix, dots
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.caches import CompilerOptions
from sfem_fenicsx.runtime.functions import function_on, space_on
from sfem_fenicsx.solvers.batched.tabulation import TabulatedForm
from sfem_fenicsx.solvers.failures import UnsuitedError
from sfem_fenicsx.solvers.forms.pointwise import Values
from sfem_fenicsx.solvers.forms.terms import degrees_in


class BatchFunctional:
    """A scalar form as a constant plus Σ entryᵢ · u[rowᵢ].

    The form must come from `with_explicit_quadrature`.

    Attributes:
        dofs: The dofs of `u` that the form reads.

    Raises:
        UnsuitedError: The form is not affine in `u`.
    """

    def __init__(self, form: ufl.Form, u: fem.Function, compiler: CompilerOptions) -> None:
        degrees = degrees_in(form, u)
        if degrees is None or not degrees <= {0, 1}:
            raise UnsuitedError("it is not linear in the solution")
        self._parts: list[tuple[TabulatedForm, SharedMatrix, bool]] = []
        self._is_random, self._fixed = bool(inputs_in(form)), dict[tuple[int, int], Floats]()
        V, self.dofs = u.function_space, np.zeros(0, dtype=int)
        if 0 in degrees:
            table = TabulatedForm(_by_cell(ufl.replace(form, {u: function_on(V)})), compiler)
            S = sparse.csr_array(table.tabulate()[0].sum(axis=0)[None])
            self._parts.append((table, SharedMatrix(S), False))
        if 1 in degrees:
            derived = expand_derivatives(ufl.derivative(form, u, ufl.TestFunction(V)))
            S, rows, _ = (table := TabulatedForm(derived, compiler)).tabulate()
            used = np.flatnonzero(np.diff(S.indptr))
            self.dofs = rows[used]
            self._parts.append((table, SharedMatrix(S[used]), True))

    def __call__(self, values: Values, u: Floats, samples: int) -> Floats:
        """The value of the form in each sample, for `u` of shape `(packets, dofs, width)`."""
        width = u.shape[2]
        totals = np.zeros((len(u), width))
        for number, (_, _, is_linear) in enumerate(self._parts):
            packets = self._entries(number, values, samples, width)
            for total, entries, x in zip(totals, packets, u, strict=False):
                total += dots(entries, x.take(self.dofs, axis=0)) if is_linear else entries[0]
        return totals.ravel()[:samples]

    def _entries(self, number: int, values: Values, samples: int, width: int) -> Iterator[Floats]:
        """The entries of one part for each packet. Fixed entries are cached for a `History`."""
        table, S, _ = self._parts[number]
        if self._is_random:
            return map(S, table.factors(values, samples, width))
        if (number, width) not in self._fixed:
            self._fixed[number, width] = S(table.factors({}, 1, width)[0])
        return itertools.repeat(self._fixed[number, width])


def _by_cell(form: ufl.Form) -> ufl.Form:
    """A linear form whose entries add up to a scalar form."""
    if any(i.integral_type() not in ("cell", "exterior_facet") for i in form.integrals()):
        raise UnsuitedError("it has integrals over interior facets or vertices")
    functions = [c for c in form.coefficients() if isinstance(c, fem.Function)]
    if not functions:
        raise UnsuitedError("it has no Function")
    v = ufl.TestFunction(space_on(functions[0].function_space.mesh, ("DG", 0)))
    return ufl.Form([i.reconstruct(i.integrand() * v) for i in form.integrals()])
