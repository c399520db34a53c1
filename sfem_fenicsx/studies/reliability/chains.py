"""The Markov chains of subset simulation."""

import math
from typing import Any, NamedTuple

import numpy as np

from sfem_fenicsx.probability.sampling import streams
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.runtime.errors import SearchError
from sfem_fenicsx.runtime.memory import require_memory
from sfem_fenicsx.studies.engine.response import Response
from sfem_fenicsx.studies.reliability.limit_state import LimitState

CHAIN = 10  # Each level keeps one sample in this many, and grows a chain from it.
_MOST_LEVELS = 16
_ACCEPTANCE = 0.44


class Chains(NamedTuple):
    """What one run has found.

    Attributes:
        probability: The estimate.
        cv: The estimate's coefficient of variation.
        freedom: The degrees of freedom of that.
        xi: The failing samples of the last level, with their repeats.
        outputs: Their outputs.
        samples: In each level.
        seed: The run's seed.
        solves: What it has cost.
    """

    probability: float
    cv: float
    freedom: float
    xi: Floats
    outputs: Floats
    samples: int
    seed: tuple[int, ...]
    solves: int


def run_chains(limit: LimitState, key: tuple[int, ...], n: int) -> Chains:
    """Estimate the probability as a product of tenths, with n samples in each level. Collective."""
    response, sign, level = limit.response, limit.sign, limit.level
    what = f"Keeping {n:,} samples of {response.dimension:,} variables"
    require_memory(24.0 * n * response.dimension, what, "Use fewer, or importance_sampling.")
    xi, before = response.normals(key, range(n)), response.solves
    y, spread = sign * response(xi), 0.6
    roots: Ints = np.arange(n)
    p, influence = 1.0, np.zeros(n)
    for depth in range(1, _MOST_LEVELS + 1):
        cut = min(np.sort(y)[-(n // CHAIN) - 1], sign * level)
        if cut == y.max() and y.min() < cut < sign * level:  # The worst samples are all alike.
            cut = y[y < cut].max()
        kept = y > cut
        if not kept.any() or (depth == _MOST_LEVELS and cut < sign * level):
            raise SearchError(
                f"The output does not reach {level:g}: after {response.solves:,} solves the chains "
                f"have got to {sign * y.max():.6g}, with a probability of about "
                f"{p * max(kept.mean(), 3 / n):.0e}. Check the level and its side. The chains "
                "cannot cross a part where the output is flat; importance_sampling can."
            )
        p *= kept.mean()
        influence += np.bincount(roots, kept / kept.sum() - 1 / n, n)
        if cut == sign * level:
            break
        xi, y, roots, spread = _next_level(
            response, (*key, depth), xi[kept], y[kept], roots[kept], cut, sign, n, spread
        )
    # Few ancestors leave few degrees of freedom, and understate the scatter by as much.
    squares, shares = float(influence @ influence), np.bincount(roots[kept]) / kept.sum()
    freedom = squares**2 / float((influence**4).sum()) if squares else math.inf
    cv = math.sqrt(squares / max(1 - float(shares @ shares), 0.25))
    solves = response.solves - before
    return Chains(float(p), cv, 3 * freedom, xi[kept], sign * y[kept], n, key, solves)


def _next_level(
    response: Response,
    key: tuple[int, ...],
    xi: Floats,
    y: Floats,
    roots: Ints,
    cut: float,
    sign: float,
    n: int,
    spread: float,
) -> tuple[Floats, Floats, Ints, float]:
    """Grow chains above a cut to n samples, with a step of which 44 % are accepted."""
    shuffler = streams.generator(key, "\0chains", 0)
    order = shuffler.permutation(len(y))
    states: list[tuple[Any, ...]] = [(xi[order], y[order], roots[order])]
    size = len(y)
    while size < n:
        xi, y, roots = (x[: n - size] for x in states[-1])
        moved = math.sqrt(1 - spread**2) * xi + spread * response.normals(
            key, size + np.arange(len(y))
        )
        found = sign * response(moved)
        taken = found > cut
        states.append((np.where(taken[:, None], moved, xi), np.where(taken, found, y), roots))
        spread = min(spread * math.exp((taken.mean() - _ACCEPTANCE) / len(states) ** 0.5), 1.0)
        size += len(y)
    xi, y, roots = map(np.concatenate, zip(*states, strict=True))
    return xi, y, roots, spread
