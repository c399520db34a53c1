"""Read a user's file and decode its text."""

import codecs
from pathlib import Path

import charset_normalizer

from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.files.archives import FilePath, open_file
from sfem_fenicsx.runtime.memory import require_memory

# Among more code pages than these, a short Western table is often taken for another language.
_USUAL = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "cp1252"]


def contents(path: FilePath) -> bytes:
    """Read a file's bytes, or raise if there is too little memory to parse them."""
    with open_file(path) as file:
        require_memory(40.0 * Path(path).stat().st_size, f"Reading {path}", "Split the file.")
        return file.read()


def decoded(path: FilePath, data: bytes, encoding: str | None = None) -> str:
    """Decode a file from Unicode, Windows-1252 or a given encoding, with Unix line endings."""
    try:
        allowed = _USUAL if encoding is None else [codecs.lookup(encoding).name]
    except (LookupError, TypeError):
        raise errors.ValueError(
            f"There is no encoding {encoding!r}. Give one as 'cp1250'."
        ) from None
    matches = charset_normalizer.from_bytes(data, cp_isolation=allowed)
    # The library's ranking takes a minus sign in UTF-8 for three Western letters.
    best = next((x for x in matches if x.encoding == "utf_8"), matches.best())
    if best is None:
        remedy = notices.remedy_for("encoding", "Save it as UTF-8, or give its encoding=.")
        raise errors.ValueError(f"{path} is not text in {encoding or 'a usual encoding'}. {remedy}")
    return str(best).lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
