"""The result of checking a design against its limits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sfem_fenicsx.results.limits import Answer
from sfem_fenicsx.results.multilevel import MultilevelResult
from sfem_fenicsx.results.perturbation import Perturbation
from sfem_fenicsx.results.reliability import FirstOrder
from sfem_fenicsx.results.result import Result
from sfem_fenicsx.results.sobol import SobolIndices
from sfem_fenicsx.runtime.files.archives import FilePath


@dataclass(frozen=True, repr=False)
class Assessment:
    """The result of `assess`. Print it for a table of the answers.

    Attributes:
        answers: One for each limit. Each has `limit`, `probability` and the reliability `index`
            with their 95 % intervals, `method`, `covers_mesh`, and a `verdict`. The verdict is
            `"met"` or `"not met"` where the whole interval says so, otherwise `"undecided"`, and
            None without a target. A target is met only if the mesh error is measured and converges.
        result: The `Result` of all outputs on the first mesh. It is not corrected for the mesh.
        levels: The `MultilevelResult` of the scalar outputs, or None.
        sensitivity: The `Perturbation` or the `SobolIndices` of the first limit's output, or None.
        design_point: The `FirstOrder` of the limit with the smallest margin over its target. It is
            None where gradients are expensive, or where the search has found no design point.
        warnings: Every warning that the study has given.
    """

    answers: Sequence[Answer]
    result: Result
    levels: MultilevelResult | None
    sensitivity: Perturbation | SobolIndices | None
    design_point: FirstOrder | None
    warnings: Sequence[str]
    _unmeasured: str

    def save(self, path: FilePath) -> None:
        """Save the result and all its parts for `load_result`. Collective over the mesh's ranks."""
        from sfem_fenicsx.storage import formats

        formats.write_assessment(self, path)

    def write_report(
        self,
        path: FilePath,
        *,
        title: str = "Reliability of a design",
        units: Mapping[str, str] | None = None,
        notes: Sequence[str] = (),
        source: str = "",
        defaults: Mapping[str, str] | None = None,
    ) -> None:
        """Write one self-contained HTML page for a checker. Collective over the mesh's ranks.

        Args:
            path: The file.
            title: The page's heading.
            units: As for `Result.write_report`.
            notes: Further warnings, such as those from reading the soundings.
            source: The text of the script or the case, to be shown at the end.
            defaults: Settings that the source does not state, by name, to be listed.
        """
        from sfem_fenicsx.report import pages

        self.result._prepare_report()
        review = pages.Review.of_assessment(self, units, notes)
        pages.write(path, title, review, source=source, defaults=defaults)

    def summary(
        self, *, units: Mapping[str, str] | None = None, notes: Sequence[str] = ()
    ) -> dict[str, Any]:
        """The report's numbers as plain data for JSON. An infinite or unknown number is None."""
        from sfem_fenicsx.report import summary

        return summary.summary_of(self, units, notes)

    def __repr__(self) -> str:
        from sfem_fenicsx.report import summary

        return summary.text_of(self) if self.answers else repr(self.result)
