"""Where a case's layers lie, and beyond which sides its ground goes on. Heights count upwards."""

from typing import Any

import numpy as np

from sfem_fenicsx import soil
from sfem_fenicsx.cases.mistakes import CaseError, blaming, nearest
from sfem_fenicsx.cases.schema import CaseFile
from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints
from sfem_fenicsx.soil.grounds.ground import BOUNDARIES, SIDES


class Site:
    """The geometry of a case, before it is meshed.

    Attributes:
        given_ground: The `Ground` of a Gmsh file, or None.
        lines: The surface, and then each layer's bottom, as points from left to right. A Gmsh mesh
            has none.
        dim: The ground's dimension.
        is_cut: Whether its surface is known not to be level.
    """

    def __init__(self, file: CaseFile) -> None:
        self._case = case = file.case
        _check_layers(case)
        self.given_ground: Any = None
        self.lines: list[Floats] = []
        self.dim = 2 if getattr(case.ground, "length", None) is None else 3
        if case.ground.mesh is not None:
            self.given_ground = _from_gmsh(file)
            self.dim = self.given_ground.mesh.topology.dim
            self._regions = list(self.given_ground.layer_names)
            self._layers = self.layers_of(self.given_ground)
        else:
            self.lines = case.lines()
        self._span = self.lines[0][[0, -1], 0] if self.lines else np.zeros(2)
        self.is_cut = bool(self.lines) and bool(np.ptp(self.lines[0][:, 1]))
        self._plan = np.array([self._span, (0.0, getattr(case.ground, "length", None) or 0.0)])

    def endless_sides(self) -> list[str]:
        """The sides beyond which the ground goes on: all that the case does not close."""
        sides, ends = SIDES[: 2 * self.dim - 2], self._case.ground.ends
        if unknown := [side for side in ends if side not in sides]:
            raise CaseError(f"ground.ends: A section has no {unknown[0]}. Give length, for 3D.")
        closed = self._case.closed_sides(self._plan[: self.dim - 1]).ravel()
        return [side for side, x in zip(sides, closed, strict=True) if not x and side not in ends]

    def layers_of(self, ground: soil.Ground) -> dict[str, Ints]:
        """The cells of each layer by its name, on this ground or on a refinement of it."""
        found, midpoints = dict[str, Any](), ground.midpoints()
        for number, layer in enumerate(self._case.layers):
            key = f"layers[{number + 1}]"
            if self.lines:
                found[layer.name] = np.flatnonzero(self.holds(number, midpoints)).astype(np.int32)
            elif layer.region is None:
                found[layer.name] = np.arange(len(midpoints), dtype=np.int32)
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
        return np.isin(ground.cells_at(padded), list(self._layers.values())[layer])

    def distance_to(self, place: Floats) -> float:
        """How far a point `(x, y)` lies from the ground, in plan. A section is at y = 0."""
        plan = self._plan.T.copy()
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
        if key not in BOUNDARIES:
            raise CaseError(
                f"ground.boundaries.{key}: There is no such boundary. {nearest(key, BOUNDARIES)}"
            )
    with blaming("ground.mesh"):
        return soil.Ground(file.beside(shape.mesh), boundaries=shape.boundaries)
