"""The library's warnings. Each run collects its own, so that its report repeats them."""

import contextlib
import functools
import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

from mpi4py import MPI

_Method = TypeVar("_Method", bound=Callable[..., Any])
_LIBRARY = (str(Path(__file__).parents[1]), contextlib.__file__)


class MeshWarning(UserWarning):
    """A mesh is likely too coarse. `multilevel_monte_carlo` measures that, and so silences it."""


class RangeWarning(UserWarning):
    """A model is outside its range. A study checks that on its first mesh alone."""


class Notice(NamedTuple):
    """One warning.

    Attributes:
        text: What has been noticed.
        remedy: What a script can do about it.
        code: Names the remedy, so that a case file can replace it with its own.
        category: The class of Python's warning.
    """

    text: str
    remedy: str = ""
    code: str = ""
    category: type[Warning] = UserWarning

    def __str__(self) -> str:
        return f"{self.text} {remedy_for(self.code, self.remedy)}".rstrip()


class Log(dict[str, Notice]):
    """The distinct warnings of a run by their whole text, in the order in which they came."""

    def texts(self) -> list[str]:
        """Each one with its remedy."""
        return list(self)

    def gathered(self, comm: MPI.Comm) -> list[str]:
        """The texts of all ranks, since each has solved other samples. Collective."""
        everyone = {text: x for part in comm.allgather(self) for text, x in part.items()}
        for notice in (x for text, x in everyone.items() if text not in self):
            warn(notice.text, notice.remedy, code=notice.code, category=notice.category)
        return list(everyone)


_LOGS: ContextVar[tuple[Log, ...]] = ContextVar("logs", default=())
_SILENCED: ContextVar[tuple[type[Warning], ...]] = ContextVar("silenced", default=())
_REMEDIES: ContextVar[Mapping[str, str] | None] = ContextVar("remedies", default=None)


def warn(
    text: str, remedy: str = "", *, code: str = "", category: type[Warning] = UserWarning
) -> None:
    """Warn at the user's own line, once in a run. Its report gets the warning under any filter."""
    if is_silenced(category):
        return
    notice, logs = Notice(text, remedy, code, category), _LOGS.get()
    is_new = not any(str(notice) in log for log in logs)
    for log in logs:
        log.setdefault(str(notice), notice)
    if is_new:
        frame: Any = inspect.currentframe()
        level = 1
        while frame.f_back is not None and frame.f_code.co_filename.startswith(_LIBRARY):
            frame, level = frame.f_back, level + 1
        warnings.warn(str(notice), category, stacklevel=level)


def remedy_for(code: str, in_a_script: str) -> str:
    """The remedy that suits the caller, for a warning or an error."""
    return (_REMEDIES.get() or {}).get(code, in_a_script)


def is_silenced(category: type[Warning]) -> bool:
    """Whether the library itself keeps such warnings from the user and from the reports."""
    return issubclass(category, _SILENCED.get())


@contextlib.contextmanager
def _holding(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextlib.contextmanager
def collecting() -> Iterator[Log]:
    """Collect a block's warnings. The blocks around it get them too."""
    log = Log()
    with _holding(_LOGS, (*_LOGS.get(), log)):
        yield log


def keeps_warnings(method: _Method) -> _Method:
    """Add the warnings that a method gives to its object's attribute `warnings`."""

    @functools.wraps(method)
    def keeping(self: Any, *arguments: Any, **keywords: Any) -> Any:
        with collecting() as log:
            result = method(self, *arguments, **keywords)
        self.warnings = list(dict.fromkeys([*getattr(self, "warnings", ()), *log.texts()]))
        return result

    return cast(_Method, keeping)


@contextlib.contextmanager
def silenced(*categories: type[Warning]) -> Iterator[None]:
    """Keep some kinds of a block's warnings from the user and from the reports."""
    with _holding(_SILENCED, (*_SILENCED.get(), *categories)), warnings.catch_warnings():
        for category in categories:  # Other libraries may warn too.
            warnings.simplefilter("ignore", category)
        yield


@contextlib.contextmanager
def held_back() -> Iterator[None]:
    """Let only the runs inside a block collect its warnings, for the caller to choose among."""
    with _holding(_LOGS, ()), warnings.catch_warnings(action="ignore"):
        yield


def with_remedies(remedies: Mapping[str, str]) -> contextlib.AbstractContextManager[None]:
    """Give other remedies, by their codes, during a block."""
    return _holding(_REMEDIES, remedies)
