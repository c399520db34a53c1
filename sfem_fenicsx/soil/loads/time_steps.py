"""The time steps of consolidation, and the share of the load that acts in each.

Biot's solution is a sum of decaying exponentials. The trapezoidal rule, on steps that are at most
1/m of the time since the loading rate last changed, has an error below 0.3/m² for every
exponential. So the steps' accuracy does not depend on the sample. Each stage of loading (a
"course") starts with four half steps of backward Euler, which damp the modes that are too fast for
the first step (Rannacher, 1984, "Finite element solution of diffusion problems with irregular
data").
"""

import functools
import math
import numbers
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats

MOST_POINTS = 20
UNDRAINED = -(2.0**-400)
"""A time just before zero, which holds the undrained response to the last load."""

_FOREVER = 2.0**30  # the length of the last step, as a multiple of the history's length


def ramp_points(ramp: Any) -> Floats:
    """Return rows of (time, fraction of the loads), starting at time zero."""
    if isinstance(ramp, numbers.Real) and not isinstance(ramp, bool):
        ramp = [(0.0, 0.0), (ramp, 1.0)] if ramp else [(0.0, 1.0)]
    try:
        points = np.array(ramp, dtype=float)
    except (TypeError, ValueError):
        points = np.zeros(0)
    if points.ndim == 2 and points.shape[1] == 2 and len(points) and points[0, 0] > 0:
        points = np.vstack([[0.0, 0.0], points])
    if not (
        points.shape[1:] == (2,)
        and 0 < len(points) <= MOST_POINTS + 1
        and np.isfinite(points).all()
        and points[0, 0] == 0
        and (np.diff(points[:, 0]) > 0).all()
        and points[:, 1].any()
    ):
        raise errors.ValueError(
            f"ramp must be the time over which the loads rise, or up to {MOST_POINTS} pairs (time, "
            f"share of the loads) whose times increase from zero, but got {ramp!r:.70}."
        )
    if np.abs(points[:, 1]).max() > 5:
        raise errors.ValueError(
            f"ramp has a share of {np.abs(points[:, 1]).max():g}, and the most is 5. A pair is a "
            "time and then a share, as 0.5 for 50 %."
        )
    return points


class Steps:
    """The time steps of a consolidation analysis.

    Two undrained steps come first: one under the last load, and one under the first load. The
    steps of the history follow, and then one very long step to the drained state.

    Args:
        ramp: From `ramp_points`.
        earliest: The earliest time at which the response to a sudden load must be accurate.
        latest: How long the history goes on once the load is steady.
        tolerance: The largest relative error of the time stepping.

    Attributes:
        times: As `TransientProblem` takes them.
        shown: The times that are reported: zero, and those late enough to meet the tolerance.
    """

    def __init__(self, ramp: Floats, earliest: float, latest: float, tolerance: float) -> None:
        m = 2 * math.ceil(math.sqrt(0.3 / tolerance) / 2)
        self._ramp, lengths = ramp, np.diff(ramp[:, 0])
        # A change of loading rate acts gradually, so the adjacent stages' lengths set its steps.
        firsts = np.minimum(np.append(np.inf, lengths), np.append(lengths, np.inf)) / 8
        firsts[0] = min(firsts[0], earliest if ramp[0, 1] else np.inf)
        spans = [*lengths, firsts[-1] * 2.0 ** max(math.ceil(math.log2(latest / firsts[-1])), 0)]
        courses = [
            start + span * _course(m, max(math.ceil(math.log2(span / first) - 1e-9), 0))
            for start, span, first in zip(ramp[:, 0], spans, firsts, strict=True)
        ]
        self._damped = [(course[0], (course[4] + course[5]) / 2) for course in courses]
        history = np.concatenate([[0.0], *(course[1:] for course in courses)])
        if not (np.diff(history) > 1e-9 * history[1:]).all():
            raise errors.ValueError(
                "A stage of ramp is too short for the time at which it starts. Give it at least a "
                "millionth of that time."
            )
        before = UNDRAINED * np.array([2.0, 1.0])
        self.times = np.concatenate([before, history, [_FOREVER * history[-1]]])
        self.shown = np.append(0.0, history[m + 2 if ramp[0, 1] else 4 :])

    def share(self, t: fem.Constant) -> Any:
        """The fraction of the loads that acts, as a UFL expression of the time."""
        is_early, last = t < _constant(t, UNDRAINED / 2), _constant(t, self._ramp[-1, 1])
        return ufl.conditional(is_early, last, share_at(self._ramp, t))

    def weights(self, t: fem.Constant, dt: fem.Constant) -> tuple[Any, Any]:
        """The weights of the flow at a step's end and at its start. They add up to its length."""
        known = functools.partial(_constant, t)
        damped = dt > 1000 * (t - dt)  # the last step
        for start, end in self._damped:
            slack = (end - start) / 10
            damped = ufl.Or(damped, ufl.And(t > known(start + slack), t < known(end)))
        flowing, late = dt * ufl.conditional(t > 0, 1.0, 0.0), ufl.conditional(damped, 1.0, 0.5)
        return flowing * late, flowing * (1 - late)


def share_at(ramp: Floats, t: fem.Constant) -> Any:
    """The fraction of the loads that a ramp gives, as a UFL expression of the time."""
    known, (times, shares) = functools.partial(_constant, t), ramp.T
    share = known(shares[0])
    for start, length, rise in zip(times, np.diff(times), np.diff(shares), strict=False):
        done = ufl.max_value(ufl.min_value((t - known(start)) / known(length), 1.0), 0.0)
        share += known(rise) * done
    return share


def _constant(beside: fem.Constant, value: float) -> fem.Constant:
    return fem.Constant(beside.ufl_domain(), np.float64(value))


def _course(m: int, doublings: int) -> Floats:
    """Times from 0 to 1, with m steps for each doubling of the time, and about m before those."""
    first = np.append([0.0, 0.5, 1.0, 1.5], np.arange(2, m + 1))
    later = [2.0**k * np.arange(m + 1, 2 * m + 1) for k in range(doublings)]
    return np.concatenate([first, *later], dtype=float) / (m * 2.0**doublings)
