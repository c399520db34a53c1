"""One matrix's factors in single precision, applied to every lane."""

import numpy as np

from sfem_fenicsx.linalg import lanes
from sfem_fenicsx.linalg.substitution import substitute
from sfem_fenicsx.linalg.symbolic import Fronts, Symbolic
from sfem_fenicsx.linalg.vectors import load, sqrt, store, zero_of
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.caches import kernel


class Preconditioner:
    """An approximate inverse. Single precision halves both the arithmetic and the memory read.

    Args:
        symbolic: The symbolic factorisation.
        factor: The Cholesky factor, from `SharedFactor.release`.
        diagonal: The diagonal of the matrix, used to scale it into the range of single precision.
    """

    def __init__(self, symbolic: Symbolic, factor: Floats, diagonal: Floats) -> None:
        self._fronts, self._scale = symbolic.fronts, diagonal**-0.5
        self._factor = np.zeros(len(factor), dtype=np.float32)
        _scale_rows(self._fronts, factor, self._scale, self._factor)

    def __call__(self, r: Floats, z: Floats) -> None:
        """Write K⁻¹ r into z. Both have the shape `(unknowns, width)`."""
        x, norms = lanes.empty(*r.shape, dtype=np.float32), np.empty((1, r.shape[1]))
        _normalise(r, self._scale, norms, x)
        substitute(self._fronts, self._factor, x)
        _unnormalise(x, self._scale, norms, z)


@kernel
def _scale_rows(fronts: Fronts, factor: Floats, scale: Floats, out: Floats) -> None:
    for front in range(len(fronts.sibling)):
        first, at = fronts.columns[front], fronts.panel_start[front]
        k, border = fronts.columns[front + 1] - first, fronts.border_start[front]
        for i in range((fronts.panel_start[front + 1] - at) // k):
            own = scale[first + i if i < k else fronts.border[border + i - k]]
            for j in range(at + i * k, at + i * k + min(i, k)):
                # Subnormal numbers are slow, and the far entries of a factor can be that small.
                out[j] = factor[j] * own if abs(factor[j] * own) > 1e-18 else 0.0
            if i < k:  # The diagonal holds reciprocals.
                out[at + i * k + i] = factor[at + i * k + i] / own


@lanes.kernel
def _normalise(r: Floats, scale: Floats, norms: Floats, x: Floats) -> None:
    """Write the scaled residuals into `x`, normalised to unit length, and their norms."""
    total = zero_of(r)
    for i in range(len(r)):
        scaled = load(r, i) * scale[i]
        total = total + scaled * scaled
    store(norms, 0, sqrt(total + 1e-300))
    reciprocal = 1.0 / load(norms, 0)
    for i in range(len(r)):
        store(x, i, load(r, i) * scale[i] * reciprocal)


@lanes.kernel
def _unnormalise(x: Floats, scale: Floats, norms: Floats, z: Floats) -> None:
    for i in range(len(x)):
        store(z, i, load(norms, 0) * scale[i] * load(x, i))
