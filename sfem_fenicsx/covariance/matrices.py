"""Public functions for the exact covariances of a space's dofs."""

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from sfem_fenicsx.covariance.layout import checked_space
from sfem_fenicsx.covariance.sites import FieldDofs, require_dense
from sfem_fenicsx.meshes.spaces import global_size
from sfem_fenicsx.probability.distributions.correlations import CorrelationFunction
from sfem_fenicsx.runtime.arrays import Floats, as_points, chunks
from sfem_fenicsx.runtime.memory import require_memory


def covariance_matrix(
    V: fem.FunctionSpace, correlation: CorrelationFunction, *, average: bool | None = None
) -> Floats:
    """The covariance matrix of the standard Gaussian field z at a space's dofs. Collective.

    Args:
        V: A scalar Lagrange, DG or quadrature space.
        correlation: A correlation model, or a function ρ(x, y) of two arrays of shape `(n, gdim)`.
        average: Whether a DG0 space holds cell averages (the default) or midpoint values.

    Returns:
        A dense symmetric matrix over the local dofs, ghosts included, in their order.
    """
    require_dense(global_size(checked_space(V)), 1 + V.mesh.comm.size**-2)
    sites = FieldDofs(V, correlation, average)
    matrix, order = sites.covariance(), sites.local[sites.of_dof]
    ordered = np.empty((len(order), len(order)))
    for rows in chunks(len(order), 1e5 / len(sites)):
        matrix[order[rows]].take(order, axis=1, out=ordered[rows], mode="clip")
    return ordered


def covariance_with_points(
    V: fem.FunctionSpace,
    correlation: CorrelationFunction,
    points: npt.ArrayLike,
    *,
    average: bool | None = None,
) -> Floats:
    """The covariance of the standard Gaussian field z at dofs with z at points. Collective.

    Args:
        V: A scalar Lagrange, DG or quadrature space.
        correlation: A correlation model, or a function ρ(x, y) of two arrays of shape `(n, gdim)`.
        points: Coordinates of shape `(n, gdim)`. The points may lie outside the mesh.
        average: Whether a DG0 space holds cell averages (the default) or midpoint values.

    Returns:
        An array of shape `(local dofs, n)`, ghosts included.
    """
    x = as_points("points", points, checked_space(V).mesh.geometry.dim)
    size = 16.0 * len(x) * global_size(V) / V.mesh.comm.size
    require_memory(size, f"The covariance with {len(x):,} points", "Pass fewer points at a time.")
    sites = FieldDofs(V, correlation, average)
    return sites.covariance_with(x, sites.local)[sites.of_dof]
