"""Transient problems against a plain DOLFINx loop, on both paths."""

from types import SimpleNamespace

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from scipy import stats
from ufl import dx, grad, inner

import sfem_fenicsx as sfem
from sfem_fenicsx.linalg.cholesky import EnsembleCholesky
from sfem_fenicsx.solvers.batched.reduced import ReducedSystem

from support import SELF, WORLD, box, dg0, interval, on_ranks, soil_field

TIMES = np.append(np.linspace(0.1, 0.4, 4), [0.6, 0.8])
LU = {"ksp_type": "preonly", "pc_type": "lu"}


def variable(msh, name):
    return sfem.RandomVariable(msh, sfem.LogNormal(mean=1.0, cv=0.3), name=name)


def heat(kind, comm=SELF, times=TIMES):
    msh = box((5, 4), shape="triangle", comm=comm)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    old, g, dt, t = fem.Function(V), fem.Function(V), fem.Constant(msh, 0.0), fem.Constant(msh, 0.0)
    old.interpolate(lambda x: 1 + x[0] * x[1])
    k, r, level = soil_field(dg0(msh)), variable(msh, "r"), fem.Constant(msh, 0.0)
    capacity = soil_field(dg0(msh), name="c") if kind == "capacity" else 1.0
    theta, source, options = 0.5 if kind == "capacity" else 1.0, 0.0, {}
    if kind == "ageing":
        k, source = k * (1 + t), r * ufl.sin(5 * t) * x[0]
    if kind == "nonlinear":
        k, source = k * (1 + old**2), ufl.cos(t * x[0])
    a = capacity * u * v * dx + theta * dt * k * inner(grad(u), grad(v)) * dx
    L = ((capacity * old + dt * source) * v - (1 - theta) * dt * k * inner(grad(old), grad(v))) * dx
    sides = [fem.locate_dofs_geometrical(V, lambda x, at=at: np.isclose(x[0], at)) for at in (0, 1)]
    bcs = [fem.dirichletbc(r if kind == "capacity" else 0.5, sides[0], V)]
    if kind == "ageing":
        bcs.append(fem.dirichletbc(t, sides[1], V))
    if kind == "boundary":
        bcs = [fem.dirichletbc(level, sides[0], V), fem.dirichletbc(g, sides[1])]
        options = {"updates": {level: r * ufl.exp(-t), g: r * t * x[1]}, "initial": r * x[0] + t}
    first = old.x.array.copy()
    problem = sfem.TransientProblem(
        a, L, previous=old, times=times, step=dt, time=t, bcs=bcs, **options
    )
    T = problem.u
    scalars = {
        "heat": T * dx,
        "point": sfem.PointValue(old, (0.5, 0.4)),
        "flux": sfem.PointValue(k * grad(T)[0], (0.5, 0.4)) if kind != "ageing" else T**2 * dx,
    }
    outputs = {name: sfem.History(x) for name, x in scalars.items()} | {"last": old * dx}
    return SimpleNamespace(**locals())


def plain_loop(s):
    """The heat at each time, for the values that the inputs hold."""
    step = petsc.LinearProblem(s.a, s.L, bcs=s.bcs, petsc_options=LU, petsc_options_prefix="loop")
    s.old.x.array[:], r = s.first, float(s.r.value)
    if s.options:
        s.old.interpolate(lambda x: r * x[0] + TIMES[0])
    found, heat = [], fem.form(s.old * dx)
    for k, time in enumerate(TIMES):
        if k:
            s.dt.value, s.t.value, s.level.value = time - TIMES[k - 1], time, r * np.exp(-time)
            s.g.interpolate(lambda x, time=time: r * time * x[1])
            s.old.x.array[:] = step.solve().x.array
        found.append(fem.assemble_scalar(heat))
    return found


def samples_of(kind, comm=None):
    s = heat(kind, WORLD if comm is None else comm)
    result = sfem.monte_carlo(s.problem, s.outputs, samples=11, seed=1)
    return np.column_stack([x.samples for x in result.values()])


@pytest.mark.parametrize("kind", ["plain", "capacity", "ageing", "boundary", "nonlinear"])
def test_a_sample_is_a_plain_loop(kind):
    s = heat(kind)
    assert ("kernels" in s.problem.reason) == (kind == "nonlinear") and s.problem.path == "tuned"
    result = sfem.monte_carlo(s.problem, s.outputs, samples=11, seed=1)
    assert np.array_equal(s.old.x.array, s.first)
    assert result["last"].samples == pytest.approx(result["heat"].samples[:, -1], rel=1e-12)
    for index in (2, 10):  # The second replay finds the first one's last state in `previous`.
        for name, value in result.replay(index).items():
            assert value == pytest.approx(result[name].samples[index], rel=1e-9, abs=1e-12)
    assert result["heat"].samples[10] == pytest.approx(plain_loop(s), rel=1e-9)


@pytest.mark.parametrize("kind", ["plain", "capacity"])
def test_long_runs_of_equal_steps(kind):
    s = heat(kind, times=np.cumsum(np.repeat([0.0, 0.01, 0.03, 0.01], [1, 9, 3, 4])))
    result = sfem.monte_carlo(s.problem, s.outputs, samples=9, seed=1)
    for name, value in result.replay(8).items():
        assert value == pytest.approx(result[name].samples[8], rel=1e-11)


def test_an_explicit_scheme_couples_more_than_its_matrix():
    msh = box((6, 5), shape="triangle")
    V, k = dg0(msh), soil_field(dg0(msh))
    u, v, old = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    L = old * v * dx - 0.005 * ufl.jump(old) * ufl.jump(v) * ufl.dS
    problem = sfem.TransientProblem(
        (1 + k) * u * v * dx, L, previous=old, times=np.arange(9), initial=k
    )
    result = sfem.monte_carlo(problem, {"u": sfem.History(old**2 * dx)}, samples=2, seed=1)
    assert problem.path == "tuned"
    assert result.replay(1)["u"] == pytest.approx(result["u"].samples[1], rel=1e-11)


def test_a_distributed_mesh_gives_the_same():
    for found in on_ranks(2, samples_of, "boundary"):
        assert found == pytest.approx(samples_of("boundary", SELF), rel=1e-9, abs=1e-10)


@pytest.mark.parametrize(("most", "expected"), [(9, 3), (2, 5), (1, 7)])
def test_a_packet_is_factorised_once_for_each_step_size(most, expected, monkeypatch):
    times = 7.3 + np.cumsum([0, 0.1, 0.1, 0.2, 0.1, 0.3, 0.2, 0.3, 0.1])
    s, calls, factorise = heat("capacity", times=times), [], EnsembleCholesky.factor_and_solve
    monkeypatch.setattr(
        EnsembleCholesky, "factor_and_solve", lambda *x: calls.append(1) or factorise(*x)
    )
    monkeypatch.setattr(ReducedSystem, "most_slots", lambda _: most)
    result = sfem.monte_carlo(s.problem, s.outputs, samples=4, seed=1)
    assert len(calls) == expected
    assert result.replay(3)["heat"] == pytest.approx(result["heat"].samples[3], rel=1e-11)


def test_outputs_that_use_the_time_and_states_that_the_user_writes():
    s = heat("plain")
    outputs = {"timed": sfem.History(s.t * s.T * dx), "heat": s.outputs["heat"]}
    result = sfem.monte_carlo(s.problem, outputs, samples=2, seed=1)
    assert result["timed"].samples == pytest.approx(TIMES * result["heat"].samples)
    once = s.problem.solve().x.array.copy()
    sfem.monte_carlo(s.problem, outputs, samples=2, seed=1)
    assert np.array_equal(s.problem.solve().x.array, once)
    s.old.x.array[:] = 0.5
    assert sfem.monte_carlo(s.problem, s.outputs, samples=2, seed=1)["heat"].mean == pytest.approx(
        [0.5] * 6
    )


def rates(comm=WORLD):
    s = heat("plain", comm)
    rate = (s.T - s.old) / s.dt
    outputs = {"amount": sfem.History(s.T * dx), "rate": sfem.History(rate * dx)}
    outputs |= {"field": rate, "compiled": fem.form(rate * dx), "old alone": s.old * dx}
    outputs["parts"] = sfem.Derived(np.subtract, [s.T * dx, s.old * dx])
    found = sfem.monte_carlo(s.problem, outputs, samples=3, seed=1)
    field = comm.allreduce(fem.assemble_scalar(fem.form(found["field"].mean * dx)))
    samples = {name: x.samples for name, x in found.items() if name != "field"}
    return samples, field, np.diff(s.problem.times)


@pytest.mark.parametrize("ranks", [1, 2])
def test_an_output_that_spans_a_step_sees_the_state_before_it(ranks):
    found, field, steps = rates(SELF) if ranks == 1 else on_ranks(2, rates)[1]
    expected = np.diff(found["amount"]) / steps
    assert found["rate"][:, 1:] == pytest.approx(expected) and not found["rate"][:, 0].any()
    assert found["compiled"] == pytest.approx(expected[:, -1])
    assert found["parts"] == pytest.approx(expected[:, -1] * steps[-1])
    assert field == pytest.approx(expected[:, -1].mean())
    assert found["old alone"] == pytest.approx(found["amount"][:, -1])


def test_checkpoints_know_the_times_and_the_first_state(tmp_path):
    def run(s, samples):
        return sfem.monte_carlo(
            s.problem, s.outputs, samples=samples, seed=1, checkpoint=tmp_path / s.kind
        )

    for kind in ("plain", "boundary"):
        run(s := heat(kind), 3).replay(1)
        assert run(s, 11)["heat"].samples == pytest.approx(samples_of(kind, SELF)[:, :6], rel=1e-12)
    with pytest.raises(ValueError, match="the times"):
        run(heat("plain", times=TIMES + 1), 12)
    (s := heat("plain")).old.x.array[:] = 2.0
    with pytest.raises(ValueError, match="the first state"):
        run(s, 12)


def decay(cells=2, steps=200):
    """du/dt = −r u from u = 1, by the trapezoidal rule."""
    msh = interval(cells)
    V, r, dt = fem.functionspace(msh, ("Lagrange", 1)), variable(msh, "r"), fem.Constant(msh, 0.0)
    u, v, old = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    a, L = (1 + dt * r / 2) * u * v * dx, (1 - dt * r / 2) * old * v * dx
    problem = sfem.TransientProblem(
        a, L, previous=old, u=old, times=np.linspace(0, 4, steps + 1), step=dt, initial=1.0
    )
    return problem, sfem.History(old * dx), r


def test_peaks_and_crossings_and_the_studies_of_them():
    problem, history, r = decay()
    half = history.crossing(0.5)
    outputs = {
        "r": r,
        "half": half,
        "peak": history.peak(),
        "never": history.crossing(2.0, never=9.0),
    }
    result = sfem.monte_carlo(
        problem, outputs | {"twice": sfem.Derived(lambda t: 2 * t, [half])}, samples=9, seed=1
    )
    assert result["half"].samples == pytest.approx(np.log(2) / result["r"].samples, rel=3e-4)
    assert [result[name].mean for name in ("peak", "never", "twice")] == pytest.approx(
        [1, 9, 2 * result["half"].mean]
    )
    with pytest.raises(sfem.SampleError, match="has not reached 2"):
        sfem.monte_carlo(problem, {"t": history.crossing(2.0)}, samples=2, seed=1)
    exact = stats.lognorm(np.log(1.09) ** 0.5, scale=1.09**-0.5).cdf(np.log(2) / 1.6)
    assert sfem.first_order_reliability(
        problem, half, above=1.6, check=False
    ).probability == pytest.approx(exact, rel=0.01)
    found = sfem.subset_simulation(problem, half, above=1.6, samples=300, seed=1, check=False)
    assert abs(found.probability / exact - 1) < 3 * found.cv
    assert sfem.sobol_indices(problem, half, samples=64, seed=1).total["r"] == pytest.approx(
        1, abs=0.3
    )


@pytest.mark.parametrize("blocked", [False, True])
def test_a_mixed_oscillator(blocked):
    msh, element = interval(2), basix.ufl.element("Lagrange", "interval", 1)
    r, dt, times = variable(msh, "r"), fem.Constant(msh, 0.0), np.linspace(0, 1, 41)
    if blocked:
        spaces = [fem.functionspace(msh, element) for _ in range(2)]
        W, old, initial = (
            ufl.MixedFunctionSpace(*spaces),
            [fem.Function(V) for V in spaces],
            [r, None],
        )
    else:
        W = fem.functionspace(msh, basix.ufl.mixed_element([element] * 2))
        old, initial = fem.Function(W), ufl.as_vector([r, 0])
    (x, y), (v, w), (x0, y0) = ufl.TrialFunctions(W), ufl.TestFunctions(W), old
    a = (x * v - dt / 2 * y * v + y * w + dt / 2 * x * w) * dx
    L = ((x0 + dt / 2 * y0) * v + (y0 - dt / 2 * x0) * w) * dx
    forms = map(ufl.extract_blocks, (a, L)) if blocked else (a, L)
    problem = sfem.TransientProblem(*forms, previous=old, times=times, step=dt, initial=initial)
    found = sfem.evaluate(problem, {"x": sfem.History(problem.u[0] * dx)}, at={"r": 2.0})
    assert found["x"] == pytest.approx(2 * np.cos(times), abs=2e-4)


def test_bad_input():
    s = heat("plain")
    sound = {"previous": s.old, "times": TIMES, "step": s.dt}
    for change, message in [
        ({"times": [1.0]}, "two or more"),
        ({"times": [0, 2, 1]}, "increase"),
        ({"times": range(10**9)}, "more than"),
        ({"step": None}, "differ in length"),
        ({"step": 0.1}, "scalar Constant"),
        ({"step": s.t}, "do not use the Constant"),
        ({"previous": s.g}, "do not use previous"),
        ({"previous": s.k}, "space of the solution"),
        ({"initial": lambda x: x[0]}, "SpatialCoordinate"),
        ({"updates": {s.level: s.x[0]}}, "vary in space"),
    ]:
        with pytest.raises(sfem.Error, match=message):
            sfem.TransientProblem(s.a, s.L, **sound | change)
    with pytest.raises(TypeError, match="no times"):
        sfem.evaluate(lambda: None, {"heat": s.outputs["heat"]})
    with pytest.raises(ValueError, match="needs a scalar"):
        sfem.evaluate(s.problem, {"T": sfem.History(s.T)})
