"""The loads of a collapse model, for its portrait."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sfem_fenicsx.runtime.formatting import given, number
from sfem_fenicsx.soil.description.model import Portrait
from sfem_fenicsx.soil.grounds.boundary import Mask, Outline
from sfem_fenicsx.soil.materials.properties import values_in


def describe_loads(
    portrait: Portrait, outline: Outline, loaded: list[Mask], surcharge: Any,
    earthquake: tuple[Any, str | None] | None, water_table: Any, pore_pressure: Any,
) -> None:  # fmt: skip
    """`loaded` has the facets of each surcharge. The other arguments are the model's."""
    spans = surcharge if isinstance(surcharge, Mapping) else {None: surcharge}
    for mask, (span, pressure) in zip(loaded, spans.items(), strict=False):
        x = outline.corners[mask, :, 0].clip(*outline.ground.extent[:, 0])
        start, end = sorted(span or (x.min(initial=np.inf), x.max(initial=-np.inf)))
        where = f", x from {number(start, 6)} to {given(end, 'length')}" if mask.any() else ""
        portrait.add_fact("Surcharge", (pressure, "pressure"), where)
        portrait.drawing.add_load("Surcharge", mask, span=span and (start, end))
    if earthquake is not None:
        seismic, direction = earthquake
        sense = f"to the {direction}" if direction else "in the worse direction"
        portrait.add_fact("Earthquake", f"{sense}, as a share of the weight: ", (seismic, ""))
    if isinstance(water_table, list | tuple | np.ndarray):
        line = np.array(water_table, dtype=float)
        points = ", ".join(f"({number(x, 6)}, {number(y, 6)})" for x, y in line)
        portrait.add_fact("Water table", f"through {points} ⟨length⟩")
    elif water_table is not None:
        median: Any = values_in(outline.ground.coefficient("water_table", water_table))
        line = np.array([(x, np.ravel(median)[0]) for x in portrait.drawing.bounds[:, 0]])
        portrait.add_fact("Water table", "level, at the height ", (water_table, "length"))
    else:
        portrait.add_fact(
            "Pore pressure", "none" if pore_pressure is None else (pore_pressure, "pressure")
        )
    if water_table is not None:
        portrait.drawing.add_line("water table", np.stack([line[:-1], line[1:]], axis=1))
    portrait.left_out = (
        "dilation below the angle of friction, softening, tension cracks, and the length of the "
        "structure. The probability is that of one section"
    )
