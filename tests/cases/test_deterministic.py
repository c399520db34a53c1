"""Cases in which nothing is random, and partial factors."""

import json

import numpy as np
import pytest

from sfem_fenicsx.cases.command import main
from sfem_fenicsx.cases.design_values import DesignValues
from sfem_fenicsx.cases.reading import read_case

from ordinary_cases import text_of

SAND = {"name": "sand", "thickness": 6.0, "cohesion": 0.0, "friction_angle": 30.0}
WALL = {
    "kind": "wall",
    "side": "active",
    "ground": {"height": 4.0, "cell_size": 1.0},
    "layers": [SAND | {"unit_weight": 18.0}],
    "surcharges": [{"pressure": 9.0}],
    "limits": [{"output": "thrust", "above": 70.0, "target_index": 3.0}],
}
FACTORS = {"partial_factors": {"friction_angle": 1.25, "surcharge": 1.3}}


def run(case, folder, command="run"):
    (folder / "case.toml").write_text(text_of(case))
    if main([command, str(folder / "case.toml")]):
        return None
    return json.loads((folder / "case-results" / "summary.json").read_text())


def rankine(angle, surcharge):
    return np.tan(np.pi / 4 - angle / 2) ** 2 * (144 + 4 * surcharge)


DESIGN = rankine(np.arctan(np.tan(np.pi / 6) / 1.25), 11.7)


def test_a_certain_case_gives_its_answer_and_no_verdict(tmp_path):
    found = run(WALL | FACTORS, tmp_path)
    thrust = found["outputs"]["upper bound"]
    assert thrust["at_means"] == pytest.approx(rankine(np.pi / 6, 9.0), rel=2e-3)
    assert thrust["with_partial_factors"] == pytest.approx(DESIGN, rel=2e-3)
    assert found["limits"][0]["verdict"] is None and found["limits"][0]["is_exceeded"]
    page = (tmp_path / "case-results" / "report.html").read_text()
    assert "The design fails" in page and "layers[1].friction_angle" in page


def test_a_certain_trend_is_integrated(tmp_path):
    """A column settles by q ln(E₁ / E₀) / gradient."""
    layer = {"name": "clay", "thickness": 10.0, "poisson_ratio": 0.0}
    layer["modulus"] = {"mean": 5e3, "gradient": 500.0}
    footing = {"centre": 1.0, "width": 2.0, "load": 200.0}
    case = {
        "kind": "settlement",
        "ground": {"width": 2.0},
        "layers": [layer],
        "footings": [footing],
    }
    found = run(case, tmp_path)["outputs"]["settlement"]["at_means"]
    assert found == pytest.approx(0.2 * np.log(2), rel=2e-3)


def random_wall(**keys):
    angle = {"mean": 34.0, "cv": 0.1, "uniform": True, **keys}
    case = WALL | FACTORS | {"layers": [WALL["layers"][0] | {"friction_angle": angle}]}
    return case | {"limits": [], "accuracy": {"samples": 16, "refinements": 0}}


def test_a_random_case_factors_its_characteristic_values(tmp_path):
    thrust = run(random_wall(characteristic=30.0), tmp_path)["outputs"]["upper bound"]
    assert thrust["at_means"] == pytest.approx(rankine(np.radians(34), 9.0), rel=2e-3)
    assert thrust["with_partial_factors"] == pytest.approx(DESIGN, rel=2e-3)


NAIL = {"start": [3.0, 1.0], "end": [8.0, -2.0], "strength": 50.0, "bond": 10.0}


@pytest.mark.parametrize(
    ("case", "message"),
    [
        (random_wall(), "layers[1].friction_angle.characteristic: It is missing"),
        (WALL | {"partial_factors": {"modulus": 1.2}}, "partial_factors.modulus: The case has no"),
        (WALL | {"reinforcement": [NAIL]}, "outside the ground"),
        (WALL | {"layers": [WALL["layers"][0] | {"ocr": 2.0}]}, "strength_ratio: It is missing"),
        (WALL | {"side": "passive"}, "Give below"),
    ],
)
def test_check_refuses_what_makes_no_sense(case, message, tmp_path, capsys):
    assert run(case, tmp_path, "check") is None
    assert message in capsys.readouterr().err


def test_a_surcharge_that_holds_the_ground_up_is_not_raised(tmp_path):
    """Prandtl's capacity is (2 + π) c + q."""
    clay = {"name": "clay", "thickness": 3.0, "cohesion": 20.0, "unit_weight": 18.0}
    case = {"kind": "bearing", "ground": {"width": 12.0, "cell_size": 1.0}, "layers": [clay]}
    case |= {
        "footings": [{"centre": 6.0, "width": 2.0, "load": 100.0}],
        "surcharges": [{"pressure": 50.0}],
    }
    case["partial_factors"] = {"undrained_strength": 1.4, "surcharge": 1.5}
    found = run(case, tmp_path)["outputs"]["bearing capacity"]["with_partial_factors"]
    assert found == pytest.approx((2 + np.pi) * 20 / 1.4 + 50, rel=0.01)


def test_a_strength_that_rises_from_zero_takes_its_factor(tmp_path):
    clay = {"name": "clay", "thickness": 6.0, "unit_weight": 18.0}
    case = WALL | {
        "layers": [clay | {"cohesion": {"mean": 0.0, "gradient": 2.8}}],
        "surcharges": [],
    }
    (tmp_path / "c.toml").write_text(
        text_of(case | {"partial_factors": {"undrained_strength": 1.4}})
    )
    (design,) = DesignValues(read_case(tmp_path / "c.toml").case).cases
    assert design.layers[0].cohesion.gradient == pytest.approx(2.0)


def test_soft_soil_outside_its_range_gets_no_clean_headline(tmp_path):
    peat = {"name": "peat", "thickness": 2.0, "unit_weight": 10.5, "conductivity": 1e-8}
    peat |= {"compression_ratio": 0.25, "recompression_ratio": 0.05}
    case = {"kind": "soft_soil", "time_unit": "days", "ground": {"width": 1.0}, "layers": [peat]}
    case |= {"fill": {"pressure": 30.0}, "limits": [{"output": "final settlement", "above": 0.99}]}
    assert "mean strain" in run(case, tmp_path)["warnings"][0]
    assert "The model does not hold here" in (tmp_path / "case-results/report.html").read_text()
