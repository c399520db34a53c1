"""The probability that any of a design's limits is exceeded."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from sfem_fenicsx.probability.estimators.estimates import Estimate, threshold
from sfem_fenicsx.probability.estimators.systems import any_of
from sfem_fenicsx.results.limits import Answer, Limit, system_answer
from sfem_fenicsx.runtime.arrays import Floats


def system_of(
    answers: Sequence[Answer], result: Any, levels: Mapping[Limit, Estimate], cv: float,
    target: float | None,
) -> Answer | None:  # fmt: skip
    """Count the samples that exceed any limit. If they are too few, join the limits' own answers.

    Args:
        answers: One for each limit.
        result: The samples on the first mesh.
        levels: Each limit's level on that mesh, with the interval of its correction.
        cv: The coefficient of variation wanted.
        target: The system's least reliability index.
    """
    if not answers:
        return None
    joined = system_answer(answers, 0.0, answers[0].method, target)
    if len(answers) == 1:
        return joined
    signs = np.array([threshold(x.limit.above, x.limit.below)[0] for x in answers])
    values = signs * np.column_stack([result[x.limit.output].samples for x in answers])
    moved = signs * np.transpose(
        [[x, *(x.interval or ())] for x in (levels[y.limit] for y in answers)]
    )
    counted, least, most = (
        result._scalar("any", (values - level).max(axis=1)).probability(above=0.0)
        for level in (moved[0], moved.max(axis=0), moved.min(axis=0))
    )
    if counted * len(values) * cv**2 < 1 - counted:
        p = any_of(np.array([x.probability for x in answers]), _correlation_of_ranks(values))
        method = (
            "from the limits' own probabilities and the rank correlations of their outputs. Its "
            "interval holds for any dependence"
        )
        return system_answer(answers, p, method, target)
    method = f"counted among {len(values):,} samples"
    return system_answer(answers, counted, method, target, (least.interval[0], most.interval[1]))


def _correlation_of_ranks(values: Floats) -> Floats:
    """The correlations of the columns' normal scores. A constant column is independent."""
    from scipy import stats  # It is slow to import.

    values = values[np.isfinite(values).all(axis=1)]
    scores = special.ndtri((stats.rankdata(values, axis=0) - 0.5) / len(values))
    scores = (scores - scores.mean(axis=0)) * (np.ptp(values, axis=0) > 0)
    scores /= np.maximum(np.linalg.norm(scores, axis=0), 1e-300)
    found = scores.T @ scores
    np.fill_diagonal(found, 1.0)
    return found
