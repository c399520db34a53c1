"""Two zones under the surface: a skin that may not slide, and cracks that are full of water.

Each is fixed once, with every input at its median, by functions that are linear in each cell.
"""

from typing import NamedTuple

import numpy as np
import shapely
from scipy.spatial import KDTree

from sfem_fenicsx.problems.limit.body import Body
from sfem_fenicsx.problems.limit.loads.samples import Sample
from sfem_fenicsx.runtime.arrays import Floats

_SLOPING = np.tan(np.radians([1.0, 70.0]))  # the gradients of the faces that have a skin
_LEVEL, _STEEP = np.tan(np.radians(15.0)), np.cos(np.radians(40.0))
_MOST_PRESSURE = 0.55  # in a crack, as a share of the weight above. More would lift light soil.


class Skin(NamedTuple):
    """The soil above the least depth of a slide.

    The force that drives the upper half down the face is moved to the lower half. A shallow slide
    then has less to drive it, while a deep one carries both halves, and feels the same force.

    Attributes:
        depths: The depth of each cell's vertices over the least depth. It is two off the slopes.
        tangents: The direction of the face above each cell.
        thickness: The least depth.
    """

    depths: Floats
    tangents: Floats
    thickness: float

    @classmethod
    def of(cls, cells: Body, depths: Floats, thickness: float) -> "Skin":
        """The skin of a body, from the depths of its cells' vertices."""
        gradients = _surface_gradients(cells, depths)
        is_sloping = np.digitize(np.abs(gradients), _SLOPING) == 1
        tangents = np.column_stack([1 + 0 * gradients, gradients]) / np.hypot(1, gradients)[:, None]
        return cls(np.where(is_sloping[:, None], depths / thickness, 2.0), tangents, thickness)

    def shift(self, body: Body, force: Floats) -> Floats:
        """The body force that moves the driving part of the effective `force` in each triangle."""
        depths, tangents = (
            body.at_vertices(self.depths).mean(axis=1),
            self.tangents[body.pieces.cells],
        )
        upper, lower = depths < 0.5, (depths >= 0.5) & (depths < 1)
        shift, middles = np.zeros_like(force), body.x[body.triangles].mean(axis=1)
        shift[upper] = -((force * tangents).sum(axis=1, keepdims=True) * tangents)[upper]
        if upper.any():
            above = KDTree(middles[upper]).query(middles[lower] + [0, self.thickness / 2])[1]
            shift[lower] = -shift[upper][above]
        return shift


class WetCracks(NamedTuple):
    """Water that fills the cracks in level ground, down to Rankine's depth.

    A crack within half its depth of a steep face drains, and one at its full depth from it does
    not. Otherwise any thin slab at the face would be pushed over.

    Attributes:
        zone: A value at each cell's vertices that is negative where the cracks reach.
        pressure: The water's pressure at each cell's vertices.
    """

    zone: Floats
    pressure: Floats

    @classmethod
    def of(
        cls, cells: Body, depths: Floats, stress: Floats, soil: Sample, water: float
    ) -> "WetCracks":
        """The cracks, from the depth and the overburden at each vertex, and water's unit weight."""
        zone = stress - 2 * soil.cohesion * np.tan(
            np.radians(45 + soil.friction_angle[:, None] / 2)
        )
        zone[np.abs(_surface_gradients(cells, depths)) > _LEVEL] = 1.0
        pressure = np.minimum(water * depths, _MOST_PRESSURE * stress)
        x, deepest = cells.x[cells.triangles, 0], depths[zone < 0].max(initial=0.0)
        steep = shapely.multilinestrings(
            cells.x[cells.ends[cells.bare & (cells.normals[:, 1] < _STEEP)]]
        )
        for left, low, right, high in shapely.bounds(shapely.get_parts(shapely.line_merge(steep))):
            if reach := min(deepest, high - low):
                pressure *= (2 * np.abs(x - x.clip(left, right)) / reach - 1).clip(0, 1)
        return cls(zone, pressure)

    def on(self, body: Body) -> Floats:
        """The pressure at the vertices of a body's triangles."""
        inside = body.at_vertices(self.zone).mean(axis=1, keepdims=True) < 0
        return inside * body.at_vertices(self.pressure)


def _surface_gradients(cells: Body, depths: Floats) -> Floats:
    return np.einsum("tk,tk->t", depths, cells.gradients[..., 0])
