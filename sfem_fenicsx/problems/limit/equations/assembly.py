"""Build the cone program of a load case, and compute the derivatives of its optimum."""

import numpy as np

from sfem_fenicsx.problems.limit.body import Body
from sfem_fenicsx.problems.limit.conic.program import Collapse, Program, optimum_derivatives
from sfem_fenicsx.problems.limit.equations.equilibrium import Equilibrium
from sfem_fenicsx.problems.limit.loads.loading import Sample


def overburden(body: Body, sample: Sample) -> float:
    """The mean surcharge that the footing replaces. The load factor is the pressure above it."""
    return float(body.footing_fractions @ sample.surcharge)


def typical_load(body: Body, sample: Sample) -> float:
    """The size of the stresses that the fixed loads cause in a mechanism."""
    reach = np.ptp(body.x[:, 1])
    if body.strip is not None:
        reach = min(reach, 4 * body.widths[body.under].sum())
    weight = np.average(np.hypot(*sample.force.T), weights=body.areas)
    return weight * reach / 4 + np.abs(sample.surcharge).max()


def program_of(body: Body, equations: Equilibrium, sample: Sample, reduce: bool) -> Program:
    """The program for the factor of safety with `reduce`, or else for the footing pressure."""
    c, T = sample.cohesion.repeat(3), np.tan(np.radians(sample.friction_angle)).repeat(3)
    fixed = (
        equations.volume_load @ sample.force.ravel()
        + equations.water_load @ sample.pore_pressure.ravel()
        + equations.pond_load @ sample.pond.ravel()
        + equations.surface_load @ (sample.surcharge * (body.footing_fractions == 0))
        + equations.footing_load * overburden(body, sample)
    )
    load = typical_load(body, sample)
    if reduce:
        return Program(c, T, fixed, None, load)
    # Meshes are finest near the footing, so an unweighted median represents the soil under it.
    typical = (c + T * load) * np.exp(2 * np.minimum(T, 1.0))
    return Program(c, T, fixed, equations.footing_load, np.median(typical[typical > 0]))


def derivatives_of(body: Body, equations: Equilibrium, program: Program, found: Collapse) -> Sample:
    """The derivatives of a bound with respect to each array of its load case."""
    by_cohesion, by_friction, by_load = optimum_derivatives(program, found)
    by_angle = by_friction * np.radians(1 + program.friction**2)
    return Sample(
        by_cohesion.reshape(-1, 3).sum(axis=1),
        by_angle.reshape(-1, 3).sum(axis=1),
        (by_load @ equations.volume_load).reshape(-1, 2),
        (by_load @ equations.water_load).reshape(-1, 3),
        (by_load @ equations.pond_load).reshape(-1, 2),
        by_load @ equations.surface_load * (body.footing_fractions == 0),
    )
