"""The properties and the boundaries of a groundwater model, for its description."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sfem_fenicsx.soil.description.model import ModelDescription
from sfem_fenicsx.soil.loads.hydrographs import Hydrograph
from sfem_fenicsx.soil.materials.retention import Retention
from sfem_fenicsx.soil.water.boundaries import WaterBoundaries

_NAMES = {"saturated": "saturated water content", "residual": "residual water content"}


def flow(
    description: ModelDescription, boundaries: WaterBoundaries, conductivity: Any,
    drains: Sequence[Any], retention: Retention | None, storage: Any,
) -> None:  # fmt: skip
    """Describe and draw the soil's conductivity, the levels, the rain and the drains."""
    outline, drawing = boundaries.outline, description.drawing
    description.add_property("conductivity", conductivity, "conductivity")
    if retention is not None:
        for name, value in vars(retention).items():
            description.add_property(_NAMES.get(name, f"retention {name}"), value)
        description.add_fact("Retention", f"{type(retention).__name__}'s; storage ", (storage, ""))
    labels, lines = ["Upstream level", "Downstream level"], []
    for k, (level, facets) in enumerate(boundaries.waters):
        description.add_fact(labels[k] if k < 2 else f"Ditch {k - 1}", *_parts(level, "length"))
        corners, height = outline.corners[facets], level.medians().max()
        if corners.shape[2] == 2 and len(x := corners[corners[..., 1].min(axis=1) < height, :, 0]):
            lines.append([(x.min(), height), (x.max(), height)])
    drawing.add_line("water level", np.reshape(lines, (-1, 2, 2)))
    if boundaries.rain.medians().any():
        description.add_fact("Rain", *_parts(boundaries.rain, "conductivity"))
    pieces = [
        np.atleast_2d(np.array(x, dtype=float))[[0, *range(len(np.atleast_2d(x)))]] for x in drains
    ]
    if pieces and outline.corners.shape[2] == 2:
        description.add_fact("Drains", "at zero pressure, where they are drawn")
        drawing.add_line(
            "drain", np.concatenate([np.stack([x[:-1], x[1:]], axis=1) for x in pieces])
        )
    drawing.add_line("sealed", outline.corners[boundaries.sealed & ~outline.down])
    per = "line " if outline.corners.shape[2] == 2 else ""
    lengths = dict.fromkeys(("exit height", "freeboard", "head", "phreatic line"), "length")
    description.dimensions |= lengths | {"flow": f"{per}flow"}


def _parts(hydrograph: Hydrograph, dimension: str) -> list[Any]:
    if not hydrograph.times:
        return [(hydrograph.given, dimension)]
    parts = [("; ", (value, dimension), " at ", (time, "time")) for time, value in hydrograph.given]
    return [x for point in parts for x in point][1:]
