"""Monte Carlo on nested meshes, which measures the mesh error and removes it."""

import functools
import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from types import MappingProxyType
from typing import Any

from mpi4py import MPI

import numpy as np

from sfem_fenicsx.covariance.mesh_check import FAR_TOO_COARSE
from sfem_fenicsx.probability.estimators.multilevel import FEWEST, Telescope
from sfem_fenicsx.probability.sampling.streams import Seed, checked_seed
from sfem_fenicsx.results.multilevel import MultilevelResult
from sfem_fenicsx.results.multilevel_record import LevelRecord, LevelsRecord
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.arrays import Floats, count, positive
from sfem_fenicsx.runtime.files.archives import FilePath, open_archive
from sfem_fenicsx.runtime.memory import require_memory
from sfem_fenicsx.runtime.parallel.mpi import checked_comm, raise_on_all_ranks, wait_for_all
from sfem_fenicsx.runtime.progress import progress_bar
from sfem_fenicsx.storage.checkpoints import Checkpoint, checked_path
from sfem_fenicsx.storage.formats import MULTILEVEL, read_levels, write_levels
from sfem_fenicsx.studies.multilevel import allocation
from sfem_fenicsx.studies.multilevel.levels import Level, StoredLevel

_FIRST_SAMPLES = 256  # on level 0
_MOST_GROWTH = 8  # the most that one step multiplies a level's samples: few may overstate the need
_MOST_DOFS = {1: 1_000_000, 2: 1_000_000, 3: 500_000}
_BYTES_A_DOF = {1: 2e3, 2: 5e3, 3: 1.5e4}


class StepTolerances(dict[str, float]):
    """Tolerances for a step of `assess`. The run warns only of the outputs that they name.

    Attributes:
        known: The samples of level 0 that the step before has solved, by output. Others are NaN.
    """

    known: Mapping[str, Floats] = MappingProxyType({})


def multilevel_monte_carlo(
    study: Callable[[int], Any],
    *,
    tolerance: Mapping[str, float],
    seed: Seed,
    max_dofs: int | None = None,
    max_level: int | None = None,
    max_samples: int = 10_000_000,
    check_solvers: bool = True,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> MultilevelResult:
    """Estimate the distributions of outputs on an infinitely fine mesh. Collective over `comm`.

    Many samples on a coarse mesh give the distribution. A few samples on each finer mesh correct
    it. Each of those is solved with the same soil on its own mesh and on the next coarser one. The
    run chooses the levels and their samples, and extrapolates where the corrections shrink at a
    steady rate. Where they do not shrink, or the next level is too large, it warns and returns what
    it has. The result is the same on any number of ranks.

    Args:
        study: Takes a level, from 0 upwards, and returns `(problem, outputs)` on its mesh, as for
            `monte_carlo`. It may add `inputs` as a third item, or return a soil model. Each mesh
            must subdivide the previous mesh's cells. Inputs with the same name are the same soil on
            every level, and the outputs are scalars.
        tolerance: For some outputs by name, the root-mean-square error of their mean, including
            both the mesh error and the sampling error.
        seed: A non-negative integer, or a tuple of them.
        max_dofs: The most unknowns that a level may have, or the most cells if the problem is a
            callable. By default a million, or 500,000 in 3D.
        max_level: The finest level to use. It must be at least 1.
        max_samples: The most samples that a level may need.
        check_solvers: As for `monte_carlo`.
        checkpoint: A file in which the run is saved. Repeating the call resumes from it, even with
            another tolerance.
        progress: Whether to show a progress bar. By default, on a terminal.
        comm: The ranks that share the samples.

    Raises:
        ValueError: The levels are not the same study, or are not nested; a field's fine averages do
            not reproduce its coarse ones; or the tolerance needs more than `max_samples`.
        SampleError: A sample has failed.

    Examples:
        A column of thin layers settles under its weight by 0.125 on average: 1 + cv² times
        γ H² / 2E at the mean of E. Its coarsest mesh gives too little.

        >>> import sfem_fenicsx as sfem
        >>> from sfem_fenicsx import soil
        >>> def study(level):
        ...     column = soil.Stratum(size=(1.0, 10.0), cells=(1, 4 * 2**level))
        ...     layers = sfem.Exponential(scale_of_fluctuation=(float("inf"), 4.0))
        ...     marginal = sfem.LogNormal(mean=1e4, cv=0.5)
        ...     E = sfem.RandomField(column.space, layers, marginal, name="E")
        ...     return soil.Settlement(column, modulus=E, poisson_ratio=0.0, unit_weight=20.0)
        >>> result = sfem.multilevel_monte_carlo(study, tolerance={"settlement": 5e-4}, seed=1)
        >>> settlement = result["settlement"]
        >>> print("{:.3f} to {:.3f}".format(*settlement.mean.interval))
        0.125 to 0.127
        >>> print(f"{settlement.level_means[0]:.3f}")
        0.121
    """
    wait_for_all(checked_comm(comm), "multilevel_monte_carlo")
    with raise_on_all_ranks(comm):
        if not callable(study) or hasattr(study, "solve"):
            raise errors.TypeError(
                "study must be a function that takes a level and returns (problem, outputs), but "
                f"got a {type(study).__name__}."
            )
        if not isinstance(tolerance, Mapping) or not tolerance:
            raise errors.TypeError(
                'tolerance must map outputs to the error of their mean, as {"settlement": 1e-3}.'
            )
        settings = {
            "tolerance": {
                n: positive(f"The tolerance of {n!r}", tolerance[n]) for n in sorted(tolerance)
            },
            "seed": checked_seed(seed),
            "max_dofs": None if max_dofs is None else count("max_dofs", max_dofs),
            "max_level": None if max_level is None else count("max_level", max_level),
            "max_samples": count("max_samples", max_samples, least=_FIRST_SAMPLES),
            "is_step": isinstance(tolerance, StepTolerances),
            "check_solvers": bool(check_solvers),
            "checkpoint": checked_path(checkpoint),
        }
    with ExitStack() as stack:
        own = comm.Dup()
        stack.callback(own.Free)
        record = _Run(study, settings, own, stack, progress).finish(getattr(tolerance, "known", {}))
    return MultilevelResult(record)


class _Run:
    """A multilevel run. A checkpoint saves solves, but never changes the levels or the counts."""

    def __init__(
        self,
        study: Callable[[int], Any],
        settings: dict[str, Any],
        comm: MPI.Intracomm,
        stack: ExitStack,
        progress: bool | None,
    ) -> None:
        self._study, self._settings, self._comm, self._stack = study, settings, comm, stack
        self._tolerance = settings["tolerance"]
        self._levels: list[Level] = []
        self._record, self._limit = LevelsRecord(), ""
        self._checkpoint = Checkpoint(settings["checkpoint"], comm, stack)
        if self._checkpoint.exists():
            with (
                raise_on_all_ranks(comm),
                open_archive(self._checkpoint.path, MULTILEVEL) as archive,
            ):
                self._record = read_levels(archive)
        self._seconds = self._record.provenance.get("seconds", 0.0)
        # The stored samples will not run again, but the notes on the levels are made anew.
        given = self._record.provenance.get("warnings", [])
        self._warnings = [text for text in given if text not in self._record.notes]
        self._log = stack.enter_context(notices.collecting())
        self._record.tolerance, self._record.notes = self._tolerance, []
        self._record.finished = False
        for level in self._record.levels:
            level.used = 0
        self._checkpoint.defer_signals()
        self._bar = stack.enter_context(progress_bar(comm, 0, 0, progress))

    def finish(self, known: Mapping[str, Floats]) -> LevelsRecord:
        """Add levels and samples until the tolerances are met, or cannot be."""
        self._known = known
        while len(self._levels) < allocation.FEWEST_LEVELS and self._add_level():
            pass
        while True:
            record = self._record
            sums = {
                name: Telescope(*record.samples_of(name), roughness=record.roughness_of(name))
                for name in record.names
            }
            if self._add_samples(sums):
                continue
            coarseness = [level.coarseness for level in self._levels]
            if self._limit or not allocation.needs_level(sums, self._tolerance, coarseness):
                break
            self._add_level()
        self._record.finished, self._record.notes = True, list(self._notes(sums))
        self._save()
        for note in self._record.notes:
            notices.warn(note)
        self._record.provenance["warnings"] += self._record.notes
        return self._record

    def _add_level(self) -> bool:
        """Build the next level and run its first samples, or else note why not."""
        number, record = len(self._levels), self._record
        coarser = self._levels[-1] if self._levels else None
        if number > (self._settings["max_level"] or math.inf):
            self._limit = (
                f"No more than {number - 1} refinement{'s are' if number > 2 else ' is'} allowed."
            )
            return False
        try:
            if coarser is not None:
                self._require_room(coarser)
            level = Level(self._study, coarser, self._settings, self._comm, self._stack)
        except MemoryError as error:
            if coarser is None:
                raise
            self._limit = f"Level {number} cannot fit. {error}"
            return False
        if unknown := sorted(set(self._tolerance) - set(level.names)):
            raise errors.ValueError(
                f"tolerance names {unknown}, but the outputs are {level.names}."
            )
        if number < len(record.levels):
            self._require_same(level, record.levels[number])
        else:
            values = np.zeros((0, len(level.names), 2))
            if not number and set(level.names) <= set(self._known):
                values = np.array([[self._known[name] for name in level.names]] * 2).T
            record.levels.append(LevelRecord(len(level.cells), {}, values, level.coarseness))
        self._levels.append(level)
        record.names = self._comm.bcast(list(self._levels[0].model.outputs))
        if not number and not self._checkpoint.exists():
            self._save()  # Report a path that cannot be written before solving any sample.
        self._run_to(level, FEWEST if number else _FIRST_SAMPLES)
        return True

    def _require_room(self, coarser: Level) -> None:
        dim, before = coarser.cells.tdim, self._levels[-2:][0]
        growth = len(coarser.cells) / len(before.cells) if coarser.number else 2**dim
        size, most = int(coarser.size * growth), self._settings["max_dofs"] or _MOST_DOFS[dim]
        remedy = "Start from a coarser mesh that is graded, or allow more"
        with raise_on_all_ranks(self._comm):
            if size > most:
                raise errors.MemoryError(
                    f"It would have about {size:,} unknowns, and max_dofs is {most:,}. {remedy}."
                )
            share = _BYTES_A_DOF[dim] * size / coarser.model.group.size
            require_memory(share, "It", f"{remedy} memory for each rank.")

    def _require_same(self, level: Level, stored: LevelRecord) -> None:
        """Compare the level with the checkpoint's, and run some stored samples again."""
        with level.scheduler.raise_on_all_ranks():
            level.identity.require_same_facts(self._checkpoint, stored.fingerprint)
        samples = StoredLevel(level, stored)
        level.identity.require_same_samples(self._checkpoint, stored.fingerprint, samples)

    def _add_samples(self, sums: Mapping[str, Telescope]) -> bool:
        """Run the samples that the tolerances need on the present levels. Return True if any."""
        costs, most = np.array([x.cost for x in self._levels]), self._settings["max_samples"]
        counts = wanted = next(iter(sums.values())).counts
        for name, limit in self._tolerance.items():
            needed = allocation.samples_needed(sums[name], limit, costs, bool(self._limit))
            base = (sums[name].scatters[0] / limit) ** 2
            if (least := max(needed.max(), base * (not sums[name].remainder.stalled))) > most:
                self._save()
                raise errors.BudgetError(
                    f"A tolerance of {limit:.3g} for {name!r}, whose mean is about "
                    f"{sums[name].means[-1]:.3g}, needs about {least:.2g} samples, and max_samples "
                    f"is {most:,}. The tolerance is in the output's own unit. Widen it, or "
                    "allow more."
                )
            wanted = np.maximum(wanted, needed)
        if (wanted <= counts).all():
            for name, limit in self._tolerance.items():
                needed = allocation.samples_to_settle(sums[name], limit, costs, most)
                wanted = np.maximum(wanted, needed)
        # Counts are multiples of 8, so rounding errors on another partition do not change them.
        wanted = 8 * np.ceil(np.minimum(wanted, _MOST_GROWTH * counts) / 8 - 1e-6).astype(int)
        for level, samples in zip(self._levels, wanted.tolist(), strict=True):
            self._run_to(level, samples)
        return bool((wanted > counts).any())

    def _run_to(self, level: Level, end: int) -> None:
        record, failures = self._record.levels[level.number], dict[int, str]()
        record.grow(end)
        todo, signals = ~record.done[:end], self._checkpoint.signals
        self._bar.total += int(todo.sum())
        self._bar.set_description(f"level {level.number}", refresh=False)
        for solved in level.scheduler.solve(todo, level.run, stop=True, signals=signals):
            record.values[solved.indices] = solved.outputs["values"]
            failures |= solved.failures
            self._bar.update(len(solved.indices))
            self._checkpoint.keep(self._save, "the samples so far")
        if failures:
            self._save()
            index = min(failures)
            raise level.failure(index, failures[index]) from level.scheduler.errors.get(index)
        record.used = end

    def _notes(self, sums: Mapping[str, Telescope]) -> Iterator[str]:
        # `assess` skips outputs without a limit, which may be rounding error and never converge.
        for name in self._tolerance if self._settings["is_step"] else sums:
            found = sums[name]
            remainder, limit = found.remainder, self._tolerance.get(name, math.inf)
            if remainder.stalled or found.std_remainder.stalled:
                what, values = (
                    ("mean", found.means) if remainder.stalled else ("deviation", found.stds)
                )
                yield (
                    f"{name!r} does not converge on these meshes: its {what} is "
                    f"{', '.join(f'{x:.4g}' for x in values)} on the levels, and the steps do not "
                    "shrink. Its estimates are those of the finest level, with no bound on their "
                    "error. At a corner or a point load, take a mean over a fixed region. If the "
                    "mesh locks, raise the degree; if it is only too coarse, start finer."
                )
            elif (error := math.hypot(remainder.error, found.sampling_error)) > limit:
                yield (
                    f"The mean of {name!r} has an error of {error:.2g}, of which the mesh's is "
                    f"{remainder.error:.2g}, and does not meet its tolerance of {limit:.2g}."
                )
            elif name in self._tolerance and found.scatter.is_constant:
                yield (
                    f"{name!r} is the same in all {found.counts[0]:,} samples, so its error "
                    "shows as zero. "
                ) + notices.remedy_for(
                    "rare event", "If it marks a rare event, use a reliability method."
                )
            elif name in self._tolerance and (why := found.unsettled(limit)):
                yield (
                    f"The error of the mean of {name!r} shows as {error:.2g}, but is "
                    f"ill-determined, because {why}. Its tolerance of {limit:.2g} cannot be "
                    "confirmed. A tighter one takes more samples. Or ask for the logarithm of a "
                    "heavy-tailed output, and use a reliability method for a rare event."
                )
        few = len(self._levels) < min(
            allocation.FEWEST_LEVELS, 1 + (self._settings["max_level"] or 9)
        )
        if (coarseness := self._levels[-1].coarseness) > FAR_TOO_COARSE:
            few = True
            yield (
                f"Even the finest cells are {coarseness / 2:.2g} scales of fluctuation across, or "
                "more, so no level shows what the soil's variation within them does. The mesh's "
                "error is unknown."
            )
        if self._limit and (
            few or any(sums[n].remainder.error > x for n, x in self._tolerance.items())
        ):
            yield self._limit
        if few and len(self._levels) == 2:
            yield "Two levels show no rate, so the mesh error is assumed to nearly halve on each."

    def _save(self) -> None:
        since = time.monotonic()
        for level, record in zip(self._levels, self._record.levels, strict=False):
            record.fingerprint = level.identity.fingerprint()
        solvers = (f"level {x.number}: {x.model.problem.description()}" for x in self._levels)
        self._record.provenance = self._levels[0].scheduler.provenance(self._seconds) | {
            "seed": list(self._settings["seed"]),
            "problem": self._comm.bcast("; ".join(solvers)),
            "warnings": list(dict.fromkeys(self._warnings + self._log.gathered(self._comm))),
        }
        writer = functools.partial(write_levels, self._record)
        self._checkpoint.write(writer if self._comm.rank == 0 else None, since)
