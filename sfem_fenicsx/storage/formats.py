"""The writer and the reader of each kind of result, other than a Monte Carlo run's record.

The kinds and the keys here are part of the file formats, and must not change.
"""

import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from sfem_fenicsx.probability.chaos.polynomials import Bounded, Hermite
from sfem_fenicsx.probability.estimators.estimates import Estimate, estimate_as_data, estimate_from
from sfem_fenicsx.results.assessment import Assessment
from sfem_fenicsx.results.design import Design
from sfem_fenicsx.results.limits import Answer, Limit, side_and_level, within_range
from sfem_fenicsx.results.multilevel_record import LevelRecord, LevelsRecord
from sfem_fenicsx.results.reliability import FirstOrder, RareEvent, described
from sfem_fenicsx.results.sensitivity.chaos import Coordinates, PolynomialChaos
from sfem_fenicsx.results.sensitivity.perturbation import Perturbation
from sfem_fenicsx.results.sensitivity.sobol import ByInput, SobolIndices
from sfem_fenicsx.runtime.files.archives import Archive, FilePath, write_archive
from sfem_fenicsx.runtime.parallel.mpi import raise_on_all_ranks
from sfem_fenicsx.storage import records

MULTILEVEL, RELIABILITY = "multilevel result", "reliability result"
PERTURBATION, SOBOL, CHAOS = "perturbation", "Sobol indices", "polynomial chaos"
ASSESSMENT, DESIGN = "assessment", "design"

_UNFINISHED = "Unfinished: the run was stopped before it met its tolerance. Run its study again."
_LEVELS = ("names", "tolerance", "notes", "provenance", "finished")
_LEVEL = ("cells", "fingerprint", "coarseness", "used")
_ESTIMATED = ("solves", "corrected", "notes", "provenance")
_FIRST_ORDER = (*_ESTIMATED, "index", "shares", "other_indices", "check_solves")
_RARE_EVENT = (*_ESTIMATED, "probability", "cv", "method", "design_indices")
_MOMENTS = ("mean", "std", "shares", "solves")
_ANSWER = ("probability", "method", "covers_mesh", "sampled")
_PARTS = ("result", "levels", "sensitivity", "design_point", "prior")


def _header(thing: object, names: Sequence[str]) -> dict[str, Any]:
    values = {name: getattr(thing, name) for name in names}
    return {k: estimate_as_data(x) if isinstance(x, Estimate) else x for k, x in values.items()}


def _keywords(header: Mapping[str, Any], names: Sequence[str]) -> dict[str, Any]:
    found: dict[str, Any] = {k: tuple(x) if isinstance(x := header[k], list) else x for k in names}
    estimates = found.keys() & {"probability", "corrected", "sampled"}
    return found | {k: found[k] and estimate_from(found[k]) for k in estimates}


def write_levels(record: LevelsRecord, path: FilePath) -> None:
    """Write a multilevel run, as a result or as a checkpoint."""
    header = _header(record, _LEVELS) | {"levels": [_header(x, _LEVEL) for x in record.levels]}
    arrays = {f"level{k}": level.values for k, level in enumerate(record.levels)}
    write_archive(path, MULTILEVEL, header, arrays, MPI.COMM_SELF)


def read_levels(archive: Archive) -> LevelsRecord:
    """Read a multilevel run. An unfinished one uses the samples that it has."""
    record = LevelsRecord(**{key: archive.header[key] for key in _LEVELS})
    for k, header in enumerate(archive.header["levels"]):
        values = archive.array(f"level{k}")
        values = values.reshape(len(values), len(record.names), 2)
        record.levels.append(level := LevelRecord(values=values, **_keywords(header, _LEVEL)))
        if not record.finished:
            level.used, record.notes = int(np.cumprod(level.done).sum()), [_UNFINISHED]
    return record


def write_first_order(result: FirstOrder, path: FilePath) -> None:
    """Write the result of FORM, with the mesh of its design point. Collective over that mesh."""
    point = result.design_point
    fields = {name: x for name, x in point.items() if isinstance(x, fem.Function)}
    header = _header(described(result), _FIRST_ORDER) | {
        "method": "FORM",
        "design_point": {name: None if name in fields else x for name, x in point.items()},
        "probability": estimate_as_data(result.first_order_probability),
    }
    arrays = {f"xi{k}": result.xi[name] for k, name in enumerate(point)}
    records.write_with_functions(path, RELIABILITY, header, arrays, fields)


def rare_event_contents(event: RareEvent) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header and the arrays of a sampled probability, and of its checkpoint if it had one."""
    header, arrays = event._journal or ({}, {})
    return header | _header(described(event), _RARE_EVENT), arrays | {"failing": event.failing}


def write_rare_event(event: RareEvent, path: FilePath) -> None:
    """Write a sampled probability."""
    records.write_with_functions(path, RELIABILITY, *rare_event_contents(event), {})


def read_reliability(archive: Archive, mesh: Mesh | None) -> FirstOrder | RareEvent:
    """Read the result of FORM, or a sampled probability."""
    header = archive.header
    if header["method"] != "FORM":
        failing = np.asarray(archive.array("failing"))
        return RareEvent(failing=failing, _replay=None, **_keywords(header, _RARE_EVENT))
    point = header["design_point"] | records.read_functions(archive, mesh)
    return FirstOrder(
        first_order_probability=estimate_from(header["probability"]),
        design_point=point,
        xi={name: archive.array(f"xi{k}") for k, name in enumerate(point)},
        **_keywords(header, _FIRST_ORDER),
    )


def write_perturbation(result: Perturbation, path: FilePath) -> None:
    """Write first-order moments, with the mesh of their maps. Collective over that mesh."""
    records.write_with_functions(path, PERTURBATION, _header(result, _MOMENTS), {}, result.maps)


def read_perturbation(archive: Archive, mesh: Mesh | None) -> Perturbation:
    """Read first-order moments."""
    maps = records.read_functions(archive, mesh)
    return Perturbation(maps=maps, **_keywords(archive.header, _MOMENTS))


def write_sobol(result: SobolIndices, path: FilePath) -> None:
    """Write Sobol indices and, if they come from a polynomial chaos, its surrogate."""
    header: dict[str, Any] = {
        "solves": result.solves,
        "streams": getattr(result.first, "streams", {}),
    }
    for kind, indices in (("first", result.first), ("total", result.total)):
        header[kind] = {name: estimate_as_data(x) for name, x in indices.items()}
    if not isinstance(result, PolynomialChaos):
        write_archive(path, SOBOL, header, {}, MPI.COMM_SELF)
        return
    along, families = result._coordinates.directions, result._families
    arrays = {f"directions{k}": x for k, x in enumerate(along.values())}
    arrays |= {f"variable{k}": x.values for k, x in enumerate(families) if isinstance(x, Bounded)}
    header |= {
        "moments": [estimate_as_data(result.mean), estimate_as_data(result.std)],
        "fit": [result.error, int(result.degree), result.terms],
        "series": [[np.array(term).tolist(), x] for term, x in result._series.items()],
        "is_bounded": [isinstance(x, Bounded) for x in families],
        "dimensions": dict(result._coordinates.dimensions),
        "reduced": list(along),
    }
    write_archive(path, CHAOS, header, arrays, MPI.COMM_SELF)


def read_sobol(archive: Archive) -> SobolIndices:
    """Read Sobol indices, or a polynomial chaos."""
    header = archive.header
    first, total = (
        ByInput({name: estimate_from(x) for name, x in header[kind].items()}, header["streams"])
        for kind in ("first", "total")
    )
    if "series" not in header:
        return SobolIndices(first, total, header["solves"])
    series = {tuple(map(tuple, term)): x for term, x in header["series"]}
    families = [
        Bounded(archive.array(f"variable{k}")) if is_bounded else Hermite()
        for k, is_bounded in enumerate(header["is_bounded"])
    ]
    along = {name: archive.array(f"directions{k}") for k, name in enumerate(header["reduced"])}
    (mean, std), (error, degree, terms) = map(estimate_from, header["moments"]), header["fit"]
    return PolynomialChaos(
        first, total, header["solves"], mean, std, error, degree, terms, series, families,
        Coordinates(header["dimensions"], along), header["streams"],
    )  # fmt: skip


def _write_with_parts(
    path: FilePath, kind: str, header: dict[str, Any], parts: dict[str, Any], group: MPI.Comm
) -> None:
    """Write an archive that holds each of its parts as a whole file. Collective."""
    with tempfile.TemporaryDirectory() as folder:
        for name, part in parts.items():
            part.save(Path(folder, name))
        with raise_on_all_ranks(group):
            if group.rank == 0:
                files = {name: np.fromfile(Path(folder, name), np.uint8) for name in parts}
                write_archive(path, kind, header | {"parts": list(parts)}, files, MPI.COMM_SELF)


def _read_parts(archive: Archive, load: Callable[[Path], Any]) -> dict[str, Any]:
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        for name in archive.header["parts"]:
            archive.array(name).tofile(Path(folder, "part"))
            found[name] = load(Path(folder, "part"))
    return found


def write_assessment(found: Assessment, path: FilePath) -> None:
    """Write an assessment. Collective."""
    parts = {name: part for name in _PARTS if (part := getattr(found, name)) is not None}
    header = {
        "answers": list(map(_answer_as_data, found.answers)),
        "system": found.system and _answer_as_data(found.system),
        "warnings": list(found.warnings),
        "unmeasured": found._unmeasured,
    }
    _write_with_parts(path, ASSESSMENT, header, parts, found.result._group)


def _answer_as_data(answer: Answer) -> dict[str, Any]:
    limit = answer.limit
    own = {"output": limit.output, **dict([side_and_level(limit)])}
    return _header(answer, _ANSWER) | {"limit": own, "target": limit.target and float(limit.target)}


def read_assessment(archive: Archive, load: Callable[[Path], Any]) -> Assessment:
    """Read an assessment, with `load` for the file of each part."""
    header, stored = archive.header, _read_parts(archive, load)
    parts: dict[str, Any] = {name: stored.get(name) for name in _PARTS}
    every = [
        Answer(Limit(**x["limit"], target=x["target"]), **_keywords(x, _ANSWER))
        for x in filter(None, [*header["answers"], header["system"]])
    ]
    answers = within_range(every, parts["result"].provenance)
    system = answers.pop() if answers else None
    return Assessment(
        answers, **parts, warnings=header["warnings"],
        _unmeasured=header["unmeasured"], system=system,
    )  # fmt: skip


def write_design(found: Design, path: FilePath) -> None:
    """Write a design, with each of its trials. Collective."""
    header = _header(found, ("value", "enough", "name", "warnings"))
    header |= {"values": found.values.tolist(), "indices": found.indices.tolist()}
    header["trials"] = [value for value, _ in found.trials]
    parts = {f"trial{k}": x for k, (_, x) in enumerate(found.trials)}
    _write_with_parts(path, DESIGN, header, parts, found.assessment.result._group)


def read_design(archive: Archive, load: Callable[[Path], Any]) -> Design:
    """Read a design, with `load` for the file of each trial."""
    header = archive.header
    trials = list(zip(header["trials"], _read_parts(archive, load).values(), strict=True))
    return Design(
        estimate_from(header["value"]), header["enough"], trials, np.array(header["values"]),
        np.array(header["indices"]), header["name"], header["warnings"],
    )  # fmt: skip
