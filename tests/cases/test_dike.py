"""A dike's case, against blanket theory and against its own limits."""

import numpy as np
import pytest

import sfem_fenicsx as sfem
from sfem_fenicsx.cases.mistakes import CaseError
from sfem_fenicsx.cases.reading import read_case
from sfem_fenicsx.cases.study import Study

from ordinary_cases import text_of

SURFACE = [[0, 0], [15, 0], [30, 5], [34, 5], [49, 0], [60, 0]]
SOILS = [("fill", 0.0, 1e-10), ("clay", -3.0, 1e-8), ("sand", -10.0, 1e-4)]
RETENTION = {"alpha": 2.0, "n": 1.4, "saturated": 0.42}


def dike(tmp_path, soils=SOILS, ground=(), layer=(), **keys):
    shared = {"cohesion": 8.0, "friction_angle": 28.0, "unit_weight": 19.0, **dict(layer)}
    case = {
        "kind": "dike",
        "ground": {"surface": SURFACE, "cell_size": 3.0, **dict(ground)},
        "layers": [{"name": n, "bottom": y, "conductivity": k, **shared} for n, y, k in soils],
        "water": {"river": 3.0, "landside": 0.0},
        "erosion": {"aquifer": "sand", "x": 50.0, "seepage_length": 50.0, "d70": 0.0002},
        "accuracy": {"gap": 0.2},
    }
    (tmp_path / "dike.toml").write_text(text_of(case | keys))
    return Study(read_case(tmp_path / "dike.toml"))


def answer(study, name):
    problem, outputs = study(0)
    return sfem.evaluate(problem, {name: outputs[name]})[name]


@pytest.mark.parametrize(
    ("keys", "share"),
    [
        ({"surcharges": [{"pressure": 5.0, "x": [55.0, 60.0]}]}, 0.903),  # λ / (λ + 49), λ = 458
        ({"ground": {"ends": ["right"]}}, 1.0),
    ],
)
def test_the_land_side_never_drains_the_aquifer(keys, share, tmp_path):
    study = dike(tmp_path, **keys)
    assert answer(study, "heave gradient") == pytest.approx(share, rel=0.02)
    assert study.units["flow"] == "m³/s/m"


def test_an_aquifer_in_two_layers_pipes_as_one(tmp_path):
    split = [*SOILS[:2], ("sand", -4.5, 1e-4), ("gravel", -10.0, 1e-4), ("marl", -12.0, 1e-9)]
    whole, parts = (answer(dike(tmp_path, x), "piping ratio") for x in (SOILS, split))
    assert parts == pytest.approx(whole, rel=1e-3)


def test_a_flood_is_checked_in_its_fall_and_at_its_rain(tmp_path):
    water = {"river": 3.0, "landside": 0.0, "flood": [[0, 0], [2, 1], [12, 0]]}
    water["rain"] = [[0, 0.0], [4, 0.0], [14, 1e-7]]
    study = dike(tmp_path, layer={"retention": RETENTION}, water=water)
    assert study._case.water.times() == pytest.approx([0, 2, 3.5, 4, 6, 9, 12, 14])


def test_only_the_soil_varies_along_a_dike(tmp_path):
    """The uplift follows the river alone, so a long dike is hardly likelier to fail."""
    water = {"river": {"mean": 2.5, "std": 0.3, "distribution": "normal"}, "landside": 0.0}
    study = dike(tmp_path, water=water)

    def uplift(level):
        problem, outputs = study(level)
        return problem, {name: outputs[name] for name in ("heave gradient", "freeboard")}

    limit = sfem.Limit("heave gradient", above=0.85)
    found = sfem.assess(uplift, [limit], samples=200, refinements=0, seed=1, cv=0.5)
    section = found.system.probability
    assert found.over_length(1000, 60).system.probability == pytest.approx(section, rel=0.01)
    assert found.over_length(1000, 60, 1.0).system.probability > 4 * section


def test_overtopping_needs_a_target(tmp_path):
    water = {"river": {"mean": 4.0, "std": 0.5, "distribution": "normal"}, "landside": 0.0}
    limits = [{"output": "freeboard", "below": 0.0}]
    limits.append({"output": "uplift ratio", "above": 1.0, "target_index": 3.0})
    with pytest.raises(CaseError, match="below = 0 and a target"):
        dike(tmp_path, water=water, limits=limits)(0)


def test_a_model_factor_reaches_the_bounds_and_refines_near_its_limit(tmp_path):
    keys = {"limits": [{"output": "lower bound", "below": 1.5}]}
    plain = answer(dike(tmp_path, **keys), "lower bound")
    study = dike(tmp_path, **keys, model_factors=[{"output": "factor of safety", "cv": 0.1}])
    found = sfem.assess(study, study.limits, samples=16, refinements=0, seed=1, cv=0.9)
    samples = found.result["lower bound"].samples
    assert np.mean(samples) == pytest.approx(plain, rel=0.1) and np.std(samples) > 0.05 * plain
