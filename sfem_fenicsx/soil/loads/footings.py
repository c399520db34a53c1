"""Footings: what the user describes, and where that lies on the ground."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.arrays import positive
from sfem_fenicsx.soil.grounds.boundary import BoundaryFacets, Floats
from sfem_fenicsx.soil.grounds.supports import Supports
from sfem_fenicsx.soil.grounds.tags import Indices
from sfem_fenicsx.soil.materials.properties import values_in
from sfem_fenicsx.studies.evaluation import evaluate


@dataclass(frozen=True, kw_only=True, eq=False)
class Footing:
    """A loaded part of the surface, whose edges lie on the mesh's lines.

    Args:
        load: The whole downward force; in plane strain, for each unit of length. A number, a
            Constant or a `RandomVariable`. A bearing capacity needs none.
        centre: x, or `(x, y)` in 3D. Under axisymmetry, zero makes a disc.
        width: One number, or `(along x, along y)` in 3D. Under axisymmetry, a disc's diameter.
        tag: The facets' tag or name on your own mesh, in place of `centre` and `width`.
        rigid: The footing stays plane. Otherwise it is a pressure: uniform, or linear under a
            moment.
        rough: The soil under it cannot move sideways. By default a rigid footing is rough, and a
            flexible one smooth.
        rotates: The footing is free to tilt, and its tilt is an output. By default it may tilt at
            collapse, and in a settlement only if it has an eccentricity or a moment. A footing that
            tilts must be level.
        eccentricity: How far from its centroid the load acts: along x, or `(along x, along y)` in
            3D. Each is of a kind that `load` may be.
        depth: How far below the surface its underside lies. The ground must be made with this
            footing, and then has a pit for it.
        horizontal_load: For a bearing capacity, the force towards larger x at its underside. It is
            of a kind that `load` may be.
        moment: Adds to load × eccentricity, and has its shape and sign: a positive first entry
            presses down the edge of larger x, and a positive second one that of larger y.
    """

    load: Any = None
    centre: Any = None
    width: Any = None
    tag: int | str | None = None
    rigid: bool = True
    rough: bool | None = None
    rotates: bool | None = None
    eccentricity: Any = None
    moment: Any = None
    depth: float = 0.0
    horizontal_load: Any = None

    def __post_init__(self) -> None:
        placed = self.centre is not None and self.width is not None
        if placed == (self.tag is not None) or (self.centre is None) != (self.width is None):
            raise errors.ValueError("A Footing takes either centre= and width=, or tag=.")
        if placed and not (np.isfinite(self.centre).all() and np.all(np.greater(self.width, 0))):
            raise errors.ValueError(
                f"A Footing needs a finite centre and a positive width, but got {self.centre} and "
                f"{self.width}."
            )
        positive("A footing's depth", self.depth, or_zero=True)
        if not isinstance(self.rotates, bool | np.bool_ | None):
            raise errors.TypeError(f"rotates is True or False, but got {self.rotates!r}.")
        if self.rotates is not None and not self.rotates:
            if self.eccentricity is not None or self.moment is not None:
                raise errors.ValueError(
                    "Whatever keeps a footing from rotating takes its moment, so an eccentricity "
                    "or a moment would change nothing. Leave them out, or leave out rotates."
                )
            if not self.rigid:
                raise errors.ValueError(
                    "A flexible footing follows the soil. Only a rigid one can be held level."
                )


class Footprint:
    """A footing on its facets. Collective.

    Attributes:
        footing: The description.
        label: What messages call it.
        facets: The footing's local facets.
        mask: Which boundary facets lie under the footing.
        corners: The footing's vertices, on every rank.
        rigid: Whether it stays plane.
        rough: Whether it holds the soil sideways.
        rotates: Whether it has a tilt.
        lifts_off: After `turning`, whether an edge pulls on the soil at the medians.
    """

    def __init__(
        self, outline: BoundaryFacets, footing: Footing, label: str, facets: Indices
    ) -> None:
        self._outline, self._ground = outline, outline.ground
        self.footing, self.label, self.facets = footing, label, facets
        self.mask = outline.mask(facets)
        if outline.any_inside(facets) or not self.mask.any():
            raise errors.ValueError(
                f"{label} has facets inside the soil, or none at all, and only the surface can be "
                "loaded. Tag facets on top. For a buried footing, leave its place out of the mesh."
            )
        self.corners = outline.corners[self.mask].reshape(-1, outline.corners.shape[2])
        self.rigid = bool(footing.rigid)
        self.rough = bool(footing.rigid if footing.rough is None else footing.rough)
        turned = footing.eccentricity is not None or footing.moment is not None
        self.rotates, self.lifts_off = turned or bool(footing.rotates), False

    def area(self, axisymmetric: bool, zero: Any) -> float:
        """The footing's length or area, by the quadrature rule of the displacement. Collective."""
        ground, msh = self._ground, self._ground.mesh
        flat = self._ring_area() if axisymmetric else ground.area(self.facets)
        if msh.ufl_domain().ufl_coordinate_element().degree == 1:
            return flat
        weight = 2 * np.pi * ufl.SpatialCoordinate(msh)[0] if axisymmetric else 1
        (curved,) = self._integrals([weight * (1 + zero[0])])
        return flat if np.isclose(flat, curved, rtol=1e-12, atol=0) else curved

    def middle(self, axisymmetric: bool) -> Floats:
        """The centroid of its plan. Under axisymmetry, its middle radius, or zero for a disc."""
        if axisymmetric and self.corners[:, 0].min() <= self._ground.tolerance:
            return np.zeros(1)
        x = self._outline.corners[self.mask]
        if x.shape[1] < 4:
            return np.average(x.mean(axis=1), axis=0, weights=self._outline.sizes[self.mask])[:-1]
        x = np.concatenate([x[:, :3], x[:, 1:]])
        sizes = np.linalg.norm(np.cross(x[:, 1] - x[:, 0], x[:, 2] - x[:, 0]), axis=1)
        return np.average(x.mean(axis=1), axis=0, weights=sizes)[:-1]

    def turning(self, load: Any) -> tuple[list[Any], list[Any]]:
        """For each horizontal axis, the pressure of a unit moment, and any moment. Collective.

        The pressures are I⁻¹ (x − c), with the centroid c and the second moments I about it. Times
        a settlement, each integrates to the slope of the plane that fits that settlement best.
        """
        msh, near = self._ground.mesh, self.middle(False)
        x, n = ufl.SpatialCoordinate(msh), len(near)
        terms = [1, *(x[k] - fem.Constant(msh, near[k]) for k in range(n))]
        gram = np.reshape(self._integrals([p * q for p in terms for q in terms]), (n + 1, n + 1))
        area, shift = gram[0, 0], gram[0, 1:] / gram[0, 0]
        inverse = np.linalg.inv(gram[1:, 1:] - area * np.outer(shift, shift))
        arms = [x[k] - fem.Constant(msh, near[k] + shift[k]) for k in range(n)]
        levers = [sum(fem.Constant(msh, row[k]) * arms[k] for k in range(n)) for row in inverse]

        parts = [[load * e for e in self._along_axes("eccentricity")], self._along_axes("moment")]
        moments = [sum(both[1:], both[0]) for both in zip(*filter(None, parts), strict=True)]
        medians = [x[0, 0] for M in (load, *moments) if (x := values_in(M)) is not None]
        if len(medians) == n + 1:
            uniform = medians[0] / area
            linear = (self.corners[:, :-1] - near - shift) @ inverse @ medians[1:]
            if linear.min() < -(1 + 1e-6) * abs(uniform):
                self.lifts_off = True
                notices.warn(
                    f"{self.label} has its resultant outside the middle third (in 3D, the kern), "
                    "so one edge pulls on the soil. A real footing would lift off there, and tilt "
                    "more than this linear model says, so no target counts as met. Widen it, or "
                    "include all of its load.",
                    category=notices.RangeWarning,
                )
        return levers, moments

    def tie(self, V: fem.FunctionSpace) -> Any:
        """What makes it rigid, as `LinearProblem` takes it. Collective."""
        dofs = self.dofs(V)
        if not self.rotates:
            return dofs
        dim = V.mesh.topology.dim
        own: Any = dofs
        if V.component():  # It is part of a mixed space.
            V, places = V.collapse()
            order = np.argsort(places := np.ravel(places))
            own = order[np.searchsorted(places, dofs, sorter=order)]
        arms = V.tabulate_dof_coordinates()[own // dim, : dim - 1] - self.middle(False)
        return dofs, np.column_stack([np.ones(len(dofs)), arms])

    def dofs(self, V: fem.FunctionSpace) -> Indices:
        """The local dofs of its vertical displacement. Collective."""
        dim = V.mesh.topology.dim
        return fem.locate_dofs_topological(V.sub(dim - 1), dim - 1, self.facets)

    def _along_axes(self, name: str) -> list[Any]:
        given, axes = getattr(self.footing, name), self._ground.mesh.topology.dim - 1
        if given is None:
            return []
        several = getattr(given, "ufl_shape", None) or isinstance(given, list | tuple)
        entries = (
            list(given) if several or (isinstance(given, np.ndarray) and given.ndim) else [given]
        )
        if len(entries) != axes:
            raise errors.ValueError(
                f"In {axes + 1}D a footing's {name} is "
                f"{'one value' if axes == 1 else 'a pair (along x, along y)'}, but got {given}."
            )
        found = [self._ground.coefficient(name, entry) for entry in entries]
        for value in found:
            if (
                value.ufl_shape
                or (median := values_in(value)) is None
                or not np.isfinite(median).all()
            ):
                raise errors.ValueError(
                    f"A footing's {name} must be finite, and the same all over it. Give a number, "
                    "a Constant, a RandomVariable or an expression of them."
                )
        return found

    def _integrals(self, integrands: list[Any]) -> list[float]:
        (ds,) = self._ground.measures([self.facets])
        forms = {str(k): integrand * ds for k, integrand in enumerate(integrands)}
        found = evaluate(lambda: None, forms)
        return [found[name] for name in forms]

    def _ring_area(self) -> float:
        ground, facets = self._ground, self.facets
        x = ground.corners(facets[facets < ground.mesh.topology.index_map(1).size_local])
        areas = np.pi * (x[:, 0, 0] + x[:, 1, 0]) * np.linalg.norm(x[:, 1] - x[:, 0], axis=1)
        return ground.mesh.comm.allreduce(float(areas.sum()))


def footprints(
    outline: BoundaryFacets, supports: Supports, footings: list[Footing], axisymmetric: bool
) -> list[Footprint]:
    """Each footing on its facets, or if there is none a weightless one on the top. Collective."""
    ground = outline.ground
    top = ground.plane(ground.mesh.topology.dim - 1, ground.bounds()[1, -1])
    if not footings:
        _check_top(outline, supports, top)
        return [Footprint(outline, Footing(load=0.0, tag=0, rigid=False), "The top", top)]
    found = []
    for number, footing in enumerate(footings, start=1):
        if not isinstance(footing, Footing):
            raise errors.TypeError(
                f"footings must be Footings, but got a {type(footing).__name__}."
            )
        if footing.horizontal_load is not None:
            raise errors.ValueError(
                "A settlement is for vertical loads and moments. Leave out horizontal_load, and "
                "give any moment that it causes."
            )
        if footing.tag is None:
            level = ground.plane(
                ground.mesh.topology.dim - 1, ground.bounds()[1, -1] - footing.depth
            )
            facets = _under(outline, footing, level, axisymmetric)
        else:
            facets = ground.facets(footing.tag)
        label = f"Footing {number}" if len(footings) > 1 else "The footing"
        found.append(Footprint(outline, footing, label, facets))
    if (np.sum([each.mask for each in found], axis=0) > 1).any():
        raise errors.ValueError("Two footings overlap. Move them apart, or add their loads in one.")
    for each in found:
        _check_place(outline, supports, each)
        if each.rotates:
            _check_rotation(outline, supports, each, axisymmetric)
    return found


def require_apart(V: fem.FunctionSpace, prints: list[Footprint], base: Indices) -> None:
    """Raise if a rigid footing shares a dof with another, or with the base. Collective."""
    parts = [(each.label.lower(), each.dofs(V)) for each in prints if each.rigid]
    parts.append(("the fixed base", base))
    every = np.concatenate([dofs for _, dofs in parts])
    if not V.mesh.comm.allreduce(len(every) - len(np.unique(every))):
        return
    for (one, dofs), (other, others) in itertools.combinations(parts, 2):
        if V.mesh.comm.allreduce(len(np.intersect1d(dofs, others))):
            raise errors.ValueError(
                f"{one.capitalize()} is rigid and touches {other}, so they cannot move apart. "
                "Leave a cell between them, make two footings into one, or make them flexible."
            )


def _under(outline: BoundaryFacets, footing: Footing, top: Indices, axisymmetric: bool) -> Indices:
    ground, dim = outline.ground, outline.ground.mesh.topology.dim
    if np.size(footing.centre) != dim - 1 or np.size(footing.width) not in (1, dim - 1):
        raise errors.ValueError(
            f"In {dim}D a footing's centre has {dim - 1} coordinates: {footing}."
        )
    corners, slack = ground.corners(top)[..., :-1], ground.tolerance
    low, high = (np.ravel(footing.centre) + s * np.ravel(footing.width) / 2 for s in (-1, 1))
    if axisymmetric and low[0] < -slack and abs(low[0] + high[0]) > slack:
        raise errors.ValueError(
            f"Under axisymmetry a footing is a disc with centre=0, or a ring, but this one crosses "
            f"the axis from {low[0]:g} to {high[0]:g}. Centre it, or use a 3D ground."
        )
    low = np.maximum(low, 0.0) if axisymmetric else low
    facets = top[((corners >= low - slack) & (corners <= high + slack)).all(axis=(1, 2))]
    if not np.isclose(ground.area(facets), np.prod(high - low), rtol=1e-6, atol=0):
        raise errors.ValueError(
            f"The footing from {low.tolist()} to {high.tolist()} must lie on the top of the "
            "ground, with its edges on lines of the mesh. Move it, give the Stratum footings= in "
            "place of cells or for a depth, or place it by tag= if it is below the highest level."
        )
    return facets


def _check_top(outline: BoundaryFacets, supports: Supports, top: Indices) -> None:
    remedy = "Give the part that you mean as Footing(tag=..., load=0, rigid=False)."
    level = outline.mask(top)
    if not level.any():
        raise errors.ValueError(f"The ground has no flat top to take the mean over. {remedy}")
    lower = outline.up & supports.free & ~level
    if (lower := lower & ~outline.soil_beyond(lower, 1)).any():
        notices.warn(
            f"The top of the ground is not flat, and the settlement is the mean over its highest "
            f"level alone, {outline.where(level)}. {remedy}"
        )


def _check_place(outline: BoundaryFacets, supports: Supports, each: Footprint) -> None:
    if (each.mask & supports.base).any():
        raise errors.ValueError(
            f"{each.label} lies on the fixed base, {outline.where(each.mask & supports.base)}, "
            "where it cannot settle. Check its tag, and that the last coordinate points upwards."
        )
    if (each.mask & ~supports.free).any() or not (each.mask & outline.up).any():
        notices.warn(
            f"{each.label}, {outline.where(each.mask)}, is on a side or an underside, so its load "
            "drags the soil down and does not press on it. Check its tag, and that the last "
            "coordinate points upwards."
        )
    elif each.rigid and not each.rough and np.ptp(each.corners[:, -1]) > outline.ground.tolerance:
        notices.warn(
            f"{each.label} is rigid and smooth but not level. The soil under it settles as one and "
            "is free horizontally, which is not sliding along its face. Make it rough."
        )


def _check_rotation(
    outline: BoundaryFacets, supports: Supports, each: Footprint, axisymmetric: bool
) -> None:
    if axisymmetric:
        raise errors.ValueError(
            "A footing that tilts is not axisymmetric. Use a 3D ground, or leave out rotates=, "
            "eccentricity= and moment=."
        )
    if np.ptp(each.corners[:, -1]) > outline.ground.tolerance:
        raise errors.ValueError(
            f"{each.label} must be level to rotate or to take a moment, but lies "
            f"{outline.where(each.mask)}. Tag its level underside alone."
        )
    for axis, rollers in enumerate(supports.rollers):
        ends = np.unique(np.sign(outline.normals[outline.touching(rollers, each.mask), axis]))
        if len(ends) == 1:
            notices.warn(
                f"{each.label} touches rollers, and tilts along {'xy'[axis]} as if beside a smooth "
                "wall. If that side is a plane of symmetry, this is a footing with a hinge in its "
                "middle: model the whole of it."
            )
