import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from scipy import stats
from ufl import ds, dx, grad, inner

import sfem_fenicsx as sfem

from support import by_position, dg0, flow, held, lagrange, normal_study, plain_solve, soil_field

LU = {"ksp_type": "preonly", "pc_type": "lu"}


def hand_loop(s, measure, samples):
    """What a user would write without the library."""
    found = []
    for index in range(samples):
        s.k.draw(1, index)
        s.h.x.array[:] = plain_solve(s.a, s.L, s.bcs)
        found.append(np.copy(measure()))
    return np.array(found)


@pytest.mark.parametrize("options", [None, LU])
def test_every_kind_of_scalar_output(options):
    s = flow(petsc_options=options)
    h, k = s.h, s.k
    forms = [s.rate, h * ds, k * dx, (k * h.dx(0) + 1) * dx, (h - 0.5) ** 2 * dx, ufl.sin(h) * dx]
    cell, point = np.zeros(1, dtype=np.int32), np.array([0.3, 0.45, 0.0])
    cell[0] = np.argmin(np.linalg.norm(dg0(s.msh).tabulate_dof_coordinates() - point, axis=1))
    compiled = [fem.form(form) for form in forms]
    cases = [(f, lambda c=c: fem.assemble_scalar(c)) for f, c in zip(forms, compiled, strict=True)]
    cases += [
        (compiled[0], cases[0][1]),
        (sfem.PointValue(h, point[:2]), lambda: h.eval(point, cell)[0]),
        (
            sfem.PointValue(k * h**2, point),
            lambda: (k.eval(point, cell) * h.eval(point, cell) ** 2)[0],
        ),
        (sfem.Derived(np.hypot, forms[:2]), lambda: np.hypot(cases[0][1](), cases[1][1]())),
    ]
    expected = hand_loop(s, lambda: [measure() for _, measure in cases], 10)
    outputs = {str(number): output for number, (output, _) in enumerate(cases)}
    for extra in ({}, {"callable": lambda: h.x.array.sum()}):
        result = sfem.monte_carlo(s.problem, outputs | extra, samples=10, seed=1)
        found = np.transpose([result[name].samples for name in outputs])
        assert found == pytest.approx(expected, rel=1e-10)
    assert result["callable"].samples == pytest.approx(hand_loop(s, lambda: h.x.array.sum(), 10))


def test_the_four_moments_of_every_kind_of_field():
    s = flow()
    flux, W = -s.k * grad(s.h), fem.functionspace(s.msh, ("DG", 0, (2,)))
    points = fem.functionspace(s.msh, basix.ufl.quadrature_element("quadrilateral", degree=2))
    outputs = {
        "head": s.h,
        "k": s.k,
        "flux": flux,
        "at midpoints": sfem.Interpolated(flux, W),
        "at points": sfem.Interpolated(s.k * s.h, points),
    }
    result = sfem.monte_carlo(s.problem, outputs, samples=70, seed=1)
    for name, output in outputs.items():
        target = fem.Function(result[name].mean.function_space)
        where = target.function_space.element.interpolation_points
        compiled = fem.Expression(getattr(output, "expression", output), where)
        x = hand_loop(s, lambda t=target, c=compiled: t.interpolate(c) or t.x.array, 70)
        varies = x.std(axis=0) > 1e-9
        assert result[name].mean.x.array == pytest.approx(x.mean(axis=0), abs=1e-12)
        assert result[name].std.x.array == pytest.approx(x.std(axis=0, ddof=1), abs=1e-12)
        assert result[name].skewness.x.array[varies] == pytest.approx(stats.skew(x[:, varies]))
        assert result[name].kurtosis.x.array[varies] - 3 == pytest.approx(
            stats.kurtosis(x[:, varies])
        )


def test_a_jump_is_averaged_at_the_nodes_of_a_continuous_space():
    s = flow()
    outputs = {"nodes": sfem.Interpolated(s.k, s.V), "cells": s.k}
    result = sfem.monte_carlo(s.problem, outputs, samples=2, seed=1)
    nodes, cells = (by_position(result[name].mean) for name in outputs)
    assert nodes.reshape(6, 7)[1, 1] == pytest.approx(cells.reshape(5, 6)[:2, :2].mean())


def test_every_kind_of_problem_gives_the_same_samples():
    s = flow()
    level = sfem.RandomVariable(s.msh, sfem.Normal(mean=1.0, std=0.2), name="level")
    bcs = [held(s.V, level, 0.0), s.bcs[1]]
    own = sfem.LinearProblem(s.a, s.L, bcs=bcs, u=s.h)
    options = {"bcs": bcs, "petsc_options": LU, "petsc_options_prefix": "kinds_"}
    linear = petsc.LinearProblem(s.a, s.L, u=s.h, **options)
    nonlinear = petsc.NonlinearProblem(ufl.action(s.a, s.h) - s.L, s.h, **options)
    expected = sfem.monte_carlo(own, s.outputs, samples=9, seed=1)["flow"].samples
    for problem, inputs in [
        (linear, None),
        (nonlinear, None),
        (own.solve, None),
        (lambda: own.solve(), [level]),
    ]:
        result = sfem.monte_carlo(problem, s.outputs, samples=9, seed=1, inputs=inputs)
        assert result["flow"].samples == pytest.approx(expected, rel=1e-9)
    with pytest.raises(ValueError, match=r"'level'.*inputs="):
        sfem.monte_carlo(lambda unseen=(own,): unseen[0].solve(), s.outputs, samples=9, seed=1)
    with pytest.warns(UserWarning, match="'level'.*stays fixed"):
        sfem.monte_carlo(lambda: linear.solve(), s.outputs, samples=1, seed=1)


def test_a_nonlinear_problem_starts_afresh_and_must_converge():
    s = flow()
    F = s.k * (1 + s.h**2) * inner(grad(s.h), grad(s.v)) * dx

    def problem(options):
        return petsc.NonlinearProblem(
            F, s.h, bcs=s.bcs, petsc_options=LU | options, petsc_options_prefix="afresh_"
        )

    result = sfem.monte_carlo(problem({"snes_rtol": 1e-2}), s.outputs, samples=5, seed=1)
    assert not s.h.x.array.any()
    assert result.replay(4)["flow"] == result["flow"].samples[4]
    s.h.x.array[:] = 0.0
    with pytest.raises(sfem.SampleError, match="did not converge"):
        sfem.monte_carlo(problem({"snes_max_it": 1}), s.outputs, samples=5, seed=1)


def test_a_sample_depends_on_nothing_but_seed_name_and_index():
    s = flow()
    before = s.k.x.array.copy()
    long = sfem.monte_carlo(s.problem, s.outputs, samples=300, seed=1)["flow"].samples
    assert np.array_equal(s.k.x.array, before)
    extra = soil_field(lagrange(s.msh), name="another")
    short = sfem.monte_carlo(s.problem, s.outputs | {"extra": extra}, samples=100, seed=1)
    assert np.array_equal(short["flow"].samples, long[:100]) and len(set(long)) == 300


def test_moments_of_an_output_with_mean_1e9_and_deviation_1():
    x, problem, outputs = normal_study(mean=1e9)
    outputs["field"] = abs(x)
    result = sfem.monte_carlo(problem, outputs, samples=3000, seed=1)
    y = result["x"].samples - 1e9
    expected = [y.std(ddof=1), stats.skew(y), stats.kurtosis(y, fisher=False)]
    assert expected[0] == pytest.approx(1.0, abs=4 / (2 * 3000) ** 0.5)
    for name, value in zip(("std", "skewness", "kurtosis"), expected, strict=True):
        assert getattr(result["x"], name) == pytest.approx(value, abs=1e-10)
        assert getattr(result["field"], name).x.array[0] == pytest.approx(value, abs=1e-10)


def test_the_bar_is_quiet_off_a_terminal(capfd):
    _, problem, outputs = normal_study()
    sfem.monte_carlo(problem, outputs, samples=5, seed=1)
    assert capfd.readouterr() == ("", "")
    sfem.monte_carlo(problem, outputs, samples=5, seed=1, progress=True)
    assert "5/5" in capfd.readouterr().err


def test_bad_studies():
    s = flow()
    fixed = flow(s.msh, fem.Constant(s.msh, 1.0))
    for keywords, message in [
        ({"inputs": [soil_field(dg0(s.msh))]}, "Two random inputs have the name 'k'"),
        ({"problem": fixed.problem, "outputs": fixed.outputs}, "no random input"),
        ({"problem": s.a}, "problem must be"),
        ({"outputs": {}}, "outputs is empty"),
        ({"outputs": [s.h]}, "dict from names"),
        ({"outputs": {"q": 1.0}}, "'q' is a float"),
        ({"outputs": {"q": s.L}}, "test or trial"),
        ({"outputs": {"q": lambda: s.h.x.array}, "record_failures": True}, "one real number"),
        ({"outputs": {"q": sfem.PointValue(s.h, [2.0, 0.5])}}, "outside the mesh"),
        ({"outputs": {"q": sfem.PointValue(grad(s.h), [0.5, 0.5])}}, "one component"),
        ({"inputs": [s.h]}, "inputs must list"),
        ({"problem": lambda k: None}, "no arguments"),
        ({"checkpoint": True}, "checkpoint must be"),
        ({"samples": 0}, "at least 1"),
        ({"samples": 1e3}, "integer"),
        ({"samples": 10**14}, "GB of memory"),
        ({"seed": None}, "seed must be"),
        ({"sampling": "halton"}, "sampling must be one of"),
        ({"tolerance": {"head": 0.1}}, "scalar outputs"),
        ({"n_samples": 3}, "n_samples"),
    ]:
        arguments = {"problem": s.problem, "outputs": s.outputs, "samples": 2, "seed": 1}
        with pytest.raises((TypeError, ValueError, MemoryError), match=message):
            sfem.monte_carlo(**arguments | keywords)


def test_mistakes_that_would_give_a_plausible_number_warn():
    s = flow()
    with pytest.warns(UserWarning, match="'copy'.*same in every sample"):
        sfem.monte_carlo(s.problem, {"copy": s.h.copy()}, samples=2, seed=1)
    forgotten = soil_field(dg0(s.msh), name="forgotten")

    def total():
        return forgotten.x.array.sum()

    with pytest.warns(UserWarning, match="'forgotten'.*stays fixed"):
        sfem.monte_carlo(s.problem, {"total": lambda: 2 * total()}, samples=2, seed=1)
