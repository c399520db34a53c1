"""A result as one HTML page, with its pictures inside it."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from sfem_fenicsx.report import figures
from sfem_fenicsx.report.markup import image, table, tag, write_page
from sfem_fenicsx.report.review import Review
from sfem_fenicsx.results import tables
from sfem_fenicsx.results.limits import Answer, Limit
from sfem_fenicsx.results.reliability import index_of
from sfem_fenicsx.results.series import SeriesResult
from sfem_fenicsx.results.statistics import FieldResult, ScalarResult
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import count
from sfem_fenicsx.runtime.files.archives import FilePath
from sfem_fenicsx.runtime.formatting import Units, number
from sfem_fenicsx.runtime.parallel.mpi import wait_for_all

_MOST_FAILURES = 50


def write(
    result: Any, path: FilePath, title: str, review: Review, worst: int | None, source: str = ""
) -> None:
    """Write the report of a `Result`. Collective over the mesh's ranks."""
    units, scalars = review.page.units, dict(review.scalars)
    series = {name: x for name, x in result.items() if isinstance(x, SeriesResult)}
    mesh = " They are not corrected for the mesh." * (review.levels is not None)
    body = [
        *review.parts(),
        tag("h2", "Results"),
        tag("p", f"{result._heading()[0]}. Intervals are at 95 %, and cover sampling alone.{mesh}"),
        *(tag("p", note) for note in result.provenance.get("notes", ())),
        *(
            table(_with_units(rows, result, units))
            for rows in tables.tables(result)
            if rows[0][0] != "output"
        ),
        *figures.distributions(scalars, review.answers, units),
        *figures.bands(series, units),
        *figures.maps([x for x in result.values() if isinstance(x, FieldResult)], units),
        *_worst_sample(
            result,
            scalars,
            _nearest_to_failing(review) if worst is None else (worst, "as chosen"),
            units,
        ),
        *([] if review.levels is None else _levels(review.levels, units)),
        *_failures(result.failures),
    ]
    _write_page(path, title, body, result.provenance, source)


def _with_units(rows: tables.Table, names: Any, units: Units) -> tables.Table:
    """Each row's output gets its unit. A series has a row for each of a few positions."""

    def labelled(label: str) -> str:
        name = label if label in names else label.rpartition(" at ")[0]
        return f"{label} ({unit})" if name in names and (unit := units.of(name)) else label

    return [rows[0], *([labelled(label), *rest] for label, *rest in rows[1:])]


def write_levels(result: Any, path: FilePath, title: str, review: Review) -> None:
    """Write the report of a `MultilevelResult`."""
    _write_page(
        path, title, [*review.parts(), *_levels(result, review.page.units)], result.provenance
    )


def _levels(result: Any, units: Units) -> Iterator[str]:
    *statistics, levels = result._tables()
    yield tag("h2", "Results on an infinitely fine mesh")
    yield tag("p", result._heading()[0])
    yield from (table(_with_units(rows, result, units)) for rows in statistics)
    yield table(levels)
    yield from figures.convergence(result, units)


def write_first_order(
    result: Any, path: FilePath, title: str, output: str, target: Any, units: Any
) -> None:
    """Write the report of FORM. Collective over the design point's mesh."""
    rows = [
        ["reliability index, by FORM", f"{result.index:.3f}"],
        ["probability, by FORM", result.first_order_probability],
    ]
    if result.corrected is not None:
        rows.append(["probability, by the check's sampling", result.corrected])
        rows.append(["its reliability index", index_of(result.corrected)])
    rows.append(
        [
            "other design points",
            _indices(result.other_indices) if result.check_solves else "not looked for",
        ]
    )
    rows.append(["solves", f"{result.solves:,}, and {result.check_solves:,} for the check"])
    point = result.design_point
    fields = {name: x for name, x in point.items() if isinstance(x, fem.Function)}
    for function in list(fields.values())[:1]:
        wait_for_all(function.function_space.mesh.comm, "write_report")
    values = [[name, f"{x:.5g}"] for name, x in point.items() if name not in fields]
    body = [
        tag("h2", "The design point"),
        tag("p", "The likeliest inputs that reach the limit."),
        *([table([["variable", "value"], *values])] if values else []),
        *(
            [image(figures.map_figure(fields, logarithmic=True), "The design point")]
            if fields
            else []
        ),
    ]
    _write_reliability(result, path, title, rows, body, _limit_of(result, output, target), units)


def write_rare_event(
    result: Any, path: FilePath, title: str, output: str, target: Any, units: Any
) -> None:
    """Write the report of a probability by sampling."""
    rows = [["probability", result.probability], ["reliability index", result.index]]
    if result.corrected is not None:
        rows.append(["probability, by the check's sampling", result.corrected])
    rows += [["coefficient of variation", f"{result.cv:.2g}"], ["method", result.method]]
    if result.design_indices:
        rows.append(["design points", _indices(result.design_indices)])
    rows += [["solves", f"{result.solves:,}"], ["failing samples", f"{len(result.failing):,}"]]
    _write_reliability(result, path, title, rows, [], _limit_of(result, output, target), units)


def _indices(indices: Sequence[float]) -> str:
    return "at β = " + ", ".join(f"{x:.2f}" for x in indices) if indices else "none found"


def _limit_of(result: Any, output: str, target: Any) -> Limit:
    side, _, level = result.provenance["event"].partition(" ")
    return Limit(output, **result.provenance.get("limit", {side: float(level)}), target=target)


def _write_reliability(
    result: Any, path: FilePath, title: str, rows: list[list[Any]], body: list[str], limit: Limit,
    units: Any,
) -> None:  # fmt: skip
    made, is_first_order = result.provenance, hasattr(result, "design_point")
    method = "by FORM" if is_first_order else f"by {result.method}"
    answer = Answer(limit, result.probability, f"{method}, with {result.solves:,} solves")
    if result.corrected is not None:
        answer = Answer(
            limit, result.corrected, f"by the sampling that checks the estimate {method}"
        )
    sensitivity = result if is_first_order else None
    review = Review(made, units, [answer], {}, None, sensitivity, limit.output, result.notes)
    _write_page(
        path, title, [*review.parts(), tag("h2", "Results"), table(rows, headed=False), *body], made
    )


def _write_page(
    path: FilePath, title: str, body: list[str], provenance: Mapping[str, Any], source: str = ""
) -> None:
    given = [tag("h2", "The case, as it was given"), tag("pre", source)] * bool(source)
    signatures = [
        tag("p", f"{role} by, and date:", "signature") for role in ("Prepared", "Checked")
    ]
    write_page(
        path, title, [*body, *_provenance(provenance), *_inputs(provenance), *given, *signatures]
    )


def _inputs(provenance: Mapping[str, Any]) -> Iterator[str]:
    for name, description in provenance["inputs"].items():
        facts = provenance.get("discretisation", {}).get(name, {})
        yield tag("h3", f"The input {name}, as it was computed")
        yield table([["definition", description], *facts.items()], headed=False)


def _nearest_to_failing(review: Review) -> tuple[int, str] | None:
    """The sample that is worst for the first limit, or else the farthest from a median."""
    for limit in (x.limit for x in review.answers if x.limit.output in review.scalars):
        samples, is_low = review.scalars[limit.output].samples, limit.above is None
        index = np.nanargmin(samples) if is_low else np.nanargmax(samples)
        return int(index), f"in which {limit.output} is {'least' if is_low else 'largest'}"
    for name, output in review.scalars.items():
        index = np.nanargmax(np.abs(output.samples - output.quantile(0.5)))
        return int(index), f"in which {name} is farthest from its median"
    return None


def _worst_sample(
    result: Any, scalars: dict[str, ScalarResult], chosen: tuple[int, str] | None, units: Units
) -> Iterator[str]:
    if chosen is None:
        return
    index, why = chosen
    if count("worst", index, least=0) >= result.samples or index in result.failures:
        raise errors.ValueError(
            f"worst must be a sample of the run that did not fail, but got {index}."
        )
    yield tag("h2", "The worst sample")
    yield tag("p", f"Sample {index}, {why}.")
    values = ([units.label(name), number(x.samples[index], 4)] for name, x in scalars.items())
    yield table([["output", "value"], *values])
    if result._study is None:
        yield tag("p", "A loaded result cannot replay the sample to draw its fields.")
        return
    with result._study.visit(index) as functions:
        if functions:
            yield tag(
                "p", "Its random fields and field outputs. A vector or tensor shows its magnitude."
            )
            labelled = {units.label(name): x for name, x in functions.items()}
            yield image(
                figures.map_figure(labelled, logarithmic=True), f"The fields of sample {index}"
            )


def _failures(failures: Mapping[int, str]) -> Iterator[str]:
    yield tag("h2", "Failures")
    yield tag("p", f"{len(failures):,} samples failed." if failures else "No sample failed.")
    if failures:
        yield table([["sample", "reason"], *list(failures.items())[:_MOST_FAILURES]])
    if len(failures) > _MOST_FAILURES:
        yield tag("p", f"These are the first {_MOST_FAILURES}. The CSV file lists them all.")


def _provenance(provenance: Mapping[str, Any]) -> Iterator[str]:
    shown = ("sampling", "problem", "ranks", "seconds", "finished")
    rows = [["seed", ", ".join(map(str, provenance["seed"]))]] if "seed" in provenance else []
    rows += [[key, provenance[key]] for key in shown if key in provenance]
    rows.append(["versions", ", ".join(f"{k} {v}" for k, v in provenance["versions"].items())])
    yield tag("h2", "Provenance")
    yield table(rows, headed=False)
