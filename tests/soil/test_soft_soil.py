"""Soft soil against the oedometer's closed forms, Terzaghi's curve and Hansbo's drains."""

import numpy as np
import pytest
import ufl

import sfem_fenicsx as sfem
from sfem_fenicsx import soil

CLAY = {"compression_ratio": 0.2, "recompression_ratio": 0.025, "unit_weight": 15.81}
UNIFORM = CLAY | {"unit_weight": 9.81, "overburden": 50.0}  # Its first stress is 50 everywhere.


def column(depth, **options):
    return soil.Stratum((1.0, depth), columns=1, **options)


def found(model, *names, **outputs):
    return list(
        sfem.evaluate(model.problem, {n: model.outputs[n] for n in names} | outputs).values()
    )


@pytest.mark.parametrize(("ocr", "exact"), [(1.0, 0.8777), (2.0, 0.4609)])
def test_the_final_settlement_with_no_stress_at_the_surface(ocr, exact):
    model = soil.SoftSoil(column(8.0), **CLAY, ocr=ocr, conductivity=1e-9, fill=40.0)
    final, history = found(model, "final settlement", "settlement")
    assert [final, history[-1]] == pytest.approx([exact] * 2, rel=0.005)


def test_the_final_settlement_takes_no_time_steps_and_follows_a_random_weight(monkeypatch):
    ground = column(8.0)
    weight = sfem.RandomVariable(ground.mesh, sfem.Normal(mean=15.81, std=1.0), name="weight")
    model = soil.SoftSoil(ground, **CLAY | {"unit_weight": weight}, conductivity=1e-9, fill=40.0)
    monkeypatch.delattr(sfem.TimeStepping, "_take_step")
    outputs = {"s": model.outputs["final settlement"], "w": weight}
    result = sfem.monte_carlo(model.problem, outputs, samples=8, seed=1)
    a = 40 / (result["w"].samples - 9.81)
    exact = 0.2 * ((8 + a) * np.log10(8 + a) - 8 * np.log10(8) - a * np.log10(a))
    assert result["s"].samples == pytest.approx(exact, rel=0.005)


def test_davis_and_raymond_s_settlement_follows_terzaghi_s_curve():
    model = soil.SoftSoil(column(4.0), **UNIFORM, consolidation_coefficient=2.0, fill=150.0)
    answers = found(model, "final settlement", "time to 50 %", "time to 90 %")
    assert answers == pytest.approx([0.8 * np.log10(4), 8 * 0.1967, 8 * 0.8481], rel=0.01)


def test_a_conductivity_that_falls_as_the_compressibility_does_keeps_cv():
    k = 2.0 * 9.81 * 0.2 / (50 * np.log(10))
    model = soil.SoftSoil(
        column(4.0), **UNIFORM, conductivity=k, conductivity_ratio=0.2, fill=150.0
    )
    assert found(model, "time to 90 %") == pytest.approx([8 * 0.8481], rel=0.01)


def test_hansbo_s_drains():
    model = soil.SoftSoil(
        column(4.0), **UNIFORM, consolidation_coefficient=2e-6, anisotropy=1e6, fill=0.5,
        drains=soil.Drains(spacing=1.5),
    )  # fmt: skip
    assert found(model, "time to 90 %") == pytest.approx([1.2604], rel=0.01)


def test_creep_is_linear_in_the_logarithm_of_time():
    model = soil.SoftSoil(
        column(1.0), **UNIFORM, creep_ratio=0.01, conductivity=1e-7, time_unit=86400.0, fill=50.0
    )
    early = model.outputs["settlement"].at(100.0)
    answers = found(model, "final settlement", early=early, rest=model.remaining_settlement(100.0))
    assert answers == pytest.approx(np.add([0.04, 0.02, 0.02], [0.0602, 0.0602, 0]), rel=0.01)


def test_a_surcharge_is_remembered_and_may_go_once_it_has_done_its_work():
    ramp = [(0, 2.0), (50, 2.0), (51, 1.0)]
    model = soil.SoftSoil(
        column(4.0), **UNIFORM, consolidation_coefficient=2.0, fill=50.0, ramp=ramp
    )
    final, time = found(model, "final settlement", "time to remove surcharge")
    assert final == pytest.approx(0.8 * np.log10(3) - 0.1 * np.log10(1.5), rel=0.005)
    assert time == pytest.approx(8 * -4 / np.pi**2 * np.log((1 - 0.6309) * np.pi**2 / 8), rel=0.01)


def embankment(pressure, width=24.0):
    marker = soil.Footing(centre=2.0, width=4.0, load=0.0, rigid=False)
    ground = soil.Stratum((width, 6.0), footings=marker, edges=[4, 9], layers=[2.0], rows=2)
    x = ufl.SpatialCoordinate(ground.mesh)[0]
    fill = pressure * ufl.max_value(0, ufl.min_value(1, (9 - x) / 5))
    return ground, {"footings": marker, "fill": fill}


@pytest.mark.long
def test_elastic_layers_are_those_of_consolidation():
    ground, loads = embankment(50.0)
    shared = {"modulus": 3000.0, "poisson_ratio": 0.25, "conductivity": 0.01, **loads}
    soft = soil.SoftSoil(
        ground, compression_ratio=0, recompression_ratio=0, unit_weight=18, **shared
    )
    linear = soil.Consolidation(ground, **shared)
    names = "immediate settlement", "final settlement", "time to 50 %"
    assert found(soft, *names) == pytest.approx(found(linear, *names), rel=0.01)
    ends = [sfem.PointValue(linear.displacement[1], (x, 0)) for x in (0, 7)]
    assert found(soft, d=soft.differential_settlement(0, 7)) == pytest.approx(
        found(linear, d=sfem.Derived(lambda a, b: b - a, ends)), rel=0.005
    )


def test_soft_and_elastic_layers_side_by_side_under_a_water_table():
    ground = column(5.0, layers=[2.0])

    def by_layer(*values):
        return sfem.layered(
            *zip((ground.layer(0, 2), ground.layer(2, 5)), values, strict=True), mesh=ground.mesh
        )

    model = soil.SoftSoil(
        ground, compression_ratio=by_layer(0.0, 0.2), recompression_ratio=0.02, water_table=-2.0,
        modulus=by_layer(1e4, 0.0), poisson_ratio=0.0, unit_weight=by_layer(20.0, 9.81),
        conductivity=by_layer(1e-5, 1e-9), fill=60.0,
    )  # fmt: skip
    assert found(model, "final settlement") == pytest.approx([0.012 + 0.6 * np.log10(2.5)], 0.002)


def test_no_target_is_met_where_the_strain_is_large():
    ground = column(2.0, rows=2)

    def study(level):
        finer = ground.refined(level)
        load = sfem.RandomVariable(finer.mesh, sfem.LogNormal(mean=60.0, cv=0.1), name="load")
        peat = {"compression_ratio": 0.4, "recompression_ratio": 0.05, "unit_weight": 11.0}
        model = soil.SoftSoil(finer, **peat, conductivity=1e-8, fill=load, steps=4)
        return model.problem, {"s": model.outputs["final settlement"]}

    with pytest.warns(UserWarning, match="does not hold.*strain"):
        limit = sfem.Limit("s", above=1.6, target=1.0)
        (answer,) = sfem.assess(study, [limit], seed=1, samples=64, refinements=1, cv=0.5).answers
    assert answer.index.interval[0] > 1 and answer.verdict == "undecided"


@pytest.mark.long
def test_a_load_that_the_ground_cannot_carry_is_warned_of():
    ground, loads = embankment(90.0)
    with pytest.warns(UserWarning, match="does not hold.*undrained capacity"):
        soil.SoftSoil(ground, **CLAY, ocr=1.5, conductivity=1e-9, ramp=1e5, steps=4, **loads)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"compression_ratio": 1.2}, "and not Cc"),
        ({"recompression_ratio": 0.3}, "not above compression_ratio"),
        ({"unit_weight": 6.0}, "total unit weight"),
        ({"ocr": 0.5}, "at least 1"),
        ({"modulus": 5e3}, "either a compression_ratio or a modulus"),
        ({"consolidation_coefficient": 1.0}, "either a conductivity or"),
        ({"fill": None}, "Nothing loads"),
        ({"drains": soil.Drains(spacing=1.0, x=(5, 9))}, "outside the ground"),
    ],
)
def test_what_makes_no_sense_is_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        soil.SoftSoil(column(4.0), **CLAY | {"conductivity": 1e-9, "fill": 9.0} | keywords)


def test_nothing_is_said_to_remain_beyond_the_lifetime_of_creep():
    model = soil.SoftSoil(
        column(1.0),
        **UNIFORM,
        creep_ratio=0.01,
        conductivity=1e-7,
        time_unit=86400.0,
        fill=50.0,
        steps=3,
    )
    with pytest.raises(ValueError, match="longer lifetime"):
        model.remaining_settlement(10_950.0)


def test_creep_does_not_guess_the_length_of_a_day():
    with pytest.raises(ValueError, match="Give day="):
        soil.SoftSoil(column(1.0), **UNIFORM, creep_ratio=0.01, conductivity=2e-6, fill=50.0)
