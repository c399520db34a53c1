"""A run stops on an error that is well determined, and on no other."""

import math

import numpy as np
import pytest
from scipy import stats

import sfem_fenicsx as sfem

from support import covers, dg0, interval, normal_study, on_ranks, soil_field

RARE = stats.norm.isf(0.005)


def run(function, tolerance, seed=1, samples=20_000, **keywords):
    x, problem, _ = normal_study()
    outputs, tolerance = {"y": sfem.Derived(function, [x])}, tolerance and {"y": tolerance}
    return sfem.monte_carlo(
        problem, outputs, samples=samples, seed=seed, tolerance=tolerance, **keywords
    )


def rare_event():
    result = run(lambda x: float(x > RARE), 1e-3)
    return result.samples, result["y"].mean, str(result)


@pytest.mark.long
def test_a_rare_event_is_waited_for_on_any_number_of_ranks():
    samples, mean, text = rare_event()
    assert samples > 3000 and covers(mean, 0.005) and "meets its tolerance" in text
    assert on_ranks(2, rare_event)[1] == (samples, mean, text)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: float(x > RARE),
        pytest.param(lambda x: 5 + max(x - RARE, 0), marks=pytest.mark.long),
    ],
)
def test_a_wide_tolerance_does_not_stop_on_a_few_samples_that_differ(function):
    for seed in range(3):
        y = run(function, 1.0, seed)["y"].samples
        assert np.count_nonzero(y != y.min()) >= 10


def test_a_jump_that_has_been_seen_once_keeps_the_run_going():
    seed = next(k for k in range(99) if run(lambda x: x, None, k, 100)["y"].samples.max() > RARE)
    y = run(lambda x: 0.01 * x + (x > RARE), 0.05, seed)["y"]
    assert np.count_nonzero(y.samples > 0.5) >= 10 and covers(y.mean, 0.005)


@pytest.mark.parametrize(
    ("function", "keywords", "why"),
    [
        (lambda x: 0.0, {}, "the same in all 1,024 samples"),
        (lambda x: (9.81 + x) - x, {}, "the same in all 1,024 samples"),
        (lambda x: 1 / stats.norm.sf(x), {}, "tail is too heavy"),
        (lambda x: float(x > 0), {"sampling": "latin"}, "replicates are too alike"),
        (lambda x: 1e-6 * x + (x > 0), {"sampling": "sobol"}, "replicates are too alike"),
        (lambda x: x, {"sampling": "sobol", "replicate_size": 512}, "2 replicates are too few"),
        (lambda x: x if x > 2.3 else math.nan, {"record_failures": True}, "samples are too few"),
    ],
)
def test_an_error_that_stays_ill_determined_is_not_said_to_meet_anything(function, keywords, why):
    with pytest.warns(UserWarning, match=f"ill-determined, because .*{why}"):
        result = run(function, 100.0, samples=1024, **keywords)
    assert result.samples == 1024 and why in str(result) and "meets" not in str(result)


def test_failed_samples_do_not_count_towards_the_first_test():
    result = run(lambda x: x if x > 1.8 else math.nan, 1.0, record_failures=True)
    assert 30 <= result.samples - len(result.failures) < 45


@pytest.mark.parametrize("function", [lambda x: x, stats.norm.cdf, lambda x: math.exp(0.4 * x)])
@pytest.mark.parametrize("size", [None, 16])
def test_a_sound_run_stops_at_the_first_test_that_its_error_passes(function, size):
    keywords = {"sampling": "sobol", "replicate_size": size} if size else {}
    for seed, tolerance in enumerate((1.0, 0.04, 0.03)):
        result = run(function, tolerance, seed, 4096, **keywords)
        means, units = result["y"].samples.reshape(-1, size or 1).mean(axis=1), 8 if size else 100
        while stats.sem(means[:units]) > tolerance:
            units = math.ceil(1.1 * units)
        assert len(means) == units and "meets its tolerance" in str(result)


def test_the_table_and_the_report_name_a_heavy_tail(tmp_path):
    V = dg0(interval(4))
    x, problem, _ = normal_study()
    heavy = soil_field(V, "heavy", cv=8.0, length=10.0)
    outputs = {"x": x, "y": sfem.Derived(lambda x: math.exp(1.5 * x), [x])}
    outputs |= {"heavy": heavy, "light": soil_field(V, "light", cv=0.2)}
    result = sfem.monte_carlo(problem, outputs, samples=1000, seed=1)
    assert [x.split()[0] for x in str(result).splitlines() if "too heavy" in x] == ["y", "heavy"]
    result.save(tmp_path / "result.sfem")
    sfem.load_result(tmp_path / "result.sfem").write_report(tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count("too heavy") == 2


def on_levels(function, tolerance, **keywords):
    def study(level):
        x = sfem.RandomVariable(interval(2**level), sfem.Normal(mean=0, std=1), name="x")
        return (lambda: None), {"y": sfem.Derived(function, [x])}, [x]

    return sfem.multilevel_monte_carlo(study, tolerance={"y": tolerance}, **keywords)


def test_a_multilevel_run_waits_for_a_rare_event():
    for seed in range(4):
        result = on_levels(lambda x: float(x > RARE), 0.01, seed=seed)
        assert result.converged and result["y"].mean * result.samples[0] > 9
        assert abs(result["y"].mean - 0.005) < 3.5 * math.sqrt(0.005 / result.samples[0])


@pytest.mark.parametrize(
    ("function", "why"), [(lambda x: 0.0, "same in all"), (lambda x: math.exp(3 * x), "too heavy")]
)
def test_a_multilevel_run_with_an_ill_determined_error_has_not_converged(function, why, tmp_path):
    with pytest.warns(UserWarning, match=why):
        result = on_levels(function, 1e3, seed=1, max_samples=2048)
    result.save(tmp_path / "result.sfem")
    assert not result.converged and not sfem.load_result(tmp_path / "result.sfem").converged
    assert result.samples[0] == 2048 and "remark" in str(result)
