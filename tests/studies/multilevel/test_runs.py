"""Whole multilevel runs: their answers, their limits, ranks, checkpoints and files."""

import functools
import os
import signal

import numpy as np
import pytest
import ufl
from matplotlib.figure import Figure
from scipy import stats

import sfem_fenicsx as sfem
from sfem_fenicsx import soil

from support import (
    SELF,
    WORLD,
    box,
    covers,
    dg0,
    error_of,
    flow,
    held,
    interval,
    lagrange,
    on_ranks,
    quick_for,
    soil_field,
)

CASES = int(os.environ.get("SFEM_SEEDS", 0))
MEAN, SIGMA = 0.0594, 0.5


def footing(level):
    ground = soil.Stratum((30.0, 10.0), (30, 10)).refined(level)
    rho, marginal = sfem.Exponential(scale_of_fluctuation=3.0), sfem.LogNormal(mean=40e3, cv=1.0)
    E = sfem.RandomField(ground.space, rho, marginal, name="E")
    load = soil.Footing(centre=15.0, width=2.0, load=1000.0)
    return soil.Settlement(ground, modulus=E, poisson_ratio=0.25, footings=load)


def sheet_pile(level):
    """By conformal mapping the flow is k H / 2, for a pile through half of the layer."""
    ground = soil.DamFoundation(depth=1.0, width=0.0, walls=[(0, 0.5)], reach=5, cell_size=2.0)
    ground = ground.refined(level)
    k = sfem.RandomVariable(ground.mesh, stats.lognorm(SIGMA), name="k")
    return soil.Seepage(ground, conductivity=k, upstream_head=1.0)


def square(level, comm=SELF, **keywords):
    """By duality, the mean of ln k_eff is that of ln k."""
    s = flow(k=soil_field(dg0(box((4 * 2**level,) * 2, comm=comm)), cv=1.5, **keywords))
    return s.problem, {"ln": sfem.Derived(np.log, [s.rate]), "flow": s.rate}


def footing_hits(seed, tolerance):
    result = sfem.multilevel_monte_carlo(footing, tolerance={"settlement": tolerance}, seed=seed)
    x = result["settlement"]
    assert result.converged and x.error <= tolerance
    found = x.mean, x.std, x.quantile(0.95), x.probability(above=0.1)
    return x, list(map(covers, found, (MEAN, 0.0215, 0.0994, 0.048)))


def pile_hits(seed, tolerance):
    x = sfem.multilevel_monte_carlo(sheet_pile, tolerance={"flow": tolerance}, seed=seed)["flow"]
    exact = stats.lognorm(SIGMA, scale=0.5)
    found = x.mean, x.std, x.quantile(0.95), x.probability(above=1.0)
    return x, list(map(covers, found, (exact.mean(), exact.std(), exact.ppf(0.95), exact.sf(1.0))))


def square_hits(seed, tolerance):
    x = sfem.multilevel_monte_carlo(square, tolerance={"ln": tolerance}, seed=seed)["ln"]
    truth = -np.log(1 + 1.5**2) / 2
    return x, [covers(x.mean, truth)]


def test_the_footing_has_its_converged_values():
    x, hits = footing_hits(1, 4e-4)
    assert all(hits) and x.extrapolated and 0.7 < x.rate < 1.1
    assert x.level_means[1] == pytest.approx(0.05497, abs=4 * x.sampling_error)
    assert x.probability(above=0.1).interval[0] > 0.0291


@pytest.mark.long
def test_seepage_has_its_closed_forms():
    assert all(pile_hits(1, 2e-3)[1]) and all(square_hits(1, 5e-3)[1])


@pytest.mark.skipif(not CASES, reason="SFEM_SEEDS is not set")
@pytest.mark.parametrize(
    ("hits_of", "tolerance"), [(footing_hits, 1.2e-3), (pile_hits, 6e-3), (square_hits, 1e-2)]
)
def test_the_intervals_cover_over_many_seeds(hits_of, tolerance, capsys):
    found, hits = zip(*(hits_of(seed, tolerance) for seed in range(CASES)), strict=True)
    means = np.array([x.mean for x in found])
    with capsys.disabled():
        print(f"\n{hits_of.__name__}: {np.sum(hits, axis=0)} of {CASES}; the means are", end=" ")
        print(f"{means.mean():.5g} and scatter by {means.std(ddof=1):.2g}")
    assert (np.sum(hits, axis=0) >= 0.85 * CASES).all()


def bar(level, outputs, length=0.3, cells=1):
    """A bar under its own weight, whose mean compliance is that of 1 / E over three."""
    msh = interval(cells * 2**level)
    V, E = lagrange(msh), soil_field(dg0(msh), cv=1.0, length=length)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    problem = sfem.LinearProblem(E * u.dx(0) * v.dx(0) * ufl.dx, v * ufl.dx, bcs=[held(V, 0, 0)])
    return problem, {"Q": outputs(problem.u)}


def beyond(level, function):
    return lambda u: sfem.Derived(lambda c: function(c - level), [u * ufl.dx])


def ratio(u):
    return sfem.Derived(np.divide, [sfem.PointValue(u, [0.3]), sfem.PointValue(u, [1.0])])


@pytest.mark.parametrize(
    ("output", "tolerance"),
    [(beyond(1.6, lambda x: x > 0), 3e-3), (beyond(1.6, lambda x: max(x, 0)), 2e-3), (ratio, 5e-3)],
    ids=["an indicator", "an excess", "constant on level 0"],
)
@pytest.mark.long
def test_outputs_whose_few_pairs_may_agree_by_chance(output, tolerance):
    fine = sfem.monte_carlo(*bar(7, output), samples=60_000, seed=9)["Q"]
    for seed in range(2):
        study = functools.partial(bar, outputs=output)
        x = sfem.multilevel_monte_carlo(study, tolerance={"Q": tolerance}, seed=seed)["Q"]
        assert abs(x.mean - fine.mean) < 3 * np.hypot(tolerance, fine.standard_error)
        low, high = x.quantile(0.99).interval
        assert low <= fine.quantile(0.99).interval[1] and fine.quantile(0.99).interval[0] <= high


def test_levels_are_added_until_they_resolve_the_field():
    study = functools.partial(bar, outputs=lambda u: u * ufl.dx, length=0.01, cells=2)
    result = sfem.multilevel_monte_carlo(study, tolerance={"Q": 0.04}, seed=1)
    assert result.converged and covers(result["Q"].mean, 2 / 3)
    with pytest.warns(UserWarning) as caught:
        result = sfem.multilevel_monte_carlo(study, tolerance={"Q": 0.04}, seed=1, max_dofs=12)
    assert any("scales of fluctuation across" in str(x.message) for x in caught)
    assert not result.converged and result["Q"].mesh_error == np.inf


def corner(level):
    s = flow(box((2 * 2**level,) * 2), 1.0)
    k = sfem.RandomVariable(s.msh, sfem.LogNormal(mean=1.0, cv=0.1), name="k")
    L = sfem.dirac_delta(s.V, (0.5, 0.5)) * s.v * ufl.dx
    problem = sfem.LinearProblem(k * s.a, L, bcs=[held(s.V, 0.0, 0.0)])
    return problem, {"peak": sfem.PointValue(problem.u, (0.5, 0.5)), "mean": problem.u * ufl.dx}


def test_an_output_that_does_not_converge_says_so_and_spares_the_others():
    with pytest.warns(UserWarning, match="'peak' does not converge"):
        result = sfem.multilevel_monte_carlo(corner, tolerance={"peak": 0.02, "mean": 2e-3}, seed=1)
    peak = result["peak"]
    assert not result.converged and len(result.cells) == 5 and "unbounded" in str(result)
    assert peak.mean == peak.level_means[-1] and peak.mean.interval == (-np.inf, np.inf)
    assert peak.probability(above=1.0).interval == (0, 1)
    assert covers(result["mean"].mean, 0.375 * 1.01)


@pytest.mark.parametrize(("most", "levels"), [(30, 1), (100, 2), (400, 3)])
def test_a_level_that_cannot_fit_is_never_built(most, levels):
    built = []
    with pytest.warns(UserWarning) as caught:
        result = sfem.multilevel_monte_carlo(
            lambda level: built.append(level) or square(level),
            tolerance={"ln": 0.01 if levels < 3 else 0.004}, seed=1, max_dofs=most,
        )  # fmt: skip
    assert built == list(range(levels)) and not result.converged
    assert [str(x.message) for x in caught] == result.notes
    assert any(f"Level {levels} cannot fit" in note for note in result.notes), result.notes
    assert covers(result["ln"].mean, -np.log(1 + 1.5**2) / 2) and str(result)


def test_a_mesh_warning_is_silent_and_level_0_has_the_samples_of_monte_carlo():
    def study(level):
        return square(level, length=0.05)

    result = sfem.multilevel_monte_carlo(study, tolerance={"flow": 0.05}, seed=5)
    with pytest.warns(sfem.MeshWarning):
        plain = sfem.monte_carlo(*study(0), samples=result.samples[0], seed=5)
    assert result["flow"].level_means[0] == pytest.approx(plain["flow"].mean, rel=1e-12)


def run(study=square, tolerance=0.01, **keywords):
    result = sfem.multilevel_monte_carlo(study, tolerance={"ln": tolerance}, seed=2, **keywords)
    x = result["flow"]
    return [*result.samples, x.mean, x.std, x.quantile(0.9), *x.probability(above=1).interval]


def stopping(level, solves, limit):
    problem, outputs = square(level)
    stops = {limit}.__contains__  # A number that the callable held would be part of the study.

    def solve():
        solves.append(level)
        if stops(len(solves)):
            os.kill(os.getpid(), signal.SIGINT)
        problem.solve()

    return solve, outputs, None


def layouts():
    def one_rank_fails(level):
        return square(level, length=-1 if level == WORLD.rank == 1 else 0.3)

    return run(), error_of(run, one_rank_fails)


def test_the_same_on_any_ranks():
    alone = run()
    for found, error in on_ranks(2, layouts):
        assert found == alone and "length must be positive" in error


def partitioned(average):
    return run(lambda level: square(level, WORLD, average=average), 0.1)


@pytest.mark.parametrize("average", quick_for([False], [True, False]))
def test_the_same_on_any_partition(average):
    alone = run(lambda level: square(level, average=average), 0.1)
    for found in on_ranks(2, partitioned, average):
        assert found == pytest.approx(alone, rel=1e-8)


def test_a_stopped_run_goes_on_to_the_same_result_without_solving_again(tmp_path, capsys):
    path, solves = tmp_path / "run.sfem", []
    expected = run(lambda level: stopping(level, solves, 0), 0.05)
    whole = len(solves)
    solves.clear()
    with pytest.raises(KeyboardInterrupt):
        run(lambda level: stopping(level, solves, 350), 0.05, checkpoint=path)
    assert "Run the same script again" in capsys.readouterr().err
    assert "Unfinished" in str(sfem.load_result(path))
    assert run(lambda level: stopping(level, solves, 0), 0.05, checkpoint=path) == expected
    assert len(solves) <= whole + 64  # Some are solved again, as a check.


def test_a_saved_result_opens_extends_and_refuses_another_study(tmp_path):
    path = tmp_path / "run.sfem"
    result = sfem.multilevel_monte_carlo(square, tolerance={"ln": 0.03}, seed=2)
    result.save(path)
    assert str(sfem.load_result(path)) == str(result) and sfem.load_result(path).converged
    assert run(checkpoint=path) == run()
    assert run(tolerance=0.03, checkpoint=path) == run(tolerance=0.03)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=r"another study.*input 'k'"):
        run(lambda level: square(level, length=0.5), checkpoint=path)
    with pytest.raises(ValueError, match="holds an sfem-fenicsx multilevel result"):
        sfem.monte_carlo(*square(0), samples=8, seed=2, checkpoint=path)
    assert path.read_bytes() == before


def test_the_report_the_plot_and_the_bar(tmp_path, capsys):
    name = "<b>$\\x$</b>"

    def study(level):
        problem, outputs = square(level)
        return problem, {name: outputs["flow"]}

    result = sfem.multilevel_monte_carlo(study, tolerance={name: 0.02}, seed=1, progress=True)
    assert "level 2" in capsys.readouterr().err
    result.write_report(tmp_path / "report.html", above={name: 1.0})
    page = (tmp_path / "report.html").read_text()
    assert f"<td>{result[name].probability(above=1.0):.2g} (" in page and "<img" in page
    assert "<b>" not in page + result._repr_html_()
    ax = sfem.plot_levels(result[name], ax=Figure().add_subplot())
    assert ax.lines[0].get_ydata() == pytest.approx(result[name].level_means)


def test_the_first_failed_sample_is_named():
    def study(level):
        problem, outputs = square(level)
        return problem, {"ln": sfem.Derived(lambda q: q if q < 2 else np.nan, [outputs["flow"]])}

    flows = sfem.monte_carlo(*square(0), samples=256, seed=2)["flow"].samples
    with pytest.raises(sfem.SampleError, match=f"Sample {np.argmax(flows > 2)} of level 0"):
        run(study)


@pytest.mark.parametrize(
    ("study", "tolerance", "message"),
    [
        (square, {"head": 0.1}, r"names \['head'\], but the outputs are"),
        (square, 0.1, "must map outputs"),
        (square, {"ln": 0}, "must be positive"),
        (square, {"ln": 1e-6}, "needs about .* samples"),
        (lambda level: square(level)[0], {"ln": 0.1}, "must return"),
        ((1, 2), {"ln": 0.1}, "must be a function"),
    ],
)
def test_bad_arguments(study, tolerance, message):
    with pytest.raises(sfem.Error, match=message):
        sfem.multilevel_monte_carlo(study, tolerance=tolerance, seed=1)
