"""Every path gives the answers of a plain DOLFINx solve."""

import warnings
from types import SimpleNamespace

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from ufl import dS, ds, dx, grad, inner

import sfem_fenicsx as sfem
from sfem_fenicsx import soil
from sfem_fenicsx.solvers.batched import choice
from sfem_fenicsx.solvers.petsc import general

from support import (
    WORLD,
    box,
    dg0,
    flow,
    held,
    interval,
    lagrange,
    on_ranks,
    plain_solve,
    scattered,
    shaken,
    soil_field,
)


def assert_solves_plainly(a, L, bcs, inputs, path, tolerance=1e-9, samples=11, **keywords):
    problem = sfem.LinearProblem(a, L, bcs=bcs, **keywords)
    assert problem.path == path, problem.reason
    assert problem.reason.startswith(f"{path} path, because") and problem.reason in repr(problem)
    seen = []
    outputs = {"u": problem.u, "seen": lambda: seen.append(problem.u.x.array.copy()) or 0}
    sfem.monte_carlo(problem, outputs, samples=samples, seed=3)
    for index in (0, samples - 1):
        for item in inputs:
            item.draw(3, index)
        expected = plain_solve(a, L, bcs)
        for found in (seen[index], problem.solve().x.array):
            assert np.abs(found - expected).max() <= tolerance * np.abs(expected).max()
    return problem


@pytest.fixture
def p():
    msh = shaken(box((5, 4), shape="triangle"))
    V, Q = lagrange(msh), dg0(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k, c = soil_field(Q, cv=3.0), soil_field(Q, name="c")
    load = sfem.RandomVariable(msh, stats.gumbel_r(2.0), name="load")
    x, laplace = ufl.SpatialCoordinate(msh), inner(grad(u), grad(v))
    bcs, L = [held(V, 0.5, 0.0)], v * dx
    return SimpleNamespace(**locals())


TUNED = {
    "a field": lambda p: p.k * p.laplace * dx,
    "a sum of terms": lambda p: (p.k + 2) * p.laplace * dx + p.c * p.u * p.v * ds,
    "a product with a variable": lambda p: p.k * p.load**2 * (1 + p.x[0]) * p.laplace * dx,
    "a cellwise expression": lambda p: ufl.exp(-p.k) / (1 + p.c) * p.laplace * dx,
    "a tensor": lambda p: (
        inner(ufl.as_matrix([[p.k + 1, 0.1 * p.c], [0.1 * p.c, 1 + p.c]]) * grad(p.u), grad(p.v))
        * dx
    ),
    "a choice of fields": lambda p: ufl.conditional(p.x[0] < 0.5, p.k, p.c) * p.laplace * dx,
    "interior facets": lambda p: (
        p.laplace * dx + ufl.avg(p.k) * inner(ufl.jump(grad(p.u)), ufl.jump(grad(p.v))) * dS
    ),
}
NOT_TABULATED = {
    "not symmetric": lambda p: p.k * p.laplace * dx + p.u.dx(0) * p.v * dx,
    "not positive definite": lambda p: p.c * p.laplace * dx - 40 * p.u * p.v * dx,
    "neither linear": lambda p: ufl.exp(p.c * p.x[0]) * p.laplace * dx,
}


@pytest.mark.parametrize("name", TUNED)
def test_tuned_forms(p, name):
    assert_solves_plainly(TUNED[name](p), p.L, p.bcs, [p.k, p.c, p.load], "tuned")


@pytest.mark.parametrize("why", NOT_TABULATED)
def test_other_forms_take_the_lane_kernels(p, why):
    reason = assert_solves_plainly(NOT_TABULATED[why](p), p.L, p.bcs, [p.k, p.c], "tuned").reason
    assert "SIMD kernels" in reason and ("Cholesky" in reason) == (why == "neither linear")


def test_petsc_options_give_petsc(p):
    options = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-12}
    a = p.k * p.laplace * dx
    assert_solves_plainly(a, p.L, p.bcs, [p.k], "general", 1e-7, petsc_options=options)


@pytest.mark.parametrize("kind", ["P1", "P2", "DG1", "quadrature"])
def test_fields_of_point_values(p, kind):
    points = basix.ufl.quadrature_element("triangle", degree=2)
    element = {"P1": ("P", 1), "P2": ("P", 2), "DG1": ("DG", 1), "quadrature": points}[kind]
    k = soil_field(fem.functionspace(p.msh, element))
    assert_solves_plainly(k * p.laplace * dx(degree=2), p.L, p.bcs, [k], "tuned")


def test_random_loads_and_boundary_values(p):
    g = soil_field(p.V, name="g")
    bcs = [held(p.V, g, 0.0), held(p.V, p.load, 1.0), held(p.V, 2.0, 0.0, axis=1)]
    L = p.c * p.load * p.v * dx + p.x[1] * p.v * ds
    assert_solves_plainly(p.k * p.laplace * dx, L, bcs, [p.k, p.c, p.load, g], "tuned")
    fixed = assert_solves_plainly(p.laplace * dx, L, bcs, [p.c, p.load, g], "tuned")
    assert "factorised once" in fixed.reason


def test_lame_constants_from_two_fields():
    msh = shaken(box((3, 2, 2)))
    V = fem.functionspace(msh, ("P", 1, (3,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    E = soil_field(dg0(msh))
    nu = sfem.RandomField(
        dg0(msh), sfem.Exponential(length=0.5), stats.uniform(0.1, 0.3), name="nu"
    )
    lam, mu = E * nu / ((1 + nu) * (1 - 2 * nu)), E / (2 * (1 + nu))
    a = (lam * ufl.div(u) * ufl.div(v) + 2 * mu * inner(ufl.sym(grad(u)), grad(v))) * dx
    bcs = [held(V, fem.Constant(msh, [0.1, 0.0, -0.2]), 0.0)]
    assert_solves_plainly(a, v[2] * dx, bcs, [E, nu], "tuned")


def test_a_saddle_point_problem():
    msh = box((4, 4), shape="triangle")
    parts = [basix.ufl.element("RT", "triangle", 1), basix.ufl.element("DG", "triangle", 0)]
    W, k = fem.functionspace(msh, basix.ufl.mixed_element(parts)), soil_field(dg0(msh))
    (q, h), (r, w) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (inner(q, r) / k - h * ufl.div(r) - ufl.div(q) * w) * dx
    problem = assert_solves_plainly(a, -w * dx, [], [k], "tuned")
    result = sfem.monte_carlo(
        problem, {"q": problem.u.sub(0), "h": problem.u.sub(1)}, samples=3, seed=1
    )
    outflow = fem.assemble_scalar(fem.form(inner(result["q"].mean, ufl.FacetNormal(msh)) * ds))
    assert outflow == pytest.approx(1.0) and result["h"].mean.x.array.min() > 0


@settings(max_examples=8)
@given(st.integers(4, 300), st.integers(0, 99), st.sampled_from([1, 2]))
def test_random_meshes_with_layers_a_million_times_apart(points, seed, degree):
    msh = scattered(points, seed)
    k, layers = soil_field(dg0(msh), cv=3.0, average=False), fem.Function(dg0(msh))
    layers.interpolate(lambda x: np.where(x[1] > 0.5, 1.0, 1e-6))
    s = flow(msh, k * layers, degree)
    assert_solves_plainly(s.a, s.L, s.bcs, [k], "tuned")


@pytest.mark.parametrize("options", [None, {"ksp_type": "preonly", "pc_type": "lu"}])
def test_changes_between_runs_are_honoured(p, options):
    scale, weight, level = fem.Constant(p.msh, 1.0), fem.Function(p.Q), fem.Constant(p.msh, 0.0)
    weight.x.array[:] = 1.0
    a, L = scale * weight * p.k * p.laplace * dx, weight * p.v * dx
    bcs = [held(p.V, level, 0.0)]
    problem = sfem.LinearProblem(a, L, bcs=bcs, petsc_options=options)
    outputs = {"u": problem.u, "total": scale * problem.u * dx}
    for array in ([0.0], scale.value, weight.x.array[:9], level.value, p.msh.geometry.x[:, 1]):
        array += np.float64(0.7)
        result = sfem.monte_carlo(problem, outputs, samples=1, seed=1)
        p.k.draw(1)
        problem.u.x.array[:] = plain_solve(a, L, bcs)
        assert result["u"].mean.x.array == pytest.approx(problem.u.x.array, rel=1e-9)
        total = fem.assemble_scalar(fem.form(outputs["total"]))
        assert result["total"].mean == pytest.approx(total, rel=1e-9)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_random_point_load_between_nodes(degree):
    msh = interval(4)
    V, load = lagrange(msh, degree), sfem.RandomVariable(msh, stats.weibull_min(2.0), name="P")
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    L = load * sfem.dirac_delta(V, [0.3]) * v * dx
    problem = sfem.LinearProblem(u.dx(0) * v.dx(0) * dx, L, bcs=[held(V, 0.0, 0.0)])
    outputs = {"tip": sfem.PointValue(problem.u, [1.0]), "load": load}
    result = sfem.monte_carlo(problem, outputs, samples=2000, seed=1)
    assert result["tip"].samples == pytest.approx(0.3 * result["load"].samples)
    assert stats.kstest(result["load"].samples, stats.weibull_min(2.0).cdf).pvalue > 1e-3


def test_tagged_measures(p):
    left = mesh.locate_entities(p.msh, 2, lambda x: x[0] < 0.7)
    part = ufl.Measure("dx", p.msh, subdomain_data=mesh.meshtags(p.msh, 2, left, 1))
    a = p.k * p.laplace * part(1) + p.c * p.laplace * part
    assert_solves_plainly(a, p.v * part(1), p.bcs, [p.k, p.c], "tuned")


@pytest.mark.parametrize("cv", [0.5, 3.0])
@pytest.mark.parametrize("contrast", [1.0, 1e-6])
def test_the_iterative_solver(monkeypatch, cv, contrast):
    monkeypatch.setattr(choice, "MOST_FACTORS", 0)
    msh = box((12, 12, 8))
    k, layers = soil_field(dg0(msh), cv=cv), fem.Function(dg0(msh))
    layers.interpolate(lambda x: 1e-9 * np.where(abs(x[0] - 0.5) > 0.25, 1.0, contrast))
    s = flow(msh, k * layers)
    problem = assert_solves_plainly(s.a, s.L, s.bcs, [k], "tuned", 1e-7, samples=19)
    assert "conjugate gradients" in problem.reason


def test_large_factors_take_four_lanes(monkeypatch):
    monkeypatch.setattr(choice, "MOST_WIDE_FACTORS", 0)
    s = flow(box((12, 12)))
    problem = assert_solves_plainly(s.a, s.L, s.bcs, [s.k], "tuned", samples=19)
    assert "4 samples at once" in problem.reason


def large_problems():
    warnings.simplefilter("ignore", sfem.MeshWarning)
    general.ITERATIVE_FROM[3], found = 100, []
    stratum = soil.Stratum((8, 8, 4), (8, 8, 4), comm=WORLD)
    E = soil_field(stratum.space, length=2.0)
    footing = soil.Footing(centre=(4, 4), width=2, load=1.0)
    for options in (None, {"ksp_type": "preonly", "pc_type": "lu"}):
        model = soil.Settlement(
            stratum, modulus=E, poisson_ratio=0.3, footings=footing, petsc_options=options
        )
        result = sfem.monte_carlo(model.problem, model.outputs, samples=3, seed=1)
        found += [model.problem.reason, result["settlement"].samples]
    s = flow(k=E)
    wave = sfem.LinearProblem(s.a - 3 * s.u * s.v * dx, s.L, bcs=s.bcs)
    return *found, wave.reason


@pytest.mark.long
def test_a_large_distributed_problem_gets_multigrid_unless_it_is_indefinite():
    reason, samples, _, direct, indefinite = on_ranks(2, large_problems)[0]
    assert "cg and gamg" in reason and "cholesky by mumps" in indefinite
    assert samples == pytest.approx(direct, rel=1e-7)


@pytest.mark.parametrize(
    ("datum", "contrast"), [(0.0, 1.0), (1000.0, 1.0), (0.0, 1e-6), (100.0, 1e-6)]
)
def test_an_energy_keeps_its_digits_far_above_the_datum(datum, contrast):
    msh = box((20, 20))
    k, barrier = soil_field(dg0(msh)), fem.Function(dg0(msh))
    barrier.interpolate(lambda x: np.where(abs(x[0] - 0.5) < 0.1, contrast, 1.0))
    s = flow(msh, k * barrier)
    k.draw(1)
    s.problem.solve()
    exact = fem.assemble_scalar(fem.form(s.rate))
    for bc in s.bcs:
        bc.g.value[...] += datum
    outputs = {"flow": s.rate, "larger": sfem.Derived(max, [0.5 * s.rate, s.rate])}
    for found in sfem.monte_carlo(s.problem, outputs, samples=1, seed=1).values():
        assert found.mean == pytest.approx(exact, rel=1e-9, abs=0)


@pytest.mark.parametrize("rotates", [False, True])
def test_outputs_that_read_few_dofs_keep_few_panels_and_their_bits(rotates):
    ground = soil.Stratum((12, 6), (24, 12))
    footing = soil.Footing(load=1.0, centre=4.0, width=4.0, rotates=rotates)
    with warnings.catch_warnings(action="ignore", category=sfem.MeshWarning):
        model = soil.Settlement(
            ground, modulus=soil_field(ground.space), poisson_ratio=0.3, footings=footing
        )
    u = model.displacement
    few = model.outputs | {
        "edge": sfem.PointValue(u[1], (2.5, 0.0)),
        "line": sfem.Profile(u[0], (9.0, 0.0), (9.0, -1.0), points=3),
    }
    for name, output in few.items():
        alone = sfem.monte_carlo(model.problem, {name: output}, samples=9, seed=1)
        solver = model.problem._tuned_path.reduced._solver
        assert solver._fronts.panel_start[-1] < 0.6 * solver.symbolic.factor_size
        whole = sfem.monte_carlo(model.problem, {name: output, "u": u}, samples=9, seed=1)
        assert np.array_equal(alone[name].samples, whole[name].samples)
    assert whole["u"].mean.x.array == pytest.approx(
        np.mean([whole.replay(k)["u"].x.array for k in range(9)], axis=0), abs=1e-10
    )


def stokes(weight, closed):
    msh = box((4, 3), shape="triangle")
    velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    W = fem.functionspace(
        msh, basix.ufl.mixed_element([velocity, basix.ufl.element("Lagrange", "triangle", 1)])
    )
    (u, p), (v, q), k = ufl.TrialFunctions(W), ufl.TestFunctions(W), soil_field(dg0(msh), cv=2.0)
    a = (k * inner(grad(u), grad(v)) - p * ufl.div(v) + weight * ufl.div(u) * q) * dx
    walls = mesh.locate_entities_boundary(msh, 1, lambda x: closed | (x[1] < 0.99))
    parts = [W.sub(0).sub(axis) for axis in range(2)]
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, walls), V) for V in parts]
    x = ufl.SpatialCoordinate(msh)
    return a, (x[0] * v[1] + (x[0] - 0.5) * q) * dx, bcs, [k]


@pytest.mark.parametrize("weight", [-1.0, 1.0, 250.0])
def test_a_zero_block_with_any_factor_on_its_equation(weight):
    assert "LDL" in assert_solves_plainly(*stokes(weight, False), "tuned").reason


def test_a_pressure_without_a_level_is_refused():
    a, L, bcs, _ = stokes(-1.0, True)
    with pytest.raises(sfem.SolveError, match="singular"):
        sfem.monte_carlo(sfem.LinearProblem(a, L, bcs=bcs), {"one": lambda: 1}, samples=2, seed=1)
