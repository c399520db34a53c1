"""Grounds of triangles, from the lines of a section: for collapse."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import shapely
from dolfinx import mesh as meshes

from sfem_fenicsx.meshes.origin import note_own_mesh
from sfem_fenicsx.meshes.triangulation import GRID, triangulate
from sfem_fenicsx.meshes.whole import distributed
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, Ints, positive
from sfem_fenicsx.soil import depths
from sfem_fenicsx.soil.cell_sizes import CellSizes
from sfem_fenicsx.soil.ground import Ground, begin_on
from sfem_fenicsx.soil.polylines import height_at, polyline, stations

MOST_TRIANGLES = 2 * 10**6
_BASE, _SIDES = 1, 2


class Terrain(Ground):
    """The soil between a surface and a fixed base, with rollers at its vertical sides.

    It meshes itself with triangles, for `Stability` and `BearingCapacity`. They are fine along
    slopes and at footings, and form fans at toes and at footings' edges. Every line is given by
    points `(x, y)` in the order of x, with y upwards. A line that is level may be its height alone.

    Args:
        surface: Its points. It may be level, and may have vertical faces.
        base: The top of the firm stratum.
        contacts: The lines between layers, from the top down. Each runs right across the soil, and
            may leave it. `region(1)` is then the top layer, `region(2)` the next, and so on.
        footings: One `Footing` or several, by centre and width, on level parts of the surface.
        cell_size: The side of the squares that are cut into four triangles, outside the fans. By
            default it is a tenth of a slope's height or a fourteenth of a footing's width, and
            grows away from them.

    Attributes:
        surface: The points of that line, of shape `(points, 2)`.
        contacts: Those of each contact.
        footings: Those that it is meshed for. They put no load on it.
    """

    def __init__(
        self,
        surface: Any,
        *,
        base: Any,
        contacts: Sequence[Any] = (),
        footings: Any = (),
        cell_size: float | None = None,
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
        sizes = CellSizes(top, depth, edges, uniform)
        x, triangles = _meshed(top, bottom, self.contacts, edges, sizes)

        element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
        msh = distributed(begin_on(MPI.COMM_SELF, "Terrain"), triangles, x, element, False)
        middles = x[triangles[msh.topology.original_cell_index]].mean(axis=1)
        above = [height_at(line, middles[:, 0]) > middles[:, 1] for line in self.contacts]
        layers = np.sum([np.ones(len(middles)), *above], axis=0).astype(np.int32)
        tags = meshes.meshtags(msh, 2, np.arange(len(layers), dtype=np.int32), layers)
        facets = _supports(msh, top, bottom, 1e-6 * sizes.least)
        named = {"base": _BASE} | ({"sides": _SIDES} if _SIDES in facets.values else {})
        super().__init__(msh, facets, named, cell_tags=tags)
        self.degree = 2
        note_own_mesh(self.mesh)


class Slope(Terrain):
    """One plane slope that falls to the right, between two levels, on a level base.

    The crest is at `(behind, 0)`, and the toe at `(behind + run, −height)`.

    Args:
        height: From the toe to the crest.
        run: The face's horizontal extent. Zero makes a vertical cut.
        behind: The width of the level ground behind the crest.
        front: That beyond the toe.
        below: The depth of soil under the toe.
        cell_size: As for a `Terrain`.
        layers: The depths below the crest of level contacts, for `layer` and `region`.
        footings: As for a `Terrain`.
    """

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
            cell_size=cell_size,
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


def _meshed(
    top: Floats, bottom: Floats, contacts: list[Floats], edges: Floats, sizes: CellSizes
) -> tuple[Floats, Ints]:
    """The mesher works in units of the smallest cell, so any units give the same mesh."""
    if (count := sizes.count(shapely.Polygon([*top, *bottom[::-1]]))) > MOST_TRIANGLES:
        raise errors.ValueError(
            f"This ground would need {count:.2g} triangles, and the most is {MOST_TRIANGLES:,}. "
            "Give a larger cell_size, or a shorter ground, and all lengths in one unit."
        )

    def local(x: Floats) -> Floats:
        return np.round((x - sizes.origin) / sizes.least / GRID) * GRID

    for edge in edges.reshape(-1, 2):
        if not (top[:, 0] == edge[0]).any():
            top = np.insert(top, np.searchsorted(top[:, 0], edge[0]), edge, axis=0)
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
    """The base, and the sides: those of the outer facets that are not on the surface."""
    msh.topology.create_connectivity(1, 2)
    facets = meshes.exterior_facet_indices(msh.topology)
    middles = shapely.points(meshes.compute_midpoints(msh, 1, facets)[:, :2])
    free, base = (shapely.dwithin(shapely.LineString(x), middles, slack) for x in (top, bottom))
    return meshes.meshtags(
        msh, 1, facets[~free], np.where(base, _BASE, _SIDES)[~free].astype(np.int32)
    )
