"""Refine a subdivision in rounds, where the lower and upper bounds of one sample disagree."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfem_fenicsx.problems.limit import first_cuts
from sfem_fenicsx.problems.limit.analysis import LOWER, UPPER, Analysis, Solved, relative_gap
from sfem_fenicsx.problems.limit.body import Body
from sfem_fenicsx.problems.limit.conic.program import cone_factor
from sfem_fenicsx.problems.limit.loads.loading import Loading, Loads
from sfem_fenicsx.problems.limit.loads.samples import CellSample
from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints

_MOST_STALLS = 3  # rounds that may need the slow Clarabel. The exact answer may then be zero.
_USEFUL_GAP = 0.1  # Below this gap, a round that stalls ends the refinement.
_CRITICAL_RATIO = 1.25  # A load case within this factor of the weakest may govern a sample.
_MOST_ROUNDS = 30
_FRUITLESS = 5.0  # If so many times the triangles carry no load, more will not either.
_TOPPLING = 3.0  # widens the aim. The exact slab has no thickness, which no mesh reaches.

Pair = tuple[Solved, Solved]
"""The lower and the upper bound of a load case."""


class Refinement(NamedTuple):
    """A subdivision, with the results of the sample for which it was refined.

    Attributes:
        loading: Maps samples onto the subdivision.
        analysis: Solves samples on the subdivision.
        bounds: The weakest of the load cases' lower bounds and of their upper bounds, or None.
    """

    loading: Loading
    analysis: Analysis
    bounds: Pair | None = None

    @property
    def gap(self) -> float:
        """The relative gap upper / lower − 1, or NaN if the sample has no bounds."""
        return np.nan if self.bounds is None else relative_gap(*self.bounds)

    def reaches(self, gap: float) -> bool:
        """Whether the bounds are close enough for an aim."""
        if self.bounds is None or not gap < self.gap <= _TOPPLING * gap:
            return not self.gap > gap
        return self.analysis.topples(self.bounds[UPPER])


@dataclass(frozen=True)
class Refiner:
    """Refines the subdivisions of one body.

    Attributes:
        loads: The parts of the loading that all samples have in common.
        analysis_of: Makes the analysis of a subdivision.
        apexes: The vertices at which the stress may be singular.
    """

    loads: Loads
    analysis_of: Callable[[Body], Analysis]
    apexes: Ints

    def on(self, body: Body) -> Refinement:
        """A subdivision as it is, with nothing solved."""
        return Refinement(Loading(body, self.loads), self.analysis_of(body))

    def first(self, body: Body, given: CellSample) -> Refinement:
        """Cut the fans and the rings that halving would not find."""
        body = first_cuts.with_fans(body, given, self.apexes)
        if body.loaded is None and self.loads.surcharges:
            case, *_ = Loading(body, self.loads).cases(given)
            (upper,) = self.analysis_of(body).bound(UPPER, [case], alone=True)
            if isinstance(upper, Solved):
                F = _CRITICAL_RATIO * upper.value
                body = first_cuts.with_weak_edges(body, case, self.apexes, F)
        return self.on(first_cuts.for_any_water_line(body, self.loads))

    def refine(
        self, start: Refinement, given: CellSample, gap: float, most_triangles: int,
        is_open: Callable[[Pair], bool] = lambda _: True,
    ) -> Refinement:  # fmt: skip
        """Refine until the bounds of a sample lie within `gap`, or `most_triangles` is reached.

        The refinement also ends once `is_open` is false for the bounds.
        """
        found, stalls, before = start, 0, dict[int, Pair]()
        rivals, current = list(range(len(self.loads.senses))), start
        for _ in range(_MOST_ROUNDS):
            if current.bounds is not None and len(self.loads.senses) == 1:
                pairs = {0: current.bounds}
            else:
                pairs = _solved(current, given, rivals, is_patient=not found.gap < _USEFUL_GAP)
            if not pairs or (len(pairs) < len(rivals) and found.gap < _USEFUL_GAP):
                break
            low, high = (min(x, key=lambda x: x.value) for x in zip(*pairs.values(), strict=True))
            found, analysis = current._replace(bounds=(low, high)), current.analysis
            growth = len(analysis.body.triangles) / len(start.analysis.body.triangles)
            if found.reaches(gap) or (low.value == 0 and growth > _FRUITLESS):
                break
            ceiling = high.value + (_CRITICAL_RATIO - 1) * abs(high.value)
            rivals = [k for k, (lower, _) in pairs.items() if lower.value <= ceiling]
            marked = np.zeros(len(analysis.body.triangles), dtype=bool)
            for k in rivals if is_open((low, high)) else ():
                if relative_gap(*pairs[k]) > gap:
                    marked |= _to_refine(analysis, *pairs[k], gap, before.get(k))
            before = pairs
            stalls += current is not start and any(bound.stalls for bound in analysis.bounds)
            if not marked.any() or stalls > _MOST_STALLS:
                break
            pieces = analysis.body.pieces.halved(np.flatnonzero(marked.repeat(3)), self.apexes)
            if len(pieces.triangles) > most_triangles:
                break
            current = self.on(first_cuts.for_any_water_line(analysis.body.on(pieces), self.loads))
        return found


def _solved(
    on: Refinement, given: CellSample, rivals: list[int], is_patient: bool
) -> dict[int, Pair]:
    """Solve some load cases, and return the bounds of those for which both are found."""
    every_case = on.loading.cases(given)
    cases = [every_case[k] for k in rivals]
    for bound in on.analysis.bounds:
        bound.is_patient = is_patient
    lows, highs = (on.analysis.bound(side, cases, alone=True) for side in (LOWER, UPPER))
    for bound in on.analysis.bounds:
        bound.is_patient = True
    on.analysis.release()
    return {
        k: (lower._replace(case=k), upper._replace(case=k))
        for k, lower, upper in zip(rivals, lows, highs, strict=True)
        if isinstance(lower, Solved) and isinstance(upper, Solved)
    }


def _to_refine(
    analysis: Analysis, lower: Solved, upper: Solved, gap: float, before: Pair | None
) -> Bools:
    """Mark the fewest triangles that hold most of the gap, by the mechanism of each bound.

    The multipliers of the lower bound also form a mechanism, which shows where its stresses have
    locked. The bound that has changed less since the previous round, `before`, is nearer to the
    exact answer, so it marks fewer triangles.
    """
    marked = np.zeros(len(analysis.body.triangles), dtype=bool)
    # Halving a triangle about halves its part of the gap, so a small excess needs few cuts.
    bulk = np.clip(1.8 * (1 - gap / relative_gap(lower, upper)), 0.2, 0.7)
    moves = np.array([1.0, 0.6])
    if before is not None and lower.value:
        moves = np.abs([lower.value - before[LOWER].value, upper.value - before[UPPER].value])
    shares = bulk * np.sqrt((moves / (moves.max() or 1.0)).clip(min=0.05))
    # An upper bound that hardly moves has not yet found the mechanism of the lower bound.
    if before is not None and moves[UPPER] < 0.05 * (upper.value - lower.value):
        shares = np.array([0.9, 0.02])
    for side, moving, stressed in ((UPPER, upper, lower), (LOWER, lower, upper)):
        powers = _local_gap(analysis, side, moving, stressed, lower)
        ranked = np.sort(powers)[::-1]
        last = ranked[np.searchsorted(np.cumsum(ranked), shares[side] * ranked.sum())]
        marked |= powers > 0.999 * last  # Mirror images differ by rounding, and go together.
    return marked


def _local_gap(
    analysis: Analysis, side: int, moving: Solved, stressed: Solved, lower: Solved
) -> Floats:
    """The power that one bound's strain could absorb, minus the power of the other bound's stress.

    There is one value for each triangle. It is zero where the stress is at yield and coaxial with
    the shear strain rate, as in an exact solution.
    """
    soil, found, program = slice(analysis.body.triangles.size), moving.found, lower.program
    strains = (found.velocity @ analysis.bounds[side].equations.matrix).reshape(-1, 3)[soil]
    stress, rho = stressed.found.stress[soil], cone_factor(program, lower.found.middle or 1e-3)
    radius = rho[soil] * (program.cohesion[soil] - stress[:, 0] * program.friction[soil])
    uncracked = np.nan_to_num(program.tension[soil], posinf=0.0) - stress[:, 0]
    power = found.flow[soil] * radius + found.opening[soil] * uncracked
    power -= (stress[:, 1:] * strains[:, 1:]).sum(axis=1)
    return np.nan_to_num(power).clip(min=0).reshape(-1, 3).sum(axis=1)
