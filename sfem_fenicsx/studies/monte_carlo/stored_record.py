"""The samples of a Monte Carlo checkpoint, with the moments of its field outputs."""

from collections.abc import Iterator

import numpy as np

from sfem_fenicsx.results.record import Record
from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints
from sfem_fenicsx.runtime.parallel.mpi import summed
from sfem_fenicsx.storage.fingerprints import LOOSE, differences
from sfem_fenicsx.storage.stored_samples import ROUNDING, is_rounding
from sfem_fenicsx.studies.engine.batch import Batch, reason_of
from sfem_fenicsx.studies.engine.rechecking import Recheck
from sfem_fenicsx.studies.engine.sampling import Blocks
from sfem_fenicsx.studies.engine.scheduler import Scheduler
from sfem_fenicsx.studies.monte_carlo.collector import Collector


class StoredRecord(Recheck):
    """The samples in a Monte Carlo run's record."""

    def __init__(self, scheduler: Scheduler, sampler: Blocks, record: Record) -> None:
        super().__init__(scheduler)
        self._sampler, self._record = sampler, record
        self._outputs = sorted(name for name, x in record.sampled.items() if x.size)
        self.names = [n for n in self._outputs for _ in range(record.sampled[n][0].size)]
        self.values = self._table(record.sampled, len(record.done))
        self.failed = np.array(sorted(record.failures), dtype=int)
        self.sound = record.done.copy()
        self.sound[self.failed] = False

    def _table(self, outputs: dict[str, Floats], samples: int) -> Floats:
        columns = (outputs[name].reshape(samples, -1) for name in self._outputs)
        return np.hstack([np.zeros((samples, 0)), *columns])

    def _batch(self, first: int, rows: Ints, block: int, nudge: float) -> Batch:
        drawn = self._sampler(first, rows, block).items()
        xi = {name: x.mapped(lambda xi: nudge * xi) for name, x in drawn}
        return self._scheduler.evaluator.evaluate(xi, rows, stop=False)

    def solve(self, first: int, rows: Ints, block: int, nudge: float = 1.0) -> Batch:
        batch = self._batch(first, rows, block, nudge)
        return Batch({"values": self._table(batch.outputs, len(rows))}, batch.failures)

    def rerun(self, chosen: Bools) -> tuple[Floats, dict[int, str]]:
        """The fields' moments are gathered too, to be compared where all samples have run."""
        outputs = sorted(self._scheduler.evaluator.outputs.items())
        self._fresh = fresh = Record({name: x.accumulator() for name, x in outputs}, ~chosen)
        fresh.resize(end := len(chosen))
        collector = Collector(self._scheduler, self._sampler, fresh, stop=False)
        sum(collector.rounds(end))
        collector.merge()
        return self._table(fresh.sampled, end), fresh.failures

    def differences(self, chosen: Bools, now: Floats, failures: dict[int, str]) -> Iterator[str]:
        yield from super().differences(chosen, now, failures)
        largest = max(abs(x[0]) for x in self._probe()[1].values()) if self.sound.any() else 0.0
        for name, field in sorted(self._record.fields.items()):
            old, new = field.moments, self._fresh.fields[name].moments
            if old.count == new.count > 0:
                squares = np.array([((old.mean - new.mean) ** 2).sum(), (new.mean**2).sum()])
                change, size = np.sqrt(summed(self._scheduler.evaluator.group, squares))
                if change > LOOSE * size + ROUNDING * largest:
                    yield f"the mean of {name!r} is off by {100 * change / max(size, change):.2g} %"

    def _probe(self) -> tuple[int, dict[str, list[float]]]:
        """The one sample of which the fields' checksums are kept too."""
        probe = self._record.fingerprint["probe"]
        return probe["index"], probe["marks"]

    def first_differences(self) -> list[str]:
        if (found := super().first_differences()) or not (self._record.fields and self.sound.any()):
            return found
        (index, then), outputs = self._probe(), self._record.outputs
        if (batch := self._batch(index, np.arange(1), 1, 1.0)).failures:
            return [f"sample {index} (solved, now {reason_of(batch.failures[0])})"]
        fields = sorted(self._record.fields)
        now = {name: outputs[name].checksum(batch.outputs[name][0]) for name in fields}
        noise = ROUNDING * max(abs(x[0]) for x in then.values())
        for name in now:

            def nudged(nudge: float, name: str = name) -> Floats:
                row = self._batch(index, np.arange(1), 1, nudge).outputs[name][0]
                return np.array(outputs[name].checksum(row))

            key, old, new = f"{name!r} in sample {index}", then[name], now[name]
            unlike = differences({key: old}, {key: new}, LOOSE)
            gap = float(np.abs(np.subtract(old, new)).max())
            is_tiny = max(abs(old[0]), abs(new[0])) <= noise
            if unlike and not (is_tiny and is_rounding(gap, nudged)):
                found += unlike
        return found
