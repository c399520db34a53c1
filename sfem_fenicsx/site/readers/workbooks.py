"""The sheets of a workbook, as lines with tabs between their cells."""

import io
import math
import warnings
import zipfile
from decimal import Decimal
from typing import Any

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.files.archives import FilePath
from sfem_fenicsx.runtime.memory import require_memory

_REMEDY = "Save the sheet as CSV, or as .xlsx without a password."


def is_workbook(data: bytes) -> bool:
    """Whether a file starts with the signature of a zip archive or of an old Office file."""
    return data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def read_sheets(path: FilePath, data: bytes, name: str | None) -> dict[str, list[str]]:
    """The rows of the named sheet, or of every visible sheet, as tab-separated lines."""
    if not zipfile.is_zipfile(io.BytesIO(data)):
        raise errors.ValueError(f"{path} is an old, locked or damaged workbook. {_REMEDY}")
    try:
        import openpyxl
    except ImportError as error:
        raise errors.ImportError(
            f"Reading a workbook needs openpyxl ({error}). Install the extra `site`: "
            'pip install "sfem-fenicsx[site]".'
        ) from None
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        require_memory(20.0 * size, f"Reading {path}", _REMEDY)
        with warnings.catch_warnings(action="ignore"):  # They are about styles and extensions.
            book = openpyxl.load_workbook(io.BytesIO(data), data_only=True, keep_links=False)
    except errors.Error:
        raise
    except Exception as error:  # Damage raises whatever the first reader to meet it does.
        raise errors.ValueError(f"{path} is not a valid .xlsx file ({error}). {_REMEDY}") from None
    if name is None:
        sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    else:
        sheets = [s for s in book.worksheets if s.title.strip().lower() == name.strip().lower()]
    if not sheets:
        raise errors.ValueError(
            f"{path} has no sheet {name!r}. Give sheet= one of {book.sheetnames}."
        )
    return {sheet.title: _lines(path, sheet) for sheet in sheets}


def _lines(path: FilePath, sheet: Any) -> list[str]:
    require_memory(300.0 * sheet.max_row * sheet.max_column, f"Reading {path}", _REMEDY)
    rows = [[_text(value) for value in row] for row in sheet.iter_rows(values_only=True)]
    for merged in sheet.merged_cells.ranges:
        # A borehole's position may be written once, in a cell that spans its rows.
        top, column = merged.min_row - 1, merged.min_col - 1
        for row in rows[top + 1 : merged.max_row]:
            row[column] = rows[top][column]
    return ["\t".join(row) for row in rows]


def _text(value: object) -> str:
    if type(value) is float and math.isfinite(value):
        # Write no decimal mark, so that cells typed as text may use either a point or a comma.
        sign, digits, exponent = Decimal(repr(value)).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    text = "" if value is None else " ".join(str(value).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
