"""No reliability method may be far off in silence, and none may warn of a sound answer."""

import collections
import functools
import os
import warnings

import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import sfem_fenicsx as sfem
from sfem_fenicsx import soil

from limit_states import CASES, CHALLENGE, misses, normals, study_of, tail
from support import (
    SELF,
    WORLD,
    dg0,
    error_of,
    held,
    interval,
    lagrange,
    on_ranks,
    quick_for,
    soil_field,
)

SEEDS = int(os.environ.get("SFEM_SEEDS", "0"))
SAMPLERS = {
    "importance": functools.partial(sfem.importance_sampling, samples=1000),
    "subset": functools.partial(sfem.subset_simulation, samples=1000),
    "chosen": sfem.failure_probability,
}


def outcome(method, name, **keywords):
    """The result, or None for a refusal, and whether it has warned."""
    arguments, more = study_of(*CASES[name][1:])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return method(*arguments, **more, **keywords), bool(caught)
        except sfem.SearchError:
            return None, True


def near(found, truth, errors=3.5):
    return abs(np.log(found.probability / truth)) < errors * found.cv


@pytest.mark.parametrize("name", [name for name in CHALLENGE if name != "RP63"])
def test_form_is_right_or_says_what_is(name):
    (found, warned), truth = outcome(sfem.first_order_reliability, name), CASES[name][0]
    if found is None:
        assert name == "RP77"  # Its limit state jumps.
        return
    assert warned or 0.5 < found.first_order_probability / truth < 2
    assert not warned or not 0.6 < found.first_order_probability / truth < 1.7
    low, high = np.log(found.probability.interval)
    assert abs(np.log(found.probability / truth)) < 0.85 * (high - low)


@pytest.mark.parametrize(
    "name",
    ["RP28", "RP35", "RP75", "RP89", "RP110", "RP111", "four branches", "a step", "two steps",
     "a flat origin", "outside a circle", "an island", "eight in series", "a late way", "a ridge"],
)  # fmt: skip
def test_importance_sampling_finds_every_way(name):
    found, warned = outcome(SAMPLERS["importance"], name, seed=1)
    assert near(found, CASES[name][0]) and found.cv < 0.13 and not warned


@pytest.mark.skipif(not SEEDS, reason="a long check")
@pytest.mark.parametrize("method", SAMPLERS)
def test_silent_misses_over_many_seeds(method):
    counts = collections.Counter()
    # Problems of many variables are slow as callables, and get fewer seeds.
    seeds = {name: SEEDS // (2 if len(case[1]) < 10 else 20) for name, case in CASES.items()}
    runs = [(name, seed) for name in CASES for seed in range(seeds[name])]
    for name, seed in runs:
        found, warned = outcome(SAMPLERS[method], name, seed=seed)
        kind = "refused" if found is None else "warned" if warned else "right"
        counts["silent" if kind == "right" and misses(found, CASES[name][0]) else kind] += 1
    print(method, counts)
    assert counts["silent"] <= 0.01 * counts.total() and counts["refused"] <= 0.1 * counts.total()


@settings(max_examples=8, deadline=None, derandomize=True, database=None)
@given(st.integers(1, 12), st.floats(-1.0, 7.0), st.floats(-9.0, 9.0), st.integers(0, 99))
@pytest.mark.long
def test_a_plane_gets_no_warning_from_any_method(dimension, index, unit, seed):
    normal = np.random.default_rng(seed).normal(size=dimension)
    normal /= np.linalg.norm(normal)
    arguments, keywords = study_of(normals(dimension), lambda x: 10**unit * (index - normal @ x))
    found = sfem.first_order_reliability(*arguments, **keywords)
    assert found.index == pytest.approx(index, abs=1e-4) and not found.other_indices
    for sampler in SAMPLERS.values():
        assert near(sampler(*arguments, **keywords, seed=seed), tail(index), errors=4)


def test_the_check_is_counted_apart_and_can_be_left_out():
    checked, _ = outcome(sfem.first_order_reliability, "RP89")
    bare, warned = outcome(sfem.first_order_reliability, "RP89", check=False)
    assert (checked.index, checked.solves) == (bare.index, bare.solves) and not warned
    assert bare.check_solves == 0 < checked.check_solves and bare.corrected is None
    assert checked.other_indices[:2] == pytest.approx([7.75**0.5] * 2, abs=0.01)
    assert "there are others, at 2.78" in checked.notes[0] and "first-order" in repr(checked)
    assert bare.probability == checked.first_order_probability < checked.probability / 1e6


def test_form_starts_beside_a_flat_origin():
    found, _ = outcome(sfem.first_order_reliability, "RP75", check=False)
    assert found.index == pytest.approx(6**0.5, abs=1e-4)


def test_subset_simulation_notices_a_way_that_its_chains_have_missed():
    truth = CASES["a late way"][0]
    found, warned = outcome(SAMPLERS["subset"], "a late way", seed=1)
    assert warned and found.probability < truth / 5 and not misses(found, truth)
    assert found.corrected == pytest.approx(truth, rel=0.35) and "missed a region" in found.notes[0]
    bare, warned = outcome(SAMPLERS["subset"], "a late way", seed=1, check=False)
    assert bare.probability == found.probability and not warned and "not checked" in repr(bare)


def column(theta, cv, cells=200):
    """The settlement of 20 m of soil under 100 kPa, which is the sum of 100 h / E."""
    msh = interval(cells, 20.0)
    V, rho = lagrange(msh), sfem.Exponential(scale_of_fluctuation=theta)
    E = sfem.RandomField(dg0(msh), rho, sfem.LogNormal(mean=2e4, cv=cv), name="E")
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = E * u.dx(0) * v.dx(0) * ufl.dx, 100 * v.dx(0) * ufl.dx
    problem = sfem.LinearProblem(a, L, bcs=[held(V, 0.0, 0.0)])
    xi = np.random.default_rng(0).standard_normal((100_000, E.dimension))
    level = np.quantile((2000 / cells / E.values(xi)).sum(axis=1), 0.998)
    return (problem, problem.u.dx(0) * ufl.dx), float(level)


@pytest.mark.parametrize(("theta", "cv"), [(2.0, 0.5), (0.5, 0.5), (0.5, 1.0)])
@pytest.mark.long
def test_a_column_whose_limit_state_is_curved_in_every_direction(theta, cv):
    arguments, level = column(theta, cv)
    with pytest.warns(UserWarning, match="FORM's index .* corrected probability is 0.00"):
        assert sfem.first_order_reliability(*arguments, above=level).first_order_probability < 2e-4
    found = sfem.failure_probability(*arguments, above=level, seed=1)
    assert abs(np.log(found.probability / 2e-3)) < 3.5 * np.hypot(found.cv, 200**-0.5)


def two_footings(second, comm=SELF):
    ground = soil.Stratum(size=(30.0, 10.0), cells=(15, 5), comm=comm)
    rho, marginal = sfem.Exponential(scale_of_fluctuation=6.0), sfem.LogNormal(mean=40e3, cv=0.4)
    E = sfem.RandomField(ground.space, rho, marginal, name="E")
    loads = {9.0: 1000.0, 21.0: second}
    footings = [soil.Footing(centre=x, width=2.0, load=load) for x, load in loads.items()]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sfem.MeshWarning)
        model = soil.Settlement(ground, modulus=E, poisson_ratio=0.25, footings=footings)
    return model.problem, model.outputs["differential settlement"]


@pytest.mark.parametrize("second", quick_for([1000.0], [1001.0, 1000.0]))
def test_a_differential_settlement_fails_both_ways(second):
    arguments = two_footings(second)
    truth = sfem.monte_carlo(arguments[0], {"d": arguments[1]}, samples=150_000, seed=1)["d"]
    truth = truth.probability(above=0.033)
    for sampler in (SAMPLERS["importance"], SAMPLERS["chosen"]):
        found = sampler(*arguments, above=0.033, seed=1)
        assert found.cv <= 0.1 and found.solves <= 6000 and len(found.design_indices) == 2
        assert abs(np.log(found.probability / truth)) < 3.5 * np.hypot(found.cv, 250**-0.5)


def test_two_ways_among_thousands_of_variables():
    k = soil_field(dg0(interval(3000)), length=0.1, method=sfem.CirculantEmbedding())
    sigma = (np.log(1.25) * sfem.variance_function(k.correlation, 1.0)) ** 0.5
    V = lagrange(k.function_space.mesh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    problem = sfem.LinearProblem(u * v * ufl.dx, ufl.ln(k) * v * ufl.dx)
    offset = sfem.Derived(lambda mean: abs(mean + np.log(1.25) / 2), [problem.u * ufl.dx])
    found = sfem.importance_sampling(problem, offset, above=5 * sigma, samples=1000, seed=1)
    assert (
        k.dimension > 3000 and near(found, 2 * tail(5)) and found.cv < 0.1 and found.solves < 2500
    )


@pytest.mark.parametrize(
    ("name", "method"),
    [("RP55", "Monte Carlo"), ("RP111", "importance"), ("a step", "importance")],
)
def test_the_method_that_suits_reaches_the_accuracy(name, method):
    found, warned = outcome(sfem.failure_probability, name, cv=0.05, seed=1)
    assert found.method.startswith(method) and found.cv <= 0.05 and not warned
    assert near(found, CASES[name][0]) and found.index == -special.ndtri(found.probability)
    assert special.ndtr(-np.array(found.index.interval)) == pytest.approx(
        found.probability.interval[::-1]
    )
    assert found.replay(0) == pytest.approx(found.failing[0]) and (found.failing < 0).all()


@pytest.mark.long
def test_too_many_ways_are_named_or_left_to_subset_simulation():
    arguments, keywords = study_of(normals(60), lambda x: 4 - x.max())
    with pytest.warns(UserWarning, match="more than the 8 failure modes"):
        sfem.importance_sampling(*arguments, **keywords, samples=200, seed=1)
    found = sfem.failure_probability(*arguments, **keywords, cv=0.2, seed=1)
    assert found.method == "subset simulation" and found.cv <= 0.2
    assert near(found, 1 - (1 - tail(4.0)) ** 60)


def test_a_jump_among_many_variables_is_named_or_left_to_plain_sampling():
    k = soil_field(dg0(interval(210)), length=0.005, average=False)

    def margin():
        z = np.log(k.x.array * 1.25**0.5) / np.log(1.25) ** 0.5
        return -1.0 if z[-1] > 2.6 else 4.5 - z[0]

    arguments, keywords = (lambda: None, margin), {"below": 0, "inputs": [k]}
    with pytest.warns(UserWarning, match="where the output is flat"):
        sfem.first_order_reliability(*arguments, **keywords)
    found = sfem.failure_probability(*arguments, **keywords, cv=0.2, seed=1)
    assert found.method == "Monte Carlo" and near(found, tail(2.6))


def test_bad_arguments_and_a_budget_that_is_too_small():
    arguments, keywords = study_of(*CASES["RP22"][1:])
    for bad, message in (
        ({"cv": 10}, "fraction"),
        ({"cv": 0}, "positive"),
        ({"solves": 5}, "least"),
    ):
        with pytest.raises(ValueError, match=message):
            sfem.failure_probability(*arguments, **keywords, seed=1, **bad)
    with pytest.warns(UserWarning, match="not the 0.001 asked for"):
        found = sfem.failure_probability(*arguments, **keywords, seed=1, cv=0.001, solves=3000)
    assert found.solves == 3000 and near(found, CASES["RP22"][0])
    arguments, keywords = study_of([stats.uniform(1, 1)], lambda x: x[0])
    with pytest.raises(sfem.SearchError, match="does not reach 0"):
        sfem.failure_probability(*arguments, **keywords, seed=1)


@pytest.mark.parametrize("sampler", [SAMPLERS["importance"], SAMPLERS["chosen"]])
def test_solves_that_fail_matter_only_where_they_are_likely(sampler):
    def margin(x, beyond):
        if x[1] < -beyond:
            raise ArithmeticError("my own message")
        return 3 - x[0]

    arguments, keywords = study_of(normals(2), functools.partial(margin, beyond=5.0))
    assert near(sampler(*arguments, **keywords, seed=1), tail(3))
    arguments, keywords = study_of(normals(2), functools.partial(margin, beyond=1.5))
    with pytest.raises(sfem.SampleError, match="my own message"):
        sampler(*arguments, **keywords, seed=1)
    with pytest.warns(UserWarning, match="cannot be solved"):
        assert sfem.first_order_reliability(*arguments, **keywords).index == pytest.approx(3)


def checked_answers(comm):
    arguments = two_footings(1000.0, WORLD if comm == "shared" else SELF)
    found = sfem.failure_probability(*arguments, above=0.033, cv=0.2, seed=1)
    circle, _ = outcome(sfem.first_order_reliability, "outside a circle")
    cv = 0.2 + WORLD.rank / 9
    differing = error_of(sfem.failure_probability, *arguments, above=0.01, cv=cv, seed=1)
    return [found.probability.value, found.solves, circle.corrected.value], differing


@pytest.mark.parametrize("comm", ["own", pytest.param("shared", marks=pytest.mark.long)])
def test_the_checks_are_the_same_on_two_ranks(comm):
    alone, _ = checked_answers("own")
    for numbers, differing in on_ranks(2, checked_answers, comm):
        assert numbers == pytest.approx(alone, rel=1e-5) and "cv (0.2, now" in differing
