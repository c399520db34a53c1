"""Keep a run's record on the disk, and take it up again."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sfem_fenicsx.results import storage
from sfem_fenicsx.results.record import Record
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.archives import FilePath, MismatchError, open_archive, remove_partial
from sfem_fenicsx.runtime.mpi import together
from sfem_fenicsx.studies.fingerprint import Fingerprint, differences
from sfem_fenicsx.studies.scheduler import Scheduler

_LEAST_INTERVAL = 1.0  # seconds
_COST = 0.01  # the share of the time that saving may take


class Checkpoint:
    """One file, which is only ever replaced by a complete newer one. Collective."""

    def __init__(self, path: FilePath, scheduler: Scheduler) -> None:
        self.path, self._scheduler = Path(path), scheduler
        self._writer: storage.RecordWriter | None = None
        self._due = time.monotonic() + _LEAST_INTERVAL

    def read(self, empty: Record) -> Record | None:
        """The stored record, in the field records of `empty`, or None if there is no file."""
        comm = self._scheduler.comm
        with together(comm):
            if self.path.is_dir():
                raise errors.IsADirectoryError(
                    f"checkpoint= names a file, but {self.path} is a folder. Give a path inside it."
                )
        if comm.rank == 0:
            remove_partial(self.path)
        if not comm.bcast(self.path.exists()):
            return None
        with together(comm), open_archive(self.path, storage.KIND) as archive:
            stored = archive.header["fingerprint"]
            self.require_same({k: v for k, v in stored.items() if k != "probe"}, empty.fingerprint)
            record = storage.read_record(archive, empty.fields)
        record.outputs = {name: record.outputs[name] for name in empty.outputs}
        return record

    def require_same(
        self, stored: Fingerprint, present: Fingerprint, tolerance: float = 1e-9
    ) -> None:
        """Refuse the file of another study."""
        if found := list(differences(stored, present, tolerance)):
            hint = " A callable that keeps state between samples does this too." * (
                " sample " in found[0]
            )
            raise MismatchError(
                f"The checkpoint {self.path} belongs to another study, and has not been changed. "
                f"What differs: {'; '.join(found)}.{hint} Give another path, or delete it to start "
                "again."
            )

    def is_due(self) -> bool:
        """Whether it is time to save, by the first rank's clock."""
        return self._scheduler.comm.bcast(time.monotonic() > self._due)

    def write(self, record: Record, since: float) -> None:
        """Save. The work for it began at the time `since`."""
        with together(self._scheduler.comm):
            if self._scheduler.number == 0:
                self._writer = self._writer or storage.RecordWriter(record)
                self._writer.write(self.path)
        now = time.monotonic()
        self._due = now + max(_LEAST_INTERVAL, (now - since) / _COST)


@contextmanager
def deferred_signals(wanted: bool) -> Iterator[list[int]]:
    """Note Ctrl-C and SIGTERM in a list, in place of dying. A second Ctrl-C is not deferred."""
    received: list[int] = []
    times: list[float] = []

    def note(number: int, _: Any) -> None:
        # A launcher and a terminal may both pass on the same Ctrl-C.
        if number == signal.SIGINT and times and time.monotonic() > times[0] + 1.0:
            raise KeyboardInterrupt
        received.append(number)
        times.append(time.monotonic())

    wanted = wanted and threading.current_thread() is threading.main_thread()
    previous = {n: signal.signal(n, note) for n in (signal.SIGINT, signal.SIGTERM) if wanted}
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
