"""A probability of failure to a stated accuracy, by whichever method suits."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from sfem_fenicsx.probability.estimators.estimates import Estimate
from sfem_fenicsx.probability.sampling.mixture import effective_size
from sfem_fenicsx.probability.sampling.streams import Seed, checked_seed
from sfem_fenicsx.results.reliability import RareEvent
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.arrays import count, positive
from sfem_fenicsx.runtime.files.archives import FilePath
from sfem_fenicsx.runtime.memory import memory_per_rank
from sfem_fenicsx.studies.engine.arguments import Definition
from sfem_fenicsx.studies.reliability.chains import Chains, more_chains, run_chains
from sfem_fenicsx.studies.reliability.draws import Draws, skewed_estimate
from sfem_fenicsx.studies.reliability.failure_modes import FailureModeSearch
from sfem_fenicsx.studies.reliability.importance import event_of, steadied
from sfem_fenicsx.studies.reliability.limit_state import (
    LimitState,
    limit_state_of,
    warn_of_shortfall,
)
from sfem_fenicsx.studies.reliability.proposal import Proposal
from sfem_fenicsx.studies.reliability.subset import event_of_chains

_CHEAP = 2500  # solves of plain sampling, for which no other method is worth its assumptions
_DEAREST = 2000  # solves of a gradient, beyond which the searches cost more than chains
_LEAST, _LEAST_IF_ROUGH = 700, 200  # weighted samples, for a cv up to 0.1 and beyond 0.2
_LEAST_EFFECTIVE = 50
_ROOM = 1.1
_LEVEL = 2000  # samples in a level of subset simulation


def failure_probability(
    problem: Any,
    output: Any,
    *,
    above: float | None = None,
    below: float | None = None,
    cv: float = 0.1,
    seed: Seed,
    solves: int = 200_000,
    inputs: Sequence[Any] | None = None,
    check_solvers: bool = True,
    checkpoint: FilePath | None = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> RareEvent:
    """The probability that an output passes a limit, and its reliability index. Collective.

    It looks for every design point of the limit state, and samples around them until the estimate
    is accurate enough. It takes plain Monte Carlo where that is as cheap, and subset simulation
    where gradients are too expensive or the failure modes are too many. The result names its
    method.

    Args:
        problem: As for `monte_carlo`.
        output: One scalar output.
        above: The design fails above this level.
        below: The design fails below this level. Give this or `above`.
        cv: The coefficient of variation wanted: the estimate's standard error over its value.
        seed: A non-negative integer, or a tuple of them.
        solves: About the most that it may take. It warns if they do not give the `cv`.
        inputs: As for `monte_carlo`.
        check_solvers: As for `monte_carlo`.
        checkpoint: A file in which the solves are kept, and from which the same call goes on.
        comm: As for `monte_carlo`.

    Raises:
        SearchError: The level is never reached.
        SampleError: Samples that matter to the estimate cannot be solved.

    Examples:
        A column settles by γ H² / 2E, which is over 0.5 where E is under 2,000. The lognormal
        distribution gives that the reliability index 3.17.

        >>> import sfem_fenicsx as sfem
        >>> from sfem_fenicsx import soil
        >>> column = soil.Stratum(size=(1.0, 10.0), cells=(1, 4))
        >>> E = sfem.RandomVariable(column.mesh, sfem.LogNormal(mean=1e4, cv=0.5), name="E")
        >>> model = soil.Settlement(column, modulus=E, poisson_ratio=0.0, unit_weight=20.0)
        >>> settlement = model.outputs["settlement"]
        >>> found = sfem.failure_probability(model.problem, settlement, above=0.5, seed=1)
        >>> print(f"{found.index:.1f}")
        3.2
    """
    key, budget = checked_seed(seed), count("solves", solves, least=2000)
    if positive("cv", cv) >= 1:
        raise errors.ValueError(f"cv is a fraction, as 0.1 for 10 %, but got {cv}.")
    settings = {"above": above, "below": below, "cv": cv, "seed": key, "solves": budget}
    study = Definition(problem, output, inputs, check_solvers)
    with limit_state_of(study, comm, settings, checkpoint) as limit:
        return limit.finished(_estimate(limit, key, cv, budget))


def _estimate(limit: LimitState, key: tuple[int, ...], cv: float, budget: int) -> RareEvent:
    survey, draws, doubt = FailureModeSearch(limit, key), None, None
    if _plain_cost(survey.plain_share, cv) <= _CHEAP:
        draws = Draws.plain(limit, key)
    elif is_surveyed := limit.response.gradient_cost <= min(_DEAREST, budget / 20):
        draws, doubt = _weighted(survey, cv)
    if draws is None or doubt is not None:
        if (chains := _chains_if_best(survey, cv, budget)) is not None:
            mean, found, freedom = more_chains(limit, chains, cv, budget)
            estimate = skewed_estimate(mean, found, freedom)
            if doubt := _disagreement(estimate, draws):
                notices.warn(doubt)
            else:
                warn_of_shortfall(found, cv, limit)
            return event_of_chains(limit, chains, estimate, found, survey if is_surveyed else None)
        draws = Draws.plain(limit, key)
    found = _until_accurate(limit, draws, cv, budget)
    if draws.effective:
        warn_of_shortfall(found, cv, limit)
    event = event_of(limit, draws, survey)
    # A run stops sooner where its estimate is high by chance, so its interval gets some room.
    p, (low, high) = event.probability, event.probability.interval or (0.0, 1.0)
    low, high = (p * (end / p) ** _ROOM for end in (low, high))
    return dataclasses.replace(event, probability=Estimate(p, (low, min(high, 1.0))))


def _least(cv: float) -> int:
    return int(np.clip(_LEAST * (0.1 / cv) ** 2, _LEAST_IF_ROUGH, _LEAST))


def _plain_cost(p: float, cv: float) -> float:
    return (1 - p) / (p * cv**2) if p else math.inf


def _weighted(survey: FailureModeSearch, cv: float) -> tuple[Draws | None, str | None]:
    """The first samples of importance or plain sampling, and any reason not to trust them."""
    survey.seek(np.zeros(survey.limit.dimension))
    survey.explore()
    if survey.is_blind or not (survey.modes or survey.has_failures):
        return None, None
    proposal, least = Proposal(survey), _least(cv)
    proposal.adapt()
    pool = proposal.pool
    if effective_size(pool.shares) > 20 and _plain_cost(min(pool.probability, 1.0), cv) <= _CHEAP:
        return Draws.plain(survey.limit, survey.seed), None
    draws = steadied(proposal, proposal.draws(survey.seed).resize(least))
    wanted = _LEAST_EFFECTIVE if least == _LEAST else _LEAST_EFFECTIVE / 2
    if draws.effective < wanted and not survey.is_open:
        while draws.effective < wanted and len(draws) < 6 * _LEAST:
            draws.resize(min(2 * len(draws), 6 * _LEAST))
        draws = steadied(proposal, draws)
    return draws, proposal.doubt(draws)


def _until_accurate(limit: LimitState, draws: Draws, cv: float, budget: int) -> float:
    """Add samples in a few large steps, so that luck hardly decides when to stop."""
    size = max(len(draws), _least(cv))
    while True:
        (estimate, found), left = draws.resize(size).estimate(), budget - limit.response.solves
        is_met = found <= cv and draws.effective >= min(_LEAST_EFFECTIVE, 1 / cv**2)
        if is_met or left <= 0 or draws.unsolved > 0.1 * estimate:
            return found
        size = min(math.ceil(size * min(max(1.15 * (found / cv) ** 2, 1.2), 8.0)), size + left)


def _chains_if_best(survey: FailureModeSearch, cv: float, budget: int) -> Chains | None:
    """One run of subset simulation, unless the output is flat or plain sampling is cheaper."""
    limit, plain = survey.limit, survey.scouts[0].margins
    if survey.is_blind or (plain == np.median(plain)).mean() > 0.9:
        return None
    fits = limit.response.comm.allreduce(0.4 * memory_per_rank() / 24 / limit.dimension, min)
    chains = run_chains(limit, survey.seed, max(int(min(_LEVEL, budget // 10, fits)), 100))
    is_best = chains.solves * (chains.cv / cv) ** 2 < _plain_cost(chains.probability, cv)
    return chains if is_best else None


def _disagreement(estimate: Estimate, draws: Draws | None) -> str | None:
    """Importance sampling may find too little, but hardly ever too much."""
    if draws is None or draws.effective < 10:
        return None
    other = draws.estimate()[0]
    if (
        other.interval is None
        or estimate.interval is None
        or other.interval[0] <= estimate.interval[1]
    ):
        return None
    return (
        f"No method suits this limit state. The estimate is that of subset simulation, and is too "
        f"low: importance sampling, which has not covered every failure mode, finds {other}. Study "
        "the failure modes one by one, or use monte_carlo."
    )
