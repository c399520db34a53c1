"""Square roots of covariance matrices, also of those that are singular to rounding."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from sfem_fenicsx.covariance.kernels import InvalidCorrelationError, name_of
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, chunks
from sfem_fenicsx.runtime.memory import require_memory
from sfem_fenicsx.runtime.parallel.sharing import Key, shared_once

_LEAST_PIVOT = 1e-11
_QUADRATURE_ERROR = 2e-3  # the most that clipping changes a valid matrix of cell averages

SHRINKAGES = (0.0, 1e-10, 1e-8, 1e-6)
"""The fractions, tried in order, by which the off-diagonal entries of a covariance are shrunk."""

MOST_CLIPPING = 0.02
"""How far an entry of a correlation that Nataf's model has mapped may be moved."""


class Root(NamedTuple):
    """A matrix R whose R Rᵀ is the covariance, up to `change` in any entry."""

    matrix: Floats
    triangular: bool
    change: float

    @property
    def notes(self) -> tuple[str, ...]:
        """What was done to the matrix, for people to read."""
        if not self.change:
            return ()
        what = "singular matrix" if self.triangular else "negative eigenvalues clipped"
        return (f"{what}: entries moved by at most {self.change:.1g}",)


def checked_root(covariance: Floats, correlation: Any) -> Root:
    """As `square_root`, but a matrix that is too far from a valid one is refused."""
    root = square_root(covariance)
    require_small(root.change, correlation)
    return root


def require_small(change: float, correlation: Any) -> None:
    """Refuse a correlation whose matrix had to be moved too far to become a valid one."""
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


def key_of(*arrays: Floats | float) -> Key:
    """The inputs of some dense algebra as its key, if it is large enough to be worth sharing."""
    return arrays if max(map(np.size, arrays)) > 1e6 else None


def regularised(covariance: Floats, least: float = 0.0) -> tuple[Floats, float]:
    """The Cholesky factor of covariance + τ I, for the least τ of a ladder that works, and τ."""
    L, jitter = shared_once(
        "a Cholesky factor",
        key_of(covariance, least),
        [(covariance.shape, float), ((), float)],
        lambda: _regularised(covariance, least),
    )
    return L, float(jitter)


def has_firm_pivots(L: Floats, jitter: float = 0.0) -> bool:
    """A pivot that only just survives would magnify rounding as much as one that does not."""
    return bool(L.diagonal().min(initial=1.0) ** 2 > max(_LEAST_PIVOT, jitter / 2))


def _regularised(covariance: Floats, least: float) -> tuple[Floats, float]:
    for jitter in (least, *(10.0**power for power in range(-10, 2) if 10.0**power > least)):
        shifted = covariance.copy()
        shifted.flat[:: len(shifted) + 1] += jitter
        upper, info = linalg.lapack.dpotrf(shifted.T, lower=False, overwrite_a=True)
        if info == 0 and has_firm_pivots(upper, jitter):
            return upper.T, jitter
    raise errors.ValueError("A covariance matrix holds NaN, or is far from positive definite.")


def square_root(covariance: Floats) -> Root:
    """Factorise a symmetric matrix, which may be overwritten.

    A singular matrix has its off-diagonal entries shrunk, by at most one part in a million. If
    that is not enough, its negative eigenvalues are clipped. Pivoting would be cheaper, but on a
    symmetric mesh rounding would break its ties, and a seed would not fix the field.
    """
    matrix, triangular, change = shared_once(
        "the covariance's square root",
        key_of(covariance),
        [(covariance.shape, float), ((), bool), ((), float)],
        lambda: _square_root(covariance),
    )
    return Root(matrix, bool(triangular), float(change))


def _square_root(covariance: Floats) -> Root:
    n, variances = len(covariance), covariance.diagonal().copy()
    for shrinkage in SHRINKAGES:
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
