"""The eigenproblem Wᵀ C W c = λ B c with a diagonal B, condensed to the size of C.

With L Lᵀ = W B⁻¹ Wᵀ, the columns of B⁻¹ Wᵀ L⁻ᵀ are B-orthonormal, and span every mode whose
eigenvalue is not zero. In that basis the problem is Lᵀ C L v = λ v. So the eigensolver needs no
vector of the mesh's size, and no communication.
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import blas, lapack

from sfem_fenicsx.runtime.arrays import Floats, Ints, chunks
from sfem_fenicsx.runtime.parallel.mpi import summed

MOST_PER_ROW = 16
"""The most entries that L may have per local row of Wᵀ. Every rank holds all of L."""

_SHIFT = 1e-13  # relative diagonal shift, for splines that are linearly dependent on the cells


class Condensed:
    """The banded Cholesky factor L of W B⁻¹ Wᵀ.

    Attributes:
        splines: The column of Wᵀ that each row of L stands for.
    """

    def __init__(self, band: Floats, splines: Ints, total: int) -> None:
        self._band, self.splines, self._total = band, splines, total

    def to_grid(self, v: Floats) -> Floats:
        """Return L v, which equals W c."""
        integrals = np.zeros(self._total)
        integrals[self.splines] = blas.dtbmv(len(self._band) - 1, self._band, v, lower=1)
        return integrals

    def product(self, C: Callable[[Floats], Floats], v: Floats) -> Floats:
        """Return Lᵀ C L v."""
        convolved = C(self.to_grid(v))[self.splines]
        return blas.dtbmv(len(self._band) - 1, self._band, convolved, lower=1, trans=1)

    def projected(self, integrals: Floats) -> Floats:
        """Return the projection v of each vector c, given the columns W c."""
        return lapack.dtbtrs(self._band, integrals[self.splines], uplo="L")[0]

    def coefficients(self, vectors: Floats) -> Floats:
        """Return the columns L⁻ᵀ v for the rows v. Multiplying them by Wᵀ gives B c."""
        columns = np.zeros((self._total, len(vectors)))
        columns[self.splines] = lapack.dtbtrs(self._band, vectors.T, uplo="L", trans="T")[0]
        return columns


def condensed(
    comm: MPI.Comm, Wt: sparse.csr_array, masses: Floats, shape: tuple[int, ...], least: int
) -> Condensed | None:
    """Return the factor L, or None if it would not be small compared with the mesh. Collective.

    Args:
        comm: The ranks that share the rows.
        Wt: This rank's rows of Wᵀ, none of them empty.
        masses: This rank's part of the diagonal of B.
        shape: The shape of the grid of splines.
        least: The smallest number of rows for which L is useful.
    """
    parts = list(chunks(len(masses), 5e4))
    used = np.zeros(Wt.shape[1])
    used[Wt.indices] = 1.0
    # The band is narrowest if the longest axis runs slowest.
    splines = np.arange(len(used)).reshape(shape).transpose(np.argsort(shape)[::-1]).ravel()
    splines = splines[summed(comm, used)[splines] > 0]
    place, width = np.zeros(len(used), dtype=np.int32), 0
    place[splines] = np.arange(len(splines))
    for part in parts:
        rows = Wt[part]
        ends = (f.reduceat(place[rows.indices], rows.indptr[:-1]) for f in (np.maximum, np.minimum))
        width = max(width, int(np.subtract(*ends).max()))
    width, room = comm.allreduce(width, max), MOST_PER_ROW * comm.allreduce(len(masses)) / comm.size
    if len(splines) < least or (width + 1) * len(splines) > room:
        return None
    band = np.zeros((len(splines), width + 1))
    for part in parts:
        rows = Wt[part]
        gram = sparse.coo_array(rows.T @ (sparse.diags_array(1 / masses[part]) @ rows))
        i, j = place[gram.row], place[gram.col]
        band[j[i >= j], (i - j)[i >= j]] += gram.data[i >= j]
    band = summed(comm, band).T
    band[0] *= 1 + _SHIFT
    band, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
    return None if comm.allreduce(failed != 0, MPI.LOR) else Condensed(band, splines, len(used))


def orthonormalise(comm: MPI.Comm, columns: Floats, masses: Floats) -> None:
    """Make each column B-orthonormal to those before it, in place. Collective."""
    parts, size = list(chunks(len(columns), 1e6 / columns.shape[1])), columns.shape[1]
    gram = np.zeros((size, size))
    for part in parts:
        gram += (columns[part] * masses[part, None]).T @ columns[part]
    root = linalg.cholesky(summed(comm, gram) + _SHIFT * np.eye(size))
    inverse = linalg.solve_triangular(root, np.eye(size))
    for part in parts:
        columns[part] = columns[part] @ inverse
