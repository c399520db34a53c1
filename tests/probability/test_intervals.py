"""The intervals of a mean and a deviation cover, or say that they cannot be trusted."""

import os

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sfem_fenicsx import ScalarResult
from sfem_fenicsx.probability.estimators.tails import l_skewness

from support import covers

LONG = bool(os.environ.get("SFEM_SEEDS"))


class Sometimes:
    """Zero, but for a share of the samples."""

    def __init__(self, share, law):
        self.share, self.law = share, law

    def ppf(self, u):
        return self.law.ppf(np.maximum(1 - (1 - u) / self.share, 0))

    def mean(self):
        return self.share * self.law.mean()

    def std(self):
        return np.sqrt(self.share * self.law.moment(2) - self.mean() ** 2)


class Tabulated:
    """A law whose quantiles are dear, interpolated in the normal score."""

    def __init__(self, law):
        self.mean, self.std, self.z = law.mean, law.std, np.linspace(-6.5, 6.5, 4001)
        self.x = law.ppf(stats.norm.cdf(self.z))

    def ppf(self, u):
        return np.interp(stats.norm.ppf(u), self.z, self.x)


LIGHT = {"normal": stats.norm(), "uniform": stats.uniform()}
FOOTING = stats.lognorm(0.42)  # with the skewness 1.4 and the kurtosis 6.7 of one footing
LAWS = {
    **LIGHT,
    **{f"lognormal {s}": stats.lognorm(s) for s in (0.3, 0.42, 0.7, 1.0, 1.5, 2.5)},
    **{f"Pareto {a}": stats.pareto(a) for a in (2.5, 4.5)},
    **{f"Student {k}": Tabulated(stats.t(k)) for k in (3, 5)},
    **{f"gamma {k}": Tabulated(stats.gamma(k)) for k in (0.1, 1)},
    **{f"indicator {p}": Tabulated(stats.bernoulli(p)) for p in (0.005, 0.2)},
    "left-skewed": stats.weibull_max(0.7),
    "often zero": Sometimes(0.3, stats.expon()),
    "mostly zero": Sometimes(0.05, stats.lognorm(1)),
}


def results(law, n, runs, size=None):
    """With a size, Latin replicates in one variable: the design that leaves only the tail."""
    rng = np.random.default_rng([n, runs])
    for _ in range(runs):
        u = rng.random(n)
        u = u if size is None else (np.arange(n) % size + u) / size
        yield ScalarResult("x", law.ppf(u), size)


def shares(law, n, runs, size=None):
    """Of misses with no remark, for the mean and for the deviation; and of remarks."""
    rows = []
    for x in results(law, n, runs, size):
        remark = x._remark()
        mean_is_named = bool(remark) and "the std's" not in remark
        misses = not covers(x.mean, law.mean()), not covers(x.std, law.std())
        rows.append([misses[0] and not mean_is_named, misses[1] and not remark, bool(remark)])
    return np.mean(rows, axis=0)


def allowed(runs, share=0.07):
    return stats.binom.ppf(0.999, runs, share) / runs


def assert_honest(name, n, runs, size=None):
    mean, std, remarks = found = shares(LAWS[name], n, runs, size)
    # Where few Student samples miss their tail, they look like normal ones.
    assert mean <= allowed(runs), (n, found)
    assert std <= allowed(runs, 0.17 if name == "Student 3" and n < 1000 else 0.08), (n, found)
    assert name not in LIGHT or remarks <= allowed(runs, 0.02 if n < 300 else 0.001), (n, found)
    return found


@pytest.mark.parametrize("name", LAWS)
def test_an_interval_covers_or_has_a_remark(name):
    for n, size in ((30, None), (1000, None), (1024, 128)):
        assert_honest(name, n, 150, size)


@pytest.mark.skipif(not LONG, reason="SFEM_SEEDS is not set")
@pytest.mark.parametrize("name", LAWS)
def test_that_over_many_seeds(name, capsys):
    cases = [(30, 1000), (100, 1000), (500, 1000), (3000, 1000), (100_000, 100), (1024, 1000, 128)]
    found = [(100 * assert_honest(name, *case)).round().astype(int) for case in cases]
    with capsys.disabled():
        print(f"\n{name:16}", *found)


@pytest.mark.parametrize("law", [*LIGHT.values(), FOOTING])
def test_a_light_tail_gets_no_remark_and_no_needless_width(law):
    found, n = list(results(law, 500, 300)), 500
    assert sum(bool(x._remark()) for x in found) <= 3
    exact = 3.92 * law.std() / n**0.5 * np.array([1, (law.stats("k") + 2) ** 0.5 / 2])
    widths = np.median([[np.ptp(x.mean.interval), np.ptp(x.std.interval)] for x in found], axis=0)
    assert (widths / exact < [1.05, 1.15]).all()


def test_the_correction_alone_mends_most_of_a_lognormal_mean():
    law = LAWS["lognormal 1.5"]
    found = list(results(law, 1000, 600))
    assert np.mean([covers(x.mean, law.mean()) for x in found]) > 0.93
    assert all("too heavy" in x._remark() for x in found)


def test_a_constant_has_a_remark_only_where_it_may_be_an_event_that_never_came():
    for value in (0.0, 1.0, 9.81):
        x = ScalarResult("x", np.full(200, value))
        assert x.mean.interval == (value, value) and x.std.interval == (0, 0)
        assert ("0.018" in x._remark()) == (value != 9.81) == bool(x._remark())
    assert not ScalarResult("x", 9.81 + np.spacing(9.81) * (np.arange(200) == 7))._remark()


def test_a_jump_that_is_seen_often_is_no_heavy_tail():
    z = np.random.default_rng(0).standard_normal(20_000)
    x = ScalarResult("x", 0.01 * z + (z > stats.norm.isf(0.005)))
    assert not x._remark() and np.ptp(x.mean.interval) < 4.3 * x.standard_error


def test_a_very_heavy_tail_is_not_taken_for_such_a_jump():
    law = LAWS["lognormal 2.5"]
    samples = law.ppf((np.arange(100_000) + 0.5) / 100_004)  # It lacks its four largest.
    assert "trust neither" in ScalarResult("x", samples)._remark()


def test_the_l_skewness_is_scipys():
    x = np.sort(np.random.default_rng(0).lognormal(size=30))
    assert l_skewness(x) == pytest.approx(stats.lmoment(x, 3))


def test_the_deviation_prints_as_a_plain_number():
    std = ScalarResult("x", np.arange(30.0)).std
    assert str(std) == repr(std) == f"{std}" == repr(float(std))


@given(
    st.integers(0, 99),
    st.integers(3, 300),
    st.sampled_from([1e-60, 1.0, 1e60]),
    st.sampled_from([None, 4]),
)
def test_units_and_mirrors_change_nothing(seed, n, unit, size):
    samples = np.random.default_rng(seed).lognormal(0, 1 + seed / 99, n * (size or 1))
    x, y = ScalarResult("x", samples, size), ScalarResult("x", unit * (7 - samples), size)
    assert 7 - np.array(y.mean.interval[::-1]) / unit == pytest.approx(x.mean.interval, rel=0.02)
    assert np.array(y.std.interval) / unit == pytest.approx(x.std.interval, rel=0.02)
    assert covers(x.mean, x.mean) and covers(x.std, x.std)
