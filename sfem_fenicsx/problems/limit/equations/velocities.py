"""The virtual velocities of the two bounds, by their nodes in each triangle.

The upper bound has continuous quadratic velocities (Makrodimopoulos and Martin, 2007, "Upper bound
limit analysis using simplex strain elements and second-order cone programming"). The lower bound
has velocities that are constant in each triangle and linear on each edge, so that linear stresses
balance exactly (the same authors, 2006, "Lower bound limit analysis of cohesive-frictional
materials using second-order cone programming").
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sfem_fenicsx.problems.limit.body import Body
from sfem_fenicsx.problems.limit.subdivision import ENDS, QUADRATIC_NODES
from sfem_fenicsx.runtime.arrays import Floats, Ints


@dataclass(frozen=True)
class Velocities:
    """The nodes of one bound. Node k has the dofs 2 k and 2 k + 1.

    Attributes:
        numbers: The nodes of each triangle.
        x: The position of each node.
        on_sides: The nodes of each side.
        strains: Maps the gradients of the linear shape functions to the work at each vertex, with
            shape `(3, nodes, 3)`.
        linear: The weights that make the work of a linear pore pressure or cohesion exact, with
            shape `(3, 3)`.
        volume_shares: Each node's share of a uniform body force.
        side_shares: The weight of each node of a side in the traction at each of its two ends.
        checks: Maps the nodes of a side to the values at which a jump in velocity is checked. The
            flow rule holds along the side if it holds for these.
        check_shares: The weights of the side's two ends in the cohesion of each check.
        slips: As `checks`, for the slip along a bar.
        stretches: Maps a bar's velocity at a side's nodes to its stretch in each half of the side.
            With None, a bar has one velocity on each side.
    """

    numbers: Ints
    x: Floats
    on_sides: Ints
    strains: Floats
    linear: Floats
    volume_shares: Floats
    side_shares: Floats
    checks: Floats
    check_shares: Floats
    slips: Floats
    stretches: Floats | None = None


def upper_bound(body: Body) -> Velocities:
    """The velocities of the upper bound.

    Strain rates are linear, so the flow rule holds in a triangle if it holds at the vertices. A
    quadratic jump lies in the convex hull of its Bernstein coefficients.
    """
    strains = np.zeros((3, 6, 3))
    for k, (i, j) in enumerate(ENDS):
        strains[k, [k, i, j, 3 + j, 3 + i], [k, i, j, i, j]] = np.array([3, -1, -1, 4, 4]) / 3
    numbers = np.hstack([body.triangles, len(body.x) + body.pieces.edges.reshape(-1, 3)])
    bernstein = np.array([[1, 0, 0], [0, 1, 0], [-0.5, -0.5, 2]])
    return Velocities(
        *_numbered(body, numbers, QUADRATIC_NODES, np.column_stack([ENDS, [3, 4, 5]])), strains,
        (1 + np.eye(3)) / 4, np.repeat([0, 1 / 3], 3), np.array([[1, 0], [0, 1], [2, 2]]) / 6,
        bernstein, np.array([[3, 1], [1, 3], [2, 2]]) / 4, bernstein,
        np.array([[-3, -1, 4], [1, 3, -4]]) / 2,
    )  # fmt: skip


def lower_bound(body: Body) -> Velocities:
    """The velocities of the lower bound.

    The two nodes of a side lie at its third points, which makes the moment of its tractions exact.
    A bar's bond is constant on each side, so its force is linear, and largest at a vertex.
    """
    strains, shapes = np.zeros((3, 7, 3)), np.full((7, 3), 1 / 3)
    for side, ends in enumerate(ENDS):
        strains[side, 6, side] = -1
        for node, vertex in enumerate(ends, start=2 * side):
            strains[vertex, node, side] = -1
            shapes[node, [side, vertex]] = 0, 2 / 3
    on_edges = 2 * body.pieces.edges[:, None] + (body.ends > body.ends[:, ::-1])
    inside = on_edges.max() + 1 + np.arange(len(body.triangles))
    numbers = np.column_stack([on_edges.reshape(-1, 6), inside])
    return Velocities(
        *_numbered(body, numbers, shapes, np.arange(6).reshape(3, 2)), strains,
        np.eye(3), np.eye(7)[6], np.eye(2) / 2, np.eye(2), np.eye(2), np.full((1, 2), 0.5),
    )  # fmt: skip


def _numbered(body: Body, labels: Ints, shapes: Floats, on_side: Ints) -> tuple[Ints, Floats, Ints]:
    numbers = np.unique(labels, return_inverse=True)[1].reshape(labels.shape)
    x = np.empty((numbers.max() + 1, 2))
    x[numbers] = shapes @ body.x[body.triangles]
    return numbers, x, numbers[:, on_side].reshape(3 * len(numbers), -1)


def matrix(rows: Ints, columns: Ints, entries: Floats, shape: tuple[int, int]) -> sparse.csr_array:
    """A sparse matrix from arrays that broadcast together. Repeated entries are summed."""
    rows, columns, entries = (a.ravel() for a in np.broadcast_arrays(rows, columns, entries))
    kept = entries != 0
    return sparse.csr_array((entries[kept], (rows[kept], columns[kept])), shape)
