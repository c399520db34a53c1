"""Grounds of triangles, from the lines of a section: for collapse."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import shapely
from dolfinx import mesh as meshes

from sfem_fenicsx.meshes.polylines import height_at, polyline, stations
from sfem_fenicsx.meshes.triangulation import GRID, triangulate
from sfem_fenicsx.meshes.whole import distributed
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.arrays import Floats, Ints, positive
from sfem_fenicsx.soil.grounds import depths
from sfem_fenicsx.soil.grounds.cell_sizes import CellSizes
from sfem_fenicsx.soil.grounds.ground import Ground, begin_on, named_sides

MOST_TRIANGLES = 2 * 10**6
_BASE, _SIDES = 1, 2
_ENDLESS = 4  # depths, beyond which no mechanism reaches
_NEAR = 2e-4  # of the depth. Lines that come closer than this are taken to meet.
_LONGEST = 2000  # depths


class Terrain(Ground):
    """The soil between a surface and a fixed base, with rollers at its vertical sides.

    It meshes itself with triangles, for `Stability` and `BearingCapacity`. They are fine along
    slopes and at footings, and form fans at toes and at footings' edges. Every line is given by
    points `(x, y)` in the order of x, with y upwards. A line that is level may be its height alone.

    Args:
        surface: The points of the surface. It may be level, and may have vertical faces.
        base: The top of the firm stratum.
        contacts: The points of each contact.
        footings: One `Footing` or several, by centre and width, on level parts of the surface.
            One with a depth gets a pit.
        cell_size: The side of the squares that are cut into four triangles, outside the fans. By
            default it is a tenth of a slope's height or a fourteenth of a footing's width, and
            grows away from them.
        max_cell_size: The size beyond which those do not grow, as to resolve a random field.
        coarsening: A factor on the default sizes. At 2 a random soil's bounds are a little farther
            apart, and a sample is three times as fast.
        endless: True, `"left"` or `"right"`: every line goes on level beyond that side, in growing
            cells, for four depths. Any other side is on rollers.
        ends: The sides that are meant as smooth walls or planes of symmetry, given in the same
            way. A model warns if its mechanism reaches any other.

    Attributes:
        surface: The points of that line, of shape `(points, 2)`, from left to right.
        contacts: Those of each contact.
        ends: Whether it is meant to end on the left, and on the right.
        footings: The footings that the mesh is refined for. They put no load on the ground.
    """

    @notices.keeps_warnings
    def __init__(
        self,
        surface: Any,
        *,
        base: Any,
        contacts: Sequence[Any] = (),
        footings: Any = (),
        cell_size: float | None = None,
        max_cell_size: float | None = None,
        coarsening: float = 1.0,
        endless: bool | str | Sequence[str] = False,
        ends: bool | str | Sequence[str] = False,
    ) -> None:
        self.surface = top = polyline("surface", surface)
        span = top[[0, -1], 0]
        bottom = _base_under(top, polyline("base", base, span))
        if not isinstance(contacts, Iterable):
            raise errors.TypeError(f"contacts must list lines, as [{contacts!r}].")
        self.contacts = [polyline(f"Contact {k}", c, span) for k, c in enumerate(contacts, start=1)]
        _check_contacts(top, bottom, self.contacts)
        self.footings = list(footings) if isinstance(footings, Iterable) else [footings]
        edges = np.reshape([_edges(footing, top) for footing in self.footings], (-1, 2, 2))
        uniform = None if cell_size is None else positive("cell_size", cell_size)
        along = stations(top, bottom)
        depth = (height_at(top, along) - height_at(bottom, along)).max()
        largest = np.inf if max_cell_size is None else positive("max_cell_size", max_cell_size)
        extent = np.array([[span[0], bottom[:, 1].min()], [span[1], top[:, 1].max()]])
        _check_proportions(
            extent, depth, uniform or largest, shapely.Polygon([*top, *bottom[::-1]])
        )
        # A surface that comes down to the base ends there.
        has_side = top[[0, -1], 1] - bottom[[0, -1], 1] > _NEAR * depth
        reach = _ENDLESS * depth * (named_sides("endless", endless, 1)[:, 0] & has_side)
        top, bottom, *contacts = (_continued(x, span, reach) for x in (top, bottom, *self.contacts))
        undersides = edges - np.reshape([(0.0, x.depth) for x in self.footings], (-1, 1, 2))
        sizes = CellSizes(
            top, depth, undersides, uniform, largest, span, positive("coarsening", coarsening)
        )
        for rim, underside in zip(edges, undersides, strict=True):
            top = _with_pit(top, bottom, rim, underside)
        top, bottom, *contacts = _joined(
            top, bottom, contacts, edges, _NEAR * min(depth, 10 * sizes.least)
        )
        x, triangles = _meshed(top, bottom, contacts, sizes)

        element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
        msh = distributed(begin_on(MPI.COMM_SELF, "Terrain"), triangles, x, element, False)
        middles = x[triangles[msh.topology.original_cell_index]].mean(axis=1)
        above = [height_at(line, middles[:, 0]) > middles[:, 1] for line in contacts]
        layers = np.sum([np.ones(len(middles)), *above], axis=0).astype(np.int32)
        tags = meshes.meshtags(msh, 2, np.arange(len(layers), dtype=np.int32), layers)
        facets = _supports(msh, top, bottom, 1e-6 * sizes.least)
        named = {"base": _BASE} | ({"sides": _SIDES} if _SIDES in facets.values else {})
        super().__init__(msh, facets, named, cell_tags=tags)
        self._end_at(extent)
        self.ends = named_sides("ends", ends, 1)[:, 0]
        self.degree = 2
        self.mesh.is_graded = True


class Slope(Terrain):
    """One plane slope that falls to the right, between two levels, on a level base.

    The crest is at `(behind, 0)`, and the toe at `(behind + run, −height)`.

    Args:
        height: From the toe to the crest.
        run: The face's horizontal extent. Zero makes a vertical cut.
        behind: The width of the level ground behind the crest.
        front: The width of the level ground beyond the toe.
        below: The depth of soil under the toe.
        cell_size: As for a `Terrain`.
        layers: The depths below the crest of level contacts, for `layer` and `region`.
        footings: As for a `Terrain`.
        endless: As for a `Terrain`.
        ends: As for a `Terrain`.
    """

    @notices.keeps_warnings
    def __init__(
        self,
        *,
        height: float,
        run: float,
        behind: float,
        front: float,
        below: float,
        cell_size: float | None = None,
        layers: Sequence[float] = (),
        footings: Any = (),
        endless: bool | str | Sequence[str] = False,
        ends: bool | str | Sequence[str] = False,
    ) -> None:
        height, behind = positive("height", height), positive("behind", behind)
        given = {"run": run, "front": front, "below": below}
        run, front, below = (positive(name, x, or_zero=True) for name, x in given.items())
        toe = behind + run
        # With no soil under it, the level beyond the toe is the bare base.
        surface = [(0, 0), (behind, 0), (toe, -height), (toe + front * bool(below), -height)]
        contacts = -np.unique(depths.contacts(layers, height + below))
        super().__init__(
            surface, base=-height - below, contacts=contacts.tolist(), footings=footings,
            cell_size=cell_size, endless=endless, ends=ends,
        )  # fmt: skip


class Backfill(Terrain):
    """The soil behind a vertical wall, for `EarthPressure`. It goes on level to the right.

    The wall runs from `(0, 0)` down to `(0, −height)`.

    Args:
        height: The wall's height.
        surface: The points of the ground's surface, starting at `(0, 0)`. By default it is level.
        base: The top of the firm stratum, as for a `Terrain`. By default it lies a further `height`
            below the wall's foot.
        contacts: As for a `Terrain`.
        cell_size: As for a `Terrain`.
        max_cell_size: As for a `Terrain`.
    """

    @notices.keeps_warnings
    def __init__(
        self,
        *,
        height: float,
        surface: Any = None,
        base: Any = None,
        contacts: Sequence[Any] = (),
        cell_size: float | None = None,
        max_cell_size: float | None = None,
    ) -> None:
        height = positive("height", height)
        top = polyline("surface", [(0, 0), (2.5 * height, 0)] if surface is None else surface)
        base = polyline("base", -2 * height if base is None else base, top[[0, -1], 0])
        if top[0].any() or not top[1, 0]:
            raise errors.ValueError(
                "The surface behind a wall starts at its top, (0, 0), and runs towards larger x."
            )
        if height_at(base, top[0, 0]) > -height:
            raise errors.ValueError(
                f"The soil ends above the wall's foot, which is at the height {-height:g}. Lower "
                "the base."
            )
        super().__init__(
            [(0.0, -height), *top], base=base, contacts=contacts, cell_size=cell_size,
            max_cell_size=max_cell_size, endless="right", ends="left",
        )  # fmt: skip


def _base_under(top: Floats, base: Floats) -> Floats:
    """The part of the base that lies under the surface."""
    span, x = top[[0, -1], 0], stations(top, base)
    if base[0, 0] > span[0] or base[-1, 0] < span[1]:
        raise errors.ValueError(
            f"The base must reach across the surface, from x = {span[0]:g} to {span[1]:g}."
        )
    thickness = height_at(top, x) - height_at(base, x)
    if not thickness.min() > 0:
        raise errors.ValueError(
            f"The base must lie below the surface, but does not at x = "
            f"{x[thickness.argmin()]:.6g}. It is a height, not a depth. Where the soil "
            "ends on the base, end the surface."
        )
    ends = np.column_stack([span, height_at(base, span)])
    return np.vstack([ends[0], base[(base[:, 0] > span[0]) & (base[:, 0] < span[1])], ends[1]])


def _check_contacts(top: Floats, bottom: Floats, contacts: list[Floats]) -> None:
    x = stations(top, bottom, *contacts)
    high, low, slack = height_at(top, x), height_at(bottom, x), 1e-5 * np.ptp(x)
    heights = [height_at(line, x).clip(low, high) for line in contacts]
    for k, (line, y) in enumerate(zip(contacts, heights, strict=True), start=1):
        inside = (y > low + slack) & (y < high - slack)
        if (open_end := inside & ((x < line[0, 0]) | (x > line[-1, 0]))).any():
            raise errors.ValueError(
                f"Contact {k} stops short, so the layers at x = {x[open_end][0]:.6g} are unknown. "
                "Continue it to a side, or until it leaves the soil for good."
            )
        if (line[:, 1] > top[:, 1].max()).all() or (line[:, 1] < bottom[:, 1].min()).all():
            raise errors.ValueError(
                f"Contact {k} misses the soil, which lies between the heights {low.min():.6g} and "
                f"{high.max():.6g}. Give heights, not depths."
            )
    for k, (upper, lower) in enumerate(itertools.pairwise(heights), start=1):
        if (crossed := lower > upper + slack).any():
            raise errors.ValueError(
                f"Contact {k + 1} lies above contact {k} at x = {x[crossed][0]:.6g}. List them "
                "from the top down. Where a layer pinches out, let its contacts run together."
            )


def _edges(footing: Any, top: Floats) -> Floats:
    """A footing's two edges, as points of the surface."""
    centre, width = getattr(footing, "centre", None), getattr(footing, "width", None)
    if centre is None or width is None or np.size(centre) + np.size(width) != 2:
        raise errors.ValueError(
            f"Each Footing needs one centre= and one width=, but got {footing}."
        )
    x, slack = np.ravel(centre) + np.ravel(width) * [-0.5, 0.5], 1e-8 * np.ptp(top[:, 0])
    for k in range(2):  # An edge that is meant to be at a corner is put there.
        nearest = top[np.abs(top[:, 0] - x[k]).argmin(), 0]
        x[k] = nearest if abs(nearest - x[k]) <= slack else x[k]
    line = np.column_stack([x, [0, 0]])
    y = height_at(top, stations(line, top))
    if x[0] < top[0, 0] or x[1] > top[-1, 0] or np.ptp(y) > slack or x[1] - x[0] < 1e4 * slack:
        raise errors.ValueError(
            f"The footing from x = {x[0]:g} to {x[1]:g} must lie on a level part of the surface, "
            "and be at least a ten-thousandth as wide as the ground. Move it, or change the ground."
        )
    return np.column_stack([x, [y[0], y[0]]])


def _with_pit(top: Floats, bottom: Floats, rim: Floats, underside: Floats) -> Floats:
    """The surface with a footing's pit, if the footing has a depth."""
    if np.array_equal(rim, underside):
        return top
    left = [*top[top[:, 0] < rim[0, 0]], *top[top[:, 0] == rim[0, 0]][:1]]
    right = [*top[top[:, 0] == rim[1, 0]][-1:], *top[top[:, 0] > rim[1, 0]]]
    # A pit that reaches a side of the ground has no wall there.
    left = [*left, rim[0]] if rim[0, 0] > top[0, 0] else []
    right = [rim[1], *right] if rim[1, 0] < top[-1, 0] else []
    found = np.array([*left, *underside, *right])
    if not shapely.Polygon([*found, *bottom[::-1]]).is_valid:
        raise errors.ValueError(
            f"The footing from x = {rim[0, 0]:g} to {rim[1, 0]:g} has its underside at the height "
            f"{underside[0, 1]:g}, where there is no soil under it or beside it. Lessen its depth."
        )
    return found[np.append(True, np.diff(found, axis=0).any(axis=1))]


def _check_proportions(extent: Floats, depth: float, size: float, area: shapely.Polygon) -> None:
    width, height = np.ptp(extent, axis=0)
    if max(width, height) > _LONGEST * min(width, depth):
        raise errors.ValueError(
            f"The ground is {width:g} wide, and its soil {depth:g} deep. One may be at most "
            f"{_LONGEST:,} times the other. Give all lengths in one unit."
        )
    if size < np.sqrt(4 * area.area / MOST_TRIANGLES):
        raise errors.ValueError(
            f"Cells of the size {size:g} would make more than {MOST_TRIANGLES:,} triangles. Give a "
            "larger cell_size, and all lengths in one unit."
        )


def _continued(line: Floats, span: Floats, reach: Floats) -> Floats:
    """A line that goes on level, by a reach, beyond each end of a span that it comes to."""
    for side, sign in ((0, -1), (1, 1)):
        line = line[::-sign]  # The end in question comes first.
        if reach[side] and sign * (line[0, 0] - span[side]) >= 0:
            beyond = sign * (line[:, 0] - span[side]) > 0
            height = height_at(line[::-sign], span[side]) if beyond.any() else line[0, 1]
            ends = [(span[side] + sign * reach[side], height), (span[side], height)]
            line = np.vstack([ends, line[~beyond]])
        line = line[::-sign]
    return line


def _joined(
    top: Floats, bottom: Floats, contacts: list[Floats], edges: Floats, near: float
) -> list[Floats]:
    """The lines without needless points, and sharing their points wherever they nearly touch.

    A contact may be typed to end on a face, or to run along another, and miss it by rounding.
    """
    lines = [shapely.LineString(x).simplify(near / 10) for x in (top, bottom, *contacts)]
    top = shapely.get_coordinates(lines[0])
    for edge in edges.reshape(-1, 2):
        if not (top[:, 0] == edge[0]).any():
            top = np.insert(top, np.searchsorted(top[:, 0], edge[0]), edge, axis=0)
    bottom = shapely.get_coordinates(lines[1])
    for end in (0, -1):
        if top[end, 1] - bottom[end, 1] < near:
            bottom[end] = top[end]
    sides = [shapely.LineString([top[end], bottom[end]]) for end in (0, -1)]
    found = [*map(shapely.LineString, (top, bottom)), *sides]
    for line in lines[2:]:
        earlier = shapely.multilinestrings(found)
        points = shapely.points(shapely.get_coordinates(line))
        is_near = shapely.dwithin(earlier, points, near)
        for target, reach in ((earlier, near), (shapely.extract_unique_points(earlier), 3 * near)):
            moves = is_near & shapely.dwithin(target, points, reach)
            points[moves] = shapely.get_point(shapely.shortest_line(target, points[moves]), 0)
        line = shapely.snap(shapely.linestrings(shapely.get_coordinates(points)), earlier, near)
        found = [*shapely.snap(found, line, near / 100), line]
    return [shapely.get_coordinates(x) for x in (*found[:2], *found[4:])]


def _meshed(
    top: Floats, bottom: Floats, contacts: list[Floats], sizes: CellSizes
) -> tuple[Floats, Ints]:
    """The mesher works in units of the smallest cell, so any units give the same mesh."""
    if (count := sizes.count()) > MOST_TRIANGLES:
        raise errors.ValueError(
            f"This ground would need {count:.2g} triangles, and the most is {MOST_TRIANGLES:,}. "
            "Give a cell_size, or a shorter ground, and all lengths in one unit."
        )

    def local(x: Floats) -> Floats:
        return np.round((x - sizes.origin) / sizes.least / GRID) * GRID

    area = shapely.Polygon(local(np.vstack([top, bottom[::-1]])))
    # Contacts are cut into pieces where they meet the outline, and the pieces outside are dropped.
    lines = shapely.union_all(
        [area.exterior, *(shapely.LineString(local(c)) for c in contacts)], grid_size=GRID
    )
    paths = map(shapely.get_coordinates, shapely.get_parts(lines))
    segments = np.concatenate([np.stack([x[:-1], x[1:]], axis=1) for x in paths])
    segments = segments[shapely.dwithin(area, shapely.points(segments.mean(axis=1)), 4 * GRID)]
    fans = [f._replace(apex=local(f.apex), first=f.first / sizes.least) for f in sizes.fans]
    x, triangles = triangulate(
        area, segments, lambda x: sizes(sizes.origin + sizes.least * x) / sizes.least, fans
    )
    return sizes.origin + sizes.least * x, triangles


def _supports(msh: meshes.Mesh, top: Floats, bottom: Floats, slack: float) -> meshes.MeshTags:
    """Tag the base and the sides, which are the outer facets that are not on the surface."""
    msh.topology.create_connectivity(1, 2)
    facets = meshes.exterior_facet_indices(msh.topology)
    middles = shapely.points(meshes.compute_midpoints(msh, 1, facets)[:, :2])
    free, base = (shapely.dwithin(shapely.LineString(x), middles, slack) for x in (top, bottom))
    return meshes.meshtags(
        msh, 1, facets[~free], np.where(base, _BASE, _SIDES)[~free].astype(np.int32)
    )
