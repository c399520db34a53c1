"""Nonlinear problems against DOLFINx's own solver, closed forms and finite differences."""

import functools

import basix.ufl
import nonlinear_cases as cases
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy import optimize
from ufl import dx, grad, inner

import sfem_fenicsx as sfem
from sfem_fenicsx.solvers.batched.newton import LaneNewton
from sfem_fenicsx.solvers.petsc.snes import SnesNewton

from support import SELF, WORLD, box, dg0, held, interval, lagrange, on_ranks, soil_field

CASES = {
    "diffusion": (cases.diffusion, "LU"),
    "p-Laplacian": (cases.p_laplacian, "Cholesky"),
    "Neo-Hookean": (cases.neo_hookean, "Cholesky"),
    "Navier-Stokes": (cases.navier_stokes, "LU"),
    "in blocks": (functools.partial(cases.navier_stokes, blocks=True), "LU"),
}


def problem_of(case, **keywords):
    return sfem.NonlinearProblem(case.F, case.u, bcs=case.bcs, **keywords)


@pytest.fixture
def without_snes(monkeypatch):
    monkeypatch.setattr(SnesNewton, "solve", lambda *_: pytest.fail("A sample needed SNES."))


@pytest.mark.parametrize("name", CASES)
def test_each_sample_is_dolfinxs(name, without_snes):
    case, factors = CASES[name][0](), CASES[name][1]
    problem = problem_of(case)
    found = cases.solutions(problem, case.u, 11)
    assert problem.path == "tuned" and factors in problem.reason
    assert not cases.values_of(case.u).any()
    plain = cases.dolfinx_problem(case)
    for index, solution in enumerate(found):
        cases.draw(case.F, 1, index)
        plain.solve()
        assert plain.solver.getConvergedReason() > 0
        assert solution == pytest.approx(cases.values_of(case.u), abs=2e-9 * np.ptp(solution))


@pytest.mark.parametrize("options", [None, {"snes_atol": 1e-8}])
@pytest.mark.parametrize(("scale", "unit"), [(1e-9, 1.0), (1e-9, 1e-9), (1e12, 1e-6), (1e-15, 1e6)])
def test_the_units_do_not_matter(scale, unit, options):
    plain, scaled = cases.diffusion(), cases.diffusion(scale=scale, unit=unit)
    expected = cases.solutions(problem_of(plain), plain.u, 4)
    found = cases.solutions(problem_of(scaled, petsc_options=options), scaled.u, 4)
    assert found / unit == pytest.approx(expected, abs=2e-9)


def test_a_sample_does_not_depend_on_its_neighbours():
    case = cases.p_laplacian(cv=3.0)
    problem, outputs = problem_of(case), {"u": sfem.PointValue(case.u, (0.4, 0.5))}
    result = sfem.monte_carlo(problem, outputs, samples=13, seed=1)
    for index, value in enumerate(result["u"].samples):
        case.k.draw(1, index)
        assert sfem.evaluate(problem, outputs)["u"] == pytest.approx(value, rel=1e-14)


def bratu_study(comm):
    case = cases.bratu(comm)
    outputs = {"u": sfem.PointValue(case.u, (0.5,)), "k": case.k}
    result = sfem.monte_carlo(problem_of(case), outputs, samples=24, seed=2, record_failures=True)
    loads = [case.k.draw(2, index) or float(case.k.value) for index in range(24)]
    return result["u"].samples, dict(result.failures), np.array(loads)


@pytest.mark.parametrize("ranks", [1, 2])
def test_only_the_samples_without_a_solution_fail(ranks):
    found, failures, loads = bratu_study(SELF) if ranks == 1 else on_ranks(2, on_world, "bratu")[1]
    assert set(failures) == set(np.flatnonzero(loads > 3.5138)) and 2 < len(failures) < 12
    assert all("finds no solution" in reason for reason in failures.values())
    angles = [
        optimize.brentq(lambda a, k=k: a - np.sqrt(2 * k) * np.cosh(a / 4), 0, 4.79)
        for k in loads[loads < 3.5138]
    ]
    assert found[np.isfinite(found)] == pytest.approx(
        2 * np.log(np.cosh(np.divide(angles, 4))), rel=1e-4
    )


def studied(name, comm):
    case = CASES[name][0](comm)
    w = case.w[1] if hasattr(case, "w") else case.u[0] if case.u.ufl_shape else case.u
    problem, output = problem_of(case), case.k * w**2 * dx
    samples = sfem.monte_carlo(problem, {"J": output}, samples=3, seed=1)["J"].samples
    return samples, sfem.gradient(problem, output)[1]["k"]


def on_world(name):
    return bratu_study(WORLD) if name == "bratu" else {x: studied(x, WORLD) for x in CASES}


def test_a_distributed_mesh_gives_the_same_samples_and_gradients():
    for name, (samples, slopes) in on_ranks(2, on_world, "all")[1].items():
        expected = studied(name, SELF)
        assert samples == pytest.approx(expected[0], rel=2e-8), name
        assert slopes == pytest.approx(expected[1], abs=1e-7 * abs(slopes).max()), name


@pytest.mark.parametrize("name", CASES)
def test_the_gradient_is_that_of_finite_differences(name):
    case = CASES[name][0]()
    w = case.w[1] if hasattr(case, "w") else case.u[0] if case.u.ufl_shape else case.u
    problem, output = problem_of(case), case.k * w**2 * dx
    slopes, direction = sfem.gradient(problem, output)[1]["k"], np.cos(np.arange(case.k.dimension))
    ends = [
        sfem.evaluate(problem, {"J": output}, at={"k": case.k.values(h * direction)})["J"]
        for h in (1e-3, -1e-3)
    ]
    assert slopes @ direction == pytest.approx((ends[0] - ends[1]) / 2e-3, rel=1e-4)


def test_continuation_and_then_snes_take_over(monkeypatch):
    case = cases.diffusion()
    expected, solve, calls = cases.solutions(problem_of(case), case.u, 4), LaneNewton.solve, []

    def hindered(self, packet, active, most, shift=None):
        calls.append(most)
        if packet.is_single or most < limit:
            return solve(self, packet, active, most, shift)
        return dict.fromkeys(np.flatnonzero(active).tolist(), "hindered")

    monkeypatch.setattr(LaneNewton, "solve", hindered)
    for limit, attempts in ((100, 2), (0, 10)):
        calls.clear()
        assert cases.solutions(problem_of(case), case.u, 4) == pytest.approx(expected, abs=3e-9)
        assert calls.count(25) % attempts == 0 < calls.count(25), limit


def bar(cells=8):
    V = lagrange(interval(cells))
    return V, fem.Function(V), ufl.TestFunction(V), soil_field(dg0(V.mesh))


def test_a_stiff_contact_that_opens_is_not_taken_for_convergence():
    V, u, v, k = bar()
    u.x.array[:] = -1.0
    F = (k * u.dx(0) * v.dx(0) - v + 1e11 * ufl.min_value(u, 0) * v) * dx
    found = sfem.NonlinearProblem(F, u, bcs=[held(V, 0.0, 0.0)]).solve()
    assert found.x.array.max() == pytest.approx(0.5 / k.x.array[0], rel=1e-8)


@pytest.mark.parametrize("options", [None, {}])
def test_a_field_that_vanishes_converges(options):
    """Under gravity alone a fluid is at rest, and its velocity is rounding error."""
    case = cases.navier_stokes()
    case.inflow.x.array[:] = 0.0
    F = case.F + ufl.dot(case.force + ufl.as_vector([9.81, 0]), case.v) * dx
    problem = sfem.NonlinearProblem(F, case.u, bcs=case.bcs, petsc_options=options)
    outputs = {"p": case.p * dx, "w": inner(case.w, case.w) * dx}
    result = sfem.monte_carlo(problem, outputs, samples=8, seed=1)
    assert result["p"].samples == pytest.approx(9.81 / 2) and result["w"].samples.max() < 1e-24


@pytest.mark.parametrize("options", [None, {}])
def test_ties_random_boundary_values_and_an_approximate_jacobian(options):
    case = cases.diffusion()
    top = sfem.RandomVariable(case.msh, sfem.Normal(mean=1.0, std=0.2), name="top")
    dofs = fem.locate_dofs_geometrical(case.V, lambda x: x[0] > 0.999)
    shapes = np.column_stack([np.ones(len(dofs)), case.V.tabulate_dof_coordinates()[dofs, 1]])
    J = case.k * (1 + 4 * case.u**2) * inner(grad(ufl.TrialFunction(case.V)), grad(case.v)) * dx
    bcs, ties = [held(case.V, top, 0.0)], [(dofs, shapes)]
    problem = sfem.NonlinearProblem(case.F, case.u, bcs=bcs, ties=ties, J=J, petsc_options=options)
    for index, solution in enumerate(cases.solutions(problem, case.u, 3)):
        cases.draw([case.F, top], 1, index)
        case.u.x.array[:] = solution
        residual = fem.assemble_vector(fem.form(case.F)).array
        assert solution[bcs[0].dof_indices()[0]] == pytest.approx(float(top.value), rel=1e-15)
        assert np.linalg.lstsq(shapes, solution[dofs])[1] < 1e-25
        assert abs(shapes.T @ residual[dofs]).max() < 1e-7
        assert abs(np.delete(residual, [*dofs, *bcs[0].dof_indices()[0]])).max() < 1e-7
    output = case.u**2 * dx
    case.k.realize(np.zeros(case.k.dimension))
    ends = [sfem.evaluate(problem, {"J": output}, at={"top": x})["J"] for x in (1.001, 0.999)]
    slope = sfem.gradient(problem, output)[1]["top"]
    assert slope == pytest.approx(0.2 * (ends[0] - ends[1]) / 2e-3, rel=1e-4)


def test_a_range_of_the_solution_fails_its_samples():
    case = cases.p_laplacian()
    largest = cases.solutions(problem_of(case), case.u, 12).max(axis=1)
    problem = problem_of(case, ranges={"u": (case.u, -1, np.median(largest))})
    result = sfem.monte_carlo(problem, {"u": case.u * dx}, samples=12, seed=1, record_failures=True)
    assert set(dict(result.failures)) == set(np.flatnonzero(largest > np.median(largest)))


def test_a_missing_support_is_named():
    V, u, v, k = bar()
    F = (k * (1 + u**2) * u.dx(0) * v.dx(0) - (ufl.SpatialCoordinate(V.mesh)[0] - 0.5) * v) * dx
    with pytest.raises(sfem.SampleError, match=r"supports|Dirichlet"):
        sfem.monte_carlo(sfem.NonlinearProblem(F, u), {"u": u * dx}, samples=8, seed=1)


def test_a_pressure_without_a_level_is_named():
    case = cases.navier_stokes()
    case.inflow.x.array[:] = 0.0
    walls = mesh.exterior_facet_indices(case.msh.topology)
    dofs = fem.locate_dofs_topological((case.W.sub(0), case.V), 1, walls)
    case.bcs = [fem.dirichletbc(case.inflow, dofs, case.W.sub(0))]
    with pytest.raises(sfem.SampleError, match=r"supports|Dirichlet"):
        sfem.monte_carlo(problem_of(case), {"p": case.p * dx}, samples=8, seed=1)


def test_bad_arguments_are_refused():
    V, u, v, k = bar()
    other = fem.Function(fem.functionspace(V.mesh, basix.ufl.element("P", "interval", 2)))
    for F, unknown, message in [
        (ufl.TrialFunction(V) * v * dx, u, "no trial function"),
        (fem.form(u * v * dx), u, "uncompiled"),
        (u**2 * dx, u, "ufl.derivative"),
        (k * v * dx, u, "does not depend on u"),
        (other * v * dx, other, "space of F's test function"),
        (u * v * dx, k, "ordinary Function"),
    ]:
        with pytest.raises(sfem.Error, match=message):
            sfem.NonlinearProblem(F, unknown)


def test_form_takes_few_solves():
    case = cases.p_laplacian(cv=0.3)
    output = sfem.PointValue(case.u, (0.5, 0.5))
    level = 1.2 * sfem.evaluate(problem_of(case), {"u": output})["u"]
    found = sfem.first_order_reliability(problem_of(case), output, above=level, check=False)
    assert found.solves < 40 and 2 < found.index < 4


def bar_of(element, cells=4):
    V = fem.functionspace(interval(cells), element)
    k = sfem.RandomVariable(V.mesh, sfem.LogNormal(mean=1.0, cv=0.3), name="k")
    return fem.Function(V), fem.Function(V), ufl.TestFunction(V), k, fem.Constant(V.mesh, 1.0)


def test_each_component_converges_in_its_own_size():
    u, _, v, k, size = bar_of(("P", 1, (2,)))
    size.value = 1e-9
    y = u[1] / size
    F = ((u[0] - 1) * v[0] + size * (y + y**3 - 10 * k) * v[1]) * ufl.dx
    result = sfem.monte_carlo(
        sfem.NonlinearProblem(F, u), {"y": y * ufl.dx, "k": k}, samples=16, seed=1
    )
    y, k = result["y"].samples, result["k"].samples
    assert y + y**3 == pytest.approx(10 * k, rel=1e-7)


def test_a_field_that_starts_at_zero_does_not_halve_an_easy_step():
    z, old, v, k, dt = bar_of(("P", 1, (2,)))
    F = ((z[0] - old[0] - dt * k) * v[0] + (z[1] - old[1] - dt * z[0] ** 2) * v[1]) * ufl.dx
    problem = sfem.TimeStepping(sfem.NonlinearProblem(F, z), previous=old, times=[0, 1], step=dt)
    result = sfem.monte_carlo(problem, {"b": z[1] * ufl.dx, "k": k}, samples=3, seed=1)
    assert result["b"].samples == pytest.approx(result["k"].samples ** 2)


def test_a_step_does_not_jump_over_a_pole_to_another_root():
    u, old, v, k, dt = bar_of(("P", 1), 10)
    F = ((u - old + dt * k * u / (0.02 + u)) * v + dt * 0.01 * u.dx(0) * v.dx(0)) * ufl.dx
    problem = sfem.TimeStepping(
        sfem.NonlinearProblem(F, u), previous=old, times=np.linspace(0, 2, 21), step=dt, initial=1.0
    )
    assert (
        sfem.monte_carlo(problem, {"u": u * ufl.dx}, samples=40, seed=1)["u"].samples.min() > -1e-8
    )


def test_a_chain_in_the_wrong_order_is_refused():
    u, w, v, k, _ = bar_of(("P", 1))
    first = sfem.NonlinearProblem((u - k) * v * ufl.dx, u)
    second = sfem.NonlinearProblem((w - u) * v * ufl.dx, w)
    with pytest.raises(ValueError, match="later link"):
        sfem.monte_carlo(sfem.Chain(second, first), {"w": w * ufl.dx}, samples=2, seed=1)


def test_samples_start_from_the_guess_if_the_jacobian_is_singular_at_the_medians():
    u, _, v, _, _ = bar_of(("P", 1), 6)
    V, u.x.array[:] = u.function_space, u.function_space.tabulate_dof_coordinates()[:, 0]
    f = sfem.RandomVariable(V.mesh, sfem.Normal(mean=0, std=1), name="f")
    F = u.dx(0) ** 3 * v.dx(0) * ufl.dx - f * v * ufl.ds
    problem = sfem.NonlinearProblem(F, u, bcs=[held(V, 0.0, 0.0)])
    result = sfem.monte_carlo(problem, {"slope": u.dx(0) * ufl.dx, "f": f}, samples=6, seed=1)
    assert result["slope"].samples == pytest.approx(np.cbrt(result["f"].samples))


def test_rounding_never_chooses_between_two_roots():
    """A heated plate radiates q = k T⁴. At T = 0 the Jacobian is singular. −T is a root too."""
    V = lagrange(box((4, 4)))
    T, v, k = fem.Function(V), ufl.TestFunction(V), soil_field(dg0(V.mesh), cv=0.2)
    F = (50 * k * ufl.inner(ufl.grad(T), ufl.grad(v)) - 1e4 * v) * ufl.dx + 5e-8 * T**4 * v * ufl.ds
    problem, outputs = sfem.NonlinearProblem(F, T), {"T": T / 4 * ufl.ds}
    with pytest.raises(sfem.SampleError, match="first guess"):
        sfem.monte_carlo(problem, outputs, samples=4, seed=1)
    T.x.array[:] = 300.0
    found = sfem.monte_carlo(problem, outputs, samples=10, seed=1)["T"].samples
    assert found == pytest.approx((1e4 / 2e-7) ** 0.25, rel=1e-3)


def test_an_output_of_a_function_that_nothing_solves_is_warned_of():
    V = lagrange(interval(4))
    mine, v, k = fem.Function(V, name="mine"), ufl.TestFunction(V), soil_field(dg0(V.mesh))
    problem = sfem.LinearProblem(ufl.TrialFunction(V) * v * ufl.dx, k * v * ufl.dx)
    with pytest.warns(UserWarning, match="'mine', which is zero"):
        sfem.monte_carlo(problem, {"y": (k - mine) * ufl.dx}, samples=4, seed=1)
