"""The bounds are what they claim to be, by DOLFINx's assembler and by Clarabel."""

import os

import clarabel
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import sfem_fenicsx as sfem
from sfem_fenicsx import soil
from sfem_fenicsx.problems.limit.conic import interior_point

from slopes import at_vertices, bounds, cho, field, integral, level, slope
from support import box, quick_for, shaken

pytestmark = pytest.mark.filterwarnings("ignore::sfem_fenicsx.MeshWarning")
SAMPLES = int(os.environ.get("SFEM_COLLAPSES", 3))


@pytest.mark.parametrize("kind", ["slope", "footing", "tilting smooth footing"])
def test_the_stresses_are_admissible_and_the_mechanisms_work_balances(kind):
    msh = shaken(box((16, 6), (8.0, 3.0), "triangle"))
    if kind == "slope":
        msh.geometry.x[:, 1] *= np.interp(msh.geometry.x[:, 0], [3, 5], [1.0, 0.4])
    ground, x, n = soil.Ground(msh), ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    c, phi, weight = (
        field(ground, *args, 1.5) for args in [("c", 8, 0.6), ("phi", 20, 0.2), ("w", 19, 0.1)]
    )
    for each in (c, phi, weight):
        each.draw(3)
    base, sides = ground.plane(1, 0.0), np.union1d(ground.plane(0, 0.0), ground.plane(0, 8.0))
    top = np.setdiff1d(mesh.exterior_facet_indices(msh.topology), np.union1d(base, sides))
    middles = mesh.compute_midpoints(msh, 1, top)[:, 0]
    under = top[(middles > 3) & (middles < 5)]
    water = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    water.interpolate(lambda x: 9.81 * np.maximum(2.0 - 0.1 * x[0] - x[1], 1e-6))
    force, tilts = ufl.as_vector([0.1 * weight, -weight]), kind.startswith("tilting")
    strip = {"footing": under, "rough": not tilts, "eccentricity": 0.2 * tilts, "rotates": tilts}
    problem = sfem.LimitProblem(
        msh, cohesion=c, friction_angle=phi, force=force, held=(np.union1d(base, sides), base),
        pore_pressure=water, ponded=True, surcharges=[(top, 4.0)], gap=None, tolerance=1e-4,
        tension=True,
        **({} if kind == "slope" else strip),
    )  # fmt: skip
    problem.solve()
    low, high = problem.lower.x.array[0], problem.upper.x.array[0]
    free, loaded, rollers = ground.measures([np.setdiff1d(top, under), under, sides])
    free += loaded if kind == "slope" else free(99)

    width = integral(1.0 * loaded)
    arm = x[0] - integral(x[0] * loaded) / width

    def reduced(F):
        angle = ufl.atan(ufl.tan(phi * np.pi / 180) / (F if kind == "slope" else 1.0))
        return c / (F if kind == "slope" else 1.0) * ufl.cos(angle), ufl.sin(angle)

    s, (cohesion, sine) = problem.stress, reduced(fem.Constant(msh, low))
    radius = ufl.sqrt(((s[0, 0] - s[1, 1]) / 2) ** 2 + s[0, 1] ** 2)
    excess = at_vertices(msh, radius - cohesion + ufl.tr(s) / 2 * sine)
    assert -0.01 < excess.max() < 1e-3
    down, traction = ufl.as_vector([0.0, -abs(n[1])]), s * n
    for residual, measure in [
        (ufl.div(s) - ufl.grad(water) + force, ufl.dx),
        (ufl.jump(s, n), ufl.dS),
        (traction - 4.0 * down, free),
        (traction[1], rollers),
    ]:
        assert integral(ufl.inner(residual, residual) * measure) < 1e-2**2
    if kind != "slope":
        parts = [
            traction[0],
            traction[1] + low,
            (traction[1] * (arm - 0.2)) if tilts else 0 * x[0] + traction[0],
        ]
        assert [integral(part * loaded) for part in parts] == pytest.approx([0] * 3, abs=1e-4 * low)

    u, (cohesion, sine) = problem.velocity, reduced(fem.Constant(msh, high))
    e = ufl.sym(ufl.grad(u))
    shear = ufl.sqrt((e[0, 0] - e[1, 1]) ** 2 + 4 * e[0, 1] ** 2)
    assert at_vertices(msh, ufl.tr(e) - sine * shear).min() > -1e-3 * at_vertices(msh, shear).max()
    dissipation = integral(cohesion / sine * ufl.tr(e) * ufl.dx(degree=1))
    work = integral(ufl.dot(force - ufl.grad(water), u) * ufl.dx + 4.0 * ufl.dot(down, u) * free)
    if kind != "slope":
        work -= high * integral(u[1] * (1 + 12 * 0.2 * tilts * arm / width**2) * loaded)
    if kind == "footing":  # Its rough underside may slip, which takes some of the work too.
        assert dissipation < integral(problem.dissipation * ufl.dx) < work < 1.1 * dissipation
    else:
        assert integral(problem.dissipation * ufl.dx) == pytest.approx(dissipation, rel=2e-3)
        # Where the soil parts from a tilting footing, it moves farther than the load does.
        assert -2e-3 < work / dissipation - 1 < (0.01 if tilts else 2e-3)
    assert low < high


def study(kind):
    if kind in ("footing", "sand footing"):
        ground, footing = level(cell_size=1.0, rotates=True)
        c = field(ground, "c", 20.0, 1.0, (3.0, 1.0)) if kind == "footing" else 0.0
        phi = field(ground, "phi", 10.0 if kind == "footing" else 32.0, 0.1, (3.0, 1.0))
        return soil.BearingCapacity(
            ground, footing=footing, cohesion=c, friction_angle=phi, unit_weight=18.0, gap=0.3
        )
    ground = slope(run=15, cell_size=3.5)
    c = 0.0 if kind == "sand" else field(ground, "c", 50.0 if kind == "clay" else 10.0, 1.0)
    phi = 0.0 if kind == "clay" else field(ground, "phi", 28.0, 0.2)
    gap = None if kind == "sand" else 0.1  # On small pieces of sand, Clarabel stops short.
    water = {"water_table": -6.0, "ponded": False} if kind == "wet" else {}
    return soil.Stability(
        ground, cohesion=c, friction_angle=phi, unit_weight=20.0, gap=gap, **water
    )


@pytest.mark.filterwarnings("ignore:The mechanism reaches a side")
@pytest.mark.parametrize(
    "kind",
    quick_for(["wet", "footing"], ["clay", "silt", "wet", "sand", "footing", "sand footing"]),
)
def test_each_bound_is_clarabels(kind, monkeypatch):
    model = study(kind)
    own = sfem.monte_carlo(model.problem, model.outputs, samples=SAMPLES, seed=1)
    stalls = sum(bound.stalls for bound in model.problem._analysis.bounds)
    monkeypatch.setattr(interior_point, "MOST_ITERATIONS", 1)
    peer = sfem.monte_carlo(model.problem, model.outputs, samples=SAMPLES, seed=1)
    assert sum(b.stalls for b in model.problem._analysis.bounds) == stalls + 2 * SAMPLES
    errors = [np.abs(own[name].samples / peer[name].samples - 1).max() for name in model.outputs]
    print(f"{kind}: off by {max(errors):.1e}; {stalls} of {2 * SAMPLES} stalled")
    assert max(errors) < 2e-3 and stalls <= SAMPLES / 200


def test_a_sample_fails_only_if_clarabel_stalls_too(monkeypatch):
    model, impatient = study("footing"), clarabel.DefaultSettings()
    impatient.max_iter = 2
    monkeypatch.setattr(interior_point, "MOST_ITERATIONS", 1)
    monkeypatch.setattr(clarabel, "DefaultSettings", lambda: impatient)
    with pytest.raises(sfem.SolveError, match="so has Clarabel"):
        bounds(model)


def test_a_sample_does_not_depend_on_its_neighbours():
    model = cho(slope(cell_size=4.0))
    inputs, rng = model.problem.inputs(), np.random.default_rng(0)
    xi = rng.normal(size=(21, inputs[0].source.dimension))
    values = {source: source.values(xi) for source, _ in inputs}
    solver = model.problem.batch_solver(inputs)

    def solved(rows):
        u, failures = solver.solve({s: x[rows] for s, x in values.items()}, len(rows))
        return np.concatenate(u.mT)[: len(rows)], failures

    whole, _ = solved(np.arange(21))
    values[inputs[0].source][3] = -1.0
    values[inputs[0].source][4] *= 1e6
    some, failures = solved(rows := np.array([20, 3, 4, 7, 0]))
    assert list(failures) == [1] and np.array_equal(some[[0, 3, 4]], whole[rows[[0, 3, 4]]])


@settings(max_examples=6, phases=[Phase.generate])
@given(
    run=st.floats(0, 30),
    c=st.floats(1, 100),
    phi=st.just(0.0) | st.floats(5, 55),
    length=st.sampled_from([1e-3, 1.0, 1e3]),
    force=st.sampled_from([1e-3, 1.0, 1e6]),
)
@pytest.mark.filterwarnings("ignore:The mechanism reaches a side")
def test_the_bounds_are_in_order_and_free_of_units(run, c, phi, length, force):
    def found(length, force):
        ground = slope(*np.multiply([10, run, 10, 10, 5], length), cell_size=4 * length)
        soils = {"cohesion": c * force / length**2, "unit_weight": 20 * force / length**3}
        return bounds(soil.Stability(ground, friction_angle=phi, gap=0.2, **soils))

    (low, high), (other_low, other_high) = found(1.0, 1.0), found(length, force)
    assert 0 < max(low, other_low) < min(high, other_high)
    assert [other_low, other_high] == pytest.approx([low, high], rel=0.01)
