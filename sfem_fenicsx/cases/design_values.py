"""A case with its design values: its characteristic values under partial factors."""

import itertools
import math
from typing import Any

from sfem_fenicsx.cases import schema
from sfem_fenicsx.cases.mistakes import CaseError
from sfem_fenicsx.results.tables import Table
from sfem_fenicsx.runtime.formatting import number

_FACTOR_OF = {
    **{key: key for key in ("cohesion", "friction_angle", "unit_weight", "modulus")},
    "wall_friction": "friction_angle",
    "strength_ratio": "undrained_strength",
    **dict.fromkeys(("strength", "bond"), "reinforcement"),
    **dict.fromkeys(("load", "horizontal_load", "moment"), "load"),
    "pressure": "surcharge",
}
_MULTIPLIED = ("unit_weight", "load", "surcharge")
_MAY_RESIST = ("unit_weight", "surcharge")


class DesignValues:
    """Replaces each random value of a case, and applies its partial factors.

    Attributes:
        cases: The case with design values, in which nothing is random. A weight or a surcharge
            may hold the ground up, so further cases leave their factors out.
        rows: A table of the values that differ from the means.
    """

    def __init__(self, case: Any) -> None:
        self._factors, self._used = case.partial_factors, set[str]()
        self.rows: Table = [["key", "characteristic value", "partial factor", "design value"]]
        left_out: dict[str, Any] = {
            "partial_factors": None,
            "model_factors": [],
            "observations": [],
        }
        plain, given, rows = case.model_copy(update=left_out), self._factors, self.rows
        self.cases = [self._table(plain, "")]
        for key in sorted(given.model_fields_set - self._used):
            raise CaseError(f"partial_factors.{key}: The case has nothing that it applies to.")
        either_way = [key for key in _MAY_RESIST if (getattr(given, key) or 1.0) > 1]
        for count in range(len(either_way)):
            for keys in itertools.combinations(either_way, count + 1):
                self._factors, self.rows = given.model_copy(update=dict.fromkeys(keys, 1.0)), []
                self.cases.append(self._table(plain, ""))
        self.rows = rows

    def _table(self, table: schema.Table, prefix: str) -> Any:
        changes: dict[str, Any] = {}
        for key, value in table:
            if isinstance(value, schema.CrossCorrelation):
                changes[key] = None
            elif isinstance(value, schema.Variable | schema.Fitted | float):
                changes[key] = self._value(value, prefix + key, _factor_for(table, key, prefix))
            elif isinstance(value, schema.Table):
                changes[key] = self._table(value, f"{prefix}{key}.")
            elif isinstance(value, list) and all(isinstance(x, schema.Table) for x in value):
                changes[key] = [
                    self._table(x, f"{prefix}{key}[{k}].") for k, x in enumerate(value, start=1)
                ]
        return table.model_copy(update=changes)

    def _value(self, given: Any, place: str, name: str | None) -> Any:
        mean: Any = given if isinstance(given, float) else getattr(given, "mean", None)
        value: Any = getattr(given, "characteristic", None)
        resists = name is not None and name not in _MULTIPLIED
        if value is None and (mean is None or (resists and not _is_certain(given))):
            raise CaseError(
                f"{place}.characteristic: It is missing. Partial factors on a random strength or "
                "stiffness need its characteristic value, such as a cautious estimate of its mean."
            )
        value = design = mean if value is None else value
        factor = (name and getattr(self._factors, name)) or 1.0
        gradient = getattr(given, "gradient", 0.0)
        if name and (value or gradient):
            self._used.add(name)
            design = value / factor if resists else value * factor
            if name == "friction_angle":
                design = math.degrees(math.atan(math.tan(math.radians(value)) / factor))
        if design != mean:
            self.rows.append([place, number(value, 4), number(factor), number(design, 4)])
        if gradient:
            share = design / mean if mean else 1 / factor if resists else factor
            return schema.Statistics(mean=design, gradient=gradient * share)
        return design


def _is_certain(given: Any) -> bool:
    return isinstance(given, float) or given.is_certain()


def _factor_for(table: schema.Table, key: str, prefix: str) -> str | None:
    """The name of the partial factor on a key, if it has one."""
    if key == "cohesion" and not getattr(table, "friction_angle", None):
        return "undrained_strength"
    if prefix.startswith("line_loads") and key in _FACTOR_OF:
        return "surcharge"
    return _FACTOR_OF.get(key)
