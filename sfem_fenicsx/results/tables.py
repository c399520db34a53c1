"""A result's numbers as rows of text, for the terminal and for the report."""

import math
from collections.abc import Mapping, Sequence

from sfem_fenicsx.probability.estimators.estimates import Estimate
from sfem_fenicsx.results.series import SeriesResult
from sfem_fenicsx.results.statistics import FieldResult, ScalarResult

Table = list[list[str]]
"""A row of headings, and then the rows."""


def tables(results: Mapping[str, ScalarResult | SeriesResult | FieldResult]) -> list[Table]:
    """The moments and quantiles of the scalars and of a few entries, and the fields' hot spots."""
    outputs: dict[str, ScalarResult | FieldResult] = {}
    for name, result in results.items():
        if isinstance(result, SeriesResult):
            outputs |= {entry.name: entry for entry in result._entries()}
        else:
            outputs[name] = result
    moments = [["output", "mean ± standard error", "std ± standard error", "skewness", "kurtosis"]]
    intervals = [["moment (95 % interval)", "mean", "std"]]
    quantiles = [["quantile (95 % interval)", "5 %", "50 %", "95 %"]]
    fields = [["field", "largest std", "at", "mean there ± standard error"]]
    for name, output in outputs.items():
        if isinstance(output, FieldResult):
            spot = output._hot_spot
            where = f"({', '.join(f'{x:.8g}' for x in spot['point'].round(12) + 0.0)})"
            where += "" if spot["component"] is None else f", component {spot['component']}"
            fields.append(
                [name, f"{spot['std']:.4g}", where, plus_minus(spot["mean"], spot["error"])]
            )
            continue
        spread = (output.kurtosis - 1) / len(output._ordered) if output.std else 0.0
        error = output.std * math.sqrt(abs(spread)) / 2
        moments.append(
            [
                name,
                plus_minus(output.mean, output.standard_error),
                plus_minus(output.std, error),
                *(f"{shape:.2f}" for shape in (output.skewness, output.kurtosis)),
            ]
        )
        intervals.append(
            [
                name,
                bracketed(output.mean, 3 * output.standard_error),
                bracketed(output.std, 3 * error),
            ]
        )
        quantiles.append(
            [name, *(bracketed(output.quantile(q), output.std) for q in (0.05, 0.5, 0.95))]
        )
    remarks = {name: output._remark() for name, output in outputs.items()}
    found = moments, with_remarks(intervals, remarks), quantiles, with_remarks(fields, remarks)
    return [table for table in found if len(table) > 1]


def with_remarks(table: Table, remarks: Mapping[str, str]) -> Table:
    """The table with a last column of remarks on its outputs, if there are any."""
    column = [remarks[row[0]] for row in table[1:]]
    if not any(column):
        return table
    return [[*row, text] for row, text in zip(table, ["remark", *column], strict=True)]


def _digits(value: float, resolution: float, least: int) -> int:
    """The significant digits of `value` that show two digits of `resolution`."""
    if not (0 < resolution < math.inf and 0 < abs(value) < math.inf):
        return 6
    ahead = math.floor(math.log10(abs(value))) - math.floor(math.log10(resolution))
    return min(max(ahead + 2, least), 15)


def rounded(value: float, error: float) -> str:
    """A number to the digits that its error leaves."""
    return f"{value:.{_digits(value, error, 2)}g}"


def plus_minus(value: float, error: float) -> str:
    """A rounded number with its error, as "1.23 ± 0.04"."""
    return f"{rounded(value, error)} ± {error:.2g}"


def bracketed(estimate: Estimate, scale: float) -> str:
    """An estimate and its interval, with enough digits to resolve a tenth of `scale`."""
    digits = _digits(estimate, scale / 3, 3)
    lower, upper = estimate.interval or (math.nan, math.nan)
    return f"{estimate:.{digits}g} ({lower:.{digits}g} to {upper:.{digits}g})"


def as_text(table: Sequence[Sequence[str]]) -> str:
    """A table in aligned columns."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    rows = [table[0], ["-" * width for width in widths], *table[1:]]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
