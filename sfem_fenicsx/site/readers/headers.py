"""Find the header lines of the tables in a text."""

from collections.abc import Sequence
from typing import NamedTuple

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.site.readers.aligned import phrases, spaced_headers, words
from sfem_fenicsx.site.readers.cells import (
    bare,
    count_numbers,
    has_all,
    is_number,
    matches,
    squashed,
)
from sfem_fenicsx.site.readers.delimited import is_comment, record

DELIMITERS = "\t;,| "
_PROSE = {"against", "and", "are", "for", "of", "the", "versus", "vs", "vs.", "with"}
_LONGEST = 200_000  # the most characters in a header


class Header(NamedTuple):
    """The header of a table.

    It occupies the lines `first` to `after - 1`, counted from 0. `columns` holds the indices of the
    wanted columns among `cells`.
    """

    first: int
    after: int
    delimiter: str
    cells: list[str]
    columns: list[int]

    @property
    def labels(self) -> frozenset[str]:
        """The set of column names, without their units."""
        return frozenset(map(bare, self.cells)) - {""}

    def split(self, line: str) -> list[str]:
        """The cells of one line."""
        return words(line) if self.delimiter == " " else record([line], 0, 1, self.delimiter)[0]

    def carries(self, line: str) -> bool:
        """Whether a line could be a reading under this header."""
        cells = self.split(line)
        if self.delimiter != " ":
            cells = [cells[k] for k in self.columns if k < len(cells)]
        return count_numbers(cells) >= len(self.columns)

    def fits(self, line: str) -> bool:
        """Whether a line could be a reading and has exactly one cell for each column."""
        return self.carries(line) and len(self.split(line)) == len(self.cells)


def find_headers(
    path: str, lines: Sequence[str], names: Sequence[str], delimiters: str
) -> list[Header]:
    """The lines that contain all of the names, except remarks within another header's data."""
    keys = [squashed(name).replace('"', "") for name in names]
    found: list[Header] = []
    for k, line in enumerate(lines):
        text = squashed(" ".join(lines[k : k + 10]) if line.count('"') % 2 else line)
        text = text.replace('"', "")
        if len(text) > _LONGEST or (found and k < found[-1].after):
            continue
        if all(key in text for key in keys) and (header := _header(lines, k, names, delimiters)):
            found.append(header)
    kept: list[Header] = []
    for header, stop in zip(found, [*(h.first for h in found[1:]), len(lines)], strict=False):
        if not kept or not _is_remark(path, lines, header, kept[-1], stop):
            kept.append(header)
    return kept


def _header(lines: Sequence[str], k: int, names: Sequence[str], delimiters: str) -> Header | None:
    for delimiter in delimiters:
        if delimiter == " ":
            ways, after = spaced_headers(lines[k], names), k + 1
            if not ways or (len(phrases(lines[k].lstrip("# "))) == 1 and _PROSE & set(ways[0])):
                continue
            cells = ways[0]
        else:
            cells, after = record(lines, k, k + 10, delimiter)
        if has_all(cells, names):
            return Header(k, after, delimiter, cells, [matches(cells, name)[0] for name in names])
    return None


def _is_remark(path: str, lines: Sequence[str], new: Header, old: Header, stop: int) -> bool:
    """Whether the data below `new` still belong to `old`."""
    if (new.delimiter, new.labels) == (old.delimiter, old.labels):
        return False
    if old.fits(lines[new.first]) or (old.delimiter != " " and old.carries(lines[new.first])):
        return True
    is_sentence = len(phrases(lines[new.first])) == 1
    in_columns = new.delimiter != " " or (old.delimiter == " " and not is_sentence)
    if in_columns and not is_comment(lines[new.first]):
        return False
    below = [line for line in lines[new.after : stop] if not line.lstrip().startswith("# ")]
    line = next((line for header in (new, old) for line in below if header.carries(line)), None)
    has_data = any(old.carries(lines[k]) for k in range(old.after, new.first)[:200])
    if line is None:
        return has_data or is_comment(lines[new.first])
    if not old.carries(line):
        return False
    if not is_comment(lines[new.first]):
        return not new.carries(line) or (has_data and old.fits(line) and not new.fits(line))
    if not new.fits(line) or (has_data and old.fits(line)):
        return True
    if old.fits(line) and not is_comment(lines[old.first]) and new.columns != old.columns:
        raise errors.ValueError(
            f"{path}: line {old.first + 1} or line {new.first + 1} may be the header, and their "
            "columns differ. Delete the other."
        )
    return False


def nearest_header(lines: Sequence[str], names: Sequence[str], delimiters: str) -> tuple[int, str]:
    """The number of names in the most likely header, and a message on the missing names."""
    best: tuple[tuple[int, bool, int], int, list[str]] = ((0, False, 0), 0, [])
    for k, line in enumerate(lines[:1000]):
        for delimiter in delimiters:
            header = Header(k, k + 1, delimiter, [], [])
            cells = header.split(line[:5000])
            labels = [cell for cell in cells if cell and not is_number(cell)]
            if not labels or count_numbers(cells) >= len(labels):
                continue
            below = (header.split(text[:5000]) for text in lines[k + 1 : k + 3])
            heads = any(len(row) == len(cells) and count_numbers(row) > 1 for row in below)
            found = sum(bool(matches(labels, name)) for name in names)
            score = (found % len(names), heads, len(labels) * (heads or delimiter != " "))
            if score > best[0]:
                best = (score, k + 1, labels)
    (found, _, _), number, labels = best
    missing = [name for name in names if not matches(labels, name)] or names
    shown = [label[:60] for label in labels[:40]]
    has = f"Line {number} has the columns {shown}" if labels else "It has no header"
    return found, f"has no column {' or '.join(map(repr, missing))}. {has}."
