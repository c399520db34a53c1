"""Small probabilities by sampling: subset simulation, and importance sampling."""

import functools
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np

from sfem_fenicsx.probability import streams
from sfem_fenicsx.probability.estimates import Estimate, student, threshold
from sfem_fenicsx.probability.streams import Seed, checked_seed
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, Ints, count
from sfem_fenicsx.runtime.errors import SearchError
from sfem_fenicsx.runtime.memory import require_memory
from sfem_fenicsx.studies.first_order import design_point
from sfem_fenicsx.studies.replay import Replayer
from sfem_fenicsx.studies.response import NAME, Response, normals_of, response_of

_CHAIN = 10  # Each level keeps one sample in this many, and grows a chain from it.
_MOST_LEVELS = 16
_ACCEPTANCE = 0.44


@dataclass(frozen=True, repr=False)
class RareEvent:
    """A small probability, with the samples in which the event happened.

    Attributes:
        probability: The estimate, with its 95 % interval.
        cv: Its standard error over its value.
        solves: The number of systems solved.
        failing: The output in each distinct failing sample, the worst first.
    """

    probability: Estimate
    cv: float
    solves: int
    failing: Floats
    _replayer: Replayer = field(compare=False)

    def replay(self, index: int = 0) -> float:
        """Run `failing[index]` again, and leave the inputs and the solution at its values."""
        if count("index", index, least=0) >= len(self.failing):
            raise errors.IndexError(
                f"There are {len(self.failing):,} failing samples, but got the index {index}."
            )
        return self._replayer.replay(index)[NAME]

    def __repr__(self) -> str:
        return (
            f"RareEvent(probability {self.probability}, cv {self.cv:.2g}, {self.solves:,} solves)"
        )


def _estimate(p: float, cv: float, freedom: float) -> Estimate:
    """Such estimates are skewed, so the interval is symmetric in the logarithm."""
    factor = math.exp(student(max(freedom, 1.0)) * math.sqrt(math.log1p(cv**2)))
    return Estimate(p, (p / factor, min(p * factor, 1.0)))


def subset_simulation(
    problem: Any,
    output: Any,
    *,
    above: float | None = None,
    below: float | None = None,
    samples: int,
    seed: Seed,
    inputs: Sequence[Any] | None = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> RareEvent:
    """Estimate a small probability as a product of tenths. Collective over `comm`.

    Each level grows Markov chains from the worst tenth of the last, by conditional sampling in ξ,
    which works for any number of variables. It needs no gradient, and finds several ways to fail.
    The error comes from the scatter between the descendants of the first level's samples, so it
    allows for the correlation along the chains and between the levels.

    Args:
        problem: As for `monte_carlo`.
        output: One scalar output.
        above: It fails above this level.
        below: Or below this one.
        samples: In each level, at least 100. With 1,000, a probability of 1e-4 has a cv near 0.3.
        seed: A non-negative integer, or a tuple of them.
        inputs: As for `monte_carlo`.
        comm: The same.

    Raises:
        SearchError: The level is not reached with a probability above 1e-16.
    """
    (sign, level), key = threshold(above, below), checked_seed(seed)
    n = count("samples", samples, least=10 * _CHAIN)
    settings = {"above": above, "below": below, "samples": n, "seed": key}
    with response_of(problem, output, inputs, comm, settings) as response:
        what = f"Keeping {n:,} samples of {response.dimension:,} variables"
        require_memory(24.0 * n * response.dimension, what, "Use fewer, or importance_sampling.")
        xi = response.normals(key, range(n))
        y, spread = sign * response(xi), 0.6
        roots: Ints = np.arange(n)
        p, influence = 1.0, np.zeros(n)
        for depth in range(1, _MOST_LEVELS + 1):
            cut = min(np.sort(y)[-(n // _CHAIN) - 1], sign * level)
            if cut == y.max() and y.min() < cut < sign * level:  # The worst samples are all alike.
                cut = y[y < cut].max()
            kept = y > cut
            if not kept.any() or (depth == _MOST_LEVELS and cut < sign * level):
                raise SearchError(
                    f"The output does not reach {level:g}: after {response.solves:,} solves it has "
                    f"got to {sign * y.max():.6g}, so the probability is below about "
                    f"{p * max(kept.mean(), 3 / n):.0e}. Check the level and its side."
                )
            p *= kept.mean()
            influence += np.bincount(roots, kept / kept.sum() - 1 / n, n)
            if cut == sign * level:
                break
            xi, y, roots, spread = _next_level(
                response, (*key, depth), xi[kept], y[kept], roots[kept], cut, sign, n, spread
            )
        _, distinct = np.unique(-y[kept], return_index=True)
        replayer = response.replayer(xi[kept][distinct].__getitem__)
    # Few ancestors leave few degrees of freedom, and understate the scatter by as much.
    squares, shares = float(influence @ influence), np.bincount(roots[kept]) / kept.sum()
    freedom = squares**2 / float((influence**4).sum()) if squares else math.inf
    cv = math.sqrt(squares / max(1 - float(shares @ shares), 0.25))
    return RareEvent(
        _estimate(p, cv, 3 * freedom), cv, response.solves, sign * y[kept][distinct], replayer
    )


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


def importance_sampling(
    problem: Any,
    output: Any,
    *,
    above: float | None = None,
    below: float | None = None,
    samples: int,
    seed: Seed,
    inputs: Sequence[Any] | None = None,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> RareEvent:
    """Find the design point, and then sample around it. Collective over `comm`.

    The estimate is unbiased, and 1,000 samples usually give a cv near 0.07 at any probability. A
    second way to fail, far from the design point, is all but missed. The arguments are those of
    `subset_simulation`, with `samples` the whole number; `solves` includes the search.

    Raises:
        SearchError: There is no design point, or no sample fails.
    """
    (sign, level), key, n = (
        threshold(above, below),
        checked_seed(seed),
        count("samples", samples, least=2),
    )
    settings = {"above": above, "below": below, "samples": n, "seed": key}
    with response_of(problem, output, inputs, comm, settings) as response:
        require_memory(64.0 * n, f"Keeping {n:,} samples", "Ask for fewer.")
        centre, direction = design_point(response, sign, level, 100)
        centre = centre * (direction @ centre > 0)  # A likely event needs no shift.
        draw = functools.partial(normals_of, response.model.streams, key)
        y, along = response.each(n, lambda indices: centre + draw(indices), centre).T
        worst = np.argsort(-sign * y, kind="stable")[: (sign * y > sign * level).sum()]
        replayer = response.replayer(lambda k: centre + draw([worst[k]])[0])
    if not len(worst):
        raise SearchError(
            f"None of {n:,} samples around the design point fails. Use subset_simulation."
        )
    weights = np.zeros(n)
    weights[worst] = np.exp(centre @ centre - along[worst])
    p = weights.mean() * math.exp(-(centre @ centre) / 2)
    cv = float(weights.std(ddof=1) / weights.mean() / math.sqrt(n))
    if (effective := float(weights.sum() ** 2 / (weights @ weights))) < 20:
        warnings.warn(
            f"The estimate rests on about {effective:.0f} samples, so its error is uncertain too. "
            "Ask for more, or use subset_simulation.",
            stacklevel=2,
        )
    return RareEvent(_estimate(p, cv, effective), cv, response.solves, y[worst], replayer)
