"""From one sample's values in the mesh's cells to the soil and the loads on a subdivision."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfem_fenicsx.problems.limit.body import Body
from sfem_fenicsx.problems.limit.subdivision import ENDS
from sfem_fenicsx.problems.limit.water import WaterTable, wet_fraction
from sfem_fenicsx.runtime.arrays import Bools, Floats

_STEP = 0.01  # of a side
_ASIDE = 1e-6  # of a triangle, by which a point keeps clear of a step in the water table

PRESSURE_POINTS = np.vstack(
    [np.eye(3), *((1 - _STEP) * np.eye(3) + _STEP * np.eye(3)[e] for e in ENDS.T)]
)
"""Barycentric coordinates: a cell's vertices, and then a short step from each along its sides."""


class CellSample(NamedTuple):
    """One sample of the soil and the loads, with a row for each cell of the mesh.

    Attributes:
        cohesion: One column.
        friction_angle: One column, in degrees.
        force: For a unit of volume, along x and along y.
        shaking: A further force, each of whose two components may act in either sense.
        pore_pressure: At the `PRESSURE_POINTS`.
        water_level: One column, by which a water table is raised.
        surcharges: A column for each surcharge's pressure.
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
        cohesion: In each triangle.
        friction_angle: In each triangle, in degrees.
        force: For a unit of volume, of shape `(triangles, 2)`.
        pore_pressure: At each vertex of each triangle, of shape `(triangles, 3)`.
        pond: The pressure of water that stands on each side, at its ends: shape `(sides, 2)`.
        surcharge: On each side, downwards, for a unit of its width.
    """

    cohesion: Floats
    friction_angle: Floats
    force: Floats
    pore_pressure: Floats
    pond: Floats
    surcharge: Floats


class Surcharge(NamedTuple):
    """Where a surcharge lies.

    Attributes:
        shares: The share of its pressure on each side of the mesh.
        span: The range of x to which it is confined.
    """

    shares: Floats
    span: tuple[float, float]


@dataclass(frozen=True)
class Loads:
    """What all samples have in common.

    Attributes:
        surcharges: Their places.
        table: The water table, or None if each sample gives its pore pressure.
        shakes: Whether there is a shaking force along x, and along y.
        swept: The cells with hardly any cohesion, if the water differs from sample to sample.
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
    """Puts samples on a body.

    Attributes:
        body: As given.
        loads: As given.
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
        """A sample's load cases. The weakest one decides."""
        clipped = self._clipped(given)
        return [self._case(given, sense, clipped) for sense in self.loads.senses]

    def water(self, given: CellSample) -> tuple[Floats, Floats]:
        """The pressure at the triangles' vertices, and at the ends of the sides just outside.

        It is negative where the soil is dry, so that its zeros are the water line.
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
        """From the derivatives by a load case's arrays to those by one array of its sample.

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
    """The pressure at each cell's vertices, with its slope carried on to those that are dry."""
    linear, rows = pressure[:, :3].copy(), np.flatnonzero(clipped)
    wettest = linear[rows].argmax(axis=1)
    start = linear[rows, wettest]
    for k, ends in enumerate(ENDS.T, start=1):
        carried = start + (pressure[rows, 3 * k + wettest] - start) / _STEP
        dry = np.abs(linear[rows, ends[wettest]]) < 1e-5 * start
        linear[rows[dry], ends[wettest[dry]]] += np.minimum(carried[dry], 0.0)
    return linear
