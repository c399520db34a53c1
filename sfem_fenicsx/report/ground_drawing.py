"""The drawing of a ground: its layers, supports, loads, water and soundings."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import patches, path
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sfem_fenicsx.report.description import Description
from sfem_fenicsx.report.drawing import can_draw, literal
from sfem_fenicsx.runtime.formatting import number

_SOILS = ("#e8d9b0", "#b9c7a0", "#d4b08c", "#c9c3d6", "#a9c6cf", "#dcc0bd", "#cfcfcf")
_LINES: dict[str, dict[str, Any]] = {
    "fixed": {"color": "0.15", "linewidth": 4},
    "on rollers": {"color": "0.35", "linewidth": 5, "linestyle": (0, (0.01, 1.6))},
    "goes on": {"color": "#2e7d32", "linewidth": 2.5, "linestyle": (0, (1, 1))},
    "drained": {"color": "#00b4f0", "linewidth": 3, "linestyle": (0, (2, 1.5)), "zorder": 4},
    "inlet": {"color": "#08458c", "linewidth": 3},
    "outlet": {"color": "#6bb6e8", "linewidth": 3},
    "structure": {"color": "0.4", "linewidth": 6},
    "wall": {"color": "black", "linewidth": 3},
    "water table": {"color": "#1f77b4", "linewidth": 1.5, "linestyle": "-."},
    "water level": {"color": "#1f77b4", "linewidth": 2},
    "drain": {"color": "#00b4f0", "linewidth": 4, "marker": "o", "markersize": 4, "zorder": 4},
    "exit point": {"color": "#b3261e", "linewidth": 2, "marker": "_", "zorder": 4},
    "vertical drains": {"color": "#00b4f0", "linewidth": 0.8},
    "sealed": {"color": "0.25", "linewidth": 2.5, "linestyle": (0, (3, 1))},
    "piezometric line": {"color": "#7b3fb4", "linewidth": 1.5, "linestyle": (0, (5, 2))},
    "reinforcement": {"color": "#00695c", "linewidth": 2, "zorder": 4},
    "least depth": {"color": "0.3", "linewidth": 1, "linestyle": ":"},
    "wet cracks": {"color": "#1f77b4", "linewidth": 7, "linestyle": (0, (0.15, 1.2))},
}
_LOAD, _SOUNDING, _SOLUTION, _WATER = "#b3261e", "#6a1b9a", "#c2570c", "#08458c"
_SLIDING = 0.1  # of the mechanism's typical speed


def draw_ground(
    description: Description, solution: Mapping[str, Any] | None = None, water: Any = None
) -> Figure:
    """Draw a section of the ground with any solution on it, and for a ground in 3D its plan too.

    `water` is the `SeriesResult` of a phreatic line.
    """
    drawing, units = description.model["drawing"], description.units
    soundings = [row for parts in description.inputs.values() for row in parts.get("soundings", ())]
    low, high = np.array(drawing["bounds"])
    size, plan = high - low, drawing.get("plan")
    shape = size[-1] / size[0]
    figure = Figure((11, np.clip((6 if plan else 9) * shape + 2, 3.2, 6.5)), layout="constrained")
    ax, *others = figure.subplots(
        1, 1 + bool(plan), squeeze=False, width_ratios=[3, 2][: 1 + bool(plan)]
    )[0]
    for k, layer in enumerate(drawing["layers"]):
        rings = [path.Path(ring, closed=True) for ring in layer["rings"]]
        name = layer["name"] if can_draw(layer["name"]) else f"layer {k + 1}"
        colour, label = _SOILS[k % len(_SOILS)], literal(f" {name}")
        patch = path.Path.make_compound_path(*rings)
        ax.add_patch(patches.PathPatch(patch, fc=colour, ec="0.35", linewidth=0.7, label=label))
    for line in drawing.get("mesh", ()):
        ax.plot(*np.transpose(line), color="black", alpha=0.25, linewidth=0.3)
    for kind, lines in drawing["lines"].items():
        for k, line in enumerate(lines):
            style = _LINES[kind] | {"dash_capstyle": "round" if kind == "on rollers" else "butt"}
            ax.plot(*np.transpose(line), label=None if k else kind, clip_on=False, **style)
    if solution is not None:
        _draw_solution(ax, solution)
    if water is not None:
        low_line, median, high_line = (water.quantile(q) for q in (0.05, 0.5, 0.95))
        band = {"color": _WATER, "alpha": 0.25, "label": "phreatic line, 5 % to 95 %", "zorder": 3}
        ax.fill_between(water.positions, low_line, high_line, **band)
        ax.plot(water.positions, median, color=_WATER, label="phreatic line, median")
    arrow = 0.14 * min(size[-1], 0.6 * size[0])
    for load in drawing["loads"]:
        _draw_load(ax, load, arrow, size[0])
    for k, (x, *_, bottom, top) in enumerate(soundings):
        label = "" if k else "readings, projected" if plan else "readings"
        ax.plot([x, x], [bottom, top], "-v", color=_SOUNDING, markevery=[1], label=label)
    length = units.of_dimension("length")
    suffix = literal(f" ({length})" if length else "")
    ax.margins(0.03, 0.06)
    ax.set(xlabel=drawing.get("x", "x") + suffix, ylabel="height" + suffix)
    ax.set_aspect("equal" if 0.04 < shape < 5 else "auto")
    if shape <= 0.02 and (near := drawing.get("near")):
        ax.set_xscale("symlog", linthresh=near, linscale=1.5)
        ax.set_xlabel(f"{ax.get_xlabel()}, on a logarithmic scale beyond ±{near:g}")
        ax.xaxis.set_major_formatter("{x:,.0f}")
    if plan:
        ax.set_xlabel(f"{ax.get_xlabel()}, in the section at y = {plan['section']:.4g}")
        _draw_plan(others[0], plan, soundings, suffix)
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure


def _draw_solution(ax: Axes, solution: Mapping[str, Any]) -> None:
    """Draw the slip surface, the equipotentials or the deformed shape, from values on a grid."""
    x, y = np.meshgrid(solution["x"], solution["y"])
    values, colour = np.array(solution["values"], dtype=float), _SOLUTION
    if not np.nanmax(values) > np.nanmin(values):
        return
    if solution["kind"] == "displacement":
        scale = float(f"{0.1 * min(np.ptp(x), np.ptp(y)) / np.nanmax(np.abs(values)):.0e}")
        x, y = x + scale * values[..., 0], y + scale * values[..., -1]
        ax.plot(x[::4].T, y[::4].T, x[:, ::8], y[:, ::8], color=colour, linewidth=0.7)
        label = f"deformed shape at the mean values, × {number(scale)}"
    elif solution["kind"] in ("head", "groundwater"):
        if solution["kind"] == "groundwater":
            ax.contour(x, y, values[..., 0] - y, [-1e-3 * np.ptp(y)], colors=_WATER, linewidths=2)
            values = np.ma.masked_where(values < y[..., None], values).filled(np.nan)
            if len(np.unique(values.round(9))) < 3:
                return
        levels = np.linspace(np.nanmin(values), np.nanmax(values), 11)[1:-1]
        ax.contour(x, y, values[..., 0], levels, colors=colour, linewidths=0.8, linestyles="solid")
        label = "equipotentials at the mean values"
    else:
        speed = np.hypot(values[..., 0], values[..., 1])
        ax.contourf(x, y, speed, [_SLIDING, np.inf], colors=colour, alpha=0.2)
        ax.contour(x, y, speed, [_SLIDING], colors=colour, linewidths=2)
        label = "slip surface at the mean values"
    ax.use_sticky_edges = False
    ax.plot([], [], color=colour, label=label)


def _draw_load(ax: Any, load: Mapping[str, Any], arrow: float, width: float) -> None:
    """Draw a load from rows of x, the surface's height, and the pressure over its largest value."""
    x, y, share = np.transpose(load["points"])
    if load["rigid"]:
        top = y + max(0.3 * arrow, load.get("depth", 0.0))
        ax.fill_between(x, y, top, color="0.45", zorder=3)
        y = top
    if share.any():
        at = np.linspace(x[0], x[-1], int(np.clip(45 * np.ptp(x) / width, 2, 45)) + 1)
        at = at.mean(keepdims=True) if load["rigid"] else at
        for along, foot, part in zip(at, np.interp(at, x, y), np.interp(at, x, share), strict=True):
            if part > 0.15:
                style = {"arrowstyle": "-|>", "color": _LOAD, "shrinkA": 0, "shrinkB": 0}
                slant = load.get("slant", 0.0)
                tail = (along, foot) + arrow * part * np.array([-slant, 1]) / np.hypot(slant, 1)
                ax.annotate("", (along, foot), tail, arrowprops=style)
        ax.plot(x, y + arrow * share, color=_LOAD, linewidth=0 if load["rigid"] else 1)
    else:
        ax.plot(x, y, color=_LOAD, linewidth=2)
    part = 0.2 if np.ptp(x) > width / 2 else 0.5  # A wide load leaves its middle to the footings.
    middle = np.quantile(x, part, weights=share + 1e-9, method="inverted_cdf")
    top = (y + arrow * share).max() + 0.12 * arrow
    ax.text(middle, top, literal(load["label"]), ha="center", va="bottom", color=_LOAD)
    ax.update_datalim([(middle, top + 0.5 * arrow)])


def _draw_plan(ax: Any, plan: Mapping[str, Any], soundings: list[list[float]], suffix: str) -> None:
    ax.fill(*np.transpose(plan["outline"]), fc=_SOILS[0], ec="0.35")
    for footing in plan["footings"]:
        ax.fill(*np.transpose(footing), fc="0.55", ec=_LOAD)
    for x, y, *_ in soundings:
        ax.plot(x, y, "v", color=_SOUNDING)
    ax.axhline(plan["section"], color="black", linestyle="-.", linewidth=0.8)
    ax.set(xlabel="x" + suffix, ylabel="y" + suffix, aspect="equal")
    ax.set_title("Plan", fontsize="medium")
