"""Derivatives of an output of a linear problem with respect to its inputs, by an adjoint solve."""

import functools

import numpy as np
import ufl
from dolfinx import la

from sfem_fenicsx.fields.inputs import InputTransform, coefficients_in, source_of
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.functions import function_on
from sfem_fenicsx.solvers.forms import derivatives
from sfem_fenicsx.solvers.forms.quadrature import with_explicit_quadrature
from sfem_fenicsx.solvers.petsc.general import GeneralPath
from sfem_fenicsx.solvers.petsc.system import System


class LinearAdjoint:
    """The adjoint method for an output J of the solution u. Collective.

    With Aᵀ λ = ∂J/∂u, the derivative of J through u with respect to an input equals the derivative
    of L(λ) − a(u, λ) with respect to that input, at fixed u and λ.
    """

    def __init__(self, system: System, path: GeneralPath) -> None:
        self._system, self._path = system, path
        self._adjoints = [function_on(V) for V in system.spaces]
        self._boundary = system.boundary_values()[1]
        self._by_input, self._by_unknown = [], []
        for adjoint, L, row in zip(self._adjoints, system.L, system.a, strict=True):
            for column, form in enumerate([*row, L]):
                form = with_explicit_quadrature(form) if isinstance(form, ufl.Form) else None
                if form is None or form.empty():
                    continue
                u = system.unknowns[column : column + 1]
                term = ufl.replace(form, dict(zip(form.arguments(), [adjoint, *u], strict=True)))
                term = -term if u else term
                derive = functools.partial(derivatives.of_form, term, compiler=system.compiler)
                for used in coefficients_in(term):
                    if (source := source_of(used)) and (found := derive(used)):
                        self._by_input.append((source, found))
                if u and self._boundary and (found := derive(u[0])):
                    self._by_unknown.append((slice(*system.starts[column : column + 2]), found))

    def __call__(self, loads: list[Floats]) -> dict[InputTransform, Floats]:
        """Map this rank's part of ∂J/∂u to its part of the derivatives for each input's dofs."""
        totals = {source: np.zeros(len(array)) for source, array in self._system.inputs}
        for adjoint, load in zip(self._adjoints, loads, strict=True):
            adjoint.x.array[:] = load
            adjoint.x.scatter_reverse(la.InsertMode.add)
        self._path.solve_transposed(self._adjoints)
        for source, derivative in self._by_input:
            totals[source] += derivative()
        reactions = np.concatenate(loads)
        for dofs, derivative in self._by_unknown:
            reactions[dofs] += derivative()
        for source, (at, taken) in self._boundary.items():
            np.add.at(totals[source], taken, reactions[self._system.fixed][at])
        return totals
