"""The search for a design point: where the limit state is nearest to the origin of ξ."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.errors import SampleError
from sfem_fenicsx.studies.reliability.limit_state import LimitState

_FARTHEST = 20.0  # standard deviations
_LONGEST_STEP = 4.0
_MEMORY = 6  # steps from which the curvature is taken
_SAME = 0.7  # standard deviations between two points that count as one


@dataclass(frozen=True)
class Found:
    """Where a search has ended.

    Attributes:
        xi: The point.
        direction: The unit normal there that points towards failure, or zero where it is flat.
        gap: The point's distance from the limit state, by the tangent plane. It is negative if the
            point fails.
        trouble: Why it is no design point, for the user. None if it is one.
        exhausted: Whether the search only ran out of steps.
    """

    xi: Floats
    direction: Floats
    gap: float = 0.0
    trouble: str | None = None
    exhausted: bool = False

    @property
    def index(self) -> float:
        """The tangent plane's distance from the origin, which is negative if the origin fails."""
        return float(self.direction @ self.xi)


def is_among(xi: Floats, known: Sequence[Found], within: float = _SAME) -> bool:
    """Whether a point is as good as one of these."""
    return any(np.linalg.norm(xi - other.xi) < within for other in known)


def search(
    limit: LimitState,
    start: Floats,
    iterations: int,
    *,
    slack: float = 1.0,
    known: Sequence[Found] = (),
    trail: list[Found] | None = None,
) -> Found:
    """Walk from a point to a design point.

    The steps are those of Hasofer, Lind, Rackwitz and Fiessler, with a BFGS estimate of the limit
    state's curvature, and are halved until they lower a merit function.

    Args:
        limit: The limit state.
        start: The first point.
        iterations: The most steps to take.
        slack: A factor on the tolerances.
        known: Design points, at any of which the search ends early.
        trail: A list that takes each point on the way.
    """
    xi, level = start, limit.level
    margin = limit.margin(xi)
    slope = limit.slope(xi)
    noise = limit.response.model.problem.solver_tolerance / 2 * max(abs(level), abs(margin))
    history: list[tuple[Floats, Floats]] = []
    for _ in range(iterations):
        size, last = np.linalg.norm(slope), f"{limit.output_of(margin):.6g}"
        if not 0 < size < np.inf or np.linalg.norm(xi) > _FARTHEST:
            trouble = (
                f"The output does not reach {level:g}: it is {last} at the last point, "
                f"{np.linalg.norm(xi):.3g} standard deviations from the medians, with a gradient "
                f"of {size:.2g}. Check the level and its side, or use failure_probability if the "
                "output is not smooth."
            )
            return Found(xi, np.zeros(len(xi)), np.inf, trouble)
        here = Found(xi, -slope / size, margin / size)
        if trail is not None:
            trail.append(here)
        aside = np.linalg.norm(xi - here.index * here.direction)
        blur = noise / size  # A step aside by the root of this moves the index by as much.
        is_there = abs(here.gap) < 1e-5 * slack + blur and aside < 1e-3 * slack + np.sqrt(2 * blur)
        if is_there or is_among(xi, known):
            return here
        to_origin, to_limit = _inverse_hessian(history, xi), _inverse_hessian(history, slope)
        multiplier = (margin - slope @ to_origin) / (slope @ to_limit)
        step = -to_origin - multiplier * to_limit
        penalty = 2 * max(float(abs(multiplier)), float(np.linalg.norm(xi) / size))
        moved, margin, failure = _step(limit, xi, step, margin, penalty, noise)
        if moved is None:
            return replace(
                here,
                trouble="The search for the design point did not converge: it is stuck where the "
                f"output is {last}, and does not reach {level:g} from there.{failure} Check the "
                "level, or use failure_probability.",
            )
        if is_among(moved, known):
            return replace(here, xi=moved)
        new_slope = limit.slope(moved)
        s, y = moved - xi, moved - xi + multiplier * (new_slope - slope)
        if s @ y > 0.02 * (s @ s):
            history = [*history[1 - _MEMORY :], (s, y)]
        xi, slope = moved, new_slope
    return replace(
        here,
        trouble=f"The search for the design point did not converge in {iterations} steps. It is "
        f"{last} at the last point. Allow more iterations=, or use failure_probability if the "
        "output is not smooth.",
        exhausted=True,
    )


def _inverse_hessian(history: list[tuple[Floats, Floats]], x: Floats) -> Floats:
    """The two loops of limited-memory BFGS, which start from the identity."""
    factors = []
    for s, y in reversed(history):
        factors.append(s @ x / (s @ y))
        x = x - factors[-1] * y
    for (s, y), factor in zip(history, reversed(factors), strict=True):
        x = x + (factor - y @ x / (s @ y)) * s
    return x


def _step(
    limit: LimitState, xi: Floats, step: Floats, margin: float, penalty: float, noise: float
) -> tuple[Floats | None, float, str]:
    """The next point and its margin; or else None, and why any solve has failed."""
    failure, length = "", min(1.0, _LONGEST_STEP / np.linalg.norm(step))
    merit, descent = xi @ xi / 2 + penalty * abs(margin), xi @ step - penalty * abs(margin)
    for _ in range(12):
        moved = xi + length * step
        try:
            found = limit.margin(moved)
        except SampleError as error:
            failure = f" Beyond it: {error}"
        else:
            # The slack keeps rounding, and the limit's curvature, from refusing the last steps.
            slack = 1e-9 + 1e-3 * (np.linalg.norm(step) < 0.05) + penalty * noise
            if moved @ moved / 2 + penalty * abs(found) <= merit + 1e-4 * length * descent + slack:
                return moved, found, ""
        length /= 2
    return None, margin, failure
