"""The first-order reliability method, FORM, and the check of its answer."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import special

from sfem_fenicsx.probability.estimators.estimates import Estimate
from sfem_fenicsx.results.reliability import FirstOrder, index_of
from sfem_fenicsx.runtime import notices
from sfem_fenicsx.runtime.arrays import count
from sfem_fenicsx.runtime.errors import SearchError
from sfem_fenicsx.runtime.functions import function_with
from sfem_fenicsx.studies.engine.arguments import Definition
from sfem_fenicsx.studies.reliability.design_point import Found, search
from sfem_fenicsx.studies.reliability.failure_modes import FailureModeSearch
from sfem_fenicsx.studies.reliability.limit_state import LimitState, limit_state_of, quietly
from sfem_fenicsx.studies.reliability.proposal import Proposal

_SEED = (0,)  # FORM has no seed argument, and always gives the same answer.
_STARTS = 3
_CHECK_SAMPLES = (300, 600, 1200, 2400)


def first_order_reliability(
    problem: Any,
    output: Any,
    *,
    above: float | None = None,
    below: float | None = None,
    iterations: int = 100,
    check: bool = True,
    inputs: Sequence[Any] | None = None,
    check_solvers: bool = True,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> FirstOrder:
    """FORM: find the design point, where the limit state is nearest to the origin of ξ. Collective.

    The limit state is where an output reaches a level. The search starts at the medians, or
    elsewhere if the output is flat there. The first-order probability Φ(−β) treats the limit state
    as a plane. So a check looks for other design points and samples around them all, which gives
    the result's `probability`. A warning says that β is misleading unless the two probabilities
    agree within a factor of two.

    Args:
        problem: As for `monte_carlo`. See `gradient` for what a step costs.
        output: One scalar output.
        above: The design fails above this level.
        below: The design fails below this level. Give this or `above`.
        iterations: The most steps to take.
        check: Whether to check the answer, which takes about a thousand batched solves.
        inputs: As for `monte_carlo`.
        check_solvers: As for `monte_carlo`.
        comm: As for `monte_carlo`.

    Raises:
        SearchError: The level is never reached, or the search does not converge.
    """
    settings = {"above": above, "below": below, "check": bool(check)}
    settings["iterations"] = iterations = count("iterations", iterations)
    study = Definition(problem, output, inputs, check_solvers)
    with limit_state_of(study, comm, settings) as limit:
        found, survey = _design_point(limit, iterations)
        solves, probability = limit.response.solves, Estimate(special.ndtr(-found.index))
        corrected, others = None, []
        if check:
            survey = survey or FailureModeSearch(limit, _SEED)
            survey.add(found)
            corrected, doubt = _check(survey, probability)
            others = sorted(way.index for way in survey.modes[1:] if not way.trouble)
            if doubt is not None:
                notices.warn(_verdict(found.index, probability, others, corrected) + doubt)
        return dataclasses.replace(
            first_order_at(limit, found), solves=solves, corrected=corrected,
            other_indices=tuple(others), check_solves=limit.response.solves - solves,
        )  # fmt: skip


def first_order_at(limit: LimitState, found: Found) -> FirstOrder:
    """The unchecked result of FORM for a design point."""
    response, point = limit.response, {}
    parts = response.by_input(found.xi)
    for source, _ in response.model.inputs:
        values, V = source.values(parts[source.name][None])[0], source.space
        point[source.name] = (
            float(values[0]) if V is None else function_with(V, source.name, values)
        )
    shares = {name: float(x @ x) for name, x in response.by_stream(found.direction).items()}
    probability = Estimate(special.ndtr(-found.index))
    return FirstOrder(
        found.index, probability, point, parts, shares, response.solves, **limit.account()
    )


def _design_point(limit: LimitState, iterations: int) -> tuple[Found, FailureModeSearch | None]:
    """The design point found from the medians, or else the nearest one from a few other starts."""
    first = search(limit, np.zeros(limit.dimension), iterations)
    if first.trouble is None:
        return first, None
    if not first.exhausted:
        survey = FailureModeSearch(limit, _SEED)
        ends = [survey.search_from(start, iterations) for start in survey.starts(_STARTS)]
        if found := [end for end in ends if end is not None and end.trouble is None]:
            return min(found, key=lambda end: round(abs(end.index), 3)), survey
    raise SearchError(first.trouble)


def _check(survey: FailureModeSearch, first_order: float) -> tuple[Estimate | None, str | None]:
    """Return the sampled probability, and the end of a warning, or None if FORM is confirmed."""
    survey.explore()
    proposal = Proposal(survey)
    proposal.adapt()
    draws = proposal.draws(_SEED)
    for size in _CHECK_SAMPLES:
        with quietly():
            estimate, cv = draws.resize(size).estimate()
        if draws.effective < 20:
            continue
        room = math.log(2) - abs(math.log(max(first_order, 1e-300) / estimate))
        if room > 3 * cv or (room < -3 * cv and cv < 0.15):
            break
    doubt = proposal.doubt(draws)
    if draws.unsolved > 0.1 * estimate:
        doubt = "Samples near the limit state cannot be solved, so the probability may be larger."
    if doubt is not None:
        return estimate if estimate else None, f" {doubt} Use failure_probability."
    return estimate, None if room > 2 * cv else " For a closer estimate, use failure_probability."


def _verdict(index: float, p: float, others: list[float], corrected: Estimate | None) -> str:
    if corrected is None:
        return f"FORM's probability of {p:.3g} could not be confirmed by sampling."
    cause = "The limit state is curved"
    if rivals := [x for x in others if special.ndtr(-x) > 0.1 * p]:
        listed = ", ".join(f"{x:.2f}" for x in rivals[:5]) + (", …" if len(rivals) > 5 else "")
        cause = f"Beside the design point at β = {index:.2f} there are others, at {listed}"
    return (
        f"FORM's index gives a probability of {p:.3g}, which may be off by a factor of two or "
        f"more. {cause}. The corrected probability is {corrected}, which is an "
        f"index of {index_of(corrected):.2f}."
    )
