"""The pictures of a report's results."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure

from sfem_fenicsx.report import plots
from sfem_fenicsx.report.drawing import literal
from sfem_fenicsx.report.markup import image, tag
from sfem_fenicsx.results.limits import Answer, side_and_level
from sfem_fenicsx.results.series import SeriesResult
from sfem_fenicsx.results.statistics import FieldResult, ScalarResult
from sfem_fenicsx.runtime.formatting import Units


def distributions(
    scalars: dict[str, ScalarResult], answers: Sequence[Answer], units: Units
) -> Iterator[str]:
    """Each scalar's histogram with its limits, its tail, and the convergence of its mean."""
    if scalars:
        yield tag("h2", "Distributions")
    for name, output in scalars.items():
        if not output.std and len(scalars) > 1:
            yield tag("p", f"{name} is the same in every sample.")
            continue
        figure, label = Figure((11, 3.1), layout="constrained"), literal(units.label(name))
        histogram, tail, means = figure.subplots(1, 3)
        limits = [x.limit for x in answers if x.limit.output == name]
        plots.plot_histogram(output, ax=histogram).set_xlabel(label)
        if limits and limits[0].above is None:
            _plot_shortfall(output, tail)
        else:
            plots.plot_exceedance(output, ax=tail)
        tail.set_xlabel(label)
        plots.plot_convergence(output, ax=means).set_ylabel(label)
        for number, limit in enumerate(limits):
            level = side_and_level(limit)[1]
            if abs(level - output.mean) < 10 * output.std:
                for ax in (histogram, tail):
                    ax.axvline(level, color="#b3261e", label=None if number else "limit")
                    ax.legend()
        yield tag("h3", name)
        yield image(figure, f"Histogram, exceedance curve and convergence of {name}")


def _plot_shortfall(output: ScalarResult, ax: Any) -> None:
    plots.plot_exceedance(ScalarResult(output.name, -output.samples), ax=ax)
    for line in ax.lines:
        line.set_xdata(-line.get_xdata())
    for path in (path for band in ax.collections for path in band.get_paths()):
        path.vertices[:, 0] *= -1
    ax.set(ylabel="probability of a lower value", xlim=-np.array(ax.get_xlim())[::-1])


def bands(series: dict[str, SeriesResult], units: Units) -> Iterator[str]:
    """Each history's or profile's mean and quantiles."""
    for name, output in series.items():
        figure = Figure((11, 3.6), layout="constrained")
        unit = units.of_dimension("time" if output.axis == "time" else "length")
        along = output.axis + f" ({unit})" * bool(unit)
        output.plot(figure.subplots()).set(xlabel=literal(along), ylabel=literal(units.label(name)))
        yield tag("h3", f"{name} by {output.axis}")
        yield image(figure, f"The mean and the quantile bands of {name}")


def convergence(result: Mapping[str, Any], units: Units) -> Iterator[str]:
    """How the mean of each output of a multilevel run changes with the mesh."""
    for name, output in result.items():
        figure = Figure((11, 3.3), layout="constrained")
        for ax, corrections in zip(figure.subplots(1, 2), (False, True), strict=True):
            plots.plot_levels(output, corrections=corrections, ax=ax).set_ylabel(
                literal(units.label(name))
            )
        yield tag("h3", name)
        yield image(figure, f"The mean of {name} on each level")


def maps(fields: list[FieldResult], units: Units) -> Iterator[str]:
    """Each field's mean and deviation."""
    if fields:
        yield tag("h2", "Fields")
        yield tag(
            "p", "A vector or tensor shows the component that varies most. A cross marks where."
        )
    for field in fields:
        spot, is_solid = field._hot_spot, field.mean.function_space.mesh.topology.dim == 3
        component = "" if spot["component"] is None else f", component {spot['component']}"
        figure = map_figure(
            {"mean": field.mean, "std": field.std}, spot["component"], through=spot["point"]
        )
        point = spot["point"] if len(spot["point"]) > 1 else [*spot["point"], spot["std"]]
        ax = figure.axes[-2 if len(point) == 3 and not is_solid else -1]
        style: dict[str, Any] = {
            "markersize": 10,
            "markeredgewidth": 2.5,
            "clip_on": False,
            "in_layout": False,
        }
        ax.plot(*point[is_solid:], "rx", zorder=10, **style)
        yield tag("h3", units.label(field.name) + component)
        yield image(figure, f"Mean and standard deviation of {field.name}")


def map_figure(
    functions: Mapping[str, fem.Function],
    component: int | None = None,
    logarithmic: bool = False,
    through: Any = None,
) -> Figure:
    """Maps side by side. A solid gets two vertical sections through a point, or its middle."""
    msh = next(iter(functions.values())).function_space.mesh
    corners = np.concatenate(msh.comm.allgather(msh.geometry.x))
    (width, length, depth), point = (
        np.ptp(corners, axis=0),
        corners.mean(axis=0) if through is None else through,
    )
    panels: list[tuple[str, fem.Function, Any]] = []
    for label, function in functions.items():
        is_solid = function.function_space.mesh.topology.dim == 3 == len(point)
        panels += [
            (label, function, x) for x in ([(1, point[1]), (0, point[0])] if is_solid else [None])
        ]
    height = depth if msh.topology.dim == 3 else length if msh.geometry.dim == 2 else 0.7 * width
    rows, shape = -(-len(panels) // 2), np.clip(height / (width or 1.0), 0.2, 1.0)
    figure = Figure((11, rows * (4.2 * shape + 0.9)), layout="constrained")
    for number, (label, function, section) in enumerate(panels, start=1):
        in_space = function.function_space.mesh.geometry.dim == 3 and section is None
        ax = figure.add_subplot(rows, 2, number, projection="3d" if in_space else None)
        values = function.x.array
        ends = np.concatenate(msh.comm.allgather(np.sort(values)[:: max(len(values) - 1, 1)]))
        wide = logarithmic and 0 < 20 * ends.min() < ends.max() and msh.geometry.dim > 1
        style: dict[str, Any] = {"norm": "log"} if wide else {}
        plots.plot_field(
            function, component=component, label=label, ax=ax, section=section, **style
        )
    return figure
