"""Move rows of arrays between ranks, so that no rank need hold all of them. All is collective."""

import math
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints

_SAMPLES = 64  # keys from each rank, by which their range is cut


def shares(total: int, ranks: int) -> Ints:
    """The ends of nearly equal, consecutive parts of `range(total)`, from zero."""
    return np.arange(ranks + 1) * total // ranks


def swapped(comm: MPI.Comm, flat: Any, sent: Sequence[int], received: Sequence[int]) -> Any:
    """Send consecutive parts of a flat array, of the sizes `sent`, to each rank in turn."""
    found = np.empty(int(np.sum(received)), dtype=flat.dtype)
    comm.Alltoallv([np.ascontiguousarray(flat), np.array(sent)], [found, np.array(received)])
    return found


class Route:
    """Takes each local row to one rank, and answers back again.

    A rank receives the rows in the order of their senders, and then in their own.
    """

    def __init__(self, comm: MPI.Comm, destinations: Ints) -> None:
        self._comm = comm
        if comm.size > 1:
            self._order = np.argsort(
                destinations.astype(np.uint16 if comm.size < 2**16 else int), kind="stable"
            )
            self._sent = np.bincount(destinations, minlength=comm.size)
            self._received = np.array(comm.alltoall(self._sent.tolist()))

    @classmethod
    def by_key(cls, comm: MPI.Comm, keys: Any) -> "Route":
        """Equal keys go to one rank, and larger ones never to an earlier rank."""
        if comm.size == 1:
            return cls(comm, keys)
        # Each rank's sample is as large as its share of the keys.
        step = max(comm.allreduce(len(keys)) // (_SAMPLES * comm.size), 1)
        sample = np.sort(np.concatenate(comm.allgather(keys[::step].copy())))
        cuts = sample[shares(len(sample), comm.size)[1:-1]] if len(sample) else sample
        return cls(comm, np.searchsorted(cuts, keys, side="right"))

    def _move(self, rows: Any, sent: Ints, received: Ints) -> Any:
        width = math.prod(rows.shape[1:])
        found = swapped(self._comm, rows.reshape(-1), list(sent * width), list(received * width))
        return found.reshape(received.sum(), *rows.shape[1:])

    def send(self, rows: Any) -> Any:
        """The rows that come to this rank."""
        if self._comm.size == 1:
            return rows
        return self._move(rows[self._order], self._sent, self._received)

    def back(self, answers: Any) -> Any:
        """The answer to each local row, given one for each row that has come."""
        if self._comm.size == 1:
            return answers
        found = self._move(answers, self._received, self._sent)
        ordered = np.empty_like(found)
        ordered[self._order] = found
        return ordered


def before(comm: Any, count: Any) -> Any:
    """The sum of the earlier ranks' counts, or of their arrays of counts."""
    total = comm.exscan(count)
    return 0 * count if comm.rank == 0 else total


def ranks_of(comm: MPI.Comm, keys: Ints, counted: Any = None) -> tuple[Ints, int]:
    """Each key's place among the distinct keys of all ranks, and their number.

    With `counted`, only the keys that some rank marks count, and the others get −1.
    """
    route = Route.by_key(comm, keys)
    distinct, inverse = np.unique(route.send(keys), return_inverse=True)
    counts = np.ones(len(distinct), dtype=bool)
    if counted is not None:
        counts = np.bincount(inverse, route.send(counted), len(distinct)) > 0
    size = int(counts.sum())
    places = np.where(counts, np.cumsum(counts) - 1 + before(comm, size), -1)
    return route.back(places[inverse]), comm.allreduce(size)


def of_least(comm: MPI.Comm, keys: Ints, order: Ints, *arrays: Any) -> list[Any]:
    """Among the rows of all ranks that share a key, take `order` and `arrays` from the first."""
    route = Route.by_key(comm, keys)
    keys, order = route.send(keys), route.send(order)
    by_key = np.lexsort((order, keys))
    starts = np.flatnonzero(np.diff(keys[by_key], prepend=-1))
    chosen = np.empty(len(keys), dtype=np.int64)
    chosen[by_key] = by_key[starts].repeat(np.diff(starts, append=len(keys)))
    return [route.back(x[chosen]) for x in (order, *map(route.send, arrays))]


def totals_by_key(comm: MPI.Comm, keys: Ints, values: Floats) -> Floats:
    """For each row, the sum of the values of all ranks' rows with its key."""
    route = Route.by_key(comm, keys)
    inverse = np.unique(route.send(keys), return_inverse=True)[1]
    return route.back(np.bincount(inverse, route.send(values))[inverse])


def gathered(comm: MPI.Comm, places: Ints, rows: Any, root: int | None = None) -> Any:
    """All ranks' rows in the order of their places: on every rank, or on `root` and else None."""
    parts = comm.allgather((places, rows)) if root is None else comm.gather((places, rows), root)
    if parts is None:
        return None
    places, rows = (np.concatenate(x) for x in zip(*parts, strict=True))
    del parts
    return rows[np.argsort(places)]


def picked(comm: MPI.Comm, numbers: Ints, owned: Bools, which: Ints, rows: Any) -> Any:
    """On every rank, the rows with a few numbers. Each rank has rising numbers, and owns some."""
    at = np.searchsorted(numbers, which)
    mine = np.flatnonzero(at < len(numbers))
    mine = mine[(numbers[at[mine]] == which[mine]) & owned[at[mine]]]
    return gathered(comm, mine, rows[at[mine]])


def smallest(comm: MPI.Comm, values: Floats, ids: Ints, count: int) -> Ints:
    """The ids of the few smallest values on all ranks, in order. Equal values go by their ids."""
    if len(values) > count:
        kept = values <= np.partition(values, count - 1)[count - 1]
        values, ids = values[kept], ids[kept]
    own = np.lexsort((ids, values))[:count]
    values, ids = (np.concatenate(comm.allgather(x[own])) for x in (values, ids))
    return ids[np.lexsort((ids, values))[:count]]


def order_statistic(comm: MPI.Comm, values: Floats, place: int) -> float:
    """The value that would stand at a place, from zero, if those of all ranks were sorted."""
    while comm.size > 1 and (total := comm.allreduce(len(values))) > 4096:
        sample = np.sort(np.concatenate(comm.allgather(values[:: total // 2048].copy())))
        pivot = sample[min(place * len(sample) // total, len(sample) - 1)]
        below, above = values[values < pivot], values[values > pivot]
        fewer, more = (comm.allreduce(len(x)) for x in (below, above))
        if fewer <= place < total - more:
            return float(pivot)
        values, place = (below, place) if place < fewer else (above, place - (total - more))
    if comm.size > 1:
        values = np.concatenate(comm.allgather(values))
    return float(np.partition(values, place)[place])
