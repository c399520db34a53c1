"""Pass a distributed array to and from an archive in blocks, so that no rank holds all of it.

A row's *place* is its index in the whole array.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import IO, Any

from mpi4py import MPI

import numpy as np
from numpy.lib import format as npy
from scipy import sparse

from sfem_fenicsx.runtime.arrays import Ints, chunks
from sfem_fenicsx.runtime.files.archives import Archive, Streamed

BLOCK = 2**19
"""The numbers in one block."""

_BINS = 2**14  # in which a sparse matrix's entries are counted, to cut it into even blocks


def to_writer(comm: MPI.Comm, places: Ints, rows: Callable[[Ints], Any], total: int) -> Streamed:
    """An array for `write_archive`, of which only the first rank gets the blocks.

    Args:
        comm: The ranks that hold its rows.
        places: The place of each local row, or −1 where another rank gives that row.
        rows: Gives the local rows with some indices.
        total: The number of rows on all ranks.
    """
    none = rows(np.zeros(0, dtype=int))
    edges = [*range(0, total, _height(none.shape)), total]

    def blocks() -> Iterator[Any]:
        for at, pieces in _gathered(comm, places, rows, edges):
            block = np.empty((len(at), *none.shape[1:]), none.dtype)
            block[at] = np.concatenate(pieces) if pieces else none
            yield block

    return Streamed((total, *none.shape[1:]), blocks(), none.dtype.str)


def sparse_to_writer(
    comm: MPI.Comm, places: Ints, rows: sparse.csr_array, total: int
) -> dict[str, Streamed]:
    """Stream the `data`, `indices` and `indptr` of a distributed sparse matrix. Collective."""
    lengths, step, given = np.diff(rows.indptr), -(-total // _BINS), places >= 0
    counts = np.bincount(places[given] // step, lengths[given], _BINS).astype(np.int64)
    comm.Allreduce(MPI.IN_PLACE, counts)
    size = int(counts.sum())
    cuts = step * np.searchsorted(counts.cumsum(), np.arange(BLOCK, size, BLOCK))
    edges = np.unique([0, *cuts, total]).tolist()
    index = "<i8" if comm.allreduce(rows.indices.itemsize, max) > 4 or size >= 2**31 else "<i4"

    def entries(name: str) -> Iterator[Any]:
        for at, pieces in _gathered(comm, places, rows.__getitem__, edges):
            yield getattr(sparse.vstack(pieces or [rows[:0]], format="csr")[np.argsort(at)], name)

    def starts() -> Iterator[Ints]:
        yield (ends := np.zeros(1, dtype=np.int64))
        for block in to_writer(comm, places, lengths.__getitem__, total).blocks:
            yield (ends := ends[-1:].sum() + block.cumsum(dtype=np.int64))

    return {
        "data": Streamed((size,), entries("data"), rows.dtype.str),
        "indices": Streamed((size,), entries("indices"), index),
        "indptr": Streamed((total + 1,), starts(), index),
    }


def _gathered(
    comm: MPI.Comm, places: Ints, rows: Callable[[Ints], Any], edges: list[int]
) -> Iterator[tuple[Ints, list[Any]]]:
    """Gather each block on the first rank: where its rows belong, and the rows from each rank."""
    order = np.argsort(places)
    cuts = np.searchsorted(places, edges, sorter=order)
    for start, (first, end) in zip(edges, itertools.pairwise(cuts), strict=False):
        taken = order[first:end]
        parts = [(places[taken] - start, rows(taken))]
        if comm.size > 1:
            comm.Barrier()  # Small messages would run ahead of the disk, and pile up at the writer.
            parts = comm.gather(parts[0]) or []
        yield np.concatenate([taken[:0], *(at for at, _ in parts)]), [piece for _, piece in parts]


def stored_shape(archive: Archive, name: str) -> tuple[int, ...]:
    """The shape of an array, without reading it."""
    with archive._zip.open(f"{name}.npy") as member:
        return _layout(member)[0]


def stored_blocks(archive: Archive, name: str, *, flat: bool = False) -> Iterator[tuple[int, Any]]:
    """An empty block of rows, or with `flat` of entries, and then the rest, with their starts."""
    with archive._zip.open(f"{name}.npy") as member:
        shape, dtype = _layout(member)
        shape = (math.prod(shape),) if flat else shape
        yield 0, np.empty((0, *shape[1:]), dtype)
        for part in chunks(shape[0], _height(shape)):
            size = (part.stop - part.start, *shape[1:])
            block = np.frombuffer(member.read(dtype.itemsize * math.prod(size)), dtype)
            yield part.start, block.reshape(size)
        member.read()  # The checksum is compared at the end of a member.


def stored_rows(archive: Archive, name: str, places: Ints, *, flat: bool = False) -> Any:
    """Some rows of an array. It is read to its end, so that every rank sees any damage."""
    stored, order, count = stored_blocks(archive, name, flat=flat), np.argsort(places), 0
    _, none = next(stored)
    found = np.empty((len(places), *none.shape[1:]), none.dtype)
    for start, block in stored:
        taken = order[slice(*np.searchsorted(places, [start, start + len(block)], sorter=order))]
        found[taken] = block[places[taken] - start]
        count += len(taken)
    if count < len(places):
        raise EOFError(f"{name} is too short")
    return found


def stored_sparse_rows(
    archive: Archive, names: dict[str, str], places: Ints, width: int
) -> sparse.csr_array:
    """Some rows of a sparse matrix, by the `names` of its `data`, `indices` and `indptr`."""
    starts, ends = stored_rows(archive, names["indptr"], np.append(places, places + 1)).reshape(
        2, -1
    )
    indptr = np.append(0, np.cumsum(ends - starts)).astype(starts.dtype)
    wanted = np.repeat(starts - indptr[:-1], ends - starts) + np.arange(indptr[-1])
    data, indices = (stored_rows(archive, names[part], wanted) for part in ("data", "indices"))
    return sparse.csr_array((data, indices, indptr), (len(places), width))


def _layout(member: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    npy.read_magic(member)
    shape, by_columns, dtype = npy.read_array_header_1_0(member)
    if by_columns:
        raise EOFError("an array is not stored by rows")
    return shape, dtype


def _height(shape: tuple[int, ...]) -> int:
    """The rows in one block."""
    return max(BLOCK // max(math.prod(shape[1:]), 1), 1)
