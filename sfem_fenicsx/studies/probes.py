"""Run stored samples again, to notice the changes that a fingerprint cannot show."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints
from sfem_fenicsx.studies.checkpoints import Checkpoint
from sfem_fenicsx.studies.fingerprint import Fingerprint
from sfem_fenicsx.studies.identity import Findings, Identity
from sfem_fenicsx.studies.scheduler import Scheduler

TOLERANCE = 1e-4  # An iterative solver differs by less from one partition to another.
ROUNDING = 1e-11  # of the largest output, below which an output may be zero in theory
_NUDGES = 1 + 1e-9 * np.arange(1, 5)
_MOST = 64  # samples of each kind
_SECONDS = 30.0  # of a file's work that is done again, where its fingerprint is of no help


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

    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler

    @abstractmethod
    def rerun(self, chosen: Bools) -> tuple[Floats, dict[int, str]]:
        """Share out some samples, and return all `values` as they now are, and the failures."""

    @abstractmethod
    def solve(self, index: int, nudge: float) -> Floats:
        """A sample's values in this group, with ξ times `nudge`. They are NaN if it fails."""

    def first_differences(self) -> list[str]:
        """Run one sample in every group, and say what differs."""
        first = np.flatnonzero(self.sound)[:1]
        now = np.array([self.solve(index, 1.0) for index in first.tolist()])
        return list(self._value_differences(first, now)) if len(first) else []

    def require_same(self, checkpoint: Checkpoint, identity: Identity, stored: Fingerprint) -> None:
        """Refuse the checkpoint if the callables, or the samples that are run again, differ."""
        if not (self.sound.any() or len(self.failed)):
            return
        with self._scheduler.together():
            found = self.first_differences()
        findings = identity.compare(stored)
        with self._scheduler.together():
            checkpoint.refuse(findings.changed + findings.unsettled * bool(found) + found)
        for chosen in self._rounds(findings, checkpoint):
            rerun = self.rerun(chosen)
            with self._scheduler.together():
                if found := list(self.differences(chosen, *rerun)):
                    checkpoint.refuse(findings.unsettled + found)

    def _rounds(self, findings: Findings, checkpoint: Checkpoint) -> Iterator[Bools]:
        """The samples to run again, the telling ones first."""
        sound, chosen = np.flatnonzero(self.sound), np.zeros_like(self.sound)
        if findings.unknown or findings.unsettled:
            chosen[_telling(self.values, sound)[:_MOST]] = True
            share = max(0.02, findings.unknown * _SECONDS / max(checkpoint.seconds, _SECONDS))
            chosen[_spread(sound, max(_MOST, int(share * len(sound))))] = True
            chosen[_spread(self.failed, _MOST)] = True
        elif findings.unseen:  # This comes at every restart, so it must not outweigh the work.
            order = np.append(_telling(self.values, sound), _spread(sound, 16))
            chosen[order[: np.clip(len(sound) // 10, 4, _MOST)]] = True
        if chosen.any():
            yield chosen
        if findings.unsettled:
            everything = self.sound.copy()
            everything[self.failed] = True
            if self._scheduler.comm.rank == 0:
                print(
                    f"Running the {everything.sum():,} samples{self.where} in {checkpoint.path} "
                    f"again, to see whether this change matters: {'; '.join(findings.unsettled)}.",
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
        unlike = np.abs(now - then) > TOLERANCE * (sizes + typical)
        for k in np.flatnonzero(unlike.any(axis=0)).tolist():
            row = int(np.argmax(np.abs(now - then)[:, k] * unlike[:, k]))
            index, old, new = int(indices[row]), then[row, k], now[row, k]
            if sizes[row, k] > ROUNDING * max(typical.max(), sizes[row].max()) or not is_rounding(
                abs(new - old), lambda nudge, index=index, k=k: self.solve(index, nudge)[k]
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
