"""The check of a design against its limits."""

import math
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from sfem_fenicsx.probability.estimators.estimates import Estimate, estimate_as_data, estimate_from
from sfem_fenicsx.report.review import Review, answer_rows
from sfem_fenicsx.results.limits import Answer, Limit, side_and_level
from sfem_fenicsx.results.multilevel import MultilevelResult
from sfem_fenicsx.results.result import Result
from sfem_fenicsx.results.sobol import SobolIndices
from sfem_fenicsx.results.statistics import ScalarResult
from sfem_fenicsx.results.tables import as_text
from sfem_fenicsx.runtime.files.archives import Archive, FilePath, write_archive
from sfem_fenicsx.runtime.formatting import Units
from sfem_fenicsx.runtime.parallel.mpi import together

KIND = "assessment"
SUMMARY_FORMAT = 1
_PARTS = ("result", "levels", "sensitivity")


@dataclass(frozen=True, repr=False)
class Assessment:
    """What `assess` has found. Print it for a table of the answers.

    Attributes:
        answers: One for each limit. Each has `limit`, `probability` and the reliability `index`
            with their 95 % intervals, `method`, `covers_mesh`, and a `verdict`: `"met"` or
            `"not met"` where the whole interval says so, `"undecided"`, or None without a target.
            A target is met only where the mesh's error is measured, and converges.
        result: The `Result` of all outputs on the first mesh. It is not corrected for the mesh.
        levels: The `MultilevelResult` of the scalar outputs, or None.
        sensitivity: The `Perturbation` or the `SobolIndices` of the first limit's output, or None.
        warnings: Every one that the study has given.
    """

    answers: Sequence[Answer]
    result: Result
    levels: MultilevelResult | None
    sensitivity: Any
    warnings: Sequence[str]
    _unmeasured: str

    def _review(self, units: Any, notes: Sequence[str] = ()) -> Review:
        scalars = {name: x for name, x in self.result.items() if isinstance(x, ScalarResult)}
        sensitive = self.answers[0].limit.output if self.answers else next(iter(scalars), "")
        alarms = [*notes, *self.warnings]
        return Review(
            self.result.provenance, units, self.answers, scalars, self.levels, self.sensitivity,
            sensitive, alarms, self._unmeasured,
        )  # fmt: skip

    def save(self, path: FilePath) -> None:
        """Save it for `load_result`, with all of its parts. Collective over the mesh's ranks."""
        parts = {name: part for name in _PARTS if (part := getattr(self, name)) is not None}
        answers = [
            {
                "limit": {"output": a.limit.output, **dict([side_and_level(a.limit)])},
                "target": a.limit.target and float(a.limit.target),
                "probability": estimate_as_data(a.probability),
                "method": a.method,
                "covers_mesh": bool(a.covers_mesh),
                "sampled": None if a.sampled is None else estimate_as_data(a.sampled),
            }
            for a in self.answers
        ]
        header: dict[str, Any] = {
            "answers": answers,
            "parts": list(parts),
            "warnings": list(self.warnings),
        }
        header["unmeasured"] = self._unmeasured
        with tempfile.TemporaryDirectory() as folder:
            for name, part in parts.items():
                part.save(Path(folder, name))
            with together(self.result._group):
                if self.result._group.rank == 0:
                    files = {name: np.fromfile(Path(folder, name), np.uint8) for name in parts}
                    write_archive(path, KIND, header, files, MPI.COMM_SELF)

    def write_report(
        self,
        path: FilePath,
        *,
        title: str = "Reliability of a design",
        units: Mapping[str, str] | None = None,
        notes: Sequence[str] = (),
        source: str = "",
    ) -> None:
        """Write one self-contained HTML page for a reviewer. Collective over the mesh's ranks.

        Args:
            path: The file.
            title: The page's heading.
            units: As for `Result.write_report`.
            notes: Further warnings, such as those of reading the soundings.
            source: The text of the script or the case, to be shown at the end.
        """
        from sfem_fenicsx.report import pages  # Matplotlib takes half a second to import.

        self.result._wait_to_report()
        pages.write(self.result, path, title, self._review(units, notes), None, source)

    def summary(
        self, *, units: Mapping[str, str] | None = None, notes: Sequence[str] = ()
    ) -> dict[str, Any]:
        """The report's numbers as plain data for JSON. What is infinite or unknown is None."""
        review = self._review(units, notes)
        unit, found = review.page.units.of, self.sensitivity
        shares = found.total if isinstance(found, SobolIndices) else getattr(found, "shares", {})
        limits = [
            {
                "output": x.limit.output,
                **dict([side_and_level(x.limit)]),
                "unit": unit(x.limit.output),
                "probability": _plain(x.probability),
                "index": _plain(x.index),
                "target": x.limit.target,
                "verdict": x.verdict,
                "covers_mesh": x.covers_mesh,
                "method": x.method,
            }
            for x in self.answers
        ]
        outputs = {}
        for name, x in review.scalars.items():
            outputs[name] = {"unit": unit(name), "first_mesh": _statistics(x)}
            if self.levels is not None and name in self.levels:
                outputs[name]["fine_mesh"] = _statistics(self.levels[name])
        return {
            "format": "sfem-fenicsx summary",
            "format_version": SUMMARY_FORMAT,
            "limits": limits,
            "outputs": outputs,
            "shares": {name: float(x) for name, x in shares.items()},
            "error_budget": review.budget(),
            "warnings": review.warnings,
            "samples": self.result.samples,
            "failed_samples": len(self.result.failures),
            **{key: review.provenance[key] for key in ("seed", "versions")},
        }

    def __repr__(self) -> str:
        if not self.answers:
            return repr(self.result)
        covered = all(x.covers_mesh for x in self.answers)
        ending = "sampling and the mesh"
        if not covered:
            ending = "sampling alone. The mesh's error is not known, so no target counts as met"
        rows = answer_rows(self.answers, Units(None, {}))
        return f"{as_text(rows)}\n\nThe intervals are at 95 %, and cover {ending}."


def read(archive: Archive, load: Callable[[Path], Any]) -> Assessment:
    """Open what `save` wrote. Each part is a whole file, which `load` opens."""
    header = archive.header
    parts: dict[str, Any] = dict.fromkeys(_PARTS)
    with tempfile.TemporaryDirectory() as folder:
        for name in (name for name in _PARTS if name in header["parts"]):
            archive.array(name).tofile(Path(folder, name))
            parts[name] = load(Path(folder, name))
    answers = [
        Answer(
            Limit(**x["limit"], target=x["target"]), estimate_from(x["probability"]), x["method"],
            x["covers_mesh"], x["sampled"] and estimate_from(x["sampled"]),
        )
        for x in header["answers"]
    ]  # fmt: skip
    return Assessment(
        answers, **parts, warnings=header["warnings"], _unmeasured=header["unmeasured"]
    )


def _plain(x: Estimate) -> dict[str, float | None]:
    numbers = zip(("value", "low", "high"), (x, *(x.interval or (math.nan,) * 2)), strict=True)
    return {key: float(y) if math.isfinite(y) else None for key, y in numbers}


def _statistics(x: Any) -> dict[str, Any]:
    quantiles = {f"{100 * q:g} %": _plain(x.quantile(q)) for q in (0.05, 0.5, 0.95)}
    return {"mean": _plain(x.mean), "std": _plain(x.std), "quantiles": quantiles}
