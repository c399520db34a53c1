"""The exact method for graded grids."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sfem_fenicsx as sfem
from sfem_fenicsx import soil
from sfem_fenicsx.expansions.direct import tensor_product

from support import WORLD, box, by_position, dg0, implied, lagrange, on_ranks, shaken

METHOD = sfem.TensorProduct()
MODELS = [
    sfem.Exponential(length=(0.8, 0.3)),
    sfem.SeparableExponential(length=(0.5, 2.0)),
    sfem.SquaredExponential(length=0.5),
    sfem.Matern(length=0.4, nu=1.5),
    sfem.Exponential(length=0.6, rotation=0.3),
]


def graded(cells, power=2.0, comm=None):
    msh = box(cells, **({"comm": comm} if comm else {}))
    msh.geometry.x[:] **= power
    return msh


@pytest.mark.parametrize("dense", [0, 1500])
@pytest.mark.parametrize("rho", MODELS, ids=repr)
def test_it_implies_the_covariance_of_cells_and_of_points(rho, dense, monkeypatch):
    monkeypatch.setattr(tensor_product, "_DENSE", dense)
    for V in (dg0(graded((14, 4), 1.5)), lagrange(graded((7, 3)), 2)):
        field = sfem.RandomField(V, rho, name="z", method=METHOD)
        exact = sfem.covariance_matrix(V, rho)
        assert np.abs(implied(field) - exact).max() < 4e-4
        assert field.std.x.array**2 == pytest.approx(exact.diagonal(), abs=4e-4)
        expansion, rng = field._source.expansion, np.random.default_rng(0)
        xi, w = rng.standard_normal((1, field.dimension)), rng.standard_normal((1, len(exact)))
        assert w @ expansion.apply(xi).T == pytest.approx(expansion.transpose(w) @ xi.T)


@settings(max_examples=10)
@given(st.floats(1.0, 5.0), st.floats(0.05, 50.0), st.sampled_from([(6, 5), (3, 3, 2)]))
def test_boxes_of_any_shape_have_the_variance_of_their_mean(power, length, cells):
    msh, rho = graded(cells, power), sfem.SeparableExponential(length=length)
    x = msh.geometry.x[msh.geometry.dofmaps[0]][..., : len(cells)]
    t = np.ptp(x, axis=1) / length
    exact = np.where(t > 1e-4, 2 * (t + np.expm1(-t)) / t**2, 1 - t / 3).prod(axis=1)
    V = dg0(msh)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("sfem_fenicsx.covariance.mesh_check.FAR_TOO_COARSE", np.inf)
        field = sfem.RandomField(V, rho, name="z", method=METHOD)
    assert implied(field).diagonal()[V.dofmap.list[:, 0]] == pytest.approx(exact, abs=4e-4)


def test_a_solid_layer_conditioned_on_readings(monkeypatch):
    monkeypatch.setattr(tensor_product, "_DENSE", 0)
    V, rho = dg0(graded((4, 3, 3), 1.3)), sfem.Exponential(length=0.7)
    keywords = {"cells": np.arange(20), "measurements": sfem.Measurements([[0.2, 0.1, 0.3]], [1])}
    own, exact = (
        sfem.RandomField(V, rho, name="z", method=m, **keywords) for m in (METHOD, sfem.Cholesky())
    )
    assert np.abs(implied(own) - implied(exact)).max() < 5e-4


def drawn(path=None):
    V, method = dg0(graded((45, 40), comm=WORLD)), sfem.SavedExpansion(path) if path else METHOD
    field = sfem.RandomField(V, MODELS[0], name="z", method=method)
    field.draw(1)
    return field, by_position(field)


def values_drawn(path):
    return drawn()[1], drawn(path)[1]


def test_it_is_saved_and_is_the_same_on_two_ranks(tmp_path):
    field, expected = drawn()
    field.save(tmp_path / "z.sfem")
    for found in on_ranks(2, values_drawn, tmp_path / "z.sfem")[0]:
        assert found == pytest.approx(expected, abs=1e-9)


def test_it_is_the_default_on_ground_that_meshes_itself_and_not_on_a_users_lines():
    footing, rho = soil.Footing(centre=15.0, width=2.0, load=1.0), sfem.Exponential(length=1.5)
    for level in (0, 2):
        ground = soil.Stratum((30.0, 10.0), footings=footing).refined(level)
        assert sfem.RandomField(ground.space, rho, name="z").method == METHOD
    ground = soil.Stratum((4.0, 2.0), ([0, 0.5, 1.5, 4], 3))
    assert sfem.RandomField(ground.space, rho, name="z").method == sfem.Cholesky()


def test_what_it_cannot_take():
    grid, turned = dg0(graded((4, 4))), sfem.Exponential(length=(1.0, 0.5), rotation=0.3)
    others = dg0(shaken(box((4, 4)))), dg0(box((4, 4), shape="triangle"))
    for V, rho in [(grid, turned), (grid, sfem.Sinc(length=1)), *((V, MODELS[0]) for V in others)]:
        with pytest.raises(ValueError, match="TensorProduct cannot take"):
            sfem.RandomField(V, rho, name="z", method=METHOD)


@pytest.mark.filterwarnings("ignore::sfem_fenicsx.MeshWarning")
def test_a_users_graded_grid_gets_it_by_default():
    msh = box((30, 20), (30.0, 10.0))
    msh.geometry.x[:, 1] = 10 * (msh.geometry.x[:, 1] / 10) ** 2
    field = sfem.RandomField(dg0(msh), sfem.Exponential(length=2.0), name="z")
    assert isinstance(field.method, sfem.TensorProduct)
