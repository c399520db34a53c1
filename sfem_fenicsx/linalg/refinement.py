"""Make factors without pivoting trustworthy: check each residual, refine, and else pivot."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from sfem_fenicsx.linalg import lanes
from sfem_fenicsx.linalg.products import dots
from sfem_fenicsx.linalg.regularity import are_regular, noise
from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints

TOLERANCE = 1e-14
"""The residual's size relative to the solution, with the matrix scaled to a unit diagonal."""

_MAX_REFINEMENTS = 6
_SUSPECT = 1e11  # A scaled solution this many times larger than its load suggests singularity.


class RefinedSolver(ABC):
    """Solves one system in each lane. A lane whose residual stays large is solved by SuperLU.

    Args:
        rows: The row of each entry of the lower triangle, in elimination order.
        columns: The column of each such entry.
        width: The number of lanes.
    """

    def __init__(self, rows: Ints, columns: Ints, width: int) -> None:
        self._rows, self._columns, self.width = rows, columns, width
        self._load, self._residual = lanes.zeros(2, int(rows.max()) + 1, width)
        self._pivoted: dict[int, Callable[[Floats], Floats]] = {}  # SuperLU's solve, by lane
        self._may_pivot = True

    @abstractmethod
    def _factorise(self, entries: Floats, x: Floats) -> tuple[Floats, Bools]:
        """Factorise and solve. Return each unknown's scale, and the lanes that may be singular."""

    @abstractmethod
    def _substitute(self, x: Floats) -> None:
        """Replace `x` by the solutions with the last factors."""

    @abstractmethod
    def _triangles(self) -> list[Floats]:
        """The lower triangles of the last matrix and of its transpose."""

    @abstractmethod
    def _multiply(self, x: Floats, out: Floats) -> None:
        """Write the product of the last matrix with `x` into `out`."""

    def is_suited(self, entries: Floats) -> bool:
        """Whether a matrix with these entries can be factorised accurately without pivoting."""
        self._may_pivot = False
        alike = entries if entries.ndim > 1 else entries[:, None].repeat(self.width, axis=1)
        suited = self.factor_and_solve(alike, np.zeros_like(self._load)).all()
        self._may_pivot = True
        return bool(suited)

    @np.errstate(all="ignore")
    def factor_and_solve(self, entries: Floats, x: Floats) -> Bools:
        """Factorise, replace `x` by the solutions, and return which lanes are non-singular.

        The entries must stay as they are until the last `solve`.
        """
        self._entries, self._pivoted, x = entries, {}, x[: len(self._load)]
        self._load[:] = x
        scales, suspect = self._factorise(entries, x)
        self._roots = np.sqrt(scales)
        self._valid, self._checked = np.ones((2, self.width), dtype=bool)
        self._inexact = ~self._valid
        if (suspect := suspect | (not self._may_pivot)).any():
            # A self-equilibrated load would hide a singular matrix, so a random load is solved too.
            probe = noise(scales, self.width)
            self._substitute(found := probe.copy())
            self._checked &= suspect
            self._correct(found, probe)
            bounded = _norms(found * self._roots) < _SUSPECT * len(probe) ** 0.5
            for lane in np.flatnonzero(suspect & ~bounded).tolist():
                self._pivot(lane)
            self._checked[:] = True
        return self._correct(x, self._load)

    @np.errstate(all="ignore")
    def solve(self, x: Floats) -> Bools:
        """Replace `x` by the solutions with the last factors, and return which lanes are valid.

        Once a lane has been solved without refinement, its residuals are not checked again.
        """
        x = x[: len(self._load)]
        if self._pivoted or self._checked.any():
            self._load[:] = x
        self._substitute(x)
        return self._correct(x, self._load)

    def _correct(self, x: Floats, load: Floats) -> Bools:
        if self._checked.any():
            for lane in np.flatnonzero(self._refine(x, load)).tolist():
                self._pivot(lane)
            self._checked &= self._valid & (self._inexact | (dots(x, x) == 0))
        for lane, factors in self._pivoted.items():
            x[:, lane] = factors(load[:, lane])
        return self._valid

    def _refine(self, x: Floats, load: Floats) -> Bools:
        """Apply iterative refinement to the checked lanes, and return the unconverged lanes."""
        left, r = self._checked & self._valid, self._residual
        left[list(self._pivoted)] = False
        for count in range(_MAX_REFINEMENTS + 1):
            self._multiply(x, r)
            r -= load
            left &= ~(_norms(r / self._roots) <= TOLERANCE * _norms(x * self._roots))
            if not left.any() or count == _MAX_REFINEMENTS:
                break
            self._inexact |= left
            self._substitute(r)
            np.subtract(x, r, out=x, where=left)
        return left

    def _pivot(self, lane: int) -> None:
        """Factorise one lane with SuperLU, or mark it as singular."""
        if lane in self._pivoted or not self._valid[lane]:
            return
        roots, i, j = self._roots[:, lane], self._rows, self._columns
        roots = np.where(roots > 0, roots, 1.0)
        lower, upper = (
            sparse.csc_array((entries[:, lane] / (roots[i] * roots[j]), (i, j)))
            for entries in self._triangles()
        )
        matrix, self._valid[lane] = sparse.csc_array(lower + sparse.tril(upper, -1).T), False
        if not self._may_pivot or not np.isfinite(matrix.data).all():
            return
        try:
            inverse = splu(matrix).solve
        except RuntimeError:  # a pivot of zero
            return
        if are_regular(lambda x: np.copyto(x, inverse(x)), np.ones((len(roots), 1)), 1)[0]:
            self._valid[lane], self._pivoted[lane] = True, lambda b: inverse(b / roots) / roots


def _norms(x: Floats) -> Floats:
    return np.sqrt(dots(x, x))
