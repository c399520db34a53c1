"""Conjugate gradients in each lane, preconditioned by the factors of one typical matrix."""

import numpy as np

from sfem_fenicsx.ensemble import lanes
from sfem_fenicsx.ensemble.lanes import load, splat, store
from sfem_fenicsx.ensemble.preconditioner import Preconditioner
from sfem_fenicsx.ensemble.single import SharedFactor
from sfem_fenicsx.ensemble.symbolic import Symbolic
from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints
from sfem_fenicsx.runtime.caches import kernel

TOLERANCE = 2e-9
"""Of the preconditioned residual against the solution, in the energy and the Euclidean norm."""


BATCH = 16
"""The samples that share one pass through the preconditioner's factors."""


class EnsembleCG:
    """Solves one system in each lane. A lane stops at its own convergence, whatever the others do.

    Args:
        typical: The factors of a matrix that is like all of them. They are used up.
        entries: That matrix's lower entries.
        rows: The row of each, as a place. Entries of one row should come together.
        columns: Its column.

    Attributes:
        groups: How many groups of lanes it takes at once.
    """

    groups = BATCH // lanes.WIDTH

    def __init__(self, typical: SharedFactor, entries: Floats, rows: Ints, columns: Ints) -> None:
        self._direct, symbolic = typical, typical.symbolic
        self._size, on = len(symbolic.place), rows == columns
        self._precondition = Preconditioner(
            symbolic, typical.release(), np.bincount(rows[on], entries[on])
        )
        starts = np.flatnonzero(np.diff(rows, prepend=-1, append=-1))
        self._pattern = (np.uint32(rows[starts[:-1]]), np.uint64(starts), np.uint32(columns))
        # After this many iterations it is cheaper to factorise what is left, one lane at a time.
        self._patience = 50 + int(single_cost(symbolic) / iteration_cost(symbolic, len(rows)))

    def factor_and_solve(self, entries: Floats, x: Floats) -> Bools:
        """As for `EnsembleCholesky`."""
        b, x = x[:, : self._size].copy(), x[:, : self._size]
        solved = self._iterate(entries, x, self._patience)
        for group, lane in np.argwhere(~solved):
            own = entries[group, :, lane]
            if np.isfinite(own).all() and self._direct.factorise(own):
                self._direct.solve(alone := b[group].copy())
                x[group, :, lane], solved[group, lane] = alone[:, lane], True
                self._direct.release()
        return solved

    def converges(self, entries: Floats, x: Floats, iterations: int) -> bool:
        """Whether every lane does, within a number of iterations."""
        return bool(self._iterate(entries, x[:, : self._size], iterations).all())

    @np.errstate(all="ignore")
    def _iterate(self, entries: Floats, x: Floats, most: int) -> Bools:
        r, (z, p, q) = x.copy(), np.zeros((3, *x.shape))
        x[:] = 0.0
        shape = (len(x), lanes.WIDTH)
        converged, active = np.zeros(shape, dtype=bool), np.ones(shape, dtype=bool)
        curvature, energy = np.ones(shape), np.zeros(shape)
        for _ in range(most + 1):
            self._precondition(r, z)
            product = _dots(r, z)
            small = (product <= TOLERANCE**2 * energy) & (_dots(z, z) <= TOLERANCE**2 * _dots(x, x))
            converged |= active & small
            active &= ~small
            if not active.any():
                break
            # This form of the factor allows for the preconditioner's rounding.
            factors = np.where(active, -_dots(z, q) / curvature, 0.0)
            for k in np.flatnonzero(active.any(axis=1)):
                _combine(p[k], factors[k], z[k])
                _multiply(*self._pattern, entries[k], p[k], q[k])
            curvature = _dots(p, q)
            active &= curvature > 0
            steps = np.where(active, product / curvature, 0.0)
            energy += steps * product
            for k in np.flatnonzero(active.any(axis=1)):
                _advance(x[k], r[k], steps[k], p[k], q[k])
        return converged


def iteration_cost(symbolic: Symbolic, entries: int) -> float:
    """The time of one iteration for one sample, in floating-point operations of a factorisation."""
    return 4.0 * symbolic.factor_size + 25.0 * entries + 300.0 * len(symbolic.place)


def single_cost(symbolic: Symbolic) -> float:
    """The time to factorise one matrix, in the same unit."""
    return symbolic.flops + 60.0 * symbolic.factor_size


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


def _dots(a: Floats, b: Floats) -> Floats:
    return np.array([_dot(*pair) for pair in zip(a, b, strict=True)])


@kernel
def _dot(a: Floats, b: Floats) -> Floats:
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
