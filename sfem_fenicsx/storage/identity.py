"""The one test of whether a checkpoint belongs to a study.

The study's numbers must agree with the file's, within a tolerance: the seed, the mesh, the inputs'
realisations, the forms, and the numbers that its callables hold. Some stored samples are then
solved again, and must agree too. If a hash of code differs, as after an edit or an upgrade, all
stored samples are solved again.
"""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, Protocol

from mpi4py import MPI

from sfem_fenicsx.runtime.versions import __version__
from sfem_fenicsx.storage.captured import CODE, LITERAL, facts_of
from sfem_fenicsx.storage.checkpoints import Checkpoint
from sfem_fenicsx.storage.fingerprints import LOOSE, PARAMETER, TOLERANCE, Fingerprint, differences
from sfem_fenicsx.storage.stored_samples import StoredSamples

_CAPTURED, _WRITTEN, _RANKS = "captured", "written", "ranks"


class Study(Protocol):
    """What the test needs of a running study. The engine's `Scheduler` provides it."""

    comm: MPI.Intracomm
    fingerprint: Fingerprint

    @property
    def layout(self) -> str: ...
    def raise_on_all_ranks(self) -> AbstractContextManager[None]: ...
    def functions(self) -> dict[str, Callable[..., Any]]: ...
    def writable_facts(self) -> Fingerprint: ...


class Identity:
    """The facts that identify a study, recorded before its first sample. Collective.

    A value that the samples themselves change is state, and is left out of the facts.
    """

    def __init__(self, study: Study, settings: dict[str, str]) -> None:
        self._study, self._functions = study, study.functions()
        self._has_callables = bool(study.writable_facts())
        self._start = self._captured(study.fingerprint)
        facts = settings | study.fingerprint
        self._declared = {key: x for key, x in facts.items() if not self._is_captured(key, x)}
        self._written: set[str] = set()

    def _is_captured(self, key: str, fact: Any) -> bool:
        """Whether a fact is a hash, or a parameter that a callable may write."""
        return str(fact).startswith("#") or (key.startswith(PARAMETER) and self._has_callables)

    def _captured(self, fingerprint: Fingerprint) -> Fingerprint:
        """This rank's hashes of code, and the values that the user's functions can read."""
        facts = {key: x for key, x in fingerprint.items() if self._is_captured(key, x)}
        for label, function in self._functions.items():
            facts |= {label + way: x for way, x in facts_of(function).items()}
        return facts | {"the release": f"v{__version__}"}

    def _note_writes(self) -> None:
        """Mark every value that has changed since the start, on any rank, as state."""
        if self._functions:
            start, now = self._start, self._captured(self._study.writable_facts())
            changed = {key for key in now if key in start and now[key] != start[key]}
            self._written |= self._study.comm.allreduce(changed, set.union)

    def _without_state(self, facts: Fingerprint) -> Fingerprint:
        parts = tuple(key + step for key in self._written for step in ".[")
        return {k: x for k, x in facts.items() if not (k in self._written or k.startswith(parts))}

    def fingerprint(self) -> Fingerprint:
        """The fingerprint that a checkpoint stores."""
        self._note_writes()
        captured = self._study.comm.bcast(self._without_state(self._start))
        own = {_CAPTURED: captured, _WRITTEN: sorted(self._written), _RANKS: self._study.layout}
        return self._declared | own

    def require_same_facts(self, checkpoint: Checkpoint, stored: Fingerprint) -> None:
        """Refuse a file whose declared facts differ. Files of earlier releases hold fewer facts."""
        keys = [
            k for k in stored | self._declared if k not in (_CAPTURED, _WRITTEN, _RANKS, "probe")
        ]
        if _CAPTURED not in stored:
            keys = [k for k in keys if k in stored.keys() & self._declared or k[:7] == "output "]
        then, now = ({k: x[k] for k in keys if k in x} for x in (stored, self._declared))
        checkpoint.refuse(differences(then, now))

    def require_same_samples(
        self, checkpoint: Checkpoint, stored: Fingerprint, samples: StoredSamples
    ) -> list[str]:
        """Solve stored samples again, and refuse the file unless they agree.

        Returns:
            The captured facts that differ.
        """
        if not samples.count:
            return []
        with self._study.raise_on_all_ranks():
            first = samples.first_differences()
        self._written |= set(stored.get(_WRITTEN, ()))
        now = self.fingerprint()[_CAPTURED]
        then = self._without_state(stored.get(_CAPTURED, {}))
        changed = differences(then, now) if then else ["the release that wrote it"]
        with self._study.raise_on_all_ranks():
            if first or _has_other_numbers(then, now, stored.get(_RANKS) != self._study.layout):
                checkpoint.refuse(changed + first)
        for chosen in samples.to_check(bool(changed)):
            if chosen.sum() == samples.count and changed and self._study.comm.rank == 0:
                print(
                    f"Running the {samples.count:,} samples{samples.where} in {checkpoint.path} "
                    f"again, to see whether this change matters: {'; '.join(changed[:6])}.",
                    file=sys.stderr,
                    flush=True,
                )
            again = samples.rerun(chosen)
            with self._study.raise_on_all_ranks():
                if found := list(samples.differences(chosen, *again)):
                    checkpoint.refuse(changed + found)
        return changed


def _has_other_numbers(then: Fingerprint, now: Fingerprint, is_repartitioned: bool) -> bool:
    """Whether a limit or a constant of a callable has changed, even if no sample would show it.

    If the ranks have changed, a captured number may be the size of a rank's part of the mesh. Only
    literals and parameters are then compared, and the recomputed samples test the rest.
    """
    for key in (key for key in then if isinstance(then[key], list) and key in now):
        function, is_literal, _ = key.partition(LITERAL)
        if is_literal and then[function + CODE] != now[function + CODE]:
            continue  # The code has changed, so its literals cannot be matched.
        if is_repartitioned and not (is_literal or key.startswith(PARAMETER)):
            continue
        tolerance = LOOSE if len(then[key]) == 1 else TOLERANCE  # A scalar may be from a fit.
        if differences({key: then[key]}, {key: now[key]}, tolerance):
            return True
    return False
