"""What has been measured on site, or seen to hold."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import finite, positive

OBSERVED = "observation "
"""How the name of an observation's own scalar starts."""


@dataclass(frozen=True, eq=False)
class Observation:
    """A measurement of an output with its error, or a bound that the output was seen to keep.

    The errors of several measurements are taken as normal and independent.

    Args:
        output: A scalar output, or the name of one of the study's outputs.
        value: The measured value.
        std: The standard deviation of its error. It must cover what the model cannot represent, as
            well as the instrument's error.
        above: The output was above this level, as the factor of safety of a slope that stood.
        below: The output was below this level.
        at: The time of the observation, if the output is a `History`.
    """

    output: Any
    _: KW_ONLY
    value: float | None = None
    std: float | None = None
    above: float | None = None
    below: float | None = None
    at: float | None = None

    def __post_init__(self) -> None:
        given = [key for key in ("value", "above", "below") if getattr(self, key) is not None]
        if len(given) != 1:
            raise errors.ValueError(
                "An Observation needs exactly one of value=, above= and below=, but got "
                f"{' and '.join(given) or 'none'}. For a range, give two observations."
            )
        if (self.std is None) != (self.value is None):
            raise errors.ValueError(
                "A measured value= needs the std= of its error, and above= or below= takes none."
            )
        for key in (*given, *(["at"] if self.at is not None else [])):
            finite(key, getattr(self, key))
        if self.std is not None:
            positive("std", self.std)


def kind_and_level(observation: Observation) -> tuple[str, float]:
    """`"value"`, `"above"` or `"below"`, and its number."""
    key = next(k for k in ("value", "above", "below") if getattr(observation, k) is not None)
    return key, float(getattr(observation, key))
