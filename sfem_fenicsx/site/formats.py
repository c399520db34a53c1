"""The soundings in a GEF file, the Dutch register's XML or an AGS4 file, as they stand there."""

import io
import re
from dataclasses import dataclass
from typing import Any
from xml.etree import ElementTree

import numpy as np

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.archives import FilePath
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.site.cells import MISSING, matches, parse, plain
from sfem_fenicsx.site.delimited import contents, decodings
from sfem_fenicsx.site.extras import library

# Each quantity's name in pygef, its number in GEF, and its headings in AGS4.
_QUANTITIES = {
    "qc": ("coneResistance", 2, ("SCPT_RES", "CPTT_QC")),
    "qt": ("correctedConeResistance", 13, ("SCPT_QT", "CPTT_QT")),
    "fs": ("localFriction", 3, ("SCPT_FRES", "CPTT_FS")),
    "u2": ("porePressureU2", 6, ("SCPT_PWP2", "CPTT_U2")),
}
_MEGAPASCALS = {"mpa": 1.0, "mn/m2": 1.0, "n/mm2": 1.0, "kpa": 1e-3, "kn/m2": 1e-3, "bar": 0.1}
_METRES = {"m": 1.0, "meter": 1.0, "metre": 1.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048}


@dataclass
class Sounding:
    """One push of a cone. Whatever the file leaves blank or void is NaN.

    Attributes:
        location: The name of its place.
        test: The name of the push, where a place may have several.
        rows: How many rows the file has for it, which may be more than were parsed.
        grid: The name of its coordinate system, where the file gives it.
        predrilled: The depth above which the cone met no soil.
    """

    location: str
    test: str
    position: tuple[float, float]
    surface: float
    depths: Floats
    values: Floats
    rows: int
    grid: str = ""
    predrilled: float = 0.0


def read_file(path: FilePath, value: str) -> list[Sounding]:
    """The soundings of a file, whose format is told from its contents."""
    text = next(decodings(path, contents(path))).lstrip()
    if text.startswith("#GEFID"):
        return [_gef(path, text, value)]
    if text.startswith("<"):
        return _xml(path, text, value)
    if re.search(r'^"?GROUP"?,', text, re.M):
        return _ags(path, text, value)
    remedy = (
        "Convert AGS3 to AGS4." if text.startswith('"**') else "For a table, use read_measurements."
    )
    raise errors.ValueError(f"{path} is not GEF, the Dutch register's XML or AGS4. {remedy}")


def _damaged(path: FilePath, kind: str, error: BaseException) -> errors.ValueError:
    return errors.ValueError(
        f"{path} cannot be read as {kind} ({type(error).__name__}: {str(error)[:300]}). Mend it, "
        "or export it again."
    )


def _scale(path: FilePath, name: str, unit: str, known: dict[str, float]) -> float:
    """The factor to the first of the known units, which the formats take for granted."""
    key = plain(unit).replace(" ", "").replace("^", "")
    if key.strip("-") and key not in known:
        raise errors.ValueError(
            f"{path} gives {name} in {unit!r}, which is none of {list(known)}. Mend the unit, or "
            "give value= the file's own name for a column to read it as it stands."
        )
    return known.get(key, 1.0)


def _pygef(path: FilePath, text: str, **options: Any) -> Any:
    pygef = library("pygef", "GEF or XML")
    try:
        return pygef.read_cpt(io.BytesIO(text.encode()), **options)
    except Exception as error:  # Damage raises whatever the first reader to meet it does.
        raise _damaged(path, "a cone test", error) from None


def _column(path: FilePath, cpt: Any, name: str) -> Floats:
    """A column of pygef's, with NaN for its voids. pygef drops the sign of a length's."""
    try:
        column = np.array(cpt.data[name].to_list(), dtype=float)
    except ValueError as error:
        raise _damaged(path, "a cone test", error) from None
    void = (cpt.column_void_mapping or {}).get(name, -999999.0)
    is_length = name in ("penetrationLength", "depth") and abs(void) >= 99
    column[column == void] = np.nan
    column[is_length & (column == -void)] = np.nan
    return column


def _sounding(path: FilePath, cpt: Any, value: str, rows: int, has_depth: bool) -> Sounding:
    wanted = _QUANTITIES[value][0] if value in _QUANTITIES else value
    if not (found := matches(cpt.data.columns, wanted)):
        raise errors.ValueError(f"{path} has no {value!r}. Give value= one of {cpt.data.columns}.")
    name = cpt.data.columns[found[0]]
    values = _column(path, cpt, name)
    if name == "frictionRatioComputed":  # pygef has divided the voids too.
        values += 0 * _column(path, cpt, "localFriction") * _column(path, cpt, "coneResistance")
    depths = _column(path, cpt, "penetrationLength")
    known = np.flatnonzero(~np.isnan(depths))
    given = _column(path, cpt, "depth") if has_depth else np.full(len(depths), np.nan)
    if (~np.isnan(given)).any():
        depths = given
    elif "inclinationResultant" in cpt.data.columns and len(known):
        tilt = _column(path, cpt, "inclinationResultant")[known]
        if (read := ~np.isnan(tilt)).any():
            length = depths[known]
            slope = np.cos(np.radians(np.interp(length, length[read], tilt[read])))
            depths[known] = length[0] + np.cumsum(np.diff(length, prepend=length[0]) * slope)
    place, level = cpt.delivered_location, cpt.delivered_vertical_position_offset
    grid = str(getattr(place, "srs_name", ""))
    x, y = (getattr(place, axis, None) for axis in "xy")
    if x is None or y is None or grid.endswith((":4258", ":4326")):  # Those are in degrees.
        x = y = np.nan
    return Sounding(
        location=str(cpt.bro_id or cpt.alias or path).strip(),
        test="",
        position=(x, y),
        surface=np.nan if level is None else level,
        depths=depths,
        values=values,
        rows=max(rows, len(values)),
        grid=grid,
        predrilled=cpt.predrilled_depth or 0.0,
    )


def _gef(path: FilePath, text: str, value: str) -> Sounding:
    if not (end := re.search(r"^#EOH.*\n", text, re.M)):
        raise errors.ValueError(f"{path} has no data below a line #EOH=. Export it again.")
    head, body = text[: end.end()], text[end.end() :]
    # pygef needs a level, and takes a column that starts with whole numbers to have no others.
    has_level = re.search(r"^#ZID *=[^,\n]+, *[-+.\d]", head, re.M)
    if not has_level:
        head = re.sub(r"^#ZID.*\n", "", head, flags=re.M).replace("#EOH", "#ZID= 31000, 0\n#EOH")
    body = re.sub(r"(?<![\w.+-])([-+]?\d+)(?![\w.])", r"\1.0", body)
    # Left to itself, it would also fill the voids by interpolation.
    cpt = _pygef(
        path, head + body, engine="gef", replace_column_voids=False, remove_pre_excavated_rows=False
    )
    units = {int(info[3]): info[1] for info in cpt.raw_headers["COLUMNINFO"]}
    mark = re.search(r"^#RECORDSEPARATOR *= *(\S)", head, re.M)
    rows = sum(bool(re.search(r"\d", row)) for row in body.split(mark[1] if mark else "\n"))
    sounding = _sounding(path, cpt, value, rows, 11 in units)
    sounding.depths *= _scale(path, "its depths", units.get(11, units[1]), _METRES)
    if value in _QUANTITIES:
        unit = units.get(_QUANTITIES[value][1], "")
        sounding.values *= _scale(path, value, unit, _MEGAPASCALS)
    if not has_level:
        sounding.surface = np.nan
    return sounding


def _xml(path: FilePath, text: str, value: str) -> list[Sounding]:
    text = re.sub(r"\A<\?xml[^>]*>", "", text)  # It may name an encoding that is gone.
    try:
        results = ElementTree.fromstring(text).findall(".//{*}cptResult")
    except ElementTree.ParseError as error:
        raise _damaged(path, "XML", error) from None
    if not results:
        raise errors.ValueError(
            f"{path} holds no cone test of the Dutch register. Download the test's XML from it."
        )
    soundings = []
    for index, result in enumerate(results):
        cpt = _pygef(path, text, engine="xml", index=index)
        marks = result.find(".//{*}TextEncoding")
        blocks = result.findtext("{*}values", "").split(
            ";" if marks is None else marks.get("blockSeparator", ";")
        )
        rows = sum(bool(block.strip()) for block in blocks)
        soundings.append(_sounding(path, cpt, value, rows, "depth" in cpt.data.columns))
    return soundings


def _ags(path: FilePath, text: str, value: str) -> list[Sounding]:
    ags4 = library("python_ags4.AGS4", "AGS4")
    lines = [line.strip() for line in text.split("\n")]
    for number, line in enumerate(lines, 1):
        # python-ags4 would pass over such a line in silence.
        if not re.match(r'"?(GROUP|HEADING|UNIT|TYPE|DATA)"?,', line) and re.search(r'"-?\d', line):
            raise errors.ValueError(
                f'{path}, line {number} holds numbers, but does not start with "DATA". Mend it.'
            )
    try:
        # It would also end a group at an empty line.
        source = io.StringIO("\n".join(line or "-" for line in lines))
        groups = ags4.AGS4_to_dict(source, get_line_numbers=True)[0]
    except Exception as error:  # Damage raises whatever the first reader to meet it does.
        raise _damaged(path, "AGS4", error) from None
    headings = _QUANTITIES[value][2] if value in _QUANTITIES else (value.upper(),)
    found = [(name, h) for h in headings for name, group in groups.items() if h in group]
    if not found:
        raise errors.ValueError(
            f"{path} has no heading {' or '.join(headings)}. Give value= a heading of one of its "
            f"groups {list(groups)}."
        )
    name, heading = found[0]
    group, places = groups[name], groups.get("LOCA", {})
    levels = (f"{name}_DPTH", f"{name}_PLEN", "SPEC_DPTH", f"{name}_TOP", "SAMP_TOP")
    below = next((h for h in levels if any(_texts(group, h))), None)
    if below is None or "LOCA_ID" not in group:
        raise errors.ValueError(
            f"{path}: the group {name} has no readings with a LOCA_ID and a depth. Give value= a "
            "heading of a group that has."
        )
    depths = _numbers(path, group, below, _METRES)
    values = _numbers(path, group, heading, _MEGAPASCALS if value in _QUANTITIES else None)
    tests = _texts(group, next((h for h in group if h.endswith("G_TESN")), ""))
    members: dict[tuple[str, str], list[int]] = {}
    for k, key in enumerate(zip(_texts(group, "LOCA_ID"), tests, strict=True)):
        members.setdefault(key, []).append(k)
    # One grid and one datum for all: the national ones, unless only the local ones are filled in.
    grid = ("NATE", "NATN") if any(_texts(places, "LOCA_NATE")) else ("LOCX", "LOCY")
    level = "GL" if any(_texts(places, "LOCA_GL")) else "LOCZ"
    columns = [_numbers(path, places, f"LOCA_{h}", _METRES) for h in (*grid, level)]
    where = dict(zip(_texts(places, "LOCA_ID"), np.transpose(columns).tolist(), strict=True))
    soundings = []
    for (location, test), rows in members.items():
        x, y, z = where.get(location, [np.nan] * 3)
        soundings.append(Sounding(location, test, (x, y), z, depths[rows], values[rows], len(rows)))
    return soundings


def _texts(group: dict[str, list[Any]], heading: str, kind: str = "DATA") -> list[str]:
    """The cells under a heading, which are blank if the group lacks it."""
    kinds = group.get("HEADING", [])
    cells = group.get(heading, [""] * len(kinds))
    return [str(cell).strip() for cell, k in zip(cells, kinds, strict=True) if k == kind]


def _numbers(
    path: FilePath, group: dict[str, list[Any]], heading: str, units: dict[str, float] | None
) -> Floats:
    found = []
    for cell, line in zip(_texts(group, heading), _texts(group, "line_number"), strict=True):
        number = np.nan if cell.casefold() in MISSING else parse(cell, ".", False)
        if number is None:
            raise errors.ValueError(
                f"{path}, line {line}, {heading}: {cell[:60]!r} is not a number. Mend or blank it."
            )
        found.append(number)
    unit = "".join(_texts(group, heading, "UNIT")[:1])
    return np.array(found, dtype=float) * (_scale(path, heading, unit, units) if units else 1.0)
