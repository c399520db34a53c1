"""Sequential Monte Carlo: a population of samples that is weighted, resampled and moved.

The population starts from a normal density q. At the temperature t it follows
q^(1 − t) (prior × likelihood)^t, within a region that can be narrowed as in subset simulation. The
moves are preconditioned Crank-Nicolson steps (Cotter and others, 2013) around a normal density that
is fitted in the directions that the observations see. So their length does not shrink as the mesh
is refined.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from sfem_fenicsx.probability.estimators.families import effective_count
from sfem_fenicsx.probability.sampling import streams
from sfem_fenicsx.probability.sampling.mixture import effective_size
from sfem_fenicsx.probability.sampling.subspace_normal import SubspaceNormal
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints
from sfem_fenicsx.runtime.progress import activity
from sfem_fenicsx.studies.engine.response import Response
from sfem_fenicsx.studies.updating.likelihood import Likelihood

Score = Callable[[Floats], Floats]
"""Takes the table of outputs to a number for each sample, which is positive inside a region."""

_KEPT, _NARROWED = 0.5, 0.2  # shares of the samples: worth keeping in a stage, and kept by a cut
_ACCEPTANCE = 0.3
_FORGOTTEN = 0.3  # the correlation with their starts below which the chains count as mixed
_MOVES, _MOST_MOVES = 25, 400  # in a stage: usually, and where few families are left
_FEWEST_FAMILIES = 25
_MOST_STAGES = 200


@dataclass
class Target:
    """The density that the samples follow.

    Attributes:
        likelihood: The observations.
        start: The density q.
        temperature: From 0 to 1.
        region: A score that every sample keeps positive.
    """

    likelihood: Likelihood
    start: SubspaceNormal
    temperature: float = 0.0
    region: Score | None = None

    def logarithm(self, xi: Floats, table: Floats) -> Floats:
        """The logarithm of the density over the prior, up to a constant."""
        t = self.temperature
        found = t * self.likelihood.logarithm(table) + (1 - t) * self.start.log_ratio(xi)
        return found if self.region is None else np.where(self.region(table) > 0, found, -np.inf)


class Particles:
    """Equally weighted samples, which every rank holds. Every method is collective.

    Args:
        response: Solves the samples.
        target: The density, at the temperature zero.
        xi: Samples of q, as rows.
        table: Their outputs.
        families: For each sample, a label that it shares with those that it depends on.
        key: The seed of the moves.

    Attributes:
        reference: The density around which the samples move.
        moves: How many moves each sample has been offered.
    """

    def __init__(
        self, response: Response, target: Target, xi: Floats, table: Floats, families: Ints,
        key: tuple[int, ...],
    ) -> None:  # fmt: skip
        self._response, self.target, self.reference, self._key = response, target, target.start, key
        self.xi, self.table, self.families = xi, table, families
        self.moves, self._stages, self._length = 0, 0, 1.0
        self._uncut: Floats | None = None  # the covariance before the first cut

    def log_weights(self) -> Floats:
        """The logarithm of the posterior over q, without the bounds that were seen to hold."""
        return self.target.likelihood.logarithm(self.table) - self.target.start.log_ratio(self.xi)

    def resample(self, weights: Floats) -> Ints:
        """Replace weighted samples by equally weighted copies, and return each one's parent."""
        self._stages, n = self._stages + 1, len(weights)
        shares = weights / weights.sum()
        offset = streams.generator(self._key, "\0resampling", self._stages).uniform(0.001, 0.999)
        parents = np.searchsorted(np.cumsum(shares), (offset + np.arange(n)) / n)
        self.xi, self.table = self.xi[parents], self.table[parents]
        self.families = self.families[parents]
        return parents

    def temper(self, check: Callable[[], None]) -> None:
        """Raise the temperature to one, and call `check` after each stage."""
        with activity("Updating on the observations") as shown:
            while self.target.temperature < 1:
                logs, left = self.log_weights(), 1 - self.target.temperature
                rise = _rise(logs - logs.max(), left)
                self.target.temperature = 1.0 if rise == left else self.target.temperature + rise
                self._move(self.resample(np.exp(rise * (logs - logs.max()))))
                shown.fraction = self.target.temperature
                check()

    def narrow(self, score: Score, least: float) -> float:
        """Find the probability of a region, by cuts that each keep a share of the samples.

        The samples inside the region are then left to be resampled. The search ends early, with an
        upper bound, if the probability falls below `least`.
        """
        p = 1.0
        while True:
            scores = score(self.table)
            cut = min(np.quantile(scores, 1 - _NARROWED, method="lower"), 0.0)
            if cut == scores.max() > scores.min():  # The best samples are all alike.
                cut = scores[scores < cut].max()
            if not (kept := scores > cut).any():
                return 0.0
            p *= float(kept.mean())
            if cut == 0 or p < least:
                return p
            self.keep(lambda table, cut=cut: score(table) - cut)  # type: ignore[misc]

    def keep(self, score: Score) -> None:
        """Restrict the samples to where a score is positive."""
        self.target.region = score
        if self._uncut is None:
            self._uncut = self.reference.covariance
        self._move(self.resample((score(self.table) > 0).astype(float)))

    def _move(self, parents: Ints) -> None:
        """Move the samples until they have forgotten their starts, within a number of moves."""
        n = len(self.xi)
        fewest = min(_FEWEST_FAMILIES, n / 5)
        # Each half moves around a density that is fitted to the other, and so owes nothing to it.
        is_odd = np.unique(self.families, return_inverse=True)[1] % 2 == 1
        if self._stages > _MOST_STAGES or not is_odd.any():
            raise self._unmixed()
        halves = []
        for own in (is_odd, ~is_odd):
            fitted = self.reference.fitted(self.xi[~own], effective_count(parents[~own]))
            halves.append((own, fitted.widened(self._uncut)))
        self.reference = self.reference.fitted(self.xi, effective_count(parents))
        first, memory = self.reference.standardised(self.xi), np.ones(n)
        is_whole = self.reference.basis.shape[1] == self._response.dimension
        for count in range(1, _MOST_MOVES + 1):
            length = self._length
            taken = self._try_steps(halves, length)
            memory[taken] *= math.sqrt(1 - length**2)
            self._length = min(length * math.exp(2 * (taken.mean() - _ACCEPTANCE) / count**0.5), 1)
            now = self.reference.standardised(self.xi)
            left = _largest_correlation(first, now) - 2 / math.sqrt(n)
            if max(left, 0.0 if is_whole else memory.mean()) < _FORGOTTEN:
                self.families = parents
                return
            if count >= _MOVES and effective_count(self.families) >= fewest:
                return
        raise self._unmixed()

    def _try_steps(self, halves: list[tuple[Bools, SubspaceNormal]], length: float) -> Bools:
        """Offer each sample a step, and return which have taken it."""
        self.moves, n = self.moves + 1, len(self.xi)
        moved = self._response.normals((*self._key, self.moves), range(n))
        ratios = -self.target.logarithm(self.xi, self.table)
        for own, around in halves:
            moved[own] = around.step(self.xi[own], moved[own], length)
            ratios[own] += around.log_ratio(self.xi[own]) - around.log_ratio(moved[own])
        table = self._response.tolerantly(moved)
        chance = streams.generator(self._key, "\0acceptance", self.moves).random(n)
        taken = np.log(chance) < ratios + self.target.logarithm(moved, table)
        self.xi[taken], self.table[taken] = moved[taken], table[taken]
        return taken

    def _unmixed(self) -> errors.SearchError:
        return errors.SearchError(
            f"The sampler has not mixed: after {self._response.solves:,} solves its "
            f"{len(self.xi):,} samples descend from about {effective_count(self.families):.0f}. "
            "The observations are too sharp for so nonlinear a model, or are explained in several "
            "distinct ways. Give more samples, or a larger std, which must also cover what the "
            "model leaves out."
        )


def _rise(logs: Floats, most: float) -> float:
    """The rise of the temperature at which the weights keep a share of the samples' worth."""
    wanted = _KEPT * np.isfinite(logs).sum()

    def surplus(exponent: float) -> float:
        return effective_size(np.exp(math.exp(exponent) * logs)) - wanted

    if surplus(math.log(most)) >= 0:
        return most
    return math.exp(optimize.brentq(surplus, -700.0, math.log(most), xtol=1e-3))


def _largest_correlation(first: Floats, second: Floats) -> float:
    """The largest correlation between a column of one matrix and the same column of another."""
    a, b = first - first.mean(axis=0), second - second.mean(axis=0)
    sizes = np.sqrt((a * a).sum(axis=0) * (b * b).sum(axis=0))
    return float(((a * b).sum(axis=0) / np.maximum(sizes, 1e-300)).max(initial=0.0))
