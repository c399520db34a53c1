"""Every kind of study, on a limit analysis."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import stats

import sfem_fenicsx as sfem
from sfem_fenicsx import soil

from slopes import bounds, cho, field, level, slope
from support import covers, on_ranks


def variable(ground, name, mean, cv=0.1):
    return sfem.RandomVariable(ground.mesh, sfem.LogNormal(mean=mean, cv=cv), name=name)


@pytest.mark.parametrize("kind", ["slope", "footing"])
@pytest.mark.long
def test_gradients_are_finite_differences(kind):
    ground, footing = (
        (slope(cell_size=3.0), None) if kind == "slope" else level(cell_size=0.5, rotates=False)
    )
    V, rho = fem.functionspace(ground.mesh, ("Lagrange", 1)), sfem.Exponential(length=5.0)
    soils = {
        "cohesion": sfem.RandomField(V, rho, sfem.LogNormal(mean=15, cv=0.3), name="c"),
        "friction_angle": field(ground, "phi", 20.0, 0.1),
        "unit_weight": ufl.sqrt(field(ground, "weight", 400.0, 0.2)),
        "surcharge": variable(ground, "q", 15.0, 0.5),
        "seismic": variable(ground, "k", 0.05, 0.5),
        "water_table": -variable(ground, "depth", 4.3 if kind == "slope" else 0.43, 0.3),
        "ponded": False,
        "gap": None if footing else 0.03,  # On a fine mesh, its mechanisms tie and make kinks.
        "tolerance": 1e-5,
        "tension": True,  # Without it, the earthquake would lift the skin off the seeping face.
    }
    model = (
        soil.BearingCapacity(ground, footing=footing, **soils)
        if footing
        else soil.Stability(ground, **soils)
    )
    names, sources = list(model.outputs), {s.name: s for s, _ in model.problem.inputs()}
    slopes = [sfem.gradient(model.problem, model.outputs[name])[1] for name in names]
    for name, source in sources.items():
        along = slopes[2][name] / np.linalg.norm(slopes[2][name])
        ahead, behind = (
            bounds(model, **{name: source.values(h * along[None])[0]}) for h in (0.1, -0.1)
        )
        expected = (ahead - behind) / 0.2
        found = [each[name] @ along for each in slopes]
        assert found == pytest.approx([*expected, expected.mean()], rel=0.03), name


@pytest.mark.long
def test_reliability_methods_give_the_closed_form_on_uniform_clay():
    ground = slope(behind=20, front=15, cell_size=4.0)
    c, weight = variable(ground, "c", 70.0, 0.2), variable(ground, "w", 20.0, 0.05)
    model = soil.Stability(ground, cohesion=c, unit_weight=weight)
    beta = np.log(bounds(model).mean()) / np.sqrt(np.log(1.04 * 1.0025))
    output = model.outputs["factor of safety"]
    design = sfem.first_order_reliability(model.problem, output, below=1.0)
    assert design.index == pytest.approx(beta, abs=0.01)
    found = sfem.importance_sampling(model.problem, output, below=1.0, samples=128, seed=1)
    assert covers(found.probability, stats.norm.sf(beta))


def test_a_study_solves_only_the_bounds_that_it_needs_and_replay_solves_both():
    model = cho(slope(cell_size=3.0))
    both = sfem.monte_carlo(model.problem, model.outputs, samples=4, seed=1)
    for side, name in enumerate(["lower bound", "upper bound"]):
        before = [bound.solves for bound in model.problem._analysis.bounds]
        one = sfem.monte_carlo(model.problem, {name: model.outputs[name]}, samples=4, seed=1)
        after = [bound.solves for bound in model.problem._analysis.bounds]
        assert np.subtract(after, before).tolist() == [4 * (side == 0), 4 * (side == 1)]
        assert np.array_equal(one[name].samples, both[name].samples)
    assert one.replay(2)[name] == pytest.approx(one[name].samples[2], rel=1e-6)
    assert model.stress.x.array.any() and model.velocity.x.array.any()


def samples_of(path, samples, **changes):
    ground = slope(cell_size=3.0)
    soils = {"cohesion": field(ground, "c", 8.0, 0.4), "friction_angle": 27.0, "unit_weight": 20.0}
    model = soil.Stability(ground, **soils | changes)
    outputs = {
        **model.outputs,
        "slide": model.slides(),
        "always": model.slides(below=99.0),
        "sliding": model.sliding,
    }
    found = sfem.monte_carlo(model.problem, outputs, samples=samples, seed=1, checkpoint=path)
    return found["factor of safety"].samples, *(
        found[n].mean.x.array.copy() for n in ("slide", "always", "sliding")
    )


def test_ranks_checkpoints_and_the_map_of_failure(tmp_path):
    safety, slide, always, sliding = samples_of(None, 72)
    assert np.allclose(always, sliding) and (slide <= sliding + 1e-12).all()
    assert slide.max() == pytest.approx((safety < 1).mean(), rel=0.1) and 0 < slide.max() < 1
    samples_of(tmp_path / "run.sfem", 5)
    for found, *_ in on_ranks(2, samples_of, tmp_path / "run.sfem", 72):
        assert np.array_equal(found, safety)
    for changes in ({"surcharge": 1.0}, {"tolerance": 1e-4}, {"friction_angle": 28.0}):
        with pytest.raises(ValueError, match=r"another study|differ"):
            samples_of(tmp_path / "run.sfem", 80, **changes)


@pytest.mark.long
def test_both_bounds_tend_to_one_mean():
    coarse = slope(cell_size=5.0)

    def study(level):
        model = cho(coarse.refined(level))
        return model.problem, model.outputs

    found = sfem.multilevel_monte_carlo(study, tolerance={"lower bound": 0.02}, seed=1)
    lower, upper = found["lower bound"], found["upper bound"]
    assert (np.diff(lower.level_means) > 0).all() and (np.diff(upper.level_means) < 0).all()
    assert upper.mean.interval[0] < lower.mean.interval[1]
    assert lower.mean.interval[0] < upper.mean.interval[1]
