"""Uplift, heave and piping behind a dike that stands on a tight cover over an aquifer.

At the exit point the cover has the thickness d and the total weight σ, with any water on it. The
aquifer has the head h and the pore pressure u under it, and h₀ is the head at the surface.

uplift ratio = u / σ        heave gradient = (h − h₀) / d        piping ratio = (H − 0.3 d) / Hc

H is the river's level above h₀. Sellmeijer's critical head, for the seepage length L, is

Hc = L · η (γ′p / γw) tan θ · d70m (κ L)^(−1/3) (d70 / d70m)^0.4 · 0.91 r^(0.28 / (r^2.8 − 1) +
0.04),

where r is the aquifer's thickness over L, and κ = ν k / g is its intrinsic permeability
(Sellmeijer, López de la Cruz, van Beek and Knoeff, 2011).
"""

import functools
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from sfem_fenicsx.outputs.requests import Derived, History, PointValue
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints, finite
from sfem_fenicsx.soil.description.model import ModelDescription, median_of
from sfem_fenicsx.soil.materials.conductivity import horizontal
from sfem_fenicsx.soil.materials.properties import medians_of
from sfem_fenicsx.soil.models.groundwater import Groundwater
from sfem_fenicsx.soil.water.outputs import Vertical

_RESISTANCE = 0.25 * 1.65 * np.tan(np.radians(37.0))  # η (γ′p / γw) tan θ
_MEAN_D70, _TESTED_D70 = 208e-6, (150e-6, 430e-6)  # in metres
_VISCOSITY = 1.33e-6 / 9.81  # ν / g, in metre seconds, at 10 °C
_PERVIOUS = 0.1  # of the aquifer's conductivity
_RULE = (
    "Sellmeijer's rule (2011) was fitted to uniform sand with a d70 from 0.15 to 0.43 mm, in one "
    "level aquifer under steady flow. Its own error is not included."
)


class InternalErosion:
    """The checks for uplift, heave and piping at one place behind a dike, in metres and m/s.

    The outputs belong to the groundwater's problem, or to that of a `Stability` that uses it.

    Args:
        groundwater: The `Groundwater` of a plane section.
        aquifer: The cells of the sand under the cover. For piping, the layers directly below it
            count too, if they are at least a tenth as pervious.
        x: The exit point, usually at the toe or in the ditch.
        unit_weight: The soil's total unit weight, as for `Stability`.
        seepage_length: From where the river's water enters the aquifer to the exit point. It may be
            random.
        d70: The grain size that 70 % of the sand is finer than, in metres. It may be random.
            Without it and `seepage_length` piping is not checked.

    Attributes:
        outputs: `"uplift ratio"`, the pore pressure under the cover over the weight on it; `"heave
            gradient"`, the upward gradient across the cover; and `"piping ratio"`, the head over
            Sellmeijer's critical one. The ratios fail above one. In time each is the largest of
            any step. Without a cover there is only the last.
    """

    def __init__(
        self, groundwater: Groundwater, *, aquifer: Any, x: float, unit_weight: Any,
        seepage_length: Any = None, d70: Any = None,
    ) -> None:  # fmt: skip
        ground, self._given = groundwater.ground, (finite("x", x), seepage_length, d70)
        top, heights = groundwater.surface_at(x), Vertical.at(groundwater.nodes, x).heights
        middles, lengths = (heights[1:] + heights[:-1]) / 2, np.diff(heights)
        cells = ground.cells_at(np.column_stack([x + 0 * middles, middles, 0 * middles]))
        if not (is_sand := np.isin(cells, aquifer)).any():
            raise errors.ValueError(f"The aquifer's cells do not lie under x = {x:g}.")
        is_cover = middles > middles[is_sand].max()
        cover = float(lengths[is_cover].sum())
        self._place = np.array([[(x, top), (x, top - cover)]])
        heads = [PointValue(groundwater.head, (x, y)) for y in (top, top - cover)]
        areas = fem.assemble_vector(fem.form(ufl.TestFunction(ground.space) * ufl.dx)).array
        dofs, outputs = ground.space.dofmap.list[:, 0], dict[str, Any]()
        if cover > ground.tolerance:
            if groundwater.is_drained_downstream():
                raise errors.ValueError(
                    "The ground ends downstream at an open side, which drains the aquifer and "
                    'hides the uplift. Give the ground endless="right", or the groundwater '
                    'sealed="right".'
                )
            column = fem.Function(ground.space)
            np.add.at(column.x.array, dofs[cells[is_cover]], lengths[is_cover])
            column.x.array[:] /= areas * groundwater.water_weight
            weight = column * ground.coefficient("unit_weight", unit_weight) * ufl.dx
            outputs["uplift ratio"] = Derived(
                functools.partial(_uplift, top, cover), [*heads, weight]
            )
            outputs["heave gradient"] = Derived(functools.partial(_heave, top, cover), heads)
        if (seepage_length is None) != (d70 is None):
            raise errors.ValueError("Piping needs both seepage_length and d70.")
        if d70 is not None:
            length, grain = _checked(ground, seepage_length, d70)
            along = ground.space.tabulate_dof_coordinates()[:, 0] - x
            is_sand, aquifer = _with_layers_below(groundwater, aquifer, cells, heights)
            is_passed = np.isin(np.arange(len(areas)), dofs[aquifer])
            reach = max(median_of(length), 2 * np.abs(along[is_passed]).min())
            is_passed &= (along > -reach) & (along < 0.1 * reach)
            path = fem.Function(ground.space)
            path.x.array[:] = is_passed / areas[is_passed].sum()
            others = groundwater.upstream_level, length, grain
            parts = [heads[0], path * horizontal(groundwater.conductivity) * ufl.dx]
            parts += [PointValue(value, (x, top)) for value in others]
            sizes = top, cover, float(lengths[is_sand].sum())
            outputs["piping ratio"] = Derived(functools.partial(_piping, *sizes), parts)
        is_steady = groundwater.times is None
        self.outputs = {k: y if is_steady else History(y).peak() for k, y in outputs.items()}

    def describe_in(self, description: ModelDescription) -> None:
        """Add the exit point and the rule to the description of a model."""
        x, length, d70 = self._given
        description.add_fact("Exit point", "at x = ", (x, "length"))
        description.drawing.add_line("exit point", self._place)
        if d70 is not None:
            description.add_fact(
                "Piping", "seepage length ", (length, "length"), "; d70 ", (d70, "length")
            )
            description.caveats["Piping"] = _RULE


def _with_layers_below(
    groundwater: Groundwater, aquifer: Any, column: Ints, heights: Floats
) -> tuple[Bools, Ints]:
    """The whole aquifer: its part of a column of cells between rising heights, and its cells."""
    ground, is_sand = groundwater.ground, np.isin(column, aquifer)
    k = medians_of(ground, horizontal(groundwater.conductivity))
    is_pervious, lowest = k >= _PERVIOUS * np.median(k[column[is_sand]]), is_sand.argmax()
    first = np.flatnonzero(~is_pervious[column[:lowest]]).max(initial=-1) + 1
    is_sand[first:lowest] = True
    y = ground.midpoints()[:, 1]
    below = is_pervious & (y > heights[first]) & (y < heights[lowest])
    return is_sand, np.union1d(aquifer, np.flatnonzero(below))


def _checked(ground: Any, length: Any, d70: Any) -> tuple[Any, Any]:
    length, d70 = ground.coefficient("seepage_length", length), ground.coefficient("d70", d70)
    if not medians_of(ground, length).min() > 0:
        raise errors.ValueError("seepage_length must be positive.")
    if not 5e-5 <= (size := median_of(d70)) <= 2e-3:
        raise errors.ValueError(
            f"d70 is {size:g}, which is no sand. Give it in metres, as 0.0002 for 0.2 mm."
        )
    if not _TESTED_D70[0] <= size <= _TESTED_D70[1]:
        notices.warn(f"A d70 of {1e3 * size:g} mm is outside the rule's range. {_RULE}")
    return length, d70


def _uplift(top: float, cover: float, above: float, below: float, weight: float) -> float:
    return (below - top + cover) / (weight + max(above - top, 0.0))


def _heave(top: float, cover: float, above: float, below: float) -> float:
    return (below - max(above, top)) / cover


def _piping(
    top: float, cover: float, thickness: float, head: float, k: float, level: float, length: float,
    d70: float,
) -> float:  # fmt: skip
    if min(length, d70) <= 0:
        raise errors.SolveError("the seepage length or d70 is not positive. Make it lognormal")
    scale = _MEAN_D70 / np.cbrt(_VISCOSITY * k * length) * (d70 / _MEAN_D70) ** 0.4
    logarithm = np.log(thickness / length) or 1e-9
    geometry = 0.91 * np.exp(logarithm * (0.28 / np.expm1(2.8 * logarithm) + 0.04))
    return (level - max(head, top) - 0.3 * cover) / (length * _RESISTANCE * scale * geometry)
