"""A multifrontal Cholesky factorisation of several matrices with the same sparsity pattern."""

import numpy as np

from sfem_fenicsx.linalg import lanes
from sfem_fenicsx.linalg.dense import factor_panel, subtract_outer
from sfem_fenicsx.linalg.regularity import SINGULAR_BELOW, are_regular
from sfem_fenicsx.linalg.single import diagonal_positions
from sfem_fenicsx.linalg.substitution import backward, forward, forward_front, substitute
from sfem_fenicsx.linalg.symbolic import Fronts, Symbolic
from sfem_fenicsx.linalg.vectors import is_zero, load, prefetch, store, zero_of
from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints
from sfem_fenicsx.runtime.caches import inlined


class EnsembleCholesky:
    """Factorises one matrix in each SIMD lane, independently of the other lanes.

    Args:
        symbolic: The symbolic factorisation. Unknowns are numbered by `symbolic.place`.
        positions: The positions of the lower-triangle entries, from `symbolic.position`, in
            increasing order.
        width: The number of lanes.
    """

    def __init__(self, symbolic: Symbolic, positions: Ints, width: int) -> None:
        self.symbolic, self.width, self._positions = symbolic, width, positions.astype(np.uint32)
        self._fronts = symbolic.fronts
        self._entry_start = np.searchsorted(positions, symbolic.fronts.panel_start)
        self._factor = lanes.zeros(symbolic.factor_size, width)
        self._stack = lanes.zeros(symbolic.stack_size, width)
        self._scratch = lanes.zeros(int(np.diff(symbolic.fronts.columns).max()) + 1, width)

    @staticmethod
    def bytes_for(symbolic: Symbolic, width: int) -> int:
        """The memory that the factors and the stack of updates need, in bytes."""
        return 8 * width * (symbolic.factor_size + symbolic.stack_size)

    def another(self) -> "EnsembleCholesky":
        """A new solver for the same pattern, with separate storage for its factors."""
        return EnsembleCholesky(self.symbolic, self._positions, self.width)

    def solve_only_for(self, unknowns: Ints | None) -> None:
        """Make `factor_and_solve` compute only these unknowns, or all unknowns if given None.

        An unknown depends only on its own front and that front's ancestors. Every other panel is
        overwritten by the next, so the work stays in the cache. `solve` needs all panels.
        """
        self._fronts = self.symbolic.fronts if unknowns is None else self.symbolic.above(unknowns)

    def factor_and_solve(self, entries: Floats, x: Floats) -> Bools:
        """Factorise, and replace the right-hand sides `x` by the solutions.

        Args:
            entries: The lower-triangle entries, with shape `(entries, width)`.
            x: The right-hand sides, with shape `(unknowns or more, width)`.

        Returns:
            Whether each lane's matrix is positive definite, beyond rounding.
        """
        self.factor_and_forward(entries, x)
        self.backward(x)
        # Diagonal entry / pivot is a few for most pivots, and above 1e10 for one of a singular K.
        loss, size = self._scratch[0], len(self.symbolic.place)
        self._valid = loss < 1e7 + 1e3 * size
        if (suspect := ~self._valid & (loss * SINGULAR_BELOW < 1)).any():
            if self._fronts is not self.symbolic.fronts:
                self.solve_only_for(None)
                self.factor_and_forward(entries, np.zeros_like(x))
            diagonal = entries[np.searchsorted(self._positions, diagonal_positions(self.symbolic))]
            self._valid |= suspect & are_regular(self.solve, diagonal, self.width)
        return self._valid

    def solve(self, x: Floats) -> Bools:
        """Replace `x` by the solutions with the last factors, and return which lanes are valid."""
        self.substitute(x)
        return self._valid

    def factor_and_forward(self, entries: Floats, x: Floats, y: Floats | None = None) -> None:
        """Factorise as L Lᵀ, with no check. Replace `x` by L⁻¹ x, and `y`, if given, by L⁻¹ y."""
        matrix = entries, self._positions, self._entry_start
        work = self._factor, self._stack, self._scratch
        y = x[:0] if y is None else y
        _factor(self._fronts, self.symbolic.fronts.panel_start, *matrix, *work, x, y)

    def substitute(self, x: Floats) -> None:
        """Replace `x` by the solutions, with no check."""
        substitute(self.symbolic.fronts, self._factor, x)

    def forward(self, x: Floats) -> None:
        """Replace `x` by L⁻¹ x."""
        forward(self.symbolic.fronts, self._factor, x)

    def backward(self, x: Floats) -> None:
        """Replace `x` by L⁻ᵀ x."""
        backward(self._fronts, self._factor, x)


@lanes.kernel
def _factor(
    fronts: Fronts,
    whole_start: Ints,
    entries: Floats,
    positions: Ints,
    entry_start: Ints,
    factor: Floats,
    stack: Floats,
    scratch: Floats,
    x: Floats,
    y: Floats,
) -> None:
    """Factorise and substitute forward. `scratch[0]` gets the sum of diagonal entry / pivot.

    `positions` index the whole factor, whose panels start at `whole_start`.
    """
    zero = loss = zero_of(x)
    for front in range(len(fronts.sibling)):
        k = fronts.columns[front + 1] - fronts.columns[front]
        r = fronts.border_start[front + 1] - fronts.border_start[front]
        panel, update = fronts.panel_start[front], fronts.update_start[front]
        for at in range(panel, panel + (k + r) * k):
            store(factor, at, zero)
            prefetch(factor, at, 1)
        shift = panel - whole_start[front]
        for entry in range(np.uint64(entry_start[front]), np.uint64(entry_start[front + 1])):
            store(factor, np.int64(positions[entry]) + shift, load(entries, entry))
            prefetch(entries, entry, 1)
        for j in range(k):
            store(scratch, j, load(factor, panel + j * k + j))
        add_children(fronts, front, stack, factor, panel, k, 0, k)
        factor_panel(factor, panel, k + r, k)
        is_loaded = False
        for j in range(k):
            is_loaded |= not is_zero(load(x, fronts.columns[front] + j))
            reciprocal = load(factor, panel + j * k + j)
            loss = loss + load(scratch, j) * reciprocal * reciprocal
        if is_loaded:
            forward_front(fronts, front, factor, x)
        if len(y):
            forward_front(fronts, front, factor, y)
        subtract_outer(stack, update, r, r, r, factor, factor, panel + k * k, k, k, False)
        add_children(fronts, front, stack, stack, update - k * r - k, r, k, k + r)
    store(scratch, 0, loss)


@inlined
def add_children(
    fronts: Fronts, front: int, stack: Floats, to: Floats, start: int, stride: int, low: int,
    high: int,
) -> None:  # fmt: skip
    """Add the columns of the children's updates that are columns `low` to `high` of the front."""
    rows = fronts.in_parent
    child = fronts.first_child[front]
    while child >= 0:
        base, stop = fronts.border_start[child], fronts.border_start[child + 1]
        first, sign = base, fronts.sign[front] * fronts.sign[child]
        while first < stop and rows[first] < low:
            first += 1
        end = first
        while end < stop and rows[end] < high:
            end += 1
        for i in range(first, stop):
            source = fronts.update_start[child] + (i - base) * (stop - base) - base
            target = start + rows[i] * stride
            for j in range(np.uint64(first), np.uint64(min(end, i + 1))):
                at = target + rows[j]
                store(to, at, load(to, at) + sign * load(stack, source + np.int64(j)))
        child = fronts.sibling[child]
