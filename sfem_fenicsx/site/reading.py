"""Measurements from a spreadsheet's text file."""

import re
import warnings
from collections.abc import Sequence

import numpy as np

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.archives import FilePath
from sfem_fenicsx.site.delimited import Table, read_table
from sfem_fenicsx.site.measurements import Measurements

_MISSING = {"", "-", "–", "—", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none"}
_USUAL_VOIDS = (-999.0, -999.25, -9999.0, -99999.0, -999999.0, 9999.0, 99999.0, 999999.0)


def read_measurements(
    path: FilePath,
    *,
    coordinates: str | Sequence[str],
    value: str,
    error: float | str = 0.0,
    void: float | str | Sequence[float | str] = (),
    decimal: str | None = None,
) -> Measurements:
    """Read named columns of a table that was saved as text.

    The encoding, the delimiter, the decimal mark and the header's line are found from the file.
    Names match in any case. Titles, empty rows, comments and a row of units are passed over. Rows
    with a missing cell are left out with a warning, and listed in the result's `skipped`. Whatever
    could be read in two ways is an error that names its line.

    Args:
        path: The file.
        coordinates: The columns of the coordinates, in the mesh's order.
        value: The column of the readings.
        error: As for `Measurements`: one number, or the name of its column.
        void: The number or the text that stands for no reading, or several.
        decimal: `"."` or `","`, for a file that leaves it open.
    """
    axes = [coordinates] if isinstance(coordinates, str) else list(coordinates)
    names = [*axes, value, *([error] if isinstance(error, str) else [])]
    if not 1 <= len(axes) <= 3 or not all(isinstance(name, str) and name.strip() for name in names):
        raise errors.TypeError("coordinates must be one to three column names, and value one.")
    if decimal not in (None, ".", ","):
        raise errors.ValueError(f'decimal is "." or ",", but got {decimal!r}.')
    markers = [void] if isinstance(void, str) or not np.iterable(void) else list(void)
    words = _MISSING | {marker.strip().casefold() for marker in markers if isinstance(marker, str)}
    table = read_table(path, names)
    if table.rows and not any(
        re.match(r"[-+−.,]*\d", c) or c.casefold() in words - {"", "-"} for c in table.rows[0]
    ):
        del table.rows[0], table.lines[0]  # the units
    numbers = _numbers(path, table, names, words, decimal)
    numbers[np.isin(numbers, [marker for marker in markers if not isinstance(marker, str)])] = (
        np.nan
    )
    complete, lines = ~np.isnan(numbers).any(axis=1), np.array(table.lines, dtype=int)
    if not complete.any():
        raise errors.ValueError(f"{path} has no row with a number in each of the columns {names}.")
    kept = numbers[complete]
    spread = kept[:, -1] if isinstance(error, str) else error
    found = Measurements(kept[:, : len(axes)], kept[:, len(axes)], error=spread)
    found.skipped = tuple(lines[~complete].tolist())
    if found.skipped:
        shown = ", ".join(map(str, found.skipped[:8])) + ", …" * (len(found.skipped) > 8)
        warnings.warn(
            f"Skipped {len(found.skipped):,} of {len(lines):,} rows of {path} for a missing value "
            f"(line {shown}).",
            stacklevel=2,
        )
    odd = np.isin(found.values, _USUAL_VOIDS) & (
        np.abs(found.values) > 20 * np.abs(found.values).min()
    )
    if odd.any():
        warnings.warn(
            f"{path}, line {lines[complete][odd][0]}: {found.values[odd][0]:g} looks like a marker "
            "for no reading, but was read as one. If it is a marker, declare it with void=.",
            stacklevel=2,
        )
    return found


def _parse(cell: str, mark: str, grouped: bool) -> float | None:
    """A cell's number with a decimal mark, and with the other mark between thousands if allowed."""
    other = re.escape("," if mark == "." else ".") * grouped
    text = re.sub(r"[−–]", "-", re.sub(r"[\s'’]", " ", cell))
    whole = rf"[1-9]\d{{0,2}}(?:[ {other}]\d{{3}})+|\d+"
    point = re.escape(mark)
    if not re.fullmatch(
        rf"[-+]?(?:(?:{whole})(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?", text, re.ASCII
    ):
        return None
    number = float(re.sub(f"[ {other}]", "", text).replace(",", "."))
    return number if np.isfinite(number) else None


def _numbers(
    path: FilePath, table: Table, names: list[str], missing: set[str], mark: str | None
) -> np.ndarray:
    places = {
        cell: f"{path}, line {line}, column {name!r}: {cell[:60]!r}"
        for line, row in zip(table.lines[::-1], table.rows[::-1], strict=True)
        for name, cell in zip(names, row, strict=True)
        if cell.casefold() not in missing
    }
    cells = list(dict.fromkeys(cell for row in table.rows for cell in row if cell in places))
    for cell in cells:
        if all(_parse(cell, m, True) is None for m in mark or ".,"):
            raise errors.ValueError(
                f"{places[cell]} is not a number. Mend it, or declare it with void=."
            )
    mark = mark or _decimal_mark(cells, places, table.delimiter)
    values = {cell: _parse(cell, mark, True) for cell in cells}
    rows = [[values.get(cell, np.nan) for cell in row] for row in table.rows]
    return np.array(rows, dtype=float).reshape(len(rows), len(names))


def _decimal_mark(cells: list[str], places: dict[str, str], delimiter: str) -> str:
    """The one mark with which every cell is a number, or an error where that is in doubt."""
    against = {m: next((c for c in cells if _parse(c, m, True) is None), None) for m in ".,"}
    if against["."] and against[","]:
        raise errors.ValueError(
            f"{places[against['.']]} has a decimal comma, and {places[against[',']]} a decimal "
            "point. Use one of them throughout."
        )
    # Commas between the cells go with decimal points, and semicolons with decimal commas.
    mark = "," if against["."] or (not against[","] and delimiter == ";") else "."
    grouped = [cell for cell in cells if _parse(cell, mark, False) is None]
    other = "." if mark == "," else ","
    if grouped and all(_parse(cell, other, False) is not None for cell in grouped):
        raise errors.ValueError(
            f"{places[grouped[0]]} is ambiguous: its {other!r} may mark the decimals or the "
            'thousands. Say which with decimal="." or decimal=",".'
        )
    return mark
