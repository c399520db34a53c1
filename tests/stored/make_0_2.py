"""What release 0.2.0 stored, and what it read back. That release ran this once, from tests/.

The files are in `0.2.0/`. `contents` lists what a user can read of a result, so a later release
must find the numbers of `contents.json` again.
"""

import json
import shutil
import warnings
from pathlib import Path

from mpi4py import MPI  # noqa: F401  (DOLFINx needs it loaded first)

import numpy as np
import ufl
from dolfinx import fem

import sfem_fenicsx as sfem
from sfem_fenicsx import soil
from sfem_fenicsx.cases.command import main

from stored import make, studies
from support import box, by_position, dg0, flow, lagrange, shaken, soil_field

FOLDER = Path(__file__).parent / "0.2.0"
SEED = 5
METHODS = make.METHODS | {
    "tensor": sfem.TensorProduct(),
    "vecchia": sfem.Vecchia(neighbours=3),
    "eole": sfem.EOLE(modes=2, grid=3),
    "ole": sfem.OLE(grid=3),
    "spectral": sfem.Spectral(modes=3),
    "summed": None,
}


def field_of(name, method):
    if name == "tensor":
        rho = sfem.SeparableExponential(length=0.8)
        return sfem.RandomField(dg0(box((3, 2))), rho, name="z", method=method)
    if name == "summed":
        rho = 0.5 * sfem.Exponential(length=0.3) + 0.5 * sfem.SquaredExponential(length=0.8)
        return sfem.RandomField(dg0(box((3, 2))), rho, name="z", method=method)
    return make.field_of(name, method)


def draw_of(field):
    """The field for a ξ that no generator has made, so that a change of seeds cannot move it."""
    field.realize(np.cos(np.arange(field.dimension)))
    return by_position(field).ravel().tolist()


def contents(result):
    """The numbers that a result holds, as plain data."""

    def estimate(x):
        return None if x is None else float(x)

    if isinstance(result, sfem.FirstOrder):
        point = {
            name: by_position(x).ravel().tolist() if isinstance(x, fem.Function) else x
            for name, x in result.design_point.items()
        }
        first_order = getattr(result, "first_order_probability", result.probability)
        numbers = [result.index, first_order, result.corrected, result.solves]
        return {"numbers": [*map(estimate, numbers)], "point": point, "shares": dict(result.shares)}
    if isinstance(result, sfem.RareEvent):
        numbers = [result.probability, *result.probability.interval, result.cv, result.solves]
        return {"numbers": [*map(estimate, numbers)], "method": result.method}
    found = {"seed": list(result.provenance["seed"]), "inputs": sorted(result.provenance["inputs"])}
    if isinstance(result, sfem.MultilevelResult):
        means = {name: x.level_means.tolist() for name, x in result.items()}
        return found | {"cells": result.cells, "samples": result.samples, "outputs": means}
    outputs = {}
    for name, x in result.items():
        if isinstance(x, sfem.FieldResult):
            values = np.hstack([by_position(x.mean), by_position(x.std)])
        else:
            values = np.nan_to_num(x.samples, nan=-1.0)
        weights = np.cos(np.arange(values.size)) + 2
        outputs[name] = [*values.shape, float(np.abs(values).ravel() @ weights)]
    return found | {"failures": sorted(result.failures), "outputs": outputs}


def transient():
    s = flow(box((3, 2)))
    old, dt = fem.Function(s.V), fem.Constant(s.msh, 0.0)
    problem = sfem.TransientProblem(
        s.u * s.v * ufl.dx + dt * s.k * ufl.inner(ufl.grad(s.u), ufl.grad(s.v)) * ufl.dx,
        old * s.v * ufl.dx, previous=old, times=np.linspace(0, 1, 6), step=dt, bcs=s.bcs,
    )  # fmt: skip
    heat = sfem.History(problem.u * ufl.dx)
    line = sfem.Profile(problem.u, (0.0, 0.5), (1.0, 0.5), points=4)
    return problem, {"heat": heat, "peak": heat.peak(), "line": line, "end": problem.u}, {}


def failing():
    msh = box((3, 2))
    k = sfem.RandomVariable(msh, sfem.Normal(mean=1.0, std=1.5), name="k")
    s = flow(msh, k, ranges={"k": (k, 0.0, np.inf)})
    return s.problem, s.outputs, {"record_failures": True}


def sobol():
    s = flow(box((3, 2)))
    return s.problem, s.outputs, {"sampling": "sobol", "replicate_size": 2}


def fitted():
    ground = soil.Stratum((8.0, 4.0), (4, 4))
    x = np.array([(at, -z) for at in (1.0, 6.0) for z in np.arange(0.25, 4, 0.25)])
    values = 1e4 * np.exp(0.3 * np.sin(3 * x[:, 1] + x[:, 0]) + 0.1 * np.cos(17 * x[:, 1]))
    readings = sfem.Measurements(x, values, transformation_error=0.2)
    fit = sfem.fit_field(readings, marginal=sfem.LogNormal, horizontal_scale=10.0)
    footing = soil.Footing(centre=4.0, width=4.0, load=100.0, rotates=True)
    E = fit.field(ground.space, name="E")
    model = soil.Settlement(ground, modulus=E, poisson_ratio=0.3, footings=footing)
    return model.problem, model.outputs, {}


def consolidation():
    ground = soil.Stratum((2.0, 4.0), (1, 6))
    k = soil_field(ground.space, length=2.0)
    model = soil.Consolidation(
        ground, modulus=1e3, poisson_ratio=0.3, conductivity=k, fill=10.0, tolerance=0.02
    )
    return model.problem, model.outputs, {}


def stability():
    ground = soil.Slope(height=4, run=4, behind=4, front=4, below=2, cell_size=4.0)
    c = 20 * soil_field(ground.space, "c", length=4.0)
    model = soil.Stability(ground, cohesion=c, unit_weight=19.0, water_table=-4.5, seismic=0.05)
    return model.problem, model.outputs | {"slide": model.slides(below=2.0)}, {}


def bearing():
    footing = soil.Footing(centre=4.0, width=2.0, load=100.0)
    ground = soil.Terrain([(0, 0), (8, 0)], base=-2.0, footings=footing, cell_size=2.0)
    c = 20 * soil_field(ground.space, "c", length=4.0)
    model = soil.BearingCapacity(ground, footing=footing, cohesion=c, unit_weight=19.0)
    return model.problem, model.outputs, {}


def limit():
    msh = shaken(box((3, 2), shape="triangle"))
    fixed = soil.Ground(msh).plane(1, 0.0)
    c = soil_field(dg0(msh), "c")
    problem = sfem.LimitProblem(msh, cohesion=c, force=(0.0, -1.0), held=(fixed, fixed))
    return problem, {"F": sfem.PointValue(problem.estimate, (0.5, 0.5))}, {}


def rare():
    msh = box((3, 2))
    k = soil_field(lagrange(msh)) * sfem.RandomVariable(
        msh, sfem.LogNormal(mean=1, cv=0.2), name="f"
    )
    s = flow(msh, k)
    return s.problem, s.outputs["flow"]


def levels(level):
    s = flow(box((2 * 2**level, 2 * 2**level)))
    return s.problem, {"flow": s.outputs["flow"]}


def write_results(folder):
    others = transient, failing, sobol, fitted, consolidation, stability, bearing, limit
    for name, study in (studies.STUDIES | {x.__name__: x for x in others}).items():
        problem, outputs, keywords = study()
        result = sfem.monte_carlo(problem, outputs, samples=8, seed=SEED, **keywords)
        result.save(folder / f"{name}.sfem")
    settings = {"tolerance": {"flow": 0.05}, "seed": SEED, "max_level": 2}
    sfem.multilevel_monte_carlo(levels, **settings).save(folder / "multilevel.sfem")
    sfem.first_order_reliability(*rare(), above=2.5).save(folder / "first_order.sfem")
    for method in (sfem.importance_sampling, sfem.subset_simulation):
        found = method(*rare(), above=2.5, samples=500, seed=SEED)
        found.save(folder / f"{method.__name__}.sfem")
    found = sfem.failure_probability(*rare(), above=2.5, seed=SEED)
    found.save(folder / "failure_probability.sfem")


SMALL_CASE = """format = 1
kind = "settlement"
title = "A stored run"
ground = { width = 8.0, cell_size = 2.0 }
footings = [{ centre = 4.0, width = 4.0, load = { mean = 200, cv = 0.1 } }]
limits = [{ output = "settlement", above = 0.03, target_index = 1.5 }]
accuracy = { samples = 32, refinements = 1, mean = 0.1 }
[[layers]]
name = "clay"
thickness = 4.0
modulus = { mean = 10000, cv = 0.2 }
poisson_ratio = 0.3
scale_of_fluctuation = { horizontal = 20.0, vertical = 6.0 }
"""

if __name__ == "__main__":
    from sfem_fenicsx.expansions.summed import TermByTerm  # the default's choice on a large mesh

    assert sfem.__version__ == "0.2.0"
    warnings.simplefilter("ignore")
    for part in ("results", "expansions", "cases"):
        (FOLDER / part).mkdir(parents=True, exist_ok=True)
    write_results(FOLDER / "results")
    for name, method in METHODS.items():
        method = method or TermByTerm((sfem.Cholesky(), sfem.Vecchia(neighbours=3)))
        field_of(name, method).save(FOLDER / "expansions" / f"{name}.sfem")
    for template in Path(sfem.__file__).parent.glob("cases/templates/*.toml"):
        shutil.copy(template, FOLDER / "cases")
    (FOLDER / "cases" / "run.toml").write_text(SMALL_CASE)
    assert main(["run", str(FOLDER / "cases" / "run.toml")]) == 0
    found = {}
    for path in sorted(FOLDER.rglob("*.sfem")):
        if path.parent.name == "expansions":
            read = draw_of(field_of(path.stem, sfem.SavedExpansion(path)))
        else:
            read = contents(sfem.load_result(path))
        found[path.relative_to(FOLDER).as_posix()] = read
    lines = (f"{json.dumps(name)}: {json.dumps(read)}" for name, read in found.items())
    (FOLDER / "contents.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
