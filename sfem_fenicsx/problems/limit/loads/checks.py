"""Checks of a sample's soil and loads. Each returns an error message, or an empty string."""

import numpy as np

from sfem_fenicsx.problems.limit.body import Body
from sfem_fenicsx.problems.limit.equations.assembly import typical_load
from sfem_fenicsx.problems.limit.loads.loading import CellSample, Sample

STEEPEST = 60.0
"""The largest angle of friction, in degrees. Single cells of a random sample may exceed it."""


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
    if (fluid := (c == 0) & (phi == 0)).any():
        return (
            f"{fluid.sum():,} cells have neither cohesion nor friction, the first at "
            f"{body.where(body.triangles[fluid][0])}. Give one of the two. A field made with "
            "cells= is zero elsewhere: join them with layered"
        )
    return ""


def load_error(body: Body, sample: Sample) -> str:
    """The error in a load case, or an empty string."""
    if (load := typical_load(body, sample)) == 0:
        if body.strip is None:
            return "there is no load that can cause collapse. Give a weight or a surcharge"
        if not sample.cohesion.any():
            return "soil without cohesion, weight or surcharge bears nothing. Give one of them"
    pond = sample.pond[body.free]
    slack = 2e-3 * max(4 * load, np.abs(sample.pore_pressure).max())
    if body.ponded is None and np.abs(pond).max(initial=0.0) > slack:
        worst = np.abs(pond).argmax()
        return (
            f"the pore pressure is {pond.flat[worst]:.4g} on the surface, at "
            f"{body.where(body.ends[body.free].flat[[worst]])}. Set ponded to true if water "
            "stands there, as in a lake, and otherwise to false"
        )
    if body.ponded and pond.min(initial=0) < -slack:
        return "standing water cannot pull on the surface. Clip the pore pressure at zero"
    return ""


def load_edge_error(body: Body, sample: Sample) -> str:
    """The error for a load that ends abruptly on cohesionless soil, which fails under any load."""
    pressed = sample.surcharge > 1e-3 * sample.surcharge.max()
    if body.strip is not None:
        pressed[body.under] = not body.strip.rigid
    bare = body.free & ~pressed & (body.footing_fractions == 0)
    edges = np.intersect1d(body.ends[pressed], body.ends[bare])
    if not len(edges := np.setdiff1d(edges, body.triangles[sample.cohesion > 0])):
        return ""
    return (
        f"a pressure ends at {body.where(edges[:1])} on soil that has no cohesion. The soil at its "
        "edge then fails under any load, so the exact answer is zero. Give the top layer the "
        "small cohesion that it has, or model a stockpile or a pavement as a layer of its own"
    )
