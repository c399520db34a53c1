"""The cone program of one sample, and its solution.

At each vertex of each triangle the stress lies in the cone |(d, t)| ≤ ρ (c − m T). Here c is the
cohesion, T = tan φ, and ρ = 1 / √(F² + T²), which is cos φ where the factor of safety F is one.
A tension cut-off adds m + |(d, t)| ≤ t₀, which F does not reduce.
"""

from typing import NamedTuple

import numpy as np

from sfem_fenicsx.runtime.arrays import Floats


class Program(NamedTuple):
    """Maximise α in A σ = fixed + α variable. With no variable load, maximise F in A σ = fixed.

    Attributes:
        cohesion: The cohesion c at each cone.
        friction: T = tan φ at each cone.
        tension: The tensile strength t₀ at each cone, which is infinite without a cut-off.
        fixed: The fixed load on the rows of A.
        variable: The load that α multiplies, or None.
        stress: A typical stress at collapse, which is used only for scaling.
        length: The size of whatever carries the variable load, also for scaling.
        least: The α below which the body counts as unable to stand: zero, or −∞.
    """

    cohesion: Floats
    friction: Floats
    tension: Floats
    fixed: Floats
    variable: Floats | None
    stress: float
    length: float = 1.0
    least: float = 0.0

    def scaled(self) -> tuple["Program", float]:
        """Return the program scaled to stresses and an optimum near one, and the optimum's unit."""
        c, T = self.cohesion / self.stress, self.friction
        rest = self.tension / self.stress, self.fixed / self.stress
        if self.variable is None:
            strength = c + T
            unit = np.exp(np.log(strength[strength > 0]).mean()) if strength.any() else 1.0
            return Program(c / unit, T / unit, *rest, None, 1.0), unit
        total = np.abs(self.variable).sum() / self.length
        return Program(
            c, T, *rest, self.variable / total, 1.0, 1.0, self.least
        ), self.stress / total


class Collapse(NamedTuple):
    """The optimum of a `Program`.

    Attributes:
        low: The value of α or F that the stresses give. It is the program's `least` for a body that
            cannot stand, and infinite for a body that cannot collapse.
        high: The value that the multipliers give. The optimum lies between `low` and `high`.
        stress: The stresses σ, with shape `(cones, 3)`.
        velocity: The multipliers of the rows, in an arbitrary scale.
        flow: The multipliers of the cones, in the scale of `velocity`. In the soil, each is the
            rate of plastic shear times a third of the triangle's area.
        opening: The multipliers of the cut-offs, which measure the opening of cracks likewise.
    """

    low: float
    high: float
    stress: Floats
    velocity: Floats
    flow: Floats
    opening: Floats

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


def optimum_derivatives(program: Program, found: Collapse) -> tuple[Floats, ...]:
    """The derivatives of the optimum with respect to c, T, t₀ and the fixed load."""
    rho, m = cone_factor(program, found.middle), found.stress[:, 0]
    radius = rho * (program.cohesion - m * program.friction)
    if program.variable is None:
        power = found.middle * (found.flow * radius) @ rho**2
    else:
        power = program.variable @ found.velocity
    by_cohesion = found.flow * rho / power
    by_friction = -by_cohesion * (m + radius * rho * program.friction)
    return by_cohesion, by_friction, found.opening / power, -found.velocity / power
