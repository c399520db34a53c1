"""Choose how to sample a posterior, and refuse one that cannot be trusted."""

import math
from typing import Any

import numpy as np
from scipy import linalg

from sfem_fenicsx.probability.estimators.families import effective_count
from sfem_fenicsx.probability.sampling.mixture import effective_size
from sfem_fenicsx.probability.sampling.subspace_normal import SubspaceNormal
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.formatting import percent
from sfem_fenicsx.runtime.memory import require_memory
from sfem_fenicsx.studies.engine.response import Response
from sfem_fenicsx.studies.updating import linearisation
from sfem_fenicsx.studies.updating.likelihood import CONTRADICTION, Likelihood
from sfem_fenicsx.studies.updating.particles import Particles, Target

FEWEST_SAMPLES = 100

FEW_VARIABLES = 10
"""Among so few, the samples start from the prior, and so find every mode of the posterior."""

_PILOT = 96
_WEAK = 0.25  # Weights suffice if the effective sample size is at least this share.
_MOST_UNSOLVED, _NOTABLY_UNSOLVED = 0.1, 0.01


def sampled(
    response: Response, likelihood: Likelihood, count: int, key: tuple[int, ...]
) -> tuple[Particles, dict[str, Any]]:
    """Samples of the posterior, and an account of them for the provenance. Collective."""
    what = f"Keeping {count:,} samples of {response.dimension:,} variables"
    require_memory(48.0 * count * response.dimension, what, "Ask for fewer.")
    xi = response.normals(key, range(_PILOT))
    before = response.tolerantly(xi)
    if np.isnan(before).any(axis=1).mean() > _MOST_UNSOLVED:
        response(xi)  # This raises the first failed sample's own error.
    if (np.nanmax(before, axis=0) == np.nanmin(before, axis=0)).all() and len(likelihood.measured):
        raise errors.ValueError(
            "No observed output changes with the random inputs, so there is nothing to update. "
            "Observe the problem's own solution, and let a callable assemble in each sample."
        )
    particles, origin = _first_samples(response, likelihood, count, key, xi, before)

    def check(is_final: bool = False) -> None:
        likelihood.require_agreement(
            _misfit(particles, likelihood), particles.table, is_final=is_final
        )

    weights = _weights(particles.log_weights(), likelihood, particles.table)
    method = f"by weights on samples of {origin}"
    if effective_size(weights) >= _WEAK * count:
        particles.resample(weights)
        particles.target.temperature = 1.0
        particles.reference = particles.reference.fitted(particles.xi, _WEAK * count)
        particles.target.region = lambda table: _least(likelihood.margins(table))
    else:
        method = f"by sequential Monte Carlo from {origin}"
        if len(likelihood.measured):
            particles.temper(check)
        else:
            particles.resample(np.isfinite(particles.log_weights()).astype(float))
            particles.target.temperature = 1.0
        _keep_bounds(particles, likelihood)
    check(is_final=True)
    judge_failures(response)
    predictions = (
        np.nanquantile(x, [0.05, 0.5, 0.95], axis=0).T for x in (before, particles.table)
    )
    rows = zip(likelihood.descriptions, *predictions, strict=True)
    return particles, {
        "method": method,
        "solves": response.solves,
        "moves": particles.moves,
        "families": particles.families.tolist(),
        "worth": round(effective_count(particles.families)),
        "observations": [x | {"before": a.tolist(), "after": b.tolist()} for x, a, b in rows],
    }


def _first_samples(
    response: Response, likelihood: Likelihood, count: int, key: tuple[int, ...], xi: Floats,
    table: Floats,
) -> tuple[Particles, str]:  # fmt: skip
    """Samples of the prior, or of a normal approximation, after a pilot run of the prior."""
    size = response.dimension
    basis = np.eye(size) if size <= FEW_VARIABLES else np.zeros((size, 0))
    weights = _weights(likelihood.logarithm(table), likelihood, table)
    if size > FEW_VARIABLES:
        is_sharp = effective_size(weights) < 1.3 * _WEAK * len(xi)
        tangent = linearisation.linearised(response, likelihood, table, searches=is_sharp)
        basis = basis if tangent is None else linalg.orth(tangent.jacobian.T)
        if (
            tangent is not None
            and tangent.is_converged
            and linearisation.is_nearly_monotonic(tangent, xi, likelihood.residuals(table))
        ):
            start = linearisation.approximation(
                response, likelihood, tangent, _mirrored(xi, _PILOT)
            )
            xi = start.samples(_mirrored(response.normals((*key, 1), range(count // 2 + 1)), count))
            pairs = np.arange(count) // 2
            found = Particles(
                response, Target(likelihood, start), xi, response.tolerantly(xi), pairs, (*key, 2)
            )
            return found, "a normal approximation"
    more = response.normals(key, range(_PILOT, count))
    xi, table = np.vstack([xi, more]), np.vstack([table, response.tolerantly(more)])
    start, own = SubspaceNormal(basis), np.arange(count)
    return Particles(response, Target(likelihood, start), xi, table, own, (*key, 2)), "the prior"


def _mirrored(normals: Floats, count: int) -> Floats:
    """Antithetic pairs of the first rows, whose mean has no error where the model is linear."""
    index = np.arange(count)
    return normals[index // 2] * (-1.0) ** index[:, None]


def _least(margins: Floats) -> Floats:
    return margins.min(axis=1, initial=np.inf)


def _weights(logs: Floats, likelihood: Likelihood, table: Floats) -> Floats:
    return np.exp(logs - logs.max()) * (_least(likelihood.margins(table)) > 0)


def _misfit(particles: Particles, likelihood: Likelihood) -> float:
    """The measurements' χ², from the samples' distance to them and to the prior's medians.

    For a linear model, the mean of |z|² plus the squared residuals is χ² plus the length of z.
    """
    z, slack = particles.xi @ particles.reference.basis, 0.0
    if not z.shape[1]:
        z = particles.xi
        slack = 4 * math.sqrt(2 * z.shape[1] / effective_count(particles.families))
    residuals = -2 * particles.target.temperature * likelihood.logarithm(particles.table)
    return float(np.mean((z * z).sum(axis=1) + residuals)) - z.shape[1] - slack


def _keep_bounds(particles: Particles, likelihood: Likelihood) -> None:
    """Restrict the samples to those that keep the observed bounds."""
    if not len(likelihood.bounded):
        return
    before = particles.table
    scales = np.maximum(likelihood.margins(before).std(axis=0), 1e-300)

    def score(table: Floats) -> Floats:
        return _least(likelihood.margins(table) / scales)

    if particles.narrow(score, CONTRADICTION) < CONTRADICTION:
        worst = likelihood.bounded[(likelihood.margins(before) / scales).mean(axis=0).argmin()]
        raise errors.SearchError(
            f"The observations contradict the model, which gives a probability below "
            f"{CONTRADICTION:g} to {likelihood.in_words(worst, before)}. Check the level and its "
            "side, and the soil's statistics."
        )
    particles.keep(score)


def judge_failures(response: Response) -> None:
    """Samples that cannot be solved count as impossible, which is wrong if they are many."""
    share = response.unsolved / max(response.solves, 1)
    text = f"{percent(share)} of the samples cannot be solved, and count as ruled out."
    if share > _MOST_UNSOLVED:
        raise errors.SampleError(f"{text} That is too many. Find the cause with monte_carlo.")
    if share > _NOTABLY_UNSOLVED:
        notices.warn(text)
