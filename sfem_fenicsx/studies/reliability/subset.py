"""Subset simulation, and the check that its chains have been everywhere that matters."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from sfem_fenicsx.probability.estimators.estimates import Estimate, binomial_interval
from sfem_fenicsx.probability.sampling.streams import Seed, checked_seed
from sfem_fenicsx.results.reliability import RareEvent
from sfem_fenicsx.runtime import notices
from sfem_fenicsx.runtime.arrays import count
from sfem_fenicsx.runtime.files.archives import FilePath
from sfem_fenicsx.studies.engine.arguments import Definition
from sfem_fenicsx.studies.reliability.chains import CHAIN, Chains, run_chains
from sfem_fenicsx.studies.reliability.draws import skewed_estimate
from sfem_fenicsx.studies.reliability.failure_modes import FailureModeSearch
from sfem_fenicsx.studies.reliability.limit_state import LimitState, limit_state_of, quietly
from sfem_fenicsx.studies.reliability.proposal import BLIND, Proposal

_CHECK_SAMPLES = 600
_PLENTY = 50  # failures in the first level, which then finds whatever is likely enough to matter


def subset_simulation(
    problem: Any,
    output: Any,
    *,
    above: float | None = None,
    below: float | None = None,
    samples: int,
    seed: Seed,
    check: bool = True,
    inputs: Sequence[Any] | None = None,
    check_solvers: bool = True,
    checkpoint: FilePath | None = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> RareEvent:
    """Estimate a small probability as a product of tenths. Collective over `comm`.

    Each level grows Markov chains from the worst tenth of the last, by conditional sampling in ξ,
    which works for any number of variables. The chains need no gradient, but they follow the
    output: they miss a failure mode in which it worsens late. So a check looks for other ways, and
    warns and widens the interval where it finds one. The error comes from the scatter between the
    descendants of the first level's samples, so it allows for the correlation along the chains and
    between the levels.

    Args:
        problem: As for `monte_carlo`.
        output: One scalar output.
        above: The design fails above this level.
        below: The design fails below this level. Give this or `above`.
        samples: In each level, at least 100. With 1,000, a probability of 1e-4 has a cv near 0.3.
        seed: A non-negative integer, or a tuple of them.
        check: Whether to look for regions that the chains have missed.
        inputs: As for `monte_carlo`.
        check_solvers: As for `monte_carlo`.
        checkpoint: A file in which the solves are kept, and from which the same call goes on.
        comm: As for `monte_carlo`.

    Raises:
        SearchError: The level is not reached with a probability above 1e-16.
    """
    key, n = checked_seed(seed), count("samples", samples, least=10 * CHAIN)
    settings = {"above": above, "below": below, "samples": n, "seed": key, "check": bool(check)}
    study = Definition(problem, output, inputs, check_solvers)
    with limit_state_of(study, comm, settings, checkpoint) as limit:
        chains = run_chains(limit, key, n)
        estimate = skewed_estimate(chains.probability, chains.cv, chains.freedom)
        if chains.solves == n:  # One level is plain sampling.
            estimate = Estimate(estimate, binomial_interval(len(chains.outputs), n))
        survey, corrected = None, None
        is_affordable = 4 * limit.response.gradient_cost <= max(limit.response.solves, 2000)
        if check and is_affordable and chains.probability * n < _PLENTY:
            survey = FailureModeSearch(limit, key)
            estimate, corrected, doubt = _checked(survey, chains, estimate)
            if doubt is not None:
                notices.warn(f"{doubt} Use failure_probability.")
        event = event_of_chains(limit, chains, estimate, chains.cv, survey, corrected)
        return limit.finished(event)


def event_of_chains(
    limit: LimitState,
    chains: Chains,
    estimate: Estimate,
    cv: float,
    survey: FailureModeSearch | None,
    corrected: Estimate | None = None,
) -> RareEvent:
    """The result, with one run's failing samples. Collective."""
    _, distinct = np.unique(limit.margin_of(chains.outputs), return_index=True)
    is_checked = survey is not None or chains.probability * chains.samples >= _PLENTY
    return RareEvent(
        estimate,
        cv,
        limit.response.solves,
        chains.outputs[distinct],
        limit.replay_of(chains.xi[distinct].__getitem__),
        "subset simulation" + (", not checked for other failure modes" if not is_checked else ""),
        () if survey is None else survey.indices,
        corrected,
        **limit.account(chains.seed),
    )


def _checked(
    survey: FailureModeSearch, chains: Chains, estimate: Estimate
) -> tuple[Estimate, Estimate | None, str | None]:
    """The estimate with an interval that allows for the check, a corrected one, and a warning."""
    budget = max(3 * survey.limit.response.solves, 10_000)
    survey.seek(chains.xi.mean(axis=0))
    survey.explore(budget)
    proposal = Proposal(survey)
    proposal.adapt()
    with quietly():
        draws = proposal.draws((*survey.seed, 400)).resize(_CHECK_SAMPLES)
    other = draws.estimate()[0]
    (low, high), (other_low, other_high) = estimate.interval or (0, 1), other.interval or (0, 1)
    is_sure = proposal.doubt(draws) is None
    is_more = other_low > estimate and draws.effective > 5
    high = max(high, other_high) if is_more else high
    widened = Estimate(estimate, (min(low, other_low) if is_sure else low, high))
    if is_more and (missed := proposal.share_missed_by(chains.xi)) > 0.25:
        doubt = (
            f"The chains have missed a region that holds about {100 * missed:.0f} % of the "
            f"probability. Importance sampling around every failure mode gives {other}, and the "
            "interval has been widened to cover that."
        )
        return widened, other, doubt
    return widened, None, BLIND if survey.is_blind else None
