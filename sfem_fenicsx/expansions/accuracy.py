"""Measure an expansion against the exact covariances, on a sample that the sites alone fix."""

import numpy as np

from sfem_fenicsx.covariance.sites import Sites
from sfem_fenicsx.expansions.base import Expansion
from sfem_fenicsx.probability import streams
from sfem_fenicsx.runtime.arrays import Floats, Ints

_ROWS = 12
_PLACES, _PATCH = 3, 64  # pairs of patches for each axis and size, and the sites that stand for one


def scrambled(size: int) -> Floats:
    """Standard normals that are the same in every run."""
    return streams.normals(0, "\0scrambled", [0], size)[0]


def _on_sites(sites: Sites, which: Ints, weights: Floats) -> Floats:
    """One row over the local sites, whose sum over the ranks has these weights."""
    return (np.bincount(which, weights, len(sites))[sites.local] * sites.owned)[None]


def entry_error(expansion: Expansion) -> float:
    """The largest error in some rows of the covariance. Collective."""
    sites, worst = expansion.sites, 0.0
    shuffled = np.argsort(scrambled(len(sites)), kind="stable")
    for site in shuffled[-_ROWS:, None]:
        row = expansion.apply(expansion.transpose(_on_sites(sites, site, np.ones(1))))[0]
        columns = np.append(shuffled[:20_000], site)
        misfit = sites.everywhere(row)[columns] - sites.between(site, columns)
        worst = max(worst, float(np.abs(misfit).max()))
    return worst


class Differences:
    """Differences between the means of z over two patches, such as the ground under two footings.

    Their variance goes with 1 − ρ. Under a long correlation, an error that is small against one
    can be most of it.
    """

    def __init__(self, sites: Sites) -> None:
        self._sites = sites
        self._cases: list[tuple[Ints, Floats, float]] = []
        x, n = sites.points - sites.points.min(axis=0), len(sites)
        extent, marks = np.ptp(x, axis=0), scrambled(n)
        centres = iter(np.resize(np.argsort(marks, kind="stable"), 6 * _PLACES))

        def patch(centre: Floats, size: int) -> Ints:
            squares = np.square(x - centre).sum(axis=1) * (1 + 1e-6 * marks)
            inside = np.argpartition(squares, size)[:size]
            return inside[np.argsort(marks[inside])[:_PATCH]]

        for axis in np.flatnonzero(extent > 1e-6 * extent.max()):
            for share, apart in [(0.01, 0.15), (0.04, 0.3)] * _PLACES:
                here = x[next(centres)]
                there = here.copy()
                there[axis] += np.copysign(apart * extent[axis], extent[axis] / 2 - here[axis])
                first, second = (patch(at, max(int(share * n), 1)) for at in (here, there))
                if not len(which := np.setxor1d(first, second)):
                    continue
                weights = np.where(np.isin(which, first), 1.0, -1.0) / len(first)
                exact = float(weights @ sites.covariance(which) @ weights)
                self._cases.append((which, weights, exact))

    def error(self, expansion: Expansion) -> float:
        """The largest relative error in the deviation of one of them. Collective."""
        sites, worst = self._sites, 0.0
        floor = 1e-5 if sites.averaged else 1e-8  # Below it, the exact variance is not known.
        for which, weights, exact in self._cases:
            found = np.square(expansion.transpose(_on_sites(sites, which, weights))).sum()
            worst = max(worst, abs(np.sqrt((found + floor) / (max(exact, 0.0) + floor)) - 1))
        return float(worst)
