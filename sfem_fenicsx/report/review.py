"""The first half of a report: the answer, its error budget, and what was studied."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sfem_fenicsx.probability.estimators.estimates import Estimate
from sfem_fenicsx.report.description import Page
from sfem_fenicsx.report.markup import table, tag
from sfem_fenicsx.results.limits import BOUNDS, Answer, gap_between, gap_on_finest
from sfem_fenicsx.results.reliability import index_of
from sfem_fenicsx.results.sobol import SobolIndices
from sfem_fenicsx.runtime.formatting import Units, number, percent

_UNMEASURED = (
    "The mesh's error is not measured here, and is often the larger one. To measure it, run "
    "assess or multilevel_monte_carlo on this mesh and its refinements."
)
_NOT_CONVERGING = " The meshes do not show that the answer converges."
_NOTABLE = 0.02  # the first mesh's error from which an output with no limit gets a row
_MOST_OUTPUTS = 6  # in one row of the budget


@dataclass
class Review:
    """What a reviewer reads first.

    Attributes:
        provenance: That of the main study.
        units: As for `write_report`.
        answers: One for each limit.
        scalars: The scalar outputs of a Monte Carlo run, by name.
        levels: The multilevel run that has measured the mesh, or None.
        sensitivity: A `SobolIndices`, a `Perturbation` or a `FirstOrder`, or None.
        sensitive: The name of the output that it is for.
        alarms: The warnings that the provenance does not have.
        unmeasured: Why the mesh's error is not known, where it is not.
    """

    provenance: Mapping[str, Any]
    units: Any
    answers: Sequence[Answer] = ()
    scalars: Mapping[str, Any] = field(default_factory=dict)
    levels: Any = None
    sensitivity: Any = None
    sensitive: str = "the output"
    alarms: Sequence[str] = ()
    unmeasured: str = _UNMEASURED

    def __post_init__(self) -> None:
        self.page = Page(self.provenance.get("portrait"), self.units)
        given = [*self.page.warnings, *self.provenance.get("warnings", ()), *self.alarms]
        self.warnings = list(dict.fromkeys(given))

    def parts(self) -> Iterator[str]:
        """Its sections, as HTML."""
        yield from self._answer()
        yield tag("h2", "Error budget")
        yield table([["source", "state", "size"], *self.budget()])
        if self.page.model:
            yield tag("h2", "The ground")
            yield from self.page.ground()
        yield tag("h2", "Inputs")
        if not self.page.units.are_stated:
            yield tag("p", "The units are those of the script. Give units= to show them.")
        yield from map(table, self.page.tables())
        if self.page.inputs:
            yield tag(
                "p",
                "cv is the standard deviation over the mean, at a point. Soil is alike within "
                "about one scale of fluctuation.",
            )
        if fits := list(self.page.fits()):
            yield tag("h2", "The fit")
            yield from fits
        yield from self._what_matters()
        yield tag("h2", "Warnings")
        yield from (tag("p", text, "warning") for text in self.warnings)
        if not self.warnings:
            yield tag("p", "The run gave none.")

    def _answer(self) -> Iterator[str]:
        yield tag("h2", "The answer")
        if not self.answers:
            yield tag(
                "p",
                "No limit was given, so there is no probability. Results has the distributions.",
            )
        else:
            yield from self._verdict()
            yield table(answer_rows(self.answers, self.page.units))
            covered = "the sampling error alone, on this mesh"
            if all(x.covers_mesh for x in self.answers):
                covered = "the sampling error and the mesh's"
            yield tag(
                "p",
                f"The probability is that of failure, and equals Φ(−β), where Φ is the "
                f"normal distribution. In brackets are 95 % intervals, which cover {covered}.",
            )
        if count := len(self.warnings):
            text = f"The run gave {count} warning{'s' * (count > 1)}. Read the section Warnings."
            yield tag("p", text, "warning")

    def _verdict(self) -> Iterator[str]:
        verdicts = [x.verdict for x in self.answers if x.verdict]
        unchecked = ""
        if not all(x.covers_mesh for x in self.answers):
            unchecked = " The mesh was not checked." if self.levels is None else _NOT_CONVERGING
        if missed := verdicts.count("not met"):
            text = "The target is"
            if len(verdicts) > 1:
                text = f"{missed} of {len(verdicts)} targets {'are' if missed > 1 else 'is'}"
            yield tag("p", f"{text} not met.{unchecked}", "verdict missed")
        elif "undecided" in verdicts:
            cause = ": a target lies within its interval. See the error budget."
            if unchecked:
                cause = f".{unchecked} No target counts as met until the mesh's error is known."
            yield tag("p", f"Undecided{cause}", "verdict")
        elif verdicts:
            text = "The target is" if len(verdicts) == 1 else "Every target is"
            if self.warnings:
                yield tag("p", f"{text} met, unless a warning below applies.{unchecked}", "verdict")
            else:
                yield tag("p", f"{text} met.{unchecked}", "verdict met")
        elif unchecked:
            yield tag("p", unchecked.strip(), "verdict")

    def budget(self) -> list[list[str]]:
        """Rows of a source of error, whether it is measured, and its size in words."""
        model = self.page.model
        rows = [["Sampling", "measured", text] for text in self._sampling()]
        rows += self._mesh()
        rows += [[label, "bounded", text] for label, text in model.get("errors", {}).items()]
        inputs = self.provenance.get("discretisation", {}).items()
        if fields := {name: text for name, x in inputs if (text := x.get("discretisation error"))}:
            rows += [
                ["The field's discretisation", "measured", f"{name}: {text}"]
                for name, text in fields.items()
            ]
            within = "The soil's variation within a cell is part of the mesh's error."
            rows.append(["The field's discretisation", "see Mesh", within])
        rows += self._statistics()
        left_out = model.get("left out", "whatever its equations do")
        rows.append(["The model", "not measured", f"It leaves out {left_out}."])
        return [
            [label * (not k or rows[k - 1][0] != label), *rest]
            for k, (label, *rest) in enumerate(rows)
        ]

    def _named(self, outputs: Mapping[str, Any]) -> list[str]:
        limited = [x.limit.output for x in self.answers if x.limit.output in outputs]
        return list(dict.fromkeys(limited or outputs))[:_MOST_OUTPUTS]

    def _sampling(self) -> Iterator[str]:
        for x in self.answers:
            size = f"β is {_index(index_of(x.sampled or x.probability))}"
            yield f"{x.limit._words(self.page.units)}: {size}; {x.method}."
        outputs = self.scalars or self.levels or {}
        for name in self._named(outputs):
            output = outputs[name]
            error = output.standard_error if self.scalars else output.sampling_error
            size = self._size(error, output.mean, name)
            yield f"The mean of {name} has a standard error of {size}."

    def _mesh(self) -> list[list[str]]:
        rows = []
        if self.levels is None:
            rows.append(["Mesh", "not measured", self.unmeasured])
        levels = self.levels or {}
        notable = [n for n, x in levels.items() if _NOTABLE < _first_error(x) < 1]
        for name in dict.fromkeys([*self._named(levels), *notable[:_MOST_OUTPUTS]]):
            output, cells = self.levels[name], self.levels.cells
            if math.isinf(output.mesh_error):
                rows.append(["Mesh", "not measured", f"{name} does not converge on these meshes."])
                continue
            left = self._size(output.mesh_error, output.mean, name)
            gap = output.level_means[0] - output.mean
            text = (
                f"On {cells[0]:,} cells the mean of {name} is {self._size(gap, output.mean, name)} "
                f"too {'high' if gap > 0 else 'low'}, by meshes of up to {cells[-1]:,}. Correcting "
                f"for that leaves ± {left}."
            )
            assumed = (
                " One refinement shows no rate, so the error is taken to nearly halve with each."
            )
            rows.append(["Mesh", "measured", text + assumed * (len(cells) == 2)])
        if set(BOUNDS) <= set(self.scalars):
            low, high = (self.scalars[name].mean for name in BOUNDS)
            text = f"The two bounds are {percent(gap_between(low, high))} apart"
            if gap := gap_on_finest(levels):
                text += f", and {percent(gap)} on the finest mesh"
            if any(x.sampled is not None for x in self.answers):
                text += ". The answer allows for half of that"
            rows.append(["Mesh", "bounded", text + "."])
        for x in self.answers:
            if x.covers_mesh and x.sampled is not None:
                words = x.limit._words(self.page.units)
                rows.append(
                    ["Mesh", "measured", f"{words}: with all this, β is {_index(x.index)}."]
                )
        return rows

    def _statistics(self) -> list[list[str]]:
        fitted = [name for name, words in self.page.inputs.items() if "fit" in words]
        stated = [name for name in self.provenance["inputs"] if name not in fitted]
        rows = []
        if fitted:
            text = (
                f"{', '.join(fitted)}: each sample draws its own trend, deviation, scales and "
                "error of conversion, from what the readings leave open."
            )
            rows.append(["The statistics", "included", text])
        if stated:
            text = f"{', '.join(stated)}: the distributions and the scales are taken as known."
            indices = [x.index for x in self.answers if 0 < x.index < math.inf]
            if indices and not fitted:
                text += (
                    f" Were all scatter a quarter larger, the least β would fall from "
                    f"{min(indices):.1f} to roughly {min(indices) / 1.25:.1f}."
                )
            rows.append(["The statistics", "not measured", text])
        return rows

    def _size(self, error: float, mean: float, name: str) -> str:
        """As a share of the mean, unless that is near zero."""
        if abs(error) < 0.5 * abs(mean):
            return percent(abs(error / mean))
        return f"{number(abs(error), 2)} {self.page.units.of(name)}".strip()

    def _what_matters(self) -> Iterator[str]:
        yield tag("h2", "What matters most")
        found, names = self.sensitivity, list(self.provenance["inputs"])
        if isinstance(found, SobolIndices):
            yield tag(
                "p",
                f"Each input's share of the variance of {self.sensitive}: Sobol's total index.",
            )
            shares = {
                name: "{:.0f} % ({:.0f} to {:.0f} %)".format(
                    *100 * np.clip([x, *(x.interval or ())], 0, 1)
                )
                for name, x in sorted(found.total.items(), key=lambda item: -item[1])
            }
        elif found is not None:
            where = "at the design point" if hasattr(found, "design_point") else "near the medians"
            yield tag(
                "p",
                f"Each input's share of the variance of {self.sensitive}, to first order {where}."
                + " A rare failure may owe more to another input." * ("medians" in where),
            )
            shares = {
                n: f"{100 * x:.0f} %"
                for n, x in sorted(found.shares.items(), key=lambda item: -item[1])
            }
        else:
            single = f"{names[0]} is the only random input." if len(names) == 1 else ""
            yield tag(
                "p", single or "It was not computed. Give sensitivity= the result of sobol_indices."
            )
            return
        yield table(
            [["input", "share"], *([name.replace("+", " with "), x] for name, x in shares.items())]
        )


def _first_error(output: Any) -> float:
    """The error of the mean on a multilevel run's first mesh, as a share."""
    return abs(output.level_means[0] / output.mean - 1) if output.mean else 0.0


def answer_rows(answers: Sequence[Answer], units: Units) -> list[list[str]]:
    """The table of the answers, with its headings."""
    rows = [["it fails with", "probability", "reliability index β", "target", "verdict"]]
    for x in answers:
        target = "" if x.limit.target is None else number(x.limit.target)
        estimates = _probability(x.probability), _index(x.index)
        rows.append([x.limit._words(units), *estimates, target, x.verdict or ""])
    return [row[: 5 if any(x.verdict for x in answers) else 3] for row in rows]


def _probability(p: Estimate) -> str:
    if p.interval is None or p.interval[0] == p.interval[1]:
        return number(p, 2)
    low, high = (number(end, 2) for end in p.interval)
    return f"{number(p, 2)} ({low} to {high})" if p else f"below {high}"


def _index(beta: Estimate) -> str:
    def shown(x: float) -> str:
        return f"{x:.2f}".replace("-", "−") if math.isfinite(x) else number(x)

    if beta.interval is None or beta.interval[0] == beta.interval[1]:
        return shown(beta)
    low, high = map(shown, beta.interval)
    if math.isinf(beta):
        return f"above {low}" if beta > 0 else f"below {high}"
    return f"{shown(beta)} ({low} to {high})"
