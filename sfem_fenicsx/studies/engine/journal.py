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
from sfem_fenicsx.runtime import notices
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.runtime.files.archives import FilePath, open_archive, write_archive
from sfem_fenicsx.runtime.parallel.mpi import raise_on_all_ranks
from sfem_fenicsx.storage.checkpoints import Checkpoint
from sfem_fenicsx.storage.formats import RELIABILITY
from sfem_fenicsx.storage.identity import Identity
from sfem_fenicsx.studies.engine.batch import Batch
from sfem_fenicsx.studies.engine.rechecking import Recheck
from sfem_fenicsx.studies.engine.scheduler import Scheduler

_SCALES = np.linspace(1.0, 4.5, 8)  # of the ξ of the samples by which a file is checked
_MOST_ENTRIES = 1e7  # of the gradients that are kept


def key_of(xi: Floats, kind: bytes = b"") -> bytes:
    """What a point is kept under."""
    return hashlib.blake2b(np.ascontiguousarray(xi).data, digest_size=16, person=kind).digest()


class Journal:
    """Opens a search's checkpoint, and refuses another study's. Every method is collective.

    Attributes:
        values: The output at each point, or the row of outputs.
        gradients: The output's gradient at some of the points.
        checkpoint: The file.
        warnings: The warnings that the stored solves have given.
    """

    def __init__(
        self, path: FilePath, scheduler: Scheduler, settings: dict[str, str], stack: ExitStack
    ) -> None:
        self._comm = scheduler.comm
        self.checkpoint = Checkpoint(path, self._comm, stack)
        self._identity, self._probes = Identity(scheduler, settings), _Probes(scheduler)
        self.values: dict[bytes, Any] = {}
        self.gradients: dict[bytes, Floats] = {}
        self.warnings: list[str] = []
        self._log = stack.enter_context(notices.collecting())
        if self.checkpoint.exists():
            self._read()
        else:
            self._probes.take()
            self.save()  # An unwritable path should fail before the search starts.
        self.checkpoint.defer_signals()

    def _read(self) -> None:
        checkpoint = self.checkpoint
        with raise_on_all_ranks(self._comm), open_archive(checkpoint.path, RELIABILITY) as archive:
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
        self.checkpoint.keep(self.save, f"{len(self.values):,} solves")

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
            write_archive(path, RELIABILITY, header, members, MPI.COMM_SELF)

        self.checkpoint.write(write if self._comm.rank == 0 else None, since)


class _Probes(Recheck):
    """A few fixed samples, from the usual ones to those far in the tails."""

    def take(self) -> None:
        self.values = np.zeros((len(_SCALES), len(self._scheduler.evaluator.outputs)))
        self.hold(self.rerun(np.ones(len(_SCALES), dtype=bool))[0])

    def hold(self, values: Floats) -> None:
        self.names, self.values = list(self._scheduler.evaluator.outputs), values
        self.sound = ~np.isnan(values[:, 0])
        self.failed = np.flatnonzero(~self.sound)

    def solve(self, first: int, rows: Ints, block: int, nudge: float = 1.0) -> Batch:
        evaluator, indices = self._scheduler.evaluator, range(first, first + block)
        scales = nudge * _SCALES.take(indices, mode="clip")[:, None]
        sizes = evaluator.streams.items()
        xi = {name: scales * streams.normals(0, name, indices, size) for name, size in sizes}
        with notices.silenced(Warning), np.errstate(all="ignore"):
            batch = evaluator.evaluate(xi, rows, stop=False)
        values = np.column_stack([batch.outputs[name] for name in evaluator.outputs])
        return Batch({"values": values}, batch.failures)
