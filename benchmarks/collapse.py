"""Limit analysis on Cho's second slope, and Clarabel on the same programs."""

import time

import numpy as np

import sfem_fenicsx as sfem
from sfem_fenicsx import soil
from sfem_fenicsx.problems.limit.conic import fallback
from sfem_fenicsx.problems.limit.equations import assembly

from harness import fastest

SAMPLES, PEERS = 32, 2


def slope(cell_size, side):
    """Milliseconds for each sample, in paired rounds. Ours include drawing the soil."""
    ground = soil.Slope(height=10, run=10, behind=10, front=10, below=5, cell_size=cell_size)
    rho = sfem.Exponential(length=(20, 2))
    c, phi = (
        sfem.RandomField(
            ground.space, rho, sfem.LogNormal(mean=mean, cv=cv), name=name, method=sfem.Vecchia()
        )
        for name, mean, cv in (("c", 10.0, 0.3), ("phi", 30.0, 0.2))
    )
    found = {"triangles": len(c.x.array)}
    for kind, cohesion, angle in (("Tresca", 4 * c, 0.0), ("Mohr-Coulomb", c, phi)):
        model = soil.Stability(
            ground, cohesion=cohesion, friction_angle=angle, unit_weight=20.0, gap=None
        )
        bound = model.problem._analysis.bounds[side == "upper"]
        assert _round(model.problem, bound, 0, 1, tolerance=1e-6)[2] < 2e-3
        rounds = [_round(model.problem, bound, seed, SAMPLES) for seed in range(3)]
        found[kind] = sorted(rounds, key=lambda pair: pair[1] / pair[0])[1]
    output = {"F": model.outputs[f"{side} bound"]}
    safety = (
        1e3
        * fastest(lambda: sfem.monte_carlo(model.problem, output, samples=SAMPLES, seed=1), 2)
        / SAMPLES
    )
    return found | {"safety": safety, "stalls": bound.stalls, "solves": bound.solves}


def _round(problem, bound, seed, samples, tolerance=1e-3):
    """The factor on the soil's weight is one cone program, and so is all that Clarabel can take."""
    start, rng = time.perf_counter(), np.random.default_rng(seed)
    values = {s: s.values(rng.normal(size=(samples, s.dimension))) for s, _ in problem.inputs()}
    programs = []
    for given in problem._source.samples(values, samples):
        (sample,) = problem._loading.cases(given)
        program = assembly.program_of(problem._loading.body, bound.equations, sample, True)
        programs.append(program._replace(fixed=0 * program.fixed, variable=program.fixed))
    own = bound.solve(programs)
    middle = time.perf_counter()
    errors = []
    for program, ours in zip(programs[:PEERS], own, strict=False):
        scaled, unit = program.scaled()
        peer = fallback.optimum(bound.equations.matrix, scaled, 1.0, tolerance)
        errors.append(abs(peer.middle * unit / ours.middle - 1))
    times = (middle - start) / samples, (time.perf_counter() - middle) / PEERS
    return 1e3 * times[0], 1e3 * times[1], max(errors)
