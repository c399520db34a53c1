"""The distributions of outputs, given what has been observed."""

import functools
import json
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from sfem_fenicsx.probability.sampling.streams import Deferred, Seed, checked_seed
from sfem_fenicsx.results.observations import Observation
from sfem_fenicsx.results.posterior import Posterior
from sfem_fenicsx.runtime import notices
from sfem_fenicsx.runtime.arrays import Floats, Ints, count
from sfem_fenicsx.runtime.files.archives import FilePath
from sfem_fenicsx.runtime.parallel.mpi import checked_comm, raise_on_all_ranks, wait_for_all
from sfem_fenicsx.storage.checkpoints import checked_path
from sfem_fenicsx.studies.engine.arguments import Definition, checked_outputs
from sfem_fenicsx.studies.engine.dead_inputs import with_inputs_of
from sfem_fenicsx.studies.engine.memory import require_room
from sfem_fenicsx.studies.engine.replay import Replayer
from sfem_fenicsx.studies.engine.response import responses_of
from sfem_fenicsx.studies.engine.sampling import one_of_each
from sfem_fenicsx.studies.engine.scheduler import scheduled
from sfem_fenicsx.studies.monte_carlo.run import Plan, Run
from sfem_fenicsx.studies.updating.likelihood import Likelihood
from sfem_fenicsx.studies.updating.rare import RareSearch
from sfem_fenicsx.studies.updating.sampler import FEWEST_SAMPLES, sampled


def posterior(
    problem: Any,
    outputs: Mapping[str, Any],
    *,
    observations: Sequence[Observation],
    samples: int,
    seed: Seed,
    inputs: Sequence[Any] | None = None,
    record_failures: bool = False,
    check_solvers: bool = True,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Posterior:
    """Update all random inputs on observations, by Bayes's rule. Collective over `comm`.

    Where the observations are weak, the samples of the prior are weighted. Otherwise gradients
    give a normal approximation, which sequential Monte Carlo corrects. To see an updated field,
    list it among the outputs. The intervals cover the sampling error on this mesh.

    Args:
        problem: As for `monte_carlo`.
        outputs: As for `monte_carlo`.
        observations: The measurements, and the bounds that were seen to hold.
        samples: The number of samples, at least 100. Each takes from 2 to about 100 solves.
        seed: A non-negative integer, or a tuple of them.
        inputs: As for `monte_carlo`.
        record_failures: As for `monte_carlo`, for the outputs of the final samples.
        check_solvers: As for `monte_carlo`.
        checkpoint: A file in which the result is saved. The sampler keeps its solves beside it, in
            a file whose name ends with `.solves`. Repeating the call resumes from both.
        progress: As for `monte_carlo`.
        comm: As for `monte_carlo`.

    Raises:
        SearchError: The observations contradict the model, or the sampler has not mixed.
        SampleError: More than a tenth of the samples cannot be solved.

    Examples:
        A column settles by γ H² / 2E. A sharp reading of 0.125 therefore means that E is 8,000.

        >>> import sfem_fenicsx as sfem
        >>> from sfem_fenicsx import soil
        >>> column = soil.Stratum(size=(1.0, 10.0), cells=(1, 4))
        >>> E = sfem.RandomVariable(column.mesh, sfem.LogNormal(mean=1e4, cv=0.5), name="E")
        >>> model = soil.Settlement(column, modulus=E, poisson_ratio=0.0, unit_weight=20.0)
        >>> seen = [sfem.Observation(model.outputs["settlement"], value=0.125, std=0.001)]
        >>> result = sfem.posterior(model.problem, {"E": E}, observations=seen, samples=400, seed=1)
        >>> print(f"{result['E'].mean:.2g}")
        8e+03
    """
    wait_for_all(checked_comm(comm), "posterior")
    with raise_on_all_ranks(comm):
        likelihood = Likelihood(observations, checked_outputs(outputs))
        size, key = count("samples", samples, least=FEWEST_SAMPLES), checked_seed(seed)
        seen = json.dumps([size, likelihood.descriptions])
        checked_path(checkpoint)
        given = Definition(problem, outputs, inputs, check_solvers)
        definition = with_inputs_of(given, [*outputs.values(), *likelihood.outputs.values()])
    require_room(outputs, size, comm)
    plan = Plan(size, key, "random", None, {}, record_failures, checkpoint, seen)
    with notices.collecting() as log:
        with ExitStack() as stack:
            observed = definition._replace(outputs=likelihood.outputs)
            response = stack.enter_context(responses_of(observed, comm, vars(plan)))
            if checkpoint is not None:
                response.keep_in(Path(f"{checkpoint}.solves"), {}, stack)
            with np.errstate(all="ignore"):
                particles, account = sampled(response, likelihood, size, key)
            if response.journal is not None:
                response.journal.save()
            sampler = functools.partial(_block_of, response.by_stream(particles.xi))
        with scheduled(comm, definition, vars(plan)) as scheduler, ExitStack() as stack:
            run = Run(scheduler, plan, log, stack, sampler, {"updating": account})
            record, model = run.finish(progress), scheduler.evaluator
    normals = one_of_each(sampler)
    definition = definition._replace(outputs={name: outputs[name] for name in model.outputs})
    search = RareSearch(definition, particles, key, comm)
    return Posterior(record, Replayer(definition, model.inputs, normals), model.group, search)


def _block_of(xi: dict[str, Floats], first: int, rows: Ints, block: int) -> dict[str, Deferred]:
    indices = np.arange(first, first + block)
    return {name: Deferred.of(x.take(indices, axis=0, mode="clip")) for name, x in xi.items()}
