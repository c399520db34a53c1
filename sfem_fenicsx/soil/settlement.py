"""The settlement of footings on linear elastic ground."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from sfem_fenicsx import Derived, LinearProblem
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.soil.accuracy import Accuracy
from sfem_fenicsx.soil.footings import Footing, footprints, require_apart
from sfem_fenicsx.soil.ground import Ground, checked_ground
from sfem_fenicsx.soil.outline import Floats, Outline
from sfem_fenicsx.soil.supports import Supports, held

__all__ = ["Footing", "Settlement"]


class Settlement:
    """Linear elastic ground on a fixed base, with rollers at its sides. Collective to make.

    Any consistent units serve. Each property is a number, a `RandomField`, a `RandomVariable`, a
    `layered` coefficient or a UFL expression. A sample in which one leaves its range has failed.
    A `MeshWarning` says where the mesh is likely to make a settlement or a tilt 10 % too small.

    Args:
        ground: A `Stratum`, or your own mesh as a `Ground`. In 2D the strain is plane.
        modulus: Young's modulus.
        poisson_ratio: Between −1 and 0.5. From 0.45 on, use `degree=2`, since degree 1 locks.
        footings: One or several.
        unit_weight: The soil's weight for each unit of volume. The settlement then includes the
            compression that this weight causes, as for fresh fill.
        axisymmetric: In 2D, x is the radius.
        degree: Of the displacement's elements.
        petsc_options: As for `LinearProblem`.

    Attributes:
        problem: The `LinearProblem`.
        outputs: `"settlement"`, the mean downward displacement under the footing. With several
            footings, `"settlement 1"` and so on, `"settlement"` for the largest, and
            `"differential settlement"` for the largest less the smallest. With none, the mean over
            the top of the ground. A footing that rotates adds `"tilt x"`, the slope of its
            settlement along x, in 3D `"tilt y"`, and `"tilt"`, the size of that slope. With several
            footings these end in the footing's number, `"tilt"` is the largest, and
            `"angular distortion"` is added too.
        angular_distortion: An output: the largest difference in settlement between two footings,
            over the horizontal distance of their centroids. None with fewer than two.
        displacement: The solution, a Function.
        strain: A 3 × 3 UFL expression, positive in extension. In 2D its last axis is the one out
            of the plane.
        stress: The same, positive in tension.
    """

    def __init__(
        self,
        ground: Ground,
        *,
        modulus: Any,
        poisson_ratio: Any,
        footings: Footing | Sequence[Footing] = (),
        unit_weight: Any = None,
        axisymmetric: bool = False,
        degree: int = 1,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        checked_ground(ground)
        footings = [footings] if isinstance(footings, Footing) else list(footings)
        if not footings and unit_weight is None:
            raise errors.ValueError("Nothing loads the ground. Give footings= or unit_weight=.")
        msh, dim = ground.mesh, ground.mesh.topology.dim
        if axisymmetric and (dim != 2 or ground.bounds()[0, 0] < -ground.tolerance):
            raise errors.ValueError(
                "axisymmetric=True needs a 2D mesh whose x, the radius, is not negative."
            )
        E, nu = (
            ground.coefficient("modulus", modulus),
            ground.coefficient("poisson_ratio", poisson_ratio),
        )
        ranges = {"The modulus": (E, 0.0, np.inf), "Poisson's ratio": (nu, -1.0, 0.5)}
        self._lame = E * nu / ((1 + nu) * (1 - 2 * nu)), E / (2 * (1 + nu))
        self._radius = ufl.SpatialCoordinate(msh)[0] if axisymmetric else None
        weight = 1.0 if self._radius is None else 2 * np.pi * self._radius
        # The hoop strain is no polynomial, and UFL's estimate of its degree is needlessly high.
        dx = ufl.dx(msh, degree=2 * degree + 1) if axisymmetric else ufl.dx(msh)

        V = fem.functionspace(msh, ("Lagrange", degree, (dim,)))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        a = ufl.inner(self._stress(u), self._strain(v)) * weight * dx
        outline = Outline(ground)
        supports = Supports(outline, axisymmetric)
        prints = footprints(outline, supports, footings, axisymmetric)
        bcs, ties, loads, each, tilts = supports.conditions(V), [], [], [], {}
        require_apart(V, prints, bcs[dim - 1].dof_indices()[0])
        self.displacement = fem.Function(V, name="displacement")
        measures = ground.measures([place.facets for place in prints])
        # A checkpoint knows Constants by the order in which they were made: areas, then loads.
        areas = [place.area(axisymmetric, self.displacement) for place in prints]
        shares = [weight / fem.Constant(msh, np.float64(area)) for area in areas]
        places = zip(prints, shares, measures, strict=True)
        for number, (place, share, ds) in enumerate(places, start=1):
            each.append(-self.displacement[dim - 1] * share * ds)
            if footings:
                load = ground.coefficient("load", place.footing.load)
                loads.append(-load * share * v[dim - 1] * ds)
            if place.rotates:
                levers, moments = place.turning(load)
                loads += [
                    -M * arm * v[dim - 1] * ds for M, arm in zip(moments, levers, strict=False)
                ]
                tilts[number] = [-self.displacement[dim - 1] * arm * ds for arm in levers]
            if place.rigid:
                ties.append(place.tie(V))
            if place.rough:
                bcs += [held(V, axis, place.facets) for axis in range(dim - 1)]
        if unit_weight is not None:
            gamma = ground.coefficient("unit_weight", unit_weight)
            loads.append(-gamma * v[dim - 1] * weight * dx)
            ranges["The unit weight"] = (gamma, -np.finfo(float).tiny, np.inf)

        self.problem = LinearProblem(
            a, sum(loads[1:], loads[0]), bcs=bcs, u=self.displacement, petsc_options=petsc_options,
            ties=ties, ranges=ranges,
        )  # fmt: skip
        self.strain, self.stress = self._strain(self.displacement), self._stress(self.displacement)
        self.outputs: dict[str, Any] = {"settlement": each[0]}
        if len(each) > 1:
            self.outputs["settlement"] = Derived(max, each)
            self.outputs["differential settlement"] = Derived(lambda *s: max(s) - min(s), each)
            self.outputs |= {f"settlement {k}": form for k, form in enumerate(each, start=1)}
        middles = [place.middle(axisymmetric) for place in prints]
        self.angular_distortion = _distortion(each, middles, ground.tolerance)
        if tilts:  # Checkpoints hold the outputs' names, so only a footing that rotates adds any.
            self.outputs |= _tilt_outputs(tilts, numbered=len(each) > 1)
            if self.angular_distortion is not None:
                self.outputs["angular distortion"] = self.angular_distortion
        # A footing without a load only marks where to read the settlement.
        if loaded := [place for place in prints if place.disturbs]:
            Accuracy(ground, E, nu, degree, axisymmetric).warn(loaded)

    def _strain(self, u: Any) -> Any:
        e = ufl.sym(ufl.grad(u))
        if len(u) == 3:
            return e
        hoop = 0 if self._radius is None else u[0] / self._radius
        if self._radius is not None and isinstance(u, fem.Function):
            # An output is also evaluated on the axis, where u / r tends to ∂u/∂r.
            hoop = ufl.conditional(self._radius > 1e-12, hoop, e[0, 0])
        return ufl.as_matrix([[e[0, 0], e[0, 1], 0], [e[1, 0], e[1, 1], 0], [0, 0, hoop]])

    def _stress(self, u: Any) -> Any:
        (lam, mu), e = self._lame, self._strain(u)
        return lam * ufl.tr(e) * ufl.Identity(3) + 2 * mu * e


def _tilt_outputs(tilts: dict[int, list[ufl.Form]], numbered: bool) -> dict[str, Any]:
    """The outputs for the slopes of the footings that rotate, which are given by number."""
    every = [slope for slopes in tilts.values() for slope in slopes]
    outputs: dict[str, Any] = {"tilt": Derived(functools.partial(_steepest, len(tilts)), every)}
    for number, slopes in tilts.items():
        end = f" {number}" * numbered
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
