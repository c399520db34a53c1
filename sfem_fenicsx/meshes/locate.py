"""Find the cell that contains a point, and the point's reference coordinates."""

from dataclasses import replace

import basix
import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh
from scipy.spatial import KDTree

from sfem_fenicsx.meshes import ordering
from sfem_fenicsx.meshes.cells import Cells, bounding_box
from sfem_fenicsx.meshes.rules import SIMPLICES
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, Ints, as_points, chunks
from sfem_fenicsx.runtime.parallel.exchange import gathered

_OFF_SURFACE = 0.05  # how far from a surface a point may be, in radii of its cell


def locate(cells: Cells, points: Floats, rounding: float = 0.0) -> tuple[Ints, Floats]:
    """The first of the cells that holds each point, or −1, and the reference coordinates.

    DOLFINx's own search sees the local cells only and gives them in an order that depends on the
    partition, which would decide on which side of a facet a point falls. If the cells are only a
    part of a mesh, `rounding` is the rounding error of the whole mesh.
    """
    rounding = max(rounding, cells.rounding)
    found, reference = np.full(len(points), -1), np.zeros((len(points), cells.tdim))
    radii = cells.radii(np.eye(cells.gdim))
    # Cells of like size are searched together, so that large ones do not widen every search.
    band = np.ceil(np.log2(radii / radii.max()))
    groups = [np.flatnonzero(band == value) for value in np.unique(band)]
    trees = [KDTree(cells.centroids[group]) for group in groups]
    low, high = cells.nodes.min(axis=1), cells.nodes.max(axis=1)
    room = _margin(cells) * radii[:, None] + 1000 * rounding
    low, high = low - room, high + room
    for part in chunks(len(points), 20_000):
        wanted = KDTree(points[part])
        hits = [
            wanted.sparse_distance_matrix(tree, 1.2 * radii[group].max(), output_type="ndarray")
            for group, tree in zip(groups, trees, strict=True)
        ]
        i = np.concatenate([hit["i"] for hit in hits]) + part.start
        j = np.concatenate([group[hit["j"]] for group, hit in zip(groups, hits, strict=True)])
        near = ((points[i] >= low[j]) & (points[i] <= high[j])).all(axis=1)
        i, j = i[near], j[near]
        X, miss = _pull_back(cells[j], points[i])
        excess = np.maximum(-X, X - 1).max(axis=1)
        if cells.shape in SIMPLICES:
            excess = np.maximum(excess, X.sum(axis=1) - 1)
        slack = _OFF_SURFACE if cells.tdim < cells.gdim else 1e-7
        slack = slack + 100 * rounding / radii[j]
        distance = np.maximum(excess, miss / radii[j])
        order = np.lexsort((j, np.round(np.maximum(distance, 0), 6), i))
        order = order[distance[order] <= slack[order]]
        best = order[np.unique(i[order], return_index=True)[1]]
        found[i[best]], reference[i[best]] = j[best], X[best]
    return found, reference


def locate_all(cells: Cells, points: Floats, where: str = "the mesh") -> tuple[Ints, Floats]:
    """Locate points as `locate` does, but raise if a point lies outside every cell."""
    found, reference = locate(cells, points)
    if (found < 0).any():
        raise _outside(
            points[found < 0][0], where, bounding_box(cells.nodes.reshape(-1, cells.gdim))
        )
    return found, reference


def _outside(point: Floats, where: str, span: Floats) -> Exception:
    return errors.ValueError(
        f"The point {point.tolist()} lies outside {where}, which spans {span[0].tolist()} to "
        f"{span[1].tolist()}."
    )


def _pull_back(cells: Cells, points: Floats) -> tuple[Floats, Floats]:
    """The reference coordinates of each cell's point by Gauss-Newton, and the residual distance."""
    X = np.tile(basix.geometry(cells.element.cell_type).mean(axis=0), (len(points), 1))
    if not len(points):
        return X, np.zeros(0)
    nodes, target = cells.nodes - cells.nodes[:, :1], points - cells.nodes[:, 0]
    for _ in range(15):
        x, *derivatives = np.einsum("dpn,png->dpg", cells.element.tabulate(1, X)[..., 0], nodes)
        J = np.stack(derivatives, axis=1)
        gram = J @ J.mT
        gram += 1e-14 * np.trace(gram, axis1=1, axis2=2)[:, None, None] * np.eye(cells.tdim)
        moved = np.clip(X + np.linalg.solve(gram, J @ (target - x)[..., None])[..., 0], -0.2, 1.2)
        step, X = np.abs(moved - X).max(), moved
        if step < 1e-12:
            break
    return X, np.linalg.norm(target - x, axis=1)


def find_point(msh: Mesh, point: npt.ArrayLike) -> tuple[Ints, Cells, Floats]:
    """The one cell that holds a point, whatever the partition. Collective.

    Returns:
        The cell's local index as an array, which is empty if this rank does not have the cell; the
        cell's geometry; and the point's reference coordinates.
    """
    points = as_points("point", point, msh.geometry.dim)
    if len(points) == 3 and not points[1:].any():  # DOLFINx's (x, 0, 0) on an interval
        points = points[:1]
    if len(points) != 1:
        raise errors.ValueError(
            f"Expected one point with {msh.geometry.dim} coordinates, but got {point}."
        )
    comm, order, own = msh.comm, ordering.cell_order(msh), ordering.local_cells(msh)
    span = ordering.global_bounds(comm, bounding_box(msh.geometry.x[:, : own.gdim]))
    rounding = comm.allreduce(own.rounding, max)
    near = _near(own[: msh.topology.index_map(own.tdim).size_local], points[0], rounding)
    places, nodes = (gathered(comm, order[near], x[near]) for x in (order, own.nodes))
    cells = replace(own, nodes=nodes)
    found, reference = locate(cells, points, rounding) if len(cells) else (np.array([-1]), points)
    if found[0] < 0:
        raise _outside(points[0], "the mesh", span)
    return np.flatnonzero(order == places[found[0]]).astype(np.int32), cells[found], reference


def _near(cells: Cells, point: Floats, rounding: float) -> Ints:
    """A few candidate cells, which include every cell that `locate` would try for a point."""
    found = [np.zeros(0, dtype=int)]
    for part in chunks(len(cells), 2**12):
        nodes = np.ascontiguousarray(cells.nodes[part].T)
        low, high = nodes.min(axis=1), nodes.max(axis=1)
        # A radius is no longer than the sum of the sides, or twice that if the cell is curved.
        room = 2 * _margin(cells) * (high - low).sum(axis=0) + 1000 * rounding
        gap = np.maximum(low - point[:, None], point[:, None] - high).max(axis=0)
        found.append(part.start + np.flatnonzero(gap <= room))
    return np.concatenate(found)


def _margin(cells: Cells) -> float:
    """How far a cell may extend beyond the bounding box of its nodes, in cell radii."""
    return 0.5 if cells.degree > 1 or cells.tdim < cells.gdim else 1e-6
