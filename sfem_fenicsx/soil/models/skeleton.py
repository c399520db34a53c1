"""The soil's elastic skeleton with its supports and loads, for settlement and consolidation.

Hooke's law is σ′ = λ tr(ε) I + 2 μ ε, with λ = E ν / ((1 + ν)(1 − 2ν)) and μ = E / (2 (1 + ν)).
Under axisymmetry, the hoop strain is u_r / r, and every integrand has the weight 2 π r.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.corealg.traversal import traverse_unique_terminals

from sfem_fenicsx.outputs.requests import Derived
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.soil.description.model import ModelDescription
from sfem_fenicsx.soil.grounds.boundary import BoundaryFacets, Floats, Mask
from sfem_fenicsx.soil.grounds.ground import Ground
from sfem_fenicsx.soil.grounds.supports import Supports, held
from sfem_fenicsx.soil.loads.footings import Footing, footprints, require_apart
from sfem_fenicsx.soil.materials.properties import medians_of
from sfem_fenicsx.studies.evaluation import evaluate


class Loading(NamedTuple):
    """The work of the loads, what holds the displacement, and what is read of it."""

    form: ufl.Form
    bcs: list[fem.DirichletBC]
    ties: list[Any]
    outputs: dict[str, Any]
    angular_distortion: Derived | None


class Skeleton:
    """The elastic terms of a model. The arguments are as for `Settlement`. Collective.

    Attributes:
        axisymmetric: As given.
        footings: The footings that were given, as a list.
        lame: Lamé's λ and μ.
        ranges: The admissible ranges of the properties, for the problem.
        weight: What every integrand is multiplied by: 2 π r under axisymmetry.
        dx: The measure of the cells.
        outline: The ground's boundary facets.
        supports: Where it is held.
        prints: The footings on their facets, or a weightless one on the top.
        description: For the report.
        surface: Which facets of the outline lie under the open sky.
    """

    def __init__(
        self,
        ground: Ground,
        modulus: Any,
        poisson_ratio: Any,
        footings: Footing | Sequence[Footing],
        axisymmetric: bool,
        degree: int,
        subject: str,
    ) -> None:
        self._ground, self.axisymmetric = ground, axisymmetric
        self.footings = [footings] if isinstance(footings, Footing) else list(footings)
        msh, dim = ground.mesh, ground.mesh.topology.dim
        if axisymmetric and (dim != 2 or ground.bounds()[0, 0] < -ground.tolerance):
            raise errors.ValueError(
                "An axisymmetric model needs a 2D mesh whose x, the radius, is not negative."
            )
        E = ground.coefficient("modulus", modulus)
        nu = ground.coefficient("poisson_ratio", poisson_ratio)
        self.ranges = {"The modulus": (E, 0.0, np.inf), "Poisson's ratio": (nu, -1.0, 0.5)}
        self.lame = E * nu / ((1 + nu) * (1 - 2 * nu)), E / (2 * (1 + nu))
        self._radius = ufl.SpatialCoordinate(msh)[0] if axisymmetric else None
        self.weight = 1.0 if self._radius is None else 2 * np.pi * self._radius
        # The hoop strain is no polynomial, and UFL's estimate of its degree is needlessly high.
        self.dx = ufl.dx(msh, degree=2 * degree + 1) if axisymmetric else ufl.dx(msh)
        self.outline = BoundaryFacets(ground)
        self.supports = Supports(self.outline, axisymmetric)
        self.prints = footprints(self.outline, self.supports, self.footings, axisymmetric)
        form = "In axisymmetry" if axisymmetric else "In plane strain" if dim == 2 else "In 3D"
        summary = f"{subject} {form}, with displacements of degree {degree}."
        self.description = description = ModelDescription(self.outline, summary)
        description.drawing.x = "radius" if axisymmetric else "x"
        description.add_property("modulus", modulus, "pressure")
        description.add_property("Poisson's ratio", poisson_ratio)
        per = "line " if dim == 2 and not axisymmetric else ""
        for place in self.prints if self.footings else ():
            description.add_footing(place.label, place.footing, self.outline, place.mask, per)

    @functools.cached_property
    def surface(self) -> Mask:
        upward = self.outline.up & self.supports.free
        return upward & ~self.outline.soil_beyond(upward, 1)

    def strain(self, u: Any) -> Any:
        """The strain ε of a displacement, as a 3 × 3 tensor."""
        e = ufl.sym(ufl.grad(u))
        if len(u) == 3:
            return e
        hoop = 0 if self._radius is None else u[0] / self._radius
        if self._radius is not None and isinstance(u, fem.Function):
            # An output is also evaluated on the axis, where u / r tends to ∂u/∂r.
            hoop = ufl.conditional(self._radius > 1e-12, hoop, e[0, 0])
        return ufl.as_matrix([[e[0, 0], e[0, 1], 0], [e[1, 0], e[1, 1], 0], [0, 0, hoop]])

    def stress(self, u: Any) -> Any:
        """The effective stress σ′ of a displacement, by Hooke's law."""
        (lam, mu), e = self.lame, self.strain(u)
        return lam * ufl.tr(e) * ufl.Identity(3) + 2 * mu * e

    def stiffness(self, u: Any, v: Any) -> ufl.Form:
        """The bilinear form."""
        return ufl.inner(self.stress(u), self.strain(v)) * self.weight * self.dx

    def mean(self, scalar: Any) -> ufl.Form:
        """The form of a scalar's mean over the ground, as far as it was described. Collective."""
        ground, share = self._ground, fem.Function(self._ground.space)
        x = ground.space.tabulate_dof_coordinates()[:, : ground.mesh.topology.dim]
        share.x.array[:] = (x == x.clip(*ground.extent)).all(axis=1)
        share.x.array[:] /= evaluate(lambda: None, {"v": share * self.weight * self.dx})["v"]
        return share * scalar * self.weight * self.dx

    def _under_heaviest(self, fill: Any, ds: ufl.Measure) -> Any:
        """The weight of a mean over the part of the top on which a fill is heaviest. Collective."""
        ground, share = self._ground, fem.Function(self._ground.space)
        sizes = np.abs(medians_of(ground, ground.coefficient("fill", fill)))
        topology, top = ground.mesh.topology, self.prints[0].facets
        cells = mesh.compute_incident_entities(topology, top, topology.dim - 1, topology.dim)
        most = max(ground.mesh.comm.allgather(sizes[cells].max(initial=0.0)))
        share.x.array[ground.space.dofmap.list[:, 0]] = sizes >= 0.95 * most
        share.x.array[:] /= evaluate(lambda: None, {"a": share * self.weight * ds})["a"]
        return share * self.weight

    def loaded(
        self, u: fem.Function, v: Any, unit_weight: Any, fill: Any = None, smooth_base: bool = False
    ) -> Loading:
        """The loads, supports and outputs, for the displacement u and its test function v."""
        ground, prints, V, up = self._ground, self.prints, u.function_space, len(u) - 1
        bcs, ties, loads, each, tilts = self.supports.conditions(V), [], [], [], {}
        require_apart(V, prints, bcs[up].dof_indices()[0])
        if smooth_base:
            self.supports.require_level_base()
            bcs = bcs[up:]
        parts = [place.facets for place in prints]
        if fill is not None:
            parts.append(np.setdiff1d(self.outline.facets(self.surface), np.concatenate(parts)))
        measures = ground.measures(parts)
        areas = [place.area(self.axisymmetric, u) for place in prints]
        shares = [self.weight / fem.Constant(ground.mesh, np.float64(area)) for area in areas]
        where = "under each footing" if self.footings else "over the whole top"
        if not self.footings and _varies_with_x(fill):
            shares, where = [self._under_heaviest(fill, measures[0])], "under the heaviest fill"
        places = zip(prints, shares, measures, strict=False)
        for number, (place, share, ds) in enumerate(places, start=1):
            each.append(-u[up] * share * ds)
            if self.footings:
                load = ground.coefficient("load", place.footing.load)
                loads.append(-load * share * v[up] * ds)
            if place.rotates:
                levers, moments = place.turning(load)
                self.description.holds &= not place.lifts_off
                loads += [-M * arm * v[up] * ds for M, arm in zip(moments, levers, strict=False)]
                tilts[number] = [-u[up] * arm * ds for arm in levers]
            if place.rigid:
                ties.append(place.tie(V))
            if place.rough:
                bcs += [held(V, axis, place.facets) for axis in range(up)]
        if unit_weight is not None:
            gamma = ground.coefficient("unit_weight", unit_weight)
            loads.append(-gamma * v[up] * self.weight * self.dx)
            self.ranges["The unit weight"] = (gamma, -np.finfo(float).tiny, np.inf)
        if fill is not None:
            work = -ground.coefficient("fill", fill) * ufl.FacetNormal(ground.mesh)[up] * v[up]
            is_open = [not (place.mask & ~self.surface).any() for place in prints]
            loads += [work * self.weight * ds for ds in itertools.compress(measures, [*is_open, 1])]
        self.description.add_property("unit weight", unit_weight, "unit weight")
        if fill is not None:
            self.description.add_fact("Fill", "on the top; pressure: ", (fill, "pressure"))
            self.description.drawing.add_load("Fill", self.surface, pressure=fill)
        self.description.add_fact(
            "Settlement",
            f"is the mean {where}" + (", and without a number the largest" if each[1:] else ""),
        )
        self.description.add_supports(self.outline, self.supports, smooth_base)
        middles = [place.middle(self.axisymmetric) for place in prints]
        distortion = _distortion(each, middles, ground.tolerance)
        outputs = _outputs(each, tilts, distortion)
        self.description.dimensions |= {name: "length" for name in outputs if "settlement" in name}
        self.description.dimensions["displacement"] = "length"
        return Loading(sum(loads[1:], loads[0]), bcs, ties, outputs, distortion)


def _varies_with_x(value: Any) -> bool:
    terminals = traverse_unique_terminals(value) if isinstance(value, ufl.core.expr.Expr) else ()
    return any(isinstance(x, ufl.SpatialCoordinate) for x in terminals)


def _outputs(
    each: list[ufl.Form], tilts: dict[int, list[ufl.Form]], distortion: Derived | None
) -> dict[str, Any]:
    outputs: dict[str, Any] = {"settlement": each[0]}
    if len(each) > 1:
        outputs["settlement"] = Derived(max, each)
        outputs["differential settlement"] = Derived(lambda *s: max(s) - min(s), each)
        outputs |= {f"settlement {k}": form for k, form in enumerate(each, start=1)}
    if tilts:  # Checkpoints hold the outputs' names, so only a footing that rotates adds any.
        outputs |= _tilt_outputs(tilts, numbered=len(each) > 1)
        if distortion is not None:
            outputs["angular distortion"] = distortion
    return outputs


def _tilt_outputs(tilts: dict[int, list[ufl.Form]], numbered: bool) -> dict[str, Any]:
    """The outputs for the slopes of the footings that rotate, which are given by number."""
    every = [slope for slopes in tilts.values() for slope in slopes]
    outputs: dict[str, Any] = {"tilt": Derived(functools.partial(_steepest, len(tilts)), every)}
    for number, slopes in tilts.items():
        end = f" {number}" if numbered else ""
        outputs[f"tilt{end}"] = Derived(functools.partial(_steepest, 1), slopes)
        outputs |= {f"tilt {axis}{end}": slope for axis, slope in zip("xy", slopes, strict=False)}
    return outputs


def _steepest(footings: int, *slopes: float) -> float:
    axes = len(slopes) // footings
    return max(math.hypot(*slopes[k : k + axes]) for k in range(0, len(slopes), axes))


def _distortion(each: list[ufl.Form], middles: list[Floats], tolerance: float) -> Derived | None:
    """Over all pairs but concentric ones. Along a row, two neighbours always give the largest."""
    pairs = itertools.combinations(range(len(each)), 2)
    spans = [(i, j, math.dist(middles[i], middles[j])) for i, j in pairs]
    if not (spans := [span for span in spans if span[2] > tolerance]):
        return None
    return Derived(lambda *s: max(abs(s[i] - s[j]) / length for i, j, length in spans), each)
