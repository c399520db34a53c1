"""Solve any linear system for a packet of samples, by lane kernels."""

from mpi4py import MPI

import numpy as np

from sfem_fenicsx.fields.inputs import Snapshot, coefficients_in
from sfem_fenicsx.linalg import lanes
from sfem_fenicsx.linalg.products import copy_lanes, dots
from sfem_fenicsx.runtime.arrays import Bools
from sfem_fenicsx.solvers.batched.assembled import AssembledSystem
from sfem_fenicsx.solvers.packets import Packet, distinct
from sfem_fenicsx.solvers.petsc.system import System


class LaneSolver:
    """Keeps the factors of a packet while its matrix stays the same, as between time steps."""

    def __init__(self, system: System) -> None:
        self._system, self.assembled = system, AssembledSystem(system, is_exact=True)
        self._load, self._solution = lanes.zeros(2, len(system.fixed), self.assembled.width)
        self._coefficients, self._loaded = distinct(coefficients_in(system.a)), object()

    @np.errstate(all="ignore")
    def solve(self, packet: Packet, active: Bools) -> Bools:
        """Write the solutions into the packet, and return the active lanes that it cannot solve."""
        system, assembled = self._system, self.assembled
        if self._loaded is not packet.loaded:
            varying = [packet[c] for c in self._coefficients if packet.writes(c)]
            self._loaded, self._matrix = packet.loaded, Snapshot(varying, MPI.COMM_SELF)
        if self._matrix.changed():
            self._matrix.record()
            assembled.assemble_matrix(packet.columns)
            self._is_unsuited = assembled.is_definite and assembled.are_unsymmetric()
        assembled.assemble_vector(packet.columns, self._load)
        boundary, u = system.boundary_values(packet, packet.width), self._solution
        valid = assembled.solve(self._load, boundary, u) & np.isfinite(dots(u, u))
        valid &= np.logical_not(self._is_unsuited)
        for part, unknown in zip(np.split(u, system.starts[1:-1]), system.unknowns, strict=True):
            copy_lanes(part, packet[unknown], active & valid)
        return active & ~valid
