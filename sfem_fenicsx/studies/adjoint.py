"""The derivatives of a scalar output of a `LinearProblem` by its inputs, in one more solve."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la

from sfem_fenicsx.fields.inputs import Source, array_of, coefficients_in, source_of
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.functions import function_on
from sfem_fenicsx.solvers import derivatives
from sfem_fenicsx.solvers.derivatives import Derivative
from sfem_fenicsx.studies.model import Model
from sfem_fenicsx.studies.outputs import (
    ConstantOutput,
    DerivedOutput,
    FormOutput,
    Output,
    PointOutput,
    overlaps,
)
from sfem_fenicsx.studies.problems import OwnProblem


def _leaves(output: Output) -> Iterator[Output]:
    if isinstance(output, DerivedOutput):
        for part in output.parts:
            yield from _leaves(part)
    else:
        yield output


def _chain(output: Output) -> tuple[float, list[float]]:
    """An output's value, and its derivatives by those of its leaves."""
    if not isinstance(output, DerivedOutput):
        return output(), [1.0]
    values, inner = zip(*map(_chain, output.parts), strict=True)
    x, factors = np.array(values), []
    for k, step in enumerate(np.diag(1e-5 * np.where(x, np.abs(x), 1e-3))):
        slope = (output.combine(x + step) - output.combine(x - step)) / (2 * step[k])
        factors += [slope * factor for factor in inner[k]]
    return output.combine(x), factors


def has_adjoint(model: Model) -> bool:
    """Whether UFL can see all of the problem and of its one output."""
    problem, (output,) = model.problem, model.outputs.values()
    if not isinstance(problem, OwnProblem) or problem.linear._uses_own_solution():
        return False
    hidden = (
        leaf.opaque
        or isinstance(leaf.definition[0], fem.Form)
        or overlaps(leaf.definition, problem.linear.u)
        for leaf in _leaves(output)
    )
    return not model.group.allreduce(any(hidden))


class Adjoint:
    """With Aᵀ λ = ∂J/∂u, an input's derivative is that of J + L(λ) − a(u, λ). Collective."""

    def __init__(self, model: Model) -> None:
        assert isinstance(model.problem, OwnProblem)
        self._problem, (self._output,) = model.problem.linear, model.outputs.values()
        self._inputs, system = model.inputs, self._problem._system
        u, self._adjoint = system.u, function_on(system.space)
        a, L = derivatives.pinned(system.a), derivatives.pinned(system.L)
        test, trial = a.arguments()
        residual = ufl.replace(L, {test: self._adjoint}) - ufl.replace(
            a, {test: self._adjoint, trial: u}
        )
        used = coefficients_in([residual, self._output.definition])
        self._variables = {source_of(c): c for c in used if source_of(c)} | {None: u}
        self._of_output = [self._partials(leaf) for leaf in _leaves(self._output)]
        self._boundary = system.boundary_values()[1]
        wanted = {s: c for s, c in self._variables.items() if s is not None or self._boundary}
        self._of_residual = {s: derivatives.of_form(residual, c) for s, c in wanted.items()}

    def _partials(self, leaf: Output) -> dict[Source | None, Derivative | None]:
        if isinstance(leaf, FormOutput):
            form = derivatives.pinned(leaf.form)
            return {s: derivatives.of_form(form, c) for s, c in self._variables.items()}
        if isinstance(leaf, PointOutput):
            where = (leaf.mesh, leaf.cell, leaf.reference)
            return {
                s: derivatives.of_point(leaf.expression, c, *where)
                for s, c in self._variables.items()
            }
        assert isinstance(leaf, ConstantOutput)
        share = np.array([float(self._problem._system.comm.rank == 0)])
        source = source_of(leaf.constant)
        return {} if source is None else {source: lambda: share}

    def __call__(self) -> dict[Source, Floats]:
        """This rank's share of the derivatives by each input's dofs, just after a solve."""
        totals: dict[Any, Floats] = {source: np.zeros(len(array)) for source, array in self._inputs}
        totals[None] = np.zeros(len(array_of(self._adjoint)))
        for factor, partials in zip(_chain(self._output)[1], self._of_output, strict=True):
            for source, derivative in partials.items():
                totals[source] += factor * derivative() if derivative else 0.0
        load = self._adjoint.x
        load.array[:] = totals[None]
        load.scatter_reverse(la.InsertMode.add)
        self._problem._general.solve_transposed(self._adjoint)
        for source, derivative in self._of_residual.items():
            totals[source] += derivative() if derivative else 0.0
        reactions = totals.pop(None)[self._problem._system.fixed]
        for source, (at, taken) in self._boundary.items():
            np.add.at(totals[source], taken, reactions[at])
        return totals
