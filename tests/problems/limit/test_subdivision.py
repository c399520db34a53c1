"""The bounds are true for the loads as given, and close in on the answer, whatever the mesh."""

import numpy as np
import pytest
import ufl
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import optimize

import sfem_fenicsx as sfem
from sfem_fenicsx import soil
from sfem_fenicsx.problems.limit.analysis import LOWER
from sfem_fenicsx.problems.limit.subdivision import ENDS, Subdivision

from slopes import bounds, slope
from support import box, quick_for, scattered

SAND = {"cohesion": 0.0, "friction_angle": 35.0, "unit_weight": 20.0}
BANK = [(0, 10), (15, 10), (35, 0), (50, 0)]
ENDLESS_SLOPE = np.tan(np.radians(35)) / 0.5


def areas(pieces):
    x = pieces.x[pieces.triangles]
    return np.abs(np.linalg.det(x[:, 1:] - x[:, :1])) / 2


@settings(max_examples=20, phases=[Phase.generate])
@given(st.integers(0, 99), st.floats(0.01, 0.99), st.floats(-1, 1))
def test_any_cuts_leave_conforming_pieces_that_fill_their_cells(seed, at, slant):
    msh = scattered(12, seed)
    whole = Subdivision.whole(msh.geometry.x[:, :2], msh.geometry.dofmaps[0].astype(int))
    pieces = whole.with_point(whole.outer, 0, at)
    assert np.abs(pieces.x[pieces.ends[pieces.outer], 0] - at).min() < 1e-4
    pieces = pieces.cut(pieces.x[pieces.ends] @ [slant, 1.0] - at).with_fans(np.arange(5), 0.4)
    assert pieces.angles[pieces.triangles < 5].max() < 0.4001
    pieces = pieces.halved(np.arange(0, len(pieces.ends), 7), np.arange(3))
    assert np.bincount(pieces.cells, areas(pieces)) == pytest.approx(areas(whole))
    assert pieces.lengths[pieces.outer].sum() == pytest.approx(4.0)  # No vertex hangs.
    on_sides = np.bincount(pieces.cell_sides.ravel() + 1, pieces.lengths)[1:]
    assert on_sides == pytest.approx(whole.lengths)


def test_the_lower_bounds_stress_balances_the_loads_as_they_were_given():
    """Balance is checked point by point, against the table's and the surcharge's formulas."""
    table, weight = np.array([(0, -2.0), (7.3, -2.6), (16.4, -7.7), (30, -7.7)]), 20.0
    model = soil.Stability(
        slope(cell_size=4.0), cohesion=15.0, friction_angle=25.0, unit_weight=weight,
        water_table=table, ponded=True, surcharge={(2.2, 7.9): 40.0}, gap=0.06, tolerance=1e-4,
    )  # fmt: skip
    model.problem.solve()
    body, lower = model.problem._loading.body, model.problem._last.bounds[LOWER]
    assert len(body.triangles) > 1.5 * len(body.cells.triangles)
    m, d, t = lower.found.stress.reshape(-1, 3, 3).transpose(2, 0, 1)
    x = body.x[body.triangles] + body.origin

    def water(x):
        return 9.81 * np.maximum(np.interp(x[..., 0], *table.T) - x[..., 1], 0)

    assert water(x.mean(axis=1)) == pytest.approx(water(x).mean(axis=1), abs=0.05)  # It is linear.
    angle = np.arctan(np.tan(np.radians(25)) / lower.value)
    assert (np.hypot(d, t) - 15 / lower.value * np.cos(angle) + m * np.sin(angle)).max() < 0.01
    total = np.moveaxis([[m + d - water(x), t], [t, m - d - water(x)]], (0, 1), (2, 3))
    plane = np.linalg.inv(np.concatenate([x - x[:, :1], np.ones((len(x), 3, 1))], axis=2))
    divergence = np.einsum("tbk,tkab->ta", plane[:, :2], total)
    assert np.average(np.abs(divergence - [0, weight]).max(axis=1), weights=body.areas) < 0.02
    normals = -plane[:, :2].mT / np.linalg.norm(plane[:, :2], axis=1)[..., None]
    tractions = np.einsum("tseab,tsb->tsa", total[:, ENDS], normals).reshape(-1, 2) / 2
    sums = np.column_stack([np.bincount(body.pieces.edges, x) for x in tractions.T])
    assert np.abs(sums[body.pieces.edges[~body.outer]]).max() < 0.1
    middles, normals = x[:, ENDS].mean(axis=2).reshape(-1, 2), normals.reshape(-1, 2)
    applied = -water(middles)[:, None] * normals
    applied[:, 1] -= 40.0 * (np.abs(middles[:, 0] - 5.05) < 2.85)
    assert np.abs(tractions - applied)[body.free].max() < 0.1


@pytest.mark.parametrize("span", quick_for([(10, 16)], [(10, 16), (10.01, 10.9), (2.4999, 21)]))
def test_a_stockpile_has_prandtls_factor_wherever_its_edges_fall(span):
    ground = soil.Terrain([(0, 0), (30, 0)], base=-12.0, cell_size=2.5, endless=True)
    low, high = bounds(soil.Stability(ground, cohesion=30, unit_weight=18, surcharge={span: 140.0}))
    assert low < (2 + np.pi) * 30 / 140 < high <= 1.03 * low


@pytest.mark.parametrize(
    "soil_and_load",
    quick_for([(1.0, 35, 10.0)], [(1.0, 35, 10.0), (0.5, 35, 20.0), (2.0, 30, 50.0)]),
)
def test_a_load_on_sand_fails_at_its_edge_as_on_weightless_soil(soil_and_load):
    c, phi, q = soil_and_load

    def margin(F):
        T = np.tan(np.radians(phi)) / F
        return c / F * (np.exp(np.pi * T) * (T + np.hypot(1, T)) ** 2 - 1) / T - q

    ground = slope(6, 18, 15, 10, 4)
    sand = {"cohesion": c, "friction_angle": phi, "unit_weight": 19.0}
    low, high = bounds(soil.Stability(ground, surcharge={(5, 11): q}, **sand))
    assert low < optimize.brentq(margin, 0.5, 5) < high <= 1.03 * low


def test_a_users_mesh_without_fans_and_a_limit_on_its_cells():
    coarse, footing = (
        soil.Ground(box((12, 3), (12, 3), "triangle")),
        soil.Footing(centre=6, width=2),
    )
    clay = {"footing": footing, "cohesion": 1, "unit_weight": 0}
    low, high = bounds(soil.BearingCapacity(coarse, gap=0.05, **clay))
    assert low < 2 + np.pi < high <= 1.05 * low
    with pytest.warns(sfem.MeshWarning, match="raise max_cells"):
        model = soil.BearingCapacity(coarse, max_cells=400, **clay)
    low, high = bounds(model)
    assert model.problem.cells <= 400 and model.problem.gap == pytest.approx(high / low - 1)
    assert low < 2 + np.pi < high


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("refinements", quick_for([0], [0, 1]))
@pytest.mark.parametrize(
    "names", [["bearing capacity"], ["lower bound", "upper bound", "bearing capacity"]]
)
def test_a_gap_that_remains_stays_in_the_answers_interval(refinements, names):
    coarse, footing = (
        soil.Ground(box((12, 3), (12, 3), "triangle")),
        soil.Footing(centre=6, width=2),
    )

    def study(level):
        ground = coarse.refined(level)
        c = sfem.RandomVariable(ground.mesh, sfem.LogNormal(mean=1.0, cv=0.02), name="c")
        model = soil.BearingCapacity(
            ground, footing=footing, cohesion=c, unit_weight=0, max_cells=100
        )
        return model.problem, {name: model.outputs[name] for name in names}

    limit = sfem.Limit("bearing capacity", below=(2 + np.pi) * np.exp(-0.02))
    found = sfem.assess(study, [limit], seed=1, samples=200, cv=0.9, refinements=refinements)
    low, high = found.answers[0].index.interval
    assert low < 1.0 < high


def test_a_small_corner_does_not_lock_sand():
    ground = soil.Terrain([(0, 10.15), (10, 10.15), (10.3, 10), *BANK[1:]], base=-5.0)
    low, high = bounds(soil.Stability(ground, **SAND))
    assert 0.998 * ENDLESS_SLOPE < low < 1.0001 * ENDLESS_SLOPE < high <= 1.03 * low


@pytest.mark.parametrize("kind", quick_for(["random"], ["table", "expression", "random"]))
def test_a_pool_against_sand(kind):
    """With a contact along the water line, between equal soils, F lies from 1.323 to 1.343."""
    ground = soil.Terrain(BANK, base=-5.0, cell_size=2.0)
    level = sfem.RandomVariable(ground.mesh, sfem.Normal(mean=3.7, std=0.5), name="level")
    depth = ufl.max_value(3.0 - ufl.SpatialCoordinate(ground.mesh)[1], 0.0)
    water = {"table": {"water_table": 3.0}, "expression": {"pore_pressure": 9.81 * depth}}
    model = soil.Stability(ground, **SAND, ponded=True, **water.get(kind, {"water_table": level}))
    low, high = bounds(model, **{"level": 3.0} if kind == "random" else {})
    assert low < 1.343 and 1.323 < high <= (1.06 if kind == "random" else 1.03) * low


def test_water_that_stands_against_a_face_presses_on_it_whatever_lies_behind():
    ground = soil.Terrain(
        [(0, 5), (15, 5), (15, 0), (30, 0)], base=-5.0, cell_size=2.5, endless=True
    )
    clay = {"cohesion": 30.0, "unit_weight": 19.0, "ponded": True, "tension": True}
    stepped = bounds(
        soil.Stability(ground, water_table=[(0, 1), (15, 1), (15, 4), (30, 4)], **clay)
    )
    level = bounds(soil.Stability(ground, water_table=4.0, **clay))
    assert max(stepped[0], level[0]) < min(stepped[1], level[1])


def test_fields_pass_from_the_pieces_to_the_cells_unchanged_where_they_can():
    model = soil.Stability(slope(cell_size=5.0), cohesion=10.0, friction_angle=25, unit_weight=20.0)
    body, to_cells = model.problem._loading.body, model.problem._to_cells
    nodes = np.vstack([np.eye(3), (1 - np.eye(3)) / 2])
    (x, y), (X, Y) = (
        (nodes @ p.x[p.triangles]).transpose(2, 0, 1) for p in (body.pieces, body.cells)
    )
    assert len(x) > 2 * len(X)
    assert to_cells.quadratic @ (x * y - y**2).ravel() == pytest.approx(
        (X * Y - Y**2).ravel(), abs=1e-8
    )
    assert to_cells.linear @ (x - 2 * y)[:, :3].ravel() == pytest.approx(
        (X - 2 * Y)[:, :3].ravel(), abs=1e-8
    )
    assert to_cells.mean @ x.mean(axis=1) == pytest.approx(X.mean(axis=1))
