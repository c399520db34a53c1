"""The Geotechnical Exchange Format for cone tests: GEF-CPT-Report, versions 1.0 to 1.1.2."""

import collections
import functools
import re

import numpy as np

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.site.readers.cells import parse
from sfem_fenicsx.site.readers.cone_test import (
    LOCAL,
    MEGAPASCALS,
    METRES,
    STRESSES,
    Request,
    Sounding,
    position_in,
)

_QUANTITIES = {
    1: "penetrationLength", 2: "coneResistance", 3: "localFriction", 4: "frictionRatio",
    5: "porePressureU1", 6: "porePressureU2", 7: "porePressureU3", 8: "inclinationResultant",
    9: "inclinationNS", 10: "inclinationEW", 11: "depth", 12: "elapsedTime",
    13: "correctedConeResistance", 14: "netConeResistance", 15: "poreRatio",
    16: "coneResistanceRatio", 17: "soilDensity", 18: "porePressure",
    19: "verticalPorePressureTotal", 20: "verticalPorePressureEffective", 21: "inclinationX",
    22: "inclinationY", 23: "electricalConductivity", 31: "magneticFieldStrengthX",
    32: "magneticFieldStrengthY", 33: "magneticFieldStrengthZ", 34: "magneticFieldStrengthTotal",
    35: "magneticInclination", 36: "magneticDeclination",
}  # fmt: skip
_PREDRILLED = 13  # the number of the MEASUREMENTVAR that holds the predrilled depth
# From GEF codes to EPSG codes. Code 1 is geographic; code 2 is a state plane of unknown unit.
_GRIDS = {31000: 28992, 32000: 31370, 1: 4326, 2: 4326}
_DATUMS = {0: LOCAL, 31000: "NAP", 5709: "NAP"}


class _Header:
    """The lines `#KEYWORD= field, field, ...` above the data."""

    def __init__(self, text: str) -> None:
        self._lines = collections.defaultdict(list)
        for keyword, rest in re.findall(r"^[ \t]*#[ \t]*(\w+)[ \t]*=(.*)", text, re.M):
            self._lines[keyword.upper()].append(rest.strip())

    def text(self, keyword: str) -> str:
        return next(iter(self._lines[keyword]), "")

    def numbered(self, keyword: str) -> dict[float, list[str]]:
        """The fields of each of a keyword's lines, by the number in the first."""
        lines = ([field.strip() for field in line.split(",")] for line in self._lines[keyword])
        return {k: [*rest, "", ""] for first, *rest in lines if (k := _number(first)) == k}

    def numbers(self, keyword: str, count: int) -> list[float]:
        return [*map(_number, self.text(keyword).split(",")), *[np.nan] * count][:count]


def _number(field: str) -> float:
    number = parse(field.strip(), ".", False)
    return np.nan if number is None else number


def read_gef(text: str, request: Request) -> Sounding:
    """The one sounding of a file."""
    head, body, *others = [*re.split(r"(?mi)^[ \t]*#[ \t]*EOH.*\n", text), ""]
    if not body.strip():
        raise errors.ValueError(f"{request.path} has no data below a line #EOH=. Export it again.")
    if len(others) > 1:
        raise errors.ValueError(f"{request.path} joins several soundings. Save each by itself.")
    header = _Header(head)
    report = header.text("REPORTCODE") or header.text("PROCEDURECODE")
    if re.search("BORE|DISS|SIEVE|ZSTEEN", report.upper()):
        raise errors.ValueError(
            f"{request.path} is a {report.split(',')[0]}, not a cone test. Leave it out."
        )
    described, voids = header.numbered("COLUMNINFO"), header.numbered("COLUMNVOID")
    rows = _rows(body, header, int(max(described, default=0)))

    def column(place: float, name: str, unit: str) -> Floats:
        cells = ((k, row[int(place) - 1]) for k, row in enumerate(rows, start=1))
        found = request.numbers(cells, name, ".,", "record")
        found[found == _number(voids.get(place, [""])[0])] = np.nan
        found = request.without_voids(found, name == request.quantity)
        if name in ("penetrationLength", "depth"):
            return found * request.factor("its depths", unit, METRES)
        is_converted = name in STRESSES.values() and request.value != name
        return found * (request.factor(name, unit, MEGAPASCALS) if is_converted else 1.0)

    columns, units = {}, {}
    for place, (unit, *words) in sorted(described.items(), reverse=True):
        numbers = [x for x in map(_number, words) if x == x]  # Its description may hold commas.
        name = _QUANTITIES.get(int(numbers[-1]) if numbers else 0, words[0])
        columns[name], units[name] = functools.partial(column, place, name, unit), unit
    (grid, x, y), (datum, surface) = header.numbers("XYID", 3), header.numbers("ZID", 2)
    placed = header.text("XYID") + " " + header.text("ZID")
    if "." not in placed and re.search(r"\d,\d", placed) and any("," in x for x in rows[0]):
        x = y = surface = np.nan  # A header's decimal commas cannot be told from its separators.
    depth, unit, *_ = header.numbered("MEASUREMENTVAR").get(_PREDRILLED, ["", ""])
    x, y, surface, hole = (
        request.without_voids(np.array([k]), False).item() for k in (x, y, surface, _number(depth))
    )
    if predrilled := abs(float(np.nan_to_num(hole))):
        predrilled *= request.factor("its predrilled depth", unit, METRES)
    code = 0 if np.isnan(grid) else _GRIDS.get(int(grid), int(grid))
    return Sounding(
        location=header.text("TESTID") or request.path,
        depths=request.depths_of(columns, surface, predrilled),
        values=request.wanted_of(dict(reversed(columns.items()))),
        position=position_in(code, x, y),
        grid=str(code or LOCAL),
        surface=surface,
        datum="" if np.isnan(datum) else _DATUMS.get(int(datum), f"{datum:.0f}"),
        predrilled=predrilled,
        unit=request.unit_of(units.get(request.quantity, "")),
    )


def _rows(body: str, header: _Header, width: int) -> list[list[str]]:
    """The cells of each record. A short record is blanked, since its cells may be misplaced."""
    between, end = header.text("COLUMNSEPARATOR")[:1], header.text("RECORDSEPARATOR")[:1]
    records = body.split(end if end and end in body else "\n")
    separator = between if between and between in body else None
    rows = ([cell.strip() for cell in x.strip().split(separator)] for x in records if x.strip())
    return [row if len(row) >= width else [""] * width for row in rows]
