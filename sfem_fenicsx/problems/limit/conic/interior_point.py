"""Mehrotra's predictor-corrector method for the cone programs, with one sample in each lane.

The factor of safety is a variable of the Newton steps, so strength reduction takes one solve. A
lane takes the next sample as soon as it has finished one, and no lane ever reads another.
"""

from collections.abc import Sequence

import numpy as np

from sfem_fenicsx.linalg import lanes
from sfem_fenicsx.linalg.cholesky import EnsembleCholesky
from sfem_fenicsx.linalg.products import dots
from sfem_fenicsx.problems.limit.conic import cones
from sfem_fenicsx.problems.limit.conic.normal_equations import NormalEquations
from sfem_fenicsx.problems.limit.conic.program import Collapse, Program
from sfem_fenicsx.runtime.arrays import Floats

MOST_ITERATIONS = 120
_GRADING = 0.4  # A cone's fraction of the gap is proportional to this power of its area.
_FIRST_GAP = 1000.0  # for a load factor, whose mechanism may be small and therefore fast
_INERTIA = 4.0  # damps F, relative to the gap. The program is not convex in F, so F could diverge.
_DAMPING = 1e-2  # damps m, relative to the gap. Nothing else bounds m where φ = 0.
# A temporary cohesion, relative to the gap. Without it no stress at a free surface is inside its
# cone.
_COHESION = 0.005
_RESIDUALS = 0.1  # the largest final power of the residuals, relative to the tolerance
# Where two lines all but cross, rows are all but dependent, and keep this relative residual.
_ROUNDING = 1e-5
_LEAST_SHIFT, _MOST_SHIFT = 1e-13, 1e-9  # relative, on the diagonal of the normal equations

_SMALLEST, _LARGEST = 1e-2, 1e3  # A scaled optimum beyond these counts as zero, or as infinite.

_ATTEMPTS = np.array([(0.95, 1e-9, 1e-5), (0.95, 1.0, 3e-5), (0.85, 0.3, 3e-5)])
"""Three settings for each attempt at a sample.

Two are the fraction of the distance to the cone surfaces that a step may cover, and the predictor
step length from which the full second-order correction is used.
The full correction is fastest, but without cohesion a short predictor step can make F diverge.

The third is a tensile strength that is added to every cut-off, to give it an interior. Its effect
may grow as its square root, so twice the first-order effect is taken off the lower end again."""


class InteriorPoint:
    """Solves cone programs that share one matrix A.

    Args:
        normal: The normal equations of A.
        areas: The area of the triangle of each cone.
        tolerance: The relative duality gap at which a solve ends.
        width: The number of lanes.
    """

    def __init__(
        self, normal: NormalEquations, areas: Floats, tolerance: float, width: int
    ) -> None:
        self._normal, self._tolerance, self.width = normal, tolerance, width
        self._weights = areas**_GRADING / (areas**_GRADING).sum()
        self._factors = EnsembleCholesky(normal.symbolic, normal.entries, width)

        def arrays(size: int, *counts: int) -> list[Floats]:
            return [lanes.zeros(size * count, width) for count in counts]

        n, rows = len(areas), len(normal.order)
        self._soil, self._state, self._step = arrays(n, cones.SOIL, cones.STATE, cones.STATE)
        self._local, self._compliance, self._targets = arrays(n, cones.LOCAL, 6, cones.TARGETS)
        self._stress, self._by_rise = arrays(n, 3, 3)
        self._fixed, self._variable, self._velocity = arrays(rows, 1, 1, 1)
        self._sides, self._load = list(arrays(rows, 1, 1)), lanes.zeros(rows, width)
        self._entries, self._sums = arrays(1, len(normal.entries), 5)
        self._alpha, self._is_reduced, self._gap, self._power, self._products = np.zeros((5, width))
        self._attempts, self._is_running = np.zeros(width, dtype=int), np.zeros(width, dtype=bool)
        self._shifts = np.zeros(width)

    @staticmethod
    def bytes_for(normal: NormalEquations, width: int) -> int:
        """The memory that a solver with `width` lanes takes, in bytes."""
        vectors = len(normal.entries) + 6 * len(normal.order) + 20 * normal.strains.shape[0]
        return EnsembleCholesky.bytes_for(normal.symbolic, width) + 8 * width * vectors

    @np.errstate(all="ignore")
    def solve(self, programs: Sequence[Program]) -> list[Collapse | None]:
        """The optimum of each program from `Program.scaled`, or None where the method stalls."""
        found: list[Collapse | None] = [None] * len(programs)
        waiting, running = list(range(len(programs)))[::-1], dict[int, int]()
        iterations = np.zeros(self.width, dtype=int)
        while waiting or running:
            for lane in range(self.width):
                if waiting and lane not in running:
                    running[lane], iterations[lane], self._attempts[lane] = waiting.pop(), 0, 0
                    self._start(lane, programs[running[lane]])
            measures = self._iterate()
            iterations += 1
            for lane, sample in list(running.items()):
                found[sample] = self._result(lane, programs[sample].least, measures[:, lane])
                stalled = iterations[lane] >= MOST_ITERATIONS or not self._gap[lane] < np.inf
                if found[sample] is None and stalled and self._attempts[lane] + 1 < len(_ATTEMPTS):
                    iterations[lane], self._attempts[lane] = 0, self._attempts[lane] + 1
                    self._start(lane, programs[sample])
                elif found[sample] is not None or stalled:
                    del running[lane]
                    self._is_running[lane], self._shifts[lane] = False, 0.0
        return found

    def _start(self, lane: int, program: Program) -> None:
        c, T, order = program.cohesion, program.friction, self._normal.order
        is_reduced, cosine = program.variable is None, 1 / np.hypot(1.0, T)
        is_cut = np.isfinite(program.tension)
        tension = np.where(is_cut, program.tension + _ATTEMPTS[self._attempts[lane], 2], 0.0)
        self._soil[:, lane] = np.column_stack([c, T, tension, is_cut]).ravel()
        self._is_running[lane], self._shifts[lane] = True, 0.0
        self._products[lane] = self._weights @ (1 + 2 * is_cut)
        self._gap[lane] = 1.0 if is_reduced else _FIRST_GAP
        each = self._gap[lane] / self._products[lane] * self._weights
        # Each cone starts near the centre of its two limits, under a unit pressure.
        m = np.where(T < 0, np.minimum(tension / 2, 1.0), np.minimum(tension, 0.0) - 1.0)
        a, b = np.maximum((c - m * T) * cosine, 0.2), np.maximum(tension - m, 0.2)
        r = np.where(is_cut, a * b / (a + b + np.maximum(a, b)), a)
        g1, g2 = np.where(is_cut, [a - r, b - r], 1.0)
        flow, opening, zero = each / np.where(is_cut, g1, r), is_cut * each / g2, 0 * r
        state = m, zero, zero, r, g1, g2, flow + opening, zero, zero, zero, flow, opening
        self._state[:, lane] = np.column_stack(state).ravel()
        self._fixed[:, lane], self._velocity[:, lane] = program.fixed[order], 0.0
        self._variable[:, lane] = 0.0 if program.variable is None else program.variable[order]
        self._alpha[lane], self._is_reduced[lane] = -1.0 * is_reduced, is_reduced
        self._power[lane] = is_reduced * ((c - m * T) * cosine**3 * flow).sum()

    @property
    def _reduction(self) -> Floats:
        return np.where(self._is_reduced, -self._alpha, 1.0)

    def _iterate(self) -> Floats:
        """Take a step. Return the power of the fixed load, and the last three `advance` sums."""
        sums, du = self._sums, self._sides[0]
        state, local, targets, stress = self._state, self._local, self._targets, self._stress
        lent = _COHESION * self._gap * self._is_reduced
        given = np.array([self._reduction, self._is_reduced, _DAMPING * self._gap, lent])
        cones.linearise(
            self._soil, state, self._weights, given, local, self._compliance, self._by_rise,
            targets, stress, sums,
        )  # fmt: skip
        np.multiply(self._variable, self._alpha, out=self._load)
        self._load += self._fixed
        pivot = np.abs(self._factorise() + sums[1])
        pivot += self._is_reduced * _INERTIA * self._gap / self._reduction**2

        self._direction(pivot)
        length = 1 / np.maximum(sums[:2].max(axis=0), 1.0)
        left = 1 + length * (sums[2] + length * sums[3]) / self._gap
        reach, trusted, _ = _ATTEMPTS[self._attempts].T
        aim = np.array(
            [self._gap / self._products * left.clip(0, 1) ** 3, np.minimum(length / trusted, 1.0)]
        )
        cones.correct(state, local, self._step, self._weights, aim, targets, stress, sums)
        self._factors.forward(self._unbalanced())
        rise = self._direction(pivot)

        primal, dual = reach / np.maximum(sums[:2], reach)
        # In one step 1/F at most halves or doubles.
        change = self._is_reduced * np.maximum(2 * rise, -rise) / self._reduction
        primal = np.minimum(primal, 1 / np.maximum(change, 1.0))
        self._alpha += primal * rise
        du *= dual
        self._velocity += du
        given = np.array([self._reduction, primal, dual])
        cones.advance(self._soil, state, self._step, given, sums)
        self._gap = sums[0].copy()
        self._power = np.where(self._is_reduced, sums[1], dots(self._variable, self._velocity))
        return np.vstack([dots(self._fixed, self._velocity), sums[2:]])

    def _factorise(self) -> Floats:
        """Factorise, with a larger shift in any lane where rounding makes a pivot negative.

        α borders the matrix with one column, which is eliminated halfway through each solve. Its
        squared norm there is returned.
        """
        normal, column = self._normal, self._sides[1]
        while True:
            np.subtract(self._variable, normal.forces(self._by_rise, column), out=column)
            entries = normal.assemble(self._compliance, self._entries)
            if self._shifts.any():
                entries[normal.diagonal] *= 1 + self._shifts
            self._factors.factor_and_forward(entries, column, self._unbalanced())
            norms = dots(column, column)
            again = np.isnan(norms) & self._is_running & (self._shifts < _MOST_SHIFT)
            if not again.any():
                return norms
            self._shifts[again] = np.maximum(10 * self._shifts[again], _LEAST_SHIFT)

    def _unbalanced(self) -> Floats:
        du = self._sides[0]
        return np.subtract(self._load, self._normal.forces(self._stress, du), out=du)

    def _direction(self, pivot: Floats) -> Floats:
        """Finish the solve for the current targets, write the step, and return the change of α."""
        normal, (du, column) = self._normal, self._sides
        rise = (1 - self._power - self._sums[0] - dots(column, du)) / pivot
        du += rise * column
        self._factors.backward(du)
        strains = normal.strains(du, self._by_rise)
        cones.complete(
            self._state, self._local, self._targets, strains, rise[None], self._step, self._sums
        )
        return rise

    def _result(self, lane: int, least: float, measures: Floats) -> Collapse | None:
        """The optimum in a lane, or None until its gap and all its residuals are small enough."""
        work, dissipation, excess, mismatch = measures
        alpha, gap, power = self._alpha[lane], self._gap[lane], self._power[lane]
        is_reduced = self._is_reduced[lane]
        room = self._tolerance * max(abs(alpha), 0.0 if is_reduced else _SMALLEST) * power
        converged = 0 < gap < room and max(excess, mismatch) < _RESIDUALS * room
        surplus = work - dissipation - self._tolerance * abs(dissipation) - 10 * mismatch
        if is_reduced:
            # A mechanism of cracks alone falls at any F, so it does not drive F down.
            falls = surplus > (0 if alpha < -1 / _SMALLEST else _LARGEST * abs(power))
        else:
            falls = surplus > min(-least, _LARGEST) * power
        if not converged and not falls:
            return None
        state = self._state[:, lane].reshape(-1, cones.STATE)
        stress, u = state[:, :3].copy(), self._velocity[:, lane].copy()
        low = high = least  # if the fixed load alone drives this mechanism
        if not falls:
            load = self._fixed[:, lane] + alpha * self._variable[:, lane]
            residual = np.abs(load - self._normal.matrix @ stress.ravel())
            if not residual @ np.abs(u) < _RESIDUALS * room:
                residual -= _ROUNDING * abs(self._normal.matrix) @ np.abs(stress.ravel())
                if not residual.clip(min=0) @ np.abs(u) < _RESIDUALS * room:
                    return None
            lent = _ATTEMPTS[self._attempts[lane], 2] * state[:, 11].sum()
            ends = alpha + np.array([-2 * lent, gap]) / power
            low, high = -1 / ends if is_reduced else np.maximum(ends, least)
            if is_reduced and low > _LARGEST:
                low = high = np.inf
        velocity = u[self._normal.symbolic.place]
        flow, opening = state[:, 10:].T.copy()
        return Collapse(low, high, stress, velocity, flow, opening)
