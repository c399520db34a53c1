"""The gradient of a scalar output in ξ, through a problem's adjoint."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from sfem_fenicsx.fields.inputs import InputTransform, coefficients_in, has_alias, source_of
from sfem_fenicsx.outputs.base import Output, Partials
from sfem_fenicsx.problems.base import Adjoint, HasAdjoint
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.studies.engine.evaluator import SampleEvaluator


class Gradient(NamedTuple):
    """The derivatives by ξ, and this rank's share of those by each input's dofs."""

    by_xi: Floats
    by_dofs: dict[InputTransform, Floats]


def _leaves(output: Output) -> Iterator[Output]:
    if not output.parts:
        yield output
    for part in output.parts:
        yield from _leaves(part)


class AdjointGradient:
    """One adjoint system, with a load for each part of the output. Every method is collective."""

    @classmethod
    def of(cls, model: SampleEvaluator, output: Output) -> "AdjointGradient | None":
        """None unless the problem has an adjoint, and UFL can see all of the output."""
        partials = {leaf: leaf.partials(model.unknowns) for leaf in _leaves(output)}
        seen = {leaf: found for leaf, found in partials.items() if found is not None}
        hidden = len(seen) < len(partials) or has_alias(
            model.definition(), [x for _, x in model.inputs]
        )
        if model.group.allreduce(hidden) or not isinstance(model.problem, HasAdjoint):
            return None
        adjoint = model.problem.adjoint()
        return None if adjoint is None else cls(model, output, adjoint, seen)

    def __init__(
        self,
        model: SampleEvaluator,
        output: Output,
        adjoint: Adjoint,
        partials: Mapping[Output, Partials],
    ) -> None:
        self._model, self._output, self._adjoint = model, output, adjoint
        self._derivatives: dict[Output, tuple[list[Any], dict[Any, Any]]] = {}
        for leaf, by in partials.items():
            inputs = filter(source_of, coefficients_in(leaf.definition))
            by_input = {source_of(c): by(c) for c in inputs}
            self._derivatives[leaf] = [by(u) for u in model.unknowns], by_input

    def __call__(self, xi: Floats, parts: Mapping[str, slice]) -> Gradient:
        """The gradient just after a solve at ξ, of which each stream has a part."""
        return self._chain(self._output, xi, parts)

    def _chain(self, output: Output, xi: Floats, parts: Mapping[str, slice]) -> Gradient:
        if not output.parts:
            by_xi, by_dofs = np.zeros(len(xi)), self._by_dofs(output)
            for source, weights in by_dofs.items():
                by_xi[parts[source.stream]] += source.gradient(xi[parts[source.stream]], weights)
            return Gradient(by_xi, by_dofs)
        inner = [self._chain(part, xi, parts) for part in output.parts]
        rows = np.array([gradient.by_xi for gradient in inner])
        values = np.array([part() for part in output.parts])
        slopes = output.slopes(values, np.linalg.norm(rows, axis=1))
        by_dofs = {s: slopes @ np.array([g.by_dofs[s] for g in inner]) for s in inner[0].by_dofs}
        return Gradient(slopes @ rows, by_dofs)

    def _by_dofs(self, leaf: Output) -> dict[InputTransform, Floats]:
        by_unknown, by_input = self._derivatives[leaf]
        pairs = zip(by_unknown, self._model.unknowns, strict=True)
        through = self._adjoint([d() if d else np.zeros(len(u.x.array)) for d, u in pairs])
        totals = {source: np.zeros(len(array)) for source, array in self._model.inputs}
        for source, total in totals.items():
            total += through.get(source, 0.0)
            if derivative := by_input.get(source):
                total += derivative()
        return totals
