"""The bearing capacity of a strip footing.

It is the largest q for which the soil carries the loads

V = q B downwards,    H = (H₀ / V₀) V along x,    M = (e + M₀ / V₀) V,

where B is the width, and V₀, H₀, M₀ and e are the footing's loads and its eccentricity.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl

from sfem_fenicsx.outputs.requests import PointValue
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.soil.grounds.boundary import BoundaryFacets, Mask
from sfem_fenicsx.soil.grounds.ground import Ground, checked_ground
from sfem_fenicsx.soil.grounds.supports import Supports
from sfem_fenicsx.soil.loads.footings import Footing
from sfem_fenicsx.soil.materials.properties import values_in
from sfem_fenicsx.soil.models.collapse import Collapse, Structure, with_shared_keywords

_LEAST_LOAD = 0.2  # of its median, in a load factor


class BearingCapacity(Collapse):
    """The mean pressure under a strip footing at collapse, on level ground or near a slope.

    Nothing holds the footing sideways, and a rigid one may lift off. Its vertical load, horizontal
    load and moment grow together, and an earthquake acts on its vertical load too. The other
    arguments and the attributes are those of `Stability`. Here a `surcharge` lies beside the
    footing. On that level it is the total weight of soil that is not meshed, which a `water_table`
    above that level buoys up.

    Args:
        ground: A `Terrain` or a `Slope` that was made with this footing, or your own triangles.
        footing: A level `Footing`. It is free to tilt unless it has `rotates=False`, or is half
            of one at a plane of symmetry. With a `depth`, it is a block with smooth sides.
        allow_unstable: Give a capacity of zero for a sample that cannot stand before the footing
            is loaded. Otherwise that sample fails.

    Attributes:
        outputs: `"lower bound"`, `"upper bound"` and `"bearing capacity"`, their mean. Each is the
            whole vertical pressure, less that of any water. A footing with a load adds `"load
            factor"`: the capacity times the width, over the load or, if that is larger, a fifth of
            its median.
    """

    _ANSWER = "bearing capacity"
    _footing: Footing

    @with_shared_keywords
    @notices.keeps_warnings
    def __init__(
        self, ground: Ground, *, footing: Footing, allow_unstable: bool = False, **keywords: Any
    ) -> None:
        if not isinstance(footing, Footing):
            raise errors.TypeError(
                f"footing must be one Footing, but got a {type(footing).__name__}."
            )
        self._footing, self._allow_unstable = footing, allow_unstable
        self._load = _vertical_load(checked_ground(ground), footing)
        super().__init__(ground, **keywords)
        self.description.dimensions = dict.fromkeys(self.outputs, "pressure")
        stated = replace(footing, rotates=self._weakest.rotates) if footing.rigid else footing
        self.description.add_footing("The footing", stated, self._outline, self._under, "line ")
        if self._load is not None:
            width = ground.coefficient("width", float(self._outline.sizes[self._under].sum()))
            factor = self._answers()[2] * width / self._load
            self.outputs["load factor"] = PointValue(factor, self._point)

    def _structure(self, supports: Supports, shaking: Sequence[Any]) -> Structure:
        outline, footing, (rollers,) = self._outline, self._footing, supports.rollers
        self._under = under = _under(outline, supports.free, footing)
        sides = _sides(outline, supports.free, under, footing.depth)
        along, arm = 0.0, footing.eccentricity
        if footing.horizontal_load is not None:
            along = footing.horizontal_load / self._load
        if footing.moment is not None:
            arm = footing.moment / self._load + (0.0 if arm is None else arm)
        keywords = {
            "footing": outline.facets(under),
            "footing_sides": outline.facets(sides),
            "footing_load": (along, -1.0),
            "footing_shaking": shaking,
            "rigid": footing.rigid,
            "rough": footing.rigid if footing.rough is None else footing.rough,
            "eccentricity": arm,
            "rotates": footing.rotates,
            "allow_unstable": self._allow_unstable,
        }
        # A side that the footing touches is a plane of symmetry.
        facing = np.sign(outline.normals[:, 0])
        mirrors = np.isin(facing, facing[outline.touching(rollers, under)])
        return Structure(keywords, under, under | sides, footing.depth, mirrors)


def _vertical_load(ground: Ground, footing: Footing) -> Any:
    """The footing's load as an expression that is always positive, or None."""
    if footing.load is None:
        if footing.horizontal_load is not None or footing.moment is not None:
            raise errors.ValueError(
                "A horizontal load or a moment grows with the vertical load. Give the footing its "
                "load too."
            )
        return None
    load = ground.coefficient("load", footing.load)
    if (median := values_in(load)) is None or not median[0, 0] > 0:
        raise errors.ValueError("A footing's load must be one positive force, or left out.")
    for name in ("horizontal_load", "moment", "eccentricity"):
        given = getattr(footing, name)
        if given is not None and values_in(ground.coefficient(name, given)) is None:
            raise errors.ValueError(f"A footing's {name} must be one value, which may be random.")
    # A normal load may be near zero or negative in its tail, which is no collapse.
    return ufl.max_value(load, ground.coefficient("load", _LEAST_LOAD * median[0, 0]))


def _under(outline: BoundaryFacets, free: Mask, footing: Footing) -> Mask:
    ground = outline.ground
    if footing.tag is not None:
        if outline.any_inside(facets := ground.facets(footing.tag)):
            raise errors.ValueError(
                "The footing has facets inside the soil. Leave its place unmeshed."
            )
        return outline.mask(facets)
    low, high = (np.ravel(footing.centre)[0] + s * np.ravel(footing.width)[0] / 2 for s in (-1, 1))
    x = outline.corners[..., 0]
    under = (
        free
        & outline.up
        & ((x >= low - ground.tolerance) & (x <= high + ground.tolerance)).all(axis=1)
    )
    if not np.isclose(np.ptp(x[under], axis=1).sum(), high - low, rtol=1e-5, atol=0):
        raise errors.ValueError(
            f"The footing from x = {low:g} to {high:g} must lie on the surface, with its edges on "
            "vertices of the mesh. Give it to the Slope or the Terrain too, as footings=."
        )
    if (under == free).all():
        raise errors.ValueError(
            "The footing covers the whole ground, so the soil has no way out. Widen the ground."
        )
    return under


def _sides(outline: BoundaryFacets, free: Mask, under: Mask, depth: float) -> Mask:
    """The walls of a buried footing's pit."""
    (left, base), (right, _) = (f(outline.corners[under], axis=(0, 1)) for f in (np.min, np.max))
    (x, y), slack = outline.midpoints.T, outline.ground.tolerance
    walls = [
        free & (np.abs(x - at) < slack) & (y > base) & (y < base + depth) for at in (left, right)
    ]
    heights = [outline.sizes[wall].sum() for wall in walls]
    if not np.isclose(max(heights), depth, rtol=1e-4):
        raise errors.ValueError(
            f"The footing is {depth:g} deep, but the ground has no such pit. Give the same Footing "
            "to the Slope or the Terrain, as footings=."
        )
    return walls[0] | walls[1]
