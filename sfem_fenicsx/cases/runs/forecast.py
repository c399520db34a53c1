"""The time and the memory that a run will take, from a few samples on the first mesh."""

import resource
import sys
import time
from typing import Any

from mpi4py import MPI

import numpy as np

from sfem_fenicsx.cases.schema import Accuracy
from sfem_fenicsx.cases.study import Study
from sfem_fenicsx.runtime import notices
from sfem_fenicsx.runtime.formatting import counted, duration
from sfem_fenicsx.studies.decisions.bounds import limit_problems_in
from sfem_fenicsx.studies.engine.arguments import Definition
from sfem_fenicsx.studies.engine.batch import reason_of
from sfem_fenicsx.studies.engine.sampling import Sampler
from sfem_fenicsx.studies.engine.scheduler import scheduled

# These factors are fitted to runs of the templates, by the dimension where they have a key.
_TIME_GROWTH = {2: 6.0, 3: 14.0}  # of a sample with each refinement
_BYTES_A_DOF = {2: 8e3, 3: 16e3}
_ON_EACH_LEVEL = 48  # samples
_SET_UPS = 3  # on each level, in multiples of the first one's
_NEAR_A_LIMIT = 2.0  # what the refinement of collapse near a limit adds
_SOLVES_TO_UPDATE = 20  # for each sample
_REPORT = 4.0  # seconds
_OTHER_STEPS = 1.6  # what the ranking, the design point and idle ranks add


def forecast(study: Study, made: Any, accuracy: Accuracy, ranks: int, set_up: float) -> str:
    """Say what a run needs. `made` is the study on its first mesh, which took `set_up` seconds."""
    problem, outputs = made
    seconds = _seconds_a_sample(Definition(problem, outputs, None, True), accuracy.seed)
    unknowns, levels = problem.unknowns(), np.arange(1, study.refinements + 1)
    dim, dofs = unknowns[0].function_space.mesh.geometry.dim, sum(len(u.x.array) for u in unknowns)
    each = seconds / ranks * (_NEAR_A_LIMIT if limit_problems_in(problem) else 1.0)
    solves = accuracy.samples + _ON_EACH_LEVEL * (_TIME_GROWTH[dim] ** levels).sum()
    solves += _SOLVES_TO_UPDATE * accuracy.samples * bool(study.observations)
    least = _OTHER_STEPS * (_REPORT + set_up * (1 + _SET_UPS * len(levels)) + each * solves)
    search = (800 + 20 / accuracy.probability**2) * (10 if study.observations else 1)
    most = least + each * search * len(study.limits)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1, 1024)[sys.platform != "darwin"]
    memory = peak + _BYTES_A_DOF[dim] * dofs * (2 ** (dim * levels)).sum()
    text = f"A run on {counted(ranks, 'core')} takes roughly {duration(least)}"
    if most > 1.5 * least:
        text += f", or {duration(most)} if the probabilities are small"
    return f"{text}. It needs about {ranks * memory / 1e9:.1f} GB of memory."


def _seconds_a_sample(definition: Definition, seed: int) -> float:
    """The time for the second of two blocks, since the first loads the kernels."""
    with notices.silenced(Warning), scheduled(MPI.COMM_SELF, definition, {}) as scheduler:
        evaluator = scheduler.evaluator
        sampler, block = Sampler(evaluator.streams, (seed,), "random", None), evaluator.block
        for first, count in enumerate((1, min(block, 16))):
            rows, start = np.arange(count), time.perf_counter()
            batch = evaluator.evaluate(sampler(first * block, rows, block), rows, stop=False)
        seconds = (time.perf_counter() - start) / count
    for error in list(batch.failures.values())[:1]:
        notices.warn(f"{len(batch.failures)} of {count} trial samples fail. {reason_of(error)}")
    return seconds
