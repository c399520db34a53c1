"""The grid lines of a `Stratum` that meshes itself.

At a distance r from a footing's edge a cell's size is about a L (r / L)^(2/3), where L is the
footing's scale; far away it grows like r. The constants were fitted to give elements of degree 2
their stated accuracy with the fewest cells.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sfem_fenicsx.runtime.arrays import Bools, Floats
from sfem_fenicsx.soil.grounds.grading import Size, across_layers, beyond, graded_lines

# The factor a in 2D and 3D, at some Poisson's ratios. Soil that keeps its volume locks large cells.
_RATIOS = np.array([0.3, 0.4, 0.45, 0.49, 0.499])
_COARSENESS = {2: [0.9, 0.85, 0.75, 0.55, 0.41], 3: [1.2, 1.15, 1.05, 0.85, 0.7]}
_ENDLESS = {2: 50.0, 3: 3.0}  # depths beyond the loads. A stiff crust spreads a strip's load far.
_BLUNT = 0.02  # of its scale, from which a fill's edge is graded. Its stress is bounded.
COLUMNS = 12


@dataclass(frozen=True)
class Layout:
    """What the lines must follow. The last axis is the depth.

    Attributes:
        size: The size of the ground, as it is described.
        endless: Whether it goes on beyond the lower and the upper end of each horizontal axis.
        boxes: The lowest and the highest corner of each footing, as rows.
        depths: The depth of each footing's underside.
        edges: The values of x at which a fill begins, ends or bends.
        faces: The depths of the top, the contacts and the base.
    """

    size: Floats
    endless: Bools
    boxes: Sequence[Floats]
    depths: Sequence[float]
    edges: Floats
    faces: Floats

    def lines(
        self,
        poisson_ratio: float,
        rows: Sequence[int],
        columns: int | None,
        largest: float,
        heights: Size,
    ) -> list[Floats]:
        """The lines of each axis. The arguments are those of a `Stratum`."""
        size, dim, slack = self.size, len(self.size), 1e-8 * self.size.max()
        bounds = self._bounds()
        singular = self._singular_points(bounds, slack)
        a = np.interp(-np.log(0.5 - poisson_ratio), -np.log(0.5 - _RATIOS), _COARSENESS[dim])
        if singular[-1]:
            longest = np.maximum(size, size[-1]) / 2
        else:
            longest, columns = np.maximum(size.min() / 4, size / 32), columns or COLUMNS
        found = []
        for axis, points in enumerate(singular):
            is_depth = axis == dim - 1
            faces = self.faces if is_depth else np.array([0.0, size[axis]])
            limits = [
                _near_edges(points, 0.8 * a if is_depth else a, slack),
                across_layers(faces, rows if is_depth else [columns or 1]),
                _within(size[axis], min(longest[axis], largest)),
                *([heights] if is_depth else []),
            ]
            if max(rows) > 1 and dim == 2:
                limits.append(_for_drainage(points, size[-1], is_depth))
            through = [*faces, *(at for at, *_ in points)]
            through += list(self.depths if is_depth else bounds[:, axis])
            found.append(graded_lines(through, _least_of(limits), slack))
        return found

    def _bounds(self) -> Floats:
        """The lowest and the highest corner of the mesh's plan."""
        plan = np.array([0 * self.size[:-1], self.size[:-1]])
        loaded = plan if len(self.edges) or not self.boxes else np.concatenate(self.boxes)
        reach = _ENDLESS[len(self.size)] * self.size[-1]
        far = np.array([loaded.min(axis=0) - reach, loaded.max(axis=0) + reach])
        is_farther = (far - plan) * [[-1], [1]] > 0.1 * self.size[-1]
        return np.where(self.endless & is_farther, far, plan)

    def _singular_points(self, bounds: Floats, slack: float) -> list[list[tuple[float, ...]]]:
        """For each axis, each point with its scale, and the share of that by which it is blunt."""
        plan, depth = np.ptp(bounds, axis=0), self.size[-1]
        covered = sum(np.ptp(box, axis=0).prod() for box in self.boxes) / plan.prod()
        gap = max(1 - covered, 1e-3) * plan.min()  # through which the soil can heave
        found: list[list[tuple[float, ...]]] = [[] for _ in self.size]
        for box, underside in zip(self.boxes, self.depths, strict=True):
            free = (box > bounds[0] + slack) & (box < bounds[1] - slack)
            # A side is a plane of symmetry, so a footing that reaches it is half of a wider one.
            widths = np.ptp(box, axis=0) * np.where(free.all(axis=0), 1, 2)
            scale = 1 / (1 / widths[free.any(axis=0)].min(initial=np.inf) + 2.5 / depth + 0.5 / gap)
            for end, axis in zip(*np.nonzero(free), strict=True):
                found[axis].append((box[end, axis], scale, 0.0))
                found[-1].append((underside, scale, 0.0))
        scale = 1 / (1 / (np.ptp(self.edges) or np.inf) + 2.5 / depth) if len(self.edges) else 0.0
        for at in self.edges[
            (self.edges > bounds[0, 0] + slack) & (self.edges < bounds[1, 0] - slack)
        ]:
            found[0].append((at, scale, _BLUNT))
            found[-1].append((0.0, scale, _BLUNT))
        return found


def _near_edges(points: list[tuple[float, ...]], factor: float, slack: float) -> Size:
    at, scales, blunt = np.reshape(points, (-1, 3)).T

    def size(x: Floats) -> Floats:
        r = (np.abs(x[:, None] - at) + 1e-3 * slack) / scales + blunt
        sizes = scales * (factor * r ** (2 / 3) + min(factor, 0.9) * np.minimum(0.15 * r**1.5, r))
        return sizes.min(axis=1, initial=np.inf)

    return size


def _for_drainage(points: list[tuple[float, ...]], depth: float, is_depth: bool) -> Size:
    """A linear pore pressure needs cells that grow more slowly, until it has died away."""
    at, scales, _ = np.reshape(points, (-1, 3)).T
    first, growth = (0.05, 0.2) if is_depth else (0.15, 0.35)

    def size(x: Floats) -> Floats:
        r = np.abs(x[:, None] - at)
        return (first * scales + growth * r + (r - depth).clip(min=0)).min(axis=1, initial=np.inf)

    return size


def _within(length: float, largest: float) -> Size:
    def size(x: Floats) -> Floats:
        return 1.5 * beyond(x, 0.0, length) + largest

    return size


def _least_of(sizes: list[Size]) -> Size:
    return lambda x: np.array([size(x) for size in sizes], dtype=float).min(axis=0)
