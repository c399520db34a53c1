"""Outputs that are taken at every time of a transient problem."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from sfem_fenicsx.fields.inputs import array_of, has_alias
from sfem_fenicsx.outputs.base import Output, OutputError
from sfem_fenicsx.problems.base import Problem, StepsInTime
from sfem_fenicsx.results.record import Axis
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.solvers.packets import uses


class HistoryOutput(Output):
    """A scalar at each time. The study writes `values` as the problem steps.

    Attributes:
        values: The values of the present sample, at the start and after each step.
        times: The times of `values`. The output may be reported at other times.
    """

    shape = (1,)

    def __init__(self, name: str, scalar: Output) -> None:
        if scalar.shape or histories_in(scalar):
            raise errors.ValueError(
                f"The history {name!r} needs a scalar of one time, such as a form or a PointValue."
            )
        self._name, self.parts = name, [scalar]
        self.definition, self.opaque = scalar.definition, scalar.opaque

    def follow(self, problem: Problem) -> None:
        """Take the times from the problem."""
        if not isinstance(problem, StepsInTime):
            raise errors.TypeError(
                f"The output {self._name!r} is a History, but the problem has no times. Write it "
                "as a TransientProblem, or with TimeStepping."
            )
        if uses(self.definition, problem.written_later()):
            raise errors.ValueError(
                f"The history {self._name!r} uses the solution of a link that does not follow its "
                "times. A History follows the last link that steps through time. To solve several "
                "problems in each step, give TimeStepping their Chain."
            )
        self.times, self.values = problem.times, np.zeros(len(problem.times))
        self.axis, self.shape = Axis("time", problem.history_times), problem.history_times.shape

    def __call__(self) -> Floats:
        assert self.axis is not None
        return np.interp(self.axis.positions, self.times, self.values)

    def weights_at(self, time: float) -> Floats:
        """The weight of each of `values` in the value at a time."""
        place = np.interp(time, self.times, np.arange(len(self.times)))
        return np.maximum(1 - np.abs(np.arange(len(self.times)) - place), 0.0)


class HistoryScalar(Output):
    """A scalar that is taken from a history, which is its first part."""

    @abstractmethod
    def history_slopes(self) -> tuple[Floats, float]:
        """The derivatives by the history's `values`, and by the second part if there is one."""


class InstantOutput(HistoryScalar):
    """A history's value at one time, by linear interpolation."""

    def __init__(self, name: str, history: HistoryOutput, time: float) -> None:
        self._name, self._history, self.time, self.parts = name, history, time, [history]
        self.definition, self.opaque = history.definition, history.opaque

    def __call__(self) -> float:
        history = self._history
        assert history.axis is not None
        first, last = history.times[0], history.axis.positions[-1]
        if not first <= self.time <= last + 1e-9 * (last - first):
            raise OutputError(
                f"The output {self._name!r} is taken at the time {self.time:g}, but the history "
                f"runs from {history.axis.positions[0]:g} to {last:g}. Go on for longer, "
                "as a Consolidation does with span=."
            )
        return float(np.interp(self.time, history.times, history.values))

    def history_slopes(self) -> tuple[Floats, float]:
        return self._history.weights_at(self.time), 0.0

    def fingerprint(self, name: str) -> dict[str, str]:
        return {f"output {name!r}": f"a history at {self.time!r}"}


class PeakOutput(HistoryScalar):
    """A history's largest value, which may fall on a step between its reported times."""

    def __init__(self, history: HistoryOutput) -> None:
        self._history, self.parts = history, [history]
        self.definition, self.opaque = history.definition, history.opaque

    def _steps(self) -> tuple[Floats, Floats]:
        history = self._history
        assert history.axis is not None
        times = history.times.clip(*history.axis.positions[[0, -1]])
        return times, np.interp(times, history.times, history.values)

    def __call__(self) -> float:
        return float(self._steps()[1].max())

    def history_slopes(self) -> tuple[Floats, float]:
        times, values = self._steps()
        return self._history.weights_at(times[values.argmax()]), 0.0

    def fingerprint(self, name: str) -> dict[str, str]:
        return {f"output {name!r}": "a history's peak"}


class CrossingOutput(HistoryScalar):
    """The first time at which a history reaches a level, by linear interpolation."""

    def __init__(
        self, name: str, history: HistoryOutput, level: float | Output, never: float | None
    ) -> None:
        self._name, self._history, self._level, self._never = name, history, level, never
        self.parts = [history, level] if isinstance(level, Output) else [history]
        if self.parts[1:] and self.parts[1].shape:
            raise errors.ValueError(f"The level of {name!r} must be a number or a scalar output.")
        self.definition = [item for part in self.parts for item in part.definition]
        self.opaque = any(part.opaque for part in self.parts)

    def _gaps(self) -> tuple[Floats, Floats, int | None]:
        """The times, the history less the level, and the first index at which that changes sign."""
        assert self._history.axis is not None
        level = self._level() if isinstance(self._level, Output) else self._level
        times, gaps = self._history.axis.positions, self._history() - level
        reached = np.sign(gaps) * np.sign(gaps[0]) <= 0
        if np.isfinite(gaps).all() and not reached.any() and self._never is None:
            raise errors.SolveError(
                f"the history of {self._name!r} has not reached {level:g} by the last "
                f"time, {times[-1]:g}. Go on for longer, or give never= a time for such samples"
            )
        return times, gaps, int(reached.argmax()) if reached.any() else None

    def __call__(self) -> float:
        times, gaps, k = self._gaps()
        if not np.isfinite(gaps).all():
            return np.nan
        if k is None:
            return float(self._never or 0.0)
        share = gaps[k] / (gaps[k] - gaps[k - 1]) if k else 0.0
        return float(times[k] - share * (times[k] - times[k - 1]))

    def history_slopes(self) -> tuple[Floats, float]:
        (times, gaps, k), weights_at = self._gaps(), self._history.weights_at
        if not k:
            return np.zeros(len(self._history.times)), 0.0
        rise = gaps[k] - gaps[k - 1]
        weights = gaps[k] * weights_at(times[k - 1]) - gaps[k - 1] * weights_at(times[k])
        delay = (times[k] - times[k - 1]) / rise
        return -delay * weights / rise, delay

    def fingerprint(self, name: str) -> dict[str, str]:
        level = "an output" if isinstance(self._level, Output) else repr(self._level)
        return {f"output {name!r}": f"the time to {level}, or else {self._never!r}"}


def last_time_of(output: Output, written: Sequence[Any]) -> float:
    """The latest time that an output needs, of a problem that writes some coefficients."""
    if isinstance(output, InstantOutput) and not output.opaque:
        return output.time
    if isinstance(output, HistoryOutput) or output.opaque:
        return np.inf
    if output.parts:
        return max(last_time_of(part, written) for part in output.parts)
    is_read = uses(output.definition, written) or has_alias(
        output.definition, map(array_of, written)
    )
    return np.inf if is_read else -np.inf


def histories_in(output: Output) -> list[HistoryOutput]:
    """The histories that an output is made of."""
    if isinstance(output, HistoryOutput):
        return [output]
    return [history for part in output.parts for history in histories_in(part)]
