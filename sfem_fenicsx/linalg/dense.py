"""Dense kernels for the fronts. A matrix is an array of vectors, an offset and a row stride."""

from typing import Any

from sfem_fenicsx.linalg.vectors import load, sqrt, store, tile
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.caches import helper, inlined

# Twelve sums, three right factors and one left factor fill the sixteen registers of AVX2.
_4x3, _4x2, _4x1 = tile(4, 3), tile(4, 2), tile(4, 1)
_2x3, _2x2, _2x1 = tile(2, 3), tile(2, 2), tile(2, 1)
_1x3, _1x2, _1x1 = tile(1, 3), tile(1, 2), tile(1, 1)

_DEPTH = 64  # four rows of this length stay in the first-level cache
_BLOCK = 96  # this many rows stay in the second-level cache
_PANEL = 24


@helper
def subtract_outer(
    c: Floats, c0: int, cs: int, rows: int, columns: int, a: Floats, b: Floats, a0: int, s: int,
    n: int, keep: bool,
) -> None:  # fmt: skip
    """C = (C if keep else 0) − A Bᵀ in the lower part of C's first columns.

    A and B have `n` columns, and the same layout. Entries of C just above the diagonal are
    overwritten too.
    """
    for p in range(0, n, _DEPTH):
        depth, add = min(_DEPTH, n - p), keep or p > 0
        for first in range(0, columns, _BLOCK):
            i = first
            while i < rows:
                height = 4 if rows - i >= 4 else 2 if rows - i >= 2 else 1
                end, left = min(first + _BLOCK, columns, i + height), a0 + i * s + p
                for j in range(first, end, 3):
                    to, right, width = c0 + i * cs + j, a0 + j * s + p, end - j
                    if height == 4 and width >= 3:
                        _4x3(c, to, a, left, b, right, cs, s, depth, add)
                    elif height == 4 and width == 2:
                        _4x2(c, to, a, left, b, right, cs, s, depth, add)
                    elif height == 4:
                        _4x1(c, to, a, left, b, right, cs, s, depth, add)
                    elif height == 2 and width >= 3:
                        _2x3(c, to, a, left, b, right, cs, s, depth, add)
                    elif height == 2 and width == 2:
                        _2x2(c, to, a, left, b, right, cs, s, depth, add)
                    elif height == 2:
                        _2x1(c, to, a, left, b, right, cs, s, depth, add)
                    elif width >= 3:
                        _1x3(c, to, a, left, b, right, cs, s, depth, add)
                    elif width == 2:
                        _1x2(c, to, a, left, b, right, cs, s, depth, add)
                    else:
                        _1x1(c, to, a, left, b, right, cs, s, depth, add)
                i += height


@helper
def factor_panel(a: Floats, start: int, rows: int, k: int) -> None:
    """Replace a rows × k panel by its Cholesky factor, with reciprocals on the diagonal."""
    for first in range(0, k, _PANEL):
        end, top = min(first + _PANEL, k), start + first * k
        subtract_outer(a, top + first, k, rows - first, end - first, a, a, top, k, first, True)
        for j in range(first, end, 3):
            width, top = min(3, end - j), start + j * k
            subtract_outer(a, top + j, k, rows - j, width, a, a, top + first, k, j - first, True)
            _factor_strip(a, top + j, k, rows - j, width)


@helper
def _factor_strip(a: Floats, top: int, k: int, rows: int, width: int) -> None:
    """Factorise a panel of up to three columns, as `factor_panel` does."""
    d0 = d1 = d2 = l10 = l20 = l21 = 1.0 / sqrt(load(a, top))
    store(a, top, d0)
    if width > 1:
        l10 = load(a, top + k) * d0
        d1 = 1.0 / sqrt(load(a, top + k + 1) - l10 * l10)
        store(a, top + k, l10)
        store(a, top + k + 1, d1)
    if width > 2:
        at = top + 2 * k
        l20 = load(a, at) * d0
        l21 = (load(a, at + 1) - l20 * l10) * d1
        d2 = 1.0 / sqrt(load(a, at + 2) - l20 * l20 - l21 * l21)
        store(a, at, l20)
        store(a, at + 1, l21)
        store(a, at + 2, d2)
    _solve_rows(a, top, k, rows, width, (d0, d1, d2), (l10, l20, l21))


@inlined
def _solve_rows(a: Floats, top: int, k: int, rows: int, width: int, d: Any, lower: Any) -> None:
    """Divide the rows below a strip by a triangle's transpose, given its diagonal's reciprocals."""
    (d0, d1, d2), (l10, l20, l21) = d, lower
    for row in range(width, rows):
        at = top + row * k
        x0 = load(a, at) * d0
        store(a, at, x0)
        if width > 1:
            x1 = (load(a, at + 1) - x0 * l10) * d1
            store(a, at + 1, x1)
            if width > 2:
                store(a, at + 2, (load(a, at + 2) - x0 * l20 - x1 * l21) * d2)


@helper
def factor_panels(a: Floats, b: Floats, start: int, rows: int, k: int) -> None:
    """Replace the panels of a matrix and of its transpose by L and Uᵀ.

    U has a unit diagonal, and L has reciprocals on its diagonal.
    """
    for first in range(0, k, _PANEL):
        end, top = min(first + _PANEL, k), start + first * k
        subtract_outer(a, top + first, k, rows - first, end - first, a, b, top, k, first, True)
        subtract_outer(b, top + first, k, rows - first, end - first, b, a, top, k, first, True)
        for j in range(first, end, 3):
            width, top = min(3, end - j), start + j * k
            subtract_outer(a, top + j, k, rows - j, width, a, b, top + first, k, j - first, True)
            subtract_outer(b, top + j, k, rows - j, width, b, a, top + first, k, j - first, True)
            _factor_strips(a, b, top + j, k, rows - j, width)


@helper
def _factor_strips(a: Floats, b: Floats, top: int, k: int, rows: int, width: int) -> None:
    """Factorise a pair of panels of up to three columns, as `factor_panels` does."""
    d0 = d1 = d2 = l10 = l20 = l21 = u10 = u20 = u21 = 1.0 / load(a, top)
    store(a, top, d0)
    store(b, top, 1.0)
    if width > 1:
        at = top + k
        l10, u10 = load(a, at), load(b, at) * d0
        d1 = 1.0 / (load(a, at + 1) - l10 * u10)
        store(a, at + 1, d1)
        store(b, at, u10)
        store(b, at + 1, 1.0)
    if width > 2:
        at = top + 2 * k
        l20, u20 = load(a, at), load(b, at) * d0
        l21, u21 = load(a, at + 1) - l20 * u10, (load(b, at + 1) - u20 * l10) * d1
        d2 = 1.0 / (load(a, at + 2) - l20 * u20 - l21 * u21)
        store(a, at + 1, l21)
        store(a, at + 2, d2)
        store(b, at, u20)
        store(b, at + 1, u21)
        store(b, at + 2, 1.0)
    _solve_rows(a, top, k, rows, width, (1.0, 1.0, 1.0), (u10, u20, u21))
    _solve_rows(b, top, k, rows, width, (d0, d1, d2), (l10, l20, l21))
