"""Writes a study's histories while its problem steps through time."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from sfem_fenicsx.outputs.base import Batched, Output, OutputError, dofs_read
from sfem_fenicsx.outputs.histories import histories_in
from sfem_fenicsx.problems.base import Problem
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.solvers.forms.pointwise import Values
from sfem_fenicsx.studies.engine.batch import without_frames


class Recorder:
    """Records the histories, for one sample at a time or for a batch.

    Attributes:
        histories: The histories in the outputs.
        dofs: The dofs that the histories read of a batch, or None for all. `prepare` sets them.
        last_step: The step after which a solve stops, or None to take all steps.
        failures: The errors of the last batch's histories, by row.
    """

    def __init__(self, problem: Problem, outputs: Iterable[Output]) -> None:
        self.histories = list(dict.fromkeys(h for output in outputs for h in histories_in(output)))
        self._problem: Any = problem
        for history in self.histories:
            history.follow(problem)
        self._batched: list[Batched | None] = []
        self._rows: list[Floats] = []
        self.last_step: int | None = None

    def stop_after(self, time: float) -> None:
        """Take no more steps than reach a time."""
        times = self._problem.times if self.histories else []
        last = int(np.searchsorted(times, time))
        self.last_step = last if last < len(times) - 1 else None

    def solve(self) -> None:
        """Solve the present sample."""
        for k in self._problem.states():
            for history in self.histories:
                history.values[k] = history.parts[0]()
            if k == self.last_step:
                for history in self.histories:
                    history.values[k:] = history.values[k]
                break

    def prepare(self, batched: Callable[[Output], Batched | None]) -> None:
        """Get the batched evaluator of each history's scalar, where it has one."""
        self._batched = [batched(history.parts[0]) for history in self.histories]
        self.dofs = dofs_read(self._batched)

    def observer(
        self, samples: int, place: Callable[[Values, int, Floats], None]
    ) -> Callable[[int, int, Values, Floats], bool]:
        """Start a batch. `place` puts one sample's inputs and unknowns into their Functions."""
        self._rows = [np.full((samples, len(history.times)), np.nan) for history in self.histories]
        self.failures: dict[int, Exception] = {}

        def observe(first: int, k: int, values: Values, x: Floats) -> bool:
            count = min(x.shape[1], samples - first)
            for history, batched, rows in zip(
                self.histories, self._batched, self._rows, strict=True
            ):
                own = rows[first : first + count, k]
                if batched is not None:
                    with suppress(Exception):  # One at a time will name the sample.
                        own[:] = batched.rows(values, x[None], count)
                # A batch leaves NaN where it cannot vouch for a value.
                if math.isnan(sum(own.tolist())):
                    for lane in np.flatnonzero(np.isnan(own)).tolist():
                        if first + lane not in self.failures:
                            place(values, lane, x[:, lane])
                            own[lane] = self._value_of(history.parts[0], first + lane)
                if k == self.last_step:
                    rows[first : first + count, k:] = own[:, None]
            return k == self.last_step

        return observe

    def _value_of(self, scalar: Output, row: int) -> float:
        try:
            return scalar()
        except (MemoryError, OutputError):
            raise
        except Exception as error:
            self.failures[row] = without_frames(error)
            return np.nan

    def select(self, row: int) -> None:
        """Make one sample of the batch the present one."""
        for history, rows in zip(self.histories, self._rows, strict=True):
            history.values = rows[row].copy()
