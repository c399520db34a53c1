"""The loads of a collapse model, for its description."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sfem_fenicsx.runtime.formatting import given, number
from sfem_fenicsx.soil.description.model import ModelDescription
from sfem_fenicsx.soil.grounds.boundary import BoundaryFacets, Mask
from sfem_fenicsx.soil.materials.properties import values_in


def describe_loads(
    description: ModelDescription, outline: BoundaryFacets, loaded: list[Mask], surcharge: Any,
    earthquake: tuple[Any, str | None] | None, water_table: Any, pore_pressure: Any,
) -> None:  # fmt: skip
    """Describe a collapse model's loads. `loaded` has the facets of each surcharge."""
    spans = surcharge if isinstance(surcharge, Mapping) else {None: surcharge}
    for mask, (span, pressure) in zip(loaded, spans.items(), strict=False):
        x = outline.corners[mask, :, 0].clip(*outline.ground.extent[:, 0])
        start, end = sorted(span or (x.min(initial=np.inf), x.max(initial=-np.inf)))
        where = f", x from {number(start, 6)} to {given(end, 'length')}" if mask.any() else ""
        description.add_fact("Surcharge", (pressure, "pressure"), where)
        description.drawing.add_load("Surcharge", mask, span=span and (start, end))
    if earthquake is not None:
        seismic, direction = earthquake
        sense = f"to the {direction}" if direction else "in the worse direction"
        description.add_fact("Earthquake", f"{sense}, as a share of the weight: ", (seismic, ""))
    if isinstance(water_table, list | tuple | np.ndarray):
        line = np.array(water_table, dtype=float)
        points = ", ".join(f"({number(x, 6)}, {number(y, 6)})" for x, y in line)
        description.add_fact("Water table", f"through {points} ⟨length⟩")
    elif water_table is not None:
        median: Any = values_in(outline.ground.coefficient("water_table", water_table))
        line = np.array([(x, np.ravel(median)[0]) for x in description.drawing.bounds[:, 0]])
        description.add_fact("Water table", "level, at the height ", (water_table, "length"))
    else:
        description.add_fact(
            "Pore pressure", "none" if pore_pressure is None else (pore_pressure, "pressure")
        )
    if water_table is not None:
        description.drawing.add_line("water table", np.stack([line[:-1], line[1:]], axis=1))
    description.left_out = (
        "dilation below the angle of friction, softening, tension cracks, and the length of the "
        "structure. The probability is that of one section"
    )
