"""A study's ground, loads and inputs as tables, from the plain data that its result stores."""

from collections.abc import Mapping
from typing import Any

from sfem_fenicsx.report.units import Units
from sfem_fenicsx.results.tables import Table


class Description:
    """Fills the stored description of a study with units.

    Args:
        stored: Has the `"inputs"` by name, and for a soil model the `"model"`. A file of format 1
            has none.
        units: As for `Result.write_report`.

    Attributes:
        model: The soil model's part, which may be empty.
        inputs: The part of each random input.
        warnings: The warnings from making the ground, the inputs and the model.
        summary: The model and its mesh, in two sentences.
        left_out: The effects that the model ignores.
    """

    def __init__(self, stored: Mapping[str, Any] | None, units: Mapping[str, str] | None) -> None:
        stored = stored or {}
        self.model: Mapping[str, Any] = stored.get("model") or {}
        self.inputs: Mapping[str, Any] = stored.get("inputs", self.model.get("inputs", {}))
        self.units = Units(units, self.model.get("dimensions", {}))
        parts = (*self.inputs.values(), self.model, stored)
        self.warnings = [text for part in parts for text in part.get("warnings", ())]
        self.summary = self.units.filled(self.model.get("summary", ""))
        self.left_out = self.model.get("left out", "")

    def tables(self) -> list[Table]:
        """The layers, the loads and boundaries, and any random inputs that those do not show."""
        unshown = dict(self.inputs)

        def filled(text: str) -> str:
            for name, parts in self.model["inputs"].items():
                if f"⟦{name}⟧" in text:
                    whole = f"{parts['distribution']}; {parts['variation']}"
                    shown = self.units.filled(whole, name) if unshown.pop(name, None) else name
                    text = text.replace(f"⟦{name}⟧", shown)
            return self.units.filled(text)

        found = [
            [list(map(filled, row)) for row in self.model.get(k, ())] for k in ("layers", "facts")
        ]
        found.append([["random input", "distribution", "variation"]])
        for name, parts in unshown.items():
            found[-1].append([name, *(self.units.filled(parts[k], name) for k in found[-1][0][1:])])
        return [rows for rows in found if len(rows) > 1]

    def __str__(self) -> str:
        lines = [self.summary]
        for headings, *rows in self.tables():
            lines.append("")
            labels = [f"{x}: " if headings[0] == "layer" else "" for x in headings[1:]]
            for name, *cells in rows:
                lines += [name, *(f"    {a}{b}" for a, b in zip(labels, cells, strict=True))]
        return "\n".join(lines)
