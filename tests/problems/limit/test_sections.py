"""Cracks, SHANSEP, water by layer, structures and walls, against known answers."""

import numpy as np
import pytest
import ufl

import sfem_fenicsx as sfem
from sfem_fenicsx import soil

from slopes import bounds, field, level, slope


def tan(degrees):
    return np.tan(np.radians(degrees))


def encloses(model, exact, gap=0.03):
    low, high = bounds(model)
    assert low <= exact * (1 + 1e-3) and high >= exact * (1 - 1e-3), (low, high)
    return high <= (1 + gap) * low


def wall(side="active", height=1.0, **keywords):
    return soil.EarthPressure(soil.Backfill(height=height), side=side, **keywords)


def strip(options, **keywords):
    ground, footing = level(depth=4.0, **options)
    return soil.BearingCapacity(ground, footing=footing, **keywords)


@pytest.mark.long
def test_a_vertical_cut_without_tension_stands_to_twice_its_strength():
    cut = slope(height=5, run=0, behind=10, front=5, below=2.5)
    assert encloses(soil.Stability(cut, cohesion=50.0, unit_weight=20.0), 1.0, 0.09)


def test_wet_cracks_give_the_published_factor():
    """ACADS 1(b), for which the referees' answers run from 1.59 to 1.65."""
    ground, clay = slope(10, 20, 20, 10, 5), {"cohesion": 32.0, "friction_angle": 10.0}
    whole, dry, wet = (
        bounds(soil.Stability(ground, **clay, unit_weight=20.0, **keywords))
        for keywords in ({"tension": True}, {}, {"wet_cracks": True})
    )
    assert wet[1] < dry[0] and dry[1] < whole[0] and 1.585 < wet[0] < wet[1] < 1.65


@pytest.mark.parametrize(
    ("keywords", "factor"),
    [({"pore_pressure_ratio": 0.3}, 1 - 0.3 * 10 / 9), ({"dilation_angle": 10.0}, 0.8492)],
)
def test_an_endless_slope_of_sand(keywords, factor):
    model = soil.Stability(slope(run=30), friction_angle=40.0, unit_weight=20.0, **keywords)
    assert encloses(model, 3 * tan(40) * factor)


def test_a_least_depth_shows_the_deep_slide_and_hardly_changes_it():
    ground = slope(height=5, run=10, layers=[5.0], endless=True)
    clay = sfem.layered((ground.region(1), 0.0), (ground.region(2), 26.0), mesh=ground.mesh)
    angle = sfem.layered((ground.region(1), 31.0), (ground.region(2), 0.0), mesh=ground.mesh)
    skin, deep, deeper = (
        bounds(
            soil.Stability(
                ground, cohesion=clay, friction_angle=angle, unit_weight=20.0, least_depth=depth
            )
        )
        for depth in (0.0, 1.5, 2.0)
    )
    assert skin[0] <= 2.001 * tan(31) <= skin[1] < deep[0]
    firm = {"cohesion": 23.0, "unit_weight": 20.0}
    without, with_depth = (bounds(soil.Stability(ground, **firm, least_depth=x)) for x in (0, 1))
    assert with_depth == pytest.approx(without, rel=0.01) and deeper[1] > deep[0]


@pytest.mark.parametrize("law", [{"ocr": 3.0}, {"pre_overburden_pressure": 20.0, "exponent": 1.0}])
def test_shansep_gives_rankine_s_passive_thrust(law):
    """The total horizontal stress is σv + 2 su, with the water table at the surface."""
    shansep = soil.Shansep(ratio=0.1, **law)
    model = wall("passive", 4.0, shansep=shansep, unit_weight=18.0, water_table=0.0, gap=0.01)
    mean = 0.1 * (16.38 * 3.0**0.8 if "ocr" in law else 16.38 + 20.0)
    assert encloses(model, 144 + 8 * mean, 0.01)


def test_a_layer_s_own_line_is_the_same_as_its_pore_pressure():
    ground = slope(run=20, layers=[11.0], cell_size=2.0)
    sand, y = ground.region(2), ufl.SpatialCoordinate(ground.mesh)[1]
    rise = sfem.RandomVariable(ground.mesh, sfem.Normal(mean=0.0, std=0.2), name="rise")
    shared = {"cohesion": 5.0, "friction_angle": 25.0, "unit_weight": 20.0}
    line = soil.PiezometricLine([(0, -9.5), (40, -9.5)], rise)
    own = bounds(soil.Stability(ground, **shared, piezometric_lines=[(sand, line)]), rise=0.4)
    pressure = (
        sfem.layered((ground.region(1), 0.0), (sand, 1.0), mesh=ground.mesh) * 9.81 * (-9.1 - y)
    )
    assert own == pytest.approx(
        bounds(soil.Stability(ground, **shared, pore_pressure=pressure)), 0.01
    )
    assert own[1] < bounds(soil.Stability(ground, **shared))[1]


@pytest.mark.parametrize(
    ("side", "keywords", "exact"),
    [
        ("active", {"unit_weight": 2.0}, 1 / 3),
        ("passive", {"unit_weight": 2.0}, 3.0),
        ("active", {"unit_weight": 0.0, "surcharge": 1.0, "wall_friction": 20.0}, 0.2852),
        ("passive", {"unit_weight": 0.0, "surcharge": 1.0, "wall_friction": 20.0}, 4.6327),
        ("active", {"unit_weight": 19.81, "water_table": 0.0}, (10 / 3 + 9.81) / 2),
    ],
)
def test_earth_pressure_on_sand(side, keywords, exact):
    assert encloses(wall(side, friction_angle=30.0, **keywords), exact)


def test_an_earthquake_gives_at_least_mononobe_and_okabe_s_thrust():
    psi, phi = np.arctan(0.15), np.radians(30)
    root = np.sqrt(np.sin(phi) * np.sin(phi - psi) / np.cos(psi))
    wedge = (np.cos(phi - psi) / np.cos(psi) / (1 + root)) ** 2
    low, high = bounds(wall(friction_angle=30.0, unit_weight=2.0, seismic=0.15))
    assert low < 1.01 * wedge and wedge < high < 1.05 * wedge


@pytest.mark.parametrize(("strength", "bond", "held"), [(0.02, 5.0, 0.02), (9.0, 0.07, 0.0202)])
def test_a_sheet_holds_rankine_s_wedge_by_its_strength_or_its_bond(strength, bond, held):
    sheet = soil.Reinforcement(start=(0, -0.5), end=(2, -0.5), strength=strength, bond=bond)
    low, high = bounds(wall(friction_angle=30.0, unit_weight=2.0, reinforcement=sheet, gap=0.01))
    assert low - 0.1 * held < 1 / 3 - held < high < 1.012 * low


def test_an_anchor_acts_as_a_force_on_its_plate():
    ground = slope(height=4, run=4, behind=14, front=6, below=2, cell_size=1.0)
    clay = {"cohesion": 15.0, "friction_angle": 10.0, "unit_weight": 20.0, "gap": 0.02}
    anchor = soil.Reinforcement(
        start=(16, -2),
        end=(4, -5),
        strength=40.0,
        bond=200.0,
        spacing=2.0,
        free_length=9.0,
        plate=1.0,
    )
    x, y = 20 * np.array([-12, 3]) / np.hypot(12, 3)
    force = soil.LineLoad(x=16.0, width=np.sqrt(0.5), load=y, horizontal_load=x)
    held, loaded, bare = (
        bounds(soil.Stability(ground, **clay, **keywords))
        for keywords in ({"reinforcement": anchor}, {"line_loads": force}, {})
    )
    assert held == pytest.approx(loaded, rel=0.01) and held[0] > bare[1]


@pytest.mark.long
@pytest.mark.parametrize(
    ("options", "keywords"),
    [({"load": 4.484, "horizontal_load": 0.5}, {}), ({}, {"seismic": 0.5 / 4.484})],
)
def test_an_inclined_load_gives_green_s_capacity(options, keywords):
    assert encloses(strip(options, cohesion=1.0, unit_weight=0.0, **keywords), 4.484)


@pytest.mark.long
def test_a_footing_lifts_off_and_keeps_about_its_effective_width():
    low, high = bounds(strip({"eccentricity": 0.3}, cohesion=1.0, unit_weight=1.0))
    assert high > 0.4 * 5.1416 and low < 1.05 * 0.4 * 5.1416


@pytest.mark.long
def test_a_buried_footing_gains_its_overburden_and_a_depth_factor():
    """Salgado and others (2004) bound the factor by 1.21 and 1.29, for a depth of one width."""
    footing = soil.Footing(centre=6.0, width=1.0, depth=1.0)
    ground = soil.Terrain([(0, 0), (12, 0)], base=-5.0, footings=footing, cell_size=0.75)
    clay = {"footing": footing, "cohesion": 1.0, "tension": True}
    light, heavy = (bounds(soil.BearingCapacity(ground, **clay, unit_weight=x)) for x in (0.0, 2.0))
    assert 1.2 < light[0] / 5.1416 < light[1] / 5.1416 < 1.3
    assert 2.0 <= (heavy - light).mean() < 2.3


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"reinforcement": {"start": (12, 3), "end": (5, -2)}}, "outside the ground"),
        ({"reinforcement": {"start": (9, -3), "end": (2, -4), "plate": 1.0}}, "not on the surface"),
        ({"shansep": soil.Shansep(ratio=0.3)}, "friction angle and a strength ratio"),
        ({"tension": True, "wet_cracks": True}, "no cracks"),
        ({"pore_pressure_ratio": -0.1}, "pore pressure ratio"),
        ({"line_loads": soil.LineLoad(x=50.0, width=1.0, load=5.0)}, "x|range"),
    ],
)
def test_what_makes_no_sense_is_refused(keywords, message):
    if bar := keywords.get("reinforcement"):
        keywords = {"reinforcement": soil.Reinforcement(**bar, strength=9.0, bond=9.0)}
    with pytest.raises(ValueError, match=message):
        soil.Stability(
            slope(cell_size=4.0), cohesion=9.0, friction_angle=30.0, unit_weight=20.0, **keywords
        )


@pytest.mark.long
def test_the_gradients_of_the_new_inputs_are_finite_differences():
    ground = slope(height=5, run=8, layers=[5.0, 8.0], cell_size=2.5)
    means = {"S": 0.3, "POP": 30.0, "weight": 18.0, "rise": 0.6, "T": 30.0, "bond": 3.0, "ru": 0.2}
    x = {
        name: sfem.RandomVariable(ground.mesh, sfem.LogNormal(mean=mean, cv=0.2), name=name)
        for name, mean in means.items()
    }

    def by_layer(*values):
        return sfem.layered(
            *((ground.region(k), v) for k, v in enumerate(values, start=1)), mesh=ground.mesh
        )

    sheets = [
        soil.Reinforcement(start=(1, -4.7), end=(17, -4.7), strength=x["T"], bond=50.0),
        soil.Reinforcement(start=(1, -3.6), end=(15, -3.6), strength=500.0, bond=x["bond"]),
    ]
    model = soil.Stability(
        ground, cohesion=by_layer(8.0, 0.0, 2.0), friction_angle=by_layer(30.0, 0.0, 35.0),
        shansep=soil.Shansep(ratio=by_layer(0.0, x["S"], 0.0), pre_overburden_pressure=x["POP"]),
        unit_weight=x["weight"], pore_pressure_ratio=by_layer(x["ru"], 0.0, 0.0),
        water_table=soil.PiezometricLine([(0, -6), (28, -6.5)], x["rise"]), ponded=False,
        reinforcement=sheets, tolerance=1e-5, gap=None,
    )  # fmt: skip
    found = sfem.gradient(model.problem, model.outputs["factor of safety"])[1]
    for source, _ in model.problem.inputs():
        ahead, behind = (
            bounds(model, **{source.name: source.values(np.full((1, 1), h))[0]}).mean()
            for h in (0.1, -0.1)
        )
        assert found[source.name] == pytest.approx((ahead - behind) / 0.2, rel=0.05), source.name


@pytest.mark.long
def test_assess_refines_only_the_samples_whose_bounds_straddle_the_limit():
    ground = slope(height=5, run=10, cell_size=2.5)
    model = soil.Stability(ground, cohesion=field(ground, "c", 20.0, 0.3), unit_weight=20.0)
    plain = sfem.monte_carlo(model.problem, model.outputs, samples=64, seed=1)
    limit = sfem.Limit("factor of safety", below=1.0)
    found = sfem.assess(lambda _: model, [limit], samples=64, seed=1, cv=0.5, refinements=0).result
    (low, high), (lower, upper) = (
        [x[name].samples for name in ("lower bound", "upper bound")] for x in (plain, found)
    )
    straddles = (low < 1) & (high >= 1)
    assert straddles.sum() >= 4 and np.array_equal(lower[~straddles], low[~straddles])
    assert (lower > 0.999 * low).all() and (upper < 1.001 * high).all()
    still = (lower < 1) & (upper >= 1)
    assert still.sum() < straddles.sum() and ((upper - lower) < 0.7 * (high - low))[still].all()
    k = int(straddles.argmax())
    assert found.replay(k)["lower bound"] == pytest.approx(lower[k], rel=1e-3)
