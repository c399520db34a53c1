"""Check a design: its limits' probabilities, corrected for the mesh, and what matters most."""

import dataclasses
import functools
import hashlib
import logging
import math
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from sfem_fenicsx.probability.sampling.streams import Seed, checked_seed
from sfem_fenicsx.problems.callables import problem_of
from sfem_fenicsx.results.assessment import Assessment
from sfem_fenicsx.results.limits import ANY_LIMIT, Limit, side_and_level, within_range
from sfem_fenicsx.results.multilevel import MultilevelOutput
from sfem_fenicsx.results.observations import OBSERVED, Observation, kind_and_level
from sfem_fenicsx.results.result import Result
from sfem_fenicsx.results.statistics import ScalarResult
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.arrays import Floats, count, positive
from sfem_fenicsx.runtime.files.archives import FilePath
from sfem_fenicsx.runtime.formatting import counted
from sfem_fenicsx.runtime.parallel.mpi import checked_comm, raise_on_all_ranks
from sfem_fenicsx.studies.decisions.bounds import (
    analyses_behind,
    limit_problems_in,
    refining_near,
    value_at_no_strength,
)
from sfem_fenicsx.studies.decisions.limit_estimator import OTHER_UNIT, ROUNDING, LimitEstimator
from sfem_fenicsx.studies.decisions.system import system_of
from sfem_fenicsx.studies.engine.arguments import Definition, checked_outputs
from sfem_fenicsx.studies.engine.dead_inputs import with_inputs_of
from sfem_fenicsx.studies.monte_carlo.study import monte_carlo
from sfem_fenicsx.studies.multilevel.levels import definition_in
from sfem_fenicsx.studies.multilevel.study import StepTolerances, multilevel_monte_carlo
from sfem_fenicsx.studies.sensitivity.perturbation import perturbation
from sfem_fenicsx.studies.sensitivity.sobol import sobol_indices
from sfem_fenicsx.studies.updating.likelihood import checked_observations, observed_output
from sfem_fenicsx.studies.updating.posterior import posterior
from sfem_fenicsx.studies.updating.sampler import FEWEST_SAMPLES

_LOG = logging.getLogger(__name__)


def assess(
    study: Callable[[int], Any],
    limits: Sequence[Limit] = (),
    *,
    seed: Seed,
    samples: int = 1000,
    cv: float = 0.2,
    refinements: int = 2,
    tolerance: float = 0.03,
    observations: Sequence[Observation] = (),
    system_target: float | None = None,
    along: Mapping[str, Any] | None = None,
    check_solvers: bool = True,
    checkpoints: FilePath | None = None,
    progress: bool | None = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Assessment:
    """Find each limit's probability of failure and reliability index. Collective over `comm`.

    The study first samples all outputs on the first mesh. A multilevel run then finds each output's
    mean and standard deviation on an infinitely fine mesh. We correct for the mesh by rescaling the
    limit, so that it lies as many standard deviations from the first mesh's mean as it does from
    the fine mesh's. The probability is counted among the samples, or comes from
    `failure_probability` if too few of them fail. In a collapse model, a sample whose bounds lie on
    both sides of a limit is refined further. Each step is logged at the level INFO, under the
    logger `sfem_fenicsx`.

    Args:
        study: As for `multilevel_monte_carlo`, but the outputs may be of any kind.
        limits: The failure criteria, each on a scalar output.
        seed: A non-negative integer, or a tuple of them.
        samples: The number of samples on the first mesh.
        cv: The coefficient of variation wanted of each probability.
        refinements: The most levels beyond the first. With zero the mesh error is not measured,
            and no target counts as met.
        tolerance: The relative error wanted of the mean of each output that has a limit.
        observations: What has been seen on site, each for one of the outputs by its name. The
            answers are then those after `posterior`. The observations are corrected for the mesh
            as the limits are.
        system_target: The least reliability index against the failure of any limit.
        along: The arguments of `Assessment.over_length`, if the system is a length of dike.
        check_solvers: As for `monte_carlo`.
        checkpoints: A folder in which each step is kept, and from which the same call goes on.
        progress: As for `monte_carlo`.
        comm: As for `monte_carlo`.
    """
    with raise_on_all_ranks(checked_comm(comm)):
        limits = checked_limits(study, limits, cv, tolerance)
        seen = checked_observations(observations) if observations else []
        Limit(ANY_LIMIT, above=0.0, target=system_target)  # This only checks the target.
        settings = checked_seed(seed), count("refinements", refinements, least=0)
    keywords = {"check_solvers": check_solvers, "progress": progress, "comm": comm}
    start = time.monotonic()
    with notices.collecting() as log:
        run = _Run(study, *settings, checkpoints, keywords, seen)
        run.sample(count("samples", samples, least=16), limits)
        names = list(dict.fromkeys(x.output for x in limits)) or list(run.scalars)[:1]
        levels, unmeasured = run.measure_mesh(names, limits, tolerance)
        prior = run.update(levels, limits) if seen else None
        estimator = LimitEstimator(run.result, run.definition, run.seed, run.path, comm)
        answers = [estimator.answer(limit, levels, cv) for limit in limits]
        answers = within_range(answers, run.result.provenance)
        system = system_of(answers, run.result, estimator.first_mesh_levels, cv, system_target)
        is_random = bool(names) and names[0] not in estimator.certain
        sensitivity = run.sensitivity(names[0]) if is_random and not seen else None
        design_point = None if seen else estimator.design_point(answers)
        run.result.provenance["settings"] = {
            "samples": samples, "cv": cv, "refinements": refinements, "tolerance": tolerance,
        }  # fmt: skip
        run.result.provenance["seconds"] = round(comm.bcast(time.monotonic() - start), 2)
        run.result._prepare_report()
        for step in (prior, run.result, levels):  # Some may come from the samples in a checkpoint.
            for text in () if step is None else step.provenance["warnings"]:
                notices.warn(text)
        warnings = log.gathered(comm)
    found = Assessment(
        answers, run.result, levels, sensitivity, design_point, warnings, unmeasured, system, prior
    )
    return found.over_length(**along) if along else found


def checked_limits(study: Any, limits: Any, cv: float, tolerance: float) -> list[Limit]:
    """The limits as a list. Raise unless they and the other arguments suit an assessment."""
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
    """The steps of an assessment, which all share the study on the first mesh."""

    def __init__(
        self, study: Callable[[int], Any], seed: tuple[int, ...], refinements: int,
        folder: FilePath | None, keywords: dict[str, Any], observations: list[Observation],
    ) -> None:  # fmt: skip
        self._study, self.seed, self._refinements = study, seed, refinements
        self._folder, self._keywords, self._comm = folder, keywords, keywords["comm"]
        with notices.silenced(*([notices.MeshWarning] if refinements else [])):
            given = definition_in(study(0), keywords["check_solvers"])
        self._listed, self.definition = given.inputs, with_all_inputs(given)
        self._problem, self._outputs, self._inputs, _ = self.definition
        self._observations = observations
        if not all(isinstance(x.output, str) for x in observations):
            raise errors.TypeError(
                "Each mesh has outputs of its own, so an observation must name its output, as in "
                'Observation("settlement", value=0.03, std=0.002).'
            )
        self._observed_in(self._outputs)

    def _observed_in(self, outputs: Mapping[str, Any]) -> dict[str, Any]:
        """The scalar of each observation, by a name that no output has."""
        numbered = enumerate(self._observations, start=1)
        return {f"{OBSERVED}{k}": observed_output(x, outputs)[0] for k, x in numbered}

    def path(self, step: str, *settings: Any) -> Path | None:
        """A step's checkpoint. Each setting has its own file, so a changed limit loses nothing."""
        key = hashlib.sha256(repr((self.seed, *settings)).encode()).hexdigest()[:10]
        return None if self._folder is None else Path(self._folder, f"{step}-{key}.sfem")

    def sample(self, samples: int, limits: Sequence[Limit]) -> None:
        for limit in limits:
            if limit.output not in self._outputs:
                raise errors.ValueError(
                    f"A limit names {limit.output!r}, but the outputs are {list(self._outputs)}."
                )
        _LOG.info("Solving %s samples on the first mesh.", f"{samples:,}")
        refining = functools.partial(refining_near, self._problem, self._outputs, limits)
        with refining() as levels:
            self.result = monte_carlo(
                self._problem, self._outputs, samples=samples, seed=self.seed, inputs=self._listed,
                checkpoint=self.path("samples", samples, sorted(self._outputs), *levels),
                record_failures=True, **self._keywords,
            )  # fmt: skip
        self.result._study.setting = refining  # type: ignore[union-attr]
        self.scalars = {n: x for n, x in self.result.items() if isinstance(x, ScalarResult)}
        for limit in limits:
            if limit.output not in self.scalars:
                raise errors.ValueError(
                    f"A limit needs a scalar output, and {limit.output!r} is not one. Of a "
                    "history, take .at(time) or .peak()."
                )
        for index, why in list(self.result.failures.items())[:1]:
            notices.warn(
                f"{len(self.result.failures):,} of {samples:,} samples cannot be solved. Counted "
                f"probabilities allow for them in their intervals. Sample {index}: {why}"
            )

    def measure_mesh(self, names: list[str], limits: list[Limit], share: float) -> tuple[Any, str]:
        """Run the multilevel study. Return its result, or else None and the reason."""
        if not self._refinements or not names:
            return None, "No refinement was asked for. The mesh error is often the larger one."

        wanted = list(dict.fromkeys([*names, *self.scalars]))
        times = [(x.output, x.at) for x in self._observations]

        def level(number: int) -> tuple[Any, ...]:
            own = self.definition
            if number:
                own = with_all_inputs(definition_in(self._study(number), own.check_solvers))
            outputs = {name: own.outputs[name] for name in wanted} | self._observed_in(own.outputs)
            return own.problem, outputs, own.inputs

        # More samples of an output that does not vary would tell nothing.
        outputs = (self.scalars[name] for name in names)
        varying = [x.name for x in outputs if x.std > ROUNDING * abs(x.mean)]
        tolerance = StepTolerances(
            {x: share * _size_of(self.scalars[x], limits) for x in varying or names}
        )
        tolerance.known = self._unrefined(limits)
        why = "Some samples fail, which a sum over meshes cannot allow for."
        if not self.result.failures:
            _LOG.info("Measuring the mesh error.")
            try:
                levels = multilevel_monte_carlo(
                    level, tolerance=tolerance, seed=self.seed,
                    max_level=self._refinements,
                    max_samples=max(int(4 / share**2), 1024) if varying else 256,
                    checkpoint=self.path("meshes", wanted, *times), **self._keywords,
                )  # fmt: skip
                return levels, ""
            except errors.SampleError as error:
                why = error.cause
            except errors.BudgetError:
                why = "The meshes differ too much from sample to sample. Start from a finer one."
        notices.warn(f"The mesh error is not measured. {why}")
        self._study(0)  # It gives the MeshWarnings that were held back for the measurement.
        return None, why

    def _unrefined(self, limits: list[Limit]) -> dict[str, Floats]:
        """The scalars' samples, with NaN for those that may have been refined near a limit."""
        found = {name: x.samples.copy() for name, x in self.scalars.items()}
        for k, x in enumerate(self._observations, start=1):
            own = self.result[x.output]
            found[f"{OBSERVED}{k}"] = (own if x.at is None else own.at(x.at)).samples.copy()
        for limit in limits if limit_problems_in(self._problem) else ():
            level, own = side_and_level(limit)[1], self._outputs[limit.output]
            reach = 0.25 * abs(
                level - value_at_no_strength(analyses_behind(self._problem, own), own)
            )
            is_near = np.abs(found[limit.output] - level) < reach
            for samples in found.values():
                samples[is_near] = np.nan
        return found

    def update(self, levels: Any, limits: Sequence[Limit]) -> Result:
        """Replace the result by that after the observations, and return the one before."""
        _LOG.info("Updating on %s.", counted(len(self._observations), "observation"))
        seen = [
            x if levels is None else _on_first_mesh(x, levels[f"{OBSERVED}{k}"])
            for k, x in enumerate(self._observations, start=1)
        ]
        prior, samples = self.result, max(self.result.samples, FEWEST_SAMPLES)
        key = [[*kind_and_level(x), x.std, x.at, x.output] for x in seen]
        refining = functools.partial(refining_near, self._problem, self._outputs, limits)
        with refining() as refined:
            self.result = posterior(
                self._problem, self._outputs, observations=seen, samples=samples, seed=self.seed,
                inputs=self._listed, record_failures=True, **self._keywords,
                checkpoint=self.path("posterior", samples, sorted(self._outputs), key, *refined),
            )  # fmt: skip
        self.result._study.setting = refining  # type: ignore[union-attr]
        return prior

    def sensitivity(self, name: str) -> Any:
        """The inputs' shares of the variance: to first order if possible, or else by sampling."""
        if len(self.result.provenance["inputs"]) < 2 or not self.scalars[name].std > 0:
            return None
        _LOG.info("Finding which inputs matter most.")
        problem, output = self._problem, self._outputs[name]
        shared = {"inputs": self._inputs, "comm": self._comm}
        shared["check_solvers"] = self.definition.check_solvers
        try:
            # The warnings are about accuracy, which a ranking does not need.
            with notices.silenced(Warning):
                if not problem_of(problem).callables():
                    return dataclasses.replace(perturbation(problem, output, **shared), maps={})
                return sobol_indices(problem, output, samples=50, seed=self.seed, **shared)
        except (errors.SampleError, ValueError):
            return None


def with_all_inputs(given: Definition) -> Definition:
    """List the inputs of every output, so that a step with fewer outputs still has them all."""
    return with_inputs_of(given, checked_outputs(given.outputs).values())


def _on_first_mesh(seen: Observation, output: MultilevelOutput) -> Observation:
    """What would have been seen if the ground behaved as the first mesh does."""
    kind, level = kind_and_level(seen)
    moved = output.on_first_mesh(level)
    doubt = float(np.nan_to_num(np.ptp(moved.interval or 0.0) / 4, posinf=0.0))
    found: Any = {kind: moved, "std": seen.std and math.hypot(seen.std, doubt)}
    # Rounding lets a checkpoint be found again on other ranks.
    rounded = {key: x and float(f"{x:.7g}") for key, x in found.items()}
    return Observation(seen.output, at=seen.at, **rounded)


def _size_of(output: ScalarResult, limits: list[Limit]) -> float:
    """The scale of an output: its mean, or if that is near zero its scatter or its limit."""
    levels = [abs(side_and_level(x)[1]) for x in limits if x.output == output.name]
    return max(abs(output.mean), 2 * output.std, min(levels, default=0) / OTHER_UNIT) or 1.0
