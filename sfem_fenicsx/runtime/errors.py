"""The errors that a user can fix.

Each error is an `Error`, and also the built-in type of its name.
"""

import builtins
from typing import Any


class Error(Exception):
    """The base of every error whose message names a cause in the input, and a remedy.

    Each is also a built-in type, such as `ValueError`, `TypeError`, `MemoryError` or `OSError`.
    """


class ValueError(Error, builtins.ValueError):
    """An argument has a value that cannot be used."""


class TypeError(Error, builtins.TypeError):
    """An argument is of the wrong kind."""


class AttributeError(Error, builtins.AttributeError):
    """An object lacks an attribute, or it cannot be assigned."""


class ImportError(Error, builtins.ImportError):
    """A library is missing, or is of the wrong kind."""


class IndexError(Error, builtins.IndexError):
    """There is no such sample."""


class KeyError(Error, builtins.KeyError):
    """There is no such name."""


class MemoryError(Error, builtins.MemoryError):
    """The work would not fit in memory."""


class RuntimeError(Error, builtins.RuntimeError):
    """A computation has found no answer that can be trusted."""


class OSError(Error, builtins.OSError):
    """A file cannot be read or written."""


class FileExistsError(OSError, builtins.FileExistsError):
    """A file is in the way of a folder."""


class FileNotFoundError(OSError, builtins.FileNotFoundError):
    """A file is missing."""


class IsADirectoryError(OSError, builtins.IsADirectoryError):
    """A folder was given for a file."""


class NotADirectoryError(OSError, builtins.NotADirectoryError):
    """A file was given for a folder."""


class PermissionError(OSError, builtins.PermissionError):
    """A file may not be read or written."""


class SolveError(RuntimeError):
    """The problem has no trustworthy solution for the present values of its inputs."""


class SearchError(RuntimeError):
    """A reliability method has found no answer that can be trusted."""


class BudgetError(ValueError):
    """A tolerance needs more samples than are allowed."""


class SampleError(RuntimeError):
    """A sample has failed.

    Attributes:
        index: The sample's index in the run.
        cause: The message, without a `remedy` that suits only the study that raised it.
    """

    def __init__(self, message: str, index: int = -1, remedy: str = "") -> None:
        super().__init__(f"{message} {remedy}" if remedy else message)
        self.index, self.cause, self._remedy = index, message, remedy

    def __reduce__(self) -> Any:
        return type(self), (self.cause, self.index, self._remedy)


def file_error(cause: builtins.OSError, message: str | None = None) -> OSError:
    """The system's error as one of ours, of the same built-in type."""
    kind = {k.__name__: k for k in OSError.__subclasses__()}.get(type(cause).__name__, OSError)
    if message is None:
        return kind(cause.errno, cause.strerror, cause.filename)
    return kind(cause.errno, message)
