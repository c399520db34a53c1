"""Measurements from a table, in a text file or a workbook."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from sfem_fenicsx.fields.measurements import Measurements
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.arrays import Floats, finite
from sfem_fenicsx.runtime.files.archives import FilePath
from sfem_fenicsx.site.readers.cells import MISSING, like_voids, numbers
from sfem_fenicsx.site.readers.headers import DELIMITERS, find_headers, nearest_header
from sfem_fenicsx.site.readers.tables import MISSING_VALUE, Table, read_table
from sfem_fenicsx.site.readers.text import contents, decoded
from sfem_fenicsx.site.readers.workbooks import is_workbook, read_sheets


def read_measurements(
    path: FilePath,
    *,
    coordinates: str | float | Sequence[str | float] = (),
    value: str,
    depth: str | None = None,
    surface: float | str | None = None,
    error: float | str = 0.0,
    void: float | str | Sequence[float | str] = (),
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Measurements:
    """Read named columns of a table in a text file or an .xlsx workbook.

    The encoding, the delimiter, the decimal mark and the header line are detected from the file.
    Column names match in upper or lower case, with or without a unit in brackets. Titles, empty
    rows, comments and rows of units are ignored. A row that holds numbers but no reading is left
    out with a warning, and is listed in the result's `skipped`. Anything ambiguous raises an error
    that names its line.

    Args:
        path: The file.
        coordinates: The coordinates in the mesh's order, each a column name or one number for all
            rows. The values are used unchanged, whatever the columns are called. With `depth`, give
            only the horizontal coordinates.
        value: The column of the readings.
        depth: The column of depths below the surface. The last coordinate is `surface - depth`.
        surface: The level from which the depths are measured, or the name of its column. The
            default is 0.
        error: The standard deviation of a reading, as for `Measurements`: one number, or the name
            of a column.
        void: One or more numbers or texts that mark a missing reading. In columns other than
            `value`, a number is a marker only if it is not 0 and lies outside the range of the
            other numbers. Usual markers, such as −9999, need not be given.
        decimal: The decimal mark, `"."` or `","`, for a file in which it is ambiguous.
        sheet: The name of a workbook's sheet, if more than one has the columns.
        encoding: The encoding of a file that is neither Unicode nor Western, such as `"cp1250"`.
    """
    axes = _several(coordinates)
    if not 1 <= len(axes) + (depth is not None) <= 3:
        raise errors.TypeError(
            "coordinates must be one to three column names or numbers, or up to two with depth=."
        )
    if depth is None and surface is not None:
        raise errors.TypeError("surface= is the level from which depths count. Give depth= too.")
    for label, name in ("value", value), ("depth", depth), ("sheet", sheet):
        if not isinstance(name, str) and (name is not None or label == "value"):
            raise errors.TypeError(f"{label} must be a name, but got {name!r}.")
    if decimal not in (None, ".", ","):
        raise errors.ValueError(f'decimal is "." or ",", but got {decimal!r}.')
    for axis in (*axes, surface or 0.0):
        if not isinstance(axis, str):
            finite("A coordinate or a surface that is not a column name", axis)
    given = (*axes, depth, surface, value, error)
    names = list(dict.fromkeys(name for name in given if isinstance(name, str)))
    if not all(name.strip() for name in names):
        raise errors.TypeError(f"A column's name must not be empty, but got {names}.")

    table = table_in(path, names, sheet, encoding)
    found = numbers_in(table, names, value, _several(void), decimal)
    complete, lines = ~np.isnan(found).any(axis=1), np.array(table.lines, dtype=int)
    skipped = dict(sorted((table.skipped | dict.fromkeys(lines[~complete], MISSING_VALUE)).items()))
    if not complete.any():
        report = skipped_rows(table.path, skipped, len(skipped)) + " " if skipped else ""
        raise errors.ValueError(
            f"{table.path} has no row with a number in each of the columns {names}. {report}"
            "If they hold formulas, save the file from a spreadsheet, which stores their results."
        )
    found, lines, notes = found[complete], lines[complete], table.notes
    columns = dict(zip(names, found.T, strict=True))
    if skipped:
        notes.append(skipped_rows(table.path, skipped, len(skipped) + len(lines)))

    def resolved(item: str | float) -> Floats:
        return columns[item] if isinstance(item, str) else np.full(len(lines), float(item))

    points = [resolved(axis) for axis in axes]
    if depth is not None:
        below = columns[depth]
        if np.median(below) < 0:
            remedy = notices.remedy_for(
                "levels",
                "If they are levels, name the column last in coordinates=, without depth=.",
            )
            if below.max() > 0:
                raise errors.ValueError(
                    f"{table.path}: most depths in {depth!r} are negative, and some are positive. "
                    + remedy
                )
            notes.append(
                f"{table.path}: the depths in {depth!r} are negative, and were taken as below the "
                f"surface. {remedy}"
            )
            below = -below
        points.append(resolved(surface or 0.0) - below)
    spread = columns[error] if isinstance(error, str) else error
    readings = Measurements(np.column_stack(points), columns[value], error=spread)
    readings.skipped = tuple(map(int, skipped))
    for note in notes:
        notices.warn(note)
    return readings


def _several(given: Any) -> list[Any]:
    return [given] if isinstance(given, str) or not np.iterable(given) else list(given)


def table_in(path: FilePath, names: list[str], sheet: str | None, encoding: str | None) -> Table:
    """The cells of the named columns, from a text file or a workbook."""
    data = contents(path)
    if is_workbook(data):
        if encoding is not None:
            raise errors.ValueError(f"{path} is a workbook, and needs no encoding. Leave it out.")
        return _sheet(path, read_sheets(path, data, sheet), names)
    if sheet is not None:
        raise errors.ValueError(f"{path} is not a workbook, so it has no sheets. Leave sheet= out.")
    lines = decoded(path, data, encoding).split("\n")
    if headers := find_headers(str(path), lines, names, DELIMITERS):
        return read_table(str(path), lines, headers, names)
    if re.match(r'\s*(#GEFID|"GROUP"|<\?xml)', "".join(lines[:5])):
        remedy = notices.remedy_for("a sounding", "Read it with read_soundings.")
        raise errors.ValueError(f"{path} is GEF, XML or AGS4. {remedy}")
    hint = "" if "".join(names).isascii() else " If it is in another code page, give encoding=."
    raise errors.ValueError(f"{path} {nearest_header(lines, names, DELIMITERS)[1]}{hint}")


def _sheet(path: FilePath, sheets: dict[str, list[str]], names: list[str]) -> Table:
    """The table of the one sheet that has the columns."""
    tables = {}
    for title, lines in sheets.items():
        where = f"{path}, sheet {title!r}"
        if headers := find_headers(where, lines, names, "\t"):
            tables[title] = read_table(where, lines, headers, names)
    filled = [title for title, table in tables.items() if table.rows or table.skipped]
    if len(filled) > 1:
        raise errors.ValueError(
            f"{path} has the columns {names} on the sheets {filled}. Choose one with sheet=, and "
            "join the readings of several with +."
        )
    if tables:
        return tables[(filled or list(tables))[0]]
    nearest = {title: nearest_header(lines, names, "\t") for title, lines in sheets.items()}
    title = max(nearest, key=lambda title: (nearest[title][0], len(sheets[title])))
    raise errors.ValueError(f"{path}, sheet {title!r} {nearest[title][1]}")


def numbers_in(
    table: Table, names: list[str], value: str, voids: list[Any], mark: str | None
) -> Floats:
    """The table's numbers, with NaN for a cell that is missing or void."""
    missing = MISSING | {void.strip().casefold() for void in voids if isinstance(void, str)}
    places: dict[str, str] = {}
    for line, row in zip(table.lines, table.rows, strict=True):
        for name, cell in zip(names, row, strict=True):
            if cell not in places and cell.casefold() not in missing:
                places[cell] = f"{table.path}, line {line}, column {name!r}: {cell[:60]!r}"
    read = numbers(places, mark, table.delimiter)
    rows = [[read.get(cell, np.nan) for cell in row] for row in table.rows]
    found = np.array(rows, dtype=float).reshape(len(rows), len(names))
    markers = [void for void in voids if not isinstance(void, str)]
    for name, column in zip(names, found.T, strict=True):
        marked = np.isin(column, markers)
        if name != value:  # In the other columns, a marker may be a true coordinate.
            rest = column[~marked & ~np.isnan(column)]
            among = (rest.min(initial=np.inf) < column) & (column < rest.max(initial=-np.inf))
            marked &= (column != 0) & ~among
        column[marked] = np.nan
        column[like_voids(column, name == value)] = np.nan
    return found


def skipped_rows(path: str, skipped: dict[int, str], total: int) -> str:
    """A sentence on the lines that were left out, and why."""
    parts = []
    for reason in dict.fromkeys(skipped.values()):
        lines = [line for line, why in skipped.items() if why == reason]
        more = ", …" if len(lines) > 8 else ""
        parts.append(f"{reason} (line {', '.join(map(str, lines[:8]))}{more})")
    return f"Skipped {len(skipped):,} of {total:,} rows of {path} {', and '.join(parts)}."
