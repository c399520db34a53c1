"""The consolidation of saturated, linear elastic ground, by Biot's equations.

The displacement u and the excess pore pressure p satisfy

div(σ′(u) − p I) + f = 0                      (equilibrium)
∂(div u + S p)/∂t = div(k ∇p) / γw            (conservation of water)

with p = 0 on the drained boundaries. A time step from (u₀, p₀) solves, for every (v, q),

stiffness(u, v) − ∫ p div v = the work of the loads
stored(u, p) + late · flow(p) = stored(u₀, p₀) − early · flow(p₀)

where stored(u, p) = ∫ (div u + S p) q and flow(p) = ∫ (k / γw) ∇p · ∇q. The weights `late` and
`early` add up to the step's length. The second equation is negated, which makes the matrix
symmetric.
"""

import functools
import math
import numbers
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from sfem_fenicsx.outputs.requests import Derived, History
from sfem_fenicsx.problems.transient import TransientProblem
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.errors import SolveError
from sfem_fenicsx.soil.description.model import ModelDescription, SoilModel
from sfem_fenicsx.soil.grounds.boundary import BoundaryFacets
from sfem_fenicsx.soil.grounds.ground import Ground, checked_ground
from sfem_fenicsx.soil.loads.footings import Footing
from sfem_fenicsx.soil.loads.time_steps import UNDRAINED, Steps, ramp_points
from sfem_fenicsx.soil.materials.conductivity import conductivity_of
from sfem_fenicsx.soil.models.drainage import drained_facets, span_of_drainage
from sfem_fenicsx.soil.models.mesh_error import warn_if_coarse
from sfem_fenicsx.soil.models.skeleton import Skeleton

_OPEN = 1e12
"""The penalty factor: a drained facet's conductance over that of the cell behind it."""


class Consolidation(SoilModel):
    """`Settlement` in time: elastic, saturated ground whose water drains away. Collective.

    The unknowns are the displacement u and the excess pore pressure p, with
    div(σ′ − p I) = 0 and ∂(div u + S p)/∂t = div(k grad p) / γw. The history starts at time zero,
    before any water has drained. A `MeshWarning` says if elements of degree 3 change an output by
    over 7 %.

    Args:
        ground: As for `Settlement`.
        modulus: Young's modulus of the drained soil.
        poisson_ratio: Poisson's ratio of the drained soil.
        conductivity: k, as for `Seepage`.
        footings: As for `Settlement`.
        fill: The pressure of fill on all of the top, footings included. It may be random, or vary
            with x as under an embankment. Without footings, the settlement is then read under its
            heaviest part.
        unit_weight: The buoyant unit weight of fresh soil that consolidates under its own weight.
        ramp: The time over which all loads rise from zero. Or pairs `(time, share of the loads)`,
            between which they vary linearly, as for stages or a preload.
        drained: Where p is zero: `"top"`, `"base"`, `"sides"`, `"footings"`, a tag or Gmsh name, a
            function of x as for DOLFINx's `locate_entities`, or several. The rest is sealed.
        sealed: The parts of the drained boundaries to seal, such as `"footings"`.
        water_weight: γw, the unit weight of water. The default is in kN/m³.
        storage: S, the porosity over the pore fluid's bulk modulus. By default zero.
        time_unit: The unit of all times, measured in the conductivity's time unit: 86,400 for days
            with m/s.
        axisymmetric: In 2D, x is the radius.
        smooth_base: The base is on rollers, as is a plane of symmetry.
        degree: The degree of the displacement's elements, from 1 to 3. The pressure is quadratic
            with degree 3, and otherwise linear.
        tolerance: The largest relative time-stepping error in the consolidation settlement, and in
            the times to 50 % and 90 %.
        span: `(earliest, latest)`: the history covers at least these times. An end that is None, as
            by default, follows from the times at which trial samples consolidate.
        petsc_options: As for `LinearProblem`.

    Attributes:
        problem: The `TransientProblem`. An output that is not a `History` is taken in the final,
            drained state.
        outputs: A `History` of each of `Settlement`'s outputs, and its `"final ..."` value;
            `"immediate settlement"`, the undrained settlement under the last load;
            `"pore pressure"`, the `History` of the mean of p; and `"time to 50 %"` and
            `"time to 90 %"`, when that fraction of the consolidation settlement (final less
            immediate) is first reached.
        times: The times at which a `History` is reported.
        displacement: u, a Function.
        pore_pressure: p, a Function that is positive in compression.
        strain: As for `Settlement`.
        stress: The change of the effective stress σ′, as for `Settlement`.

    Examples:
        Terzaghi's layer is 90 % consolidated at the time 0.848 H² γw / kE, here 8.48 years.

        >>> import sfem_fenicsx as sfem
        >>> from sfem_fenicsx import soil
        >>> layer = soil.Stratum(size=(1.0, 10.0), cells=(1, 20))
        >>> model = soil.Consolidation(
        ...     layer, modulus=9810.0, poisson_ratio=0.0, conductivity=0.01, fill=98.1
        ... )
        >>> found = sfem.evaluate(model.problem, model.outputs)
        >>> print(f"{found['final settlement']:.3f} m, {found['time to 90 %']:.1f} years")
        0.100 m, 8.5 years
    """

    @notices.keeps_warnings
    def __init__(
        self,
        ground: Ground,
        *,
        modulus: Any,
        poisson_ratio: Any,
        conductivity: Any,
        footings: Footing | Sequence[Footing] = (),
        fill: Any = None,
        unit_weight: Any = None,
        ramp: Any = 0.0,
        drained: Any = "top",
        sealed: Any = (),
        water_weight: float = 9.81,
        storage: Any = 0.0,
        time_unit: float = 1.0,
        axisymmetric: bool = False,
        smooth_base: bool = False,
        degree: int = 2,
        tolerance: float = 0.002,
        span: tuple[float | None, float | None] = (None, None),
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        checked_ground(ground)
        check_settings(degree, tolerance, span, water_weight=water_weight, time_unit=time_unit)
        points = ramp_points(ramp)
        subject = "Consolidation of saturated, linear elastic ground, by Biot's equations."
        skeleton = Skeleton(ground, modulus, poisson_ratio, footings, axisymmetric, degree, subject)
        if not skeleton.footings and fill is None and unit_weight is None:
            remedy = notices.remedy_for("a load", "Give footings=, fill= or unit_weight=.")
            raise errors.ValueError(f"Nothing loads the ground. {remedy}")
        msh, weight, dx = ground.mesh, skeleton.weight, skeleton.dx
        cell, dim = msh.basix_cell(), msh.topology.dim
        parts = [
            basix.ufl.element("P", cell, degree, shape=(dim,)),
            basix.ufl.element("P", cell, max(degree - 1, 1)),
        ]
        W = fem.functionspace(msh, basix.ufl.mixed_element(parts))
        (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        state, previous = fem.Function(W), fem.Function(W)
        self.displacement, self.pore_pressure = state.sub(0), state.sub(1)
        self.displacement.name, self.pore_pressure.name = "displacement", "pore pressure"
        loading = skeleton.loaded(self.displacement, v, unit_weight, fill, smooth_base)

        k, ranges = conductivity_of(ground, conductivity)
        K, S = (
            k / ground.coefficient("water_weight", water_weight / time_unit),
            ground.coefficient("storage", storage),
        )
        ranges |= skeleton.ranges | {"The storage": (S, -np.finfo(float).tiny, np.inf)}
        facets = drained_facets(skeleton, drained, sealed)
        earliest, latest = span_of_drainage(skeleton, facets, K, ranges, S)
        steps = Steps(
            points, min(earliest, span[0] or np.inf), max(latest, span[1] or 0), tolerance
        )
        t, dt = (fem.Constant(msh, np.float64(0)) for _ in range(2))
        late, early = steps.weights(t, dt)
        lam, mu = skeleton.lame
        lumped = (1.5 if degree == 1 else 1.0) / (lam + 2 * mu) + S

        def stored(u: Any, p: Any) -> Any:
            consistent = (ufl.tr(skeleton.strain(u)) + S * p) * q
            return consistent if degree == 3 else consistent + lumped * lumping(msh, p, q)

        def flow(p: Any) -> Any:
            return ufl.inner(K * ufl.grad(p), ufl.grad(q))

        a = skeleton.stiffness(u, v)
        a -= (p * ufl.tr(skeleton.strain(v)) + stored(u, p) + late * flow(p)) * weight * dx
        # Drainage is a penalty term, because a Dirichlet condition p = 0 would also hold at time
        # zero, and drain half a cell at once.
        leak = _OPEN * (ufl.tr(K) if K.ufl_shape else K) / ufl.MinCellEdgeLength(msh)
        a -= late * leak * p * q * weight * ground.measures([facets])[0]
        u0, p0 = ufl.split(previous)
        share = steps.share(t)
        L = ufl.Form([x.reconstruct(share * x.integrand()) for x in loading.form.integrals()])
        L += (early * flow(p0) - stored(u0, p0)) * weight * dx
        self.problem = TransientProblem(
            a, L, previous=previous, times=steps.times, step=dt, time=t, bcs=loading.bcs, u=state,
            history_times=steps.shown, petsc_options=petsc_options, ties=loading.ties,
            ranges=ranges,
        )  # fmt: skip
        self.times = steps.shown
        self.strain = skeleton.strain(self.displacement)
        self.stress = skeleton.stress(self.displacement)
        self.outputs = _outputs(loading.outputs, steps, ends_loaded=bool(points[-1, 1]))
        self.outputs["pore pressure"] = History(skeleton.mean(self.pore_pressure))

        def remade(degree: int) -> Consolidation:
            return Consolidation(
                ground, modulus=modulus, poisson_ratio=poisson_ratio, conductivity=conductivity,
                footings=skeleton.footings, fill=fill, unit_weight=unit_weight, ramp=ramp,
                drained=drained, sealed=sealed, water_weight=water_weight, storage=storage,
                time_unit=time_unit, axisymmetric=axisymmetric, smooth_base=smooth_base,
                degree=degree, tolerance=max(tolerance, 0.005),
            )  # fmt: skip

        if degree < 3:
            warn_if_coarse(ground, self, remade, 3, dim + 1)
        description = skeleton.description
        description.solution = self.displacement
        description.add_property("conductivity", conductivity, "conductivity")
        describe_loading(description, skeleton.outline, facets, points, self.outputs)
        description.add_fact(
            "Water",
            "unit weight ",
            (water_weight, "unit weight"),
            "; storage ",
            (storage, "storage"),
        )
        description.left_out = (
            "yield, preconsolidation, creep, and any change of the soil as it compresses"
        )
        description.error_sizes["Time steps"] = size = f"below {100 * tolerance:g} %"
        description.errors["Time steps"] = (
            f"The error is {size} of the consolidation settlement and times."
        )
        self.problem.model_description = description

    def remaining_settlement(self, time: float, name: str = "settlement") -> Derived:
        """The output that is the part of a settlement that comes after a time, such as handover.

        With several footings it is the largest. The history must reach that time: see `span`.
        """
        return remaining(self.outputs, name, time, lambda x: self.outputs[f"final {x}"])


def remaining(
    outputs: Mapping[str, Any], name: str, time: float, final: Callable[[str], Any]
) -> Derived:
    """What remains of a settlement after a time. `final` gives an output's last value by name."""
    names = [x for x in outputs if re.fullmatch(rf"{name} \d+", x)] or [name]
    return Derived(_largest_step, [y for x in names for y in (final(x), outputs[x].at(time))])


def _largest_step(*values: float) -> float:
    return float(np.subtract(values[::2], values[1::2]).max())


def describe_loading(
    description: ModelDescription, outline: BoundaryFacets, drained: Any, ramp: Any,
    outputs: Mapping[str, Any],
) -> None:  # fmt: skip
    """Describe the drained faces, the stages and the outputs' dimensions."""
    description.drawing.add_line("drained", outline.corners[outline.mask(drained)])
    description.add_fact(
        "Drainage", "through the faces that are drawn as drained; the rest is sealed"
    )
    stages = [x for t, share in ramp for x in (f", {100 * share:g} % at ", (t, "time"))]
    description.add_fact("Loading", *(["in stages", *stages] if len(ramp) > 1 else ["all at once"]))
    for word, dimension in (("settlement", "length"), ("time", "time"), ("pressure", "pressure")):
        description.dimensions |= {name: dimension for name in outputs if word in name}


def check_settings(degree: Any, tolerance: Any, span: Any, **scales: Any) -> None:
    """Raise unless the degree, the tolerance, the span and some positive scales are valid."""

    def is_within(x: Any, low: float, high: float) -> bool:
        return isinstance(x, numbers.Real) and low <= float(x) <= high

    if degree not in (1, 2, 3):
        raise errors.ValueError(f"degree must be 1, 2 or 3, but got {degree!r}.")
    if not is_within(tolerance, 1e-6, 0.02):
        raise errors.ValueError(f"tolerance must be from 1e-6 to 0.02, but got {tolerance!r}.")
    for name, value in scales.items():
        if not is_within(value, 1e-100, 1e100):
            raise errors.ValueError(f"{name} must be a positive number, but got {value!r}.")
    is_pair = isinstance(span, Sequence) and len(span) == 2
    if not is_pair or not all(x is None or is_within(x, 1e-100, 1e100) for x in span):
        raise errors.ValueError(
            f"span must be (earliest, latest), each a positive time or None, but got {span!r}."
        )


def lumping(msh: Any, p: Any, q: Any) -> Any:
    """The lumped mass matrix of linear elements, minus their consistent mass matrix.

    With this term, the pressure in a layer does not oscillate for any time step, and equal-order
    elements are stable (Rodrigo, Gaspar, Hu and Zikatanov, 2016, "Stability and monotonicity for
    some discretizations of the Biot's consolidation model").
    """
    J, dim = ufl.Jacobian(msh), msh.topology.dim
    dp, dq = J.T * ufl.grad(p), J.T * ufl.grad(q)
    if not msh.ufl_cell().is_simplex:
        return ufl.inner(dp, dq) / 6
    along_edges = (dim + 1) * ufl.inner(dp, dq) - sum(dp) * sum(dq)
    return along_edges / ((dim + 1) * (dim + 2))


def _outputs(settlements: dict[str, Any], steps: Steps, ends_loaded: bool) -> dict[str, Any]:
    outputs: dict[str, Any] = {name: History(x) for name, x in settlements.items()}
    history = outputs["settlement"]
    outputs["immediate settlement"] = Derived(
        beyond_rounding, [history.at(UNDRAINED), settlements["settlement"]]
    )
    outputs |= {f"final {name}": x for name, x in settlements.items()}
    ends = [outputs["immediate settlement"], settlements["settlement"]]
    for share in (0.5, 0.9) if ends_loaded else ():
        time = history.crossing(Derived(functools.partial(level_between, share), ends), never=-1.0)
        checked = functools.partial(_within_history, steps.shown[1], steps.shown[-1])
        outputs[f"time to {100 * share:.0f} %"] = Derived(checked, [time])
    return outputs


def beyond_rounding(immediate: float, final: float) -> float:
    """The immediate settlement, or zero if it is only rounding error, as in a confined layer."""
    return immediate if abs(immediate) > 1e-10 * abs(final) else 0.0


def level_between(share: float, immediate: float, final: float) -> float:
    """The settlement at a share of the way from the immediate to the final one."""
    if math.isclose(immediate, final, rel_tol=1e-7):
        raise SolveError(
            "the settlement does not change as the water drains, so it has no time to 50 % or "
            "90 %. Check the loads, or leave out those outputs"
        )
    return immediate + share * (final - immediate)


def _within_history(first: float, last: float, time: float) -> float:
    if time < first:
        side, bound = ("after the latest", last) if time < 0 else ("before the earliest", first)
        raise SolveError(
            f"the soil consolidates {side} time of the history, {bound:.3g}. Give the model a "
            "wider span="
        )
    return time
