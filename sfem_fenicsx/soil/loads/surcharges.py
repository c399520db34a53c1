"""A collapse model's earthquake, surcharges and line loads, as `LimitProblem` takes them."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import ufl

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import finite, is_zero, positive
from sfem_fenicsx.soil.grounds.boundary import BoundaryFacets, Floats, Mask
from sfem_fenicsx.soil.grounds.ground import Ground
from sfem_fenicsx.soil.loads.water import Water
from sfem_fenicsx.soil.materials.properties import medians_of

_SIGNS = {"left": -1.0, "right": 1.0}


class Surcharge(NamedTuple):
    """A pressure on some facets of the outline, within a range of x whose ends may be None."""

    mask: Mask
    pressure: Any
    span: tuple[float | None, float | None]


@dataclass(frozen=True, kw_only=True, eq=False)
class LineLoad:
    """A force on the surface for each unit of length, such as that of a rail or a parapet.

    No soil bears a force on a line of no width, so the force is spread evenly over a width.

    Args:
        x: The middle of the load.
        width: The width over which it is spread, such as that of a sleeper or a beam.
        load: The downward force, which may be random.
        horizontal_load: The force towards larger x, which may be random.
    """

    x: float
    width: float
    load: Any
    horizontal_load: Any = 0.0

    @property
    def span(self) -> tuple[float, float]:
        """The range of x that it covers."""
        x, half = finite("A line load's x", self.x), positive("A line load's width", self.width) / 2
        return x - half, x + half


def line_loads_on(outline: BoundaryFacets, top: Mask, given: list[LineLoad]) -> list[Surcharge]:
    """The line loads as narrow surcharges, each with a traction along x and a pressure."""
    found = []
    for each in given:
        load = outline.ground.coefficient("A line load", each.load)
        ((mask, pressure, span),) = surcharges_on(outline, top, 0.0, {each.span: load / each.width})
        covered = np.ptp(outline.corners[mask, :, 0].clip(*each.span), axis=1).sum()
        if covered < (1 - 1e-6) * each.width:
            raise errors.ValueError(f"The line load at x = {each.x:g} overlaps the footing.")
        found.append(Surcharge(mask, (each.horizontal_load / each.width, pressure), span))
    return found


def earthquake(ground: Ground, seismic: Any, direction: Any) -> list[Any]:
    """The forces along x and y on a unit of weight. A force that never acts is the number zero."""
    if direction not in (None, *_SIGNS):
        raise errors.ValueError(f'seismic_direction is "left" or "right", but got {direction!r}.')
    given = seismic if isinstance(seismic, tuple | list | np.ndarray) else (seismic, 0.0)
    if seismic is None:
        return [0.0, 0.0]
    shares = [ground.coefficient("seismic", share) for share in given]
    if len(shares) != 2 or not np.abs([medians_of(ground, x) for x in shares]).max() < 1:
        raise errors.ValueError(
            "seismic is a share of the weight below one, such as 0.15, or a pair of them: "
            f"horizontal, and vertical. Divide an acceleration by g. It was {seismic}."
        )
    parts = zip(given, shares, (_SIGNS.get(direction, 1.0), -1.0), strict=True)
    return [0.0 if is_zero(x) else sign * share for x, share, sign in parts]


def surcharges_on(
    outline: BoundaryFacets, top: Mask, level: float, surcharge: Any
) -> list[Surcharge]:
    """The checked surcharges. One with no range lies on the facets of the top at a level."""
    ground, found = outline.ground, []
    x, y = np.sort(outline.corners[..., 0]), outline.corners[..., 1]
    given = surcharge if isinstance(surcharge, Mapping) else {None: surcharge}
    for span, pressure in given.items() if surcharge is not None else ():
        if span is None:
            span, mask = (None, None), top & _at_level(outline, level)
            is_near = np.abs(y.mean(axis=1) - level) < 0.02 * np.ptp(y)
            nearly = top & is_near & (outline.normals[:, 1] > 0.998)
            # An endless ground's level margins say nothing of the part that was described.
            sizes = np.diff(x.clip(*ground.extent[:, 0]))[:, 0]
            if sizes[mask].sum() <= 0.9 * sizes[nearly].sum():
                raise errors.ValueError(
                    "The ground's top is not level. Give the surcharge its range, as {(x0, x1): q}."
                )
        else:
            span = _checked_range(ground, span)
            mask = top & (x[:, 1] > span[0]) & (x[:, 0] < span[1])
        pressure = ground.coefficient("surcharge", pressure)
        if medians_of(ground, pressure).max() < 0:
            raise errors.ValueError("A surcharge presses downwards. Give its size, without a sign.")
        found.append(Surcharge(mask, pressure, span))
    return found


def as_overburden(
    outline: BoundaryFacets,
    surcharges: list[Surcharge],
    under: Mask,
    level: float,
    weight: Any,
    water: Water,
) -> tuple[list[Surcharge], Floats]:
    """Take the surcharges on a footing's level as soil, which weighs less under water.

    Args:
        outline: The ground's boundary facets.
        surcharges: With their total weights.
        under: The facets that the footing touches.
        level: The height of the ground beside the footing.
        weight: The ground's unit weight. Its value under the footing gives the soil's thickness.
        water: The table.

    Returns:
        The surcharges with their effective weights, and the soil's thickness on each facet.
    """
    ground = outline.ground
    midpoints = ground.midpoints()
    cell = np.hypot(*(midpoints - outline.midpoints[under].mean(axis=0)).T).argmin()
    unit_weight = max(medians_of(ground, weight)[cell], water.unit_weight)
    found, cover = [], np.zeros(len(under))
    for mask, pressure, span in surcharges:
        if not (mask & ~_at_level(outline, level)).any():
            thickness = medians_of(ground, pressure)[cell] / unit_weight
            cover[mask] = np.maximum(cover[mask], thickness)
            pressure = ufl.max_value(pressure - water.buoyancy(level, thickness), 0.0)
        found.append(Surcharge(mask, pressure, span))
    cover[under] = cover[outline.touching(np.ones_like(under), under)].max()
    return found, cover


def _at_level(outline: BoundaryFacets, level: float) -> Mask:
    return (np.abs(outline.corners[..., 1] - level) <= outline.ground.tolerance).all(axis=1)


def _checked_range(ground: Ground, span: Any) -> tuple[float, float]:
    (low, high), slack = ground.bounds()[:, 0], ground.tolerance
    is_pair = (
        isinstance(span, tuple)
        and len(span) == 2
        and all(isinstance(x, numbers.Real) for x in span)
    )
    if not is_pair or not low - slack <= min(span) < max(span) - slack <= high:
        raise errors.ValueError(
            f"A surcharge's range must be (x0, x1), two different values from {low:g} to {high:g}, "
            f"but got {span}."
        )
    return min(span), max(span)
