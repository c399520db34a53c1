import os
import tracemalloc

import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from scipy import special, stats
from variances import ISHIGAMI, NORMAL, UNIFORM, ishigami, near, study

import sfem_fenicsx as sfem
from sfem_fenicsx.probability.estimators import pick_freeze

from support import SELF, WORLD, box, covers, dg0, error_of, flow, interval, on_ranks, soil_field

RUNS = 10 * int(os.environ.get("SFEM_SEEDS", "10"))
W = np.array([0.85, 0.5, 0.15]) / np.linalg.norm([0.85, 0.5, 0.15])


def lognormal(sigma):
    parts, whole = (sigma * W) ** 2, np.expm1(sigma**2)
    first, total = np.expm1(parts) / whole, 1 - np.expm1(sigma**2 - parts) / whole
    return lambda z: np.exp(sigma * z @ W), first, total


def indicator(p):
    level = special.ndtri(p)

    def correlation(r):
        return 1 - 2 * special.owens_t(level, np.sqrt((1 - r) / (1 + r))) / (p * (1 - p))

    return lambda z: 1.0 * (level > z @ W), correlation(W**2), 1 - correlation(1 - W**2)


CASES = {
    "Ishigami": (lambda z: ishigami(*UNIFORM.ppf(special.ndtr(z.T))), *ISHIGAMI[2:]),
    "linear": (lambda z: z @ W, W**2, W**2),
    "skewed": lognormal(1.0),
    "indicator": indicator(0.05),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("n", [200, 2000])
def test_the_intervals_cover_over_many_seeds(case, n):
    (f, *truth), rng, hits = CASES[case], np.random.default_rng(0), []
    for _ in range(RUNS):
        a, b = rng.standard_normal((2, n, 3))
        y = np.array([f(x) for x in (a, b, *(np.where(k, b, a) for k in np.eye(3, dtype=bool)))])
        y = pick_freeze.standardised(y)[0]
        found = [pick_freeze.indices(y[0], y[1], mixed) for mixed in y[2:]]
        hits.append([covers(found[k][j], truth[j][k]) for j in (0, 1) for k in range(3)])
    rates = np.mean(hits, axis=0)
    print(case, n, rates.round(3))
    assert rates.min() > 0.95 - 3.5 * (0.95 * 0.05 / RUNS) ** 0.5
    assert case not in ("Ishigami", "linear") or rates.mean() < 0.985


def test_ishigami():
    found = sfem.sobol_indices(**study(ishigami, *[UNIFORM] * 3), samples=1000, seed=1)
    assert found.solves == 5000 and list(found.first) == ["x1", "x2", "x3"]
    for estimates, truth in zip((found.first, found.total), ISHIGAMI[2:], strict=True):
        assert all(map(near, estimates.values(), truth))
        assert max(np.ptp(x.interval) for x in estimates.values()) < 0.2


@settings(max_examples=5, deadline=None, derandomize=True, database=None)
@given(st.sampled_from([(1e9, 1.0), (0.0, 1e-12), (0.0, -1e200), (1e-200, 1e-203)]))
def test_units_and_offsets_change_nothing(change):
    plain, moved = (
        sfem.sobol_indices(
            **study(lambda a, b, p=p, q=q: p + q * (a + a * b), NORMAL, NORMAL), samples=60, seed=1
        )
        for p, q in ((0.0, 1.0), change)
    )
    for name in plain.first:
        assert moved.first[name].interval == pytest.approx(plain.first[name].interval, abs=1e-6)
        assert moved.total[name].interval == pytest.approx(plain.total[name].interval, abs=1e-6)


def test_an_idle_input_and_a_single_one():
    found = sfem.sobol_indices(**study(lambda a, b: a, NORMAL, NORMAL), samples=200, seed=1)
    assert found.first["x2"] == found.total["x2"] == 0 and found.first["x1"] == pytest.approx(1)
    assert found.total["x2"].interval == pytest.approx((0, 3.689 / 200), abs=1e-5)
    alone = sfem.sobol_indices(**study(np.exp, NORMAL), samples=50, seed=1)
    assert alone.first["x1"].interval == alone.total["x1"].interval == (1, 1)


def test_layers_have_an_index_each_and_correlated_inputs_share_one():
    msh = interval(20)
    V, rho = dg0(msh), sfem.Exponential(length=0.3)
    left = V.tabulate_dof_coordinates()[:, 0] < 0.3
    layers = [
        sfem.RandomField(V, rho, NORMAL, name=name, cells=np.flatnonzero(cells))
        for name, cells in (("top", left), ("$base$", ~left))
    ]
    p, q = sfem.correlated_variables(msh, {"p": NORMAL, "q": NORMAL}, -0.5)
    output = (sfem.layered(*layers) + 0.3 * (p + q)) * ufl.dx
    found = sfem.sobol_indices(lambda: None, output, samples=600, seed=1)
    parts = {"p+q": 0.09}
    for name, t in (("top", 0.3), ("$base$", 0.7)):
        parts[name] = 2 * 0.3 * (t + 0.3 * np.expm1(-t / 0.3))
    assert set(found.first) == set(parts) and found.total["q"] is found.total["p+q"]
    for name, part in parts.items():
        assert near(found.first[name], part / sum(parts.values()))
        assert near(found.total[name], part / sum(parts.values()))
    with pytest.raises(KeyError, match="no input 'r'"):
        found.first["r"]
    assert [row.split()[0] for row in str(found).splitlines()[4:]] == ["$base$", "p+q", "top"]
    ax = found.plot()
    assert ax.get_yticklabels()[0].get_text() == r"\$base\$"
    assert [bar.get_width() for bar in ax.patches[::3]] == [
        found.first["$base$"],
        found.total["$base$"],
    ]
    pyplot.close(ax.figure)


def test_what_has_no_answer():
    for constant in (lambda a, b: 0.0, lambda a, b: 0.1 + a - a):
        with pytest.raises(ValueError, match="no variance to share"):
            sfem.sobol_indices(**study(constant, NORMAL, NORMAL), samples=50, seed=1)
    with pytest.raises(sfem.SampleError, match="NaN"):
        sfem.sobol_indices(**study(lambda a: a if a < 1 else np.nan, NORMAL), samples=50, seed=1)
    with pytest.raises(MemoryError):
        sfem.sobol_indices(**study(max, NORMAL, NORMAL), samples=10**13, seed=1)
    with pytest.warns(UserWarning, match="tail is too heavy"):
        sfem.sobol_indices(**study(np.add, stats.cauchy(), NORMAL), samples=300, seed=1)


def test_memory_does_not_hold_every_xi():
    msh = interval(4000)
    s, q = flow(msh), sfem.RandomVariable(msh, NORMAL, name="q")
    arguments = s.problem, (s.h + q) * ufl.dx
    sfem.sobol_indices(*arguments, samples=50, seed=1)
    peaks = []
    for samples in (50, 500):
        tracemalloc.start()
        sfem.sobol_indices(*arguments, samples=samples, seed=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 0.1 * 8 * 450 * s.k.dimension


def both_methods(distributed):
    msh = box((8, 6), comm=WORLD if distributed else SELF)
    s = flow(k=soil_field(dg0(msh), cv=0.3))
    q = sfem.RandomVariable(msh, stats.uniform(1, 0.5), name="q")
    output, numbers = q * s.k * ufl.inner(ufl.grad(s.h), ufl.grad(s.h)) * ufl.dx, []
    for method, samples in ((sfem.sobol_indices, 50), (sfem.polynomial_chaos, 160)):
        found = method(s.problem, output, samples=samples, seed=1)
        numbers += [[x, *x.interval] for x in (*found.first.values(), *found.total.values())]
    numbers += [[found.mean, found.std, found.error], found.sample(3, seed=1)]
    failing = ufl.sqrt(q - 1.1) * ufl.dx
    return np.array(numbers), error_of(sfem.sobol_indices, s.problem, failing, samples=50, seed=1)


def both_layouts():
    return both_methods(False), both_methods(True)


@pytest.mark.long
def test_both_methods_give_the_same_on_any_ranks():
    alone, _ = both_methods(False)
    for (shared, first), (distributed, second) in on_ranks(2, both_layouts):
        assert np.array_equal(shared, alone) and distributed == pytest.approx(alone, rel=1e-6)
        assert first.startswith("SampleError") and second.startswith("SampleError")
