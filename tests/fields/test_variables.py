"""Correlated variables, and the matrices that they share with correlated fields."""

import numpy as np
import pandas as pd
import pytest
import ufl
from scipy import stats

import sfem_fenicsx as sfem
from sfem_fenicsx import soil

from support import SELF, WORLD, box, flow, interval, lagrange, on_ranks

UNIT = sfem.Normal(mean=0.0, std=1.0)
NAMES = ["E", "c", "phi"]
TABLE = pd.DataFrame([[1, 0.3, 0], [0.3, 1, -0.7], [0, -0.7, 1]], index=NAMES, columns=NAMES)
PAIR = {"a": sfem.LogNormal(mean=2.0, cv=0.1), "b": sfem.LogNormal(mean=3.0, cv=0.2)}
S, T = np.sqrt(np.log1p([0.01, 0.04]))


def variables(names, matrix):
    return sfem.correlated_variables(interval(1), dict.fromkeys(names, UNIT), matrix)


def fields(names, matrix):
    rho = sfem.Exponential(length=1.0)
    return sfem.correlated_fields(lagrange(interval(1)), rho, dict.fromkeys(names, UNIT), matrix)


def covariance(inputs):
    rows = np.array([x.values(np.eye(x.dimension))[:, 0] for x in inputs])
    return rows @ rows.T


@pytest.mark.parametrize("make", [variables, fields])
def test_a_table_is_read_by_its_labels(make):
    for names in (["c", "phi", "E"], ["phi", "c"]):
        for table in (TABLE, TABLE.iloc[::-1], TABLE.reset_index(drop=True)):
            assert covariance(make(names, table)) == pytest.approx(TABLE.loc[names, names].values)
    assert covariance(make("xyz", pd.DataFrame(TABLE.values))) == pytest.approx(TABLE.values)
    with pytest.warns(UserWarning, match="labels.*read in that order"):
        assert covariance(make("xyz", TABLE)) == pytest.approx(TABLE.values)
    with pytest.raises(sfem.Error, match=r"labels.*to_numpy"):
        make(["c", "friction", "E"], TABLE)
    with pytest.raises(sfem.Error, match="symmetric"):
        make(NAMES, np.ma.masked_equal(TABLE.values, 0))


def gaussian_correlation(first, second, wanted):
    marginals = {"a": first, "b": second}
    pair = sfem.correlated_variables(interval(1), marginals, wanted, cross_correlation_of="values")
    return pair[0]._source._row @ pair[1]._source._row


@pytest.mark.parametrize("wanted", [-0.7, 0.3, 0.75])
def test_natafs_map_has_the_closed_forms(wanted):
    uniform, coin = stats.uniform(), stats.bernoulli(0.5)
    for first, second, exact, error in (
        (uniform, uniform, 2 * np.sin(np.pi * wanted / 6), 1e-8),
        (*PAIR.values(), np.log1p(0.02 * wanted) / (S * T), 1e-12),
        (coin, coin, np.sin(np.pi * wanted / 2), 1e-4),
        (coin, UNIT, wanted * np.sqrt(np.pi / 2), 1e-4),
    ):
        assert gaussian_correlation(first, second, wanted) == pytest.approx(exact, abs=error)
    with pytest.raises(sfem.Error, match=r"cannot reach.*0\.79"):
        gaussian_correlation(coin, UNIT, 0.9)


def study(level=0, comm=SELF):
    """The flow is a b, which is lognormal."""
    msh = box((2 * 2**level,) * 2, comm=comm)
    a, b = sfem.correlated_variables(msh, PAIR, -0.6)
    s = flow(msh, a)
    return s.problem, {"flow": b * a * ufl.inner(ufl.grad(s.h), ufl.grad(s.h)) * ufl.dx}


def slope_and_samples(parallel):
    problem, outputs = study(comm=WORLD if parallel else SELF)
    samples = sfem.monte_carlo(problem, outputs, samples=8, seed=1)["flow"].samples
    return np.append(sfem.perturbation(problem, outputs["flow"]).std, samples)


@pytest.mark.long
def test_they_are_one_input_in_every_study():
    median, spread = 6 / np.sqrt(1.01 * 1.04), np.sqrt(S**2 + T**2 - 1.2 * S * T)
    problem, outputs = study()
    assert sfem.evaluate(problem, outputs)["flow"] == pytest.approx(median)
    assert sfem.evaluate(problem, outputs, at={"a": 1.0, "b": 5.0})["flow"] == pytest.approx(5)
    found = slope_and_samples(False)
    assert found[0] == pytest.approx(median * spread)
    assert on_ranks(2, slope_and_samples, True)[1] == pytest.approx(found)
    form = sfem.first_order_reliability(problem, outputs["flow"], above=median * np.exp(3 * spread))
    assert form.first_order_probability == pytest.approx(stats.norm.sf(3), rel=1e-3)
    levels = sfem.multilevel_monte_carlo(study, tolerance={"flow": 0.02}, seed=1)["flow"]
    assert levels.mean == pytest.approx(median * np.exp(spread**2 / 2), abs=0.06)


def test_a_soil_model_takes_them():
    ground = soil.Stratum(size=(6.0, 3.0), cells=(24, 12))
    marginals = {"E": sfem.LogNormal(mean=4e4, cv=0.2), "nu": stats.uniform(0.2, 0.1)}
    E, nu = sfem.correlated_variables(ground.mesh, marginals, 0.5)
    footing = soil.Footing(centre=3.0, width=2.0, load=100.0)
    model = soil.Settlement(ground, modulus=E, poisson_ratio=nu, footings=footing)
    assert sfem.monte_carlo(model.problem, model.outputs, samples=8, seed=1)["settlement"].std > 0
    assert "cross-correlation 0.5 with 'nu'" in repr(E)
