"""Polynomial chaos by sparse regression, along the directions that gradients show to matter.

1. For fields of many variables, a fifth of the solves go to adjoint gradients. Their leading
   singular vectors replace the field's ξ. Each field has its own, so the indices stay by input.
2. A third of the points are spread into the tails and weighted, which keeps the series in check
   there.
3. Forward selection chooses Hermite polynomials. A single bounded variable gets the polynomials of
   its own distribution if they fit better.
4. Selection and fit are repeated ten times, each without a tenth of the points. The residuals there
   give the error, and correct the moments and indices. The surrogate is the mean of the ten series.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from sfem_fenicsx.probability.chaos.active_subspace import active_directions, deviations_outside
from sfem_fenicsx.probability.chaos.cross_fitting import CrossFit
from sfem_fenicsx.probability.chaos.polynomials import NODES, Bounded, Hermite
from sfem_fenicsx.probability.chaos.sparse_regression import MOST_CANDIDATES, MOST_TERMS
from sfem_fenicsx.probability.chaos.widening import widened
from sfem_fenicsx.probability.estimators.estimates import Estimate
from sfem_fenicsx.probability.sampling.streams import Seed, checked_seed
from sfem_fenicsx.results.sensitivity.chaos import Coordinates, PolynomialChaos
from sfem_fenicsx.results.sensitivity.sobol import ByInput
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.arrays import Floats, Ints, count
from sfem_fenicsx.runtime.formatting import percent
from sfem_fenicsx.runtime.memory import require_memory
from sfem_fenicsx.studies.engine.arguments import Definition
from sfem_fenicsx.studies.engine.gradients import AdjointGradient
from sfem_fenicsx.studies.engine.response import NAME, Response, response_of

_FEWEST, _MOST = 30, 20_000  # samples
_MOST_VARIABLES = 200  # of a series
_SHORT = 12  # A stream of so few variables is never reduced.
_GRADIENTS, _POINTS = 1000, 1001  # branches of the seed, so that its own samples are fresh
# Shares of the variance: a poor fit, one that more samples would not fix, and the most that may
# be excused as lying outside the directions.
_POOR, _STALLED, _EXCUSED = 0.01, 0.002, 0.05


def polynomial_chaos(
    problem: Any,
    output: Any,
    *,
    samples: int,
    seed: Seed,
    inputs: Sequence[Any] | None = None,
    check_solvers: bool = True,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> PolynomialChaos:
    """Fit a sparse series of orthonormal polynomials to a smooth output. Collective over `comm`.

    The polynomials are Hermite's, in ξ; a bounded variable gets those of its own distribution if
    they fit better. The terms and the degree are chosen from the samples. For a field of many
    variables, adjoint gradients first find the few directions in its ξ that matter. It warns where
    the series fits badly.

    Args:
        problem: As for `monte_carlo`.
        output: One scalar output.
        samples: The most solves to spend, adjoint ones included: from 30 to 20,000.
        seed: A non-negative integer, or a tuple of them.
        inputs: As for `monte_carlo`.
        check_solvers: As for `monte_carlo`.
        comm: As for `monte_carlo`.

    Raises:
        ValueError: The output is the same in every sample. Or there are more variables than half
            of `samples`, or than 200, and no adjoint to reduce them.
        SampleError: A sample has failed.
    """
    n, key = count("samples", samples, least=_FEWEST), checked_seed(seed)
    if n > _MOST:
        raise errors.ValueError(
            f"samples must be at most {_MOST:,}, but got {n:,}: a series of {MOST_TERMS} terms "
            "gains little from more. To spend so many, use monte_carlo or sobol_indices."
        )
    size = 8.0 * n * (MOST_CANDIDATES + 4 * MOST_TERMS)
    require_memory(size, f"A regression on {n:,} samples", "Use fewer.")
    study = Definition(problem, output, inputs, check_solvers)
    with response_of(study, comm, {"samples": n, "seed": key}) as response:
        coordinates, outside = _coordinates(response, key, n)
        # What the directions miss is mostly even in ξ. Mirrored pairs keep it out of the slopes.
        repeats = 2 if outside else 1
        data = _solve(response, coordinates, (*key, _POINTS), n - response.solves, repeats)
        fits = (CrossFit(x, *data, repeats) for x in _families(response, coordinates.owners()))
        fit = min(fits, key=lambda fit: fit.error)
        streams = {source.name: source.stream for source, _ in response.model.inputs}
    std = fit.std()
    bounds = {name: (deviation / std) ** 2 for name, deviation in outside.items()}
    _warn_of_misfit(fit, sum(bounds.values()))
    first, total = (ByInput(x, streams) for x in _indices(fit, coordinates, bounds))
    degree = max(sum(k for _, k in term) for term in fit.series)
    return PolynomialChaos(
        *(first, total, response.solves, fit.mean(), std, fit.error, degree, len(fit.series)),
        *(fit.series, list(fit.families), coordinates, streams),
    )


def _coordinates(
    response: Response, key: tuple[int, ...], n: int
) -> tuple[Coordinates, dict[str, float]]:
    """The series' variables, and a bound on the deviation that they miss in each long stream."""
    model, most = response.model, int(np.clip(n // 60, 2, 30))
    long = [name for name, size in model.streams.items() if size > _SHORT]
    wanted = bool(long) and response.dimension > min(n / 20, _MOST_VARIABLES / 4)
    if not wanted or AdjointGradient.of(model, model.outputs[NAME]) is None:
        _require_few(response.dimension, n, bool(long))
        return Coordinates(model.streams, {}), {}
    pairs = int(np.clip(n // 20, 2, 100))
    short = sum(size for size in model.streams.values() if size <= _SHORT)
    _require_few(short + len(long), n, False)
    what = f"Keeping {2 * pairs} gradients of {response.dimension:,} variables"
    require_memory(80.0 * pairs * response.dimension, what, "Use fewer samples.")
    rows = np.empty((2 * pairs, response.dimension))
    for k in range(2 * pairs):
        xi = (-1) ** k * response.normals((*key, _GRADIENTS), [k // 2])[0]
        response.value(xi)
        rows[k] = response.gradient(xi)
    if not np.isfinite(rows).all():
        raise errors.SampleError(
            "The output's gradient is NaN or infinite in a sample, as that of a root or a norm is "
            "at zero. Use a smoother output, or monte_carlo and sobol_indices."
        )
    gradients = {name: x for name, x in response.by_stream(rows).items() if name in long}
    directions = active_directions(gradients, most)
    return Coordinates(model.streams, directions), deviations_outside(gradients, most)


def _require_few(variables: int, n: int, has_fields: bool) -> None:
    if variables <= min(n // 2, _MOST_VARIABLES):
        return
    remedies = [f"samples={2 * variables} or more"] if variables <= _MOST_VARIABLES else []
    if has_fields:
        remedies += [
            "a LinearProblem with an output written in UFL, whose adjoint reduces the fields",
            "fields of few variables, as with method=KarhunenLoeve(modes=20)",
        ]
    raise errors.ValueError(
        f"The output depends on {variables:,} variables. A series takes at most {_MOST_VARIABLES}, "
        f"and two samples for each, but has {n:,} samples. Use "
        f"{'; or '.join([*remedies, 'monte_carlo and sobol_indices, which take any number'])}."
    )


def _solve(
    response: Response, coordinates: Coordinates, key: tuple[int, ...], n: int, repeats: int
) -> tuple[Floats, Floats, Floats]:
    """The coordinates of up to n points, their weights, and the output there."""
    drawn = coordinates.drawn(key, slice(0, n // repeats))
    # Of a reduced stream, the later directions matter too little to be worth spreading.
    owners, points = coordinates.owners(), drawn.copy()
    leading = [x not in coordinates.directions or x not in owners[:j] for j, x in enumerate(owners)]
    points[:, leading], weights = widened(drawn[:, leading])
    which, signs = np.divmod(np.arange(repeats * len(drawn)), repeats)
    signs = 1 - 2 * signs[:, None]

    def rows_of(indices: Ints) -> Floats:
        rows = which[indices]
        moves = coordinates.spread(points[rows] - drawn[rows])
        return signs[indices] * (response.normals(key, rows.tolist()) + moves)

    return signs * points[which], weights[which], response.each(len(which), rows_of)


def _families(response: Response, owners: list[str]) -> list[list[Hermite]]:
    """The choices of polynomials: Hermite's, and perhaps those of the bounded variables."""
    hermite, own = Hermite(), {}
    for source, _ in response.model.inputs:
        single = source.space is None and source.dimension == 1
        if single and source.continuous and np.isfinite(source.support).all():
            own[source.stream] = Bounded(source.values(NODES[:, None])[:, 0])
    return [[hermite] * len(owners)] + (
        [[own.get(name, hermite) for name in owners]] if own else []
    )


def _indices(
    fit: CrossFit, coordinates: Coordinates, bounds: Mapping[str, float]
) -> tuple[dict[str, Estimate], dict[str, Estimate]]:
    names, owners = list(coordinates.dimensions), coordinates.owners()
    if len(names) == 1:
        return {names[0]: Estimate(1.0, (1.0, 1.0))}, {names[0]: Estimate(1.0, (1.0, 1.0))}
    streams = {term: {owners[j] for j, _ in term} for term in fit.series}
    first, total = {}, {}
    for name in names:
        alone = {term for term, found in streams.items() if found == {name}}
        among = {term for term, found in streams.items() if name in found}
        missed = bounds.get(name, 0.0), sum(bounds.values())
        first[name], total[name] = (fit.index(x.__contains__, *missed) for x in (alone, among))
    return first, total


def _warn_of_misfit(fit: CrossFit, outside: float) -> None:
    allowed = _STALLED if fit.settled and not outside else _POOR
    if fit.error <= min(allowed + outside, _EXCUSED):
        return
    if fit.error <= 2 * outside:
        cause = "The output depends on too many directions of its fields for these samples."
    elif fit.settled and len(fit.series) > 1:
        cause = "The output may have a step or a kink, which more samples will not fix."
    else:
        cause = "The samples may be too few, or the output may have a step, a kink or a heavy tail."
    notices.warn(
        f"The polynomial chaos fits badly: it misses {percent(fit.error)} of the "
        f"variance. {cause} The intervals allow for that, but the surrogate is poor. monte_carlo "
        "and sobol_indices need no smoothness."
    )
