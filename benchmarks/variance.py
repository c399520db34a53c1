"""Sobol indices and polynomial chaos: their errors for a given number of solves."""

import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from scipy import stats

import sfem_fenicsx as sfem
from sfem_fenicsx import soil
from sfem_fenicsx.probability.sampling import streams

from harness import ISHIGAMI, rms

MODES = 100  # of the field, for a peer that has no gradients


def ishigami(method, solves, seeds=20):
    """The error of the six indices, and how many of their intervals cover."""
    msh, uniform = mesh.create_unit_interval(MPI.COMM_SELF, 1), stats.uniform(-np.pi, 2 * np.pi)
    inputs = a, b, c = [sfem.RandomVariable(msh, uniform, name=name) for name in "abc"]

    def output():
        return np.sin(a.value) * (1 + 0.1 * c.value**4) + 7 * np.sin(b.value) ** 2

    study = sfem.sobol_indices if method == "sobol" else sfem.polynomial_chaos
    samples, pairs, start = solves // 5 if method == "sobol" else solves, [], time.perf_counter()
    for seed in range(seeds):
        found = study(lambda: None, output, samples=samples, seed=seed, inputs=inputs)
        pairs += zip([*found.first.values(), *found.total.values()], ISHIGAMI, strict=True)
    return {
        "error": rms([x - truth for x, truth in pairs]),
        "covered": np.mean([x.interval[0] <= truth <= x.interval[1] for x, truth in pairs]),
        "seconds": (time.perf_counter() - start) / seeds,
    }


def footing(folder, seeds=10):
    """The errors of the mean and the deviation for cv = 0.5, against 200,000 samples.

    For the peer it saves 500 samples a seed, with their parts along the field's leading modes.
    """
    ground, rho = soil.Stratum((30.0, 10.0), (60, 20)), sfem.Exponential(scale_of_fluctuation=3.0)
    E = sfem.RandomField(ground.space, rho, sfem.LogNormal(mean=40e3, cv=0.5), name="E")
    load = soil.Footing(centre=15.0, width=2.0, load=1000.0)
    model = soil.Settlement(ground, modulus=E, poisson_ratio=0.25, footings=load)
    problem, output = model.problem, model.outputs["settlement"]
    y = sfem.monte_carlo(problem, {"y": output}, samples=200_000, seed=1)["y"].samples
    truth, start = [y.mean(), y.std()], time.perf_counter()
    fits = [sfem.polynomial_chaos(problem, output, samples=500, seed=k) for k in range(seeds)]
    seconds = (time.perf_counter() - start) / seeds
    errors = np.divide([[fit.mean, fit.std] for fit in fits], truth) - 1
    groups = y.reshape(-1, 500)
    sampling = np.transpose([groups.mean(axis=1), groups.std(axis=1, ddof=1)]) / truth - 1
    medians = np.log(E.values(np.zeros(E.dimension)))
    modes = np.linalg.svd(np.log(E.values(np.eye(E.dimension))) - medians).U[:, :MODES]
    for k in range(seeds):
        xi = streams.normals(1, "E", range(500 * k, 500 * k + 500), E.dimension)
        np.save(Path(folder, f"{k}.npy"), np.column_stack([groups[k], xi @ modes]))
    return {
        "truth": truth,
        "errors": [rms(x) for x in errors.T],
        "worst": list(np.abs(errors).max(axis=0)),
        "sampling": [rms(x) for x in sampling.T],
        "seconds": seconds,
    }
