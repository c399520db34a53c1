"""Fit the importance sampling density to the failure modes, by rounds of pilot samples.

The failing scouts and pilot samples form one pool, which is used both to fit a density and to
estimate its variance.
"""

import numpy as np

from sfem_fenicsx.probability.sampling.mixture import Component, Mixture, Pool, effective_size
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.studies.reliability.design_point import Found
from sfem_fenicsx.studies.reliability.draws import Draws, Subspace
from sfem_fenicsx.studies.reliability.failure_modes import FailureModeSearch
from sfem_fenicsx.studies.reliability.limit_state import quietly

PILOT, _EACH, _LARGEST = 200, 40, 800  # samples in a round: least, for each component, and most
_ROUNDS = 8
_UNSEEN = 200.0  # A sample whose weight is so many times the probability is seldom drawn.
_FEW = 12  # variables, among which a wide component still hits what the others have missed
_GUARD = 0.12  # the share of the samples that guards against the fit's errors

BLIND = (
    "Some samples fail where the output is flat, and among so many variables no search can follow "
    "them, so the estimate may be too low. An output that varies smoothly would show the way."
)


class Proposal:
    """A mixture with a component for each failure mode. Every method is collective.

    Where the ways are too many to be found, one further component is fitted to all failures.

    Attributes:
        pool: The failing scouts and pilots.
        is_settled: Whether the last pilot has left the components about where they were.
    """

    def __init__(self, survey: FailureModeSearch) -> None:
        self.survey, self._limit, self._dimension = survey, survey.limit, survey.limit.dimension
        ways = survey.modes + survey.flanks
        vectors = [way.xi for way in ways] + [way.direction for way in survey.modes]
        self._subspace, self._pilots = Subspace(self._dimension, vectors), 0
        self._origin = Component(np.zeros(self._subspace.size))
        self.pool = Pool(self._subspace.size)
        for scouts in survey.scouts:
            blocks = survey.blocks([(scouts, np.flatnonzero(scouts.margins < 0))])
            points = np.vstack([self.pool.points[:0], *map(self._subspace.points, blocks)])
            wide = self._mixed([self._origin._replace(scale=scouts.scale)])
            self.pool.add(wide, len(scouts.margins), points)
        self._parts = [self._component(way) for way in ways]
        if not ways or survey.plain_share > 0.015:
            self._parts.append(self._origin)
        self.is_settled = False
        self._overall: list[Component] = []
        if survey.is_open:
            centre = np.mean([part.mean for part in self._parts], axis=0)
            self._overall.append(Component(centre, 1.0, len(self._parts) / 2))

    def _component(self, way: Found) -> Component:
        axis = None if way.trouble else self._subspace.coordinates(way.direction)
        # A likely event needs no shift.
        return Component(self._subspace.coordinates(way.xi) * (way.index > 0), axis=axis)

    def _mixed(self, components: list[Component]) -> Mixture:
        return Mixture(components, self._dimension)

    def _draws(self, components: list[Component], seed: tuple[int, ...]) -> Draws:
        return Draws(self._limit, self._subspace, self._mixed(components), seed)

    def around(self, way: Found, seed: tuple[int, ...]) -> Draws:
        """Samples of the standard normal, moved to one design point."""
        return self._draws([self._component(way)], seed)

    def draws(self, seed: tuple[int, ...]) -> Draws:
        """Samples of the fitted mixture. A few range widely, or else stay nearer to the origin."""
        parts, widest = self._parts + self._overall, self.survey.scouts[-1]
        if self._dimension <= _FEW and np.isfinite(widest.margins).all():
            share = _GUARD * sum(part.share for part in parts)
            guards = [self._origin._replace(scale=widest.scale, share=share)]
        else:
            guards = [x._replace(mean=0.55 * x.mean, share=_GUARD * x.share) for x in parts]
        return self._draws(parts + guards, seed)

    def learn(self, draws: Draws) -> None:
        """Add samples to the pool."""
        points = draws.points
        self.pool.add(draws.mixture, len(points), points[draws.margins[: len(points)] < 0])

    def judge(self, mixture: Mixture) -> tuple[float, float]:
        """A density's squared cv for one sample, and the share of failures that it misses."""
        if not len(shares := self.pool.shares):
            return np.inf, 1.0
        weights = self.pool.weights_under(mixture.log_ratio(self.pool.points))
        return float(shares @ np.minimum(weights, _UNSEEN) - 1), float(shares @ (weights > _UNSEEN))

    def doubt(self, draws: Draws) -> str | None:
        """Why an estimate may be less accurate than its interval says, or None."""
        if self.survey.is_blind:
            return BLIND
        if self._overall and self.judge(self._mixed(self._overall))[1] > 0.05:
            return (
                f"There are more than the {len(self.survey.modes)} failure modes that were "
                "sampled, so the estimate may be too low."
            )
        if draws.effective < 20:
            return (
                f"The estimate rests on about {draws.effective:.0f} samples, so its error is "
                "uncertain too."
            )
        return None

    def share_missed_by(self, xi: Floats) -> float:
        """The share of the probability in the failure modes that some points hardly visit."""
        mixture = self._mixed([*map(self._component, self.survey.modes)] or self._parts)
        visits = np.exp(mixture.log_memberships(self._subspace.points(xi))).mean(axis=0)
        masses = self.pool.shares @ np.exp(mixture.log_memberships(self.pool.points))
        return float(masses[visits < 0.1 * masses].sum())

    def follow(self, xi: Floats) -> None:
        """Give a failing point, which the mixture hardly reaches, a component of its own."""
        self._parts.append(Component(self._subspace.coordinates(xi)))
        self.is_settled = False
        self.adapt()

    def adapt(self) -> None:
        """Draw pilots and refit until the components settle."""
        for _ in range(_ROUNDS // 2 if self._overall else _ROUNDS):
            if self.is_settled:
                return
            self.refit(self.pilot())

    def pilot(self) -> Draws:
        """Samples of all components alike."""
        self._pilots += 1
        even = [part._replace(share=1 / len(self._parts)) for part in self._parts]
        even += [part._replace(share=0.5) for part in self._overall]
        draws = self._draws(even, (*self.survey.seed, 200 + self._pilots))
        with quietly():
            return draws.resize(min(max(PILOT, _EACH * len(self._parts)), _LARGEST))

    def refit(self, pilot: Draws) -> None:
        """Add a pilot to the pool, and move each component to its part of that."""
        self.learn(pilot)
        pool, mixture, d = self.pool, self._mixed(self._parts), self._dimension
        belonging = mixture.log_memberships(pool.points)
        masses = pool.shares @ np.exp(belonging) if len(belonging) else mixture.shares
        nearest = mixture.component_ratios(pilot.points).argmax(axis=1)
        kept: list[Component] = []
        self.is_settled = True
        for k in np.argsort(-masses, kind="stable"):
            old, points, logs = self._parts[k], pool.points, pool.logs + belonging[:, k]
            size = effective_size(np.exp(logs - logs.max(initial=-np.inf)))
            own = np.flatnonzero((nearest == k) & np.isfinite(pilot.margins))
            margins = pilot.margins[own]
            if is_far := (margins < 0).sum() < min(4, len(own) // 8):
                # It climbs towards failure by its worst samples.
                points = pilot.points[own[margins < np.quantile(margins, 0.15)]]
                logs = -pilot.mixture.log_ratio(points)
            new = old.fitted(points, logs, d)._replace(share=masses[k])
            is_drawn_in = np.linalg.norm(new.mean) < np.linalg.norm(old.mean) - 0.3
            twins = [j for j, other in enumerate(kept) if other.distance(new, d) < 1.2]
            if twins:
                kept[twins[0]] = kept[twins[0]]._replace(share=kept[twins[0]].share + new.share)
            elif new.share > 1e-3 or is_drawn_in:
                kept.append(new)
                is_steady = new.distance(old, d) < 1.0 and size > 20 * new.share**0.5 and not is_far
                self.is_settled &= bool(not is_drawn_in and (is_steady or new.share < 0.02))
        # No failure mode is left with so few samples that its part of the error goes unseen.
        self._parts = [part._replace(share=0.9 * part.share + 0.1 / len(kept)) for part in kept]
        self._overall = [
            part.fitted(pool.points, pool.logs, d)._replace(share=1.0) for part in self._overall
        ]
