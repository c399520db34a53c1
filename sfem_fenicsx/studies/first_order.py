"""The first-order reliability method, FORM."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import special

from sfem_fenicsx.probability.estimates import Estimate, threshold
from sfem_fenicsx.runtime.arrays import Floats, count
from sfem_fenicsx.runtime.errors import SampleError, SearchError
from sfem_fenicsx.runtime.functions import function_with
from sfem_fenicsx.studies.response import Response, response_of

_FARTHEST = 20.0  # standard deviations
_LONGEST_STEP = 4.0
_MEMORY = 6  # steps from which the curvature is taken


@dataclass(frozen=True, repr=False)
class FirstOrder:
    """The result of FORM: the likeliest way to fail.

    Attributes:
        index: The reliability index β, the design point's distance from the origin of ξ. It is
            negative if the medians fail already.
        probability: Φ(−β). It is exact only where the limit state is a plane in ξ, and has no
            interval.
        design_point: The inputs there, by name: a Function for a field, and a float for a variable.
        xi: Their ξ there.
        shares: Each input's share of β², as in `Perturbation`.
        solves: The number of systems solved, adjoint ones included.
    """

    index: float
    probability: Estimate
    design_point: dict[str, Any]
    xi: dict[str, Floats]
    shares: dict[str, float]
    solves: int

    def __repr__(self) -> str:
        found = f"index {self.index:.4f}, probability {self.probability}"
        return f"FirstOrder({found}, {self.solves} solves)"


def first_order_reliability(
    problem: Any,
    output: Any,
    *,
    above: float | None = None,
    below: float | None = None,
    iterations: int = 100,
    inputs: Sequence[Any] | None = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> FirstOrder:
    """FORM: find the design point, where the limit state is nearest to the origin of ξ. Collective.

    The limit state is where an output reaches a level. The search starts at the medians and finds
    one such point. Where there are several ways to fail, as for a differential settlement, use
    `subset_simulation`. `importance_sampling` corrects the probability for the curvature.

    Args:
        problem: As for `monte_carlo`. See `gradient` for what a step costs.
        output: One scalar output.
        above: It fails above this level.
        below: Or below this one.
        iterations: The most steps to take.
        inputs: As for `monte_carlo`.
        comm: The same.

    Raises:
        SearchError: The level is never reached, or the search does not converge.
    """
    sign, level = threshold(above, below)
    with response_of(problem, output, inputs, comm, {"above": above, "below": below}) as response:
        xi, direction = design_point(response, sign, level, count("iterations", iterations))
        parts, point = response.by_input(xi), {}
        for source, _ in response.model.inputs:
            values = source.values(parts[source.name][None])[0]
            V = source.space
            point[source.name] = (
                float(values[0]) if V is None else function_with(V, source.name, values)
            )
    index = float(direction @ xi)
    shares = {name: float(part @ part) for name, part in response.by_stream(direction).items()}
    return FirstOrder(index, Estimate(special.ndtr(-index)), point, parts, shares, response.solves)


def design_point(
    response: Response, sign: float, level: float, iterations: int
) -> tuple[Floats, Floats]:
    """The design point, and the unit normal there that points towards failure.

    The steps are those of Hasofer, Lind, Rackwitz and Fiessler, with a BFGS estimate of the limit's
    curvature, and are halved until they lower a merit function.
    """
    xi = np.zeros(response.dimension)
    margin = sign * (level - response.value(xi))
    slope = -sign * response.gradient(xi)
    history: list[tuple[Floats, Floats]] = []
    for _ in range(iterations):
        size, where = np.linalg.norm(slope), f"It is {level - sign * margin:.6g} at the last point"
        if not 0 < size < np.inf or np.linalg.norm(xi) > _FARTHEST:
            raise SearchError(
                f"The output does not reach {level:g}: {where.lower()}, {np.linalg.norm(xi):.3g} "
                f"standard deviations from the medians, with a gradient of {size:.2g}. Check the "
                "level and its side, or use subset_simulation if the output is flat at the medians."
            )
        direction = -slope / size
        aside = np.linalg.norm(xi - (direction @ xi) * direction)
        if abs(margin) < 1e-5 * size and aside < 1e-3:
            return xi, direction
        to_origin, to_limit = _inverse_hessian(history, xi), _inverse_hessian(history, slope)
        multiplier = (margin - slope @ to_origin) / (slope @ to_limit)
        step = -to_origin - multiplier * to_limit
        penalty = 2 * max(float(abs(multiplier)), float(np.linalg.norm(xi) / size))
        moved, margin = _search(response, xi, step, margin, penalty, (sign, level))
        new_slope = -sign * response.gradient(moved)
        s, y = moved - xi, moved - xi + multiplier * (new_slope - slope)
        if s @ y > 0.02 * (s @ s):
            history = [*history[1 - _MEMORY :], (s, y)]
        xi, slope = moved, new_slope
    raise SearchError(
        f"The search for the design point did not converge in {iterations} steps. {where}. Allow "
        "more iterations=, or use subset_simulation if the output is not smooth."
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


def _search(
    response: Response,
    xi: Floats,
    step: Floats,
    margin: float,
    penalty: float,
    limit: tuple[float, float],
) -> tuple[Floats, float]:
    (sign, level), failure = limit, ""
    length = min(1.0, _LONGEST_STEP / np.linalg.norm(step))
    merit, descent = xi @ xi / 2 + penalty * abs(margin), xi @ step - penalty * abs(margin)
    for _ in range(12):
        moved = xi + length * step
        try:
            found = sign * (level - response.value(moved))
        except SampleError as error:
            failure = f" Beyond it: {error}"
        else:
            # The slack keeps rounding, and the limit's curvature, from refusing the last steps.
            slack = 1e-9 + 1e-3 * (np.linalg.norm(step) < 0.05)
            if moved @ moved / 2 + penalty * abs(found) <= merit + 1e-4 * length * descent + slack:
                return moved, found
        length /= 2
    raise SearchError(
        f"The search for the design point did not converge: it is stuck where the output is "
        f"{level - sign * margin:.6g}, and does not reach {level:g} from there.{failure} Check the "
        "level, or use subset_simulation."
    )
