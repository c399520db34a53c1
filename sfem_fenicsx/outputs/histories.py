"""Outputs that are taken at every time of a transient problem."""

import numpy as np

from sfem_fenicsx.outputs.base import Output
from sfem_fenicsx.results.record import Axis
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats


class HistoryOutput(Output):
    """A scalar at each time. The study writes `values` as the problem steps.

    Attributes:
        values: Those of the present sample.
    """

    shape = (1,)

    def __init__(self, name: str, scalar: Output) -> None:
        if scalar.shape or histories_in(scalar):
            raise errors.ValueError(
                f"The history {name!r} needs a scalar of one time, such as a form or a PointValue."
            )
        self._name, self.parts = name, [scalar]
        self.definition, self.opaque = scalar.definition, scalar.opaque

    def follow(self, times: Floats | None) -> None:
        """Take the problem's times."""
        if times is None:
            raise errors.TypeError(
                f"The output {self._name!r} is a History, but the problem has no times. Write it "
                "as a TransientProblem."
            )
        self.axis, self.shape, self.values = Axis("time", times), times.shape, np.zeros(len(times))

    def __call__(self) -> Floats:
        return self.values


class PeakOutput(Output):
    """A history's largest value."""

    def __init__(self, history: HistoryOutput) -> None:
        self._history, self.parts = history, [history]
        self.definition, self.opaque = history.definition, history.opaque

    def __call__(self) -> float:
        return float(self._history.values.max())

    def fingerprint(self, name: str) -> dict[str, str]:
        return {f"output {name!r}": "a history's peak"}


class CrossingOutput(Output):
    """The first time at which a history reaches a level, by linear interpolation."""

    def __init__(
        self, name: str, history: HistoryOutput, level: float, never: float | None
    ) -> None:
        self._name, self._history, self._level, self._never = name, history, level, never
        self.parts, self.definition, self.opaque = [history], history.definition, history.opaque

    def __call__(self) -> float:
        assert self._history.axis is not None
        times, gaps = self._history.axis.positions, self._history.values - self._level
        if not np.isfinite(gaps).all():
            return np.nan
        if not (reached := np.sign(gaps) * np.sign(gaps[0]) <= 0).any():
            if self._never is None:
                raise errors.SolveError(
                    f"the history of {self._name!r} has not reached {self._level:g} by the last "
                    f"time, {times[-1]:g}. Go on for longer, or give never= a time for such samples"
                )
            return self._never
        k = int(reached.argmax())
        share = gaps[k] / (gaps[k] - gaps[k - 1]) if k else 0.0
        return float(times[k] - share * (times[k] - times[k - 1]))

    def fingerprint(self, name: str) -> dict[str, str]:
        return {f"output {name!r}": f"the time to {self._level!r}, or else {self._never!r}"}


def histories_in(output: Output) -> list[HistoryOutput]:
    """Those that an output is made of."""
    if isinstance(output, HistoryOutput):
        return [output]
    return [history for part in output.parts for history in histories_in(part)]
