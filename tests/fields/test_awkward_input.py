"""Rough marginals, masks, and readings that are discrete, repeated or in other coordinates."""

import numpy as np
import pytest
from dolfinx import fem, mesh
from scipy import stats

import sfem_fenicsx as sfem
from sfem_fenicsx.probability.distributions.quantiles import transform_of

from support import SELF, box, coordinates, dg0, implied, interval, lagrange

RHO = sfem.Exponential(length=1.0)
TWO = stats.Mixture([stats.Normal(mu=0, sigma=1), stats.Normal(mu=10, sigma=1)], weights=[0.7, 0.3])
MARGINALS = {
    "bernoulli": stats.bernoulli(0.1),
    "rare": stats.bernoulli(1e-4),
    "poisson": stats.poisson(2),
    "table": stats.rv_discrete(values=([1, 2.5], [0.4, 0.6])),
    "histogram": stats.rv_histogram(([3, 0, 5], [0, 1, 2, 3.0])),
    "triangle": stats.triang(0.2),
    "gamma": stats.gamma(2.0),
    "mixture": TWO,
    "t": stats.t(2.2),
    "no variance": stats.t(2),
    "no mean": stats.pareto(0.8),
}


@pytest.mark.parametrize("name", MARGINALS)
def test_a_fields_moments_are_its_marginals(name):
    given = MARGINALS[name]
    field = sfem.RandomField(lagrange(interval(2)), RHO, given, name="f")
    std = given.standard_deviation() if given is TWO else given.std()
    assert field.mean.x.array == pytest.approx(float(given.mean()), rel=1e-5, abs=1e-9)
    assert field.std.x.array == pytest.approx(float(std), rel=1e-4)


def test_moments_follow_the_mean_and_the_deviation_of_z():
    centre, spread = np.array([0.0, 1.2, -2.0, 3.0]), np.array([0.5, 0.05, 0.9, 0.0])
    with np.errstate(divide="ignore"):
        p = stats.norm.cdf((centre - stats.norm.isf(0.1)) / spread)
    found = transform_of(stats.bernoulli(0.1)).moments(centre, spread)
    assert np.array(found) == pytest.approx(np.array([p, np.sqrt(p * (1 - p))]), abs=1e-8)
    mean, std = transform_of(stats.cauchy()).moments(np.zeros(3), np.array([0.5, 0.8, 1.0]))
    assert np.isfinite(mean).tolist() == [True, True, False]
    assert np.isfinite(std).tolist() == [True, False, False]


def test_a_discrete_tail_goes_on():
    value, tail = transform_of(stats.poisson(2))(np.array([8.4]))[0], stats.norm.sf(8.4)
    assert stats.poisson(2).sf(value) <= tail < stats.poisson(2).sf(value - 1)


def conditioned(V, points, values=None, marginal=None, **keywords):
    readings = sfem.Measurements(points, np.zeros(len(points)) if values is None else values)
    marginal = marginal or sfem.Normal(mean=0, std=1)
    rho = sfem.Exponential(length=5.0)
    return sfem.RandomField(V, rho, marginal, name="f", measurements=readings, **keywords)


def test_readings_of_wide_classes_are_refused_and_those_of_narrow_ones_kept():
    V = lagrange(interval(2))
    for marginal, value in (
        (stats.bernoulli(0.3), 0),
        (stats.bernoulli(0.3), 1),
        (MARGINALS["table"], 1),
    ):
        with pytest.raises(sfem.Error, match=r"discrete.*ufl\.conditional"):
            conditioned(V, [0.5], [value], marginal)
    field = conditioned(V, [0.5], [1010], stats.poisson(1000))
    assert field.mean.x.array[coordinates(V)[:, 0] == 0.5] == pytest.approx(1010, abs=1)


@pytest.mark.parametrize("lognormal", [False, True])
def test_masked_samples_are_left_out(lognormal):
    V, rows = lagrange(interval(4)), np.random.default_rng(0).normal(5, 1, (30, 5))
    rows[3, 2] = -9999
    rows = np.ma.masked_equal(rows, -9999)
    field = sfem.RandomField.from_samples(V, rows, name="s", lognormal=lognormal)
    z = field.values(np.eye(30, 29))
    z, known = (np.log(z), np.ma.log(rows)) if lognormal else (z, rows)
    assert z[-1] == pytest.approx(known.mean(axis=0).data)
    assert np.linalg.norm(z - z[-1], axis=0) == pytest.approx(known.std(axis=0, ddof=1).data)
    rows[:10, 2] = np.ma.masked
    with pytest.warns(UserWarning, match="10 of 30 samples.*too weak"):
        sfem.RandomField.from_samples(V, list(rows), name="s")
    rows[1:, 1] = np.ma.masked
    with pytest.raises(sfem.Error, match="masked in all"):
        sfem.RandomField.from_samples(V, rows, name="s")


def ground(top=0.0):
    return dg0(
        mesh.create_rectangle(SELF, [(0, top - 10), (20, top)], (4, 4), mesh.CellType.quadrilateral)
    )


def soundings(levels, at=(4.0, 16.0)):
    return [(x, level) for x in at for level in levels]


DEPTHS = np.arange(0.0, 10, 0.5)


@pytest.mark.parametrize(
    ("top", "points", "cause"),
    [
        (0, soundings(DEPTHS), "depths were taken for heights"),
        (0, soundings(DEPTHS + 0.02), "depths were taken for heights"),
        (0, soundings(7 - DEPTHS), "above.*another datum"),
        (0, soundings(120 - DEPTHS), "datum"),
        (10, soundings(-DEPTHS), "below.*another datum"),
        (0, soundings(-DEPTHS, at=(155e3, 155.01e3)), "another origin"),
        (0, soundings(-1000 * DEPTHS), "unit"),
    ],
)
def test_readings_that_miss_the_mesh_are_noticed(top, points, cause):
    with pytest.warns(UserWarning, match=cause) as caught:
        conditioned(ground(top), points)
    assert [w.filename for w in caught] == [__file__]


def test_sound_soundings_are_silent():
    V = ground()
    for points in (
        soundings(-8 * DEPTHS),
        soundings(1 - DEPTHS),
        soundings(-DEPTHS, at=(-15.0, 30.0)),
        soundings(-DEPTHS, at=(5.0, 300.0, 500.0)),
    ):
        conditioned(V, points)
    lowest = mesh.locate_entities(V.mesh, 2, lambda x: x[1] < -7.4)
    conditioned(V, soundings(-DEPTHS), cells=lowest)
    conditioned(dg0(interval(4, 10.0)), 4 * DEPTHS)
    with pytest.warns(UserWarning, match="depths taken for heights"):
        conditioned(dg0(interval(4, 10.0, start=-10.0)), DEPTHS)


@pytest.mark.parametrize("at", [0.4, 0.5])
def test_with_a_nugget_readings_at_one_point_may_differ(at):
    V = lagrange(interval(4))
    field = conditioned(V, [at, at], [1.0, 1.3], nugget=0.3)
    x = np.append(coordinates(V), [at, at])
    C = 0.7 * np.exp(-np.abs(x[:, None] - x) / 5) + 0.3 * np.eye(7)
    gain = C[:5, 5:] @ np.linalg.inv(C[5:, 5:])
    assert field.mean.x.array == pytest.approx(gain @ [1.0, 1.3])
    assert implied(field) == pytest.approx(C[:5, :5] - gain @ C[5:, :5], abs=1e-8)


def test_refusals_give_the_remedy():
    W = fem.functionspace(box((2, 2)), ("Lagrange", 1, (2,)))
    with pytest.raises(sfem.Error, match=r"collapse\(\)\[0\]"):
        sfem.RandomField(W.sub(0), RHO, name="f")
    V = W.sub(0).collapse()[0]
    assert implied(sfem.RandomField(V, RHO, name="f")) == pytest.approx(
        RHO(coordinates(V)[:, None], coordinates(V))
    )
    with pytest.raises(sfem.Error, match=r"outside.*callable of x, or leave out"):
        conditioned(V, [[0.5, 0.5], [1.1, 0.5]], None, sfem.Normal(mean=fem.Function(V), std=1.0))
