"""An output that reads some Functions as they were before the last time step."""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any

from dolfinx import fem

from sfem_fenicsx.outputs.base import Batched, Output, Partials
from sfem_fenicsx.results.record import Accumulator

Pairs = list[tuple[fem.Function, fem.Function]]
"""Functions, each with the copy that holds its values from before the last step."""


class EarlierOutput(Output):
    """Evaluates another output while each Function has changed places with its earlier copy."""

    def __init__(self, output: Output, pairs: Pairs) -> None:
        self._output, self._pairs = output, pairs
        self._partner = {id(a): b for pair in pairs for a, b in (pair, pair[::-1])}
        self.shape, self.space, self.axis = output.shape, output.space, output.axis
        self.definition, self.opaque = output.definition, output.opaque

    def _swap(self) -> None:
        for now, then in self._pairs:
            now.x.array[:], then.x.array[:] = then.x.array.copy(), now.x.array.copy()

    def _swapped(self, evaluate: Callable[[], Any]) -> Any:
        self._swap()
        try:
            return copy.copy(evaluate())
        finally:
            self._swap()

    def __call__(self) -> Any:
        return self._swapped(self._output)

    def batched(self, unknowns: Sequence[fem.Function]) -> Batched | None:
        return self._output.batched([self._partner.get(id(u), u) for u in unknowns])

    def partials(self, unknowns: Sequence[fem.Function]) -> Partials | None:
        if (partials := self._output.partials(unknowns)) is None:
            return None

        def by(coefficient: Any) -> Any:
            derivative = partials(self._partner.get(id(coefficient), coefficient))
            return derivative and functools.partial(self._swapped, derivative)

        return by

    def accumulator(self) -> Accumulator:
        return self._output.accumulator()

    def functions(self) -> list[Callable[..., Any]]:
        return self._output.functions()

    def follow_mesh(self) -> None:
        self._output.follow_mesh()

    def fingerprint(self, name: str) -> dict[str, str]:
        return self._output.fingerprint(name)
