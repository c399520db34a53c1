"""Layers by depth, and how well a mesh holds them."""

from typing import Any

import numpy as np

from sfem_fenicsx.meshes.ordering import local_cells
from sfem_fenicsx.runtime import compat, errors, notices
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.soil.grounds.tags import Indices

_SIGN = "Depths are positive, and grow downwards from the top of the ground"
_REMEDY = (
    "Give the contacts' depths as layers= to a Stratum or a DamFoundation. On your own mesh, draw "
    "them and use region()."
)


def contacts(layers: Any, depth: float) -> Floats:
    """The checked depths of the contacts between layers."""
    try:
        depths = np.atleast_1d(np.asarray(layers, dtype=float))
    except (TypeError, ValueError):
        depths = np.array([np.nan])
    if depths.ndim != 1 or not ((depths >= 0) & (depths <= depth * (1 + 1e-9))).all():
        raise errors.ValueError(
            f"layers must list the depths of the contacts, from 0 to {depth}, but got {layers}. "
            f"{_SIGN}."
        )
    if len(depths) > 1 and (np.diff(depths) < 0).any() and (np.diff(depths) > 0).any():
        notices.warn(
            f"layers={layers} are taken as depths of contacts, though they are out of order. If "
            "they are thicknesses, give their running sum. Otherwise sort them."
        )
    return depths


def faces_of(depths: Floats, depth: float) -> Floats:
    """The distinct depths of the top, of some contacts and of the base."""
    faces = np.unique([0.0, *depths[depths < (1 - 1e-8) * depth]])
    return np.append(faces[np.diff(faces, prepend=-np.inf) > 1e-8 * depth], depth)


def cells_between(ground: Any, top: float, bottom: float) -> Indices:
    """The local cells of `Ground.layer`. Collective."""
    if not top < bottom or bottom <= 0:
        raise errors.ValueError(
            f"Depths grow downwards, but top is {top} and bottom is {bottom}. {_SIGN}: they are "
            "not heights."
        )
    msh, space, slack, (low, high) = ground.mesh, ground.space, ground.tolerance, ground.bounds()
    dim, depth = msh.topology.dim, high[-1] - low[-1]
    middles = high[-1] - space.tabulate_dof_coordinates()[space.dofmap.list[:, 0], dim - 1] + slack
    chosen = (middles >= top) & (middles < bottom)
    label = f"The layer from {top:g} to {bottom:g}"
    if top >= depth - slack:
        notices.warn(
            f"{label} is empty, as the ground is only {depth:g} deep. Deepen it, or omit this."
        )
        return np.zeros(0, dtype=np.int32)

    owned = msh.topology.index_map(dim).size_local
    x = msh.geometry.x[:, :dim][compat.cell_nodes(msh)[:owned]]
    upper, lower = high[-1] - x[..., -1].max(axis=1), high[-1] - x[..., -1].min(axis=1)
    # A contact that was typed to a few digits is not worth a warning.
    near = max(slack, 1e-3 * (min(bottom, depth) - max(top, 0)))
    near = np.minimum(near, slack + 0.01 * (lower - upper))
    crossed = np.any([(upper < at - near) & (lower > at + near) for at in (top, bottom)], axis=0)
    if not msh.comm.allreduce(int(chosen.sum())):
        raise errors.ValueError(
            f"{label} holds no cell's midpoint, so it would be modelled as 0 thick. {_REMEDY}"
        )
    level = _spans(ground, ground.corners(ground.plane(dim - 1, high[-1])))
    is_level = bool((level >= (high - low)[:-1] - slack).all())
    datum = f"The top is not level, and depths are taken from its highest point, at {high[-1]:g}."
    if msh.comm.allreduce(int(crossed.sum())):
        inside = local_cells(msh)[np.flatnonzero(chosen[:owned])]
        volume = msh.comm.allreduce(float(inside.volumes.sum()) if len(inside) else 0.0)
        thickness = volume / _spans(ground, x[chosen[:owned] | crossed]).prod()
        start = min(msh.comm.allgather(upper[chosen[:owned]].min(initial=np.inf)))
        end = max(msh.comm.allgather(lower[chosen[:owned]].max(initial=-np.inf)))
        notices.warn(
            f"{label} misses the mesh's lines. It is modelled as {thickness:.3g} thick on average, "
            f"by cells between the depths {start:.4g} and {end:.4g}. {_REMEDY}"
            + ("" if is_level else f" {datum}")
        )
    elif not is_level and abs(high[-1]) > slack:
        notices.warn(
            f"{datum} {label} therefore lies between the heights {high[-1] - top:g} and "
            f"{high[-1] - bottom:g}. Use region(), or put the highest point at height zero."
        )
    return np.flatnonzero(chosen).astype(np.int32)


def _spans(ground: Any, x: Floats) -> Floats:
    """The horizontal extents of all ranks' points."""
    x = x.reshape(-1, x.shape[-1])[:, :-1]
    own = [x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)]
    ends = np.array(ground.mesh.comm.allgather(own))
    return ends[:, 1].max(axis=0) - ends[:, 0].min(axis=0)
