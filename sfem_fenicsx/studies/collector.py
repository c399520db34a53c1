"""Run the samples of a Monte Carlo study, and gather what they give into its record."""

from typing import Any, NamedTuple

import numpy as np

from sfem_fenicsx.meshes.ordering import blocks_of
from sfem_fenicsx.meshes.spaces import global_size
from sfem_fenicsx.probability.moments import Moments
from sfem_fenicsx.results.record import FieldRecord, Record
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.runtime.mpi import summed
from sfem_fenicsx.studies.fingerprint import Fingerprint, checksum
from sfem_fenicsx.studies.model import Model, reason_of
from sfem_fenicsx.studies.sampling import Sampler
from sfem_fenicsx.studies.scheduler import Scheduler


class _Finished(NamedTuple):
    """What every rank learns of some samples."""

    indices: Ints
    scalars: dict[str, Floats]
    failures: dict[int, str]
    probe: dict[str, Any] | None


def _joined(blocks: dict[int, _Finished]) -> _Finished:
    parts = list(blocks.values())
    return _Finished(
        np.concatenate([part.indices for part in parts]),
        {name: np.concatenate([part.scalars[name] for part in parts]) for name in parts[0].scalars},
        {index: reason for part in parts for index, reason in part.failures.items()},
        next((part.probe for part in parts if part.probe is not None), None),
    )


class Collector:
    """Each group streams its own moments, and they are merged only when the record is needed.

    Attributes:
        errors: The exceptions of the failed samples that this rank ran, for their tracebacks.
    """

    def __init__(
        self, scheduler: Scheduler, model: Model, sampler: Sampler, record: Record, stop: bool
    ) -> None:
        self._scheduler, self._model, self._sampler, self._stop = scheduler, model, sampler, stop
        self.record = record
        self._own = {name: Moments.empty(len(x.order)) for name, x in record.fields.items()}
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
        for name, values in finished.scalars.items():
            self.record.outputs[name][finished.indices] = values  # type: ignore[index]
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
        for name, moments in self._own.items():
            moments.add(batch.outputs[name][good])
        scalars = {name: x[good] for name, x in batch.outputs.items() if name not in self._own}
        failures = {first + int(rows[row]): reason_of(batch.failures[row]) for row in failed}
        indices, probe = first + rows[good], None
        if len(indices) and "probe" not in self.record.fingerprint:
            outputs = {name: x[good][0] for name, x in batch.outputs.items()}
            probe = {"index": int(indices[0]), "marks": self._checksums(outputs)}
        return _Finished(indices, scalars, failures, probe)

    def _checksums(self, outputs: dict[str, Any]) -> dict[str, list[float]]:
        checksums = {name: [float(outputs[name])] for name in self.record.scalars}
        for name, field in self.record.fields.items():
            owned = field.owned_order >= 0
            checksums[name] = checksum(
                outputs[name][owned], field.order[owned], self._scheduler.group
            )
        return checksums

    def probe_again(self) -> tuple[Fingerprint, Fingerprint]:
        """The outputs of one stored sample, then and now.

        This notices the changes that no form shows, such as those inside a callable.
        """
        if (probe := self.record.fingerprint.get("probe")) is None:
            return {}, {}
        index, rows = probe["index"], np.arange(1)
        batch = self._model.evaluate(self._sampler(index, rows, 1), rows)
        if batch.failures:
            return {f"sample {index}": "solved"}, {f"sample {index}": reason_of(batch.failures[0])}
        both = probe["marks"], self._checksums({name: x[0] for name, x in batch.outputs.items()})
        # An output that is zero in theory holds only rounding, which differs between partitions.
        noise = 1e-11 * max(abs(checksums[0]) for checksums in both[0].values())
        names = [name for name in both[0] if max(abs(x[name][0]) for x in both) > noise]
        then, now = ({f"{name!r} in sample {index}": x[name] for name in names} for x in both)
        return then, now

    def merge(self) -> Record:
        """Bring the record's moments up to date, on every rank. Collective."""
        for name, field in self.record.fields.items():
            field.moments.merge(self._merged(field, self._own[name]))
            self._own[name] = Moments.empty(len(field.order))
        return self.record

    def _merged(self, field: FieldRecord, own: Moments) -> Moments:
        """The moments of all groups at the local dofs. Groups may be partitioned differently."""
        comm, total = self._scheduler.comm, global_size(field.space)
        count = comm.allreduce(own.count if self._scheduler.group.rank == 0 else 0)
        merged = Moments(count, np.zeros_like(own.centre), np.zeros_like(own.sums))
        if not count:
            return merged
        owned = field.owned_order >= 0
        means = own.mean if own.count else own.centre
        # The means are averaged as offsets from one group's, so that a constant stays exact.
        first = comm.allreduce(self._scheduler.number if own.count else comm.size, min)
        for length, dofs, at in blocks_of(field.order, total, 2**18):
            gives = owned[dofs]

            def total_of(values: Floats, length: int = length, where: Ints = at[gives]) -> Floats:
                block = np.zeros((length, *values.shape[1:]))
                block[where] = values
                return summed(comm, block)

            base = total_of(means[dofs][gives] * (self._scheduler.number == first))[at]
            centre = base + total_of(((means[dofs] - base) * own.count / count)[gives])[at]
            part = Moments(own.count, own.centre[dofs], own.sums[:, dofs])
            part.move(centre)
            merged.centre[dofs], merged.sums[:, dofs] = centre, total_of(part.sums.T[gives])[at].T
        return merged
