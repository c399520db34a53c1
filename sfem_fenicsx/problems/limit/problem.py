"""Lower and upper bounds on the collapse of a body in plane strain."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from sfem_fenicsx.fields.inputs import Input, InputTransform, Snapshot, inputs_in
from sfem_fenicsx.linalg import lanes
from sfem_fenicsx.meshes.spaces import cell_dofs, require_triangles
from sfem_fenicsx.problems.base import Adjoint, Checksum, Problem
from sfem_fenicsx.problems.limit import adaptivity, first_cuts
from sfem_fenicsx.problems.limit.analysis import LOWER, UPPER, Analysis, Outcome, Solved
from sfem_fenicsx.problems.limit.body import Strip
from sfem_fenicsx.problems.limit.equations import assembly
from sfem_fenicsx.problems.limit.loads.checks import load_edge_error, load_error, soil_error
from sfem_fenicsx.problems.limit.loads.loading import CellSample, Loading, Loads
from sfem_fenicsx.problems.limit.mechanism import CellProjection
from sfem_fenicsx.problems.limit.plane_body import (
    Coefficients,
    body_of,
    is_zero,
    on_outer_sides,
    sides_of,
    surcharge_of,
    water_table_of,
    with_strip,
)
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.arrays import Floats, checked_flag, count, positive
from sfem_fenicsx.runtime.functions import function_on, space_on
from sfem_fenicsx.solvers.batched.batches import BatchSolver, Solutions
from sfem_fenicsx.solvers.forms.pointwise import Values
from sfem_fenicsx.solvers.petsc.guards import range_guards

_WIDEST_GAP = 0.25  # between a typical sample's bounds, relative to their mean
_MOST_SLIP = 0.08  # along the sides where the model is cut off, as `Mechanism.slip`


class LimitProblem(Problem):
    """Lower and upper bounds on the collapse of Mohr-Coulomb soil, in plane strain.

    Without a footing, the problem bounds the factor of safety F, by which c and tan φ must be
    divided to cause collapse. With a footing, it bounds the footing's mean pressure at collapse.
    The flow rule is associated. The strength and the weight of the soil are evaluated at the
    midpoint of each cell, and the pore pressure at its vertices. Each is a number or a scalar UFL
    expression, and may be random. A study solves only the bounds that its outputs need.
    `soil.Stability` and `soil.BearingCapacity` set this problem up for a ground.

    The bounds are computed on a subdivision of the cells, which is made once, with every input at
    its median. The subdivision follows the edges of the surcharges and the water line, and is
    finest where the two bounds disagree.

    Args:
        mesh: A mesh of straight-sided triangles, on one rank.
        cohesion: The cohesion c, which may be zero.
        friction_angle: The friction angle φ, from 0 to 60 degrees. Zero gives a Tresca soil.
        force: The body force per unit volume, as `(along x, along y)`.
        shaking: A further body force. Each of its two components acts in the less favourable
            direction.
        held: A pair: the facets that cannot move along x, and the facets that cannot move along y.
        pore_pressure: The pore pressure, positive in compression.
        water_table: A height or points `(x, y)`, as an alternative to `pore_pressure`. The pore
            pressure is `water_unit_weight` times the vertical distance below the table.
        water_unit_weight: The unit weight of water. The default is in kN/m³.
        water_ceiling: The points of a line above which the table cannot rise.
        ponded: Whether water stands on the free boundary. It must be given if the pore pressure
            there is not zero. With True, water also stands beside the footing, and the footing
            pressure is the excess over the water pressure.
        surcharges: A list of `(facets, pressure)`, each a downward load per unit of horizontal
            length. A third entry may confine the load to `slice(x0, x1)`, or give the fraction of
            the pressure on each facet.
        footing: The facets under a level strip footing, which replaces any surcharge there.
        rigid: Whether the footing stays plane. Otherwise it acts as a flexible pressure.
        rough: Whether all the soil directly under the footing moves sideways together. The load on
            the footing is always vertical.
        eccentricity: The distance along x from the centre of the footing to its load.
        rotates: Whether the footing is free to tilt. By default it is free, unless its load is
            central and it ends at a support, which is then a plane of symmetry.
        allow_unstable: Whether to give a pressure of zero for a sample that cannot stand before the
            footing is loaded. Otherwise that sample fails.
        cut_off: The facets where the model ends but the real soil continues. A warning is given if
            the mechanism reaches them.
        ranges: The allowed ranges of expressions, as in `LinearProblem`.
        gap: The fraction by which the upper bound may exceed the lower bound, with every input at
            its median. With None, the cells are cut only to follow the loads.
        max_cells: The refinement stops short of this many triangles, with a `MeshWarning`.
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
        force: Sequence[Any] = (0.0, 0.0),
        shaking: Sequence[Any] = (0.0, 0.0),
        held: Sequence[Any],
        pore_pressure: Any = 0.0,
        water_table: Any = None,
        water_unit_weight: float = 9.81,
        water_ceiling: Any = None,
        ponded: bool | None = None,
        surcharges: Sequence[Sequence[Any]] = (),
        footing: Any = None,
        rigid: bool = True,
        rough: bool = True,
        eccentricity: float | None = None,
        rotates: bool | None = None,
        allow_unstable: bool = False,
        cut_off: Any = (),
        ranges: Mapping[str, Sequence[Any]] | None = None,
        gap: float | None = 0.03,
        max_cells: int = 20_000,
        tolerance: float = 1e-3,
    ) -> None:
        require_triangles(mesh)
        if not all(hasattr(pair, "__len__") and len(pair) == 2 for pair in (force, shaking, held)):
            raise errors.ValueError("force, shaking and held each need two entries: for x, and y.")
        self.solver_tolerance = _tolerance(tolerance, gap)
        self._allow_unstable = bool(allow_unstable)
        body = body_of(mesh, held, checked_flag("ponded", ponded))
        if footing is not None:
            under = on_outer_sides(mesh, footing, "footing") > 0
            body = with_strip(body, Strip(under, bool(rigid), bool(rough)), eccentricity, rotates)
        self._cells, self._geometry = body, Snapshot([mesh.geometry.x], mesh.comm)
        self._geometry.record()
        self.rotates = body.strip is not None and body.strip.rotates
        table, level = water_table_of(water_table, water_ceiling, water_unit_weight, pore_pressure)
        places = [surcharge_of(mesh, facets, *cover) for facets, _, *cover in surcharges]
        self._coefficients = Coefficients(mesh, {
            "cohesion": {"the cohesion": cohesion},
            "friction_angle": {"the friction angle": friction_angle},
            "force": {"the force along x": force[0], "the force along y": force[1]},
            "shaking": {"the shaking along x": shaking[0], "the shaking along y": shaking[1]},
            "pore_pressure": {"the pore pressure": pore_pressure},
            "water_level": {"the water table": level},
            "surcharges": {f"surcharge {k}": x[1] for k, x in enumerate(surcharges, start=1)},
        })  # fmt: skip
        self._guards = range_guards(ranges, mesh)
        self._cut_off = np.isin(np.arange(len(body.ends)), sides_of(mesh, cut_off, "cut_off"))
        shakes = not is_zero(shaking[0]), not is_zero(shaking[1])
        loads = Loads(places, table, shakes)
        self._subdivide(loads, gap, count("max_cells", max_cells))

        cells = space_on(mesh, ("DG", 0))
        self.lower, self.upper, self.estimate, self.shear_rate, self.dissipation, self.sliding = (
            function_on(cells, name)
            for name in ("lower", "upper", "estimate", "shear_rate", "dissipation", "sliding")
        )
        self.velocity = function_on(space_on(mesh, ("Lagrange", 2, (2,))), "velocity")
        self.stress = function_on(space_on(mesh, ("DG", 1, (2, 2))), "stress")
        self._mechanism = [self.velocity, self.shear_rate, self.dissipation, self.sliding]
        self._wanted = self.unknowns()
        self._last: tuple[CellSample, dict[int, Solved]] | None = None

    def _subdivide(self, loads: Loads, gap: float | None, max_cells: int) -> None:
        (medians,) = self._coefficients.samples({s: s.medians()[None] for s, _ in self.inputs()}, 1)
        self._usual_angle = float(medians.friction_angle.max())
        if fault := soil_error(self._cells, medians, None):
            raise errors.ValueError(_as_sentence(fault))
        if inputs_in([self.definition()[f"the {x}"] for x in ("pore pressure", "water table")]):
            overburden = np.abs(medians.force).max(axis=1) * np.ptp(self._cells.x[:, 1])
            loads = replace(loads, swept=medians.cohesion[:, 0] < 0.01 * overburden)
        body = first_cuts.following_loads(self._cells, loads, medians)
        first, *_ = Loading(body, loads).cases(medians)
        if fault := load_error(body, first) or load_edge_error(body, first):
            raise errors.ValueError(_as_sentence(fault))
        analysis_of = functools.partial(
            Analysis, tolerance=self.solver_tolerance, allow_unstable=self._allow_unstable
        )
        self._loading, self._analysis, self.gap, upper = adaptivity.refine(
            body, loads, medians, analysis_of, gap, max_cells
        )
        self.cells, self._to_cells = (
            len(self._loading.body.triangles),
            CellProjection(self._loading.body),
        )
        self.slide_span = None if upper is None else self._analysis.span_of_slide(upper)
        self._is_gap_open = gap is not None and self.gap > gap
        if self._is_gap_open:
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

    def _wants(self, *functions: fem.Function) -> bool:
        return any(f is wanted for f in functions for wanted in self._wanted)

    def solve(self) -> None:
        """Solve for the current values of the inputs, and write the results into the attributes."""
        values = {source: array.copy()[None] for source, array in self.inputs()}
        (row,), (outcome,) = self._solve_many(values, 1, alone=True)
        if isinstance(outcome, str):
            raise errors.SolveError(_as_sentence(outcome))
        self._last = self._coefficients.samples(values, 1)[0], outcome
        for u, part in zip(self.unknowns(), self._split(row), strict=True):
            u.x.array[:] = part

    def _solve_many(self, values: Values, count: int, alone: bool) -> tuple[Floats, list[Outcome]]:
        """Return a row of concatenated unknowns for each sample, and each sample's outcome."""
        if self._geometry.changed():
            raise errors.ValueError("The mesh has moved since the problem was made. Make it again.")
        samples = self._coefficients.samples(values, count)
        faults = [soil_error(self._cells, sample, self._usual_angle) for sample in samples]
        for guard in self._guards:
            for k, fault in guard(values).items():
                faults[k] = fault
        cases = {k: self._loading.cases(x) for k, x in enumerate(samples) if not faults[k]}
        for k, own in cases.items():
            faults[k] = load_error(self._loading.body, own[0])
        sides = []
        if self._wants(self.lower, self.estimate, self.stress):
            sides.append(LOWER)
        if self._wants(self.upper, self.estimate, *self._mechanism):
            sides.append(UPPER)
        sound = [own for k, own in cases.items() if not faults[k]]
        solved = iter(self._analysis.solve(sound, sides, alone))
        outcomes = [fault or next(solved) for fault in faults]
        rows = np.zeros((count, sum(len(u.x.array) for u in self.unknowns())))
        pairs = zip(outcomes, rows, strict=True)
        if signs := [self._write(x, row) for x, row in pairs if not isinstance(x, str)]:
            gaps, slips = np.transpose(signs)
            self._warn(float(np.median(gaps)), float(slips.max()))
        return rows, outcomes

    def _split(self, row: Floats) -> list[Floats]:
        return np.split(row, np.cumsum([len(u.x.array) for u in self.unknowns()])[:-1])

    def _write(self, solved: dict[int, Solved], row: Floats) -> tuple[float, float]:
        """Fill a row. Return the bounds' relative gap, and the slip where the model is cut off."""
        lower, upper, estimate, stress, *parts = self._split(row)
        gap, slip, to_cells = 0.0, 0.0, self._to_cells
        if LOWER in solved:
            lower[:] = solved[LOWER].value
            gap = float(not lower[0] and not self._allow_unstable)  # The stresses may have locked.
            m, d, t = (to_cells.linear @ solved[LOWER].found.stress).T
            tensors = np.column_stack([m + d, t, t, m - d])
            stress[cell_dofs(self.stress.function_space).ravel()] = tensors.ravel()
        if UPPER in solved:
            upper[:] = solved[UPPER].value
            mechanism = self._analysis.mechanism(solved[UPPER])
            fields = [to_cells.quadratic @ mechanism.velocity.reshape(-1, 2)]
            fields += [to_cells.mean @ values for values in mechanism[1:4]]
            for u, part, values in zip(self._mechanism, parts, fields, strict=True):
                part[cell_dofs(u.function_space).ravel()] = values.ravel()
            slip = mechanism.slip @ self._loading.body.pieces.inherited(self._cut_off)
        if len(solved) == 2:
            estimate[:] = (lower + upper) / 2
            gap = (upper[0] - lower[0]) / (estimate[0] or 1.0)
        return gap, slip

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
            )

    def batch_solver(self, inputs: Sequence[Input]) -> BatchSolver:
        return _Batches(self._solve_many)

    def adjoint(self) -> Adjoint | None:
        return None if self._wants(self.stress, *self._mechanism) else self._through_multipliers

    def _through_multipliers(self, loads: list[Floats]) -> dict[InputTransform, Floats]:
        total: dict[InputTransform, Floats] = {}
        assert self._last is not None
        given, bounds = self._last
        for side, solved in bounds.items():
            if solved.value and (weight := loads[side].sum() + loads[2].sum() / 2):
                body, equations = self._analysis.body, self._analysis.bounds[side].equations
                derivatives = assembly.derivatives_of(body, equations, solved.program, solved.found)
                derivatives_for = functools.partial(
                    self._loading.pull_back, given, solved.case, derivatives
                )
                for source, part in self._coefficients.pull_back(derivatives_for).items():
                    total[source] = total.get(source, 0.0) + weight * part
        return total

    def description(self) -> str:
        return (
            f"Limit analysis on {self.cells:,} triangles, by an interior-point "
            f"method, to a relative gap of {self.solver_tolerance:g}"
        )

    def fingerprint(self, checksum: Checksum) -> dict[str, Any]:
        body, loads, V = self._cells, self._loading.loads, self.lower.function_space

        def of_sides(values: np.ndarray) -> list[float]:
            return checksum(V, values.reshape(-1, 3) @ [1.0, 2.0, 4.0])

        found: dict[str, Any] = {
            f"the sides held along {a}": of_sides(held)
            for a, held in zip("xy", body.held.T, strict=True)
        }
        for k, (shares, span) in enumerate(loads.surcharges, start=1):
            found[f"the place of surcharge {k}"] = of_sides(shares)
            found[f"the range of surcharge {k}"] = str(span)
        if (strip := body.strip) is not None:
            kind = strip.rigid, strip.rough, strip.rotates, strip.eccentricity, self._allow_unstable
            found |= {"the place of the footing": of_sides(strip.sides), "the footing": str(kind)}
        if (table := loads.table) is not None:
            heights = table.height(body.x[body.ends, 0].mean(axis=1) + body.origin[0], 0.0)
            found["the line of the water table"] = of_sides(table.unit_weight * (heights + 1))
        return found | {
            "the number of triangles": str(self.cells),
            "the tolerance": str(float(self.solver_tolerance)),
            "ponded": str(body.ponded),
        }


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
    def __init__(self, solve: Callable[[Values, int, bool], tuple[Floats, list[Outcome]]]) -> None:
        self._solve = solve

    @property
    def batch(self) -> int:
        return 4 * lanes.WIDE  # Samples end at different times, and lanes idle at a batch's end.

    def solve(self, values: Values, samples: int) -> Solutions:
        rows, outcomes = self._solve(values, samples, False)
        failures = {k: why for k, why in enumerate(outcomes) if isinstance(why, str)}
        return Solutions(lanes.pack(rows), failures)


def _as_sentence(fault: str) -> str:
    return f"{fault[0].upper()}{fault[1:]}."
