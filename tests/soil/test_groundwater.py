"""Groundwater with a free surface, and what stands on it, against closed forms."""

import os

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem

import sfem_fenicsx as sfem
from sfem_fenicsx import soil

from slopes import bounds
from support import on_ranks

SAMPLES = int(os.environ.get("SFEM_DAMS", 48))
LOAM = soil.VanGenuchten(alpha=3.6, n=1.56, saturated=0.43, residual=0.08)


def found(model, **outputs):
    return sfem.evaluate(model.problem, outputs or model.outputs)


def by_layer(ground, *values):
    layers = ((ground.region(k), x) for k, x in enumerate(values, start=1))
    return sfem.layered(*layers, mesh=ground.mesh)


def field(ground, cv, name="k", mean=1e-5, **options):
    rho = sfem.Exponential(scale_of_fluctuation=(8.0, 2.0))
    return sfem.RandomField(
        ground.space, rho, sfem.LogNormal(mean=mean, cv=cv), name=name, **options
    )


def dam(cell_size=None):
    return soil.Terrain([(0, 0), (25, 10), (30, 10), (55, 0)], base=-1e-4, cell_size=cell_size)


def dike(**options):
    surface = [(0, 0), (15, 0), (30, 5), (34, 5), (49, 0), (60, 0)]
    return soil.Terrain(surface, base=-10.0, contacts=[0.0, -3.0], **{"cell_size": 2.5} | options)


@pytest.mark.parametrize("shape", ["triangles", "rectangles"])
@pytest.mark.parametrize(("L", "H", "tail", "exit"), [(0.5, 1, 0.5, 0.66238), (16, 24, 4, 12.706)])
def test_rectangular_dams(shape, L, H, tail, exit):
    is_drawn = shape == "triangles"
    ground = soil.Terrain([(0, 0), (L, 0)], base=-H) if is_drawn else soil.Stratum((L, H))
    model = soil.Groundwater(ground, conductivity=2.0, upstream_level=0, downstream_level=tail - H)
    answer = found(model)
    assert answer["flow"] == pytest.approx((H**2 - tail**2) / L, rel=0.005)
    assert answer["exit height"] + H == pytest.approx(exit, abs=0.02 * H)


def box_dam(size, cells, comm=MPI.COMM_SELF):
    ground = soil.Stratum(size, cells, comm=comm)
    k = (3.0, *[1.0] * (len(size) - 1))
    return found(soil.Groundwater(ground, conductivity=k, upstream_level=0, downstream_level=-0.5))


def distributed_dam():
    return box_dam((0.5, 1), (8, 12), MPI.COMM_WORLD)


def test_anisotropy_three_dimensions_and_a_distributed_mesh():
    plane, solid = box_dam((0.5, 1), (8, 12)), box_dam((0.5, 2, 1), (8, 2, 12))
    assert plane["flow"] == pytest.approx(2.25, rel=0.005)
    assert solid["flow"] == pytest.approx(2 * plane["flow"], rel=1e-4)
    assert solid["exit height"] == pytest.approx(plane["exit height"], abs=1 / 36)
    assert on_ranks(2, distributed_dam) == [pytest.approx(plane, rel=1e-4)] * 2


def test_a_blanket_drain_gives_kozeny_s_parabola():
    """His inlet is curved, and lies 0.3 further out at its foot, so the flow is a little larger."""
    ground = soil.Terrain([(0, 6), (26, 6)], base=0.0, cell_size=0.25)
    model = soil.Groundwater(
        ground, conductivity=1.0, upstream_level=5, downstream_level=0, drains=[[(20, 0), (26, 0)]]
    )
    answer = found(model, flow=model.outputs["flow"], line=model.phreatic_line)
    flow, x = np.hypot(20, 5) - 20, np.linspace(0, 26, 61)
    assert flow < answer["flow"] < 1.03 * flow
    parabola = np.sqrt((flow**2 + 2 * flow * (20 - x)).clip(min=0))
    assert answer["line"][10:42] == pytest.approx(parabola[10:42], abs=0.15)


def test_the_head_under_a_blanket_that_goes_on():
    """Blanket theory: the head falls as through the lengths λ tanh(L / λ), the dike, and λ."""
    ground = dike(endless="right", cell_size=None)
    model = soil.Groundwater(
        ground, conductivity=by_layer(ground, 1e-10, 1e-8, 1e-4), upstream_level=4.0,
        downstream_level=0.0, sealed="left",
    )  # fmt: skip
    leakage = np.sqrt(1e-4 * 7 * 3 / 1e-8)
    lengths = leakage / np.tanh((15 + 0.44 * 3) / leakage), 34, leakage  # with the edge's leak
    head = found(model, head=model.head_at((49, -4)))["head"]
    assert head == pytest.approx(4 * leakage / sum(lengths), rel=0.03)
    model = soil.Groundwater(
        ground, conductivity=by_layer(ground, 1e-10, 1e-8, 1e-4), upstream_level=4.0,
        downstream_level=0.0,
    )  # fmt: skip
    lengths = leakage * np.tanh(15 / leakage), 34, leakage
    head, gradient = found(
        model, h=model.head_at((55, -4)), i=model.exit_gradient(55, 3.0)
    ).values()
    assert head == pytest.approx(4 * leakage / sum(lengths) * np.exp(-6 / leakage), rel=0.01)
    assert gradient == pytest.approx(head / 3, rel=0.01)


def test_rain_on_gardner_s_soil():
    model = soil.Groundwater(
        soil.Stratum((0.1, 2.0), (1, 40)), conductivity=0.24, upstream_level=-2,
        downstream_level=-2, rain=[(0, 0.024), (0, 0.216)], times=[0.5, 2],
        retention=soil.Gardner(alpha=2, saturated=0.4, residual=0.06),
    )  # fmt: skip
    exact = {-1.0: [-0.6148, -0.1732], -0.5: [-0.4710, -0.1326], 0.0: [-0.2260, -0.0885]}
    heads = found(model, **{str(y): model.head_at((0.05, y)) for y in exact})
    for y, pressures in exact.items():
        assert heads[str(y)] - y == pytest.approx(pressures, rel=0.01)


def test_rain_that_the_soil_cannot_take_runs_off():
    model = soil.Groundwater(
        soil.Stratum((0.1, 2.0), (1, 20)), conductivity=0.24, upstream_level=-2,
        downstream_level=-2, rain=[(0, 0.0), (0, 9.0)], times=[30.0], retention=LOAM,
    )  # fmt: skip
    answer = found(model, head=model.head_at((0.05, 0.0)), gain=model.outputs["stored water"])
    assert answer["head"][-1] == pytest.approx(0.0, abs=1e-3)
    assert 0 < answer["gain"][-1] < 0.2 * 0.35


def test_a_flood_conserves_mass_in_each_sample():
    ground = dike()
    peak = sfem.RandomVariable(ground.mesh, sfem.Normal(mean=3.5, std=0.3), name="peak")
    model = soil.Groundwater(
        ground, conductivity=field(ground, 1.0) * by_layer(ground, 1.0, 0.01, 10.0),
        upstream_level=[(0, -0.5), (2, peak), (5, peak), (5.5, -0.5)], downstream_level=-0.5,
        rain=[(3, 0.0), (3, 2e-6), (4, 0.0)], times=[2, 5, 8], time_unit=86400.0, retention=LOAM,
        steps=24,
    )  # fmt: skip
    result = sfem.monte_carlo(model.problem, model.outputs, samples=8, seed=1)
    assert result["stored water"].samples == pytest.approx(result["net inflow"].samples, rel=1e-6)
    assert (result["stored water"].samples > 0.5).all()


@pytest.mark.parametrize(("cv", "core"), [(2.0, 1.0), (0.5, 1e-4)])
def test_no_sample_of_a_rough_or_a_cored_dam_fails(cv, core):
    ground = dam()
    x, y, _ = ground.space.tabulate_dof_coordinates().T
    zones = fem.Function(ground.space)
    zones.x.array[:] = np.where(np.abs(x - 27.5) < 4.5 - 0.2 * y, core, 1.0)
    model = soil.Groundwater(
        ground, conductivity=zones * field(ground, cv), upstream_level=9.0, downstream_level=0.0
    )
    result = sfem.monte_carlo(model.problem, model.outputs, samples=SAMPLES, seed=1)
    typical = 1e-5 / np.hypot(1, cv) * (1.3 if core == 1 else 81e-4 / 15)
    assert result["flow"].quantile(0.5) == pytest.approx(typical, rel=0.4)


@pytest.mark.parametrize("level", [-5.0, 4.0])
def test_still_water_and_dry_ground_have_no_flow(level):
    ground = dam(2.0)
    model = soil.Groundwater(ground, conductivity=1.0, upstream_level=level, downstream_level=level)
    answer = found(
        model, flow=model.outputs["flow"], p=sfem.PointValue(model.pore_pressure, (27, 1))
    )
    assert abs(answer["flow"]) < 0.02
    assert answer["p"] == pytest.approx(9.81 * max(level - 1, 0), abs=1.5)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"upstream_level": 10.5}, "above the crest"),
        ({"upstream_level": [(0, 1), (1, 5)]}, "needs times="),
        ({"times": [1.0]}, "Give retention="),
        ({"retention": soil.VanGenuchten(alpha=1, n=0.8, saturated=0.4)}, "n is 0.8"),
        ({"retention": soil.Gardner(alpha=1, saturated=0.1, residual=0.4)}, "less the residual"),
        ({"retention": soil.Gardner(alpha=1, saturated=40)}, "fractions"),
        ({"drains": [[(50, 9), (54, 9)]]}, "outside the ground"),
        ({"conductivity": 0.0}, "must be positive"),
    ],
)
def test_what_makes_no_sense_is_refused(keywords, message):
    given = {"conductivity": 1.0, "upstream_level": 8.0, "downstream_level": 0.0}
    with pytest.raises(ValueError, match=message):
        soil.Groundwater(dam(4.0), **given | keywords)


def test_a_sample_that_overtops_fails_unless_it_may_overflow():
    ground = dam(4.0)
    level = sfem.RandomVariable(ground.mesh, sfem.Normal(mean=9.0, std=1.0), name="level")
    given = {"conductivity": 1.0, "upstream_level": level, "downstream_level": 0.0}
    strict, held = (soil.Groundwater(ground, **given, overflow=x) for x in (False, True))
    with pytest.raises(sfem.SolveError, match="overflow=True"):
        sfem.evaluate(strict.problem, strict.outputs, at={"level": 11.0})
    high, full = (sfem.evaluate(held.problem, held.outputs, at={"level": x}) for x in (11.0, 10.0))
    assert high == pytest.approx(full | {"freeboard": -1.0})


CLAY = {"cohesion": 6.0, "friction_angle": 24.0, "unit_weight": 19.0}


def test_stability_in_still_water_is_that_under_a_water_table():
    ground = dam(1.5)
    water = soil.Groundwater(ground, conductivity=1.0, upstream_level=6.0, downstream_level=6.0)
    flowing = bounds(soil.Stability(ground, groundwater=water, **CLAY))
    still = bounds(soil.Stability(ground, water_table=6.0, ponded=True, **CLAY))
    assert flowing == pytest.approx(still, rel=0.015)


def test_the_conductivity_reaches_the_factor_of_safety_and_its_gradient():
    ground = dam(3.0)
    k = field(ground, 1.0)
    water = soil.Groundwater(ground, conductivity=k, upstream_level=9.0, downstream_level=0.0)
    model = soil.Stability(ground, groundwater=water, **CLAY, tolerance=1e-5, gap=0.1)
    assert model.problem.path == "tuned"
    result = sfem.monte_carlo(model.problem, model.outputs, samples=8, seed=1)
    safety = result["factor of safety"]
    assert safety.std > 0.01
    assert result.replay(3)["factor of safety"] == pytest.approx(safety.samples[3], rel=1e-4)
    k.realize(np.zeros(k.dimension))
    slopes = sfem.gradient(model.problem, model.outputs["factor of safety"])[1]["k"]
    along = slopes / np.linalg.norm(slopes)
    ahead, behind = (bounds(model, k=k.values(h * along[None])[0]).mean() for h in (0.05, -0.05))
    assert slopes @ along == pytest.approx((ahead - behind) / 0.1, rel=0.05)


@pytest.mark.long
def test_a_fast_drawdown_is_the_weakest_time_and_suction_adds_strength_only_if_asked():
    ground = dam(2.5)
    water = soil.Groundwater(
        ground, conductivity=1e-7, upstream_level=[(0, 8), (1, 0)], downstream_level=0.0,
        drains=[[(38, 0), (55, 0)]], times=[0, 1, 90000], time_unit=86400.0, retention=LOAM,
    )  # fmt: skip
    plain, sucking = (
        found(soil.Stability(ground, groundwater=water, suction=x, gap=0.06, **CLAY))
        for x in (False, True)
    )
    before, after, drained = (plain[f"factor of safety at {t}"] for t in (0, 1, 90000))
    assert plain["factor of safety"] == after < 0.8 * min(before, drained)
    assert drained == pytest.approx(bounds(soil.Stability(ground, **CLAY)).mean(), rel=0.04)
    assert sucking["factor of safety at 90000"] > 1.1 * drained


def test_uplift_heave_and_piping_by_hand():
    ground = dike(endless="right")
    water = soil.Groundwater(
        ground, conductivity=by_layer(ground, 1e-9, 1e-7, 2e-4), upstream_level=4.0,
        downstream_level=0.0,
    )  # fmt: skip
    erosion = soil.InternalErosion(
        water, aquifer=ground.region(3), x=50.0, unit_weight=by_layer(ground, 19.0, 17.0, 20.0),
        seepage_length=50.0, d70=3e-4,
    )  # fmt: skip
    answer = found(water, head=water.head_at((50, -3)), **erosion.outputs)
    assert answer["uplift ratio"] == pytest.approx(9.81 * (answer["head"] + 3) / 51, rel=1e-4)
    assert answer["heave gradient"] == pytest.approx(answer["head"] / 3, rel=1e-4)
    scale = 208e-6 / (1.33e-6 / 9.81 * 2e-4 * 50) ** (1 / 3) * (300 / 208) ** 0.4
    geometry = 0.91 * 0.14 ** (0.28 / (0.14**2.8 - 1) + 0.04)
    critical = 50 * 0.25 * 1.65 * np.tan(np.radians(37)) * scale * geometry
    assert answer["piping ratio"] == pytest.approx(3.1 / critical, rel=1e-4)


def test_an_aquifer_that_an_open_side_drains_is_refused():
    ground = dike()
    water = soil.Groundwater(
        ground,
        conductivity=by_layer(ground, 1e-6, 1e-7, 1e-4),
        upstream_level=3,
        downstream_level=0,
    )
    with pytest.raises(ValueError, match="drains the aquifer"):
        soil.InternalErosion(water, aquifer=ground.region(3), x=50.0, unit_weight=18.0)


def test_a_cover_at_uplift_leaves_the_dike_its_factor_of_safety():
    """Cracks open under the toe. That costs a few per cent, and not all of the safety."""
    ground = dike(endless="right")
    water = soil.Groundwater(
        ground,
        conductivity=by_layer(ground, 1e-7, 1e-7, 1e-4),
        upstream_level=4.0,
        downstream_level=0.0,
    )
    given = {
        "cohesion": 8.0,
        "friction_angle": 28.0,
        "unit_weight": by_layer(ground, 19.0, 14.0, 20.0),
    }
    models = (
        soil.Stability(ground, **given, groundwater=water, gap=0.1, tension=x)
        for x in (False, True)
    )
    cracked, whole = (sfem.evaluate(x.problem, x.outputs)["lower bound"] for x in models)
    assert 0.95 * whole < cracked < 1.02 * whole
