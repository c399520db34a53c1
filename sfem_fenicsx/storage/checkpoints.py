"""A checkpoint file, which a run saves regularly and when it is interrupted."""

import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from mpi4py import MPI

from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.files.archives import FilePath, MismatchError, remove_partial
from sfem_fenicsx.runtime.files.locks import FileLock
from sfem_fenicsx.runtime.parallel.mpi import raise_on_all_ranks

_LEAST_INTERVAL = 1.0  # seconds
_COST = 0.01  # the share of the time that saving may take
_PARTING = 5.0  # seconds that a rank waits for the lock to be released


class Checkpoint:
    """A locked file that is only ever replaced by a complete newer one. Collective.

    With no path, every method does nothing.

    Args:
        path: The file, or None.
        comm: The run's ranks.
        stack: Keeps the lock, and defers signals, until it closes.

    Attributes:
        is_kept: Whether there is a path.
        signals: The signals that have asked the run to stop.
    """

    def __init__(self, path: FilePath | None, comm: MPI.Comm, stack: ExitStack) -> None:
        # A callable may change the working folder, and a link may come to point elsewhere.
        self.path, self._comm = Path(os.path.realpath(path or "")), comm
        self.is_kept, self.signals, self._stack = path is not None, list[int](), stack
        self._lock: FileLock | None = None
        self._due = time.monotonic() + _LEAST_INTERVAL
        if not self.is_kept:
            return
        stack.callback(self._release, comm.Dup())
        with raise_on_all_ranks(comm):
            if self.path.is_dir():
                raise errors.IsADirectoryError(
                    f"checkpoint= names a file, but {self.path} is a folder. Give a path inside it."
                )
            if comm.rank == 0:
                self._lock = FileLock(self.path, f"The checkpoint {self.path}")
                remove_partial(self.path)

    def defer_signals(self) -> None:
        """Delay Ctrl-C and SIGTERM until the run has saved. A second Ctrl-C stops at once."""
        times: list[float] = []

        def note(number: int, _: Any) -> None:
            # A launcher and a terminal may both pass on the same Ctrl-C.
            if number == signal.SIGINT and times and time.monotonic() > times[0] + 1.0:
                raise KeyboardInterrupt
            self.signals.append(number)
            times.append(time.monotonic())

        if self.is_kept and threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                previous = signal.signal(number, note)
                self._stack.callback(signal.signal, number, previous or signal.SIG_DFL)

    def _release(self, comm: MPI.Comm) -> None:
        """Release the lock, and wait for all ranks. The wait is limited, in case one has failed."""
        if self._lock is not None:
            self._lock.release()
        request, deadline = comm.Ibarrier(), time.monotonic() + _PARTING
        while not request.Test() and time.monotonic() < deadline:
            time.sleep(1e-3)
        comm.Free()

    def exists(self) -> bool:
        """Whether there is a file to resume from."""
        return self.is_kept and self._comm.bcast(self.path.exists())

    def refuse(self, found: list[str]) -> None:
        """Raise if anything has been found to differ from the study that wrote the file."""
        if found:
            shown = "; ".join(found if len(found) < 9 else [*found[:6], "…", found[-1]])
            hint = " A callable that keeps state between samples does this too."
            remedy = notices.remedy_for("new checkpoint", "give another path, or delete this file")
            raise MismatchError(
                f"The checkpoint {self.path} belongs to another study, or to a release that gave "
                f"other samples. What differs: {shown}.{hint if ' in sample ' in found[0] else ''} "
                f"It has not been changed, and load_result opens it. To start again, {remedy}."
            )

    def keep(self, save: Callable[[], None], what: str) -> None:
        """Save if a save is due. After a signal, save, say that `what` was saved, and stop."""
        if not self.is_kept:
            return
        number = self._comm.allreduce(max(self.signals, default=0), max)
        if number or self._comm.bcast(time.monotonic() > self._due):
            save()
        if not number:
            return
        if self._comm.rank == 0:
            print(
                f"\nStopped by {signal.Signals(number).name} with {what} saved in {self.path}. "
                + notices.remedy_for("go on", "Run the same script again to go on."),
                file=sys.stderr,
                flush=True,
            )
        raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)

    def write(self, writer: Callable[[Path], None] | None, since: float) -> None:
        """Save, on the ranks that have a writer. `since` is when the work of saving began."""
        if not self.is_kept:
            return
        with raise_on_all_ranks(self._comm):
            if self._lock is not None:
                self._lock.confirm()
        with raise_on_all_ranks(self._comm):
            if writer is not None:
                writer(self.path)
        if self._lock is not None:
            self._lock.note_write()
        now = time.monotonic()
        self._due = now + max(_LEAST_INTERVAL, (now - since) / _COST)


def checked_path(checkpoint: Any) -> FilePath | None:
    """Raise unless this can be the argument `checkpoint`."""
    if not isinstance(checkpoint, str | os.PathLike | None):
        raise errors.TypeError(f"checkpoint must be the path of a file, but got {checkpoint!r}.")
    return checkpoint
