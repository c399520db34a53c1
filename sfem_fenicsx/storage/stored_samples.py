"""Run stored samples again, to notice the changes that a fingerprint cannot show."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints
from sfem_fenicsx.studies.engine.batch import reason_of
from sfem_fenicsx.studies.engine.evaluator import Model
from sfem_fenicsx.studies.engine.scheduler import Scheduler

_TOLERANCE = 1e-4  # An iterative solver differs by less from one partition to another.
_OF_SCATTER = 3e-3  # of an output's deviation. A fit differs by less between processors.
ROUNDING = 1e-11  # of the largest output, below which an output may be zero in theory
_NUDGES = 1 + 1e-9 * np.arange(1, 5)
_FEWEST, _MOST = 8, 64  # samples that are run again where nothing is known to have changed


class Stored(ABC):
    """A checkpoint's samples on one mesh, with the study that is to extend them. Collective.

    Attributes:
        names: The scalar outputs'.
        values: Shape `(samples, outputs)`.
        sound: Whether each sample has been run with success.
        failed: The samples that count as failed.
    """

    names: list[str]
    values: Floats
    sound: Bools
    failed: Ints
    where = ""

    def __init__(self, scheduler: Scheduler, model: Model) -> None:
        self._scheduler, self._model = scheduler, model

    @property
    def count(self) -> int:
        """How many samples are stored."""
        return int(self.sound.sum()) + len(self.failed)

    @abstractmethod
    def solve(
        self, first: int, rows: Ints, block: int, nudge: float = 1.0
    ) -> tuple[Floats, dict[int, Exception]]:
        """The values of some rows of a block, with ξ times `nudge`, and the errors by sample."""

    def _alone(self, index: int, nudge: float = 1.0) -> Floats:
        """One sample's values in this group. They are NaN if it fails."""
        values, failures = self.solve(index, np.arange(1), 1, nudge)
        return values[0] * (np.nan if failures else 1.0)

    def rerun(self, chosen: Bools) -> tuple[Floats, dict[int, str]]:
        """Share out some samples, and return all `values` as they now are, and the failures."""
        size, now = self._model.block, np.full_like(self.values, np.nan)

        def work(block: int) -> tuple[Any, bool]:
            rows = np.flatnonzero(chosen[block * size : (block + 1) * size])
            values, failed = self.solve(block * size, rows, size)
            return (
                block * size + rows,
                values,
                {k: reason_of(x) for k, x in failed.items()},
            ), False

        pending: Ints = np.unique(np.flatnonzero(chosen) // size)
        failures: dict[int, str] = {}
        while len(pending):
            messages, pending = self._scheduler.round(pending, work)
            for indices, values, failed in (x for message in messages for x in message.values()):
                now[indices] = values
                failures |= failed
        return now, failures

    def first_differences(self) -> list[str]:
        """Run one sample in every group, and say what differs."""
        first = np.flatnonzero(self.sound)[:1]
        now = np.array([self._alone(index) for index in first.tolist()])
        return list(self._value_differences(first, now))

    def to_check(self, changed: list[str], path: Path) -> Iterator[Bools]:
        """The samples most likely to show a change; and then, if anything has changed, all."""
        sound, chosen = np.flatnonzero(self.sound), np.zeros_like(self.sound)
        if len(sound):
            # This comes at every restart, so it must not outweigh the work.
            order = np.append(_telling(self.values, sound), _spread(sound, 16))
            chosen[order[: np.clip(len(sound) // 10, _FEWEST, _MOST)]] = True
            yield chosen
        if changed:
            everything = self.sound.copy()
            everything[self.failed] = True
            if self._scheduler.comm.rank == 0:
                print(
                    f"Running the {self.count:,} samples{self.where} in {path} again, to see "
                    f"whether this change matters: {'; '.join(changed[:6])}.",
                    file=sys.stderr,
                    flush=True,
                )
            yield everything

    def differences(self, chosen: Bools, now: Floats, failures: dict[int, str]) -> Iterator[str]:
        """Say what the stored samples have that `rerun` has not given."""
        for index in sorted(set(failures) - set(self.failed.tolist()))[:1]:
            why = failures[index].rstrip(".")
            yield f"sample {index}{self.where} was taken as sound, but {why}"
        for index in [k for k in self.failed[chosen[self.failed]] if k not in failures][:1]:
            yield f"sample {index}{self.where} had failed, and now does not"
        solved = np.setdiff1d(np.flatnonzero(chosen & self.sound), list(failures))
        yield from self._value_differences(solved, now[solved])

    def _value_differences(self, indices: Ints, now: Floats) -> Iterator[str]:
        if not len(indices) or not self.names:
            return
        if np.isnan(now[0]).any():
            yield f"sample {indices[0]}{self.where} was solved, and now fails"
            return
        then, typical = self.values[indices], np.median(np.abs(self.values[self.sound]), axis=0)
        sizes = np.maximum(np.abs(then), np.abs(now))
        scatter = np.std(self.values[self.sound], axis=0)
        room = np.maximum(_TOLERANCE * (sizes + typical), _OF_SCATTER * np.minimum(scatter, sizes))
        unlike = np.abs(now - then) > room
        for k in np.flatnonzero(unlike.any(axis=0)).tolist():
            row = int(np.argmax(np.abs(now - then)[:, k] * unlike[:, k]))
            index, old, new = int(indices[row]), then[row, k], now[row, k]
            if sizes[row, k] > ROUNDING * max(typical.max(), sizes[row].max()) or not is_rounding(
                abs(new - old), lambda nudge, index=index, k=k: self._alone(index, nudge)[k]
            ):
                yield f"{self.names[k]!r} in sample {index}{self.where} ({old:.6g}, now {new:.6g})"


def is_rounding(gap: float, solve: Callable[..., Floats | float]) -> bool:
    """Whether a change in a tiny output is rounding, as in one that is zero in theory.

    Rounding jumps about, or stays as it is, when ξ is nudged. A true output moves, but hardly.
    """
    jitter = np.ptp([solve(nudge) for nudge in (1.0, *_NUDGES)], axis=0).max()
    return bool(jitter == 0 or gap <= 100 * jitter)


def _spread(indices: Ints, count: int) -> Ints:
    return indices[np.linspace(0, len(indices) - 1, min(count, len(indices))).astype(int)]


def _telling(values: Floats, sound: Ints) -> Ints:
    """Each output's extremes; then the samples next to the edge of a flat end, or to a jump."""
    columns, found = values[sound].T, []
    parts = [np.ones(len(sound), dtype=bool)] * bool(len(sound))
    for column in columns[: _MOST * len(parts)]:
        for flat in (column == column.min(), column == column.max()):
            parts += [flat, ~flat] * bool(1 < flat.sum() < len(flat))
    for part in parts[:_MOST]:
        for column in columns[:, part]:
            found += sound[part][[column.argmax(), column.argmin()]].tolist()
    for column in columns[: _MOST * (len(sound) > 9)]:
        order = np.argsort(column, kind="stable")
        gaps = np.diff(column[order])
        at = np.argmax(gaps / (np.convolve(gaps, np.ones(9), "same") + 1e-300))
        found += sound[order[at : at + 2]].tolist() * bool(gaps[at])
    return np.array(list(dict.fromkeys(found)), dtype=int)
