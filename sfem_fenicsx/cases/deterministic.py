"""Solve a case in which nothing is random: as it stands, or with its design values."""

from pathlib import Path
from typing import Any, cast

import sfem_fenicsx as sfem
from sfem_fenicsx.cases.design_values import DesignValues
from sfem_fenicsx.cases.kinds.base import Kind
from sfem_fenicsx.cases.schema import CaseFile
from sfem_fenicsx.cases.study import Study
from sfem_fenicsx.report import summary
from sfem_fenicsx.report.review import Review
from sfem_fenicsx.results.tables import as_text
from sfem_fenicsx.runtime import notices
from sfem_fenicsx.runtime.versions import versions


class Deterministic:
    """The answer to a case in which nothing is random. It reports as an `Assessment` does."""

    def __init__(self, study: Study, design: dict[str, Any]) -> None:
        with notices.collecting() as log:
            self._provenance, self._limits = _solved(study) | design, study.limits
        self._provenance["warnings"] = log.texts()

    def _review(self, units: Any, notes: Any) -> Review:
        return Review(self._provenance, units, [], alarms=notes, limits=self._limits)

    def summary(self, *, units: Any, notes: Any) -> dict[str, Any]:
        """The contents of `summary.json`."""
        return summary.deterministic_summary(self._review(units, notes))

    def write_report(self, path: Path, *, title: str, units: Any, notes: Any, **parts: Any) -> None:
        """Write `report.html`."""
        from sfem_fenicsx.report import pages  # Matplotlib is slow to import.

        pages.write(path, title, self._review(units, notes), **parts)

    def __repr__(self) -> str:
        review = self._review(None, ())
        return f"{as_text(review.mean_rows())}\n\n{review.verdict()[0]}"


def _solved(study: Study) -> dict[str, Any]:
    """Solve on the first mesh and on the finest, and return what a report takes as provenance."""
    found, holds = [], True
    for level in dict.fromkeys([0, study.refinements]):
        silent: list[type[Warning]] = [notices.RangeWarning] if level else []
        with notices.silenced(
            *silent, *([notices.MeshWarning] if level < study.refinements else [])
        ):
            problem, outputs = study(level)
            description: Any = problem.model_description
            holds = description.holds = holds and description.holds
            values = sfem.evaluate(problem, outputs | {"\0solution": description.solution})
        found.append({name: x for name, x in values.items() if isinstance(x, float)})
    at_means = {"outputs": found[-1], "drawing": description.drawing_of(values["\0solution"])}
    return {
        "portrait": {"model": description()},
        "at_means": at_means,
        "first_mesh": found[0] if study.refinements else {},
        "inputs": {},
        "versions": versions(),
    }


def with_partial_factors(file: CaseFile) -> dict[str, Any]:
    """The part of a provenance that has the design values and their answer, if there are any."""
    if file.case.partial_factors is None:
        return {}
    design, case = DesignValues(file.case), cast(Kind, file.case)
    with notices.held_back(), notices.collecting() as log:
        solves = [_solved(Study(file._replace(case=x))) for x in design.cases]
    outputs = {}
    for name in solves[0]["at_means"]["outputs"]:
        worst = min if case.failing_side(name) == "below" else max
        outputs[name] = worst(x["at_means"]["outputs"][name] for x in solves)
    doubts = [x for x in log.values() if x.category is notices.RangeWarning]
    warnings = [f"With the partial factors: {x}" for x in doubts]
    return {"design_values": {"rows": design.rows, "outputs": outputs, "warnings": warnings}}
