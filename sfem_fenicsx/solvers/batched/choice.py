"""Choose the solver of the tuned path. The choice uses operation counts, and never timings."""

from collections.abc import Callable
from typing import Any

from sfem_fenicsx.linalg import lanes
from sfem_fenicsx.linalg.cholesky import EnsembleCholesky
from sfem_fenicsx.linalg.iterative import EnsembleCG, iteration_cost, single_cost
from sfem_fenicsx.linalg.quasi_definite import EnsembleLDL
from sfem_fenicsx.linalg.single import SharedFactor
from sfem_fenicsx.linalg.symbolic import Symbolic
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.runtime.memory import memory_per_rank
from sfem_fenicsx.solvers.failures import UnsuitedError

MOST_FACTORS = 2e9
"""The most memory that the factors of all lanes may take on any machine, in bytes."""

MOST_WIDE_FACTORS = 4e8
"""Factors of more bytes than this use four lanes on any processor. Large fronts lose little."""

CACHE, MANY_SOLVES = 2e7, 10
"""Factors with `MANY_SOLVES` loads or more use four lanes if they then take about `CACHE` bytes."""

FEWEST_ITERATIONS = 40
"""A factorisation that costs fewer iterations than this is faster for any usual variability."""

_ITERATIVE = (
    f"conjugate gradients solve {EnsembleCG.width} samples at once, preconditioned by the "
    "factorised stiffness at the medians"
)


def room_for_factors() -> float:
    """The memory that all the factors on one rank may take, in bytes."""
    return min(0.4 * memory_per_rank(), MOST_FACTORS)


def solver_for(
    symbolic: Symbolic,
    positions: Ints,
    rows: Ints,
    columns: Ints,
    medians: Floats,
    trial: Callable[[int], Floats] | None,
    may_switch: bool,
    solves: int,
) -> tuple[Any, str]:
    """Return the cheapest solver that fits in memory, and its description.

    Args:
        symbolic: The symbolic factorisation of the sparsity pattern.
        positions: The position in the factor of each entry of the lower triangle.
        rows: The row of each entry.
        columns: The column of each entry.
        medians: The entries with every input at its median.
        trial: Returns the entries for a packet of trial samples of a given width. None means that
            the matrix is not random.
        may_switch: Whether the matrix may be singular with a probability above zero.
        solves: The number of loads that are solved for with each matrix.

    Raises:
        UnsuitedError: The matrix is neither definite nor quasi-definite at the medians.
    """
    wide = EnsembleCholesky.bytes_for(symbolic, lanes.WIDTH) < MOST_WIDE_FACTORS
    width = lanes.WIDTH if wide else lanes.NARROW
    if solves >= MANY_SOLVES and 0.8 < EnsembleCholesky.bytes_for(symbolic, width) / CACHE <= 2.5:
        width = lanes.NARROW
    fits = EnsembleCholesky.bytes_for(symbolic, width) < room_for_factors()
    if (symbolic.fronts.sign < 0).any():
        if not fits:
            raise UnsuitedError("the factors of several samples would not fit in memory")
        ldl = EnsembleLDL(symbolic, positions, rows, columns, width)
        # The check keeps the factors at the medians, which serve all samples if K is not random.
        if not ldl.is_suited(medians):
            raise UnsuitedError(
                "its matrix is singular, or not quasi-definite, at the inputs' medians"
            )
        return ldl, f"the ensemble LDLᵀ solver factorises {ldl.width} samples at once"
    break_even = int(single_cost(symbolic) / iteration_cost(symbolic, len(rows)))
    break_even //= solves + may_switch  # Each sample is then solved once more.
    solver = SharedFactor(symbolic, positions)
    if not solver.factorise(medians):
        raise UnsuitedError("its matrix is not positive definite at the inputs' medians")
    if trial is None:
        return solver, "K is not random, so it is factorised once"
    if not fits or break_even >= FEWEST_ITERATIONS:
        iterative = EnsembleCG(solver, medians, rows, columns, may_switch)
        # The number of iterations depends on the variability, which the trial measures.
        if not fits or iterative.converges(trial(iterative.width), int(0.8 * break_even)):
            return iterative, _ITERATIVE
    description = f"the ensemble Cholesky solver factorises {width} samples at once"
    return EnsembleCholesky(symbolic, positions, width), description
