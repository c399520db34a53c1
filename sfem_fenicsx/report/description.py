"""A study's ground, loads, inputs and fits, as HTML or as text.

A portrait has `"inputs"`, each in words by its name, and for a soil model a `"model"`.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from sfem_fenicsx.report.drawing import literal
from sfem_fenicsx.report.markup import image, table, tag
from sfem_fenicsx.runtime.formatting import Units


class Page:
    """The parts of a page that tell what was studied.

    Args:
        portrait: As a result's provenance has it. Files of format 1 have none.
        units: As for `write_report`.

    Attributes:
        model: The soil model's part, which may be empty.
        inputs: Each input's.
        units: The checked units.
    """

    def __init__(self, portrait: Mapping[str, Any] | None, units: Any) -> None:
        self.model: Mapping[str, Any] = (portrait or {}).get("model") or {}
        self.inputs: Mapping[str, Any] = (portrait or {}).get(
            "inputs", self.model.get("inputs", {})
        )
        self._of_problem = portrait or {}
        self.units = Units(units, self.model.get("dimensions", {}))

    @property
    def warnings(self) -> list[str]:
        """Those that were given while the ground, the inputs and the model were made."""
        parts = (*self.inputs.values(), self.model, self._of_problem)
        return [text for part in parts for text in part.get("warnings", ())]

    def text(self, text: str) -> str:
        """A model's text with its units, and with each input's distribution."""
        for name, words in self.model.get("inputs", {}).items():
            text = text.replace(f"⟦{name}⟧", self.units.filled(words["distribution"], name))
        return self.units.filled(text)

    def figure(self) -> Any:
        """The drawing of the ground."""
        from sfem_fenicsx.report.ground_drawing import (
            sketch,  # Matplotlib takes half a second to import.
        )

        soundings = [row for words in self.inputs.values() for row in words.get("soundings", ())]
        return sketch(self.model["drawing"], soundings, self.units)

    def ground(self) -> Iterator[str]:
        """The drawing, with the model's name."""
        if self.model:
            yield tag("p", self.text(self.model["summary"]))
            yield image(self.figure(), "The ground, with its layers, supports and loads")

    def tables(self) -> list[list[list[str]]]:
        """The layers, the loads and the boundaries, and the random inputs."""
        found = [
            [[self.text(cell) for cell in row] for row in self.model.get(key, ())]
            for key in ("layers", "facts")
        ]
        rows = [["random input", "distribution", "variation"]]
        for name, words in self.inputs.items():
            rows.append(
                [name, *(self.units.filled(words[k], name) for k in ("distribution", "variation"))]
            )
        return [rows for rows in (*found, rows) if len(rows) > 1]

    def fits(self) -> Iterator[str]:
        """A table and a picture of each field that comes from a fit."""
        for name, words in self.inputs.items():
            if fit := words.get("fit"):
                yield tag("h3", name)
                rows = [[self.units.filled(cell, name) for cell in row] for row in fit["rows"]]
                yield table(rows, headed=False)
                yield image(self._fit_figure(name, fit), f"The readings of {name}, and their fit")

    def _fit_figure(self, name: str, fit: Mapping[str, Any]) -> Any:
        from matplotlib.figure import Figure

        figure = Figure((11, 3.8), layout="constrained")
        profile, variogram = figure.subplots(1, 2)
        length = literal(f" ({unit})" if (unit := self.units.of_dimension("length")) else "")
        heights, low, middle, high = np.transpose(fit["trend"])
        profile.fill_betweenx(heights, low, high, color="C1", alpha=0.2, lw=0, label="middle 90 %")
        profile.plot(*np.transpose(fit["readings"]), ".", markersize=3, label="readings")
        profile.plot(middle, heights, color="C1", label="trend")
        profile.set(xlabel=literal(self.units.label(name)), ylabel="height" + length)
        profile.legend()
        for points, style, label in zip(
            fit["variogram"], ("o", "-"), ("readings", "model"), strict=False
        ):
            variogram.plot(*np.transpose(points), style, label=label)
        variogram.set(xlabel="vertical distance" + length, ylabel="semivariance", ylim=(0, None))
        if fit["variogram"]:
            variogram.legend()
        return figure

    def plain(self) -> str:
        """The same for a terminal."""
        lines = [self.text(self.model["summary"])]
        for headings, *rows in self.tables():
            lines.append("")
            for name, *cells in rows:
                labels = [f"{x}: " * (headings[0] == "layer") for x in headings[1:]]
                lines += [name, *(f"    {a}{b}" for a, b in zip(labels, cells, strict=True))]
        return "\n".join(lines)

    def notebook(self) -> str:
        """What Jupyter shows of a ground or a model."""
        return "\n".join([*self.ground(), *map(table, self.tables())])
