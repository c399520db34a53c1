"""The units of a report, from the base units that the user states."""

import re
from collections.abc import Mapping

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.formatting import number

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


class Units:
    """Gives the unit of a dimension, an input or an output. An unknown unit is empty.

    Args:
        units: Units by dimension, as `{"length": "m", "force": "kN"}`, or by name.
        dimensions: The dimension of each input and output, by name.
    """

    def __init__(self, units: Mapping[str, str] | None, dimensions: Mapping[str, str]) -> None:
        units = {} if units is None else units
        if not isinstance(units, Mapping) or not all(isinstance(x, str) for x in units.values()):
            raise errors.TypeError(
                'units must map dimensions or names to text, as {"length": "m", "force": "kN"}.'
            )
        self._dimensions, self._given, self.are_stated = dimensions, dict(units), bool(units)

    def of_dimension(self, dimension: str) -> str:
        """The unit of a dimension, such as `"pressure"`."""
        if dimension in self._given:
            return self._given[dimension]
        pattern = _DERIVED.get(dimension, "")
        if any(base not in self._given for base in _BASE if base in pattern):
            return ""
        return pattern.format_map(self._given)

    def of(self, name: str) -> str:
        """The unit of an input or an output."""
        return self._given.get(name) or self.of_dimension(self._dimensions.get(name, ""))

    def label(self, name: str, dimension: str | None = None) -> str:
        """A name, with its unit or that of a given dimension in brackets."""
        unit = self.of(name) if dimension is None else self.of_dimension(dimension)
        return f"{name} ({unit})" if unit else name

    def quantity(self, value: float, name: str, digits: int = 3) -> str:
        """A value of an input or an output, with its unit."""
        return self.filled(f"{number(value, digits)} ⟨own⟩", name)

    def filled(self, text: str, name: str = "") -> str:
        """Replace each ⟨dimension⟩ in a text by its unit, and ⟨own⟩ by the unit of `name`."""

        def unit(match: re.Match[str]) -> str:
            found = self.of(name) if match[1] == "own" else self.of_dimension(match[1])
            return found if found in ("", "°") else f" {found}"

        return re.sub(f" ⟨({'|'.join(['own', *_BASE, *_DERIVED])})⟩", unit, text)
