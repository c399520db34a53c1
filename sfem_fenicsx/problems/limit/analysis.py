"""Compute both bounds for samples of a body, and interpret a bound that is zero or infinite."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from sfem_fenicsx.problems.limit.body import Body
from sfem_fenicsx.problems.limit.bound import Bound
from sfem_fenicsx.problems.limit.conic.program import Collapse, Program
from sfem_fenicsx.problems.limit.equations import assembly, velocities
from sfem_fenicsx.problems.limit.loads.samples import Sample
from sfem_fenicsx.problems.limit.mechanism import Mechanism, mechanism_of
from sfem_fenicsx.runtime.arrays import Floats

LOWER, UPPER = 0, 1
_UNSTABLE = (
    "the ground cannot stand before the footing is loaded. Check it with soil.Stability; or to "
    "count such a sample as bearing nothing, give allow_unstable=True"
)
_CANNOT_COLLAPSE = (
    "no load can cause collapse, however weak the soil is. Check that the ground has a free slope "
    "or an uneven load, and that its supports do not shut it in"
)

_CANNOT_HOLD = (
    "the ground collapses whatever force the wall or the rigid body exerts. Check the ground "
    "behind it with soil.Stability"
)
_SMALLEST = 0.02  # A thrust below this share of its typical size is judged against that share.


class Solved(NamedTuple):
    """One bound of one sample.

    Attributes:
        value: The factor of safety, or the factor on the growing load.
        program: The cone program.
        found: The optimum of the program.
        case: The index of the governing load case.
    """

    value: float
    program: Program
    found: Collapse
    case: int = 0


Outcome = dict[int, Solved] | str
"""The bounds of a sample, keyed by `LOWER` and `UPPER`, or the reason why it has none."""


class Analysis:
    """The limit analysis of one body.

    Attributes:
        body: The triangles and their supports.
        bounds: The lower bound and the upper bound.
    """

    def __init__(self, body: Body, tolerance: float, allow_unstable: bool) -> None:
        self.body, self._allow_unstable = body, allow_unstable
        kinds = velocities.lower_bound, velocities.upper_bound
        self.bounds = [Bound(body, kind, tolerance) for kind in kinds]

    def solve(
        self, samples: Sequence[Sequence[Sample]], sides: Collection[int], alone: bool
    ) -> list[Outcome]:
        """Compute the bounds `sides` of each sample, as the minimum over its load cases."""
        solved: list[dict[int, Solved]] = [{} for _ in samples]
        failures: dict[int, str] = {}
        must_stand = self.body.strip is not None and not self._allow_unstable
        for side in sorted(sides, reverse=True):
            sound = [k for k in range(len(samples)) if k not in failures]
            results = iter(self.bound(side, [case for k in sound for case in samples[k]], alone))
            for k in sound:
                result = _weakest([next(results) for _ in samples[k]])
                if isinstance(result, str):
                    failures[k] = result
                # If the upper bound is positive, a lower bound of zero does not prove collapse.
                elif must_stand and not result.value and not solved[k]:
                    failures[k] = _UNSTABLE
                else:
                    solved[k][side] = result
        return [failures.get(k, both) for k, both in enumerate(solved)]

    def bound(self, side: int, cases: Sequence[Sample], alone: bool) -> list[Solved | str]:
        """One bound of each load case, or the reason for its failure. `alone` uses one lane."""
        body, bound = self.body, self.bounds[side]

        def solve(reduce: bool) -> list[Solved | str]:
            programs = [assembly.program_of(body, bound.equations, x, reduce) for x in cases]
            found = bound.solve(programs, alone)
            return [_valued(side, *each) for each in zip(programs, found, strict=True)]

        results = solve(body.loaded is None)
        # A footing below the top may prop up ground that would collapse without it.
        for k, unloaded in enumerate(solve(True) if body.strip_may_prop() else ()):
            if isinstance(unloaded, Solved) and unloaded.found.high < 1:
                results[k] = unloaded._replace(value=0.0)
            elif isinstance(unloaded, str) and unloaded != _CANNOT_COLLAPSE:
                results[k] = unloaded
        return results

    def release(self) -> None:
        """Free the solvers' arrays."""
        for bound in self.bounds:
            bound.release()

    def mechanism(self, upper: Solved) -> Mechanism:
        """The mechanism of an upper bound."""
        return mechanism_of(self.body, self.bounds[UPPER].equations, upper.program, upper.found)

    def span_of_slide(self, upper: Solved) -> tuple[float, float]:
        """The smallest and largest x of the triangles that move in an upper bound's mechanism."""
        x = self._moving(upper)[:, 0] + self.body.origin[0]
        return float(x.min()), float(x.max())

    def topples(self, upper: Solved) -> bool:
        """Whether an upper bound's mechanism is a tall, thin slab in soil that cracks."""
        width, height = np.ptp(self._moving(upper), axis=0)
        return not self.body.has_tension and self.body.loaded is None and width < 0.35 * height

    def _moving(self, upper: Solved) -> Floats:
        sliding = self.mechanism(upper).sliding
        return self.body.x[self.body.triangles[sliding >= sliding.max() / 2]].mean(axis=1)


def relative_gap(lower: Solved, upper: Solved) -> float:
    """The share by which the larger of two bounds exceeds the smaller."""
    size, program = min(abs(lower.value), abs(upper.value)), lower.program
    if program.least < 0:
        size = max(size, _SMALLEST * program.scaled()[1])
    return float((upper.value - lower.value) / size) if size else np.inf if upper.value else 0.0


def _valued(side: int, program: Program, found: Collapse | str) -> Solved | str:
    if isinstance(found, str):
        return found
    if np.isinf(found.high):
        return _CANNOT_COLLAPSE if found.high > 0 else _CANNOT_HOLD
    return Solved(found.high if side == UPPER else found.low, program, found)


def _weakest(cases: Sequence[Solved | str]) -> Solved | str:
    """The smallest bound among the load cases, ignoring any that cannot cause collapse."""
    if faults := [x for x in cases if isinstance(x, str) and x != _CANNOT_COLLAPSE]:
        return faults[0]
    solved = [x._replace(case=k) for k, x in enumerate(cases) if isinstance(x, Solved)]
    return min(solved, key=lambda x: x.value) if solved else _CANNOT_COLLAPSE
