"""The cuts that are made before adaptive refinement: along the loads, and at the corners."""

import numpy as np

from sfem_fenicsx.problems.limit.body import Bar, Body
from sfem_fenicsx.problems.limit.loads.loading import Loading, Loads
from sfem_fenicsx.problems.limit.loads.samples import CellSample, Sample
from sfem_fenicsx.problems.limit.subdivision import ENDS, Subdivision
from sfem_fenicsx.runtime.arrays import Floats, Ints

_LEAST_TURN = np.radians(0.5)  # the smallest change of direction that counts as a corner
_WIDEST_SECTOR = np.radians(35.0)  # in an initial fan
_WIDEST_IN_SAND = np.radians(18.0)  # Without cohesion, wider sectors may admit no stress at all.
_WIDEST_ON_SURFACE = np.radians(50.0)
_EDGE_SECTOR, _EDGE_RATIO = np.radians(12.0), 0.72  # of the rings around a surcharge's edge
_INNERMOST = 0.007  # the smallest ring, as a fraction of the depth where friction equals cohesion

_NEAR_A_BAR = 0.004  # A vertex within this fraction of a side from a bar counts as on it.


def following_loads(body: Body, loads: Loads, given: CellSample) -> Body:
    """Cut the body along its bars, its zones and the water line, and at its surcharges' edges."""
    pieces = body.pieces
    for shares, span in loads.surcharges:
        for edge in filter(np.isfinite, span):
            pieces = pieces.with_point(shares != 0, 0, edge - body.origin[0])
    for bar in body.bars:
        pieces = _along_bar(pieces, bar)
    zones = [] if loads.cracks is None else [loads.cracks.zone]
    zones += [] if loads.skin is None else [loads.skin.depths - 1, loads.skin.depths - 0.5]
    for zone in zones:
        pieces = pieces.cut(body.on(pieces).at_vertices(zone)[:, ENDS].reshape(-1, 2))
    bounds = np.array([body.x.min(axis=0), body.x.max(axis=0)]) + body.origin
    everywhere = np.ones(len(given.cohesion), dtype=bool)
    for level, (cells, table) in zip(
        given.water_level[0], [(everywhere, loads.table), *loads.layers], strict=True
    ):
        for x, height in () if table is None else table.kinks(level, bounds) - body.origin:
            ends = pieces.x[pieces.ends]
            is_wet = (ends[..., 1].min(axis=1) < height) & cells[pieces.cells].repeat(3)
            pieces = pieces.cut((ends[..., 0] - x) * is_wet[:, None])
    inside, _ = Loading(body.on(pieces), loads).water(given)
    pieces = pieces.cut(_beyond_rounding(inside)[:, ENDS].reshape(-1, 2))
    _, outside = Loading(body.on(pieces), loads).water(given)
    return body.on(pieces.cut(_beyond_rounding(outside)))


def _along_bar(pieces: Subdivision, bar: Bar) -> Subdivision:
    """Cut along a bar, and put vertices at its ends, its free length and its plate's edges."""
    along, across = bar.coordinates(pieces.x[pieces.ends])
    reach = pieces.lengths.reshape(-1, 3).max(axis=1).repeat(3)
    is_near = (along.max(axis=1) > -reach) & (along.min(axis=1) < bar.length + reach)
    pieces = pieces.cut(across * is_near[:, None], _NEAR_A_BAR)
    for station in (0.0, bar.free_length, bar.length):
        along, across = bar.coordinates(pieces.x[pieces.ends])
        is_on = np.abs(across).max(axis=1) < 10 * _NEAR_A_BAR * pieces.lengths
        pieces = pieces.cut((along - station) * is_on[:, None], _NEAR_A_BAR)
    for _ in range(30 if bar.plate else 0):
        beyond = np.hypot(*bar.coordinates(pieces.x[pieces.ends])) - bar.plate / 2
        is_long = pieces.outer & (beyond.min(axis=1) < 0) & (pieces.lengths > 1.5 * bar.plate)
        if not is_long.any():
            return pieces.cut(beyond * pieces.outer[:, None], _NEAR_A_BAR)
        pieces = pieces.halved(np.flatnonzero(is_long), np.zeros(0, dtype=int))
    return pieces


def _beyond_rounding(pressure: Floats) -> Floats:
    """Zero the tiny pressures, whose sign is only rounding where a table follows the surface."""
    return np.where(np.abs(pressure) > 1e-6 * np.abs(pressure).max(), pressure, 0.0)


def singular_points(loading: Loading, given: CellSample) -> Ints:
    """The surface vertices at which the direction, the load, the support or the soil changes."""
    body, sample = loading.body, loading.cases(given)[0]
    sides = np.flatnonzero(body.outer).repeat(2)
    vertices = body.ends[body.outer].ravel()
    order = np.argsort(vertices, kind="stable")
    sides, vertices = sides[order], vertices[order]
    normals, cells = body.normals[sides], body.pieces.cells[sides // 3]
    is_flooded = sample.pond[sides].mean(axis=1) > 1e-4 * np.abs(sample.pore_pressure).max()
    # The two sides at a vertex are adjacent rows. A mark is scaled so that a jump over 1 matters.
    marks = np.column_stack([
        normals / _LEAST_TURN,
        2 * np.column_stack([body.held[sides], np.isin(sides, body.under), is_flooded]),
        2 * np.column_stack([body.contacts, *map(body.under_plate, body.bars)])[sides],
        sample.surcharge[sides] / (0.05 * np.abs(sample.surcharge).max() or 1.0),
        given.friction_angle[cells] / 2.0,
        np.log(given.cohesion[cells] + 1e-300) / 0.3,
    ])  # fmt: skip
    changes = (np.diff(vertices) == 0) & (np.abs(np.diff(marks, axis=0)).max(axis=1) > 1)
    # A level surface that ends at rollers continues in its mirror image.
    is_free, is_level = body.free[sides], np.abs(normals[:, 0]) < _LEAST_TURN
    on_rollers = body.held[sides, 0] & ~body.held[sides, 1]
    is_mirrored = (is_level[1:] & on_rollers[:-1]) | (is_level[:-1] & on_rollers[1:])
    return np.unique(vertices[1:][changes & (is_free[1:] | is_free[:-1]) & ~is_mirrored])


def with_fans(body: Body, given: CellSample, apexes: Ints) -> Body:
    """Cut a fan of triangles at each of the vertices `apexes`."""
    in_sand = np.intersect1d(apexes, body.triangles[given.cohesion[body.pieces.cells, 0] == 0])
    pieces = body.pieces.with_fans(apexes, _WIDEST_SECTOR)
    return body.on(pieces.with_fans(in_sand, _WIDEST_IN_SAND))


def for_any_water_line(body: Body, loads: Loads) -> Body:
    """Cut a fan at every vertex of a sand surface, if the water line is random.

    Buoyancy then differs between triangles, which locks the stresses where only two triangles meet
    at such a vertex.
    """
    if loads.swept is None:
        return body
    is_sand = loads.swept[body.pieces.cells]
    on_surface = np.intersect1d(body.ends[body.free], body.triangles[is_sand])
    return body.on(body.pieces.with_fans(on_surface, _WIDEST_ON_SURFACE))


def with_weak_edges(body: Body, sample: Sample, apexes: Ints, F: float) -> Body:
    """Add rays and rings around each edge of a surcharge whose factor of safety is below F.

    Prandtl's mechanism fits such an edge at any size. With friction the smallest mechanism is the
    weakest, because the soil's weight adds least to its strength. It may be far smaller than a
    cell.
    """
    pieces = body.pieces
    for apex in apexes:
        around, sides = body.triangles == apex, (body.ends == apex).any(axis=1) & body.free
        cells, loads_there = around.any(axis=1), sample.surcharge[sides]
        c = sample.cohesion[around].min() / F
        T = max(np.tan(np.radians(sample.friction_angle[cells].min())) / F, 1e-6)
        turn = 2 * body.pieces.angles[around].sum() - np.pi
        Nq = np.exp(min(turn * T, 50)) * (T + np.hypot(1, T)) ** 2
        if c and loads_there.max() > Nq * loads_there.min() + c * (Nq - 1) / T:
            longest = body.pieces.lengths[(body.ends == apex).any(axis=1)].max()
            weight = np.abs(sample.force[cells]).max() + 1e-300
            least = np.clip(_INNERMOST * c / (T * weight), 1e-5 * longest, 0.05 * longest)
            # The lower bound's stress turns about the edge until the soil's weight holds it.
            reach = np.clip(loads_there.max() / weight, 2 * longest, 10 * longest)
            pieces = pieces.with_fans(np.array([apex]), _EDGE_SECTOR).with_rays(apex, reach)
            pieces = pieces.with_rings(apex, _EDGE_RATIO, least)
    return body.on(pieces)
