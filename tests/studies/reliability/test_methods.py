import numpy as np
import pytest
import ufl
from scipy import special, stats

import sfem_fenicsx as sfem
from sfem_fenicsx import soil

from support import (
    SELF,
    WORLD,
    box,
    by_position,
    dg0,
    flow,
    interval,
    normal_study,
    on_ranks,
    soil_field,
)


def bar(cells=512, comm=SELF):
    """Flow through a bar, with ten modes of ln a. P(flow > 1.7) = 3.61e-4."""
    marginal = sfem.LogNormal(mean=np.exp(0.12), cv=np.expm1(0.04) ** 0.5)
    V, rho = dg0(interval(cells, comm=comm)), sfem.Exponential(length=0.3)
    return flow(k=sfem.RandomField(V, rho, marginal, name="a", method=sfem.KarhunenLoeve(modes=10)))


def test_the_design_point_of_the_bar():
    s = bar()
    found = sfem.first_order_reliability(s.problem, s.rate, above=1.7)
    assert found.index == pytest.approx(3.309, abs=0.001) and found.solves < 50
    assert (
        found.first_order_probability == pytest.approx(4.68e-4, rel=0.005)
        and found.first_order_probability.interval is None
    )
    assert stats.hmean(found.design_point["a"].x.array) == pytest.approx(1.7, rel=1e-5)
    assert s.k.values(found.xi["a"]) == pytest.approx(found.design_point["a"].x.array)
    assert sfem.first_order_reliability(s.problem, s.rate, below=1.7).index == pytest.approx(
        -found.index
    )


def test_importance_sampling_on_the_bar():
    s = bar()
    found = sfem.importance_sampling(s.problem, s.rate, above=1.7, samples=4950, seed=1)
    assert found.solves <= 4950 + 600 and found.cv < 0.03
    assert found.probability == pytest.approx(3.61e-4, rel=3.5 * found.cv)
    assert (
        found.replay(3)
        == pytest.approx(found.failing[3])
        == pytest.approx(stats.hmean(s.k.x.array))
    )


def test_a_sound_run_keeps_the_estimate_of_the_first_release():
    s = bar()
    found = sfem.importance_sampling(s.problem, s.rate, above=1.7, samples=1000, seed=1)
    assert found.probability == pytest.approx(0.0003721335273181304, rel=1e-9)


@pytest.mark.long
def test_subset_simulation_is_unbiased_and_knows_its_error():
    s = bar(128)
    runs = [
        sfem.subset_simulation(s.problem, s.rate, above=1.7, samples=1000, seed=k, check=False)
        for k in range(50)
    ]
    p = np.array([run.probability for run in runs])
    assert p.mean() == pytest.approx(3.61e-4, abs=3.5 * stats.sem(p))
    assert np.mean([run.cv for run in runs]) == pytest.approx(
        stats.variation(p, ddof=1), rel=3.5 / 100**0.5
    )
    covered = sum(
        run.probability.interval[0] < 3.61e-4 < run.probability.interval[1] for run in runs
    )
    assert stats.binomtest(covered, 50, 0.95).pvalue > 0.002
    assert runs[0].failing.min() > 1.7 and runs[0].replay() == pytest.approx(runs[0].failing.max())


@pytest.mark.parametrize("side", ["above", "below"])
@pytest.mark.long
def test_a_closed_form_at_one_in_a_million_with_thousands_of_variables(side):
    s = flow(k=soil_field(dg0(interval(2000)), length=0.1, method=sfem.Cholesky()))
    sigma = (np.log(1.25) * sfem.variance_function(s.k.correlation, 1.0)) ** 0.5
    limit = {side: -np.log(1.25) / 2 + special.ndtri(1e-6) * sigma * (1 if side == "below" else -1)}
    arguments = s.problem, ufl.ln(s.k) * ufl.dx
    assert sfem.first_order_reliability(
        *arguments, **limit
    ).first_order_probability == pytest.approx(1e-6, rel=1e-4)
    for method in (sfem.importance_sampling, sfem.subset_simulation):
        found = method(*arguments, **limit, samples=2000, seed=1)
        assert abs(np.log(found.probability / 1e-6)) < 3.5 * found.cv < 1.5


def test_one_footing_in_a_twentieth_of_the_solves():
    stratum = soil.Stratum((30, 10), (60, 20))
    E = sfem.RandomField(
        stratum.space,
        sfem.Exponential(scale_of_fluctuation=3),
        sfem.LogNormal(mean=40e3, cv=1),
        name="E",
    )
    model = soil.Settlement(
        stratum, modulus=E, poisson_ratio=0.25, footings=soil.Footing(centre=15, width=2, load=1e3)
    )
    found = sfem.importance_sampling(
        model.problem, model.outputs["settlement"], above=0.15, samples=2000, seed=1
    )
    chosen = sfem.failure_probability(
        model.problem, model.outputs["settlement"], above=0.15, seed=1
    )
    for one in (found, chosen):
        assert one.solves <= 3000 and one.cv <= 0.1
        error = np.hypot(0.00009, 0.00166 * one.cv)
        assert one.probability == pytest.approx(0.00166, abs=3.5 * error)


def test_a_callable_with_a_curved_limit():
    msh = interval(1)
    x, y = (sfem.RandomVariable(msh, sfem.Normal(mean=0, std=1), name=name) for name in "xy")

    def parabola():
        return float(x.value - 0.5 * (y.value - 1) ** 2)

    t = np.linspace(0, 1, 100_001)
    with pytest.warns(UserWarning, match="The limit state is curved"):
        found = sfem.first_order_reliability(lambda: None, parabola, above=3.0, inputs=[x, y])
    assert found.index == pytest.approx(np.hypot(3 + 0.5 * (t - 1) ** 2, t).min(), abs=1e-4)
    assert sum(found.shares.values()) == pytest.approx(1) and found.design_point[
        "y"
    ] == pytest.approx(0.75, abs=0.01)


def answers(shared):
    s = bar(64, WORLD if shared else SELF)
    arguments, keywords = (s.problem, s.rate), {"above": 1.5, "samples": 200, "seed": 1}
    sobol = sfem.monte_carlo(s.problem, {"flow": s.rate}, samples=64, seed=1, sampling="sobol")
    return [
        sfem.first_order_reliability(*arguments, above=1.5, check=False).index,
        sfem.subset_simulation(*arguments, **keywords, check=False).probability.value,
        sfem.importance_sampling(*arguments, **keywords).probability.value,
        *by_position(sfem.perturbation(*arguments).maps["a"]).ravel(),
        *sobol["flow"].samples,
    ]


def both_ways():
    return answers(False), answers(True)


@pytest.mark.long
def test_the_same_on_one_rank_and_on_two():
    alone = answers(False)
    for apart, together in on_ranks(2, both_ways):
        assert apart == pytest.approx(alone, rel=1e-12) and together == pytest.approx(
            alone, rel=1e-7
        )


@pytest.mark.parametrize(
    "method", [sfem.first_order_reliability, sfem.subset_simulation, sfem.importance_sampling]
)
def test_a_level_that_is_never_reached(method):
    s = flow(
        k=sfem.RandomField(
            dg0(box((3, 3))), sfem.Exponential(length=1), stats.uniform(1, 1), name="k"
        )
    )
    keywords = {} if method is sfem.first_order_reliability else {"samples": 100, "seed": 1}
    with pytest.raises(sfem.SearchError, match=r"does not reach 2\.5"):
        method(s.problem, s.rate, above=2.5, **keywords)
    for output, limit, message in (
        (s.h, {"above": 1}, "scalar"),
        (s.rate, {}, "neither"),
        (s.outputs, {"above": 1}, "one output"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            method(s.problem, output, **limit, **keywords)


def test_a_search_that_does_not_converge():
    s = bar(64)
    with pytest.raises(sfem.SearchError, match="did not converge in 2 steps"):
        sfem.first_order_reliability(s.problem, s.rate, above=1.7, iterations=2)


def test_sobol_points_beat_random_ones_on_a_smooth_field():
    V, marginal = dg0(box((8, 8))), sfem.LogNormal(mean=1, cv=0.5)
    s = flow(
        k=sfem.RandomField(
            V,
            sfem.SquaredExponential(length=0.6),
            marginal,
            name="k",
            method=sfem.KarhunenLoeve(modes=12),
        )
    )
    runs = {
        kind: sfem.monte_carlo(s.problem, {"q": s.rate}, samples=4096, seed=1, sampling=kind)
        for kind in ("random", "sobol", "latin")
    }
    errors = {kind: run["q"].standard_error for kind, run in runs.items()}
    assert errors["sobol"] < errors["random"] / 5 and errors["latin"] < errors["random"]
    assert runs["sobol"].replay(1000)["q"] == pytest.approx(runs["sobol"]["q"].samples[1000])
    assert "8 replicates of 512" in str(runs["sobol"])


@pytest.mark.parametrize("sampling", ["random", "sobol", "latin"])
def test_the_intervals_cover(sampling):
    s = flow(k=soil_field(dg0(interval(4))))
    sigma = (np.log(1.25) * sfem.variance_function(s.k.correlation, 1.0)) ** 0.5
    truth = stats.norm(-np.log(1.25) / 2, sigma)
    hits = np.zeros(3, dtype=int)
    for seed in range(100):
        x = sfem.monte_carlo(
            s.problem, {"x": ufl.ln(s.k) * ufl.dx}, samples=512, seed=seed, sampling=sampling
        )["x"]
        found = [x.mean, x.probability(above=truth.ppf(0.8)), x.quantile(0.9)]
        hits += [
            e.interval[0] <= t <= e.interval[1]
            for e, t in zip(found, (truth.mean(), 0.2, truth.ppf(0.9)), strict=True)
        ]
    assert min(stats.binomtest(k, 100, 0.95, "less").pvalue for k in hits) > 0.002


def test_a_design_covers_the_leading_variables_and_runs_in_whole_replicates():
    _, problem, outputs = normal_study()
    long = soil_field(dg0(box((80, 80))), name="long", length=0.05)
    assert long.dimension > stats.qmc.Sobol.MAXDIM
    with pytest.warns(UserWarning, match="rounded up to 32"):
        result = sfem.monte_carlo(
            problem,
            outputs | {"long": long * ufl.dx},
            samples=20,
            seed=1,
            sampling="sobol",
            replicate_size=16,
        )
    strata = np.floor(16 * special.ndtr(result["x"].samples)).reshape(2, 16)
    assert (np.sort(strata) == np.arange(16)).all()
