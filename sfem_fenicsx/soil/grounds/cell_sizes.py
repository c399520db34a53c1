"""How fine the triangles of a section must be for its bounds to lie close together.

Cells are a tenth of a slope's height along its face, and a fourteenth of a footing's width at its
edges. They grow by a tenth of the distance from there. Toes and footings' edges have fans.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely

from sfem_fenicsx.meshes.triangulation import Fan
from sfem_fenicsx.runtime.arrays import Floats

_TOE = np.radians(8.0)  # the least turn of the surface that gets a fan


class _Feature(NamedTuple):
    place: Any  # a geometry
    size: float  # of the cells there
    reach: float  # how far they keep that size
    floor: float = -np.inf  # the height below which they grow fast


class CellSizes:
    """The sizes for a surface with some footings, or else one size for all cells outside the fans.

    Args:
        surface: The points of the surface.
        depth: The ground's largest thickness.
        footings: The two edges of each, of shape `(footings, 2, 2)`.
        uniform: One size for all cells outside the fans, or None to grade them.
        largest: The size beyond which graded cells do not grow.
        span: The range of x that was described. Beyond it the cells grow fast.
        coarsening: A factor on the graded sizes.

    Attributes:
        least: The smallest size outside the fans.
        origin: A point at which to anchor the grid.
        fans: At the singular points.
    """

    def __init__(
        self, surface: Floats, depth: float, footings: Floats, uniform: float | None,
        largest: float, span: Floats, coarsening: float,
    ) -> None:  # fmt: skip
        uniform = uniform and min(uniform, max(depth, np.ptp(span)))
        self._uniform, self._largest, self._span = uniform, largest, span
        self._coarsening = coarsening
        self._features, self.fans = list[_Feature](), list[Fan]()
        relief = np.ptp(surface[:, 1])
        outline = shapely.get_coordinates(shapely.LineString(surface).simplify(0.02 * relief))
        for edges in footings:
            width = edges[1, 0] - edges[0, 0]
            floor = edges[0, 1] - 1.8 * width
            self._features.append(
                _Feature(shapely.MultiPoint(edges), width / 14, 0.4 * width, floor)
            )
            for edge in edges[(edges[:, 0] > surface[0, 0]) & (edges[:, 0] < surface[-1, 0])]:
                self._add_fan(edge, width / 14, 0.06, 10.0)
        for face in _faces(outline):
            height = min(max(np.ptp(face[:, 1]), relief / 4), 2 * depth)
            self._features.append(_Feature(shapely.LineString(face), height / 10, 0.15 * height))
        turns = np.diff(np.arctan2(*np.diff(outline, axis=0).T[::-1]))
        toes = list(outline[1:-1][turns > _TOE])
        toes += [
            a for a, b in (outline[:2], outline[:-3:-1]) if b[1] - a[1] > _TOE * abs(b[0] - a[0])
        ]
        for toe in toes:
            self._add_fan(toe, float(self._graded(toe[None])[0]), 0.2, 15.0)
        if not self._features:
            level = shapely.LineString(np.column_stack([span, surface[[0, -1], 1]]))
            self._features.append(
                _Feature(
                    level,
                    min(depth / 10, max(np.ptp(span) / 24, depth / 50)),
                    depth if np.ptp(span) < 2.4 * depth else 0.0,
                )
            )
        self.least = uniform or min(
            largest, *(coarsening * feature.size for feature in self._features)
        )
        self.origin = (
            footings[0].mean(axis=0) if len(footings) else outline[np.argmax(outline[:, 1])]
        )

    def _add_fan(self, apex: Floats, size: float, first: float, degrees: float) -> None:
        coarser = self._uniform / size if self._uniform else self._coarsening**1.5
        angle = np.radians(np.clip(degrees * np.sqrt(coarser), 7.5, 30.0))
        if not any(np.hypot(*(fan.apex - apex)) < 2 * fan.first for fan in self.fans):
            self.fans.append(Fan(apex, first * size * min(coarser, 10), angle, 1 + 1.72 * angle))

    def _graded(self, x: Floats) -> Floats:
        points = shapely.points(x)
        sizes = [
            size + 0.1 * np.maximum(shapely.distance(place, points) - reach, 0)
            + 0.3 * np.maximum(floor - x[:, 1], 0)
            for place, size, reach, floor in self._features
        ]  # fmt: skip
        return np.min(sizes, axis=0)

    def __call__(self, x: Floats) -> Floats:
        """The size at some points."""
        beyond = np.abs(x[:, 0] - x[:, 0].clip(*self._span))
        return (
            self._uniform or np.minimum(self._coarsening * self._graded(x), self._largest)
        ) + 0.5 * beyond

    def count(self) -> float:
        """Roughly how many triangles the grading makes, at the least."""
        if self._uniform is not None:
            return 0.0
        return sum(20 * feature.place.length / feature.size for feature in self._features)


def _faces(outline: Floats) -> Sequence[Floats]:
    """The stretches that rise, and those that fall, leaving out what is nearly level."""
    steps = np.diff(outline, axis=0)
    angles = np.arctan2(steps[:, 1], steps[:, 0])
    kinds = np.sign(angles) * (np.abs(angles) > 0.2 * np.abs(angles).max())
    runs = (
        list(run) for kind, run in itertools.groupby(range(len(steps)), kinds.__getitem__) if kind
    )
    return [outline[run[0] : run[-1] + 2] for run in runs]
