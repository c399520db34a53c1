"""A claim on a file that one job holds at a time, and that ends with the job's process."""

import errno
import fcntl
import os
import socket
import threading
import time
import uuid
from contextlib import suppress
from pathlib import Path

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.files.archives import make_folder

_HEARTBEAT = 0.5  # seconds
_SILENCE = 3.0  # seconds without a heartbeat, after which the holder counts as dead
_DYING = 1.0  # seconds that a killed holder may take to let go
_HELD: set["FileLock"] = set()


class FileLock:
    """Holds `.name.lock` beside a file, by `flock`, which the system ends with the process.

    Some file systems have no `flock`, or one that other nodes do not see. So the holder also signs
    the lock file and keeps touching it, and `confirm` tells whether the signature is still its own.
    Where no lock file can be made, the file cannot be replaced either, and nothing is held.

    Args:
        path: The file.
        subject: What a message calls it.

    Raises:
        RuntimeError: Another job holds it.
    """

    def __init__(self, path: Path, subject: str = "The file") -> None:
        self._subject = subject
        self._target = target = Path(os.path.realpath(path))
        self._path = target.with_name(f".{target.name}.lock")
        self._host = socket.gethostname()
        self._signature: str | None = None
        self._descriptor: int | None = None
        self._stop = threading.Event()
        self._heart = threading.Thread(target=self._beat, daemon=True)
        with suppress(OSError):
            make_folder(target.parent)
            self._descriptor = self._acquire()
        self.note_write()
        if self._descriptor is not None:
            _HELD.add(self)
            signature = f"process {os.getpid()} on {self._host}\n{uuid.uuid4().hex}\n"
            with suppress(OSError):  # The disk may be full.
                os.ftruncate(self._descriptor, 0)
                os.pwrite(self._descriptor, signature.encode(), 0)
                os.fsync(self._descriptor)
                self._signature = signature
            self._heart.start()

    def _acquire(self) -> int:
        deadline = time.monotonic() + _DYING
        while True:
            try:
                descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
            except PermissionError:  # It is another user's.
                descriptor = os.open(self._path, os.O_RDONLY)
            try:
                if self._take(descriptor):
                    return descriptor
            except BaseException:
                os.close(descriptor)
                raise
            os.close(descriptor)
            if time.monotonic() > deadline:
                raise self._in_use()
            time.sleep(0.02)

    def _take(self, descriptor: int) -> bool:
        has_flock = True
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                return False
            has_flock = False
        holder, touched = self._read()
        if holder and not (has_flock and f" on {self._host}\n" in holder):
            deadline = time.monotonic() + _SILENCE
            while time.monotonic() < deadline and self._read() == (holder, touched):
                time.sleep(0.05)
            if self._read() != (holder, touched):
                return False
        try:  # The last holder may have deleted the file since it was opened.
            return os.path.samestat(os.fstat(descriptor), self._path.stat())
        except FileNotFoundError:
            return False

    def _read(self) -> tuple[str, int]:
        """The signature, and when it was touched. Opening makes a network file system look."""
        try:
            with self._path.open(encoding="utf-8", errors="replace") as file:
                return file.read(400), os.fstat(file.fileno()).st_mtime_ns
        except OSError:
            return "", 0

    def _beat(self) -> None:
        while not self._stop.wait(_HEARTBEAT) and self._descriptor is not None:
            with suppress(OSError):
                os.utime(self._descriptor)

    def _in_use(self) -> errors.RuntimeError:
        holder = self._read()[0].partition("\n")[0]
        holder = holder and f" ({holder})"
        return errors.RuntimeError(
            f"{self._subject} is in use by another run{holder}, "
            "and this one has left it alone. Wait for that run to end, or give each run a path of "
            "its own. The lock of a run that is killed ends by itself."
        )

    def _is_taken(self) -> bool:
        return self._signature is not None and self._read()[0] not in ("", self._signature)

    def _version(self) -> tuple[int, int] | None:
        with suppress(OSError):
            status = self._target.stat()
            return status.st_ino, status.st_mtime_ns
        return None

    def note_write(self) -> None:
        """Take the file, as it now is, for this job's own."""
        self._own = self._version()

    def confirm(self) -> None:
        """Raise if another job has taken this one for dead. It may have ended since."""
        is_gone = self._signature is not None and not self._read()[0]
        if self._is_taken() or (is_gone and self._version() not in (None, self._own)):
            raise self._in_use()

    def release(self) -> None:
        """Delete the lock file, and let go."""
        if self._descriptor is not None:
            self._stop.set()
            self._heart.join()
            if not self._is_taken():
                with suppress(OSError):
                    self._path.unlink()
            self._close()

    def _close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
        self._descriptor = None
        _HELD.discard(self)


def _close_in_child() -> None:
    """A forked worker that outlived a killed job would keep its lock."""
    for lock in list(_HELD):
        lock._close()


os.register_at_fork(after_in_child=_close_in_child)
