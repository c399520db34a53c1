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
from sfem_fenicsx.problems.linear import STUDY_INPUTS
from sfem_fenicsx.results.multilevel_record import LevelRecord
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.runtime.parallel.mpi import together
from sfem_fenicsx.storage.identity import Identity
from sfem_fenicsx.storage.stored_samples import Stored
from sfem_fenicsx.studies.engine.arguments import Definition
from sfem_fenicsx.studies.engine.dead_inputs import require_live_inputs
from sfem_fenicsx.studies.engine.sampling import Sampler
from sfem_fenicsx.studies.engine.scheduler import scheduled
from sfem_fenicsx.studies.multilevel.consistency import Outline


class Level:
    """Builds a level, and checks it against the coarser one. All of it is collective.

    Args:
        study: Makes a level's problem and outputs.
        coarser: The level before, or None for level 0.
        seed: The run's.
        settings: Arguments that must be the same on every rank.
        comm: The run's ranks, on a communicator that the user's code does not know.
        stack: Holds the level open for as long as the run lasts.

    Attributes:
        number: Its place, from 0 for the coarsest.
        names: The outputs', in alphabetical order.
        cells: All of its mesh's.
        size: The number of its unknowns; of a callable, that of its cells.
        coarseness: That of its cells against its shortest correlation, as a `LevelRecord` has it.
        cost: That of a sample, on both meshes, from counts alone.
        identity: What tells it from the same level of another study.
    """

    def __init__(
        self,
        study: Callable[[int], Any],
        coarser: "Level | None",
        seed: tuple[int, ...],
        settings: Mapping[str, Any],
        comm: MPI.Intracomm,
        stack: ExitStack,
    ) -> None:
        self._coarser = coarser
        self.number: int = 0 if coarser is None else coarser.number + 1
        with together(comm, may_block=True), notices.silenced(notices.MeshWarning):
            context = contextvars.copy_context()
            context.run(STUDY_INPUTS.set, None)  # Its own trial solves are no samples of ours.
            definition = definition_in(context.run(study, self.number), settings["check_solvers"])
        self.scheduler, self.model = stack.enter_context(scheduled(comm, definition, settings))
        if coarser is None:
            require_live_inputs(self.scheduler, self.model, definition.inputs)
        model, self.names = self.model, sorted(self.model.outputs)
        self.cells = ordering.all_cells(model.mesh, ordering.cell_order(model.mesh))
        self.size = sum(global_size(u.function_space) for u in model.unknowns) or len(self.cells)
        self.cost = self.size**1.3 + (0.0 if coarser is None else coarser.size**1.3)
        self.outline = Outline(model)
        sources = [
            s for s, _ in model.inputs if isinstance(s, FieldSource) and s.recipe is not None
        ]
        self.coarseness = max((typical_coarseness(s.sites) for s in sources), default=0.0)
        streams, self._coupling = model.streams, None
        with together(comm, may_block=True):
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
        self._streams = {name: name + f"\0{self.number}" * bool(self.number) for name in streams}
        dimensions = {self._streams[name]: size for name, size in streams.items()}
        self._sampler = Sampler(dimensions, seed, "random", None)
        self.identity = Identity(self.scheduler, model, {"seed": str(seed)})

    def _coupled(self, coarser: "Level") -> Coupling:
        new, old = self.model, coarser.model
        finer = len(self.cells) > len(coarser.cells)
        if not finer or (parents := parents_of(self.cells, coarser.cells)) is None:
            raise errors.ValueError(
                f"Its mesh of {len(self.cells):,} cells is not nested in the coarser level's "
                f"{len(coarser.cells):,}, as a finer one. Each level must cut the last one's "
                "cells: use ground.refined(level), or n * 2**level cells along each axis."
            )
        # The cells may be cut along one axis alone.
        sides = [
            np.ptp(x.nodes, axis=1).mean(axis=0) + x.nearness for x in (coarser.cells, self.cells)
        ]
        shrinkage = np.append(
            sides[0] / sides[1], (len(self.cells) / len(coarser.cells)) ** (1 / self.cells.tdim)
        )
        if how := self.outline.difference(coarser.outline, shrinkage[shrinkage > 1.01]):
            raise different(how)
        sources = ([source for source, _ in model.inputs] for model in (new, old))
        return Coupling(next(sources), next(sources), (new.mesh, old.mesh, parents))

    def run(
        self, first: int, rows: Ints, block: int, nudge: float = 1.0
    ) -> tuple[Floats, dict[int, Exception]]:
        """Solve some rows of the block that starts at sample `first`, up to the first that fails.

        ξ is multiplied by `nudge`.

        Returns:
            Their outputs, as a `LevelRecord` holds them, and the error of each that has failed.
        """
        drawn = {name: x.whole for name, x in self._sampler(first, rows, block).items()}
        xi = {name: drawn[stream] for name, stream in self._streams.items()}
        if nudge != 1.0:
            xi = {name: nudge * x for name, x in xi.items()}
        if self._coupling is None or self._coarser is None:
            batches = [self.model.evaluate(xi, rows)] * 2
        else:
            batches = [
                model.evaluate_at({source: x[rows] for source, x in values.items()}, len(rows))
                for model, values in zip(
                    (self.model, self._coarser.model), self._coupling(xi), strict=True
                )
            ]
        values = np.array([[batch.outputs[name] for name in self.names] for batch in batches]).T
        failures = batches[1].failures | batches[0].failures
        values[min(failures, default=len(rows)) :] = np.nan
        return values, {first + int(rows[row]): error for row, error in failures.items()}

    def failure(self, index: int, reason: str) -> errors.SampleError:
        """The error that ends the run."""
        return errors.SampleError(
            f"Sample {index} of level {self.number} failed: {reason}",
            index,
            "A sum over levels cannot leave samples out. Mend the cause, or count the failures on "
            "one level with monte_carlo and record_failures=True.",
        )


class StoredLevel(Stored):
    """A level's samples in a checkpoint. Those on the coarser mesh are that level's to check."""

    def __init__(self, level: Level, record: LevelRecord) -> None:
        super().__init__(level.scheduler, level.model)
        self._level, self.names, self.where = level, level.names, f" of level {level.number}"
        self.values, self.sound, self.failed = record.values[:, :, 0], record.done, np.arange(0)

    def solve(
        self, first: int, rows: Ints, block: int, nudge: float = 1.0
    ) -> tuple[Floats, dict[int, Exception]]:
        values, failures = self._level.run(first, rows, block, nudge)
        return values[:, :, 0], failures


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
