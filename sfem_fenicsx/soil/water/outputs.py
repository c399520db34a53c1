"""The exit height and the phreatic line, from the heads at the vertices."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from scipy.spatial import KDTree

from sfem_fenicsx.outputs.base import Batched, Output, sole_unknown
from sfem_fenicsx.outputs.requests import Derived, PointValue
from sfem_fenicsx.results.record import Axis
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.soil.water.boundaries import WaterBoundaries
from sfem_fenicsx.soil.water.nodes import Nodes

_STATIONS = 61


class Vertical(NamedTuple):
    """Where a vertical line crosses the edges of a plane mesh on one rank, from the bottom up.

    Attributes:
        heights: The height of each crossing.
        dofs: The two vertices of its edge.
        weights: The weights of those vertices.
    """

    heights: Floats
    dofs: Ints
    weights: Floats

    @classmethod
    def at(cls, nodes: Nodes, x: float) -> "Vertical":
        """The crossings at x, or just beside it."""
        cells, (low, high) = nodes.space.dofmap.list, nodes.ground.bounds()[:, 0]
        x = np.clip(x + 3 * (slack := nodes.ground.tolerance), low + 3 * slack, high - 3 * slack)
        sides = (
            [[0, 1], [1, 2], [2, 0]] if cells.shape[1] == 3 else [[0, 1], [1, 3], [3, 2], [2, 0]]
        )
        edges = cells[:, sides].reshape(-1, 2)
        edges = np.unique(np.sort(edges[(nodes.x[edges, 0] - x).prod(axis=1) < 0]), axis=0)
        weights = np.abs(nodes.x[edges[:, ::-1], 0] - x)
        weights /= weights.sum(axis=1, keepdims=True)
        order = np.argsort(heights := (weights * nodes.x[edges, 1]).sum(axis=1))
        return cls(heights[order], edges[order], weights[order])


class PhreaticLine(Output):
    """The height of the highest saturated soil along a section. Where it is dry, the base's."""

    def __init__(self, nodes: Nodes, head: fem.Function) -> None:
        x = np.linspace(nodes.ground.extent[0, 0], nodes.ground.extent[1, 0], _STATIONS)
        self._head, self._verticals = head, [Vertical.at(nodes, at) for at in x]
        self.definition, self.shape, self.axis = [head], x.shape, Axis("x", x)
        longest = max(len(line.heights) for line in self._verticals)
        padded = (
            [y[np.arange(longest + 1).clip(max=len(y) - 1)] for y in x] for x in self._verticals
        )
        self._heights, self._dofs, self._weights = map(np.array, zip(*padded, strict=True))

    def _lines(self, heads: Floats) -> Floats:
        """A row for each row of heads."""
        heads = (heads[:, self._dofs] * self._weights).sum(axis=-1)
        is_wet = heads[..., :-1] >= self._heights[:, :-1] - 1e-5 * np.ptp(self._heights)
        top = (is_wet * np.arange(is_wet.shape[-1])).argmax(axis=-1)[..., None]
        heights = np.broadcast_to(self._heights, heads.shape)
        (low, high), (below, above) = (
            [np.take_along_axis(x, top + k, axis=-1)[..., 0] for k in (0, 1)]
            for x in (heights, heads - heights)
        )
        share = below.clip(min=0) / (np.abs(below) + np.abs(above) + 1e-300)
        return (low + share * (high - low)).round(8)

    def __call__(self) -> Floats:
        return self._lines(self._head.x.array[None])[0]

    def batched(self, unknowns: Sequence[fem.Function]) -> Batched | None:
        if (found := sole_unknown(self._head, unknowns)) is None:
            return None
        own = found[1]
        return Batched(
            lambda _, x, samples: self._lines(np.concatenate(x[:, own].mT)[:samples]),
            own.start + np.unique(self._dofs),
        )


def exit_height(nodes: Nodes, boundaries: WaterBoundaries, head: fem.Function) -> Any:
    """The output that is the highest point at which the downstream side is wet."""
    corners = boundaries.outline.corners[boundaries.downstream]
    heights = corners[..., -1]
    ends = np.take_along_axis(corners, heights.argsort(axis=1)[:, [0, -1], None], axis=1)
    ends = ends[np.ptp(heights, axis=1) > nodes.ground.tolerance] if np.ptp(heights) else ends[:1]
    points, pairs = np.unique(ends.reshape(-1, ends.shape[2]), axis=0, return_inverse=True)
    own = np.c_[nodes.x, nodes.drop.x.array, boundaries.leakage]
    every = np.concatenate(nodes.ground.mesh.comm.allgather(own))
    drops, leakage = every[KDTree(every[:, :-2]).query(points)[1], -2:].T
    (lower, upper), below = pairs.reshape(-1, 2).T, np.arange(len(points))
    below[upper] = lower
    triples = np.array([below[lower], lower, upper])
    function = functools.partial(_highest_wet, points[:, -1], drops, leakage, triples)
    return Derived(function, [PointValue(head, point) for point in points])


def _highest_wet(
    heights: Floats, drops: Floats, leakage: Floats, triples: Ints, *heads: float
) -> float:
    """The exit point, from each facet's two ends and the vertex below them.

    The outflow vanishes as the root of the distance to that point. Where that cannot be seen, the
    wet part reaches as far above a saturated vertex as the next one is saturated.
    """
    pressures = np.array(heads) - heights
    (y0, y1, y2), relative = heights[triples], (pressures / drops)[triples]
    first, second, _ = ((leakage * pressures) ** 2)[triples]
    is_seeping = ((relative[:2] > 0) & (relative[:2] < 1e-3)).all(axis=0) & (first > second)
    reach = np.minimum((y1 - y0) * second / np.where(is_seeping, first - second, 1.0), y2 - y1)
    tops = y1 + np.where(is_seeping, reach, (1 + relative[2]).clip(0, 1) * (y2 - y1))
    return float(tops[relative[1] > -1e-3].max(initial=y1.min()))
