"""Triangles for limit analysis: fans around singular points, and crossed quadrilaterals.

The stress field of a lower bound can rotate about a point only by jumping across edges, so many
edges must meet at a singular point. Both bounds lock less where four triangles meet on two straight
lines. Vertices are placed on rings and on a quadtree, and joined by a Delaunay triangulation. Pairs
of triangles are then merged into quadrilaterals, which are cut along both diagonals.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import shapely
from scipy.spatial import Delaunay, KDTree

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints

Size = Callable[[Floats], Floats]
"""A function that gives the target side length of a quadrilateral at each of some points."""

GRID = 2.0**-34
"""Coordinates are in units of about one cell, and are rounded to this."""


class Fan(NamedTuple):
    """Rings of points around the end of a segment, out to where they reach the general cell size.

    Attributes:
        apex: The centre of the rings.
        first: The radius of the smallest ring.
        angle: The angle of one sector, in radians.
        ratio: The ratio of each ring's radius to the previous radius.
    """

    apex: Floats
    first: float
    angle: float
    ratio: float


def triangulate(
    area: shapely.Polygon, segments: Floats, size: Size, fans: Sequence[Fan]
) -> tuple[Floats, Ints]:
    """The vertices and the triangles, in an order that depends on their positions alone.

    Args:
        area: The polygon to fill.
        segments: The outline of the polygon and the lines that edges must follow, with shape
            `(segments, 2, 2)`. Segments may meet only at their ends.
        size: The target size of the cells outside the fans.
        fans: The fans around singular points.
    """
    points = _VertexPlacer(area, segments, _refined_near_short_segments(segments, size), fans)
    chains = [points.along(*ends) for ends in segments]
    pieces = np.concatenate([np.stack([x[:-1], x[1:]], axis=1) for x in chains])
    rings = points.on_rings()
    x, triangles, fixed = _conforming(area, pieces, np.vstack([rings, points.on_tree(rings)]))
    triangles = triangles[shapely.contains_xy(area, *x[triangles].mean(axis=1).T)]
    x, triangles = _crossed(x, triangles, fixed)
    used = np.unique(triangles)
    used = used[np.lexsort(x[used].round(7).T)]
    number = np.zeros(len(x), dtype=np.int64)
    number[used] = np.arange(len(used))
    triangles = np.sort(number[triangles])
    return x[used], triangles[np.lexsort(triangles.T[::-1])]


def _refined_near_short_segments(segments: Floats, size: Size) -> Size:
    """Reduce the size near short segments, where flat triangles would lock a lower bound."""
    middles, lengths = segments.mean(axis=1), np.hypot(*(segments[:, 1] - segments[:, 0]).T)
    if not (short := 1.5 * lengths < size(middles)).any():
        return size
    tree, lengths = KDTree(middles[short]), lengths[short]

    def refined(x: Floats) -> Floats:
        distances, nearest = tree.query(x, range(1, min(len(lengths), 6) + 1))
        return np.minimum(size(x), (1.2 * lengths[nearest] + 0.4 * distances).min(axis=1))

    return refined


class _VertexPlacer:
    """Places the vertices along the segments, on the rings of the fans and on a quadtree."""

    def __init__(
        self, area: shapely.Polygon, segments: Floats, size: Size, fans: Sequence[Fan]
    ) -> None:
        self._area, self._segments, self._size, self._fans = area, segments, size, fans
        self._lines = shapely.STRtree(shapely.linestrings(segments))
        self._reach = np.ptp(segments, axis=(0, 1)).sum()

    def _in_fans(self, x: Floats) -> Floats:
        """For each fan, the width of its sectors at some points."""
        widths = [f.angle * np.maximum(np.hypot(*(x - f.apex).T), f.first) for f in self._fans]
        return np.reshape(widths, (len(self._fans), len(x)))

    def _spacing(self, x: Floats) -> Floats:
        return np.minimum(self._size(x), 1.3 * self._in_fans(x).min(axis=0, initial=np.inf))

    def _radii(self, fan: Fan) -> Floats:
        return fan.first * fan.ratio ** np.arange(
            np.log(self._reach / fan.first) / np.log(fan.ratio)
        )

    def _belong(self, k: int, x: Floats) -> Bools:
        """Whether points lie in fan k, at least half a sector from the region of any other fan."""
        widths = self._in_fans(x)
        others = np.delete(widths, k, axis=0).min(axis=0, initial=np.inf)
        return (widths[k] < self._size(x)) & (widths[k] * (1 + self._fans[k].angle / 2) < others)

    def _clear(self, x: Floats, distances: Floats) -> Floats:
        """The points that are inside the area and farther than `distances` from every segment."""
        inside = shapely.contains_xy(self._area, *x.T)
        x, distances = x[inside], distances[inside]
        near = self._lines.query(shapely.points(x), "dwithin", distances)[0] if len(x) else []
        return np.delete(x, near, axis=0)

    def along(self, start: Floats, end: Floats) -> Floats:
        """The points of a segment, with its ends."""
        length = np.hypot(*(end - start))
        rings = []
        for here, there in ((start, end), (end, start)):
            rings.append(np.zeros(1))
            for k, fan in enumerate(self._fans):
                if np.allclose(fan.apex, here, rtol=0, atol=4 * GRID):
                    r = self._radii(fan) / length
                    kept = self._belong(k, here + r[:, None] * (there - here)) & (r < 1 - fan.angle)
                    rings[-1] = np.append(0, r[np.logical_and.accumulate(kept)])
        low = rings[0][-1]
        high = 1 - (last := rings[1][rings[1] < 1 - low])[-1]
        t = low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, 1000))) / 2
        spacing = self._spacing(start + (t[1:] + t[:-1])[:, None] / 2 * (end - start))
        cells = np.append(0, np.cumsum(np.diff(t) * length / spacing))
        between = np.interp(np.linspace(0, cells[-1], max(round(cells[-1]), 1) + 1), cells, t)
        t = np.concatenate([rings[0], between[1:-1], 1 - last[::-1]])[:, None]
        return (1 - t) * start + t * end

    def on_rings(self) -> Floats:
        """The fans' points. The segments that meet at an apex are among its rays."""
        found = [np.zeros((0, 2))]
        for k, fan in enumerate(self._fans):
            ends = self._segments - fan.apex
            at_apex = np.abs(ends).max(axis=2) <= 4 * GRID
            rays = np.sort(np.arctan2(*ends[at_apex[:, ::-1]].T[::-1]))
            for first, last in itertools.pairwise([*rays, rays[0] + 2 * np.pi]):
                angles = np.linspace(first, last, round((last - first) / fan.angle) + 1)[1:-1]
                units = np.column_stack([np.cos(angles), np.sin(angles)])
                x = (fan.apex + self._radii(fan)[:, None, None] * units).reshape(-1, 2)
                x = x[self._belong(k, x)]
                found.append(self._clear(x, 0.45 * self._in_fans(x)[k]))
        return np.vstack(found)

    def on_tree(self, rings: Floats) -> Floats:
        """The corners of a quadtree's squares, outside the fans. The origin is one of them."""
        side, found = 2.0 ** np.ceil(np.log2(np.abs(self._segments).max())), []
        quarters = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
        corners = side * (quarters - 1.0)
        while len(corners):
            found.append(corners)
            corners = corners[
                shapely.intersects(self._area, shapely.box(*corners.T, *(corners + side).T))
            ]
            corners, side = corners[self._size(corners + side / 2) < side / 1.42], side / 2
            corners = (corners[:, None] + side * quarters).reshape(-1, 2)
        x = np.unique(np.concatenate(found), axis=0)
        x = x[self._in_fans(x).min(axis=0, initial=np.inf) > self._size(x)]
        x = self._clear(x, 0.45 * self._size(x))
        return x[KDTree(rings).query(x)[0] > 0.6 * self._size(x)]


def _keys(pairs: Ints) -> Ints:
    return pairs.min(axis=1).astype(np.int64) * 2**32 + pairs.max(axis=1)


def _sides(triangles: Ints) -> Ints:
    """Side 3 k + j lies opposite vertex j of triangle k."""
    return triangles[:, [[1, 2], [2, 0], [0, 1]]].reshape(-1, 2)


def _conforming(area: shapely.Polygon, pieces: Floats, inner: Floats) -> tuple[Floats, Ints, Ints]:
    """A Delaunay triangulation, with the pieces of segments split until each is an edge."""
    low, high = pieces.min(axis=(0, 1)), pieces.max(axis=(0, 1))
    frame = (low + high) / 2 + (high - low).max() * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1.1]])
    for attempt in range(24):
        x, ends = np.unique(pieces.reshape(-1, 2), axis=0, return_inverse=True)
        x, fixed = np.vstack([x, inner, frame]), _keys(ends.reshape(-1, 2))
        triangles = Delaunay(x).simplices
        if (present := np.isin(fixed, _keys(_sides(triangles)))).all():
            if attempt > 12 or not len(more := _under_ears(area, x, triangles, fixed)):
                return x, triangles, fixed
            inner = np.vstack([inner, more])
            continue
        start, end = pieces[~present].swapaxes(0, 1)
        # Lengths of a power of two, from the busier end, make the pieces in a sharp corner match.
        counts = np.bincount(ends.ravel())[ends.reshape(-1, 2)[~present]]
        lengths = np.hypot(*(end - start).T)
        t = 2.0 ** np.round(np.log2(lengths / 2)) / lengths
        t = np.where(counts[:, 0] >= counts[:, 1], t, 1 - t)[:, None]
        middle = (1 - t) * start + t * end
        pieces = np.concatenate(
            [pieces[present], np.stack([start, middle], 1), np.stack([middle, end], 1)]
        )
    raise errors.ValueError(
        "Two lines of the ground run too close together to be meshed. Make them meet, or move them "
        "apart."
    )


def _under_ears(area: shapely.Polygon, x: Floats, triangles: Ints, fixed: Ints) -> Floats:
    """An extra point inside each obtuse corner with only one triangle, which would be too weak."""
    is_fixed = np.isin(_keys(_sides(triangles)), fixed).reshape(-1, 3)
    ears = is_fixed.sum(axis=1) == 2
    tips = x[triangles[ears][~is_fixed[ears]]]
    arms = x[triangles[ears][is_fixed[ears]]].reshape(-1, 2, 2) - tips[:, None]
    lengths = np.linalg.norm(arms, axis=2, keepdims=True)
    inward = (arms / lengths).sum(axis=1)
    spread = np.linalg.norm(inward, axis=1, keepdims=True)
    points = tips + 0.7 * lengths.min(axis=1) * inward / np.maximum(spread, GRID)
    inside = shapely.contains_xy(area, *x[triangles[ears]].mean(axis=1).T)
    return points[inside & shapely.contains_xy(area, *points.T) & (spread[:, 0] < 1.3)]


def _crossed(x: Floats, triangles: Ints, fixed: Ints) -> tuple[Floats, Ints]:
    """Pair triangles into quadrilaterals, the squarest first, and cut those by both diagonals."""
    sides = _sides(triangles)
    keys = _keys(sides)
    order = np.argsort(keys, kind="stable")
    shared = np.flatnonzero((np.diff(keys[order]) == 0) & ~np.isin(keys[order[1:]], fixed))
    one, other = order[shared], order[shared + 1]
    quads = np.column_stack(
        [sides[one, 0], triangles.flat[one], sides[one, 1], triangles.flat[other]]
    )
    a, b, c, d = x[quads].swapaxes(0, 1)
    shares = np.linalg.solve(np.stack([c - a, b - d], axis=2), (b - a)[..., None])[..., 0]
    edges = np.roll(x[quads], 1, axis=1) - x[quads]
    edges /= np.linalg.norm(edges, axis=2, keepdims=True)
    skew = np.abs((edges * np.roll(edges, 1, axis=1)).sum(axis=2)).max(axis=1).round(6)
    fit = np.flatnonzero((np.abs(shares - 0.5) < 0.3).all(axis=1) & (skew < 0.8))
    paired, chosen = np.zeros(len(triangles), dtype=bool), []
    for k in fit[np.argsort(skew[fit], kind="stable")]:
        if not paired[pair := [one[k] // 3, other[k] // 3]].any():
            paired[pair] = True
            chosen.append(k)
    quads, centres = quads[chosen], (a + shares[:, :1] * (c - a))[chosen]
    numbers = np.broadcast_to(len(x) + np.arange(len(quads))[:, None], quads.shape)
    cut = np.stack([quads, np.roll(quads, 1, axis=1), numbers], axis=2).reshape(-1, 3)
    return np.vstack([x, centres]), np.vstack([triangles[~paired], cut])
