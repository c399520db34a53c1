"""One level of a multilevel study, which solves each sample on its mesh and on the coarser one."""

import contextvars
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any

from mpi4py import MPI

import numpy as np

from sfem_fenicsx.covariance.mesh_check import typical_coarseness
from sfem_fenicsx.fields.coupling import Coupling, different
from sfem_fenicsx.fields.generator import FieldSource
from sfem_fenicsx.meshes import ordering
from sfem_fenicsx.meshes.nesting import parents_of
from sfem_fenicsx.meshes.spaces import global_size
from sfem_fenicsx.problems.links import STUDY_INPUTS
from sfem_fenicsx.results.multilevel_record import LevelRecord
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.arrays import Ints
from sfem_fenicsx.runtime.parallel.mpi import raise_on_all_ranks
from sfem_fenicsx.storage.identity import Identity
from sfem_fenicsx.studies.engine.arguments import Definition
from sfem_fenicsx.studies.engine.batch import Batch
from sfem_fenicsx.studies.engine.dead_inputs import require_live_inputs
from sfem_fenicsx.studies.engine.rechecking import Recheck
from sfem_fenicsx.studies.engine.sampling import Sampler
from sfem_fenicsx.studies.engine.scheduler import scheduled


class Level:
    """Builds a level, and checks it against the coarser one. Every method is collective.

    Args:
        study: Makes a level's problem and outputs.
        coarser: The level before, or None for level 0.
        settings: Arguments that must be the same on every rank.
        comm: The run's ranks, on a communicator that the user's code does not know.
        stack: Holds the level open for as long as the run lasts.

    Attributes:
        number: The level's number, from 0 for the coarsest.
        names: The outputs' names, in alphabetical order.
        cells: All cells of the level's mesh.
        size: The number of its unknowns; of a callable, that of its cells.
        coarseness: The cell size relative to the shortest correlation, as in a `LevelRecord`.
        cost: The cost of a sample on both meshes, estimated from their sizes.
        identity: What tells it from the same level of another study.
    """

    def __init__(
        self,
        study: Callable[[int], Any],
        coarser: "Level | None",
        settings: Mapping[str, Any],
        comm: MPI.Intracomm,
        stack: ExitStack,
    ) -> None:
        self._coarser, seed = coarser, settings["seed"]
        self.number: int = 0 if coarser is None else coarser.number + 1
        checked = [notices.RangeWarning] if self.number else []
        with (
            raise_on_all_ranks(comm, may_block=True),
            notices.silenced(notices.MeshWarning, *checked),
        ):
            context = contextvars.copy_context()
            context.run(STUDY_INPUTS.set, None)  # Its own trial solves are no samples of ours.
            definition = definition_in(context.run(study, self.number), settings["check_solvers"])
        self.scheduler = stack.enter_context(scheduled(comm, definition, settings))
        self.model = self.scheduler.evaluator
        if coarser is None:
            require_live_inputs(self.scheduler, definition.inputs)
        model, self.names = self.model, sorted(self.model.outputs)
        self.cells = ordering.all_cells(model.mesh, ordering.cell_order(model.mesh))
        self.size = sum(global_size(u.function_space) for u in model.unknowns) or len(self.cells)
        self.cost = self.size**1.3 + (0.0 if coarser is None else coarser.size**1.3)
        self._facts = {
            "the kind of problem": type(model.problem).__name__,
            "the number of ranks that share the mesh": str(model.group.size),
            "the element": ", ".join(str(u.ufl_element()) for u in model.unknowns),
        }
        for name, output in model.outputs.items():
            self._facts |= output.fingerprint(name)
        sources = [
            s for s, _ in model.inputs if isinstance(s, FieldSource) and s.recipe is not None
        ]
        self.coarseness = max((typical_coarseness(s.sites) for s in sources), default=0.0)
        streams, self._coupling = model.streams, None
        with raise_on_all_ranks(comm, may_block=True):
            if fields := [name for name, output in model.outputs.items() if output.shape]:
                raise errors.ValueError(
                    f"A multilevel study takes scalar outputs, but {fields[0]!r} is a field or a "
                    "profile. Take a PointValue or an integral of it, or use monte_carlo on one "
                    "level."
                )
            if coarser is not None:
                try:
                    self._coupling = self._coupled(coarser)
                except errors.ValueError as error:
                    raise errors.ValueError(f"Level {self.number}: {error}") from None
                streams = self._coupling.streams
        # Level 0 has the samples of monte_carlo, and every other level streams of its own.
        self._streams = {
            name: name + (f"\0{self.number}" if self.number else "") for name in streams
        }
        dimensions = {self._streams[name]: size for name, size in streams.items()}
        self._sampler = Sampler(dimensions, seed, "random", None)
        self.identity = Identity(self.scheduler, {"seed": str(seed)})

    def _coupled(self, coarser: "Level") -> Coupling:
        new, old = self.model, coarser.model
        finer = len(self.cells) > len(coarser.cells)
        if not finer or (parents := parents_of(self.cells, coarser.cells)) is None:
            raise errors.ValueError(
                f"Its mesh of {len(self.cells):,} cells is not nested in the coarser level's "
                f"{len(coarser.cells):,}, as a finer one. Each level must cut the last one's "
                "cells: use ground.refined(level), or n * 2**level cells along each axis."
            )
        for key in sorted(self._facts | coarser._facts):
            now, then = (level._facts.get(key, "missing") for level in (self, coarser))
            if now != then:
                raise different(f"{key} is {now}, and was {then}")
        sources = ([source for source, _ in model.inputs] for model in (new, old))
        return Coupling(next(sources), next(sources), (new.mesh, old.mesh, parents))

    def run(self, first: int, rows: Ints, block: int, nudge: float = 1.0) -> Batch:
        """Solve some rows of a block on both meshes, up to the first that fails, with ξ × `nudge`.

        The only output is `"values"`, in the shape that a `LevelRecord` holds.
        """
        drawn = {name: x.whole for name, x in self._sampler(first, rows, block).items()}
        xi = {name: drawn[stream] for name, stream in self._streams.items()}
        if nudge != 1.0:
            xi = {name: nudge * x for name, x in xi.items()}
        if self._coupling is None or self._coarser is None:
            batches = [self.model.evaluate(xi, rows)] * 2
        else:
            pairs = zip((self.model, self._coarser.model), self._coupling(xi), strict=True)
            batches = [
                model.evaluate_at({source: x[rows] for source, x in values.items()}, len(rows))
                for model, values in pairs
            ]
        values = np.array([[batch.outputs[name] for name in self.names] for batch in batches]).T
        return Batch({"values": values}, batches[1].failures | batches[0].failures)

    def failure(self, index: int, reason: str) -> errors.SampleError:
        """The error that ends the run."""
        return errors.SampleError(
            f"Sample {index} of level {self.number} failed: {reason}",
            index,
            "A sum over levels cannot leave samples out. Correct the cause, or count the failures "
            "on one level with monte_carlo and record_failures=True.",
        )


class StoredLevel(Recheck):
    """A level's samples in a checkpoint. Those on the coarser mesh are that level's to check."""

    def __init__(self, level: Level, record: LevelRecord) -> None:
        super().__init__(level.scheduler)
        self._level, self.names, self.where = level, level.names, f" of level {level.number}"
        self.values, self.sound, self.failed = record.values[:, :, 0], record.done, np.arange(0)

    def solve(self, first: int, rows: Ints, block: int, nudge: float = 1.0) -> Batch:
        batch = self._level.run(first, rows, block, nudge)
        return Batch({"values": batch.outputs["values"][:, :, 0]}, batch.failures)


def definition_in(made: Any, check_solvers: bool) -> Definition:
    """The problem, the outputs and the further inputs in what `study` has returned."""
    if hasattr(made, "problem") and hasattr(made, "outputs"):
        made = made.problem, made.outputs
    if not isinstance(made, tuple | list) or len(made) not in (2, 3):
        raise errors.TypeError(
            "study(level) must return (problem, outputs), (problem, outputs, inputs) or a soil "
            f"model, but returned a {type(made).__name__}."
        )
    return Definition(made[0], made[1], made[2] if len(made) == 3 else None, check_solvers)
