"""Lower and upper bounds on the collapse of a body in plane strain."""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence, Sized
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from sfem_fenicsx.fields.inputs import Input, Snapshot, inputs_in
from sfem_fenicsx.linalg import lanes
from sfem_fenicsx.meshes.spaces import cell_dofs, require_triangles
from sfem_fenicsx.problems.base import Adjoint, Checksum, Problem
from sfem_fenicsx.problems.limit import first_cuts, plane_body
from sfem_fenicsx.problems.limit.adaptivity import Pair, Refinement, Refiner
from sfem_fenicsx.problems.limit.analysis import LOWER, UPPER, Analysis, Solved, relative_gap
from sfem_fenicsx.problems.limit.descriptions import Reinforcement, RigidBody, Shansep
from sfem_fenicsx.problems.limit.equations import assembly
from sfem_fenicsx.problems.limit.fingerprint import fingerprint_of
from sfem_fenicsx.problems.limit.loads.cell_loading import CellLoading
from sfem_fenicsx.problems.limit.loads.checks import (
    footing_error,
    load_edge_error,
    load_error,
    soil_error,
)
from sfem_fenicsx.problems.limit.loads.coefficients import Coefficients, numbered
from sfem_fenicsx.problems.limit.loads.loading import Loading, Loads
from sfem_fenicsx.problems.limit.loads.samples import CellSample
from sfem_fenicsx.problems.limit.mechanism import CellProjection
from sfem_fenicsx.problems.limit.thresholds import Threshold
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.arrays import (
    Floats,
    checked_flag,
    count,
    finite,
    is_zero,
    listed,
    positive,
)
from sfem_fenicsx.runtime.functions import function_on, space_on
from sfem_fenicsx.solvers.batched.batches import BatchSolver, Solutions
from sfem_fenicsx.solvers.forms.pointwise import Values
from sfem_fenicsx.solvers.petsc.guards import range_guards

_WIDEST_GAP = 0.25  # between a typical sample's bounds, relative to their mean
_MOST_SLIP = 0.08  # along the sides where the model is cut off, as `Mechanism.slip`
_USUAL_CELLS = 20_000
_CLOSER, _MOST_GROWTH = 2.5, 3.5  # factors on the gap and the triangles, for a sample near a limit


class LimitProblem(Problem):
    """Lower and upper bounds on the collapse of Mohr-Coulomb soil, in plane strain.

    Without a growing load, the problem bounds the factor of safety F, by which c and tan φ must be
    divided to cause collapse. With a footing, it bounds the footing's mean pressure at collapse,
    and with a loaded `RigidBody` the factor on that load.
    The flow rule is associated. The strength and the weight of the soil are evaluated at the
    midpoint of each cell, and the pore pressure at its vertices. Each is a number or a scalar UFL
    expression, and may be random. A study solves only the bounds that its outputs need.
    `soil.Stability`, `soil.BearingCapacity` and `soil.EarthPressure` set this problem up for a
    ground. The first describes `shansep`, `tension`, `piezometric_lines`, `pore_pressure_ratio`,
    `wet_cracks`, `reinforcement`, `least_depth` and `refine_near`.

    The bounds are computed on a subdivision of the cells, which is made once, with every input at
    its median. The subdivision follows the edges of the surcharges and the water line, and is
    finest where the two bounds disagree.

    Args:
        mesh: A mesh of straight-sided triangles, on one rank.
        cohesion: The cohesion c, which may be zero.
        friction_angle: The friction angle φ, from 0 to 60 degrees. Zero gives a Tresca soil.
        force: The body force per unit volume, as `(along x, along y)`.
        shaking: A further body force.
        reverses: Whether each component of the shaking acts in the less favourable direction.
        held: A pair: the facets that cannot move along x, and the facets that cannot move along y.
        pore_pressure: The pore pressure, positive in compression.
        is_flowing: Whether an earlier link of a `Chain` finds that pressure anew in each sample. It
            then stops at uplift, as that of a piezometric line does.
        water_table: A height or points `(x, y)`, as an alternative to `pore_pressure`. The pore
            pressure is `water_unit_weight` times the vertical distance below the table.
        water_unit_weight: The unit weight of water. The default is in kN/m³.
        water_ceiling: The points of a line above which the table cannot rise.
        ponded: Whether water stands on the free boundary. It must be given if the pore pressure
            there is not zero. With True, water also stands beside the footing, and the footing
            pressure is the excess over the water pressure.
        surcharges: A list of `(facets, pressure)`, each a downward load per unit of horizontal
            length, or a tuple of the loads along x and downwards. A third entry may confine the
            load to `slice(x0, x1)`, or give the fraction of the pressure on each facet.
        rigid_bodies: Walls, blocks and supports, each a `RigidBody`.
        footing: The facets under a level strip footing, which replaces any surcharge there.
        footing_sides: The facets at the smooth sides of a buried footing.
        footing_load: The footing's load along x and y, for a mean pressure of one.
        footing_shaking: A further such load, which reverses with `shaking`.
        rigid: Whether the footing stays plane, and may lift off. Otherwise it is a pressure.
        rough: Whether the footing's underside carries shear.
        eccentricity: The distance along x from the centre of the footing to its load.
        rotates: Whether the footing is free to tilt. By default it is free, unless its load is
            central and it ends at a support, which is then a plane of symmetry.
        allow_unstable: Whether to give a pressure of zero for a sample that cannot stand before the
            footing is loaded. Otherwise that sample fails.
        cut_off: The facets where the model ends but the real soil continues. A warning is given if
            the mechanism reaches them.
        ranges: The allowed ranges of expressions, as in `LinearProblem`.
        gap: The fraction by which the upper bound may exceed the lower bound, with every input at
            its median. It is tripled where a slab topples off a vertical face. With None, the
            cells are cut only to follow the loads.
        max_cells: The refinement at the medians stops short of this many triangles, with a
            `MeshWarning`.
        tolerance: The relative error of each bound, which errs on its safe side.

    Attributes:
        lower: The lower bound, as a DG0 Function with the same value in every cell.
        upper: The upper bound, as a DG0 Function like `lower`.
        estimate: The mean of the two bounds, as a DG0 Function like `lower`.
        stress: The lower bound's effective stress, fitted linearly in each cell: a 2 × 2 DG1
            Function, positive in tension.
        velocity: The upper bound's mechanism, quadratic, with a typical speed ∫|u|² / ∫|u| of one.
        shear_rate: The mechanism's shear strain rate, ε₁ − ε₃, as a mean in each cell.
        dissipation: The plastic dissipation per unit volume in each cell. It is zero in soil
            without cohesion.
        sliding: The fraction of each cell that moves at over a tenth of the typical speed.
        gap: The gap that has been reached at the medians, or NaN if they were not solved for.
        at_medians: The upper bound at the medians, or likewise NaN.
        cells: The number of triangles in the subdivision.
        rotates: Whether the problem has a footing that is free to tilt.
        slide_span: The range of x in which the soil moves at the medians, or None if not known.
    """

    @notices.keeps_warnings
    def __init__(
        self,
        mesh: Mesh,
        *,
        cohesion: Any,
        friction_angle: Any = 0.0,
        shansep: Shansep | None = None,
        tension: bool = False,
        force: Sequence[Any] = (0.0, 0.0),
        shaking: Sequence[Any] = (0.0, 0.0),
        reverses: bool = True,
        held: Sequence[Any],
        pore_pressure: Any = 0.0,
        is_flowing: bool = False,
        water_table: Any = None,
        piezometric_lines: Sequence[tuple[Any, Any]] = (),
        pore_pressure_ratio: Any = None,
        water_unit_weight: float = 9.81,
        water_ceiling: Any = None,
        ponded: bool | None = None,
        wet_cracks: bool = False,
        surcharges: Sequence[Sequence[Any]] = (),
        reinforcement: Reinforcement | Sequence[Reinforcement] = (),
        rigid_bodies: Sequence[RigidBody] = (),
        footing: Any = None,
        footing_sides: Any = (),
        footing_load: Sequence[Any] = (0.0, -1.0),
        footing_shaking: Sequence[Any] = (0.0, 0.0),
        rigid: bool = True,
        rough: bool = True,
        eccentricity: Any = None,
        rotates: bool | None = None,
        allow_unstable: bool = False,
        least_depth: float = 0.0,
        cut_off: Any = (),
        ranges: Mapping[str, Sequence[Any]] | None = None,
        gap: float | None = 0.03,
        max_cells: int = _USUAL_CELLS,
        refine_near: float | None = None,
        tolerance: float = 1e-3,
    ) -> None:
        require_triangles(mesh)
        pairs = {"force": force, "shaking": shaking, "held": held}
        pairs |= {"footing_load": footing_load, "footing_shaking": footing_shaking}
        for name in (name for name, x in pairs.items() if not isinstance(x, Sized) or len(x) != 2):
            raise errors.ValueError(f"{name} needs two entries: for x, and y.")
        if checked_flag("wet_cracks", wet_cracks) and tension:
            raise errors.ValueError(
                "Soil that carries tension has no cracks. Leave out one of the two."
            )
        self.solver_tolerance = _tolerance(tolerance, gap)
        self._allow_unstable, self.rotates = bool(allow_unstable), False
        body = plane_body.body_of(mesh, held, checked_flag("ponded", ponded))
        body = replace(body, has_tension=bool(checked_flag("tension", tension)))
        growing: list[Any] = [0.0] * 6
        if footing is not None:
            arm = 0.0 if eccentricity is None else eccentricity
            body, self.rotates = plane_body.with_footing(
                body,
                mesh,
                footing,
                footing_sides,
                bool(rigid),
                bool(rough),
                rotates,
                not is_zero(arm),
            )
            width = body.widths[body.under].sum()
            growing = [
                width * f for x, y in (footing_load, footing_shaking) for f in (x, y, y * arm)
            ]
        rigid_bodies = listed(rigid_bodies, RigidBody)
        body = plane_body.with_rigid_bodies(body, mesh, rigid_bodies)
        growing[:3] = next((x.load for x in rigid_bodies if x.load is not None), growing[:3])
        reinforcement = listed(reinforcement, Reinforcement)
        self._cells = body = plane_body.with_bars(body, reinforcement)
        self._geometry = Snapshot([mesh.geometry.x], mesh.comm)
        self._geometry.record()

        table, rises = None, [0.0]
        if water_table is not None:
            if not is_zero(pore_pressure):
                raise errors.ValueError("Give water_table= or pore_pressure=, not both.")
            table, rises[0] = plane_body.water_table_of(
                "water_table", water_table, water_ceiling, water_unit_weight
            )
        layers, confined = (
            [],
            np.full(len(body.triangles), is_flowing or pore_pressure_ratio is not None),
        )
        for cells, given in piezometric_lines:
            line, rise = plane_body.water_table_of(
                "A piezometric line", given, None, water_unit_weight
            )
            layers.append((plane_body.cell_mask(body, cells), line))
            confined, rises = confined | layers[-1][0], [*rises, rise]
        places = [plane_body.surcharge_of(mesh, facets, *cover) for facets, _, *cover in surcharges]
        tractions = [x[1] if isinstance(x[1], tuple) else (0.0, x[1]) for x in surcharges]
        ratio = {"the pore pressure ratio": pore_pressure_ratio}
        of_bars = [(x.strength / x.spacing, x.bond / x.spacing) for x in reinforcement]
        self._coefficients = Coefficients(mesh, {
            "cohesion": {"the cohesion": cohesion},
            "friction_angle": {"the friction angle": friction_angle},
            "shansep": {f"SHANSEP's {k}": x for k, x in (vars(shansep) if shansep else {}).items()},
            "force": {"the force along x": force[0], "the force along y": force[1]},
            "shaking": {"the shaking along x": shaking[0], "the shaking along y": shaking[1]},
            "pore_pressure": {"the pore pressure": pore_pressure},
            "pore_pressure_ratio": {} if pore_pressure_ratio is None else ratio,
            "water_level": numbered("the rise of water line", rises),
            "surcharges": numbered("surcharge", [x[1] for x in tractions]),
            "drags": numbered("the drag of surcharge", [x[0] for x in tractions]),
            "growing": numbered("the growing load's part", growing),
            "tensile_strengths": numbered("the strength of reinforcement", [x for x, _ in of_bars]),
            "bonds": numbered("the bond of reinforcement", [x for _, x in of_bars]),
        })  # fmt: skip
        self._guards = range_guards(ranges, mesh)
        self._cut_off = np.isin(
            np.arange(len(body.ends)), plane_body.sides_of(mesh, cut_off, "cut_off")
        )
        shakes = [
            reverses and not (is_zero(a) and is_zero(b))
            for a, b in zip(shaking, footing_shaking, strict=True)
        ]
        senses = np.array(list(itertools.product(*([1.0, -1.0][: 1 + x] for x in shakes))))
        loads = Loads(places, table, senses, layers, confined)
        needs_overburden = bool(shansep or wet_cracks or confined.any())
        self._source = CellLoading(body, loads, self._coefficients, needs_overburden)
        (medians,) = self._source.samples({s: s.medians()[None] for s, _ in self.inputs()}, 1)
        self._usual_angle = float(medians.friction_angle.max())
        if fault := soil_error(body, medians, None) or footing_error(body, medians):
            raise errors.ValueError(_as_sentence(fault))
        least_depth = positive("least_depth", least_depth, or_zero=True)
        loads = self._source.loads_at(
            medians, least_depth, water_unit_weight if wet_cracks else 0.0, is_flowing
        )
        self._wanted_gap, self._max_cells = gap, count("max_cells", max_cells)
        self._subdivide(loads, medians)

        cells = space_on(mesh, ("DG", 0))
        self.lower, self.upper, self.estimate, self.shear_rate, self.dissipation, self.sliding = (
            function_on(cells, name)
            for name in ("lower", "upper", "estimate", "shear_rate", "dissipation", "sliding")
        )
        self.velocity = function_on(space_on(mesh, ("Lagrange", 2, (2,))), "velocity")
        self.stress = function_on(space_on(mesh, ("DG", 1, (2, 2))), "stress")
        self._mechanism = [self.velocity, self.shear_rate, self.dissipation, self.sliding]
        self._wanted = self.unknowns()
        levels = [] if refine_near is None else [finite("refine_near", refine_near)]
        self._thresholds = [Threshold(self.estimate, level) for level in levels]
        self._last: _Solution | None = None

    def _subdivide(self, loads: Loads, medians: CellSample) -> None:
        body, gap = first_cuts.following_loads(self._cells, loads, medians), self._wanted_gap
        loading = Loading(body, loads)
        first, *_ = loading.cases(medians)
        if fault := load_error(body, first) or load_edge_error(body, first, medians):
            raise errors.ValueError(_as_sentence(fault))
        analysis_of = functools.partial(
            Analysis, tolerance=self.solver_tolerance, allow_unstable=self._allow_unstable
        )
        self._refiner = refiner = Refiner(
            loads, analysis_of, first_cuts.singular_points(loading, medians)
        )
        if gap is None:  # Without tension, a corner that has no fan may admit no stress at all.
            apexes = refiner.apexes[:0] if body.has_tension else refiner.apexes
            found = refiner.on(first_cuts.with_fans(body, medians, apexes))
        else:
            found = refiner.refine(refiner.first(body, medians), medians, gap, self._max_cells)
        self._loading, self._analysis, self.gap = found.loading, found.analysis, found.gap
        self.cells, self._to_cells = (
            len(found.loading.body.areas),
            CellProjection(found.loading.body),
        )
        self.at_medians = found.bounds[UPPER].value if found.bounds else np.nan
        self.slide_span = found.bounds and self._analysis.span_of_slide(found.bounds[UPPER])
        self._is_gap_open = gap is not None and not found.reaches(gap)
        if self._is_gap_open and found.bounds and not found.bounds[LOWER].value:
            notices.warn(
                "At the inputs' medians no stress is admissible, so the lower bound is zero. "
                "Seepage or an earthquake may lift the skin off a face that carries no tension. "
                "Drain that face, or give a least depth of slide."
            )
        elif self._is_gap_open:
            reached = f"are {self.gap:.1%} apart" if self.gap < 1 else "are far apart"
            notices.warn(
                f"At the inputs' medians the bounds {reached}, and not {gap:.2%} or less, when the "
                f"refinement stops at {self.cells:,} triangles. The answer lies between them.",
                "To narrow them, raise max_cells=.",
                code="more cells",
                category=notices.MeshWarning,
            )

    def ranges(self) -> dict[str, Any]:
        return {guard.label: guard.expression for guard in self._guards}

    def definition(self) -> dict[str, Any]:
        return self._coefficients.named

    def unknowns(self) -> list[fem.Function]:
        return [self.lower, self.upper, self.estimate, self.stress, *self._mechanism]

    def inputs(self) -> list[Input]:
        return inputs_in([*self.definition().values(), *self.ranges().values()])

    @contextmanager
    def solving_for(self, unknowns: Sequence[fem.Function]) -> Iterator[None]:
        before, self._wanted = self._wanted, list(unknowns)
        try:
            yield
        finally:
            self._wanted = before
            self._analysis.release()

    @property
    def is_wanted(self) -> bool:
        """Whether the running study reads any of its results."""
        return bool(self._wanted)

    def _wants(self, *functions: fem.Function) -> bool:
        return any(f is wanted for f in functions for wanted in self._wanted)

    @property
    def _answers(self) -> list[fem.Function]:
        return [self.lower, self.upper, self.estimate]

    @contextmanager
    def refining_near(self, thresholds: Sequence[Threshold]) -> Iterator[list[bool]]:
        """A block in which samples are also refined near some levels. It yields which can be."""
        before, own = self._thresholds, [x.following(self._answers) for x in thresholds]
        self._thresholds = [*before, *filter(None, own)]
        try:
            yield [x is not None for x in own]
        finally:
            self._thresholds = before

    def inputs_read(self) -> list[Input]:
        """Its own inputs, and those of the outputs near whose levels it refines."""
        return self.inputs() + inputs_in([x.output for x in self._thresholds])

    def closer_bounds(self) -> tuple[float, float]:
        """Refine for the sample that was solved last, and return its bounds over its estimate."""
        assert self._last is not None
        if len(self._last.bounds) < 2:  # The outputs read only one bound.
            return 0.0, np.inf
        lower, upper = self._refined(self._last, lambda _: True).bounds.values()
        estimate = float(self.estimate.x.array[0])
        return (lower.value / estimate, upper.value / estimate) if estimate else (1.0, 1.0)

    def solve(self) -> None:
        """Solve for the current values of the inputs, and write the results into the attributes."""
        values = {source: array.copy()[None] for source, array in self.inputs_read()}
        (row,), (outcome,) = self._solve_many(self._samples(values, 1), values, alone=True)
        if isinstance(outcome, str):
            raise errors.SolveError(_as_sentence(outcome))
        self._last = outcome
        for u, part in zip(self.unknowns(), self._split(row), strict=True):
            u.x.array[:] = part

    def follow(self, written: Sequence[Any]) -> None:
        """Take note of the coefficients that other problems write, for the adjoint."""
        self._coefficients.follow(written)

    def present_sample(self) -> CellSample | str:
        """The soil and the loads that the Functions and the Constants now hold, or their fault."""
        return self._samples({source: x[None] for source, x in self.inputs()}, 1)[0]

    def _samples(self, values: Values, count: int) -> list[CellSample | str]:
        faults = {k: fault for guard in self._guards for k, fault in guard(values).items()}
        return [
            faults.get(k) or soil_error(self._cells, sample, self._usual_angle) or sample
            for k, sample in enumerate(self._source.samples(values, count))
        ]

    def solve_samples(
        self, samples: list[CellSample | str], values: Values
    ) -> tuple[list[Floats], dict[int, str]]:
        """For each unknown a row for each sample, and the reason for each sample that fails."""
        rows, outcomes = self._solve_many(samples, values, alone=False)
        return self._split(rows), {k: x for k, x in enumerate(outcomes) if isinstance(x, str)}

    def _solve_many(
        self, samples: list[Any], values: Values, alone: bool
    ) -> tuple[Floats, list["_Solution | str"]]:
        """Return a row of concatenated unknowns for each sample, and each sample's outcome."""
        if self._geometry.changed():
            raise errors.ValueError("The mesh has moved since the problem was made. Make it again.")
        faults = [x if isinstance(x, str) else None for x in samples]
        cases = {k: self._loading.cases(x) for k, x in enumerate(samples) if not faults[k]}
        for k, own in cases.items():
            faults[k] = load_error(self._loading.body, own[0])
        sides = []
        if self._wants(self.lower, self.estimate, self.stress) or self._thresholds:
            sides.append(LOWER)
        if self._wants(self.upper, self.estimate, *self._mechanism) or self._thresholds:
            sides.append(UPPER)
        sound = [own for k, own in cases.items() if not faults[k]]
        solved, outcomes = iter(self._analysis.solve(sound, sides, alone)), list[_Solution | str]()
        rows, signs = np.zeros((len(samples), sum(len(u.x.array) for u in self.unknowns()))), []
        for k, sample in enumerate(samples):
            if isinstance(bounds := faults[k] or next(solved), str):
                outcomes.append(bounds)
                continue
            solution = _Solution(sample, self._loading, self._analysis, bounds)
            straddles = functools.partial(self._straddles, {s: x[[k]] for s, x in values.items()})
            if self._thresholds and straddles((bounds[LOWER], bounds[UPPER])):
                solution = self._refined(solution, straddles)
            signs.append(self._write(solution, rows[k]))
            outcomes.append(solution)
        if signs:
            gaps, slips = np.transpose(signs)
            self._warn(float(np.median(gaps)), float(slips.max()))
        return rows, outcomes

    def _straddles(self, values: Values, bounds: Pair) -> bool:
        ends = [x.value for x in bounds]
        return any(x.lies_between(self._answers, values, *ends) for x in self._thresholds)

    def _refined(self, solution: "_Solution", is_open: Callable[[Pair], bool]) -> "_Solution":
        """Subdivide further for one sample."""
        given, loading, analysis, bounds = solution
        start = Refinement(loading, analysis, (bounds[LOWER], bounds[UPPER]))
        gap = (self._wanted_gap or 0.03) / _CLOSER
        most = min(max(self._max_cells, _USUAL_CELLS), int(_MOST_GROWTH * self.cells))
        loading, analysis, pair = self._refiner.refine(start, given, gap, most, is_open)
        return _Solution(given, loading, analysis, dict(enumerate(pair or ())))

    def _split(self, row: Floats) -> list[Floats]:
        return np.split(row, np.cumsum([len(u.x.array) for u in self.unknowns()])[:-1], axis=-1)

    def _write(self, solution: "_Solution", row: Floats) -> tuple[float, float]:
        """Fill a row. Return the bounds' relative gap, and the slip where the model is cut off."""
        lower, upper, estimate, stress, *parts = self._split(row)
        body, solved, gap, slip = solution.loading.body, solution.bounds, 0.0, 0.0
        to_cells = self._to_cells if solution.loading is self._loading else CellProjection(body)
        if LOWER in solved:
            lower[:] = solved[LOWER].value
            # The stresses may have locked.
            gap = np.inf if not lower[0] and not self._allow_unstable else 0.0
            m, d, t = (to_cells.linear @ solved[LOWER].found.stress[: body.triangles.size]).T
            tensors = np.column_stack([m + d, t, t, m - d])
            stress[cell_dofs(self.stress.function_space).ravel()] = tensors.ravel()
        if UPPER in solved:
            upper[:] = solved[UPPER].value
            mechanism = solution.analysis.mechanism(solved[UPPER])
            fields = [to_cells.quadratic @ mechanism.velocity.reshape(-1, 2)]
            fields += [to_cells.mean @ values for values in mechanism[1:4]]
            for u, part, values in zip(self._mechanism, parts, fields, strict=True):
                part[cell_dofs(u.function_space).ravel()] = values.ravel()
            slip = mechanism.slip @ body.pieces.inherited(self._cut_off)
        if len(solved) == 2:
            estimate[:] = (lower + upper) / 2
            gap = relative_gap(solved[LOWER], solved[UPPER])
        return 2 - 4 / (2 + gap), slip

    def _warn(self, gap: float, slip: float) -> None:
        if gap > _WIDEST_GAP and not self._is_gap_open:  # An open gap has had its own warning.
            notices.warn(
                f"The bounds are typically over {_WIDEST_GAP:.0%} apart, so they say little.",
                "Take smaller cells, by cell_size= or ground.refined().",
                code="finer mesh",
                category=notices.MeshWarning,
            )
        if slip > _MOST_SLIP:
            notices.warn(
                "The mechanism reaches a side of the model, so the answer depends on where the "
                "ground was cut off.",
                "Widen it, unless that side is a smooth wall or a plane of symmetry.",
                code="wider ground",
                category=notices.RangeWarning,
            )

    def batch_solver(self, inputs: Sequence[Input]) -> BatchSolver:
        return _Batches(self)

    def adjoint(self) -> Adjoint | None:
        return None if self._wants(self.stress, *self._mechanism) else self._through_multipliers

    def _through_multipliers(self, loads: list[Floats]) -> dict[Any, Floats]:
        total: dict[Any, Floats] = {}
        assert self._last is not None
        given, loading, analysis, bounds = self._last
        for side, solved in bounds.items():
            if solved.value and (weight := loads[side].sum() + loads[2].sum() / 2):
                body, equations = analysis.body, analysis.bounds[side].equations
                derivatives = assembly.derivatives_of(body, equations, solved.program, solved.found)
                parts = self._source.pull_back(loading, given, solved.case, derivatives)
                for source, part in parts.items():
                    total[source] = total.get(source, 0.0) + weight * part
        return total

    def description(self) -> str:
        return (
            f"Limit analysis on {self.cells:,} triangles, by an interior-point "
            f"method, to a relative gap of {self.solver_tolerance:g}"
        )

    def fingerprint(self, checksum: Checksum) -> dict[str, Any]:
        found = fingerprint_of(
            self._cells, self._loading.loads, self.lower.function_space, checksum
        )
        return found | {
            "allow_unstable": str(self._allow_unstable),
            "the number of triangles": str(self.cells),
            "the tolerance": str(float(self.solver_tolerance)),
            "the levels near which it refines": str([x.level for x in self._thresholds]),
        }


class _Solution(NamedTuple):
    """The bounds of a sample, keyed by `LOWER` and `UPPER`, and the subdivision that gave them."""

    given: CellSample
    loading: Loading
    analysis: Analysis
    bounds: dict[int, Solved]


def _tolerance(tolerance: float, gap: float | None) -> float:
    """Check the arguments, and return a solver tolerance that is small relative to the gap."""
    if not 1e-5 <= positive("tolerance", tolerance) <= 0.1:
        raise errors.ValueError(f"tolerance must be from 1e-5 to 0.1, but got {tolerance}.")
    if gap is not None and not 1e-4 <= positive("gap", gap) < 1:
        raise errors.ValueError(
            f"gap must be a fraction from 1e-4 to 1, as 0.03 for 3 %, but got {gap}."
        )
    return tolerance if gap is None else min(tolerance, gap / 7.5)


class _Batches(BatchSolver):
    def __init__(self, problem: LimitProblem) -> None:
        self._problem = problem

    @property
    def batch(self) -> int:
        return 4 * lanes.WIDE  # Samples end at different times, and lanes idle at a batch's end.

    def solve(self, values: Values, samples: int) -> Solutions:
        problem = self._problem
        parts, failures = problem.solve_samples(problem._samples(values, samples), values)
        return Solutions(lanes.pack(np.hstack(parts)), failures)


def _as_sentence(fault: str) -> str:
    return f"{fault[0].upper()}{fault[1:]}."
