"""Uniform refinement. The 2^dim children of the cell at place p take the places from 2^dim p."""

import functools
from dataclasses import replace

import basix
import numpy as np

from sfem_fenicsx.meshes.whole import WholeMesh, facet_vertices, shared_points, vertex_weights
from sfem_fenicsx.runtime.arrays import Floats, Ints

# A child's vertices are midpoints of two of its parent's. The tetrahedra are ordered as by Bey
# (Computing 55, 1995), so that they take three shapes at most, however often they are split.
_SIMPLICES = {
    "triangle": "00 01 02, 01 11 12, 02 12 22, 12 02 01",
    "tetrahedron": "00 01 02 03, 01 11 12 13, 02 12 22 23, 03 13 23 33, "
    "01 02 03 13, 01 02 12 13, 02 03 13 23, 02 12 13 23",
}


@functools.cache
def _children(shape: str) -> Floats:
    """The children's vertices in the reference cell: shape `(children, vertices, dim)`."""
    corners = basix.geometry(basix.CellType[shape])
    if shape not in _SIMPLICES:
        return (corners[:, None] + corners) / 2
    ends = [[list(map(int, pair)) for pair in c.split()] for c in _SIMPLICES[shape].split(",")]
    return corners[np.array(ends)].mean(axis=2)


def split(whole: WholeMesh) -> WholeMesh:
    """The uniformly refined mesh. The children of a curved cell fill it exactly."""
    cells = whole.cells
    children = _children(cells.shape)
    points, which = np.unique(children.reshape(-1, cells.tdim), axis=0, return_inverse=True)
    which = which.reshape(children.shape[:2])
    vertices = shared_points(whole, points)[:, which].reshape(-1, children.shape[1])
    if cells.degree == 1:
        means = [_mean(cells.nodes[:, row > 0.1]) for row in vertex_weights(cells.shape, points)]
        nodes = np.stack(means, axis=1)[:, which]
    else:
        reference = vertex_weights(cells.shape, cells.element.points) @ children
        nodes = cells.points(reference.reshape(-1, cells.tdim))
    return WholeMesh(replace(cells, nodes=nodes.reshape(-1, *cells.nodes.shape[1:])), vertices)


def _mean(x: Floats) -> Floats:
    """The mean along the second axis, summed in an order that keeps grid lines exactly straight."""
    x = np.sort(x, axis=1)
    while x.shape[1] > 1:
        x = (x[:, ::2] + x[:, 1::2]) / 2
    return x[:, 0]


def child_places(shape: str, places: Ints) -> Ints:
    """The places of some cells' children."""
    count = len(_children(shape))
    return (places[:, None] * count + np.arange(count)).ravel()


def child_faces(shape: str, faces: Ints) -> Ints:
    """The faces of the refined mesh into which the given faces are split."""
    children, facets = _children(shape), facet_vertices(shape)
    corners = children[:, facets].reshape(-1, facets.shape[1], children.shape[2])
    weights = vertex_weights(shape, corners.mean(axis=1))
    within = np.array([np.flatnonzero(weights[:, facet].sum(axis=1) > 0.999) for facet in facets])
    place, facet = np.divmod(faces, len(facets))
    return (place[:, None] * len(corners) + within[facet]).ravel()
