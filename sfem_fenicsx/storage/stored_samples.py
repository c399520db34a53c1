"""Solve a checkpoint's samples again, to find the changes that a fingerprint cannot show."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints

_TOLERANCE = 1e-4  # An iterative solver differs by less from one partition to another.
_OF_SCATTER = 3e-3  # of an output's deviation. A fit differs by less between processors.
ROUNDING = 1e-11  # of the largest output, below which an output may be zero in theory
_NUDGES = 1 + 1e-9 * np.arange(1, 5)
_FEWEST, _MOST = 8, 64  # samples that are run again where nothing is known to have changed


class StoredSamples(ABC):
    """A checkpoint's samples on one mesh, with the study that is to extend them. Collective.

    Attributes:
        names: The names of the scalar outputs.
        values: Shape `(samples, outputs)`.
        sound: Whether each sample has been run with success.
        failed: The samples that count as failed.
    """

    names: list[str]
    values: Floats
    sound: Bools
    failed: Ints
    where = ""

    @property
    def count(self) -> int:
        """How many samples are stored."""
        return int(self.sound.sum()) + len(self.failed)

    @abstractmethod
    def alone(self, index: int, nudge: float = 1.0) -> Floats:
        """Solve one sample in this group, with its ξ times `nudge`. It gives NaN if it fails."""

    @abstractmethod
    def rerun(self, chosen: Bools) -> tuple[Floats, dict[int, str]]:
        """Solve the chosen samples on all ranks, and return the new `values` and the failures."""

    def first_differences(self) -> list[str]:
        """Run one sample in every group, and say what differs."""
        first = np.flatnonzero(self.sound)[:1]
        now = np.array([self.alone(index) for index in first.tolist()])
        return list(self._value_differences(first, now))

    def to_check(self, everything: bool) -> Iterator[Bools]:
        """First the samples that are most likely to show a change, and then perhaps all."""
        sound, chosen = np.flatnonzero(self.sound), np.zeros_like(self.sound)
        if len(sound) and not (everything and len(sound) <= _FEWEST):
            # This runs at every restart, so it must cost much less than the study.
            order = np.append(_most_sensitive(self.values, sound), _spread(sound, 16))
            chosen[order[: np.clip(len(sound) // 10, _FEWEST, _MOST)]] = True
            yield chosen
        if everything:
            yield self.sound | np.isin(np.arange(len(chosen)), self.failed)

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
                abs(new - old), lambda nudge, index=index, k=k: self.alone(index, nudge)[k]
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


def _most_sensitive(values: Floats, sound: Ints) -> Ints:
    """The samples with the extreme outputs, and those beside a plateau or a discontinuity."""
    columns, found = values[sound].T, []
    parts = [np.ones(len(sound), dtype=bool)]
    for column in columns[:_MOST]:
        for flat in (column == column.min(), column == column.max()):
            if 1 < flat.sum() < len(flat):
                parts += [flat, ~flat]
    for part in parts[:_MOST]:
        for column in columns[:, part]:
            found += sound[part][[column.argmax(), column.argmin()]].tolist()
    for column in columns[:_MOST] if len(sound) > 9 else ():
        order = np.argsort(column, kind="stable")
        gaps = np.diff(column[order])
        at = np.argmax(gaps / (np.convolve(gaps, np.ones(9), "same") + 1e-300))
        if gaps[at]:
            found += sound[order[at : at + 2]].tolist()
    return np.array(list(dict.fromkeys(found)), dtype=int)
