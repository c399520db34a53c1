"""The Markov chains of subset simulation."""

import math
from typing import Any, NamedTuple

import numpy as np

from sfem_fenicsx.probability.sampling import streams
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.runtime.errors import SearchError
from sfem_fenicsx.runtime.memory import require_memory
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


class States(NamedTuple):
    """Samples of some chains.

    Attributes:
        xi: The points, as rows.
        y: The output times the limit's sign.
        logs: log(target density / the density that a step preserves).
        roots: The sample of the first level from which each descends.
    """

    xi: Floats
    y: Floats
    logs: Floats
    roots: Ints

    def at(self, rows: Any) -> "States":
        """Some of the samples."""
        return States(*(x[rows] for x in self))


class Walk:
    """How chains move through the standard normal density. Every method is collective."""

    repeats = 1  # steps from one sample of a chain to the next

    def __init__(self, limit: LimitState) -> None:
        self.limit = limit

    def first(self, key: tuple[int, ...], count: int) -> States:
        """The samples of the first level."""
        xi = self.limit.response.normals(key, range(count))
        return States(xi, *self.evaluate(xi), np.arange(count))

    def aimed_at(self, seeds: States, length: float) -> tuple[States, float]:
        """The seeds and the first length of step for a level, after steps of some length."""
        return seeds, length

    def step(self, xi: Floats, normals: Floats, length: float) -> Floats:
        """A preconditioned Crank-Nicolson step from each row."""
        return math.sqrt(1 - length**2) * xi + length * normals

    def evaluate(self, xi: Floats) -> tuple[Floats, Floats]:
        """The `y` and the `logs` of some points."""
        return self.limit.sign * self.limit.response(xi), np.zeros(len(xi))


def run_chains(limit: LimitState, key: tuple[int, ...], n: int, walk: Walk | None = None) -> Chains:
    """Estimate the probability as a product of tenths, with n samples in each level. Collective."""
    response, sign, level, walk = limit.response, limit.sign, limit.level, walk or Walk(limit)
    what = f"Keeping {n:,} samples of {response.dimension:,} variables"
    require_memory(24.0 * n * response.dimension, what, "Use fewer, or importance_sampling.")
    before, states, spread = response.solves, walk.first(key, n), 0.6
    p, influence = 1.0, np.zeros(max(n, states.roots.max() + 1))
    for depth in range(1, _MOST_LEVELS + 1):
        y = states.y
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
        influence += np.bincount(states.roots, kept / kept.sum() - 1 / n, len(influence))
        states = states.at(kept)
        if cut == sign * level:
            break
        states, spread = walk.aimed_at(states, spread)
        states, spread = grown(walk, (*key, depth), states, cut, n, spread)
    # Few ancestors leave few degrees of freedom, and understate the scatter by as much.
    squares, shares = float(influence @ influence), np.bincount(states.roots) / kept.sum()
    freedom = squares**2 / float((influence**4).sum()) if squares else math.inf
    cv = math.sqrt(squares / max(1 - float(shares @ shares), 0.25))
    solves = response.solves - before
    return Chains(float(p), cv, 3 * freedom, states.xi, sign * states.y, n, key, solves)


def grown(
    walk: Walk, key: tuple[int, ...], seeds: States, cut: float, n: int, spread: float
) -> tuple[States, float]:
    """Grow chains above a cut to n samples, with a step of which 44 % are accepted."""
    chance, size = streams.generator(key, "\0chains", 0), len(seeds.y)
    steps, tried = [seeds.at(chance.permutation(size))], size
    while size < n:
        xi, y, logs, roots = steps[-1].at(slice(n - size))
        acceptances = []
        for _ in range(walk.repeats):
            normals = walk.limit.response.normals(key, tried + np.arange(len(y)))
            moved, tried = walk.step(xi, normals, spread), tried + len(y)
            found, new_logs = walk.evaluate(moved)
            taken = (found > cut) & (-chance.exponential(size=len(y)) <= new_logs - logs)
            xi = np.where(taken[:, None], moved, xi)
            y, logs = np.where(taken, found, y), np.where(taken, new_logs, logs)
            acceptances.append(taken.mean())
        steps.append(States(xi, y, logs, roots))
        surplus = float(np.mean(acceptances)) - _ACCEPTANCE
        spread = min(spread * math.exp(surplus / len(steps) ** 0.5), 1.0)
        size += len(y)
    return States(*map(np.concatenate, zip(*steps, strict=True))), spread


def more_chains(
    limit: LimitState, first: Chains, cv: float, budget: int, walk: Walk | None = None
) -> tuple[float, float, float]:
    """Add runs until their mean is accurate enough. Return it, its cv and their freedom."""
    runs = [(first.probability, first.cv, first.freedom)]
    while True:
        p, cvs, freedoms = np.transpose(runs)
        found = math.sqrt(np.mean(cvs**2) / len(p))
        if len(p) > 1:  # Their scatter shows what a run cannot see of itself.
            found = max(found, float(p.std(ddof=1) / p.mean()) / math.sqrt(len(p)))
        if found <= cv or limit.response.solves + first.solves > budget:
            return p.mean(), found, freedoms.sum()
        runs.append(run_chains(limit, (*first.seed, 500 + len(p)), first.samples, walk)[:3])
