"""Where water leaves the ground, and how long that takes."""

from collections.abc import Iterable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes

from sfem_fenicsx.outputs.requests import Interpolated
from sfem_fenicsx.problems.linear import LinearProblem
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.soil.grounds.boundary import Mask
from sfem_fenicsx.soil.grounds.tags import Indices
from sfem_fenicsx.soil.models.skeleton import Skeleton
from sfem_fenicsx.studies.evaluation import evaluate
from sfem_fenicsx.studies.monte_carlo.study import monte_carlo

PILOT_SAMPLES = 32


def drained_facets(skeleton: Skeleton, drained: Any, sealed: Any) -> Indices:
    """The local facets of the parts that are drained and not sealed. Collective."""
    opened, shut = _parts(skeleton, "drained", drained), _parts(skeleton, "sealed", sealed)
    if not (opened & ~shut).any():
        raise errors.ValueError(
            "No boundary is drained, so the water would never leave. Name one in drained=, such as "
            '"top", that sealed= does not cover.'
        )
    return skeleton.outline.facets(opened & ~shut)


def _parts(skeleton: Skeleton, label: str, given: Any) -> Mask:
    outline, supports, ground = skeleton.outline, skeleton.supports, skeleton.outline.ground
    found = np.zeros_like(supports.base)
    named = {
        "top": skeleton.surface,
        "base": supports.base,
        "sides": np.any(supports.rollers, axis=0),
        "footings": np.any(
            [found, *(x.mask for x in skeleton.prints if skeleton.footings)], axis=0
        ),
    }
    several = isinstance(given, Iterable) and not isinstance(given, str)
    for part in given if several else [] if given is None else [given]:
        if isinstance(part, str) and part in named:
            own = named[part]
        elif callable(part):
            dim = ground.mesh.topology.dim
            own = outline.mask(meshes.locate_entities_boundary(ground.mesh, dim - 1, part))
        else:
            try:
                facets = ground.facets(part)
            except ValueError as error:
                raise errors.ValueError(
                    f"{label} takes {', '.join(map(repr, named))}, tags and functions of x. {error}"
                ) from None
            if outline.any_inside(facets):
                raise errors.ValueError(
                    f"{label} has {part!r}, which lies inside the soil. Model a drain or a barrier "
                    "there as cells of another conductivity."
                )
            own = outline.mask(facets)
        if not own.any():
            raise errors.ValueError(f"{label} has {part!r}, which is nowhere on the boundary.")
        found |= own
    return found


def span_of_drainage(
    skeleton: Skeleton, facets: Indices, K: Any, ranges: dict[str, Any], storage: Any, sink: Any = 0
) -> tuple[float, float]:
    """Powers of two, between which all but the rarest samples consolidate. Collective.

    They come from the mean time w that water takes to leave each place: −div(K grad w) = m, where m
    is the soil's compressibility.

    Args:
        skeleton: The soil's elastic skeleton.
        facets: The drained facets.
        K: The conductivity over the water's unit weight, a scalar or a matrix.
        ranges: The admissible ranges of the properties.
        storage: The water that a unit of pressure stores, beside what the skeleton gives way by.
        sink: The water that drains take from a unit volume, for a unit of pressure.
    """
    ground = skeleton.outline.ground
    (lam, mu), msh, comm = skeleton.lame, ground.mesh, ground.mesh.comm
    dim = 3 if skeleton.axisymmetric else msh.topology.dim
    # No load compresses the soil more than an even pressure from all sides.
    most, least = (1 / (lam + 2 * mu / n) + storage for n in (dim, 1))
    V = fem.functionspace(msh, ("Lagrange", 2))
    w, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.dx(msh, degree=5)
    dofs = fem.locate_dofs_topological(V, msh.topology.dim - 1, facets)
    problem = LinearProblem(
        (ufl.inner(K * ufl.grad(w), ufl.grad(v)) + sink * w * v) * skeleton.weight * dx,
        most * v * skeleton.weight * dx,
        bcs=[fem.dirichletbc(np.float64(0), dofs, V)],
        ranges=ranges,
    )
    speed = (ufl.tr(K) if K.ufl_shape else K) / least
    outputs = {
        "w": lambda: np.log(comm.allreduce(problem.u.x.array.max(initial=1e-300), MPI.MAX)),
        "c": Interpolated(ufl.ln(speed), ground.space),
    }
    with notices.silenced(Warning):  # The study itself will give them.
        if problem.inputs():
            w, c = monte_carlo(
                problem, outputs, samples=PILOT_SAMPLES, seed=0, record_failures=True,
                progress=False, comm=comm,
            ).values()  # fmt: skip
            typical, spread, fast = w.mean, w.std, c.mean.x.array + 2 * c.std.x.array
        else:
            typical, c = evaluate(problem, outputs).values()
            spread, fast = 0.0, c.x.array
    if not np.isfinite(spread):
        raise errors.ValueError(
            "Nearly every sample of the soil has a property outside its range. Use marginals "
            "that keep within it, such as LogNormal."
        )
    low, high = ground.bounds()
    widths = [np.ptp(x.corners[:, :-1], axis=0).max() for x in skeleton.prints]
    shortest = min(high[-1] - low[-1], *(x for x in widths if x > ground.tolerance), np.inf)
    fastest = 2 * np.log(shortest) - comm.allreduce(fast.max(initial=-np.inf), MPI.MAX)
    logs = min(fastest, typical - 3 * spread) + np.log(1e-3), typical + 6 * spread + np.log(4.3)
    return 2.0 ** np.floor(logs[0] / np.log(2)), 2.0 ** np.ceil(logs[1] / np.log(2))
