"""Conjugate gradients in each lane, preconditioned by the factors of one typical matrix."""

import numpy as np

from sfem_fenicsx.ensemble import lanes, single
from sfem_fenicsx.ensemble.lanes import load, splat, store
from sfem_fenicsx.ensemble.symbolic import Symbolic
from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints
from sfem_fenicsx.runtime.caches import kernel

TOLERANCE = 1e-8
"""Of the preconditioned residual against the solution, in the energy and the Euclidean norm."""


class EnsembleCG:
    """Solves one system in each lane. A lane stops at its own convergence, whatever the others do.

    Args:
        typical: The factors of a matrix that is like all of them.
        rows: The row of each lower entry, as a place. Entries of one row should come together.
        columns: Its column.

    Attributes:
        iterations: Those of the last solve.
    """

    def __init__(self, typical: single.SharedFactor, rows: Ints, columns: Ints) -> None:
        self._typical, self._size = typical, len(typical.symbolic.place)
        starts = np.flatnonzero(np.diff(rows, prepend=-1, append=-1))
        self._pattern = (
            rows[starts[:-1]].astype(np.uint32),
            starts.astype(np.uint64),
            columns.astype(np.uint32),
        )
        self._vectors = [lanes.zeros(self._size) for _ in range(4)]
        self.iterations = 0
        # After this many iterations it is cheaper to factorise what is left, one lane at a time.
        self._patience = 50 + int(
            lanes.WIDTH
            * single_cost(typical.symbolic)
            / iteration_cost(typical.symbolic, len(rows))
        )

    def factor_and_solve(self, entries: Floats, x: Floats) -> Bools:
        """Replace the right-hand sides by the solutions, and say which matrices are definite."""
        b = x[: self._size].copy()
        solved = self._iterate(entries, x[: self._size], self._patience)
        for lane in np.flatnonzero(~solved):
            own = single.SharedFactor(self._typical.symbolic, self._typical.positions)
            if np.isfinite(entries[:, lane]).all() and own.factorise(entries[:, lane]):
                own.solve(alone := b.copy())
                x[: self._size, lane], solved[lane] = alone[:, lane], True
        return solved

    def converges(self, entries: Floats, x: Floats, iterations: int) -> bool:
        """Whether every lane does, within a number of iterations."""
        return bool(self._iterate(entries, x[: self._size], iterations).all())

    @np.errstate(all="ignore")
    def _iterate(self, entries: Floats, x: Floats, most: int) -> Bools:
        r, z, p, q = self._vectors
        r[:], x[:], p[:] = x, 0.0, 0.0
        converged, active = np.zeros(lanes.WIDTH, dtype=bool), np.ones(lanes.WIDTH, dtype=bool)
        product, energy = np.ones(lanes.WIDTH), np.zeros(lanes.WIDTH)
        for iteration in range(most + 1):
            self.iterations = iteration
            z[:] = r
            self._typical.solve(z)
            before, product = product, _dots(r, z)
            small = (product <= TOLERANCE**2 * energy) & (_dots(z, z) <= TOLERANCE**2 * _dots(x, x))
            converged |= active & small
            active &= ~small
            if not active.any():
                break
            _combine(p, np.where(active, product / before, 0.0), z)
            _multiply(*self._pattern, entries, p, q)
            curvature = _dots(p, q)
            active &= curvature > 0
            step = np.where(active, product / curvature, 0.0)
            energy += step * product
            _advance(x, r, step, p, q)
        return converged


def iteration_cost(symbolic: Symbolic, entries: int) -> float:
    """The time of one iteration for all lanes, in floating-point operations of a factorisation."""
    return 20.0 * symbolic.factor_size + 100.0 * entries


def single_cost(symbolic: Symbolic) -> float:
    """The time to factorise one matrix, in the same unit."""
    return symbolic.flops + 150.0 * symbolic.factor_size


@kernel
def _multiply(
    rows: Ints, starts: Ints, columns: Ints, entries: Floats, x: Floats, out: Floats
) -> None:
    """Write A x into `out`, from the lower entries in runs of one row."""
    for i in range(len(out)):
        store(out, i, splat(0.0))
    for run in range(len(rows)):
        row, total = rows[run], splat(0.0)
        own = load(x, row)
        for entry in range(starts[run], starts[run + 1]):
            column, value = columns[entry], load(entries, entry)
            total = total + value * load(x, column)
            if column != row:
                store(out, column, load(out, column) + value * own)
        store(out, row, load(out, row) + total)


@kernel
def _dots(a: Floats, b: Floats) -> Floats:
    total, out = splat(0.0), np.empty((1, a.shape[1]))
    for i in range(len(a)):
        total = total + load(a, i) * load(b, i)
    store(out, 0, total)
    return out[0]


@kernel
def _combine(p: Floats, factors: Floats, z: Floats) -> None:
    factor = load(factors.reshape(1, -1), 0)
    for i in range(len(p)):
        store(p, i, load(z, i) + factor * load(p, i))


@kernel
def _advance(x: Floats, r: Floats, steps: Floats, p: Floats, q: Floats) -> None:
    step = load(steps.reshape(1, -1), 0)
    for i in range(len(x)):
        store(x, i, load(x, i) + step * load(p, i))
        store(r, i, load(r, i) - step * load(q, i))
