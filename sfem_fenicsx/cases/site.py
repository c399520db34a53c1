"""Where a case's layers lie, and beyond which sides its ground goes on. Heights count upwards."""

from typing import Any

import numpy as np
from dolfinx import geometry

from sfem_fenicsx import soil
from sfem_fenicsx.cases.reading import CaseError, CaseFile, blaming
from sfem_fenicsx.cases.schema import nearest
from sfem_fenicsx.meshes.polylines import polyline
from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints
from sfem_fenicsx.soil.grounds.ground import SIDES

_BOUNDARIES = ("base", "sides", "inlet", "outlet", "structure", "exit", "wall")


class Site:
    """What is known before there is a mesh.

    Attributes:
        given_ground: The `Ground` of a Gmsh file, or None.
        lines: The surface, and then each layer's bottom, as points from left to right. A Gmsh mesh
            has none.
        fill_shape: The share of a fill at some values of x, from left to right, or None.
        dim: The ground's dimension.
        is_cut: Whether its surface is known not to be level.
        sides: The names of its sides.
        endless: Those beyond which it goes on.
    """

    def __init__(self, file: CaseFile) -> None:
        self._case = case = file.case
        _check_layers(case)
        self.fill_shape = _fill_shape(case)
        self.given_ground: Any = None
        self.lines: list[Floats] = []
        self.dim = 2 if getattr(case.ground, "length", None) is None else 3
        if case.ground.mesh is not None:
            self.given_ground = _from_gmsh(file)
            self.dim = self.given_ground.mesh.topology.dim
            self._regions = list(self.given_ground.layer_names)
            self._layers = self.layers_of(self.given_ground)
        elif case.kind in ("slope", "bearing"):
            self.lines = _section(case)
        else:
            depths = np.cumsum([0.0, *(layer.thickness for layer in case.layers)])
            self.lines = [np.array([(0.0, -z), (case.ground.width, -z)]) for z in depths]
        self._span = self.lines[0][[0, -1], 0] if self.lines else np.zeros(2)
        self.is_cut = bool(self.lines) and bool(np.ptp(self.lines[0][:, 1]))
        self.sides = SIDES[: 2 * self.dim - 2]
        self.endless = self._endless_sides() if self.lines and case.kind != "seepage" else []

    def _endless_sides(self) -> list[str]:
        """All but those that the file ends or drains, and those that a load makes symmetric."""
        case, shape = self._case, self._case.ground
        if unknown := [side for side in shape.ends if side not in self.sides]:
            raise CaseError(f"ground.ends: A section has no {unknown[0]}. Give length, for 3D.")
        if "sides" in getattr(case, "drained", ()):
            return []
        plan = np.array([self._span, (0.0, getattr(shape, "length", None) or 0.0)])[: self.dim - 1]
        touched, slack = np.zeros(plan.shape, dtype=bool), 1e-6 * np.ptp(plan[0])
        touched[0, 0] = getattr(shape, "axisymmetric", False)
        reaches = [np.sort([x.x]) for x in getattr(case, "surcharges", ()) if x.x is not None]
        for footing in getattr(case, "footings", ()):
            if footing.load != 0 and footing.centre is not None and footing.width is not None:
                centre, width = (np.resize(x, len(plan)) for x in (footing.centre, footing.width))
                reaches.append(np.column_stack([centre - width / 2, centre + width / 2]))
        for reach in reaches:
            touched |= (reach - plan) * [-1, 1] > -slack
        if getattr(case, "fill", None) is not None:
            touched[1:] = True
            touched[0] |= self.fill_shape is None or np.interp(plan[0], *self.fill_shape.T) != 0
        pairs = zip(self.sides, touched.ravel(), strict=True)
        return [side for side, is_touched in pairs if not is_touched and side not in shape.ends]

    def layers_of(self, ground: soil.Ground) -> dict[str, Ints]:
        """The cells of each layer by its name, on this ground or on a refinement of it."""
        found, cells = dict[str, Any](), ground.space.dofmap.list[:, 0]
        midpoints = ground.space.tabulate_dof_coordinates()[cells, : ground.mesh.topology.dim]
        for number, layer in enumerate(self._case.layers):
            key = f"layers[{number + 1}]"
            if self.lines:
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
        """Which points lie in a layer, which goes on level beyond the ground's sides."""
        if self.lines:
            x, z = points[:, 0], points[:, -1]
            bottom = np.interp(x.clip(*self._span), *self.lines[layer + 1].T)
            return (z > bottom) & (z <= self.top_of(layer, x) + 1e-9)
        ground, padded = self.given_ground, np.pad(points, ((0, 0), (0, 3 - self.dim)))
        padded[:, : self.dim - 1] = points[:, :-1].clip(*ground.bounds()[:, :-1])
        tree = geometry.bb_tree(ground.mesh, self.dim, padding=ground.tolerance)
        near = geometry.compute_collisions_points(tree, padded)
        cells = geometry.compute_colliding_cells(ground.mesh, near, padded)
        is_inside = np.diff(cells.offsets) > 0
        first = np.append(cells.array, 0)[cells.offsets[:-1]]
        return is_inside & np.isin(first, list(self._layers.values())[layer])

    def distance_to(self, place: Floats) -> float:
        """How far a point `(x, y)` lies from the ground, in plan. A section is at y = 0."""
        plan = np.array([self._span, (0.0, getattr(self._case.ground, "length", None) or 0.0)]).T
        if self.given_ground is not None:
            plan[:, : self.dim - 1] = self.given_ground.bounds()[:, :-1]
        return float(np.linalg.norm(place - place.clip(*plan)))

    def top_of(self, layer: int, x: Floats) -> Floats:
        """The height of a layer's top at some values of x; in a Gmsh mesh, its highest."""
        if self.lines:
            return np.minimum(
                *(np.interp(np.clip(x, *self._span), *self.lines[k].T) for k in (0, layer))
            )
        msh = self.given_ground.mesh
        nodes = msh.geometry.dofmaps[0][list(self._layers.values())[layer]]
        return np.full(np.shape(x), msh.geometry.x[nodes, self.dim - 1].max())

    def surface_at(self, x: Floats) -> Floats | None:
        """The ground's height, or None for a Gmsh mesh, which does not say."""
        return np.interp(x, *self.lines[0].T) if self.lines else None


def _section(case: Any) -> list[Floats]:
    """The lines of a slope or of the ground under a footing."""
    shape = case.ground
    if shape.surface is not None:
        surface = shape.surface
    elif case.kind == "bearing":
        surface = [(0.0, 0.0), (shape.width, 0.0)]
    else:
        x = np.cumsum([0, shape.behind, shape.run, shape.front])
        surface = np.column_stack([x, [0, 0, -shape.height, -shape.height]])
    with blaming("ground.surface"):
        lines = [polyline("It", surface)]
    span = lines[0][[0, -1], 0]
    above = np.column_stack([span, [lines[0][:, 1].max()] * 2])
    for number, layer in enumerate(case.layers, start=1):
        with blaming(f"layers[{number}].bottom"):
            above = (
                above - [0, layer.thickness]
                if layer.bottom is None
                else polyline("It", layer.bottom, span)
            )
        lines.append(above)
    if shape.surface is None and case.kind == "slope":
        toe = shape.behind + shape.run
        missing = np.interp(toe, *above.T) + shape.height
        if missing > 1e-9 * shape.height:
            raise CaseError(
                f"layers: They end {missing:g} m above the toe. Their thicknesses count from the "
                "crest, so together they need at least the slope's height."
            )
        if missing > -1e-9 * shape.height:  # The level beyond the toe is the bare base.
            lines[0] = lines[0][:3]
    return lines


def _fill_shape(case: Any) -> Floats | None:
    if (shape := getattr(getattr(case, "fill", None), "shape", None)) is None:
        return None
    points = np.array(shape if shape[0][0] < shape[-1][0] else shape[::-1])
    if (np.diff(points[:, 0]) < 1e-3).any():
        raise CaseError("fill.shape: List its values of x in order, at least 0.001 apart.")
    if not 0 <= points[:, 1].min() <= points[:, 1].max() <= 5:
        raise CaseError("fill.shape: Each entry is an x and a share from 0 to 5, as 0.5 for 50 %.")
    return points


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
