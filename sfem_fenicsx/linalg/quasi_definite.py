"""L D Lᵀ for symmetric quasi-definite matrices, [[A, Bᵀ], [B, −C]], one matrix per lane.

Where A and C are positive definite, the factors exist in any order of elimination (Vanderbei, 1995,
"Symmetric quasidefinite matrices"). A diagonal of C that is too small is raised, and refinement
then recovers the solution of the matrix as it was given.
"""

import functools
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from sfem_fenicsx.linalg import lanes
from sfem_fenicsx.linalg.cholesky import EnsembleCholesky
from sfem_fenicsx.linalg.products import SymmetricPattern, dots
from sfem_fenicsx.linalg.regularity import are_regular, noise
from sfem_fenicsx.linalg.symbolic import Symbolic
from sfem_fenicsx.linalg.vectors import load, prefetch, store
from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints

LEAST_DIAGONAL = 1e-8
"""The lower limit on the diagonal of C, as a fraction of the diagonal of B A⁻¹ Bᵀ.

The value balances the perturbation of the matrix against the rounding error that it prevents.
"""

TOLERANCE = 1e-14
"""The residual's size relative to the solution, with the matrix scaled to a unit diagonal."""

_MAX_REFINEMENTS = 6
_SUSPECT = 1e11  # A scaled solution this many times larger than its load suggests singularity.


class EnsembleLDL:
    """Factorises one matrix in each lane, and checks each lane's residuals.

    A lane that fails the check is factorised again alone, with pivoting.

    Args:
        symbolic: The symbolic factorisation, with the signs of the pivots.
        positions: The positions of the lower-triangle entries, in increasing order.
        rows: The row of each entry, in elimination order.
        columns: The column of each entry, in elimination order.
        width: The number of lanes.
    """

    def __init__(
        self, symbolic: Symbolic, positions: Ints, rows: Ints, columns: Ints, width: int
    ) -> None:
        self.another = functools.partial(EnsembleLDL, symbolic, positions, rows, columns, width)
        self.width, self._factors = width, EnsembleCholesky(symbolic, positions, width)
        self._rows, self._columns, self._product = rows, columns, SymmetricPattern(rows, columns)
        self._signs = signs = symbolic.fronts.sign.repeat(np.diff(symbolic.fronts.columns))
        self._diagonal = np.flatnonzero(rows == columns)
        self._signed = lanes.zeros(len(rows), width)
        self._load, self._residual = lanes.zeros(2, len(signs), width)
        self._pivoted: dict[int, Callable[[Floats], Floats]] = {}  # SuperLU's solve, by lane
        self._may_pivot = True

    def is_suited(self, entries: Floats) -> bool:
        """Whether a matrix with these entries can be factorised accurately without pivoting."""
        self._may_pivot = False
        alike = entries[:, None].repeat(self.width, axis=1)
        suited = self.factor_and_solve(alike, np.zeros_like(self._load)).all()
        self._may_pivot = True
        return bool(suited)

    @np.errstate(all="ignore")
    def factor_and_solve(self, entries: Floats, x: Floats) -> Bools:
        """Factorise, replace `x` by the solutions, and return which lanes are non-singular.

        The entries must stay as they are until the last `solve`.
        """
        self._entries, self._pivoted, signed = entries, {}, self._signed
        diagonal, schur = entries[self._diagonal] * self._signs[:, None], np.zeros_like(self._load)
        _apply_signs(self._rows, self._columns, self._signs, entries, 1 / diagonal, signed, schur)
        signed[self._diagonal] = np.maximum(diagonal, LEAST_DIAGONAL * schur)
        self._scales = np.abs(diagonal) + np.abs(schur)
        self._roots = np.sqrt(self._scales)
        self._factors.factor_and_forward(signed, np.zeros_like(schur))
        # A self-equilibrated load would hide a singular matrix, so a random load is solved first.
        self._valid, self._checked = np.ones((2, self.width), dtype=bool)
        self._inexact = ~self._valid
        self.solve(probe := noise(self._scales, self.width))
        bounded = _norms(probe * self._roots) < _SUSPECT * len(probe) ** 0.5
        for lane in np.flatnonzero(~bounded):
            self._pivot(int(lane))
        self._checked[:] = True
        return self.solve(x)

    @np.errstate(all="ignore")
    def solve(self, x: Floats) -> Bools:
        """Replace `x` by the solutions with the last factors, and return which lanes are valid.

        Once a lane has solved for both the random load and a real load without refinement, its
        residuals are not checked again.
        """
        x = x[: len(self._load)]
        if self._pivoted or self._checked.any():
            self._load[:] = x
        self._factors.substitute(x)
        if self._checked.any():
            for lane in np.flatnonzero(self._refine(x)).tolist():
                self._pivot(lane)
            self._checked &= self._valid & (self._inexact | (dots(x, x) == 0))
        for lane, factors in self._pivoted.items():
            x[:, lane] = factors(self._load[:, lane])
        return self._valid

    def _refine(self, x: Floats) -> Bools:
        """Apply iterative refinement to the checked lanes, and return the unconverged lanes."""
        left, r = self._checked & self._valid, self._residual
        left[list(self._pivoted)] = False
        for count in range(_MAX_REFINEMENTS + 1):
            self._product(self._entries, x, r)
            r -= self._load
            left &= ~(_norms(r / self._roots) <= TOLERANCE * _norms(x * self._roots))
            if not left.any() or count == _MAX_REFINEMENTS:
                break
            self._inexact |= left
            self._factors.substitute(r)
            np.subtract(x, r, out=x, where=left)
        return left

    def _pivot(self, lane: int) -> None:
        """Factorise one lane with SuperLU, or mark it as singular."""
        if lane in self._pivoted or not self._valid[lane]:
            return
        roots, i, j = self._roots[:, lane], self._rows, self._columns
        lower = sparse.csc_array((self._entries[:, lane] / (roots[i] * roots[j]), (i, j)))
        self._valid[lane] = False
        if not self._may_pivot or not np.isfinite(lower.data).all():
            return
        try:
            inverse = splu(sparse.csc_array(lower + sparse.tril(lower, -1).T)).solve
        except RuntimeError:  # a pivot of zero
            return
        if are_regular(lambda x: np.copyto(x, inverse(x)), np.ones((len(roots), 1)), 1)[0]:
            self._valid[lane], self._pivoted[lane] = True, lambda b: inverse(b / roots) / roots


def _norms(x: Floats) -> Floats:
    return np.sqrt(dots(x, x))


@lanes.kernel
def _apply_signs(
    rows: Ints, columns: Ints, signs: Floats, entries: Floats, reciprocals: Floats, signed: Floats,
    schur: Floats,
) -> None:  # fmt: skip
    """Multiply each entry by its column's sign, and sum the diagonal of B diag(A)⁻¹ Bᵀ."""
    for entry in range(len(rows)):
        i, j, value = rows[entry], columns[entry], load(entries, entry)
        prefetch(entries, entry, 1)
        prefetch(signed, entry, 1)
        store(signed, entry, signs[j] * value)
        if signs[i] != signs[j]:
            negative, positive = (i, j) if signs[i] < 0 else (j, i)
            share = value * value * load(reciprocals, positive)
            store(schur, negative, load(schur, negative) + share)
