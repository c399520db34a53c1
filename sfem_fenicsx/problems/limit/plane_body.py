"""Convert a DOLFINx mesh, and the structures on it, to the arrays of a limit analysis."""

import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import shapely
import ufl
from dolfinx.mesh import Mesh

from sfem_fenicsx.meshes.polylines import polyline
from sfem_fenicsx.problems.limit.body import Bar, Body, Rigid, Strip
from sfem_fenicsx.problems.limit.descriptions import (
    MOTIONS,
    PiezometricLine,
    Reinforcement,
    RigidBody,
)
from sfem_fenicsx.problems.limit.loads.loading import Surcharge
from sfem_fenicsx.problems.limit.loads.water import WaterTable
from sfem_fenicsx.problems.limit.subdivision import Subdivision
from sfem_fenicsx.runtime import compat, errors
from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints, checked_flag, finite, positive

_TYPED = 0.02  # the share of its length by which a reinforcement's end may miss the surface


def sides_of(msh: Mesh, facets: Any, label: str) -> Ints:
    """The indices of the triangle sides on some facets. Side 3 k + j is facet j of cell k."""
    msh.topology.create_connectivity(2, 1)
    facets, all_facets = np.asarray(facets), msh.topology.connectivity(2, 1).array
    if facets.ndim != 1 or not np.isin(facets, all_facets).all() or facets.dtype == bool:
        raise errors.ValueError(f"{label} must list indices of the mesh's facets.")
    return np.flatnonzero(np.isin(all_facets, facets))


def on_outer_sides(msh: Mesh, facets: Any, label: str, values: Any = 1.0) -> Floats:
    """An array over all triangle sides, with `values` on some boundary facets and 0 elsewhere."""
    sides = sides_of(msh, facets, label)
    on = msh.topology.connectivity(2, 1).array[sides]
    if len(sides) != len(facets) or len(np.unique(on)) != len(facets) or not len(sides):
        raise errors.ValueError(f"{label} must list facets of the boundary, each once.")
    found = np.zeros(compat.cell_nodes(msh).size)
    found[sides[np.argsort(on)][np.argsort(np.argsort(facets))]] = values
    return found


def surcharge_of(msh: Mesh, facets: Any, cover: Any = 1.0) -> Surcharge:
    """Locate a surcharge from its facets, and a slice of x or the loaded fraction of each facet."""
    if not isinstance(cover, slice):
        return Surcharge(on_outer_sides(msh, facets, "A surcharge", cover), (-np.inf, np.inf))
    start = -np.inf if cover.start is None else finite("A surcharge's start", cover.start)
    stop = np.inf if cover.stop is None else finite("A surcharge's end", cover.stop)
    if not start < stop:
        raise errors.ValueError(f"A surcharge's slice must run towards larger x, but is {cover}.")
    return Surcharge(on_outer_sides(msh, facets, "A surcharge"), (start, stop))


def body_of(msh: Mesh, held: Sequence[Any], ponded: bool | None) -> Body:
    """The body for the current mesh geometry, given the facets held along x and along y."""
    triangles = compat.cell_nodes(msh).astype(np.int64)
    mask = np.zeros((triangles.size, 2), dtype=bool)
    for axis, facets in enumerate(held):
        mask[sides_of(msh, facets, "held"), axis] = True
    origin = msh.geometry.x[:, :2].min(axis=0)
    cells = Subdivision.whole(msh.geometry.x[:, :2] - origin, triangles)
    body = Body(cells, cells, origin, mask, None, ponded)
    longest = cells.lengths.reshape(-1, 3).max(axis=1)
    if (flat := ~(body.areas > 1e-9 * longest**2)).any():
        raise errors.ValueError(
            f"{flat.sum():,} triangles have no area, the first at "
            f"{body.where(triangles[flat][0])}. Mesh the ground again."
        )
    if (loose := body.loose()).any():
        raise errors.ValueError(
            f"{loose.sum():,} triangles, the first at "
            f"{body.where(triangles[loose][0])}, share no edge with soil that is "
            "held along both x and y. Fix a base, and merge any doubled nodes of the mesh."
        )
    return body


def _outer_mask(msh: Mesh, facets: Any, label: str) -> Bools:
    if not np.size(facets):
        return np.zeros(compat.cell_nodes(msh).size, dtype=bool)
    return on_outer_sides(msh, facets, label) > 0


def with_rigid_bodies(body: Body, msh: Mesh, given: Sequence[RigidBody]) -> Body:
    """Check some rigid bodies, and add them to the body."""
    for each in given:
        rough, smooth = (_outer_mask(msh, x, "A contact") for x in (each.rough, each.smooth))
        taken = (body.contacts > 0) | body.held.any(axis=1) | (body.footing_fractions > 0)
        if not (rough | smooth).any() or (1 * rough + smooth + taken > 1).any():
            raise errors.ValueError(
                "A rigid body needs rough or smooth facets, which nothing else holds or touches."
            )
        if each.load is not None and body.loaded is not None:
            raise errors.ValueError("Only one footing or rigid body may carry the growing load.")
        moves = np.isin(MOTIONS, list(each.moves))
        friction, centre = np.tan(np.radians(each.friction_angle)), each.centre - body.origin
        rigid = Rigid(rough, smooth, friction, moves, centre, each.load is not None, True)
        body = replace(body, rigids=(*body.rigids, rigid))
    return body


def with_footing(
    body: Body, msh: Mesh, facets: Any, sides: Any, rigid: bool, rough: bool,
    rotates: bool | None, is_eccentric: bool,
) -> tuple[Body, bool]:  # fmt: skip
    """Check a footing, and return the body with it, and whether it is free to tilt."""
    strip = Strip(on_outer_sides(msh, facets, "footing") > 0, rigid, rough)
    under, beside = body.ends[strip.sides], _outer_mask(msh, sides, "footing_sides")
    # A support at an end of the footing is a plane of symmetry.
    is_half = bool(np.isin(under, body.ends[body.held.any(axis=1)]).any())
    if checked_flag("rotates", rotates) is None:
        rotates = is_eccentric or not is_half
    elif is_eccentric and not rotates:
        raise errors.ValueError(
            "Whatever keeps a footing from rotating takes its moment, so an eccentricity has no "
            "effect. Leave out eccentricity or rotates."
        )
    rise, faces_down = np.ptp(body.x[under, 1]), (body.normals[strip.sides, 1] < 0).any()
    if not rise < 1e-6 * body.widths[strip.sides].sum() or faces_down:
        raise errors.ValueError(
            "The footing must be level, and on top of the soil. Give its underside alone."
        )
    if np.isin(under, body.ends[body.held[:, 1]]).any():
        raise errors.ValueError(
            "The footing touches the fixed base, so it cannot sink. Leave soil between them."
        )
    body = replace(body, strip=strip)
    if rigid or beside.any():  # The sides of a flexible footing's pit are held by a fixed wall.
        moves = rigid & np.array([not is_half and (rough or beside.any()), True, rotates])
        centre = np.average(body.x[under].mean(axis=1), axis=0, weights=body.widths[strip.sides])
        contacts = strip.sides & (rigid and rough), beside | (strip.sides & (rigid and not rough))
        body = replace(body, rigids=(Rigid(*contacts, 0.0, moves, centre, rigid, False),))
    return body, bool(rotates)


def with_bars(body: Body, given: Sequence[Reinforcement]) -> Body:
    """Check that each reinforcement lies in the soil, and add it to the body."""
    if not given:
        return body
    area = shapely.build_area(shapely.multilinestrings(body.x[body.ends[body.outer]]))
    surface, bars = shapely.multilinestrings(body.x[body.ends[body.bare]]), []
    for number, each in enumerate(given, start=1):
        start, end = np.array([each.start, each.end], dtype=float) - body.origin
        length = np.hypot(*(end - start))
        along, slack = (end - start) / length, _TYPED * length
        line = shapely.LineString([start - slack * along * bool(each.plate), end])
        inside = shapely.line_merge(line.intersection(area.buffer(1e-9 * length)))
        if not isinstance(inside, shapely.LineString) or inside.length < length - 2 * slack:
            raise errors.ValueError(
                f"Reinforcement {number}, from {tuple(each.start)} to {tuple(each.end)}, lies "
                f"outside the ground for {max(1 - inside.length / length, _TYPED):.0%} of its "
                "length. Its ends are points (x, height)."
            )
        first, last = np.sort((shapely.get_coordinates(inside) - start) @ along)[[0, -1]]
        start = start + first * along
        if each.plate and not shapely.dwithin(surface, shapely.Point(start), 1e-6 * length):
            raise errors.ValueError(
                f"Reinforcement {number} has a plate, but its start {tuple(each.start)} is not on "
                "the surface. Give the head as start, or leave out the plate."
            )
        bars.append(Bar(start, along, each.free_length, last - first, each.plate or 0.0))
    return replace(body, bars=tuple(bars))


def water_table_of(
    label: str, given: Any, ceiling: Any, unit_weight: float
) -> tuple[WaterTable, Any]:
    """Return the fixed part of a water table, and the level that each sample adds to it."""
    line, rise = (given.points, given.rise) if isinstance(given, PiezometricLine) else (given, 0.0)
    ceiling = None if ceiling is None else polyline("water_ceiling", ceiling)
    unit_weight = positive("water_unit_weight", unit_weight)
    if isinstance(line, numbers.Real | ufl.core.expr.Expr):
        return WaterTable(np.zeros((1, 2)), ceiling, unit_weight), line + rise
    return WaterTable(polyline(label, line), ceiling, unit_weight), rise


def cell_mask(body: Body, cells: Any) -> Bools:
    """Check the cells of a layer, and return whether each cell of the mesh is among them."""
    cells, every = np.asarray(cells), np.arange(len(body.cells.triangles))
    if cells.ndim != 1 or cells.dtype.kind not in "iu" or not np.isin(cells, every).all():
        raise errors.ValueError(
            "piezometric_lines must list pairs of a layer's cells and its line, as "
            "[(ground.region(2), 3.5)]."
        )
    return np.isin(every, cells)
