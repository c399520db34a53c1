"""Retention curves: how the water content and the conductivity fall as the suction s = −ψ rises."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.soil.grounds.ground import Ground
from sfem_fenicsx.soil.materials.properties import medians_of

_TINY = np.finfo(float).tiny


@dataclass(frozen=True, kw_only=True, eq=False)
class Retention(ABC):
    """What the curves share. Each value may be random or `layered`."""

    alpha: Any
    saturated: Any
    residual: Any = 0.0

    @abstractmethod
    def curves(self, x: Any) -> tuple[Any, Any]:
        """The effective saturation and the relative conductivity, for x = α s > 0."""

    def ranges(self) -> dict[str, tuple[Any, float, float]]:
        """The ranges in which the curve makes sense."""
        return {
            "The retention curve's alpha": (self.alpha, 0.0, np.inf),
            "The saturated water content": (self.saturated, 0.0, 1.0),
            "The residual water content": (self.residual, -_TINY, 1.0),
            "The saturated less the residual water content": (self.saturated - self.residual, 0, 1),
        }

    def on(self, ground: Ground) -> "Retention":
        """The checked curve, with its numbers as Constants. Collective."""
        found = type(self)(**{k: ground.coefficient(k, x) for k, x in vars(self).items()})
        for label, (value, low, high) in found.ranges().items():
            medians = np.concatenate(ground.mesh.comm.allgather(medians_of(ground, value)))
            if len(wrong := medians[~((medians > low) & (medians < high))]):
                limits = f"above {round(low):g}" + (f" and below {high:g}" if high < np.inf else "")
                raise errors.ValueError(
                    f"{label} is {wrong[0]:.4g}, and must be {limits}. Water contents are "
                    "fractions of the volume, and alpha is for each unit of length."
                )
        return found


@dataclass(frozen=True, kw_only=True, eq=False)
class Gardner(Retention):
    """Gardner's exponential curves: Se = kr = exp(−α s).

    Args:
        alpha: α, for each unit of length.
        saturated: The saturated water content θs.
        residual: The residual water content θr. The content is θr + (θs − θr) Se.
    """

    def curves(self, x: Any) -> tuple[Any, Any]:
        return ufl.exp(-x), ufl.exp(-x)


@dataclass(frozen=True, kw_only=True, eq=False)
class VanGenuchten(Retention):
    """Van Genuchten's (1980) curve, with Mualem's conductivity.

    Se = (1 + (α s)ⁿ)⁻ᵐ and kr = √Se (1 − (1 − Se^(1/m))ᵐ)², where m = 1 − 1/n.

    Args:
        alpha: α, for each unit of length: about 1 for clay and 15 for sand, in metres.
        n: Above one: about 1.1 for clay and 2.7 for sand.
        saturated: The saturated water content θs.
        residual: The residual water content θr. The content is θr + (θs − θr) Se.
    """

    n: Any

    def curves(self, x: Any) -> tuple[Any, Any]:
        m, power = 1 - 1 / self.n, self.n * ufl.ln(x)
        logarithm = ufl.ln(1 + ufl.exp(power))
        root = ufl.exp(-m / 2 * logarithm)
        return root * root, root * (1 - ufl.exp(m * (power - logarithm))) ** 2

    def ranges(self) -> dict[str, tuple[Any, float, float]]:
        return super().ranges() | {"Van Genuchten's n": (self.n, 1.0, 20.0)}
