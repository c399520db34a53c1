"""Refine a subdivision in rounds, where the lower and upper bounds of one sample disagree."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sfem_fenicsx.problems.limit import first_cuts
from sfem_fenicsx.problems.limit.analysis import LOWER, UPPER, Analysis, Solved
from sfem_fenicsx.problems.limit.body import Body
from sfem_fenicsx.problems.limit.conic.program import cone_factor
from sfem_fenicsx.problems.limit.loads.loading import CellSample, Loading, Loads
from sfem_fenicsx.runtime.arrays import Bools, Floats

_MOST_STALLS = 3  # rounds that may need the slow Clarabel. The exact answer may then be zero.
_CRITICAL_RATIO = 1.25  # A load case within this factor of the weakest may govern a sample.
_MOST_ROUNDS = 30


class Refinement(NamedTuple):
    """A refined subdivision, with the results of the sample for which it was refined.

    Attributes:
        loading: Maps samples onto the subdivision.
        analysis: Solves samples on the subdivision.
        gap: The relative gap upper / lower − 1, or NaN if the sample has no bounds.
        upper: The upper bound of the weakest load case, or None.
    """

    loading: Loading
    analysis: Analysis
    gap: float = np.nan
    upper: Solved | None = None


def refine(
    body: Body, loads: Loads, given: CellSample, analysis_of: Callable[[Body], Analysis],
    gap: float | None, most_triangles: int,
) -> Refinement:  # fmt: skip
    """Refine until the bounds of a sample lie within `gap`, or `most_triangles` is reached.

    If `gap` is None, the body is left unchanged and nothing is solved.
    """
    if gap is None:
        return Refinement(Loading(body, loads), analysis_of(body))
    apexes, stalls = first_cuts.singular_points(Loading(body, loads), given), 0
    body = first_cuts.with_fans(body, given, apexes)
    if body.strip is None and loads.surcharges:
        first, *_ = Loading(body, loads).cases(given)
        (upper,) = analysis_of(body).bound(UPPER, [first], alone=True)
        if isinstance(upper, Solved):
            body = first_cuts.with_weak_edges(body, first, apexes, _CRITICAL_RATIO * upper.value)
    rivals, before = list(range(len(loads.senses))), dict[int, tuple[Solved, Solved]]()
    for _ in range(_MOST_ROUNDS):
        body = first_cuts.for_any_water_line(body, loads)
        loading, analysis = Loading(body, loads), analysis_of(body)
        every_case = loading.cases(given)
        cases = [every_case[k] for k in rivals]
        lows, highs = (analysis.bound(side, cases, alone=True) for side in (LOWER, UPPER))
        analysis.release()
        pairs = {
            k: (lower, upper)
            for k, lower, upper in zip(rivals, lows, highs, strict=True)
            if isinstance(lower, Solved) and isinstance(upper, Solved)
        }
        if not pairs:
            return Refinement(loading, analysis)
        low, weakest = (min(x, key=lambda x: x.value) for x in zip(*pairs.values(), strict=True))
        found = Refinement(loading, analysis, _gap(low.value, weakest.value), weakest)
        rivals = [
            k for k, (lower, _) in pairs.items() if lower.value <= _CRITICAL_RATIO * weakest.value
        ]
        marked = np.zeros(len(body.triangles), dtype=bool)
        for k in rivals:
            if _gap(*(x.value for x in pairs[k])) > gap:
                marked |= _to_refine(analysis, *pairs[k], gap, before.get(k))
        before = pairs
        stalls += any(bound.stalls for bound in analysis.bounds)
        if not marked.any() or stalls > _MOST_STALLS:
            break
        pieces = body.pieces.halved(np.flatnonzero(marked.repeat(3)), apexes)
        if len(pieces.triangles) > most_triangles:
            break
        body = body.on(pieces)
    return found


def _gap(low: float, high: float) -> float:
    return float(high / low - 1) if low else np.inf if high else 0.0


def _to_refine(
    analysis: Analysis,
    lower: Solved,
    upper: Solved,
    gap: float,
    before: tuple[Solved, Solved] | None,
) -> Bools:
    """Mark the fewest triangles that hold most of the gap, by the mechanism of each bound.

    The multipliers of the lower bound also form a mechanism, which shows where its stresses have
    locked. The bound that has changed less since the previous round, `before`, is nearer to the
    exact answer, so it marks fewer triangles.
    """
    marked = np.zeros(len(analysis.body.triangles), dtype=bool)
    # Halving a triangle about halves its part of the gap, so a small excess needs few cuts.
    bulk = np.clip(1.8 * (1 - gap / _gap(lower.value, upper.value)), 0.2, 0.7)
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
    """The power that one bound's shear could absorb, minus the power of the other bound's stress.

    There is one value for each triangle. It is zero where the stress is at yield and coaxial with
    the shear strain rate, as in an exact solution.
    """
    strains = (moving.found.velocity @ analysis.bounds[side].equations.matrix).reshape(-1, 3)
    stress, program = stressed.found.stress, lower.program
    radius = cone_factor(program, lower.found.middle or 1e-3) * (
        program.cohesion - stress[:, 0] * program.friction
    )
    power = moving.found.flow * radius - (stress[:, 1:] * strains[:, 1:]).sum(axis=1)
    return np.nan_to_num(power).clip(min=0).reshape(-1, 3).sum(axis=1)
