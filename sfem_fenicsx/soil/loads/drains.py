"""Vertical drains, by Hansbo's (1981) unit cell with smear.

They take the water 8 kh p / (γw μ D²) from a unit volume, where D is the diameter of the soil that
one drain serves, and μ = ln(D / ds) + (kh / ks) ln(ds / dw) − 3/4.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import positive
from sfem_fenicsx.soil.grounds.ground import Ground

_DIAMETERS = {"triangular": np.sqrt(np.sqrt(12) / np.pi), "square": np.sqrt(4 / np.pi)}


@dataclass(frozen=True, kw_only=True, eq=False)
class Drains:
    """A field of vertical drains with no resistance of their own. The defaults are in metres.

    Args:
        spacing: The distance between neighbouring drains.
        pattern: `"triangular"` or `"square"`.
        diameter: A drain's equivalent diameter dw. The default is that of a band of 100 × 4 mm.
        smear_diameter: The diameter ds of the disturbed soil.
        smear_ratio: kh / ks, the soil's horizontal conductivity over that of the disturbed soil. It
            may be random.
        x: The range of x that they cover. By default all.
        depth: How far they reach below the top. By default to the base.
    """

    spacing: float
    pattern: str = "triangular"
    diameter: float = 0.066
    smear_diameter: float = 0.2
    smear_ratio: Any = 2.0
    x: tuple[float, float] | None = None
    depth: float | None = None

    def __post_init__(self) -> None:
        if self.pattern not in _DIAMETERS:
            raise errors.ValueError(f'pattern is "triangular" or "square", not {self.pattern!r}.')
        spacing, smear = positive("spacing", self.spacing), self.smear_diameter
        if (
            not positive("diameter", self.diameter)
            <= positive("smear_diameter", smear)
            < spacing / 2
        ):
            raise errors.ValueError(
                f"Drains need diameter ≤ smear_diameter < spacing / 2, but these are "
                f"{self.diameter:g}, {smear:g} and {spacing / 2:g}. Give all three in one unit."
            )

    def intensity(self, ground: Ground) -> Any:
        """8 / (μ D²), times the share of each cell's bounding box that they cover. Collective."""
        (_, high), V = ground.bounds(), ground.space
        corners = ground.mesh.geometry.x[ground.mesh.geometry.dofmaps[0]][..., : len(high)]
        lowest = -np.inf if self.depth is None else high[-1] - positive("depth", self.depth)
        share = fem.Function(V)
        share.x.array[:] = 1.0
        for axis, span in ((0, self.x or (-np.inf, np.inf)), (-1, (lowest, np.inf))):
            along = corners[..., axis]
            covered = np.ptp(along.clip(min(span), max(span)), axis=1) / np.ptp(along, axis=1)
            share.x.array[V.dofmap.list[:, 0]] *= covered
        if not ground.mesh.comm.allreduce(bool(share.x.array.any())):
            raise errors.ValueError(f"The drains at x = {self.x} lie outside the ground.")
        D = _DIAMETERS[self.pattern] * self.spacing
        outer, inner = (
            np.log(D / self.smear_diameter) - 0.75,
            np.log(self.smear_diameter / self.diameter),
        )
        outer, inner, ratio = (
            ground.coefficient("drains", x) for x in (outer, inner, self.smear_ratio)
        )
        return (
            share
            * ground.coefficient("drains", 8 / D**2)
            / (outer + ufl.max_value(ratio, 1.0) * inner)
        )
