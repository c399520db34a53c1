"""Whether one set of cells is a refinement of another."""

import numpy as np

from sfem_fenicsx.meshes.cells import Cells
from sfem_fenicsx.meshes.locate import locate
from sfem_fenicsx.runtime.arrays import Ints


def parents_of(fine: Cells, coarse: Cells) -> Ints | None:
    """The coarse parent of each fine cell, or None unless the children fill each parent exactly."""
    if (fine.gdim, fine.tdim) != (coarse.gdim, coarse.tdim):
        return None
    parents = locate(coarse, fine.centroids)[0]
    if parents.min() < 0:
        return None
    shares = fine.volumes / coarse.volumes[parents]
    offsets = (fine.centroids - coarse.centroids[parents]) * shares[:, None]
    moved = np.column_stack([np.bincount(parents, x, len(coarse)) for x in offsets.T])
    sizes = np.ptp(coarse.nodes, axis=1)
    # Coordinates far from the origin carry rounding, which thin cells magnify.
    slack = 1e-6 + 100 * coarse.rounding * sizes.max(axis=1) ** (coarse.tdim - 1) / coarse.volumes
    filled = np.abs(np.bincount(parents, shares, len(coarse)) - 1) <= slack
    centred = np.abs(moved).max(axis=1) <= slack * sizes.max(axis=1)
    return parents if (filled & centred).all() else None
