"""Close a collapse model's bounds near the limits, which is the only place where they matter."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np

from sfem_fenicsx.outputs.requests import PointValue
from sfem_fenicsx.problems.limit.problem import LimitProblem
from sfem_fenicsx.problems.limit.thresholds import Threshold
from sfem_fenicsx.results.limits import Limit, side_and_level
from sfem_fenicsx.results.statistics import ScalarResult
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.parallel.mpi import raise_on_all_ranks

_LOG = logging.getLogger(__name__)
_NEAREST = 4


def limit_problem_in(problem: Any) -> LimitProblem | None:
    """The limit analysis that a study's problem is, or None."""
    return problem if isinstance(problem, LimitProblem) else None


@contextmanager
def refining_near(
    problem: Any, outputs: Mapping[str, Any], limits: Sequence[Limit]
) -> Iterator[list[tuple[str, float]]]:
    """A block in which samples are refined near those limits whose names and levels it yields."""
    if (analysis := limit_problem_in(problem)) is None:
        yield []
        return
    keys = dict.fromkeys((x.output, side_and_level(x)[1]) for x in limits)
    given = {key: x for key in keys if isinstance(x := outputs[key[0]], PointValue)}
    thresholds = {key: Threshold(x.expression, key[1]) for key, x in given.items()}
    with analysis.refining_near(list(thresholds.values())) as usable:
        yield [key for key, x in thresholds.items() if any(x is y for y in usable)]


def closer_factors(
    problem: Any, result: Any, output: ScalarResult, level: float, comm: MPI.Intracomm
) -> Floats:
    """The range of factors on a level that the bounds leave open, once they are refined.

    The samples nearest to the level are refined, and their bounds are compared with their first
    estimate. The range includes one. It is empty if there is no such analysis. Collective.
    """
    if (analysis := limit_problem_in(problem)) is None:
        return np.zeros(0)
    _LOG.info("Closing the bounds near the limit of %r.", output.name)
    nearest, ratios = np.argsort(np.abs(output.samples - level))[:_NEAREST], []
    with raise_on_all_ranks(comm):
        for index in nearest[comm.rank :: comm.size]:
            with result._study.visit(int(index)):
                ratios.append(analysis.closer_bounds())
    lower, upper = np.sort([x for own in comm.allgather(ratios) for x in own], axis=0).mean(axis=0)
    return 1 / np.array([max(upper, 1.0), np.clip(lower, 1e-3, 1.0)])
