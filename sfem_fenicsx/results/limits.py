"""A design's limits, and how likely each is to be exceeded."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sfem_fenicsx.probability.estimators.estimates import Estimate, threshold
from sfem_fenicsx.probability.estimators.systems import along_length
from sfem_fenicsx.results.reliability import index_of
from sfem_fenicsx.results.series import SeriesResult
from sfem_fenicsx.results.statistics import FieldResult
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import finite, positive

BOUNDS = ("lower bound", "upper bound")
"""The outputs between which a collapse model's exact answer lies."""

ANY_LIMIT = "any limit"
"""How the name of a system's output starts."""

_LARGEST_SINGLE_STEP = 0.1


def gap_between(low: float, high: float) -> float:
    """The gap between two bounds, as a fraction of their mean."""
    return 2 * (high - low) / (high + low) if high else 0.0


def gap_on_finest(levels: Mapping[str, Any]) -> float:
    """Between the means of a multilevel run's bounds, as a share. Zero if it has none."""
    if not set(BOUNDS) <= set(levels):
        return 0.0
    return gap_between(*(levels[name].level_means[-1] for name in BOUNDS))


def is_converging(output: Any, level: float) -> bool:
    """Whether a multilevel run has shown that an output converges, as seen from a limit.

    One refinement shows no rate, and so counts only if it changes the mean little.
    """
    if not math.isfinite(getattr(output, "mesh_error", math.inf)):
        return False
    first, second, *others = output.level_means
    size = max(abs(output.mean), 2 * output.std, abs(level))
    return bool(others) or abs(second - first) <= _LARGEST_SINGLE_STEP * size


@dataclass(frozen=True)
class Limit:
    """A level that an output should not pass, and the reliability that is wanted against that.

    Args:
        output: The name of a scalar output.
        above: The design fails above this level.
        below: The design fails below this level. Give this or `above`.
        target: The least reliability index β that is acceptable, as 3.8 for a probability of 7e-5.
    """

    output: str
    above: float | None = None
    below: float | None = None
    target: float | None = None

    def __post_init__(self) -> None:
        threshold(self.above, self.below)
        if self.target is not None and not 0.5 <= finite("target", self.target) <= 8:
            raise errors.ValueError(
                f"target is a reliability index from 0.5 to 8, but got {self.target}. For a "
                "probability p, give -scipy.special.ndtri(p)."
            )


def side_and_level(limit: Limit) -> tuple[str, float]:
    """`"above"` or `"below"`, and what."""
    sign, level = threshold(limit.above, limit.below)
    return "above" if sign > 0 else "below", level


@dataclass(frozen=True)
class Answer:
    """How likely one limit is to be exceeded.

    Attributes:
        limit: The `Limit`.
        probability: With its 95 % interval.
        method: How it was estimated, in words.
        covers_mesh: Whether it is for an infinitely fine mesh, and its interval covers that error.
        sampled: The probability with the interval of the sampling error alone, if that is known.
        model_holds: Whether the soil model is within its range.
    """

    limit: Limit
    probability: Estimate
    method: str
    covers_mesh: bool = False
    sampled: Estimate | None = None
    model_holds: bool = True

    @property
    def index(self) -> Estimate:
        """The reliability index β = −Φ⁻¹(probability), with its interval."""
        return index_of(self.probability)

    @property
    def verdict(self) -> str | None:
        """`"met"` or `"not met"` if the whole interval says so, else `"undecided"`; or None.

        A target is met only where the interval covers the mesh error, and the model holds.
        """
        if self.limit.target is None:
            return None
        low, high = self.index.interval or (-math.inf, math.inf)
        if low >= self.limit.target and self.covers_mesh and self.model_holds:
            return "met"
        return "not met" if high < self.limit.target else "undecided"

    def over_length(
        self, length: float, scale_of_fluctuation: float, varying: float = 1.0
    ) -> "Answer":
        """The answer for failure anywhere along a dike, if this one is for its section.

        The section's margin is taken as a normal process along the dike, whose statistics are the
        same everywhere. Each section fails by itself, with no support from its neighbours.

        Args:
            length: The dike's length.
            scale_of_fluctuation: That of the margin along the dike, in the same unit.
            varying: The share of the margin's variance that varies along the dike: the sum of the
                soil's importance factors α². The rest, such as the river's level, is common to all
                sections. The default is on the safe side.
        """
        scales = positive("length", length) / positive("scale_of_fluctuation", scale_of_fluctuation)
        if not 0 <= finite("varying", varying) <= 1:
            raise errors.ValueError(f"varying is a share from 0 to 1, but got {varying}.")

        def carried(p: Estimate) -> Estimate:
            value, low, high = (
                along_length(x, scales, varying) for x in (p, *(p.interval or (p, p)))
            )
            return Estimate(value, (low, high))

        method = f"{self.method}, and carried along the length by Rice's formula"
        sampled = None if self.sampled is None else carried(self.sampled)
        return replace(self, probability=carried(self.probability), method=method, sampled=sampled)


def system_answer(
    answers: Sequence[Answer], estimate: float, method: str, target: float | None,
    interval: tuple[float, float] = (0.0, 1.0), name: str = ANY_LIMIT,
) -> Answer:  # fmt: skip
    """The answer for any of some limits, between their largest probability and their sum."""
    table = np.array(
        [[x.probability, *(x.probability.interval or [x.probability] * 2)] for x in answers]
    )
    least, most = table.max(axis=0), table.sum(axis=0).clip(max=1)
    p = float(np.clip(estimate, least[0], most[0]))
    ends = min(max(least[1], interval[0]), p), max(min(most[2], interval[1]), p)
    return Answer(
        Limit(name, above=0.0, target=target), Estimate(p, ends), method,
        all(x.covers_mesh for x in answers), None, all(x.model_holds for x in answers),
    )  # fmt: skip


def model_holds(provenance: Mapping[str, Any]) -> bool:
    """Whether the study's soil model has found itself within its range."""
    return bool(((provenance.get("portrait") or {}).get("model") or {}).get("holds", True))


def within_range(answers: Sequence[Answer], provenance: Mapping[str, Any]) -> list[Answer]:
    """The answers, marked by `model_holds`."""
    return [replace(answer, model_holds=model_holds(provenance)) for answer in answers]


def limits_of(above: Any, below: Any, target: Any) -> list[Limit]:
    """The limits that the arguments of `write_report` describe."""
    if not all(isinstance(levels, Mapping | None) for levels in (above, below)):
        raise errors.TypeError(
            'above and below map outputs to levels here, as {"settlement": 0.1}.'
        )
    named = {*(above or ()), *(below or ())}
    targets = target if isinstance(target, Mapping) else dict.fromkeys(named, target)
    if (target is not None and not named) or set(targets) - named:
        raise errors.ValueError("A target needs a level for its output, in above= or below=.")
    return [
        Limit(name, **{side: level}, target=targets.get(name))
        for side, levels in (("above", above), ("below", below))
        for name in levels or ()
        for level in np.atleast_1d(levels[name]).tolist()
    ]


def answer_by_counting(result: Mapping[str, Any], limit: Limit, method: str) -> Answer:
    """The answer from a result's own samples. A series fails where any of its entries does."""
    side, level = side_and_level(limit)
    output: Any = result.get(limit.output)
    if output is None or isinstance(output, FieldResult):
        scalars = [name for name, x in result.items() if not isinstance(x, FieldResult)]
        raise errors.ValueError(f"{side}= names {limit.output!r}, but the scalars are {scalars}.")
    if isinstance(output, SeriesResult):
        limit, output = replace(limit, output=f"{limit.output} anywhere"), output._extreme(side)
    return Answer(limit, output.probability(**{side: level}), method, is_converging(output, level))
