"""The ground of a case, and its layers."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from sfem_fenicsx import soil
from sfem_fenicsx.cases.reading import CaseError, CaseFile, blaming
from sfem_fenicsx.cases.schema import Fitted, nearest
from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints

_DRAINING_CELLS = 8  # through each layer that consolidates, where the case gives no cell size
_TAIL = 4.0  # deviations of the logarithm of two layers' contrast, for which a ground is endless
_MOST_LINES = 5000
_BOUNDARIES = ("base", "sides", "inlet", "outlet", "structure", "exit", "wall")


class Site:
    """The first mesh, and where each layer lies. Heights count upwards.

    Attributes:
        ground: The `Ground`.
        dim: Its dimension.
        is_cut: Whether its surface is known not to be level.
    """

    def __init__(self, file: CaseFile) -> None:
        self._case = case = file.case
        _check_layers(case)
        self._lines: list[Floats] = []  # the surface, and then each layer's bottom
        with blaming("ground"):
            if case.ground.mesh is not None:
                self.ground = _from_gmsh(file)
            elif case.kind in ("slope", "bearing"):
                self.ground = self._terrain()
            else:
                self.ground = self._level_ground()
        self.is_cut = bool(self._lines) and bool(np.ptp(self._lines[0][:, 1]))
        self._regions = list(self.ground.layer_names)
        self.dim = self.ground.mesh.topology.dim
        self._layers = self.layers_of(self.ground)

    def _level_ground(self) -> soil.Ground:
        case, shape = self._case, self._case.ground
        depths: Any = np.cumsum([layer.thickness for layer in case.layers])
        self._lines = [np.array([[0.0, -depth]]) for depth in (0.0, *depths)]
        if case.kind == "seepage":
            keys = {key: x for key, x in shape if key not in ("mesh", "boundaries")}
            keys["conductivities"] = _conductivities(case.layers)
            return soil.DamFoundation(depth=depths[-1], layers=depths[:-1], **keys)
        size = [shape.width, *[shape.length] * (shape.length is not None), depths[-1]]
        footings, contacts = footings_of(case), np.append(0, depths)
        kinks = [x for x, _ in getattr(getattr(case, "fill", None), "shape", None) or ()]
        if shape.cell_size is None and not kinks:
            if case.kind == "consolidation":
                contacts = np.linspace(contacts[:-1], contacts[1:], _DRAINING_CELLS + 1).ravel()
            ratios = [getattr(x.poisson_ratio, "mean", x.poisson_ratio) for x in case.layers]
            largest = min(max(x if isinstance(x, float) else 0.45 for x in ratios), 0.499)
            stratum: Any = {"layers": np.unique(contacts), "poisson_ratio": max(largest, 0.0)}
            return soil.Stratum(size, footings=footings, **stratum)
        step, cells = shape.cell_size or depths[-1] / _DRAINING_CELLS, []
        for axis, length in enumerate(size[:-1]):
            edges = [x for footing in footings for x in _edges(footing, axis)] + kinks * (not axis)
            cells.append(_lines_through([0, length, *np.clip(edges, 0, length)], step))
        return soil.Stratum(size, [*cells, _lines_through(contacts, step)], footings=footings)

    def _terrain(self) -> soil.Ground:
        case, shape = self._case, self._case.ground
        if shape.surface is not None:
            surface = np.array(shape.surface)
        elif case.kind == "bearing":
            surface = np.array([[0.0, 0.0], [shape.width, 0.0]])
        else:
            x = np.cumsum([0, shape.behind, shape.run, shape.front])
            surface = np.column_stack([x, [0, 0, -shape.height, -shape.height]])
        lines, ends = [surface], surface[[0, -1], 0]
        above = np.column_stack([ends, [surface[:, 1].max()] * 2])
        for layer in case.layers:
            if layer.bottom is None:
                above = above - [0, layer.thickness]
            else:
                level = isinstance(layer.bottom, float)
                above = (
                    np.column_stack([ends, [layer.bottom] * 2]) if level else np.array(layer.bottom)
                )
            lines.append(above)
        self._lines, base = lines, lines[-1]
        if shape.surface is None and case.kind == "slope":
            toe = np.interp(surface[2, 0], *base.T) + shape.height
            if toe > 1e-9 * shape.height:
                raise CaseError(
                    f"layers: They end {toe:g} m above the toe. Their thicknesses count from the "
                    "crest, so together they need at least the slope's height."
                )
            surface = surface[:3] if toe > -1e-9 * shape.height or not shape.front else surface
        return soil.Terrain(
            surface,
            base=base,
            contacts=lines[1:-1],
            footings=footings_of(case),
            cell_size=shape.cell_size,
        )

    def layers_of(self, ground: soil.Ground) -> dict[str, Ints]:
        """The cells of each layer by its name, on this ground or on a refinement of it."""
        found, cells = dict[str, Any](), ground.space.dofmap.list[:, 0]
        midpoints = ground.space.tabulate_dof_coordinates()[cells, : ground.mesh.topology.dim]
        for number, layer in enumerate(self._case.layers):
            key = f"layers[{number + 1}]"
            if self._lines:
                found[layer.name] = np.flatnonzero(self.holds(number, midpoints)).astype(np.int32)
            elif layer.region is None:
                found[layer.name] = np.arange(len(cells), dtype=np.int32)
            else:
                with blaming(f"{key}.region"):
                    if isinstance(layer.region, str) and layer.region not in self._regions:
                        hint = nearest(layer.region, self._regions)
                        raise CaseError(
                            f"{key}.region: The mesh has no such group of cells. {hint}"
                        )
                    found[layer.name] = ground.region(layer.region)
            if not len(found[layer.name]):
                raise CaseError(
                    f"{key}: It lies outside the ground. Check its thickness, or leave it out."
                )
        return found

    def holds(self, layer: int, points: Floats) -> Bools:
        """Which points lie in a layer. In a Gmsh mesh, the nearest cell decides."""
        if self._lines:
            x, z = points[:, 0], points[:, -1]
            top, bottom = (np.interp(x, *line.T) for line in self._lines[layer : layer + 2])
            return (z > bottom) & (z <= (top if layer else np.inf))
        space = self.ground.space
        midpoints = space.tabulate_dof_coordinates()[space.dofmap.list[:, 0], : self.dim]
        closest = KDTree(midpoints).query(points)[1]
        is_own = np.isin(closest, list(self._layers.values())[layer])
        return is_own & (points[:, -1] >= self.ground.bounds()[0, -1])

    def top_of(self, layer: int, x: Floats) -> Floats:
        """The height of a layer's top at some values of x; in a Gmsh mesh, its highest."""
        if self._lines:
            return np.minimum(*(np.interp(x, *self._lines[k].T) for k in (0, layer)))
        msh = self.ground.mesh
        nodes = msh.geometry.dofmaps[0][list(self._layers.values())[layer]]
        return np.full(np.shape(x), msh.geometry.x[nodes, self.dim - 1].max())

    def surface_at(self, x: Floats) -> Floats | None:
        """The ground's height, or None for a Gmsh mesh, which does not say."""
        return np.interp(x, *self._lines[0].T) if self._lines else None


def footings_of(case: Any, loads: Any = None) -> list[soil.Footing]:
    """The library's footings, with these loads or with none."""
    found = []
    for number, footing in enumerate(getattr(case, "footings", ())):
        with blaming(f"footings[{number + 1}]"):
            keys: Any = dict(footing) | {"load": None if loads is None else loads[number]}
            found.append(soil.Footing(**keys))
    return found


def _conductivities(layers: Any) -> list[tuple[float, float]] | None:
    """Across and down in each layer's middle, at a contrast far in its tail; or None if unknown."""
    means, spreads = [], [0.0]
    for given, thickness in ((x.conductivity, x.thickness) for x in layers):
        if isinstance(given, Fitted):
            return None
        mean = getattr(given, "mean", given) + getattr(given, "gradient", 0) * thickness / 2
        if not mean > 0:
            return None
        means.append(mean)
        if not isinstance(given, float):
            spreads.append(np.log1p((given.cv or given.std / mean) ** 2) ** 0.5)
    margin = np.exp(_TAIL * np.linalg.norm(sorted(spreads)[-2:])) if layers[1:] else 1.0
    return [(margin * layer.anisotropy * k, k) for layer, k in zip(layers, means, strict=True)]


def _check_layers(case: Any) -> None:
    names = [layer.name for layer in case.layers]
    for number, layer in enumerate(case.layers, start=1):
        key, bottom = f"layers[{number}]", getattr(layer, "bottom", None)
        if layer.name in names[: number - 1]:
            raise CaseError(f"{key}.name: Another layer has it too. Give each its own.")
        if case.ground.mesh is not None:
            if layer.thickness is not None or bottom is not None:
                raise CaseError(
                    f"{key}.thickness: In a Gmsh mesh a layer is a group of cells. Give region."
                )
            if layer.region is None and len(names) > 1:
                raise CaseError(
                    f"{key}.region: It is missing. Name the layer's group in the Gmsh mesh."
                )
        elif layer.region is not None:
            raise CaseError(f"{key}.region: It needs a Gmsh mesh. Give thickness, or ground.mesh.")
        elif (layer.thickness is None) == (bottom is None):
            cause = "It is missing." if bottom is None else "Give it or bottom, not both."
            raise CaseError(f"{key}.thickness: {cause}")


def _from_gmsh(file: CaseFile) -> soil.Ground:
    shape = file.case.ground
    for key in shape.boundaries or ():
        if key not in _BOUNDARIES:
            raise CaseError(
                f"ground.boundaries.{key}: There is no such boundary. {nearest(key, _BOUNDARIES)}"
            )
    with blaming("ground.mesh"):
        return soil.Ground(file.beside(shape.mesh), boundaries=shape.boundaries)


def _edges(footing: soil.Footing, axis: int) -> list[float]:
    if footing.centre is None:
        return []
    centre, width = (np.resize(x, 2)[axis] for x in (footing.centre, footing.width))
    return [centre - width / 2, centre + width / 2]


def _lines_through(points: Any, step: float) -> Floats:
    """Grid lines through all of some points, with no gap above a step."""
    points = np.unique(np.round(points, 9))
    if np.ptp(points) / step > _MOST_LINES:
        raise CaseError(
            f"ground.cell_size: It makes over {_MOST_LINES:,} cells along an axis. Raise it."
        )
    counts = np.ceil(np.diff(points) / step - 1e-6).astype(int)
    pieces = map(np.linspace, points[:-1], points[1:], counts + 1)
    return np.unique(np.concatenate(list(pieces)))
