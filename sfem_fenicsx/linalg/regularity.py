"""Detect singular matrices after factorisation, where rounding can leave every pivot non-zero."""

from collections.abc import Callable

import numpy as np

from sfem_fenicsx.runtime.arrays import Bools, Floats

SINGULAR_BELOW = 1e-14
"""A scaled matrix with an eigenvalue below this is singular: rounding alone gives about 1e-16."""


def noise(diagonal: Floats, width: int) -> Floats:
    """A random load with a component along every eigenvector, scaled for each lane's matrix."""
    x = np.random.default_rng(0).uniform(-1, 1, (len(diagonal), 1))
    return np.ascontiguousarray(x * np.sqrt(diagonal) * np.ones(width))


@np.errstate(all="ignore")
def are_regular(solve: Callable[[Floats], object], diagonal: Floats, width: int) -> Bools:
    """Whether each lane's matrix is non-singular, by inverse iteration with a unit diagonal.

    Args:
        solve: A function that replaces loads of shape `(unknowns, width)` by the solutions.
        diagonal: The diagonal of each lane's matrix as a column, or one column for all lanes.
        width: The number of lanes.
    """
    x = noise(diagonal, width)
    for _ in range(2):
        solve(x)
        growth = np.sqrt((x**2 * diagonal).sum(axis=0))
        x *= diagonal / growth
    return growth * SINGULAR_BELOW < 1
