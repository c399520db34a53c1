"""The values here are those of release 0.1.0, on NumPy 2.5 and SciPy 1.18."""

import hashlib
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import sfem_fenicsx as sfem
from sfem_fenicsx.probability import designs
from sfem_fenicsx.probability.frozen import frozen_generator

from support import box, by_position, dg0, interval, normal_study, soil_field


def digest(array):
    return hashlib.sha256(np.ascontiguousarray(array).tobytes()).hexdigest()[:12]


@pytest.fixture(params=["this NumPy", "another NumPy"])
def any_numpy(request, monkeypatch):
    """Another has the same words from its bit generators, and makes other numbers of them."""
    present = np.random.Generator

    class Generator:
        def __init__(self, bit_generator):
            self.bit_generator = bit_generator
            self._other = present(np.random.Philox(0))

        def __getattr__(self, name):
            return getattr(self._other, name)

    if request.param == "another NumPy":
        monkeypatch.setattr(np.random, "Generator", Generator)
        monkeypatch.setattr(np.random, "default_rng", lambda _=None: Generator(np.random.Philox(0)))


@pytest.mark.usefixtures("any_numpy")
def test_the_choices_are_those_of_the_release():
    assert digest(frozen_generator(1).permutation(1_000_001)) == "87e8362129d3"
    assert digest(frozen_generator(1).uniform(-1, 1, (3, 4))) == "b65e0cfc42de"
    assert digest(frozen_generator(1).standard_normal((3, 40_000))) == "bcd3bfb293b7"
    for (n, size), expected in {
        (10_000, 10_000): "d4c017ac241d",
        (599_999, 12_000): "9871010f5d75",
        (600_000, 12_000): "fdcc9826f269",
        (10**7, 12_000): "a27aac7c9d28",
        (3 * 10**9, 99): "b63c1bced90c",
    }.items():
        assert digest(frozen_generator(1).choice(n, size, replace=False)) == expected
    assert digest(designs.sobol(5, 64, 300)) == "13eaff0f16a5"
    assert digest(designs.latin(5, 64, 300)) == "f6b354d4ce64"


@pytest.mark.usefixtures("any_numpy")
def test_a_seed_keeps_its_samples():
    V = dg0(box((8, 8), shape="triangle"))
    for method, expected in [
        (sfem.KarhunenLoeve(modes=10), [1.5858098842203958, 0.6369783626236116]),
        (sfem.OLE(points=30), [1.8501643216386907, 0.9013300080402212]),
        (sfem.EOLE(points=30, modes=10), [1.7528898664194976, 0.9222638250346482]),
    ]:
        field = soil_field(V, method=method)
        field.draw(1, 0)
        assert by_position(field)[[0, 77], 0] == pytest.approx(expected, rel=1e-7)
    for sampling, expected in [
        ("sobol", [0.5514255739103809, 0.5918510415658961]),
        ("latin", [-2.0308510734823, -0.05565044056119388]),
    ]:
        result = sfem.monte_carlo(*normal_study()[1:], samples=32, seed=1, sampling=sampling)
        assert result["x"].samples[[0, 21]] == pytest.approx(expected, rel=1e-13)


@pytest.mark.skipif(not np.__version__.startswith("2.5."), reason="Its streams may differ.")
@given(st.integers(0, 2**63), st.lists(st.integers(0, 70), min_size=1, max_size=4))
def test_any_run_of_calls_is_that_of_numpy(seed, sizes):
    def calls(generator):
        for n in sizes:
            yield generator.permutation(n)
            yield generator.standard_normal(30 * n)
            yield generator.choice(n + 1, n // 2, replace=False)
            yield generator.uniform(-1, 1, n)

    found, expected = calls(frozen_generator(seed)), calls(np.random.default_rng(seed))
    assert all(map(np.array_equal, found, expected))


def test_the_normals_are_normal_in_the_tail_too():
    x = frozen_generator(3).standard_normal(200_000)
    assert stats.kstest(x, "norm").pvalue > 1e-3
    expected = 2 * stats.norm.sf(3.7) * len(x)
    assert abs((np.abs(x) > 3.7).sum() - expected) < 4 * expected**0.5


@given(st.integers(0, 2**63), st.integers(0, 7), st.integers(1, 300))
def test_a_design_has_one_point_in_each_slice_of_each_variable(seed, level, variables):
    n = 2**level
    for points in (designs.sobol(seed, n, variables), 1 - designs.latin(seed, n, variables)):
        assert (np.sort(np.floor(points * n), axis=0) == np.arange(n)[:, None]).all()


def test_a_choice_takes_no_memory_of_the_size_of_its_population():
    tracemalloc.start()
    frozen_generator(0).choice(10**7, 12_000, replace=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3e6


@pytest.mark.parametrize("sampling", ["random", "sobol", "latin"])
def test_what_a_sample_depends_on(sampling):
    msh, normal = interval(1), sfem.Normal(mean=0.0, std=1.0)
    x, other = (sfem.RandomVariable(msh, normal, name=name) for name in "xa")

    def sample(samples, **keywords):
        keywords |= {"samples": samples, "seed": 1, "sampling": sampling}
        return sfem.monte_carlo(lambda: None, {"x": x}, **keywords)["x"].samples[5]

    x.draw(1, 5)
    drawn, first = float(x.value), sample(32)
    same = [first == found for found in (drawn, sample(64), sample(32, inputs=[other]))]
    assert same == [sampling == "random"] * 3
    if sampling != "random":
        assert sample(64, replicate_size=4) == first
