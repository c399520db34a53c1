"""The equations A σ = load of either bound, on straight-sided triangles.

σ has (m, d, t) = ((σxx + σyy)/2, (σxx − σyy)/2, σxy), positive in tension, at each vertex of each
triangle. Both bounds use virtual work, and differ only in their virtual velocities. The upper bound
has continuous quadratic velocities (Makrodimopoulos and Martin, 2007, "Upper bound limit analysis
using simplex strain elements and second-order cone programming"). The lower bound has velocities
that are constant in each triangle and linear on each edge, so that linear stresses balance exactly
(the same authors, 2006, "Lower bound limit analysis of cohesive-frictional materials using
second-order cone programming").
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from sfem_fenicsx.problems.limit.body import Body, Strip
from sfem_fenicsx.problems.limit.subdivision import ENDS, QUADRATIC_NODES
from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints


class Equilibrium(NamedTuple):
    """The equations of one bound. Each row is a virtual velocity that the supports allow.

    Attributes:
        matrix: The matrix A. Its columns are m, d and t at vertex 0 of triangle 0, and so on.
        volume_load: Maps the x and y force per unit volume in each triangle to the rows.
        surface_load: Maps a downward load per unit width on each side to the rows.
        water_load: Maps the pore pressure at each vertex of each triangle to the rows, which makes
            σ the effective stress.
        pond_load: Maps the pressure of standing water at both ends of each side to the rows.
        footing_load: The load on the rows from a unit pressure on the footing.
        positions: The coordinates of each row.
        velocity: Maps the multipliers of the rows to x and y velocities at each triangle's nodes.
            For the upper bound, the nodes are the vertices and then the midpoints of the opposite
            sides.
    """

    matrix: sparse.csr_array
    volume_load: sparse.csr_array
    surface_load: sparse.csr_array
    water_load: sparse.csr_array
    pond_load: sparse.csr_array
    footing_load: Floats
    positions: Floats
    velocity: sparse.csr_array


class _Nodes(NamedTuple):
    """Virtual velocities, by their nodes in each triangle."""

    numbers: Ints  # (triangles, nodes)
    shapes: Floats  # (nodes, 3): their barycentric coordinates
    strains: Floats  # (3, nodes, 3): maps shape function gradients to the work at each vertex
    pressures: Floats  # (3, 3): weights that make the work of a linear pore pressure exact
    volume_shares: Floats  # (nodes,)
    on_side: Ints  # (3, nodes of a side)
    side_shares: Floats  # (nodes of a side, 2): nodal weights of the traction at each end


def upper_bound(body: Body) -> Equilibrium:
    """The equations of the upper bound.

    Strain rates are linear, so the flow rule holds in a triangle if it holds at the vertices.
    """
    strains = np.zeros((3, 6, 3))
    for k, (i, j) in enumerate(ENDS):
        strains[k, [k, i, j, 3 + j, 3 + i], [k, i, j, i, j]] = np.array([3, -1, -1, 4, 4]) / 3
    numbers = np.hstack([body.triangles, len(body.x) + body.pieces.edges.reshape(-1, 3)])
    on_side, side_shares = (
        np.column_stack([ENDS, [3, 4, 5]]),
        np.array([[1, 0], [0, 1], [2, 2]]) / 6,
    )
    shares = (1 + np.eye(3)) / 4, np.repeat([0, 1 / 3], 3), on_side, side_shares
    return _equations(body, _Nodes(numbers, QUADRATIC_NODES, strains, *shares))


def lower_bound(body: Body) -> Equilibrium:
    """The equations of the lower bound.

    The two nodes of a side lie at its third points, which makes the moment of its tractions exact.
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
    shares = np.eye(3), np.eye(7)[6], np.arange(6).reshape(3, 2), np.eye(2) / 2
    return _equations(body, _Nodes(numbers, shapes, strains, *shares))


def _equations(body: Body, nodes: _Nodes) -> Equilibrium:
    cells, per_cell = nodes.numbers.shape
    numbers = np.unique(nodes.numbers, return_inverse=True)[1].reshape(cells, per_cell)
    x = np.empty((numbers.max() + 1, 2))
    x[numbers] = nodes.shapes @ body.x[body.triangles]
    on_sides, dofs = numbers[:, nodes.on_side].reshape(3 * cells, -1), 2 * len(x)

    def matrix(rows: Ints, columns: Ints, entries: Floats, width: int) -> sparse.csr_array:
        rows, columns, entries = (a.ravel() for a in np.broadcast_arrays(rows, columns, entries))
        kept = entries != 0
        return sparse.csr_array((entries[kept], (rows[kept], columns[kept])), (dofs, width))

    gx, gy = np.einsum("knj,cja,c->ackn", nodes.strains, body.gradients, body.areas)
    work = np.moveaxis(np.array([[gx, gx, gy], [gy, -gy, gx]]), (0, 1), (3, 4))
    pairs = 2 * numbers[..., None] + np.arange(2)
    columns = np.arange(9 * cells).reshape(cells, 3, 1, 1, 3)
    A = matrix(pairs[:, None, :, :, None], columns, work, 9 * cells)
    weights = (body.areas[:, None] * nodes.volume_shares)[..., None]
    volume = matrix(pairs, np.arange(2 * cells).reshape(cells, 1, 2), weights, 2 * cells)
    weights = -body.widths[:, None] * nodes.side_shares.sum(axis=1)
    surface = matrix(2 * on_sides + 1, np.arange(3 * cells)[:, None], weights, 3 * cells)
    outer = np.flatnonzero(body.outer & (body.ponded is not False))
    inward = 2 * (body.gradients * body.areas[:, None, None]).reshape(-1, 2)[outer]
    water = A[:, ::3] @ sparse.kron(sparse.eye_array(cells), nodes.pressures, "csr")
    pond = matrix(
        2 * on_sides[outer, :, None, None] + np.arange(2),
        (2 * outer[:, None] + np.arange(2))[:, None, :, None],
        nodes.side_shares[..., None] * inward[:, None, None],
        6 * cells,
    )

    held = np.zeros((len(x), 2), dtype=bool)
    np.logical_or.at(held, on_sides, body.held[:, None])
    Z, footing = _motions(x, held, body, on_sides), np.zeros(dofs)
    if body.strip is not None:
        footing = _footing_load(body, body.strip, x, surface)
    reach = abs(Z).T.sign()
    positions = reach @ x.repeat(2, axis=0) / reach.sum(axis=1)[:, None]
    to_rows = sparse.csr_array(Z.T)
    maps = (to_rows @ x for x in (A, volume, surface, water, pond, footing))
    return Equilibrium(*maps, positions, Z[pairs.ravel()])  # type: ignore[call-arg]


def _middle(body: Body) -> Floats:
    return np.average(body.x[body.ends[body.under]].mean(axis=1), 0, body.widths[body.under])


def _footing_load(body: Body, strip: Strip, x: Floats, surface: sparse.csr_array) -> Floats:
    """The load of a footing pressure that is linear in x and has a mean of one."""
    uniform = surface[:, body.under].sum(axis=1)
    if not strip.eccentricity:
        return uniform
    arms = (x[:, 0] - _middle(body)[0]).repeat(2)
    return uniform * (1 + arms * strip.eccentricity * uniform.sum() / (uniform @ arms**2))


def _motions(x: Floats, held: Bools, body: Body, on_sides: Ints) -> sparse.csr_array:
    """The velocities that the supports and the footing allow, as columns."""
    tied, strip, shared = np.zeros_like(held), body.strip, []
    if strip is not None:
        under = np.unique(on_sides[body.under])
        tied[under] = strip.rough, strip.rigid
        shared = [tied * axis for axis in np.eye(2)]
        if strip.rotates and strip.rigid:
            shared.append(tied * [0, 1] * (x - _middle(body))[:, :1])
    # A support that touches the footing restrains the whole footing, as a plane of symmetry does.
    columns = [motion.ravel() for motion in shared if motion.any() and not motion[held].any()]
    free = sparse.eye_array(held.size, format="csc")[:, np.flatnonzero(~(held | tied))]
    return sparse.hstack([free, np.reshape(columns, (-1, held.size)).T], format="csr")
