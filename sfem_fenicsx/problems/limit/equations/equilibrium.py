"""The equations A σ = load of either bound, on straight-sided triangles.

σ has (m, d, t) = ((σxx + σyy)/2, (σxx − σyy)/2, σxy), positive in tension, at each vertex of each
triangle. The cones of the structures follow. Both bounds use virtual work, and differ only in their
virtual velocities.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from sfem_fenicsx.problems.limit.body import Body
from sfem_fenicsx.problems.limit.equations.structures import (
    Cones,
    Kind,
    Structure,
    rigid_motions,
    structures_of,
)
from sfem_fenicsx.problems.limit.equations.velocities import Velocities, matrix
from sfem_fenicsx.runtime.arrays import Floats, Ints


class Strengths(NamedTuple):
    """Where each cone takes its strength from.

    Attributes:
        kinds: The `Kind` of each cone.
        triangles: The triangle that each cone belongs to, or lies beside.
        soil: Maps values at each triangle's vertices to the cones of soil and of rough contacts.
        forces: Maps each bar's tensile strength in each triangle to the cut-offs.
        bonds: Maps each bar's bond in each triangle to the cohesions.
    """

    kinds: Ints
    triangles: Ints
    soil: sparse.csr_array
    forces: sparse.csr_array
    bonds: sparse.csr_array


class Equilibrium(NamedTuple):
    """The equations of one bound. Each row is a virtual velocity that the supports allow.

    Attributes:
        matrix: The matrix A. Its columns are m, d and t at vertex 0 of triangle 0, and so on.
        volume_load: Maps the x and y force per unit volume in each triangle to the rows.
        surface_load: Maps a downward load per unit width on each side to the rows.
        drag_load: Maps a load along x per unit width on each side to the rows.
        water_load: Maps the pore pressure at each vertex of each triangle to the rows, which makes
            σ the effective stress.
        pond_load: Maps the pressure of standing water at both ends of each side to the rows.
        growing_load: Maps the two forces and the moment of the growing load to the rows.
        positions: The coordinates of each row.
        velocity: Maps the multipliers of the rows to x and y velocities at each triangle's nodes.
            For the upper bound, the nodes are the vertices and then the midpoints of the opposite
            sides.
        strengths: Where each cone takes its strength from.
    """

    matrix: sparse.csr_array
    volume_load: sparse.csr_array
    surface_load: sparse.csr_array
    drag_load: sparse.csr_array
    water_load: sparse.csr_array
    pond_load: sparse.csr_array
    growing_load: sparse.csr_array
    positions: Floats
    velocity: sparse.csr_array
    strengths: Strengths


def equations_of(body: Body, nodes: Velocities) -> Equilibrium:
    """The equations of the bound that has these virtual velocities."""
    cells, dofs, on_sides = len(body.triangles), nodes.x.size, nodes.on_sides
    structures = list(structures_of(body, nodes))
    starts = dofs + np.cumsum([0, *(len(x.positions) for x in structures)])

    def on_dofs(rows: Ints, columns: Ints, entries: Floats, width: int) -> sparse.csr_array:
        return matrix(rows, columns, entries, (starts[-1], width))

    gx, gy = np.einsum("knj,cja,c->ackn", nodes.strains, body.gradients, body.areas)
    work = np.moveaxis(np.array([[gx, gx, gy], [gy, -gy, gx]]), (0, 1), (3, 4))
    pairs = 2 * nodes.numbers[..., None] + np.arange(2)
    columns = np.arange(9 * cells).reshape(cells, 3, 1, 1, 3)
    parts = [on_dofs(pairs[:, None, :, :, None], columns, work, 9 * cells)]
    for structure, start in zip(structures, starts, strict=False):
        for own in (cones.work.tocoo() for cones in structure.cones):
            rows = np.where(own.row < dofs, own.row, own.row - dofs + start)
            parts.append(on_dofs(rows, own.col, own.data, own.shape[1]))
    weights = (body.areas[:, None] * nodes.volume_shares)[..., None]
    volume = on_dofs(pairs, np.arange(2 * cells).reshape(cells, 1, 2), weights, 2 * cells)
    weights, sides = body.widths[:, None] * nodes.side_shares.sum(axis=1), np.arange(3 * cells)
    surface = on_dofs(2 * on_sides + 1, sides[:, None], -weights, 3 * cells)
    drag = on_dofs(2 * on_sides, sides[:, None], weights, 3 * cells)
    water = parts[0][:, ::3] @ sparse.kron(sparse.eye_array(cells), nodes.linear, "csr")

    inward = -body.normals * body.pieces.lengths[:, None] * (body.ponded is not False)
    pushes = nodes.side_shares[..., None] * inward[:, None, None]
    ends, outer = 2 * sides[:, None, None, None] + np.arange(2)[:, None], body.outer
    rows = 2 * on_sides[outer, :, None, None] + np.arange(2)
    pond, growing = on_dofs(rows, ends[outer], pushes[outer], 6 * cells), np.zeros((starts[-1], 3))
    for rigid, start in zip(body.rigids, starts, strict=False):
        own_dofs = start + np.arange(rigid.moves.sum())
        if rigid.bears_water:
            wet = body.pieces.inherited(rigid.rough | rigid.smooth)
            motions = rigid_motions(body, rigid, nodes.x[on_sides[wet]])
            pond -= on_dofs(own_dofs, ends[wet], pushes[wet] @ motions, 6 * cells)
        if rigid.is_loaded:
            growing[own_dofs] = np.diag([1, 1, 1 / np.ptp(body.x[:, 1])])[rigid.moves]
    if body.strip is not None and not body.strip.rigid:
        growing[:dofs] = _pressures(body, nodes.x, drag[:dofs], surface[:dofs])

    Z = sparse.block_diag([_motions(body, nodes), sparse.eye_array(starts[-1] - dofs)], "csr")
    reach, to_rows = abs(Z).T.sign(), sparse.csr_array(Z.T)
    x = np.vstack([nodes.x.repeat(2, axis=0), *(x.positions for x in structures)])
    loads = volume, surface, drag, water, pond, sparse.csr_array(growing)
    maps = (to_rows @ x for x in (sparse.hstack(parts, format="csr"), *loads))
    rest = reach @ x / reach.sum(axis=1)[:, None], Z[pairs.ravel()]
    return Equilibrium(*maps, *rest, _strengths(body, nodes, structures))  # type: ignore[call-arg]


def _strengths(body: Body, nodes: Velocities, structures: list[Structure]) -> Strengths:
    cells, bars = len(body.triangles), len(body.bars)
    none, weights = sparse.csr_array((0, 0)), np.tile(nodes.linear, (cells, 1))
    groups = [(Cones(Kind.SOIL, none, np.arange(cells).repeat(3), weights), 0)]
    groups += [(cones, structure.bar) for structure in structures for cones in structure.cones]

    def map_of(width: int, *kinds: Kind) -> sparse.csr_array:
        blocks = []
        for cones, bar in groups:
            rows, shape = (
                np.arange(len(cones.triangles))[:, None],
                (len(cones.triangles), cells * width),
            )
            if cones.kind in kinds:
                own = cones.weights.reshape(len(rows), 1 if cones.weights.ndim == 1 else 3)
                columns = width * cones.triangles[:, None] + bar + np.arange(own.shape[1])
                blocks.append(matrix(rows, columns, own, shape))
            else:
                blocks.append(sparse.csr_array(shape))
        return sparse.vstack(blocks, format="csr")

    return Strengths(
        np.concatenate([np.full(len(cones.triangles), cones.kind) for cones, _ in groups]),
        np.concatenate([cones.triangles for cones, _ in groups]),
        map_of(3, Kind.SOIL, Kind.ROUGH), map_of(bars, Kind.FORCE), map_of(bars, Kind.BOND),
    )  # fmt: skip


def _pressures(body: Body, x: Floats, drag: sparse.csr_array, down: sparse.csr_array) -> Floats:
    """A flexible footing's unit forces are uniform tractions, and its unit moment a linear one."""
    along, up = (sign * a[:, body.under].sum(axis=1) for sign, a in ((1, drag), (-1, down)))
    arms = x[:, 0].repeat(2)
    arms = arms - up @ arms / up.sum()
    return np.column_stack([along / along.sum(), up / up.sum(), up * arms / (up @ arms**2)])


def _motions(body: Body, nodes: Velocities) -> sparse.csr_array:
    """The velocities of the soil that the supports allow, as columns."""
    held = np.zeros(nodes.x.shape, dtype=bool)
    np.logical_or.at(held, nodes.on_sides, body.held[:, None])
    tied = np.zeros_like(held)
    if body.strip is not None and body.strip.rough and not body.strip.rigid:
        tied[nodes.on_sides[body.under], 0] = True
    free = sparse.eye_array(held.size, format="csc")[:, np.flatnonzero(~(held | tied))]
    # A support that touches a rough footing restrains all of it, as a plane of symmetry does.
    slides = tied.any() and not (tied & held).any()
    return sparse.hstack([free, 1.0 * tied.reshape(-1, 1)[:, : int(slides)]], format="csr")
