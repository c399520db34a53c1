"""Let the ranks of a job on one node share out a computation that they would each repeat.

No MPI call is made, since nothing says which ranks will come. Those that compute the same thing
meet in a file in memory, named by a hash of all that defines it. They claim its tasks under locks
that die with a process, and mark each as done once it is written. So a rank may come late, never
come, or be killed. The last to leave removes the file, and the next job removes those of a job that
was killed whole. Where there is no room for the file, each rank computes alone.

The tasks are the same with or without company, and so are the bits of the result. A task must make
no collective call, and must give the same result when it is run again.
"""

import fcntl
import functools
import hashlib
import math
import mmap
import os
import struct
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, chunks
from sfem_fenicsx.runtime.memory import memory_per_rank
from sfem_fenicsx.runtime.progress import activity, ancestors

Key = tuple[Any, ...] | None
"""Arrays, strings, numbers and tuples of them that define a result. None is for working alone."""

Layout = tuple[tuple[int, ...], Any]
"""An array's shape and type."""

Task = Callable[[], None]

FOLDER = Path("/dev/shm")
_STARTERS = ("hydra", "mpiexec", "mpirun", "prte", "orte", "slurmstepd")
_MOST_KEPT = 1e9  # bytes
_CLAIMS, _STAGES = 4096, 4  # The file begins with one mark for each claim of each stage.

_kept: list[list[tuple[ExitStack, int]]] = []  # within `kept`, the finished files and their sizes


def shared_stages(
    label: str, key: Key, layouts: Sequence[Layout], plan: Callable[..., Iterable[Sequence[Task]]]
) -> list[Any]:
    """Arrays that tasks fill, stage by stage. Writing to them afterwards is private to a rank.

    Args:
        label: What the progress line calls the work.
        key: All that the result depends on, apart from `label` and `layouts`.
        layouts: The arrays to make.
        plan: Takes the arrays, and yields each stage's tasks once the stage before is complete.
    """
    with activity(label) as shown, _meeting(label, key, layouts) as file:
        if file is None:
            arrays = [np.empty(*layout) for layout in layouts]
        else:
            arrays = _views(file.common, layouts)
        for stage, tasks in enumerate(plan(*arrays)):
            claims = list(chunks(len(tasks), math.ceil(len(tasks) / _CLAIMS)))
            for k in range(len(claims)) if file is None else file.claims(stage, len(claims)):
                shown.fraction = k / len(claims) if len(claims) > 1 else None
                for task in tasks[claims[k]]:
                    task()
        return arrays if file is None else _views(file.private, layouts)


def shared_rows(
    label: str, key: Key, shape: tuple[int, ...], step: float, fill: Callable[[slice], Floats]
) -> Floats:
    """An array of which `fill` returns any slice of `step` rows."""

    def plan(array: Floats) -> Iterator[list[Task]]:
        def write(rows: slice) -> None:
            array[rows] = fill(rows)

        yield [functools.partial(write, rows) for rows in chunks(len(array), step)]

    return shared_stages(label, key, [(shape, float)], plan)[0]


def shared_once(
    label: str, key: Key, layouts: Sequence[Layout], compute: Callable[[], Sequence[Any]]
) -> list[Any]:
    """The arrays that `compute` returns on the first rank to come, in C order."""
    with activity(label), _meeting(label, key, layouts) as file:
        if file is None:
            found = zip(compute(), layouts, strict=True)
            return [np.asarray(array, kind, order="C") for array, (_, kind) in found]
        for _ in file.claims(0, 1):
            for array, values in zip(_views(file.common, layouts), compute(), strict=True):
                array[...] = values
        return _views(file.private, layouts)


@contextmanager
def kept() -> Iterator[None]:
    """Keep what is shared within the block until its end, for ranks that are some steps behind."""
    if _kept:
        yield
        return
    _kept.append([])
    try:
        yield
    finally:
        for visit, _ in _kept.pop():
            visit.close()


class _File:
    """A file that this rank has joined."""

    def __init__(self, descriptor: int, size: int) -> None:
        os.posix_fallocate(descriptor, 0, size)  # A full folder would otherwise end in SIGBUS.
        self.descriptor = descriptor
        # A map would otherwise hold a descriptor for as long as its arrays live.
        options: dict[str, Any] = {"trackfd": False} if sys.version_info >= (3, 13) else {}
        self.common = mmap.mmap(descriptor, size, **options)
        self.private = mmap.mmap(descriptor, size, access=mmap.ACCESS_COPY, **options)
        self._lock(0, fcntl.F_UNLCK)  # This fails where the system has no such locks.

    def claims(self, stage: int, count: int) -> Iterator[int]:
        """The claims that fall to this rank: first those that are free, then any left undone."""
        assert stage < _STAGES
        for wait in (False, True):
            for k in range(count):
                mark = stage * _CLAIMS + k
                if self._lock(mark, fcntl.F_WRLCK, wait):
                    if not self.common[mark]:
                        yield k
                        self.common[mark] = 1
                    self._lock(mark, fcntl.F_UNLCK)

    def release(self) -> None:
        """Give up the claim of a task that has failed."""
        self._lock(0, fcntl.F_UNLCK, length=0)

    def _lock(self, at: int, kind: int, wait: bool = False, length: int = 1) -> bool:
        # Unlike those of lockf, these locks outlast the closing of an earlier map of the file.
        command = fcntl.F_OFD_SETLKW if wait else fcntl.F_OFD_SETLK
        try:
            fcntl.fcntl(self.descriptor, command, struct.pack("hhqqi4x", kind, 0, at, length, 0))
        except BlockingIOError:
            return False
        return True


@contextmanager
def _meeting(label: str, key: Key, layouts: Sequence[Layout]) -> Iterator[_File | None]:
    """The file for a computation, or None if this rank is to work alone."""
    size, file = _offsets(layouts)[-1], None
    company = key is not None and MPI.COMM_WORLD.size > 1 and hasattr(fcntl, "F_OFD_SETLK")
    room = memory_per_rank() / 3 if company else 0  # Files are in addition to working copies.
    if size > room:
        yield None
        return
    while _kept and size + sum(held for _, held in _kept[0]) > min(room, max(size, _MOST_KEPT)):
        _kept[0].pop(0)[0].close()
    with ExitStack() as visit:
        try:
            file = _File(visit.enter_context(_joined(_path(label, key, layouts))), size)
            visit.callback(file.release)
        except OSError:
            visit.close()
        yield file
        if _kept and file is not None:
            _kept[0].append((visit.pop_all(), size))


def _path(label: str, key: Key, layouts: Sequence[Layout]) -> Path:
    """The file for a computation. Those that killed jobs have left are removed on the way."""
    prefix, digest = f"sfem-{os.geteuid()}-", hashlib.sha256()
    for other in FOLDER.glob(prefix + "?" * 64):
        _remove_if_deserted(other)
    _feed(digest, (_job(), label, repr(list(layouts)), key))
    return FOLDER / (prefix + digest.hexdigest())


@contextmanager
def _joined(path: Path) -> Iterator[int]:
    """Open a file of this user's alone, with a shared lock that says that it is in use."""
    while True:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
        try:
            status = os.fstat(descriptor)
            if status.st_uid != os.geteuid() or status.st_mode & 0o077:
                raise errors.PermissionError(f"{path} is open to other users.")
            fcntl.flock(descriptor, fcntl.LOCK_SH)
            if os.fstat(descriptor).st_nlink:  # Or else it was removed meanwhile.
                yield descriptor
                return
        finally:
            fcntl.flock(descriptor, fcntl.LOCK_UN)  # A map of the file would keep the lock.
            os.close(descriptor)
            _remove_if_deserted(path)


def _remove_if_deserted(path: Path) -> None:
    with suppress(OSError), ExitStack() as stack:
        descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
        stack.callback(os.close, descriptor)
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        if os.fstat(descriptor).st_nlink:
            path.unlink()


@functools.cache
def _job() -> tuple[str, ...]:
    """The process that started this node's ranks, when it began, and the code that they run."""
    starters = (folder for folder, name in ancestors() if name.startswith(_STARTERS))
    folder = next(starters, Path("/proc", str(os.getppid())))
    began = (folder / "stat").read_text().rpartition(")")[2].split()[19]
    return folder.name, began, __file__, np.__file__


def _feed(digest: Any, item: Any) -> None:
    """Hash an item with its kind and its length, so that no two keys give the same bytes."""
    if isinstance(item, tuple):
        digest.update(f"tuple {len(item)};".encode())
        for part in item:
            _feed(digest, part)
    elif item is None:
        digest.update(b"none;")
    else:
        array = np.asarray(item, order="C")
        assert not array.dtype.hasobject
        digest.update(f"{array.dtype.str} {array.shape};".encode())
        digest.update(array.reshape(-1).view(np.uint8))


def _offsets(layouts: Sequence[Layout]) -> list[int]:
    """Where each array starts, on a cache line, and where the file ends."""
    offsets = [_CLAIMS * _STAGES]
    for shape, kind in layouts:
        offsets.append(offsets[-1] + -(-math.prod(shape) * np.dtype(kind).itemsize // 64) * 64)
    return offsets


def _views(memory: mmap.mmap, layouts: Sequence[Layout]) -> list[Any]:
    places = zip(layouts, _offsets(layouts), strict=False)
    return [np.ndarray(shape, kind, memory, offset) for (shape, kind), offset in places]
