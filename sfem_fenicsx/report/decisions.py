"""The parts of a report on a design's search, and on updating."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import special

from sfem_fenicsx.report.drawing import axes, literal
from sfem_fenicsx.report.html import Picture, Section
from sfem_fenicsx.report.review import Review, index_text
from sfem_fenicsx.results.design import Design
from sfem_fenicsx.results.limits import Answer
from sfem_fenicsx.results.series import SeriesResult
from sfem_fenicsx.runtime.formatting import number, percent

_MOST_READINGS = 40  # in the table
_READING = "#b3261e"


def plot_design(design: Design, ax: Any, probability: bool) -> Any:
    """Draw each limit's curve, as `Design.plot` describes."""
    ax, shown = axes(ax), (lambda x: special.ndtr(-x)) if probability else np.asarray
    values = [value for value, _ in design.trials]
    for k, (curve, answers) in enumerate(zip(design.indices, _by_limit(design), strict=False)):
        colour, limit = f"C{k % 10}", answers[0].limit
        ax.plot(design.values, shown(curve), color=colour, label=literal(limit.output))
        found = np.clip([[x.index, *(x.index.interval or ())] for x in answers], -40, 40).T
        ax.plot(values, shown(found[0]), "o", color=colour, label=None if k else "assessed")
        ax.vlines(values, *shown(found[1:]), color=colour)
        if limit.target is not None:
            label = f"target {limit.target:.3g}"
            ax.axhline(shown(np.array(limit.target)), color=colour, linestyle=":", label=label)
    if design.value.interval is not None:
        ax.axvspan(*design.value.interval, color="black", alpha=0.12, label="answer, 95 %")
    ax.set(xlabel=literal(design.name), xlim=design.values[[0, -1]])
    if probability:
        ax.set(ylabel="probability of failure", yscale="log", ylim=(1e-9, 1.5))
    else:
        low, high = np.clip([design.indices.min(), design.indices.max()], -3, 9)
        targets = [x[0].limit.target or low for x in _by_limit(design)]
        ax.set(
            ylabel="reliability index β", ylim=(min(low, *targets) - 0.5, max(high, *targets) + 0.5)
        )
    ax.legend()
    return ax


def _by_limit(design: Design) -> list[tuple[Answer, ...]]:
    trials = [[*x.answers, x.system][: len(design.indices)] for _, x in design.trials]
    return list(zip(*trials, strict=True))


def design_section(design: Design) -> Section:
    """The answer, its curves and its trials."""
    figure = Figure((11, 3.8), layout="constrained")
    for ax, probability in zip(figure.subplots(1, 2), (False, True), strict=True):
        plot_design(design, ax, probability)
    columns = [
        [f"β of {x[0].limit.output}", *(index_text(y.index) for y in x)] for x in _by_limit(design)
    ]
    values = [design.name, *(number(value, 4) for value, _ in design.trials)]
    lines = [
        "The curves are first-order indices, corrected to agree with the assessments, and are "
        f"rough far from those. The rest of this report is the assessment at {values[-1]}.",
    ]
    rows = [list(row) for row in zip(values, *columns, strict=True)]
    picture = Picture.of(figure, "", f"The reliability against {design.name}")
    return Section("The design", lines, [rows], [picture])


def updating_section(review: Review, account: Mapping[str, Any]) -> Section:
    """The predictions before and after updating, with the observations."""
    lines = [
        f"The random inputs were updated {account['method']}, with {account['solves']:,} solves. "
        "Each prediction is a median, with the middle 90 % in brackets, on the first mesh."
    ]
    if review.levels is not None:
        lines.append(
            "The observations are corrected for that mesh as the limits are, and their errors "
            "include the uncertainty of that correction."
        )
    seen, rows = account["observations"], [["observation", "seen", "before", "after"]]
    for k in np.unique(np.linspace(0, len(seen) - 1, _MOST_READINGS).round().astype(int)).tolist():
        own, name = seen[k], seen[k]["output"] or f"observation {k + 1}"
        kind = next(key for key in ("value", "above", "below") if key in own)
        text = number(own[kind], 4)
        text = f"{text} ± {number(own['std'], 2)}" if kind == "value" else f"{kind} {text}"
        when = (
            ""
            if own["at"] is None
            else f" at {review.units.filled(number(own['at'], 5) + ' ⟨time⟩')}"
        )
        rows.append(
            [review.units.label(name) + when, text, _band(own["before"]), _band(own["after"])]
        )
    outputs = [["output", "before", "after"]]
    for limit in (x.limit for x in review.answers) if review.prior is not None else ():
        results = (x[limit.output] for x in (review.prior, review.result) if x is not None)
        shares = [percent(x.probability(above=limit.above, below=limit.below)) for x in results]
        outputs.append([f"samples with {review.criterion(limit)}", *shares])
    for name, after in review.scalars.items() if review.prior is not None else ():
        if review.prior is not None and name in review.prior:
            both = (
                np.nanquantile(x.samples, [0.05, 0.5, 0.95]) for x in (review.prior[name], after)
            )
            outputs.append([review.units.label(name), *map(_band, both)])
    tables = [x for x in (outputs, rows) if x[1:]]
    return Section(
        "Before and after the observations", lines, tables, list(_histories(review, seen))
    )


def _band(quantiles: Any) -> str:
    low, median, high = (number(x, 4) for x in quantiles)
    return f"{median} ({low} to {high})"


def _histories(review: Review, seen: list[dict[str, Any]]) -> Iterator[Picture]:
    """Each observed history's band before and after, with its readings."""
    assert review.result is not None
    for name in dict.fromkeys(x["output"] for x in seen if x["at"] is not None):
        if not isinstance(after := review.result.get(name or ""), SeriesResult):
            continue
        figure = Figure((11, 3.8), layout="constrained")
        ax = figure.subplots()
        if review.prior is not None:
            edges = (review.prior[name].quantile(q) for q in (0.05, 0.95))
            ax.fill_between(after.positions, *edges, color="0.85", label="middle 90 %, before")
        after.plot(ax, bands=(0.9,), samples=0)
        own = [
            (x["at"], x["value"], x["std"]) for x in seen if x["output"] == name and "value" in x
        ]
        times, values, stds = np.reshape(own, (-1, 3)).T
        ax.errorbar(
            times, values, 2 * stds, fmt="o", ms=3, color=_READING, label="readings ± 2 std"
        )
        label = review.units.label
        ax.set(xlabel=literal(label("time", "time")), ylabel=literal(label(name)))
        ax.legend()
        yield Picture.of(figure, name, f"The prediction of {name} before and after its readings")
