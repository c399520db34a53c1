"""Gather the sections of a report, and write it as one HTML page with its pictures inside."""

from collections.abc import Container, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from sfem_fenicsx.report import decisions, figures, html
from sfem_fenicsx.report.description import Description
from sfem_fenicsx.report.error_budget import error_budget
from sfem_fenicsx.report.html import Picture, Section
from sfem_fenicsx.report.review import Review
from sfem_fenicsx.report.units import Units
from sfem_fenicsx.results import tables
from sfem_fenicsx.results.limits import Answer, Limit
from sfem_fenicsx.results.observations import OBSERVED
from sfem_fenicsx.results.reliability import FirstOrder, RareEvent
from sfem_fenicsx.results.result import Result
from sfem_fenicsx.results.tables import Table
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import count
from sfem_fenicsx.runtime.files.archives import FilePath
from sfem_fenicsx.runtime.formatting import number

_MOST_FAILURES = 50


def write(
    path: FilePath, title: str, review: Review, *, worst: int | None = None, source: str = "",
    defaults: Mapping[str, str] | None = None, sections: Sequence[Section] = (),
    design: Any = None,
) -> None:  # fmt: skip
    """Write a report. Collective over the mesh's ranks."""
    made, sections = review.provenance, list(sections)
    leading = [] if design is None else [decisions.design_section(design)]
    updating = [decisions.updating_section(review, x) for x in [made.get("updating")] if x]
    if review.result is not None:
        sections += _monte_carlo(review, review.result, worst)
    if (levels := review.levels) is not None:
        shown = [name for name in levels if not (updating and name.startswith(OBSERVED))]
        rows = [_with_units(x, levels, review.units) for x in levels._tables(shown)]
        pictures = list(figures.convergence({x: levels[x] for x in shown}, review.units))
        heading = "Results on an infinitely fine mesh" + (", before updating" if updating else "")
        sections.append(Section(heading, levels._heading()[:1], rows, pictures))
    provenance = [["seed", ", ".join(map(str, made["seed"]))]] if "seed" in made else []
    provenance += [
        [k, made[k]] for k in ("sampling", "problem", "ranks", "seconds", "finished") if k in made
    ]
    provenance.append(["versions", ", ".join(f"{k} {v}" for k, v in made["versions"].items())])
    facts, point, inputs = made.get("discretisation", {}), review.design_point, made["inputs"]
    definitions = {n: [["definition", x], *facts.get(n, {}).items()] for n, x in inputs.items()}
    water = None if review.result is None else review.result.get("phreatic line")
    html.write_report(
        path, title=title, review=review, budget=error_budget(review), sections=sections,
        design=design, leading=leading, updating=updating,
        ground=figures.ground(review.description, made.get("at_means", {}).get("drawing"), water),
        fits=list(figures.fits(review.description)), provenance=provenance, source=source,
        design_point=point and figures.design_point(point, review.units), definitions=definitions,
        settings=list((made.get("settings", {}) if defaults is None else defaults).items()),
    )  # fmt: skip


def write_reliability(
    result: FirstOrder | RareEvent, path: FilePath, title: str, output: str, target: float | None,
    units: Mapping[str, str] | None,
) -> None:  # fmt: skip
    """Write the report of FORM or of a sampled probability. Collective over the mesh."""
    rows: list[list[Any]] = [["quantity", "value"]]
    if isinstance(result, FirstOrder):
        others = _indices(result.other_indices) if result.check_solves else "not looked for"
        rows += [["reliability index, by FORM", f"{result.index:.3f}"]]
        rows += [["probability, by FORM", result.first_order_probability]]
        rows += [
            ["other design points", others],
            ["solves of the check", f"{result.check_solves:,}"],
        ]
        point, method = result, "FORM"
    else:
        rows += [["probability", result.probability], ["reliability index", result.index]]
        rows += [["coefficient of variation", f"{result.cv:.2g}"]]
        rows += [["design points", _indices(result.design_indices)]]
        rows += [["failing samples", f"{len(result.failing):,}"]]
        point, method = None, result.method
    side, _, level = result.provenance["event"].partition(" ")
    limit = Limit(output, **result.provenance.get("limit", {side: float(level)}), target=target)
    answer = Answer(limit, result.probability, f"by {method}, with {result.solves:,} solves")
    if result.corrected is not None:
        rows.append(["probability, by the check's sampling", result.corrected])
        answer = Answer(limit, result.corrected, f"by the sampling that checks {method}")
    review = Review(result.provenance, units, [answer], alarms=result.notes, design_point=point)
    write(path, title, review, sections=[Section("Results", tables=[rows])])


def model_view(stored: Mapping[str, Any]) -> str:
    """The HTML that Jupyter shows of a ground or a soil model."""
    description = Description({"model": stored}, None)
    picture = figures.ground(description, None)
    return html.notebook([description.summary], description.tables(), [picture] if picture else [])


def _indices(indices: Sequence[float]) -> str:
    return "at β = " + ", ".join(f"{x:.2f}" for x in indices) if indices else "none found"


def _with_units(rows: Table, names: Container[str], units: Units) -> Table:
    """Add each output's unit to its row. A series has a row for each of a few positions."""

    def labelled(label: str) -> str:
        name = label if label in names else label.rpartition(" at ")[0]
        return f"{label} ({unit})" if name in names and (unit := units.of(name)) else label

    return [rows[0], *([labelled(label), *rest] for label, *rest in rows[1:])]


def _monte_carlo(review: Review, result: Result, worst: int | None) -> Iterator[Section]:
    units, failures = review.units, result.failures
    lines = [
        f"{result._heading()[0]}. These results are for the first mesh, and their 95 % intervals "
        "cover the sampling error alone.",
        *result.provenance.get("notes", ()),
        f"{len(failures):,} samples cannot be solved." if failures else "Every sample was solved.",
    ]
    rows = [_with_units(x, result, units) for x in tables.tables(result) if x[0][0] != "output"]
    pictures = [*figures.distributions(review), *figures.bands(result, units)]
    yield Section("Results", lines, rows, pictures)
    if pictures := list(figures.maps(result, units)):
        line = "A vector or tensor shows the component that varies most. A cross marks where."
        yield Section("Fields", [line], pictures=pictures)
    if chosen := _nearest_to_failing(review) if worst is None else (worst, "as chosen"):
        yield _worst_sample(review, result, *chosen)
    if failures:
        listed = [[str(k), why] for k, why in failures.items()][:_MOST_FAILURES]
        line = f"These are the first {len(listed)}. The CSV file lists them all."
        yield Section("Failures", [line], [[["sample", "reason"], *listed]])


def _nearest_to_failing(review: Review) -> tuple[int, str] | None:
    """The worst sample for the first limit, or else the sample farthest from a median."""
    for limit in (x.limit for x in review.answers if x.limit.output in review.scalars):
        samples, is_low = review.scalars[limit.output].samples, limit.above is None
        index = np.nanargmin(samples) if is_low else np.nanargmax(samples)
        return int(index), f"in which {limit.output} is {'least' if is_low else 'largest'}"
    for name, output in review.scalars.items():
        index = np.nanargmax(np.abs(output.samples - output.quantile(0.5)))
        return int(index), f"in which {name} is farthest from its median"
    return None


def _worst_sample(review: Review, result: Result, index: int, why: str) -> Section:
    if count("worst", index, least=0) >= result.samples or index in result.failures:
        raise errors.ValueError(
            f"worst must be a sample of the run that did not fail, but got {index}."
        )
    lines, pictures, label = [f"Sample {index}, {why}."], [], review.units.label
    values = ([label(name), number(x.samples[index], 4)] for name, x in review.scalars.items())
    if result._study is None:
        lines.append("A loaded result cannot replay the sample to draw its fields.")
    else:
        with result._study.visit(index) as functions:
            if functions:
                figure = figures.map_figure(
                    {label(n): x for n, x in functions.items()}, logarithmic=True
                )
                pictures.append(Picture.of(figure, "", f"The fields of sample {index}"))
    return Section("The worst sample", lines, [[["output", "value"], *values]], pictures)
