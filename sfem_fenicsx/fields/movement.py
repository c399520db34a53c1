"""Detect that the mesh of a field has moved. The field's values move with the cells."""

from mpi4py import MPI

import numpy as np

from sfem_fenicsx.covariance.sites import FieldDofs
from sfem_fenicsx.runtime import compat
from sfem_fenicsx.runtime.arrays import Floats

_MOST_CELLS = 4000  # the most moved cells whose edges are compared


class MeshMovement:
    """Compares the correlation on the current mesh with the correlation on the original mesh.

    Args:
        sites: The sites of the field.
        anchored: Whether readings or a trend tie the field to fixed positions, so that even a rigid
            motion changes it.
    """

    def __init__(self, sites: FieldDofs, anchored: bool) -> None:
        self._sites, self._anchored = sites, anchored
        self._before = self._seen = self._points().copy()
        self._change = 0.0

    def _points(self) -> Floats:
        geometry = self._sites.space.mesh.geometry
        return geometry.x[:, : geometry.dim]

    def change(self) -> float:
        """Return the largest change of ρ, or 1 if an anchored field has moved. Collective."""
        if not np.array_equal(self._seen, now := self._points()):
            self._seen = now.copy()
            self._change = self._local_change(self._before, self._seen)
        comm = self._sites.comm
        return self._change if comm.size == 1 else comm.allreduce(self._change, MPI.MAX)

    def _local_change(self, old: Floats, new: Floats) -> float:
        sites, rho = self._sites, self._sites.kernel
        cells = compat.cell_nodes(sites.space.mesh)[sites.inside]
        shifts = np.abs(new - old).max(axis=1)[cells].max(axis=1)
        if self._anchored and shifts.max(initial=0) > 1e-3 * np.ptp(sites.bounds, 0).max():
            return 1.0
        moved = cells[shifts > 0]
        if not len(moved):
            return 0.0
        moved = moved[:: -(-len(moved) // _MOST_CELLS)]
        # Pairs at every scale: parts of each cell's edges, and nodes that lie ever farther apart.
        edges = moved[:, :1], moved[:, 1:]
        pairs = [(*edges, share) for share in (1.0, 0.1, 0.01)]
        strides = 2 ** np.arange(len(old).bit_length())
        pairs.append((moved[:, :1], (moved[:, :1] + strides) % len(old), 1.0))
        change = 0.0
        for i, j, share in pairs:
            then, now = (rho(x[i], x[i] + share * (x[j] - x[i])) for x in (old, new))
            change = max(change, float(np.abs(now - then).max()))
        if self._anchored:
            change = max(change, 1 - float(rho(old[moved], new[moved]).min()))
        return change
