"""Nonlinear steps, internal variables and chains, against plain DOLFINx loops."""

from types import SimpleNamespace

import nonlinear_cases as cases
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dot, dx, grad, inner

import sfem_fenicsx as sfem
from sfem_fenicsx.solvers.petsc.operators import Operator
from sfem_fenicsx.studies.engine.gradients import AdjointGradient

from support import SELF, WORLD, dg0, held, interval, lagrange, on_ranks, plain_solve, soil_field


def plasticity(comm=SELF):
    c = cases.von_mises(comm)
    one = sfem.NonlinearProblem(c.F, c.u, bcs=c.bcs)
    c.problem = sfem.TimeStepping(
        one, previous=c.old, times=c.times, state=c.state, time=c.t, updates=c.updates
    )
    force = sfem.History(c.stress[0, 0] * c.dx)
    c.outputs = {"plastic": c.p * c.dx, "peak": force.peak(), "later": force.at(2.1)}
    return c


def test_plasticity_is_that_of_a_dolfinx_loop():
    c = plasticity()
    outputs = {**c.outputs, "force": sfem.History(c.stress[0, 0] * c.dx), "p": c.p}
    result = sfem.monte_carlo(c.problem, outputs, samples=9, seed=1)
    assert "Cholesky" in c.problem.reason
    plain, force = cases.dolfinx_problem(c), fem.form(c.stress[0, 0] * c.dx)
    points = c.p.function_space.element.interpolation_points
    updates = {x: fem.Expression(new, points) for x, new in c.state.items()}
    for index in (0, 8):
        c.k.draw(1, index)
        for part in (c.u, *c.state):
            part.x.array[:] = 0.0
        forces = [0.0]
        for t in c.times[1:]:
            c.pull.value = [0.02 * np.sin(t), 0.004 * t]
            plain.solve()
            new = {x: e.eval(c.msh, np.arange(24, dtype=np.int32)) for x, e in updates.items()}
            for x, values in new.items():
                x.x.array[:] = values.ravel()
            forces.append(fem.assemble_scalar(force))
        assert result["force"].samples[index] == pytest.approx(forces, abs=1e-8)
        plastic = fem.assemble_scalar(fem.form(c.p * c.dx))
        assert result["plastic"].samples[index] == pytest.approx(plastic, rel=1e-8)
        assert plastic > 0.01 and min(forces) < -0.5


def decay(comm=SELF, **keywords):
    """u′ = −k u by backward Euler, whose step has no solution where k dt > 1."""
    V = dg0(interval(4, comm=comm))
    u, old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    dt, t = fem.Constant(V.mesh, 0.0), fem.Constant(V.mesh, 0.0)
    k = sfem.RandomVariable(V.mesh, sfem.LogNormal(mean=2.0, cv=1.0), name="k")
    one = sfem.NonlinearProblem((u - old + dt * k * u + 1e-100 * ufl.sqrt(1 - k * dt)) * v * dx, u)
    spent = fem.Function(V)
    problem = sfem.TimeStepping(
        one, previous=old, times=[0, 1, 2], initial=1.0, step=dt, time=t,
        state={spent: spent + dt * k * u}, **keywords,
    )  # fmt: skip
    return SimpleNamespace(**locals())


def halved(comm):
    c = decay(comm)
    rate = sfem.History((c.u - c.old) / c.dt * dx)
    outputs = {"k": c.k, "u": c.u * dx, "spent": c.spent * dx, "rate": rate, "old": c.old * dx}
    outputs |= {"before": (c.spent + c.old - c.u) * dx, "t": sfem.History(c.t)}
    result = sfem.monte_carlo(c.problem, outputs, samples=12, seed=1)
    return {name: output.samples for name, output in result.items()}


def chain(comm=SELF, is_timed=False):
    """A flow that carries a solute, which then swells a bar."""
    c = cases.diffusion(comm)
    s, v = ufl.TrialFunction(c.V), c.v
    velocity = -c.k * grad(c.u)
    inflow = c.inflow = sfem.RandomVariable(c.msh, sfem.Normal(mean=1.0, std=0.1), name="inflow")
    c.a, c.L = (
        (0.2 * inner(grad(s), grad(v)) + dot(velocity, grad(s)) * v + s * v) * dx,
        c.u * v * dx,
    )
    c.inlet, c.flow = [held(c.V, inflow, 0.0)], sfem.NonlinearProblem(c.F, c.u, bcs=c.bcs)
    if is_timed:
        old, dt = fem.Function(c.V), fem.Constant(c.msh, 0.0)
        c.transport = sfem.TransientProblem(
            s * v * dx + dt * c.a, old * v * dx, previous=old, times=[0, 0.1, 0.3, 0.6], step=dt,
            bcs=c.inlet, initial=0.1 * c.u,
        )  # fmt: skip
    else:
        c.transport = sfem.LinearProblem(c.a, c.L, bcs=c.inlet)
    c.b, c.M = inner(grad(s), grad(v)) * c.transport.u**2 * dx + s * v * dx, c.transport.u * v * dx
    c.ends = [held(c.V, c.transport.u, 1.0)]
    c.swelling = sfem.LinearProblem(c.b, c.M, bcs=c.ends)
    c.problem = sfem.Chain(c.flow, c.transport, c.swelling)
    c.outputs = {"all": c.swelling.u * c.transport.u * c.u * dx}
    if is_timed:
        mass = sfem.History(sfem.Derived(np.hypot, [c.transport.u * dx, c.k * c.transport.u * dx]))
        c.outputs["half"] = mass.crossing(sfem.Derived(lambda x: 0.7 * x, [mass.at(0.6)]))
        c.outputs["rate"] = sfem.History((c.transport.u - old) / dt * dx).at(0.2)
    return c


def staggered(comm=SELF):
    """Two coupled fields that are solved in turn in each step, under a random, growing load."""
    c = cases.diffusion(comm)
    s, v, (dt, t) = ufl.TrialFunction(c.V), c.v, (fem.Constant(c.msh, 0.0) for _ in range(2))
    old, heat, load = fem.Function(c.V), fem.Function(c.V), fem.Function(c.V)
    pull = fem.Constant(c.msh, [0.0, 0.0])
    rate = sfem.RandomVariable(c.msh, sfem.LogNormal(mean=1.0, cv=0.2), name="rate")
    F = dt * c.F + (c.u - old - dt * (heat + load)) * v * dx + dt * dot(pull, grad(v)) * dx
    second = sfem.LinearProblem(
        (s * v + dt * inner(grad(s), grad(v))) * dx, (heat + dt * c.u**2) * v * dx
    )
    both = sfem.Chain(sfem.NonlinearProblem(F, c.u, bcs=c.bcs), second)
    updates = {load: 0.5 * load + t * c.k, pull: ufl.as_vector([rate * t, rate**2])}
    c.problem = sfem.TimeStepping(
        both, previous=[old, heat], times=[0, 0.1, 0.3], step=dt, time=t, updates=updates
    )
    c.outputs = {"heat": second.u * c.u * load * dx}
    return c


def halving(comm=SELF):
    c = decay(comm)
    c.outputs = {"u": c.u * dx, "spent": c.spent * dx}
    return c


STUDIES = {
    "plasticity": plasticity,
    "chain": chain,
    "chain in time": lambda comm=SELF: chain(comm, is_timed=True),
    "staggered": staggered,
    "halving": halving,
}


def studied(name, comm):
    c = STUDIES[name](comm)
    result = sfem.monte_carlo(c.problem, c.outputs, samples=3, seed=1)
    slopes = [
        np.concatenate(list(sfem.gradient(c.problem, x)[1].values())) for x in c.outputs.values()
    ]
    return np.array([x.samples for x in result.values()]), np.array(slopes), c.problem.path


def on_world():
    return {name: studied(name, WORLD) for name in STUDIES}, halved(WORLD)


@pytest.fixture(scope="module")
def distributed():
    return on_ranks(2, on_world)[1]


@pytest.mark.parametrize("ranks", [1, 2])
def test_each_sample_halves_its_own_steps(ranks, request):
    found = halved(SELF) if ranks == 1 else request.getfixturevalue("distributed")[1]
    k = found["k"]
    parts = 2 ** np.ceil(np.log2(np.maximum(k, 1)))
    u = (1 + k / parts) ** (-2 * parts)
    assert len(set(parts)) > 2
    assert found["u"] == pytest.approx(u, rel=1e-12) and found["old"] == pytest.approx(u, rel=1e-12)
    assert found["spent"] == pytest.approx(1 - u) and found["before"] == pytest.approx(1 - u)
    assert found["rate"] == pytest.approx(np.transpose([0 * k, -k * u**0.5, -k * u]))
    assert (found["t"] == [0, 1, 2]).all()


def test_a_distributed_mesh_gives_the_same_samples_and_gradients(distributed):
    for name, (samples, slopes, path) in distributed[0].items():
        expected = studied(name, SELF)
        assert (path, expected[2]) == ("general", "tuned"), name
        assert samples == pytest.approx(expected[0], rel=1e-7), name
        assert slopes == pytest.approx(expected[1], abs=1e-6 * abs(slopes).max()), name


@pytest.mark.parametrize("name", STUDIES)
def test_the_adjoint_gives_the_gradient_of_finite_differences(name, monkeypatch):
    c = STUDIES[name]()
    for output in c.outputs.values():
        with monkeypatch.context() as patch:
            patch.setattr(AdjointGradient, "of", lambda *_: None)
            patch.setattr("sfem_fenicsx.studies.engine.response._STEP", 1e-4)
            expected = sfem.gradient(c.problem, output)[1]
        with monkeypatch.context() as patch:
            patch.setattr("sfem_fenicsx.studies.engine.response._MOST_DIFFERENCES", 0.5)
            found = sfem.gradient(c.problem, output)[1]
        for key, slopes in expected.items():
            assert found[key] == pytest.approx(slopes, abs=2e-4 * abs(slopes).max() + 1e-9), key


def test_a_chain_is_that_of_three_plain_solves():
    c = chain()
    found, plain = cases.solutions(c.problem, c.swelling.u, 9), cases.dolfinx_problem(c)
    for index, solution in enumerate(found):
        cases.draw([c.k, c.inflow], 1, index)
        plain.solve()
        c.transport.u.x.array[:] = plain_solve(c.a, c.L, c.inlet)
        assert solution == pytest.approx(plain_solve(c.b, c.M, c.ends), abs=1e-8)


def test_any_problem_can_be_a_link():
    c = chain()
    mixed = sfem.Chain(cases.dolfinx_problem(c), c.transport, lambda: c.swelling.solve())
    outputs = {"all": c.outputs["all"]}
    found, expected = (sfem.monte_carlo(x, outputs, samples=4, seed=1) for x in (mixed, c.problem))
    assert found["all"].samples == pytest.approx(expected["all"].samples, rel=1e-7)
    assert "link 1" in mixed.reason


def test_a_checkpoint_extends_and_knows_its_links(tmp_path):
    path = tmp_path / "chain.sfem"
    for samples in (8, 16):
        c = chain(is_timed=True)
        found = sfem.monte_carlo(c.problem, c.outputs, samples=samples, seed=1, checkpoint=path)
    expected = sfem.monte_carlo(c.problem, c.outputs, samples=16, seed=1)
    assert (found["half"].samples == expected["half"].samples).all()
    c.size.value = 2.0
    with pytest.raises(ValueError, match="of link 1"):
        sfem.monte_carlo(c.problem, c.outputs, samples=24, seed=1, checkpoint=path)


def test_a_failure_names_its_link_and_its_time():
    c = cases.bratu()
    t = fem.Constant(c.msh, 0.0)
    F = c.F - 2 * t * ufl.exp(c.u) * c.v * dx
    one = sfem.NonlinearProblem(F, c.u, bcs=c.bcs)
    loading = sfem.TimeStepping(one, previous=None, times=[0, 0.01, 9], time=t)
    first = sfem.LinearProblem(ufl.TrialFunction(c.V) * c.v * dx, c.v * dx)
    with pytest.raises(sfem.SolveError, match="in link 2, in the step to the time 9, Newton's"):
        sfem.evaluate(sfem.Chain(first, loading), {"u": c.u * dx})


def test_mistakes_are_refused():
    c, d = chain(is_timed=True), decay()
    other, k = fem.Function(d.V), soil_field(lagrange(d.V.mesh))
    for call, message in [
        (lambda: sfem.Chain(), "needs its problems"),
        (lambda: sfem.Chain(c.flow, c.flow), "write the same Function"),
        (lambda: sfem.evaluate(c.problem, {"h": sfem.History(c.swelling.u * dx)}), "its times"),
        (lambda: sfem.TimeStepping(c.transport, previous=None, times=[0, 1]), "times of its own"),
        (lambda: sfem.TimeStepping(d.one, previous=other, times=[0, 1]), "do not use previous"),
        (lambda: sfem.TimeStepping(d.one, previous=d.u, times=[0, 1]), "two roles"),
        (lambda: sfem.TimeStepping(d.one, previous=k, times=[0, 1]), "ordinary Function"),
        (lambda: sfem.TimeStepping(d.one, previous=d.old, times=[0, 1], state=[other]), "dict"),
        (lambda: sfem.TimeStepping(d.one, previous=d.old, times=[0, 1], state={d.old: 0}), "roles"),
        (
            lambda: sfem.TimeStepping(d.one, previous=d.old, times=[0, 1], initial={other: 1}),
            "only",
        ),
    ]:
        with pytest.raises(sfem.Error, match=message):
            call()


def test_dolfinxs_own_problem_steps_outside_a_study():
    V = dg0(interval(4))
    u, old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    one = cases.dolfinx_problem(SimpleNamespace(F=(2 * u - old) * v * dx, u=u, bcs=[]))
    sfem.TimeStepping(one, previous=old, times=[0, 1, 2], initial=8.0).solve()
    assert u.x.array == pytest.approx(2.0)


def test_a_matrix_that_switches_in_time_is_assembled_once_for_each_side(monkeypatch):
    msh = interval(4)
    V, t = lagrange(msh), fem.Constant(msh, 0.0)
    u, v, old = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    a = (1 + ufl.conditional(t > 4.5, 1.0, 0.25)) * u * v * ufl.dx
    problem = sfem.TransientProblem(
        a, old * v * ufl.dx, previous=old, times=np.arange(11.0), time=t, initial=1.0
    )
    calls, assemble = [], Operator.assemble
    monkeypatch.setattr(Operator, "assemble", lambda self: calls.append(assemble(self)))
    assert problem.solve().x.array == pytest.approx(1.25**-4 * 2.0**-6, rel=1e-12)
    assert len(calls) <= 4


def linear_decay(times, rate_at):
    """∂u/∂t = −rate u by backward Euler, from u = 1."""
    V = lagrange(interval(2))
    u, v, old = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    t, dt = fem.Constant(V.mesh, 0.0), fem.Constant(V.mesh, 0.0)
    a, clock = (1 + dt * rate_at(t)) * u * v * dx, {"step": dt, "time": t}
    problem = sfem.TransientProblem(
        a, old * v * dx, previous=old, times=times, initial=1.0, **clock
    )
    return problem, t


def test_a_switch_on_a_step_s_end_reaches_the_matrix():
    """FFCx prints 1/6 a little too large, so the rate acts in 25 steps, and exactly in 26."""
    problem, _ = linear_decay(
        np.linspace(0, 1, 31), lambda t: ufl.conditional(ufl.ge(t, 1 / 6), 3.0, 0.0)
    )
    assert 1.1**-26.01 < problem.solve().x.array[0] < 1.1**-24.99


def test_a_link_cannot_read_the_clock_of_a_later_one():
    later, t = linear_decay([0, 1, 2], lambda t: t)
    u, v = ufl.TrialFunction(V := later.u.function_space), ufl.TestFunction(V)
    chain = sfem.Chain(sfem.LinearProblem(u * v * dx, t * v * dx), later)
    with pytest.raises(ValueError, match="that a later link changes"):
        sfem.evaluate(chain, {"u": later.u * dx})


def test_a_peak_between_the_reported_times_is_found():
    V = lagrange(interval(2))
    u, v, old, t = (
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        fem.Function(V),
        fem.Constant(V.mesh, 0.0),
    )
    one = sfem.LinearProblem(u * v * dx, t * (2 - t) * v * dx)
    steps = sfem.TimeStepping(one, previous=old, times=range(4), time=t, history_times=[0, 2])
    assert sfem.evaluate(steps, {"x": sfem.History(one.u * dx).peak()})["x"] == pytest.approx(1)


@pytest.mark.parametrize("is_linear", [True, False])
def test_a_study_stops_at_the_last_time_that_its_outputs_need(is_linear):
    """∂u/∂t = −k u, whose rate becomes infinite after the time 2."""
    V = lagrange(interval(2))
    v, old, t = ufl.TestFunction(V), fem.Function(V), fem.Constant(V.mesh, 0.0)
    k = sfem.RandomVariable(V.mesh, sfem.LogNormal(mean=1.0, cv=0.2), name="k")
    rate, steps = (
        k / ufl.conditional(t > 2.5, 0.0, 1.0),
        {"previous": old, "time": t, "initial": 1.0},
    )
    if is_linear:
        a = (1 + rate) * ufl.TrialFunction(V) * v * dx
        problem = sfem.TransientProblem(a, old * v * dx, times=range(5), **steps)
    else:
        one = sfem.NonlinearProblem(((1 + rate) * (u := fem.Function(V)) - old) * v * dx, u)
        problem = sfem.Chain(sfem.TimeStepping(one, times=range(5), **steps))
    early = sfem.History(old * dx).at(1.5)
    found = sfem.monte_carlo(problem, {"u": early, "k": k}, samples=9, seed=1)
    share = 1 / (1 + found["k"].samples)
    assert found["u"].samples == pytest.approx((share + share**2) / 2)
    share = 1 / (1 + k.value)
    assert sfem.gradient(problem, early)[0] == pytest.approx((share + share**2) / 2)
    with pytest.raises(sfem.SampleError):
        sfem.monte_carlo(problem, {"u": early, "last": old * dx}, samples=9, seed=1)
