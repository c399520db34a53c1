"""Synthetic sites whose truth is known."""

import numpy as np
from scipy import signal, stats

import sfem_fenicsx as sfem

THETA, STD = 0.8, 0.4


def cones(seed, spacing=0.02, places=(0.0, 50.0, 100.0), depth=12.0, noise=0.03):
    """Independent Markov traces, averaged over 0.2 m as a cone does, with noise."""
    rng, fine, points, values = np.random.default_rng(seed), 0.01, [], []
    kept, every = np.exp(-2 * fine / THETA), round(spacing / fine)
    for place in places:
        shocks = rng.standard_normal(round(depth / fine) + 419) * np.sqrt(1 - kept**2)
        soil = signal.lfilter([1], [1, -kept], shocks)[400:]
        felt = np.convolve(soil, np.full(20, 1 / 20), "valid")[::every]
        heights = -spacing * np.arange(len(felt))
        points += [(*np.atleast_1d(place), height) for height in heights]
        values += list(10 - 0.05 * heights + STD * felt + noise * rng.standard_normal(len(felt)))
    return sfem.Measurements(points, np.exp(values))


def boreholes(seeds, places=(0.0, 24.0)):
    """Readings each 0.5 m, and the true law, given them, of mean ln E in a square between."""
    x = np.array([(at, -depth) for at in places for depth in np.arange(0.5, 10.1, 0.5)])
    steps = (np.arange(24) + 0.5) / 6
    square = np.array([(10 + across, -7 + up) for across in steps for up in steps])
    every = np.vstack([x, square])
    taken = np.zeros((len(x) + 1, len(every)))
    taken[:-1, : len(x)], taken[-1, len(x) :] = np.eye(len(x)), 1 / len(square)
    rho = sfem.Exponential(scale_of_fluctuation=(20.0, 2.0))(every[:, None], every)
    root = STD * np.linalg.cholesky(taken @ rho @ taken.T)
    for seed in seeds:
        y = 10 + root[:, :-1] @ np.random.default_rng(seed).standard_normal(len(x))
        yield sfem.Measurements(x, np.exp(y[:-1])), stats.norm(y[-1], root[-1, -1])
