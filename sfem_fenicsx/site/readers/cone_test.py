"""A sounding as its file gives it, and what the formats have in common."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.site.readers.cells import MISSING, like_voids, matches, parse, plain

STRESSES = {
    "qc": "coneResistance",
    "qt": "correctedConeResistance",
    "fs": "localFriction",
    "u2": "porePressureU2",
}
"""The quantities that are converted to MPa, with their names in the Dutch register."""

MEGAPASCALS = {"mpa": 1.0, "mn/m2": 1.0, "n/mm2": 1.0, "kpa": 1e-3, "kn/m2": 1e-3, "bar": 0.1}
METRES = {"m": 1.0, "meter": 1.0, "metre": 1.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048}
LOCAL = "local"
"""The name of a site's own grid or datum."""

_TILTS = [
    ("inclinationResultant",),
    ("inclinationNS", "inclinationEW"),
    ("inclinationX", "inclinationY"),
]

Columns = Mapping[str, Callable[[], Floats]]
"""A function that reads each column, by its register name. Lengths are in metres; voids are NaN."""


@dataclass
class Sounding:
    """One test at one location. Numbers that the file leaves blank or void are NaN.

    Attributes:
        location: The name of the location.
        depths: The depth of each row, in metres below `surface`.
        values: The wanted quantity in each row.
        test: The name of the test, where a place may have several.
        position: The horizontal coordinates (x, y), in metres.
        grid: The name of the position's coordinate system, where the file gives it.
        surface: The ground level.
        datum: The name of that level's datum, where the file gives it.
        predrilled: The depth above which the cone met no soil.
        is_cone: Whether the test is a cone penetration test.
        unit: The unit of the values, if they keep the file's unit.
    """

    location: str
    depths: Floats
    values: Floats
    test: str = ""
    position: tuple[float, float] = (np.nan, np.nan)
    grid: str = ""
    surface: float = np.nan
    datum: str = ""
    predrilled: float = 0.0
    is_cone: bool = True
    unit: str = ""


@dataclass(frozen=True)
class Request:
    """The file to read, the wanted quantity, and the numbers that mark a missing reading."""

    path: str
    value: str
    voids: Sequence[float]

    @property
    def quantity(self) -> str:
        """The name of the wanted quantity in the Dutch register."""
        return STRESSES.get(self.value, self.value)

    def numbers(
        self, cells: Iterable[tuple[int, str]], column: str, marks: str = ".", row: str = "line"
    ) -> Floats:
        """Parse a column's cells, given as pairs (row number, text). A blank cell is NaN."""
        found = []
        for place, cell in cells:
            read = (x for mark in marks if (x := parse(cell, mark, False)) is not None)
            if (number := np.nan if cell.casefold() in MISSING else next(read, None)) is None:
                raise errors.ValueError(
                    f"{self.path}, {row} {place}, {column}: {cell[:60]!r} is not a number. Correct "
                    "or blank it."
                )
            found.append(number)
        return np.array(found, dtype=float)

    def without_voids(self, column: Floats, is_value: bool) -> Floats:
        """Replace the usual no-data markers by NaN, and `voids` too in the wanted column."""
        is_void = like_voids(column, is_value) | np.isin(column, self.voids if is_value else ())
        return np.where(is_void, np.nan, column)

    def factor(self, name: str, unit: str, known: Mapping[str, float]) -> float:
        """The factor from `unit` to the first of the `known` units, which is the default unit."""
        key = _unit_key(unit)
        if key.strip("-") and key not in known:
            raise errors.ValueError(
                f"{self.path} gives {name} in {unit!r}, which is none of {list(known)}. Correct "
                "the unit in the file."
            )
        return known.get(key, 1.0)

    def unit_of(self, unit: str) -> str:
        """The unit in which the values stay, or "". Equal units of stress get the same name."""
        key = _unit_key(unit)
        if self.value in STRESSES or not key.strip("-"):
            return ""
        return next((x for x, size in MEGAPASCALS.items() if size == MEGAPASCALS.get(key)), key)

    def wanted_of(self, columns: Columns) -> Floats:
        """The wanted column of a GEF or an XML file."""
        names = list(columns)
        has_parts = "localFriction" in columns and "coneResistance" in columns
        if self.value == "frictionRatioComputed" and has_parts:
            qc = columns["coneResistance"]()
            return 100 * columns["localFriction"]() / np.where(qc == 0, np.nan, qc)
        if not (found := matches(names, self.quantity)):
            raise errors.ValueError(
                f"{self.path} has no {self.value!r}. Give value= one of {names}."
            )
        return columns[names[found[0]]]()

    def depths_of(self, columns: Columns, surface: float, predrilled: float) -> Floats:
        """The file's corrected depths, or else its lengths corrected for the cone's inclination."""
        length, given = (
            x if name in columns and not np.isnan(x := columns[name]()).all() else None
            for name in ("penetrationLength", "depth")
        )
        if length is None:
            if given is None:
                raise errors.ValueError(f"{self.path} has no column of depths. Export it again.")
            return self._downwards(given, surface, np.full(len(given), predrilled))
        length = self._downwards(length, surface, np.full(len(length), predrilled))
        if given is None:
            return _corrected(length, columns)
        given = self._downwards(given, surface, length)
        given = np.where((given == 0) & (length > np.nanmin(length)), np.nan, given)  # not filled
        if not (given > 0).any():
            return _corrected(length, columns)
        both = np.flatnonzero(~np.isnan(given + length))
        both = both[np.argsort(length[both])]
        shortfall = np.interp(length, length[both], (length - given)[both]) if len(both) else 0.0
        return np.where(np.isnan(given), length - shortfall, given)

    def _downwards(self, column: Floats, surface: float, expected: Floats) -> Floats:
        """Depths, from a column that may hold negative depths, or levels."""
        known = np.flatnonzero(~np.isnan(column))
        falls = len(known) > 1 and np.median(np.diff(column[known])) < 0
        if not falls and column[known].max() >= 0:
            return column
        ways = [x for x in (-column, surface - column) if x[known].min() > -0.1]
        top = np.nan_to_num(np.fmin.reduce(expected[known]))
        # Rows from the bottom up are rare, so that reading must fit better by half a metre.
        ways += [column] if abs(column[known].min() - top) < 0.5 else []
        if not ways:
            raise errors.ValueError(
                f"{self.path} has depths that fall from {column[known[0]]:g} to "
                f"{column[known[-1]]:g}. If they are levels, give the file its ground level."
            )
        return min(ways, key=lambda x: abs(x[known].min() - top) + 0.5 * (x is column))


def _unit_key(unit: str) -> str:
    return re.sub(r"\(.*|[ ^]", "", plain(unit))  # The register writes "m (meter)".


def _corrected(length: Floats, columns: Columns) -> Floats:
    """The depths along an inclined rod. Components αᵢ of its tilt give tan² α = Σ tan² αᵢ."""
    known, depths = np.flatnonzero(~np.isnan(length)), length.copy()
    known = known[np.argsort(length[known], kind="stable")]
    for names in (names for names in _TILTS if set(names) <= set(columns)):
        squares = sum(np.tan(np.radians(columns[name]()[known])) ** 2 for name in names)
        if (read := ~np.isnan(squares)).any():
            along = length[known]
            cosines = np.interp(along, along[read], (1 + np.asarray(squares)[read]) ** -0.5)
            depths[known] = along[0] + np.cumsum(np.diff(along, prepend=along[0]) * cosines)
            break
    return depths


def epsg_code(text: str) -> int:
    """The last number in the name of a coordinate system, or zero if there is none."""
    return int((re.findall(r"\d+", text) or [0])[-1])


def position_in(code: int, x: float, y: float) -> tuple[float, float]:
    """A position, or NaN if it is blank or in degrees. EPSG's codes of the 4000s are geographic."""
    return (np.nan, np.nan) if 4000 <= code < 5000 or x == y == 0 else (x, y)
