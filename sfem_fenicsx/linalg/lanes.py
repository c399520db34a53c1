"""Arrays with one sample in each SIMD lane: their last axis runs over the lanes."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import numpy.typing as npt

from sfem_fenicsx.linalg.vectors import REGISTER_BYTES
from sfem_fenicsx.runtime import caches, compat
from sfem_fenicsx.runtime.arrays import Floats

NARROW, WIDE = 4, 8
WIDTH = WIDE if REGISTER_BYTES >= 8 * WIDE else NARROW
"""The usual number of lanes on this processor."""

compat.name_records_by_content("lanes")


def empty(*shape: int, dtype: npt.DTypeLike = np.float64) -> Floats:
    """An uninitialised array that is aligned to a cache line."""
    return _aligned(np.empty(math.prod(shape) + 16, dtype), shape)


def zeros(*shape: int) -> Floats:
    """An array of zeros that is aligned to a cache line."""
    return _aligned(np.zeros(math.prod(shape) + 16), shape)


def _aligned(raw: Floats, shape: tuple[int, ...]) -> Floats:
    start = -raw.__array_interface__["data"][0] % 64 // raw.itemsize
    return raw[start : start + len(raw) - 16].reshape(shape)


def pack(rows: Floats, width: int = WIDTH, out: Floats | None = None) -> Floats:
    """Rearrange `(samples, n)` as `(packets, n, width)`. A packet has one sample in each lane.

    Spare lanes repeat the last sample.
    """
    packed = empty(-(-len(rows) // width), rows.shape[1], width) if out is None else out
    if len(rows) == width and rows.T.flags.c_contiguous:
        packed[0] = rows.T
        return packed
    is_usable = rows.dtype == float and rows.strides[1] == 8 and rows.flags.writeable
    _pack(rows if is_usable else np.require(rows, float, ["C", "W"]), packed)
    return packed


def as_packet(rows: Floats, out: Floats) -> Floats:
    """Up to a packet's rows as lanes to read: a view if they are stored so, or else in `out`."""
    is_packed = len(rows) == out.shape[2] and rows.T.flags.c_contiguous and rows.dtype == float
    return rows.T if is_packed and rows.flags.writeable else pack(rows, out.shape[2], out)[0]


def unpack(packed: Floats, samples: int) -> Floats:
    """Undo `pack`."""
    packets, n, width = packed.shape
    return np.ascontiguousarray(packed.mT).reshape(packets * width, n)[:samples]


@caches.kernel
def _pack(rows: Floats, packed: Floats) -> None:
    packets, n, width = packed.shape
    last = len(rows) - 1
    for packet in range(packets):
        out, first = packed[packet], packet * width
        for lane in range(0, width - 3, 4):  # Four at once make one store.
            a, b = rows[min(first + lane, last)], rows[min(first + lane + 1, last)]
            c, d = rows[min(first + lane + 2, last)], rows[min(first + lane + 3, last)]
            for i in range(np.uint64(n)):
                out[i, lane], out[i, lane + 1] = a[i], b[i]
                out[i, lane + 2], out[i, lane + 3] = c[i], d[i]
        for lane in range(width - width % 4, width):
            row = rows[min(first + lane, last)]
            for i in range(np.uint64(n)):
                out[i, lane] = row[i]


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function in which each argument of shape `(n, width)` is an array of n vectors.

    The width and the precision are part of the argument's type, so each is compiled separately.
    """
    compiled = caches.kernel(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return compiled(
            *[
                np.frombuffer(a, _vector(a.dtype, a.shape[1])) if getattr(a, "ndim", 0) == 2 else a
                for a in arguments
            ]
        )

    return call


@functools.cache
def _vector(number: np.dtype[Any], width: int) -> np.dtype[Any]:
    return np.dtype([("lanes", number, (width,))])
