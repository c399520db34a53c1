"""One Monte Carlo run, from the checkpoint that it finds to the record that it leaves."""

import math
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
from tqdm import tqdm

from sfem_fenicsx.probability.estimators.intervals import Scatter, standard_error
from sfem_fenicsx.results.record import Record
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.errors import SampleError
from sfem_fenicsx.runtime.files.archives import FilePath, open_archive
from sfem_fenicsx.runtime.parallel.mpi import raise_on_all_ranks
from sfem_fenicsx.runtime.progress import progress_bar
from sfem_fenicsx.storage import records
from sfem_fenicsx.storage.checkpoints import Checkpoint
from sfem_fenicsx.storage.identity import Identity
from sfem_fenicsx.studies.engine.memory import require_room
from sfem_fenicsx.studies.engine.sampling import (
    Blocks,
    Sampler,
    replicate_size_for,
    whole_replicates,
)
from sfem_fenicsx.studies.engine.scheduler import Scheduler
from sfem_fenicsx.studies.monte_carlo.collector import Collector
from sfem_fenicsx.studies.monte_carlo.stored_record import StoredRecord

_IF_CONSTANT = (
    " If it cannot vary, give it no tolerance. If it marks a rare event, use a reliability method."
)


@dataclass(frozen=True)
class Plan:
    """The arguments of `monte_carlo` on which all ranks must agree."""

    samples: int
    seed: tuple[int, ...]
    sampling: str
    replicate_size: int | None
    tolerance: Mapping[str, float]
    record_failures: bool
    checkpoint: FilePath | None
    observations: str = ""


class Run:
    """Opens the checkpoint, or else an empty record. Every method is collective.

    Args:
        scheduler: Solves the samples.
        plan: What is asked for.
        log: The run's warnings.
        stack: Holds the checkpoint.
        sampler: The ξ of each sample, if they do not come from the prior.
        account: What the provenance says of such samples.
    """

    def __init__(
        self, scheduler: Scheduler, plan: Plan, log: notices.Log, stack: ExitStack,
        sampler: Blocks | None = None, account: Mapping[str, Any] | None = None,
    ) -> None:  # fmt: skip
        self._scheduler, self._plan, self._log = scheduler, plan, log
        self._checkpoint = checkpoint = Checkpoint(plan.checkpoint, scheduler.comm, stack)
        outputs = {name: x.accumulator() for name, x in scheduler.evaluator.outputs.items()}
        record, size = Record(outputs, np.zeros(0, dtype=bool)), plan.replicate_size
        settings = {"seed": ", ".join(map(str, plan.seed)), "sampling": plan.sampling}
        settings |= {"the observations": plan.observations} if plan.observations else {}
        self._identity = Identity(scheduler, settings)
        self._writer: records.RecordWriter | None = None
        if checkpoint.exists():
            record = self._read(record)
            size = record.provenance["replicate_size"]
            if plan.replicate_size not in (None, size):
                checkpoint.refuse([f"replicate_size ({size}, now {plan.replicate_size})"])
        self._size = size = replicate_size_for(plan.sampling, plan.samples, size)
        self._samples = whole_replicates(plan.samples, size)
        self.sampler = sampler or Sampler(
            scheduler.evaluator.streams, plan.seed, plan.sampling, size
        )
        earlier, self._record = record.provenance, record
        self._seconds = earlier.get("seconds", 0.0)
        # The stored samples keep their warnings, but the notes on the tolerances are made again.
        stale = tuple(earlier.get("notes", ()))
        self._warnings = [x for x in earlier.get("warnings", ()) if not x.startswith(stale)]
        record.provenance = {
            "seed": list(plan.seed),
            "sampling": plan.sampling,
            "replicate_size": size,
            **(account or {}),
        }
        self._reached = int(np.flatnonzero(record.done).max(initial=-1)) + 1
        if self._reached > self._samples and record.fields:
            raise errors.ValueError(
                f"The checkpoint has the field moments of {self._reached:,} samples, which cannot "
                f"be cut to {self._samples:,}. Ask for that many or more, or give another path."
            )
        if (
            not plan.record_failures
        ):  # Failed samples run again, and stop the run if they still fail.
            record.done[list(record.failures)] = False
            record.failures = {}
        self._collector = Collector(scheduler, self.sampler, record, stop=not plan.record_failures)
        if checkpoint.is_kept:
            stored = StoredRecord(scheduler, self.sampler, record)
            self._identity.require_same_samples(checkpoint, record.fingerprint, stored)
            if not self._reached:
                self._save()  # An unwritable path should fail before the samples start.
        checkpoint.defer_signals()

    def finish(self, progress: bool | None) -> Record:
        """Run until the samples are done, or the accuracy is reached."""
        record, tolerance = self._record, self._plan.tolerance
        done = int(record.done[: self._samples].sum())
        comm, outputs = self._scheduler.comm, self._scheduler.evaluator.outputs
        with progress_bar(comm, self._samples, done, progress) as bar:
            for end in self._milestones():
                if tolerance:  # Otherwise the whole run was checked at its start.
                    require_room({name: outputs[name] for name in record.sampled}, end, comm)
                record.resize(max(end, self._reached))
                self._run_to(end, bar)
                verdicts = [self._verdict(name, end) for name in tolerance]
                if all(met for met, _ in verdicts):
                    break
            if record.done[: self._samples].sum() > done:
                self._save()
        record.provenance["notes"] = [note for _, note in verdicts]
        if not all(met for met, _ in verdicts):
            notices.warn(" ".join(record.provenance["notes"]), "Allow more samples.")
        self._stamp()
        record.resize(end)
        if len(record.failures) == end:
            raise SampleError(f"All {end:,} samples failed. Sample 0: {record.failures[0]}", 0)
        return record

    def _verdict(self, name: str, end: int) -> tuple[bool, str]:
        """Whether the first samples of an output meet its tolerance, and a note that says so."""
        samples, limit = self._record.sampled[name][:end], self._plan.tolerance[name]
        error = standard_error(samples, self._size)[0]
        start = f"The standard error of {name} is {error:.3g} after {end:,} samples"
        if not error <= limit:
            return False, f"{start}, which does not meet its tolerance of {limit:.3g}."
        scatter = Scatter(samples, self._size)
        if why := scatter.unsettled(limit):
            note = f"{start}, but is ill-determined, because {why}. Its tolerance of {limit:.3g} "
            return False, f"{note}cannot be confirmed.{_IF_CONSTANT if scatter.is_constant else ''}"
        return True, f"{start}, which meets its tolerance of {limit:.3g}."

    def _milestones(self) -> Iterator[int]:
        """The sample counts at which the accuracy is tested. They do not depend on the ranks."""
        size, units = (1, 100) if self._size is None else (self._size, 8)
        while self._plan.tolerance and units * size < self._samples:
            if units * size >= self._reached or not self._record.fields:
                yield units * size
            units = math.ceil(1.1 * units)
        yield self._samples

    def _run_to(self, end: int, bar: tqdm) -> None:
        record = self._record
        for done in self._collector.rounds(end, self._checkpoint.signals):
            bar.update(done)
            self._checkpoint.keep(self._save, f"{record.done.sum():,} of {self._samples:,} samples")
        if not self._plan.record_failures and (failed := min(record.failures, default=end)) < end:
            self._save()
            raise SampleError(
                f"Sample {failed} failed: {record.failures[failed]} To go on after failed samples, "
                "and have them counted in the result, give record_failures=True.",
                failed,
            ) from self._scheduler.errors.get(failed)

    def _stamp(self) -> None:
        self._collector.merge()
        probe = {key: x for key, x in self._record.fingerprint.items() if key == "probe"}
        self._record.fingerprint = self._identity.fingerprint() | probe
        self._record.provenance |= self._scheduler.provenance(self._seconds)
        given = self._log.gathered(self._scheduler.comm)
        self._record.provenance["warnings"] = list(dict.fromkeys(self._warnings + given))

    def _save(self) -> None:
        if self._checkpoint.is_kept:
            since = time.monotonic()
            self._stamp()
            self._checkpoint.write(self._write if self._scheduler.number == 0 else None, since)

    def _write(self, path: FilePath) -> None:
        self._writer = self._writer or records.RecordWriter(self._record)
        self._writer.write(path)

    def _read(self, empty: Record) -> Record:
        """The stored record, in the field records of `empty`."""
        checkpoint = self._checkpoint
        with (
            raise_on_all_ranks(self._scheduler.comm),
            open_archive(checkpoint.path, records.KIND) as archive,
        ):
            self._identity.require_same_facts(checkpoint, archive.header["fingerprint"])
            record = records.read_record(archive, empty.fields)
        record.outputs = {name: record.outputs[name] for name in empty.outputs}
        return record
