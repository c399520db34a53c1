"""A multifrontal Cholesky factorisation of a single matrix, with LAPACK on its fronts."""

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from sfem_fenicsx.linalg import lanes
from sfem_fenicsx.linalg.regularity import are_regular
from sfem_fenicsx.linalg.substitution import substitute
from sfem_fenicsx.linalg.symbolic import Symbolic
from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints
from sfem_fenicsx.runtime.caches import kernel


def factorise(symbolic: Symbolic, positions: Ints, entries: Floats) -> Floats | None:
    """The panels of the Cholesky factor, or None if the matrix is not positive definite.

    Args:
        symbolic: The symbolic factorisation.
        positions: The positions of the lower-triangle entries, from `symbolic.position`.
        entries: The values of those entries.
    """
    fronts, factor = symbolic.fronts, np.zeros(symbolic.factor_size)
    factor[positions] = entries
    widths, borders = np.diff(fronts.columns).tolist(), fronts.border_start.tolist()
    starts, sibling = fronts.panel_start.tolist(), fronts.sibling.tolist()
    updates: dict[int, Floats] = {}
    for front, (k, child) in enumerate(zip(widths, fronts.first_child.tolist(), strict=True)):
        panel = factor[starts[front] : starts[front + 1]].reshape(-1, k)
        update = np.zeros((len(panel) - k,) * 2)
        while child >= 0:
            rows = fronts.in_parent[borders[child] : borders[child + 1]]
            _extend_add(updates.pop(child), rows, panel, update)
            child = sibling[child]
        # LAPACK sees the transposes of these arrays, and works in them in place.
        top, rest = panel[:k].T, panel[k:].T
        if lapack.dpotrf(top, lower=False, overwrite_a=True)[1]:
            return None
        if len(update):
            blas.dtrsm(1.0, top, rest, trans_a=True, overwrite_b=True)
            blas.dsyrk(-1.0, rest, beta=1.0, c=update.T, trans=True, overwrite_c=True)
            updates[front] = update
    return factor


class SharedFactor:
    """The factors of one matrix, used to solve every lane. See `factorise` for the arguments."""

    width = lanes.WIDTH

    def __init__(self, symbolic: Symbolic, positions: Ints) -> None:
        self.symbolic, self.positions = symbolic, positions
        self._factor: Floats | None = None

    def factorise(self, entries: Floats) -> bool:
        """Factorise, and return whether the matrix is positive definite beyond rounding error."""
        self._factor = None
        if (factor := factorise(self.symbolic, self.positions, entries)) is None:
            return False
        diagonal = diagonal_positions(self.symbolic)
        factor[diagonal] = 1 / factor[diagonal]
        self._factor, own = factor, entries[np.searchsorted(self.positions, diagonal), None]
        return bool(are_regular(self.solve, own, self.width)[0])

    def release(self) -> Floats:
        """Return the factor, with reciprocals on its diagonal, and drop the reference to it."""
        factor, self._factor = self._factor, None
        assert factor is not None
        return factor

    def solve(self, x: Floats) -> Bools:
        """Replace `x` by the solutions, and return True for every lane."""
        substitute(self.symbolic.fronts, self._factor, x)
        return np.ones(self.width, dtype=bool)


def diagonal_positions(symbolic: Symbolic) -> Ints:
    """The positions of the diagonal entries in the panels."""
    places = np.arange(len(symbolic.place))
    return symbolic.position(places, places)


def as_sparse(symbolic: Symbolic, factor: Floats) -> sparse.csr_array:
    """The factor with its rows and columns in the original order, in which it is not triangular."""
    fronts, n = symbolic.fronts, len(symbolic.place)
    original = np.argsort(symbolic.place).astype(np.int32)
    rows, data, counts = [], [], []
    for front in range(len(fronts.sibling)):
        own = np.arange(*fronts.columns[front : front + 2])
        border = fronts.border[slice(*fronts.border_start[front : front + 2])]
        columns = factor[slice(*fronts.panel_start[front : front + 2])].reshape(-1, len(own)).T
        kept = columns != 0
        rows.append(np.broadcast_to(original[np.append(own, border)], kept.shape)[kept])
        data.append(columns[kept])
        counts.append(kept.sum(axis=1))
    starts = np.append(0, np.cumsum(np.concatenate(counts)))
    starts = starts.astype(np.int32 if starts[-1] < 2**31 else np.int64)
    L = sparse.csr_array(
        sparse.csc_array((np.concatenate(data), np.concatenate(rows), starts), (n, n))
    )
    return sparse.csr_array((L.data, original[L.indices], L.indptr), shape=(n, n))


@kernel
def _extend_add(child: Floats, rows: Ints, panel: Floats, update: Floats) -> None:
    k = panel.shape[1]
    split = int(np.searchsorted(rows, k))
    for i in range(len(rows)):
        for j in range(min(i + 1, split)):
            panel[rows[i], rows[j]] += child[i, j]
        for j in range(split, i + 1):
            update[rows[i] - k, rows[j] - k] += child[i, j]
