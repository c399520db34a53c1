"""The equations A σ = load of either bound, on straight-sided triangles.

σ has (m, d, t) = ((σxx + σyy)/2, (σxx − σyy)/2, σxy), positive in tension, at each vertex of each
triangle. Both bounds are virtual work, and differ only in their virtual velocities. Those of the
upper bound are continuous and quadratic (Makrodimopoulos and Martin, 2007, "Upper bound limit
analysis using simplex strain elements and second-order cone programming"). Those of the lower bound
are constant in each triangle and linear on each edge, which makes linear stresses balance exactly
(the same authors, 2006, "Lower bound limit analysis of cohesive-frictional materials using
second-order cone programming").
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints

_ENDS = np.array([[1, 2], [2, 0], [0, 1]])  # of the side opposite each vertex


@dataclass(frozen=True)
class Strip:
    """A footing that carries a unit pressure. Nothing holds it sideways, unless a support does.

    Attributes:
        sides: The triangles' sides under it.
        rigid: Whether it moves as one body.
        rough: Whether the soil under it moves sideways as one.
        rotates: Whether a rigid one may turn.
        eccentricity: From its middle to the resultant, along x.
    """

    sides: Ints
    rigid: bool = True
    rough: bool = True
    rotates: bool = False
    eccentricity: float = 0.0


@dataclass(frozen=True)
class Body:
    """Triangles with their supports. Side 3 k + j is the one opposite vertex j of triangle k.

    Attributes:
        x: The vertices, of shape `(vertices, 2)`.
        triangles: Their numbers, of shape `(triangles, 3)`, turning either way.
        held: Whether each side is held along x, and along y: shape `(sides, 2)`.
        strip: The footing, if there is one.
        ponded: Whether water at the pore pressure stands on the boundary. With None that pressure
            must be about zero.
    """

    x: Floats
    triangles: Ints
    held: Bools
    strip: Strip | None = None
    ponded: bool | None = None

    @functools.cached_property
    def ends(self) -> Ints:
        """The two vertices of each side."""
        return self.triangles[:, _ENDS].reshape(-1, 2)

    @functools.cached_property
    def edges(self) -> Ints:
        """A number for each side, which it shares with its neighbour's."""
        return np.unique(np.sort(self.ends) @ [len(self.x), 1], return_inverse=True)[1]

    @functools.cached_property
    def outer(self) -> Bools:
        """Whether each side is on the boundary."""
        return np.bincount(self.edges)[self.edges] == 1

    @functools.cached_property
    def free_corners(self) -> Ints:
        """The ends of the outer sides that nothing holds, as 3 k + j for vertex j of triangle k."""
        sides = np.flatnonzero(self.outer & ~self.held.any(axis=1))
        return (sides[:, None] // 3 * 3 + _ENDS[sides % 3]).ravel()

    @functools.cached_property
    def _spans(self) -> Floats:
        return np.diff(self.x[self.ends], axis=1).reshape(-1, 3, 2)

    @functools.cached_property
    def _signed_areas(self) -> Floats:
        return np.linalg.det(self._spans[:, :2]) / 2

    @functools.cached_property
    def areas(self) -> Floats:
        """Of the triangles."""
        return np.abs(self._signed_areas)

    @functools.cached_property
    def lengths(self) -> Floats:
        """Of the sides."""
        return np.linalg.norm(self._spans, axis=2).ravel()

    @functools.cached_property
    def widths(self) -> Floats:
        """The horizontal extent of each side."""
        return np.abs(self._spans[..., 0]).ravel()

    @functools.cached_property
    def slopes(self) -> Floats:
        """The gradients of the linear shape functions, of shape `(triangles, 3, 2)`."""
        return self._spans[..., ::-1] * [-0.5, 0.5] / self._signed_areas[:, None, None]

    @functools.cached_property
    def footing_shares(self) -> Floats:
        """Each side's share of the footing's width."""
        shares = np.zeros(len(self.widths))
        if self.strip is not None:
            shares[self.strip.sides] = self.widths[self.strip.sides]
            shares /= shares.sum()
        return shares

    def loose(self) -> Bools:
        """Which triangles share no edge, however indirectly, with supports along both axes."""
        cells = np.arange(len(self.edges)) // 3
        touches = sparse.csr_array((np.ones(len(cells)), (cells, self.edges)))
        parts = csgraph.connected_components(touches @ touches.T)[1]
        return ~np.all([np.isin(parts, parts[cells[held]]) for held in self.held.T], axis=0)

    def fault_of_strip(self) -> str:
        """What is wrong with the footing, if anything."""
        assert self.strip is not None
        sides, arm = self.strip.sides, abs(self.strip.eccentricity)
        x, width = self.x[self.ends[sides]].reshape(-1, 2), self.widths[sides].sum()
        if not np.ptp(x[:, 1]) < 1e-6 * width or (self.slopes.reshape(-1, 2)[sides, 1] > 0).any():
            return "The footing must be level, and on top of the soil. Give its underside alone."
        if np.isin(self.ends[sides], self.ends[self.held[:, 1]]).any():
            return "The footing touches the fixed base, so it cannot sink. Leave soil between them."
        if arm > np.ptp(x[:, 0]) / 6 * (1 + 1e-9):
            return (
                f"An eccentricity of {arm:g} is outside the footing's middle third, so it would "
                "pull on the soil, where a real one lifts off. Give a central load on the "
                f"effective width, {np.ptp(x[:, 0]):g} − 2 × {arm:g}."
            )
        return ""

    def strip_may_prop(self) -> bool:
        """Whether there is a footing with higher ground beside it."""
        if self.strip is None:
            return False
        level = self.x[self.ends[self.strip.sides], 1].max()
        return bool(self.x[:, 1].max() - level > 1e-6 * np.ptp(self.x[:, 1]))


class Equilibrium(NamedTuple):
    """One bound's equations. A row is a virtual velocity that the supports allow.

    Attributes:
        matrix: A, with the columns m, d, t of triangle 0's vertex 0, and so on.
        volume_load: Takes each triangle's force for a unit of volume, as x and y, to the rows.
        surface_load: Takes a downward load on each side, for a unit of its width, to the rows.
        water_load: Takes the pore pressure at each vertex of each triangle to the rows, which makes
            σ the effective stress.
        footing_load: That of a unit pressure on the footing.
        positions: Where each row lies.
        velocity: Takes the rows' multipliers to each triangle's nodes, as x and y. For the upper
            bound these are its vertices, and then the middles of the opposite sides.
    """

    matrix: sparse.csr_array
    volume_load: sparse.csr_array
    surface_load: sparse.csr_array
    water_load: sparse.csr_array
    footing_load: Floats
    positions: Floats
    velocity: sparse.csr_array


class _Nodes(NamedTuple):
    """Virtual velocities, by their nodes in each triangle."""

    numbers: Ints  # (triangles, nodes)
    shapes: Floats  # (nodes, 3): their barycentric coordinates
    strains: Floats  # (3, nodes, 3): from the shape functions' slopes to the work at each vertex
    pressures: Floats  # (3, 3): from a linear pore pressure to what makes that work exact
    volume_shares: Floats  # (nodes,)
    on_side: Ints  # (3, nodes of a side)
    side_shares: Floats  # (nodes of a side, 2): of a traction at each of its ends


def upper_bound(body: Body) -> Equilibrium:
    """Strain rates are linear, so the flow rule holds wherever it does at the vertices."""
    strains = np.zeros((3, 6, 3))
    for k, (i, j) in enumerate(_ENDS):
        strains[k, [k, i, j, 3 + j, 3 + i], [k, i, j, i, j]] = np.array([3, -1, -1, 4, 4]) / 3
    numbers = np.hstack([body.triangles, len(body.x) + body.edges.reshape(-1, 3)])
    shapes = np.vstack([np.eye(3), (1 - np.eye(3)) / 2])
    on_side = np.column_stack([_ENDS, [3, 4, 5]])
    shares = (
        (1 + np.eye(3)) / 4,
        np.repeat([0, 1 / 3], 3),
        on_side,
        np.array([[1, 0], [0, 1], [2, 2]]) / 6,
    )
    return _equations(body, _Nodes(numbers, shapes, strains, *shares))


def lower_bound(body: Body) -> Equilibrium:
    """A side's two nodes lie at its thirds, which makes the moment of its tractions exact."""
    strains, shapes = np.zeros((3, 7, 3)), np.full((7, 3), 1 / 3)
    for side, ends in enumerate(_ENDS):
        strains[side, 6, side] = -1
        for node, vertex in enumerate(ends, start=2 * side):
            strains[vertex, node, side] = -1
            shapes[node, [side, vertex]] = 0, 2 / 3
    on_edges = 2 * body.edges[:, None] + (body.ends > body.ends[:, ::-1])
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

    gx, gy = np.einsum("knj,cja,c->ackn", nodes.strains, body.slopes, body.areas)
    work = np.moveaxis(np.array([[gx, gx, gy], [gy, -gy, gx]]), (0, 1), (3, 4))
    pairs = 2 * numbers[..., None] + np.arange(2)
    columns = np.arange(9 * cells).reshape(cells, 3, 1, 1, 3)
    A = matrix(pairs[:, None, :, :, None], columns, work, 9 * cells)
    weights = (body.areas[:, None] * nodes.volume_shares)[..., None]
    volume = matrix(pairs, np.arange(2 * cells).reshape(cells, 1, 2), weights, 2 * cells)
    weights = -body.widths[:, None] * nodes.side_shares.sum(axis=1)
    surface = matrix(2 * on_sides + 1, np.arange(3 * cells)[:, None], weights, 3 * cells)
    outer = np.flatnonzero(body.outer & (body.ponded is not False))
    inward = 2 * (body.slopes * body.areas[:, None, None]).reshape(-1, 2)[outer]
    water = A[:, ::3] @ sparse.kron(sparse.eye_array(cells), nodes.pressures, "csr") + matrix(
        2 * on_sides[outer, :, None, None] + np.arange(2),
        (outer[:, None] // 3 * 3 + _ENDS[outer % 3])[:, None, :, None],
        nodes.side_shares[..., None] * inward[:, None, None],
        3 * cells,
    )

    held = np.zeros((len(x), 2), dtype=bool)
    np.logical_or.at(held, on_sides, body.held[:, None])
    Z, footing = _motions(x, held, body, on_sides), np.zeros(dofs)
    if body.strip is not None:
        footing = _footing_load(body, body.strip, x, surface)
    reach = abs(Z).T.sign()
    positions = reach @ x.repeat(2, axis=0) / reach.sum(axis=1)[:, None]
    to_rows = sparse.csr_array(Z.T)
    return Equilibrium(
        to_rows @ A, to_rows @ volume, to_rows @ surface, to_rows @ water, to_rows @ footing,
        positions, Z[pairs.ravel()],
    )  # fmt: skip


def _middle(body: Body, strip: Strip) -> Floats:
    return np.average(body.x[body.ends[strip.sides]].mean(axis=1), 0, body.widths[strip.sides])


def _footing_load(body: Body, strip: Strip, x: Floats, surface: sparse.csr_array) -> Floats:
    """A pressure that is linear along x, with a mean of one."""
    uniform = surface[:, strip.sides].sum(axis=1)
    if not strip.eccentricity:
        return uniform
    arms = (x[:, 0] - _middle(body, strip)[0]).repeat(2)
    return uniform * (1 + arms * strip.eccentricity * uniform.sum() / (uniform @ arms**2))


def _motions(x: Floats, held: Bools, body: Body, on_sides: Ints) -> sparse.csr_array:
    """The velocities that the supports and the footing allow, as columns."""
    tied, strip, shared = np.zeros_like(held), body.strip, []
    if strip is not None:
        under = np.unique(on_sides[strip.sides])
        tied[under] = strip.rough, strip.rigid
        shared = [tied * axis for axis in np.eye(2)]
        if strip.rotates and strip.rigid:
            shared.append(tied * [0, 1] * (x - _middle(body, strip))[:, :1])
    # A support that touches the footing stops all of it, as a plane of symmetry does.
    columns = [motion.ravel() for motion in shared if motion.any() and not motion[held].any()]
    free = sparse.eye_array(held.size, format="csc")[:, np.flatnonzero(~(held | tied))]
    return sparse.hstack([free, np.reshape(columns, (-1, held.size)).T], format="csr")
