"""Find named columns in a text table, however it was saved."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.archives import FilePath, open_file
from sfem_fenicsx.runtime.memory import require_memory

_DELIMITERS = ("\t", ";", ",", "|", " ")
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1257",
    "cp932",
    "cp936",
    "cp850",
)
_SUMMARIES = {
    "total",
    "totals",
    "subtotal",
    "grand total",
    "sum",
    "mean",
    "average",
    "summe",
    "totaal",
}
_HEADER_WITHIN = 200  # lines
_MARKS = (
    *((mark, "utf-32") for mark in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)),
    *((mark, "utf-16") for mark in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


class Table(NamedTuple):
    """The wanted columns' cells, row by row, with each row's line number."""

    delimiter: str
    lines: list[int]
    rows: list[list[str]]


def read_table(path: FilePath, names: Sequence[str]) -> Table:
    """The cells below the first line that has all of the names."""
    require_memory(40.0 * Path(path).stat().st_size, f"Reading {path}", "Split the file.")
    best: tuple[Any, ...] = ((0, 0), 0, [])
    for text in _decodings(path):
        lines = io.StringIO(text, newline=None).readlines()
        for first in range(min(len(lines), _HEADER_WITHIN)):
            for delimiter in _DELIMITERS:
                try:
                    header = next(_records(lines[first : first + 10], delimiter))[1]
                except csv.Error:
                    continue
                found = sum(_plain(name) in map(_plain, header) for name in names)
                if found == len(names):
                    return _body(path, lines, first, delimiter, names)
                labels = [cell for cell in header if cell and not _is_number(cell)]
                if (score := (found, len(labels) * (delimiter != " "))) > best[0]:
                    best = (score, first + 1, labels)
    _, line, labels = best
    missing = [name for name in names if _plain(name) not in map(_plain, labels)]
    has = f"Line {line} has the columns {labels[:40]}" if labels else "It has no header"
    raise errors.ValueError(f"{path} has no column {' or '.join(map(repr, missing))}. {has}.")


def _decodings(path: FilePath) -> Iterator[str]:
    with open_file(path) as file:
        data = file.read()
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise errors.ValueError(f"{path} is a workbook or an archive. Save the sheet as CSV first.")
    encodings = [name for mark, name in _MARKS if data.startswith(mark)][:1]
    if not encodings and 5 * data[:200].count(0) > len(data[:200]):
        encodings = ["utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"]
    for encoding in encodings or ("utf-8", *_CODE_PAGES, "latin-1"):
        try:
            yield data.decode(encoding).rstrip("\x1a")
        except UnicodeDecodeError:
            if encodings:
                raise errors.ValueError(
                    f"{path} is not text, or is damaged. Save it again as CSV."
                ) from None
        else:
            if encoding == "utf-8":
                return


def _plain(name: str) -> str:
    """A column's name without what nobody means: case, stray spaces and a comment mark."""
    text = unicodedata.normalize("NFKC", name).casefold()
    return " ".join(re.sub("[\u200b\ufeff]", "", text).lstrip("# ").split())


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+−]?[\d.,]*\d[\d.,]*([eE][-+]?\d+)?", cell))


def _records(lines: Sequence[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each record's cells, with the number of lines before it."""
    tidy = (line.strip().lstrip("# ") if delimiter == " " else line for line in lines)
    reader, before = csv.reader(tidy, delimiter=delimiter, skipinitialspace=True), 0
    for record in reader:
        yield before, [cell.strip() for cell in record]
        before = reader.line_num


def _body(
    path: FilePath, lines: list[str], first: int, delimiter: str, names: Sequence[str]
) -> Table:
    records = []
    try:
        for before, cells in _records(lines[first:], delimiter):
            if any(cells) and not (before and lines[first + before].lstrip().startswith("#")):
                records.append((first + before + 1, cells))
    except csv.Error as error:
        raise errors.ValueError(
            f"{path}, after line {records[-1][0]}: {error}. Close the quote."
        ) from None
    (_, header), *records = records
    columns = [_column(path, first + 1, header, name) for name in names]
    width = max(k for k, cell in enumerate(header) if cell) + 1
    numeric = max(
        (k for _, cells in records for k, c in enumerate(cells) if _is_number(c)), default=0
    )
    table = Table(delimiter, [], [])
    for line, cells in records:
        if any(cell.count(delimiter) >= width - 1 and "\n" in cell for cell in cells):
            raise errors.ValueError(
                f"{path}, line {line}: an open quote takes in the next lines. Close it."
            )
        # Where a cell is missing or extra, the later ones may be in the wrong columns.
        shifted = max(columns) < len(cells) <= numeric < width or (
            delimiter == " " and len(cells) < width
        )
        if any(cells[len(header) :]) or shifted:
            hint = " Decimal commas need semicolons or tabs between the cells." * (delimiter == ",")
            raise errors.ValueError(
                f"{path}, line {line} has {len(cells)} cells, and the header {width}. Give each "
                f"row one cell for each column.{hint * (not shifted)}"
            )
        if label := next((cell for cell in cells if _plain(cell).rstrip(":") in _SUMMARIES), None):
            raise errors.ValueError(
                f"{path}, line {line} is labelled {label!r}, so it is no reading. Delete it."
            )
        if list(map(_plain, cells)) != list(map(_plain, header)):
            table.lines.append(line)
            table.rows.append([cells[k] if k < len(cells) else "" for k in columns])
    return table


def _column(path: FilePath, line: int, header: list[str], name: str) -> int:
    alike = [k for k, cell in enumerate(header) if _plain(cell) == _plain(name)]
    same = [k for k in alike if header[k] == name.strip()]
    if len(alike) > 1 and len(same) != 1:
        raise errors.ValueError(
            f"{path}, line {line} has {len(alike)} columns named {name!r}. Rename one."
        )
    return (same or alike)[0]
