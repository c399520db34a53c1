"""What a checker reads first: the verdict, the answers, the design point and the sensitivities."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sfem_fenicsx.probability.estimators.estimates import Estimate
from sfem_fenicsx.report.description import Description
from sfem_fenicsx.results.assessment import Assessment
from sfem_fenicsx.results.limits import (
    ANY_LIMIT,
    Answer,
    Limit,
    model_holds,
    side_and_level,
    within_range,
)
from sfem_fenicsx.results.multilevel import MultilevelResult
from sfem_fenicsx.results.reliability import FirstOrder
from sfem_fenicsx.results.result import Result
from sfem_fenicsx.results.sensitivity.perturbation import Perturbation
from sfem_fenicsx.results.sensitivity.sobol import SobolIndices
from sfem_fenicsx.results.statistics import ScalarResult
from sfem_fenicsx.results.tables import Table
from sfem_fenicsx.runtime.formatting import number

_UNMEASURED = (
    "The mesh error is not measured here, and it is often larger than the sampling error. To "
    "measure it, run assess or multilevel_monte_carlo on this mesh and its refinements."
)


@dataclass
class Review:
    """The results of a study, gathered for its report.

    Attributes:
        provenance: The provenance of the main study.
        stated_units: As `units` for `Result.write_report`.
        answers: One for each limit.
        result: The Monte Carlo run on the first mesh, if there is one.
        levels: The multilevel run that has measured the mesh error, if there is one.
        sensitivity: The inputs' shares of the variance, if they were computed.
        alarms: Warnings that the provenance does not have.
        design_point: The result of FORM for the governing limit, if there is one.
        sensitive: The name of the output that `sensitivity` is for.
        unmeasured: Why the mesh error is not known, if it is not.
        limits: The limits of a case in which nothing is random, which has no answers.
        system: The answer for any limit, if it says more than the limits' own.
        prior: The Monte Carlo run before any observations.
    """

    provenance: Mapping[str, Any]
    stated_units: Mapping[str, str] | None
    answers: Sequence[Answer]
    result: Result | None = None
    levels: MultilevelResult | None = None
    sensitivity: SobolIndices | Perturbation | FirstOrder | None = None
    alarms: Sequence[str] = ()
    design_point: FirstOrder | None = None
    sensitive: str = "the output"
    unmeasured: str = _UNMEASURED
    limits: Sequence[Limit] = ()
    system: Answer | None = None
    prior: Result | None = None

    def __post_init__(self) -> None:
        self.description = Description(self.provenance.get("portrait"), self.stated_units)
        self.units, outputs = self.description.units, (self.result or {}).items()
        self.scalars = {name: x for name, x in outputs if isinstance(x, ScalarResult)}
        self.at_means: dict[str, float] = self.provenance.get("at_means", {}).get("outputs", {})
        self.design_values = self.provenance.get("design_values", {"outputs": {}, "rows": []})
        self.is_deterministic = "first_mesh" in self.provenance
        self.answers = within_range(self.answers, self.provenance)
        self.covers_mesh = all(x.covers_mesh for x in self.answers)
        given = [*self.description.warnings, *self.provenance.get("warnings", ()), *self.alarms]
        self.warnings = list(dict.fromkeys([*given, *self.design_values.get("warnings", ())]))

    @classmethod
    def of_assessment(
        cls, found: Assessment, units: Mapping[str, str] | None, notes: Sequence[str] = ()
    ) -> "Review":
        """Gather the parts of an assessment."""
        review = cls(
            found.result.provenance, units, found.answers, found.result, found.levels,
            found.sensitivity, [*notes, *found.warnings], found.design_point,
        )  # fmt: skip
        review.sensitive = [*(x.limit.output for x in found.answers), *review.scalars, ""][0]
        review.unmeasured, review.prior = found._unmeasured, found.prior
        system = found.system
        if system and (
            found.answers[1:] or system.limit.target or system.limit.output != ANY_LIMIT
        ):
            review.system = system
        return review

    def verdict(self) -> tuple[str, str]:
        """The headline, and its style."""
        if self.is_deterministic:
            exceeded = [self.criterion(x) for x in self.limits if self.is_exceeded(x)]
            start = "Nothing is random, so there is no probability of failure."
            if not model_holds(self.provenance):
                return f"{start} The model does not hold here. Read the section Warnings.", ""
            if exceeded:
                return f"{start} The design fails: {'; '.join(exceeded)}.", "missed"
            return f"{start} No limit is exceeded." if self.limits else start, ""
        verdicts, mesh = [x.verdict for x in self._judged() if x.verdict], ""
        if not self.covers_mesh:
            mesh = " The meshes do not show that the answer converges."
            mesh = " The mesh was not checked." if self.levels is None else mesh
        if missed := verdicts.count("not met"):
            subject = f"{missed} of {len(verdicts)} targets {'are' if missed > 1 else 'is'}"
            return f"{subject if verdicts[1:] else 'The target is'} not met.{mesh}", "missed"
        if not all(x.model_holds for x in self.answers):
            return "Undecided: the model does not hold here. Read the section Warnings.", ""
        if "undecided" in verdicts and mesh:
            return f"Undecided.{mesh} No target counts as met until the mesh error is known.", ""
        if "undecided" in verdicts:
            return "Undecided: a target lies within the interval of β. See the error budget.", ""
        if not verdicts:
            return mesh.strip(), ""
        subject = "Every target is" if verdicts[1:] else "The target is"
        if self.warnings:
            return f"{subject} met, unless a warning below applies.{mesh}", ""
        return f"{subject} met.{mesh}", "met"

    def _judged(self) -> list[Answer]:
        return [*self.answers, *filter(None, [self.system])]

    def is_exceeded(self, limit: Limit) -> bool:
        """Whether a limit is exceeded at the mean values, or at the design values."""
        side, level = side_and_level(limit)
        values = (x.get(limit.output, level) for x in self._single_solves().values())
        return any(x > level if side == "above" else x < level for x in values)

    def _single_solves(self) -> dict[str, dict[str, float]]:
        first = "value" if self.is_deterministic else "at the mean values"
        first += ", before updating" if "updating" in self.provenance else ""
        found = {first: self.at_means, "with partial factors": self.design_values["outputs"]}
        return {heading: outputs for heading, outputs in found.items() if outputs}

    def _single_values(self, name: str) -> list[str]:
        solves = self._single_solves().values()
        return [self.units.quantity(x[name], name, 4) if name in x else "" for x in solves]

    def criterion(self, limit: Limit) -> str:
        """A limit in words, as "settlement above 0.05 m"."""
        if self.system is not None and limit is self.system.limit:
            return limit.output
        side, level = side_and_level(limit)
        return f"{limit.output} {side} {self.units.quantity(level, limit.output, 6)}"

    def answer_rows(self) -> Table:
        """The table of the answers, without its empty columns."""
        rows = [["failure criterion", "probability", "reliability index β", "target", "verdict"]]
        rows[0] += self._single_solves()
        for x in self._judged():
            target = number(x.limit.target) if x.limit.target else ""
            estimates = _probability(x.probability), index_text(x.index)
            rows.append([self.criterion(x.limit), *estimates, target, x.verdict or ""])
            rows[-1] += self._single_values(x.limit.output)
        columns = (column for column in zip(*rows, strict=True) if any(column[1:]))
        return [list(row) for row in zip(*columns, strict=True)]

    def mean_rows(self) -> Table:
        """The scalar outputs of one solve with every input at its mean, or at its design value."""
        rows = ([name, *self._single_values(name)] for name in self.at_means)
        return [["output", *self._single_solves()], *rows]

    def design_point_rows(self) -> Table:
        """Each input's value at the design point, and its importance factor."""
        assert self.design_point is not None
        rows = [["input", "value at the design point", "importance factor α²"]]
        for stream, share in sorted(self.design_point.shares.items(), key=lambda x: -x[1]):
            point = self.design_point.design_point
            names = [stream] if stream in point else [x for x in point if x in stream.split("+")]
            values = (
                self.units.quantity(point[x], x) if isinstance(point[x], float) else "see the map"
                for x in names
            )
            rows.append([" with ".join(names), "; ".join(values), f"{100 * share:.0f} %"])
        return rows

    def shares(self) -> tuple[str, Table]:
        """A sentence and a table on the inputs' shares of the variance, if they were computed."""
        found, start = self.sensitivity, f"Each input's share of the variance of {self.sensitive}"
        if found is None:
            return "", []
        if isinstance(found, SobolIndices):
            sentence, shares = f"{start}: Sobol's total index.", dict[str, float](found.total)
        else:
            where = "at the design point" if isinstance(found, FirstOrder) else "at the medians"
            sentence, shares = f"{start}, to first order {where}.", found.shares
        rows = [["input", "share"]]
        for name, share in sorted(shares.items(), key=lambda item: -item[1]):
            middle, *ends = 100 * np.clip([share, *getattr(share, "interval", ())], 0, 1)
            interval = " ({:.0f} to {:.0f} %)".format(*ends) if ends else ""
            rows.append([name.replace("+", " with "), f"{middle:.0f} %{interval}"])
        return sentence, rows


def _probability(p: Estimate) -> str:
    if p.interval is None or p.interval[0] == p.interval[1]:
        return number(p, 2)
    low, high = (number(end, 2) for end in p.interval)
    return f"{number(p, 2)} ({low} to {high})" if p else f"below {high}"


def index_text(beta: Estimate) -> str:
    """A reliability index with its interval."""

    def shown(x: float) -> str:
        return f"{x:.2f}".replace("-", "−") if math.isfinite(x) else number(x)

    if beta.interval is None or beta.interval[0] == beta.interval[1]:
        return shown(beta)
    low, high = map(shown, beta.interval)
    if math.isinf(beta):
        return f"above {low}" if beta > 0 else f"below {high}"
    return f"{shown(beta)} ({low} to {high})"
