"""The exact method: z = L ξ, with L Lᵀ the dense covariance matrix."""

from dataclasses import dataclass

from scipy.linalg import blas

from sfem_fenicsx.covariance.kernels import InvalidCorrelationError
from sfem_fenicsx.covariance.sites import Sites
from sfem_fenicsx.expansions.base import Expansion, Method
from sfem_fenicsx.expansions.roots import square_root
from sfem_fenicsx.runtime.arrays import Floats

_QUADRATURE_ERROR = 2e-3  # the most that clipping changes a valid matrix of cell averages


@dataclass(frozen=True)
class Cholesky(Method):
    """Factorise the dense covariance matrix of the dofs. Exact, with one variable for each dof.

    Memory grows as the square of the number of dofs and set-up as the cube, which suits up to
    about 10,000 of them.
    """

    def _expand(self, sites: Sites) -> Expansion:
        return _Dense(sites)


class _Dense(Expansion):
    def __init__(self, sites: Sites) -> None:
        self.sites, self.dimension = sites, len(sites)
        root = square_root(sites.covariance())
        if root.change > _QUADRATURE_ERROR:
            raise InvalidCorrelationError(
                sites.kernel.correlation,
                "its matrix on this mesh is not positive semi-definite, and mending that would "
                f"move an entry by {root.change:.2g}",
            )
        if root.change:
            self.notes = (f"singular matrix: entries moved by at most {root.change:.0e}",)
        whole = len(sites.local) == len(sites)
        self._triangular = root.triangular and whole
        self._rows = root.matrix if whole else root.matrix[sites.local]

    def apply(self, xi: Floats) -> Floats:
        if self._triangular and len(xi) > 1:
            return blas.dtrmm(1.0, self._rows.T, xi.T, trans_a=True).T
        return xi @ self._rows.T
