"""The strength, the loads and the water of a collapse model, for its description."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sfem_fenicsx.problems.limit.descriptions import PiezometricLine, Reinforcement, Shansep
from sfem_fenicsx.runtime.formatting import given, number
from sfem_fenicsx.soil.description.model import ModelDescription, median_of
from sfem_fenicsx.soil.grounds.boundary import BoundaryFacets, Floats, Mask
from sfem_fenicsx.soil.grounds.ground import Ground
from sfem_fenicsx.soil.loads.surcharges import LineLoad


def strength(
    description: ModelDescription, cohesion: Any, friction_angle: Any, dilation_angle: Any,
    shansep: Shansep | None, tension: bool,
) -> None:  # fmt: skip
    """Describe the soil's strength, and what that leaves out."""
    description.add_property("cohesion", cohesion, "pressure")
    description.add_property("friction angle", friction_angle, "angle")
    description.add_property("dilation angle", dilation_angle, "angle")
    if shansep is not None:
        description.add_property("strength ratio S", shansep.ratio)
        description.add_property("exponent m", shansep.exponent)
        description.add_property("OCR", shansep.ocr)
        description.add_property(
            "pre-overburden pressure", shansep.pre_overburden_pressure, "pressure"
        )
    description.add_fact(
        "Tension", "is carried" if tension else "none: cracks open where they will"
    )
    left_out = ["tension cracks", "softening"] if tension else ["softening"]
    if dilation_angle is None:
        left_out.insert(0, "dilation below the angle of friction")
    else:
        description.caveats["Dilation"] = (
            "The bounds hold for associated soil with Davis's reduced strength. For soil that "
            "dilates less they are an estimate, and no longer bounds."
        )
    description.left_out = (
        f"{', '.join(left_out)}, and the length of the structure. A limit's probability is that of "
        "one section"
    )


def loads(
    description: ModelDescription, outline: BoundaryFacets, loaded: list[Mask], surcharge: Any,
    line_loads: Sequence[LineLoad], seismic: Any, direction: str | None,
) -> None:  # fmt: skip
    """Describe the loads. `loaded` has the facets of each surcharge."""
    spans = surcharge if isinstance(surcharge, Mapping) else {None: surcharge}
    for mask, (span, pressure) in zip(loaded, spans.items(), strict=False):
        x = outline.corners[mask, :, 0].clip(*outline.ground.extent[:, 0])
        start, end = sorted(span or (x.min(initial=np.inf), x.max(initial=-np.inf)))
        where = f", x from {number(start, 6)} to {given(end, 'length')}" if mask.any() else ""
        description.add_fact("Surcharge", (pressure, "pressure"), where)
        description.drawing.add_load("Surcharge", mask, span=span and (start, end))
    for load in line_loads:
        where = f" along x, at x = {number(load.x, 6)} over {given(load.width, 'length')}"
        forces = (load.load, "line force"), " downwards and ", (load.horizontal_load, "line force")
        description.add_fact("Line load", *forces, where)
        slant = median_of(load.horizontal_load) / (median_of(load.load) or 1.0)
        description.drawing.add_load("Line load", outline.up, span=load.span, slant=slant)
    if seismic is not None:
        sense = f"to the {direction}" if direction else "in the worse direction"
        description.add_fact("Earthquake", f"{sense}, as a share of the weight: ", (seismic, ""))


def water(
    description: ModelDescription, ground: Ground, table: Any, lines: Sequence[tuple[Any, Any]],
    pore_pressure: Any,
) -> None:  # fmt: skip
    """Describe the water table and the layers' piezometric lines."""
    if table is not None:
        description.drawing.add_line("water table", _line(description, "Water table", table))
    elif pore_pressure is not None or not lines:
        text = "no water table" if pore_pressure is None else (pore_pressure, "pressure")
        description.add_fact("Pore pressure", text)
    drawn = []
    for k, (cells, line) in enumerate(lines, start=1):
        names = [name for name, own in ground.layer_names.items() if np.isin(own, cells).all()]
        label = f"Piezometric line of {' and '.join(names)}" if names else f"Piezometric line {k}"
        drawn.append(_line(description, label, line))
    if drawn:
        description.drawing.add_line("piezometric line", np.concatenate(drawn))


def _line(description: ModelDescription, label: str, line: Any) -> Floats:
    """Add a water line's fact, and return its pieces at the medians."""
    points, rise = (line.points, line.rise) if isinstance(line, PiezometricLine) else (line, 0.0)
    raised: list[Any] = (
        [", raised by ", (rise, "length")] if isinstance(line, PiezometricLine) else []
    )
    if isinstance(points, list | tuple | np.ndarray):
        points = np.array(points, dtype=float)
        description.add_fact(label, f"through {_points(points)}", *raised)
    else:
        description.add_fact(label, "level, at the height ", (points, "length"), *raised)
        points = np.array([(x, median_of(points)) for x in description.drawing.bounds[:, 0]])
    return np.stack([points[:-1], points[1:]], axis=1) + np.array([0.0, median_of(rise)])


def surface_zones(
    description: ModelDescription, outline: BoundaryFacets, top: Mask, least_depth: float,
    wet_cracks: bool,
) -> None:  # fmt: skip
    """Describe the least depth of a slide, and the water in the cracks."""
    if least_depth:
        description.add_fact("Least depth of a slide", (least_depth, "length"))
        faces = outline.corners[top & (np.abs(outline.normals[:, 0]) > 0.02)]
        description.drawing.add_line("least depth", faces - np.array([0.0, least_depth]))
        description.caveats["Least depth"] = (
            "The bounds hold for a ground in which the force that drives the skin acts deeper "
            "down. The real skin may slide at a smaller factor, which is not checked."
        )
    if wet_cracks:
        description.add_fact("Cracks", "full of water in level ground, down to Rankine's depth")
        level = outline.corners[top & (np.abs(outline.normals[:, 0]) < 0.25)]
        description.drawing.add_line("wet cracks", level)


def reinforcement(description: ModelDescription, bars: Sequence[Reinforcement]) -> None:
    """Describe and draw the reinforcement."""
    for k, bar in enumerate(bars, start=1):
        parts: list[Any] = [f"through {_points([bar.start, bar.end])}; strength "]
        parts += [(bar.strength, "force"), "; bond ", (bar.bond, "line force")]
        for name in ("spacing", "free_length", "plate"):
            if size := getattr(bar, name):
                parts += [f"; {name.replace('_', ' ')} ", (size, "length")]
        description.add_fact(f"Reinforcement {k}", *parts)
    if bars:
        description.drawing.add_line(
            "reinforcement", np.array([(x.start, x.end) for x in bars], float)
        )


def _points(points: Any) -> str:
    return ", ".join(f"({number(x, 6)}, {number(y, 6)})" for x, y in points) + " ⟨length⟩"
