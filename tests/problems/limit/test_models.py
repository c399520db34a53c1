"""Water, loads, layers and grounds, and the errors that a user can make with them."""

import numpy as np
import pytest
import shapely
import ufl
from dolfinx import fem, mesh
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import sfem_fenicsx as sfem
from sfem_fenicsx import soil
from sfem_fenicsx.runtime import notices

from slopes import bounds, field, integral, level, slope
from support import WORLD, box, error_of, mesh_of, on_ranks

SILT = {"cohesion": 10.0, "friction_angle": 25.0, "unit_weight": 20.0}
ACROSS = [(0, 1.0), (30, 1.0)]


@pytest.fixture(scope="module")
def ground():
    return slope(cell_size=2.5)


def safety(ground, **options):
    return bounds(soil.Stability(ground, **SILT | options))


def test_a_sunken_slope_is_a_dry_one_of_buoyant_weight(ground):
    buoyant = safety(ground, unit_weight=20 - 9.81, gap=None)
    for table in (7.0, ACROSS):
        assert safety(ground, water_table=table, ponded=True, gap=None) == pytest.approx(
            buoyant, rel=1e-3
        )


def test_a_table_that_follows_the_surface_is_worse_than_a_lake(ground):
    seeping = safety(ground, water_table=-4.0, ponded=False, tension=True)
    drawn = safety(ground, water_table=[(0, -4), (14, -4), (20, -10), (30, -10)], tension=True)
    assert seeping == pytest.approx(drawn, rel=1e-3)
    assert seeping[1] < safety(ground, water_table=-4.0, ponded=True)[0]


def test_an_earthquake_is_a_tilt(ground):
    angle, msh = np.arctan(0.2), ground.mesh
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    tilted = mesh_of("triangle", msh.geometry.x[:, :2] @ turn, msh.geometry.dofmaps[0])
    tilted.topology.create_connectivity(1, 2)
    outer = mesh.exterior_facet_indices(tilted.topology)
    x, y = (mesh.compute_midpoints(tilted, 1, outer)[:, :2] @ turn.T).T
    held = outer[(x < 1e-6) | (x > 30 - 1e-6) | (y < -15 + 1e-6)]
    problem = sfem.LimitProblem(
        tilted, cohesion=10, friction_angle=25, force=(0, -20 / np.cos(angle)), held=(held, held),
        gap=None,
    )  # fmt: skip
    problem.solve()
    expected = [problem.lower.x.array[0], problem.upper.x.array[0]]
    assert safety(ground, seismic=0.2, gap=None) == pytest.approx(expected, rel=2e-3)
    heavier = safety(ground, unit_weight=25, gap=None)
    assert safety(ground, seismic=(0.0, 0.25), gap=None) == pytest.approx(heavier)


def test_an_earthquake_acts_in_the_worse_direction_unless_one_is_given():
    dike = soil.Terrain([(0, 0), (12, 0), (22, 5), (26, 5), (41, 0), (53, 0)], base=-4, cell_size=3)
    sand = {"cohesion": 3.0, "gap": None}
    each = {
        (direction, down): safety(dike, seismic=(0.15, down), seismic_direction=direction, **sand)
        for direction in ("left", "right")
        for down in (0.0, 0.1, -0.1)
    }
    assert each["left", 0.0][1] < each["right", 0.0][0]  # The left face is the steeper.
    for seismic in (0.15, -0.15):
        assert safety(dike, seismic=seismic, **sand) == pytest.approx(each["left", 0.0])
    assert safety(dike, seismic=(0.15, 0.1), **sand) == pytest.approx(each["left", -0.1])


def test_a_strip_load_on_clay_has_prandtls_factor_of_safety():
    ground, _ = level(cell_size=0.5)
    low, high = bounds(
        soil.Stability(ground, cohesion=10, unit_weight=18, surcharge={(5.5, 6.5): 20})
    )
    assert low < (2 + np.pi) / 2 < high < 1.1 * low


def test_a_surcharge_lies_behind_the_crest():
    ground = slope(cell_size=2.0)
    behind, parts = safety(ground, surcharge=30.0), {(0, 4.9): 30.0, (10, 4.9): 30.0}
    assert behind == pytest.approx(safety(ground, surcharge=parts), rel=1e-3)
    assert (behind < 0.97 * safety(ground)).all()


def test_half_a_footing_and_a_mirrored_slope_in_map_coordinates(ground):
    footing = soil.Footing(centre=0.5, width=1.0)
    half = soil.Terrain([(0, 0), (6, 0)], base=-3, footings=footing, cell_size=0.4)
    low, high = bounds(soil.BearingCapacity(half, footing=footing, cohesion=1, unit_weight=0))
    assert low < 2 + np.pi < high < 1.06 * low
    far = soil.Terrain(ground.surface * [-1, 1] + [6e6, 900], base=885.0, cell_size=2.5)
    assert safety(far) == pytest.approx(safety(ground), rel=0.02)
    assert safety(far, seismic=0.1) == pytest.approx(safety(ground, seismic=0.1), rel=0.02)


def test_a_load_that_pulls_is_no_collapse():
    ground, footing = level(cell_size=1.0)
    load = sfem.RandomVariable(ground.mesh, sfem.Normal(mean=1.0, std=1.0), name="load")
    loaded = soil.Footing(centre=footing.centre, width=footing.width, load=load)
    model = soil.BearingCapacity(ground, footing=loaded, cohesion=1, unit_weight=0)
    outputs = model.outputs | {"load": load}
    found = sfem.monte_carlo(model.problem, outputs, samples=20, seed=1)
    loads, capacity = found["load"].samples, found["bearing capacity"].samples
    assert loads.min() < 0
    assert found["load factor"].samples == pytest.approx(capacity / loads.clip(min=0.2))


@pytest.mark.long
def test_an_eccentric_load_bears_about_as_a_narrower_footing():
    ground, footing = level(cell_size=0.25, eccentricity=0.15, load=2.0)
    model = soil.BearingCapacity(ground, footing=footing, cohesion=1, unit_weight=0)
    found = sfem.evaluate(model.problem, model.outputs)
    assert 0.7 * (2 + np.pi) < found["bearing capacity"] < 0.82 * (2 + np.pi)  # Meyerhof's is low.
    assert found["load factor"] == pytest.approx(found["bearing capacity"] / 2)


def test_rock_below_a_contact_is_a_base():
    deep = slope(below=8, behind=20, front=15, layers=[12.0], cell_size=2.5)
    c = sfem.layered((deep.region(1), 40.0), (deep.region(2), 1e6), mesh=deep.mesh)
    assert np.array_equal(deep.region(1), deep.layer(0, 12))
    low, high = bounds(soil.Stability(deep, cohesion=c, unit_weight=20))
    shallow = slope(below=2, behind=20, front=15, cell_size=2.5)
    other_low, other_high = bounds(soil.Stability(shallow, cohesion=40, unit_weight=20))
    assert max(low, other_low) < min(high, other_high) and high < 1.1 * low


@settings(max_examples=15, phases=[Phase.generate])
@given(
    heights=st.lists(st.integers(0, 40), min_size=3, max_size=7),
    steps=st.lists(st.integers(1, 50), min_size=7, max_size=7),
    contact=st.tuples(st.floats(-1.9, 9), st.floats(-1.9, 0)),
)
def test_any_section_is_filled_and_its_layers_have_their_areas(heights, steps, contact):
    surface = np.column_stack([np.cumsum(steps)[: len(heights)], heights]) / 4
    line = np.column_stack([surface[[0, -1], 0], contact])
    ground = soil.Terrain(surface, base=-2.0, contacts=[line], cell_size=2.0)
    feet = [(line[1, 0], -2), (line[0, 0], -2)]
    whole, below = shapely.Polygon([*surface, *feet]), shapely.Polygon([*line, *feet])
    x = ground.mesh.geometry.x[ground.mesh.geometry.dofmaps[0], :2]
    areas = np.abs(np.linalg.det(x[:, 1:] - x[:, :1])) / 2
    assert areas.sum() == pytest.approx(whole.area)
    assert areas[ground.region(2)].sum() == pytest.approx(whole.intersection(below).area)
    assert ground.area(mesh.exterior_facet_indices(ground.mesh.topology)) == pytest.approx(
        whole.length
    )


def test_the_sliding_volume_is_that_of_the_wedge_in_a_cut():
    model = soil.Stability(slope(1, 0, 2, 0, 0), cohesion=1, unit_weight=1, tension=True)
    with pytest.raises(ValueError, match="no mechanism to draw"):
        model.plot()
    model.problem.solve()
    assert 0.45 < integral(model.sliding_volume) < 0.65  # The best circle encloses 0.54.
    speed = ufl.sqrt(ufl.inner(model.velocity, model.velocity)) * ufl.dx(degree=4)
    assert integral(model.velocity**2 * ufl.dx) / integral(speed) == pytest.approx(1, rel=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cohesion": -1.0}, "no strength can be negative"),
        ({"cohesion": np.nan}, "NaN"),
        ({"cohesion": "10"}, "must be a number"),
        ({"friction_angle": -5}, "outside its range"),
        ({"friction_angle": 61}, "outside its range"),
        ({"friction_angle": np.radians(30)}, "looks like radians"),
        ({"cohesion": 0, "friction_angle": 0}, "neither cohesion nor friction"),
        ({"unit_weight": 0}, "no load that can cause collapse"),
        ({"unit_weight": -20}, "acts downwards"),
        ({"surcharge": -10}, "presses downwards"),
        ({"surcharge": {(25, 35): 10}}, "range must be"),
        ({"seismic": 1.5}, "share of the weight"),
        ({"water_table": 2.0}, "a height, not a depth"),
        ({"water_table": [(5, -12), (30, -12)]}, "reach across"),
        ({"water_table": -12, "unit_weight": 2e4}, "water_unit_weight"),
        ({"water_table": -12, "pore_pressure": 1.0}, "not both"),
        ({"pore_pressure": 30.0}, "on the surface"),
        ({"pore_pressure": -30.0, "ponded": True}, "cannot pull"),
        ({"water_table": -4, "ponded": "no"}, "True or False"),
        ({"tolerance": 0}, "tolerance"),
        ({"gap": 3}, "0.03 for 3 %"),
        ({"seismic": 0.1, "seismic_direction": "up"}, '"left" or "right"'),
        ({"cohesion": 0, "surcharge": {(2, 8): 10}}, r"ends at \[2.0, 0.0\].*no cohesion"),
    ],
)
def test_bad_soil_and_loads(ground, options, message):
    with pytest.raises(sfem.Error, match=message):
        soil.Stability(ground, **SILT | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"surface": [(0, 0), (5, -1), (4, -2), (9, -2)]}, "turning back"),
        ({"surface": [0, 1, 2]}, "points"),
        ({"base": 5.0}, "not a depth"),
        ({"base": [(2, -9), (20, -9)]}, "reach across"),
        ({"contacts": [3.0]}, "not depths"),
        ({"contacts": [-6.0, -3.0]}, "from the top down"),
        ({"contacts": [[(0, -6), (8, -6)]]}, "stops short"),
        ({"footings": soil.Footing(centre=10.0, width=2.0)}, "level part"),
        ({"cell_size": 1e-4}, "triangles"),
    ],
)
def test_bad_sections(options, message):
    sound = {"surface": [(0, 0), (10, 0), (15, -4), (20, -4)], "base": -8.0}
    with pytest.raises(sfem.Error, match=message):
        soil.Terrain(**sound | options)


def on_a_shared_mesh():
    return error_of(soil.Stability, soil.Ground(box((4, 4), shape="triangle", comm=WORLD)), **SILT)


def test_meshes_that_cannot_be_used():
    assert all("distributed mesh" in text for text in on_ranks(2, on_a_shared_mesh))
    nodes = [(0, 0), (1, 0), (0, 1), (0.55, 0.55), (0, 0.5), (0.5, 0)]
    two = [(0, 0), (2, 0), (0, 1), (0, 1), (2, 0), (1, 1)]
    for ground, message in [
        (soil.Stratum((4, 2), (4, 2)), "needs triangles"),
        (soil.Ground(mesh_of("triangle", nodes, [range(6)], degree=2)), "curved cells"),
        (level()[0], "no load that can cause collapse"),
    ]:
        with pytest.raises(ValueError, match=message):
            soil.Stability(ground, **SILT)
    msh = mesh_of("triangle", two, [(0, 1, 2), (3, 4, 5)])
    base = soil.Ground(msh).plane(1, 0.0)
    with pytest.raises(ValueError, match="doubled nodes"):
        sfem.LimitProblem(msh, cohesion=1, force=(0, -1), held=(base, base))


def test_values_that_come_later_are_checked_too(ground):
    c = sfem.RandomVariable(ground.mesh, sfem.Normal(mean=10, std=1), name="c")
    model = soil.Stability(
        ground, cohesion=c, friction_angle=field(ground, "phi", 30, 0.1), unit_weight=20
    )
    for at, message in [({"c": -1}, "negative"), ({"phi": 70}, "range"), ({"phi": 0.5}, "radians")]:
        with pytest.raises(sfem.SolveError, match=message):
            bounds(model, **at)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "centre", [2.0, 9.0, 21.5], ids=["far behind", "at the crest", "at the toe"]
)
def test_ground_that_cannot_stand_before_it_is_loaded(centre):
    footing = soil.Footing(centre=centre, width=2.0)
    ground = slope(footings=footing, cell_size=3.0)
    weak = {"footing": footing, "cohesion": 4.0, "friction_angle": 20.0, "unit_weight": 20.0}
    with pytest.raises(sfem.SolveError, match="cannot stand before the footing"):
        bounds(soil.BearingCapacity(ground, **weak))
    assert not bounds(soil.BearingCapacity(ground, allow_unstable=True, **weak)).any()


@pytest.mark.filterwarnings("ignore::sfem_fenicsx.MeshWarning")
def test_a_cut_in_sand_cannot_stand_and_water_that_is_level_cannot_fall():
    cut = soil.Stability(
        slope(run=0, cell_size=5.0), cohesion=0, friction_angle=30, unit_weight=20, gap=None
    )
    assert bounds(cut)[0] < 0.02
    with pytest.raises(sfem.SolveError, match="No load can cause collapse"):
        bounds(soil.Stability(level(cell_size=2.0)[0], water_table=-1.0, **SILT))


def test_a_narrow_ground_and_a_coarse_mesh_are_warned_of():
    with pytest.warns(UserWarning, match="reaches a side"):
        bounds(soil.Stability(slope(10, 20, 10, 10, 10, cell_size=3), cohesion=50, unit_weight=20))
    bounds(
        soil.Stability(
            slope(10, 20, 10, 10, 10, cell_size=3, ends=True), cohesion=50, unit_weight=20
        )
    )
    coarse = soil.Ground(box((12, 3), (12, 3), "triangle"))
    footing = soil.Footing(centre=6.0, width=2.0)
    with pytest.warns(sfem.MeshWarning, match="apart"):
        bounds(soil.BearingCapacity(coarse, footing=footing, cohesion=1, unit_weight=1, gap=None))


def test_a_pore_pressure_without_standing_water_takes_from_the_cohesion(ground):
    low, high = safety(ground, pore_pressure=8.0, ponded=False, tension=True)
    assert [low, high] == pytest.approx(
        safety(ground, cohesion=10 - 8 * np.tan(np.radians(25)), tension=True), rel=2e-3
    )
    with pytest.raises(ValueError, match="blows out"):
        safety(ground, pore_pressure=8.0, ponded=False)


def test_a_head_that_is_not_solved_for_and_a_table_that_rises_above_the_ground(ground):
    head = fem.Function(fem.functionspace(ground.mesh, ("Lagrange", 1)))
    with pytest.raises(ValueError, match="zero everywhere"):
        safety(ground, pore_pressure=head - ufl.SpatialCoordinate(ground.mesh)[1], ponded=True)
    table = sfem.RandomVariable(ground.mesh, sfem.Normal(mean=-11, std=2), name="table")
    with pytest.raises(ValueError, match="Set ponded to true"):
        soil.Stability(ground, water_table=table, **SILT)
    table = sfem.RandomVariable(ground.mesh, sfem.Normal(mean=-11, std=0.2), name="table")
    with pytest.raises(sfem.SolveError, match="Set ponded to true"):
        bounds(soil.Stability(ground, water_table=table, **SILT), table=-8.0)


def test_a_table_steps_down_at_a_cut_that_faces_either_way():
    found = []
    for side in ([1, 1], [-1, 1]):
        cut = soil.Terrain(
            np.multiply([(0, 0), (8, 0), (8, -4), (12, -4)], side), base=-6, cell_size=1
        )
        table = np.multiply([(0, -2), (8, -2), (8, -4), (12, -4)], side)
        found += [
            safety(cut, water_table=table, ponded=ponded, tension=True) for ponded in (None, False)
        ]
    assert np.array(found) == pytest.approx(np.tile(found[0], (4, 1)), rel=0.02)


def test_a_surveyed_surface_does_not_lock_and_needs_a_range_for_its_surcharge():
    x = np.linspace(0, 30, 61)
    y = np.interp(x, [10, 20], [0, -10]) + np.random.default_rng(0).normal(0, 0.03, 61)
    low, high = safety(surveyed := soil.Terrain(np.column_stack([x, y]), base=-15, cell_size=2.5))
    assert high < 1.08 * low
    bump = soil.Terrain([(0, 0), (2, 0.02), (3, 0.02), (10, 0), (20, -10), (30, -10)], base=-15)
    for uneven in (surveyed, bump):
        with pytest.raises(ValueError, match="top is not level"):
            soil.Stability(uneven, surcharge=20.0, **SILT)


def test_a_footing_is_free_to_tilt_unless_something_holds_it():
    def capacity(**options):
        ground, footing = level(cell_size=1.0, **options)
        c = fem.Function(ground.space)
        c.interpolate(lambda x: np.where((abs(x[0] - 7) < 1) & (x[1] > -1), 25.0, 70.0))
        return bounds(
            soil.BearingCapacity(ground, footing=footing, cohesion=c, unit_weight=18, gap=0.08)
        )

    assert capacity() == pytest.approx(capacity(rotates=True))
    assert capacity()[1] < capacity(rotates=False)[0]


@pytest.mark.parametrize(
    ("table", "ponded", "effective"),
    [
        (1.0, None, 10.19),
        (1.0, False, 10.19),
        (3.0, True, 10.19),
        (3.0, False, 10.19),
        (0.4, None, 16.076),
    ],
)
def test_water_buoys_the_soil_above_a_footings_underside(table, ponded, effective):
    ground, footing = level(cell_size=1.5)
    sand = {"footing": footing, "cohesion": 0.0, "friction_angle": 25.0, "gap": None}
    with notices.silenced(sfem.MeshWarning):
        water = {"water_table": table, "ponded": ponded}
        wet = bounds(
            soil.BearingCapacity(ground, unit_weight=20.0, surcharge=20.0, **sand, **water)
        )
        dry = bounds(soil.BearingCapacity(ground, unit_weight=10.19, surcharge=effective, **sand))
    assert wet == pytest.approx(dry, rel=2e-3)


def test_a_footings_load_acts_on_its_slope():
    loaded = slope(footings=soil.Footing(centre=7.0, width=2.0, load=400.0), cell_size=3.0)
    assert safety(loaded, **SILT) == pytest.approx(
        safety(loaded, surcharge={(6, 8): 200.0}, **SILT), rel=0.01
    )
