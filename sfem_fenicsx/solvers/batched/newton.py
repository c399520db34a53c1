"""Newton's method with a line search in each lane.

Each trial point costs one residual and one substitution with the last factors. That gives the
*simplified correction* (Deuflhard, 2004), whose size against the last correction tests the step
in any units. While the corrections shrink fast, they are also the next steps, with a secant
update (Anderson, 1965), and the factors are kept.

The packet factorises only when every unfinished lane waits for that. So a lane takes the same steps
whatever the other lanes hold.
"""

import enum
import math
from typing import NamedTuple

import numpy as np

from sfem_fenicsx.linalg import lanes
from sfem_fenicsx.linalg.products import copy_lanes
from sfem_fenicsx.linalg.vectors import load, maximum, store, where, zero_of
from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints
from sfem_fenicsx.runtime.caches import kernel
from sfem_fenicsx.solvers import failures
from sfem_fenicsx.solvers.batched.assembled import AssembledSystem
from sfem_fenicsx.solvers.forms.scales import ROUNDING, TOLERANCE, field_sizes
from sfem_fenicsx.solvers.packets import Failures, Packet, key_of, lanes_of

_SHORTEST = 1e-10  # of the steps that the line search tries, relative to Newton's
_FIRST_REUSES, _BREAK_EVEN = 2, 5  # steps with old factors that are cheaper than new factors
_MOST_REUSES = 14  # of one factorisation
_WHOLE_STEPS = 22  # without a line search, after which the iterates are taken to go in a circle


class Settings(NamedTuple):
    """The arguments of `NonlinearProblem` that steer Newton's method."""

    line_search: bool = True
    tolerance: float = TOLERANCE


class _Measures(NamedTuple):
    """What a lane knows of a point, from its residual r and its correction d.

    Attributes:
        error: The largest entry of d, relative to the range of its field.
        rounding: The largest entry of d, relative to the largest value of its field.
        new: The weighted square of d.
        mixed: The weighted product of d and the last correction.
        old: The weighted square of the last correction.
        slope: The product of r and the last correction.
        is_balanced: Whether r is rounding error in every field.
        has_fallen: Whether r has halved, or is rounding error, in every field.
    """

    error: float
    rounding: float
    new: float
    mixed: float
    old: float
    slope: float
    is_balanced: float
    has_fallen: float


class _Wants(enum.Enum):
    FACTORS = enum.auto()
    TRIAL = enum.auto()
    NOTHING = enum.auto()


class _Lane:
    """The decisions of one lane. Its trial point is its last point − `length` × its direction.

    Attributes:
        gap: The share of the first gap to the boundary values that the last point still has.
        accepts: Whether the trial point has just been accepted.
        secant: The weight of the last step in the next direction.
        failure: Why the lane has failed, if it has.
    """

    def __init__(
        self, is_active: bool, has_gap: bool, most: int, break_even: float, settings: Settings
    ) -> None:
        self.wants = _Wants.FACTORS if is_active else _Wants.NOTHING
        self.gap, self._break_even = float(has_gap), break_even
        self._most = self._left = most
        self._whole = 0 if settings.line_search else _WHOLE_STEPS
        self._tolerance = settings.tolerance
        self.length, self.secant, self.accepts, self.failure = 0.0, 0.0, False, ""
        self._small_steps = self._reuses = 0

    def take_factors(self, found: _Measures, is_valid: bool) -> None:
        """Start a step along Newton's correction."""
        self._left, self._is_first = self._left - 1, self._left == self._most
        if not is_valid or not math.isfinite(found.new):
            return self._stop(failures.NO_JACOBIAN)
        self.wants, self.length, self.secant, self.accepts = _Wants.TRIAL, 1.0, 0.0, True
        self._slope, self._reuses = found.slope, 0
        self._small_steps = self._small_steps + 1 if found.rounding <= ROUNDING else 0
        if not found.new or self._small_steps > 2 - (found.error <= self._tolerance):
            self.wants = _Wants.NOTHING
        elif self._left < 0:
            self._stop(failures.NOT_CONVERGED)
        return None

    def take_trial(self, found: _Measures, has_energy: bool) -> None:
        """Accept the trial point or shorten the step, and decide what comes next."""
        length, ratio = self.length, math.sqrt(found.new / found.old) if found.old else 0.0
        slope = (
            found.slope / self._slope if has_energy and not self.gap and self._slope else math.nan
        )
        if self._reuses:
            self.accepts = ratio < 0.9
        else:  # A convex energy has fallen unless its slope along the step has turned far around.
            is_better = ratio <= 1 - length / 4 or -0.5 <= slope < 1 or self._small_steps > 0
            is_better |= self._most - self._left <= self._whole
            self.accepts = is_better and math.isfinite(ratio)
        if not self.accepts and not self._reuses:
            return self._shorten(found, slope)
        self.gap *= 1 - length
        self.wants, self.length, self.secant = _Wants.FACTORS, 0.0, 0.0
        if not self.accepts or length < 1 or ratio > 0.5:
            return None
        # Stale factors may be far too stiff. Then the correction is small, but the residual stays.
        # Most lanes need second factors, and the packet then pays for them in any case.
        steps = _FIRST_REUSES if self._is_first and not self._reuses else self._break_even
        error = found.error * max(2 * ratio, 0.1)  # once this correction has been made too
        if error <= self._tolerance and (found.is_balanced or (self._reuses and found.has_fallen)):
            self.wants, self.length = _Wants.NOTHING, 1.0
        elif self._reuses < _MOST_REUSES and error * ratio**steps <= self._tolerance:
            self.wants, self.length, self._reuses = _Wants.TRIAL, 1.0, self._reuses + 1
            change = found.old - 2 * found.mixed + found.new
            self.secant = (found.new - found.mixed) / change if change else 0.0
        return None

    def _shorten(self, found: _Measures, slope: float) -> None:
        length, rest = self.length, 1 - self.length
        defect = (found.new - 2 * rest * found.mixed + rest**2 * found.old) / found.old
        best = length**2 / (2 * math.sqrt(defect)) if 0 < defect < math.inf else length / 4
        self.length = min(max(length / (1 - slope) if slope < 0 else best, length / 10), length / 2)
        if self.length < _SHORTEST:
            self._stop(failures.NO_DESCENT)

    def _stop(self, failure: str) -> None:
        self.wants, self.failure = _Wants.NOTHING, failure


class LaneNewton:
    """Solves F(u) = 0 in each lane, where `assembled` has the Jacobian as `a` and F as `L`."""

    def __init__(self, assembled: AssembledSystem, settings: Settings) -> None:
        self._settings = settings
        self.assembled, system = assembled, assembled.system
        self._system, fields, width = system, assembled.fields, assembled.width
        work = lanes.zeros(7, len(fields), width)
        self._trial, self._point, self._direction = work[:3]
        self._residual, self._new_residual, self._correction, self._new_correction = work[3:]
        self._parts = np.split(self._trial, system.starts[1:-1])
        self._fixed, is_equation = np.flatnonzero(system.fixed), ~system.fixed
        for dofs in system.ties.dofs if system.ties else ():
            is_equation[dofs] = False
        order = np.argsort(fields, kind="stable")
        starts = np.searchsorted(fields[order], np.arange(assembled.field_count + 1))
        self._layout = order.astype(np.uint32), starts, is_equation[order].astype(float)
        self._maxima = np.zeros((assembled.field_count, width))  # of the last point's residual
        self._sums = lanes.zeros(8, assembled.field_count, width)

    @np.errstate(all="ignore")
    def solve(
        self, packet: Packet, active: Bools, most: int, shift: tuple[Floats, Floats] | None = None
    ) -> Failures:
        """Solve from the unknowns' values in a packet. A lane that fails keeps these values.

        Args:
            packet: The coefficients.
            active: The lanes to solve.
            most: The most Jacobians that a lane may take.
            shift: A point, and for each lane the share of its residual and of its gap to the
                boundary values that is to remain.
        """
        system, width = self._system, self.assembled.width
        columns = packet.columns | dict(zip(map(key_of, system.unknowns), self._parts, strict=True))
        boundary, self._offset = system.boundary_values(packet, width), None
        if shift is not None:
            self._trial[:] = shift[0]
            self._offset = shift[1] * self._assemble(columns)
            boundary += shift[1] * (self._trial[self._fixed] - boundary)
        for part, u in zip(self._parts, system.unknowns, strict=True):
            part[:] = packet[u]
        if system.ties is not None:
            self._trial[:] = system.ties.matrix @ self._trial
        gap = self._trial[self._fixed] - boundary
        found = self._iterate(columns, gap, np.broadcast_to(active, width), most)
        self._trial[self._fixed] = boundary
        found = {lane: reason for lane, reason in found.items() if lane < packet.width}
        solved = active & ~lanes_of(found, packet.width)
        for part, u in zip(self._parts, system.unknowns, strict=True):
            copy_lanes(part[:, : packet.width], packet[u], solved)
        return found

    def _assemble(self, columns: dict) -> Floats:
        self.assembled.assemble_vector(columns, self._new_residual)
        if self._offset is not None:
            self._new_residual -= self._offset
        return self._new_residual

    def _iterate(self, columns: dict, gap: Floats, active: Bools, most: int) -> Failures:
        assembled, symbolic = self.assembled, self.assembled.reduced.symbolic
        assert symbolic is not None
        # About as many steps with the old factors cost as much as new factors and their steps.
        break_even = _BREAK_EVEN + symbolic.flops / (40 * symbolic.factor_size)
        pairs = zip(active.tolist(), gap.any(axis=0).tolist(), strict=True)
        every = [_Lane(*pair, most, break_even, self._settings) for pair in pairs]
        self._residual[:], self._point[:] = self._assemble(columns), self._trial
        self._start, self._direction[:] = None, 0.0
        is_solved = ~self._residual[~self._system.fixed].any(axis=0) & ~gap.any(axis=0)
        for k in np.flatnonzero(is_solved).tolist():  # Its Jacobian may be singular.
            every[k].wants = _Wants.NOTHING
        while wanted := {lane.wants for lane in every} - {_Wants.NOTHING}:
            is_trial = _Wants.TRIAL in wanted
            if is_trial:
                residual = self._assemble(columns)
            else:
                residual = self._residual
                assembled.assemble_matrix(columns)
                self._blocks = assembled.block_sizes()
            left = np.array([lane.gap * (1 - lane.length) for lane in every])
            valid = assembled.solve(residual, gap * left, self._new_correction)
            found = self._measure(residual, is_trial)
            for lane, measures, is_valid in zip(every, found, valid.tolist(), strict=True):
                lane.accepts = False
                if lane.wants is _Wants.TRIAL:
                    lane.take_trial(_Measures(*measures), assembled.is_definite)
                elif lane.wants is _Wants.FACTORS and not is_trial:
                    lane.take_factors(_Measures(*measures), is_valid)
            choices = np.array([[x.accepts, x.secant, x.length] for x in every]).T.copy()
            self._maxima = np.where(choices[0], self._sums[1], self._maxima)
            _advance(
                choices, self._trial, self._point, self._direction, residual, self._residual,
                self._new_correction, self._correction,
            )  # fmt: skip
        return {k: lane.failure for k, lane in enumerate(every) if lane.failure}

    def _measure(self, residual: Floats, is_trial: bool) -> list[list[float]]:
        """The `_Measures` of each lane."""
        new, sums = self._new_correction, self._sums
        old = self._correction if is_trial else new
        _sum_by_field(
            *self._layout, self._trial, residual, new, old, sums.reshape(-1, sums.shape[2])
        )
        if self._start is None:
            self._start, self._maxima[:] = np.maximum(-sums[2], sums[3]), sums[1]
        sizes = field_sizes(sums[2], sums[3], self._start, self._blocks)
        if not is_trial:
            # A field that this step does not move follows the others, and cannot judge the step.
            moves = sums[0] / (sizes[1] + sums[0])
            self._weights = (sizes[0] + sums[0]) ** -2.0 * ~(moves < 1e-6 * moves.max(axis=0))
        return list(_over_fields(sums, sizes, self._weights, self._maxima).tolist())


@lanes.kernel
def _sum_by_field(
    dofs: Ints, starts: Ints, is_equation: Floats, u: Floats, r: Floats, new: Floats, old: Floats,
    out: Floats,
) -> None:  # fmt: skip
    """By field: max |new|, max |r|, min u, max u, new², new · old, old², and old · r."""
    count = len(starts) - 1
    for field in range(count):
        step = residual = squares = mixed = before = slope = zero_of(u)
        below = high = step - np.inf
        for k in range(starts[field], starts[field + 1]):
            i = dofs[k]
            a, b, x, force = load(new, i), load(old, i), load(u, i), load(r, i)
            squares, mixed, before = squares + a * a, mixed + a * b, before + b * b
            slope, force = slope + b * force, is_equation[k] * force
            step = maximum(maximum(a, 0.0 - a), step)
            residual = maximum(maximum(force, 0.0 - force), residual)
            below, high = maximum(0.0 - x, below), maximum(x, high)
        for row, value in enumerate(
            (step, residual, 0.0 - below, high, squares, mixed, before, slope)
        ):
            store(out, row * count + field, value)


@kernel
def _over_fields(sums: Floats, sizes: Floats, weights: Floats, last: Floats) -> Floats:
    """Combine the fields' sums into a row of `_Measures` for each lane."""
    found = np.zeros((sums.shape[2], 8))
    found[:, 6:] = 1.0
    for lane, row in enumerate(found):
        for field in range(sums.shape[1]):
            step, residual = sums[0, field, lane], sums[1, field, lane]
            for k in range(2):
                row[k] = max(row[k], step / sizes[k, field, lane])
            for k in range(3):
                row[2 + k] += weights[field, lane] * sums[4 + k, field, lane]
            row[5] += sums[7, field, lane]
            is_balanced = residual <= 1e-14 * sizes[2, field, lane]
            row[6] *= is_balanced
            row[7] *= is_balanced or residual <= last[field, lane] / 2
    return found


@lanes.kernel
def _advance(
    choices: Floats, trial: Floats, point: Floats, direction: Floats, new_residual: Floats,
    residual: Floats, new_correction: Floats, correction: Floats,
) -> None:  # fmt: skip
    """Move the lanes that accept their trial points, and write the next trial points."""
    accepts, secant, length = load(choices, 0), load(choices, 1), load(choices, 2)
    for i in range(len(trial)):
        new, old, step = load(new_correction, i), load(correction, i), load(direction, i)
        x = where(accepts, load(trial, i), load(point, i))
        step = where(accepts, where(secant, new + secant * (old - new - step), new), step)
        store(point, i, x)
        store(direction, i, step)
        store(trial, i, x - length * step)
        store(correction, i, where(accepts, new, old))
        store(residual, i, where(accepts, load(new_residual, i), load(residual, i)))
