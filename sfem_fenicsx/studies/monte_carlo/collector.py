"""Solve the samples of a Monte Carlo run, and collect their outputs in its record."""

from collections.abc import Iterator, Sequence

from sfem_fenicsx.results.record import Record
from sfem_fenicsx.runtime.arrays import Ints
from sfem_fenicsx.studies.engine.batch import Batch
from sfem_fenicsx.studies.engine.sampling import Blocks
from sfem_fenicsx.studies.engine.scheduler import Scheduler


class Collector:
    """Hands each sample's outputs to the record's accumulators. Every method is collective."""

    def __init__(self, scheduler: Scheduler, sampler: Blocks, record: Record, stop: bool) -> None:
        self._scheduler, self._sampler, self._record, self._stop = scheduler, sampler, record, stop
        self._probe = record.fingerprint.get("probe")

    def rounds(self, end: int, signals: Sequence[int] = ()) -> Iterator[int]:
        """Solve the samples that are missing before `end`, and yield the count of each round."""
        record, todo = self._record, ~self._record.done[:end]
        for solved in self._scheduler.solve(todo, self._solve, stop=self._stop, signals=signals):
            record.done[solved.indices] = record.done[list(solved.failures)] = True
            record.failures |= solved.failures
            for name, values in solved.outputs.items():
                record.sampled[name][solved.indices] = values
            yield len(solved.indices) + len(solved.failures)

    def _solve(self, first: int, rows: Ints, block: int) -> Batch:
        """Field outputs stay in their group, and only the others are sent to every rank."""
        evaluator, record = self._scheduler.evaluator, self._record
        batch = evaluator.evaluate(self._sampler(first, rows, block), rows, stop=self._stop)
        good = batch.solved(len(rows), self._stop)
        for name, field in record.fields.items():
            field.collect(batch.outputs[name][good])
        if self._probe is None and len(rows[good]):
            marks = {n: x.checksum(batch.outputs[n][good][0]) for n, x in record.outputs.items()}
            self._probe = {"index": first + int(rows[good][0]), "marks": marks}
        return Batch({name: batch.outputs[name] for name in record.sampled}, batch.failures)

    def merge(self) -> None:
        """Bring the field outputs and the probe sample up to date, on every rank."""
        scheduler = self._scheduler
        for field in self._record.fields.values():
            field.merge(scheduler.comm, scheduler.number, scheduler.group.rank == 0)
        if probes := [x for x in scheduler.comm.allgather(self._probe) if x is not None]:
            self._record.fingerprint["probe"] = min(probes, key=lambda x: x["index"])
