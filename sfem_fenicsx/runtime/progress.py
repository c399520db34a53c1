"""Progress: on a terminal a bar for samples and a status line for set-up, and lines in the log."""

import logging
import os
import shutil
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

from tqdm import tqdm

from sfem_fenicsx.runtime.formatting import duration

DELAY = 2.0
"""Seconds before an activity shows."""

_LOG = logging.getLogger(__name__)
_BETWEEN_LINES = 10.0  # seconds, at first
_LAUNCHERS = ("mpiexec", "mpirun", "prterun", "orterun")


@dataclass(eq=False)
class Activity:
    """Work in hand. A loop sets `fraction`, from 0 to 1, if it knows how far it is."""

    label: str
    fraction: float | None = None

    def __str__(self) -> str:
        return self.label + ("" if self.fraction is None else f" {100 * self.fraction:.0f} %")


_open: list[Activity] = []


@contextmanager
def activity(label: str) -> Iterator[Activity]:
    """Show `label` and the time taken while a long block runs, and then wipe the line.

    It shows on the job's first rank, where a person is watching. An activity within another adds
    its label to the same line. It is not collective, and it serves as a decorator too.
    """
    own, stop, painter = Activity(label), threading.Event(), None
    _open.append(own)
    try:
        if _open[0] is own and MPI.COMM_WORLD.rank == 0 and is_watched():
            thread = threading.Thread(target=_paint, args=(stop,), daemon=True)
            with suppress(RuntimeError):  # The system may allow no more threads.
                thread.start()
                painter = thread
        yield own
    finally:
        _open.remove(own)
        stop.set()
        if painter is not None:
            painter.join()


class _Bar(tqdm):
    monitor_interval = 0  # No thread is needed to watch it.


def progress_bar(comm: MPI.Comm, total: int, done: int, wanted: bool | None) -> tqdm:
    """A bar for samples, on the first rank. By default it shows only on a terminal."""
    if wanted is None:
        wanted = MPI.COMM_WORLD.rank == 0 and is_watched()
    shown = wanted and comm.rank == 0
    return _Bar(total=total, initial=done, unit="sample", disable=not shown, smoothing=0.05)


class Pace:
    """Logs how far a study is, with ever longer gaps, unless a bar on a terminal shows that."""

    def __init__(self) -> None:
        self._start = self._last = time.monotonic()
        self._solved = 0

    def tell(self, more: int, total: int, left: int, seconds_left: float) -> None:
        """Count some more samples, after which `left` of a loop's `total` remain."""
        self._solved, now = self._solved + more, time.monotonic()
        if not left or now - self._last < max(_BETWEEN_LINES, (now - self._start) / 10):
            return
        self._last = now
        if _open or not is_watched():
            rest = f" The next {left:,} take about {duration(seconds_left)}."
            is_first = self._solved + left == total
            done = f"{self._solved:,} of {total:,}" if is_first else f"{self._solved:,}"
            rest = f" The rest take about {duration(seconds_left)}." if is_first else rest
            _LOG.info("  %s samples are solved.%s", done, rest)


def _paint(stop: threading.Event) -> None:
    layout, (columns, rows) = "[{elapsed_s:.0f} s] {desc}", shutil.get_terminal_size()
    line = _Bar(bar_format=layout, delay=DELAY, leave=False, miniters=0, ncols=columns, nrows=rows)
    with suppress(OSError, ValueError), line:  # The terminal may have closed.
        while not stop.wait(0.25):
            text = ": ".join(map(str, list(_open)))
            line.desc = "".join(c if c.isprintable() else " " for c in text)
            line.update(0)


def ancestors() -> Iterator[tuple[Path, str]]:
    """The folders in /proc, and the names, of the nearest processes that this one comes from."""
    process = os.getppid()
    with suppress(OSError, ValueError):
        for _ in range(3):
            folder = Path("/proc", str(process))
            yield folder, (folder / "comm").read_text()
            process = int((folder / "stat").read_text().rpartition(")")[2].split()[1])


def is_watched() -> bool:
    """Whether stderr is a terminal. Under MPI it is a pipe, so the launcher's counts."""
    with suppress(OSError, ValueError, AttributeError):
        terminal = sys.stderr.isatty()
        if terminal or sys.stderr is not sys.__stderr__:
            return terminal
        for folder, name in ancestors():
            if name.startswith(_LAUNCHERS):
                return os.readlink(folder / "fd" / "2").startswith(("/dev/pts/", "/dev/tty"))
    return False
