"""Find the value of a dimension or a load at which a design just meets its targets."""

import inspect
import logging
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from sfem_fenicsx.probability.estimators.estimates import Estimate
from sfem_fenicsx.probability.sampling.streams import Seed, checked_seed
from sfem_fenicsx.results.assessment import Assessment
from sfem_fenicsx.results.design import Design, DesignError
from sfem_fenicsx.results.limits import Limit
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.arrays import Floats, finite
from sfem_fenicsx.runtime.formatting import number
from sfem_fenicsx.runtime.parallel.mpi import checked_comm, raise_on_all_ranks
from sfem_fenicsx.studies.decisions.assessment import assess, checked_limits, with_all_inputs
from sfem_fenicsx.studies.decisions.index_curve import IndexCurve, first_order_index
from sfem_fenicsx.studies.multilevel.levels import definition_in

_LOG = logging.getLogger(__name__)
_GRID, _MOST_TRIALS = 4, 4
_SAMPLES = 256
_BESIDE = 32  # samples beside the design point
_POINTS = 2401


def design(
    study: Callable[[float, int], Any],
    limits: Sequence[Limit],
    *,
    between: tuple[float, float],
    seed: Seed,
    name: str = "the value",
    **keywords: Any,
) -> Design:
    """Find the value at which the limits just meet their targets. Collective over `comm`.

    First-order indices at a few values give the shape of each limit's curve. One to four calls of
    `assess` then correct the curves near the answer. All trials use the same seed, so they have the
    same soil wherever their meshes are the same.

    Args:
        study: Takes a value and a level, and returns what the study of `assess` does.
        limits: The failure criteria, of which at least one has a target.
        between: The smallest and the largest value to consider.
        seed: A non-negative integer, or a tuple of them.
        name: What the value is, for the plot and the report.
        **keywords: Those of `assess`, but `samples` is 256 by default.

    Raises:
        DesignError: No value in the range meets the targets, or every value does. Its `design` has
            the curves.

    Examples:
        A column settles by γ H² / 2E. At β = 3, a lognormal E is 2,168, so γ may be 10.8.

        >>> import sfem_fenicsx as sfem
        >>> from sfem_fenicsx import soil
        >>> def study(weight, level):
        ...     column = soil.Stratum(size=(1.0, 10.0), cells=(1, 2 * 2**level))
        ...     E = sfem.RandomVariable(column.mesh, sfem.LogNormal(mean=1e4, cv=0.5), name="E")
        ...     return soil.Settlement(column, modulus=E, poisson_ratio=0.0, unit_weight=weight)
        >>> limit = sfem.Limit("settlement", above=0.25, target=3.0)
        >>> found = sfem.design(study, [limit], between=(5, 25), seed=1, refinements=1)
        >>> print(f"{found.value:.0f}, or {found.enough}")
        11, or below
    """
    known = inspect.signature(assess).parameters
    settings = {key: x.default for key, x in known.items()} | keywords
    with raise_on_all_ranks(checked_comm(settings["comm"])):
        for key in sorted(set(keywords) - set(known)):
            raise errors.TypeError(f"design has no keyword {key!r}. It takes those of assess.")
        limits = checked_limits(study, limits, settings["cv"], settings["tolerance"])
        if not limits or not any([settings["system_target"], *(x.target for x in limits)]):
            raise errors.ValueError("A design needs a target, as in Limit(..., target=3.8).")
        if np.shape(between) != (2,) or not finite("between", between[0]) < finite(
            "between", between[1]
        ):
            raise errors.ValueError(f"between is (smallest, largest), but got {between!r}.")
    search = _Search(study, limits, between, checked_seed(seed), name, settings, keywords)
    with notices.collecting() as log:
        found = search.finish(log)
    if math.isnan(found.value):
        error = DesignError(f"{found} {search.at_the_end()}")
        error.design = found
        raise error
    return found


class _Search:
    """The curves of the limits, and of a system that has a target. Every method is collective."""

    def __init__(
        self, study: Callable[[float, int], Any], limits: list[Limit], between: Any,
        seed: tuple[int, ...], name: str, settings: dict[str, Any], keywords: dict[str, Any],
    ) -> None:  # fmt: skip
        self._study, self._limits, self._seed, self._name = study, limits, seed, name
        self._settings, self._keywords = settings, keywords
        is_logarithmic = 0 < 3 * between[0] < between[1]
        self._values = (np.geomspace if is_logarithmic else np.linspace)(
            between[0], between[1], _POINTS
        )
        targets = [x.target for x in limits] + [x for x in [settings["system_target"]] if x]
        self._curves = [IndexCurve(target, is_logarithmic) for target in targets]
        self._trials: dict[float, Assessment] = {}

    def finish(self, log: notices.Log) -> Design:
        """Assess where the curves reach their targets, until that would gain little."""
        for value in self._values[:: _POINTS // (_GRID - 1)].tolist():
            self._add_first_order(value)
        if min(len(x.first_order) for x in self._curves) < 2:
            raise errors.SearchError(
                f"The study cannot be solved at its medians for most of the range of {self._name}. "
                "Try it with evaluate, and narrow the range."
            )
        if len(self._crossings()):
            self._add_first_order(self._next_value(), _BESIDE)
        for _ in range(_MOST_TRIALS):
            if (value := self._next_value()) in self._trials:
                break
            self._assess(value)
            if self._is_close_to(value):
                break
        for text in self._trials[next(reversed(self._trials))].warnings:
            notices.warn(text)
        answer, enough = self._answer()
        shown = self._values[:: _POINTS // 100]
        indices = np.array([curve(shown)[0] for curve in self._curves])
        trials, warnings = list(self._trials.items()), log.gathered(self._settings["comm"])
        return Design(answer, enough, trials, shown, indices, self._name, warnings)

    def at_the_end(self) -> str:
        """The indices of the last trial, and what to do."""
        value, found = next(reversed(self._trials.items()))
        indices = ", ".join(f"{x.index:.2f} for {x.limit.output!r}" for x in found.answers)
        return f"At {number(value, 4)}, β is {indices}. Widen the range, or change something else."

    def _add_first_order(self, value: float, samples: int = 0, made: Any = None) -> None:
        """Add a point to each curve. Any samples shift the whole curves."""
        with notices.silenced(Warning):
            made = self._study(value, 0) if made is None else made
            study = with_all_inputs(definition_in(made, self._settings["check_solvers"]))
            comm = self._settings["comm"]
            found = [first_order_index(study, x, self._seed, comm, samples) for x in self._limits]
        indices = ", ".join(f"{x:.1f}" for _, x in found)
        _LOG.info("Where %s is %s, a first-order β is %s.", self._name, number(value, 4), indices)
        union = special.logsumexp(special.log_ndtr(-np.array(found)), axis=0).clip(max=-1e-9)
        for curve, (index, sampled) in zip(
            self._curves, [*found, -special.ndtri_exp(union)], strict=False
        ):
            if not math.isnan(index):
                curve.first_order[value] = index
                curve.shift = sampled - index if samples else curve.shift

    def _assess(self, value: float) -> None:
        _LOG.info("Assessing the design where %s is %s.", self._name, number(value, 4))
        keywords = dict(self._keywords)
        keywords.setdefault("samples", _SAMPLES)
        if (folder := keywords.get("checkpoints")) is not None:
            keywords["checkpoints"] = Path(folder, f"at-{value:.12g}")
        first: list[Any] = []

        def on_level(level: int) -> Any:
            made = self._study(value, level)
            first.extend([] if first or level else [made])
            return made

        with notices.held_back():  # Only the last trial's warnings bear on the answer.
            found = assess(on_level, self._limits, seed=self._seed, **keywords)
        self._trials[value] = found
        self._add_first_order(value, made=first[0])
        for curve, answer in zip(self._curves, [*found.answers, found.system], strict=False):
            assert answer is not None
            curve.answers[value], name = answer, answer.limit.output
            if found.prior is not None and name in found.prior and found.result[name].std:
                curve.gain = found.prior[name].std / found.result[name].std

    def _margins(self, values: Floats) -> Floats:
        """The least index over its target, and then the two ends of its interval, as rows."""
        found = [(x(values), x.target) for x in self._curves if x.target is not None]
        return np.min([[b - t, b - t - half, b - t + half] for (b, half), t in found], axis=0)

    def _crossings(self) -> Floats:
        """The values at which the least margin is zero, from the smallest."""
        x, y = self._values, self._margins(self._values)[0]
        k = np.flatnonzero((y[:-1] >= 0) != (y[1:] >= 0))
        return x[k] + (x[k + 1] - x[k]) * y[k] / (y[k] - y[k + 1])

    def _next_value(self) -> float:
        """A crossing, rounded so that a checkpoint is found again; or the value nearest to one."""
        low, high = self._values[[0, -1]].tolist()
        if not len(crossings := self._crossings()):
            return float(self._values[np.abs(self._margins(self._values)[0]).argmin()])
        value = self._nearest(crossings)
        digits = 3 - math.floor(math.log10(min(high - low, abs(value) if low > 0 else math.inf)))
        return min(max(round(value, digits), low), high)

    def _nearest(self, crossings: Floats) -> float:
        last = next(reversed(self._trials), self._values[0])
        return float(crossings[np.abs(crossings - last).argmin()])

    def _is_close_to(self, trial: float) -> bool:
        """Whether a trial at the crossing itself would hardly narrow the interval."""
        if not len(crossings := self._crossings()):
            return False
        margins, low, high = self._margins(np.array([trial, self._nearest(crossings)]))
        return bool(abs(margins[0]) < 0.6 and (high - low)[1] < 1.3 * (high - low)[0] + 0.03)

    def _answer(self) -> tuple[Estimate, str]:
        x, (margins, low, high) = self._values, self._margins(self._values)
        if not len(crossings := self._crossings()):
            return Estimate(math.nan), "everywhere" if margins[0] >= 0 else "nowhere"
        value = self._nearest(crossings)
        for other in crossings[crossings != value][:1]:
            notices.warn(
                f"The targets are also just met where {self._name} is about {number(other, 2)}, so "
                "the answer holds only as far as that. To find it closely, narrow the range."
            )
        k = int(np.clip(np.searchsorted(x, value), 1, len(x) - 1))
        slope = (margins[k] - margins[k - 1]) / (x[k] - x[k - 1])
        outside = x[(low > 0) | (high < 0)]
        # Beyond the range, the curves go on along their tangents.
        reach = (high[k] - low[k]) / 2 / abs(slope)
        before, after = outside[outside < value], outside[outside > value]
        ends = (
            before[-1] if len(before) else min(value - reach, x[0]),
            after[0] if len(after) else max(value + reach, x[-1]),
        )
        return Estimate(value, ends), "above" if slope > 0 else "below"
