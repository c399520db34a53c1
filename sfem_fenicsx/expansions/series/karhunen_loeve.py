"""The Karhunen-Loève series, by the Galerkin method on the user's own space."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from sfem_fenicsx.covariance.kernels import StationaryKernel
from sfem_fenicsx.covariance.sites import FieldDofs
from sfem_fenicsx.expansions.base import Expansion
from sfem_fenicsx.expansions.series.galerkin import DenseProblem, FastProblem, volume_of
from sfem_fenicsx.expansions.series.truncation import (
    Series,
    Truncated,
    inverse_roots,
    require_series_fits,
)
from sfem_fenicsx.linalg.eigen import Pencil
from sfem_fenicsx.meshes.spaces import is_quadrature
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, positive
from sfem_fenicsx.runtime.functions import space_on
from sfem_fenicsx.runtime.parallel import exchange

USUAL_ERROR = 0.05
_DENSE_UP_TO = 1500  # dofs
_BOX_CELLS = 20_000


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class KarhunenLoeve(Truncated):
    """The Karhunen-Loève series: the modes of ∫ ρ(x, y) φ(y) dy = λ φ(x).

    SLEPc solves the Galerkin problem A c = λ B c on the field's space. The matrix A is dense for
    small problems and for a user's correlation function; otherwise it is applied by FFT. A DG or
    quadrature space of point values uses the Lagrange space of its degree (degree 1 for
    quadrature). The modes are evaluated through the integral equation, so the variance never
    exceeds the target.

    Args:
        modes: How many modes to keep.
        error: Instead of `modes`, the fraction of the trace that may be left out. The default is
            0.05, or every mode if the mesh cannot reach 0.05.
        extend: Solve on a box that reaches this far past the mesh: one distance, or one per axis.
            The error of the series is largest at the boundary, and this moves it off the mesh. The
            eigenvalues and the trace then refer to the box.
    """

    extend: Any = None
    _is_distributed = True

    def __post_init__(self) -> None:
        super().__post_init__()
        for distance in np.ravel(0.0 if self.extend is None else self.extend):
            positive("extend", distance, or_zero=True)

    def _expand(self, sites: FieldDofs) -> Expansion:
        basis = self._basis(sites)
        self._check_modes(len(basis), "dofs")
        problem: Any = None

        def pencil_for(wanted: int) -> Pencil:
            nonlocal problem
            wanted = min(wanted, len(basis))
            # Each site stores its terms, perhaps its modes, and its integrals against the splines.
            require_series_fits(sites, wanted, besides=wanted + 3 ** (sites.gdim + 1))
            large = len(basis) > max(_DENSE_UP_TO, 5 * wanted)
            if large and basis.kernel.stationary:
                problem = None  # Free the previous problem before building the next.
                problem = FastProblem(basis, wanted)
            elif not isinstance(problem, DenseProblem):
                problem = DenseProblem(basis)
            return problem.pencil

        trace, rough = volume_of(basis), not basis.kernel.smooth
        pairs = self._solve(pencil_for, trace, "dofs", USUAL_ERROR, rough, sites.comm)
        values, inverse = pairs.values, inverse_roots(pairs.values)
        shapes = problem.shapes(pairs.vectors, inverse)
        modes = problem.modes(pairs) if basis is sites else None
        del pairs, problem
        if modes is None or not sites.averaged:
            rows = shapes.on(sites)
        else:  # For cell averages, the integral equation reproduces the modes.
            rows, modes = _terms_of(sites, modes, values * inverse)
        captured = values.sum() / trace
        return Series(
            sites, rows, shapes=shapes, eigenvalues=values, captured=captured, coefficients=modes
        ).capped()

    def _basis(self, sites: FieldDofs) -> FieldDofs:
        """Return the sites of the space in which the eigenproblem is solved."""
        V, correlation = sites.space, sites.kernel.correlation
        if self.extend is not None:
            return FieldDofs(space_on(self._box(sites), ("Lagrange", 1)), correlation)
        element = V.ufl_element()
        if sites.averaged or not (element.discontinuous or is_quadrature(V)):
            return sites
        if not sites.cellwise:
            V = space_on(V.mesh, ("Lagrange", 1 if is_quadrature(V) else element.degree))
        return FieldDofs(V, correlation, cells=sites.inside if sites.is_partial else None)

    def _box(self, sites: FieldDofs) -> mesh.Mesh:
        gdim = sites.gdim
        if np.size(self.extend) not in (1, gdim) or sites.tdim < gdim:
            raise errors.ValueError(
                f"extend takes one distance or {gdim}, and a mesh that is not a curve or surface "
                "in a larger space. For such a mesh, use FourierKL(box=...)."
            )
        corners = sites.bounds + np.array([[-1.0], [1.0]]) * np.ravel(self.extend)
        counts = (corners[1] - corners[0]) / _median_sizes(sites)
        most = _BOX_CELLS if isinstance(sites.kernel, StationaryKernel) else 2500
        counts = np.maximum(counts * min(1.0, (most / counts.prod()) ** (1 / gdim)), 8)
        counts = np.rint(counts).astype(int).tolist()
        if gdim == 1:
            return mesh.create_interval(MPI.COMM_SELF, counts[0], corners[:, 0])
        if gdim == 3:
            return mesh.create_box(MPI.COMM_SELF, corners, counts, mesh.CellType.hexahedron)
        return mesh.create_rectangle(MPI.COMM_SELF, corners, counts, mesh.CellType.quadrilateral)


def _median_sizes(sites: FieldDofs) -> Floats:
    """Return the median extent of the cells along each axis. Collective."""
    sizes = np.ptp(sites.local_cells.nodes, axis=1)[sites.cell_owned]
    middle = ((sites.cell_count - 1) // 2, sites.cell_count // 2)
    central = [[exchange.order_statistic(sites.comm, x, k) for x in sizes.T] for k in middle]
    return np.mean(central, axis=0)


def _terms_of(sites: FieldDofs, modes: Floats, roots: Floats) -> tuple[Floats, Floats | None]:
    """Return the terms √λ φ, and the modes φ unless the terms can reproduce them. Collective."""
    variances = np.einsum("ij,ij,j->i", modes, modes, roots**2)
    if sites.largest(variances / sites.local_variances) > 1 or not roots.all():
        return modes * roots, modes
    return np.multiply(modes, roots, out=modes), None
