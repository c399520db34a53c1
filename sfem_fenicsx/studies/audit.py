"""Run again the samples of a plain run's checkpoint, and those that a release may have got wrong.

Release 0.1.0 judged symmetry, quadrature and regularity by one trial sample, and missed a solver
that diverged inside a callable.
"""

from collections.abc import Iterator

import numpy as np
from dolfinx import fem

from sfem_fenicsx.results.record import Record
from sfem_fenicsx.runtime.arrays import Bools, Floats
from sfem_fenicsx.runtime.mpi import summed
from sfem_fenicsx.studies.batch import Batch, reason_of
from sfem_fenicsx.studies.collector import Collector
from sfem_fenicsx.studies.fingerprint import differences
from sfem_fenicsx.studies.model import Model
from sfem_fenicsx.studies.probes import ROUNDING, TOLERANCE, Stored, is_rounding
from sfem_fenicsx.studies.sampling import Sampler
from sfem_fenicsx.studies.scheduler import Scheduler

FAULTY_RELEASE = "0.1.0"
_EXTREMES = 4  # at each end of each output


class StoredRecord(Stored):
    """The samples in a Monte Carlo run's record."""

    def __init__(
        self, scheduler: Scheduler, model: Model, sampler: Sampler, record: Record
    ) -> None:
        super().__init__(scheduler)
        self._model, self._sampler, self._record = model, sampler, record
        self._outputs = sorted(name for name, x in record.sampled.items() if x.size)
        self.names = [n for n in self._outputs for _ in range(record.sampled[n][0].size)]
        self.values = self._table(record.sampled, len(record.done))
        self.failed = np.array(sorted(record.failures), dtype=int)
        self.sound = record.done.copy()
        self.sound[self.failed] = False

    def _table(self, outputs: dict[str, Floats], samples: int) -> Floats:
        columns = (outputs[name].reshape(samples, -1) for name in self._outputs)
        return np.hstack([np.zeros((samples, 0)), *columns])

    def _batch(self, index: int, nudge: float) -> Batch:
        rows = np.arange(1)
        xi = {
            name: x.mapped(lambda xi: nudge * xi)
            for name, x in self._sampler(index, rows, 1).items()
        }
        return self._model.evaluate(xi, rows)

    def solve(self, index: int, nudge: float) -> Floats:
        batch = self._batch(index, nudge)
        return self._table(batch.outputs, 1)[0] * (np.nan if batch.failures else 1.0)

    def rerun(self, chosen: Bools) -> tuple[Floats, dict[int, str]]:
        outputs = sorted(self._model.outputs.items())
        self._fresh = fresh = Record({name: x.accumulator() for name, x in outputs}, ~chosen)
        fresh.resize(end := len(chosen))
        collector = Collector(self._scheduler, self._model, self._sampler, fresh, stop=False)
        pending = collector.pending(end)
        while len(pending):
            pending = collector.round(pending, end, [])[1]
        collector.merge()
        return self._table(fresh.sampled, end), fresh.failures

    def differences(self, chosen: Bools, now: Floats, failures: dict[int, str]) -> Iterator[str]:
        yield from super().differences(chosen, now, failures)
        largest = max(abs(x[0]) for x in self._probe()[1].values()) if self.sound.any() else 0.0
        for name, field in sorted(self._record.fields.items()):
            old, new = field.moments, self._fresh.fields[name].moments
            if old.count == new.count > 0:
                squares = np.array([((old.mean - new.mean) ** 2).sum(), (new.mean**2).sum()])
                change, size = np.sqrt(summed(self._model.group, squares))
                if change > TOLERANCE * size + ROUNDING * largest:
                    yield f"the mean of {name!r} is off by {100 * change / max(size, change):.2g} %"

    def _probe(self) -> tuple[int, dict[str, list[float]]]:
        """The one sample of which the fields' checksums are kept too."""
        probe = self._record.fingerprint["probe"]
        return probe["index"], probe["marks"]

    def first_differences(self) -> list[str]:
        if "probe" not in self._record.fingerprint:
            return []
        (index, then), outputs = self._probe(), self._record.outputs
        if (batch := self._batch(index, 1.0)).failures:
            return [f"sample {index} (solved, now {reason_of(batch.failures[0])})"]
        now = {name: outputs[name].checksum(batch.outputs[name][0]) for name in sorted(then)}
        noise, found = ROUNDING * max(abs(x[0]) for x in then.values()), []
        for name in now:

            def nudged(nudge: float, name: str = name) -> Floats:
                return np.array(outputs[name].checksum(self._batch(index, nudge).outputs[name][0]))

            key, old, new = f"{name!r} in sample {index}", then[name], now[name]
            unlike = list(differences({key: old}, {key: new}, TOLERANCE))
            gap = float(np.abs(np.subtract(old, new)).max())
            is_tiny = max(abs(old[0]), abs(new[0])) <= noise
            if unlike and not (is_tiny and is_rounding(gap, nudged)):
                found += unlike
        return found

    def wrong_samples(self) -> list[str]:
        """What the faulty release has stored that a solve does not give."""
        if not (suspects := self._suspects()).any():
            return []
        return list(self.differences(suspects, *self.rerun(suspects)))

    def _suspects(self) -> Bools:
        """Every sample of a form that can switch; and the extreme ones where nothing shows it."""
        model, sound = self._model, self.sound
        if model.may_switch():
            return sound
        suspects = np.zeros_like(sound)
        if model.callables or any(isinstance(x, fem.Form) for x in model.definition()):
            for values in self.values.T:
                order = np.flatnonzero(sound)[np.argsort(values[sound])]
                suspects[order[:_EXTREMES]] = suspects[order[-_EXTREMES:]] = True
        return suspects
