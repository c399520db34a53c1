"""Run the samples of a Monte Carlo study, and gather what they give into its record."""

from typing import Any, NamedTuple

import numpy as np

from sfem_fenicsx.results.record import Record
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.studies.engine.batch import reason_of
from sfem_fenicsx.studies.engine.evaluator import Model
from sfem_fenicsx.studies.engine.sampling import Sampler
from sfem_fenicsx.studies.engine.scheduler import Scheduler


class _Finished(NamedTuple):
    """What every rank learns of some samples."""

    indices: Ints
    shared: dict[str, Floats]
    failures: dict[int, str]
    probe: dict[str, Any] | None


def _joined(blocks: dict[int, _Finished]) -> _Finished:
    parts = list(blocks.values())
    return _Finished(
        np.concatenate([part.indices for part in parts]),
        {name: np.concatenate([part.shared[name] for part in parts]) for name in parts[0].shared},
        {index: reason for part in parts for index, reason in part.failures.items()},
        next((part.probe for part in parts if part.probe is not None), None),
    )


class Collector:
    """Runs blocks of samples, and hands their outputs to the accumulators.

    Attributes:
        errors: The exceptions of the failed samples that this rank ran, for their tracebacks.
    """

    def __init__(
        self, scheduler: Scheduler, model: Model, sampler: Sampler, record: Record, stop: bool
    ) -> None:
        self._scheduler, self._model, self._sampler, self._stop = scheduler, model, sampler, stop
        self.record = record
        self.errors: dict[int, Exception] = {}

    def pending(self, end: int) -> Ints:
        """The blocks that still have samples to run before `end`."""
        return np.unique(np.flatnonzero(~self.record.done[:end]) // self._model.block)

    def round(self, pending: Ints, end: int, signals: list[int]) -> tuple[int, Ints]:
        """Run one round, and return the number of samples done and the blocks left. Collective."""

        def work(block: int) -> tuple[_Finished, bool]:
            finished = self._run(block, end)
            return finished, bool(signals) or (self._stop and bool(finished.failures))

        messages, pending = self._scheduler.round(pending, work, _joined)
        return sum(map(self._enter, messages)), pending

    def _enter(self, finished: _Finished) -> int:
        self.record.done[finished.indices] = True
        self.record.failures |= finished.failures
        self.record.done[list(finished.failures)] = True
        if finished.probe is not None:
            self.record.fingerprint.setdefault("probe", finished.probe)
        for name, values in finished.shared.items():
            self.record.outputs[name].enter(finished.indices, values)
        return len(finished.indices) + len(finished.failures)

    def _run(self, block: int, end: int) -> _Finished:
        size = self._model.block
        first = block * size
        rows = np.flatnonzero(~self.record.done[first : min(first + size, end)])
        batch = self._model.evaluate(self._sampler(first, rows, size), rows, stop=self._stop)
        good: Any = slice(None)
        failed = sorted(batch.failures)[: 1 if self._stop else None]
        if failed:
            good = slice(failed[0]) if self._stop else np.delete(np.arange(len(rows)), failed)
        if failed and self._stop:
            self.errors[first + int(rows[failed[0]])] = batch.failures[failed[0]]
        kept = {
            name: x.collect(batch.outputs[name][good]) for name, x in self.record.outputs.items()
        }
        shared = {name: x for name, x in kept.items() if x is not None}
        failures = {first + int(rows[row]): reason_of(batch.failures[row]) for row in failed}
        indices, probe = first + rows[good], None
        if len(indices) and "probe" not in self.record.fingerprint:
            outputs = {name: x[good][0] for name, x in batch.outputs.items()}
            probe = {"index": int(indices[0]), "marks": self._checksums(outputs)}
        return _Finished(indices, shared, failures, probe)

    def _checksums(self, outputs: dict[str, Any]) -> dict[str, list[float]]:
        return {name: x.checksum(outputs[name]) for name, x in self.record.outputs.items()}

    def merge(self) -> None:
        """Bring the record up to date, on every rank. Collective."""
        scheduler = self._scheduler
        for output in self.record.outputs.values():
            output.merge(scheduler.comm, scheduler.number, scheduler.group.rank == 0)
