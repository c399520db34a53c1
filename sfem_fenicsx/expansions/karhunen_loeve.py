"""The Karhunen-Loève series, by the Galerkin method on the user's own space."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from sfem_fenicsx.covariance.kernels import StationaryKernel
from sfem_fenicsx.covariance.sites import Sites
from sfem_fenicsx.expansions.base import Expansion
from sfem_fenicsx.expansions.eigen import Pencil
from sfem_fenicsx.expansions.estimation import require_rows
from sfem_fenicsx.expansions.galerkin import DenseProblem, FastProblem
from sfem_fenicsx.expansions.series import Series, Truncated, inverse_roots
from sfem_fenicsx.meshes import ordering
from sfem_fenicsx.meshes.spaces import is_quadrature
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, Ints, positive
from sfem_fenicsx.runtime.functions import space_on

USUAL_ERROR = 0.05
_DENSE_UP_TO = 1500  # dofs
_BOX_CELLS = 20_000


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class KarhunenLoeve(Truncated):
    """The modes of ∫ ρ(x, y) φ(y) dy = λ φ(x): A c = λ B c on the field's space, by SLEPc.

    A is dense for small problems and for a user's correlation function, and a fast product
    otherwise. A DG or quadrature space of point values borrows the Lagrange space of its degree.
    Values come through the integral equation, so their variance never exceeds the target.

    Args:
        modes: How many modes to keep.
        error: In place of that, the share of the trace that may be left out. The default is 0.05,
            or every mode on a mesh that holds less.
        extend: Solve on a box that reaches this far past the mesh, one distance or one for each
            axis. That moves the series' larger error at the edges off the mesh. The eigenvalues and
            the trace are then those of the box.
    """

    extend: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for distance in np.ravel(0.0 if self.extend is None else self.extend):
            positive("extend", distance, or_zero=True)

    def _expand(self, sites: Sites) -> Expansion:
        basis = self._basis(sites)
        require_rows(sites, 2 * min(self.modes or 1, len(basis)))
        problem: Any = None

        def pencil_for(wanted: int) -> Pencil:
            nonlocal problem
            wanted = min(wanted, len(basis))
            large = len(basis) > max(_DENSE_UP_TO, 5 * wanted)
            if large and basis.kernel.stationary:
                problem = FastProblem(basis, wanted)
            elif not isinstance(problem, DenseProblem):
                problem = DenseProblem(basis)
            return problem.pencil

        if self.modes is not None and self.modes > len(basis):
            self._refuse_modes(len(basis), "dofs")
        trace = float(basis.cells.volumes.sum())
        pencil, (values, vectors) = self._solve(
            pencil_for, trace, "dofs", USUAL_ERROR, not basis.kernel.smooth
        )
        inverse = inverse_roots(values)
        shapes = problem.shapes(vectors * inverse[:, None])
        modes = (
            _at_local_sites(sites, vectors, problem.rows, pencil.comm) if basis is sites else None
        )
        del vectors, pencil, problem
        if modes is not None and sites.averaged:  # The integral equation gives them back.
            rows = modes * (values * inverse)
        else:
            rows = shapes.on(sites)
        captured = min(values.sum() / trace, 1.0)
        return Series(
            sites, rows, shapes=shapes, eigenvalues=values, captured=captured, coefficients=modes
        ).capped()

    def _basis(self, sites: Sites) -> Sites:
        """The sites of the space in which the eigenproblem is solved."""
        V, correlation = sites.space, sites.kernel.correlation
        if self.extend is not None:
            return Sites(space_on(self._box(sites), ("Lagrange", 1)), correlation)
        element = V.ufl_element()
        if sites.averaged or not (element.discontinuous or is_quadrature(V)):
            return sites
        if not sites.cellwise:
            V = space_on(V.mesh, ("Lagrange", 1 if is_quadrature(V) else element.degree))
        return Sites(
            V, correlation, cells=None if len(sites.region) == sites.total else sites.inside
        )

    def _box(self, sites: Sites) -> mesh.Mesh:
        cells = sites.cells
        if np.size(self.extend) not in (1, cells.gdim) or cells.tdim < cells.gdim:
            raise errors.ValueError(
                f"extend takes one distance or {cells.gdim}, and a mesh that is no curve or "
                "surface in a larger space. For those, use FourierKL(box=...)."
            )
        corners = cells.bounds + np.array([[-1.0], [1.0]]) * np.ravel(self.extend)
        counts = (corners[1] - corners[0]) / np.median(np.ptp(cells.nodes, axis=1), axis=0)
        most = _BOX_CELLS if isinstance(sites.kernel, StationaryKernel) else 2500
        counts = np.maximum(counts * min(1.0, (most / counts.prod()) ** (1 / cells.gdim)), 8)
        counts = np.rint(counts).astype(int).tolist()
        if cells.gdim == 1:
            return mesh.create_interval(MPI.COMM_SELF, counts[0], corners[:, 0])
        if cells.gdim == 2:
            return mesh.create_rectangle(
                MPI.COMM_SELF, corners, counts, mesh.CellType.quadrilateral
            )
        return mesh.create_box(MPI.COMM_SELF, corners, counts, mesh.CellType.hexahedron)


def _at_local_sites(sites: Sites, vectors: Floats, rows: Ints, comm: MPI.Comm) -> Floats:
    """Vectors whose columns are the sites `rows` of each rank, as columns over the local sites."""
    if comm.size == 1:
        return vectors.T if len(sites.local) == len(sites) else vectors.T[sites.local]
    local, first = np.empty((len(sites.local), len(vectors))), 0
    for block in ordering.in_order(comm, rows, vectors.T, len(sites)).blocks:
        taken = slice(*np.searchsorted(sites.local, [first, first + len(block)]))
        local[taken] = block[sites.local[taken] - first]
        first += len(block)
    return local
