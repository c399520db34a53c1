"""The settlement of footings on linear elastic ground."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from sfem_fenicsx import Derived, LinearProblem
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.soil.ground import Ground, Indices, checked_ground


@dataclass(frozen=True, kw_only=True, eq=False)
class Footing:
    """A loaded part of the surface, whose edges lie on the mesh's lines.

    Args:
        load: The whole downward force; in plane strain, for each unit of length. A number, a
            Constant or a `RandomVariable`.
        centre: x, or `(x, y)` in 3D. Under axisymmetry, zero makes a disc.
        width: One number, or `(along x, along y)` in 3D. Under axisymmetry, a disc's diameter.
        tag: The facets' tag on your own mesh, in place of `centre` and `width`.
        rigid: It settles as one and does not rotate. Otherwise it is a uniform pressure.
        rough: The soil under it cannot move sideways. By default a rigid footing is rough, and a
            flexible one smooth.
    """

    load: Any
    centre: Any = None
    width: Any = None
    tag: int | None = None
    rigid: bool = True
    rough: bool | None = None

    def __post_init__(self) -> None:
        placed = self.centre is not None and self.width is not None
        if placed == (self.tag is not None) or (self.centre is None) != (self.width is None):
            raise errors.ValueError("A Footing takes either centre= and width=, or tag=.")
        if placed and not (np.isfinite(self.centre).all() and np.all(np.greater(self.width, 0))):
            raise errors.ValueError(
                f"A Footing needs a finite centre and a positive width, but got {self.centre} and "
                f"{self.width}."
            )


class Settlement:
    """Linear elastic ground on a fixed base, with rollers at its sides. Collective to make.

    Any consistent units serve. Each property is a number, a `RandomField`, a `RandomVariable`, a
    `layered` coefficient or a UFL expression. A sample in which one leaves its range has failed.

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
            the top of the ground.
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
        bcs, ties, loads = _supports(ground, V), [], []
        areas = _footprints(ground, footings, axisymmetric)
        means = []
        for facets, ds in zip(areas, ground.measures(areas), strict=True):
            area = _ring_area(ground, facets) if axisymmetric else ground.area(facets)
            means.append((weight / fem.Constant(msh, np.float64(area)), ds))
        for footing, facets, (share, ds) in zip(footings, areas, means, strict=False):
            loads.append(-ground.coefficient("load", footing.load) * share * v[dim - 1] * ds)
            if footing.rigid:
                ties.append(fem.locate_dofs_topological(V.sub(dim - 1), dim - 1, facets))
            if footing.rigid if footing.rough is None else footing.rough:
                bcs += [_held(V, axis, facets) for axis in range(dim - 1)]
        if unit_weight is not None:
            gamma = ground.coefficient("unit_weight", unit_weight)
            loads.append(-gamma * v[dim - 1] * weight * dx)
            ranges["The unit weight"] = (gamma, -np.finfo(float).tiny, np.inf)

        self.displacement = fem.Function(V, name="displacement")
        self.problem = LinearProblem(
            a, sum(loads[1:], loads[0]), bcs=bcs, u=self.displacement, petsc_options=petsc_options,
            ties=ties, ranges=ranges,
        )  # fmt: skip
        self.strain, self.stress = self._strain(self.displacement), self._stress(self.displacement)
        each = [-self.displacement[dim - 1] * share * ds for share, ds in means]
        self.outputs: dict[str, Any] = {"settlement": each[0]}
        if len(each) > 1:
            self.outputs["settlement"] = Derived(max, each)
            self.outputs["differential settlement"] = Derived(lambda *s: max(s) - min(s), each)
            self.outputs |= {f"settlement {k}": form for k, form in enumerate(each, start=1)}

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


def _held(V: fem.FunctionSpace, axis: int, facets: Indices) -> fem.DirichletBC:
    dofs = fem.locate_dofs_topological(V.sub(axis), V.mesh.topology.dim - 1, facets)
    return fem.dirichletbc(np.float64(0), dofs, V.sub(axis))


def _supports(ground: Ground, V: fem.FunctionSpace) -> list[fem.DirichletBC]:
    dim, comm = ground.mesh.topology.dim, ground.mesh.comm
    base = ground.boundaries.get("base", ground.plane(dim - 1, ground.bounds()[0, -1]))
    if not comm.allreduce(len(base)):
        raise errors.ValueError(
            'The ground has no flat base. Name its tag in boundaries={"base": ...}.'
        )
    planes = [ground.plane(k, end[k]) for k in range(dim - 1) for end in ground.bounds()]
    sides = ground.boundaries.get("sides", np.concatenate(planes))
    normal_to = np.ptp(ground.corners(sides), axis=1)[:, :-1] <= ground.tolerance
    if comm.allreduce(int((~normal_to.any(axis=1)).sum())):
        raise errors.ValueError(
            "Rollers need sides that are normal to a horizontal axis. Add the tags of other sides "
            'to "base", which fixes them.'
        )
    rollers = [_held(V, axis, np.sort(sides[normal_to[:, axis]])) for axis in range(dim - 1)]
    return [_held(V, axis, base) for axis in range(dim)] + rollers


def _footprints(ground: Ground, footings: list[Footing], axisymmetric: bool) -> list[Indices]:
    """The facets under each footing, or those of the whole top if there is none."""
    dim, slack = ground.mesh.topology.dim, ground.tolerance
    top = ground.plane(dim - 1, ground.bounds()[1, -1])
    corners = ground.corners(top)[..., :-1]
    areas = []
    for footing in footings:
        if footing.tag is not None:
            areas.append(ground.facets(footing.tag))
            continue
        if np.size(footing.centre) != dim - 1 or np.size(footing.width) not in (1, dim - 1):
            raise errors.ValueError(
                f"In {dim}D a footing's centre has {dim - 1} coordinates: {footing}."
            )
        low, high = (np.ravel(footing.centre) + s * np.ravel(footing.width) / 2 for s in (-1, 1))
        low = np.maximum(low, 0.0) if axisymmetric else low
        inside = ((corners >= low - slack) & (corners <= high + slack)).all(axis=(1, 2))
        areas.append(top[inside])
        if not np.isclose(ground.area(areas[-1]), np.prod(high - low), rtol=1e-6, atol=0):
            raise errors.ValueError(
                f"The footing from {low.tolist()} to {high.tolist()} must lie on the top of the "
                "ground, with its edges on lines of the mesh. Move it, or change the cells."
            )
    every = np.concatenate(areas or [top])
    if ground.mesh.comm.allreduce(len(every) - len(np.unique(every))):
        raise errors.ValueError("Two footings overlap. Move them apart, or add their loads in one.")
    if not ground.mesh.comm.allreduce(len(every)):
        raise errors.ValueError("The ground has no flat top. Give a Footing with load=0 and a tag.")
    return areas or [top]


def _ring_area(ground: Ground, facets: Indices) -> float:
    x = ground.corners(facets[facets < ground.mesh.topology.index_map(1).size_local])
    areas = np.pi * (x[:, 0, 0] + x[:, 1, 0]) * np.linalg.norm(x[:, 1] - x[:, 0], axis=1)
    return ground.mesh.comm.allreduce(float(areas.sum()))
