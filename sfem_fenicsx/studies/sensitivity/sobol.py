"""Sobol indices by sampling."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from sfem_fenicsx.probability.estimators import pick_freeze
from sfem_fenicsx.probability.estimators.estimates import Estimate
from sfem_fenicsx.probability.sampling.streams import Seed, checked_seed
from sfem_fenicsx.results.sensitivity.sobol import ByInput, SobolIndices
from sfem_fenicsx.runtime import notices
from sfem_fenicsx.runtime.arrays import Floats, Ints, count
from sfem_fenicsx.runtime.memory import require_memory
from sfem_fenicsx.studies.engine.arguments import Definition
from sfem_fenicsx.studies.engine.response import Response, response_of

_FEWEST = 50
_FEWEST_CARRYING = 10  # samples, of the variance


def sobol_indices(
    problem: Any,
    output: Any,
    *,
    samples: int,
    seed: Seed,
    inputs: Sequence[Any] | None = None,
    check_solvers: bool = True,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> SobolIndices:
    """Each input's share of an output's variance, by sampling. Collective over `comm`.

    An input is a whole field, a layer or a variable, and correlated ones count as one. For an
    output Y and an input X, the first-order index is Var[E[Y | X]] / Var[Y], and the total one is
    E[Var[Y | all but X]] / Var[Y]. The output need not be smooth. It warns where a few samples
    carry most of the variance.

    Args:
        problem: As for `monte_carlo`.
        output: One scalar output.
        samples: At least 50. With k inputs, each takes k + 2 solves. With 1,000, an interval
            reaches about 0.05 to each side.
        seed: A non-negative integer, or a tuple of them.
        inputs: As for `monte_carlo`.
        check_solvers: As for `monte_carlo`.
        comm: As for `monte_carlo`.

    Raises:
        ValueError: The output is the same in every sample.
        SampleError: A sample has failed.

    Examples:
        In a sum, the inputs share the variance as their own variances do: here 9 to 1.

        >>> import sfem_fenicsx as sfem
        >>> from sfem_fenicsx import soil
        >>> column = soil.Stratum(size=(1.0, 10.0), cells=(1, 4))
        >>> dead = sfem.RandomVariable(column.mesh, sfem.Normal(mean=50, std=1), name="dead")
        >>> live = sfem.RandomVariable(column.mesh, sfem.Normal(mean=20, std=3), name="live")
        >>> load = sfem.Derived(lambda a, b: a + b, [dead, live])
        >>> indices = sfem.sobol_indices(lambda: None, load, samples=1000, seed=1)
        >>> print(f"{indices.total['live']:.1f}, {indices.total['dead']:.1f}")
        0.9, 0.1
    """
    n, key = count("samples", samples, least=_FEWEST), checked_seed(seed)
    study = Definition(problem, output, inputs, check_solvers)
    with response_of(study, comm, {"samples": n, "seed": key}) as response:
        names = list(response.model.streams)
        streams = {source.name: source.stream for source, _ in response.model.inputs}
        # A single input has all of the variance, if there is any.
        mixed, n = (names, n) if len(names) > 1 else ([], min(n, 5000))
        what = f"Keeping the outputs of {n:,} samples"
        require_memory(8.0 * n * (4 * len(mixed) + 20), what, "Use fewer.")
        y = _outputs(response, key, n, mixed)
    a, b, *others = pick_freeze.standardised(y)[0].T
    found = [pick_freeze.indices(a, b, c) for c in others] or [(Estimate(1.0, (1.0, 1.0)),) * 2]
    carrying = min(pick_freeze.effective_samples(np.append(a, b)), int(np.sum(a != b)))
    if mixed and carrying < _FEWEST_CARRYING:
        notices.warn(
            f"The output's tail is too heavy for {n:,} samples: about {max(carrying, 1):.0f} of "
            "them carry its variance, so the indices and their intervals are unreliable. Use many "
            "more, or study a tamer output, such as the logarithm."
        )
    first, total = (dict(zip(names, x, strict=True)) for x in zip(*found, strict=True))
    return SobolIndices(ByInput(first, streams), ByInput(total, streams), response.solves)


def _outputs(response: Response, key: tuple[int, ...], n: int, mixed: list[str]) -> Floats:
    """A row for each sample: the output at A, at B, and at A with each stream in turn from B."""
    sizes = response.model.streams
    owner = np.repeat(np.arange(len(sizes)), list(sizes.values()))
    width = len(mixed) + 2

    def rows_of(indices: Ints) -> Floats:
        sample, column = np.divmod(indices, width)
        distinct, which = np.unique(sample, return_inverse=True)
        a, b = (response.normals(key, (2 * distinct + k).tolist())[which] for k in (0, 1))
        return np.where((column[:, None] == 1) | (column[:, None] == owner + 2), b, a)

    return response.each(n * width, rows_of).reshape(n, width)
