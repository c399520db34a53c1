"""Outputs that are taken at every time of a transient problem."""

import numpy as np

from sfem_fenicsx.outputs.base import Output, OutputError
from sfem_fenicsx.problems.base import Problem, StepsInTime
from sfem_fenicsx.results.record import Axis
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats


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
                "as a TransientProblem."
            )
        self.times, self.values = problem.times, np.zeros(len(problem.times))
        self.axis, self.shape = Axis("time", problem.history_times), problem.history_times.shape

    def __call__(self) -> Floats:
        assert self.axis is not None
        return np.interp(self.axis.positions, self.times, self.values)


class InstantOutput(Output):
    """A history's value at one time, by linear interpolation."""

    def __init__(self, name: str, history: HistoryOutput, time: float) -> None:
        self._name, self._history, self._time, self.parts = name, history, time, [history]
        self.definition, self.opaque = history.definition, history.opaque

    def __call__(self) -> float:
        history = self._history
        assert history.axis is not None
        first, last = history.times[0], history.axis.positions[-1]
        if not first <= self._time <= last + 1e-9 * (last - first):
            raise OutputError(
                f"The output {self._name!r} is taken at the time {self._time:g}, but the history "
                f"runs from {history.axis.positions[0]:g} to {last:g}. Go on for longer, "
                "as a Consolidation does with span=."
            )
        return float(np.interp(self._time, history.times, history.values))

    def fingerprint(self, name: str) -> dict[str, str]:
        return {f"output {name!r}": f"a history at {self._time!r}"}


class PeakOutput(Output):
    """A history's largest value."""

    def __init__(self, history: HistoryOutput) -> None:
        self._history, self.parts = history, [history]
        self.definition, self.opaque = history.definition, history.opaque

    def __call__(self) -> float:
        return float(self._history().max())

    def fingerprint(self, name: str) -> dict[str, str]:
        return {f"output {name!r}": "a history's peak"}


class CrossingOutput(Output):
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

    def __call__(self) -> float:
        assert self._history.axis is not None
        level = self._level() if isinstance(self._level, Output) else self._level
        times, gaps = self._history.axis.positions, self._history() - level
        if not np.isfinite(gaps).all():
            return np.nan
        if not (reached := np.sign(gaps) * np.sign(gaps[0]) <= 0).any():
            if self._never is None:
                raise errors.SolveError(
                    f"the history of {self._name!r} has not reached {level:g} by the last "
                    f"time, {times[-1]:g}. Go on for longer, or give never= a time for such samples"
                )
            return self._never
        k = int(reached.argmax())
        share = gaps[k] / (gaps[k] - gaps[k - 1]) if k else 0.0
        return float(times[k] - share * (times[k] - times[k - 1]))

    def fingerprint(self, name: str) -> dict[str, str]:
        level = "an output" if isinstance(self._level, Output) else repr(self._level)
        return {f"output {name!r}": f"the time to {level}, or else {self._never!r}"}


def histories_in(output: Output) -> list[HistoryOutput]:
    """The histories that an output is made of."""
    if isinstance(output, HistoryOutput):
        return [output]
    return [history for part in output.parts for history in histories_in(part)]
