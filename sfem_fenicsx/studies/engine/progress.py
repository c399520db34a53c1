"""One progress bar for all ranks."""

from typing import Any

from mpi4py import MPI

from tqdm import tqdm

from sfem_fenicsx.runtime.progress import is_watched


class _Bar(tqdm):
    monitor_interval = 0  # no thread of its own


def progress_bar(comm: MPI.Comm, total: int, done: int, wanted: bool | None) -> Any:
    """A bar on the first rank. Unless asked for, it shows only where a person is watching."""
    if wanted is None:
        wanted = MPI.COMM_WORLD.rank == 0 and is_watched()
    shown = wanted and comm.rank == 0
    return _Bar(total=total, initial=done, unit="sample", disable=not shown, smoothing=0.05)
