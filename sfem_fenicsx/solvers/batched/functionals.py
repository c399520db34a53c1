"""Scalar forms that are linear or quadratic in the solution, evaluated by batch."""

import itertools
from collections.abc import Iterator

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from ufl.algorithms import expand_derivatives

from sfem_fenicsx.fields.inputs import inputs_in
from sfem_fenicsx.linalg.products import SharedMatrix, bilinear
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.runtime.caches import CompilerOptions
from sfem_fenicsx.runtime.functions import function_on, space_on
from sfem_fenicsx.solvers.batched.tabulation import TabulatedForm
from sfem_fenicsx.solvers.failures import UnsuitedError
from sfem_fenicsx.solvers.forms.pointwise import Values
from sfem_fenicsx.solvers.forms.terms import degrees_in

_MOST_CANCELLATION = 2e6  # leaves nine significant digits


class BatchFunctional:
    """A scalar form as Σ entryᵢ · u[rowᵢ] · u[columnᵢ], with fewer factors u at a lower degree.

    The form must come from `with_explicit_quadrature`.

    Raises:
        UnsuitedError: The form is neither affine in `u` nor a pure quadratic. A mixed quadratic,
            such as (u − u₀)², would lose precision when multiplied out.
    """

    def __init__(self, form: ufl.Form, u: fem.Function, compiler: CompilerOptions) -> None:
        degrees = degrees_in(form, u)
        if degrees is None or not (degrees <= {0, 1} or degrees == {2}):
            raise UnsuitedError("it is neither linear nor a pure quadratic in the solution")
        self._parts: list[tuple[TabulatedForm, SharedMatrix, list[Ints]]] = []
        self._is_random, self._fixed = bool(inputs_in(form)), dict[tuple[int, int], Floats]()
        V = u.function_space
        if 0 in degrees:
            table = TabulatedForm(_by_cell(ufl.replace(form, {u: function_on(V)})), compiler)
            S = sparse.csr_array(table.tabulate()[0].sum(axis=0)[None])
            self._parts.append((table, SharedMatrix(S), []))
        if degrees - {0}:
            derived = ufl.derivative(form, u, ufl.TestFunction(V))
            if 2 in degrees:
                derived = ufl.derivative(derived, u, ufl.TrialFunction(V))
            table = TabulatedForm(expand_derivatives(derived), compiler)
            S, rows, columns = table.tabulate()
            if 2 in degrees:  # the second derivative is symmetric, and twice the form's matrix
                S = sparse.diags_array(np.sign(rows - columns) / 2 + 0.5) @ S
                S.eliminate_zeros()
            used = np.flatnonzero(np.diff(S.indptr))
            indices = [rows, columns][: max(degrees)]
            self._parts.append((table, SharedMatrix(S[used]), [index[used] for index in indices]))

    @property
    def dofs(self) -> Ints:
        """The dofs of `u` that the form reads."""
        used = [index for _, _, indices in self._parts for index in indices]
        return np.unique(np.concatenate([np.zeros(0, dtype=int), *used]))

    def __call__(self, values: Values, u: Floats, samples: int) -> Floats:
        """The value of the form in each sample, for `u` of shape `(packets, dofs, width)`.

        The value is NaN where the terms of a quadratic cancel too much, as in the energy of a head
        far above its datum. DOLFINx takes the gradient before it squares, so it keeps that
        precision.
        """
        width = u.shape[2]
        totals, sums = np.zeros((len(u), width)), np.empty((2, width))
        for number, (_, _, indices) in enumerate(self._parts):
            packets = self._entries(number, values, samples, width)
            for total, entries, x in zip(totals, packets, u, strict=False):
                if len(indices) == 2:
                    bilinear(indices[0], indices[1], entries, x, sums)
                    value, squares = sums
                    sound = np.sqrt(squares * len(entries)) <= _MOST_CANCELLATION * np.abs(value)
                    total += np.where(sound, value, np.nan)
                elif indices:
                    total += np.einsum("ew,ew->w", entries, x.take(indices[0], axis=0))
                else:
                    total += entries[0]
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
