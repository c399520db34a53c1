"""Cross-correlated fields, and layers."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import sfem_fenicsx as sfem

from support import box, coordinates, dg0, flow, implied, lagrange, soil_field

RHO, STANDARD = sfem.Exponential(length=0.5), sfem.Normal(mean=0, std=1)
R = np.array([[1, -0.6, 0.2], [-0.6, 1, 0.3], [0.2, 0.3, 1]])


def group(V, cross=R, **keywords):
    return sfem.correlated_fields(
        V,
        RHO,
        dict.fromkeys("abc"[: max(np.ndim(cross) and len(cross), 2)], STANDARD),
        cross,
        **keywords,
    )


def joint(fields):
    xi = np.eye(fields[0].dimension + 1, fields[0].dimension)
    rows = np.hstack([field.values(xi) for field in fields])
    return rows[-1], (rows - rows[-1]).T @ (rows - rows[-1])


@pytest.mark.parametrize("cross", [R, -1.0])
def test_the_joint_covariance_is_the_product(cross):
    V = dg0(box((4, 3)))
    matrix = R if cross is R else [[1, -1], [-1, 1]]
    assert joint(group(V, cross))[1] == pytest.approx(
        np.kron(matrix, sfem.covariance_matrix(V, RHO)), abs=1e-12
    )


def test_restored_variance_keeps_the_cross_correlation():
    C = joint(
        group(lagrange(box((2, 2))), method=sfem.KarhunenLoeve(modes=2), restore_variance=True)
    )[1]
    assert C[::9, ::9] == pytest.approx(R)


def test_readings_of_one_field_condition_the_others():
    V, x = lagrange(box((3, 3))), np.array([[0.3, 0.4], [0.8, 0.5], [0.3, 0.4]])
    readings = {
        "a": sfem.Measurements(x[:2], [1.0, -1.0]),
        "c": sfem.Measurements(x[2:], [0.5], error=0.1),
    }
    mean, covariance = joint(group(V, measurements=readings))
    of = [0, 0, 2]
    cross = (R[:, None, of] * sfem.covariance_with_points(V, RHO, x)).reshape(-1, 3)
    K = cross @ np.linalg.inv(R[np.ix_(of, of)] * RHO(x[:, None], x) + np.diag([0, 0, 0.01]))
    assert mean == pytest.approx(K @ [1, -1, 0.5])
    assert covariance == pytest.approx(
        np.kron(R, sfem.covariance_matrix(V, RHO)) - K @ cross.T, abs=1e-9
    )


def test_a_group_is_one_input_of_a_study():
    msh, marginal = box((5, 4)), sfem.LogNormal(mean=1, cv=1)
    kx, ky = sfem.correlated_fields(dg0(msh), RHO, {"kx": marginal, "ky": marginal}, -0.7)
    s = flow(msh, kx + ky)
    outputs = {field.name: sfem.PointValue(ufl.ln(field), [0.5, 0.4]) for field in (kx, ky)}
    result = sfem.monte_carlo(s.problem, outputs, samples=2000, seed=1)
    found = np.corrcoef(result["kx"].samples, result["ky"].samples)[0, 1]
    assert (
        found == pytest.approx(-0.7, abs=4 * (1 - 0.49) / 2000**0.5) and s.problem.path == "tuned"
    )
    ky.draw(1, 7)
    assert np.isclose(np.log(ky.x.array), result["ky"].samples[7]).any()


@pytest.mark.parametrize(
    ("cross", "message"),
    [
        ([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]], "not positive semi-definite"),
        (1.2, "not positive semi-definite"),
        ([[1, 0.5], [0.2, 1]], "symmetric"),
    ],
)
def test_bad_cross_correlations(cross, message):
    with pytest.raises(ValueError, match=message):
        group(dg0(box((2, 2))), cross)


def halves(msh):
    upper = coordinates(dg0(msh))[:, 1] > 0.5
    return np.flatnonzero(upper), np.flatnonzero(~upper)


@pytest.mark.parametrize("method", [None, sfem.CirculantEmbedding(), sfem.KarhunenLoeve(modes=8)])
def test_a_field_is_confined_to_its_cells(method):
    V = dg0(box((4, 4)))
    top, bottom = halves(V.mesh)
    field = sfem.RandomField(V, sfem.Exponential(length=0.2), name="z", cells=top, method=method)
    exact = sfem.covariance_matrix(V, field.correlation)
    exact[bottom] = exact[:, bottom] = 0.0
    assert implied(field) == pytest.approx(exact, abs=1e-9)
    assert not soil_field(V, cells=top).x.array[bottom].any()


@pytest.mark.parametrize("space", [dg0, lagrange])
def test_layers_make_one_coefficient_on_the_tuned_path(space):
    msh = box((4, 4))
    top, bottom = halves(msh)
    upper = soil_field(space(msh), name="upper", cells=top, cv=0.0)
    for lower in (soil_field(space(msh), name="lower", cells=bottom, cv=0.0), (bottom, 1.0)):
        s = flow(msh, sfem.layered(upper, lower))
        assert s.problem.path == "tuned"
        assert sfem.monte_carlo(s.problem, s.outputs, samples=2, seed=1)[
            "flow"
        ].mean == pytest.approx(1.0)
    assert fem.assemble_scalar(
        fem.form(sfem.layered(upper, (bottom, 3.0)) * ufl.dx)
    ) == pytest.approx(2.0)


def test_bad_layers():
    V = dg0(box((4, 4)))
    top, bottom = halves(V.mesh)
    upper = soil_field(V, cells=top)
    for layers, message in [
        ((upper, soil_field(V, name="all")), "overlap: 8 cells"),
        ((upper, (bottom[1:], 1.0)), "1 cells in none"),
        (((np.arange(16), upper),), "zero in some cells"),
    ]:
        with pytest.raises(ValueError, match=message):
            sfem.layered(*layers)
    for cells, message in (([], "empty"), ([99], "indices of local cells")):
        with pytest.raises(ValueError, match=message):
            soil_field(V, cells=cells)
