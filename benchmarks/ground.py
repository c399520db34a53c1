"""Groundwater and soft soil, against the same forms in one reused DOLFINx problem."""

from mpi4py import MPI  # noqa: F401  DOLFINx finds its library through it.

import numpy as np
import ufl
from dolfinx.fem import petsc
from nonlinear import JIT, PREFIXES, SOLVERS, seconds

import sfem_fenicsx as sfem
from sfem_fenicsx import soil


def peers_of(problem, tolerance):
    """DOLFINx's problem for a `NonlinearProblem`, with each direct solver."""
    forms, (u,) = problem.definition(), problem.unknowns()
    options = {"ksp_type": "preonly", "pc_type": "lu", "snes_linesearch_type": "none"}
    options |= {"snes_rtol": 0, "snes_atol": 0, "snes_stol": tolerance}
    return [
        petsc.NonlinearProblem(
            forms["form F"], u, J=forms.get("form J"), bcs=problem.conditions(), jit_options=JIT,
            petsc_options_prefix=next(PREFIXES), petsc_options=options | solver,
        )
        for solver in SOLVERS
    ]  # fmt: skip


def ours(problem, outputs, samples):
    """Seconds for a sample, without the set-up."""
    runs = [
        seconds(lambda n=n: sfem.monte_carlo(problem, outputs, samples=n, seed=1))
        for n in (8, 8, 8 + samples)
    ]
    return (runs[2] - runs[1]) / samples


def field(ground, mean, cv):
    """A lognormal field."""
    rho = sfem.Exponential(scale_of_fluctuation=(8.0, 2.0))
    return sfem.RandomField(ground.space, rho, sfem.LogNormal(mean=mean, cv=cv), name="field")


def groundwater():
    """An earth dam whose conductivity has cv 1. Both start from the solution at the medians."""
    ground = soil.Terrain([(0, 0), (25, 10), (30, 10), (55, 0)], base=-1e-4, cell_size=0.51)
    k = field(ground, 1e-5, 1.0)
    model = soil.Groundwater(ground, conductivity=k, upstream_level=9.0, downstream_level=0.0)
    own, start = ours(model.problem, model.outputs, 512), model.problem.solve().x.array.copy()
    fields = [
        k.values(np.random.default_rng(n).normal(size=(1, k.dimension)))[0] for n in range(16)
    ]

    def solve_all(peer):
        for values in fields:
            k.x.array[:], model.head.x.array[:] = values, start
            peer.solve()

    times = [seconds(lambda x=x: solve_all(x)) for x in 2 * peers_of(model.problem, 1e-7)]
    return {"own": own, "peer": min(times) / len(fields), "dofs": len(start)}


def soft_soil():
    """An embankment with drains and creep. The peer takes the same steps."""
    road = soil.Footing(centre=3.0, width=6.0, load=0.0, rigid=False)
    ground = soil.Stratum((16.0, 6.0), footings=road, edges=[6, 11], poisson_ratio=0.3, rows=2)
    CR, x = field(ground, 0.2, 0.2), ufl.SpatialCoordinate(ground.mesh)[0]
    model = soil.SoftSoil(
        ground, compression_ratio=CR, recompression_ratio=CR / 8, creep_ratio=0.035 * CR,
        pre_overburden_pressure=20.0, unit_weight=15.5, consolidation_coefficient=0.005, day=1.0,
        drains=soil.Drains(spacing=1.5), footings=road, ramp=90.0, steps=8,
        fill=30.0 * ufl.max_value(0, ufl.min_value(1, (11 - x) / 5)),
    )  # fmt: skip
    outputs = {"settlement": model.outputs["settlement"]}
    own, times, step = ours(model.problem, outputs, 16), [], model._step
    CR.draw(1)
    for model._step in peers_of(step, 1e-4):
        problem = model._chain(model.times)
        times.append(seconds(problem.solve))
    return {"own": own, "peer": min(times), "dofs": len(step.u.x.array)}
