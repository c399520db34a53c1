"""Every kind of result is saved, and opens as it was."""

import numpy as np
import pytest
from scipy import stats

import sfem_fenicsx as sfem

from support import box, by_position, dg0, flow, soil_field


def again(result, folder):
    result.save(folder / "a.sfem")
    loaded = sfem.load_result(folder / "a.sfem")
    assert type(loaded) is type(result) and repr(loaded) == repr(result)
    return loaded


def two_inputs(level=0):
    s = flow(k=soil_field(dg0(box((4 * 2**level, 4 * 2**level))), cv=0.2, length=1.0))
    factor = sfem.RandomVariable(s.msh, stats.uniform(1, 0.5), name="factor")
    return s, factor * s.rate


def test_a_perturbation(tmp_path):
    s, output = two_inputs()
    found = sfem.perturbation(s.problem, output)
    loaded = again(found, tmp_path)
    assert (loaded.mean, loaded.std, loaded.shares) == (found.mean, found.std, found.shares)
    assert np.array_equal(by_position(loaded.maps["k"]), by_position(found.maps["k"]))


def test_sobol_indices_and_a_chaos(tmp_path):
    s, output = two_inputs()
    for method in (sfem.sobol_indices, sfem.polynomial_chaos):
        found = method(s.problem, output, samples=200, seed=1)
        loaded = again(found, tmp_path)
        assert loaded.total["k"].interval == found.total["k"].interval
    assert np.array_equal(loaded.sample(50, seed=2), found.sample(50, seed=2))
    assert loaded({"factor": 1.5}) == found({"factor": 1.5})


@pytest.mark.filterwarnings("ignore")
def test_an_assessment(tmp_path):
    def study(level):
        s, output = two_inputs(level)
        return s.problem, {"flow": output, "head": s.h}

    limit = sfem.Limit("flow", above=1.5, target=0.5)
    found = sfem.assess(study, [limit], seed=1, samples=200, refinements=1)
    loaded = again(found, tmp_path)
    assert loaded.summary() == found.summary() and loaded.answers == found.answers
    loaded.write_report(tmp_path / "a.html")
    assert "Error budget" in (tmp_path / "a.html").read_text(encoding="utf-8")
