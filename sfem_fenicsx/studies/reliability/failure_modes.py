"""Look for every failure mode, from samples whose ξ is scaled up.

We call a sample whose ξ is scaled by s a scout. In any dimension, a half-space at the distance β
from the origin holds the fraction Φ(−β / s) of the scouts. Each scout that fails, and that no known
design point explains, starts a search for another design point.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, Ints, chunks
from sfem_fenicsx.studies.reliability.design_point import Found, is_among, search
from sfem_fenicsx.studies.reliability.limit_state import LimitState, quietly

WHOLE_SPACE = 200
"""The largest number of variables for which samples can locate a failure mode without gradients."""

_SCALES = 2.0 ** np.arange(0, 3.6, 0.5)
_PLAIN, _RUNG, _WIDEST = 100, 32, 160  # scouts: unscaled, at each scale, and more at the last
_MOST_MODES, _MOST_FLANKS = 32, 8
_ITERATIONS, _SLACK = 20, 100.0
_ON_LIMIT = 0.3  # the distance in ξ within which a point counts as on the limit state
_NEAR = 10.0  # A start that is farther from the origin is mostly noise.


class Scouts(NamedTuple):
    """Samples of one scale, which are made again from their seed when they are needed."""

    seed: tuple[int, ...]
    scale: float
    margins: Floats


class FailureModeSearch:
    """The failure modes of a limit state. Every method is collective.

    Attributes:
        scouts: The unscaled scouts, and then the scaled ones.
        modes: A point for each failure mode. Those without `trouble` are design points.
        flanks: Points of the limit state that searches have passed, far from any design point and
            yet nearly as likely. They mark the ridges of a concave limit state.
        is_blind: Whether scouts fail where the gradient is zero, with too many variables to find
            the direction of failure from samples.
        is_open: Whether new failure modes were still being found when the search had to end.
    """

    def __init__(self, limit: LimitState, seed: tuple[int, ...]) -> None:
        self.limit, self.seed, self.is_open = limit, seed, False
        self.modes: list[Found] = []
        self.flanks: list[Found] = []
        self.is_blind = False
        self._trail: list[Found] = []
        self.scouts: list[Scouts] = []
        self._send(1.0, _PLAIN)

    @property
    def plain_share(self) -> float:
        """The share of the unscaled scouts that fail."""
        return float((self.scouts[0].margins < 0).mean())

    def rows(self, scouts: Scouts, indices: Ints) -> Floats:
        """The ξ of some scouts."""
        return scouts.scale * self.limit.response.normals(scouts.seed, indices)

    def _send(self, scale: float, count: int) -> Floats:
        scouts = Scouts((*self.seed, 100 + len(self.scouts)), scale, np.zeros(0))
        with quietly():
            outputs = self.limit.outputs(count, functools.partial(self.rows, scouts))
        self.scouts.append(scouts._replace(margins=self.limit.margin_of(outputs)))
        return self.scouts[-1].margins

    def _spread(self) -> None:
        """Raise the scouts' scale until a tenth of them fail, or most of them cannot be solved."""
        if len(self.scouts) > 1 or self.plain_share > 0.25:
            return
        for scale in _SCALES[1:]:
            margins = self._send(scale, _RUNG)
            if np.isnan(margins).mean() > 0.5:
                break
            if (margins < 0).mean() > 0.09:
                margins = self._send(scale, _WIDEST)
                if (margins < 0).mean() > 0.07:
                    return
        if len(margins) < _WIDEST:  # A bounded region is hit most often at some middle scale.
            best = max(self.scouts, key=lambda scouts: (scouts.margins < 0).mean())
            if (best.margins < 0).any():
                self._send(best.scale, 2 * _WIDEST)

    def _candidates(self) -> tuple[list[tuple[Scouts, Ints]], Floats, Floats]:
        """The scouts that fail or are the worst of their batch, with their scales and margins."""
        chosen: list[tuple[Scouts, Ints]] = []
        for scouts in self.scouts:
            margins = scouts.margins
            solved = np.sort(margins[np.isfinite(margins)])
            cut = max(solved[len(solved) // 16], 0.0) if len(solved) else 0.0
            chosen.append((scouts, np.flatnonzero(margins < cut)))
        scales = np.concatenate([np.full(len(k), scouts.scale) for scouts, k in chosen])
        return chosen, scales, np.concatenate([scouts.margins[k] for scouts, k in chosen])

    def blocks(self, chosen: list[tuple[Scouts, Ints]]) -> Iterator[Floats]:
        """The ξ of the scouts with some indices, a few rows at a time."""
        for scouts, indices in chosen:
            for part in chunks(len(indices), 1e6 / self.limit.dimension):
                yield self.rows(scouts, indices[part])

    def starts(self, count: int) -> list[Floats]:
        """Starting points, the likeliest first, for an output that is flat at the medians."""
        self._spread()
        chosen, scales, margins = self._candidates()
        places = [(scouts, k) for scouts, indices in chosen for k in indices]
        order = np.lexsort((margins, scales, margins >= 0))[:count]
        return [self.rows(places[k][0], np.array([places[k][1]]))[0] for k in order]

    def search_from(self, start: Floats, iterations: int, slack: float = 1.0) -> Found | None:
        """Search from a scout. None if a solve fails on the way."""
        try:
            with quietly():
                if np.linalg.norm(start) > _NEAR:  # Keep only the part along the gradient.
                    margin, slope = self.limit.margin(start), self.limit.slope(start)
                    if not 0 < (size := np.linalg.norm(slope)) < np.inf:
                        return Found(start, np.zeros(len(start)), np.inf, "The output is flat.")
                    nearest = min((way.index for way in self.modes), default=2.0)
                    distance = np.clip((margin - slope @ start) / size, max(nearest, 1.0), _NEAR)
                    start = -distance * slope / size
                return search(
                    self.limit, start, iterations, slack=slack, known=self.modes, trail=self._trail
                )
        except errors.RuntimeError:
            return None

    def add(self, found: Found | None) -> bool:
        """Keep the end of a search, if it is on the limit state, and new."""
        if found is None or not abs(found.gap) < _ON_LIMIT or is_among(found.xi, self.modes):
            return False
        self.modes.append(found)
        return True

    def seek(self, start: Floats) -> None:
        """Search from a point, and keep what is found."""
        self.add(self.search_from(start, _ITERATIONS, _SLACK))

    def _mark_flanks(self) -> None:
        nearest = min((way.xi @ way.xi for way in self.modes), default=-np.inf)
        for passed in self._trail:
            xi = passed.xi + passed.gap * passed.direction
            is_likely = abs(passed.gap) < 1.0 and xi @ xi < nearest + 9.0 and passed.index > 0
            if is_likely and not is_among(xi, self.modes + self.flanks, 1.5):
                self.flanks.append(Found(xi, passed.direction, 0.0, "It is no design point."))
        self.flanks = sorted(self.flanks, key=lambda flank: flank.xi @ flank.xi)[:_MOST_FLANKS]
        self._trail.clear()

    def explore(self, solves: float = np.inf) -> None:
        """Search from the scouts that known failure modes explain least, until none is new.

        Args:
            solves: The study's count of solves, after which no further search starts.
        """
        self._spread()
        chosen, scales, margins = self._candidates()
        places = [(scouts, k) for scouts, indices in chosen for k in indices]
        response = self.limit.response
        patience, most = (5, _MOST_MODES) if response.gradient_cost <= 100 else (2, 8)
        waiting, reach = np.ones(len(places), dtype=bool), np.full(len(places), -np.inf)
        told, fruitless = 0, 0
        while len(places):
            for way in self.modes[told:]:
                along = np.concatenate([x @ way.direction for x in self.blocks(chosen)])
                reach = np.maximum(reach, along / scales)
                waiting &= along < np.where(margins < 0, way.index - 0.2, 0.7 * scales)
            told = len(self.modes)
            if not waiting.any() or fruitless >= patience * (1 if self.modes else 2):
                break
            if told >= most or response.solves > solves:
                self.is_open = not fruitless
                break
            # A scout that does not fail may lead nowhere, so it only gets every other turn.
            keys = (scales, reach, (margins >= 0) & (fruitless % 2 == 0), ~waiting)
            waiting[k := np.lexsort(keys)[0]] = False
            start = self.rows(places[k][0], np.array([places[k][1]]))[0]
            found = self.search_from(start, _ITERATIONS, _SLACK)
            is_lost = found is None or not abs(found.gap) < _ON_LIMIT
            if is_lost and margins[k] < 0 and self.limit.dimension <= WHOLE_SPACE:
                rest = waiting & (margins < 0)
                found = _heap_around(
                    start, np.vstack(list(self.blocks(chosen)))[rest], scales[rest]
                )
            elif margins[k] < 0 and found is not None and not found.direction.any():
                self.is_blind = True
            fruitless = 0 if self.add(found) else fruitless + 1
        self._mark_flanks()

    @property
    def has_failures(self) -> bool:
        """Whether any scout fails."""
        return any((scouts.margins < 0).any() for scouts in self.scouts)

    @property
    def indices(self) -> tuple[float, ...]:
        """The reliability indices of the design points, the smallest first."""
        return tuple(sorted(way.index for way in self.modes if not way.trouble))


def _heap_around(start: Floats, rows: Floats, scales: Floats) -> Found:
    """Where gradients are useless, locate a mode from the failing scouts near a direction."""
    direction, members = start / np.linalg.norm(start), start[None]
    for _ in range(5):
        along = rows @ direction
        chosen = along > scales
        if not chosen.any():
            break
        members = rows[chosen]
        direction = members.mean(axis=0) / np.linalg.norm(members.mean(axis=0))
    distance = np.quantile(members @ direction, 0.1)
    return Found(distance * direction, direction, 0.0, "The output is not smooth there.")
