"""Estimate the probability of passing a limit: by counting samples, by a search, or by a bound."""

import logging
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import special

from sfem_fenicsx.probability.estimators.estimates import Estimate
from sfem_fenicsx.results.limits import (
    BOUNDS,
    Answer,
    Limit,
    gap_between,
    gap_on_finest,
    is_converging,
    side_and_level,
)
from sfem_fenicsx.results.posterior import Posterior
from sfem_fenicsx.results.reliability import FirstOrder, index_of
from sfem_fenicsx.results.statistics import ScalarResult
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.formatting import number
from sfem_fenicsx.runtime.progress import activity
from sfem_fenicsx.studies.decisions.bounds import (
    analyses_behind,
    closer_factors,
    value_at_no_strength,
)
from sfem_fenicsx.studies.engine.arguments import Definition
from sfem_fenicsx.studies.reliability.design_point import search
from sfem_fenicsx.studies.reliability.failure_probability import failure_probability
from sfem_fenicsx.studies.reliability.first_order import first_order_at
from sfem_fenicsx.studies.reliability.limit_state import LimitState, limit_state_of, quietly

_LOG = logging.getLogger(__name__)
_MOST_SOLVES = 20_000  # for one small probability
_MOST_GRADIENT_SOLVES = 24  # for each step towards the design point that the report shows
_FAR = 7.0  # deviations from the mean. A limit beyond is no likelier to be passed than one there.
_SAFE, _SAFE_IF_UPDATED = 5.0, 3.5  # the least index of a bound that stands in for a probability
_ROUGH = 0.5  # the cv of such a bound
_STILL = 1e-7  # of the way to a limit. An output that varies less may be certain.
_SCOUTS, _SCOUTS_SCALE = 300, 4.0  # A failure mode at the index 8 holds 2 % of such samples.

Probability = tuple[Estimate, str]
"""A probability, and its method in words."""

ROUNDING = 1e-10
"""The share of a mean, or of a limit, below which an output or its scatter counts as zero."""

OTHER_UNIT = 200
"""A limit that differs from its output by this factor probably has the wrong unit."""


class LimitEstimator:
    """Answers limits from a study on its first mesh. Every method is collective.

    Args:
        result: The Monte Carlo run on the first mesh.
        definition: What it has studied.
        seed: The study's seed.
        path_of: The file that keeps a step with some settings, or None.
        comm: The study's ranks.

    Attributes:
        certain: The outputs that have been found not to vary.
        first_mesh_levels: The level that stands for each limit on the first mesh.
    """

    def __init__(
        self, result: Any, definition: Definition, seed: tuple[int, ...],
        path_of: Callable[..., Path | None], comm: MPI.Intracomm,
    ) -> None:  # fmt: skip
        self._result, self._seed, self._path, self._comm = result, seed, path_of, comm
        self._definition = definition
        self.certain = set[str]()
        self.first_mesh_levels: dict[Limit, Estimate] = {}

    def answer(self, limit: Limit, levels: Any, cv: float) -> Answer:
        """The probability of passing a limit, to some `cv`. `levels` is the multilevel result."""
        output, (side, given) = self._result[limit.output], side_and_level(limit)
        _warn_of_another_unit(output, given)
        if is_certain := self._is_certain(output, side, given):
            self.certain.add(output.name)
        covers_mesh = levels is not None and is_converging(levels[limit.output], given)
        moved = self._moved(levels, output, given, is_certain)
        level, ends = float(moved), [*(moved.interval or ())]
        covers_mesh = covers_mesh and bool(np.isfinite(ends).all())
        ends = ends if np.isfinite(ends).all() else [level, level]
        self.first_mesh_levels[limit] = Estimate(level, (ends[0], ends[1]))
        if levels is not None and not covers_mesh:
            _warn_of_one_large_step(levels[limit.output])
        if is_certain:
            p, *others = (float(output.probability(**{side: x})) for x in (level, *ends))
            method = "certain, since the random inputs do not move this output"
            found = Estimate(p, (min(others), max(others)))
            return Answer(limit, found, method, covers_mesh, Estimate(p, (p, p)))
        p = output.probability(**{side: level})
        hits = round(p * len(output.samples))
        method = f"counted among {len(output.samples):,} samples"
        bound, settles = (None, False) if hits else self._bound(limit, ends)
        low, high = p.interval or (p, p)  # After updating, the samples are worth fewer.
        is_vague = 0 < p < 0.5 and high > low * math.exp(6 * cv)
        is_sought = (hits * cv**2 < 1 - p or is_vague) and not settles
        rare = self._rare(output, side, level, cv) if is_sought else None
        if rare is None and bound is not None:
            return Answer(limit, *bound, covers_mesh, bound[0] if covers_mesh else None)
        p, method = rare or (p, method)
        if not covers_mesh and not np.ptp(ends):
            return Answer(limit, p, method)
        return Answer(limit, _widened(p, output, side, level, ends), method, covers_mesh, p)

    def design_point(self, answers: Sequence[Answer]) -> FirstOrder | None:
        """The design point of the limit with the smallest margin, if a short search finds it."""
        answers = [x for x in answers if x.limit.output not in self.certain]
        if not answers:
            return None
        limit = min(answers, key=lambda x: x.index - (x.limit.target or 0.0)).limit
        side = side_and_level(limit)[0]
        with (
            self._limit_state(limit.output, side, self.first_mesh_levels[limit].value) as state,
            quietly(),
        ):
            if state.response.gradient_cost > _MOST_GRADIENT_SOLVES:
                return None
            _LOG.info("Finding the design point.")
            try:
                found = search(state, np.zeros(state.dimension), 15, slack=1000.0)
            except errors.RuntimeError:
                return None
            if found.trouble:
                return None
            result = first_order_at(state, found)
        result.provenance["event"] = f"{limit.output} {side} {side_and_level(limit)[1]:g}"
        return result

    def _limit_state(
        self, name: str, side: str, level: float
    ) -> AbstractContextManager[LimitState]:
        study = self._definition._replace(outputs=self._definition.outputs[name])
        return limit_state_of(study, self._comm, {"above": None, "below": None, side: level})

    def _moved(self, levels: Any, output: ScalarResult, level: float, is_certain: bool) -> Estimate:
        """The level on the first mesh that corresponds to `level` on an infinitely fine mesh."""
        moved = Estimate(level, (level, level))
        if levels is not None and is_certain:  # Its deviations are rounding, and show no stretch.
            fine = levels[output.name]
            level += output.mean - fine.mean
            moved = Estimate(level, (level - fine.mesh_error, level + fine.mesh_error))
        elif levels is not None:
            moved = levels[output.name].on_first_mesh(level)
            if output.name in BOUNDS and set(BOUNDS) <= set(levels):
                # Its samples near the limit are refined already. The two bounds' errors cancel.
                lower, upper = (levels[name].on_first_mesh(level) for name in BOUNDS)
                middle = (lower + upper) / 2
                moved = Estimate(middle, tuple(np.add(moved.interval or moved, middle - moved)))
        # The mean of two bounds may hardly move with the mesh, yet be off by half their gap.
        own = self._definition.outputs[output.name]
        analyses = analyses_behind(self._definition.problem, own)
        half = self._gap(levels, analyses) / 2 if analyses else 0.0
        factors = np.array([1 - half, 1 + half])
        origin = value_at_no_strength(analyses, own)
        is_dominant = 2 * half * abs(moved - origin) > np.ptp(moved.interval or 0)
        if levels is not None and is_dominant and not is_certain:
            closer = closer_factors(analyses, self._result, output, moved, self._comm)
            factors = min(factors, closer, key=np.ptp)
        ends = np.array([*(moved.interval or ()), *(origin + (moved - origin) * factors)])
        return Estimate(moved, (ends.min(), ends.max()))

    def _gap(self, levels: Any, analyses: list[Any]) -> float:
        """The gap between a collapse model's bounds, as a share."""
        if not set(BOUNDS) <= set(self._result):
            reached = max(x.gap for x in analyses)
            return float(np.nan_to_num(2 - 4 / (2 + reached)))
        if levels is not None:
            return gap_on_finest(levels)
        return gap_between(*(self._result[name].mean for name in BOUNDS))

    def _is_certain(self, output: ScalarResult, side: str, level: float) -> bool:
        """Whether the output stays the same in the samples, and far out in the tails too."""
        slack = _STILL * abs(level - output.mean)
        if self._result.failures or not np.ptp(output.samples) <= slack:
            return False
        with self._limit_state(output.name, side, level) as state, quietly():
            far = state.outputs(
                _SCOUTS, lambda k: _SCOUTS_SCALE * state.response.normals((*self._seed, 99), k)
            )
        far = far[np.isfinite(far)]
        return bool(len(far) > _SCOUTS / 2 and np.abs(far - output.mean).max() <= 1e3 * slack)

    def _bound(self, limit: Limit, levels: list[float]) -> tuple[Probability | None, bool]:
        """Bound the probability by that of a nearer level, and say whether the bound is enough."""
        output, (side, _) = self._result[limit.output], side_and_level(limit)
        level = min(levels) if side == "above" else max(levels)
        if isinstance(self._result, Posterior):  # Each factor of ten costs a level of chains.
            enough = max((limit.target or 0) + 0.2, _SAFE_IF_UPDATED)
            nearer = _within_reach(output, level, enough + 0.8)
        else:
            enough = max(limit.target or 0, _SAFE)
            nearer = _within_reach(output, level, max(_FAR, enough + 1.5))
        if nearer == level or output.probability(**{side: nearer}):
            return None, False
        p, method = self._rare(output, side, nearer, _ROUGH) or (None, "")
        if p is None or p.interval is None:
            return None, False
        method = f"bounded by the nearer level {number(nearer)}, {method}"
        most = p.interval[1]  # It is large where the tail is longer than the samples suggest.
        return (Estimate(0.0, (0.0, most)), method), most <= special.ndtr(-enough)

    def _rare(self, output: ScalarResult, side: str, level: float, cv: float) -> Probability | None:
        """Search for a small probability. Return it and its method, or None if that fails."""
        subject = f"The probability of {output.name!r} {side} {number(level)} is only bounded"
        problem, outputs, inputs, check_solvers = self._definition
        shared: dict[str, Any] = {side: level, "cv": cv, "solves": _MOST_SOLVES}
        _LOG.info("Seeking the small probability of %r %s its limit.", output.name, side)
        try:
            if isinstance(self._result, Posterior):
                account = self._result.provenance["updating"]
                seen = [(x["output"], x["at"]) for x in account["observations"]]
                found = self._result.failure_probability(
                    output.name, **shared, checkpoint=self._path("chains", output.name, *seen)
                )
            else:
                with activity(f"Seeking the small probability of {output.name!r}"):
                    found = failure_probability(
                        problem, outputs[output.name], **shared, seed=self._seed, inputs=inputs,
                        checkpoint=self._path("search", output.name, side, f"{level:.8g}"),
                        check_solvers=check_solvers, comm=self._comm,
                    )  # fmt: skip
        except (errors.SearchError, errors.SampleError) as error:
            notices.warn(f"{subject} by the samples. {error}")
            return None
        for note in found.notes:  # Some may come from the solves in the checkpoint.
            notices.warn(note)
        return _in_words(found)


def _in_words(found: Any) -> Probability:
    p = found.probability if found.corrected is None else found.corrected
    return p, f"by {found.method}, with {found.solves:,} solves"


def _scale_of(output: ScalarResult, *levels: float) -> Callable[[Any], Any]:
    """The logarithm, where everything is positive."""
    return np.log if min(np.nanmin(output.samples), *levels) > 0 else np.asarray


def _within_reach(output: ScalarResult, level: float, deviations: float) -> float:
    """The level, or if that is farther from the samples, one at so many deviations."""
    scale = _scale_of(output, level)
    centre, reach = np.nanmean(scale(output.samples)), deviations * np.nanstd(scale(output.samples))
    if not reach or abs(scale(level) - centre) <= reach:
        return level
    nearer = centre + math.copysign(reach, scale(level) - centre)
    return float(np.exp(nearer) if scale is np.log else nearer)


def _widened(
    p: Estimate, output: ScalarResult, side: str, level: float, ends: list[float]
) -> Estimate:
    """Widen β's interval by the uncertainty of the level, for a normal or lognormal output."""
    scale, index = _scale_of(output, *ends), index_of(p)
    spread = np.nanstd(scale(output.samples))
    if 2 < index < math.inf:  # A long tail takes more than the samples' deviation for each unit.
        spread = max(spread, abs(scale(level) - np.nanmean(scale(output.samples))) / index)
    reach = np.ptp(scale(ends)) / 2 / spread if spread > 0 else 0.0
    low, high = index.interval or (-math.inf, math.inf)
    least, most = special.ndtr([-high - reach, -low + reach])
    # An observed bound cuts off a tail, and the probability then rises far faster.
    counted = (output.probability(**{side: end}).interval or (0.0,) for end in ends)
    return Estimate(p, (least, max(most, *(interval[0] for interval in counted))))


def _warn_of_another_unit(output: ScalarResult, level: float) -> None:
    size = max(abs(output.mean), output.std)
    if (
        ROUNDING * abs(level) < size
        and level
        and not 1 / OTHER_UNIT < abs(level) / size < OTHER_UNIT
    ):
        notices.warn(
            f"The limit of {output.name!r} is {number(level)}, and its mean "
            f"{number(output.mean)}. Check the limit's unit."
        )


def _warn_of_one_large_step(output: Any) -> None:
    """A multilevel run has itself warned of any other reason why its error is not known."""
    if len(output.level_means) == 2 and math.isfinite(output.mesh_error):
        first, second = map(number, output.level_means)
        notices.warn(
            f"One refinement changes the mean of {output.name!r} from {first} to {second}, "
            "which is too much to show that it converges. Allow more refinements, or start from a "
            "finer mesh."
        )
