"""Close a collapse model's bounds near the limits, which is the only place where they matter."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from mpi4py import MPI

import numpy as np

from sfem_fenicsx.fields.inputs import restored
from sfem_fenicsx.outputs.requests import PointValue, parts_of
from sfem_fenicsx.problems.chain import Chain
from sfem_fenicsx.problems.limit.problem import LimitProblem
from sfem_fenicsx.problems.limit.thresholds import Threshold
from sfem_fenicsx.results.limits import Limit, side_and_level
from sfem_fenicsx.results.statistics import ScalarResult
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.parallel.mpi import raise_on_all_ranks
from sfem_fenicsx.solvers.packets import uses
from sfem_fenicsx.studies.evaluation import evaluate
from sfem_fenicsx.studies.reliability.limit_state import quietly

_LOG = logging.getLogger(__name__)
_NEAREST = 4


def limit_problems_in(problem: Any) -> list[LimitProblem]:
    """The limit analyses that a study's problem is, or has as links."""
    links = problem.links if isinstance(problem, Chain) else [problem]
    return [x for x in links if isinstance(x, LimitProblem)]


@contextmanager
def refining_near(
    problem: Any, outputs: Mapping[str, Any], limits: Sequence[Limit]
) -> Iterator[list[tuple[str, float]]]:
    """Refine samples near the limits during the block, and yield those that allow it."""
    keys = dict.fromkeys((x.output, side_and_level(x)[1]) for x in limits)
    given = {key: x for key in keys if isinstance(x := outputs[key[0]], PointValue)}
    thresholds = [Threshold(x.expression, level) for (_, level), x in given.items()]
    with ExitStack() as stack:
        used = [
            stack.enter_context(x.refining_near(thresholds)) for x in limit_problems_in(problem)
        ]
        yield [key for k, key in enumerate(given) if any(x[k] for x in used)]


def analyses_behind(problem: Any, output: Any) -> list[LimitProblem]:
    """The limit analyses whose results an output reads."""
    return [x for x in limit_problems_in(problem) if uses(parts_of(output), x.unknowns())]


def value_at_no_strength(analyses: Sequence[LimitProblem], output: Any) -> float:
    """An output where the bounds are zero, from which it grows in proportion to them. Collective.

    It is zero for a factor of safety, and −1 for the margin F − 1. Without analyses it is zero.
    """
    if not analyses:
        return 0.0
    answers = [u.x.array for x in analyses for u in (x.lower, x.upper, x.estimate)]
    with restored(answers), quietly(), suppress(ArithmeticError, errors.RuntimeError):
        for array in answers:
            array[:] = 0.0
        found = evaluate(lambda: None, {"output": output})["output"]
        return float(np.nan_to_num(found, posinf=0.0, neginf=0.0))
    return 0.0


def closer_factors(
    analyses: list[LimitProblem],
    result: Any,
    output: ScalarResult,
    level: float,
    comm: MPI.Intracomm,
) -> Floats:
    """The range of factors on a level that the bounds leave open, once they are refined.

    The samples nearest to the level are refined, and their bounds are compared with their first
    estimate. The range includes one. Collective.
    """
    _LOG.info("Closing the bounds near the limit of %r.", output.name)
    nearest, ratios = np.argsort(np.abs(output.samples - level))[:_NEAREST], []
    with raise_on_all_ranks(comm):
        for index in nearest[comm.rank :: comm.size]:
            with result._study.visit(int(index)):
                ratios.append(min(analyses, key=lambda x: x.estimate.x.array[0]).closer_bounds())
    lower, upper = np.sort([x for own in comm.allgather(ratios) for x in own], axis=0).mean(axis=0)
    return 1 / np.array([max(upper, 1.0), np.clip(lower, 1e-3, 1.0)])
