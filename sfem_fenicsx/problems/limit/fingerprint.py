"""What identifies a limit analysis beyond its expressions, for a checkpoint."""

from typing import Any

import numpy as np
from dolfinx import fem

from sfem_fenicsx.problems.base import Checksum
from sfem_fenicsx.problems.limit.body import Body
from sfem_fenicsx.problems.limit.loads.loading import Loads


def fingerprint_of(
    body: Body, loads: Loads, V: fem.FunctionSpace, checksum: Checksum
) -> dict[str, Any]:
    """Texts and checksums of the supports and of the loads' places. V is the DG0 space."""

    def of_sides(values: np.ndarray) -> list[float]:
        return checksum(V, values.reshape(-1, 3) @ [1.0, 2.0, 4.0])

    found: dict[str, Any] = {
        f"the sides held along {a}": of_sides(held)
        for a, held in zip("xy", body.held.T, strict=True)
    }
    for k, (shares, span) in enumerate(loads.surcharges, start=1):
        found[f"the place of surcharge {k}"] = of_sides(shares)
        found[f"the range of surcharge {k}"] = str(span)
    if (strip := body.strip) is not None:
        found["the place of the footing"] = of_sides(strip.sides)
        found["the footing"] = str((strip.rigid, strip.rough))
    for k, rigid in enumerate(body.rigids, start=1):
        found[f"the contacts of rigid body {k}"] = of_sides(rigid.rough + 3.0 * rigid.smooth)
        found[f"rigid body {k}"] = _text(rigid.friction, rigid.moves, rigid.centre)
    for k, bar in enumerate(body.bars, start=1):
        found[f"the place of reinforcement {k}"] = _text(*vars(bar).values())
    x = body.x[body.ends, 0].mean(axis=1) + body.origin[0]
    lines: dict[str, Any] = {
        "the line of the water table": (np.ones(len(body.triangles)), loads.table)
    }
    lines |= {f"piezometric line {k}": line for k, line in enumerate(loads.layers, start=1)}
    for label, (cells, table) in lines.items():
        if table is not None:
            found[label] = of_sides(
                cells.repeat(3) * table.unit_weight * (table.height(x, 0.0) + 1)
            )
    return found | {
        "ponded": str(body.ponded),
        "tension": str(body.has_tension),
        "the directions of the shaking": _text(loads.senses.ravel()),
        "the least depth": _text(loads.skin.thickness if loads.skin else 0.0),
        "wet cracks": str(loads.cracks is not None),
    }


def _text(*numbers: Any) -> str:
    return ", ".join(f"{x:.6g}" for x in np.hstack(numbers).round(9) + 0.0)
