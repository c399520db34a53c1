import os
import pickle
import warnings

import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from variances import ISHIGAMI, NORMAL, UNIFORM, ishigami, near, study

import sfem_fenicsx as sfem
from sfem_fenicsx import soil
from sfem_fenicsx.probability.chaos.cross_fitting import CrossFit
from sfem_fenicsx.probability.chaos.polynomials import Basis, Hermite
from sfem_fenicsx.probability.chaos.widening import widened

from support import box, coordinates, covers, dg0, flow, interval, soil_field

SEEDS = int(os.environ.get("SFEM_SEEDS", "3"))


def enough(hits):
    """Whether so many misses are no surprise of 95 % intervals."""
    return stats.binom.cdf(np.sum(hits, axis=0), len(hits), 0.95).min() > 0.001


@pytest.mark.parametrize("samples", [200, 2000])
def test_ishigami(samples):
    found = sfem.polynomial_chaos(**study(ishigami, *[UNIFORM] * 3), samples=samples, seed=1)
    estimates = found.mean, found.std, *found.first.values(), *found.total.values()
    assert all(map(covers, estimates, np.hstack(ISHIGAMI))) and found.solves == samples
    assert max(np.ptp(x.interval) for x in estimates) < 1e-6
    x = {"x1": [1.0, -2.0], "x2": [0.5, 3.0], "x3": [2.0, 0.0]}
    xi = {name: special.ndtri(UNIFORM.cdf(values)) for name, values in x.items()}
    assert found(xi) == pytest.approx(ishigami(*np.array(list(x.values()))), abs=1e-7)


@settings(max_examples=8, deadline=None, derandomize=True, database=None)
@given(
    st.dictionaries(
        st.tuples(*[st.integers(0, 2)] * 3).filter(any), st.floats(0.1, 3), min_size=1, max_size=5
    ),
    st.sampled_from([1e-12, 1.0, -1e150]),
)
def test_a_polynomial_is_recovered_to_rounding(terms, scale):
    def f(*x):
        parts = (c * special.eval_hermitenorm(powers, x).prod() for powers, c in terms.items())
        return scale * (2 + sum(parts))

    found = sfem.polynomial_chaos(**study(f, *[NORMAL] * 3), samples=120, seed=1)
    shares = {powers: c**2 * special.factorial(powers).prod() for powers, c in terms.items()}
    variance = sum(shares.values())
    assert found.error < 1e-20 and covers(found.mean, 2 * scale)
    assert found.std / abs(scale) == pytest.approx(variance**0.5, rel=1e-11)
    first = sum(x for powers, x in shares.items() if not any(powers[1:]))
    total = sum(x for powers, x in shares.items() if powers[0])
    assert found.first["x1"] == pytest.approx(first / variance, abs=1e-11)
    assert found.total["x1"] == pytest.approx(total / variance, abs=1e-11)
    assert found({"x1": 1.5, "x3": -2}) / scale == pytest.approx(f(1.5, 0, -2) / scale, abs=1e-10)


def test_many_equal_slopes_beside_a_large_mean():
    found = sfem.polynomial_chaos(
        **study(lambda *x: 1e9 + sum(x), *[NORMAL] * 20), samples=50, seed=1
    )
    assert covers(found.mean, 1e9) and found.std == pytest.approx(20**0.5, rel=1e-6)
    assert list(found.first.values()) == pytest.approx([0.05] * 20, rel=1e-5)


def lognormal(sigma, dimension):
    w = 0.7 ** np.arange(dimension)
    w *= sigma / np.linalg.norm(w)
    mean, spread = np.exp(sigma**2 / 2), np.expm1(sigma**2)
    first, total = np.expm1(w[0] ** 2) / spread, 1 - np.expm1(sigma**2 - w[0] ** 2) / spread
    return dimension, lambda z: np.exp(z @ w), mean, mean * spread**0.5, first, total


KINK, STEP = 1 - 2 / np.pi, 0.25
CASES = {
    "smooth": lognormal(0.5, 6),
    "kink": (2, lambda z: abs(z[:, 0]) + z[:, 1], (1 - KINK) ** 0.5, (1 + KINK) ** 0.5)
    + (KINK / (1 + KINK),) * 2,
    "step": (2, lambda z: (z[:, 0] > 0) + z[:, 1], 0.5, (1 + STEP) ** 0.5, 0.2, 0.2),
}


@pytest.mark.parametrize("case", CASES)
def test_the_intervals_and_the_error_are_honest_over_many_seeds(case):
    (d, f, *truth), rng, hits, ratios = CASES[case], np.random.default_rng(0), [], []
    families, fresh = [Hermite()] * d, rng.standard_normal((20_000, d))
    for _ in range(3 * SEEDS):
        points, weights = widened(rng.standard_normal((200, d)))
        fit = CrossFit(families, points, weights, f(points), 1)
        first = fit.index(lambda term: list(dict(term)) == [0], 0, 0)
        total = fit.index(lambda term: 0 in dict(term), 0, 0)
        hits.append(list(map(covers, (fit.mean(), fit.std(), first, total), truth)))
        misses = Basis(families, fresh).sum(fit.series) - f(fresh)
        ratios.append(np.mean(misses**2) / truth[1] ** 2 / fit.error)
    print(case, np.mean(hits, axis=0).round(3), np.quantile(ratios, [0.1, 0.5, 0.9]).round(2))
    assert enough(hits) and 0.4 < np.median(ratios) < 1.25


@pytest.mark.parametrize("d", [1, 3, 40])
def test_the_weights_make_up_for_the_widening(d):
    points, weights = widened(np.random.default_rng(0).standard_normal((30_000, d)))
    terms = weights * points[:, 0] ** np.arange(5)[:, None]
    assert (abs(terms.mean(axis=1) - [1, 0, 1, 0, 3]) < 3.5 * stats.sem(terms, axis=1)).all()
    assert points.var() > 1.1 and weights.max() < 1.501


def test_the_footing_over_many_seeds():
    ground, rho = soil.Stratum((30.0, 10.0), (60, 20)), sfem.Exponential(scale_of_fluctuation=3.0)
    E = sfem.RandomField(ground.space, rho, sfem.LogNormal(mean=40e3, cv=0.5), name="E")
    load = soil.Footing(centre=15.0, width=2.0, load=1000.0)
    model = soil.Settlement(ground, modulus=E, poisson_ratio=0.25, footings=load)
    problem, output = model.problem, model.outputs["settlement"]
    y = sfem.monte_carlo(problem, {"y": output}, samples=2000, seed=1)["y"].samples
    fits = [sfem.polynomial_chaos(problem, output, samples=500, seed=k) for k in range(SEEDS // 2)]
    # Any surrogate is a control variate with no bias. It brings sampling's error down to 0.3 %.
    cheap = fits[0].sample(100_000, seed=1)
    mean = y.mean() - cheap[:2000].mean() + cheap.mean()
    std = (y.var() - cheap[:2000].var() + cheap.var()) ** 0.5
    for found in fits:
        fresh = np.mean((found.sample(2000, seed=1) - y) ** 2) / std**2
        assert found.solves <= 500 and 0.4 < fresh / found.error < 2
        assert (found.mean, found.std) == pytest.approx((mean, std), rel=0.02)
        assert max(np.ptp(x.interval) / x for x in (found.mean, found.std)) < 0.04


def test_two_long_fields_over_many_seeds():
    """The integral of a product of lognormal fields. Some of it lies in no few directions."""
    V = dg0(interval(300))
    a, b = (soil_field(V, x, cv, 0.05, average=False) for x, cv in (("a", 0.5), ("b", 0.3)))
    s, x, hits = flow(k=a), coordinates(V), []
    ca, cb = ((1 + cv**2) ** np.exp(-abs(x - x.T) / 0.05) for cv in (0.5, 0.3))
    va, vb, whole = ca.mean() - 1, cb.mean() - 1, (ca * cb).mean() - 1
    truth = 1.0, whole**0.5, va / whole, vb / whole, 1 - vb / whole, 1 - va / whole
    for seed in range(SEEDS):
        with warnings.catch_warnings(record=True, action="always") as told:
            found = sfem.polynomial_chaos(s.problem, a * b * ufl.dx, samples=300, seed=seed)
        estimates = found.mean, found.std, *found.first.values(), *found.total.values()
        hits.append(list(map(covers, estimates, truth)))
        assert len(told) == (found.error > 0.05)
        assert found.solves <= 300 and estimates[2:] == pytest.approx(truth[2:], abs=0.1)
    print("two fields", np.mean(hits, axis=0).round(3))
    assert enough(hits)


def test_correlated_fields_are_one_input_and_the_surrogate_takes_any_of_their_names():
    msh = box((12, 12))
    V, rho = dg0(msh), sfem.Exponential(length=0.3)
    p, q = sfem.correlated_fields(V, rho, {"p": NORMAL, "q": NORMAL}, 0.5)
    load, idle = sfem.RandomVariable(msh, NORMAL, name="load"), flow(k=soil_field(V))
    output = (p + q + load) * ufl.dx
    found = sfem.polynomial_chaos(idle.problem, output, samples=101, seed=1)
    found = pickle.loads(pickle.dumps(found))
    variance = 3 * sfem.variance_function(rho, (1.0, 1.0))
    assert found.solves == 100 and found.error < 1e-20 and found.total["k"] == 0
    assert found.first["q"] == pytest.approx(variance / (1 + variance), rel=1e-4)
    xi = np.random.default_rng(0).standard_normal((4, p.dimension))
    expected = (p.values(xi) + q.values(xi)).mean(axis=1) + 2
    assert found({"q": xi, "load": 2.0}) == pytest.approx(expected)
    assert found({"p+q": xi[0], "load": [2.0]}) == pytest.approx(expected[0])
    sampled = sfem.monte_carlo(idle.problem, {"y": output}, samples=20, seed=7)["y"].samples
    assert found.sample(20, seed=7) == pytest.approx(sampled)
    assert "p+q" in str(found) and "cross-validated error" in str(found)
    for wrong, message in [
        (xi, "must be a dict"),
        ({"r": 0}, "no input 'r'"),
        ({"p": xi[:, 1:]}, "must have shape"),
        ({"p": xi, "q": -xi}, "share one ξ"),
        ({"p": xi, "load": [1, 2]}, "points for different inputs"),
        ({"load": 40e3}, "no standard normal"),
        ({"load": np.nan}, "no standard normal"),
    ]:
        with pytest.raises(sfem.Error, match=message):
            found(wrong)


@pytest.mark.parametrize(
    ("function", "marginal", "samples", "cause"),
    [
        (lambda a, b, c: float(a > b), NORMAL, 400, "a step"),
        (lambda a, b, c: max(a, 0), NORMAL, 400, "kink, which more samples will not fix"),
        (ishigami, UNIFORM, 30, "may be too few"),
        (lambda a, b, c: a / b, NORMAL, 200, "heavy tail"),
    ],
)
def test_a_bad_fit_warns(function, marginal, samples, cause):
    with pytest.warns(UserWarning, match=f"fits badly.*{cause}"):
        sfem.polynomial_chaos(**study(function, *[marginal] * 3), samples=samples, seed=1)


def test_a_step_that_no_gradient_shows_is_counted():
    s = flow(k=soil_field(dg0(interval(100)), average=False))
    output = ufl.conditional(s.k > 1.25**-0.5, 1.0, 0.0) * ufl.dx
    with pytest.warns(UserWarning, match="fits badly"):
        found = sfem.polynomial_chaos(s.problem, output, samples=400, seed=1)
    x = coordinates(s.k.function_space)
    variance = np.arcsin(np.exp(-abs(x - x.T) / 0.3)).mean() / (2 * np.pi)
    assert near(found.mean, 0.5) and near(found.std, variance**0.5)


def test_what_has_no_answer():
    s, calls = flow(box((20, 20))), []
    with pytest.raises(ValueError, match=r"400 variables.*KarhunenLoeve"):
        sfem.polynomial_chaos(s.problem, lambda: calls.append(1) or 0.0, samples=500, seed=1)
    assert len(calls) <= 1
    with pytest.raises(ValueError, match="samples=40 or more"):
        sfem.polynomial_chaos(**study(max, *[NORMAL] * 20), samples=30, seed=1)
    with pytest.raises(ValueError, match="at most 20,000"):
        sfem.polynomial_chaos(**study(abs, NORMAL), samples=10**9, seed=1)
    with pytest.raises(ValueError, match="no variance to share"):
        sfem.polynomial_chaos(**study(lambda a: 3.0, NORMAL), samples=30, seed=1)
    with pytest.raises(sfem.SampleError, match="NaN"):
        sfem.polynomial_chaos(**study(lambda a: a if a < 1 else np.nan, NORMAL), samples=30, seed=1)
