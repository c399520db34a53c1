"""The lines and polygons that draw a ground, or in 3D a section through it along x."""

import contextlib
import numbers
from typing import Any

import numpy as np
import shapely
from dolfinx import fem
from dolfinx import mesh as meshes

from sfem_fenicsx.meshes.sections import cut
from sfem_fenicsx.soil.grounds.boundary import BoundaryFacets, Floats, Mask
from sfem_fenicsx.soil.grounds.dam import DamFoundation
from sfem_fenicsx.soil.materials.properties import values_in

_MOST_CELLS = 100_000  # on a rank, beyond which a plane ground is drawn without its layers
_MOST_MESH_LINES = 20_000


class SectionDrawing:
    """Collects what is to be drawn, and cuts it at the end. Collective.

    Attributes:
        bounds: The corners of the ground as it was described, with a margin where it goes on.
        x: What the horizontal axis measures.
        is_distributed: Whether the mesh is.
    """

    def __init__(self, outline: BoundaryFacets) -> None:
        self._outline, self._ground, self.x = outline, outline.ground, "x"
        extent, self.is_distributed = outline.ground.extent, outline.ground.mesh.comm.size > 1
        margin = 0.04 * np.ptp(extent, axis=0).max() * np.array([[-1], [1]])
        whole = outline.ground.bounds()
        self.bounds, self._meshed = (extent + margin).clip(*whole), whole[:, 0]
        self._grid = min(1e-7 * np.ptp(self.bounds, axis=0).max(), 10 * outline.ground.tolerance)
        self._lines: dict[str, Floats] = {}
        self._loads: list[tuple[dict[str, Any], Mask, Any, Any]] = []
        self._footings: list[Mask] = []

    def add_line(self, kind: str, corners: Floats) -> None:
        """Facets, or the pieces of a polyline, by their vertices."""
        self._lines[kind] = corners

    def add_facets(self, kind: str, facets: Any) -> None:
        """Add a line from the local facets of every rank. Collective."""
        parts = self._ground.mesh.comm.allgather(self._ground.corners(facets))
        self.add_line(kind, np.concatenate(parts))

    def add_footing(self, label: str, mask: Mask, **keywords: Any) -> None:
        """A load that the plan of a 3D ground shows too."""
        self._footings.append(mask)
        self.add_load(label, mask, **keywords)

    def add_load(
        self, label: str, mask: Mask, *, rigid: bool = False, pressure: Any = 1.0, span: Any = None,
        slant: float = 0.0, depth: float = 0.0,
    ) -> None:  # fmt: skip
        """A load on some facets, perhaps within a span of x. Only its pressure's shape is drawn.

        `slant` is its horizontal part over its vertical one, and `depth` that of a footing's pit.
        """
        style = {"label": label, "rigid": bool(rigid), "slant": slant, "depth": float(depth)}
        self._loads.append((style, mask, pressure, span or (-np.inf, np.inf)))

    def finished(self, names: list[str], layers: Any) -> dict[str, Any]:
        """The drawing, given the layers' names and each local cell's layer. Collective."""
        found: dict[str, Any] = {"bounds": self.bounds.tolist(), "x": self.x}
        if isinstance(self._ground, DamFoundation):  # It may be far longer than its structure.
            found["near"] = float(10 ** np.ceil(np.log10(np.ptp(self.bounds[:, 1]) * 1.5)))
        areas: Any = []
        with contextlib.suppress(shapely.errors.GEOSException):  # A picture must not stop a study.
            areas = self._shown(self._areas(len(names), layers))
        found["layers"] = [
            {"name": name, "rings": _rings(area)}
            for name, area in zip(names, areas, strict=False)
            if not area.is_empty
        ]
        found["lines"] = {kind: self._merged(x) for kind, x in self._lines.items()}
        if cut_short := self._cut_short(areas):
            found["lines"]["goes on"] = cut_short
        found["loads"] = [
            style | {"points": points}
            for style, mask, pressure, span in self._loads
            if (points := self._profile(mask, pressure, span))
        ]
        if self.bounds.shape[1] == 3:
            plans = [self._outline.corners.clip(*self.bounds)[..., :2]]
            plans += [plans[0][mask] for mask in self._footings]
            hulls = [shapely.MultiPoint(x.reshape(-1, 2)).convex_hull for x in plans]
            outline, *footings = (shapely.get_coordinates(hull).tolist() for hull in hulls)
            found["plan"] = {"outline": outline, "footings": footings, "section": self._at}
        return found

    def _cut_short(self, areas: Any) -> list[list[list[float]]]:
        """The vertical lines at which an endless ground's drawing stops."""
        points, found = shapely.get_coordinates(areas), []
        for shown, meshed in zip(self.bounds[:, 0], self._meshed, strict=True):
            heights = points[np.abs(points[:, 0] - shown) < 200 * self._grid, 1]
            if shown != meshed and len(heights):
                found.append([[float(shown), float(y)] for y in (heights.min(), heights.max())])
        return found

    def mesh_lines(self) -> list[list[list[float]]]:
        """The cells' outlines as one line with gaps, unless they are too many to show."""
        shapes = self._shown(self._cells()[1])
        if len(shapes) > _MOST_MESH_LINES:
            return []
        x, cell = shapely.get_coordinates(shapes, return_index=True)
        return [np.insert(x, np.flatnonzero(np.diff(cell)) + 1, np.nan, axis=0).tolist()]

    def sampled(self, function: fem.Function) -> dict[str, Any]:
        """A Function on a grid over the section, with None outside the soil. Collective."""
        msh, inner = self._ground.mesh, self.bounds + 20 * self._grid * np.array([[1], [-1]])
        x, y = (np.linspace(inner[0, k], inner[1, k], n) for k, n in ((0, 161), (-1, 49)))
        points = np.zeros((len(y) * len(x), 3))
        points[:, 1] = self._at if msh.topology.dim == 3 else 0.0
        points[:, 0], points[:, msh.topology.dim - 1] = (grid.ravel() for grid in np.meshgrid(x, y))
        cells = self._ground.cells_at(points)
        values = np.full((len(points), function.function_space.value_size), np.nan)
        found = function.eval(points[cells >= 0], cells[cells >= 0])
        values[cells >= 0] = found.reshape(-1, values.shape[1])
        values = np.fmax.reduce(msh.comm.allgather(values)).reshape(len(y), len(x), -1)
        rows = np.where(np.isnan(values), np.array(None), values).tolist()
        return {"x": x.tolist(), "y": y.tolist(), "values": rows}

    @property
    def _at(self) -> float:
        """The section passes just beside the middle of the first load, which may be a mesh line."""
        y = self._outline.corners[self._loads[0][1] if self._loads else slice(None)][..., 1]
        return float((y.min() + y.max()) / 2 + 13 * self._grid)

    def _cut(self, corners: Floats) -> tuple[Any, Any]:
        if corners.shape[2] == 3:
            which, shapes, _ = cut(corners, 1, self._at)
            shapes = shapely.simplify(shapes, self._grid)
        else:
            which, shapes = (
                np.arange(len(corners)),
                shapely.convex_hull(shapely.multipoints(corners)),
            )
        return which, shapes

    def _shown(self, shapes: Any) -> Any:
        slack = 100 * self._grid * np.array([[-1], [1]])
        return shapely.intersection(shapes, shapely.box(*(self.bounds[:, [0, -1]] + slack).ravel()))

    def _cells(self) -> tuple[Any, Any]:
        msh, dim = self._ground.mesh, self._ground.mesh.topology.dim
        msh.topology.create_connectivity(dim, dim)
        own = np.arange(msh.topology.index_map(dim).size_local, dtype=np.int32)
        nodes = meshes.entities_to_geometry(msh, dim, own)
        vertices = dim + 1 if msh.ufl_cell().is_simplex else 2**dim
        return self._cut(msh.geometry.x[nodes[:, :vertices], :dim])

    def _areas(self, count: int, layers: Any) -> list[Any]:
        comm, is_plane = self._ground.mesh.comm, self.bounds.shape[1] == 2
        if is_plane and (count == 1 or comm.allreduce(len(layers), max) > _MOST_CELLS):
            edges = shapely.union_all(
                shapely.linestrings(self._outline.corners), grid_size=self._grid
            )
            return [shapely.build_area(edges).simplify(self._grid)]
        which, shapes = self._cells()
        if is_plane and "wall" not in self._ground.boundaries and not self.is_distributed:
            own = [shapely.coverage_union_all(shapes[layers[which] == k]) for k in range(count)]
        else:
            own = [
                shapely.union_all(shapes[layers[which] == k], grid_size=self._grid)
                for k in range(count)
            ]
        # Rounding may leave hairlines between the pieces.
        near = 10 * self._grid
        joined = (shapely.union_all(parts) for parts in zip(*comm.allgather(own), strict=True))
        return [x.buffer(near, join_style="mitre").simplify(3 * near) for x in joined]

    def _merged(self, corners: Floats) -> list[list[list[float]]]:
        shapes = self._cut(corners)[1] if len(corners) else np.zeros(0, dtype=object)
        ends = [
            x[[x.sum(axis=1).argmin(), x.sum(axis=1).argmax()]] if len(x) > 2 else x
            for x in map(shapely.get_coordinates, shapes)
        ]
        whole = shapely.union_all(
            [shapely.LineString(x) for x in ends if len(x) == 2], grid_size=self._grid
        )
        parts = shapely.get_parts(self._shown(shapely.line_merge(whole).simplify(10 * self._grid)))
        return [shapely.get_coordinates(part).tolist() for part in parts if part.length]

    def _profile(self, mask: Mask, pressure: Any, span: Any) -> list[list[float]]:
        """Rows of x, the height, and the pressure as a share of its most."""
        lines = self._merged(self._outline.corners[mask])
        points = np.array([x for line in lines for x in line])
        if not len(points):
            return []
        points = points[np.argsort(points[:, 0], kind="stable")]
        x = np.linspace(max(points[0, 0], span[0]), min(points[-1, 0], span[1]), 91)
        y, shares = np.interp(x, *points.T), np.zeros(len(x))
        for along in (np.transpose(line)[0] for line in lines):
            shares[(x >= along.min() - self._grid) & (x <= along.max() + self._grid)] = 1.0
        if isinstance(pressure, numbers.Real):
            shares *= bool(pressure)
        elif not self.is_distributed:
            places = np.column_stack(
                [x, *([np.full(len(x), self._at)] if self.bounds.shape[1] == 3 else []), y]
            )
            found = values_in(pressure, np.zeros(len(x), dtype=np.int32), places)
            if found is not None and found.max() > 0:
                shares *= found[0] / found.max()
        return np.column_stack([x, y, shares]).round(9).tolist()


def _rings(area: Any) -> list[list[list[float]]]:
    """The outlines and the holes, which turn in opposite senses."""
    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(area)))
    return [shapely.get_coordinates(ring).tolist() for ring in rings]
