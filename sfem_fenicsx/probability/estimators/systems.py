"""The probability that any of several limits is exceeded, or that one is exceeded anywhere."""

import numpy as np
from scipy import special

from sfem_fenicsx.runtime.arrays import Floats

_SAMPLES = 20_000


def any_of(probabilities: Floats, correlation: Floats) -> float:
    """The probability of a union of events, each of which is a tail of a correlated normal.

    Each sample is drawn from one of the events, and counts by one over the number of events that
    it is in (Owen, Maximov and Chertkov, 2019). The error is under 1 %, however rare they are.
    """
    if not (total := probabilities.sum()):
        return 0.0
    rng, (variances, axes) = np.random.default_rng(0), np.linalg.eigh(correlation)
    z = rng.normal(size=(_SAMPLES, len(axes))) @ (axes * np.sqrt(variances.clip(min=0))).T
    places, rows = (np.arange(_SAMPLES) + 0.5) / _SAMPLES, np.arange(_SAMPLES)
    own = np.searchsorted(np.cumsum(probabilities) / total, places)
    tails = -special.ndtri(probabilities[own] * rng.uniform(1e-12, 1, _SAMPLES))
    z += (tails - z[rows, own])[:, None] * correlation[own]
    counts = (z >= -special.ndtri(probabilities)).sum(axis=1).clip(min=1)
    return float(total * np.mean(1 / counts))


def along_length(probability: float, scales: float, varying: float) -> float:
    """The probability of failure anywhere along a line, from that of one section.

    The margin is β − α U(x) − √(1 − α²) V. The standard normal V is common to all sections. The
    process U has the correlation exp(−π x² / θ²), so by Rice's formula it crosses a level b
    upwards φ(b) times in each length θ. The crossings are taken as independent.

    Args:
        probability: That of one section, Φ(−β).
        scales: The length over the scale of fluctuation θ.
        varying: α², the share of the margin's variance that varies along the line.
    """
    if not 0 < probability < 1 or not varying:
        return probability
    common = np.linspace(-12, 12, 24_001) if varying < 1 else np.zeros(1)
    b = (-special.ndtri(probability) - np.sqrt(1 - varying) * common) / np.sqrt(varying)
    rates = np.exp(-(b**2) / 2 - special.log_ndtr(b)) / np.sqrt(2 * np.pi)
    added = special.ndtr(b) * -np.expm1(-scales * rates)
    return min(probability + float(np.average(added, weights=np.exp(-(common**2) / 2))), 1.0)
