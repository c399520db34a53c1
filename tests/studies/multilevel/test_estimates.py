"""The estimator alone, on levels whose limit is known in closed form."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sfem_fenicsx import MultilevelOutput
from sfem_fenicsx.probability.estimators.extrapolation import multiple, remainder_of

from support import covers

RUNS = 60
LEAST = stats.binom.ppf(0.001, RUNS, 0.95)


def output_of(quantity, seed, counts=(2000, 128, 64, 64)):
    """On level ℓ the exponent lacks 0.2 h of its mean and 0.05 h of its variance, with h = 2⁻ˡ."""
    rng = np.random.default_rng(seed)
    samples = []
    for level, n in enumerate(counts):
        h = 2.0**-level
        coarse = rng.standard_normal(n) * np.sqrt(1 - 0.1 * h)
        fine = coarse + rng.standard_normal(n) * np.sqrt(0.05 * h)
        samples.append(quantity(np.column_stack([fine - 0.2 * h, coarse - 0.4 * h])))
    return MultilevelOutput("Q", samples[0][:, 0], samples[1:])


LIMITS = {
    "normal": (lambda z: 3 + z, stats.norm(3)),
    "lognormal": (lambda z: np.exp(0.4 * z), stats.lognorm(0.4)),
    "wide lognormal": (lambda z: 1e-9 * np.exp(z), stats.lognorm(1.0, scale=1e-9)),
    "folded": (np.abs, stats.halfnorm()),
    "bounded": (stats.norm.cdf, stats.uniform()),
}


@pytest.mark.parametrize("name", LIMITS)
@pytest.mark.long
def test_every_interval_covers_the_limit(name):
    (quantity, limit), hits = LIMITS[name], []
    for seed in range(RUNS):
        x = output_of(quantity, seed)
        hits.append([covers(x.mean, limit.mean())])
        hits[-1] += [covers(x.quantile(q), limit.ppf(q)) for q in (0.05, 0.5, 0.95)]
        hits[-1] += [covers(x.probability(above=limit.isf(0.03)), 0.03)]
        hits[-1] += [covers(x.probability(below=limit.ppf(0.1)), 0.1)]
        hits[-1] += [covers(x.std, limit.std())]
    assert (np.sum(hits, axis=0) >= LEAST).all(), np.sum(hits, axis=0)


@pytest.mark.parametrize("counts", [(256, 32, 32), (2000, 128, 64, 64)])
def test_the_moments_of_a_heavy_tail_cover_and_have_a_remark(counts):
    sigma = np.log(1 + 2**2) ** 0.5
    found = [output_of(lambda z: np.exp(sigma * z), seed, counts) for seed in range(2 * RUNS)]
    limit, least = stats.lognorm(sigma), stats.binom.ppf(0.001, 2 * RUNS, 0.95)
    assert sum(covers(x.mean, limit.mean()) for x in found) >= least
    assert sum(covers(x.std, limit.std()) for x in found) >= least
    assert sum("too heavy" in x._remark() for x in found) >= least
    assert not any(output_of(lambda z: np.exp(0.4 * z), seed)._remark() for seed in range(20))


def test_many_samples_remove_the_mesh_from_every_statistic():
    x = output_of(lambda z: -np.exp(0.4 * z), 0, (400_000, 20_000, 20_000, 20_000))
    limit = stats.lognorm(0.4)
    assert x.extrapolated and x.rate == pytest.approx(1, abs=0.15)
    pairs = [(x.mean, -limit.mean()), (x.std, limit.std()), (x.quantile(0.05), -limit.ppf(0.95))]
    for found, truth in [*pairs, (x.probability(below=-limit.ppf(0.7)), 0.3)]:
        assert covers(found, truth) and np.ptp(found.interval) < 0.05 * abs(truth)


@pytest.mark.parametrize("quantity", [lambda z: np.maximum(z - 1, 0), lambda z: 1.0 * (z > 1)])
def test_an_output_that_often_has_one_value(quantity):
    found = [output_of(quantity, seed, (2000, 512, 256, 256)) for seed in range(RUNS)]
    assert sum(covers(x.probability(above=0), stats.norm.sf(1)) for x in found) >= LEAST
    assert all(x.quantile(0.5) == 0 for x in found)


def test_beyond_all_samples_the_interval_is_a_bound():
    x = output_of(np.exp, 0)
    for far in (x.probability(above=1e4), x.probability(below=-1.0)):
        assert far < 1e-9 and 1e-3 < far.interval[1] < 1e-2
    assert x.quantile(0.99999).interval[1] == np.inf


@given(st.floats(0.5, 3.0), st.floats(0.0, 1.0), st.integers(3, 6), st.sampled_from([-1, 1]))
def test_the_remainder_of_two_rates_is_within_its_error(rate, share, levels, sign):
    ratios, sizes = 2.0 ** -np.array([rate, rate + 1]), sign * np.array([share, 1 - share])
    steps = sizes @ ratios[:, None] ** np.arange(levels)
    truth = sizes @ (ratios**levels / (1 - ratios))
    found = remainder_of(steps, np.full(levels, 1e-14))
    estimate = multiple(np.array(found.ratio)) * steps[-1] if found.steady else 0.0
    assert abs(estimate - truth) <= 2 * found.error < np.inf


def test_steps_that_do_not_shrink_or_that_change_sign_are_not_extrapolated():
    errors = np.full(4, 1e-6)
    assert remainder_of(np.ones(4), errors)[1:] == (False, np.inf, 3)
    assert not remainder_of(np.array([1, 0.3, -0.01, -0.02]), errors).steady
    assert remainder_of(np.array([1, 0.5, 0.25, 0.001]), errors).error > 0.05


@pytest.mark.parametrize("start", [0, 1e9])
def test_an_output_that_is_certain_and_one_far_from_its_datum(start):
    means = start + 1 - 0.25 * 0.5 ** np.arange(4)
    pairs = [np.tile(means[[k, k - 1]], (32, 1)) for k in (1, 2, 3)]
    x = MultilevelOutput("Q", np.full(256, means[0]), pairs)
    assert covers(x.quantile(0.05), start + 1) and np.ptp(x.quantile(0.05).interval) < 0.1
    x = output_of(lambda z: start + z, 0)
    assert covers(x.quantile(0.05), start - 1.645) and np.ptp(x.quantile(0.05).interval) < 1


def test_the_quantiles_of_a_discrete_input_move_with_the_mesh():
    rng, factors = np.random.default_rng(0), 1 - 0.25 * 0.5 ** np.arange(4)
    pairs = [np.outer(rng.integers(1, 4, 32), factors[[k, k - 1]]) for k in (1, 2, 3)]
    x = MultilevelOutput("Q", factors[0] * rng.integers(1, 4, 999), pairs)
    for q, truth in ((0.05, 1), (0.5, 2), (0.95, 3)):
        assert covers(x.quantile(q), truth) and np.ptp(x.quantile(q).interval) < 0.05


@pytest.mark.long
def test_the_quantile_of_an_excess():
    found = [
        output_of(lambda z: np.maximum(z - 1, 0), k, (2000, 512, 256, 256)) for k in range(RUNS)
    ]
    assert sum(covers(x.quantile(0.95), 0.645) for x in found) >= LEAST
    assert np.median([np.ptp(x.quantile(0.95).interval) for x in found]) < 1
