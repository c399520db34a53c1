"""Soft soil by the isotache law of Bjerrum (1967), in the form of Yin and Graham (1994).

In the oedometer the vertical effective stress s, from its first value s₀, gives the strain

e = RR log₁₀(s / s₀) + εc,        dεc/dt = (Cα / ln 10) (s / p)^((CR − RR) / Cα) / τ,

where p = p₀ · 10^(εc / (CR − RR)) remembers the largest stress, and τ is one day. Without creep,
εc grows just enough to keep s ≤ p.

In a section, e is the vertical component of the stress that an isotropic soil of unit constrained
modulus would have. All other stiffness is that isotropic soil's, at the secant modulus of the
oedometer under the largest load. So the law is exact for a wide load, and is Hooke's if the
oedometer's curve is straight.
"""

from typing import Any

import numpy as np
import ufl

_LN10 = np.log(10.0)
_ROUNDING = 1e-4  # of the load's strain: the width of the kink at p, on which Newton would chatter
_SWELLING = 0.1  # the fall of ln s below s₀ from which the soil resists by its secant too
_REACH = 4.0  # largest loads, beyond which the stiffness rises no more


class Isotaches:
    """The law at each point. Every argument is a UFL scalar.

    Args:
        ratios: CR, RR, and Cα or None. CR is zero in an elastic layer.
        elastic: The constrained modulus of an elastic layer, or None if there is none.
        first: The first vertical effective stress s₀.
        yielding: The first preconsolidation pressure p₀.
        load: The largest load.

    Attributes:
        secant: The constrained modulus over that load.
    """

    def __init__(self, ratios: Any, elastic: Any, first: Any, yielding: Any, load: Any) -> None:
        CR, RR, creep = ratios
        self._is_soft, self._elastic = ufl.gt(CR, 0.0), elastic
        self._lambda, self._kappa = (self._if_soft(x, y) / _LN10 for x, y in ((CR, 2.0), (RR, 1.0)))
        self._plastic = ufl.max_value(self._lambda - self._kappa, 1e-3 * self._kappa)
        self._first, self._yielding, self._reach = first, yielding, first + _REACH * load
        virgin = ufl.max_value(ufl.ln((first + load) / yielding), 0.0)
        self._loaded = self._plastic * virgin
        strain = self._kappa * ufl.ln(1 + load / first) + self._loaded
        self.secant, self._rounding = self._if_soft(load / strain, elastic), _ROUNDING * strain
        self._creep = None if creep is None else ufl.max_value(creep / _LN10, self._rounding / 4)

    def _if_soft(self, soft: Any, otherwise: Any) -> Any:
        return soft if self._elastic is None else ufl.conditional(self._is_soft, soft, otherwise)

    def irreversible(self, e: Any, before: Any, step: Any) -> Any:
        """The strain εc after a backward Euler step of `step` times τ, from its value `before`."""
        kappa, plastic, c = self._kappa, self._plastic, self._creep
        excess = (e - before) / kappa + ufl.ln(self._first / self._yielding) - before / plastic
        if c is None:
            c = self._rounding
            gain = c * _softplus(excess / (c / kappa + c / plastic))
            return self._if_soft(before + gain, 0.0)
        # The gain is c y, with y = softplus(L − m y). The first guess is exact for relaxation.
        L, m = plastic / c * excess + ufl.ln(step), plastic / kappa
        y = _softplus(L + ufl.ln(1 + m)) / (1 + m)
        for _ in range(2):
            found = _softplus(L - m * y)
            y -= (y - found) / (1 + m * (1 - ufl.exp(-found)))
        return self._if_soft(before + c * y, 0.0)

    def stress_change(self, e: Any, irreversible: Any) -> Any:
        """The rise s − s₀ of the vertical effective stress."""
        logarithm, most = (e - irreversible) / self._kappa, ufl.ln(self._reach / self._first)
        s = self._first * ufl.exp(ufl.min_value(logarithm, most))
        s *= 1 + ufl.max_value(logarithm - most, 0.0)
        swelling = ufl.min_value(e + _SWELLING * self._kappa, 0.0)
        return self._if_soft(s - self._first + self.secant * swelling, self.secant * e)

    def preconsolidation(self, irreversible: Any = None) -> Any:
        """The pressure p; by default that under the largest load."""
        strain = self._loaded if irreversible is None else irreversible
        return self._yielding * ufl.exp(strain / self._plastic)

    def virgin_modulus(self, irreversible: Any = None) -> Any:
        """The constrained modulus on the virgin line at p."""
        return self._if_soft(self.preconsolidation(irreversible) / self._lambda, self._elastic)


def stresses(strain: Any, up: int, ratio: Any) -> tuple[Any, Any, Any]:
    """Split Hooke's law of unit constrained modulus, whose lateral ratio is ν / (1 − ν).

    Returns:
        The compression e; the stress for a unit rise of s; and the rest of the stress.
    """
    whole = ratio * ufl.tr(strain) * ufl.Identity(3) + (1 - ratio) * strain
    axes = [1.0 if k == up else ratio for k in range(3)]
    direction = -ufl.diag(ufl.as_vector(axes))
    return -whole[up, up], direction, whole + whole[up, up] * direction


def _softplus(x: Any) -> Any:
    return ufl.conditional(ufl.gt(x, 30.0), x, ufl.ln(1 + ufl.exp(ufl.min_value(x, 30.0))))
