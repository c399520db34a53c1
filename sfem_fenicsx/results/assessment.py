"""The result of checking a design against its limits."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sfem_fenicsx.results.limits import ANY_LIMIT, Answer, system_answer
from sfem_fenicsx.results.multilevel import MultilevelResult
from sfem_fenicsx.results.reliability import FirstOrder
from sfem_fenicsx.results.result import Result
from sfem_fenicsx.results.sensitivity.perturbation import Perturbation
from sfem_fenicsx.results.sensitivity.sobol import SobolIndices
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.files.archives import FilePath
from sfem_fenicsx.runtime.formatting import number, percent


@dataclass(frozen=True, repr=False)
class Assessment:
    """The result of `assess`. Print it for a table of the answers.

    Attributes:
        answers: One for each limit. Each has `limit`, `probability` and the reliability `index`
            with their 95 % intervals, `method`, `covers_mesh`, and a `verdict`. The verdict is
            `"met"` or `"not met"` where the whole interval says so, otherwise `"undecided"`, and
            None without a target. A target is met only if the mesh error is measured and converges.
        system: The answer for the failure of any limit, or None without limits.
        result: The `Result` of all outputs on the first mesh, after any observations. It is not
            corrected for the mesh.
        prior: The `Result` before the observations, or None without them.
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
    system: Answer | None = None
    prior: Result | None = None

    def over_length(
        self, length: float, scale_of_fluctuation: float, varying: Any = None
    ) -> "Assessment":
        """The assessment whose `system` is the failure of any limit anywhere along a dike.

        The arguments are those of an answer's `over_length`, with one `varying` for all limits or
        one for each. For None, it is the share that the output `"freeboard"` leaves unexplained,
        since the river is the same all along the dike. The limits are taken to overlap as much as
        they do in one section.
        """
        shares = list(varying) if np.ndim(varying) else [varying] * len(self.answers)
        if self.system is None or self.system.limit.output != ANY_LIMIT:
            raise errors.ValueError("over_length needs the assessment of a section's limits.")
        if len(shares) != len(self.answers):
            raise errors.ValueError("varying needs one share, or one for each of the limits.")
        pairs = zip(self.answers, shares, strict=True)
        shares = [self._varying(x.limit.output) if share is None else share for x, share in pairs]
        pairs = zip(self.answers, shares, strict=True)
        each = [x.over_length(length, scale_of_fluctuation, share) for x, share in pairs]
        before, after = (sum(x.probability for x in y) for y in (self.answers, each))
        independent = 1 - math.prod(1 - x.probability for x in each)
        p = max(
            min(after * self.system.probability / (before or 1), independent),
            self.system.probability,
        )
        method = (
            f"carried from the section by Rice's formula, for a scale of fluctuation of "
            f"{number(scale_of_fluctuation)}. Each margin is taken as a normal process, of whose "
            f"variance {', '.join(dict.fromkeys(map(percent, shares)))} varies along the length, "
            "and each section fails by itself"
        )
        name = f"{ANY_LIMIT}, anywhere in a length of {number(length, 5)}"
        return replace(
            self, system=system_answer(each, p, method, self.system.limit.target, name=name)
        )

    def _varying(self, name: str) -> float:
        """A cautious estimate of the share of an output's variance that is not due to the river."""
        from scipy import stats  # It is slow to import.

        if "freeboard" not in self.result or not self.result[name].std > 0:
            return 1.0
        pair = (self.result[x].samples for x in (name, "freeboard"))
        size = min(abs(stats.spearmanr(*pair, nan_policy="omit")[0]), 1 - 1e-12)
        least = np.tanh(np.arctanh(np.nan_to_num(size)) - 2 / np.sqrt(self.result.samples - 3))
        return round(float(1 - max(least, 0.0) ** 2), 2)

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
        self._write_report(path, title, units=units, notes=notes, source=source, defaults=defaults)

    def _write_report(
        self, path: FilePath, title: str, *, units: Mapping[str, str] | None = None,
        notes: Sequence[str] = (), design: Any = None, **parts: Any,
    ) -> None:  # fmt: skip
        from sfem_fenicsx.report import pages

        self.result._prepare_report()
        notes = [*notes, *(design.warnings if design else ())]
        pages.write(
            path, title, pages.Review.of_assessment(self, units, notes), design=design, **parts
        )

    def summary(
        self, *, units: Mapping[str, str] | None = None, notes: Sequence[str] = ()
    ) -> dict[str, Any]:
        """The report's numbers as plain data for JSON. An infinite or unknown number is None."""
        from sfem_fenicsx.report import summary

        return summary.summary_of(self, units, notes)

    def __repr__(self) -> str:
        from sfem_fenicsx.report import summary

        return summary.text_of(self) if self.answers else repr(self.result)
