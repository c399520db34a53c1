"""Measurements from the files that cone tests are delivered in."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sfem_fenicsx.fields.measurements import Measurements
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.arrays import Bools, finite, positive
from sfem_fenicsx.runtime.files.archives import FilePath
from sfem_fenicsx.site.readers.ags import read_ags
from sfem_fenicsx.site.readers.cone_test import LOCAL, STRESSES, Request, Sounding
from sfem_fenicsx.site.readers.gef import read_gef
from sfem_fenicsx.site.readers.register import read_xml
from sfem_fenicsx.site.readers.text import contents, decoded

Position = float | Sequence[float]

ENTRY = 0.3
"""The length, in metres, over which a cone's readings rise from zero as it enters the soil."""

_FEWEST_IN_A_TRACE = 8
_MOST_STRESS = 300.0  # MPa. No cone measures this much, so a larger value marks a void.


def read_soundings(
    paths: FilePath | Iterable[FilePath],
    *,
    value: str = "qc",
    locations: str | Sequence[str] | None = None,
    position: Position | Mapping[str, Position] | None = None,
    surface: float | Mapping[str, float] | None = None,
    error: float = 0.0,
    entry: float = ENTRY,
    void: float | Sequence[float] = (),
    encoding: str | None = None,
) -> Measurements:
    """Read soundings from GEF, the Dutch register's XML or AGS4.

    The points are `(x, y, surface - depth)` in metres, with the depth corrected for the cone's
    inclination where the file allows. Rows that are void or predrilled are left out with a warning.

    Args:
        paths: A file, or several.
        value: The quantity to read. `"qc"`, `"qt"`, `"fs"` and `"u2"` are converted to MPa. A name
            from the register, such as `"frictionRatio"`, or an AGS4 heading, such as `"ISPT_NVAL"`,
            is read in the file's unit.
        locations: The names of the soundings to read, if not all. `"CPT1/2"` is the second test at
            the AGS4 location `CPT1`.
        position: A position that replaces the one in the file: `(x, y)`, one number for a point on
            a section, or `()` for heights alone. For several locations, give a dictionary by name.
        surface: A ground level that replaces the one in the file, or a dictionary of levels by
            name. If no sounding has a level, 0 is used with a warning.
        error: The standard deviation of a reading, as for `Measurements`.
        entry: The length in metres that is left out at the top of each push of a cone, where the
            readings are still rising from zero. Zero keeps those readings.
        void: One or more numbers that mark a missing reading, in addition to the markers that the
            file declares and the usual ones, such as −9999.
        encoding: The encoding of files that are neither Unicode nor Western, such as `"cp1250"`.
    """
    files = [paths] if isinstance(paths, str | os.PathLike) else paths
    if not isinstance(files, Iterable):
        raise errors.TypeError("paths must be a file or several.")
    soundings = soundings_in(files, value, locations, entry, void, encoding)
    for label, given in ("position", position), ("surface", surface):
        if isinstance(given, Mapping) and locations is None:
            _check_names(label, given, [s.location for s in soundings])
    soundings = [s for s in soundings if len(s.depths)]
    places, levels = _positions(soundings, position), _levels(soundings, surface)
    points = [
        np.column_stack([np.full((len(s.depths), len(place)), place), level - s.depths])
        for s, place, level in zip(soundings, places, levels, strict=True)
    ]
    values = np.concatenate([s.values for s in soundings])
    return Measurements(np.concatenate(points), values, error=error)


def soundings_in(
    files: Iterable[FilePath],
    value: str,
    locations: str | Sequence[str] | None,
    entry: float,
    void: float | Sequence[float],
    encoding: str | None,
) -> list[Sounding]:
    """The chosen soundings, with only the rows that measure the soil. A sounding may be empty."""
    if not isinstance(value, str):
        raise errors.TypeError(f"value must be a name such as 'qc', but got {value!r}.")
    value = value.casefold() if value.casefold() in STRESSES else value
    voids = _finite_numbers("void", void)
    entry = positive("entry", entry, or_zero=True)
    soundings = [s for path in files for s in _read(Request(str(path), value, voids), encoding)]
    if not soundings:
        raise errors.ValueError("There are no soundings to read. Check the folder and the pattern.")
    names = list(dict.fromkeys(s.location for s in soundings))
    if locations is not None:
        chosen = [locations] if isinstance(locations, str) else list(locations)
        _check_names("locations", chosen or [""], [*names, *map(_name, soundings)])
        soundings = [s for s in soundings if {s.location, _name(s)} & {*chosen}]
    require_one_system("units", (s.unit for s in soundings), "Read each by itself, and convert it.")
    kept, skipped, locations_of = [], dict[str, int](), [s.location for s in soundings]
    largest = _MOST_STRESS if value in STRESSES else np.inf
    for s in soundings:
        is_sound = np.isfinite(s.depths) & (np.abs(s.values) < largest)
        in_soil = ~(s.depths < (s.predrilled or -np.inf))
        enters = _entering(s, is_sound & in_soil, entry)
        if enters.any() and locations_of.count(s.location) == 1:  # A short test keeps its end.
            enters &= s.depths < np.sort(s.depths[is_sound & in_soil])[-_FEWEST_IN_A_TRACE]
        skipped[f"of {_name(s)} for a missing value"] = int((~is_sound & ~enters).sum())
        hole = f"of {_name(s)} above its predrilled depth of {s.predrilled:g} m"
        skipped[hole] = int((is_sound & ~in_soil).sum())
        rows = is_sound & in_soil & ~enters
        kept.append(replace(s, depths=s.depths[rows], values=s.values[rows]))
    if not any(len(s.depths) for s in kept):
        raise errors.ValueError(
            f"No row of {names[:20]} has a depth and a {value}, below its predrilled depth and the "
            f"cone's entry of {entry:g} m. Leave it out, or try another value=."
        )
    if parts := [f"{count:,} {why}" for why, count in skipped.items() if count]:
        total = sum(len(s.depths) for s in soundings)
        shown = ", ".join(parts if len(parts) <= 12 else [*parts[:12], "…"])
        notices.warn(f"Skipped {sum(skipped.values()):,} of {total:,} rows of {value}: {shown}.")
    return kept


def _read(request: Request, encoding: str | None) -> list[Sounding]:
    """The soundings of a file, whose format is detected from its contents."""
    text = decoded(request.path, contents(request.path), encoding)
    if re.match(r"\s*#\s*GEFID", text, re.I):
        return [read_gef(text, request)]
    if text.lstrip().startswith("<"):
        return read_xml(text.lstrip(), request)
    if re.search(r'^\s*"?GROUP"?,', text, re.M):
        return read_ags(text, request)
    remedy = notices.remedy_for("a table", "For a table, use read_measurements.")
    if text.lstrip().startswith('"**'):
        remedy = "Convert AGS3 to AGS4."
    elif re.search(r'^\s*"?GROUP"?[;\t]', text, re.M):
        remedy = "AGS4 has commas between its cells. Save it with those."
    raise errors.ValueError(
        f"{request.path} is not GEF, the Dutch register's XML or AGS4. {remedy}"
    )


def _finite_numbers(name: str, given: Any) -> list[float]:
    return [finite(name, x) for x in (given if np.iterable(given) else [given])]


def _name(sounding: Sounding) -> str:
    return f"{sounding.location}/{sounding.test}" if sounding.test else sounding.location


def _entering(sounding: Sounding, is_read: Bools, entry: float) -> Bools:
    """The rows at the top of each push. A gap in a trace starts a new push, as down a borehole."""
    depths, found = np.unique(sounding.depths[is_read]), np.zeros(len(is_read), dtype=bool)
    if not sounding.is_cone or not entry or len(depths) < _FEWEST_IN_A_TRACE:
        return found
    step = np.median(np.diff(depths))
    for first in depths[np.diff(depths, prepend=-np.inf) > max(ENTRY, 5 * step)]:
        top = max(first - step, sounding.predrilled)
        found |= (sounding.depths >= top - step) & (sounding.depths < top + entry - 1e-9)
    return found


def _check_names(label: str, given: Iterable[str], known: list[str]) -> None:
    known = list(dict.fromkeys(known))
    if unknown := [name for name in given if name not in known]:
        raise errors.ValueError(f"{label} names {unknown}, but the soundings are {known[:60]}.")


def require_one_system(kind: str, systems: Iterable[str], remedy: str) -> None:
    """Raise if grids, datums or units differ. An unnamed one matches any but a local one."""
    names = set(systems)
    if len(names - {""}) > 1 or names == {"", LOCAL}:
        shown = sorted(name or "national" for name in names)
        raise errors.ValueError(f"The soundings are in different {kind}, {shown}. {remedy}")


def _positions(soundings: list[Sounding], given: Any) -> list[list[float]]:
    names = list(dict.fromkeys(s.location for s in soundings))
    several = len(names) > 1 or len({str(s.position) for s in soundings}) > 1
    if given is not None and not isinstance(given, Mapping):
        if several:
            raise errors.ValueError(
                f"One position was given for the soundings {names[:20]}. Give a dictionary by "
                "their names, or choose one with locations=."
            )
        given = {names[0]: given}
    given, places = given or {}, []
    for s in soundings:
        if s.location in given:
            places.append(_finite_numbers("position", given[s.location]))
        elif np.isfinite(s.position).all():
            places.append(list(s.position))
        elif several:
            raise errors.ValueError(
                f"{s.location} has no position in metres. Give position={{{s.location!r}: (x, y)}},"
                " or leave it out with locations=."
            )
        else:
            places.append([0.0, 0.0])
            notices.warn(
                f"{s.location} has no position in metres, so it is at (0, 0). Give position=."
            )
    own = [s for s in soundings if s.location not in given]
    remedy = "Give position= a dictionary by their names."
    require_one_system("coordinate systems", (s.grid for s in own), remedy)
    plan = np.reshape([s.position for s in own], (-1, 2))
    if len(own) > 1 and np.abs(plan).max() <= 180 and 0 < np.ptp(plan, axis=0).max() < 0.1:
        raise errors.ValueError(f"The soundings' positions look like degrees, not metres. {remedy}")
    if len(sizes := {len(place) for place in places}) > 1 or max(sizes) > 2:
        raise errors.ValueError(
            f"position must be (x, y) for every one of {names[:20]}, or one number for every one."
        )
    return places


def _levels(soundings: list[Sounding], given: float | Mapping[str, float] | None) -> list[float]:
    stated = [given.get(s.location) if isinstance(given, Mapping) else given for s in soundings]
    own = [s for s, level in zip(soundings, stated, strict=True) if level is None]
    blank = list(dict.fromkeys(s.location for s in own if np.isnan(s.surface)))
    if len(own) == len(soundings) and all(np.isnan(s.surface) for s in own):
        notices.warn(
            f"The ground level of {blank[:20]} is blank, and was taken as 0. Give surface=."
        )
        return [0.0] * len(soundings)
    if blank:
        raise errors.ValueError(
            f"The ground level of {blank[:20]} is blank, and that of the others is not. Give "
            f"surface={{{blank[0]!r}: level}}, or surface=0.0 to count all from the ground."
        )
    remedy = "Give surface= a dictionary by their names."
    require_one_system("datums", (s.datum for s in own), remedy)
    pairs = zip(soundings, stated, strict=True)
    return [s.surface if level is None else finite("surface", level) for s, level in pairs]
