import math
import warnings

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import sfem_fenicsx as sfem

from support import box, coordinates, covers, dg0

TRUE = {"mean": 2.5, "slope": -0.1, "std": 0.4, "vertical_scale": 1.0, "horizontal_scale": 10.0}


def site(seed, holes=(0, 2, 5, 11, 20), error=0.0, nugget=0.0, levels=31):
    x = np.array([(at, z) for at in holes for z in np.linspace(-10, 0, levels)])
    C = (1 - nugget) * sfem.Exponential(scale_of_fluctuation=(10.0, 1.0))(x[:, None], x)
    C = 0.16 * (C + nugget * np.eye(len(x))) + error**2 * np.eye(len(x))
    z = np.linalg.cholesky(C) @ np.random.default_rng(seed).standard_normal(len(x))
    return sfem.Measurements(x, np.exp(2 - 0.1 * x[:, 1] + z), error=error)


@pytest.mark.long
def test_the_intervals_cover_as_often_as_they_claim():
    seeds = range(120)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fits = [sfem.fit_field(site(seed, levels=21), marginal=sfem.LogNormal) for seed in seeds]
    for name, truth in TRUE.items():
        hits = sum(covers(getattr(fit, name), truth) for fit in fits)
        assert stats.binomtest(hits, len(fits), 0.95).pvalue > 0.002, name


def test_the_likelihood_is_that_of_the_readings_and_picks_the_family():
    readings = site(1)
    fit, x, logs = sfem.fit_field(readings), readings.points, np.log(readings.values)
    C = fit.std**2 * fit.correlation(x[:, None], x)
    exact = stats.multivariate_normal(fit.trend(x[:, 1]), C).logpdf(logs) - logs.sum()
    assert fit.family is sfem.LogNormal and fit.log_likelihood == pytest.approx(exact, abs=1e-5)
    assert sfem.fit_field(sfem.Measurements(x, logs)).family is sfem.Normal


def test_errors_and_a_nugget():
    noisy = sfem.fit_field(site(2, error=0.2), marginal=sfem.LogNormal)
    rough = sfem.fit_field(site(2, nugget=0.3, levels=61), nugget=True, marginal=sfem.LogNormal)
    assert all(
        covers(getattr(fit, name), TRUE[name])
        for fit in (noisy, rough)
        for name in ("std", "vertical_scale")
    )
    assert covers(rough.nugget, 0.3) and rough.nugget.interval[0] > 0


def test_a_fit_makes_a_field_and_a_plot():
    fit, V = sfem.fit_field(site(1)), dg0(box((10, 10), (20, 10)))
    V.mesh.geometry.x[:, 1] -= 10
    field = sfem.RandomField(V, fit.correlation, fit.marginal, name="E")
    assert np.log(field.x.array) == pytest.approx(fit.trend(coordinates(V)[:, 1]))
    for horizontal in (False, True):
        points, curve = sfem.plot_variogram(
            fit, horizontal=horizontal, ax=Figure().subplots()
        ).lines
        assert np.mean(
            points.get_ydata() / np.interp(points.get_xdata(), *curve.get_data())
        ) == pytest.approx(1, abs=0.25)


def test_one_borehole_says_nothing_of_the_horizontal_scale():
    readings = site(1, holes=[3.0], levels=101)
    with pytest.warns(UserWarning, match="cannot determine the horizontal.*one borehole"):
        fit = sfem.fit_field(readings)
    assert (
        math.isnan(fit.horizontal_scale)
        and "one borehole" in str(fit)
        and covers(fit.vertical_scale, 1.0)
    )
    with pytest.raises(ValueError, match="horizontal_scale="):
        _ = fit.correlation
    assert sfem.fit_field(readings, horizontal_scale=20).correlation.scale_of_fluctuation[0] == 20


def test_boreholes_far_apart_give_only_a_bound():
    with pytest.warns(UserWarning, match="horizontal.*below"):
        fit = sfem.fit_field(site(1, holes=[0, 200, 400]))
    assert fit.horizontal_scale.interval[0] == 0 and covers(fit.horizontal_scale, 10.0)


@pytest.mark.parametrize(
    ("readings", "keywords", "message"),
    [
        (site(1)[:5], {}, "8 to 1,000,000"),
        (sfem.Measurements(np.arange(1e6 + 1), np.ones(10**6 + 1)), {}, "thin"),
        (site(1), {"vertical_scale": (2, 1)}, "range"),
        (sfem.Measurements(np.arange(9.0), np.arange(9.0)), {}, "do not scatter"),
        (
            sfem.Measurements(np.arange(9.0), np.sin(np.arange(9))),
            {"marginal": sfem.LogNormal},
            "positive",
        ),
        (site(1), {"correlation": sfem.Exponential(length=1)}, "classes"),
    ],
)
def test_bad_fits(readings, keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sfem.fit_field(readings, **keywords)
