"""Square roots of covariance matrices, including numerically singular matrices."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from sfem_fenicsx.covariance.kernels import InvalidCorrelationError, name_of
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, chunks
from sfem_fenicsx.runtime.memory import require_memory
from sfem_fenicsx.runtime.parallel.sharing import Key, shared_once

_LEAST_PIVOT = 1e-11
_QUADRATURE_ERROR = 2e-3  # the most that clipping changes a valid covariance of cell averages

SHRINKAGES = (0.0, 1e-10, 1e-8, 1e-6)
"""The fractions, tried in order, by which the off-diagonal entries of a covariance are shrunk."""

MOST_CLIPPING = 0.02
"""The most that clipping may change an entry of a correlation mapped by Nataf's model."""


class Root(NamedTuple):
    """A matrix R such that R Rᵀ equals the covariance to within `change` in every entry."""

    matrix: Floats
    triangular: bool
    change: float

    @property
    def notes(self) -> tuple[str, ...]:
        """A description of how the covariance was changed, if it was."""
        if not self.change:
            return ()
        what = "singular matrix" if self.triangular else "negative eigenvalues clipped"
        return (f"{what}: entries moved by at most {self.change:.1g}",)


def checked_root(covariance: Floats, correlation: Any) -> Root:
    """Return `square_root`, but raise if the matrix is far from positive semi-definite."""
    root = square_root(covariance)
    require_small_clipping(root.change, correlation)
    return root


def require_small_clipping(change: float, correlation: Any) -> None:
    """Raise if making the covariance positive semi-definite changed an entry by too much."""
    if getattr(correlation, "may_be_indefinite", False):
        if change > MOST_CLIPPING:
            raise errors.ValueError(
                f"{name_of(correlation)} is not positive definite, and clipping it would move an "
                f"entry by {change:.2g}, more than {MOST_CLIPPING}. No field has these values' "
                'correlation: lower the variation, or use correlation_of="gaussian".'
            )
    elif change > _QUADRATURE_ERROR:
        raise InvalidCorrelationError(
            correlation,
            "its matrix on this mesh is not positive semi-definite, and mending that would move an "
            f"entry by {change:.2g}",
        )


def cache_key(*arrays: Floats | float) -> Key:
    """Return the arrays as a key for `shared_once`, or None if they are too small to share."""
    return arrays if max(map(np.size, arrays)) > 1e6 else None


def regularised(covariance: Floats, least: float = 0.0) -> tuple[Floats, float]:
    """Return the Cholesky factor of covariance + τ I, and the jitter τ.

    τ is the first value that works among `least` and the larger powers of ten from 1e-10.
    """
    L, jitter = shared_once(
        "a Cholesky factor",
        cache_key(covariance, least),
        [(covariance.shape, float), ((), float)],
        lambda: _regularised(covariance, least),
    )
    return L, float(jitter)


def has_safe_pivots(L: Floats, jitter: float = 0.0) -> bool:
    """Return whether all pivots are safely positive. A tiny pivot magnifies rounding errors."""
    return bool(L.diagonal().min(initial=1.0) ** 2 > max(_LEAST_PIVOT, jitter / 2))


def _regularised(covariance: Floats, least: float) -> tuple[Floats, float]:
    for jitter in (least, *(10.0**power for power in range(-10, 2) if 10.0**power > least)):
        shifted = covariance.copy()
        shifted.flat[:: len(shifted) + 1] += jitter
        upper, info = linalg.lapack.dpotrf(shifted.T, lower=False, overwrite_a=True)
        if info == 0 and has_safe_pivots(upper, jitter):
            return upper.T, jitter
    raise errors.ValueError("A covariance matrix holds NaN, or is far from positive definite.")


def square_root(covariance: Floats) -> Root:
    """Factorise a symmetric matrix, which may be overwritten.

    If the matrix is singular, its off-diagonal entries are shrunk by at most one part in a million.
    If that is not enough, its negative eigenvalues are clipped. Pivoting would be cheaper, but on a
    symmetric mesh rounding would decide between equal pivots, and a seed would not fix the field.
    """
    matrix, triangular, change = shared_once(
        "the covariance's square root",
        cache_key(covariance),
        [(covariance.shape, float), ((), bool), ((), float)],
        lambda: _square_root(covariance),
    )
    return Root(matrix, bool(triangular), float(change))


def _square_root(covariance: Floats) -> Root:
    n, variances = len(covariance), covariance.diagonal().copy()
    for shrinkage in SHRINKAGES:
        # LAPACK overwrites the lower triangle, which can be restored from the upper triangle.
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
