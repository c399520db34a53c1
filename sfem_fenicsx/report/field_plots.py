"""Draw a Function on its mesh, or on a section through it."""

from typing import Any

import basix
import numpy as np
import shapely
from dolfinx import fem, mesh

from sfem_fenicsx.meshes.ordering import local_cells
from sfem_fenicsx.meshes.sections import cut
from sfem_fenicsx.report.drawing import axes, literal
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, count, finite
from sfem_fenicsx.runtime.parallel.mpi import wait_for_all
from sfem_fenicsx.storage.exports import cell_values


def plot_field(
    function: fem.Function,
    *,
    component: int | None = None,
    label: str | None = None,
    ax: Any = None,
    section: tuple[int, float] | None = None,
    **style: Any,
) -> Any:
    """Draw a Function on its mesh: a line in 1D, a map in 2D, the outer faces in 3D. Collective.

    Args:
        function: In a Lagrange, DG or quadrature space.
        component: The component of a vector or of a flattened tensor. By default the magnitude.
        label: The label of the colour bar. By default the Function's name.
        ax: The axes; for a mesh in space, with `projection="3d"`.
        section: `(axis, coordinate)`: draw a solid's section by that plane, as a map.
        **style: For Matplotlib, such as `cmap`, `clim` or `norm="log"`.
    """
    if not isinstance(function, fem.Function):
        raise errors.TypeError(
            "Expected a Function, such as a field output's mean or std, but got a "
            f"{type(function).__name__}."
        )
    V = function.function_space
    wait_for_all(V.mesh.comm, f"plot_field of {function.name!r}")
    if V.component():
        function = function.collapse()
        V = function.function_space
    if V.ufl_element().family_name not in ("P", "quadrature"):
        raise errors.ValueError(
            f"Cannot draw {V.ufl_element()}. Interpolate it into a DG space first."
        )
    if component is not None and count("component", component, least=0) >= V.dofmap.index_map_bs:
        raise errors.ValueError(
            f"The Function has {V.dofmap.index_map_bs} components, but got {component}."
        )
    x, values = _patches(function) if section is None else _section(function, *section)
    if component is None and V.value_shape:
        colours = np.linalg.norm(values, axis=2)
    else:
        colours = values[..., component or 0]
    name = literal(function.name if label is None else label)
    gdim = x.shape[2]
    ax = axes(ax, solid=gdim == 3)
    if gdim == 1:
        order = np.lexsort((x.ravel(), x.mean(axis=(1, 2)).repeat(x.shape[1])))
        ax.plot(x.ravel()[order], colours.ravel()[order], label=name, **style)
        ax.set(xlabel="x", ylabel=name)
        return ax
    from matplotlib import collections
    from mpl_toolkits.mplot3d import art3d

    kinds = [
        [collections.LineCollection, collections.PolyCollection],
        [art3d.Line3DCollection, art3d.Poly3DCollection],
    ]
    style = {"antialiased": False, "linewidth": 2.0 * (x.shape[1] == 2), **style}
    patches = kinds[gdim - 2][x.shape[1] > 2](x, array=colours.mean(axis=1), **style)
    low, high = _near_field(x)
    room = np.where(high > low, 0.0, 0.05 * (high - low).max())
    limits = np.transpose([low - room, high + room])
    ax.add_collection(patches)
    ax.set(**{f"{axis}lim": limit for axis, limit in zip("xyz", limits, strict=False)})
    if gdim == 3:
        ax.set_box_aspect(np.ptp(limits, axis=1), zoom=0.9)
        ax.locator_params(nbins=4)
        ax.figure.colorbar(patches, ax=ax, label=name, shrink=0.7, pad=0.1)
    else:
        ax.set_aspect("equal")
        if section is not None:
            along, across = np.delete(list("xyz"), section[0])
            ax.set(xlabel=along, ylabel=across)
            ax.set_title(f"{'xyz'[section[0]]} = {section[1]:.4g}", fontsize="medium")
        ax.figure.colorbar(patches, cax=ax.inset_axes([1.02, 0, 0.025, 1]), label=name)
    return ax


def _near_field(x: Floats) -> Floats:
    """The corners of a box around some patches, less the few long ones of an endless ground."""
    whole, sizes = np.array([x.min(axis=(0, 1)), x.max(axis=(0, 1))]), np.ptp(x, axis=1)
    is_short = sizes[:, :-1].max(axis=1) < 0.5 * np.ptp(whole[:, -1])
    if x.shape[2] > 2 or is_short.mean() < 0.4:
        return whole
    near = whole.copy()
    near[:, 0] = x[is_short, :, 0].min(), x[is_short, :, 0].max()
    return near if np.ptp(near[:, 0]) < 0.7 * np.ptp(whole[:, 0]) else whole


def _patches(function: fem.Function) -> tuple[Floats, Floats]:
    """The corners and the values of the cells, or of a solid's outer facets, of all ranks."""
    msh = function.function_space.mesh
    topology, cell = msh.topology, msh.basix_cell()
    corners = basix.geometry(cell)
    x, values = local_cells(msh).points(corners), cell_values(function, corners)
    if topology.dim == 3:
        topology.create_connectivity(2, 3)
        topology.create_connectivity(3, 2)
        facets = topology.connectivity(3, 2).array.reshape(len(x), len(basix.topology(cell)[2]))
        rows, sides = np.nonzero(np.isin(facets, mesh.exterior_facet_indices(topology)))
        chosen: Any = (rows[:, None], np.array(basix.topology(cell)[2])[sides])
    else:
        chosen = slice(topology.index_map(topology.dim).size_local)
    x, values = (np.concatenate(msh.comm.allgather(part[chosen])) for part in (x, values))
    around = [0, 1, 3, 2] if x.shape[1] == 4 else slice(None)
    return x[:, around], values[:, around]


def _section(function: fem.Function, axis: int, at: float) -> tuple[Floats, Floats]:
    """The polygons and values of a section through a solid. Each polygon has seven corners."""
    msh = function.function_space.mesh
    if msh.topology.dim != 3 or axis not in range(3):
        raise errors.ValueError(
            "section= is (axis, coordinate) of a mesh in 3D, with an axis of 0, 1 or 2."
        )
    corners, owned = basix.geometry(msh.basix_cell()), msh.topology.index_map(3).size_local
    x, values = local_cells(msh).points(corners)[:owned], cell_values(function, corners)[:owned]
    ends = np.array(
        msh.comm.allgather([x[..., axis].min(initial=np.inf), x[..., axis].max(initial=-np.inf)])
    )
    low, high = ends[:, 0].min(), ends[:, 1].max()
    slack = 1e-7 * (high - low)
    if not low - slack <= finite("A section's coordinate", at) <= high + slack:
        raise errors.ValueError(
            f"The section at {at:g} misses the mesh, which spans {low:g} to {high:g}."
        )
    which, shapes, weights = cut(x, axis, min(at + slack, high - slack))
    points, owner = shapely.get_coordinates(shapely.simplify(shapes, slack / 10), return_index=True)
    starts, counts = np.searchsorted(owner, np.arange(len(which))), np.bincount(owner)
    polygons = points[starts[:, None] + np.minimum(np.arange(7), counts[:, None] - 1)]
    means = weights[:, None] @ values[which]
    return np.concatenate(msh.comm.allgather(polygons)), np.concatenate(msh.comm.allgather(means))
