"""A search for a small probability goes on after a stop, and never from another study's file."""

import os
import signal

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import stats

import sfem_fenicsx as sfem

from support import flow, interval, on_ranks

METHODS = {
    "choice": lambda *study, **more: sfem.failure_probability(*study, **more),
    "importance": lambda *study, **more: sfem.importance_sampling(*study, samples=500, **more),
    "subset": lambda *study, **more: sfem.subset_simulation(*study, samples=300, **more),
}


def numbers(found):
    return found.probability, found.probability.interval, found.solves, found.failing.tolist()


@pytest.mark.parametrize("method", METHODS)
def test_a_stopped_search_goes_on_without_solving_again(method, tmp_path):
    a, b = (sfem.RandomVariable(msh, sfem.Normal(mean=0, std=1), name=name)
            for msh in [interval(1)] for name in "ab")  # fmt: skip
    path, calls, stops = tmp_path / "a", [], set()
    is_stop = stops.__contains__

    def total():
        calls.append(1)
        if is_stop(len(calls)):
            os.kill(os.getpid(), signal.SIGINT)
        return a.value + b.value

    def search(checkpoint, above=5.0):
        calls.clear()
        keywords = {"above": above, "seed": 1, "inputs": [a, b], "checkpoint": checkpoint}
        return METHODS[method](lambda: None, total, **keywords)

    expected, whole = search(None), len(calls)
    stops.add(whole // 2)
    with pytest.raises(KeyboardInterrupt):
        search(path)
    with pytest.raises(ValueError, match="no finished"):
        sfem.load_result(path)
    stops.clear()
    assert numbers(search(path)) == numbers(expected) and len(calls) < whole // 2 + 30
    assert numbers(sfem.load_result(path)) == numbers(expected)
    search(path).save(path)
    assert search(path).replay(0) == expected.failing[0] and len(calls) < 20
    before = path.read_bytes()
    with pytest.raises(ValueError, match="the event"):
        search(path, 5.5)
    assert path.read_bytes() == before


def with_an_adjoint(path):
    s = flow()
    return numbers(sfem.failure_probability(s.problem, s.rate, above=3.0, seed=1, checkpoint=path))


def test_a_file_of_two_ranks_serves_one(tmp_path, monkeypatch):
    expected = on_ranks(2, with_an_adjoint, tmp_path / "a")[0]
    monkeypatch.setattr(sfem.studies.engine.response.Response, "_solve_alone", None)
    assert with_an_adjoint(tmp_path / "a") == expected


def assessed(load, folder, samples=100):
    def study(level):
        V = fem.functionspace(interval(2), ("P", 1))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        q = sfem.RandomVariable(V.mesh, sfem.Normal(mean=load, std=1.0), name="q")
        problem = sfem.LinearProblem(u * v * ufl.dx, q * v * ufl.dx)
        return problem, {"u": problem.u * ufl.dx}

    limit = sfem.Limit("u", above=14.0, target=3.5)
    return sfem.assess(study, [limit], seed=1, samples=samples, refinements=0, checkpoints=folder)


def test_assess_never_takes_another_studys_probability(tmp_path):
    found = assessed(10.0, tmp_path).answers[0].probability
    assert np.log(found / stats.norm.sf(4)) == pytest.approx(0, abs=0.3)
    with pytest.raises(ValueError, match=r"search-.*another study.*input 'q'"):
        assessed(11.0, tmp_path, samples=101)
