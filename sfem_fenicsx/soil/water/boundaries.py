"""Where water enters and leaves the ground. Every condition is a source at the vertices.

At an open vertex the pressure head ψ cannot exceed that outside, which is zero in the air. Under
water it cannot fall below it either. A stiff conductance β enforces both limits, so the solution
finds the seepage faces, and the places where rain runs off, by itself.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import shapely
import ufl
from dolfinx import fem, mesh
from scipy.spatial import KDTree

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Bools, Floats
from sfem_fenicsx.soil.grounds.boundary import BoundaryFacets, Mask
from sfem_fenicsx.soil.grounds.supports import Supports
from sfem_fenicsx.soil.loads.hydrographs import Hydrograph
from sfem_fenicsx.soil.water.nodes import Nodes

_STIFF = 1e6  # β over the conductance of a cell


class WaterBoundaries:
    """The open boundaries of a ground, with their levels. Collective.

    Args:
        nodes: The ground's vertices.
        levels: The upstream and the downstream level.
        ditches: Further levels, by the range of x that each covers.
        drains: Lines of points, on which the pressure cannot rise above zero.
        sealed: Sides, tags and ranges of x on the surface, which no water crosses.
        rain: The rain on a unit of horizontal area.
        conductivity: The horizontal and the vertical one in each local cell at the medians, as
            rows.

    Attributes:
        outline: The ground's boundary facets.
        crest: The height that no level may exceed.
        upstream: The facets on which the upstream level acts.
        downstream: The open facets on the other side of the crest.
        sealed: The facets that no water crosses.
        waters: Each level, with the facets on which it acts.
        rain: The rain.
        dx: The measure of the cells in which `source` may act.
        inlet: One at the vertices of `upstream`, and otherwise zero.
        leakage: At each open vertex, the outflow through a unit area for a unit pressure head.
    """

    def __init__(
        self, nodes: Nodes, levels: Sequence[Hydrograph], ditches: Mapping[Any, Hydrograph],
        drains: Sequence[Any], sealed: Any, rain: Hydrograph, conductivity: Floats,
    ) -> None:  # fmt: skip
        ground, self._nodes, self.rain = nodes.ground, nodes, rain
        self.outline = outline = BoundaryFacets(ground)
        named, (x, *_, y) = ground.boundaries, outline.midpoints.T
        if {"inlet", "outlet"} <= set(named):
            self.upstream, self.downstream = (outline.mask(named[k]) for k in ("inlet", "outlet"))
            self.downstream |= outline.mask(named.get("exit", named["outlet"]))
            is_open, self.crest = self.upstream | self.downstream, np.inf
        else:
            self.crest = float(ground.bounds()[1, -1])
            is_open = ~Supports(outline, False).base & (np.abs(outline.normals[:, 1:-1]) < 0.5).all(
                1
            )
            for name in {"structure", "wall"} & set(named):
                is_open &= ~outline.mask(named[name])
            top = outline.corners[outline.corners[..., -1] > self.crest - ground.tolerance, 0]
            is_below = is_open & (y < self.crest - ground.tolerance)
            self.upstream = is_below & (x < (top.min() + top.max()) / 2)
            self.downstream = is_below & ~self.upstream
        is_open &= ~_sealed(outline, sealed)
        self.sealed = ~is_open
        self.upstream, self.downstream = self.upstream & is_open, self.downstream & is_open
        self.waters = list(zip(levels, (self.upstream, self.downstream), strict=True))
        for span, level in ditches.items():
            self.waters.append((level, _within(outline, span, "A ditch") & is_open))

        zones = np.full(len(nodes.x), -1)
        for k, (_, facets) in enumerate(self.waters):
            zones[self._at_nodes(facets) > 0] = k
        self._zones = [nodes.function(zones == k) for k in range(len(self.waters))]
        self.inlet = self._zones[0]
        is_outlet = (self._at_nodes(is_open) > 0) | _on_drains(nodes, drains)
        largest = conductivity.max(axis=0)[:, None]
        around = nodes.summed(largest) / nodes.summed(np.ones_like(largest))
        self._conductance = nodes.function(_STIFF * is_outlet * around / nodes.drop.x.array**2)
        for end in np.flatnonzero(ground.goes_on()[:, 0]):
            side = is_open & outline.mask(ground.plane(0, ground.bounds()[end, 0]))
            is_far = (self._at_nodes(side) > 0) & ~(self._at_nodes(is_open & ~side) > 0)
            beyond = self._at_nodes(_leakage_beyond(outline, side, conductivity)) / nodes.volumes
            self._conductance.x.array[is_far] = beyond[is_far]
        areas = np.maximum(self._at_nodes(outline.sizes), 1e-9 * outline.sizes.min())
        self.leakage = self._conductance.x.array * nodes.volumes / areas
        plan = is_open * outline.sizes * outline.normals[:, -1].clip(min=0)
        self._catchment = nodes.function(self._at_nodes(plan) / nodes.volumes)
        dofs, msh = nodes.space.dofmap.list, ground.mesh
        cells = np.flatnonzero(is_outlet[dofs].any(axis=1)).astype(np.int32)
        tags = mesh.meshtags(msh, msh.topology.dim, cells, 1)
        self.dx = nodes.dx(1, subdomain_data=tags)
        # A vertex starts to take in water as the level rises to it from the vertex below.
        heights = outline.corners[..., -1]
        rises = self._at_nodes(heights - heights.min(axis=1, keepdims=True), np.maximum)
        self._rise = nodes.function(np.maximum(rises, 1e-4 * nodes.drop.x.array))

    def _at_nodes(self, values: Any, combine: np.ufunc = np.add) -> Floats:
        """Share a value of each facet among its vertices, or combine those that they have."""
        corners, found = self.outline.corners, np.zeros(len(self._nodes.x))
        if np.ndim(values) == 1:
            values = np.outer(values, np.ones(corners.shape[1]) / corners.shape[1])
        points, inverse = np.unique(
            corners.reshape(-1, corners.shape[2]), axis=0, return_inverse=True
        )
        combine.at(totals := np.zeros(len(points)), inverse, values.ravel())
        tolerance = self._nodes.ground.tolerance
        distances, nearest = KDTree(points).query(self._nodes.x, distance_upper_bound=tolerance)
        found[np.isfinite(distances)] = totals[nearest[np.isfinite(distances)]]
        return found

    def source(self, head: fem.Function, time: Any) -> Any:
        """The water that enters a unit volume at each vertex. A `time` of None is the start."""
        nodes, crest = self._nodes, self._nodes.ground.coefficient("crest", min(self.crest, 1e30))
        levels = [ufl.min_value(x.at(time), crest) for x, _ in self.waters]
        pairs = zip(self._zones, levels, strict=True)
        depth = (
            sum(zone * (level - nodes.height + self._rise) for zone, level in pairs) - self._rise
        )
        # Vertices with no level have the depth −rise, which lets no water in.
        dry = ufl.conditional(
            ufl.gt(depth + self._rise, 0.0), depth * nodes.drop / self._rise, -1e30
        )
        least = ufl.conditional(ufl.gt(depth, 0.0), depth, dry)
        pressure = head - nodes.height
        lack = ufl.max_value(least - pressure, 0.0)
        excess = ufl.max_value(pressure - ufl.max_value(depth, 0.0), 0.0)
        return self._conductance * (lack - excess) + self._catchment * self.rain.at(time)


def _leakage_beyond(outline: BoundaryFacets, side: Mask, conductivity: Floats) -> Floats:
    """The flow through each facet of a side for a unit head, if the layers go on without end.

    The head dies away over the leakage length λ. Its square is ∫ kx R dy, where R is the vertical
    resistance up to the surface. That is exact for an aquifer under a blanket.
    """
    ground, found = outline.ground, np.zeros(len(side))
    if not side.any():
        return found
    inside = outline.midpoints[side] - 10 * ground.tolerance * outline.normals[side]
    cells = ground.cells_at(np.pad(inside, ((0, 0), (0, 3 - inside.shape[1]))))
    own = np.where(cells >= 0, np.pad(conductivity, ((0, 0), (0, 1)))[:, cells], 0.0)
    kx, ky = np.max(ground.mesh.comm.allgather(own), axis=0)
    heights = outline.corners[side, :, -1]
    thicknesses = outline.sizes[side] * np.ptp(heights) / outline.sizes[side].sum()
    order = np.argsort(-heights.mean(axis=1))
    resistances = (thicknesses / ky)[order]
    squared = (kx * thicknesses)[order] @ (np.cumsum(resistances) - resistances / 2)
    found[side] = kx * outline.sizes[side] / np.sqrt(squared)
    return found


def _within(outline: BoundaryFacets, span: Any, label: str) -> Mask:
    """The facets of the surface in a range of x."""
    if np.shape(span) != (2,):
        raise errors.ValueError(f"{label} needs a range of x, as (2.0, 8.0), but got {span!r}.")
    x, (low, high) = outline.midpoints[:, 0], sorted(span)
    slack = outline.ground.tolerance
    found = ~outline.down & (x >= low - slack) & (x <= high + slack)
    if not (found & outline.up).any():
        raise errors.ValueError(
            f"{label} from x = {low:g} to {high:g} covers no cell of the surface. Move it, or "
            "take smaller cells."
        )
    return found & (
        outline.up | (np.abs(x[:, None] - outline.ground.bounds()[:, 0]) > slack).all(1)
    )


def _sealed(outline: BoundaryFacets, given: Any) -> Mask:
    ground, found = outline.ground, np.zeros(len(outline.sizes), dtype=bool)
    for part in [given] if isinstance(given, str | int) else given:
        if isinstance(part, str) and part in ("left", "right"):
            found |= outline.mask(ground.plane(0, ground.bounds()[int(part == "right"), 0]))
        elif isinstance(part, str | int):
            found |= outline.mask(ground.facets(part))
        else:
            found |= _within(outline, part, "A sealed part")
    return found


def _on_drains(nodes: Nodes, drains: Sequence[Any]) -> Bools:
    """The vertices nearest to each point of each drain. In 3D a drain runs all along y."""
    found, comm = np.zeros(len(nodes.x), dtype=bool), nodes.ground.mesh.comm
    places = nodes.x[:, [0, -1]]
    for number, drain in enumerate(drains, start=1):
        points = np.atleast_2d(np.array(drain, dtype=float))
        if points.ndim != 2 or points.shape[1] != 2:
            raise errors.ValueError("drains must list lines of points, as [[(20, 0), (26, 0)]].")
        line = shapely.LineString(np.vstack([points, points[-1]]))
        along = shapely.get_coordinates(line.interpolate(np.linspace(0, 1, 2000), normalized=True))
        along = along if line.length else points[:1]
        distances, nearest = KDTree(places).query(along)
        is_inside = distances < 1.5 * nodes.drop.x.array[nearest]
        if np.any(comm.allgather(is_inside), axis=0).mean() < 0.9:
            raise errors.ValueError(f"Drain {number} lies outside the ground. Give (x, height).")
        is_nearest = is_inside & (distances <= np.min(comm.allgather(distances), axis=0))
        if is_nearest.any():
            found |= KDTree(places[nearest[is_nearest]]).query(places)[0] <= nodes.ground.tolerance
    return found
