"""A line on the terminal for set-up that takes long, and nothing anywhere else."""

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

DELAY = 2.0
"""Seconds before an activity shows."""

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
            thread = threading.Thread(target=_paint, args=(time.monotonic(), stop), daemon=True)
            with suppress(RuntimeError):  # The system may allow no more threads.
                thread.start()
                painter = thread
        yield own
    finally:
        _open.remove(own)
        stop.set()
        if painter is not None:
            painter.join()


def _paint(start: float, stop: threading.Event) -> None:
    """The cursor is left at the start of the line, so that a warning writes over it."""
    stream, width = sys.stderr, 0
    with suppress(OSError, ValueError):  # The terminal may have gone.
        while not stop.wait(0.25 if width else DELAY):
            shown = list(_open)
            text = f"[{time.monotonic() - start:.0f} s] " + ": ".join(map(str, shown))
            text = "".join(c if c.isprintable() else " " for c in text)
            text = text[: shutil.get_terminal_size().columns - 1]
            stream.write(f"\r{text:<{width}}\r")
            stream.flush()
            width = len(text)
        if width:
            stream.write(f"\r{'':<{width}}\r")
            stream.flush()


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
