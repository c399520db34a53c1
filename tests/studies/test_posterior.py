"""Bayesian updating, against exact posteriors."""

import os

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import integrate, special, stats

import sfem_fenicsx as sfem
from sfem_fenicsx import Observation, soil
from sfem_fenicsx.studies.engine.evaluator import SampleEvaluator

from support import (
    SELF,
    WORLD,
    covers,
    dg0,
    flow,
    held,
    implied,
    interval,
    lagrange,
    on_ranks,
    quick_for,
)

SEEDS = int(os.environ.get("SFEM_SEEDS", 0))


def normals(count):
    msh = interval(1)
    return [
        sfem.RandomVariable(msh, sfem.Normal(mean=0, std=1), name=f"x{k}") for k in range(count)
    ]


def update(x, observations, outputs=None, samples=1000, seed=1, **keywords):
    outputs = outputs or {f"x{k}": one for k, one in enumerate(x)}
    return sfem.posterior(
        lambda: None, outputs, observations=observations, samples=samples, seed=seed, inputs=x,
        **keywords,
    )  # fmt: skip


def method(result):
    return result.provenance["updating"]["method"]


def loaded_string(cells, readings, std, comm=SELF):
    """−u″ = f for a Gaussian f, with readings of u and their exact posterior."""
    msh = interval(cells, comm=comm)
    rho, V = sfem.Exponential(length=0.1), lagrange(msh)
    f = sfem.RandomField(dg0(msh), rho, sfem.Normal(mean=1.0, std=1.0), name="f")
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bcs = [held(V, 0.0, 0.0), held(V, 0.0, 1.0)]
    problem = sfem.LinearProblem(u.dx(0) * v.dx(0) * ufl.dx, f * v * ufl.dx, bcs=bcs)
    at = np.rint(np.linspace(0, cells, readings + 2)[1:-1]) / cells
    values = at * (1 - at) / 2 + 0.002 * np.sin(9 * at)
    seen = [
        Observation(sfem.PointValue(problem.u, (a,)), value=y, std=std)
        for a, y in zip(at, values, strict=True)
    ]

    def exact():
        x, C = f.function_space.tabulate_dof_coordinates()[:, 0], implied(f)
        G = np.minimum.outer(at, x) * (1 - np.maximum.outer(at, x)) / cells
        gain = np.linalg.solve(G @ C @ G.T + std**2 * np.eye(readings), G @ C).T
        return 1 + gain @ (values - G.sum(axis=1)), C - gain @ G @ C

    return problem, f, seen, exact


def test_a_linear_field_of_2000_unknowns_on_30_sharp_readings():
    problem, f, seen, exact = loaded_string(2000, 30, 1e-5)
    outputs = {"f": f, "load": f * ufl.dx}
    result = sfem.posterior(problem, outputs, observations=seen, samples=4000, seed=1)
    mean, C = exact()
    std = np.sqrt(np.diag(C))
    assert (np.abs(result["f"].mean.x.array - mean) < 0.01 * std).all()
    assert result["f"].std.x.array == pytest.approx(std, rel=0.06)
    assert result.provenance["updating"]["solves"] < 1.1 * 4000
    level = mean.mean() + 4 * np.sqrt(C.mean())
    assert covers(result["load"].probability(above=level), special.ndtr(-4))
    rare = result.failure_probability("load", above=level, cv=0.4)
    assert covers(rare.probability, special.ndtr(-4)) and rare.cv < 0.41


@pytest.mark.parametrize(("std", "how"), [(2.0, "weights"), (0.003, "sequential")])
def test_a_sum_of_two_normals(std, how):
    x = normals(2)
    total = sfem.Derived(lambda a, b: a + b, x)
    result = update(x, [Observation(total, value=1.0, std=std)], samples=2000)
    exact = stats.norm(1 / (2 + std**2), np.sqrt(1 - 1 / (2 + std**2)))
    found = result["x0"]
    assert how in method(result) and "updated on 1 observation" in str(result)
    for estimate, truth in [
        (found.mean, exact.mean()), (found.std, exact.std()),
        (found.quantile(0.9), exact.ppf(0.9)), (found.probability(above=1.5), exact.sf(1.5)),
    ]:  # fmt: skip
        # Eight 95 % intervals would not all cover. Their coverage has a test of its own below.
        assert abs(estimate - truth) < 3 * np.ptp(estimate.interval) / (2 * 1.96)
    assert np.ptp(found.mean.interval) < 0.15


@pytest.mark.parametrize("extra", [0, 14])
def test_two_modes_keep_their_shares(extra):
    x = normals(1 + extra)
    square = sfem.Derived(lambda a, *rest: (a + 0.3) ** 2 + 0.01 * sum(rest), x)
    found = update(x, [Observation(square, value=1.0, std=0.05)], samples=2000)["x0"]
    lower = 1 / (1 + np.exp((1.3**2 - 0.7**2) / 2))
    assert covers(found.probability(below=-0.3), lower)
    assert np.ptp(found.probability(below=-0.3).interval) < 0.2


@pytest.mark.parametrize("level", [-0.5, 3.0])
def test_a_survived_load_cuts_off_the_weak_samples(level):
    x = normals(2)
    margin = sfem.Derived(lambda strength, load: strength - load, x)
    result = update(x, [Observation("strength", above=level)], {"strength": x[0], "margin": margin})
    assert result["strength"].samples.min() > level
    assert covers(result["strength"].mean, stats.truncnorm(level, np.inf).mean())
    exact = integrate.quad(lambda r: stats.norm.pdf(r) * stats.norm.sf(r - level + 3), level, 9)[0]
    rare = result.failure_probability("margin", below=level - 3, cv=0.2)
    assert covers(rare.probability, exact / stats.norm.sf(level))
    with pytest.raises(sfem.SearchError, match="does not reach"):
        result.failure_probability("strength", below=level)


def test_a_nonlinear_field_agrees_with_many_weighted_samples():
    s = flow()
    at = {f"h{k}": sfem.PointValue(s.h, point) for k, point in enumerate([(0.3, 0.3), (0.6, 0.7)])}
    outputs = {"flow": s.rate, **at}
    seen = [Observation("h0", value=0.8, std=0.015), Observation("h1", value=0.35, std=0.015)]
    result = sfem.posterior(s.problem, outputs, observations=seen, samples=2000, seed=1)
    assert "normal approximation" in method(result)
    prior = sfem.monte_carlo(s.problem, outputs, samples=200_000, seed=2)
    w = np.exp(-sum((prior[x.output].samples - x.value) ** 2 for x in seen) / 2 / 0.015**2)
    for name in outputs:
        mean = np.average(prior[name].samples, weights=w)
        std = np.sqrt(np.average((prior[name].samples - mean) ** 2, weights=w))
        assert result[name].mean == pytest.approx(mean, abs=0.1 * std)
        assert result[name].std == pytest.approx(std, rel=0.08)


@pytest.mark.parametrize("count", [1, 15])
@pytest.mark.parametrize(
    "seen",
    [
        [{"value": -1.0, "std": 0.01}],
        [{"value": 3000.0, "std": 1.0}],
        [{"value": 1.0, "std": 0.01}, {"value": 1.2, "std": 0.01}],
        [{"above": 300.0}],
        [{"value": 1.0, "std": 0.01}, {"below": 0.9}],
    ],
)
def test_data_that_contradict_the_model_get_no_answer(count, seen):
    x = normals(count)
    y = sfem.Derived(lambda *x: np.exp(sum(x) / count**0.5), x)
    with pytest.raises(sfem.SearchError, match="contradict the model"):
        update(x, [Observation(y, **one) for one in seen], samples=200)


def test_a_sampler_that_has_not_mixed_gives_no_answer():
    x = normals(3)
    rough = sfem.Derived(lambda a, b, c: np.sin(40 * a) + np.sin(40 * b) + np.sin(40 * c), x)
    with pytest.raises(sfem.SearchError, match="has not mixed"):
        update(x, [Observation(rough, value=0.5, std=1e-7)], samples=100)


def test_what_makes_no_sense_is_refused():
    x = normals(1)
    for keywords in ({}, {"value": 1}, {"above": 1, "std": 1}, {"above": 1, "below": 2}):
        with pytest.raises(ValueError, match="needs"):
            Observation("x0", **keywords)
    for seen, message in [
        ([], "from 1 to"),
        ([Observation("y", above=0)], "names 'y'"),
        ([Observation("x0", above=0, at=3.0)], "takes none"),
        ([Observation(fem.Constant(interval(1), 1.0), value=1, std=1)], "nothing to update"),
    ]:
        with pytest.raises(ValueError, match=message):
            update(x, seen)


def string_study(comm=WORLD, mesh_comm=SELF, std=1e-3, **keywords):
    problem, f, seen, _ = loaded_string(40, 3, std, mesh_comm)
    seen.append(Observation(f * ufl.dx, above=1.1))
    outputs = {"load": f * ufl.dx, "f": f}
    return sfem.posterior(
        problem, outputs, observations=seen, samples=200, seed=1, comm=comm, **keywords
    )


def samples_on_ranks(is_distributed):
    result = string_study(mesh_comm=WORLD if is_distributed else SELF)
    rare = None if is_distributed else result.failure_probability("load", above=1.7, cv=0.5)
    return result["load"].samples, rare and float(rare.probability)


@pytest.mark.parametrize("is_distributed", quick_for([False], [False, True]))
def test_the_samples_are_the_same_on_any_ranks(is_distributed):
    samples, p = samples_on_ranks(False)
    for found, q in on_ranks(2, samples_on_ranks, is_distributed):
        assert found == pytest.approx(samples, rel=1e-7) and q in (None, p)


def test_a_stopped_run_resumes_and_its_file_opens(tmp_path, monkeypatch):
    solved, evaluate, path = [], SampleEvaluator.evaluate, tmp_path / "run.sfem"

    def counting(self, xi, rows, **keywords):
        solved.append(len(rows))
        if sum(solved) > most:
            raise MemoryError
        return evaluate(self, xi, rows, **keywords)

    monkeypatch.setattr(SampleEvaluator, "evaluate", counting)
    monkeypatch.setattr("sfem_fenicsx.storage.checkpoints._LEAST_INTERVAL", 0.0)
    monkeypatch.setattr("sfem_fenicsx.storage.checkpoints._COST", 1e9)
    most = np.inf
    whole, total = string_study(), sum(solved)
    most, solved[:] = 0.7 * total, []
    with pytest.raises(MemoryError):
        string_study(checkpoint=path)
    most, solved[:] = 0.6 * total, []
    assert str(string_study(checkpoint=path)) == str(whole) == str(sfem.load_result(path))
    most = np.inf
    with pytest.raises(ValueError, match="the observations"):
        string_study(checkpoint=path, std=2e-3)


@pytest.mark.long
def test_the_intervals_cover_over_many_seeds():
    x, covered = normals(2), []
    seen = [Observation(sfem.Derived(lambda a, b: a + 0.5 * b**2, x), value=1.5, std=0.05)]
    b = np.linspace(-7, 7, 4001)
    w = stats.norm.pdf(b) * stats.norm.pdf(1.5 - b**2 / 2, scale=np.hypot(1, 0.05))
    w /= w.sum()
    for seed in range(SEEDS or 40):
        result = update(x, seen, samples=400, seed=seed)
        found, rare = result["x1"], result.failure_probability("x1", above=3.3, cv=0.5).probability
        covered.append([
            covers(found.mean, 0.0), covers(found.std, np.sqrt(w @ b**2)),
            covers(found.probability(above=2.0), w[b > 2].sum()),
            covers(found.quantile(0.8), np.interp(0.8, w.cumsum(), b)),
            covers(rare, w[b > 3.3].sum()),
        ])  # fmt: skip

    assert np.mean(covered, axis=0).min() >= 0.85


@pytest.mark.long
def test_a_later_settlement_is_calibrated_over_200_sites():
    """Each site is a sample of the prior, with four noisy readings of its early settlement."""
    ground = soil.Stratum((1.0, 6.0), cells=(1, 12))
    layers = sfem.Exponential(scale_of_fluctuation=(np.inf, 2.0))
    E, k = (
        sfem.RandomField(ground.space, layers, sfem.LogNormal(mean=mean, cv=cv), name=name)
        for name, mean, cv in [("E", 2000.0, 0.4), ("k", 2e-9, 0.8)]
    )
    model = soil.Consolidation(
        ground, modulus=E, poisson_ratio=0.3, conductivity=k, fill=80.0, time_unit=86400.0,
        span=(10.0, 1000.0), tolerance=0.02,
    )  # fmt: skip
    history, times = model.outputs["settlement"], [15.0, 30.0, 60.0, 120.0]
    outputs, rng = {"settlement": history, "later": history.at(1000.0)}, np.random.default_rng(0)
    sites, held_truth, widths = (
        sfem.monte_carlo(model.problem, outputs, samples=200, seed=0),
        [],
        [],
    )
    for site, truth in enumerate(sites["later"].samples):
        seen = [
            Observation(
                history, at=t, std=0.002,
                value=sites["settlement"].at(t).samples[site] + rng.normal(0, 0.002),
            )
            for t in times
        ]  # fmt: skip
        result = sfem.posterior(
            model.problem, outputs, observations=seen, samples=200, seed=site + 1
        )
        low, high = (result["later"].quantile(q) for q in (0.05, 0.95))
        held_truth.append(low < truth < high)
        widths.append(high - low)
    before = sites["later"].quantile(0.95) - sites["later"].quantile(0.05)
    print(f"covered {np.mean(held_truth):.3f}, width {np.mean(widths) / before:.2f} of the prior's")
    assert 0.85 <= np.mean(held_truth) <= 0.95 and np.mean(widths) < 0.7 * before
