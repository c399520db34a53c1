"""How well samples agree with the observations."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from sfem_fenicsx.outputs.requests import History
from sfem_fenicsx.results.observations import OBSERVED, Observation, kind_and_level
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.formatting import counted, number

MOST_OBSERVATIONS = 2000

CONTRADICTION = 1e-5
"""Observations that the model gives a smaller probability than this contradict it."""

_SURPRISE = 1e-3


class Likelihood:
    """The observations, as functions of a table with a row for each sample.

    The table's first columns are the observed outputs. A sample that cannot be solved has NaN.

    Attributes:
        outputs: The observed scalar outputs, by their labels.
        measured: The columns of the measurements.
        bounded: The columns of the outputs that were seen to keep a bound.
        descriptions: Each observation as plain data.
    """

    def __init__(self, observations: Any, outputs: Mapping[str, Any]) -> None:
        given = checked_observations(observations)
        self.outputs: dict[str, Any] = {}
        self.descriptions: list[dict[str, Any]] = []
        for k, observation in enumerate(given, start=1):
            output, name, time = observed_output(observation, outputs)
            self.outputs[f"{OBSERVED}{k}"] = output
            kind, level = kind_and_level(observation)
            std = observation.std and float(observation.std)
            self.descriptions.append({"output": name, "at": time, kind: level, "std": std})
        kinds, levels = zip(*map(kind_and_level, given), strict=True)
        is_measured = np.equal(kinds, "value")
        self.measured, self.bounded = np.flatnonzero(is_measured), np.flatnonzero(~is_measured)
        self._levels, self._signs = np.array(levels), np.where(np.equal(kinds, "above"), 1, -1)
        self._stds = np.array([x.std for x in given if x.std is not None], dtype=float)

    def residuals(self, table: Floats) -> Floats:
        """Each predicted value less the measured one, in standard deviations of its error."""
        return (table[..., self.measured] - self._levels[self.measured]) / self._stds

    def scaled(self, jacobian: Floats, rows: Any) -> Floats:
        """The gradients of some measurements' `residuals`, from those of their outputs."""
        return jacobian / self._stds[rows, None]

    def logarithm(self, table: Floats) -> Floats:
        """The logarithm of the measurements' likelihood, up to a constant."""
        misfit = np.square(self.residuals(table)).sum(axis=-1)
        return np.where(np.isfinite(table).all(axis=-1), -misfit / 2, -np.inf)

    def margins(self, table: Floats) -> Floats:
        """How far each bounded output lies on the side on which it was seen."""
        return (self._signs * (table[:, : len(self._levels)] - self._levels))[:, self.bounded]

    def require_agreement(self, misfit: float, table: Floats, *, is_final: bool = True) -> None:
        """Judge the χ² of the measurements. The `table` shows which of them is missed most."""
        count = len(self.measured)
        chance = special.chdtrc(count, max(misfit, 0.0)) if count else 1.0
        if chance >= (_SURPRISE if is_final else CONTRADICTION):
            return
        worst = self.measured[np.argmax(np.abs(np.nanmedian(self.residuals(table), axis=0)))]
        cause = (
            f"The misfit χ² is {number(misfit)}{'' if is_final else ' or more'} for "
            f"{counted(count, 'measurement')}, and the worst is {self.in_words(worst, table)}. "
            "Check the readings' units and signs, and the soil's statistics. A reading's std must "
            "also cover what the model leaves out."
        )
        if chance < CONTRADICTION:
            raise errors.SearchError(f"The observations contradict the model. {cause}")
        notices.warn(f"The observations are unlikely under the model. {cause}")

    def in_words(self, column: int, table: Floats) -> str:
        """One observation, and the median of what the samples give for it."""
        own = self.descriptions[column]
        kind = next(key for key in ("value", "above", "below") if key in own)
        name = own["output"] or f"observation {column + 1}"
        when = "" if own["at"] is None else f" at the time {own['at']:g}"
        seen = f"{'=' if kind == 'value' else kind} {number(own[kind], 4)}"
        return (
            f"{name}{when} {seen}, where the model gives {number(np.nanmedian(table[:, column]))}"
        )


def checked_observations(observations: Any) -> list[Observation]:
    """The argument `observations`, as a list."""
    given = [observations] if isinstance(observations, Observation) else observations
    if not isinstance(given, Sequence) or not all(isinstance(x, Observation) for x in given):
        raise errors.TypeError(
            'observations must be a list, as [Observation("settlement", value=0.03, std=0.002)].'
        )
    if not 0 < len(given) <= MOST_OBSERVATIONS:
        raise errors.ValueError(
            f"Give from 1 to {MOST_OBSERVATIONS:,} observations, but got {len(given):,}. Readings "
            "that are close in time share their error, so a few of them say as much as all."
        )
    return list(given)


def observed_output(
    observation: Observation, outputs: Mapping[str, Any]
) -> tuple[Any, str | None, float | None]:
    """The observed scalar, the name of the output that it is or comes from, and its time."""
    output, time = observation.output, observation.at
    if isinstance(output, str):
        if output not in outputs:
            raise errors.ValueError(
                f"An observation names {output!r}, but the outputs are {list(outputs)}."
            )
        output = outputs[output]
    if isinstance(output, History) != (time is not None):
        raise errors.ValueError(
            "An observation of a History needs its time, at=, and that of a scalar takes none."
        )
    scalar = output if time is None else output.at(time)
    if hasattr(scalar, "time") and isinstance(getattr(scalar, "output", None), History):
        output, time = scalar.output, scalar.time
    return scalar, next((name for name, x in outputs.items() if x is output), None), time
