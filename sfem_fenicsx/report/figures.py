"""The pictures of a report's results."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure

from sfem_fenicsx.report import plots
from sfem_fenicsx.report.description import Description
from sfem_fenicsx.report.drawing import literal
from sfem_fenicsx.report.field_plots import plot_field
from sfem_fenicsx.report.ground_drawing import draw_ground
from sfem_fenicsx.report.html import Picture
from sfem_fenicsx.report.review import Review
from sfem_fenicsx.report.units import Units
from sfem_fenicsx.results.limits import BOUNDS, side_and_level
from sfem_fenicsx.results.multilevel import MultilevelOutput
from sfem_fenicsx.results.reliability import FirstOrder
from sfem_fenicsx.results.result import Result
from sfem_fenicsx.results.series import SeriesResult
from sfem_fenicsx.results.statistics import FieldResult
from sfem_fenicsx.results.tables import Table
from sfem_fenicsx.runtime.parallel.mpi import wait_for_all

_LIMIT = "#b3261e"


def ground(
    description: Description, solution: Mapping[str, Any] | None, water: Any = None
) -> Picture | None:
    """The drawing of a soil model's ground, with its solution at the mean values."""
    if not description.model:
        return None
    figure = draw_ground(description, solution, water)
    return Picture.of(figure, "", "The ground, with its layers, supports and loads")


def fits(description: Description) -> Iterator[tuple[Table, Picture]]:
    """For each fitted field, the table of its fit and a picture of its readings."""
    units = description.units
    for name, fit in ((n, x["fit"]) for n, x in description.inputs.items() if "fit" in x):
        figure = Figure((11, 3.8), layout="constrained")
        profile, variogram = figure.subplots(1, 2)
        heights, low, middle, high = np.transpose(fit["trend"])
        profile.fill_betweenx(heights, low, high, color="C1", alpha=0.2, lw=0, label="middle 90 %")
        profile.plot(*np.transpose(fit["readings"]), ".", markersize=3, label="readings")
        profile.plot(middle, heights, color="C1", label="trend")
        profile.set(
            xlabel=literal(units.label(name)), ylabel=literal(units.label("height", "length"))
        )
        profile.legend()
        for points, style, label in zip(
            fit["variogram"], "o-", ("readings", "model"), strict=False
        ):
            variogram.plot(*np.transpose(points), style, label=label)
            variogram.legend()
        lag = literal(units.label("vertical distance", "length"))
        variogram.set(xlabel=lag, ylabel="semivariance", ylim=(0, None))
        rows = [[units.filled(cell, name) for cell in row] for row in fit["rows"]]
        yield rows, Picture.of(figure, name, f"The readings of {name}, and their fit")


def design_point(result: FirstOrder, units: Units) -> Picture | None:
    """Maps of the random fields at the design point. Collective over their mesh."""
    point = result.design_point.items()
    if not (fields := {units.label(n): x for n, x in point if isinstance(x, fem.Function)}):
        return None
    wait_for_all(next(iter(fields.values())).function_space.mesh.comm, "write_report")
    return Picture.of(map_figure(fields, logarithmic=True), "", "The fields at the design point")


def distributions(review: Review) -> Iterator[Picture]:
    """Each scalar's histogram, the tail that its limit is in, and its mean's convergence."""
    limited = [x.limit.output for x in review.answers]
    for name, output in sorted(review.scalars.items(), key=lambda item: item[0] not in limited):
        if not output.std and len(review.scalars) > 1:
            continue
        figure, label = Figure((11, 3.1), layout="constrained"), literal(review.units.label(name))
        histogram, tail, means = figure.subplots(1, 3)
        answers = [x for x in review.answers if x.limit.output == name]
        # The two bounds of a collapse model fail where the answer between them does.
        sides = answers or (review.answers if name in BOUNDS else [])
        below = bool(sides) and sides[0].limit.above is None
        plots.plot_histogram(output, ax=histogram).set_xlabel(label)
        plots.plot_exceedance(output, below=below, ax=tail).set_xlabel(label)
        plots.plot_convergence(output, ax=means).set_ylabel(label)
        for k, answer in enumerate(answers):
            level, p = side_and_level(answer.limit)[1], answer.probability
            if abs(level - output.mean) > 50 * output.std:
                continue
            if p and (answer.limit.above is None) == below:
                tail.plot(level, p, "o", color=_LIMIT, label=None if k else "answer")
                tail.set_ylim(bottom=min(tail.get_ylim()[0], p / 10))
            for ax in (histogram, tail):
                ax.axvline(level, color=_LIMIT, label=None if k else "limit")
                ax.legend()
        yield Picture.of(figure, name, f"Histogram, tail probability and convergence of {name}")


def bands(result: Result, units: Units) -> Iterator[Picture]:
    """The mean and the quantiles of each history and profile."""
    for name, output in ((n, x) for n, x in result.items() if isinstance(x, SeriesResult)):
        figure = Figure((11, 3.6), layout="constrained")
        along = units.label(output.axis, "time" if output.axis == "time" else "length")
        output.plot(figure.subplots()).set(xlabel=literal(along), ylabel=literal(units.label(name)))
        yield Picture.of(
            figure, f"{name} by {output.axis}", f"The mean and the quantiles of {name}"
        )


def convergence(result: Mapping[str, MultilevelOutput], units: Units) -> Iterator[Picture]:
    """How the mean of each output of a multilevel run changes with the mesh."""
    for name, output in result.items():
        figure, label = Figure((11, 3.3), layout="constrained"), literal(units.label(name))
        for ax, corrections in zip(figure.subplots(1, 2), (False, True), strict=True):
            plots.plot_levels(output, corrections=corrections, ax=ax).set_ylabel(label)
        yield Picture.of(figure, name, f"The mean of {name} on each level")


def maps(result: Result, units: Units) -> Iterator[Picture]:
    """The mean and the standard deviation of each field output."""
    for field in (x for x in result.values() if isinstance(x, FieldResult)):
        spot, is_solid = field._hot_spot, field.mean.function_space.mesh.topology.dim == 3
        moments = {"mean": field.mean, "std": field.std}
        figure = map_figure(moments, spot["component"], through=spot["point"])
        point = spot["point"] if len(spot["point"]) > 1 else [*spot["point"], spot["std"]]
        ax = figure.axes[-2 if len(point) == 3 and not is_solid else -1]
        ax.plot(*point[is_solid:], "rx", zorder=10, ms=10, mew=2.5, clip_on=False, in_layout=False)
        component = "" if spot["component"] is None else f", component {spot['component']}"
        alt = f"Mean and standard deviation of {field.name}"
        yield Picture.of(figure, units.label(field.name) + component, alt)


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
        plot_field(function, component=component, label=label, ax=ax, section=section, **style)
    return figure
