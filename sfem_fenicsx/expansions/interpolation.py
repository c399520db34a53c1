"""The error of representing a field by exact values at the dofs of a space.

These are the midpoint, spatial average and shape function methods of Li and Der Kiureghian, eqs. 1
to 3.
"""

import basix
import numpy as np

from sfem_fenicsx.covariance.sites import FieldDofs
from sfem_fenicsx.meshes.locate import locate_all
from sfem_fenicsx.meshes.spaces import is_quadrature
from sfem_fenicsx.runtime.arrays import Floats, Ints

_PROBES = 30_000

Places = tuple[Ints, Floats]
"""The cell that contains each point, and the point's reference coordinates in that cell."""


def places_of(sites: FieldDofs, points: Floats) -> Places:
    """Locate points in the cells of a field."""
    return locate_all(sites.cells, points, "the field's cells")


def shape_functions(sites: FieldDofs, points: Floats, places: Places) -> Floats:
    """Evaluate the shape functions of each point's cell at the point: `(points, cell dofs)`.

    Quadrature spaces have no shape functions, so the nearest quadrature point gets the weight 1.
    """
    cells, reference = places
    if not is_quadrature(sites.space):
        return sites.space.element.basix_element.tabulate(0, reference)[0, :, :, 0]
    x = sites.cells[cells].points(sites.space.element.interpolation_points)
    return np.eye(x.shape[1])[np.linalg.norm(x - points[:, None], axis=2).argmin(axis=1)]


def interpolation_error(sites: FieldDofs, points: Floats, places: Places | None) -> Floats:
    """Return Var[z(x) − Σ Nᵢ(x) zᵢ] at each point. Collective."""
    places = places or places_of(sites, points)
    nodes, weights = sites.of_cell[places[0]], shape_functions(sites, points, places)
    if sites.averaged:
        cross = sites.averages.with_points(points, np.arange(len(points)), nodes[:, 0])
        return 1 - 2 * cross + sites.variances[nodes[:, 0]]
    x = sites.points[nodes]
    cross = np.einsum("pi,pi->p", weights, sites.kernel(x, points[:, None]))
    own = np.einsum("pi,pij,pj->p", weights, sites.kernel(x[:, :, None], x[:, None]), weights)
    return 1 - 2 * cross + own


def probe_places(sites: FieldDofs, lost: Floats) -> tuple[Floats, Places]:
    """Return a lattice of points in the cells where the error is probably largest. Collective.

    These are the largest cells, the cells whose sites have `lost` the most variance, and a regular
    sample of all cells.
    """
    cells, steps = sites.cells, (12, 6, 4)[sites.cells.tdim - 1]
    lattice = basix.create_lattice(
        cells.element.cell_type, steps, basix.LatticeType.equispaced, True
    )
    each = _PROBES // len(lattice) // 3
    ranks = (-cells.radii(sites.kernel.metric), -lost[sites.of_cell].max(axis=1))
    likely = [np.argsort(rank, kind="stable")[:each] for rank in ranks]
    sample = np.arange(0, len(cells), 1 if len(cells) < 3 * each else len(cells) // each)
    chosen = np.unique(np.concatenate([*likely, sample]))
    places = chosen.repeat(len(lattice)), np.tile(lattice, (len(chosen), 1))
    return cells[chosen].points(lattice).reshape(-1, cells.gdim), places
