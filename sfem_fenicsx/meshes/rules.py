"""Quadrature rules on reference cells, for integrals over a pair of cells.

A correlation with a cusp defeats one Gauss rule used on both cells: the two errors line up along
the cusp, and fall only as 1/n² in one dimension. Rules of clearly different orders have errors at
different frequencies, which cancel. So each level of the *ladders* below, which are sequences
of rules of increasing order, is a pair of different rules.
"""

import functools
import itertools
import math

import basix
import numpy as np
from scipy.special import roots_legendre

from sfem_fenicsx.runtime.arrays import Floats

Rule = tuple[Floats, Floats]
"""A quadrature rule: points of shape `(n, tdim)`, and weights that sum to one."""

SIMPLICES = ("triangle", "tetrahedron")
DIMENSION = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}

# Gauss points along an axis. Two odd counts would share the centre.
_COUNTS = [(2, 2), (3, 3), (4, 5), (4, 7), (7, 10), (11, 16), (16, 23), (23, 34), (34, 49)]
_COUNTS += [(51, 74), (75, 110), (111, 160)]
# The degree of a Xiao-Gimbutas rule, and the number of parts into which each edge is cut.
_LOW = [((2, 1), (2, 1)), ((4, 1), (4, 1)), ((5, 1), (8, 1)), ((8, 1), (11, 1)), ((11, 1), (15, 1))]
_DEGREES = {
    "triangle": [
        *_LOW,
        *(((15, 1), (22, 1)), ((22, 1), (30, 1)), ((30, 1), (22, 2)), ((22, 2), (25, 3))),
        ((27, 3), (29, 4)),
    ],
    "tetrahedron": [*_LOW, ((15, 1), (10, 2)), ((10, 2), (14, 2)), ((14, 2), (12, 3))],
}


def levels(shape: str) -> int:
    """The number of levels in a cell shape's ladder."""
    if shape in SIMPLICES:
        return len(_DEGREES[shape])
    return {1: 12, 2: 10, 3: 7}[DIMENSION[shape]]


def cloud_rule(shape: str) -> Rule:
    """A rule of 8 to 16 points, or 27 in a hexahedron."""
    if shape in SIMPLICES:
        return _subdivided(shape, 6 if shape == "triangle" else 5, 1)
    return product(*[gauss({1: 8, 2: 4, 3: 3}[DIMENSION[shape]])] * DIMENSION[shape])


@functools.cache
def gauss(n: int) -> tuple[Floats, Floats]:
    """The Gauss-Legendre points and weights on (0, 1)."""
    x, w = roots_legendre(n)
    return (x + 1) / 2, w / 2


def product(*rules: tuple[Floats, Floats]) -> Rule:
    """The tensor product of rules, each in one or more dimensions."""
    points, weights = np.zeros((1, 0)), np.ones(1)
    for x, w in rules:
        columns = x.reshape(len(w), x.size // len(w))
        points = np.hstack([points.repeat(len(w), axis=0), np.tile(columns, (len(weights), 1))])
        weights = np.outer(weights, w).ravel()
    return points, weights


@functools.cache
def ladder_rule(shape: str, level: int, side: int, thinness: tuple[int, ...] = ()) -> Rule:
    """The rule for the first (`side` 0) or the second cell of a pair.

    `thinness` is, for each axis of a quadrilateral or hexahedron, how many times the longest axis
    can be halved before it is shorter. Thin axes get fewer points.
    """
    if shape in SIMPLICES:
        return _subdivided(shape, *_DEGREES[shape][level][side])
    counts = [
        _COUNTS[max(level - drop, min(level, 1))][side]
        for drop in thinness or (0,) * DIMENSION[shape]
    ]
    return product(*map(gauss, counts))


@functools.cache
def rule_of_degree(shape: str, degree: int) -> Rule:
    """Basix's rule for polynomials of a degree."""
    # The default rule of degree three on a tetrahedron has a negative weight.
    gimbutas = shape in SIMPLICES and 0 < degree <= (30 if shape == "triangle" else 15)
    kind = basix.QuadratureType.xiao_gimbutas if gimbutas else basix.QuadratureType.gauss_jacobi
    x, w = basix.make_quadrature(basix.CellType[shape], degree, kind)
    return x, w / w.sum()


def _subdivided(shape: str, degree: int, parts: int) -> Rule:
    """A simplex rule repeated on each of the partsᵈ simplices of Freudenthal's subdivision."""
    x, w = basix.make_quadrature(basix.CellType[shape], degree, basix.QuadratureType.xiao_gimbutas)
    dim = x.shape[1]
    descending = np.cumsum(x[:, ::-1], axis=1)[:, ::-1]
    pieces = [
        (np.array(corner) + descending[:, order]) / parts
        for corner in itertools.product(range(parts), repeat=dim)
        for order in itertools.permutations(range(dim))
    ]
    inside = np.vstack([piece for piece in pieces if (np.diff(piece.mean(axis=0)) < 0).all()])
    return -np.diff(inside, axis=1, append=0.0), np.tile(w / w.sum(), parts**dim) / parts**dim


@functools.cache
def lag_rule(shape: str, n: int) -> Rule:
    """A rule for the mean of an even function of X − Y, with X and Y uniform in the cell.

    The lags fill cones about zero. In each, the radius is a coordinate (Duffy's transformation),
    so a cusp at zero lag becomes smooth. The radius is squared to resolve cells that are many
    correlation lengths across.
    """
    dim = DIMENSION[shape]
    s, ws = gauss(2 * n)
    radial = s**2, 2 * s * ws * s ** (2 * dim - 2)
    lags, weights = [], []
    if shape in SIMPLICES:
        # A cone's base holds the differences of points on two opposite faces.
        vertices = np.vstack([np.zeros(dim), np.eye(dim)])
        for size in range(1, dim + 1):
            for rest in itertools.combinations(range(1, dim + 1), size):
                first, second = np.delete(vertices, rest, axis=0), vertices[list(rest)]
                x, w = product(radial, _face_rule(first, n), _face_rule(second, n + 1))
                lags.append(x[:, :1] * (x[:, 1 : dim + 1] - x[:, dim + 1 :]))
                weights.append(w * (1 - x[:, 0]) ** dim * math.comb(dim - 1, size - 1))
    else:
        x, w = product(radial, *(gauss(n + axis) for axis in range(dim - 1)))
        x[:, 1:] *= x[:, :1]
        for axis, signs in itertools.product(
            range(dim), itertools.product((1, -1), repeat=dim - 1)
        ):
            lags.append(np.roll(x * (1, *signs), axis, axis=1))
            weights.append(w * np.prod(1 - x, axis=1))
    total = np.concatenate(weights)
    return np.vstack(lags), total / total.sum()


def _face_rule(vertices: Floats, n: int) -> Rule:
    if len(vertices) == 1:
        return vertices, np.ones(1)
    cell = basix.CellType.interval if len(vertices) == 2 else basix.CellType.triangle
    x, w = basix.make_quadrature(cell, 2 * n - 1, basix.QuadratureType.gauss_jacobi)
    return vertices[0] + x @ (vertices[1:] - vertices[0]), w / w.sum()
