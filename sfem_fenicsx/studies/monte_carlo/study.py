"""Solve a problem again and again, for samples of its random inputs."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from mpi4py import MPI

from sfem_fenicsx.probability.sampling.streams import Seed, checked_seed
from sfem_fenicsx.results.result import Result
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.arrays import count, positive
from sfem_fenicsx.runtime.files.archives import FilePath
from sfem_fenicsx.runtime.memory import require_memory
from sfem_fenicsx.runtime.parallel.mpi import (
    checked_comm,
    in_common_order,
    raise_on_all_ranks,
    wait_for_all,
)
from sfem_fenicsx.storage.checkpoints import checked_path
from sfem_fenicsx.studies.engine.arguments import Definition, checked_outputs
from sfem_fenicsx.studies.engine.dead_inputs import require_live_inputs
from sfem_fenicsx.studies.engine.evaluator import SampleEvaluator
from sfem_fenicsx.studies.engine.memory import require_room
from sfem_fenicsx.studies.engine.replay import Replayer
from sfem_fenicsx.studies.engine.sampling import one_of_each, replicate_size_for
from sfem_fenicsx.studies.engine.scheduler import scheduled
from sfem_fenicsx.studies.monte_carlo.run import Plan, Run


def monte_carlo(
    problem: Any,
    outputs: Mapping[str, Any],
    *,
    samples: int,
    seed: Seed,
    inputs: Sequence[Any] | None = None,
    sampling: str = "random",
    replicate_size: int | None = None,
    tolerance: Mapping[str, float] | None = None,
    record_failures: bool = False,
    check_solvers: bool = True,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Result:
    """Estimate the distributions of a problem's outputs. Collective over `comm`.

    A random sample depends on the seed, the inputs' names and its index, and on nothing else. A
    Sobol or a Latin one depends also on `replicate_size` and on the other inputs. The mesh's
    communicator says which ranks solve a sample together. The inputs and the solution are restored
    afterwards. The intervals cover the sampling error alone: `multilevel_monte_carlo` measures the
    mesh's too.

    Args:
        problem: Any of this library's problems, such as a `LinearProblem`, a `NonlinearProblem` or
            a `Chain`; a DOLFINx linear or nonlinear problem; or a callable without arguments that
            runs once the inputs are realised.
        outputs: By name: a scalar UFL form, a Function, a UFL expression, a `PointValue`,
            `Profile`, `History`, `Interpolated` or `Derived`, or a callable without arguments that
            returns a number. The order may differ between ranks, and the result follows the first
            rank's order.
        samples: The number of samples, or with `tolerance` the maximum number.
        seed: A non-negative integer, or a tuple of them.
        inputs: Random inputs in addition to those in the forms, the outputs and the boundary
            conditions.
        sampling: `"random"`, `"sobol"` or `"latin"`. The last two run whole replicates, which are
            randomised independently and give the error bars.
        replicate_size: Samples in one replicate. By default the run has 8 to 24 replicates.
        tolerance: For scalar outputs by name, the standard error of the mean at which to stop.
            An error that is zero or ill-determined never stops the run.
        record_failures: Go on after a failed sample, and list it in the result.
        check_solvers: Fail a sample in which a PETSc solver diverges inside a callable. Turn it
            off if the callable deals with that itself, as by cutting a step.
        checkpoint: A file in which the run is saved. Repeating the call resumes from it.
        progress: Whether to show a progress bar. By default, on a terminal.
        comm: The ranks that share the samples.

    Raises:
        SampleError: A sample has failed. The error names the failed sample with the lowest index,
            on any number of ranks.

    Examples:
        A column settles by γ H² / 2E. With a lognormal E, the mean of that is 1 + cv² times
        its value at the mean of E: here 0.125.

        >>> import sfem_fenicsx as sfem
        >>> from sfem_fenicsx import soil
        >>> column = soil.Stratum(size=(1.0, 10.0), cells=(1, 4))
        >>> E = sfem.RandomVariable(column.mesh, sfem.LogNormal(mean=1e4, cv=0.5), name="E")
        >>> model = soil.Settlement(column, modulus=E, poisson_ratio=0.0, unit_weight=20.0)
        >>> result = sfem.monte_carlo(model.problem, model.outputs, samples=4000, seed=1)
        >>> print("{:.3f} to {:.3f}".format(*result["settlement"].mean.interval))
        0.124 to 0.128
    """
    wait_for_all(checked_comm(comm), "monte_carlo")
    with raise_on_all_ranks(comm):
        plan = Plan(
            count("samples", samples), checked_seed(seed), sampling, replicate_size,
            {} if tolerance is None else tolerance, record_failures, checkpoint,
        )  # fmt: skip
        replicate_size_for(sampling, plan.samples, replicate_size)
        checked_path(checkpoint)
        require_memory(72.0 * samples, f"Keeping {samples:,} samples", "Ask for fewer.")
        checked_outputs(outputs)
    sure = 0 if plan.tolerance else plan.samples  # A tolerance may stop the run long before.
    require_room(outputs, sure, comm)  # Compiling many outputs is slow.
    definition = Definition(problem, outputs, inputs, check_solvers)
    with notices.collecting() as log, scheduled(comm, definition, vars(plan)) as scheduler:
        model = scheduler.evaluator
        _check_tolerance(plan.tolerance, model)
        require_room(model.outputs, sure, comm, block=min(model.block, samples))
        plan = replace(plan, tolerance=in_common_order(comm, plan.tolerance, "tolerance"))
        if len(model.inputs) > 1:
            require_live_inputs(scheduler, inputs)
        with ExitStack() as stack:
            run = Run(scheduler, plan, log, stack)
            record = run.finish(progress)
        if len(model.inputs) == 1 and not record.varies():  # Variation shows that it is live.
            require_live_inputs(scheduler, inputs)
    normals = one_of_each(run.sampler)
    definition = definition._replace(outputs={name: outputs[name] for name in model.outputs})
    return Result(record, Replayer(definition, model.inputs, normals), model.group)


def _check_tolerance(tolerance: Any, model: SampleEvaluator) -> None:
    scalars = [name for name, output in model.outputs.items() if not output.shape]
    if not isinstance(tolerance, Mapping) or not set(tolerance) <= set(scalars):
        raise errors.ValueError(
            f"tolerance must map names of scalar outputs, here {scalars}, to standard errors, but "
            f"got {tolerance!r}."
        )
    for name, value in tolerance.items():
        positive(f"The tolerance of {name!r}", value)
