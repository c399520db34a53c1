"""Designs, systems and assessments after observations, against closed forms."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import special, stats

import sfem_fenicsx as sfem
from sfem_fenicsx import Estimate, Limit, Observation, soil
from sfem_fenicsx.results.limits import Answer
from sfem_fenicsx.studies.decisions.system import _correlation_of_ranks

from support import covers, on_ranks

SIGMA = np.sqrt(np.log(1.25))
MEDIAN = 1e4 / np.sqrt(1.25)
QUICK = {"seed": 1, "refinements": 1, "samples": 400}


def column(weight, level):
    """It settles by 50 γ / E."""
    ground = soil.Stratum(size=(1.0, 10.0), cells=(1, 2 * 2**level))
    E = sfem.RandomVariable(ground.mesh, sfem.LogNormal(mean=1e4, cv=0.5), name="E")
    return soil.Settlement(ground, modulus=E, poisson_ratio=0.0, unit_weight=weight)


def weight_for(index, level=0.25):
    return level * MEDIAN * np.exp(-SIGMA * index) / 50


def test_a_design_meets_its_closed_form_and_its_file_opens(tmp_path):
    limits = [Limit("settlement", above=0.25, target=3.8), Limit("settlement", above=0.1, target=1)]
    found = sfem.design(column, limits, between=(1, 80), name="γ", checkpoints=tmp_path, **QUICK)
    assert (
        covers(found.value, weight_for(3.8)) and np.ptp(found.value.interval) < 0.15 * found.value
    )
    assert found.enough == "below" and found.safe_value < found.value and len(found.trials) <= 2
    exact = np.log(weight_for(0) / found.values) / SIGMA
    assert found.indices[0] == pytest.approx(exact, abs=0.2)
    assert found.plot(probability=True).get_yscale() == "log"
    found.write_report(tmp_path / "report.html")
    assert "or less" in (tmp_path / "report.html").read_text()
    found.save(tmp_path / "design.sfem")
    loaded = sfem.load_result(tmp_path / "design.sfem")
    assert str(loaded) == str(found) and loaded.summary() == found.summary()


def margins(function, count=2):
    """A study whose outputs are functions of a value and of standard normals, on any mesh."""

    def study(value, level):
        model = column(1.0, level)
        msh = model.displacement.function_space.mesh
        x = [
            sfem.RandomVariable(msh, sfem.Normal(mean=0, std=1), name=f"x{k}") for k in range(count)
        ]
        outputs = {
            name: sfem.Derived(lambda *x, own=own: own(value, *x), x)
            for name, own in function.items()
        }
        return model.problem, outputs

    return study


def test_a_design_corrects_a_first_order_index_that_is_far_off():
    """The squares of the other variables shift the margin, and FORM does not see them."""
    study = margins({"g": lambda d, a, *x: d - a - 0.1 * np.square(x).sum()}, 13)
    found = sfem.design(study, [Limit("g", below=0, target=3.0)], between=(0, 10), **QUICK)
    shifts = 0.1 * stats.chi2(12).ppf((np.arange(100_000) + 0.5) / 100_000)
    values = np.linspace(4, 6, 201)
    indices = [-special.ndtri(special.ndtr(shifts - d).mean()) for d in values]
    assert covers(found.value, np.interp(3.0, indices, values)) and found.enough == "above"
    assert np.ptp(found.value.interval) < 0.5 and len(found.trials) <= 4


@pytest.mark.parametrize(("between", "enough"), [((20, 40), "nowhere"), ((3, 5), "everywhere")])
def test_a_range_without_an_answer_says_so(between, enough):
    with pytest.raises(sfem.DesignError, match="Widen the range") as caught:
        sfem.design(column, [Limit("settlement", above=0.25, target=3.8)], between=between, **QUICK)
    assert caught.value.design.enough == enough and len(caught.value.design.trials) == 1


def test_a_design_that_makes_no_sense_is_refused():
    limit = Limit("settlement", above=0.25, target=3.8)
    for limits, keywords, message in [
        ([Limit("settlement", above=0.25)], {}, "needs a target"),
        ([limit], {"between": (5, 1)}, "smallest, largest"),
        ([limit], {"sample": 5}, "no keyword 'sample'"),
        ([Limit("flow", above=1, target=2)], {}, "names 'flow'"),
    ]:
        with pytest.raises(sfem.Error, match=message):
            sfem.design(column, limits, **{"between": (1, 9), "seed": 1} | keywords)


def design_on_ranks():
    limit = Limit("settlement", above=0.25, target=2.0)
    return str(sfem.design(column, [limit], between=(1, 80), **QUICK))


@pytest.mark.long
def test_a_design_is_the_same_on_two_ranks():
    assert on_ranks(2, design_on_ranks) == [design_on_ranks()] * 2


@pytest.mark.parametrize(("rho", "index"), [(0.0, 3.5), (0.95, 3.5), (-1.0, 3.5), (0.5, 1.0)])
def test_a_system_of_two_correlated_margins(rho, index):
    pair = {"a": lambda _, x, y: x, "b": lambda _, x, y: rho * x + np.sqrt(1 - rho**2) * y}
    limits = [Limit("a", above=index), Limit("b", above=index + 0.1)]
    found = sfem.assess(
        lambda level: margins(pair)(0, level), limits, cv=0.05, system_target=index - 0.5,
        **QUICK | {"samples": 2000},
    )  # fmt: skip
    both = stats.multivariate_normal(cov=[[1, rho], [rho, 1]], allow_singular=True)
    exact = special.ndtr([-index, -index - 0.1]).sum() - both.cdf([-index, -index - 0.1])
    system = found.system
    assert covers(system.probability, exact) and system.probability == pytest.approx(
        exact, rel=0.12
    )
    assert system.verdict == "met" and "any limit" in str(found)


@pytest.mark.parametrize("varying", [1.0, 0.5])
def test_the_length_effect_is_that_of_a_simulated_margin(varying):
    x, rng = np.linspace(0, 500, 251), np.random.default_rng(0)
    variances, modes = np.linalg.eigh(np.exp(-np.pi * (np.subtract.outer(x, x) / 50) ** 2))
    along = rng.normal(size=(100_000, 40)) @ (modes * np.sqrt(variances.clip(0)))[:, -40:].T
    peaks = varying**0.5 * along.max(axis=1) + (1 - varying) ** 0.5 * rng.normal(size=100_000)
    p = special.ndtr(-3.0)
    section = Answer(Limit("g", below=0), Estimate(p, (p / 2, 2 * p)), "")
    found = section.over_length(500, 50, varying).probability
    assert found == pytest.approx((peaks > 3).mean(), rel=0.07) and found.interval[0] < found / 1.5
    assert section.over_length(500, 50, 0.0).probability == p


def test_an_assessment_after_a_reading(tmp_path):
    """The reading's error is small, so its logarithm is nearly normal."""
    seen, limit = Observation("settlement", value=0.15, std=0.003), Limit("settlement", above=0.16)
    found = sfem.assess(lambda k: column(20.0, k), [limit], observations=[seen], **QUICK)
    s = np.linspace(0.13, 0.18, 5001)
    w = stats.lognorm(SIGMA, scale=1000 / MEDIAN).pdf(s) * stats.norm(0.15, 0.003).pdf(s)
    assert covers(found.answers[0].probability, w[s > 0.16].sum() / w.sum())
    assert np.ptp(found.answers[0].index.interval) < 0.5
    assert found.prior["settlement"].std > 10 * found.result["settlement"].std
    found.save(tmp_path / "found.sfem")
    assert sfem.load_result(tmp_path / "found.sfem").summary() == found.summary()
    found.write_report(tmp_path / "report.html")
    assert "Before and after the observations" in (tmp_path / "report.html").read_text()


def test_ties_do_not_make_independent_outputs_alike():
    values = (np.random.default_rng(1).normal(size=(4000, 2)) - 2.0).clip(min=0)
    assert abs(_correlation_of_ranks(values)[0, 1]) < 0.05


def test_a_rough_small_probability_after_updating_on_many_samples():
    """x is N(0.5, 0.5) after the observation."""
    problem, outputs = margins({"x": lambda _, x: x}, 1)(0, 0)
    seen = [Observation(outputs["x"], value=1.0, std=1.0)]
    updated = sfem.posterior(problem, outputs, observations=seen, samples=1000, seed=1)
    found = updated.failure_probability("x", above=0.5 + 3.5 * np.sqrt(0.5), cv=0.5)
    assert covers(found.probability, special.ndtr(-3.5))


def test_a_margin_has_the_interval_of_its_factor_of_safety():
    def study(level):
        ground = soil.Slope(height=5, run=5, behind=8, front=5, below=2, cell_size=3.0)
        c = sfem.RandomVariable(ground.mesh, sfem.LogNormal(mean=25.0, cv=0.2), name="c")
        model = soil.Stability(ground, cohesion=c, unit_weight=20.0, gap=0.1)
        F = model.outputs["factor of safety"]
        return model.problem, model.outputs | {"g": sfem.PointValue(F.expression - 1.2, F.point)}

    limits = [Limit("factor of safety", below=1.2), Limit("g", below=0.0)]
    first, second = sfem.assess(study, limits, seed=1, samples=64, refinements=0, cv=0.5).answers
    assert np.ptp(second.index.interval) == pytest.approx(np.ptp(first.index.interval), rel=0.05)


def test_a_limit_on_a_history_beside_a_limit_analysis():
    """The peak is the rate k itself, as a flood's uplift is beside its stability."""

    def study(level):
        ground = soil.Slope(height=5, run=5, behind=8, front=5, below=2, cell_size=4.0).refined(
            level
        )
        k = sfem.RandomVariable(ground.mesh, sfem.Normal(mean=1.0, std=0.1), name="k")
        u, v, old = (
            ufl.TrialFunction(ground.space),
            ufl.TestFunction(ground.space),
            fem.Function(ground.space),
        )
        rise = sfem.TransientProblem(
            u * v * ufl.dx, (old + k) * v * ufl.dx, previous=old, times=[0, 1]
        )
        slope = soil.Stability(ground, cohesion=25.0, unit_weight=20.0, gap=None)
        peak = sfem.History(sfem.PointValue(rise.u, (1.0, -1.0))).peak()
        return sfem.Chain(rise, slope.problem), {"peak": peak}

    found = sfem.assess(study, [Limit("peak", above=1.0)], seed=1, samples=64, refinements=1)
    assert covers(found.answers[0].probability, 0.5)
