"""Errors in a case file, whose messages name the key."""

import contextlib
import difflib
from collections.abc import Iterable, Iterator

from pydantic_core import PydanticCustomError

from sfem_fenicsx.runtime import errors


class CaseError(errors.ValueError):
    """A mistake in a case. The message starts with its key."""


@contextlib.contextmanager
def blaming(key: str) -> Iterator[None]:
    """Put a key in front of any error that a user can fix."""
    try:
        yield
    except CaseError:
        raise
    except errors.Error as error:
        raise CaseError(f"{key}: {error}") from None


def mistake(key: str, message: str) -> PydanticCustomError:
    """An error in one key of the table that Pydantic is checking."""
    return PydanticCustomError("mistake", "{message}", {"message": message, "key": key})


def nearest(word: object, names: Iterable[object]) -> str:
    """The end of a message: the name that was probably meant, and all the choices."""
    lowered = {str(name).lower(): str(name) for name in names}
    close = difflib.get_close_matches(str(word).lower(), lowered, n=1, cutoff=0.55)
    guess = f"Did you mean {lowered[close[0]]!r}? " if close else ""
    return f"{guess}The choices are: {', '.join(lowered.values())}."
