"""Map a sample's values in the cells of the mesh to the soil and the loads on a subdivision."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfem_fenicsx.problems.limit.body import Body
from sfem_fenicsx.problems.limit.loads.near_surface import Skin, WetCracks
from sfem_fenicsx.problems.limit.loads.samples import STEP, CellSample, Sample
from sfem_fenicsx.problems.limit.loads.water import WaterTable, wet_fraction
from sfem_fenicsx.problems.limit.subdivision import ENDS
from sfem_fenicsx.runtime.arrays import Bools, Floats

_ASIDE = 1e-6  # the relative offset that keeps a point clear of a step in the water table
_UPLIFT = 0.98  # the largest share of the soil's weight that confined water carries
_LIFTING = (0.6, 0.8)  # the shares of that weight over which soil regains its tensile strength
_LEAST_STRESS = 1e-4  # for SHANSEP, as a fraction of the soil's weight over the ground's height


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
        senses: The signs of the shaking force along x and y, with a row for each load case.
        layers: The cells of each layer that has its own piezometric line, with that line.
        confined: A mask of the cells in which the pore pressure is limited by uplift.
        holding: The share of the overburden at each cell's vertices that resists uplift, or
            None if no water can lift soil that cracks.
        swept: A mask of the cells with almost no cohesion if the water is random, and otherwise
            None.
        medians: The sample with every input at its median.
        skin: The soil that may not slide by itself, or None.
        cracks: The water in the cracks, or None.
    """

    surcharges: Sequence[Surcharge]
    table: WaterTable | None
    senses: Floats
    layers: Sequence[tuple[Bools, WaterTable]]
    confined: Bools
    holding: Floats | None = None
    swept: Bools | None = None
    medians: CellSample | None = None
    skin: Skin | None = None
    cracks: WetCracks | None = None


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
        self._in_cracks = 0.0 if loads.cracks is None else loads.cracks.on(body)

    def cases(self, given: CellSample) -> list[Sample]:
        """The load cases of a sample. The weakest case governs."""
        clipped = self._clipped(given)
        cases = [self._case(given, sense, clipped) for sense in self.loads.senses]
        return [x._replace(force=x.force + y) for x, y in zip(cases, self._shifts, strict=True)]

    @functools.cached_property
    def _shifts(self) -> list[Floats | float]:
        """The body force that holds the skin, in each load case."""
        loads, gradients = self.loads, self.body.gradients
        if loads.skin is None or loads.medians is None:
            return [0.0] * len(loads.senses)
        cases = (self._case(loads.medians, x, self._clipped(loads.medians)) for x in loads.senses)
        forces = (x.force - np.einsum("tk,tka->ta", x.pore_pressure, gradients) for x in cases)
        return [loads.skin.shift(self.body, force) for force in forces]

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

    def _below(self, table: WaterTable, level: Floats) -> Floats:
        inside = table.pressure(self._inside, level)
        return (inside - _ASIDE * inside.mean(axis=1, keepdims=True)) / (1 - _ASIDE)

    def _water(self, given: CellSample, clipped: Bools) -> tuple[Floats, Floats]:
        body, table, faces = self.body, self.loads.table, self._faces
        levels = given.water_level[self._cells]
        if table is None:
            inside = body.at_vertices(_extrapolated(given.pore_pressure, clipped))
        else:
            inside = self._below(table, levels[:, :1])
        outside = inside[:, ENDS].reshape(-1, 2) * body.outer[:, None]
        if table is not None:  # It may step at a vertical face.
            beyond = table.pressure(self._outside, levels[faces // 3, :1])
            least = 100 * _ASIDE * table.unit_weight * body.pieces.lengths[faces, None]
            outside[faces] = np.where(
                np.abs(beyond - outside[faces]) > least, beyond, outside[faces]
            )
        for k, (cells, line) in enumerate(self.loads.layers, start=1):
            inside = np.where(cells[self._cells, None], self._below(line, levels[:, [k]]), inside)
        if given.overburden.size:
            soil, water = map(body.at_vertices, np.hsplit(given.overburden, 2))
            ratios = given.pore_pressure_ratio[self._cells].sum(axis=1, keepdims=True)
            inside = np.where(ratios > 0, water + ratios * soil, inside)
            most = np.where(self.loads.confined[self._cells, None], water + _UPLIFT * soil, np.inf)
            inside = np.minimum(inside, most)
            # No water stands at a contact but that of the soil behind it.
            touching = body.contacts > 0
            outside[touching] = inside[:, ENDS].reshape(-1, 2)[touching]
        return inside, outside

    def _case(self, given: CellSample, sense: Floats, clipped: Bools) -> Sample:
        body, cells = self.body, self._cells
        force = (given.force + sense * given.shaking)[cells]
        linear, pond = self._water(given, clipped)
        clipped = np.any([clipped, *(own for own, _ in self.loads.layers)], axis=0)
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
        surcharge, drag = (
            (self._shares * x[cells].repeat(3, axis=0)).sum(axis=1)
            for x in (given.surcharges, given.drags)
        )
        cohesion = given.cohesion[cells].repeat(3, axis=1)
        if given.shansep.size:
            total = body.at_vertices(np.add(*np.hsplit(given.overburden, 2)))
            total += body.footing_fractions @ surcharge
            least = _LEAST_STRESS * np.abs(given.force[cells, 1:]) * np.ptp(body.x[:, 1])
            strength = _shansep(given.shansep[cells], np.maximum(total - pressure, least))
            cohesion = np.maximum(cohesion, strength)
        in_cracks = (self._in_cracks - pressure.clip(min=0)).clip(min=0)
        if self.loads.holding is not None:
            in_cracks -= self._lifted(given, pressure, self.loads.holding) * cohesion
        return Sample(
            cohesion, given.friction_angle[cells, 0], in_cracks, force, pressure, pond, surcharge,
            drag, (given.growing[:, :3] + sense[[0, 1, 1]] * given.growing[:, 3:])[cells],
            given.tensile_strengths[cells], given.bonds[cells],
        )  # fmt: skip

    def _lifted(self, given: CellSample, pressure: Floats, holding: Floats) -> Floats:
        """The share of its cohesion that each triangle keeps as a tensile strength.

        Without it, water that nearly lifts a face would peel off a skin of no thickness.
        """
        body, (soil, water) = self.body, np.hsplit(given.overburden, 2)
        excess = (pressure - body.at_vertices(water)).sum(axis=1)
        ratio = excess / (body.at_vertices(holding * soil).sum(axis=1) + 1e-300)
        is_touched = (body.free & ~body.bare).reshape(-1, 3).any(axis=1)
        is_chosen = self.loads.confined[self._cells] & ~is_touched
        return (is_chosen * np.interp(ratio, _LIFTING, (0.0, 1.0)))[:, None]

    def pull_back(self, given: CellSample, case: int, derivatives: Sample, name: str) -> Floats:
        """Convert derivatives with respect to a load case to those for the sample's array `name`.

        A triangle depends on its own cell alone, so one central difference gives a whole column.
        """
        values, clipped, sense = getattr(given, name), self._clipped(given), self.loads.senses[case]
        size = np.ptp(self.body.x[:, 1]) if name == "water_level" else np.abs(values).max(initial=0)
        step, found = 1e-7 * (size or 1.0), np.zeros(values.shape)
        for column, nudge in enumerate(step * np.eye(values.shape[1])):
            if name == "pore_pressure_ratio":  # A ratio of zero stands for none.
                nudge = nudge * (values > step)
            ahead, behind = (
                self._case(given._replace(**{name: values + x}), sense, clipped)
                for x in (nudge, -nudge)
            )
            change = sum(
                (slope * (a - b)).reshape(len(self._cells), a.size // len(self._cells)).sum(axis=1)
                for slope, a, b in zip(derivatives, ahead, behind, strict=True)
            )
            found[:, column] = np.bincount(self._cells, change, len(values)) / (2 * step)
        return found


def _shansep(parameters: Floats, stress: Floats) -> Floats:
    """The strength S σ′v OCR^m, from the columns of `CellSample.shansep`."""
    ratio, exponent, ocr, excess = parameters.T[..., None]
    return ratio * stress * np.maximum(ocr + excess / (stress + 1e-300), 1.0) ** exponent


def _extrapolated(pressure: Floats, clipped: Bools) -> Floats:
    """The pressure at each cell's vertices, extrapolated linearly to the dry vertices."""
    linear, rows = pressure[:, :3].copy(), np.flatnonzero(clipped)
    wettest = linear[rows].argmax(axis=1)
    start = linear[rows, wettest]
    for k, ends in enumerate(ENDS.T, start=1):
        carried = start + (pressure[rows, 3 * k + wettest] - start) / STEP
        dry = np.abs(linear[rows, ends[wettest]]) < 1e-5 * start
        linear[rows[dry], ends[wettest[dry]]] += np.minimum(carried[dry], 0.0)
    return linear
