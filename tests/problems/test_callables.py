"""Users' own code in a sample: solvers that diverge, and meshes that move."""

import functools
import gc
import weakref

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from ufl import dx, grad, inner

import sfem_fenicsx as sfem

from support import WORLD, box, dg0, flow, held, interval, lagrange, on_ranks, soil_field

LU = {"ksp_type": "preonly", "pc_type": "lu"}


class Loading:
    """Newton's method diverges under a large load, which only some samples have."""

    def __init__(self):
        s = flow()
        self.peak = sfem.RandomVariable(s.msh, sfem.LogNormal(mean=4.0, cv=3.0), name="peak")
        self.w, self.load = fem.Function(s.V), fem.Constant(s.msh, 0.0)
        F = (1 + self.w**4) * inner(grad(self.w), grad(s.v)) * dx - self.load * s.v * dx
        self.problem = petsc.NonlinearProblem(
            F, self.w, bcs=s.bcs[1:], petsc_options=LU | {"snes_max_it": 5},
            petsc_options_prefix="steps_",
        )  # fmt: skip

    def step(self, load):
        self.w.x.array[:], self.load.value = 0.0, load
        self.problem.solve()

    def __call__(self):
        self.step(self.peak.value)
        self.step(0.1)

    def run(self, function, **keywords):
        outputs = {"J": self.w * dx, "peak": self.peak}
        return sfem.monte_carlo(
            function, outputs, samples=12, seed=1, record_failures=True, **keywords
        )

    def diverging(self):
        def verdict(index):
            self.peak.draw(1, index), self.step(self.peak.value)
            return self.problem.solver.getConvergedReason()

        return [index for index in range(12) if verdict(index) < 0]


@pytest.mark.parametrize("way", ["object", "closure", "partial", "bare SNES"])
def test_a_load_step_that_diverges_fails_the_sample_though_the_last_converges(way):
    study = Loading()
    snes, x = study.problem.solver, study.problem.x

    def bare(w=study.w, load=study.load, peak=study.peak):
        for load.value in (peak.value, 0.1):
            x.zeroEntries()
            snes.solve(None, x)

    ways = {"closure": lambda: study(), "partial": functools.partial(Loading.__call__, study)}
    result = study.run((ways | {"object": study, "bare SNES": bare})[way])
    assert 0 < len(result.failures) < 12 and list(result.failures) == study.diverging()
    assert all("did not converge" in why for why in result.failures.values())


def test_a_callable_that_cuts_its_own_steps_turns_the_check_off():
    study = Loading()

    def cutting():
        load = float(study.peak.value)
        study.step(load)
        while study.problem.solver.getConvergedReason() < 0:
            study.step(load := load / 2)

    assert list(study.run(cutting).failures) == study.diverging() != []
    assert not study.run(cutting, check_solvers=False).failures


def test_a_krylov_solver_inside_an_output():
    s = flow()
    options = {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2}
    inner = petsc.LinearProblem(
        s.a, s.L, bcs=s.bcs, petsc_options=options, petsc_options_prefix="o_"
    )
    with pytest.raises(sfem.SampleError, match="did not converge"):
        sfem.monte_carlo(s.problem, {"J": lambda: inner.solve().x.array.sum()}, samples=2, seed=1)


def stretched_bar(comm=WORLD):
    msh = interval(8, comm=comm)
    V, X = lagrange(msh, 2), msh.geometry.x.copy()
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    length = sfem.RandomVariable(msh, sfem.LogNormal(mean=1.3, cv=0.1), name="length")
    loads = v * dx, sfem.dirac_delta(V, [0.5]) * v * dx
    even, point = (
        sfem.LinearProblem(u.dx(0) * v.dx(0) * dx, L, bcs=[held(V, 0, 0)]) for L in loads
    )

    def stretch():
        msh.geometry.x[:] = X * length.value
        even.solve(), point.solve()

    outputs = {"even": sfem.PointValue(even.u, [0.5]), "point": sfem.PointValue(point.u, [0.8])}
    result = sfem.monte_carlo(stretch, outputs | {"length": length}, samples=4, seed=1)
    assert np.array_equal(msh.geometry.x, X)
    with pytest.raises(TypeError, match="mesh moves during a sample"):
        sfem.monte_carlo(stretch, {"p": sfem.PointValue(length * even.u, [0.5])}, samples=2, seed=1)
    return [result[name].samples for name in ("even", "point", "length")]


def test_points_stay_where_they_are_when_a_callable_moves_the_mesh():
    for even, point, length in (stretched_bar(), on_ranks(2, stretched_bar)[1]):
        assert even == pytest.approx(0.5 * length - 0.125, rel=1e-10)
        assert point == pytest.approx(0.5, rel=1e-10)


MOTIONS = {
    "shift": lambda x: x + 3,
    "turn": lambda x: x @ [[0, 1], [-1, 0]],
    "scale": lambda x: 1.1 * x,
    "dent": lambda x: x + 0.05 * (abs(x - [0.5, 0.4]) < 1e-9).all(axis=1, keepdims=True),
}
FIELDS = {
    "plain": ({}, {"shift", "turn"}),
    "layered": ({"correlation": sfem.Exponential(length=(1.0, 0.2))}, {"shift"}),
    "conditioned": ({"measurements": sfem.Measurements([[0.5, 0.5]], [1.0])}, set()),
    "trend": ({"marginal": sfem.LogNormal(mean=lambda x: 1 + x[1], cv=0.2)}, set()),
}


@pytest.mark.parametrize("motion", MOTIONS)
@pytest.mark.parametrize("kind", FIELDS)
def test_a_field_on_a_mesh_that_has_moved_is_right_or_refused(kind, motion):
    msh, (keywords, harmless) = box((6, 5)), FIELDS[kind]
    usual = {"correlation": sfem.Exponential(length=0.3), "name": "k"}
    k = sfem.RandomField(dg0(msh), **usual | keywords)
    msh.geometry.x[:, :2] = MOTIONS[motion](msh.geometry.x[:, :2])
    if motion not in harmless:
        with pytest.raises(ValueError, match="mesh has moved since 'k'"):
            sfem.monte_carlo(lambda: None, {"k": k * dx}, samples=2, seed=1)
        return
    fresh = sfem.RandomField(dg0(msh), **usual | keywords)
    found = [sfem.monte_carlo(lambda: None, {"k": x * dx}, samples=2, seed=1) for x in (k, fresh)]
    assert found[0]["k"].samples == pytest.approx(found[1]["k"].samples, abs=1e-4)


def test_a_draw_warns_of_a_scaled_mesh_and_not_of_an_imperfection():
    msh = box((6, 5))
    k = soil_field(dg0(msh))
    msh.geometry.x[:, 1] += 0.005 * np.sin(9 * msh.geometry.x[:, 0])
    k.draw(1)
    msh.geometry.x[:] *= 10
    with pytest.warns(UserWarning, match="mesh has moved"):
        k.draw(1)


@pytest.mark.parametrize("name", ["marginal", "correlation", "method", "measurements", "nugget"])
def test_what_defines_an_input_cannot_be_assigned(name):
    msh = interval(2)
    for item in (
        soil_field(dg0(msh)),
        sfem.RandomVariable(msh, sfem.Normal(mean=1, std=1), name="x"),
    ):
        with pytest.raises(AttributeError, match=f"The {name} of .* Make a new Random"):
            setattr(item, name, None)


def test_points_that_print_alike_are_compiled_apart():
    msh = box((8, 8))
    x, points = ufl.SpatialCoordinate(msh), [0.0301, 0.03035, 0.0301 + 1e-10, 0.125 - 1e-8]
    outputs = {
        str(at): sfem.PointValue(fem.Function(dg0(msh)) + x[0], (at, 0.015)) for at in points
    }
    with np.printoptions(precision=2):
        found = sfem.evaluate(lambda: None, outputs)
    assert list(found.values()) == pytest.approx(points, rel=1e-12)


def krylov(s, prefix, iterations, **options):
    options |= {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": iterations}
    return petsc.LinearProblem(
        s.a, s.L, bcs=s.bcs, petsc_options=options, petsc_options_prefix=prefix
    )


@pytest.mark.parametrize("way", ["made inside", "strict", "another's verdict"])
def test_every_samples_divergence_is_seen(way):
    s = flow()
    strict = {"ksp_error_if_not_converged": True} if way == "strict" else {}
    bad, good = krylov(s, "bad_", 2, **strict), krylov(s, "good_", 200)

    def solve():
        (krylov(s, "new_", 2) if way == "made inside" else bad).solve()
        good.solve()
        assert good.solver.getConvergedReason() > 0

    with pytest.raises(sfem.SampleError, match="All 3 samples failed"):
        sfem.monte_carlo(solve, {"k": s.k * dx}, samples=3, seed=1, record_failures=True)


def test_an_output_reads_the_solvers_own_state():
    s = flow()
    problem = krylov(s, "state_", 200)
    outputs = {
        name: functools.partial(getattr, problem.solver, name) for name in ("its", "norm", "reason")
    }
    result = sfem.monte_carlo(problem, outputs, samples=1, seed=1)
    s.k.draw(1), problem.solve()
    assert [x.mean for x in result.values()] == [read() for read in outputs.values()]


def test_a_failed_sample_leaves_no_cycle_for_the_ranks_to_free_apart():
    study = Loading()
    gone = weakref.ref(study.problem)
    gc.disable()
    try:
        assert study.run(study).failures
        del study
        assert gone() is None
    finally:
        gc.enable()


def test_a_point_load_in_a_compiled_form_on_a_moving_mesh_gets_a_warning():
    s = flow()
    L, msh = sfem.dirac_delta(s.V, (0.5, 0.5)) * s.v * dx, s.msh
    problem = petsc.LinearProblem(s.a, L, bcs=s.bcs, petsc_options=LU, petsc_options_prefix="m_")

    def stretch():
        msh.geometry.x[:] *= 1.01
        problem.solve()

    with pytest.warns(UserWarning, match="dirac_delta in a compiled form"):
        sfem.evaluate(stretch, {"J": problem.u * dx})


def scaled_flow(size, wrap, options, is_linear=False):
    """The mean head for a conductivity of some size, or the error."""
    s = flow(box((8, 6)))
    w, k = fem.Function(s.V), size * s.k
    given = {"bcs": s.bcs, "petsc_options": options, "petsc_options_prefix": "scaled_"}
    if is_linear:
        kind = sfem.LinearProblem if is_linear == "ours" else petsc.LinearProblem
        problem = kind(size * s.a, s.L, u=w, **given)
    else:
        problem = petsc.NonlinearProblem(
            k * (1 + 9 * w**2) * inner(grad(w), grad(s.v)) * dx, w, **given
        )

    def solve():
        w.x.array[:] = 0.0
        problem.solve()

    found = sfem.monte_carlo(
        solve if wrap else problem, {"h": w * dx}, samples=3, seed=1, inputs=[s.k]
    )
    return found["h"].samples


@pytest.mark.parametrize("wrap", [False, True])
@pytest.mark.parametrize("options", [LU, LU | {"snes_atol": 1e-6}])
def test_newtons_answer_does_not_depend_on_the_units(wrap, options):
    assert scaled_flow(1e-9, wrap, options) == pytest.approx(scaled_flow(1.0, False, LU), rel=1e-5)


@pytest.mark.parametrize(("wrap", "kind"), [(False, True), (True, True), (False, "ours")])
def test_a_krylov_solver_that_stops_early_for_the_units_fails(wrap, kind):
    options = {"ksp_type": "gmres", "pc_type": "none", "ksp_rtol": 1e-7}
    with pytest.raises(sfem.Error, match="stopped early"):
        scaled_flow(1e-9, wrap, options, kind)
    right = scaled_flow(1e-9, wrap, options | {"pc_type": "jacobi"}, kind)
    assert right == pytest.approx(scaled_flow(1.0, False, LU, True), rel=1e-5)


@pytest.mark.parametrize("wrap", [False, True])
def test_one_failed_factorisation_does_not_spoil_the_next(wrap):
    s = flow()
    damage = sfem.RandomVariable(s.msh, sfem.Normal(mean=0.0, std=1.0), name="damage")
    options = LU | {"pc_factor_mat_solver_type": "mumps"}
    problem = petsc.LinearProblem(
        ufl.max_value(0.5 - damage, 0) * s.a, s.L, bcs=s.bcs, petsc_options=options,
        petsc_options_prefix="mumps_",
    )  # fmt: skip
    found = sfem.monte_carlo(
        (lambda: problem.solve()) if wrap else problem, {"h": problem.u * dx}, samples=20, seed=1,
        inputs=[s.k, damage], record_failures=True,
    )  # fmt: skip
    drawn = sfem.monte_carlo(lambda: None, {"x": damage}, samples=20, seed=1)["x"].samples
    assert list(found.failures) == np.flatnonzero(drawn > 0.5).tolist() != []


def test_a_listed_input_that_reaches_no_output_is_refused():
    msh = box((2, 2))
    a, b = (sfem.RandomVariable(msh, sfem.Normal(mean=1, std=0.1), name=name) for name in "ab")
    stale = float(a.value) * np.pi

    def study(output, inputs):
        return sfem.monte_carlo(lambda: None, {"y": output}, samples=20, seed=1, inputs=inputs)

    for output, inputs in (lambda: stale * b.value, [a, b]), (lambda: stale, [a]):
        with pytest.raises(ValueError, match="lists 'a', but changing it changes no output"):
            study(output, inputs)
    with pytest.raises(ValueError, match="lists 'a'"):
        sfem.failure_probability(
            lambda: None, lambda: stale * b.value, above=4, seed=1, inputs=[a, b]
        )
    # It may matter only far in its tail, or only to an event that no trial reaches.
    assert study(lambda: max(a.value - 0.4, 1.0) * b.value, [a, b])["y"].std > 0
    assert study(lambda: float(a.value * b.value > 50), [a, b])["y"].mean == 0
