"""Numbers with sensible digits, and their units.

A portrait's text names a unit by its dimension, as "2 ⟨length⟩", and a random input as "⟦name⟧".
"""

import math
import re
from collections.abc import Mapping
from typing import Any

from sfem_fenicsx.runtime import errors

_BASE = ("length", "force", "time")
_DERIVED = {
    "pressure": "{force}/{length}²",
    "line force": "{force}/{length}",
    "moment": "{force}·{length}",
    "line moment": "{force}·{length}/{length}",
    "unit weight": "{force}/{length}³",
    "storage": "{length}²/{force}",
    "conductivity": "{length}/{time}",
    "flow": "{length}³/{time}",
    "line flow": "{length}³/{time}/{length}",
    "area": "{length}²",
    "angle": "°",
}


def number(value: float, digits: int = 3) -> str:
    """As 40,000, 0.0549 or 1.2e−5."""
    if not math.isfinite(value):
        return "unknown" if math.isnan(value) else "∞" if value > 0 else "−∞"
    rounded = float(f"{value:.{digits}g}") + 0.0
    is_plain = rounded == 0 or 1e-4 <= abs(rounded) < 1e9
    text = (
        f"{rounded:,.12g}" if is_plain else re.sub(r"e\+?(-?)0?", r"e\1", f"{rounded:.{digits}g}")
    )
    return text.replace("-", "−")


def percent(share: float, digits: int = 2) -> str:
    """As 7.1 %."""
    return f"{number(100 * share, digits)} %"


def given(value: float, dimension: str) -> str:
    """A number that the user gave, with its dimension."""
    return number(value, 6) + f" ⟨{dimension}⟩" * bool(dimension)


class Units:
    """The units of a report.

    Args:
        units: By dimension, as `{"length": "m", "force": "kN"}`, or by an input's or output's name.
        dimensions: Those of the inputs and the outputs, by name.

    Attributes:
        are_stated: Whether there are any.
    """

    def __init__(self, units: Any, dimensions: Mapping[str, str]) -> None:
        units = {} if units is None else units
        if not isinstance(units, Mapping) or not all(isinstance(x, str) for x in units.values()):
            raise errors.TypeError(
                'units must map dimensions or names to text, as {"length": "m", "force": "kN"}.'
            )
        self._dimensions, self._given, self.are_stated = dimensions, dict(units), bool(units)

    def of_dimension(self, dimension: str) -> str:
        """A dimension's unit, or nothing where that is not stated."""
        if dimension in self._given:
            return self._given[dimension]
        pattern = _DERIVED.get(dimension, "")
        is_known = all(base in self._given for base in _BASE if base in pattern)
        return pattern.format(**{base: self._given.get(base) for base in _BASE}) * is_known

    def of(self, name: str) -> str:
        """That of an input or an output."""
        return self._given.get(name) or self.of_dimension(self._dimensions.get(name, ""))

    def label(self, name: str) -> str:
        """The name, with its unit in brackets."""
        return f"{name} ({unit})" if (unit := self.of(name)) else name

    def filled(self, text: str, name: str = "") -> str:
        """A portrait's text with its units. `name` is that of the input whose unit is ⟨own⟩."""

        def unit(match: re.Match[str]) -> str:
            found = self.of(name) if match[1] == "own" else self.of_dimension(match[1])
            return " " * (found not in ("", "°")) + found

        return re.sub(f" ⟨({'|'.join(['own', *_BASE, *_DERIVED])})⟩", unit, text)
