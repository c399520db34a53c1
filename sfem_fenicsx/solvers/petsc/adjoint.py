"""The derivatives of an output through the solution of an equation, by an adjoint solve."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import la

from sfem_fenicsx.fields.inputs import array_of
from sfem_fenicsx.runtime.functions import function_on
from sfem_fenicsx.solvers.failures import UnsuitedError
from sfem_fenicsx.solvers.forms import derivatives
from sfem_fenicsx.solvers.forms.views import in_unknowns
from sfem_fenicsx.solvers.packets import Cotangents, key_of, varying_in
from sfem_fenicsx.solvers.petsc.general import GeneralPath
from sfem_fenicsx.solvers.petsc.system import System


class EquationAdjoint:
    """The adjoint method for an output J of the solution u of F(u) = 0. Collective.

    With (∂F/∂u)ᵀ λ = ∂J/∂u, the derivative of J through u with respect to any coefficient is the
    derivative of −F(u; λ) with respect to that coefficient, at fixed u and λ.

    Args:
        system: Has the exact Jacobian ∂F/∂u as its `a`.
        path: Solves that system.
        terms: The terms of F, with explicit quadrature, each with the index of its row of blocks.
        written: The coefficients, other than the inputs, that depend on the sample.

    Raises:
        UnsuitedError: UFL cannot differentiate a term.
    """

    def __init__(
        self,
        system: System,
        path: GeneralPath,
        terms: Sequence[tuple[int, ufl.Form]],
        written: Sequence[Any],
    ) -> None:
        self._system, self._path = system, path
        self._adjoints = [function_on(V) for V in system.spaces]
        varying = set(map(key_of, varying_in(system.bcs, written)))
        self._boundary = [entry for entry in system.boundary_map if key_of(entry[0]) in varying]
        self._derivatives, own = [], set(map(key_of, system.unknowns))
        for row, form in terms:
            term = in_unknowns(
                -ufl.replace(form, {form.arguments()[0]: self._adjoints[row]}), written
            )
            if term is None:
                raise UnsuitedError("it uses a view that UFL cannot split off")
            for used in varying_in(term, written):
                is_needed = self._boundary or key_of(used) not in own
                if is_needed and (found := derivatives.of_form(term, used, system.compiler)):
                    self._derivatives.append((used, found))

    def pull_back(self, cotangents: Cotangents) -> None:
        """Pass the derivatives by the solution on to the coefficients that it depends on."""
        system = self._system
        is_read = any(np.any(cotangents.get(key_of(u), 0.0)) for u in system.unknowns)
        if not system.comm.allreduce(is_read):  # as for the steps after an output's time
            return
        for adjoint, u in zip(self._adjoints, system.unknowns, strict=True):
            adjoint.x.array[:] = cotangents.get(key_of(u), 0.0)
            adjoint.x.scatter_reverse(la.InsertMode.add)
        self._path.solve_transposed(self._adjoints)
        for used, derivative in self._derivatives:
            cotangents.add(used, derivative())
        reactions = np.concatenate([cotangents.take(u) for u in system.unknowns])[system.fixed]
        for g, at, taken in self._boundary:
            cotangents.add(g, np.bincount(taken, reactions[at], len(array_of(g))))
