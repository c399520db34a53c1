"""Write docs/case-keys.md from the docstrings of the case file's tables."""

import inspect
import json
import re
import typing
from pathlib import Path

from sfem_fenicsx.cases import schema
from sfem_fenicsx.cases.kinds import KINDS
from sfem_fenicsx.cases.kinds.base import Kind
from sfem_fenicsx.cases.kinds.collapse import Collapse
from sfem_fenicsx.cases.kinds.collapse_tables import PlasticLayer
from sfem_fenicsx.cases.observations import Observation

PATH = Path(__file__).parents[1] / "docs" / "case-keys.md"
HEAD = """# Keys of a case file

Look up any key here. [Case files](cases.md) explains how they work together. The units are metres,
kN, kPa, kN/m³, degrees and m/s. This page is written by `python scripts/case_keys.py`.
"""
HEADINGS = {
    Kind: "Every case",
    schema.Ground: "`[ground]`",
    schema.Layer: "`[[layers]]`",
    schema.Variable: "A random load or level",
    schema.Statistics: "A random property",
    schema.Scales: "`scale_of_fluctuation`",
    schema.CrossCorrelation: "`cross_correlation`",
    schema.Fitted: "A property from soundings",
    schema.Sounding: "Each of `soundings`",
    schema.Map: "`[map]`",
    schema.Footing: "`[[footings]]`",
    schema.Limit: "`[[limits]]`",
    schema.System: "`[system]`",
    schema.ModelFactor: "`[[model_factors]]`",
    Observation: "`[[observations]]`",
    schema.PartialFactors: "`[partial_factors]`",
    schema.Accuracy: "`[accuracy]`",
    PlasticLayer: "A layer that may collapse",
    Collapse: "A slope, a bearing capacity, a wall or a dike",
}
RANDOM = (schema.Statistics, schema.ModelFactor)


def types_in(annotation: object) -> list[object]:
    """A type, and all those that it is made of."""
    return [annotation, *(x for part in typing.get_args(annotation) for x in types_in(part))]


def rows(table: type[schema.Table], skipped: set[str], prefix: str = "") -> list[str]:
    """The rows of a table's keys, and of the tables in it that have no heading of their own."""
    text = "\n".join(inspect.cleandoc(x.__doc__) for x in reversed(table.__mro__[:-2]))
    meanings = dict(re.findall(r"^    (\w+): (.*(?:\n {8}.*)*)", text, re.M))
    found = []
    for key, field in table.model_fields.items():
        parts = types_in(field.annotation)
        if key not in skipped:
            meaning = " ".join(meanings[key].split())
            literals = (typing.get_args(x) for x in parts if typing.get_origin(x) is typing.Literal)
            if len(choices := next(literals, ())) > 1:
                meaning += " Choices: " + ", ".join(f"`{json.dumps(x)}`" for x in choices) + "."
            has_default = isinstance(field.default, bool | int | float | str | list)
            default = f"`{json.dumps(field.default)}`" if has_default else ""
            shown = (
                "needed" if field.is_required() else default.replace('`""`', "").replace("`[]`", "")
            )
            found.append(f"| `{prefix}{key}` | {shown} | {meaning} |")
        for inner in (x for x in parts if isinstance(x, type) and issubclass(x, schema.Table)):
            if inner not in HEADINGS:
                found += rows(inner, listed(inner), f"{prefix}{key}.")
    return found


def listed(table: type) -> set[str]:
    """The keys that a table inherits from those with a heading."""
    bases = [base for base in table.__mro__[1:] if base in HEADINGS]
    return {key for base in bases for key in base.model_fields} - set(
        inspect.get_annotations(table)
    )


def page() -> str:
    """The whole page."""
    text = HEAD
    for table, heading in (HEADINGS | {x: f'`kind = "{n}"`' for n, x in KINDS.items()}).items():
        more = " It also takes the keys of a random load." if table in RANDOM else ""
        text += f"\n## {heading}\n\n{table.__doc__.splitlines()[0]}{more}\n\n"
        text += "\n".join(
            ["| key | default | meaning |", "|---|---|---|", *rows(table, listed(table))]
        )
        text += "\n"
    return text


if __name__ == "__main__":
    PATH.write_text(page(), encoding="utf-8")
