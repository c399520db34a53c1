"""One progress bar for all ranks."""

import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from tqdm import tqdm

_LAUNCHERS = ("mpiexec", "mpirun", "prterun", "orterun")


class _Bar(tqdm):
    monitor_interval = 0  # no thread of its own


def progress_bar(comm: MPI.Comm, total: int, done: int, wanted: bool | None) -> Any:
    """A bar on the first rank. Unless asked for, it shows only where a person is watching."""
    if wanted is None:
        wanted = MPI.COMM_WORLD.rank == 0 and _is_watched()
    shown = wanted and comm.rank == 0
    return _Bar(total=total, initial=done, unit="sample", disable=not shown, smoothing=0.05)


def _is_watched() -> bool:
    """Whether stderr is a terminal. Under MPI it is a pipe, so the launcher's counts."""
    terminal = sys.stderr is not None and sys.stderr.isatty()
    if terminal or sys.stderr is not sys.__stderr__:
        return terminal
    process = os.getppid()
    with suppress(OSError, ValueError):
        for _ in range(3):
            folder = Path("/proc", str(process))
            if (folder / "comm").read_text().startswith(_LAUNCHERS):
                return os.readlink(folder / "fd" / "2").startswith(("/dev/pts/", "/dev/tty"))
            process = int((folder / "stat").read_text().rpartition(")")[2].split()[1])
    return False
