"""Scatter shapes: the modes of a set of measured or simulated fields, as in Wolff's section 2."""

from dataclasses import dataclass

import numpy as np

from sfem_fenicsx.covariance.sites import FieldDofs
from sfem_fenicsx.expansions.base import Expansion
from sfem_fenicsx.expansions.series.truncation import Series, Truncated, inverse_roots
from sfem_fenicsx.linalg import eigen
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.parallel.mpi import summed


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ScatterShapes(Truncated):
    """The Karhunen-Loève modes of the samples' own covariance, by the method of snapshots.

    Args:
        _deviations: The samples minus their mean, with shape `(samples, local sites)`.
    """

    _deviations: Floats
    _is_distributed = True

    def _expand(self, sites: FieldDofs) -> Expansion:
        X = self._deviations / np.sqrt(len(self._deviations) - 1)
        gram = summed(sites.comm, (X * (sites.local_weights * sites.owned)) @ X.T)
        if not gram.trace() > 0:
            raise errors.ValueError("The samples are all the same, so they have no scatter.")
        # The deviations sum to zero, so n − 1 orthonormal contrasts of the n samples span them.
        contrast = np.linalg.qr(np.eye(len(X), len(X) - 1) - 1 / len(X))[0]
        X, gram, keys = contrast.T @ X, contrast.T @ gram @ contrast, np.arange(len(X) - 1)
        pencil = eigen.Pencil(gram, len(X), keys, lambda k: np.cos(np.outer(keys + 1.0, k + 0.7)))
        values, vectors = self._solve(
            lambda _: pencil, gram.trace(), "shapes that the samples have"
        )
        terms, std = X.T @ vectors.T, np.linalg.norm(X, axis=0)
        return Series(
            sites,
            terms / np.where(std > 0, std, np.inf)[:, None],
            shapes=None,
            eigenvalues=values,
            captured=values.sum() / gram.trace(),
            coefficients=terms * inverse_roots(values),
        )
