"""A lock that lets one job at a time write to a checkpoint or a results folder."""

import os
from contextlib import suppress
from pathlib import Path

import filelock

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.files.archives import make_folder

_TIMEOUT = 1.0  # seconds that a killed job may take to release its lock


class FileLock:
    """Holds `.name.lock` beside a file. The system releases it when the process ends.

    On some cluster file systems a lock is not seen from other nodes. So `confirm` also checks that
    no other job has replaced the file. Where no lock file can be made, the file cannot be replaced
    either, and nothing is held.

    Args:
        path: The file to protect.
        subject: What an error message calls the file.

    Raises:
        RuntimeError: Another job holds the lock.
    """

    def __init__(self, path: Path, subject: str = "The file") -> None:
        self._subject, self._target = subject, Path(os.path.realpath(path))
        self._lock = filelock.FileLock(self._target.with_name(f".{self._target.name}.lock"))
        try:
            make_folder(self._target.parent)
            self._lock.acquire(timeout=_TIMEOUT)
        except filelock.Timeout:
            raise self._in_use() from None
        except OSError:
            pass
        self.note_write()

    def _in_use(self) -> errors.RuntimeError:
        return errors.RuntimeError(
            f"{self._subject} is in use by another run, so this run has not changed it. Wait for "
            "the other run to end, or give each run its own path. A killed run leaves no lock."
        )

    def _version(self) -> tuple[int, int] | None:
        with suppress(OSError):
            status = self._target.stat()
            return status.st_ino, status.st_mtime_ns
        return None

    def note_write(self) -> None:
        """Record that this job has written the file as it now is."""
        self._written = self._version()

    def confirm(self) -> None:
        """Raise if another job has replaced the file since this job wrote it."""
        if self._version() not in (None, self._written):
            raise self._in_use()

    def release(self) -> None:
        """Delete the lock file, and release the lock."""
        if self._lock.is_locked:
            with suppress(OSError):
                os.unlink(self._lock.lock_file)
            self._lock.release()
