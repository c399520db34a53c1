"""A case's soundings: each file is read with its keys, and put where it lies on the ground."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import sfem_fenicsx as sfem
from sfem_fenicsx.cases import schema
from sfem_fenicsx.cases.mistakes import CaseError, blaming
from sfem_fenicsx.cases.schema import CaseFile
from sfem_fenicsx.cases.site import Site
from sfem_fenicsx.runtime import notices
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.site.readers.soundings import ENTRY, require_one_system, soundings_in

_SUFFIXES = (".gef", ".xml", ".ags")
_SLACK = 0.5  # metres by which the soundings' levels may differ from a ground that they agree with


@dataclass
class Trace:
    """The readings of one sounding, or of one table.

    Attributes:
        key: The key of the sounding's entry in the case.
        name: What the report calls it.
        plan: Each reading's x, and in 3D its y.
        depths: Below its top.
        values: The readings.
        level: The ground level on the file's datum. It is NaN if the case gives the surface.
        datum: The name of that datum.
        top: The height of its top, for all readings or for each.
    """

    key: str
    name: str
    plan: Floats
    depths: Floats
    values: Floats
    level: float = np.nan
    datum: str = ""
    top: Any = None

    @property
    def points(self) -> Floats:
        """Where its readings lie on the ground."""
        return np.column_stack([self.plan, self.top - self.depths])

    def __str__(self) -> str:
        place = f"x = {self.plan[0, 0]:.4g} m, " if not np.ptp(self.plan[:, 0]) else ""
        return f"{self.name} at {place}from the height {self.points[:, -1].max():.4g} m down"


class Soundings:
    """Reads the soundings of every property together, since they share one datum.

    Attributes:
        traces: By the key of each fitted property.
        files: The files that have been read.
    """

    def __init__(self, file: CaseFile, site: Site, fitted: dict[str, schema.Fitted]) -> None:
        self._file, self._site, self._map = file, site, file.case.map or schema.Map()
        self.files: list[Path] = []
        self.traces: dict[str, list[Trace]] = {place: [] for place in fitted}
        self._grids = set[str]()
        for place, given in fitted.items():
            for number, entry in enumerate(given.soundings, start=1):
                with blaming(key := f"{place}.soundings[{number}]"):
                    self.traces[place] += self._read(entry, key)
        with blaming("map"):
            require_one_system("coordinate systems", self._grids, "Give each sounding its x.")
        if file.case.map is not None and not fitted:
            raise CaseError("map: It places soundings, and the case has none. Leave it out.")
        traces = [trace for own in self.traces.values() for trace in own]
        self._check_map(traces)
        self._set_tops(traces)

    def _check_map(self, traces: list[Trace]) -> None:
        if self._map.level is not None and all(np.isnan(trace.level) for trace in traces):
            raise CaseError(
                "map.level: It places the levels in GEF, XML and AGS4 files, and no sounding uses "
                "one. Leave it out, and give each sounding its surface."
            )
        if self._map.origin is not None and not self._grids:
            raise CaseError("map.origin: Every sounding gives its own x, so leave the map out.")
        for trace in traces if self._map.origin is not None else []:
            place = np.append(trace.plan[0], 0.0)[:2]
            if (distance := self._site.distance_to(place)) > self._map.within:
                raise CaseError(
                    f"{trace.key}.x: It lies {distance:,.0f} m from the ground, beyond map.within. "
                    "It counts along the ground, and is no easting."
                )

    def _read(self, entry: schema.Sounding, key: str) -> list[Trace]:
        self.files.append(path := self._file.beside(entry.file))
        is_table = path.suffix.lower() not in _SUFFIXES
        if entry.x is None and (is_table or self._map.origin is None):
            remedy = "" if is_table else " Or give a [map], and the file's own position is used."
            raise CaseError(f"{key}.x: It is missing.{remedy}")
        if (entry.y is not None) != (self._site.dim == 3 and entry.x is not None):
            raise CaseError(f"{key}.y: It goes with x on a ground in 3D, and a section takes none.")
        traces = self._table(entry, key, path) if is_table else self._cones(entry, key, path)
        for trace in traces:
            kept = trace.depths >= (entry.from_depth or 0.0)
            kept &= trace.depths <= (entry.to_depth or np.inf)
            trace.plan, trace.depths = trace.plan[kept], trace.depths[kept]
            trace.values = trace.values[kept]
            if entry.surface is not None:
                trace.top, trace.level = entry.surface, np.nan
        if not (traces := [trace for trace in traces if len(trace.depths)]):
            above = "" if entry.to_depth is None else " and above to_depth"
            raise CaseError(f"{key}.from_depth: No reading lies below it{above}. Check its unit.")
        return traces

    def _table(self, entry: schema.Sounding, key: str, path: Path) -> list[Trace]:
        if entry.location is not None:
            raise CaseError(
                f"{key}.location: It chooses among the tests of a GEF, XML or AGS4 file. Give a "
                "table a column of positions, and name it in x; or save each sounding by itself."
            )
        place: Any = [entry.x, entry.y][: self._site.dim - 1]
        read = sfem.read_measurements(
            path, coordinates=place, depth=entry.depth,
            value=entry.value, decimal=entry.decimal, sheet=entry.sheet, encoding=entry.encoding,
            void=() if entry.void is None else entry.void,
        )  # fmt: skip
        name = f"{entry.value} of {entry.file}"
        return [Trace(key, name, read.points[:, :-1], -read.points[:, -1], read.values)]

    def _cones(self, entry: schema.Sounding, key: str, path: Path) -> list[Trace]:
        for name in sorted(entry.model_fields_set & {"depth", "sheet", "decimal"}):
            raise CaseError(f"{key}.{name}: It is for a table, and {entry.file} is none.")
        if isinstance(entry.x, str) or isinstance(entry.y, str):
            raise CaseError(f"{key}.x: It must be a number. Only a table can name a column.")
        length = ENTRY if entry.from_depth is None else min(entry.from_depth, ENTRY)
        voids = () if entry.void is None else entry.void
        found = soundings_in([path], entry.value, entry.location, length, voids, entry.encoding)
        found = [s for s in found if len(s.depths)]
        names = list(dict.fromkeys(s.location for s in found))
        if len(names) > 1 and (entry.x is not None or entry.surface is not None):
            raise CaseError(
                f"{key}.location: It is missing, and {entry.file} has {names[:20]}. Give each its "
                "own entry; or give a [map], and leave x and surface out."
            )
        traces = []
        for s in found:
            place: Any = [entry.x, entry.y][: self._site.dim - 1]
            if entry.x is None and (place := self._on_map(s, key, len(names) > 1)) is None:
                continue
            plan, name = np.tile(place, (len(s.depths), 1)), f"{entry.value} of {s.location}"
            traces.append(Trace(key, name, plan, s.depths, s.values, s.surface, s.datum))
        if not traces:
            raise CaseError(f"{key}: None of its soundings is within map.within of the ground.")
        return traces

    def _on_map(self, sounding: Any, key: str, may_skip: bool) -> Floats | None:
        """A sounding's position on the ground, or None if it is too far away and may be skipped."""
        if not np.isfinite(sounding.position).all():
            raise CaseError(
                f"{key}.x: It is missing, and {sounding.location} has no position in metres."
            )
        self._grids.add(sounding.grid)
        origin, within = np.array(self._map.origin), self._map.within
        along = (self._map.towards - origin) / np.linalg.norm(self._map.towards - origin)
        place = np.array([along, [-along[1], along[0]]]) @ (sounding.position - origin)
        if (distance := self._site.distance_to(place)) <= within:
            return place[: self._site.dim - 1]
        far = f"{sounding.location} lies {distance:,.0f} m from the ground, beyond map.within"
        if not may_skip:
            raise CaseError(f"{key}: {far}. Check map.origin, leave it out, or raise map.within.")
        notices.warn(f"{key}: {far}, so it is left out.")
        return None

    def _set_tops(self, traces: list[Trace]) -> None:
        levelled = [trace for trace in traces if not np.isnan(trace.level)]
        with blaming("soundings"):
            require_one_system("datums", (x.datum for x in levelled), "Give each its surface.")
        zero = self._level_of_zero(levelled) if levelled else 0.0
        for trace in traces:
            if not np.isnan(trace.level):
                trace.top = trace.level - zero
            elif trace.top is None:
                trace.top = self._site.surface_at(trace.plan[:, 0])
            if trace.top is None:
                raise CaseError(
                    f"{trace.key}.surface: It is missing. Give the mesh's height at the depth zero."
                )

    def _level_of_zero(self, traces: list[Trace]) -> float:
        """The level, on the files' datum, of the case's height zero."""
        stated, ask = self._map.level, "Give map.level, the level of the case's height zero"
        surfaces = self._site.surface_at(np.array([trace.plan[0, 0] for trace in traces]))
        if surfaces is None:
            if stated is None:
                raise CaseError(f"{traces[0].key}.surface: It is missing. {ask}, or give that.")
            return stated
        zeros = np.array([trace.level for trace in traces]) - surfaces
        high, low = traces[int(zeros.argmax())], traces[int(zeros.argmin())]
        if stated is not None:
            if zeros.max() < stated - _SLACK:
                raise CaseError(
                    f"map.level: It puts the top of every sounding {stated - zeros.max():.3g} m or "
                    "more below the ground. Check it; or if that is so, give each its surface."
                )
            return stated
        if np.ptp(zeros) > _SLACK:
            raise CaseError(
                f"{low.key}.surface: Its file puts its top at the level {low.level:g}, and another "
                f"sounding's is at {high.level:g}. They cannot both start at the ground's surface. "
                f"{ask}, or give each sounding its surface."
            )
        # The heights of a drawn surface may be levels, or may count from any zero.
        if getattr(self._file.case.ground, "surface", None) is None:
            return float(zeros.mean())
        if np.abs(zeros).max() > _SLACK:
            raise CaseError(
                f"{high.key}.surface: Its file puts its top at the level {high.level:g}, but "
                f"ground.surface is at {surfaces[zeros.argmax()]:.4g} there. {ask}, which is 0 if "
                "the heights are levels; or give the sounding its surface."
            )
        return 0.0
