"""Check a design: its limits' probabilities, corrected for the mesh, and what matters most."""

import dataclasses
import hashlib
import logging
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import special

from sfem_fenicsx.pages.words import number
from sfem_fenicsx.probability.estimates import Estimate, threshold
from sfem_fenicsx.probability.streams import Seed, checked_seed
from sfem_fenicsx.problems.callables import problem_of
from sfem_fenicsx.reliability.choice import failure_probability
from sfem_fenicsx.results.answers import BOUNDS, Answer, Limit, gap_on_finest
from sfem_fenicsx.results.assessment import Assessment
from sfem_fenicsx.results.reliability import index_of
from sfem_fenicsx.results.result import load_result
from sfem_fenicsx.results.statistics import ScalarResult
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.archives import FilePath
from sfem_fenicsx.runtime.arrays import count, positive
from sfem_fenicsx.runtime.mpi import checked_comm, together
from sfem_fenicsx.runtime.progress import activity
from sfem_fenicsx.studies.levels import definition_in
from sfem_fenicsx.studies.monte_carlo import monte_carlo
from sfem_fenicsx.studies.multilevel import multilevel_monte_carlo
from sfem_fenicsx.studies.sensitivity import perturbation
from sfem_fenicsx.studies.sobol import sobol_indices

_LOG = logging.getLogger(__name__)
_MOST_SOLVES = 20_000  # for one small probability
_FAR = 7.0  # deviations from the mean. A limit beyond is no likelier to be passed than one there.
_OTHER_UNIT = 200  # A limit so many times its output's size, or as much less, suggests mm for m.


def assess(
    study: Callable[[int], Any],
    limits: Sequence[Limit] = (),
    *,
    seed: Seed,
    samples: int = 1000,
    cv: float = 0.2,
    refinements: int = 2,
    tolerance: float = 0.03,
    checkpoints: FilePath | None = None,
    progress: bool | None = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Assessment:
    """Each limit's probability and reliability index, with an error budget. Collective.

    It samples all outputs on the first mesh. A multilevel run then finds how the mesh shifts and
    stretches each output that has a limit, and the limit is moved to match. Its probability is
    counted among the samples, or where they are too few comes from `failure_probability`.
    Each step is logged at the level INFO, under the logger `sfem_fenicsx`.

    Args:
        study: As for `multilevel_monte_carlo`, but the outputs may be of any kind.
        limits: Those of scalar outputs.
        seed: A non-negative integer, or a tuple of them.
        samples: How many on the first mesh.
        cv: The standard error wanted of each probability, over its value.
        refinements: The most levels beyond the first. With zero the mesh's error is not measured.
        tolerance: The error wanted of the mean of an output that has a limit, as a share of it.
        checkpoints: A folder in which each step is kept, and from which the same call goes on.
        progress: As for `monte_carlo`.
        comm: The same.
    """
    since = errors.warnings_so_far()
    with together(checked_comm(comm)):
        limits = _checked(study, limits, cv, tolerance)
        settings = checked_seed(seed), count("refinements", refinements, least=0)
    run = _Run(study, *settings, checkpoints, {"progress": progress, "comm": comm})
    run.sample(count("samples", samples, least=16), limits)
    names = list(dict.fromkeys(x.output for x in limits)) or list(run.scalars)[:1]
    levels, unmeasured = run.measure_mesh(names, tolerance)
    answers = [run.answer(limit, levels, cv) for limit in limits]
    sensitivity = run.sensitivity(names[0]) if names else None
    return Assessment(
        answers, run.result, levels, sensitivity, errors.warnings_since(since), unmeasured
    )


def _checked(study: Any, limits: Any, cv: float, tolerance: float) -> list[Limit]:
    if not callable(study) or hasattr(study, "solve"):
        raise errors.TypeError(
            "study must be a function that takes a level and returns a soil model or (problem, "
            f"outputs), but got a {type(study).__name__}."
        )
    limits = [limits] if isinstance(limits, Limit) else limits
    if not isinstance(limits, Sequence) or not all(isinstance(x, Limit) for x in limits):
        raise errors.TypeError('limits must be a list, as [Limit("settlement", above=0.05)].')
    if max(positive("cv", cv), positive("tolerance", tolerance)) >= 1:
        raise errors.ValueError("cv and tolerance are shares below one, as 0.1 for 10 %.")
    return list(limits)


class _Run:
    """The steps, which all share the first mesh's study."""

    def __init__(
        self, study: Callable[[int], Any], seed: tuple[int, ...], refinements: int,
        folder: FilePath | None, keywords: dict[str, Any],
    ) -> None:  # fmt: skip
        self._study, self._seed, self._refinements = study, seed, refinements
        self._folder, self._keywords, self._comm = folder, keywords, keywords["comm"]
        with errors.silenced(*[errors.MeshWarning] * bool(refinements)):
            self._problem, self._outputs, self._inputs = definition_in(study(0))

    def _path(self, step: str, *settings: Any) -> Path | None:
        """A step has a file for each of its settings, so a changed limit loses nothing."""
        key = hashlib.sha256(repr((self._seed, *settings)).encode()).hexdigest()[:10]
        return None if self._folder is None else Path(self._folder, f"{step}-{key}.sfem")

    def sample(self, samples: int, limits: Sequence[Limit]) -> None:
        for limit in limits:
            if limit.output not in self._outputs:
                raise errors.ValueError(
                    f"A limit names {limit.output!r}, but the outputs are {list(self._outputs)}."
                )
        _LOG.info("Solving %s samples on the first mesh.", f"{samples:,}")
        self.result = monte_carlo(
            self._problem, self._outputs, samples=samples, seed=self._seed, inputs=self._inputs,
            record_failures=True, checkpoint=self._path("samples", samples, [*self._outputs]),
            **self._keywords,
        )  # fmt: skip
        self.scalars = {n: x for n, x in self.result.items() if isinstance(x, ScalarResult)}
        for limit in limits:
            if limit.output not in self.scalars:
                raise errors.ValueError(
                    f"A limit needs a scalar, and {limit.output!r} is none. Of a history, take "
                    ".at(time) or .peak()."
                )
        for index, why in list(self.result.failures.items())[:1]:
            errors.warn(
                f"{len(self.result.failures):,} of {samples:,} samples have failed. Counted "
                f"probabilities allow for them in their intervals. Sample {index}: {why}",
                stacklevel=3,
            )

    def measure_mesh(self, names: list[str], share: float) -> tuple[Any, str]:
        """The multilevel result, or else None and the reason."""
        if not self._refinements or not names:
            return None, "No refinement was asked for. The mesh's error is often the larger one."

        wanted = list(dict.fromkeys([*names, *BOUNDS * (set(BOUNDS) <= set(self.scalars))]))

        def level(number: int) -> tuple[Any, ...]:
            first = self._problem, self._outputs, self._inputs
            problem, outputs, inputs = definition_in(self._study(number)) if number else first
            return problem, {name: outputs[name] for name in wanted}, inputs

        outputs = (self.scalars[name] for name in names)
        # The scatter sets the scale of an output whose mean is near zero.
        tolerance = {x.name: share * (max(abs(x.mean), 2 * x.std) or 1.0) for x in outputs}
        why = "Some samples fail, which a sum over meshes cannot allow for."
        if not self.result.failures:
            _LOG.info("Measuring the mesh's error.")
            try:
                return multilevel_monte_carlo(
                    level, tolerance=tolerance, seed=self._seed, max_level=self._refinements,
                    max_samples=max(int(4 / share**2), 1024),
                    checkpoint=self._path("meshes", wanted), **self._keywords,
                ), ""  # fmt: skip
            except errors.SampleError as error:
                why = error.cause
            except errors.BudgetError:
                why = "The meshes differ too much from sample to sample. Start from a finer one."
        errors.warn(f"The mesh's error is not measured. {why}", stacklevel=3)
        self._study(0)  # It gives the MeshWarnings that were held back for the measurement.
        return None, why

    def answer(self, limit: Limit, levels: Any, cv: float) -> Answer:
        output, (sign, given) = self.scalars[limit.output], threshold(limit.above, limit.below)
        side = "above" if sign > 0 else "below"
        moved = None if levels is None else levels[limit.output].on_first_mesh(given)
        if moved is not None and moved.interval is not None and (gap := gap_on_finest(levels)):
            # The mean of two bounds may hardly move with the mesh, yet be off by half their gap.
            ends = np.array([*moved.interval, moved * (1 - gap / 2), moved * (1 + gap / 2)])
            moved = Estimate(moved, (ends.min(), ends.max()))
        covers_mesh = moved is not None and bool(np.isfinite(moved.interval).all())
        level = given if moved is None else float(moved)
        p = output.probability(**{side: level})
        hits, method = (
            round(p * len(output.samples)),
            f"counted among {len(output.samples):,} samples",
        )
        if hits * cv**2 < 1 - p:
            nearer = _within_reach(output, level, max(_FAR, (limit.target or 0) + 1.5))
            if (found := self._rare(output, side, level if hits else nearer, cv)) is not None:
                p = found.probability if found.corrected is None else found.corrected
                method = f"by {found.method}, with {found.solves:,} solves"
                if nearer != level and not hits and p.interval is not None:
                    p = Estimate(0.0, (0.0, p.interval[1]))
                    method = f"bounded by the nearer level {number(nearer)}, {method}"
        size = max(abs(output.mean), output.std)
        if size and given and not size / _OTHER_UNIT < abs(given) < size * _OTHER_UNIT:
            errors.warn(
                f"The limit of {output.name!r} is {number(given)}, and its mean "
                f"{number(output.mean)}. Check the limit's unit.",
                stacklevel=3,
            )
        if moved is None or not covers_mesh:
            return Answer(limit, p, method)
        return Answer(limit, _widened(p, output, moved), method, True, p)

    def _rare(self, output: ScalarResult, side: str, level: float, cv: float) -> Any:
        """A small probability, or None if the count must do."""
        subject = f"The probability of {output.name!r} {side} {number(level)} is only bounded"
        path = self._path("limit", output.name, side, f"{level:.8g}", cv)
        if path is not None and self._comm.bcast(path.exists()):
            found = load_result(path)
            for note in found.notes:
                errors.warn(note, stacklevel=3)
            return found
        _LOG.info("Seeking the small probability of %r %s its limit.", output.name, side)
        try:
            with activity(f"Seeking the small probability of {output.name!r}"):
                found = failure_probability(
                    self._problem, self._outputs[output.name], **{side: level}, cv=cv,
                    seed=self._seed, solves=_MOST_SOLVES, inputs=self._inputs, comm=self._comm,
                )  # fmt: skip
        except (errors.SearchError, errors.SampleError) as error:
            errors.warn(f"{subject} by the samples. {error}", stacklevel=3)
            return None
        with together(self._comm):
            if path is not None and self._comm.rank == 0:
                found.save(path)
        return found

    def sensitivity(self, name: str) -> Any:
        """To first order where a gradient is cheap, and otherwise by a few samples."""
        if len(self.result.provenance["inputs"]) < 2 or not self.scalars[name].std > 0:
            return None
        _LOG.info("Finding which inputs matter most.")
        problem, output = self._problem, self._outputs[name]
        shared = {"inputs": self._inputs, "comm": self._comm}
        try:
            # The warnings are about accuracy, which a ranking does not need.
            with errors.silenced(Warning):
                if problem_of(problem).times() is None and not problem_of(problem).callables():
                    return dataclasses.replace(perturbation(problem, output, **shared), maps={})
                return sobol_indices(problem, output, samples=50, seed=self._seed, **shared)
        except (errors.SampleError, ValueError):
            return None


def _scale_of(output: ScalarResult, *levels: float) -> Callable[[Any], Any]:
    """The logarithm, where everything is positive."""
    return np.log if min(np.nanmin(output.samples), *levels) > 0 else np.asarray


def _within_reach(output: ScalarResult, level: float, deviations: float) -> float:
    """The level, or if that is farther from the samples, one at so many deviations."""
    scale = _scale_of(output, level)
    centre, reach = np.nanmean(scale(output.samples)), deviations * np.nanstd(scale(output.samples))
    if not reach or abs(scale(level) - centre) <= reach:
        return level
    nearer = centre + math.copysign(reach, scale(level) - centre)
    return float(np.exp(nearer) if scale is np.log else nearer)


def _widened(p: Estimate, output: ScalarResult, level: Estimate) -> Estimate:
    """Add to the index's interval what the level's does, as for a normal or a lognormal output."""
    ends, index = np.array(level.interval), index_of(p)
    scale = _scale_of(output, *ends)
    spread = np.nanstd(scale(output.samples))
    reach = np.ptp(scale(ends)) / 2 / spread if spread > 0 else 0.0
    low, high = index.interval or (-math.inf, math.inf)
    return Estimate(p, tuple(special.ndtr([-high - reach, -low + reach])))
