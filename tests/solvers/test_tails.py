"""What happens only in some samples: asymmetry, a load, a lost support."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from scipy import stats
from ufl import ds, dx, grad, inner

import sfem_fenicsx as sfem
from sfem_fenicsx.solvers.batched import choice

from support import WORLD, box, error_of, flow, lagrange, on_ranks, plain_solve, shaken, soil_field

LU = {"ksp_type": "preonly", "pc_type": "lu"}
SAMPLES = 30


def switch(msh, share, name="on"):
    return sfem.RandomVariable(msh, stats.bernoulli(share), name=name)


def plain(s, a, L, inputs, form):
    compiled, found = fem.form(form), []
    for index in range(SAMPLES):
        for item in inputs:
            item.draw(1, index)
        s.h.x.array[:] = plain_solve(a, L, s.bcs)
        found.append(fem.assemble_scalar(compiled))
    return found


@pytest.mark.parametrize("kind", ["discrete", "conditional", "tiny units"])
def test_a_term_that_is_unsymmetric_only_in_the_tail(kind):
    s = flow()
    on = switch(s.msh, 0.2)
    speed = ufl.conditional(s.k > 1.6, 2.0, 0.0) if kind == "conditional" else 2 * on
    a = s.a + speed * s.u.dx(0) * s.v * dx
    a = 1e-15 * a if kind == "tiny units" else a
    problem = sfem.LinearProblem(a, s.L, bcs=s.bcs, u=s.h)
    result = sfem.monte_carlo(problem, {"J": s.h * dx}, samples=SAMPLES, seed=1)
    assert "LU solver" in problem.reason
    assert result["J"].samples == pytest.approx(plain(s, a, s.L, [s.k, on], s.h * dx), rel=1e-9)


def test_cholesky_by_the_users_options_fails_an_unsymmetric_sample():
    s = flow()
    on = switch(s.msh, 0.2)
    a, options = s.a + on * s.u.dx(0) * s.v * dx, LU | {"pc_type": "cholesky"}
    for make in (sfem.LinearProblem, petsc.LinearProblem):
        problem = make(a, s.L, bcs=s.bcs, petsc_options=options, petsc_options_prefix="half_")
        result = sfem.monte_carlo(
            problem, {"on": on}, samples=SAMPLES, seed=1, record_failures=True
        )
        assert result["on"].mean == 0 and "not symmetric" in result.failures.popitem()[1]


@pytest.mark.parametrize("measure", ["whole", "overlapping tags", "quadrature element"])
def test_a_rare_term_keeps_the_forms_own_quadrature(measure):
    s = flow()
    x = ufl.SpatialCoordinate(s.msh)
    rare = ufl.max_value(s.k - 1.6, 0) ** 1.5 * ufl.exp(-200 * (x[0] - 0.47) ** 2)
    wave, first, second, inputs = ufl.sin(40 * x[1]), dx, dx, [s.k]
    if measure == "overlapping tags":
        cells = np.arange(30, dtype=np.int32)
        tagged = dx(subdomain_data=mesh.meshtags(s.msh, 2, cells, 1 + cells % 2))
        first, second = tagged(1), tagged((1, 2))
    if measure == "quadrature element":
        element = basix.ufl.quadrature_element("quadrilateral", degree=1)
        inputs.append(soil_field(fem.functionspace(s.msh, element), "q"))
        wave = wave * inputs[-1]
    L, J = rare * s.v * first + wave * s.v * second, rare * s.h * first + wave * second
    problem = sfem.LinearProblem(s.a, L, bcs=s.bcs, u=s.h)
    result = sfem.monte_carlo(problem, {"J": J}, samples=SAMPLES, seed=1)
    assert problem.path == "tuned"
    assert result["J"].samples == pytest.approx(plain(s, s.a, L, inputs, J), rel=1e-9, abs=1e-13)


SOLVERS = {
    "tuned": None,
    "iterative": None,
    "unsymmetric": None,
    "lu": LU,
    "cg": {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-10, "ksp_max_it": 300},
    "dolfinx": LU,
}


@pytest.mark.parametrize("share", [0.7, 0.3], ids=["held at the medians", "free at the medians"])
@pytest.mark.parametrize("balanced", [False, True])
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_sample_that_loses_its_only_support_fails(solver, balanced, share, monkeypatch):
    monkeypatch.setattr(choice, "MOST_FACTORS", 0 if solver == "iterative" else 2e9)
    s = flow()
    held, x = switch(s.msh, share), ufl.SpatialCoordinate(s.msh)
    a = s.a + held * s.u * s.v * ds
    a = a + s.u.dx(1) * s.v * dx if solver == "unsymmetric" else a
    L = (x[0] - fem.Constant(s.msh, 0.5 * balanced)) * s.v * dx
    make = petsc.LinearProblem if solver == "dolfinx" else sfem.LinearProblem
    problem = make(a, L, u=s.h, petsc_options=SOLVERS[solver], petsc_options_prefix="lost_")
    J, s.bcs = x[0] * s.h * dx, []
    result = sfem.monte_carlo(problem, {"J": J}, samples=SAMPLES, seed=1, record_failures=True)
    lost = [i for i in range(SAMPLES) if held.draw(1, i) or not held.value]
    assert list(result.failures) == lost != []
    for index in sorted(set(range(SAMPLES)) - set(lost))[-3:]:
        held.draw(1, index), s.k.draw(1, index)
        s.h.x.array[:] = plain_solve(a, L, [])
        assert result["J"].samples[index] == pytest.approx(fem.assemble_scalar(fem.form(J)), 1e-7)


def test_a_rotation_that_is_free_in_some_samples():
    msh = box((24, 24))
    V, held = fem.functionspace(msh, ("P", 1, (2,))), switch(msh, 0.7)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    pin = fem.locate_dofs_geometrical(V, lambda x: np.hypot(x[0] - 0.5, x[1] - 0.5) < 1e-9)
    a = inner(ufl.sym(grad(u)), grad(v)) * dx + held * inner(u, v) * ds
    problem = sfem.LinearProblem(a, v[1] * dx, bcs=[fem.dirichletbc(np.zeros(2), pin, V)])
    result = sfem.monte_carlo(problem, {"on": held}, samples=SAMPLES, seed=1, record_failures=True)
    assert problem.path == "tuned" and result["on"].mean == 1 and len(result.failures) > 3


def test_a_weak_support_is_no_failure():
    s = flow()
    spring = sfem.RandomVariable(s.msh, sfem.LogNormal(mean=1e-9, cv=0.3), name="spring")
    for options in (None, LU):
        problem = sfem.LinearProblem(s.a + spring * s.u * s.v * dx, s.v * dx, petsc_options=options)
        result = sfem.monte_carlo(problem, {"J": spring * problem.u * dx}, samples=9, seed=1)
        assert result["J"].samples == pytest.approx(1, rel=1e-4)


def test_a_function_that_shares_a_random_fields_vector():
    s = flow()
    alias = fem.Function(s.k.function_space, s.k.x)
    twin = flow(s.msh, alias)
    found = sfem.monte_carlo(twin.problem, twin.outputs, samples=5, seed=1, inputs=[s.k])
    expected = sfem.monte_carlo(s.problem, s.outputs, samples=5, seed=1)
    assert found["flow"].samples == pytest.approx(expected["flow"].samples, rel=1e-9)


def indefinite_samples():
    msh = box((24, 24, 24), comm=WORLD)
    V = lagrange(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    edge = fem.locate_dofs_geometrical(V, lambda x: (abs(x - 0.5) > 0.499).any(axis=0))
    c = sfem.RandomVariable(msh, sfem.LogNormal(mean=28.0, cv=0.15), name="c")
    a = inner(grad(u), grad(v)) * dx - c * u * v * dx
    problem = sfem.LinearProblem(a, v * dx, bcs=[fem.dirichletbc(0.0, edge, V)])
    result = sfem.monte_carlo(problem, {"c": c}, samples=6, seed=1, record_failures=True)
    return list(result.failures), [i for i in range(6) if c.draw(1, i) or c.value > 3 * np.pi**2]


@pytest.mark.long
def test_two_ranks_count_the_negative_pivots_of_a_large_root():
    failed, indefinite = on_ranks(2, indefinite_samples)[0]
    assert failed == indefinite != []


def test_reduced_integration_on_rectangles_is_sound():
    s = flow()
    a = s.a + s.k * s.u.dx(0) * s.v.dx(0) * dx(degree=1)
    assert sfem.LinearProblem(a, s.L, bcs=s.bcs).path == "tuned"


@pytest.mark.parametrize("kind", ["function", "position", "distorted cells"])
def test_a_form_is_refused_where_ffcx_miscompiles_it_and_the_remedy_works(kind):
    s = flow(shaken(box((6, 5))) if kind == "distorted cells" else None)
    s.h.interpolate(lambda x: 1 + x[0])
    w = {"function": s.h, "position": ufl.SpatialCoordinate(s.msh)[0]}.get(kind, s.k)
    tagged = dx(1, subdomain_data=mesh.meshtags(s.msh, 2, np.arange(30, dtype=np.int32), 1))
    verdicts = set()
    for first, second in [(w**3 * s.v, w**2 * s.v), (w**2 * s.v, w**3 * s.v)]:
        forms = first * dx, second * dx(degree=1)
        mended = forms[0] + second * tagged(degree=1)
        error = error_of(sfem.LinearProblem, s.a, sum(forms), bcs=s.bcs)
        whole, *parts, found = (
            fem.assemble_vector(fem.form(L)).array for L in (sum(forms), *forms, mended)
        )
        verdicts.add(wrong := not np.allclose(whole, sum(parts), rtol=1e-12, atol=0))
        assert ("one-point quadrature rule" in error) == wrong
        assert found == pytest.approx(sum(parts), rel=1e-12)
        assert sfem.LinearProblem(s.a, mended, bcs=s.bcs).path == "tuned"
    assert verdicts == {True, False}
