"""The collapse mechanism, and the projection of the bounds' fields onto the cells of the mesh."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from sfem_fenicsx.problems.limit.body import Body
from sfem_fenicsx.problems.limit.conic.program import Collapse, Program, cone_factor
from sfem_fenicsx.problems.limit.equations.equilibrium import Equilibrium
from sfem_fenicsx.problems.limit.subdivision import ENDS, QUADRATIC_NODES
from sfem_fenicsx.runtime.arrays import Floats

_MOVING = 0.1  # Soil counts as moving above this fraction of the typical speed.


class Mechanism(NamedTuple):
    """An upper bound's mechanism, scaled so that the typical speed, ∫|u|² / ∫|u|, is one.

    Attributes:
        velocity: The velocity at the six nodes of each triangle, with shape `(triangles, 6, 2)`.
        shear_rate: The mean of the shear strain rate ε₁ − ε₃ in each triangle.
        dissipation: The mean power per unit volume in each triangle, at the reduced strength.
        sliding: The fraction of each triangle that moves at over a tenth of the typical speed.
        slip: The power that sliding along each side would dissipate if the side were rough, as a
            fraction of the power of the whole mechanism.
    """

    velocity: Floats
    shear_rate: Floats
    dissipation: Floats
    sliding: Floats
    slip: Floats


def mechanism_of(
    body: Body, equations: Equilibrium, program: Program, found: Collapse
) -> Mechanism:
    """The mechanism that the multipliers of an upper bound describe."""
    velocity = (equations.velocity @ found.velocity).reshape(-1, 6, 2)
    speeds, areas, soil = np.linalg.norm(velocity, axis=2), body.areas, body.triangles.size
    scale = (areas @ speeds[:, 3:]).sum() / (areas @ speeds[:, 3:] ** 2).sum()
    shears = found.flow + found.opening
    rates = scale * shears[:soil].reshape(-1, 3).sum(axis=1) / areas
    # What a contact or a bond dissipates counts in the triangle beside it.
    powers = cone_factor(program, found.middle) * program.cohesion * found.flow
    dissipation = scale * np.bincount(equations.strengths.triangles, powers) / areas
    # A ramp in place of a step, so that the volume is continuous in the inputs.
    moving = np.clip(scale * speeds / _MOVING - 0.5, 0, 1) @ np.repeat([1 / 12, 1 / 4], 3)
    radii = np.hypot(*found.stress[:soil, 1:].T)
    slip = radii.reshape(-1, 3).mean(axis=1, keepdims=True) * speeds[:, 3:]
    slip = slip.ravel() * body.pieces.lengths / (radii @ shears[:soil])
    return Mechanism(scale * velocity, rates, dissipation, moving, slip)


class CellProjection:
    """Matrices that map fields from the triangles of a body to the cells of the mesh.

    Attributes:
        mean: Maps a value in each triangle to the mean in each cell.
        linear: Maps values at each triangle's vertices to the best linear fit in each cell.
        quadratic: Maps values at each triangle's six nodes to values at each cell's six nodes.
    """

    def __init__(self, body: Body) -> None:
        cells, count = body.pieces.cells, len(body.cells.triangles)
        own, shares = np.arange(len(cells)), body.areas / np.bincount(cells, body.areas)[cells]
        self.mean = sparse.csr_array((shares, (cells, own)))
        mass = 1 + np.eye(3)
        fits = shares[:, None, None] * (np.linalg.inv(mass) @ body.in_cells.mT @ mass)
        first = np.searchsorted(cells, np.arange(count + 1))
        self.linear = sparse.bsr_array((fits, own, first)).tocsr()
        # Each node of a cell is read in the triangle that it lies deepest in.
        nodes = QUADRATIC_NODES @ np.linalg.inv(body.in_cells)
        depth = nodes.min(axis=2)
        holders = np.array([np.lexsort((-d, cells))[first[:-1]] for d in depth.T]).T
        at = nodes[holders, np.arange(6)].reshape(-1, 3)
        shapes = np.hstack([at * (2 * at - 1), 4 * at[:, ENDS].prod(axis=2)])
        columns = 6 * holders.reshape(-1, 1) + np.arange(6)
        self.quadratic = sparse.csr_array(
            (shapes.ravel(), columns.ravel(), 6 * np.arange(len(at) + 1)), (len(at), 6 * len(own))
        )
