"""Checks of a sample's soil and loads. Each returns an error message, or an empty string."""

import numpy as np

from sfem_fenicsx.problems.limit.body import Body
from sfem_fenicsx.problems.limit.loads.samples import CellSample, Sample
from sfem_fenicsx.problems.limit.subdivision import ENDS

STEEPEST = 60.0
"""The largest angle of friction, in degrees. Single cells of a random sample may exceed it."""


def typical_load(body: Body, sample: Sample) -> float:
    """The size of the stresses that the fixed loads cause in a mechanism."""
    reach = np.ptp(body.x[:, 1])
    if body.loaded is not None:
        reach = min(reach, 4 * body.cells.lengths[body.loaded].sum())
    weight = np.average(np.hypot(*sample.force.T), weights=body.areas)
    return weight * reach / 4 + np.hypot(sample.surcharge, sample.drag).max()


def soil_error(body: Body, given: CellSample, usual_angle: float | None) -> str:
    """The error in the values of a sample, or an empty string.

    Args:
        body: The body on the undivided cells of the mesh.
        given: The sample.
        usual_angle: The largest friction angle with every input at its median, or None if `given`
            is that median sample.
    """
    for name, values in zip(CellSample.__annotations__, given, strict=True):
        if not np.isfinite(values).all():
            return f"the {name.replace('_', ' ')} holds NaN or infinity. Check its expression"
    c, phi = given.cohesion[:, 0], given.friction_angle[:, 0]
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
    is_undrained = (given.shansep[:, :1] > 0).any(axis=1)
    if (fluid := (c == 0) & (phi == 0) & ~is_undrained).any():
        return (
            f"{fluid.sum():,} cells have neither cohesion nor friction, the first at "
            f"{body.where(body.triangles[fluid][0])}. Give one of the two. A field made with "
            "cells= is zero elsewhere: join them with layered"
        )
    if (both := is_undrained & (phi > 0)).any():
        return (
            f"the soil at {body.where(body.triangles[both][0])} has a friction angle and a "
            "strength ratio S. Give a drained layer the first, and an undrained layer the second"
        )
    return (fault := _range_error(given)) and f"{fault}. {bounded}"


def _range_error(given: CellSample) -> str:
    limits = {
        "strength ratio S": (given.shansep[:, :1], 5.0),
        "SHANSEP exponent": (given.shansep[:, 1:2], 1.5),
        "overconsolidation ratio": (given.shansep[:, 2:3], np.inf),
        "pore pressure ratio": (given.pore_pressure_ratio, np.inf),
        "bond": (given.bonds, np.inf),
    }
    for name, (values, most) in limits.items():
        if len(wrong := values[(values < 0) | (values > most)]):
            return f"the {name} reaches {wrong[0]:.4g}, outside its range of 0 to {most:g}"
    if (given.tensile_strengths <= 0).any():
        return "a reinforcement's strength is not positive"
    return ""


def load_error(body: Body, sample: Sample) -> str:
    """The error in a load case, or an empty string."""
    if (load := typical_load(body, sample)) == 0:
        if body.strip is None:
            return "there is no load that can cause collapse. Give a weight or a surcharge"
        if not sample.cohesion.any():
            return "soil without cohesion, weight or surcharge bears nothing. Give one of them"
    pond, ends = sample.pond[body.bare], body.ends[body.bare]
    slack = 2e-3 * max(4 * load, np.abs(sample.pore_pressure).max())
    if body.ponded is None and np.abs(pond).max(initial=0.0) > slack:
        worst = np.abs(pond).argmax()
        return (
            f"the pore pressure is {pond.flat[worst]:.4g} on the surface, at "
            f"{body.where(ends.flat[[worst]])}. Set ponded to true if water "
            "stands there, as in a lake, and otherwise to false"
        )
    if body.ponded and pond.min(initial=0) < -slack:
        return "standing water cannot pull on the surface. Clip the pore pressure at zero"
    excess = sample.pore_pressure[:, ENDS].reshape(-1, 2)[body.bare] - pond * bool(body.ponded)
    excess -= sample.surcharge[body.bare, None]
    if not body.has_tension and excess.max(initial=0.0) > slack:
        return (
            f"the pore pressure just under the surface exceeds that outside by {excess.max():.4g}, "
            f"at {body.where(ends.flat[[excess.argmax()]])}, which blows out soil that carries no "
            "tension. Let the water drain to that face, or allow tension"
        )
    if body.strip is not None and not body.strip.rigid:
        _, force, moment = sample.growing[0]
        if 6 * abs(moment) > abs(force) * body.widths[body.under].sum() * (1 + 1e-9):
            return (
                "the load is outside the middle third of a flexible footing, whose pressure would "
                "then pull on the soil. Make the footing rigid, so that it lifts off"
            )
    return ""


def load_edge_error(body: Body, sample: Sample, given: CellSample) -> str:
    """The error for a load that ends abruptly on cohesionless soil, which fails under any load."""
    pressed = sample.surcharge > 1e-3 * sample.surcharge.max()
    if body.strip is not None:
        pressed[body.under] = not body.strip.rigid
    unloaded = body.bare & ~pressed & (body.footing_fractions == 0)
    edges = np.intersect1d(body.ends[pressed], body.ends[unloaded])
    is_cohesive = given.cohesion[body.pieces.cells, 0] > 0
    if not len(edges := np.setdiff1d(edges, body.triangles[is_cohesive])):
        return ""
    return (
        f"a pressure ends at {body.where(edges[:1])} on soil that has no cohesion. The soil at its "
        "edge then fails under any load, so the exact answer is zero. Give the top layer the "
        "small cohesion that it has, or model a stockpile or a pavement as a layer of its own"
    )


def footing_error(body: Body, medians: CellSample) -> str:
    """The error for a load that a rigid footing cannot pass to the ground, or an empty string."""
    if body.strip is None or not body.strip.rigid:
        return ""
    (along, down, moment, shaken, *_), footing = medians.growing[0], body.rigids[0]
    is_embedded, width = footing.smooth[~body.strip.sides].any(), body.widths[body.under].sum()
    if (along or shaken) and not body.strip.rough and not is_embedded:
        return "a smooth footing slides under any horizontal load or earthquake. Make it rough"
    if along and not footing.moves[0]:
        return (
            "the footing ends at a plane of symmetry, which would take its horizontal load. Model "
            "the whole footing"
        )
    if 2 * abs(moment) >= abs(down) * width and not is_embedded:
        return (
            f"an eccentricity of {abs(moment / down):g} puts the load outside the footing, which "
            f"is {width:g} wide, so it overturns under any load. Widen it"
        )
    return ""
