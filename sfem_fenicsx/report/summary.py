"""An assessment as plain data for JSON, and as text for a terminal."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from sfem_fenicsx.probability.estimators.estimates import Estimate
from sfem_fenicsx.report.error_budget import error_budget
from sfem_fenicsx.report.review import Review
from sfem_fenicsx.results.assessment import Assessment
from sfem_fenicsx.results.design import Design
from sfem_fenicsx.results.limits import Answer, Limit, side_and_level
from sfem_fenicsx.results.multilevel import MultilevelOutput
from sfem_fenicsx.results.statistics import ScalarResult
from sfem_fenicsx.results.tables import as_text

SUMMARY_FORMAT = 1


def summary_of(
    found: Assessment, units: Mapping[str, str] | None, notes: Sequence[str]
) -> dict[str, Any]:
    """The contents of `summary.json`."""
    review, sensitivity = Review.of_assessment(found, units, notes), found.sensitivity
    shares = getattr(sensitivity, "shares", None) or getattr(sensitivity, "total", {})
    limits = [_criterion(review, x.limit) | _answer(x) for x in found.answers]
    outputs = {}
    for name, x in review.scalars.items():
        outputs[name] = {"unit": review.units.of(name), "first_mesh": _statistics(x)}
        outputs[name] |= _single_solves(review, name)
        if found.prior is not None:
            outputs[name]["before_updating"] = _statistics(found.prior[name])
        elif found.levels is not None and name in found.levels:
            outputs[name]["fine_mesh"] = _statistics(found.levels[name])
    return _summary(review, limits, outputs) | {
        "system": found.system and {"name": found.system.limit.output} | _answer(found.system),
        "shares": {name: float(x) for name, x in shares.items()},
        "samples": found.result.samples,
        "failed_samples": len(found.result.failures),
        "seed": review.provenance["seed"],
    }


def _answer(x: Answer) -> dict[str, Any]:
    return {
        "probability": _plain(x.probability),
        "index": _plain(x.index),
        "target": x.limit.target,
        "verdict": x.verdict,
        "covers_mesh": x.covers_mesh,
        "method": x.method,
    }


def of_design(found: Design) -> dict[str, Any]:
    """The entry `"design"` of `summary.json`."""
    return {
        "name": found.name,
        "value": _plain(found.value),
        "enough": found.enough,
        "trials": [value for value, _ in found.trials],
        "values": found.values.tolist(),
        "indices": found.indices.tolist(),
    }


def deterministic_summary(review: Review) -> dict[str, Any]:
    """The contents of `summary.json` for a case in which nothing is random."""
    limits = [
        _criterion(review, x) | {"verdict": None, "is_exceeded": review.is_exceeded(x)}
        for x in review.limits
    ]
    outputs = {x: {"unit": review.units.of(x)} | _single_solves(review, x) for x in review.at_means}
    return _summary(review, limits, outputs) | {"samples": 0}


def _summary(review: Review, limits: list[Any], outputs: dict[str, Any]) -> dict[str, Any]:
    return {
        "format": "sfem-fenicsx summary",
        "format_version": SUMMARY_FORMAT,
        "limits": limits,
        "outputs": outputs,
        "error_budget": [[x.source, x.state, x.explanation] for x in error_budget(review)],
        "warnings": review.warnings,
        "versions": review.provenance["versions"],
    }


def _criterion(review: Review, limit: Limit) -> dict[str, Any]:
    unit = review.units.of(limit.output)
    return {"output": limit.output, **dict([side_and_level(limit)]), "unit": unit}


def _single_solves(review: Review, name: str) -> dict[str, Any]:
    found = {"at_means": review.at_means.get(name)}
    if design := review.design_values["outputs"]:
        found["with_partial_factors"] = design.get(name)
    return found


def text_of(found: Assessment) -> str:
    """The table of the answers."""
    review = Review.of_assessment(found, None)
    covered = "sampling alone. The mesh error is not known, so no target counts as met"
    covered = "sampling and the mesh" if review.covers_mesh else covered
    return f"{as_text(review.answer_rows())}\n\nThe intervals are at 95 %, and cover {covered}."


def _plain(x: Estimate) -> dict[str, float | None]:
    numbers = zip(("value", "low", "high"), (x, *(x.interval or (math.nan,) * 2)), strict=True)
    return {key: float(y) if math.isfinite(y) else None for key, y in numbers}


def _statistics(x: ScalarResult | MultilevelOutput) -> Any:
    quantiles = {f"{100 * q:g} %": _plain(x.quantile(q)) for q in (0.05, 0.5, 0.95)}
    return {"mean": _plain(x.mean), "std": _plain(x.std), "quantiles": quantiles}
