"""A run's warnings reach its report, whatever came before and whichever rank gave them."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem

import sfem_fenicsx as sfem
from sfem_fenicsx import soil
from sfem_fenicsx.runtime import notices

from support import normal_study, on_ranks, run


def test_a_warning_comes_once_in_a_run_and_names_the_users_line():
    x, problem, _ = normal_study()

    def often(value):
        notices.warn("Every sample.")
        return value

    with pytest.warns(UserWarning) as told:
        result = sfem.monte_carlo(
            problem, {"y": sfem.Derived(often, [x])}, samples=1100, seed=1, sampling="sobol"
        )
    assert [str(x.message) for x in told] == result.provenance["warnings"]
    assert len(told) == 2 and {x.filename for x in told} == {__file__}


def in_a_late_sample(path, samples):
    x, problem, _ = normal_study()
    late = sfem.monte_carlo(problem, {"x": x}, samples=2000, seed=1)["x"].samples[1234]

    def once(value):
        if value == late:
            notices.warn("One sample.")
        return value

    with warnings.catch_warnings(action="ignore"):
        outputs = {"y": sfem.Derived(once, [x])}
        found = sfem.monte_carlo(problem, outputs, samples=samples, seed=1, checkpoint=path)
    return found.provenance["warnings"]


def test_a_warning_of_another_rank_or_of_a_stored_sample_is_kept(tmp_path):
    assert on_ranks(2, in_a_late_sample, tmp_path / "a", 2000) == [["One sample."]] * 2
    assert in_a_late_sample(tmp_path / "a", 2010) == ["One sample."]


@pytest.mark.filterwarnings("ignore")
def test_a_hand_check_takes_no_warning_from_the_report(tmp_path):
    ground = soil.Slope(height=5, run=10, behind=3, front=3, below=8, cell_size=2.5)
    c = sfem.RandomVariable(ground.mesh, sfem.LogNormal(mean=30.0, cv=0.1), name="c")
    model = soil.Stability(ground, cohesion=c, unit_weight=20.0, gap=None)
    sfem.evaluate(model.problem, model.outputs)
    result = sfem.monte_carlo(model.problem, model.outputs, samples=4, seed=1)
    assert any("reaches a side" in text for text in result.provenance["warnings"])


@pytest.mark.filterwarnings("ignore")
def test_the_report_has_the_grounds_own_warnings_and_takes_no_function_for_a_layer(tmp_path):
    ground = soil.Stratum(size=(12.0, 4.0), layers=[2.0, 3.0, 1.0])
    E = fem.Function(ground.space, name="layer")
    E.interpolate(lambda x: np.where(x[1] > -2, 20e3, 60e3))
    weight = sfem.RandomVariable(ground.mesh, sfem.LogNormal(mean=19.0, cv=0.1), name="weight")
    model = soil.Settlement(ground, modulus=E, poisson_ratio=0.3, unit_weight=weight)
    sfem.monte_carlo(model.problem, {"E": E * weight * ufl.dx}, samples=4, seed=1).write_report(
        tmp_path / "a"
    )
    page = (tmp_path / "a").read_text(encoding="utf-8")
    assert "out of order" in page and "a function of position" in page


def test_an_exception_that_frees_a_mesh_does_not_hang():
    script = """
from sfem_fenicsx import soil
def study():
    return soil.Settlement(soil.Stratum(size=(4.0, 2.0), cells=(2, 2)), modulous=1.0)
try:
    study()
except TypeError:
    soil.Stratum(size=(4.0, 2.0), cells=(2, 2))
study()
"""
    done = run(None, "-c", script, check=False)
    assert done.returncode == 1 and "modulous" in done.stderr.splitlines()[-1]
