"""Build the cone program of a load case, and compute the derivatives of its optimum."""

import numpy as np

from sfem_fenicsx.problems.limit.body import Body
from sfem_fenicsx.problems.limit.conic.program import Collapse, Program, optimum_derivatives
from sfem_fenicsx.problems.limit.equations.equilibrium import Equilibrium
from sfem_fenicsx.problems.limit.equations.structures import Kind
from sfem_fenicsx.problems.limit.loads.checks import typical_load
from sfem_fenicsx.problems.limit.loads.samples import Sample
from sfem_fenicsx.runtime.arrays import Floats

_LEAST_BOND = 1e-6  # of the typical load. A cone must have an interior.


def program_of(body: Body, equations: Equilibrium, sample: Sample, reduce: bool) -> Program:
    """The program for the factor of safety with `reduce`, or else for the growing load."""
    load, kinds = typical_load(body, sample), equations.strengths.kinds
    c, T, tension = _strengths(body, equations, sample, _LEAST_BOND * load)
    fixed = (
        equations.volume_load @ sample.force.ravel()
        + equations.water_load @ sample.pore_pressure.ravel()
        + equations.pond_load @ sample.pond.ravel()
        + equations.surface_load @ (sample.surcharge * (body.footing_fractions == 0))
        + equations.drag_load @ (sample.drag * (body.footing_fractions == 0))
    )
    if reduce:
        return Program(c, T, tension, fixed, None, load)
    # Meshes are finest near the load, so an unweighted median represents the soil beside it.
    typical = ((c + T * load) * np.exp(2 * np.minimum(T, 1.0)))[kinds == Kind.SOIL]
    return Program(
        c, T, tension, fixed, equations.growing_load @ sample.growing[0],
        np.median(typical[typical > 0]), body.cells.lengths[body.loaded].sum(),
        -np.inf if body.strip is None else 0.0,
    )  # fmt: skip


def _strengths(
    body: Body, equations: Equilibrium, sample: Sample, least_bond: float
) -> tuple[Floats, Floats, Floats]:
    """The c, T and t₀ of each cone."""
    kinds, triangles, of_soil, of_forces, of_bonds = equations.strengths
    c = of_soil @ sample.cohesion.ravel() + of_bonds @ sample.bonds.ravel().clip(min=least_bond)
    own = np.tan(np.radians(sample.friction_angle))[triangles]
    T = np.select([kinds <= Kind.ROUGH, kinds == Kind.SMOOTH, kinds == Kind.FORCE], [own, 1, -1])
    tension = of_forces @ sample.tensile_strengths.ravel() - of_soil @ sample.crack_pressure.ravel()
    # Soil without cohesion carries no tension anyway.
    cracks = (kinds == Kind.ROUGH) | ((kinds == Kind.SOIL) & (not body.has_tension))
    is_cut = (cracks & ((c > 0) | (tension < 0))) | (kinds == Kind.FORCE)
    return c, T, np.where(is_cut, tension, np.inf)


def derivatives_of(body: Body, equations: Equilibrium, program: Program, found: Collapse) -> Sample:
    """The derivatives of a bound with respect to each array of its load case."""
    by_cohesion, by_friction, by_tension, by_load = optimum_derivatives(program, found)
    (kinds, triangles, of_soil, of_forces, of_bonds), count = equations.strengths, len(body.areas)
    by_angle = by_friction * np.radians(1 + program.friction**2) * (kinds <= Kind.ROUGH)
    growing = np.zeros((count, 3))
    if program.variable is not None:
        growing[0] = found.middle * (by_load @ equations.growing_load)
    return Sample(
        (by_cohesion @ of_soil).reshape(-1, 3),
        np.bincount(triangles, by_angle),
        -(by_tension @ of_soil).reshape(-1, 3),
        (by_load @ equations.volume_load).reshape(-1, 2),
        (by_load @ equations.water_load).reshape(-1, 3),
        (by_load @ equations.pond_load).reshape(-1, 2),
        by_load @ equations.surface_load * (body.footing_fractions == 0),
        by_load @ equations.drag_load * (body.footing_fractions == 0),
        growing,
        (by_tension @ of_forces).reshape(count, len(body.bars)),
        (by_cohesion @ of_bonds).reshape(count, len(body.bars)),
    )
