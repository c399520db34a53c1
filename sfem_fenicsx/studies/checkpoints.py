"""Keep a run's record on the disk, and take it up again."""

import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.archives import FilePath, MismatchError, remove_partial
from sfem_fenicsx.runtime.mpi import together
from sfem_fenicsx.studies.fingerprint import Fingerprint, differences

_LEAST_INTERVAL = 1.0  # seconds
_COST = 0.01  # the share of the time that saving may take


class Checkpoint:
    """One file, which is only ever replaced by a complete newer one. Collective.

    Attributes:
        is_suspect: Whether the release that wrote it had faults that have been corrected since.
    """

    is_suspect = False

    def __init__(self, path: FilePath, comm: MPI.Comm) -> None:
        self.path, self._comm = Path(path), comm
        self._due = time.monotonic() + _LEAST_INTERVAL

    def exists(self) -> bool:
        """Whether there is a file to go on from."""
        with together(self._comm):
            if self.path.is_dir():
                raise errors.IsADirectoryError(
                    f"checkpoint= names a file, but {self.path} is a folder. Give a path inside it."
                )
        if self._comm.rank == 0:
            remove_partial(self.path)
        return self._comm.bcast(self.path.exists())

    def require_same(
        self, stored: Fingerprint, present: Fingerprint, tolerance: float = 1e-9
    ) -> None:
        """Refuse the file of another study."""
        if found := list(differences(stored, present, tolerance)):
            hint = " A callable that keeps state between samples does this too." * (
                " sample " in found[0]
            )
            hint += self.is_suspect * (
                " If the script is unchanged, the release that wrote it solved another problem "
                "than the one described, so its samples are wrong: see the changelog."
            )
            raise MismatchError(
                f"The checkpoint {self.path} belongs to another study, and has not been changed. "
                f"What differs: {'; '.join(found)}.{hint} Give another path, or delete it to start "
                "again."
            )

    def keep(self, signals: list[int], save: Callable[[], None], what: str) -> None:
        """Save if it is time, by the first rank's clock. After a signal, save `what` and stop."""
        number = self._comm.allreduce(max(signals, default=0), max)
        if number or self._comm.bcast(time.monotonic() > self._due):
            save()
        if not number:
            return
        if self._comm.rank == 0:
            print(
                f"\nStopped by {signal.Signals(number).name} with {what} saved in {self.path}. Run "
                "the same script again to go on.",
                file=sys.stderr,
                flush=True,
            )
        raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)

    def write(self, writer: Callable[[Path], None] | None, since: float) -> None:
        """Save, on the ranks that have a writer. The work for it began at the time `since`."""
        with together(self._comm):
            if writer is not None:
                writer(self.path)
        now = time.monotonic()
        self._due = now + max(_LEAST_INTERVAL, (now - since) / _COST)


def checked_path(checkpoint: Any) -> FilePath | None:
    """Raise unless this can be the argument `checkpoint`."""
    if not isinstance(checkpoint, str | os.PathLike | None):
        raise errors.TypeError(f"checkpoint must be the path of a file, but got {checkpoint!r}.")
    return checkpoint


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
