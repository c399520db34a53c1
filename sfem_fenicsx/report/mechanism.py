"""Draw the collapse mechanism of a limit analysis."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from sfem_fenicsx.problems.limit.problem import LimitProblem
from sfem_fenicsx.report.drawing import axes, literal
from sfem_fenicsx.runtime import compat, errors
from sfem_fenicsx.runtime.arrays import Floats


def draw_mechanism(outline: Floats, ground: Any, problem: LimitProblem, ax: Any, field: Any) -> Any:
    """The rate of shear in red and the velocity as arrows, over a field in grey."""
    from matplotlib import collections, colors, tri

    if not problem.velocity.x.array.any():
        raise errors.ValueError(
            "There is no mechanism to draw yet. Call problem.solve(), or a result's replay(index)."
        )
    ax = axes(ax)
    msh, cells = ground.mesh, ground.space.dofmap.list[:, 0]
    grid = tri.Triangulation(msh.geometry.x[:, 0], msh.geometry.x[:, 1], compat.cell_nodes(msh))
    if field is None:
        ax.tripcolor(grid, np.ones(len(cells)), cmap=colors.ListedColormap(["#efe9dd"]))
    else:
        if len(field.x.array) != len(cells):
            raise errors.ValueError("field must be a Function with one value in each cell.")
        greys = colors.LinearSegmentedColormap.from_list("", ["white", "0.35"])
        shown = ax.tripcolor(grid, field.x.array[cells], cmap=greys)
        ax.figure.colorbar(shown, ax=ax, label=literal(field.name), shrink=0.7)
    corners, rates = msh.geometry.x[grid.triangles, :2], problem.shear_rate.x.array[cells]
    power = rates * np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    full = np.quantile(rates, 0.6, weights=power, method="inverted_cdf")
    opacity = (rates / full).clip(0, 0.95)
    reds = np.column_stack([np.tile([0.8, 0.1, 0.1], (len(rates), 1)), opacity])
    ax.add_collection(collections.PolyCollection(corners, facecolors=reds, antialiased=True, lw=0))

    x = problem.velocity.function_space.tabulate_dof_coordinates()[:, :2]
    u = problem.velocity.x.array.reshape(-1, 2)
    moving = np.hypot(*u.T) > 0.1
    x, u, step = x[moving], u[moving], np.ptp(x[moving], axis=0).max() / 16
    nearest = KDTree(x).query(np.unique(np.round(x / step), axis=0) * step, 1, 0, 2, step / 2)[1]
    shown = np.unique(nearest[nearest < len(x)])
    arrows = u[shown] / np.maximum(np.hypot(*u[shown].T) / 1.5, 1)[:, None]
    ax.quiver(*x[shown].T, *arrows.T, angles="xy", scale_units="xy", scale=1.5 / step, width=0.002)
    ax.add_collection(collections.LineCollection(list(outline), colors="black", linewidths=0.8))
    shown_x = np.append(ground.extent[:, 0], x[:, 0])  # An endless ground is cut short.
    margin = 0.02 * np.ptp(shown_x)
    ax.set(aspect="equal", xlabel="x", ylabel="y")
    ax.set_xlim(shown_x.min() - margin, shown_x.max() + margin)
    return ax
