"""A result as one HTML page, with its pictures inside it."""

import base64
import io
import warnings
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure

from sfem_fenicsx.results import plots, summary
from sfem_fenicsx.results.markup import table, tag
from sfem_fenicsx.results.reliability import index_of
from sfem_fenicsx.results.series import SeriesResult
from sfem_fenicsx.results.statistics import FieldResult, ScalarResult
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.archives import FilePath, replacing
from sfem_fenicsx.runtime.arrays import count
from sfem_fenicsx.runtime.mpi import wait_for_all

_MOST_FAILURES = 50
_SAMPLING_ALONE = "Intervals are at 95 %, and cover the sampling error alone."
_UNMEASURED = (
    "The mesh's error is not measured here, and is often the larger one. The mesh check below "
    "judges the random field alone. To measure the rest, run multilevel_monte_carlo on this mesh "
    "and its refinements."
)
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 66rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere }
h2 { border-bottom: 2px solid #d8dee6; margin-top: 2.2rem }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .3rem 1.4rem .3rem 0;
         border-bottom: 1px solid #e3e8ee }
td:first-child { min-width: 9rem }
img { max-width: 100%; break-inside: avoid }
.warning { background: #fff3d6; border-left: 4px solid #d99100; padding: .5rem .8rem }
"""


def write(
    result: Any, path: FilePath, title: str, limits: Mapping[str, Any], worst: int | None
) -> None:
    """Write the report of a `Result`. Collective over the mesh's ranks."""
    scalars = {name: x for name, x in result.items() if isinstance(x, ScalarResult)}
    series = {name: x for name, x in result.items() if isinstance(x, SeriesResult)}
    first, *alarms = result._heading()
    body = [
        tag("p", f"{first}. {_SAMPLING_ALONE}"),
        tag("p", _UNMEASURED),
        *(tag("p", line, "warning") for line in alarms),
        tag("h2", "Results"),
        *map(table, summary.tables(result)),
        *_probabilities(scalars | series, limits),
        *_inputs(result.provenance),
        *_distributions(scalars),
        *_bands(series),
        *_maps([x for x in result.values() if isinstance(x, FieldResult)]),
        *_worst_sample(result, scalars, worst),
        *_failures(result.failures),
        *_provenance(result.provenance),
    ]
    _write_page(path, title, body)


def write_levels(result: Any, path: FilePath, title: str, limits: Mapping[str, Any]) -> None:
    """Write the report of a `MultilevelResult`."""
    (first, *alarms), (*statistics, levels) = result._heading(), result._tables()
    body = [
        tag("p", f"{first} They do not cover the error of the soil's statistics or of the model."),
        *(tag("p", line, "warning") for line in alarms),
        tag("h2", "Results"),
        *map(table, statistics),
        *_probabilities(result, limits),
        tag("h2", "Levels"),
        table(levels),
    ]
    for name, output in result.items():
        figure = Figure((11, 3.3), layout="constrained")
        for ax, corrections in zip(figure.subplots(1, 2), (False, True), strict=True):
            plots.plot_levels(output, corrections=corrections, ax=ax)
        body += [tag("h3", name), _image(figure, f"The mean of {name} on each level")]
    body += [*_inputs(result.provenance), *_provenance(result.provenance)]
    _write_page(path, title, body)


def write_first_order(result: Any, path: FilePath, title: str) -> None:
    """Write the report of FORM. Collective over the design point's mesh."""
    rows = [
        ["reliability index, by FORM", f"{result.index:.3f}"],
        ["probability, by FORM", result.probability],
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
    shares = sorted(result.shares.items(), key=lambda item: -item[1])
    body = [
        tag("h2", "The design point"),
        tag("p", "The likeliest inputs that reach the limit, and each one's share of β²."),
        table([["input", "share"], *([name, f"{100 * x:.1f} %"] for name, x in shares)]),
        *([table([["variable", "value"], *values])] if values else []),
        *([_image(_map_figure(fields, logarithmic=True), "The design point")] if fields else []),
    ]
    _write_reliability(result, path, title, rows, body)


def write_rare_event(result: Any, path: FilePath, title: str) -> None:
    """Write the report of a probability by sampling."""
    rows = [["probability", result.probability], ["reliability index", result.index]]
    if result.corrected is not None:
        rows.append(["probability, by the check's sampling", result.corrected])
    rows += [["coefficient of variation", f"{result.cv:.2g}"], ["method", result.method]]
    if result.design_indices:
        rows.append(["design points", _indices(result.design_indices)])
    rows += [["solves", f"{result.solves:,}"], ["failing samples", f"{len(result.failing):,}"]]
    _write_reliability(result, path, title, rows, [])


def _indices(indices: Sequence[float]) -> str:
    return "at β = " + ", ".join(f"{x:.2f}" for x in indices) if indices else "none found"


def _write_reliability(
    result: Any, path: FilePath, title: str, rows: list[list[Any]], body: list[str]
) -> None:
    made = result.provenance
    opening = [
        tag("p", f"Failure is an output {made['event']}. {_SAMPLING_ALONE}"),
        tag("p", _UNMEASURED),
        *(tag("p", note, "warning") for note in result.notes),
        tag("h2", "Results"),
        table(rows, headed=False),
    ]
    _write_page(path, title, [*opening, *body, *_inputs(made), *_provenance(made)])


def checked_limits(above: Any, below: Any) -> dict[str, Any]:
    """The levels whose probabilities a report shows, by their side."""
    if not all(isinstance(levels, Mapping | None) for levels in (above, below)):
        raise errors.TypeError(
            'above and below map outputs to levels here, as {"settlement": 0.1}.'
        )
    return {"above": above or {}, "below": below or {}}


def _write_page(path: FilePath, title: str, parts: list[str]) -> None:
    body = [tag("h1", title), *parts]
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
    head += tag("title", title)
    page = f'<!DOCTYPE html>\n<html lang="en"><head>{head}<style>{_STYLE}</style></head><body>\n'
    with replacing(path) as temporary:
        temporary.write_text(page + "\n".join(body) + "\n</body></html>\n", encoding="utf-8")


def _probabilities(scalars: Mapping[str, Any], limits: Mapping[str, Any]) -> Iterator[str]:
    rows = [["event", "probability"]]
    for side, levels in limits.items():
        for name, level in [(key, x) for key in levels for x in np.atleast_1d(levels[key])]:
            if name not in scalars:
                raise errors.ValueError(
                    f"{side}= names {name!r}, but the scalars are {list(scalars)}."
                )
            output, where = scalars[name], ""
            if isinstance(output, SeriesResult):
                output, where = output._extreme(side), " anywhere"
            rows.append(
                [f"{name}{where} {side} {level:g}", str(output.probability(**{side: level}))]
            )
    if len(rows) > 1:
        yield table(rows)


def _inputs(provenance: Mapping[str, Any]) -> Iterator[str]:
    yield tag("h2", "Inputs")
    for name, description in provenance["inputs"].items():
        facts = provenance.get("discretisation", {}).get(name, {})
        yield tag("h3", name)
        yield table([["definition", description], *facts.items()], headed=False)


def _distributions(scalars: dict[str, ScalarResult]) -> Iterator[str]:
    if scalars:
        yield tag("h2", "Distributions")
    for name, output in scalars.items():
        figure = Figure((11, 3.1), layout="constrained")
        drawers = (plots.plot_histogram, plots.plot_exceedance, plots.plot_convergence)
        for draw, ax in zip(drawers, figure.subplots(1, 3), strict=True):
            draw(output, ax=ax)
        yield tag("h3", name)
        yield _image(figure, f"Histogram, exceedance curve and convergence of {name}")


def _bands(series: dict[str, SeriesResult]) -> Iterator[str]:
    for name, output in series.items():
        figure = Figure((11, 3.6), layout="constrained")
        output.plot(figure.subplots())
        yield tag("h3", f"{name} by {output.axis}")
        yield _image(figure, f"The mean and the quantile bands of {name}")


def _maps(fields: list[FieldResult]) -> Iterator[str]:
    if fields:
        yield tag("h2", "Fields")
        yield tag(
            "p", "A vector or tensor shows the component that varies most. A cross marks where."
        )
    for field in fields:
        spot = field._hot_spot
        component = "" if spot["component"] is None else f", component {spot['component']}"
        figure = _map_figure({"mean": field.mean, "std": field.std}, spot["component"])
        point = spot["point"] if len(spot["point"]) > 1 else [*spot["point"], spot["std"]]
        style: dict[str, Any] = {
            "markersize": 10,
            "markeredgewidth": 2.5,
            "clip_on": False,
            "in_layout": False,
        }
        figure.axes[-1 if len(spot["point"]) < 3 else -2].plot(*point, "rx", zorder=10, **style)
        yield tag("h3", field.name + component)
        yield _image(figure, f"Mean and standard deviation of {field.name}")


def _map_figure(
    functions: Mapping[str, fem.Function], component: int | None = None, logarithmic: bool = False
) -> Figure:
    msh = next(iter(functions.values())).function_space.mesh
    corners = np.concatenate(msh.comm.allgather(msh.geometry.x))
    width, height, _ = np.ptp(corners, axis=0)
    shape = np.clip(height / (width or 1.0), 0.2, 1.0) if msh.geometry.dim == 2 else 0.7
    rows = -(-len(functions) // 2)
    figure = Figure((11, rows * (4.2 * shape + 0.6)), layout="constrained")
    for number, (label, function) in enumerate(functions.items(), start=1):
        solid = function.function_space.mesh.geometry.dim == 3
        ax = figure.add_subplot(rows, 2, number, projection="3d" if solid else None)
        ends = msh.comm.allgather(np.sort(function.x.array)[:: max(len(function.x.array) - 1, 1)])
        low, high = np.sort(np.concatenate(ends))[[0, -1]]
        wide = logarithmic and 0 < 20 * low < high and msh.geometry.dim > 1
        style = {"norm": "log"} if wide else {}
        plots.plot_field(function, component=component, label=label, ax=ax, **style)
    return figure


def _worst_sample(
    result: Any, scalars: dict[str, ScalarResult], index: int | None
) -> Iterator[str]:
    if index is not None:
        why = "as chosen"
        if count("worst", index, least=0) >= result.samples or index in result.failures:
            raise errors.ValueError(
                f"worst must be a sample of the run that did not fail, but got {index}."
            )
    elif scalars:
        name, output = next(iter(scalars.items()))
        index = int(np.nanargmax(np.abs(output.samples - output.quantile(0.5))))
        why = f"in which {name} is farthest from its median"
    else:
        return
    yield tag("h2", "The worst sample")
    yield tag("p", f"Sample {index}, {why}.")
    yield table(
        [["output", "value"], *([n, f"{x.samples[index]:.6g}"] for n, x in scalars.items())]
    )
    if result._study is None:
        yield tag("p", "A loaded result cannot replay the sample to draw its fields.")
        return
    with result._study.visit(index) as functions:
        if functions:
            yield tag(
                "p", "Its random fields and field outputs. A vector or tensor shows its magnitude."
            )
            yield _image(_map_figure(functions, logarithmic=True), f"The fields of sample {index}")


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


def _image(figure: Figure, description: str) -> str:
    buffer = io.BytesIO()
    with warnings.catch_warnings():  # The heading has the name, in letters that the font may lack.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="png", dpi=110)
    data = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'
