"""The ground's outer facets as a whole, from which every rank draws the same conclusions."""

import numpy as np
import numpy.typing as npt
from dolfinx import mesh as meshes
from scipy.spatial import KDTree

from sfem_fenicsx.soil.grounds.ground import Ground
from sfem_fenicsx.soil.grounds.tags import Indices

Floats = npt.NDArray[np.float64]
Mask = npt.NDArray[np.bool_]
UPRIGHT = 1e-6
"""The upward part of a unit normal below which its facet is vertical."""


class BoundaryFacets:
    """The exterior facets of all ranks, taken as flat. Collective.

    Attributes:
        ground: The ground.
        corners: Their vertices, of shape `(facets, vertices, gdim)`.
        midpoints: The means of those.
        normals: Their outward unit normals.
        sizes: Their lengths or areas.
        up: Whether each faces upwards.
        down: Whether each faces downwards.
    """

    def __init__(self, ground: Ground) -> None:
        msh, dim = ground.mesh, ground.mesh.topology.dim
        self.ground, self._comm = ground, msh.comm
        self._own = meshes.exterior_facet_indices(msh.topology)
        links = msh.topology.connectivity(dim - 1, dim)
        msh.topology.create_connectivity(dim, dim)
        inner = meshes.compute_midpoints(msh, dim, links.array[links.offsets[self._own]])[:, :dim]
        vertices = 4 if msh.topology.cell_name() == "hexahedron" else dim
        x = self.corners = self._gathered(ground.corners(self._own)[:, :vertices])
        self._first = sum(self._comm.allgather(len(self._own))[: self._comm.rank])
        self.midpoints = x.mean(axis=1)
        if dim == 2:
            normals = (x[:, 1] - x[:, 0])[:, ::-1] * [1, -1]
        else:
            normals = np.cross(x[:, -1] - x[:, 0], x[:, 2] - x[:, 1]) / 2
        self.sizes = np.linalg.norm(normals, axis=1)
        outward = np.sign((normals * (self.midpoints - self._gathered(inner))).sum(axis=1))
        self.normals = normals * (outward / self.sizes)[:, None]
        sloping = np.abs(self.normals[:, -1]) > UPRIGHT
        self.up, self.down = (sloping & (s * self.normals[:, -1] > 0) for s in (1, -1))

    def mask(self, facets: Indices) -> Mask:
        """Which of the outer facets are among some local ones. Collective."""
        return self._gathered(np.isin(self._own, facets))

    def facets(self, mask: Mask) -> Indices:
        """The local indices of this rank's facets in a mask."""
        return self._own[mask[self._first : self._first + len(self._own)]]

    def any_inside(self, facets: Indices) -> bool:
        """Whether some local facets have soil on both sides. Collective."""
        topology = self.ground.mesh.topology
        owned = facets[facets < topology.index_map(topology.dim - 1).size_local]
        return bool(self._comm.allreduce(len(np.setdiff1d(owned, self._own))))

    def where(self, mask: Mask) -> str:
        """Where some facets lie, in words."""
        x = self.corners[mask].reshape(-1, self.corners.shape[2])
        ends = [", ".join(f"{at + 0.0:.7g}" for at in end) for end in (x.min(0), x.max(0))]
        return f"between ({ends[0]}) and ({ends[1]})"

    def touching(self, mask: Mask, others: Mask) -> Mask:
        """Which facets of `mask` share a vertex with a facet of `others`."""
        found = np.zeros_like(mask)
        if mask.any() and others.any():
            tree = KDTree(self.corners[others].reshape(-1, self.corners.shape[2]))
            near = tree.query(self.corners[mask], distance_upper_bound=self.ground.tolerance)[0]
            found[mask] = np.isfinite(near).any(axis=1)
        return found

    def soil_beyond(self, mask: Mask, sign: int) -> Mask:
        """Which facets of `mask` have soil above (+1) or below (−1) a point just outside them."""
        found, exits = np.zeros_like(mask), self.corners[self.up if sign > 0 else self.down]
        if not mask.any() or not len(exits):
            return found
        step = 1e-3 * self.sizes[mask] ** (1 / (self.normals.shape[1] - 1))
        points = self.midpoints[mask] + step[:, None] * self.normals[mask]
        if exits.shape[1] == 4:
            exits = np.concatenate([exits[:, :3], exits[:, 1:]])
        # A vertical ray that meets soil leaves it again, through a facet that faces its way.
        centres = exits[..., :-1].mean(axis=1)
        radii = np.linalg.norm(exits[..., :-1] - centres[:, None], axis=2).max(axis=1)
        near = KDTree(points[:, :-1]).query_ball_point(centres, 1.001 * radii)
        point = np.concatenate([np.array(some, dtype=int) for some in near])
        x = exits[np.arange(len(exits)).repeat([len(some) for some in near])] - points[point, None]
        edges = x[:, 1:] - x[:, :1]
        shares = np.linalg.solve(edges[..., :-1].transpose(0, 2, 1), -x[:, 0, :-1, None])[..., 0]
        inside = (shares >= -1e-9).all(axis=1) & (shares.sum(axis=1) <= 1 + 1e-9)
        heights = x[:, 0, -1] + (shares * edges[..., -1]).sum(axis=1)
        found[np.flatnonzero(mask)[point[inside & (sign * heights > 0)]]] = True
        return found

    def _gathered(self, own: npt.NDArray[np.generic]) -> npt.NDArray:
        return np.concatenate(self._comm.allgather(own))
