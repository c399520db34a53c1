"""Separate the readings of a table from its titles, units, comments and totals."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.site.readers.aligned import is_unit, spaced_rows
from sfem_fenicsx.site.readers.cells import (
    MISSING,
    count_numbers,
    is_number,
    matches,
    parse,
    plain,
    squashed,
    unit_in,
)
from sfem_fenicsx.site.readers.delimited import Row, delimited_rows, is_comment
from sfem_fenicsx.site.readers.headers import Header

MISSING_VALUE = "for a missing value"
_SUM = re.compile(r"(?:sub|grand )?totals?|sum|mean|average|summe|totaal")
_STATISTIC = re.compile(
    rf"{_SUM.pattern}|avg|median|min(?:imum)?|max(?:imum)?|count|variance|standard deviation"
    r"|std?\.? ?dev(?:\.?[ps])?|std|mittelwert|gemiddelde|moyenne"
)
_ONLY_A_LABEL = re.compile(r"s\.?d|cv|cov|var|range")
_GRADES = re.compile(r"quality|rating|grade|class|condition|recovery")
_FREE_TEXT = re.compile(  # the titles of columns that hold grades, remarks or names
    rf"{_GRADES.pattern}|remark|note|comment|operator|crew|driller|engineer|\bby\b|soil|litho"
)


@dataclass
class Table:
    """The wanted columns' cells, row by row, with each row's line number.

    Attributes:
        skipped: For each line that has numbers but is not a reading, the reason why it was left
            out.
        units: The units of the wanted columns, from the header or the row below it.
        notes: Other warnings for the user.
    """

    path: str
    delimiter: str
    lines: list[int] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)
    skipped: dict[int, str] = field(default_factory=dict)
    units: tuple[str, ...] = ()
    notes: list[str] = field(default_factory=list)


def read_table(
    path: str, lines: Sequence[str], headers: Sequence[Header], names: Sequence[str]
) -> Table:
    """Read the rows below the headers. If the tables differ in their columns, read the longest."""
    stops = [*(header.first for header in headers[1:]), len(lines)]
    blocks = [(h, range(h.after, stop)) for h, stop in zip(headers, stops, strict=True)]
    sizes = [sum(h.carries(lines[k]) for k in span[:2000]) for h, span in blocks]
    main = max(zip(sizes, headers, strict=True), key=lambda pair: (pair[0], pair[1].first))[1]
    table, first = Table(path, main.delimiter), None
    above = [k for k in range(headers[0].first) if main.fits(lines[k])]
    for header, span in blocks:
        nested = header.labels <= main.labels or header.labels >= main.labels
        if header.labels != main.labels and (not nested or header.delimiter == " "):
            other = (k + 1 for k in span if header.carries(lines[k]) or main.carries(lines[k]))
            table.skipped |= dict.fromkeys(other, "under another header")
            continue
        block = _block(path, lines, header, span, names)
        if block.rows and header.labels != main.labels:
            table.notes.append(
                f"{path} has different headers on lines {header.first + 1} and {main.first + 1}, "
                "and the rows under both were read. Delete a table that holds no readings."
            )
        if block.rows and any(block.units):
            first = first or block
            if block.units != first.units:
                raise errors.ValueError(
                    f"{path} has the units {first.units} above line {first.lines[0]}, and "
                    f"{block.units} above line {block.lines[0]}. Use the same throughout."
                )
        table.lines += block.lines
        table.rows += block.rows
        table.skipped |= block.skipped
    if table.rows:
        kinds = list(map(is_number, main.split(lines[table.lines[0] - 1])))
        like = (k + 1 for k in above if list(map(is_number, main.split(lines[k]))) == kinds)
        table.skipped |= dict.fromkeys(like, "above the header")
    return table


def _block(
    path: str, lines: Sequence[str], head: Header, span: range, names: Sequence[str]
) -> Table:
    """The rows between one header and the next."""
    if head.delimiter == " ":
        header, rows = spaced_rows(path, lines, head.first, span, names)
    else:
        header = head.cells
        rows = list(delimited_rows(path, lines, span, head.delimiter, len(header), len(names)))
    rows = [row for row in rows if any(row.cells)]
    columns = [_column(path, head.first + 1, header, name) for name in names]
    table = Table(path, head.delimiter, units=tuple(unit_in(header[k])[1:-1] for k in columns))
    comments = _comments(lines, rows, columns)
    body, heading = [], None
    for row in rows:
        wanted = [row.cells[k] if k < len(row.cells) and not row.loose else "" for k in columns]
        if row.line in comments:
            cells = [cell for cell in head.split(lines[row.line - 1].lstrip("# \t")) if cell]
            if count_numbers(cells) >= max(min(len(names), 2), len(cells) / 2):
                table.skipped[row.line] = "as comments"
        elif any(map(is_number, row.cells)) or _is_spoilt(wanted):
            if heading is not None and all(map(is_number, wanted)):
                raise errors.ValueError(
                    f"{path}, line {heading.line} seems to head another table, with the columns "
                    f"{heading.cells[:10]}. Delete that table, or the line if it is a remark."
                )
            body.append((row, wanted))
        elif body and _is_heading(row, wanted):
            heading = row
        elif not body and any(is_unit(cell) for cell in row.cells if cell.strip("-=")):
            if not any(table.units):
                units = row.cells if row.loose else wanted
                table.units = tuple(squashed(cell).strip("[]()") for cell in units)
        elif any(cell.casefold() in MISSING - {"", "-"} for cell in wanted):
            table.skipped[row.line] = MISSING_VALUE
    numeric = max(
        (k for row, _ in body for k, cell in enumerate(row.cells) if is_number(cell)), default=0
    )
    width = max(k for k, cell in enumerate(header) if cell) + 1
    for k, (row, wanted) in enumerate(body):
        near = [other for other, _ in body[max(k - 1, 0) : k + 2]]
        is_mean = row is body[-1][0] and _is_mean(wanted, table.rows)
        if _is_summary(row, near, header, columns, is_mean):
            table.skipped[row.line] = "as totals or statistics"
            continue
        # Where a cell is missing or extra, the later ones may be in the wrong columns.
        shifted = all(wanted) and len(row.cells) <= numeric < width
        if not row.loose and (any(row.cells[len(header) :]) or shifted):
            hint = " Decimal commas need semicolons or tabs between the cells."
            has_commas = head.delimiter == "," and not shifted
            raise errors.ValueError(
                f"{path}, line {row.line} has {len(row.cells)} cells, and the header {width}. Give "
                f"each row one cell for each column.{hint if has_commas else ''}"
            )
        if all(wanted):
            table.lines.append(row.line)
            table.rows.append(wanted)
        else:
            table.skipped[row.line] = MISSING_VALUE
    return table


def _is_heading(row: Row, wanted: Sequence[str]) -> bool:
    """Whether a row without numbers has a name in each of the wanted columns."""
    has_names = all(cell.casefold() not in MISSING and not is_unit(cell) for cell in wanted)
    return has_names and sum(map(bool, row.cells)) > 1


def _is_spoilt(wanted: Sequence[str]) -> bool:
    """Whether cells that are not numbers were meant as numbers, such as "3 MPa"."""
    return any(re.match(r"[-+−.,<>(]*\d", cell) for cell in wanted) or all(
        re.search(r"(?<![^\W\d])\d", cell) for cell in wanted
    )


def _comments(lines: Sequence[str], rows: Sequence[Row], columns: Sequence[int]) -> set[int]:
    """The lines that are comments, and not readings of a borehole with a name such as #1."""
    marked = {row.line for row in rows if is_comment(lines[row.line - 1])}
    if not marked:
        return marked
    full = [
        row
        for row in rows
        if not row.loose and all(k < len(row.cells) and is_number(row.cells[k]) for k in columns)
    ]
    plain_rows = [row.cells for row in full if row.line not in marked]
    labels: dict[int, set[str]] = {}
    for row in full:
        if row.line not in marked:
            continue
        k, label = next((k, cell) for k, cell in enumerate(row.cells) if cell)
        if k not in labels:
            labels[k] = {cells[k] for cells in plain_rows if k < len(cells)}
        # If the other rows have the same label without the hash, this one is commented out.
        others = labels[k]
        is_name = re.fullmatch(r"#\d\w*" if others else r"# ?\w.*", label)
        if is_name and label[1:] not in others and not (others and all(map(is_number, others))):
            marked.remove(row.line)
    return marked


def _is_summary(
    row: Row, near: Sequence[Row], header: Sequence[str], columns: Sequence[int], is_mean: bool
) -> bool:
    """Whether a row is labelled as a total or a statistic, and not with a remark or a name.

    A first cell that is repeated in the rows `near` is a name, unless it can only mean a total.
    """
    for k, cell in enumerate(row.cells):
        if not cell or len(cell) > 60 or is_number(cell):
            continue
        label = plain(cell).rstrip(":.")
        ends = label.split()[:1] + label.split()[-1:]
        is_first = k == 0 and (
            _ONLY_A_LABEL.fullmatch(label) or any(map(_STATISTIC.fullmatch, ends))
        )
        if not is_first and not _STATISTIC.fullmatch(label):
            continue
        title = plain(header[k]) if k < len(header) else ""
        is_grade = _GRADES.search(title) or (k > min(columns) and k not in columns)
        # To the right of a row's own position and depth, a label is a remark on that reading.
        if (label == "average" and is_grade) or (k > max(columns) and len(columns) > 1):
            found = is_mean
        else:
            is_name = k == 0 and sum(other.cells[0] == cell for other in near) > 1
            found = bool(_SUM.fullmatch(label)) or not (is_name or _FREE_TEXT.search(title))
        if found:
            return True
    return False


def _is_mean(cells: Sequence[str], rows: Sequence[Sequence[str]]) -> bool:
    """Whether each cell is close to the mean of its column in `rows`."""
    for k, cell in enumerate(cells):
        read = (parse(c.replace(",", "."), ".") for c in (*(row[k] for row in rows), cell))
        column = [number for number in read if number is not None]
        if len(column) < 3:
            return False
        if abs(column[-1] - sum(column) / len(column)) > 0.05 * (max(column) - min(column)) + 1e-9:
            return False
    return True


def _column(path: str, line: int, header: Sequence[str], name: str) -> int:
    if len(alike := matches(header, name)) > 1:
        raise errors.ValueError(
            f"{path}, line {line} has {len(alike)} columns named {name!r}: "
            f"{[header[k] for k in alike[:5]]}. Give the whole name, or rename one."
        )
    return alike[0]
