"""The matrix A C Aᵀ of an interior-point iteration, where C has a 3 × 3 block for each cone."""

import itertools

import numpy as np
from scipy import sparse

from sfem_fenicsx.linalg.orderings import by_metis, by_planes
from sfem_fenicsx.linalg.products import SharedMatrix
from sfem_fenicsx.linalg.symbolic import Symbolic
from sfem_fenicsx.runtime.arrays import Floats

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
        self.symbolic = Symbolic(reach @ reach.T, (by_metis, lambda g: by_planes(g, positions)))
        self.order = np.argsort(self.symbolic.place)
        self.matrix = A = matrix[self.order]
        A.sum_duplicates()  # SciPy would otherwise sort it in place later, under the kernels.
        self.forces, self.strains = SharedMatrix(A), SharedMatrix(A.T)

        by_cone, terms = [sparse.csr_array(A[:, k::3].T) for k in range(3)], []
        for a, b in itertools.product(range(3), repeat=2):
            left = by_cone[a].tocoo()
            right = by_cone[b][left.row].tocoo()
            i, j, lower = left.col[right.row], right.col, left.col[right.row] >= right.col
            factor = 6 * left.row[right.row] + a + b + (min(a, b) > 0)
            products = left.data[right.row] * right.data * (1 + _SHIFT * (i == j))
            terms.append([x[lower] for x in (i, j, factor, products)])
        i, j, factors, products = map(np.concatenate, zip(*terms, strict=True))
        self.entries, rows = np.unique(self.symbolic.position(i, j), return_inverse=True)
        self.diagonal = np.unique(rows[i == j])
        shape = len(self.entries), 2 * A.shape[1]
        self.assemble = SharedMatrix(sparse.csr_array((products, (rows, factors)), shape))
