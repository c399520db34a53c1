"""The cone program of one sample, and its solution.

At each vertex of each triangle the stress lies in the cone |(d, t)| ≤ ρ (c − m T). Here c is the
cohesion, T = tan φ, and ρ = 1 / √(F² + T²), which is cos φ where the factor of safety F is one.
"""

from typing import NamedTuple

import numpy as np

from sfem_fenicsx.runtime.arrays import Floats


class Program(NamedTuple):
    """Maximise α in A σ = fixed + α variable. With no variable load, maximise F in A σ = fixed.

    Attributes:
        cohesion: The cohesion c at each cone.
        friction: T = tan φ at each cone.
        fixed: The fixed load on the rows of A.
        variable: The load that α multiplies, or None.
        stress: A typical stress at collapse, which is used only for scaling.
    """

    cohesion: Floats
    friction: Floats
    fixed: Floats
    variable: Floats | None
    stress: float

    def scaled(self) -> tuple["Program", float]:
        """Return the program scaled to stresses and an optimum near one, and the optimum's unit."""
        c, T, fixed = self.cohesion / self.stress, self.friction, self.fixed / self.stress
        if self.variable is None:
            strength = c + T
            unit = np.exp(np.log(strength[strength > 0]).mean()) if strength.any() else 1.0
            return Program(c / unit, T / unit, fixed, None, 1.0), unit
        total = np.abs(self.variable).sum()
        return Program(c, T, fixed, self.variable / total, 1.0), self.stress / total


class Collapse(NamedTuple):
    """The optimum of a `Program`.

    Attributes:
        low: The value of α or F that the stresses give. It is zero for a body that cannot stand,
            and infinite for a body that cannot collapse.
        high: The value that the multipliers give. The optimum lies between `low` and `high`.
        stress: The stresses σ, with shape `(cones, 3)`.
        velocity: The multipliers of the rows, in an arbitrary scale.
        flow: The multipliers of the cones, in the scale of `velocity`. Each is the shear strain
            rate times a third of the triangle's area.
        iterations: The number of interior-point iterations, or zero if Clarabel was used.
    """

    low: float
    high: float
    stress: Floats
    velocity: Floats
    flow: Floats
    iterations: int = 0

    @property
    def middle(self) -> float:
        """The best estimate of the optimum."""
        return (self.low + self.high) / 2

    def unscaled(self, program: Program, unit: float) -> "Collapse":
        """Undo `Program.scaled`."""
        low, high, stress = self.low * unit, self.high * unit, self.stress * program.stress
        return self._replace(low=low, high=high, stress=stress)


def cone_factor(program: Program, optimum: float) -> Floats:
    """The factor ρ of each cone at the optimum."""
    return 1 / np.hypot(optimum if program.variable is None else 1.0, program.friction)


def optimum_derivatives(program: Program, found: Collapse) -> tuple[Floats, Floats, Floats]:
    """The derivatives of the optimum with respect to c, T and the fixed load."""
    rho, m = cone_factor(program, found.middle), found.stress[:, 0]
    radius = rho * (program.cohesion - m * program.friction)
    if program.variable is None:
        power = found.middle * (found.flow * radius) @ rho**2
    else:
        power = program.variable @ found.velocity
    by_cohesion = found.flow * rho / power
    by_friction = -by_cohesion * (m + radius * rho * program.friction)
    return by_cohesion, by_friction, -found.velocity / power
