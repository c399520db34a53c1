"""The studies behind the stored checkpoints, written with the released names alone.

Run as a script by a release, from tests/, it writes each study's checkpoint and the samples to
which that release extends it.
"""

import json
from pathlib import Path

from mpi4py import MPI  # noqa: F401  (DOLFINx needs it loaded first)

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from scipy import stats

import sfem_fenicsx as sfem
from sfem_fenicsx import soil

from support import box, dg0, flow, held, lagrange, shaken, soil_field

SEED, STORED, EXTENDED = 11, 5, 20
LU = {"ksp_type": "preonly", "pc_type": "lu"}
MUMPS = LU | {"pc_factor_mat_solver_type": "mumps"}


def form():
    msh = shaken(box((4, 3), shape="triangle"))
    V, k = lagrange(msh, 2), soil_field(dg0(msh))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    load = sfem.RandomVariable(msh, stats.gumbel_r(2.0), name="load")
    level = sfem.RandomVariable(msh, sfem.Normal(mean=1.0, std=0.1), name="level")
    weight, leak = fem.Function(dg0(msh)), fem.Constant(msh, 0.3)
    weight.interpolate(lambda x: 1 + x[0])
    problem = sfem.LinearProblem(
        k * weight * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + leak * u * v * ufl.ds,
        load * (1 + sfem.dirac_delta(V, (0.4, 0.3))) * v * ufl.dx,
        bcs=[held(V, level, 0.0), held(V, 0.5, 1.0)],
        ranges={"k": (k, 0.0, np.inf)},
    )
    h = problem.u
    point = sfem.PointValue(h, (0.3, 0.6))
    outputs = {"mean": h * ufl.dx, "point": point, "head": h, "flux": -k * ufl.grad(h)}
    return problem, outputs | {"ratio": sfem.Derived(lambda a, b: a / b, [point, load])}, {}


def options():
    s = flow(petsc_options=LU)
    return s.problem, s.outputs, {"sampling": "latin", "replicate_size": 1}


def dolfinx_problem():
    s = flow()
    problem = petsc.LinearProblem(s.a, s.L, bcs=s.bcs, petsc_options=LU, petsc_options_prefix="s_")
    return problem, {"mean": problem.u * ufl.dx}, {}


def time_loop():
    s = flow()
    old = fem.Function(s.V)
    step = sfem.LinearProblem(s.u * s.v * ufl.dx + 0.1 * s.a, old * s.v * ufl.dx, bcs=s.bcs)

    def run():
        old.x.array[:] = 0.0
        for _ in range(3):
            old.x.array[:] = step.solve().x.array

    return run, {"mean": old * ufl.dx}, {"inputs": [s.k]}


def settlement():
    ground = soil.Stratum((12.0, 4.0), (12, 4))
    readings = sfem.Measurements([[3.0, -0.5], [3.0, -1.5]], [1.2, 0.8])
    top = soil_field(ground.space, "top", length=2, cells=ground.layer(0, 2), measurements=readings)
    model = soil.Settlement(
        ground,
        modulus=sfem.layered(top, (ground.layer(2, 4), 3.0)),
        poisson_ratio=0.3,
        unit_weight=0.001,
        footings=[
            soil.Footing(centre=4.0, width=2.0, load=0.01),
            soil.Footing(centre=8.0, width=2.0, load=0.02, rigid=False),
        ],
    )
    return model.problem, model.outputs | {"displacement": model.displacement}, {}


def disc():
    ground = soil.Stratum((6.0, 4.0), (6, 4))
    marginals = {"E": sfem.LogNormal(mean=1.0, cv=0.3), "nu": stats.uniform(0.2, 0.2)}
    E, nu = sfem.correlated_fields(ground.space, sfem.Exponential(length=2.0), marginals, 0.4)
    footing = soil.Footing(centre=0.0, width=4.0, load=0.01)
    model = soil.Settlement(
        ground, modulus=E, poisson_ratio=nu, footings=footing, axisymmetric=True, degree=2
    )
    return model.problem, model.outputs, {}


def seepage():
    ground = soil.DamFoundation(depth=4.0, width=4.0, walls=[(4.0, 2.0)], reach=4, cell_size=4.0)
    k = soil_field(ground.space, length=8.0)
    model = soil.Seepage(ground, conductivity=(2 * k, k), upstream_head=3.0)
    return model.problem, model.outputs, {}


def flow_cell():
    ground = soil.Stratum((1.0, 1.0, 1.0), (3, 3, 2))
    model = soil.FlowCell(ground, conductivity=soil_field(ground.space, length=1.0))
    return model.problem, model.outputs, {}


STUDIES = {
    study.__name__: study
    for study in (form, options, dolfinx_problem, time_loop, settlement, disc, seepage, flow_cell)
}


def switching(term, outputs=lambda u: {"mean": u * ufl.dx}, options=None):
    s = flow()
    on = sfem.RandomVariable(s.msh, stats.bernoulli(0.25), name="pump")
    a, bcs = term(s, on)
    problem = sfem.LinearProblem(a, s.v * ufl.dx, bcs=bcs, petsc_options=options)
    return problem, outputs(problem.u), {}


def pumped(s, on):
    return s.a + 2 * on * s.u.dx(0) * s.v * ufl.dx, s.bcs


STUDIES["leak"] = lambda: switching(lambda s, on: (s.a + on * s.u * s.v * ufl.ds, s.bcs))
WRONG = {
    "pump": lambda: switching(pumped),
    "pumped_field": lambda: switching(pumped, lambda u: {"head": u}),
    "lost_support": lambda: switching(
        lambda s, on: (s.a + (1 - on) * s.u * s.v * ufl.ds, []), options=MUMPS
    ),
}
"""Studies of which release 0.1.0 got some samples wrong, but not the first."""


def run(name, samples, checkpoint=None):
    problem, outputs, keywords = (STUDIES | WRONG)[name]()
    if name in WRONG:
        keywords = {"record_failures": True}
    return sfem.monte_carlo(
        problem, outputs, samples=samples, seed=SEED, checkpoint=checkpoint, **keywords
    )


def numbers(result):
    """Each scalar's samples, and each field's largest deviation."""
    return {
        name: x.samples.tolist() if hasattr(x, "samples") else float(x.std.x.array.max())
        for name, x in result.items()
    }


if __name__ == "__main__":
    folder = Path(__file__).parent / f"checkpoints-{sfem.__version__}"
    for name in STUDIES:
        run(name, STORED, folder / f"{name}.sfem")
    for name in WRONG:
        run(name, EXTENDED, folder / f"{name}.sfem")
    extended = {name: numbers(run(name, EXTENDED)) for name in STUDIES}
    (folder / "samples.json").write_text(json.dumps(extended) + "\n")
