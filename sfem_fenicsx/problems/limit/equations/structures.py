"""The cones of contacts and of reinforcement. Each has three columns, as a cone of soil has.

A rough contact is a thin layer of the soil beside it, without tension. A smooth contact has only a
normal stress m ≤ 0, and with wall friction a shear stress. A bar follows edges, and has a velocity
along itself. Its force is the m of a cone with T = −1 and a cut-off, so that 0 ≤ m ≤ t₀. Its
bond is the t of a Tresca cone.
"""

from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sfem_fenicsx.problems.limit.body import Bar, Body, Rigid
from sfem_fenicsx.problems.limit.equations.velocities import Velocities, matrix
from sfem_fenicsx.problems.limit.subdivision import ENDS
from sfem_fenicsx.runtime.arrays import Floats, Ints


class Kind(IntEnum):
    """What a cone stands for."""

    SOIL, ROUGH, SMOOTH, FORCE, BOND = range(5)


class Cones(NamedTuple):
    """Some cones of one kind.

    Attributes:
        kind: Their kind.
        work: Their columns of A, on the dofs of the soil and then of the structure, if any.
        triangles: The triangle from which each takes its strength.
        weights: For soil, the weight of that triangle's three vertices. For a bar, the factor on
            its strength or its bond.
    """

    kind: Kind
    work: sparse.csr_array
    triangles: Ints
    weights: Floats


class Structure(NamedTuple):
    """A rigid body or a bar.

    Attributes:
        positions: The coordinates of its own dofs.
        cones: Its cones.
        bar: Its index among the bars, or zero.
    """

    positions: Floats
    cones: list[Cones]
    bar: int = 0


class _Path(NamedTuple):
    """The sides that a bar follows. At their nodes, its dofs and the distances from its start."""

    bar: Bar
    sides: Ints
    dofs: Ints
    stations: Floats


def rigid_motions(body: Body, rigid: Rigid, x: Floats) -> Floats:
    """The velocities of a rigid body's dofs at some points, with shape `(..., 2, dofs)`."""
    arms = (x - rigid.centre) / np.ptp(body.x[:, 1])
    turning = np.stack([-arms[..., 1], arms[..., 0]], axis=-1)[..., None]
    return np.concatenate([np.eye(2) + 0 * turning, turning], axis=-1)[..., rigid.moves]


def structures_of(body: Body, nodes: Velocities) -> Iterator[Structure]:
    """The rigid bodies, and then the bars."""
    for rigid in body.rigids:
        cones = [_contacts(body, nodes, rigid, kind) for kind in (Kind.ROUGH, Kind.SMOOTH)]
        touched = body.ends[body.pieces.inherited(rigid.rough | rigid.smooth)]
        yield Structure(
            np.tile(body.x[touched].mean(axis=(0, 1)), (int(rigid.moves.sum()), 1)), cones
        )
    for number, bar in enumerate(body.bars):
        yield _bar(body, nodes, bar, number)


def _contacts(body: Body, nodes: Velocities, rigid: Rigid, kind: Kind) -> Cones:
    """The work is the traction times the velocity of the rigid body relative to the soil."""
    sides = np.flatnonzero(
        body.pieces.inherited(rigid.rough if kind is Kind.ROUGH else rigid.smooth)
    )
    (nx, ny), checks, on_sides = body.normals[sides].T, len(nodes.checks), nodes.on_sides[sides]
    if kind is Kind.ROUGH:
        tractions = np.array([[nx, nx, ny], [ny, -ny, nx]])
    else:  # The cone has T = 1, and so |t| ≤ −m / √2.
        k = np.sqrt(2) * rigid.friction
        tractions = np.array([[nx, 0 * nx, -k * ny], [ny, 0 * ny, k * nx]])
    work = np.einsum(
        "aks,cn,s->scnak", tractions, nodes.checks, body.pieces.lengths[sides] / checks
    )
    columns = np.arange(3 * checks * len(sides)).reshape(-1, checks, 1, 1, 3)
    rows = 2 * on_sides[:, None, :, None, None] + np.arange(2)[:, None]
    of_soil = matrix(rows, columns, -work, (nodes.x.size, columns.size))
    of_body = np.einsum("scnak,snad->dsck", work, rigid_motions(body, rigid, nodes.x[on_sides]))
    weights = np.einsum("ce,sev->scv", nodes.check_shares, np.eye(3)[ENDS[sides % 3]])
    both = sparse.vstack([of_soil, of_body.reshape(len(of_body), columns.size)], format="csr")
    return Cones(kind, both, (sides // 3).repeat(checks), weights.reshape(-1, 3))


def sides_along(body: Body, bar: Bar) -> Ints:
    """The sides that a bar follows, in order. Cuts may have left them slightly off its line."""
    along, across = bar.coordinates(body.x)
    lower_first = np.argsort(-body.normals[:, 1], kind="stable")
    sides = lower_first[np.unique(body.pieces.edges[lower_first], return_index=True)[1]]
    ends, lengths = body.ends[sides], body.pieces.lengths[sides]
    costs = lengths * (1 + 1000 * np.abs(across[ends]).mean(axis=1) / bar.length)
    graph = sparse.csr_array((costs, tuple(ends.T)), (len(along),) * 2)
    first, last = (np.hypot(along - at, 10 * across).argmin() for at in (0.0, bar.length))
    before = csgraph.dijkstra(graph, directed=False, indices=first, return_predecessors=True)[1]
    path = [last]
    while path[-1] != first:
        path.append(before[path[-1]])
    numbers = sparse.csr_array((sides + 1, tuple(ends.T)), graph.shape)
    return (numbers + numbers.T)[path[:0:-1], path[-2::-1]] - 1


def _bar(body: Body, nodes: Velocities, bar: Bar, number: int) -> Structure:
    sides = sides_along(body, bar)
    on_sides = nodes.on_sides[sides]
    stations = bar.coordinates(nodes.x[on_sides])[0]
    if nodes.stretches is None:
        own, positions = np.indices(on_sides.shape)[0], nodes.x[on_sides].mean(axis=1)
    else:
        shared, own = np.unique(on_sides, return_inverse=True)
        own, positions = own.reshape(on_sides.shape), nodes.x[shared]
    path = _Path(bar, sides, nodes.x.size + own, stations)
    return Structure(positions, [_forces(body, nodes, path), _bonds(body, nodes, path)], number)


def _forces(body: Body, nodes: Velocities, path: _Path) -> Cones:
    """A force works on the stretch of the bar, and the force at a head on its plate."""
    bar, sides, dofs, stations = path
    if nodes.stretches is None:  # The stretch is the jump from one side to the next.
        rows, at = np.column_stack([dofs[:-1, 0], dofs[1:, 0]]), sides[1:]
        stretches = np.array([-1.0, 1.0])
    else:
        rows, at = dofs.repeat(2, axis=0), sides.repeat(2)
        senses = np.sign(stations[:, 1] - stations[:, 0])
        stretches = (senses[:, None, None] * nodes.stretches).reshape(-1, 3)
    head = np.full(1, 3 * len(at))
    at = np.append(at, sides[:1]) if bar.plate else at
    shape, scale = (dofs.max() + 1, 3 * len(at)), np.ptp(body.x[:, 1]) / 10
    work = matrix(rows, 3 * np.arange(len(rows))[:, None], stretches, shape)
    if bar.plate:
        under = body.under_plate(bar)
        lengths = body.pieces.lengths[under]
        shares = np.outer(lengths / lengths.sum(), nodes.side_shares.sum(axis=1))[..., None]
        of_plate = 2 * nodes.on_sides[under, :, None] + np.arange(2)
        work += matrix(dofs[0, stations[0].argmin()], head, np.ones(1), shape)
        work -= matrix(of_plate, head, shares * bar.along, shape)
    return Cones(Kind.FORCE, scale * work, at // 3, np.full(len(at), 1 / scale))


def _bonds(body: Body, nodes: Velocities, path: _Path) -> Cones:
    """The bond works on the velocity of the bar relative to the soil."""
    bar, sides, dofs, stations = path
    at, checks = np.flatnonzero(stations.mean(axis=1) > bar.free_length), len(nodes.slips)
    lengths = np.ptp(bar.coordinates(body.x[body.ends[sides[at]]])[0], axis=1) / checks
    columns = 3 * np.arange(checks * len(at)).reshape(-1, checks, 1) + 2
    shape, shares = (dofs.max() + 1, 3 * columns.size), lengths[:, None, None] * nodes.slips
    rows = 2 * nodes.on_sides[sides[at], None, :, None] + np.arange(2)
    work = matrix(dofs[at, None], columns, shares, shape)
    work -= matrix(rows, columns[..., None], shares[..., None] * bar.along, shape)
    return Cones(Kind.BOND, work, (sides[at] // 3).repeat(checks), np.ones(columns.size))
