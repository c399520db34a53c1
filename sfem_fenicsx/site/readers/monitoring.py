"""Readings in time, such as those of a settlement plate, from a table."""

import datetime

import numpy as np

from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.files.archives import FilePath
from sfem_fenicsx.site.readers.measurements import numbers_in, skipped_rows, table_in
from sfem_fenicsx.site.readers.tables import MISSING_VALUE, Table


def read_series(
    path: FilePath, time: str, value: str, *, start: datetime.date | None = None,
    date_format: str | None = None, sheet: str | None = None, encoding: str | None = None,
    void: float | None = None, decimal: str | None = None,
) -> Floats:  # fmt: skip
    """A row `(time, value)` for each reading. With a `start`, dates become seconds since then.

    Dates are those of ISO 8601 or of a workbook, unless `date_format` gives the codes of
    `strptime`. The other arguments are those of `read_measurements`.
    """
    table, voids = table_in(path, [time, value], sheet, encoding), [] if void is None else [void]
    if start is None:
        try:
            found = numbers_in(table, [time, value], value, voids, decimal)
        except errors.ValueError as error:
            raise errors.ValueError(f"{error} If the times are dates, give start.") from None
    else:
        dates, table.rows = [row[0] for row in table.rows], [row[1:] for row in table.rows]
        values = numbers_in(table, [value], value, voids, decimal)[:, 0]
        origin = datetime.datetime.fromisoformat(start.isoformat()).replace(tzinfo=None)
        moments = (_moment(table, *x, date_format) for x in zip(table.lines, dates, strict=True))
        found = np.column_stack([[(x - origin).total_seconds() for x in moments], values])
    is_whole = ~np.isnan(found).any(axis=1)
    skipped = table.skipped | dict.fromkeys(
        np.array(table.lines)[~is_whole].tolist(), MISSING_VALUE
    )
    if not is_whole.any():
        raise errors.ValueError(f"{table.path} has no row with both {time!r} and {value!r}.")
    # Plates in one table are often read on different days, so a gap is no cause for a warning.
    if skipped := {line: why for line, why in sorted(skipped.items()) if why != MISSING_VALUE}:
        notices.warn(skipped_rows(table.path, skipped, len(skipped) + len(found)))
    for note in table.notes:
        notices.warn(note)
    return found[is_whole]


def _moment(table: Table, line: int, cell: str, layout: str | None) -> datetime.datetime:
    try:
        if layout is not None:
            return datetime.datetime.strptime(cell, layout).replace(tzinfo=None)
        return datetime.datetime.fromisoformat(cell).replace(tzinfo=None)
    except ValueError:
        raise errors.ValueError(
            f"{table.path}, line {line}: {cell[:40]!r} is no date of the form "
            f'{layout or "2026-03-31"}. Give its date_format, as "%d/%m/%Y" for 31/03/2026.'
        ) from None
