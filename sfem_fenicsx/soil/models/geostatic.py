"""The vertical effective stress in level ground at rest: ∂σv/∂y = −γ, less the pore pressure."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from sfem_fenicsx.fields.inputs import at_medians
from sfem_fenicsx.problems.linear import LinearProblem
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.soil.grounds.boundary import BoundaryFacets, Mask
from sfem_fenicsx.soil.materials.properties import medians_of

_LEAST = 1e-5  # of the water's pressure over the ground's depth. The logarithm needs some stress.


def geostatic_stress(
    outline: BoundaryFacets, surface: Mask, unit_weight: Any, water_table: Any, water_weight: Any,
    overburden: Any,
) -> tuple[list[LinearProblem], Any]:  # fmt: skip
    """The problem for the total stress, if that is random, and the effective stress. Collective."""
    ground = outline.ground
    (base, top), up = ground.bounds()[:, -1], ground.mesh.topology.dim - 1
    if np.ptp(outline.corners[surface, :, -1]) > ground.tolerance:
        raise errors.ValueError(
            "SoftSoil needs a level top, without pits. Give an embankment as fill=, and the soil "
            "above a buried footing as overburden=."
        )
    V = fem.functionspace(ground.mesh, ("Lagrange", 1))
    total, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    weight = ground.coefficient("unit_weight", unit_weight)
    at_top = fem.locate_dofs_topological(V, up, outline.facets(surface))
    problem = LinearProblem(
        total.dx(up) * v.dx(up) * ufl.dx, -weight * v.dx(up) * ufl.dx,
        bcs=[fem.dirichletbc(np.float64(0), at_top, V)],
        ranges={"The unit weight": (weight, 0.0, np.inf)},
    )  # fmt: skip
    with at_medians(problem.inputs()):
        problem.solve()
    level = ground.coefficient("top", top)
    if water_table is not None:
        level = ufl.min_value(level, ground.coefficient("water_table", water_table))
    water = water_weight * ufl.max_value(level - ufl.SpatialCoordinate(ground.mesh)[up], 0.0)
    stress = problem.u - water + ground.coefficient("overburden", overburden)
    least = water_weight * ground.coefficient("least", _LEAST * (top - base))
    if ground.mesh.comm.allreduce(bool((medians_of(ground, stress + least) <= 0).any())):
        raise errors.ValueError(
            "The soil is lighter than the water in it, so it has no effective stress. Give its "
            "total unit weight, and water_weight in the same unit."
        )
    return [problem] if problem.inputs() else [], ufl.max_value(stress, 0.0) + least
