"""Split lines with a delimiter into cells."""

import csv
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.site.readers.cells import SHEET_ERRORS, count_numbers


class Row(NamedTuple):
    """A line's number, counted from 1, and its cells. A `loose` row does not fit the columns."""

    line: int
    cells: list[str]
    loose: bool = False


def is_comment(line: str) -> bool:
    """Whether a line starts with a hash, other than in a spreadsheet error such as #N/A."""
    text = line.lstrip()
    return text.startswith("#") and not text.casefold().startswith(tuple(SHEET_ERRORS))


def record(lines: Sequence[str], first: int, stop: int, delimiter: str) -> tuple[list[str], int]:
    """The cells of the record at line `first`, and the next line. A quote may span lines."""
    if '"' not in lines[first]:
        return [cell.strip() for cell in lines[first].split(delimiter)], first + 1
    text = (lines[k] + "\n" for k in range(first, min(stop, len(lines))))
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
    try:
        cells = next(reader)
    except csv.Error:  # The quote runs on past the longest cell that is allowed.
        cells = lines[first].split(delimiter)
    return [cell.strip() for cell in cells], first + reader.line_num


def delimited_rows(
    path: str, lines: Sequence[str], span: range, delimiter: str, width: int, wanted: int
) -> Iterator[Row]:
    """The rows of some lines, under a header of `width` cells of which `wanted` are read."""
    after = span.start
    for k in span:
        if k < after:
            continue
        cells = [cell.strip() for cell in lines[k].split(delimiter)]
        quoted = {cell for cell in cells if '"' in cell}
        is_whole = len(cells) == width or (len(cells) < width and count_numbers(cells) >= wanted)
        is_ditto = quoted == {'"'} and is_whole
        if quoted and not is_ditto:
            cells, after = record(lines, k, k + 1 if is_comment(lines[k]) else span.stop, delimiter)
            # A cell's last line may be followed by the rest of its row.
            if inside := lines[k + 1 : after]:
                inside = [*inside[:-1], inside[-1].split('"')[0]]
            taken = (count_numbers(map(str.strip, line.split(delimiter))) for line in inside)
            if any(count >= min(wanted, 2) for count in taken):
                raise errors.ValueError(
                    f"{path}, line {k + 1}: an open quote takes in the next lines. Close it."
                )
        yield Row(k + 1, cells)
