"""Forward and backward substitution, with one factor per lane or one factor for all lanes.

A factor's diagonal holds reciprocals.
"""

from typing import Any

from sfem_fenicsx.linalg import lanes
from sfem_fenicsx.linalg.symbolic import Fronts
from sfem_fenicsx.linalg.vectors import load, prefetch, store, zero_of
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.caches import helper, inlined


@inlined
def forward_front(fronts: Fronts, front: int, factor: Floats, x: Floats) -> None:
    """Eliminate one front's columns from x."""
    first, at = fronts.columns[front], fronts.panel_start[front]
    k = fronts.columns[front + 1] - first
    for i in range(k):
        rest = load(x, first + i) - _dot(factor, at, x, first, i)
        store(x, first + i, rest * load(factor, at + i))
        at += k
    rows, i, end = fronts.border, fronts.border_start[front], fronts.border_start[front + 1]
    while i + 4 <= end:  # Four sums at once hide the latency of each.
        a, b, c, d = (
            load(x, rows[i]),
            load(x, rows[i + 1]),
            load(x, rows[i + 2]),
            load(x, rows[i + 3]),
        )
        for j in range(k):
            for ahead in range(4):
                prefetch(factor, at + 4 * j + ahead, 1)
            value = load(x, first + j)
            a = a - load(factor, at + j) * value
            b = b - load(factor, at + k + j) * value
            c = c - load(factor, at + 2 * k + j) * value
            d = d - load(factor, at + 3 * k + j) * value
        store(x, rows[i], a)
        store(x, rows[i + 1], b)
        store(x, rows[i + 2], c)
        store(x, rows[i + 3], d)
        i, at = i + 4, at + 4 * k
    while i < end:
        store(x, rows[i], load(x, rows[i]) - _dot(factor, at, x, first, k))
        i, at = i + 1, at + k


@helper
def _dot(a: Floats, i: int, b: Floats, j: int, n: int) -> Any:
    even = odd = zero_of(b)
    prefetch(a, i + n, 1)
    prefetch(a, i + n - 1, 1)
    for p in range(0, n - 1, 2):
        prefetch(a, i + p, 1)
        prefetch(a, i + p + 1, 1)
        even = even + load(a, i + p) * load(b, j + p)
        odd = odd + load(a, i + p + 1) * load(b, j + p + 1)
    if n & 1:
        even = even + load(a, i + n - 1) * load(b, j + n - 1)
    return even + odd


@lanes.kernel
def forward(fronts: Fronts, factor: Floats, x: Floats) -> None:
    """Replace x by L⁻¹ x."""
    for front in range(len(fronts.sibling)):
        forward_front(fronts, front, factor, x)


@lanes.kernel
def backward(fronts: Fronts, factor: Floats, x: Floats) -> None:
    """Replace x by L⁻ᵀ x. A front whose panel is not kept is left out."""
    for front in range(len(fronts.sibling) - 1, -1, -1):
        backward_front(fronts, front, factor, x)


@lanes.kernel
def substitute(fronts: Fronts, factor: Floats, x: Floats) -> None:
    """Replace x by L⁻ᵀ D L⁻¹ x, where D holds the fronts' signs."""
    for front in range(len(fronts.sibling)):
        forward_front(fronts, front, factor, x)
        if fronts.sign[front] < 0:
            for i in range(fronts.columns[front], fronts.columns[front + 1]):
                store(x, i, 0.0 - load(x, i))
    for front in range(len(fronts.sibling) - 1, -1, -1):
        backward_front(fronts, front, factor, x)


@inlined
def backward_front(fronts: Fronts, front: int, factor: Floats, x: Floats) -> None:
    """Solve for one front's columns. The panel is read backwards, in the order of the fronts."""
    rows = fronts.border
    first, at = fronts.columns[front], fronts.panel_start[front + 1]
    if at == fronts.panel_start[front]:
        return
    k = fronts.columns[front + 1] - first
    i, start = fronts.border_start[front + 1], fronts.border_start[front]
    while i - 4 >= start:
        i, at = i - 4, at - 4 * k
        a, b, c, d = (
            load(x, rows[i]),
            load(x, rows[i + 1]),
            load(x, rows[i + 2]),
            load(x, rows[i + 3]),
        )
        for j in range(k - 1, -1, -1):
            for ahead in range(4):
                prefetch(factor, at + 4 * j + ahead, -1)
            low = load(factor, at + j) * a + load(factor, at + k + j) * b
            high = load(factor, at + 2 * k + j) * c + load(factor, at + 3 * k + j) * d
            store(x, first + j, load(x, first + j) - (low + high))
    while i > start:
        i, at = i - 1, at - k
        _subtract(factor, at, load(x, rows[i]), x, first, k)
    for i in range(k - 1, -1, -1):
        at -= k
        value = load(x, first + i) * load(factor, at + i)
        store(x, first + i, value)
        prefetch(factor, at + i, -1)
        _subtract(factor, at, value, x, first, i)


@helper
def _subtract(factor: Floats, at: int, value: Any, x: Floats, first: int, n: int) -> None:
    for j in range(n - 1, -1, -1):
        prefetch(factor, at + j, -1)
        store(x, first + j, load(x, first + j) - load(factor, at + j) * value)
