"""Both bounds of a body's samples, and what it means when one is zero or infinite."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from sfem_fenicsx.collapse import equilibrium, loading
from sfem_fenicsx.collapse.bound import Bound
from sfem_fenicsx.collapse.equilibrium import Body
from sfem_fenicsx.collapse.loading import Sample
from sfem_fenicsx.collapse.mechanism import Mechanism, mechanism_of
from sfem_fenicsx.collapse.program import Collapse, Program

LOWER, UPPER = 0, 1
_FALLS = (
    "the ground cannot stand before the footing is loaded. Check it with soil.Stability; or to "
    "count such a sample as bearing nothing, give allow_unstable=True"
)
_STANDS = (
    "no load can cause collapse, however weak the soil is. Check that the ground has a free slope "
    "or an uneven load, and that its supports do not shut it in"
)


class Solved(NamedTuple):
    """One bound of one sample: a factor of safety, or a footing's whole pressure."""

    value: float
    program: Program
    found: Collapse


Outcome = dict[int, Solved] | str
"""A sample's bounds, by `LOWER` and `UPPER`, or why it has none."""


class Analysis:
    """The limit analysis of one body.

    Attributes:
        bounds: The lower one and the upper one.
    """

    def __init__(self, body: Body, tolerance: float, allow_unstable: bool) -> None:
        self._body, self._allow_unstable = body, allow_unstable
        kinds = equilibrium.lower_bound, equilibrium.upper_bound
        self.bounds = [Bound(body, kind, tolerance) for kind in kinds]

    def solve(
        self, samples: Sequence[Sample], sides: Collection[int], alone: bool
    ) -> list[Outcome]:
        """Find some bounds of each sample."""
        solved: list[dict[int, Solved]] = [{} for _ in samples]
        failures: dict[int, str] = {}
        must_stand = self._body.strip is not None and not self._allow_unstable
        for side in sorted(sides, reverse=True):
            sound = [k for k in range(len(samples)) if k not in failures]
            results = self._bound(side, [samples[k] for k in sound], alone)
            for k, result in zip(sound, results, strict=True):
                if isinstance(result, str):
                    failures[k] = result
                # Where the upper bound stands, a lower bound of zero only proves nothing.
                elif must_stand and not result.value and not solved[k]:
                    failures[k] = _FALLS
                else:
                    solved[k][side] = result
        return [failures.get(k, both) for k, both in enumerate(solved)]

    def _bound(self, side: int, samples: list[Sample], alone: bool) -> list[Solved | str]:
        body, bound = self._body, self.bounds[side]

        def solve(reduce: bool) -> list[Solved | str]:
            programs = [loading.program_of(body, bound.equations, x, reduce) for x in samples]
            found = bound.solve(programs, alone)
            return [
                self._valued(side, *each) for each in zip(samples, programs, found, strict=True)
            ]

        results = solve(body.strip is None)
        # A footing below the top may prop the ground up, which would fall without it.
        for k, unloaded in enumerate(solve(True) if body.strip_may_prop() else ()):
            if isinstance(unloaded, Solved) and unloaded.found.high < 1:
                results[k] = unloaded._replace(value=0.0)
            elif isinstance(unloaded, str) and unloaded != _STANDS:
                results[k] = unloaded
        return results

    def _valued(
        self, side: int, sample: Sample, program: Program, found: Collapse | str
    ) -> Solved | str:
        if isinstance(found, str):
            return found
        if np.isinf(found.high):
            return _STANDS
        beside = loading.overburden(self._body, sample) if found.high else 0.0
        return Solved((found.high if side == UPPER else found.low) + beside, program, found)

    def mechanism(self, upper: Solved) -> Mechanism:
        """That of an upper bound."""
        return mechanism_of(self._body, self.bounds[UPPER].equations, upper.program, upper.found)

    def slopes(self, side: int, solved: Solved) -> Sample:
        """A bound's derivatives by the sample's arrays."""
        equations = self.bounds[side].equations
        return loading.slopes_of(self._body, equations, solved.program, solved.found)
