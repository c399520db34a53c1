"""A small model of the vertical section through a footing, by which a mesh's error is judged.

The section is a grid of Lagrange elements on horizontal layers, so its stiffness is a sum of
Kronecker products and one banded solve takes milliseconds. It is solved with the lines and the
degree of the mesh, and again with cubic elements that shrink towards the footing's edges.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag, solveh_banded
from scipy.special import roots_legendre

from sfem_fenicsx.soil.outline import Floats

Lengths = tuple[float, ...]


@dataclass(frozen=True)
class Section:
    """A mesh's cells around a footing, in any unit of length.

    Attributes:
        left: The cells' widths from the footing's left edge outwards. With none, that edge is on
            rollers or is the axis.
        under: Those under it, from left to right.
        right: Those from its right edge outwards.
        depths: The cells' heights, downwards.
        shear: The shear modulus at each of those.
        lame: λ there.
        degree: Of the elements.
        axisymmetric: Whether the left end is an axis.
        rigid: As for a `Footing`.
        rough: The same.
    """

    left: Lengths
    under: Lengths
    right: Lengths
    depths: Lengths
    shear: Lengths
    lame: Lengths
    degree: int
    axisymmetric: bool
    rigid: bool
    rough: bool


@functools.lru_cache(maxsize=256)
def excess_stiffness(section: Section) -> Floats:
    """True over computed, less one: for settlement under a force, and tilt under a moment."""
    s, p = section, section.degree
    width, depth = sum(s.under), sum(s.depths)
    scale = min(width, depth)
    middle = int(np.searchsorted(np.cumsum(s.under), width / 2 * (1 + 1e-6))) if s.left else 0
    middle = middle if s.right else len(s.under)
    runs = [s.left, s.under[:middle], s.under[middle:][::-1], s.right]
    # No merged cell, and no cubic one, reaches across one of the largest jumps in the soil.
    jumps = np.abs(np.diff(np.log(np.cumsum([s.shear, s.lame], axis=0)))).max(axis=0)
    stops = [k + 1 for k in np.argsort(-jumps.round(3), kind="stable")[:6] if jumps[k] > 0.3]
    coarse = [_merged(run, p, scale, []) for run in runs] + [_merged(s.depths, p, scale, stops)]
    halves = np.array([bool(s.left), bool(s.right)]) if s.left or s.right else np.array([0, 1])
    reaches = [sum(s.left), *(width * halves / halves.sum()), sum(s.right)]
    fine = [_graded(reach, scale, []) for reach in reaches]
    fine.append(_graded(depth, scale, np.cumsum([0, *s.depths])[stops].tolist()))
    try:
        return _compliances(s, fine, 3) / _compliances(s, coarse, p) - 1
    except np.linalg.LinAlgError:  # The contrast is beyond rounding, which the solvers report.
        return np.zeros(2)


def _merged(sizes: Lengths, degree: int, scale: float, stops: list[int]) -> Floats:
    """Cells away from an edge, merged where that costs no accuracy, and the locking that each has.

    A merged cell would lock more than its parts, so it keeps only their share of that.
    """
    growth, least = (0.15, 0.004 * scale) if degree == 1 else (0.6, 0.008 * scale)
    groups: list[list[float]] = []
    start = end = 0.0
    for number, size in enumerate(sizes):
        if not groups or number in stops or end + size - start > max(growth * start, least):
            groups.append([])
            start = end
        groups[-1].append(size)
        end += size
    power = 2 * degree + 1
    return np.reshape([(sum(g), sum((h / sum(g)) ** power for h in g)) for g in groups], (-1, 2))


def _graded(reach: float, scale: float, stops: list[float]) -> Floats:
    if not reach:
        return np.zeros((0, 2))
    first = min(0.004 * scale, reach / 4)
    lines = np.geomspace(first, reach, int(np.ceil(np.log(reach / first) / np.log(4) - 1e-6)) + 1)
    sizes = np.diff(np.unique([0.0, *lines, *stops]))
    sizes = sizes[sizes > 1e-4 * first]
    return np.column_stack([sizes, np.ones(len(sizes))])


class _Axis:
    """The shape functions along one axis, at the points of a full rule and of a reduced one."""

    def __init__(self, cells: Floats, degree: int) -> None:
        h, locking = cells.T[:, :, None]
        (full, w), (reduced, v) = roots_legendre(degree + 1), roots_legendre(degree)
        t, nodes = (np.append(full, reduced) + 1) / 2, np.linspace(0, 1, degree + 1)
        coefficients = np.linalg.inv(np.vander(nodes, increasing=True))
        powers, starts = np.vander(t, degree + 1, increasing=True), np.cumsum(h)[:, None] - h
        slopes = powers[:, :-1] * np.arange(1, degree + 1) @ coefficients[1:]
        dofs = (degree * np.arange(len(h))[:, None] + np.arange(degree + 1)).ravel()
        joined = np.eye(degree * len(h) + 1)[dofs]
        self.value = block_diag(*[powers @ coefficients] * len(h)) @ joined
        self.slope = block_diag(*(slopes / size for size in h)) @ joined
        self.points = (starts + h * t).ravel()
        self.nodes = np.append((starts + h * nodes[:-1]).ravel(), h.sum())
        self.weights = (h * np.append(w, 0 * v) / 2).ravel()
        self.blended = (h * np.hstack([locking * w, (1 - locking) * v]) / 2).ravel()
        self.pattern = np.nonzero(np.abs(self.value).T @ np.abs(self.value))

    def entries(self, test: Floats, weights: Floats, trial: Floats) -> Floats:
        return (test.T @ (weights[:, None] * trial))[self.pattern]


def _compliances(s: Section, cells: list[Floats], degree: int) -> Floats:
    left, inner, outer, right, depths = cells
    x, z = _Axis(np.vstack([left[::-1], inner, outer[::-1], right]), degree), _Axis(depths, degree)
    layer = np.minimum(np.searchsorted(np.cumsum(s.depths), z.points), len(s.depths) - 1)
    mu, lam = np.take(s.shear, layer) * z.weights, np.take(s.lame, layer) * z.blended
    radius = x.points if s.axisymmetric else 1.0
    dx, bx, hoop = (
        radius * x.weights,
        radius * x.blended,
        s.axisymmetric * x.value / x.points[:, None],
    )
    f, df, div, g, dg = x.value, x.slope, x.slope + hoop, z.value, z.slope

    def term(across: tuple[Any, ...], down: tuple[Any, ...]) -> Floats:
        return np.outer(x.entries(*across), z.entries(*down)).ravel()

    uu = term((div, bx, div), (g, lam, g)) + term((f, dx, f), (dg, mu, dg))
    uu += 2 * (term((df, dx, df), (g, mu, g)) + term((hoop, dx, hoop), (g, mu, g)))
    ww = term((f, bx, f), (dg, lam, dg)) + term((df, dx, df), (g, mu, g))
    ww += 2 * term((f, dx, f), (dg, mu, dg))
    uw = term((div, bx, f), (g, lam, dg)) + term((f, dx, df), (dg, mu, g))
    shape = len(x.nodes), len(z.nodes), 2
    i, j = (
        2 * np.add.outer(shape[1] * a, b).ravel() for a, b in zip(x.pattern, z.pattern, strict=True)
    )
    i, j = np.concatenate([i, i + 1, i, j + 1]), np.concatenate([j, j + 1, j + 1, i])
    entries = np.concatenate([uu, ww, uw, uw])

    under = slice(degree * len(left), shape[0] - degree * len(right))
    ends = x.nodes[under][[0, -1]]
    fixed, motions = np.zeros(shape, dtype=bool), np.zeros((2, *shape))
    fixed[:, -1] = fixed[[0, -1], :, 0] = True
    fixed[under, 0] |= [s.rough, s.rigid]
    planes = np.array([np.ones(shape[0]), x.nodes - ends.mean()])
    if s.rigid:
        motions[:, under, 0, 1] = planes[:, under]
        given = motions.reshape(2, -1)
        loads = -np.array([np.bincount(i, entries * motion[j]) for motion in given])
    else:
        pressed = dx * (x.points > ends[0]) * (x.points < ends[1])
        motions[:, :, 0, 1] = planes @ f.T * pressed @ f
        loads = motions.reshape(2, -1)
    free = ~fixed.ravel()
    kept = (i >= j) & free[i] & free[j]
    band = np.zeros(((i - j).max() + 1, len(free)), order="F")
    band[(i - j)[kept], j[kept]] = entries[kept]
    band[0, ~free] = 1.0
    work = loads @ solveh_banded(band, (loads * free).T, lower=True, overwrite_ab=True)
    return 1 / np.diag(-loads @ given.T - work) if s.rigid else np.diag(work)
