"""Readings as vertical traces: group them by sounding, average them, and split into batches."""

import numpy as np

from sfem_fenicsx.fields.measurements import Measurements
from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints

BATCH = 400
"""The most readings whose covariances are taken together."""

_LONGEST_ENTRY = 20  # readings


def soundings_of(points: Floats) -> Ints:
    """The index of each reading's sounding. Readings above one another share an index."""
    if points.shape[1] == 1:
        return np.zeros(len(points), dtype=int)
    return np.unique(points[:, :-1], axis=0, return_inverse=True)[1].ravel()


def in_order(readings: Measurements) -> Measurements:
    """The readings sorted by sounding, and within each sounding from the lowest up."""
    return readings[np.lexsort((readings.points[:, -1], soundings_of(readings.points)))]


def spacing_of(points: Floats) -> float:
    """The median step between ordered readings, or zero if few of them form traces."""
    steps = np.diff(points[:, -1])[np.diff(soundings_of(points)) == 0]
    return float(np.median(steps)) if len(steps) >= 0.7 * len(points) else 0.0


def entries(readings: Measurements) -> Bools:
    """A mask of the ordered readings that rise from near zero as a cone enters the soil.

    A trace has such an entry if its top reading is under a fifth of the readings below, and their
    logarithms differ by more than ten times the usual difference in that trace. A gap starts a new
    trace, as in tests down a borehole.
    """
    x, found = readings.points, np.zeros(len(readings), dtype=bool)
    is_new = (np.diff(soundings_of(x)) != 0) | (np.diff(x[:, -1]) > 10 * spacing_of(x))
    for rows in np.split(np.arange(len(x)), np.flatnonzero(is_new) + 1):
        values = readings.values[rows[::-1]]
        if len(values) < _LONGEST_ENTRY or np.median(values[4:_LONGEST_ENTRY]) <= 0:
            continue
        level, rest = np.median(values[4:_LONGEST_ENTRY]), values[_LONGEST_ENTRY // 2 :]
        usual = np.median(np.abs(np.log(rest[4:] / rest[:-4]))) if rest.min() > 0 else np.inf
        if np.log(level / max(values[0], 1e-9 * level)) > max(np.log(5), 10 * usual):
            found[rows[::-1][: np.argmax(values >= 0.8 * level)]] = True
    return found


def averaged(readings: Measurements, step: float, logarithmic: bool) -> Measurements:
    """The means of ordered readings over equal steps of height, geometric if `logarithmic`.

    A step that a trace fills by less than half is left out, unless the trace is sparse there.
    """
    x, spacing = readings.points, spacing_of(readings.points)
    place = np.floor((x[:, -1] - x[:, -1].min() + spacing / 2) / step).astype(int)
    keys = soundings_of(x) * (place.max() + 1) + place
    _, first, which, counts = np.unique(
        keys, return_index=True, return_inverse=True, return_counts=True
    )
    y = np.log(readings.values) if logarithmic else readings.values
    values = np.bincount(which, y) / counts
    errors = np.sqrt(np.bincount(which, np.broadcast_to(readings.error, len(x)) ** 2)) / counts
    points, holes = x[first], soundings_of(x)[first]
    points[:, -1] = x[:, -1].min() - spacing / 2 + (place[first] + 0.5) * step
    usual = np.bincount(holes, counts) / np.bincount(holes)
    means = readings[first]  # Indexing keeps the other attributes of the readings.
    means.points, means.values = points, np.exp(values) if logarithmic else values
    means.error = errors if errors.any() else 0.0
    return means[2 * counts > usual[holes]]


def batches(points: Floats, reach: float) -> list[Ints]:
    """Ordered readings in batches of near neighbours, which a fit takes as independent.

    The soundings are first split at horizontal gaps wider than `reach`. A batch that is too large
    is then halved along its widest horizontal axis until it has at most five soundings, and after
    that by height.
    """
    done: list[Ints] = []
    holes, todo = soundings_of(points), [np.arange(len(points))]
    while todo:
        part = todo.pop()
        x = points[part]
        if (lower := _before_a_gap(x[:, :-1], reach)).any():
            todo += [part[lower], part[~lower]]
            continue
        if len(part) <= (BATCH if len(points) <= 5 * BATCH else BATCH // 2):
            done.append(part)
            continue
        axis = int(np.argmax(np.ptp(x[:, :-1], axis=0))) if len(set(holes[part])) > 5 else -1
        lower = x[:, axis] <= np.median(x[:, axis])
        if lower.all():
            lower = x[:, axis] < np.median(x[:, axis])
        todo += [part[lower], part[~lower]]
    return done


def _before_a_gap(places: Floats, width: float) -> Bools:
    for along in places.T:
        distinct = np.unique(along)
        if len(gaps := np.flatnonzero(np.diff(distinct) > width)):
            return along <= distinct[gaps[len(gaps) // 2]]
    return np.zeros(len(places), dtype=bool)


class Lags:
    """The distinct lags between some ordered points, for which a covariance is computed once."""

    def __init__(self, points: Floats) -> None:
        holes = soundings_of(points)
        places = points[np.unique(holes, return_index=True)[1], :-1]
        unit = 1e-9 * (np.ptp(points[:, -1]) or 1.0)
        rises = np.rint(np.abs(points[:, None, -1] - points[:, -1]) / unit).astype(np.int64)
        pairs = np.minimum.outer(holes, holes) * len(places) + np.maximum.outer(holes, holes)
        pairs[holes[:, None] == holes] = 0
        keys, self._index = np.unique(pairs * 2**31 + rises, return_inverse=True)
        first, second = np.divmod(keys // 2**31, len(places))
        self.lags = np.column_stack([places[first] - places[second], keys % 2**31 * unit])

    def matrix(self, values: Floats) -> Floats:
        """The matrix of values for all pairs of points, from the values at `lags`."""
        return values[self._index]
