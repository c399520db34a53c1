"""Cells and facets in space, cut by a plane that is normal to an axis."""

import numpy as np
import numpy.typing as npt
import shapely

from sfem_fenicsx.runtime.arrays import Floats, Ints


def cut(corners: Floats, axis: int, at: float) -> tuple[Ints, npt.NDArray[np.object_], Floats]:
    """Cut convex shapes, given by their vertices in an array of shape `(shapes, vertices, 3)`.

    Returns:
        The indices of the shapes that the plane crosses; their sections, as Shapely polygons or
        lines in the other two coordinates; and the vertex weights that interpolate to the middle of
        each section.
    """
    above = corners[..., axis] > at
    which = np.flatnonzero(above.any(axis=1) & ~above.all(axis=1))
    x, (i, j) = corners[which], np.triu_indices(corners.shape[1], 1)
    gaps, crosses = x[..., axis] - at, above[which][:, i] != above[which][:, j]
    shares = np.where(crosses, gaps[:, i], 0) / np.where(crosses, gaps[:, i] - gaps[:, j], 1)
    points = np.delete(x[:, i] + shares[..., None] * (x[:, j] - x[:, i]), axis, axis=2)
    first = points[np.arange(len(which)), crosses.argmax(axis=1)]
    points = np.where(crosses[..., None], points, first[:, None])
    vertices = np.eye(corners.shape[1])
    weights = (crosses * (1 - shares)) @ vertices[i] + shares @ vertices[j]
    shapes = shapely.convex_hull(shapely.multipoints(points)) if len(which) else np.zeros(0, object)
    return which, shapes, weights / crosses.sum(axis=1, keepdims=True)
