"""One matrix's factors in single precision, applied to many vectors at once by BLAS."""

import numpy as np
from scipy.linalg import lapack

from sfem_fenicsx.ensemble.symbolic import Fronts, Symbolic
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.caches import kernel


class Preconditioner:
    """An approximate inverse. Single precision halves both the arithmetic and the memory read.

    Args:
        symbolic: The pattern's analysis.
        factor: From `single.factorise`. It is overwritten.
        diagonal: The matrix's own, by which it is scaled into the range of single precision.
    """

    def __init__(self, symbolic: Symbolic, factor: Floats, diagonal: Floats) -> None:
        self._fronts = fronts = symbolic.fronts
        self._scale = diagonal**-0.5
        for front in range(len(fronts.sibling)):
            own = self._scale[slice(*fronts.columns[front : front + 2])]
            border = fronts.border[slice(*fronts.border_start[front : front + 2])]
            panel = factor[slice(*fronts.panel_start[front : front + 2])].reshape(-1, len(own))
            panel *= np.append(own, self._scale[border])[:, None]
            # With the triangle inverted, all of the work is in matrix products.
            lapack.dtrtri(panel[: len(own)].T, lower=False, overwrite_c=True)
        # Subnormal numbers are slow, and the far entries of a factor can be that small.
        self._factor = factor.astype(np.float32)
        _flush(self._factor)

    def __call__(self, r: Floats, z: Floats) -> None:
        """Write K⁻¹ r into z. Both have the shape `(groups, unknowns, WIDTH)`."""
        scaled = r.transpose(1, 0, 2) * self._scale[:, None, None]
        sizes = np.sqrt(np.einsum("ngw,ngw->gw", scaled, scaled))
        sizes = np.where(sizes > 0, sizes, 1.0)
        x = np.ascontiguousarray(scaled / sizes, dtype=np.float32)
        _solve(self._fronts, self._factor, x.reshape(len(x), -1))
        np.multiply(x.transpose(1, 0, 2), self._scale[:, None] * sizes[:, None], out=z)


@kernel
def _flush(values: Floats) -> None:
    for k in range(len(values)):
        if abs(values[k]) < 1e-18:
            values[k] = 0.0


@kernel
def _solve(fronts: Fronts, factor: Floats, x: Floats) -> None:
    count = len(fronts.sibling)
    for step in range(2 * count):
        front = step if step < count else 2 * count - 1 - step
        own = x[fronts.columns[front] : fronts.columns[front + 1]]
        rows = fronts.border[fronts.border_start[front] : fronts.border_start[front + 1]]
        panel = factor[fronts.panel_start[front] : fronts.panel_start[front + 1]].reshape(
            -1, len(own)
        )
        inverse, rest = panel[: len(own)], panel[len(own) :]
        if step < count:
            solved = inverse @ own
            if len(rows):
                update = rest @ solved
                for i in range(len(rows)):
                    for j in range(x.shape[1]):
                        x[rows[i], j] -= update[i, j]
        elif len(rows):
            border = np.empty((len(rows), x.shape[1]), dtype=x.dtype)
            for i in range(len(rows)):
                for j in range(x.shape[1]):
                    border[i, j] = x[rows[i], j]
            solved = inverse.T @ (own - rest.T @ border)
        else:
            solved = inverse.T @ own
        for i in range(len(own)):
            for j in range(x.shape[1]):
                own[i, j] = solved[i, j]
