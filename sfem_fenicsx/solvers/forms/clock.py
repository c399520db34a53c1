"""The times of a transient problem, and the Constants that pass them to its forms."""

from typing import Any

import numpy as np
from dolfinx import fem

from sfem_fenicsx.fields.inputs import source_of
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats

MOST_STEPS = 10**7


class Clock:
    """The time steps of a transient problem. Step k ends at `times[k]`.

    Index 0 is the start and not a step. It is given the length of the first step.

    Attributes:
        times: The start and the end of each step, in increasing order.
        lengths: The step lengths. Lengths that differ only by rounding are made equal.
        step: The Constant that holds the length of the current step, or None.
        time: The Constant that holds the time at the end of the current step, or None.
    """

    def __init__(self, times: Any, step: fem.Constant | None, time: fem.Constant | None) -> None:
        self.times = t = _checked("times", times)
        for name, given in (("step", step), ("time", time)):
            if given is not None and (
                not isinstance(given, fem.Constant) or given.ufl_shape or source_of(given)
            ):
                raise errors.TypeError(
                    f"{name} must be a scalar Constant of the forms, which the problem will set, "
                    f"but got {given!r:.40}."
                )
        if step is not None and step is time:
            raise errors.ValueError("step and time are one Constant. Make a separate one for each.")
        self.step, self.time = step, time
        lengths = _without_rounding(np.diff(t), 4 * np.spacing(np.maximum(abs(t[0]), abs(t[1:]))))
        self.lengths = np.append(lengths[0], lengths)

    @property
    def constants(self) -> list[fem.Constant]:
        """The Constants `step` and `time`, without any that is None."""
        return [constant for constant in (self.step, self.time) if constant is not None]

    def within(self, given: Any) -> Floats:
        """Check and return `history_times`. None stands for all the times."""
        if given is None:
            return self.times
        t, (first, last) = _checked("history_times", given), self.times[[0, -1]]
        slack = 1e-9 * np.ptp(t)
        if t[0] < first - slack or t[-1] > last + slack:
            raise errors.ValueError(
                f"history_times run from {t[0]:g} to {t[-1]:g}, but times only from {first:g} to "
                f"{last:g}. Keep them within the steps."
            )
        return t

    def set(self, k: int) -> None:
        """Set the Constants to the length and the end time of step k."""
        if self.step is not None:
            self.step.value = self.lengths[k]
        if self.time is not None:
            self.time.value = self.times[k]


def _checked(name: str, times: Any) -> Floats:
    if hasattr(times, "__len__") and len(times) > MOST_STEPS:
        raise errors.ValueError(f"{name} has more than {MOST_STEPS:,} entries. Take longer steps.")
    try:
        t = np.array(times, dtype=float)
    except (TypeError, ValueError):
        t = np.zeros(0)
    if t.ndim != 1 or len(t) < 2 or not np.isfinite(t).all() or not (np.diff(t) > 0).all():
        raise errors.ValueError(
            f"{name} must be two or more numbers that increase, from the start to the end, as "
            f"np.linspace(0, 10, 101), but got {times!r:.60}."
        )
    return t


def _without_rounding(lengths: Floats, rounding: Floats) -> Floats:
    """Replace lengths that differ only by rounding with the earliest length of their group."""
    distinct, first, which = np.unique(lengths, return_index=True, return_inverse=True)
    slack, leader = rounding[first] + 1e-12 * distinct, 0
    groups = np.zeros(len(distinct), dtype=int)
    for k in range(1, len(distinct)):
        if distinct[k] - distinct[leader] > max(slack[k], slack[leader]):
            leader = k
        groups[k] = leader
    earliest = np.full(len(distinct), len(lengths))
    np.minimum.at(earliest, groups, first)
    return lengths[earliest[groups[which]]]
