"""A field takes its fit's nugget, and never that of another field's fit."""

import numpy as np
import pytest

import sfem_fenicsx as sfem

from support import dg0, interval

RHO = sfem.Exponential(length=1.0)


@pytest.fixture(scope="module")
def fits():
    z, rng = -np.arange(0.05, 30, 0.1), np.random.default_rng(0)
    root = np.linalg.cholesky(np.exp(-np.abs(z[:, None] - z)))
    readings = (root @ rng.standard_normal(300) + x * rng.standard_normal(300) for x in (0.8, 0))
    noisy, clean = (
        sfem.fit_field(sfem.Measurements(z[:, None], x), marginal=sfem.Normal, trend=False)
        for x in readings
    )
    assert noisy.nugget > 0.2 and clean.nugget == 0
    return noisy, clean, dg0(interval(100, 30.0, start=-30.0))


def share_lost(field, fit):
    """Of the variance of a cell's average, 0.3 long, against the closed form without a nugget."""
    return 1 - field.std.x.array**2 / fit.std**2 / (2 * (0.3 - 1 + np.exp(-0.3)) / 0.3**2)


def test_fields_from_fits_with_different_nuggets_must_be_given_one(fits):
    noisy, clean, V = fits
    for other in (clean.marginal, sfem.Normal(mean=0, std=1)):
        for pair in ((noisy.marginal, other), (other, noisy.marginal)):
            with pytest.raises(ValueError, match=r"share one nugget.*for 'a'.*for 'b'.*nugget="):
                sfem.correlated_fields(V, RHO, dict(zip("ab", pair, strict=True)), 0.5)
    for nugget in (0, 0.1):
        marginals = {"a": noisy.marginal, "b": clean.marginal}
        a, b = sfem.correlated_fields(V, RHO, marginals, 0.5, nugget=nugget)
        assert share_lost(a, noisy) == pytest.approx(nugget, abs=1e-5)
        assert share_lost(b, clean) == pytest.approx(nugget, abs=1e-5)


def test_fields_of_one_fit_have_its_nugget(fits):
    noisy, _, V = fits
    for field in sfem.correlated_fields(V, RHO, dict.fromkeys("ab", noisy.marginal), 0.5):
        assert share_lost(field, noisy) == pytest.approx(noisy.nugget, abs=1e-5)


def test_a_written_zero_switches_the_nugget_off(fits):
    noisy, _, V = fits
    for keywords, nugget in (({}, noisy.nugget), ({"nugget": 0}, 0), ({"nugget": 0.0}, 0)):
        field = sfem.RandomField(V, RHO, noisy.marginal, name="a", **keywords)
        assert share_lost(field, noisy) == pytest.approx(nugget, abs=1e-5)
