"""The gradient of a scalar output in ξ, through a problem's adjoint."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sfem_fenicsx.fields.inputs import (
    InputTransform,
    array_of,
    coefficients_in,
    has_alias,
    source_of,
)
from sfem_fenicsx.outputs.base import Output, Partials
from sfem_fenicsx.outputs.histories import HistoryScalar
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


ByInput = dict[InputTransform, Floats]


class AdjointGradient:
    """One adjoint system, with a load for each part of the output. Every method is collective."""

    @classmethod
    def of(cls, model: SampleEvaluator, *outputs: Output) -> "AdjointGradient | None":
        """None unless the problem has an adjoint, and UFL can see all of the outputs."""
        leaves = dict.fromkeys(leaf for output in outputs for leaf in _leaves(output))
        partials = {leaf: leaf.partials(model.written) for leaf in leaves}
        seen = {leaf: found for leaf, found in partials.items() if found is not None}
        hidden = len(seen) < len(partials) or has_alias(
            model.definition(), [x for _, x in model.inputs]
        )
        if model.group.allreduce(hidden) or not isinstance(model.problem, HasAdjoint):
            return None
        adjoint = model.problem.adjoint()
        return None if adjoint is None else cls(model, outputs, adjoint, seen)

    def __init__(
        self,
        model: SampleEvaluator,
        outputs: Sequence[Output],
        adjoint: Adjoint,
        partials: Mapping[Output, Partials],
    ) -> None:
        self._model, self._outputs, self._adjoint = model, outputs, adjoint
        self._derivatives: dict[Output, tuple[list[Any], dict[Any, Any]]] = {}
        for leaf, by in partials.items():
            inputs = filter(source_of, coefficients_in(leaf.definition))
            by_input = {source_of(c): by(c) for c in inputs}
            self._derivatives[leaf] = [by(u) for u in model.written], by_input

    def __call__(self, xi: Floats, parts: Mapping[str, slice], number: int = 0) -> Gradient:
        """One output's gradient just after a solve at ξ, of which each stream has a part."""
        return self._chain(self._outputs[number], xi, parts)

    def _chain(self, output: Output, xi: Floats, parts: Mapping[str, slice]) -> Gradient:
        if isinstance(output, HistoryScalar):
            (weights, by_level), (history, *level) = output.history_slopes(), output.parts
            inner = [self._by_xi(self._by_history(history.parts[0], weights), xi, parts)]
            inner += [self._chain(part, xi, parts) for part in level]
            slopes = np.array([1.0, by_level][: len(inner)])
        elif output.parts:
            inner = [self._chain(part, xi, parts) for part in output.parts]
            values = np.array([part() for part in output.parts])
            slopes = output.slopes(values, np.linalg.norm([g.by_xi for g in inner], axis=1))
        else:
            totals = self._zeros()
            return self._by_xi(
                _added(totals, self._adjoint(self._loads(output, 1.0, totals))), xi, parts
            )
        by_dofs = {s: slopes @ np.array([g.by_dofs[s] for g in inner]) for s in inner[0].by_dofs}
        return Gradient(slopes @ np.array([g.by_xi for g in inner]), by_dofs)

    @staticmethod
    def _by_xi(by_dofs: ByInput, xi: Floats, parts: Mapping[str, slice]) -> Gradient:
        by_xi = np.zeros(len(xi))
        for source, weights in by_dofs.items():
            by_xi[parts[source.stream]] += source.gradient(xi[parts[source.stream]], weights)
        return Gradient(by_xi, by_dofs)

    def _zeros(self) -> ByInput:
        return {source: np.zeros(len(array)) for source, array in self._model.inputs}

    def _by_history(self, scalar: Output, weights: Floats) -> ByInput:
        """The derivatives of a weighted sum of a scalar's values at all times."""
        totals = self._zeros()
        through = self._adjoint(
            [], lambda k: self._loads(scalar, float(weights[k]), totals) if weights[k] else []
        )
        return _added(totals, through)

    def _loads(self, output: Output, weight: float, totals: ByInput) -> list[Floats]:
        """Return weight × the derivatives by what is written, and add those by the inputs."""
        if output.parts:  # Within a history, the parts' sizes set the steps of the differences.
            values = np.array([part() for part in output.parts])
            slopes = output.slopes(values, np.where(values, np.abs(values), 1.0))
            pairs = zip(output.parts, weight * slopes, strict=True)
            loads = [self._loads(part, slope, totals) for part, slope in pairs]
            return [np.sum(same, axis=0) for same in zip(*loads, strict=True)]
        by_written, by_input = self._derivatives[output]
        _added(totals, {source: weight * d() for source, d in by_input.items() if d})
        written = zip(by_written, self._model.written, strict=True)
        return [weight * d() if d else np.zeros(len(array_of(c))) for d, c in written]


def _added(totals: ByInput, more: ByInput) -> ByInput:
    for source, part in more.items():
        totals[source] += part
    return totals
