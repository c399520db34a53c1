"""The vertical stress from whatever lies above each vertex of the cells."""

import numpy as np
from scipy import sparse

from sfem_fenicsx.meshes.columns import Columns
from sfem_fenicsx.problems.limit.body import Body
from sfem_fenicsx.runtime.arrays import Floats

_ASIDE = 1e-6  # the relative offset that keeps a vertical line clear of the vertices
_STEEPEST = 0.4  # sin² θ


class Overburden:
    """Linear maps to the vertices of the cells. Soil under a footing counts as the soil beside it.

    Args:
        body: The body on the undivided cells of the mesh.

    Attributes:
        of_soil: Maps the unit weight of each cell to the stress.
        of_water: Maps the pressure of standing water at both ends of each side to the stress.
    """

    def __init__(self, body: Body) -> None:
        corners = body.x[body.triangles]
        points = (corners + _ASIDE * (corners.mean(axis=1, keepdims=True) - corners)).reshape(-1, 2)
        columns = Columns(corners, points)
        self.of_soil, self.of_water = columns.lengths, columns.exits(body.bare)
        if body.strip is not None:
            under = body.x[body.ends[body.under]].reshape(-1, 2)
            edges = under[[under[:, 0].argmin(), under[:, 0].argmax()]]
            offsets = _ASIDE * np.ptp(edges[:, 0]) * np.array([(-1, -10), (1, -10)])
            beside = Columns(corners, edges + offsets)
            in_soil = beside.lengths.sum(axis=1) > 0
            below = columns.exits(body.footing_fractions > 0).sum(axis=1)
            shares = sparse.csr_array(np.outer(below, in_soil / max(in_soil.sum(), 1)))
            self.of_water = columns.exits(body.bare & (body.footing_fractions == 0))
            self.of_soil = self.of_soil + shares @ beside.lengths
            self.of_water = self.of_water + shares @ beside.exits(body.bare)
        to_vertices = (np.eye(3) - _ASIDE / 3) / (1 - _ASIDE)
        self.of_soil = (
            sparse.kron(sparse.eye_array(len(corners)), to_vertices, "csr") @ self.of_soil
        )

    @property
    def depths(self) -> Floats:
        """The thickness of the soil above each vertex, with shape `(cells, 3)`."""
        return self.of_soil.sum(axis=1).reshape(-1, 3)

    def holding_shares(self, body: Body) -> Floats:
        """The share of each vertex's overburden that holds a face down, with shape `(cells, 3)`.

        Soil under a face at the angle θ presses on it with cos² θ of its weight. A steep face
        drains sideways, and counts as one of 39°.
        """
        tilts = self.of_water @ np.minimum(body.normals[:, 0] ** 2, _STEEPEST).repeat(2)
        return 1 - tilts.reshape(-1, 3)

    def stresses(self, weight: Floats, pond: Floats) -> Floats:
        """The array `overburden` of a `CellSample`."""
        parts = self.of_soil @ weight, self.of_water @ pond.ravel()
        return np.hstack([x.reshape(-1, 3) for x in parts])

    def pull_back(self, derivatives: Floats) -> tuple[Floats, Floats]:
        """Convert derivatives with respect to `stresses` to those for its two arguments."""
        soil, water = (x.ravel() for x in np.hsplit(derivatives, 2))
        return soil @ self.of_soil, (water @ self.of_water).reshape(-1, 2)
