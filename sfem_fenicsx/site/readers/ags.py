"""The format of the Association of Geotechnical and Geoenvironmental Specialists, 4.0 to 4.2."""

import csv
import functools
import re
from dataclasses import dataclass, field

import numpy as np

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.site.readers.cone_test import (
    LOCAL,
    MEGAPASCALS,
    METRES,
    Request,
    Sounding,
    epsg_code,
    position_in,
)

_HEADINGS = {
    "qc": ("SCPT_RES", "CPTT_QC"),
    "qt": ("SCPT_QT", "CPTT_QT"),
    "fs": ("SCPT_FRES", "CPTT_FS"),
    "u2": ("SCPT_PWP2", "CPTT_U2"),
}


@dataclass
class _Group:
    """One table of an AGS4 file. Its rows are keyed by line number, negated if malformed."""

    request: Request
    headings: list[str] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict)
    rows: dict[int, dict[str, str]] = field(default_factory=dict)

    def texts(self, heading: str) -> list[str]:
        """The cells under a heading, which are blank if the group lacks it."""
        return [row.get(heading, "") for row in self.rows.values()]

    def numbers(
        self, heading: str, units: dict[str, float] | None, is_value: bool = False
    ) -> Floats:
        """The numbers under a heading, converted to the first of `units` if those are given."""
        request = self.request
        found = request.numbers(zip(self.rows, self.texts(heading), strict=True), heading)
        factor = request.factor(heading, self.units.get(heading, ""), units) if units else 1.0
        return request.without_voids(found, is_value) * factor

    def tests(self) -> list[tuple[str, str]]:
        """Each row's location and test."""
        test = next((x for x in self.headings if x.endswith("G_TESN")), "")
        return list(zip(self.texts("LOCA_ID"), self.texts(test), strict=True))


def _groups(text: str, request: Request) -> dict[str, _Group]:
    groups: dict[str, _Group] = {}
    group = _Group(request)
    for number, line in enumerate(text.split("\n"), start=1):
        kind, *cells = [x.strip() for x in next(csv.reader([line.strip()[:100_000]]))] or [""]
        width = 0 if kind in ("GROUP", "HEADING") else len(group.headings)
        while len(cells) > width and not cells[-1]:
            cells.pop()  # A spreadsheet pads every row to the longest.
        if kind == "GROUP" and cells:
            group = groups.setdefault(cells[0], _Group(request))
        elif kind == "HEADING":
            group.headings = cells
        elif kind in ("UNIT", "DATA") and len(cells) != width:
            group.rows[-number] = {}  # It is an error only in a group that is read.
        elif kind == "UNIT":
            units = dict(zip(group.headings, cells, strict=True))
            if any(group.units.setdefault(name, unit) != unit for name, unit in units.items()):
                raise errors.ValueError(
                    f"{request.path}, line {number} gives a group other units than before. If "
                    "files have been joined, read each by itself."
                )
        elif kind == "DATA":
            group.rows[number] = dict(zip(group.headings, cells, strict=True))
        elif kind != "TYPE" and any(re.fullmatch(r"-?[\d.]+", cell) for cell in cells):
            raise errors.ValueError(
                f'{request.path}, line {number} holds numbers, but does not start with "DATA". '
                "Correct it."
            )
    return groups


def read_ags(text: str, request: Request) -> list[Sounding]:
    """A sounding for each test at each location, from every group that has the wanted heading."""
    groups, path = _groups(text, request), request.path
    headings = _HEADINGS.get(request.value, (request.value.upper(),))
    found = [(name, h) for h in headings for name, x in groups.items() if h in x.headings]
    if not found:
        raise errors.ValueError(
            f"{path} has no heading {' or '.join(headings)}. Give value= a heading of one of its "
            f"groups {list(groups)}."
        )
    found = found if request.value in _HEADINGS else found[:1]
    places, cones = (groups.get(name, _Group(request)) for name in ("LOCA", "CPTG"))
    for group in (places, cones, *(groups[name] for name, _ in found)):
        if (line := -min(group.rows, default=0)) > 0:
            raise errors.ValueError(
                f"{path}, line {line} needs one cell for each heading of its group. Correct it."
            )
    holes = dict(zip(cones.tests(), np.nan_to_num(cones.numbers("CPTG_PED", METRES)), strict=True))
    soundings = {}
    for name, heading in found:  # A file may hold one test in both the old and the new group.
        for sounding in _soundings(name, groups[name], heading, holes):
            soundings[sounding.location, sounding.test] = sounding
    if not soundings:
        raise errors.ValueError(f"{path}: the group {found[0][0]} has no rows. Leave the file out.")
    used = {location for location, _ in soundings}
    places.rows = {line: row for line, row in places.rows.items() if row.get("LOCA_ID") in used}
    _place(list(soundings.values()), places)
    return list(soundings.values())


def _soundings(
    name: str, group: _Group, heading: str, predrilled: dict[tuple[str, str], float]
) -> list[Sounding]:
    request = group.request
    levels = (f"{name}_DPTH", f"{name}_PLEN", "SPEC_DPTH", f"{name}_TOP", "SAMP_TOP")
    below = next((x for x in levels if any(group.texts(x))), None)
    if not group.rows:
        return []
    if below is None or "LOCA_ID" not in group.headings:
        raise errors.ValueError(
            f"{request.path}: the group {name} has no readings with a LOCA_ID and a depth. Give "
            "value= a heading of a group that has both."
        )
    values = group.numbers(heading, MEGAPASCALS if request.value in _HEADINGS else None, True)
    depths = group.numbers(below, METRES)
    for level in levels[2:]:  # A specimen without a depth of its own has its sample's.
        depths = np.where(np.isnan(depths), group.numbers(level, METRES), depths)
    tilts = {f"inclination{x}": group.numbers(f"{name}_INC{x}", None) for x in "XY"}
    members: dict[tuple[str, str], list[int]] = {}
    for k, key in enumerate(group.tests()):
        members.setdefault(key, []).append(k)
    soundings = []
    for (location, test), rows in members.items():
        own, hole = depths[rows], predrilled.get((location, test), 0.0)
        if below == f"{name}_PLEN" and not np.isnan(own).all():
            columns = {"penetrationLength": depths, **tilts}
            readers = {key: functools.partial(np.take, x, rows) for key, x in columns.items()}
            own = request.depths_of(readers, np.nan, hole)
        own = own if (own > 0).any() else -own
        is_cone, unit = name in ("SCPT", "CPTT"), request.unit_of(group.units.get(heading, ""))
        soundings.append(
            Sounding(location, own, values[rows], test, predrilled=hole, is_cone=is_cone, unit=unit)
        )
    return soundings


def _place(soundings: list[Sounding], places: _Group) -> None:
    """Set the positions and levels, in the national grid and datum unless only local ones exist."""
    is_national, has_levels = any(places.texts("LOCA_NATE")), any(places.texts("LOCA_GL"))
    axes = ("LOCA_NATE", "LOCA_NATN") if is_national else ("LOCA_LOCX", "LOCA_LOCY")
    in_degrees = places.units.get(axes[0], "").casefold().startswith(("deg", "°"))
    x, y = (places.numbers("" if in_degrees else axis, METRES) for axis in axes)
    z = places.numbers("LOCA_GL" if has_levels else "LOCA_LOCZ", METRES)
    rows = {name: k for k, name in enumerate(places.texts("LOCA_ID"))}
    grids, codes = places.texts("LOCA_GREF"), places.texts("LOCA_NSRI")
    for sounding in (x for x in soundings if x.location in rows):
        k = rows[sounding.location]
        code = epsg_code(codes[k]) if is_national else 0
        sounding.position = position_in(code, x[k], y[k]) if is_national else (x[k], y[k])
        sounding.grid = str(code or grids[k]) if is_national else LOCAL
        sounding.surface, sounding.datum = z[k], "" if has_levels else LOCAL
