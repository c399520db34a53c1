"""The footing's converged mean: by levels, and on one mesh that is fine enough."""

import time
import warnings

import sfem_fenicsx as sfem
from sfem_fenicsx import soil

MEAN, STD = 0.0594, 0.0215
BIAS = 0.075, 0.53  # the mean's relative error on 60 × 20 cells, and its ratio between levels


def footing(level):
    """The model on 30 × 10 cells, refined."""
    ground = soil.Stratum((30.0, 10.0), (30, 10)).refined(level)
    rho, marginal = sfem.Exponential(scale_of_fluctuation=3.0), sfem.LogNormal(mean=40e3, cv=1.0)
    modulus = sfem.RandomField(ground.space, rho, marginal, name="E")
    load = soil.Footing(centre=15.0, width=2.0, load=1000.0)
    return soil.Settlement(ground, modulus=modulus, poisson_ratio=0.25, footings=load)


def first_samples():
    """Two samples on 60 × 20 cells."""
    model = footing(1)
    sfem.monte_carlo(model.problem, model.outputs, samples=2, seed=1)
    return {}


def multilevel(share, seed):
    """Seconds for the mean to a share of itself, with every level's mesh, field and solver."""
    start = time.perf_counter()
    with warnings.catch_warnings(action="error"):
        result = sfem.multilevel_monte_carlo(
            footing, tolerance={"settlement": share * MEAN}, seed=seed
        )
    return {"seconds": time.perf_counter() - start, "samples": result.samples}


def single_level(share):
    """The same error from the first mesh whose bias leaves room for sampling.

    That mesh does not fit here, so the cost of a sample is carried on from 480 × 160 cells, as if
    it grew only as their number.
    """
    level = next(k for k in range(1, 20) if BIAS[0] * BIAS[1] ** (k - 1) < 0.8 * share)
    samples = (STD / MEAN) ** 2 / (share**2 - (BIAS[0] * BIAS[1] ** (level - 1)) ** 2)
    model, times = footing(4), []
    for count in (8, 8, 40):
        start = time.perf_counter()
        sfem.monte_carlo(model.problem, model.outputs, samples=count, seed=1)
        times.append(time.perf_counter() - start)
    each = (times[2] - times[1]) / 32 * 4 ** (level - 4)
    cells = f"{30 * 2**level} × {10 * 2**level}"
    return {"seconds": samples * each, "samples": samples, "cells": cells}
