"""A case's observations: typed in, or read from a table of dates and readings."""

import datetime
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

import sfem_fenicsx as sfem
from sfem_fenicsx.cases import schema
from sfem_fenicsx.cases.mistakes import CaseError, blaming, mistake
from sfem_fenicsx.site.readers.monitoring import read_series

_MOST_READINGS = 40  # of one instrument
_OF_A_FILE = ("time", "column", "start", "date_format", "sheet", "void", "decimal", "encoding")


class Observation(schema.Table):
    """A measured output, or one that was seen to keep a bound.

    Attributes:
        output: The name of an output.
        value: One reading.
        at: Its time, for an output that changes in time.
        readings: Several, as points `[time, value]`.
        file: A text table or a workbook of readings.
        std: The standard deviation of a reading's error, in the output's unit. It must also cover
            what the model leaves out.
        above: The output was above this level, as the factor of safety of a slope that stood.
        below: The output was below this level.
        under: Loads and levels that were different then, as `{ "water.river" = 4.2 }`.
        factor: Converts a reading to the output, as 0.001 for mm, or −0.001 if down is negative.
        time: The file's column of dates or times.
        column: The file's column of readings.
        start: The date of the case's time zero, if the file has dates.
        date_format: Their layout, as `"%d/%m/%Y"`, unless it is that of 2026-03-31.
        sheet: A workbook's sheet.
        void: The number that marks a missing reading.
        decimal: The file's decimal mark, if it is ambiguous.
        encoding: A code page, such as `"cp1250"`.
    """

    output: schema.Name
    value: float | None = None
    at: schema.NotNegative | None = None
    readings: Annotated[list[schema.Pair], Field(min_length=1, max_length=10_000)] | None = None
    file: Annotated[str, Field(min_length=1)] | None = None
    std: schema.Positive | None = None
    above: float | None = None
    below: float | None = None
    under: Annotated[dict[str, float], Field(min_length=1, max_length=30)] | None = None
    factor: float | None = None
    time: schema.Name | None = None
    column: schema.Name | None = None
    start: datetime.datetime | datetime.date | None = None
    date_format: schema.Name | None = None
    sheet: schema.Name | None = None
    void: float | None = None
    decimal: Literal[".", ","] | None = None
    encoding: schema.Name | None = None

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        self.one_of("above", "below", "readings", "file", "value")
        self.one_of("readings", "file", "at", needed=False)
        self.needs("std", "value", "readings", "file")
        self.needs("file", *_OF_A_FILE)
        self.needs("start", "date_format")
        self.needs("time", "file")
        self.needs("column", "file")
        is_bound = self.above is not None or self.below is not None
        for key in sorted({"std", "factor"} & self.model_fields_set) if is_bound else ():
            raise mistake(key, "A bound that was seen to hold takes none.")
        if self.factor == 0:
            raise mistake("factor", "It must not be zero.")
        return self

    def times(self) -> list[float]:
        """The times of its readings, once they have been read."""
        return [t for t, _ in self.readings or ()] + [t for t in [self.at] if t is not None]

    def read(self, file: schema.CaseFile, seconds: float, key: str) -> "Observation":
        """The same with its `readings` in order, and thinned. `seconds` are in the time unit."""
        if self.file is None and self.readings is None:
            return self
        if self.file is None:
            rows = np.array(self.readings)
        else:
            keywords: Any = {name: getattr(self, name) for name in _OF_A_FILE[2:]}
            with blaming(f"{key}.file"):
                rows = read_series(
                    file.beside(self.file), str(self.time), str(self.column), **keywords
                )
            rows[:, 0] /= 1.0 if self.start is None else seconds
        rows = rows[np.argsort(rows[:, 0], kind="stable")]
        if rows[0, 0] < 0:
            raise CaseError(
                f"{key}: A reading is at the time {rows[0, 0]:.4g}, before the loading starts. "
                "Check start, or leave that reading out."
            )
        if "settlement" in self.output and (self.factor or 1.0) * rows[:, 1].mean() < -(
            self.std or 0
        ):
            raise CaseError(
                f"{key}.factor: The readings show a heave, since a settlement counts downwards. "
                "For levels in mm, give factor = -0.001."
            )
        # Readings that are close in time share their error, and would count it many times over.
        kept = np.unique(np.linspace(0, len(rows) - 1, _MOST_READINGS).round().astype(int))
        return self.model_copy(update={"readings": rows[kept].tolist()})

    def of_output(self, name: str) -> list[sfem.Observation]:
        """The library's observations, of the study's output with this name."""
        if self.std is None:
            return [sfem.Observation(name, above=self.above, below=self.below, at=self.at)]
        rows: Any = self.readings or [(self.at, self.value)]
        scale = self.factor or 1.0
        return [sfem.Observation(name, value=scale * x, std=self.std, at=t) for t, x in rows]
