"""Groundwater with a free surface: steady, or in time. `soil/water/equations.py` has the forms."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from sfem_fenicsx.fields.inputs import at_medians, inputs_in
from sfem_fenicsx.outputs.requests import Derived, History, PointValue
from sfem_fenicsx.problems.chain import Chain
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.arrays import Floats, count, positive
from sfem_fenicsx.soil.description import groundwater as describe
from sfem_fenicsx.soil.description.model import ModelDescription, SoilModel
from sfem_fenicsx.soil.grounds.ground import Ground, checked_ground
from sfem_fenicsx.soil.loads.hydrographs import Hydrograph, steps_through
from sfem_fenicsx.soil.materials.conductivity import conductivity_of, horizontal, vertical
from sfem_fenicsx.soil.materials.properties import medians_of
from sfem_fenicsx.soil.materials.retention import Retention
from sfem_fenicsx.soil.water import equations
from sfem_fenicsx.soil.water.boundaries import WaterBoundaries
from sfem_fenicsx.soil.water.nodes import Nodes
from sfem_fenicsx.soil.water.outputs import PhreaticLine, exit_height

_MOST_TIMES = 2000


class Groundwater(SoilModel):
    """Flow through a dam, a dike or a slope, which finds its own phreatic line. Collective.

    Upstream is the side of smaller x. Each level acts on its side of the ground, and on the surface
    that its water covers on that side of the crest. Water may seep out anywhere but through the
    base. A foreland ends where the ground does; beyond an `endless` side the layers go on leaking
    to that side's level. If the ground names an `"inlet"` and an `"outlet"`, the levels act on
    those, and the rest is sealed.

    Without `retention` the flow is steady, with no water held above the phreatic line. With it the
    flow follows Richards' equation, from the steady state of the first levels and the first rain.

    Args:
        ground: Any ground of triangles, tetrahedra, upright rectangles or boxes.
        conductivity: The saturated conductivity: a number, a `RandomField`, a `layered` coefficient
            or a UFL scalar; or a tuple of those, one for each axis.
        upstream_level: A height, which may be random. With `times` it may be points `(time,
            height)`, between which it is linear. Two points at one time make a jump.
        downstream_level: Given in the same way. For no water there, give the base's height.
        rain: The rain on a unit of horizontal area, in the conductivity's unit, and given as a
            level is. What the soil cannot take in runs off.
        ditches: Further levels by the range of x that each covers, as `{(30.0, 34.0): -0.5}`.
        drains: Lines of points `(x, y)`, or single points, at which water leaves at zero pressure.
            Each acts at the nearest vertices of the mesh.
        sealed: The boundaries that no water crosses: `"left"`, `"right"`, tags, or ranges of x on
            the surface.
        overflow: Hold a level at the crest when it would rise above it, and leave it to you to
            check `"freeboard"`. Otherwise that sample fails.
        times: The times at which to report the flow in time.
        retention: A `VanGenuchten` or a `Gardner` curve, which `times` needs. A curve that is
            steeper than the cells resolve is widened, to α = 2 over their height.
        storage: The specific storage of the saturated soil, for each unit of length.
        time_unit: The unit of all times, in the conductivity's: 86,400 for days with m/s.
        steps: About how many time steps to take. Each `ground.refined()` doubles them.
        water_weight: The unit weight of water. The default is in kN/m³.

    Attributes:
        problem: A `NonlinearProblem`, or with `retention` a `Chain`.
        outputs: `"flow"`, the net rate at which water enters on the upstream side; `"exit
            height"`, the highest point at which the downstream side is wet; and with a random
            level `"freeboard"`, the least height of the crest above the water. With `times`, the
            first two are a `History`, and so are `"stored water"` and `"net inflow"`, the volumes
            gained since the start.
        head: The total head, a Function.
        pore_pressure: The pore pressure, an expression that is zero above the phreatic line.
        phreatic_line: In 2D on one rank, an output: that line's height along x, at the last time.
        ground: The ground.
        nodes: Its vertices.
        conductivity: The checked conductivity, a scalar or a diagonal matrix.
        upstream_level: That level at the present time, as an expression.
        water_weight: The unit weight of water.
        times: The times that were given, or None.

    Examples:
        A rectangular dam passes exactly k (h₁² − h₂²) / 2L.

        >>> import sfem_fenicsx as sfem
        >>> from sfem_fenicsx import soil
        >>> dam = soil.Terrain([(0, 24), (16, 24)], base=0.0)
        >>> model = soil.Groundwater(dam, conductivity=1.0, upstream_level=24, downstream_level=4)
        >>> print(f"{sfem.evaluate(model.problem, model.outputs)['flow'] / 17.5:.2f}")
        1.00
    """

    @notices.keeps_warnings
    def __init__(
        self,
        ground: Ground,
        *,
        conductivity: Any,
        upstream_level: Any,
        downstream_level: Any,
        rain: Any = 0.0,
        ditches: Mapping[tuple[float, float], Any] | None = None,
        drains: Sequence[Any] = (),
        sealed: Any = (),
        overflow: bool = False,
        times: Any = None,
        retention: Retention | None = None,
        storage: Any = 1e-5,
        time_unit: float = 1.0,
        steps: int = 48,
        water_weight: float = 9.81,
    ) -> None:
        self.ground = checked_ground(ground)
        self.nodes = nodes = Nodes(ground)
        K, ranges = conductivity_of(ground, conductivity)
        if K.ufl_shape and not isinstance(conductivity, tuple | list):
            raise errors.ValueError("Give an anisotropic conductivity as a tuple, by axis.")
        self.conductivity, self.water_weight = K, positive("water_weight", water_weight)
        medians = [medians_of(ground, f(K)) for f in (horizontal, vertical)]
        every = np.concatenate(ground.mesh.comm.allgather(np.ravel(medians)))
        if not every.min() > 0:
            raise errors.ValueError(
                f"The conductivity reaches {every.min():.4g}, and must be positive in every layer."
            )
        given = {"upstream_level": upstream_level, "downstream_level": downstream_level}
        levels = [Hydrograph(ground, name, x) for name, x in given.items()]
        others = {x: Hydrograph(ground, "A ditch's level", y) for x, y in (ditches or {}).items()}
        self._boundaries = boundaries = WaterBoundaries(
            nodes, levels, others, drains, sealed, Hydrograph(ground, "rain", rain),
            np.array(medians),
        )  # fmt: skip
        loads = [*levels, *others.values(), boundaries.rain]
        self.times = _checked_times(times, loads, retention)
        freeboard = _freeboard(ground, boundaries, ranges, overflow)

        self._flow: Any
        if retention is None:
            self._flow = equations.SteadyFlow(nodes, boundaries, K, ranges)
            self.problem = self._flow.problem
        else:
            soil, time_unit = retention.on(ground), positive("time_unit", time_unit)
            storage = ground.coefficient("storage", storage)
            ranges |= soil.ranges() | {"The storage": (storage, 0.0, np.inf)}
            self._flow = equations.UnsaturatedFlow(
                nodes, boundaries, K, ranges, soil, storage,
                _settling_times(ground, every), time_unit,
            )  # fmt: skip
            shown = np.array([0.0, 1.0]) if self.times is None else self.times
            total = count("steps", steps) * 2**ground.level if any(x.times for x in loads) else 1
            self._steps = steps_through(shown, loads, total), shown
            self.problem = Chain(self._flow.start, self._flow.through(*self._steps, {}))
        self.head: fem.Function = self._flow.head
        self.upstream_level = levels[0].at(None if self.times is None else self._flow.time)
        self.pore_pressure = self.pressure_of(self.head)
        self.outputs: dict[str, Any] = {"flow": self._flow.outflow(boundaries.inlet)}
        if boundaries.downstream.any():
            self.outputs["exit height"] = exit_height(nodes, boundaries, self.head)
        if self.times is not None:
            self.outputs["stored water"] = (
                self._flow.content - self._flow.first_content
            ) * nodes.dx
            self.outputs["net inflow"] = self._flow.gained * nodes.dx
            self.outputs = {name: History(x) for name, x in self.outputs.items()}
        if inputs_in(freeboard):  # Any point would do, if every refinement names the same.
            corners = np.concatenate(boundaries.outline.corners)
            self.outputs["freeboard"] = PointValue(freeboard, min(map(tuple, corners.tolist())))
        is_section = nodes.x.shape[1] == 2 and ground.mesh.comm.size == 1
        self.phreatic_line = PhreaticLine(nodes, self.head) if is_section else None

        self._given = conductivity, drains, retention, storage
        kind = "Steady groundwater" if self.times is None else "Groundwater in time"
        description = ModelDescription(boundaries.outline, f"{kind}, with a free surface.")
        self.describe_in(description)
        description.solution, description.has_free_surface = self.head, True
        description.left_out = "erosion, cracks, trapped air, and the soil's deformation"
        self.problem.model_description = description

    def describe_in(self, description: ModelDescription) -> None:
        """Add the water's properties and boundaries to the description of a model."""
        describe.flow(description, self._boundaries, *self._given)
        if self.times is not None:
            description.add_fact("Time steps", f"{len(self._steps[0]) - 1}, doubled with each mesh")

    def head_at(self, point: Any) -> Any:
        """The output that is the total head at a point, or with `times` its `History`."""
        return self._in_time(PointValue(self.head, point))

    def exit_gradient(self, x: float, depth: float) -> Any:
        """The output that is the mean upward gradient over some depth under the surface at x."""
        top = self.surface_at(x)
        parts = [PointValue(self.head, (x, y)) for y in (top - positive("depth", depth), top)]
        return self._in_time(Derived(lambda low, high: (low - max(high, top)) / depth, parts))

    def is_drained_downstream(self) -> bool:
        """Whether the ground ends downstream at an open side, which holds that side's level."""
        ground, boundaries = self.ground, self._boundaries
        side = boundaries.outline.mask(ground.plane(0, ground.bounds()[1, 0]))
        is_open = (side & ~boundaries.sealed).any() and "outlet" not in ground.boundaries
        return bool(is_open and not ground.goes_on()[1, 0])

    def surface_at(self, x: float) -> float:
        """The height of a section's surface."""
        outline = self._boundaries.outline
        corners, (low, high) = outline.corners[outline.up], outline.ground.bounds()[:, 0]
        if corners.shape[2] != 2 or not low <= x <= high:
            raise errors.ValueError(
                f"x = {x:g} must lie on a plane section, from {low:g} to {high:g}."
            )
        sides = (side[side[:, 0].argsort()].T for side in corners if np.prod(side[:, 0] - x) <= 0)
        return float(min(np.interp(x, *side) for side in sides))

    def _in_time(self, output: Any) -> Any:
        return output if self.times is None else History(output)

    def pressure_of(self, head: Any) -> Any:
        """The pore pressure for a head, without suction."""
        weight = self.nodes.ground.coefficient("water_weight", self.water_weight)
        return weight * ufl.max_value(head - self.nodes.height, 0.0)

    def suction_of(self, head: Any) -> Any:
        """The suction times the effective saturation, which adds to Bishop's effective stress."""
        if not isinstance(self._flow, equations.UnsaturatedFlow):
            raise errors.ValueError("Suction needs a retention curve. Give Groundwater retention=.")
        return self._flow.curves(head)[0] * self.pressure_of(2 * self.nodes.height - head)

    def heads_at(self, times: Sequence[float] | None) -> tuple[Any, list[fem.Function]]:
        """A problem that keeps the head at some of `times`, and those heads at the medians."""
        problem, heads = self.problem, [self.head]
        if times is not None:
            if self.times is None or not np.isin(times, self.times).all():
                raise errors.ValueError(
                    f"Each of {list(times)} must be one of the groundwater's times=."
                )
            heads = [self.nodes.function(0.0, "head") for _ in times]
            kept = dict(zip(times, heads, strict=True))
            problem = Chain(self._flow.start, self._flow.through(*self._steps, kept))
        with at_medians(problem.inputs()):
            problem.solve()
        return problem, heads


def _checked_times(times: Any, loads: list[Hydrograph], retention: Any) -> Floats | None:
    if not isinstance(retention, Retention | None):
        raise errors.TypeError("retention must be a soil.VanGenuchten or a soil.Gardner.")
    if times is None:
        if any(x.times for x in loads):
            raise errors.ValueError("A level or a rain that changes in time needs times=.")
        return None
    if retention is None:
        raise errors.ValueError(
            "Flow in time depends on how the soil holds water. Give retention=, as "
            "soil.VanGenuchten(alpha=3.6, n=1.56, saturated=0.43, residual=0.08) for a loam."
        )
    times = np.ravel(np.array(times, dtype=float))
    if not 0 < len(times) <= _MOST_TIMES or not (np.diff(times, prepend=-np.inf) > 0).all():
        raise errors.ValueError(f"times must list from 1 to {_MOST_TIMES:,} rising times.")
    start = min([t for x in loads for t in x.times], default=min(times[0], 0.0))
    if not start < times[-1] < np.inf:
        raise errors.ValueError(f"times must go on beyond the start, which is at {start:g}.")
    return times if len(times) > 1 else np.array([start, *times])


def _freeboard(
    ground: Ground, boundaries: WaterBoundaries, ranges: dict[str, Any], overflow: bool
) -> Any:
    """Check the levels and the rain, add their ranges, and return any freeboard."""
    if boundaries.rain.medians().min() < 0:
        raise errors.ValueError("The rain cannot be negative. Evaporation is not modelled.")
    if np.isinf(crest := boundaries.crest):
        return None
    highest, slack = boundaries.waters[0][0].highest(), 1e-6 * np.ptp(ground.extent[:, -1])
    for level, _ in boundaries.waters:
        if (median := level.medians().max()) > crest + slack:
            raise errors.ValueError(
                f"A water level of {median:g} is above the crest, at {crest:g}, so the ground is "
                "overtopped. Levels are heights on the ground's own datum."
            )
        highest = ufl.max_value(highest, level.highest())
    freeboard = ground.coefficient("crest", crest) - highest
    if not overflow:
        ranges["The freeboard (give overflow=True to hold the level at the crest)"] = (
            freeboard, -slack, np.inf,
        )  # fmt: skip
    return freeboard


def _settling_times(ground: Ground, conductivities: Floats) -> Floats:
    """Steps that grow tenfold, from the fastest drainage of a cell until nothing moves."""
    width, height = np.ptp(ground.bounds(), axis=0)[[0, -1]]
    first = 0.01 * height / conductivities.max()
    last = 1e5 * max(width, height) ** 2 / (height * conductivities.min())
    return np.append(0.0, first * 10.0 ** np.arange(np.log10(last / first) + 1))
