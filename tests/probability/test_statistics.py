import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sfem_fenicsx.probability.estimators import estimates
from sfem_fenicsx.probability.estimators.moments import Moments
from sfem_fenicsx.probability.sampling import streams


@given(st.lists(st.integers(0, 40), min_size=2, max_size=6), st.sampled_from([0.0, 1e9]))
def test_streamed_and_merged_moments_are_those_of_all_samples(sizes, offset):
    x = offset + np.random.default_rng(1).gamma(2.0, size=(sum(sizes) + 4, 3))
    total = Moments.empty(3)
    for part in np.split(x, np.cumsum(sizes)):
        moments = Moments.empty(3)
        for block in np.array_split(part, 3):
            moments.add(block)
        total.merge(moments)
    y = x - offset
    expected = [x.mean(0), y.std(0, ddof=1), stats.skew(y), stats.kurtosis(y, fisher=False)]
    assert total.summary() == pytest.approx(np.array(expected), rel=1e-10, abs=1e-10)


def test_a_constant_has_no_deviation_and_no_shape():
    mean, std, *shape = Moments.of(np.full((7, 1), 0.1)).summary()[:, 0]
    assert (mean, std) == (0.1, 0.0) and np.isnan(shape).all()


@given(st.integers(1, 500), st.floats(0, 1))
def test_the_binomial_interval_is_scipys_exact_one(n, share):
    expected = stats.binomtest(round(share * n), n).proportion_ci()
    assert estimates.binomial_interval(round(share * n), n) == pytest.approx(expected, abs=1e-9)


@given(st.integers(1, 500), st.floats(0.01, 0.99))
def test_the_quantile_interval_is_scipys(n, q):
    x = np.arange(float(n))
    expected = np.array(stats.quantile_test(x, p=q).confidence_interval())
    expected = np.where(np.isnan(expected), [-np.inf, np.inf], expected)
    assert estimates.quantile_interval(x, q) == tuple(expected)


def test_a_stream_depends_on_seed_name_and_index_alone():
    xi = streams.normals(1, "k", range(2000), 50)
    assert np.array_equal(streams.normals((1,), "k", [7], 5)[0], xi[7, :5])
    assert stats.kstest(xi.ravel(), "norm").pvalue > 1e-3
    others = [
        streams.normals(s, name, range(2000), 50) for s, name in ((2, "k"), ((1, 0), "k"), (1, "K"))
    ]
    for other in (*others, np.roll(xi, 1, axis=0)):
        assert abs((xi * other).mean()) < 4 / xi.size**0.5


def test_a_normal_is_the_quantile_of_its_word():
    words = streams.generator(1, "k", 0).bit_generator.random_raw(200_000)
    exact = stats.norm.ppf(((words >> 1) + 0.5) / 2.0**64) * (2.0 * (words & 1) - 1)
    assert np.abs(streams.normals(1, "k", [0], len(words))[0] - exact).max() < 1e-8
