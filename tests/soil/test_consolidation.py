"""Consolidation against Terzaghi, Mandel, radial drainage, Olson, and `Settlement`."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special

import sfem_fenicsx as sfem
from sfem_fenicsx import soil
from sfem_fenicsx.runtime import notices
from sfem_fenicsx.soil.loads.time_steps import Steps, ramp_points

from support import SELF, WORLD, box, on_ranks, quick_for, soil_field

WAVES = np.pi * (np.arange(3000) + 0.5)
UNIT = {"modulus": 1.0, "poisson_ratio": 0.0, "water_weight": 1.0}
T50, T90 = "time to 50 %", "time to 90 %"


def terzaghi(T):
    return 1 - (2 / WAVES**2) @ np.exp(-np.outer(WAVES**2, T))


def variable(ground, name="k", cv=0.5):
    return sfem.RandomVariable(ground.mesh, sfem.LogNormal(mean=1.0, cv=cv), name=name)


def at(model, *point):
    return sfem.History(sfem.PointValue(model.pore_pressure, point))


def study(model, samples=3, **outputs):
    return sfem.monte_carlo(model.problem, model.outputs | outputs, samples=samples, seed=1)


def quietly(*arguments, **keywords):
    with warnings.catch_warnings(action="ignore", category=sfem.MeshWarning):
        return soil.Consolidation(*arguments, **keywords)


@pytest.mark.parametrize(
    ("shape", "degree"),
    [
        ("quadrilateral", 1),
        pytest.param("quadrilateral", 2, marks=pytest.mark.long),
        ("triangle", 2),
        pytest.param("hexahedron", 2, marks=pytest.mark.long),
        pytest.param("tetrahedron", 1, marks=pytest.mark.long),
    ],
)
def test_terzaghis_layer(shape, degree):
    across = 1 + shape.endswith("hedron")
    ground = soil.Ground(box((*[1] * across, 40), (*[0.025] * across, 1.0), shape))
    k, centre = variable(ground), [0.01] * across
    model = soil.Consolidation(ground, **UNIT, conductivity=k, fill=1.0, degree=degree)
    assert "LDL" in model.problem.reason
    result = study(model, k=k, **{str(n): at(model, *centre, 1 - n / 40) for n in (1, 2, 3)})
    c = result["k"].samples
    assert result[T50].samples * c == pytest.approx(0.197, rel=0.005)
    assert result[T90].samples * c == pytest.approx(0.848, rel=0.005)
    assert result["final settlement"].samples == pytest.approx(1, rel=1e-9)
    assert np.abs(result["immediate settlement"].samples).max() < 1e-9
    late = model.times * c[0] > 0.01
    assert result["settlement"].samples[0, late] == pytest.approx(
        terzaghi(c[0] * model.times[late]), abs=0.002
    )
    assert result["pore pressure"].samples + result["settlement"].samples == pytest.approx(
        1, abs=2e-3
    )
    near = np.array([result[str(n)].samples for n in (1, 2, 3)])
    slack = 0.002 if shape == "tetrahedron" else 1e-6  # Their pressure varies across the layer.
    assert near[..., 0] == pytest.approx(1) and near.max() < 1 + slack
    assert np.diff(near, axis=0).min() > -slack and np.diff(near, axis=2).max() < slack


def test_steps_far_shorter_than_a_cells_own_time_do_not_oscillate():
    ground = soil.Stratum((1, 1), (1, 10))
    model = soil.Consolidation(
        ground, **UNIT, conductivity=variable(ground), fill=1.0, span=(1e-8, None)
    )
    assert model.times[1] < 2e-8
    line = {str(n): at(model, 0.5, -n / 10) for n in range(1, 6)}
    assert max(x.samples.max() for x in study(model, **line).values() if x.name in line) < 1 + 1e-9


@pytest.mark.parametrize(("nu", "peak"), [(0.0, 1.1556), (0.2, 1.1069)])
def test_mandels_slab(nu, peak):
    msh = box((40, 1), (1.0, 1.0), "quadrilateral")
    axis = mesh.locate_entities_boundary(msh, 1, lambda x: x[0] < 1e-9)
    ground = soil.Ground(msh, mesh.meshtags(msh, 1, axis, 1), {"sides": 1})
    model = soil.Consolidation(
        ground,
        modulus=1.0,
        poisson_ratio=nu,
        conductivity=variable(ground),
        footings=soil.Footing(centre=0.5, width=1.0, load=1.0, rough=False),
        drained=lambda x: x[0] > 1 - 1e-9,
        smooth_base=True,
    )
    centre = at(model, 0.0, 0.0)
    result = study(model, first=centre.at(0.0), peak=centre.peak())
    assert result["first"].samples == pytest.approx(0.5)
    assert result["peak"].samples / 0.5 == pytest.approx(peak, rel=0.001)
    assert result["immediate settlement"].samples == pytest.approx((1 + nu) / 2)
    assert result["final settlement"].samples == pytest.approx(1 - nu**2)


@pytest.mark.long
def test_a_cylinder_that_drains_radially_under_a_rigid_plate():
    ground, nu = soil.Stratum((1, 1), (40, 1)), 0.25
    model = soil.Consolidation(
        ground,
        **UNIT | {"poisson_ratio": nu},
        conductivity=(k := variable(ground), 7 * k),
        footings=soil.Footing(centre=0, width=2.0, load=np.pi, rough=False),
        drained="sides",
        axisymmetric=True,
        smooth_base=True,
    )
    result = study(model, k=k)
    M = (1 - nu) / ((1 + nu) * (1 - 2 * nu))
    assert result["final settlement"].samples == pytest.approx(1 / M)
    # In a rigid ring under a steady load, the pressure diffuses with no coupling.
    roots = special.jn_zeros(0, 200)
    half = optimize.brentq(lambda T: (4 / roots**2) @ np.exp(-(roots**2) * T) - 0.5, 0.01, 1)
    assert result[T50].samples * M * result["k"].samples == pytest.approx(half, rel=0.005)


@pytest.mark.parametrize("ramp", [0.3, [(0, 0.2), (0.1, 1.5), (0.5, 1.5), (0.6, 1.0)], 300.0])
def test_ramps_and_stages_are_olsons_superposition(ramp):
    ground = soil.Stratum((1, 2), (1, 80))
    k = variable(ground)
    model = soil.Consolidation(
        ground, **UNIT, conductivity=k, fill=1.0, ramp=ramp, drained=("top", "base")
    )
    result, points = study(model, k=k), ramp_points(ramp)
    c, t = result["k"].samples[0], model.times
    exact = points[0, 1] * terzaghi(c * t)
    slopes = np.diff(points[:, 1]) / np.diff(points[:, 0])
    for start, change in zip(points[:, 0], np.diff([0, *slopes, 0]), strict=True):
        T = c * np.maximum(t - start, 0)
        exact += change / c * (T + (2 / WAVES**4) @ np.expm1(-np.outer(WAVES**2, T)))
    assert result["settlement"].samples[0] / 2 == pytest.approx(exact, abs=0.002)
    if len(points) == 2:  # Undamped steps would swing to minus the peak once the ramp ends.
        assert result["pore pressure"].samples.min() > -0.01 * result["pore pressure"].samples.max()


def test_compressible_water_takes_a_share_of_the_load_and_slows_the_rest():
    ground = soil.Stratum((1, 1), (1, 40))
    model = soil.Consolidation(ground, **UNIT, conductivity=1.0, fill=1.0, storage=0.25)
    found = sfem.evaluate(model.problem, model.outputs)
    assert [found["immediate settlement"], found["pore pressure"][0]] == pytest.approx([0.2, 0.8])
    assert found[T90] == pytest.approx(0.848 * 1.25, rel=0.005)


@given(st.floats(-12, 12), st.sampled_from([0.02, 0.002, 1e-4]))
def test_the_steps_keep_their_tolerance_for_any_rate(exponent, tolerance):
    steps, rate = Steps(ramp_points(0), 2.0**-10, 2.0**16, tolerance), 2.0**exponent
    t = steps.times[2:-1]
    z, late = rate * np.diff(t), np.where(np.arange(len(t) - 1) < 4, 1.0, 0.5)
    left = np.append(1, np.cumprod((1 - (1 - late) * z) / (1 + late * z)))[np.isin(t, steps.shown)]
    assert left == pytest.approx(np.exp(-rate * steps.shown), abs=tolerance)
    for share in (0.5, 0.1) if exponent < 7 else ():
        found = np.interp(-share, -np.maximum(left, 0.01), steps.shown)
        assert found * rate == pytest.approx(-np.log(share), rel=tolerance)


def footings_on_clay(comm=SELF, kind=soil.Consolidation, **keywords):
    ground = soil.Stratum((8, 3), (8, 3), comm=comm)
    E, k = sfem.correlated_fields(
        ground.space,
        sfem.Exponential(length=2.0),
        {"E": sfem.LogNormal(mean=4e3, cv=0.4), "k": sfem.LogNormal(mean=1e-9, cv=1.0)},
        cross_correlation=-0.4,
    )
    footings = [
        soil.Footing(centre=2.0, width=2.0, load=100.0, eccentricity=0.2),
        soil.Footing(centre=6.0, width=2.0, load=80.0, rigid=False),
    ]
    if kind is soil.Consolidation:
        keywords = {"conductivity": k, "sealed": "footings", "tolerance": 0.02} | keywords
    with warnings.catch_warnings(action="ignore", category=sfem.MeshWarning):
        return kind(
            ground, modulus=E, poisson_ratio=0.3, footings=footings, unit_weight=2.0, **keywords
        )


@pytest.mark.parametrize("degree", quick_for([2], [1, 2]))
def test_it_tends_to_the_settlement_sample_by_sample(degree):
    model = footings_on_clay(degree=degree, ramp=3e6)
    result, steady = (
        study(model, 9),
        study(footings_on_clay(kind=soil.Settlement, degree=degree), 9),
    )
    assert model.problem.path == "tuned" and len(steady) == 8
    for name, truth in steady.items():
        assert result[f"final {name}"].samples == pytest.approx(truth.samples, rel=1e-9)
        assert result[name].samples[:, -1] == pytest.approx(truth.samples, rel=1e-5)
    for name, value in result.replay(8).items():  # by DOLFINx and MUMPS
        assert value == pytest.approx(result[name].samples[8], rel=1e-9, abs=1e-9 * np.max(value))


def times_on(comm=None):
    result = study(footings_on_clay(WORLD if comm is None else comm), 2)
    return np.column_stack([result[name].samples for name in ("settlement", "tilt", T50)])


@pytest.mark.long
def test_a_distributed_mesh_gives_the_same():
    for found in on_ranks(2, times_on):
        assert found == pytest.approx(times_on(SELF), rel=1e-8)


def column(level=0, cells=6, **keywords):
    ground = soil.Stratum((1, 1), (1, cells)).refined(level)
    E, k = variable(ground, "E", 0.3), variable(ground)
    given = UNIT | {"modulus": E, "conductivity": k, "fill": 1.0, "tolerance": 0.005}
    return soil.Consolidation(ground, **given | keywords)


@pytest.mark.long
def test_the_other_studies_take_it(tmp_path):
    model, variances = column(cells=20), np.log([1.09, 1.25])
    spread, median = variances.sum() ** 0.5, 0.848 * np.exp(variances.sum() / 2)
    late = model.outputs[T90]
    rare = sfem.subset_simulation(
        model.problem, late, above=median * np.exp(2.5 * spread), samples=300, seed=1, check=False
    )
    assert abs(rare.probability / special.ndtr(-2.5) - 1) < 3 * rare.cv
    shares = sfem.sobol_indices(model.problem, sfem.Derived(np.log, [late]), samples=128, seed=1)
    assert shares.total["E"] == pytest.approx(variances[0] / variances.sum(), abs=0.06)
    run = {"seed": 1, "checkpoint": tmp_path / "run"}
    sfem.monte_carlo(model.problem, model.outputs, samples=3, **run)
    again = column(cells=20)
    assert sfem.monte_carlo(again.problem, again.outputs, samples=5, **run)[T50].samples == (
        pytest.approx(study(model, 5)[T50].samples, rel=1e-12)
    )


@pytest.mark.long
def test_a_multilevel_run_removes_the_meshs_error():
    def levels(level):
        model = column(level, cells=2, modulus=1.0, span=(None, 1.0), tolerance=0.002)
        return model.problem, {T50: model.outputs[T50], "s": model.outputs["settlement"].at(0.1)}

    mean = sfem.multilevel_monte_carlo(levels, tolerance={T50: 0.005}, seed=1)[T50].mean
    assert abs(mean - 0.1967 * 1.25) < 3 * 0.005 < 0.16 * mean


def test_a_coarse_mesh_is_warned_of_with_its_error():
    with pytest.warns(sfem.MeshWarning, match="'time to 50 %' is at least 1[5-7] % too small"):
        model = column(cells=2)
    found = sfem.evaluate(model.problem, model.outputs, at={"E": 1.0, "k": 1.0})
    assert found[T50] / 0.197 == pytest.approx(0.84, abs=0.03)
    ground = soil.Stratum((1, 3), (1, [0, 0.25, 0.5, 0.75, 1, 2, 2.5, 3]))
    k = sfem.layered(
        soil_field(ground.space, cells=ground.layer(0, 1)),
        (ground.layer(1, 2), 1e-5),
        (ground.layer(2, 3), 1.0),
    )
    with pytest.warns(sfem.MeshWarning, match=r"time to .0 %"):  # one cell of clay between sands
        soil.Consolidation(ground, **UNIT, conductivity=k, fill=1.0, drained=("top", "base"))


@pytest.mark.parametrize("layers", [[], [1.0, 1.3]])
def test_a_stratum_that_meshes_itself_gives_terzaghis_times(layers):
    """The clay is the whole ground, or a thin layer between sands."""
    ground = soil.Stratum((30.0, 10.0), layers=layers)
    top, bottom = layers or (0.0, 10.0)
    is_clay = np.isin(np.arange(len(ground.space.dofmap.list)), ground.layer(top, bottom))
    E, k = (fem.Function(ground.space) for _ in range(2))
    E.x.array[:], k.x.array[:] = np.where(is_clay, 1.0, 1e6), np.where(is_clay, 1.0, 1e6)
    model = soil.Consolidation(
        ground, modulus=E, poisson_ratio=0.0, conductivity=k, fill=1.0, water_weight=1.0,
        drained=("top", "base"),
    )  # fmt: skip
    found, path = sfem.evaluate(model.problem, model.outputs), (bottom - top) / 2
    assert found[T50] / path**2 == pytest.approx(0.1967, rel=0.02)
    assert found["time to 90 %"] / path**2 == pytest.approx(0.8481, rel=0.01)


def test_a_footings_times_are_those_of_cubic_elements():
    footing = soil.Footing(centre=3.9, width=6.6, load=660.0, rigid=False)
    ground = soil.Stratum((8.0, 8.2), footings=footing, poisson_ratio=0.3, endless=True)
    clay = {"modulus": 4e3, "poisson_ratio": 0.3, "conductivity": (0.03, 0.01), "footings": footing}
    with notices.silenced(sfem.MeshWarning):
        models = [soil.Consolidation(ground, **clay, degree=degree) for degree in (2, 3)]
    default, cubic = (sfem.evaluate(x.problem, x.outputs) for x in models)
    for name in (T50, "time to 90 %"):
        assert default[name] == pytest.approx(cubic[name], rel=0.02)


def test_a_sample_outside_the_history_fails_and_says_so():
    model = column()
    for k, side in ((1e-4, "after the latest"), (1e6, "before the earliest")):
        with pytest.raises(sfem.Error, match=f"{side}.*span="):
            sfem.evaluate(model.problem, model.outputs, at={"k": k})
    final = {"s": model.outputs["final settlement"]}
    assert sfem.evaluate(model.problem, final, at={"k": 1e-4, "E": 2.0})["s"] == pytest.approx(0.5)
    with pytest.raises(sfem.Error, match="Go on for longer"):
        sfem.evaluate(model.problem, {"s": model.outputs["settlement"].at(1e6)})


def test_an_embankment_is_a_flexible_footing():
    ground = soil.Stratum((8, 3), (8, 6))
    x, common = (
        ufl.SpatialCoordinate(ground.mesh)[0],
        UNIT | {"conductivity": 1.0, "tolerance": 0.02},
    )
    marked = soil.Footing(centre=4.0, width=2.0, load=0.0, rigid=False)
    loaded = soil.Footing(centre=4.0, width=2.0, load=6.0, rigid=False)
    models = (
        quietly(ground, **common, footings=marked, fill=ufl.conditional(abs(x - 4) < 1, 3.0, 0.0)),
        quietly(ground, **common, footings=loaded),
    )
    one, other = (sfem.evaluate(model.problem, model.outputs)["settlement"] for model in models)
    assert one == pytest.approx(other, rel=1e-9)
    bare = quietly(ground, **common, fill=ufl.conditional(abs(x - 4) < 1, 3.0, 0.0))
    assert sfem.evaluate(bare.problem, bare.outputs)["final settlement"] == pytest.approx(one[-1])


def test_the_remaining_settlement_is_that_of_the_footing_with_most_to_come():
    pad, raft = (
        soil.Footing(centre=2, width=2, load=4.0),
        soil.Footing(centre=12, width=8, load=9.0),
    )
    ground = soil.Stratum((16.0, 4.0), cells=(16, 4))
    clay = {"modulus": 100.0, "poisson_ratio": 0.0, "conductivity": 0.1}
    model = quietly(ground, **clay, footings=[pad, raft])
    outputs = {k: model.remaining_settlement(4.0, f"settlement {k}") for k in "12"}
    outputs |= {"both": model.remaining_settlement(4.0), **model.outputs}
    found = sfem.evaluate(model.problem, outputs)
    assert found["final settlement 1"] > found["final settlement 2"]
    assert found["both"] == found["2"] > found["1"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fill": None}, "Nothing loads"),
        ({"drained": ()}, "No boundary is drained"),
        ({"sealed": "top"}, "No boundary is drained"),
        ({"drained": "bottom"}, "'top', 'base'"),
        ({"sealed": "footings"}, "nowhere on the boundary"),
        ({"ramp": -1.0}, "ramp must be"),
        ({"ramp": [(0, 0), (2, 1), (1, 1)]}, "ramp must be"),
        ({"ramp": [(1e9, 1), (1e9 + 1e-3, 2)]}, "too short"),
        ({"tolerance": 0.5}, "tolerance must be"),
        ({"degree": 4}, "1, 2 or 3"),
        ({"span": 10.0}, "span must be"),
        ({"conductivity": -1.0}, "conductivity reaches"),
        ({"storage": -1.0}, "storage reaches"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(sfem.Error, match=message):
        column(**change)
