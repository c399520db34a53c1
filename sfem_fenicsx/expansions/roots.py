"""Square roots of covariance matrices, also of those that are singular to rounding."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from sfem_fenicsx.runtime.arrays import Floats, chunks
from sfem_fenicsx.runtime.memory import require_memory

_SHRINKAGES = (0.0, 1e-10, 1e-8, 1e-6)
_LEAST_PIVOT = 1e-11


class Root(NamedTuple):
    """A matrix R whose R Rᵀ is the covariance, up to `change` in any entry."""

    matrix: Floats
    triangular: bool
    change: float


def square_root(covariance: Floats) -> Root:
    """Factorise a symmetric matrix, which is overwritten.

    A singular matrix has its off-diagonal entries shrunk, by at most one part in a million. If
    that is not enough, its negative eigenvalues are clipped. Pivoting would be cheaper, but on a
    symmetric mesh rounding would break its ties, and a seed would not fix the field.
    """
    n, variances = len(covariance), covariance.diagonal().copy()
    for shrinkage in _SHRINKAGES:
        # LAPACK works in the lower triangle, and leaves the upper one to restore it from.
        np.fill_diagonal(covariance, variances / (1 - shrinkage))
        _, info = linalg.lapack.dpotrf(covariance.T, lower=False, clean=False, overwrite_a=True)
        if info == 0 and (covariance.diagonal() ** 2 > _LEAST_PIVOT * variances).all():
            for rows in chunks(n, 256):
                covariance[rows] = np.tril(covariance[rows], rows.start) * np.sqrt(1 - shrinkage)
            return Root(covariance, True, shrinkage * variances.max(initial=0.0))
        for rows in chunks(n, 256):
            below = np.arange(n) < np.arange(rows.start, rows.stop)[:, None]
            np.copyto(covariance[rows], covariance[:, rows].T.copy(), where=below)
    np.fill_diagonal(covariance, variances)
    require_memory(
        32.0 * n * n,
        f"The eigen-decomposition of a singular covariance matrix of {n:,} values",
        "Use method=KarhunenLoeve(error=...), which suits smooth fields.",
    )
    values, vectors = linalg.eigh(covariance, driver="evd", check_finite=False)
    # The symmetric root does not depend on which basis LAPACK picks among equal eigenvalues.
    vectors *= np.maximum(values - 1e-13 * values[-1], 0.0) ** 0.25
    root = vectors @ vectors.T
    del vectors
    kept = np.einsum("ij,ij->i", root, root)
    root *= np.sqrt(np.maximum(variances, 0.0) / np.maximum(kept, 1e-300))[:, None]
    covariance -= root @ root.T
    return Root(root, False, float(np.abs(covariance).max()))
