"""How many processes share a case's samples, and how they are started."""

import os
import shutil
import sys
from pathlib import Path

from mpi4py import MPI

from sfem_fenicsx.cases.mistakes import CaseError
from sfem_fenicsx.cases.schema import CaseFile
from sfem_fenicsx.runtime.memory import memory_per_rank

MOST_RANKS = 1024
_LEAST_MEMORY = 2e9  # bytes for each rank
_LEAST_SAMPLES = 8  # for each rank
_OF_LAUNCHERS = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK", "SLURM_STEP_ID")


def usual_ranks(file: CaseFile) -> int:
    """Those that a launcher has started, or else one for each core that has memory and work."""
    import joblib

    is_launched = MPI.COMM_WORLD.size > 1 or any(name in os.environ for name in _OF_LAUNCHERS)
    is_refused = MPI.get_vendor()[0] == "Open MPI" and os.geteuid() == 0
    if is_launched or is_refused or file.case.is_certain() or _launcher() is None:
        return MPI.COMM_WORLD.size
    cores, samples = joblib.cpu_count(only_physical_cores=True), file.case.accuracy.samples
    return max(min(cores, int(memory_per_rank() / _LEAST_MEMORY), samples // _LEAST_SAMPLES), 1)


def start_ranks(count: int, arguments: list[str]) -> None:
    """Replace this process with `mpiexec`, so that signals go directly to it."""
    if (started := MPI.COMM_WORLD.size) > 1:
        raise CaseError(
            f"--ranks is {count}, but mpirun has started {started}. Leave one of the two out."
        )
    if not 1 <= count <= MOST_RANKS:
        raise CaseError(f"--ranks must be from 1 to {MOST_RANKS:,}, but is {count}.")
    if (launcher := _launcher()) is None:
        raise CaseError(
            "--ranks needs mpiexec on the PATH. Or start the ranks with your own launcher."
        )
    command = [launcher, "-n", str(count), sys.executable, "-m", "sfem_command", *arguments]
    os.execve(launcher, command, os.environ)


def _launcher() -> str | None:
    folders = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    return shutil.which("mpiexec", path=folders)
