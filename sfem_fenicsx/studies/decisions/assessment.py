"""Check a design: its limits' probabilities, corrected for the mesh, and what matters most."""

import dataclasses
import functools
import hashlib
import logging
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from sfem_fenicsx.fields.inputs import coefficients_in, source_of
from sfem_fenicsx.outputs.requests import parts_of
from sfem_fenicsx.probability.sampling.streams import Seed, checked_seed
from sfem_fenicsx.problems.base import StepsInTime
from sfem_fenicsx.problems.callables import problem_of
from sfem_fenicsx.results.assessment import Assessment
from sfem_fenicsx.results.limits import Limit, side_and_level, within_range
from sfem_fenicsx.results.statistics import ScalarResult
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.arrays import count, positive
from sfem_fenicsx.runtime.files.archives import FilePath
from sfem_fenicsx.runtime.parallel.mpi import checked_comm, raise_on_all_ranks
from sfem_fenicsx.studies.decisions.bounds import refining_near
from sfem_fenicsx.studies.decisions.limit_estimator import OTHER_UNIT, ROUNDING, LimitEstimator
from sfem_fenicsx.studies.engine.arguments import Definition, checked_inputs
from sfem_fenicsx.studies.engine.dead_inputs import CheckedInputs
from sfem_fenicsx.studies.monte_carlo.study import monte_carlo
from sfem_fenicsx.studies.multilevel.levels import definition_in
from sfem_fenicsx.studies.multilevel.study import StepTolerances, multilevel_monte_carlo
from sfem_fenicsx.studies.sensitivity.perturbation import perturbation
from sfem_fenicsx.studies.sensitivity.sobol import sobol_indices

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
        check_solvers: As for `monte_carlo`.
        checkpoints: A folder in which each step is kept, and from which the same call goes on.
        progress: As for `monte_carlo`.
        comm: As for `monte_carlo`.
    """
    with raise_on_all_ranks(checked_comm(comm)):
        limits = _checked(study, limits, cv, tolerance)
        settings = checked_seed(seed), count("refinements", refinements, least=0)
    keywords = {"check_solvers": check_solvers, "progress": progress, "comm": comm}
    with notices.collecting() as log:
        run = _Run(study, *settings, checkpoints, keywords)
        run.sample(count("samples", samples, least=16), limits)
        names = list(dict.fromkeys(x.output for x in limits)) or list(run.scalars)[:1]
        levels, unmeasured = run.measure_mesh(names, limits, tolerance)
        estimator = LimitEstimator(run.result, run.definition, run.seed, run.path, comm)
        answers = [estimator.answer(limit, levels, cv) for limit in limits]
        answers = within_range(answers, run.result.provenance)
        is_random = bool(names) and names[0] not in estimator.certain
        sensitivity = run.sensitivity(names[0]) if is_random else None
        design_point = estimator.design_point(answers)
        run.result.provenance["settings"] = {
            "samples": samples, "cv": cv, "refinements": refinements, "tolerance": tolerance,
        }  # fmt: skip
        run.result._prepare_report()
        for step in (run.result, levels):  # Some may come from the samples in a checkpoint.
            for text in () if step is None else step.provenance["warnings"]:
                notices.warn(text)
        warnings = log.gathered(comm)
    return Assessment(answers, run.result, levels, sensitivity, design_point, warnings, unmeasured)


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
    """The steps of an assessment, which all share the study on the first mesh."""

    def __init__(
        self, study: Callable[[int], Any], seed: tuple[int, ...], refinements: int,
        folder: FilePath | None, keywords: dict[str, Any],
    ) -> None:  # fmt: skip
        self._study, self.seed, self._refinements = study, seed, refinements
        self._folder, self._keywords, self._comm = folder, keywords, keywords["comm"]
        with notices.silenced(*([notices.MeshWarning] if refinements else [])):
            given = definition_in(study(0), keywords["check_solvers"])
        self._listed, self.definition = given.inputs, _with_all_inputs(given)
        self._problem, self._outputs, self._inputs, _ = self.definition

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
                checkpoint=self.path("samples", samples, [*self._outputs], *levels),
                record_failures=True, **self._keywords,
            )  # fmt: skip
        self.result._study.setting = refining  # type: ignore[union-attr]
        self.scalars = {n: x for n, x in self.result.items() if isinstance(x, ScalarResult)}
        for limit in limits:
            if limit.output not in self.scalars:
                raise errors.ValueError(
                    f"A limit needs a scalar, and {limit.output!r} is none. Of a history, take "
                    ".at(time) or .peak()."
                )
        for index, why in list(self.result.failures.items())[:1]:
            notices.warn(
                f"{len(self.result.failures):,} of {samples:,} samples have failed. Counted "
                f"probabilities allow for them in their intervals. Sample {index}: {why}"
            )

    def measure_mesh(self, names: list[str], limits: list[Limit], share: float) -> tuple[Any, str]:
        """Run the multilevel study. Return its result, or else None and the reason."""
        if not self._refinements or not names:
            return None, "No refinement was asked for. The mesh error is often the larger one."

        wanted = list(dict.fromkeys([*names, *self.scalars]))

        def level(number: int) -> tuple[Any, ...]:
            own = self.definition
            if number:
                own = _with_all_inputs(definition_in(self._study(number), own.check_solvers))
            return own.problem, {name: own.outputs[name] for name in wanted}, own.inputs

        # More samples of an output that does not vary would tell nothing.
        outputs = (self.scalars[name] for name in names)
        varying = [x.name for x in outputs if x.std > ROUNDING * abs(x.mean)]
        tolerance = {x: share * _size_of(self.scalars[x], limits) for x in varying or names}
        why = "Some samples fail, which a sum over meshes cannot allow for."
        if not self.result.failures:
            _LOG.info("Measuring the mesh error.")
            try:
                levels = multilevel_monte_carlo(
                    level, tolerance=StepTolerances(tolerance), seed=self.seed,
                    max_level=self._refinements,
                    max_samples=max(int(4 / share**2), 1024) if varying else 256,
                    checkpoint=self.path("meshes", wanted), **self._keywords,
                )  # fmt: skip
                return levels, ""
            except errors.SampleError as error:
                why = error.cause
            except errors.BudgetError:
                why = "The meshes differ too much from sample to sample. Start from a finer one."
        notices.warn(f"The mesh error is not measured. {why}")
        self._study(0)  # It gives the MeshWarnings that were held back for the measurement.
        return None, why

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
                known = problem_of(problem)
                if not isinstance(known, StepsInTime) and not known.callables():
                    return dataclasses.replace(perturbation(problem, output, **shared), maps={})
                return sobol_indices(problem, output, samples=50, seed=self.seed, **shared)
        except (errors.SampleError, ValueError):
            return None


def _with_all_inputs(given: Definition) -> Definition:
    """List the inputs of every output, so that a step with fewer outputs still has them all."""
    outputs = given.outputs
    parts = [parts_of(x) for x in outputs.values()] if isinstance(outputs, Mapping) else []
    found = {id(x): x for x in coefficients_in(parts) if source_of(x)}
    return given._replace(inputs=CheckedInputs([*checked_inputs(given.inputs), *found.values()]))


def _size_of(output: ScalarResult, limits: list[Limit]) -> float:
    """The scale of an output: its mean, or if that is near zero its scatter or its limit."""
    levels = [abs(side_and_level(x)[1]) for x in limits if x.output == output.name]
    return max(abs(output.mean), 2 * output.std, min(levels, default=0) / OTHER_UNIT) or 1.0
