"""What a search has solved, kept in a checkpoint so that it can go on after a stop.

A search is a pure function of its seed. When it is run again, it finds each point that it has
solved in the journal, under a hash of its ξ, and so arrives quickly where it stopped.
"""

import hashlib
import time
from contextlib import ExitStack
from typing import Any

from mpi4py import MPI

import numpy as np

from sfem_fenicsx.probability.sampling import streams
from sfem_fenicsx.results.reliability import KIND
from sfem_fenicsx.runtime import notices
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.runtime.files.archives import FilePath, open_archive, write_archive
from sfem_fenicsx.runtime.parallel.mpi import together
from sfem_fenicsx.storage.checkpoints import Checkpoint, deferred_signals
from sfem_fenicsx.storage.identity import Identity
from sfem_fenicsx.storage.stored_samples import Stored
from sfem_fenicsx.studies.engine.evaluator import Model
from sfem_fenicsx.studies.engine.scheduler import Scheduler

_SCALES = np.linspace(1.0, 4.5, 8)  # of the ξ of the samples by which a file is checked
_MOST_ENTRIES = 1e7  # of the gradients that are kept


def key_of(xi: Floats, kind: bytes = b"") -> bytes:
    """What a point is kept under."""
    return hashlib.blake2b(np.ascontiguousarray(xi).data, digest_size=16, person=kind).digest()


class Journal:
    """Opens the checkpoint, and refuses that of another study. All of it is collective.

    Attributes:
        values: The output at each point.
        gradients: Its gradient at some.
        signals: Those that ask the run to stop.
        warnings: Those that the file's solves have given.
    """

    def __init__(
        self, path: FilePath, scheduler: Scheduler, model: Model, settings: dict[str, str],
        stack: ExitStack,
    ) -> None:  # fmt: skip
        self._comm = scheduler.comm
        self._checkpoint = checkpoint = Checkpoint(path, self._comm, stack)
        self._identity, self._probes = (
            Identity(scheduler, model, settings),
            _Probes(scheduler, model),
        )
        self.values: dict[bytes, float] = {}
        self.gradients: dict[bytes, Floats] = {}
        self.warnings: list[str] = []
        self._log = stack.enter_context(notices.collecting())
        if checkpoint.exists():
            self._read()
        else:
            self._probes.take()
            self.save()  # A path that cannot be written should not wait to say so.
        self.signals = stack.enter_context(deferred_signals(True))

    def _read(self) -> None:
        checkpoint = self._checkpoint
        with together(self._comm), open_archive(checkpoint.path, KIND) as archive:
            if (stored := archive.header.get("fingerprint")) is None:
                checkpoint.refuse(["it is a saved result, which does not say what was solved"])
            self._identity.require_same_facts(checkpoint, stored)
            self._probes.hold(archive.array("probes"))
            found = [
                dict(
                    zip(map(bytes, archive.array(f"{name} keys")), archive.array(name), strict=True)
                )
                for name in ("values", "gradients")
            ]
            warnings = archive.header["warnings"]
        # Where the code has changed, only solving every point again can show that it agrees.
        if not self._identity.require_same_samples(checkpoint, stored, self._probes):
            (self.values, self.gradients), self.warnings = found, warnings

    def add_gradient(self, key: bytes, gradient: Floats) -> None:
        """Keep it, unless the file would grow too large."""
        if len(self.gradients) * len(gradient) < _MOST_ENTRIES:
            self.gradients[key] = gradient.copy()

    def keep(self) -> None:
        """Save if it is time, and stop after a signal."""
        self._checkpoint.keep(self.signals, self.save, f"{len(self.values):,} solves")

    def contents(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The header and the arrays of its file."""
        members: dict[str, Any] = {"probes": self._probes.values}
        parts: dict[str, dict[bytes, Any]] = {"values": self.values, "gradients": self.gradients}
        for name, kept in parts.items():
            members[f"{name} keys"] = np.frombuffer(b"".join(kept), np.uint8).reshape(-1, 16)
            members[name] = np.array(list(kept.values()), dtype=float)
        header = {
            "fingerprint": self._identity.fingerprint(),
            "warnings": list(dict.fromkeys(self.warnings + self._log.gathered(self._comm))),
        }
        return header, members

    def save(self, contents: tuple[dict[str, Any], dict[str, Any]] | None = None) -> None:
        """Write the file. With the contents of the finished result, `load_result` opens it too."""
        since = time.monotonic()
        header, members = contents or self.contents()

        def write(path: FilePath) -> None:
            write_archive(path, KIND, header, members, MPI.COMM_SELF)

        self._checkpoint.write(write if self._comm.rank == 0 else None, since)


class _Probes(Stored):
    """A few fixed samples, from the usual ones to those far in the tails."""

    def take(self) -> None:
        self.values = np.zeros((len(_SCALES), 1))
        values, failures = self.rerun(np.ones(len(_SCALES), dtype=bool))
        values[list(failures)] = np.nan
        self.hold(values)

    def hold(self, values: Floats) -> None:
        self.names, self.values = list(self._model.outputs), values
        self.sound = ~np.isnan(values[:, 0])
        self.failed = np.flatnonzero(~self.sound)

    def solve(
        self, first: int, rows: Ints, block: int, nudge: float = 1.0
    ) -> tuple[Floats, dict[int, Exception]]:
        indices = range(first, first + block)
        scales = nudge * _SCALES.take(indices, mode="clip")[:, None]
        sizes = self._model.streams.items()
        xi = {name: scales * streams.normals(0, name, indices, size) for name, size in sizes}
        with notices.silenced(Warning), np.errstate(all="ignore"):
            batch = self._model.evaluate(xi, rows, stop=False)
        (values,) = batch.outputs.values()
        return values[:, None], {first + int(rows[k]): x for k, x in batch.failures.items()}
