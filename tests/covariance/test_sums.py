"""The compiled sums, against NumPy's; and variances, whichever other cells are present."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sfem_fenicsx as sfem
from sfem_fenicsx.covariance import averages
from sfem_fenicsx.covariance.kernels import Clouds, Kernel, kernel_of
from sfem_fenicsx.covariance.sites import FieldDofs

from support import box, dg0, shaken


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.sampled_from([sfem.Exponential, sfem.SeparableExponential, sfem.SquaredExponential]),
    st.integers(1, 3),
    st.tuples(st.integers(1, 20), st.sampled_from([1, 6, 89, 90, 96, 97])),
    st.integers(0, 50),
    st.sampled_from([0.01, 1.0, 100.0]),
    st.booleans(),
)
def test_sums_over_any_clouds(model, dim, lengths, pairs, length, shifted):
    rng, clouds = np.random.default_rng(pairs), []
    for n in lengths:
        counts = rng.integers(1, n + 1, 4)
        weights = rng.random((4, n)) * (np.arange(n) < counts[:, None])
        clouds.append(Clouds(rng.random((4, n, dim)), weights / weights.sum(1)[:, None], counts))
    kernel = kernel_of(model(length=length), clouds[0].points[0])
    i, j = rng.integers(0, 4, (2, pairs))
    shifts = rng.normal(size=(pairs, dim)) if shifted else None
    found = kernel.sums(*clouds, i, j, shifts)
    error = 2e-10 if model is sfem.SquaredExponential else 4e-12
    assert found == pytest.approx(Kernel.sums(kernel, *clouds, i, j, shifts), abs=error)
    backwards = kernel.sums(*clouds, i[::-1], j[::-1], None if shifts is None else shifts[::-1])
    assert np.array_equal(found, backwards[::-1])


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral"])
def test_variances_of_some_cells_or_none_or_in_groups(shape, monkeypatch):
    sites = FieldDofs(dg0(shaken(box((6, 6), shape=shape))), sfem.Exponential(length=0.5))
    cells, whole = sites.cells, sites.averages.variances
    monkeypatch.setattr(averages, "_GROUP", 7)
    for part in (slice(0), slice(5, 9), slice(None)):
        found = averages.CellAverages(cells[part], sites.kernel).variances
        assert found == pytest.approx(whole[part], abs=1e-13)
