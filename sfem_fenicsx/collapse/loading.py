"""From one sample's soil and loads to its program, and from the optimum back to their slopes."""

from typing import NamedTuple

import numpy as np

from sfem_fenicsx.collapse.equilibrium import Body, Equilibrium
from sfem_fenicsx.collapse.program import Collapse, Program, slopes
from sfem_fenicsx.runtime.arrays import Floats

STEEPEST = 60.0
"""The largest angle of friction, in degrees. Single cells of a random sample may exceed it."""


class Sample(NamedTuple):
    """The soil and the loads.

    Attributes:
        cohesion: In each triangle.
        friction_angle: The same, in degrees.
        force: For a unit of volume, of shape `(triangles, 2)`.
        pore_pressure: At each vertex of each triangle, of shape `(triangles, 3)`.
        surcharge: On each side, downwards, for a unit of its width.
    """

    cohesion: Floats
    friction_angle: Floats
    force: Floats
    pore_pressure: Floats
    surcharge: Floats


def overburden(body: Body, sample: Sample) -> float:
    """The surcharge whose place the footing takes. The load factor is the pressure beyond it."""
    return float(body.footing_shares @ sample.surcharge)


def _typical_load(body: Body, sample: Sample) -> float:
    reach = np.ptp(body.x[:, 1])
    if body.strip is not None:
        reach = min(reach, 4 * body.widths[body.strip.sides].sum())
    weight = np.average(np.hypot(*sample.force.T), weights=body.areas)
    return weight * reach / 4 + np.abs(sample.surcharge).max()


def program_of(body: Body, equations: Equilibrium, sample: Sample, reduce: bool) -> Program:
    """The program for the factor of safety, or else for the footing's pressure."""
    c, T = sample.cohesion.repeat(3), np.tan(np.radians(sample.friction_angle)).repeat(3)
    fixed = (
        equations.volume_load @ sample.force.ravel()
        + equations.water_load @ sample.pore_pressure.ravel()
        + equations.surface_load @ (sample.surcharge * (body.footing_shares == 0))
        + equations.footing_load * overburden(body, sample)
    )
    load = _typical_load(body, sample)
    if reduce:
        return Program(c, T, fixed, None, load)
    # Meshes crowd around the footing, so a plain median is that of the soil which bears it.
    typical = (c + T * load) * np.exp(2 * np.minimum(T, 1.0))
    return Program(c, T, fixed, equations.footing_load, np.median(typical[typical > 0]))


def slopes_of(body: Body, equations: Equilibrium, program: Program, found: Collapse) -> Sample:
    """The derivatives of the factor of safety, or of the footing's whole pressure."""
    by_cohesion, by_friction, by_load = slopes(program, found)
    by_angle = by_friction * np.radians(1 + program.friction**2)
    return Sample(
        by_cohesion.reshape(-1, 3).sum(axis=1),
        by_angle.reshape(-1, 3).sum(axis=1),
        (by_load @ equations.volume_load).reshape(-1, 2),
        (by_load @ equations.water_load).reshape(-1, 3),
        by_load @ equations.surface_load * (body.footing_shares == 0),
    )


def fault_of(body: Body, sample: Sample, usual_angle: float | None) -> str:
    """Why a sample cannot be analysed, if so.

    Args:
        body: Its triangles.
        sample: Its values.
        usual_angle: The largest angle of friction at the inputs' medians. None for the medians.
    """
    for name, values in zip(Sample.__annotations__, sample, strict=True):
        if not np.isfinite(values).all():
            return f"the {name.replace('_', ' ')} holds NaN or infinity. Check its expression"
    c, phi = sample.cohesion, sample.friction_angle
    bounded = "Keep a random input in range with a marginal such as LogNormal or scipy.stats.beta"
    if c.min() < 0:
        return f"the cohesion reaches {c.min():.4g}, and no strength can be negative. {bounded}"
    judged = phi.max() if usual_angle is None else np.average(phi, weights=body.areas)
    if phi.min() < 0 or judged > STEEPEST * (1 + 1e-12) or phi.max() >= 89:
        return (
            f"the friction angle reaches {phi.min() if phi.min() < 0 else phi.max():.4g}, outside "
            f"its range of 0 to {STEEPEST:g} degrees. {bounded}"
        )
    if 0 < phi.max() <= np.radians(STEEPEST) and (usual_angle is None or usual_angle > 15):
        return (
            f"the friction angle is at most {phi.max():.4g}, which looks like radians. Give "
            f"degrees, here {np.degrees(phi.max()):.4g}, or 0 for undrained soil"
        )
    if (fluid := (c == 0) & (phi == 0)).any():
        where = body.x[body.triangles[fluid][0]].mean(axis=0).round(3).tolist()
        return (
            f"{fluid.sum():,} cells have neither cohesion nor friction, the first at {where}. Give "
            "one of the two. A field made with cells= is zero elsewhere: join them with layered"
        )
    if (load := _typical_load(body, sample)) == 0:
        if body.strip is None:
            return "there is no load that can cause collapse. Give a weight or a surcharge"
        if not c.any():
            return "soil without cohesion, weight or surcharge bears nothing. Give one of them"
    on_surface = np.abs(sample.pore_pressure.flat[body.free_corners])
    scale = max(4 * load, np.abs(sample.pore_pressure).max())
    if body.ponded is None and on_surface.max(initial=0.0) > 2e-3 * scale:
        worst = body.free_corners[on_surface.argmax()]
        return (
            f"the pore pressure is {sample.pore_pressure.flat[worst]:.4g} on the surface, at "
            f"{body.x[body.triangles.flat[worst]].round(3).tolist()}. Give ponded=True if water "
            "stands there, as in a lake, and otherwise ponded=False"
        )
    if body.ponded and sample.pore_pressure.flat[body.free_corners].min(initial=0) < -2e-3 * scale:
        return "standing water cannot pull on the surface. Clip the pore pressure at zero"
    return ""
