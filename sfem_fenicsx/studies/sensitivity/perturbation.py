"""Gradients, and the perturbation method."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from sfem_fenicsx.fields.generator import FieldSource
from sfem_fenicsx.fields.inputs import at_medians, holding
from sfem_fenicsx.fields.modes import function_of
from sfem_fenicsx.problems.linear import LinearProblem
from sfem_fenicsx.results.sensitivity.perturbation import Perturbation
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.errors import SampleError
from sfem_fenicsx.runtime.parallel.mpi import raise_on_all_ranks, summed
from sfem_fenicsx.studies.engine.arguments import Definition
from sfem_fenicsx.studies.engine.response import NAME, Response, response_of

_SMALL = 0.3  # the variation up to which the first order is usually good to a tenth
_TRIALS = 64


def gradient(
    problem: Any,
    output: Any,
    xi: Mapping[str, npt.ArrayLike] | None = None,
    *,
    inputs: Sequence[Any] | None = None,
    check_solvers: bool = True,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> tuple[float, dict[str, Floats]]:
    """A scalar output, and its gradient with respect to ξ. Collective over `comm`.

    For a `LinearProblem` and an output written in UFL it takes one adjoint solve. Anything else
    takes central differences, for up to 2,000 variables.

    Args:
        problem: As for `monte_carlo`.
        output: One scalar output.
        xi: The point, by the inputs' names. An input that is left out is at zero, its median.
        inputs: As for `monte_carlo`.
        check_solvers: As for `monte_carlo`.
        comm: As for `monte_carlo`.

    Returns:
        The value, and the gradient by the inputs' names. Cross-correlated fields share theirs.
    """
    study = Definition(problem, output, inputs, check_solvers)
    with response_of(study, comm, {}) as response:
        point = np.zeros(response.dimension)
        parts = response.by_input(point)
        with raise_on_all_ranks(comm):
            for name, values in (xi or {}).items():
                if name not in parts or np.shape(values) != parts[name].shape:
                    shapes = {known: part.shape for known, part in parts.items()}
                    raise errors.ValueError(
                        f"xi needs the names and shapes {shapes}, but has {name!r}: "
                        f"{np.shape(values)}."
                    )
                parts[name][:] = values
        first = comm.bcast(point)
        with raise_on_all_ranks(comm):
            if not np.allclose(point, first, rtol=1e-9, atol=1e-9, equal_nan=True):
                raise errors.ValueError(
                    f"xi differs between rank 0 and rank {comm.rank}. Give all ranks one point, or "
                    "give comm=MPI.COMM_SELF for a point on each."
                )
        return response.value(point), response.by_input(response.gradient(point))


def perturbation(
    problem: Any,
    output: Any,
    *,
    inputs: Sequence[Any] | None = None,
    check_solvers: bool = True,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Perturbation:
    """The first-order variance of a scalar output, in two solves. Collective over `comm`.

    It warns where the stiffness or an input's slope varies by more than about 0.3, since the terms
    that it leaves out then matter. Where the problem or the output may have a jump or a kink, it
    checks itself on 64 samples, which `solves` does not count. The arguments are those of
    `gradient`.
    """
    study = Definition(problem, output, inputs, check_solvers)
    with response_of(study, comm, {}) as response:
        origin = np.zeros(response.dimension)
        mean, slopes = response.value(origin), response.gradient(origin)
        variance, parts, maps = float(slopes @ slopes), response.by_stream(slopes), {}
        for source, weights in response.weights.items():
            if isinstance(source, FieldSource):
                maps[source.name] = _density(source, weights, parts[source.stream], variance or 1.0)
        variation = comm.allreduce(_variation(response), MPI.MAX)
        solves = response.solves
        switches = variation <= _SMALL and _misses_a_switch(response, mean, slopes)
    if switches:
        notices.warn(
            "The output has a jump or a kink, which the perturbation method cannot see from the "
            "medians: samples differ from its line by over half of its deviation. Use monte_carlo."
        )
    if variation > _SMALL:
        notices.warn(
            f"The variation is too large for the perturbation method: about {variation:.2g}, where "
            f"it is reliable up to {_SMALL}. Use monte_carlo for the moments."
        )
    shares = {name: float(part @ part) / (variance or 1.0) for name, part in parts.items()}
    return Perturbation(mean, math.sqrt(variance), shares, maps, solves)


def _density(source: FieldSource, weights: Floats, slopes: Floats, variance: float) -> fem.Function:
    """∂J/∂zᵢ · Cov[zᵢ, J], which sums to the variance, for each unit of volume."""
    sites, origin = source.sites, np.zeros(source.dimension)
    by_z = sites.from_local(source.weights_on_z(origin, weights)[None])[0, sites.local]
    moved, centre = source.expansion.apply(np.array([slopes / math.sqrt(variance), origin]))
    density = by_z * (moved - centre) / math.sqrt(variance) / sites.weights[sites.local]
    return function_of(sites, density, f"share of the variance from {source.name}")


def _variation(response: Response) -> float:
    """The root mean square of the relative changes, in some samples, that the first order omits."""
    model, found = response.model, [0.0]
    xi = response.by_stream(response.normals((0,), range(16)))

    def relative(changes: Floats, scales: Floats) -> float:
        totals = summed(model.group, np.array([(changes**2).sum(), (scales**2).sum()]))
        return math.sqrt(totals[0] / totals[1]) if totals[1] else 0.0

    values = {source: source.values(xi[source.stream]) for source, _ in model.inputs}
    for source, ahead in values.items():
        behind = source.values(-xi[source.stream])
        # For a lognormal input this is σ, whose second order is σ² ξ² / 2.
        found.append(relative(ahead + behind - 2 * source.medians(), 3**0.5 / 2 * (ahead - behind)))
    if isinstance(model.problem, LinearProblem):
        with at_medians(model.inputs):
            usual = model.problem.stiffness()
        ratios = []
        for row in range(16):
            with holding(model.inputs, {source: rows[row] for source, rows in values.items()}):
                ratios.append(model.problem.stiffness()[usual != 0] / usual[usual != 0])
        found.append(relative(np.log(np.maximum(ratios, 0.1)), np.ones_like(ratios)))
    return max(found)


def _misses_a_switch(response: Response, mean: float, slopes: Floats) -> bool:
    """Whether a jump or a kink, which no derivative at the medians shows, matters in samples."""
    if not (response.model.outputs[NAME].parts or response.model.may_switch()):
        return False
    xi = response.normals((0,), range(_TRIALS))
    try:
        omitted = response(xi) - mean - xi @ slopes
    except SampleError:
        return True
    return bool(np.sqrt(np.mean(omitted**2)) > 0.5 * np.linalg.norm(slopes) + 1e-9 * abs(mean))
