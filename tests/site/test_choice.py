"""The fit allows for a cone's smoothing and for noise, and says when its model is wrong."""

import os
import warnings

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats
from sites import STD, THETA, boreholes, cones

import sfem_fenicsx as sfem
from sfem_fenicsx import soil
from sfem_fenicsx.site.fitting import traces

from support import covers, dg0, interval

SITES = int(os.environ.get("SFEM_SITES", "0"))
RELEASED = [
    4.196490248964491,
    0.4091100909790451,
    9.992394932541565,
]  # θ, σ and the mean, from 0.1.0


def noisy(seed):
    z, rng = -np.arange(0.05, 30, 0.1), np.random.default_rng(seed)
    root = np.linalg.cholesky(np.exp(-np.abs(z[:, None] - z)))
    return sfem.Measurements(z, np.exp(0.3 * root @ rng.normal(size=300) + rng.normal(0, 0.2, 300)))


@pytest.mark.parametrize(("spacing", "noise"), [(0.02, 0.0), (0.02, 0.03), (0.1, 0.03)])
def test_a_smoothed_trace_gives_the_soils_own_scale(spacing, noise):
    fit = sfem.fit_field(cones(0, spacing, noise=noise), horizontal_scale=10.0)
    assert covers(fit.vertical_scale, THETA) and covers(fit.std, STD)
    assert fit.vertical_scale.interval[1] < 2 * THETA
    assert "with smoothing" in str(fit) and bool(fit.step) == (spacing == 0.02)


@pytest.mark.skipif(not SITES, reason="make verify runs it")
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("spacing", [0.02, 0.1, 0.5])
def test_the_scale_is_found_on_many_sites(spacing):
    fits = (sfem.fit_field(cones(seed, spacing), horizontal_scale=10.0) for seed in range(SITES))
    scales = [fit.vertical_scale for fit in fits]
    assert np.nanmedian(scales) == pytest.approx(THETA, rel=0.3)
    assert np.mean([covers(scale, THETA) for scale in scales]) >= 0.85


@pytest.mark.filterwarnings("ignore:The readings cannot determine")
def test_explicit_choices_are_kept_and_a_misfit_is_told():
    with pytest.warns(UserWarning, match="residuals are correlated"):
        fit = sfem.fit_field(
            cones(0, places=[0.0], depth=8.0),
            correlation=sfem.Exponential,
            nugget=False,
            smoothing=0,
            horizontal_scale=10.0,
        )
    assert not fit.smoothing and not fit.nugget and fit.vertical_scale.interval[0] > 2 * THETA


@pytest.mark.filterwarnings("ignore:The readings cannot determine", "ignore:.*residuals")
def test_a_cones_entry_is_left_out():
    readings = cones(0, places=[0.0, 50.0], depth=4.0)
    x, heights = readings.points.T
    sound = sfem.fit_field(readings, marginal=sfem.LogNormal, horizontal_scale=10.0)
    readings.values[x > 0] *= np.clip(-heights[x > 0] / 0.2, 0.003, 1)
    with pytest.warns(UserWarning, match=r"rise from near zero .* at \[50.0, -?0.0\]"):
        fit = sfem.fit_field(readings, marginal=sfem.LogNormal, horizontal_scale=10.0)
    assert fit.std == pytest.approx(sound.std, rel=0.1)


def test_sound_traces_show_no_entry():
    rough = np.exp(1.5 * np.random.default_rng(1).normal(size=200 * 40))
    points = [(x, -z) for x in range(200) for z in range(40)]
    for readings in (sfem.Measurements(points, rough), cones(0, places=np.arange(200.0), depth=2)):
        assert not traces.entries(traces.in_order(readings)).any()


def test_sound_readings_keep_the_fit_of_release_0_1():
    fit = sfem.fit_field(next(boreholes([0]))[0], horizontal_scale=20.0)
    assert [fit.vertical_scale, fit.std, fit.mean] == pytest.approx(RELEASED, rel=1e-9)


def test_noise_becomes_a_nugget_which_a_field_keeps():
    fit = sfem.fit_field(noisy(0), marginal=sfem.LogNormal)
    assert covers(fit.nugget, 4 / 13) and covers(fit.vertical_scale, 2.0)
    V = dg0(interval(100, 30.0, start=-30.0))
    kept, given = (
        sfem.RandomField(V, fit.correlation, fit.marginal, name="E", **keywords)
        for keywords in ({}, {"nugget": fit.nugget.value})
    )
    assert repr(kept) == repr(given) and "nugget" in repr(kept)
    assert np.array_equal(kept.std.x.array, given.std.x.array)


def test_a_stray_zero_does_not_change_the_family():
    readings = cones(1, 0.5, places=range(0, 400, 50))
    readings.values[7] = 0.0
    with pytest.warns(UserWarning, match="zero or less"):
        fit = sfem.fit_field(readings, horizontal_scale=10.0)
    assert fit.family is sfem.LogNormal and len(fit.measurements) == len(readings) - 1


def test_a_length_without_a_bound_warns_and_reaches_the_field():
    readings = next(boreholes([3], places=(0.0, 60.0, 120.0)))[0]
    with pytest.warns(UserWarning, match="cannot determine the horizontal"):
        fit = sfem.fit_field(readings, marginal=sfem.LogNormal)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises((UserWarning, ValueError), match="horizontal_scale="):
            _ = fit.correlation
        ranged = sfem.fit_field(readings, marginal=sfem.LogNormal, horizontal_scale=(5, 30))
    assert 5 <= ranged.horizontal_scale.interval[0] < ranged.horizontal_scale.interval[1] <= 30


def test_a_range_that_the_readings_reject_is_told():
    with pytest.warns(UserWarning, match="press the vertical scale.*5 to 500"):
        sfem.fit_field(
            cones(0, 0.5), horizontal_scale=10.0, vertical_scale=(5, 500), nugget=False, smoothing=0
        )


def test_a_trend_from_depths_taken_for_heights_warns():
    readings = cones(2, 0.5, depth=10.0)
    depths = sfem.Measurements(readings.points * [1, -1], readings.values)
    space = soil.Stratum(size=(10.0, 10.0), cells=(10, 25)).space
    right, wrong = (sfem.fit_field(x, horizontal_scale=10.0) for x in (readings, depths))
    sfem.RandomField(space, right.correlation, right.marginal, name="E")
    with pytest.warns(UserWarning, match="depths seem to be given as heights"):
        sfem.RandomField(space, wrong.correlation, wrong.marginal, name="E")


def test_the_characteristic_value_is_students_for_a_known_scale():
    readings = next(boreholes([1]))[0]
    scales = {"vertical_scale": 2.0, "horizontal_scale": 20.0}
    fit = sfem.fit_field(readings, marginal=sfem.LogNormal, trend=False, nugget=False, **scales)
    x, y = readings.points, np.log(readings.values)
    inverse = np.linalg.inv(fit.correlation(x[:, None], x))
    mean = inverse.sum(axis=0) @ y / inverse.sum()
    variance = (y - mean) @ inverse @ (y - mean) / 39
    for length, kept in ((0, 1), (4, (4 + np.exp(-4) - 1) / 8), (np.inf, 0)):
        exact = mean + stats.t(39).ppf(0.05) * np.sqrt(variance * (kept + 1 / inverse.sum()))
        assert fit.characteristic_value(length) == pytest.approx(np.exp(exact), rel=1e-6)


def test_the_site_plot_has_each_sounding():
    fit = sfem.fit_field(cones(0, 0.5), horizontal_scale=10.0)
    ax = sfem.plot_site(fit, ax=Figure().subplots())
    assert len(ax.collections) == 3
    drawn = ax.lines[2].get_xdata()[::-1]
    assert np.corrcoef(drawn, np.log(fit.measurements.values[:24]))[0, 1] == pytest.approx(1)
