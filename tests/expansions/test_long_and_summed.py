"""Long, endless and dipping correlations, and sums of models."""

import numpy as np
import pytest

import sfem_fenicsx as sfem
from sfem_fenicsx.expansions import choice

from support import (
    SELF,
    WORLD,
    box,
    by_position,
    coordinates,
    dg0,
    implied,
    lagrange,
    on_ranks,
    shaken,
)

LONG, SHORT = sfem.Exponential(length=(2, 0.4)), sfem.Spherical(length=(0.5, 0.3), rotation=0.4)
SUM = 0.7 * LONG + np.float64(0.3) * SHORT


def covariance_with(field, weights):
    """Cov[z, weights · z] at the sites, exactly."""
    expansion = field._source.expansion
    return expansion.apply(expansion.transpose(weights[None]))[0]


def worst_entry(field, rho):
    x = field._source.sites.points
    return max(
        np.abs(covariance_with(field, np.eye(1, len(x), k)[0]) - rho(x, x[k])).max()
        for k in range(0, len(x), len(x) // 10)
    )


def test_a_long_scale_keeps_the_deviation_of_a_difference(monkeypatch):
    V, rho = lagrange(shaken(box((130, 62), (60, 15)))), sfem.Exponential(length=(250, 1))

    def ratio(field):
        x = field._source.sites.points
        first, second = (np.exp(-np.hypot(*(x - (at, 15)).T) / 2) for at in (25, 35))
        w = first / first.sum() - second / second.sum()
        near = np.abs(w) > 1e-4
        w[~near] = 0
        w[near] -= w[near].mean()
        exact = w[near] @ rho(x[near, None], x[near]) @ w[near]
        return np.sqrt(w @ covariance_with(field, w) / exact)

    field = sfem.RandomField(V, rho, name="z")
    assert ratio(field) == pytest.approx(1, abs=0.02) and worst_entry(field, rho) < 0.02
    monkeypatch.setattr(choice, "_try_vecchia", lambda *_: None)
    with pytest.warns(UserWarning, match="differential settlement.*Cholesky"):
        assert ratio(sfem.RandomField(V, rho, name="z")) > 1.05


def test_long_dipping_layers_are_within_the_tolerance():
    rho = sfem.Exponential(scale_of_fluctuation=(200, 2), rotation=np.radians(2))
    field = sfem.RandomField(lagrange(box((150, 60), (60, 20))), rho, name="z")
    assert worst_entry(field, rho) < 0.02


@pytest.mark.parametrize(
    ("method", "error"),
    [(None, 1e-7), (sfem.CirculantEmbedding(), 1e-7), (sfem.TensorProduct(), 3e-4)],
)
def test_an_infinite_length_gives_the_field_of_one_dimension_less(method, error):
    V, rho = dg0(box((12, 5))), sfem.Exponential(length=(np.inf, 0.2))
    lags = np.abs(coordinates(V)[:, 1, None] - coordinates(V)[:, 1]) / 0.2
    exact = np.where(lags < 0.5, 2 / np.e, np.exp(-lags) * (2 * np.cosh(1) - 2))
    field = sfem.RandomField(V, rho, name="z", method=method)
    assert implied(field) == pytest.approx(exact, abs=error)


def test_a_sum_is_written_as_one():
    x = np.random.default_rng(0).uniform(size=(9, 2))
    for rho in (SUM, sum([LONG * 0.7, 0.3 * SHORT]), 0.1 * (7 * LONG + 3 * SHORT + 0 * LONG)):
        assert rho(x, x[0]) == pytest.approx(0.7 * LONG(x, x[0]) + 0.3 * SHORT(x, x[0]))
        assert repr(rho) == f"0.7 * {LONG!r} + 0.3 * {SHORT!r}"
    parts = [sfem.variance_function(rho, (1, 1)) for rho in (SUM, LONG, SHORT)]
    assert parts[0] == pytest.approx(0.7 * parts[1] + 0.3 * parts[2])
    for rho in (LONG + SHORT, 0.7 * LONG):
        with pytest.raises(sfem.Error, match=r"must add up to 1.*nugget="):
            sfem.RandomField(dg0(box((2, 2))), rho, name="z")
    with pytest.raises(sfem.Error, match="share of the variance must be positive"):
        1.2 * LONG + -0.2 * SHORT
    with pytest.raises(sfem.Error, match="nugget="):
        0.7 * LONG + 0.3


@pytest.mark.parametrize("method", [None, sfem.CirculantEmbedding()])
def test_a_sum_is_averaged_conditioned_and_saved(method, tmp_path):
    V, x, z = dg0(box((6, 5))), np.array([[0.3, 0.4], [0.7, 0.2]]), np.array([1.0, -0.5])
    C = 0.7 * sfem.covariance_matrix(V, LONG) + 0.3 * sfem.covariance_matrix(V, SHORT)
    c = sum(w * sfem.covariance_with_points(V, rho, x) for w, rho in ((0.7, LONG), (0.3, SHORT)))
    gain = c @ np.linalg.inv(SUM(x[:, None], x))
    sfem.RandomField(V, SUM, name="z", method=method).save(tmp_path / "z.sfem")
    for way in (method, sfem.SavedExpansion(tmp_path / "z.sfem")):
        field = sfem.RandomField(V, SUM, name="z", method=way, measurements=sfem.Measurements(x, z))
        rows = field._source.expansion.transpose(np.eye(30))[field._source.sites.of_dof]
        assert field.mean.x.array == pytest.approx(gain @ z)
        assert rows @ rows.T == pytest.approx(C - gain @ c.T, abs=1e-7)
        assert field.std.x.array**2 == pytest.approx((C - gain @ c.T).diagonal())


def large_sum(parallel):
    V = lagrange(shaken(box((92, 92), comm=WORLD if parallel else SELF)))
    field = sfem.RandomField(V, 0.5 * sfem.Exponential(length=(30, 1)) + 0.5 * SHORT, name="z")
    field.draw(1)
    return by_position(field), repr(field.method), None if parallel else field


@pytest.mark.long
def test_on_a_large_mesh_each_term_gets_its_method_on_any_partition():
    values, method, field = large_sum(False)
    assert worst_entry(field, field.correlation) < 0.02
    assert "Vecchia" in method and "Circulant" in method
    assert on_ranks(2, large_sum, True)[1][0] == pytest.approx(values, abs=1e-8)
