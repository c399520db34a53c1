"""Cut a mesh open along interior facets."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from sfem_fenicsx.meshes.whole import WholeMesh, by_appearance, facet_vertices, row_labels
from sfem_fenicsx.runtime.arrays import Ints


def cut(whole: WholeMesh, faces: Ints) -> WholeMesh:
    """Duplicate the vertices of some facets, so that the cells on each side have separate vertices.

    The cells around a vertex still share it if they are joined by uncut facets, as at the tip of a
    slit. So a facet whose vertices all lie on the edge of the slit stays closed.
    """
    vertices, facets = whole.vertices, facet_vertices(whole.cells.shape)
    corners = np.arange(vertices.size).reshape(vertices.shape)[:, facets]
    corners = corners.reshape(-1, facets.shape[1])  # of each face, as places in vertices.ravel()
    on_slit = np.isin(vertices, vertices.ravel()[corners[faces]])
    near = np.setdiff1d(np.flatnonzero(on_slit.ravel()[corners].any(axis=1)), faces)
    numbers = vertices.ravel()[corners[near]]
    corners = np.take_along_axis(corners[near], np.argsort(numbers, axis=1), axis=1)
    labels = row_labels(np.sort(numbers, axis=1))
    order = np.argsort(labels)
    twins = np.flatnonzero(np.diff(labels[order]) == 0)
    links = corners[order[twins]].ravel(), corners[order[twins + 1]].ravel()
    graph = sparse.coo_array((np.ones(len(links[0])), links), shape=(vertices.size,) * 2)
    sides = connected_components(graph, directed=False)[1].reshape(vertices.shape)
    opened = np.where(on_slit, vertices.max() + 1 + sides, vertices)
    return replace(whole, vertices=by_appearance(opened))
