"""Notice that a rank has ended. MPI keeps it in `MPI_Finalize`, and lets the others wait for ever.

A rank that is kept waiting sends a synchronous message to its neighbour, on a communicator that
nothing else uses. Only a rank that has ended receives, so the send completes just then. Nothing is
sent in a run where no rank waits long.
"""

import atexit
import os
import signal
import sys
import threading
import time
import traceback
from contextlib import suppress
from typing import Any, NoReturn

from mpi4py import MPI

GRACE = 10.0
"""Seconds that the others get to end too, once a rank has exited with an error."""

_MONITORING: Any = getattr(sys, "monitoring", None)  # from Python 3.12
_TOOL = 5  # Debuggers, coverage and profilers have 0 to 2, and the watch on solvers takes 3 or 4.


def end_job(message: str, status: int = 1) -> NoReturn:
    """Print why, and end every rank of the job."""
    with suppress(OSError, ValueError):
        sys.stdout.flush()
        print(message, file=sys.stderr, flush=True)
    time.sleep(0.5)  # for the launcher to forward the text
    MPI.COMM_WORLD.Abort(status)


class _Departures:
    """This rank's side of the exchange."""

    def __init__(self) -> None:
        self._comm: Any = None
        self._process, self._status = os.getpid(), 0
        self._asked: dict[int, MPI.Request] = {}

    def connect(self) -> None:
        """Make the communicator, unless there is one. Collective over all ranks."""
        if self._comm is None:
            self._comm = MPI.COMM_WORLD.Dup()

    def has_ended(self, rank: int) -> bool:
        """Whether a rank of `COMM_WORLD` has ended. The answer to a first question comes later."""
        if self._comm is None:
            return False
        if rank not in self._asked:
            self._asked[rank] = self._comm.Issend(b"", rank)
        return self._asked[rank].Test()

    def note_exit(self, _code: Any, _offset: int, error: BaseException) -> None:
        """Keep the status of a `SystemExit` that leaves the outermost frame."""
        if (
            isinstance(error, SystemExit)
            and threading.current_thread() is threading.main_thread()
            and len(traceback.extract_stack(limit=3)) == 2  # that frame, and this one
        ):
            code = error.code
            self._status = code % 256 if isinstance(code, int) else int(code is not None)

    def leave(self) -> None:
        """Answer the others until all have ended, and every message is received."""
        if os.getpid() != self._process or MPI.Is_finalized():
            return
        if self._comm is None:
            if self._status:  # No one can be asked, but MPI_Finalize returns once all have ended.
                print(
                    f"Rank {MPI.COMM_WORLD.rank} exits with status {self._status}. The job is "
                    f"ended in {GRACE:g} s if other ranks are still running.",
                    file=sys.stderr,
                    flush=True,
                )
                signal.signal(signal.SIGALRM, signal.SIG_DFL)
                signal.setitimer(signal.ITIMER_REAL, GRACE)
            return
        start, barrier = time.monotonic(), None
        while barrier is None or not barrier.Test():
            while self._comm.Iprobe():
                self._comm.Recv(bytearray())
            if barrier is None and MPI.Request.Testall(list(self._asked.values())):
                barrier = self._comm.Ibarrier()
            if self._status and time.monotonic() > start + GRACE:
                end_job(
                    f"Rank {self._comm.rank} exited with status {self._status}, and other ranks "
                    f"are still running {GRACE:g} s later, so the job is ended.",
                    self._status,
                )
            time.sleep(min((time.monotonic() - start) / 20, 0.02))


_WATCH: list[_Departures] = []


def connect() -> None:
    """Let the ranks ask each other from now on. Collective over all ranks."""
    for departures in _WATCH:
        departures.connect()


def watch_departures() -> None:
    """End the job when a rank fails, and answer for this rank once it has ended."""
    _WATCH.append(departures := _Departures())
    atexit.register(departures.leave)
    # Python calls no hook for SystemExit, and tells atexit nothing of the status.
    if _MONITORING is not None and _MONITORING.get_tool(_TOOL) is None:
        _MONITORING.use_tool_id(_TOOL, __name__)
        _MONITORING.register_callback(_TOOL, _MONITORING.events.PY_UNWIND, departures.note_exit)
        _MONITORING.set_events(_TOOL, _MONITORING.events.PY_UNWIND)
    previous = sys.excepthook

    def hook(*details: Any) -> None:
        previous(*details)
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(1.0)  # for other ranks with the same error to report it too
        MPI.COMM_WORLD.Abort(1)

    sys.excepthook = hook


def ended_neighbour(comm: MPI.Comm) -> int | None:
    """The next rank of `comm`, as one of `COMM_WORLD`, if it has ended.

    Round the ring, some rank that has not ended comes just before one that has.
    """
    own, world = comm.Get_group(), MPI.COMM_WORLD.Get_group()
    (rank,) = own.Translate_ranks([(comm.rank + 1) % comm.size], world)
    own.Free()
    world.Free()
    return rank if _WATCH and rank != MPI.UNDEFINED and _WATCH[0].has_ended(rank) else None
