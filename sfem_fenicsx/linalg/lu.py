"""A multifrontal LU factorisation, without pivoting, of several matrices with the same pattern.

The pattern is symmetric, so L and Uᵀ both have the layout of a Cholesky factor. Every array is a
pair: one for the lower triangle of the matrix, and one for the lower triangle of its transpose.
"""

import numpy as np

from sfem_fenicsx.linalg import lanes
from sfem_fenicsx.linalg.cholesky import add_children
from sfem_fenicsx.linalg.dense import factor_panels, subtract_outer
from sfem_fenicsx.linalg.quasi_definite import LEAST_DIAGONAL
from sfem_fenicsx.linalg.refinement import RefinedSolver
from sfem_fenicsx.linalg.substitution import backward, forward, forward_front
from sfem_fenicsx.linalg.symbolic import Fronts, Symbolic
from sfem_fenicsx.linalg.vectors import load, prefetch, store, zero_of
from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints
from sfem_fenicsx.runtime.caches import inlined


class EnsembleLU:
    """Factorises one matrix in each SIMD lane. The caller must check the solutions.

    Args:
        symbolic: The symbolic factorisation. Unknowns are numbered by `symbolic.place`.
        positions: The positions of the lower-triangle entries, in increasing order.
        rows: The row of each of those entries.
        columns: The column of each of those entries.
        width: The number of lanes.
        rank: For each unknown, the rank of its field by size. A smaller field, such as a pressure,
            may have zeros on the diagonal. They are replaced by a small fraction of the diagonal of
            its Schur complement.

    Attributes:
        loss: For each lane, the sum of the squares of diagonal entry / pivot in the last factors.
    """

    def __init__(
        self, symbolic: Symbolic, positions: Ints, rows: Ints, columns: Ints, width: int, rank: Ints
    ) -> None:
        self.symbolic, self.width, self._positions = symbolic, width, positions.astype(np.uint32)
        self._diagonal, self.is_mixed = np.flatnonzero(rows == columns), bool(np.ptp(rank))
        coupled = np.flatnonzero(rank[rows] != rank[columns])
        i, j = rows[coupled], columns[coupled]
        self._couplings = coupled, *np.where(rank[i] < rank[j], [i, j], [j, i])
        self._entry_start = np.searchsorted(positions, symbolic.fronts.panel_start)
        self._factors = lanes.zeros(2, symbolic.factor_size, width)
        self._stacks = lanes.zeros(2, symbolic.stack_size, width)
        self._scratch = lanes.zeros(int(np.diff(symbolic.fronts.columns).max()) + 1, width)
        self.loss = self._scratch[0]

    @np.errstate(all="ignore")
    def diagonals(self, entries: Floats) -> tuple[Floats, Floats]:
        """The diagonal, and Σ aᵢⱼ aⱼᵢ / aⱼⱼ over the unknowns j that rank above i."""
        diagonal = entries.take(self._diagonal, axis=0)
        schur = np.zeros_like(diagonal)
        if self.is_mixed:
            reciprocals = np.where(diagonal == 0, 0.0, 1 / diagonal)
            _schur_diagonal(*self._couplings, *np.split(entries, 2), reciprocals, schur)
        return diagonal, schur

    def factor_and_solve(self, entries: Floats, x: Floats) -> Bools:
        """Factorise, replace `x` by the solutions, and return the lanes that have no zero pivot.

        Args:
            entries: The lower triangles of the matrix and then of its transpose, with shape `(2 ×
                positions, width)`. The second diagonal is not read.
            x: The right-hand sides, with shape `(unknowns or more, width)`.
        """
        if self.is_mixed:
            diagonal, schur = self.diagonals(entries)
            least = -LEAST_DIAGONAL * schur
            entries[self._diagonal] = np.where(np.abs(diagonal) < np.abs(least), least, diagonal)
        matrix = *np.split(entries, 2), self._positions, self._entry_start
        _factor(self.symbolic.fronts, *matrix, *self._factors, *self._stacks, self._scratch, x)
        if self.is_mixed:
            entries[self._diagonal] = diagonal
        backward(self.symbolic.fronts, self._factors[1], x)
        return np.isfinite(self.loss)

    def solve(self, x: Floats) -> Bools:
        """Replace `x` by the solutions with the last factors, and return which lanes are valid."""
        forward(self.symbolic.fronts, self._factors[0], x)
        backward(self.symbolic.fronts, self._factors[1], x)
        return np.isfinite(self.loss)


class CheckedLU(RefinedSolver):
    """An `EnsembleLU` whose residuals are checked, with a pivoting solver behind it."""

    def __init__(self, factors: EnsembleLU, rows: Ints, columns: Ints) -> None:
        super().__init__(rows, columns, factors.width)
        self._factors, self._pattern = factors, (rows.astype(np.uint32), columns.astype(np.uint32))

    def _factorise(self, entries: Floats, x: Floats) -> tuple[Floats, Bools]:
        diagonal, schur = self._factors.diagonals(entries)
        self._factors.factor_and_solve(entries, x)
        # Rounding leaves a singular matrix with a pivot of about 1e-16 times its diagonal entry.
        return np.abs(diagonal) + np.abs(schur), self._factors.is_mixed | ~(
            self._factors.loss < 1e14
        )

    def _substitute(self, x: Floats) -> None:
        self._factors.solve(x)

    def _triangles(self) -> list[Floats]:
        return np.split(self._entries, 2)

    def _multiply(self, x: Floats, out: Floats) -> None:
        _multiply(*self._pattern, *self._triangles(), x, out)


@lanes.kernel
def _multiply(
    rows: Ints, columns: Ints, lower: Floats, upper: Floats, x: Floats, out: Floats
) -> None:
    for i in range(len(out)):
        store(out, i, 0.0)
    for entry in range(len(rows)):
        i, j = rows[entry], columns[entry]
        prefetch(lower, entry, 1)
        prefetch(upper, entry, 1)
        store(out, i, load(out, i) + load(lower, entry) * load(x, j))
        if i != j:
            store(out, j, load(out, j) + load(upper, entry) * load(x, i))


@lanes.kernel
def _schur_diagonal(
    entries: Ints, minor: Ints, major: Ints, lower: Floats, upper: Floats, reciprocals: Floats,
    schur: Floats,
) -> None:  # fmt: skip
    for k in range(len(entries)):
        term = load(lower, entries[k]) * load(upper, entries[k]) * load(reciprocals, major[k])
        store(schur, minor[k], load(schur, minor[k]) + term)


@lanes.kernel
def _factor(
    fronts: Fronts, lower: Floats, upper: Floats, positions: Ints, entry_start: Ints, left: Floats,
    right: Floats, left_stack: Floats, right_stack: Floats, scratch: Floats, x: Floats,
) -> None:  # fmt: skip
    """Write L and Uᵀ into `left` and `right`, and L⁻¹ x into x. `scratch[0]` gets the loss."""
    loss = zero_of(x)
    for front in range(len(fronts.sibling)):
        k = fronts.columns[front + 1] - fronts.columns[front]
        r = fronts.border_start[front + 1] - fronts.border_start[front]
        panel, update = fronts.panel_start[front], fronts.update_start[front]
        _fill_panel(fronts, front, lower, positions, entry_start, left)
        _fill_panel(fronts, front, upper, positions, entry_start, right)
        for j in range(k):
            store(scratch, j, load(left, panel + j * k + j))
        add_children(fronts, front, left_stack, left, panel, k, 0, k)
        add_children(fronts, front, right_stack, right, panel, k, 0, k)
        factor_panels(left, right, panel, k + r, k)
        for j in range(k):
            ratio = load(scratch, j) * load(left, panel + j * k + j)
            loss = loss + ratio * ratio
        forward_front(fronts, front, left, x)
        subtract_outer(left_stack, update, r, r, r, left, right, panel + k * k, k, k, False)
        add_children(fronts, front, left_stack, left_stack, update - k * r - k, r, k, k + r)
        subtract_outer(right_stack, update, r, r, r, right, left, panel + k * k, k, k, False)
        add_children(fronts, front, right_stack, right_stack, update - k * r - k, r, k, k + r)
    store(scratch, 0, loss)


@inlined
def _fill_panel(
    fronts: Fronts, front: int, entries: Floats, positions: Ints, entry_start: Ints, factor: Floats
) -> None:
    for at in range(fronts.panel_start[front], fronts.panel_start[front + 1]):
        store(factor, at, 0.0)
        prefetch(factor, at, 1)
    for entry in range(np.uint64(entry_start[front]), np.uint64(entry_start[front + 1])):
        store(factor, positions[entry], load(entries, entry))
        prefetch(entries, entry, 1)
