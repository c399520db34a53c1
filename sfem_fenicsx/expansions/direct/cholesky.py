"""The exact method: z = L ξ, with L Lᵀ the dense covariance matrix."""

from dataclasses import dataclass, field
from typing import Any

from scipy.linalg import blas

from sfem_fenicsx.covariance.sites import FieldDofs
from sfem_fenicsx.expansions.base import LOCAL, Expansion, Method
from sfem_fenicsx.expansions.square_roots import checked_root
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.parallel.mpi import summed


@dataclass(frozen=True, repr=False)
class Cholesky(Method):
    """Factorise the dense covariance matrix of the dofs. This is exact, with one variable per dof.

    Memory grows as the square of the number of dofs and set-up time as the cube, so the method
    suits up to about 10,000 dofs.
    """

    def _expand(self, sites: FieldDofs) -> Expansion:
        root = checked_root(sites.covariance(), sites.kernel.correlation)
        whole = len(sites.local) == len(sites)
        rows = root.matrix if whole else root.matrix[sites.local]
        return Factor(sites, rows, root.triangular, deviation=root.change, notes=root.notes)


@dataclass(eq=False, repr=False)
class Factor(Expansion):
    """z = rows · ξ, with a dense or a sparse matrix.

    Attributes:
        triangular: Whether the rows of all sites form a dense lower triangular matrix.
    """

    rows: Any = field(metadata=LOCAL)
    triangular: bool = False

    @property
    def dimension(self) -> int:
        return self.rows.shape[1]

    def apply(self, xi: Floats) -> Floats:
        if not self.triangular or len(self.rows) < self.dimension or not len(xi):
            return xi @ self.rows.T
        if len(xi) == 1:
            return blas.dtrmv(self.rows.T, xi[0], trans=True)[None]
        return blas.dtrmm(1.0, self.rows.T, xi.T, trans_a=True).T

    def transpose(self, weights: Floats) -> Floats:
        return summed(self.sites.comm, weights @ self.rows)
