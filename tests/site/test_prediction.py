"""A fit's field carries what the readings leave open into every kind of study."""

import os
import warnings

import numpy as np
import pytest
from scipy import stats
from sites import boreholes

import sfem_fenicsx as sfem
from sfem_fenicsx import soil

from support import box, coordinates, dg0, lagrange, on_ranks

SITES = int(os.environ.get("SFEM_SITES", "0"))
pytestmark = pytest.mark.filterwarnings("ignore::sfem_fenicsx.MeshWarning")


def fitted(readings=None, **keywords):
    readings = next(boreholes([0]))[0] if readings is None else readings
    keywords = {"marginal": sfem.LogNormal, "horizontal_scale": 20.0} | keywords
    return sfem.fit_field(readings, **keywords)


def square():
    msh = box((1, 1), (4, 4), "quadrilateral")
    msh.geometry.x[:, :2] += [10, -7]
    return msh


def logs(field, count):
    return np.log(field.values(np.random.default_rng(0).normal(size=(count, field.dimension))))


def test_for_known_scales_it_is_universal_kriging_with_students_law():
    readings = next(boreholes([0]))[0][::3]
    fit, V = fitted(readings, vertical_scale=2.0, nugget=False, smoothing=0), lagrange(square())
    x, y, at = readings.points, np.log(readings.values), coordinates(V)[0, :2]
    X, r = np.vander(x[:, 1], 2), fit.correlation(x, at)
    R = fit.correlation(x[:, None], x)
    weights = np.linalg.solve(np.block([[R, X], [X.T, np.zeros((2, 2))]]), [*r, at[1], 1])
    beta = np.linalg.solve(X.T @ np.linalg.solve(R, X), X.T @ np.linalg.solve(R, y))
    variance = (y - X @ beta) @ np.linalg.solve(R, y - X @ beta) / (len(y) - 2)
    scale = np.sqrt(variance * (1 - weights @ [*r, at[1], 1]))
    exact = stats.t(len(y) - 2, weights[:-2] @ y, scale)
    assert stats.kstest(logs(fit.field(V, name="E"), 200_000)[:, 0], exact.cdf).pvalue > 0.002


def test_every_sample_passes_through_the_readings():
    fit, msh = fitted(horizontal_scale=(10, 40)), box((2, 4), (4, 4))
    msh.geometry.x[:, 1] -= 5
    V = lagrange(msh)
    node = np.argmin(np.linalg.norm(coordinates(V)[:, :2] - [0, -3], axis=1))
    reading = np.log(fit.measurements.values[5])
    assert logs(fit.field(V, name="E"), 50)[:, node] == pytest.approx(reading, abs=1e-3)


def test_a_transformation_error_is_one_factor_for_the_whole_site():
    readings, msh = next(boreholes([0]))[0], box((2, 4), (4, 4))
    msh.geometry.x[:, 1] -= 5
    V, fit = lagrange(msh), fitted(readings.convert(2.0, transformation_error=0.3))
    first, second = logs(fit.field(V, name="E"), 5000)[:, coordinates(V)[:, 0] < 1e-9].T[:2]
    assert first.std() == pytest.approx(0.3, rel=4 / np.sqrt(2 * 5000))
    assert (first - second).std() < 1e-3


@pytest.mark.skipif(not SITES, reason="make verify runs it")
@pytest.mark.filterwarnings("ignore")
def test_stated_probabilities_are_true_on_many_sites():
    V, true = dg0(square()), []
    for readings, law in boreholes(range(6 * SITES)):
        fit = fitted(readings)
        if np.isnan(fit.vertical_scale):
            fit = fitted(readings, vertical_scale=(0.2, 20.0))
        ends = np.quantile(logs(fit.field(V, name="E"), 20_000), [0.01, 0.001, 0.99, 0.999])
        true.append((law.cdf(ends[:2]) + law.sf(ends[2:])) / 2)
    percent, permille = np.mean(true, axis=0)
    print(f"Stated 1 %: {percent:.2%}; stated 0.1 %: {permille:.3%}; ± {stats.sem(true)}")
    assert 0.003 < percent < 0.015 and permille < 0.0025


def model_on(level, fit):
    ground = soil.Stratum(size=(24.0, 10.0), cells=(12 * 2**level, 5 * 2**level))
    footing = soil.Footing(centre=12.0, width=4.0, load=400.0)
    modulus = fit.field(ground.space, name="E")
    return soil.Settlement(ground, modulus=modulus, poisson_ratio=0.3, footings=footing), modulus


def test_its_gradient_has_the_parameters_too():
    model, modulus = model_on(0, fitted())
    output, (xi, way) = (
        model.outputs["settlement"],
        np.random.default_rng(1).normal(size=(2, modulus.dimension)),
    )
    slope = sfem.gradient(model.problem, output, {"E": xi})[1]["E"]
    ahead, behind = (
        sfem.gradient(model.problem, output, {"E": xi + step * way})[0] for step in (1e-6, -1e-6)
    )
    assert slope @ way == pytest.approx((ahead - behind) / 2e-6, rel=1e-4) and slope[:4].all()


@pytest.mark.long
def test_its_levels_are_one_soil():
    fit = fitted()
    result = sfem.multilevel_monte_carlo(
        lambda level: model_on(level, fit)[0], tolerance={"settlement": 1e-3}, seed=1
    )
    fine = model_on(1, fit)[0]
    plain = sfem.monte_carlo(fine.problem, fine.outputs, samples=1000, seed=2)["settlement"]
    assert result["settlement"].mean == pytest.approx(plain.mean, abs=3e-3)


def a_study():
    warnings.simplefilter("ignore", sfem.MeshWarning)
    model = model_on(0, fitted())[0]
    result = sfem.monte_carlo(model.problem, model.outputs, samples=20, seed=1)
    return result["settlement"].samples.tolist()


@pytest.mark.long
def test_ranks_change_nothing():
    assert on_ranks(2, a_study)[0] == pytest.approx(a_study(), rel=1e-9)


def test_its_mean_and_deviation_are_those_of_its_samples():
    field = fitted(horizontal_scale=(10, 40)).field(dg0(square()), name="E")
    values = np.exp(logs(field, 100_000))
    assert field.mean.x.array == pytest.approx(values.mean(), rel=0.01)
    assert field.std.x.array == pytest.approx(values.std(), rel=0.04)


@pytest.mark.filterwarnings("ignore:The (fitted )?readings (lie|of)")
def test_no_strength_is_invented_below_the_deepest_reading():
    rng, z = np.random.default_rng(1), np.arange(0.3, 6, 0.1)
    root = np.linalg.cholesky(np.exp(-2 * np.abs(z[:, None] - z) / 0.5))
    values = (10 + 3 * z) * np.exp(0.15 * root @ rng.normal(size=len(z)))
    fit = fitted(sfem.Measurements(np.c_[np.full(len(z), 5.0), -z], values))
    at_the_end = fit.characteristic_value(2.0, height=-5.9)
    assert fit.characteristic_value(2.0, height=-12.0) == pytest.approx(at_the_end)
    assert at_the_end < 10 + 3 * 5.9
    msh = square()
    msh.geometry.x[:, 1] -= 8
    known = sfem.RandomField(dg0(msh), fit.correlation, fit.marginal, name="a")
    for field in (known, fit.field(dg0(msh), name="b")):
        assert field.x.array == pytest.approx(np.exp(fit.trend(-5.9)), rel=0.02)


def test_a_wandering_trace_gets_no_more_scatter_than_it_can_show():
    z = np.arange(0.02, 6, 0.02)
    logarithms = np.cumsum(np.cumsum(np.random.default_rng(3).normal(size=len(z))))
    values = np.exp(0.4 * logarithms / logarithms.std())
    with pytest.warns(UserWarning) as told:
        fit = fitted(sfem.Measurements(np.c_[0 * z, -z], values), trend=False)
    assert any("at most their span" in str(x.message) for x in told)
    assert fit.vertical_scale <= 6 and fit.vertical_scale.interval[1] == np.inf and fit.std < 1


def test_a_fitted_field_on_a_footings_mesh_is_near_the_exact_one(monkeypatch):
    """On a large, irregular mesh, the field of each θ is approximated."""
    z = -np.arange(0.3, 5.4, 0.1)
    rho = sfem.Exponential(scale_of_fluctuation=1.0)(z[:, None, None], z[:, None])
    values = np.exp(0.3 * np.linalg.cholesky(rho) @ np.random.default_rng(0).normal(size=len(z)))
    readings = sfem.Measurements(np.column_stack([np.full_like(z, 10.0), z]), values)
    fit = sfem.fit_field(
        readings, marginal=sfem.LogNormal, horizontal_scale=20.0, vertical_scale=1.0
    )
    footing = sfem.soil.Footing(centre=10.0, width=2.0, load=100.0)
    ground = sfem.soil.Terrain([(0, 0), (20, 0)], base=-5.5, footings=footing, coarsening=2.0)
    x, found = ground.space.tabulate_dof_coordinates(), []
    zones = [(np.abs(x[:, 0] - at) < 1.5) & (x[:, 1] > -2) for at in (10, 14)]
    for few in (0, np.inf):
        monkeypatch.setattr("sfem_fenicsx.expansions.choice._FEW", few)
        field = fit.field(ground.space, name="c")
        logs = np.log(field.values(np.random.default_rng(0).normal(size=(8000, field.dimension))))
        found.append([(y.mean(), y.std()) for y in (logs[:, zone].mean(axis=1) for zone in zones)])
    assert np.allclose(*found, rtol=0.05, atol=0.005)
