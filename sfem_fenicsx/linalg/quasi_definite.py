"""L D Lᵀ for symmetric quasi-definite matrices, [[A, Bᵀ], [B, −C]], one matrix per lane.

Where A and C are positive definite, the factors exist in any order of elimination (Vanderbei, 1995,
"Symmetric quasidefinite matrices"). A diagonal of C that is too small is raised, and refinement
then recovers the solution of the matrix as it was given.
"""

import functools

import numpy as np

from sfem_fenicsx.linalg import lanes
from sfem_fenicsx.linalg.cholesky import EnsembleCholesky
from sfem_fenicsx.linalg.products import SymmetricPattern
from sfem_fenicsx.linalg.refinement import RefinedSolver
from sfem_fenicsx.linalg.symbolic import Symbolic
from sfem_fenicsx.linalg.vectors import load, prefetch, store
from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints

LEAST_DIAGONAL = 1e-8
"""The lower limit on the diagonal of C, as a fraction of the diagonal of B A⁻¹ Bᵀ.

The value balances the perturbation of the matrix against the rounding error that it prevents.
"""


class EnsembleLDL(RefinedSolver):
    """Factorises one matrix in each lane, and checks each lane's residuals.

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
        super().__init__(rows, columns, width)
        self.another = functools.partial(EnsembleLDL, symbolic, positions, rows, columns, width)
        self._factors = EnsembleCholesky(symbolic, positions, width)
        self._product = SymmetricPattern(rows, columns)
        self._signs = symbolic.fronts.sign.repeat(np.diff(symbolic.fronts.columns))
        self._diagonal, self._signed = (
            np.flatnonzero(rows == columns),
            lanes.zeros(len(rows), width),
        )

    def _factorise(self, entries: Floats, x: Floats) -> tuple[Floats, Bools]:
        diagonal, schur = entries[self._diagonal] * self._signs[:, None], np.zeros_like(x)
        signed = self._signed
        _apply_signs(self._rows, self._columns, self._signs, entries, 1 / diagonal, signed, schur)
        signed[self._diagonal] = np.maximum(diagonal, LEAST_DIAGONAL * schur)
        self._factors.factor_and_forward(signed, np.zeros_like(x))
        self._substitute(x)
        return np.abs(diagonal) + np.abs(schur), np.ones(self.width, dtype=bool)

    def _substitute(self, x: Floats) -> None:
        self._factors.substitute(x)

    def _triangles(self) -> list[Floats]:
        return [self._entries, self._entries]

    def _multiply(self, x: Floats, out: Floats) -> None:
        self._product(self._entries, x, out)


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
