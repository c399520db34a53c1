"""Map a sample's values in the cells of the mesh to the soil and the loads on a subdivision."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfem_fenicsx.problems.limit.body import Body
from sfem_fenicsx.problems.limit.loads.water import WaterTable, wet_fraction
from sfem_fenicsx.problems.limit.subdivision import ENDS
from sfem_fenicsx.runtime.arrays import Bools, Floats

_STEP = 0.01  # a fraction of a side's length
_ASIDE = 1e-6  # the relative offset that keeps a point clear of a step in the water table

PRESSURE_POINTS = np.vstack(
    [np.eye(3), *((1 - _STEP) * np.eye(3) + _STEP * np.eye(3)[e] for e in ENDS.T)]
)
"""Barycentric coordinates: a cell's vertices, and then a short step from each along its sides."""


class CellSample(NamedTuple):
    """One sample of the soil and the loads, with a row for each cell of the mesh.

    Attributes:
        cohesion: The cohesion, in one column.
        friction_angle: The friction angle in degrees, in one column.
        force: The body force per unit volume, along x and along y.
        shaking: A further body force. Each of its two components may act in either direction.
        pore_pressure: The pore pressure at the `PRESSURE_POINTS`.
        water_level: The height by which the water table is raised, in one column.
        surcharges: The pressure of each surcharge, in one column each.
    """

    cohesion: Floats
    friction_angle: Floats
    force: Floats
    shaking: Floats
    pore_pressure: Floats
    water_level: Floats
    surcharges: Floats


class Sample(NamedTuple):
    """One load case of one sample, on the triangles of a subdivision.

    Attributes:
        cohesion: The cohesion in each triangle.
        friction_angle: The friction angle in each triangle, in degrees.
        force: The body force per unit volume, with shape `(triangles, 2)`.
        pore_pressure: The pore pressure at the vertices, with shape `(triangles, 3)`.
        pond: The pressure of standing water at both ends of each side, with shape `(sides, 2)`.
        surcharge: The downward load on each side, per unit of horizontal width.
    """

    cohesion: Floats
    friction_angle: Floats
    force: Floats
    pore_pressure: Floats
    pond: Floats
    surcharge: Floats


class Surcharge(NamedTuple):
    """The location of a surcharge.

    Attributes:
        shares: The fraction of the pressure that acts on each side of the mesh.
        span: The range of x to which the surcharge is confined.
    """

    shares: Floats
    span: tuple[float, float]


@dataclass(frozen=True)
class Loads:
    """The parts of the loading that all samples have in common.

    Attributes:
        surcharges: The location of each surcharge.
        table: The water table, or None if each sample gives its pore pressure.
        shakes: Whether there is a shaking force along x, and along y.
        swept: A mask of the cells with almost no cohesion if the water is random, and otherwise
            None.
    """

    surcharges: Sequence[Surcharge]
    table: WaterTable | None
    shakes: tuple[bool, bool]
    swept: Bools | None = None

    @property
    def senses(self) -> Floats:
        """The signs of the shaking force, with a row for each load case."""
        signs = [(1.0, -1.0) if shakes else (1.0,) for shakes in self.shakes]
        return np.array(list(itertools.product(*signs)))


class Loading:
    """Maps samples from the cells of the mesh to the triangles of a body.

    Attributes:
        body: The triangles and their supports.
        loads: The parts of the loading that all samples have in common.
    """

    def __init__(self, body: Body, loads: Loads) -> None:
        self.body, self.loads, self._cells = body, loads, body.pieces.cells
        corners = body.x[body.triangles]
        inside = corners + _ASIDE * (corners.mean(axis=1, keepdims=True) - corners)
        self._inside = inside + body.origin
        self._faces = np.flatnonzero(body.outer & (body.widths < _ASIDE * body.pieces.lengths))
        outward = -(body.gradients * body.areas[:, None, None]).reshape(-1, 2)[self._faces]
        self._outside = body.x[body.ends[self._faces]] + _ASIDE * outward[:, None] + body.origin
        # A pond's level may pass through a fan, whose thin sectors must not differ much in weight.
        # So in sand a piece's buoyancy sets in over the height of its cell.
        self._blur = np.zeros(len(self._cells))
        if loads.swept is not None and loads.table is not None and loads.table.ceiling is None:
            heights = np.ptp(body.x[body.cells.triangles, 1], axis=1)
            self._blur = loads.table.unit_weight * (heights * loads.swept)[self._cells]
        x = np.sort(body.x[body.ends, 0], axis=1) + body.origin[0]
        self._shares = np.zeros((len(x), len(loads.surcharges)))
        for k, (shares, span) in enumerate(loads.surcharges):
            covered = np.diff(x.clip(*span))[:, 0] / np.maximum(np.diff(x)[:, 0], 1e-300)
            self._shares[:, k] = body.pieces.inherited(shares) * covered

    def cases(self, given: CellSample) -> list[Sample]:
        """The load cases of a sample. The weakest case governs."""
        clipped = self._clipped(given)
        return [self._case(given, sense, clipped) for sense in self.loads.senses]

    def water(self, given: CellSample) -> tuple[Floats, Floats]:
        """The water pressure at each triangle's vertices, and just outside the ends of each side.

        The pressure is negative where the soil is dry, so that its zeros form the water line.
        """
        return self._water(given, self._clipped(given))

    def _clipped(self, given: CellSample) -> Bools:
        """The cells in which the pore pressure is cut off at zero."""
        at_vertices = given.pore_pressure[:, :3]
        if self.loads.table is not None:
            return np.ones(len(at_vertices), dtype=bool)
        return (at_vertices.min(axis=1) == 0) & (at_vertices.max(axis=1) > 0)

    def _water(self, given: CellSample, clipped: Bools) -> tuple[Floats, Floats]:
        body, table, faces = self.body, self.loads.table, self._faces
        if table is None:
            linear = _extrapolated(given.pore_pressure, clipped)
            inside = np.einsum("tkj,tj->tk", body.in_cells, linear[self._cells])
        else:
            level = given.water_level[self._cells]
            inside = table.pressure(self._inside, level)
            inside = (inside - _ASIDE * inside.mean(axis=1, keepdims=True)) / (1 - _ASIDE)
        outside = inside[:, ENDS].reshape(-1, 2) * body.outer[:, None]
        if table is not None:  # It may step at a vertical face.
            beyond = table.pressure(self._outside, level[faces // 3])
            least = 100 * _ASIDE * table.unit_weight * body.pieces.lengths[faces, None]
            outside[faces] = np.where(
                np.abs(beyond - outside[faces]) > least, beyond, outside[faces]
            )
        return inside, outside

    def _case(self, given: CellSample, sense: Floats, clipped: Bools) -> Sample:
        body, cells = self.body, self._cells
        force = (given.force + sense * given.shaking)[cells]
        linear, pond = self._water(given, clipped)
        floor = np.where(clipped[cells], 0.0, -np.inf)[:, None]
        pressure, pond = np.maximum(linear, floor), np.maximum(pond, floor.repeat(3, axis=0))
        # Where the water line crosses a triangle, interpolating the pressure would push the soil
        # sideways, which sand cannot bear. So the triangle gets the mean of the true gradient.
        middle = linear.mean(axis=1, keepdims=True)
        stretch = np.maximum(self._blur / (np.ptp(linear, axis=1) + 1e-300), 1.0)
        wet = wet_fraction(middle + stretch[:, None] * (linear - middle))
        crossed = np.flatnonzero(clipped[cells] & (wet > 0) & (wet < 1))
        excess = pressure[crossed] - wet[crossed, None] * linear[crossed]
        force[crossed] += np.einsum("tk,tka->ta", excess, body.gradients[crossed])
        surcharge = (self._shares * given.surcharges[cells].repeat(3, axis=0)).sum(axis=1)
        strengths = given.cohesion[cells, 0], given.friction_angle[cells, 0]
        return Sample(*strengths, force, pressure, pond, surcharge)

    def pull_back(self, given: CellSample, case: int, derivatives: Sample, name: str) -> Floats:
        """Convert derivatives with respect to a load case to those for the sample's array `name`.

        A triangle depends on its own cell alone, so one central difference gives a whole column.
        """
        values, clipped, sense = getattr(given, name), self._clipped(given), self.loads.senses[case]
        size = np.ptp(self.body.x[:, 1]) if name == "water_level" else np.abs(values).max(initial=0)
        step, found = 1e-7 * (size or 1.0), np.zeros(values.shape)
        for column, nudge in enumerate(step * np.eye(values.shape[1])):
            ahead, behind = (
                self._case(given._replace(**{name: values + x}), sense, clipped)
                for x in (nudge, -nudge)
            )
            change = sum(
                (slope * (a - b)).reshape(len(self._cells), -1).sum(axis=1)
                for slope, a, b in zip(derivatives, ahead, behind, strict=True)
            )
            found[:, column] = np.bincount(self._cells, change, len(values)) / (2 * step)
        return found


def _extrapolated(pressure: Floats, clipped: Bools) -> Floats:
    """The pressure at each cell's vertices, extrapolated linearly to the dry vertices."""
    linear, rows = pressure[:, :3].copy(), np.flatnonzero(clipped)
    wettest = linear[rows].argmax(axis=1)
    start = linear[rows, wettest]
    for k, ends in enumerate(ENDS.T, start=1):
        carried = start + (pressure[rows, 3 * k + wettest] - start) / _STEP
        dry = np.abs(linear[rows, ends[wettest]]) < 1e-5 * start
        linear[rows[dry], ends[wettest[dry]]] += np.minimum(carried[dry], 0.0)
    return linear
