"""The subdivision on which a sample's two bounds are true, and lie close together.

It first follows the loads: the edges of surcharges, and the water line. It has fans at the corners
of the surface, and is then refined where the bounds disagree, round by round.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sfem_fenicsx.collapse.analysis import LOWER, UPPER, Analysis, Solved
from sfem_fenicsx.collapse.body import Body
from sfem_fenicsx.collapse.loading import CellSample, Loading, Loads
from sfem_fenicsx.collapse.program import cone_factor
from sfem_fenicsx.collapse.subdivision import ENDS
from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints

_LEAST_TURN = np.radians(0.5)  # of a corner
_WIDEST_SECTOR = np.radians(35.0)  # of a first fan
_WIDEST_IN_SAND = np.radians(18.0)  # Without cohesion, wider ones may admit no stress at all.
_MOST_STALLS = 3  # rounds that need Clarabel, which is slow. Their exact answer may well be zero.
_RIVAL = 1.25  # A load case within this factor of the weakest may decide a random sample.
_MOST_ROUNDS = 30


class Adapted(NamedTuple):
    """A subdivision, and what the sample that it was made for gives on it.

    Attributes:
        loading: Puts samples on it.
        analysis: Solves them.
        gap: The upper bound over the lower one, less one. NaN if the sample has no bounds.
        upper: The weakest load case's upper bound, or None.
    """

    loading: Loading
    analysis: Analysis
    gap: float = np.nan
    upper: Solved | None = None


def following_loads(body: Body, loads: Loads, given: CellSample) -> Body:
    """The body with no side across a surcharge's edge, and no triangle across the water line."""
    pieces = body.pieces
    for shares, span in loads.surcharges:
        for edge in filter(np.isfinite, span):
            pieces = pieces.with_point(shares != 0, 0, edge - body.origin[0])
    if loads.table is not None:
        bounds = np.array([body.x.min(axis=0), body.x.max(axis=0)]) + body.origin
        for x, height in loads.table.kinks(given.water_level[0, 0], bounds) - body.origin:
            ends = pieces.x[pieces.ends]
            pieces = pieces.cut((ends[..., 0] - x) * (ends[..., 1].min(axis=1) < height)[:, None])
    inside, _ = Loading(body.on(pieces), loads).water(given)
    pieces = pieces.cut(inside[:, ENDS].reshape(-1, 2))
    _, outside = Loading(body.on(pieces), loads).water(given)
    return body.on(pieces.cut(outside))


def adapted(
    body: Body, loads: Loads, given: CellSample, analysis_of: Callable[[Body], Analysis],
    gap: float | None, most_triangles: int,
) -> Adapted:  # fmt: skip
    """Refine until a sample's bounds lie within a gap, or the triangles would be too many.

    With no gap the body is left as it is, and nothing is solved.
    """
    if gap is None:
        return Adapted(Loading(body, loads), analysis_of(body))
    apexes, stalls = _singular_points(Loading(body, loads), given), 0
    in_sand = np.intersect1d(apexes, body.triangles[given.cohesion[body.pieces.cells, 0] == 0])
    pieces = body.pieces.with_fans(apexes, _WIDEST_SECTOR).with_fans(in_sand, _WIDEST_IN_SAND)
    body = body.on(pieces)
    rivals, before = list(range(len(loads.senses))), dict[int, tuple[Solved, Solved]]()
    for _ in range(_MOST_ROUNDS):
        loading, analysis = Loading(body, loads), analysis_of(body)
        cases = [loading.cases(given)[k] for k in rivals]
        lows, highs = (analysis.bound(side, cases, alone=True) for side in (LOWER, UPPER))
        analysis.release()
        pairs = {
            k: (lower, upper)
            for k, lower, upper in zip(rivals, lows, highs, strict=True)
            if isinstance(lower, Solved) and isinstance(upper, Solved)
        }
        if not pairs:
            return Adapted(loading, analysis)
        low, weakest = (min(x, key=lambda x: x.value) for x in zip(*pairs.values(), strict=True))
        found = Adapted(loading, analysis, _gap(low.value, weakest.value), weakest)
        rivals = [k for k, (lower, _) in pairs.items() if lower.value <= _RIVAL * weakest.value]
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


def _singular_points(loading: Loading, given: CellSample) -> Ints:
    """The vertices of the surface at which it turns, or its load, support or soil changes."""
    body, sample = loading.body, loading.cases(given)[0]
    sides = np.flatnonzero(body.outer).repeat(2)
    vertices = body.ends[body.outer].ravel()
    order = np.argsort(vertices, kind="stable")
    sides, vertices = sides[order], vertices[order]
    normals = body.slopes.reshape(-1, 2)[sides]
    normals = normals / np.hypot(*normals.T)[:, None]
    is_flooded = sample.pond[sides].mean(axis=1) > 1e-4 * np.abs(sample.pore_pressure).max()
    # The two sides at a vertex are neighbours here. Each mark differs by over one if it matters.
    marks = np.column_stack([
        normals / _LEAST_TURN,
        2 * np.column_stack([body.held[sides], np.isin(sides, body.under), is_flooded]),
        sample.surcharge[sides] / (0.05 * np.abs(sample.surcharge).max() or 1.0),
        sample.friction_angle[sides // 3] / 2.0,
        np.log(sample.cohesion[sides // 3] + 1e-300) / 0.3,
    ])  # fmt: skip
    changes = (np.diff(vertices) == 0) & (np.abs(np.diff(marks, axis=0)).max(axis=1) > 1)
    # A level surface that ends at rollers goes on in its mirror image.
    is_free, is_level = body.free[sides], np.abs(normals[:, 0]) < _LEAST_TURN
    on_rollers = body.held[sides, 0] & ~body.held[sides, 1]
    is_mirrored = (is_level[1:] & on_rollers[:-1]) | (is_level[:-1] & on_rollers[1:])
    return np.unique(vertices[1:][changes & (is_free[1:] | is_free[:-1]) & ~is_mirrored])


def _to_refine(
    analysis: Analysis,
    lower: Solved,
    upper: Solved,
    gap: float,
    before: tuple[Solved, Solved] | None,
) -> Bools:
    """The fewest triangles that hold the bulk of the gap, as each bound's mechanism sees it.

    The lower bound's multipliers are a mechanism too, which shows where its stresses have locked.
    The bound that has moved less since the round `before` is nearer to the answer, and gets fewer.
    """
    marked = np.zeros(len(analysis.body.triangles), dtype=bool)
    # Halving a triangle about halves its share, so a gap that is nearly met needs few.
    bulk = np.clip(1.8 * (1 - gap / _gap(lower.value, upper.value)), 0.2, 0.7)
    moves = np.array([1.0, 0.6])
    if before is not None and lower.value:
        moves = np.abs([lower.value - before[LOWER].value, upper.value - before[UPPER].value])
    shares = bulk * np.sqrt((moves / (moves.max() or 1.0)).clip(min=0.05))
    for side, moving, stressed in ((UPPER, upper, lower), (LOWER, lower, upper)):
        powers = _disagreement(analysis, side, moving, stressed, lower)
        ranked = np.sort(powers)[::-1]
        last = ranked[np.searchsorted(np.cumsum(ranked), shares[side] * ranked.sum())]
        marked |= powers > 0.999 * last  # Mirror images differ by rounding, and go together.
    return marked


def _disagreement(
    analysis: Analysis, side: int, moving: Solved, stressed: Solved, lower: Solved
) -> Floats:
    """What one bound's shear could absorb in each triangle, less the other's stress's power.

    It is zero where that stress is at yield and in line with the shear, as an exact solution's is.
    """
    strains = (moving.found.velocity @ analysis.bounds[side].equations.matrix).reshape(-1, 3)
    stress, program = stressed.found.stress, lower.program
    radius = cone_factor(program, lower.found.middle or 1e-3) * (
        program.cohesion - stress[:, 0] * program.friction
    )
    power = moving.found.flow * radius - (stress[:, 1:] * strains[:, 1:]).sum(axis=1)
    return np.nan_to_num(power).clip(min=0).reshape(-1, 3).sum(axis=1)
