"""Importance sampling around every failure mode."""

import math
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from sfem_fenicsx.probability.estimators.estimates import Estimate
from sfem_fenicsx.probability.sampling.streams import Seed, checked_seed
from sfem_fenicsx.results.reliability import RareEvent
from sfem_fenicsx.runtime import notices
from sfem_fenicsx.runtime.arrays import count
from sfem_fenicsx.runtime.errors import SearchError
from sfem_fenicsx.runtime.files.archives import FilePath
from sfem_fenicsx.runtime.memory import require_memory
from sfem_fenicsx.studies.engine.arguments import Definition
from sfem_fenicsx.studies.reliability.design_point import Found, search
from sfem_fenicsx.studies.reliability.draws import Draws
from sfem_fenicsx.studies.reliability.failure_modes import FailureModeSearch
from sfem_fenicsx.studies.reliability.limit_state import LimitState, limit_state_of
from sfem_fenicsx.studies.reliability.proposal import PILOT, Proposal

_RETRIES = 2
_UNSOLVED = 0.01  # the share of the probability for which failed solves may stand


def importance_sampling(
    problem: Any,
    output: Any,
    *,
    above: float | None = None,
    below: float | None = None,
    samples: int,
    seed: Seed,
    inputs: Sequence[Any] | None = None,
    check_solvers: bool = True,
    checkpoint: FilePath | None = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> RareEvent:
    """Find the design points, and then sample around them. Collective over `comm`.

    Where FORM's design point is the only one that matters, the samples are centred on it. Otherwise
    they come from a mixture, with a component fitted to each failure mode. The estimate is
    unbiased, and 1,000 samples usually give a cv near 0.07 at any probability. The arguments are
    those of `subset_simulation`, with `samples` the number in the estimate; `solves` includes the
    searches.

    Raises:
        SearchError: The level is never reached, or no sample fails.
        SampleError: Samples that matter to the estimate cannot be solved.
    """
    key, n = checked_seed(seed), count("samples", samples, least=2)
    settings = {"above": above, "below": below, "samples": n, "seed": key}
    study = Definition(problem, output, inputs, check_solvers)
    with limit_state_of(study, comm, settings, checkpoint) as limit:
        require_memory(64.0 * n, f"Keeping {n:,} samples", "Ask for fewer.")
        first = search(limit, np.zeros(limit.dimension), 100)
        survey = FailureModeSearch(limit, key)
        survey.add(first)
        survey.explore()
        if not survey.modes and (survey.is_blind or not survey.has_failures):
            raise SearchError(first.trouble)
        proposal = Proposal(survey)
        draws = steadied(proposal, _chosen(proposal, first, n).resize(n))
        if (doubt := proposal.doubt(draws)) is not None and draws.effective:
            notices.warn(f"{doubt} Ask for more samples, or use failure_probability.")
        return limit.finished(event_of(limit, draws, survey))


def _chosen(proposal: Proposal, first: Found, samples: int) -> Draws:
    """Samples around FORM's design point if they will do, and else those of the fitted mixture."""
    survey = proposal.survey
    draws = None if first.trouble else proposal.around(first, survey.seed)
    if draws is not None and len(survey.modes) == 1:
        if survey.flanks:
            proposal.learn(draws.resize(PILOT))
        proposal.refit(proposal.pilot() if survey.flanks else draws.resize(PILOT))
        if (draws.margins < 0).mean() < 0.7 and _is_good_enough(proposal, draws, samples):
            return draws
    proposal.adapt()
    if draws is not None and _is_good_enough(proposal, draws, samples):
        return draws
    return proposal.draws(survey.seed)


def _is_good_enough(proposal: Proposal, draws: Draws, samples: int) -> bool:
    """Whether a density is about as good as the fitted one, and leaves next to nothing unseen."""
    variance, unseen = proposal.judge(draws.mixture)
    best = proposal.judge(proposal.draws((0,)).mixture)[0]
    error = math.sqrt(max(variance, 0.0) / samples)
    is_whole = unseen <= min(0.01, 0.25 * error) and not proposal.survey.is_open
    return is_whole and variance < 1.5 * best + 2


def steadied(proposal: Proposal, draws: Draws) -> Draws:
    """Refit and draw again if one weight dominates, as it marks a mode that was missed."""
    for attempt in range(_RETRIES):
        weights = draws.weights()
        if (
            proposal.survey.is_open
            or len(draws) < 400
            or weights.max() < weights.sum() * max(0.08, 50 / len(draws))
        ):
            break
        proposal.learn(draws)
        proposal.follow(draws.rows(weights.argmax(keepdims=True))[0])
        draws = proposal.draws((*proposal.survey.seed, 300 + attempt)).resize(len(draws))
    return draws


def event_of(limit: LimitState, draws: Draws, survey: FailureModeSearch) -> RareEvent:
    """The result of importance sampling, from its weighted samples. Collective."""
    (estimate, cv), unsolved = draws.estimate(), draws.unsolved
    if unsolved > _UNSOLVED * estimate:  # Solving the heaviest of them again raises its error.
        heaviest = draws.weights(np.isnan(draws.outputs)).argmax(keepdims=True)
        limit.response(draws.rows(heaviest))
    if not estimate:
        raise SearchError(
            f"None of {len(draws):,} samples fails, so the output hardly ever reaches "
            f"{limit.level:g}. Check the level and its side, or use subset_simulation."
        )
    low, high = estimate.interval or (0.0, 1.0)
    margins, rows = draws.margins, draws.rows
    worst = np.argsort(margins, kind="stable")[: (margins < 0).sum()]
    return RareEvent(
        Estimate(estimate, (low, min(high + unsolved, 1.0))),
        cv,
        limit.response.solves,
        draws.outputs[worst],
        limit.replay_of(lambda k: rows(worst[k : k + 1])[0]),
        "Monte Carlo" if draws.is_plain else "importance sampling",
        survey.indices,
        **limit.account(survey.seed),
    )
