"""The matrix A C Aᵀ of an interior-point iteration, where C has a 3 × 3 block for each cone."""

import numpy as np
from scipy import sparse

from sfem_fenicsx.linalg.orderings import by_metis, by_planes
from sfem_fenicsx.linalg.products import SharedMatrix
from sfem_fenicsx.linalg.symbolic import Symbolic
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.runtime.caches import kernel

_SHIFT = 1e-14  # relative, on the diagonal. Lower-bound rows are dependent where two lines cross.


class NormalEquations:
    """The data that depend on A alone. Rows are numbered in the order of elimination.

    Args:
        matrix: The equilibrium matrix A.
        positions: The coordinates of each row of A.

    Attributes:
        symbolic: The symbolic factorisation of the sparsity pattern.
        order: The row indices of A, in the order of elimination.
        matrix: The matrix A, with its rows in that order.
        forces: Multiplies by A.
        strains: Multiplies by Aᵀ.
        assemble: Maps the entries 00, 01, 02, 11, 12 and 22 of each block of C to the entries of
            the lower triangle of A C Aᵀ.
        entries: The position in the factor of each entry of the lower triangle.
        diagonal: Which of the entries are on the diagonal.
    """

    def __init__(self, matrix: sparse.csr_array, positions: Floats) -> None:
        reach = abs(matrix[:, ::3]) + abs(matrix[:, 1::3]) + abs(matrix[:, 2::3])
        pattern = reach @ reach.T
        self.symbolic = Symbolic(pattern, (by_metis, lambda g: by_planes(g, positions)))
        self.order = np.argsort(self.symbolic.place)
        self.matrix = A = matrix[self.order]
        A.sum_duplicates()  # SciPy would otherwise sort it in place later, under the kernels.
        self.forces, self.strains = SharedMatrix(A), SharedMatrix(A.T)

        lower = sparse.tril(pattern[self.order][:, self.order], format="coo")
        places = self.symbolic.position(lower.row, lower.col)
        by_place = np.argsort(places)
        self.entries, i, j = places[by_place], lower.row[by_place], lower.col[by_place]
        self.diagonal = np.flatnonzero(i == j)
        starts = np.zeros(len(i) + 1, dtype=np.int64)
        _terms(A.indptr, A.indices, A.data, i, j, starts, A.indices[:0], A.data[:0])
        factors, products = np.empty(starts[-1], dtype=A.indices.dtype), np.empty(starts[-1])
        _terms(A.indptr, A.indices, A.data, i, j, starts, factors, products)
        shape = len(self.entries), 2 * A.shape[1]
        self.assemble = SharedMatrix(sparse.csr_array((products, factors, starts), shape))


@kernel
def _terms(
    indptr: Ints, indices: Ints, data: Floats, rows: Ints, columns: Ints, starts: Ints,
    factors: Ints, products: Floats,
) -> None:  # fmt: skip
    """Write each entry's weights on the blocks' entries. With no room for them, only count."""
    count, sums = 0, np.zeros(6)
    for entry in range(len(rows)):
        i, j = rows[entry], columns[entry]
        p, q = indptr[i], indptr[j]
        while p < indptr[i + 1] and q < indptr[j + 1]:
            cone, other = indices[p] // 3, indices[q] // 3
            if cone != other:
                p, q = p + (cone < other), q + (other < cone)
                continue
            while p < indptr[i + 1] and indices[p] // 3 == cone:
                for r in range(q, min(q + 3, indptr[j + 1])):
                    if indices[r] // 3 == cone:
                        a, b = indices[p] % 3, indices[r] % 3
                        sums[a + b + (min(a, b) > 0)] += data[p] * data[r]
                p += 1
            for k in range(6):
                if sums[k] and len(factors):
                    factors[count] = 6 * cone + k
                    products[count] = sums[k] * (1 + _SHIFT * (i == j))
                count, sums[k] = count + (sums[k] != 0), 0.0
        starts[entry + 1] = count
