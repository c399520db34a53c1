"""Fill-reducing elimination orders, by nested dissection of a graph without self-loops."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.runtime.caches import kernel

_LEAF = 8


def by_metis(graph: sparse.csr_array) -> Ints:
    """METIS's order, through PETSc. A second METIS in the process would clash with PETSc's."""
    n = graph.shape[0]
    if not graph.nnz:
        return np.arange(n)
    full = sparse.csr_array(graph + sparse.eye_array(n))
    arrays = (full.indptr.astype(PETSc.IntType), full.indices.astype(PETSc.IntType), full.data)
    A = PETSc.Mat().createAIJWithArrays((n, n), arrays, comm=PETSc.COMM_SELF)
    rows, columns = A.getOrdering("metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd")
    order = rows.getIndices().astype(np.int64)
    for item in (rows, columns, A):
        item.destroy()
    return order


def by_planes(graph: sparse.csr_array, x: Floats) -> Ints:
    """Bisect the vertices at positions x recursively, by the axis with the smallest separator.

    This order gives less fill than METIS on a regular mesh, and is the same on every installation.
    """
    n = len(x)
    part, key, slack = np.zeros(n, dtype=np.int64), np.zeros(n, dtype=np.int64), 1e-9 * np.ptp(x)
    for _ in range(39):  # The key has one digit of base three for each level.
        sizes = np.bincount(part + 1)
        part[sizes[part + 1] <= _LEAF] = -1
        if not len(active := np.flatnonzero(part >= 0)):
            break
        _, own, sizes = np.unique(part[active], return_inverse=True, return_counts=True)
        fewest, digit = np.full(len(sizes), np.inf), np.full(len(active), 2)
        for along in x[active].T:
            medians = along[np.lexsort((along, own))[np.cumsum(sizes) - (sizes + 1) // 2]]
            left = np.zeros(n, dtype=bool)
            left[active] = along < medians[own] - slack
            side = _sides(graph.indptr, graph.indices, left)[active]
            cut = np.where(np.bincount(own, side == 0), np.bincount(own, side == 2), np.inf)
            digit = np.where((cut < fewest)[own], side, digit)
            fewest = np.minimum(fewest, cut)
        key *= 3
        key[active] += digit
        part[active] = np.where(digit < 2, 2 * own + digit, -1)
    return np.argsort(key, kind="stable")


@kernel
def _sides(indptr: Ints, indices: Ints, left: Ints) -> Ints:
    """Label each vertex: 0 in the left part, 2 for that part's neighbours, and 1 for the rest."""
    side = np.full(len(left), 1)
    for vertex in np.nonzero(left)[0]:
        side[vertex] = 0
        for other in indices[indptr[vertex] : indptr[vertex + 1]]:
            if not left[other]:
                side[other] = 2
    return side
