"""The error budget: each source of error, whether it is measured, and how large it is."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from sfem_fenicsx.probability.estimators.estimates import Estimate
from sfem_fenicsx.report.review import Review, index_text
from sfem_fenicsx.results.limits import BOUNDS, gap_between, gap_on_finest
from sfem_fenicsx.results.multilevel import MultilevelResult
from sfem_fenicsx.results.reliability import index_of
from sfem_fenicsx.runtime.formatting import percent

_NOTABLE = 0.02  # An output without a limit is listed if its relative mesh error exceeds this.
_MOST_OUTPUTS = 6


class Entry(NamedTuple):
    """One row of the budget. The size is a few words, and the explanation is in sentences."""

    source: str
    state: str
    size: str
    explanation: str


def error_budget(review: Review) -> list[Entry]:
    """The entries for sampling, the mesh, the model's numerics, the statistics and the model."""
    left_out = review.description.left_out or "whatever its equations leave out"
    model = Entry("The model", "not measured", "unknown", f"The model leaves out {left_out}.")
    return [
        *_sampling(review),
        *_mesh(review),
        *_numerics(review),
        *_statistics(review),
        *_knowledge(review),
        model,
    ]


def _limited(review: Review, outputs: Mapping[str, object]) -> list[str]:
    limited = [x.limit.output for x in review.answers if x.limit.output in outputs]
    return list(dict.fromkeys(limited or outputs))[:_MOST_OUTPUTS]


def _relative(review: Review, error: float, mean: float, name: str) -> str:
    """An error as a percentage of the mean, or in the output's unit if the mean is near zero."""
    if abs(error) < 0.5 * abs(mean):
        return percent(abs(error / mean))
    return review.units.quantity(abs(error), name, 2)


def _width(beta: Estimate) -> str:
    half = np.ptp(beta.interval or 0.0) / 2 if math.isfinite(beta) else math.inf
    return f"β ± {half:.2f}" if math.isfinite(half) else f"β {index_text(beta)}"


def _sampling(review: Review) -> Iterator[Entry]:
    for x in review.answers:
        beta = index_of(x.sampled or x.probability)
        text = f"For {review.criterion(x.limit)}, β is {index_text(beta)}; {x.method}."
        yield Entry("Sampling", "measured", _width(beta), text)
    if (system := review.system) is not None:
        text = f"For {system.limit.output}, β is {index_text(system.index)}; {system.method}."
        yield Entry("The system", "bounded", _width(system.index), text)
    outputs: Mapping[str, Any] = review.scalars or review.levels or {}
    for name in [] if review.answers else _limited(review, outputs):
        error = outputs[name].standard_error if review.scalars else outputs[name].sampling_error
        size = _relative(review, error, outputs[name].mean, name)
        text = f"This is the standard error of the mean of {name}."
        yield Entry("Sampling", "measured", f"± {size}", text)


def _mesh(review: Review) -> Iterator[Entry]:
    if review.is_deterministic:
        yield from _single_solve(review)
    elif review.levels is None:
        yield Entry("Mesh", "not measured", "unknown", review.unmeasured)
    else:
        yield from _refinements(review, review.levels)
    if set(BOUNDS) <= set(review.scalars):
        gap = gap_between(*(review.scalars[name].mean for name in BOUNDS))
        text = f"The lower and upper bounds are {percent(gap)} apart"
        if finest := gap_on_finest(review.levels or {}):
            text += f", and {percent(finest)} on the finest mesh"
        if any(x.sampled is not None for x in review.answers):
            text += ". The interval of β allows for half of that gap"
        yield Entry(
            "Gap between the bounds", "bounded", f"± {percent((finest or gap) / 2)}", f"{text}."
        )
    for x in (x for x in review.answers if x.covers_mesh and x.sampled is not None):
        text = f"For {review.criterion(x.limit)}, β is then {index_text(x.index)}."
        yield Entry("Sampling and mesh together", "measured", _width(x.index), text)


def _single_solve(review: Review) -> Iterator[Entry]:
    first, last = review.provenance["first_mesh"], review.at_means
    if not first and not set(BOUNDS) <= set(last):
        yield Entry("Mesh", "not measured", "unknown", "No refinement was asked for.")
    for name in [x for x in first if x not in BOUNDS][:_MOST_OUTPUTS]:
        change = _relative(review, last[name] - first[name], last[name], name)
        text = f"The answer is that of the finest mesh. Refining has changed {name} by {change}."
        yield Entry("Mesh", "measured", f"± {change} of {name}", text)
    if set(BOUNDS) <= set(last):
        gap = gap_between(*(last[name] for name in BOUNDS))
        text = f"The lower and upper bounds are {percent(gap)} apart."
        yield Entry("Gap between the bounds", "bounded", f"± {percent(gap / 2)}", text)


def _refinements(review: Review, levels: MultilevelResult) -> Iterator[Entry]:
    errors = {name: abs(x.level_means[0] / x.mean - 1) for name, x in levels.items() if x.mean}
    errors = {name: x for name, x in errors.items() if name in review.scalars or not review.prior}
    notable = [name for name, error in errors.items() if _NOTABLE < error < 1][:_MOST_OUTPUTS]
    for name in dict.fromkeys([*_limited(review, levels), *notable]):
        output, cells = levels[name], levels.cells
        if math.isinf(output.mesh_error):
            text = f"The output {name} does not converge on these meshes."
            yield Entry("Mesh", "not measured", "unknown", text)
            continue
        bias = output.level_means[0] - output.mean
        left, first = (_relative(review, x, output.mean, name) for x in (output.mesh_error, bias))
        text = (
            f"On {cells[0]:,} cells the mean of {name} is {first} too "
            f"{'high' if bias > 0 else 'low'}, as meshes of up to {cells[-1]:,} cells show. The "
            f"answer is corrected for that, which leaves ± {left}."
        )
        if len(cells) == 2:
            text += " One refinement shows no rate, so each is assumed to nearly halve the error."
        yield Entry("Mesh", "measured", f"± {left} of {name}", text)


def _numerics(review: Review) -> Iterator[Entry]:
    model = review.description.model
    for label, text in model.get("errors", {}).items():
        size = model.get("error sizes", {}).get(label, "see the note")
        yield Entry(label, "bounded", review.units.filled(size), review.units.filled(text))
    if review.provenance.get("time steps") and not model:
        text = "Repeat the study with shorter steps, or shorten them with each finer mesh."
        yield Entry("Time steps", "not measured", "unknown", text)
    for label, text in model.get("caveats", {}).items():
        yield Entry(label, "not measured", "unknown", text)
    for name, facts in review.provenance.get("discretisation", {}).items():
        if text := facts.get("discretisation error"):
            text = f"{text} Variation within a cell counts as mesh error."
            yield Entry(
                f"Random field {name}", "measured", facts.get("error size", "see the note"), text
            )


def _statistics(review: Review) -> Iterator[Entry]:
    fitted = [name for name, parts in review.description.inputs.items() if "fit" in parts]
    if fitted:
        text = (
            f"For {', '.join(fitted)}, each sample draws its own trend, standard deviation, scales "
            "of fluctuation and transformation error, within the uncertainty of the fit."
        )
        yield Entry("Fitted statistics", "included", "part of β", text)
    own = [*fitted, *(x[1] for x in review.provenance.get("knowledge", ()))]
    if stated := [name for name in review.provenance["inputs"] if name not in own]:
        size, text = "unknown", f"The statistics of {', '.join(stated)} are taken as known."
        least = min((x.index for x in review.answers), default=0.0)
        if 0 < least < math.inf and not own and "updating" not in review.provenance:
            size = f"β − {0.2 * least:.1f} for 25 % more scatter"
            text += (
                " If all standard deviations were 25 % larger, the smallest β would fall from "
                f"{least:.1f} to roughly {least / 1.25:.1f}."
            )
        yield Entry("Stated statistics", "not measured", size, text)


def _knowledge(review: Review) -> Iterator[Entry]:
    """The model factors and the uncertain means, each with its share of β² if that is known."""
    shares = review.design_point.shares if review.design_point else {}
    for source, name, text in review.provenance.get("knowledge", ()):
        size = f"{100 * shares[name]:.0f} % of β²" if name in shares else "part of β"
        yield Entry(source, "included", size, text)
    if "updating" in review.provenance:
        text = (
            "The errors of the readings are taken as independent, with the stated std. An error "
            "that they share, such as a datum that has moved, is not covered."
        )
        yield Entry("Observations", "included", "part of β", text)
