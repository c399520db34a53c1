"""Choose a multilevel run's levels and sample counts. Timings play no part, so runs repeat."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from sfem_fenicsx.covariance.mesh_check import RESOLVING
from sfem_fenicsx.probability.estimators.multilevel import Telescope
from sfem_fenicsx.runtime.arrays import Floats

FEWEST_LEVELS = 3
"""Two corrections are the fewest that show whether they shrink."""

STALLED = 3
"""Corrections that have not shrunk this many times running are taken not to converge."""

_MESH_SHARE = 0.8  # of the tolerance, beyond which another level is cheaper than more samples
_PATIENCE = 16_384  # samples of level 0 that are spent on an error that stays ill-determined


def needs_level(
    sums: Mapping[str, Telescope], tolerance: Mapping[str, float], coarseness: Sequence[float]
) -> bool:
    """Whether another level would help an output that the mesh keeps from its tolerance.

    The corrections show nothing of a field until the cells begin to resolve it, and then they grow
    before they shrink. So `coarseness`, each level's, comes first.
    """
    if coarseness[-1] > RESOLVING:
        return True
    most = STALLED if coarseness[-1 - STALLED :][0] <= RESOLVING else math.inf
    remainders = [(sums[name].remainder, limit) for name, limit in tolerance.items()]
    return any(x.error > _MESH_SHARE * limit and x.stalled < most for x, limit in remainders)


def samples_to_settle(found: Telescope, tolerance: float, costs: Floats, most: int) -> Floats:
    """The samples on each level with which to look again at an error that is ill-determined.

    They double, on the level that leads the error and on those that never vary. They stop at four
    times what the tolerance asks, or at a fixed cost if that is more: a constant never settles.
    """
    counts, levels = found.counts * 1.0, np.arange(len(costs))
    if found.unsettled(tolerance) and not found.remainder.stalled:
        asked = found.scatters / np.sqrt(costs) * (found.scatters @ np.sqrt(costs)) / tolerance**2
        limits = np.minimum(np.maximum(min(_PATIENCE, most) * costs[0] / costs, 4 * asked), most)
        chosen = (levels < found.first_varying) | (levels == found.leading)
        counts[chosen & (2 * counts <= limits)] *= 2
    return counts


def samples_needed(found: Telescope, tolerance: float, costs: Floats, last: bool) -> Floats:
    """The samples on each level that meet a tolerance at the least cost, after Giles (2008).

    Where the mesh error is too large for that, they are those that pin the corrections down.

    Args:
        found: The telescoping sum of one output so far.
        tolerance: The root-mean-square error wanted of its mean.
        costs: The cost of a sample on each level.
        last: Whether there will be no further level.
    """
    mesh, needed = found.remainder.error, found.counts * 1.0
    if mesh <= (0.95 if last else _MESH_SHARE) * tolerance:
        target = math.sqrt(tolerance**2 - mesh**2)
    else:
        steps = np.abs(np.diff(found.means))
        target = max(0.7 * tolerance, min(mesh, steps[-1]) / 4 if len(steps) else 0.0)
        wanted = (found.scatters[1:] / np.maximum(steps / 10, tolerance / 6)) ** 2
        needed[1:][-3:] = np.where(wanted > 1.2 * needed[1:], wanted, needed[1:])[-3:]
    if found.sampling_error <= target:
        return needed
    scatters = np.maximum(found.weights, 1.0) * found.scatters
    # A level that has more than its share already leaves the others more of the error.
    free, counts = np.ones(len(costs), dtype=bool), needed.copy()
    while free.any():
        room = (0.97 * target) ** 2 - (scatters**2 / needed)[~free].sum()
        counts = scatters / np.sqrt(costs) * (scatters * np.sqrt(costs))[free].sum() / room
        if not (over := free & (counts < needed)).any():
            break
        free &= ~over
    return np.where(free, counts, needed)
