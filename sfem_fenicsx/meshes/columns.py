"""Vertical lines up through a plane mesh, as for the weight of the soil above a point."""

import numpy as np
import shapely
from scipy import sparse

from sfem_fenicsx.runtime.arrays import Bools, Floats


class Columns:
    """The lines that rise from some points, none of which may pass through a vertex.

    Args:
        corners: The vertices of convex cells in order, with shape `(cells, vertices, 2)`. Side j of
            a cell runs from its vertex j + 1 to its vertex j + 2.
        points: The lower ends, with shape `(points, 2)`.

    Attributes:
        lengths: The length of each line in each cell.
    """

    def __init__(self, corners: Floats, points: Floats) -> None:
        cells, vertices = corners.shape[:2]
        ends = np.stack([np.roll(corners, -k, axis=1) for k in (1, 2)], axis=2).reshape(-1, 2, 2)
        tops = np.column_stack([points[:, 0], np.full(len(points), corners[..., 1].max())])
        lines = shapely.linestrings(np.stack([points, tops], axis=1))
        line, side = shapely.STRtree(shapely.linestrings(ends)).query(lines)
        (x0, y0), (x1, y1) = ends[side].transpose(1, 2, 0)
        x, y = points[line].T
        share = (x - x0) / np.where(x1 == x0, 1.0, x1 - x0)
        rise = y0 + share * (y1 - y0) - y
        met = ((x0 <= x) != (x1 <= x)) & (rise > 0)
        spans = ends[:, 1] - ends[:, 0]
        turns = np.sign(np.linalg.det(spans.reshape(cells, vertices, 2)[:, :2]))
        upward = -np.sign(spans[side[met], 0]) * turns[side[met] // vertices]
        entries = upward * rise[met], (line[met], side[met] // vertices)
        self.lengths = sparse.csr_array(entries, (len(points), cells))
        self._exits = [array[met][upward > 0] for array in (line, side, share)]

    def exits(self, sides: Bools) -> sparse.csr_array:
        """Interpolates values at the ends of each side to where lines leave through `sides`."""
        line, side, share = (array[sides[self._exits[1]]] for array in self._exits)
        entries = np.append(1 - share, share), (np.tile(line, 2), np.append(2 * side, 2 * side + 1))
        return sparse.csr_array(entries, (self.lengths.shape[0], 2 * len(sides)))
