"""Whether matrices that have been factorised are singular. Rounding may leave every pivot."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sfem_fenicsx.runtime.arrays import Bools, Floats

SINGULAR_BELOW = 1e-14
"""A scaled matrix with an eigenvalue below this is singular: rounding alone gives about 1e-16."""


def noise(diagonal: Floats, width: int) -> Floats:
    """A load with a part along every eigenvector. Each lane has the same, scaled for its matrix."""
    x = np.random.default_rng(0).uniform(-1, 1, (len(diagonal), 1))
    return np.ascontiguousarray(x * np.sqrt(diagonal) * np.ones(width))


@np.errstate(all="ignore")
def are_regular(solve: Callable[[Floats], Any], diagonal: Floats, width: int) -> Bools:
    """Bound each lane's least eigenvalue by inverse iteration, with the diagonal scaled to one.

    Args:
        solve: Replaces loads of shape `(unknowns, width)` by the solutions.
        diagonal: That of each lane's matrix, or one column for all.
        width: The number of lanes.
    """
    x = noise(diagonal, width)
    for _ in range(2):
        solve(x)
        growth = np.sqrt((x**2 * diagonal).sum(axis=0))
        x *= diagonal / growth
    return growth * SINGULAR_BELOW < 1
