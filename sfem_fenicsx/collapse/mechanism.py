"""An upper bound's mechanism, in terms that an engineer would draw."""

from typing import NamedTuple

import numpy as np

from sfem_fenicsx.collapse.equilibrium import Body, Equilibrium
from sfem_fenicsx.collapse.program import Collapse, Program, cone_factor
from sfem_fenicsx.runtime.arrays import Floats

_MOVING = 0.1  # of the typical speed


class Mechanism(NamedTuple):
    """It is scaled so that the typical speed, ∫|u|² / ∫|u|, is one.

    Attributes:
        velocity: At each triangle's six nodes: shape `(triangles, 6, 2)`.
        shear_rate: The mean in each triangle of the largest less the least rate of strain.
        dissipation: The mean there of the power for a unit of volume, at the reduced strength.
        sliding: The share of each triangle that moves at over a tenth of the typical speed.
        slip: For each side, the power that sliding along it would take if it were rough, as a
            share of the whole mechanism's.
    """

    velocity: Floats
    shear_rate: Floats
    dissipation: Floats
    sliding: Floats
    slip: Floats


def mechanism_of(
    body: Body, equations: Equilibrium, program: Program, found: Collapse
) -> Mechanism:
    """From the multipliers of an upper bound."""
    velocity = (equations.velocity @ found.velocity).reshape(-1, 6, 2)
    speeds, areas = np.linalg.norm(velocity, axis=2), body.areas
    scale = (areas @ speeds[:, 3:]).sum() / (areas @ speeds[:, 3:] ** 2).sum()
    rates = scale * found.flow.reshape(-1, 3).sum(axis=1) / areas
    strength = (cone_factor(program, found.middle) * program.cohesion)[::3]
    # A ramp in place of a step, so that the volume is continuous in the inputs.
    moving = np.clip(scale * speeds / _MOVING - 0.5, 0, 1) @ np.repeat([1 / 12, 1 / 4], 3)
    radii = np.hypot(*found.stress[:, 1:].T)
    slip = radii.reshape(-1, 3).mean(axis=1, keepdims=True) * speeds[:, 3:]
    slip = slip.ravel() * body.lengths / (radii @ found.flow)
    return Mechanism(scale * velocity, rates, rates * strength, moving, slip)
