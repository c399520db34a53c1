"""The error of representing a field by exact values at the dofs of a space.

These are the midpoint, spatial average and shape function methods of Li and Der Kiureghian, eqs. 1
to 3.
"""

import numpy as np

from sfem_fenicsx.covariance.locate import locate_all
from sfem_fenicsx.covariance.sites import Sites, is_quadrature
from sfem_fenicsx.runtime.arrays import Floats, Ints


def shape_functions(sites: Sites, points: Floats) -> tuple[Ints, Floats]:
    """The sites and the weights, each `(n, k)`, that give the field at points. Collective.

    A quadrature space has no shape functions, so the nearest point of the cell stands in.
    """
    cells, reference = locate_all(sites.cells, points, "the field's cells")
    nodes = sites.of_cell[cells]
    if sites.cellwise:
        return nodes, np.ones(nodes.shape)
    if is_quadrature(sites.space):
        nearest = np.linalg.norm(sites.points[nodes] - points[:, None], axis=2).argmin(axis=1)
        return np.take_along_axis(nodes, nearest[:, None], axis=1), np.ones((len(points), 1))
    return nodes, sites.space.element.basix_element.tabulate(0, reference)[0, :, :, 0]


def interpolation_error(sites: Sites, points: Floats) -> Floats:
    """Var[z(x) − Σ Nᵢ(x) zᵢ] at each point. Collective."""
    nodes, weights = shape_functions(sites, points)
    if sites.averaged:
        cross = sites.averages.with_points(points, np.arange(len(points)), nodes[:, 0])
        return 1 - 2 * cross + sites.variances[nodes[:, 0]]
    x = sites.points[nodes]
    cross = np.einsum("pi,pi->p", weights, sites.kernel(x, points[:, None]))
    own = np.einsum("pi,pij,pj->p", weights, sites.kernel(x[:, :, None], x[:, None]), weights)
    return 1 - 2 * cross + own
