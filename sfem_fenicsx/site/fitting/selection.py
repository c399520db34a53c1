"""Choose among the models of some readings, by their likelihoods and their residuals.

1. Fit `Exponential` alone, then with a nugget, a smoothing length, and both.
2. Keep the plain model, unless its residuals are correlated along the soundings, or another model
   lowers −2 ln(likelihood) by 10. Each test rejects a right model about once in 500 times.
3. Otherwise choose by Akaike's criterion. Where the smoothing spans more than 2.5 readings, average
   the traces over longer steps, until the unknown shape of the smoothing no longer matters.
4. A Matérn or squared exponential model wins only by the same margin, on steps too long to show
   the smoothing.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sfem_fenicsx.fields.measurements import Measurements
from sfem_fenicsx.probability.distributions.correlations import (
    Correlation,
    Exponential,
    Matern,
    SquaredExponential,
)
from sfem_fenicsx.probability.distributions.marginals import LogNormal, Normal
from sfem_fenicsx.probability.estimators.estimates import Estimate
from sfem_fenicsx.site.fitting import traces
from sfem_fenicsx.site.fitting.candidates import SCALES, Candidate, Specification

LEVEL = 0.002
"""The significance level: the probability that a test rejects a correct model."""

_CLEARLY = 10.0  # One or two useless parameters lower the deviance this much with p ≈ LEVEL.
_MOST_EXACT, _QUICKLY_EXACT = 3000, 500  # readings in one dense matrix
_MOST_READINGS, _MOST_IN_A_TRACE, _FEWEST_IN_A_TRACE = 5000, 400, 12
_SMOOTH_MODELS = (functools.partial(Matern, nu=1.5), SquaredExponential)


@dataclass
class Choice:
    """The model that has been chosen.

    Attributes:
        step: The length over which the readings have been averaged, or zero.
        chance: The p-value of the test of the residuals.
        compared: For each model tried on the same readings, its log likelihood.
        notes: Warnings for the user.
    """

    candidate: Candidate
    step: float = 0.0
    chance: float = math.nan
    compared: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Request:
    """The arguments of `fit_field`, in which None leaves the choice open."""

    correlation: Callable[..., Correlation] | None
    marginal: type | None
    trend: bool
    nugget: bool | None
    smoothing: float | None
    scales: dict[str, Any]

    def plain(self, family: type) -> Specification:
        """The simplest model that the request allows."""
        model = self.correlation or Exponential
        return Specification(model, family, self.trend, bool(self.nugget), self.scales)


def estimate(
    readings: Measurements, request: Request
) -> tuple[Choice, dict[str, Estimate], list[str]]:
    """The chosen model, its parameters, and notes on undetermined parameters.

    The vertical scale is limited to the vertical span of the readings. Beyond that span the
    readings determine only σ² / θ, and the most likely σ could be any multiple of their scatter.
    """
    choice, name = _choose(readings, request), SCALES[0]
    span = float(np.ptp(readings.points[:, -1]))
    if name in request.scales or not choice.candidate.values().get(name, 0.0) > span:
        found, notes = choice.candidate.estimates()
        if not (math.isnan(found[name]) and (found[name].interval or (0.0,))[0] > 0):
            return choice, found, notes
    choice = _choose(readings, replace(request, scales=request.scales | {name: (span / 100, span)}))
    found, notes = choice.candidate.estimates()
    lower = (found[name].interval or (0.0,))[0]
    found[name] = Estimate(found[name], (lower, math.inf))
    note = (
        f"The readings cannot determine the vertical scale of fluctuation: it is above "
        f"{lower:.3g}, and is taken as at most their span of {span:.3g}. If they cross layers, fit "
        "each by itself."
    )
    return choice, found, [note, *(x for x in notes if "vertical scale" not in x)]


def _choose(readings: Measurements, request: Request) -> Choice:
    """The plain model if it passes its tests, or else one with smoothing and noise."""
    readings, notes = _without_stray_zeros(readings, request)
    positive = readings.values.min() > 0
    families: list[type] = [Normal, LogNormal] if positive else [Normal]
    families = [request.marginal] if request.marginal else families
    ordered, plain = traces.in_order(readings), None
    exact = len(readings) <= _MOST_EXACT and not request.smoothing
    if exact and len(readings) > _QUICKLY_EXACT:  # A cheap fit can rule out an expensive one.
        exact = not Candidate(ordered, request.plain(families[-1])).residual_test() < 1e-7
    if exact:
        first = _likeliest(
            [Candidate(readings, request.plain(f), in_batches=False) for f in families]
        )
        plain = Choice(first, chance=first.residual_test())
        families.sort(key=lambda family: family is first.specification.family)
    chosen = _choose_with_smoothing(ordered, request, families, plain)
    chosen.notes = notes
    if chosen.chance < LEVEL:
        is_held = (request.correlation, request.nugget, request.smoothing) != (None, None, None)
        advice = ", and leave correlation=, nugget= and smoothing= out" if is_held else ""
        chosen.notes.append(
            f"The model does not fit: its residuals are correlated (p = {chosen.chance:.1g}), so "
            f"its scales and their intervals may be far off. Fit each layer by itself{advice}."
        )
    return chosen


def without_entries(readings: Measurements) -> tuple[Measurements, list[str]]:
    """Remove the readings from a cone's entry into the soil, and return a note if there are any.

    A fit would mistake the entry's low readings for scatter.
    """
    ordered = traces.in_order(readings)
    if not (entering := traces.entries(ordered)).any():
        return readings, []
    return ordered[~entering], [
        f"{entering.sum():,} readings are left out, since they rise from near zero at the top of a "
        f"sounding, as a cone's do when it enters. One is at "
        f"{ordered.points[entering][-1].tolist()}."
    ]


def _likeliest(candidates: list[Candidate]) -> Candidate:
    return max(candidates, key=lambda candidate: candidate.log_likelihood)


def _without_stray_zeros(
    readings: Measurements, request: Request
) -> tuple[Measurements, list[str]]:
    """Drop a few readings of zero or less if the rest are lognormal, and return a note.

    A cone reads zero as it enters the ground, which must not rule out the lognormal family.
    """
    values = readings.values
    stray = values <= 0
    few = 0 < stray.sum() <= max(0.02 * len(values), 1) and values.min() > -0.05 * np.median(values)
    if request.marginal is not None or not few:
        return readings, []
    rest = traces.in_order(readings[~stray])
    rest = rest[:: -(-len(rest) // traces.BATCH)]
    likeliest = _likeliest([Candidate(rest, request.plain(f)) for f in (Normal, LogNormal)])
    if likeliest.specification.family is Normal:
        return readings, []
    return readings[~stray], [
        f"Readings of zero or less, {stray.sum():,} in all and the first at "
        f"{readings.points[stray][0].tolist()}, are left out, since the rest are lognormal. To "
        "keep them, give marginal=Normal."
    ]


def _choose_with_smoothing(
    readings: Measurements, request: Request, families: list[type], plain: Choice | None
) -> Choice:
    """Choose among models with smoothing and a nugget.

    The traces are averaged over longer and longer steps, until the shape of the cone's own
    smoothing no longer matters.
    """
    spacing, family = traces.spacing_of(readings.points), families[-1]
    holes = traces.soundings_of(readings.points)
    longest = int(np.bincount(holes).max())
    reach = max(0.6, 0.03 * spacing * longest) if spacing and request.smoothing is None else 0.0
    crowding = max(len(readings) / _MOST_READINGS, longest / _MOST_IN_A_TRACE)
    start = None if plain is None else plain.candidate.values()
    run = 1 if plain is not None or not spacing else math.ceil(crowding)
    while True:
        step = run * spacing
        averaging = step if run > 1 else 0.0
        means = readings if run == 1 else traces.averaged(readings, step, family is LogNormal)
        tried = _fit_variants(means, request, family, (averaging, step, reach), start)
        best = min(tried, key=lambda x: x.best.deviance + 2 * len(x.names))  # Akaike's criterion
        chance, start = best.residual_test(), best.values()
        if run == 1 and plain is not None:
            plain.compared = {str(x.specification): x.log_likelihood for x in tried}
            if not plain.chance < LEVEL and tried[0].best.deviance - best.best.deviance < _CLEARLY:
                return plain
        smoothing = start.get("smoothing", 0.0)
        last = step > reach / 2 + (request.smoothing or 0) or longest < 2 * run * _FEWEST_IN_A_TRACE
        if last or not (smoothing > 2.5 * step or (smoothing > 0 and chance < LEVEL)):
            rivals = (
                _fit_smoother_models(best, request)
                if request.correlation is None and spacing
                else []
            )
            tried += rivals
            if not rivals or _likeliest(rivals).best.deviance > best.best.deviance - _CLEARLY:
                break
            # A smoother soil also stands in for a smoothing of another shape, with a wrong scale.
            if last or smoothing < 1.5 * step:
                best = _likeliest(rivals)
                break
        run *= 2
    compared = {str(x.specification): x.log_likelihood for x in tried}
    if plain is not None and best is tried[0] and run == 1:
        return replace(plain, compared=compared)
    if len(families) > 1:
        other = Candidate(means, replace(best.specification, family=families[0]), start=start)
        if other.log_likelihood > best.log_likelihood:
            if run > 1:
                means = traces.averaged(readings, step, families[0] is LogNormal)
            best = Candidate(means, other.specification, start=start)
    return Choice(best, averaging, best.residual_test(), compared)


def _fit_variants(
    readings: Measurements,
    request: Request,
    family: type,
    lengths: tuple[float, float, float],
    start: dict[str, float] | None,
) -> list[Candidate]:
    """Fit the variants with and without smoothing and a nugget, the simplest first.

    `lengths` holds the length over which the traces have been averaged, the spacing of the
    readings, and the longest smoothing length to try.
    """
    (own, spacing, reach), plain = lengths, request.plain(family)
    least = math.hypot(own, request.smoothing or 0.0)
    low, high = max(least, spacing / 3), min(math.hypot(own, reach), 8 * spacing)
    smoothings: list[dict[str, Any]] = [{"smoothing": least} if least else {}]
    smoothings += [{"smoothing": (low, high)}] if reach and high > 1.05 * low else []
    nuggets = (False, True) if request.nugget is None else (request.nugget,)
    tried: list[Candidate] = []
    for smoothing in smoothings[-1:] if own else smoothings:
        for nugget in nuggets[-1:] if own else nuggets:
            specification = replace(plain, nugget=nugget, given=plain.given | smoothing)
            tried.append(Candidate(readings, specification, start=start))
            start = tried[-1].values()
    return tried


def _fit_smoother_models(candidate: Candidate, request: Request) -> list[Candidate]:
    """Fit each of the smoother correlation models to the candidate's readings."""
    nugget = request.nugget is not False
    rivals = (replace(candidate.specification, model=m, nugget=nugget) for m in _SMOOTH_MODELS)
    return [Candidate(candidate.readings, rival, start=candidate.values()) for rival in rivals]
