"""Chain a collapse model to the groundwater that each sample has, at one time or at several."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from sfem_fenicsx.problems.chain import Chain
from sfem_fenicsx.problems.limit.problem import LimitProblem
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.soil.grounds.ground import Ground
from sfem_fenicsx.soil.models.groundwater import Groundwater

MOST_TIMES = 32


def chosen_times(groundwater: Any, ground: Ground, times: Any) -> list[float] | None:
    """Check the groundwater, and return the times of the analyses, or None for steady flow."""
    if not isinstance(groundwater, Groundwater) or groundwater.ground.mesh is not ground.mesh:
        raise errors.ValueError("groundwater must be a soil.Groundwater on this same ground.")
    if (times := groundwater.times if times is None else times) is None:
        return None
    if not 0 < len(times := np.unique(times)) <= MOST_TIMES:
        raise errors.ValueError(
            f"Stability is checked at 1 to {MOST_TIMES} times, and not at {len(times)}. Choose "
            "some of the groundwater's as times=."
        )
    return list(times.tolist())


def with_groundwater(
    analysis: functools.partial[LimitProblem], groundwater: Groundwater,
    times: Sequence[float] | None, suction: bool,
) -> tuple[Chain, list[LimitProblem], list[fem.Function]]:  # fmt: skip
    """The whole problem, its limit analyses and their heads. `analysis` has the other arguments."""
    (flow, heads), analyses = groundwater.heads_at(times), []
    cohesion, angle = (
        groundwater.ground.coefficient(x, analysis.keywords[x])
        for x in ("cohesion", "friction_angle")
    )
    for head in heads:
        gain = groundwater.suction_of(head) * ufl.tan(np.pi / 180 * angle) if suction else 0
        water = {"pore_pressure": groundwater.pressure_of(head), "is_flowing": True, "ponded": True}
        analyses.append(analysis(cohesion=cohesion + gain, **water))
    return Chain(flow, *analyses), analyses, heads


def sliding_of_weakest(analyses: Sequence[LimitProblem]) -> Any:
    """The field `sliding` of whichever analysis has the least upper bound in a sample."""
    least, sliding = analyses[0].upper, analyses[0].sliding
    for other in analyses[1:]:
        sliding = ufl.conditional(ufl.lt(other.upper, least), other.sliding, sliding)
        least = ufl.min_value(other.upper, least)
    return sliding
