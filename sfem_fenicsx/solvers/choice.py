"""Which solver the tuned path uses. It goes by counts of operations, and never by a clock."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from sfem_fenicsx.ensemble import lanes
from sfem_fenicsx.ensemble.cholesky import EnsembleCholesky
from sfem_fenicsx.ensemble.iterative import BATCH, EnsembleCG, iteration_cost, single_cost
from sfem_fenicsx.ensemble.single import SharedFactor
from sfem_fenicsx.ensemble.symbolic import Symbolic
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.runtime.memory import memory_per_rank
from sfem_fenicsx.solvers import errors
from sfem_fenicsx.solvers.errors import SolveError, UnsuitedError
from sfem_fenicsx.solvers.matrices import SINGULAR_BELOW

MOST_FACTORS = 2e9
"""The bytes that the lanes' factors may take, however large the machine."""

FEWEST_ITERATIONS = 40
"""A factorisation that costs fewer iterations than this wins at any usual variation."""

_DIRECT = f"the ensemble Cholesky solver factorises {lanes.WIDTH} samples at once"
_ITERATIVE = (
    f"conjugate gradients solve {BATCH} samples at once, preconditioned by the factorised "
    "stiffness at the medians"
)


def solver_for(
    symbolic: Symbolic,
    positions: Ints,
    rows: Ints,
    columns: Ints,
    medians: Floats,
    trial: Callable[[], Floats] | None,
) -> tuple[Any, str]:
    """The cheapest solver that fits in memory, and a description of it.

    Args:
        symbolic: The pattern's analysis.
        positions: Those of the lower entries in the factor.
        rows: Their rows.
        columns: Their columns.
        medians: Their values at the inputs' medians, in every lane.
        trial: Gives their values in a few samples. None means that they do not vary.

    Raises:
        UnsuitedError: The matrix is not positive definite at the medians.
        SolveError: It is singular there.
    """
    x = np.ones((1, len(symbolic.place), lanes.WIDTH))
    fits = EnsembleCholesky.bytes_for(symbolic) < min(0.4 * memory_per_rank(), MOST_FACTORS)
    break_even = int(single_cost(symbolic) / iteration_cost(symbolic, len(rows)))
    typical, solver = medians[:, 0].copy(), SharedFactor(symbolic, positions)
    del medians
    if not solver.factorise(typical):
        raise UnsuitedError("its matrix is not positive definite at the inputs' medians")
    _require_regular(sparse.csr_array((typical, (rows, columns))), solver, x[0])
    if trial is None:
        return solver, "K is not random, so it is factorised once"
    if not fits or break_even >= FEWEST_ITERATIONS:
        iterative, x[:] = EnsembleCG(solver, typical, rows, columns), 1.0
        # The number of iterations depends on the variation, which the trial shows.
        if not fits or iterative.converges(trial()[None], x, int(0.8 * break_even)):
            return iterative, _ITERATIVE
    return EnsembleCholesky(symbolic, positions), _DIRECT


def _require_regular(lower: sparse.csr_array, factors: SharedFactor, x: Floats) -> None:
    """Look for a null vector by inverse iteration, since rounding may have left every pivot."""
    diagonal = lower.diagonal()[:, None]
    x[:] = np.random.default_rng(0).uniform(-1, 1, x.shape) / np.sqrt(diagonal)
    for _ in range(2):
        x *= diagonal
        factors.solve(x)
        x /= np.linalg.norm(x * np.sqrt(diagonal), axis=0)
    residual = (lower @ x + lower.T @ x - diagonal * x) / np.sqrt(diagonal)
    if not np.linalg.norm(residual, axis=0).min() > SINGULAR_BELOW:
        raise SolveError(errors.SINGULAR)
