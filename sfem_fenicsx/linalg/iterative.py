"""Conjugate gradients in each lane, preconditioned by the factors of one typical matrix."""

import copy

import numpy as np

from sfem_fenicsx.linalg import lanes
from sfem_fenicsx.linalg.preconditioner import Preconditioner
from sfem_fenicsx.linalg.products import SymmetricPattern
from sfem_fenicsx.linalg.regularity import SINGULAR_BELOW, noise
from sfem_fenicsx.linalg.single import SharedFactor
from sfem_fenicsx.linalg.symbolic import Symbolic
from sfem_fenicsx.linalg.vectors import load, store, zero_of
from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints

TOLERANCE = 2e-9
"""The preconditioned residual's size relative to the solution, in energy and Euclidean norms."""


class EnsembleCG:
    """Solves one system in each lane. Each lane stops when it converges, independently of others.

    Args:
        typical: The factors of a representative matrix. This solver takes them over and releases
            them.
        entries: The lower-triangle entries of the representative matrix.
        rows: The row of each entry, in elimination order. Entries of one row should be consecutive.
        columns: The column of each entry, in elimination order.
        probes: Whether to solve for a random load too, which detects a singular matrix whatever the
            real load is.
    """

    width = 16  # one cache line of the preconditioner's single precision

    def __init__(
        self,
        typical: SharedFactor,
        entries: Floats,
        rows: Ints,
        columns: Ints,
        probes: bool = False,
    ) -> None:
        self._probes, self._diagonal = probes, np.flatnonzero(rows == columns)
        self._direct, symbolic = typical, typical.symbolic
        self._size = len(symbolic.place)
        diagonal = np.bincount(rows[self._diagonal], entries[self._diagonal])
        self._precondition = Preconditioner(symbolic, typical.release(), diagonal)
        self._product = SymmetricPattern(rows, columns)
        # After this many iterations it is cheaper to factorise each unconverged lane directly.
        self._max_iterations = 50 + int(single_cost(symbolic) / iteration_cost(symbolic, len(rows)))

    def another(self) -> "EnsembleCG":
        """A solver for further matrices, which shares the preconditioner."""
        return copy.copy(self)

    def factor_and_solve(self, entries: Floats, x: Floats) -> Bools:
        """Replace the right-hand sides `x` by the solutions, and return which lanes were solved."""
        self._entries, self._trusted = entries, np.ones(self.width, dtype=bool)
        if self._probes:  # With a self-equilibrated load, a singular system converges too.
            load = noise(np.abs(entries[self._diagonal]), self.width)
            self._trusted = self._iterate(entries, load, self._max_iterations)
        return self.solve(x)

    def solve(self, x: Floats) -> Bools:
        """Solve for new right-hand sides with the last entries, which must not have changed."""
        entries, b, x = self._entries, x[: self._size].copy(), x[: self._size]
        solved = self._iterate(entries, x, self._max_iterations) & self._trusted
        for lane in np.flatnonzero(~solved):
            if np.isfinite(entries[:, lane]).all() and self._direct.factorise(entries[:, lane]):
                self._direct.solve(alone := b[:, [lane]].repeat(self._direct.width, axis=1))
                x[:, lane], solved[lane] = alone[:, 0], True
                self._direct.release()
        return solved

    def converges(self, entries: Floats, iterations: int) -> bool:
        """Whether every lane converges for a uniform load within a number of iterations."""
        return bool(self._iterate(entries, np.ones((self._size, self.width)), iterations).all())

    @np.errstate(all="ignore")
    def _iterate(self, entries: Floats, x: Floats, most: int) -> Bools:
        r, z, p, q = lanes.zeros(4, *x.shape)
        r[:], x[:] = x, 0.0
        converged, active = np.zeros(self.width, dtype=bool), np.ones(self.width, dtype=bool)
        curvature, energy = np.ones(self.width), np.zeros(self.width)
        sums = np.empty((4, self.width))
        for _ in range(most + 1):
            self._precondition(r, z)
            _inner_products(r, z, q, x, sums)
            product, zz, zq, xx = sums.copy()
            small = (product <= TOLERANCE**2 * energy) & (zz <= TOLERANCE**2 * xx)
            converged |= active & small
            active &= ~small
            if not active.any():
                break
            # This (flexible) form of β tolerates rounding in the preconditioner.
            _combine(p, np.where(active, -zq / curvature, 0.0)[None], z)
            self._product(entries, p, q)
            curvature = np.einsum("iw,iw->w", p, q)
            active &= curvature > 0
            steps = np.where(active, product / curvature, 0.0)
            energy += steps * product
            _advance(x, r, steps[None], p, q)
        # A solution that diverges along a null vector looks converged relative to its own size.
        size = np.einsum("iw,iw,iw->w", x, x, entries[self._diagonal])
        return converged & (energy >= 100 * SINGULAR_BELOW * size)


def iteration_cost(symbolic: Symbolic, entries: int) -> float:
    """The time of one iteration for one sample, in floating-point operations of a factorisation."""
    return 2.5 * symbolic.factor_size + 25.0 * entries + 800.0 * len(symbolic.place)


def single_cost(symbolic: Symbolic) -> float:
    """The time to factorise one matrix, in the same unit as `iteration_cost`."""
    return symbolic.flops + 60.0 * symbolic.factor_size


@lanes.kernel
def _inner_products(r: Floats, z: Floats, q: Floats, x: Floats, out: Floats) -> None:
    """Write r·z, z·z, z·q and x·x."""
    rz = zz = zq = xx = zero_of(x)
    for i in range(len(x)):
        own = load(z, i)
        rz, zz, zq = rz + load(r, i) * own, zz + own * own, zq + own * load(q, i)
        xx = xx + load(x, i) * load(x, i)
    for k, total in enumerate((rz, zz, zq, xx)):
        store(out, k, total)


@lanes.kernel
def _combine(p: Floats, factors: Floats, z: Floats) -> None:
    factor = load(factors, 0)
    for i in range(len(p)):
        store(p, i, load(z, i) + factor * load(p, i))


@lanes.kernel
def _advance(x: Floats, r: Floats, steps: Floats, p: Floats, q: Floats) -> None:
    step = load(steps, 0)
    for i in range(len(x)):
        store(x, i, load(x, i) + step * load(p, i))
        store(r, i, load(r, i) - step * load(q, i))
