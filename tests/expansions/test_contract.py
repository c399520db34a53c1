"""What every method promises, on every kind of space."""

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem

import sfem_fenicsx as sfem
from sfem_fenicsx.probability.sampling import streams

from support import (
    SELF,
    TWO_OR_THREE,
    WORLD,
    box,
    coordinates,
    dg0,
    implied,
    in_space_order,
    interval,
    lagrange,
    on_ranks,
    shaken,
    volumes,
)

ROUGH, SMOOTH = sfem.Exponential(length=(0.8, 0.5)), sfem.SquaredExponential(length=0.6)
COMPACT = sfem.TruncatedPower(length=0.7, power=2)

# The method, a correlation that it suits, and how far an entry of the covariance may be off.
EXACT = {
    "Cholesky": (sfem.Cholesky(), ROUGH, 1e-12),
    "SparseCholesky": (sfem.SparseCholesky(), COMPACT, 3e-5),
    "Spectral": (sfem.Spectral(), ROUGH, 1e-10),
    "Vecchia": (sfem.Vecchia(), ROUGH, 0.02),
    "CirculantEmbedding": (
        sfem.CirculantEmbedding(tolerance=0.02),
        sfem.Exponential(length=0.3),
        0.02,
    ),
}
SERIES = {
    "KarhunenLoeve": sfem.KarhunenLoeve(modes=12),
    "KarhunenLoeve, extended": sfem.KarhunenLoeve(modes=20, extend=0.2),
    "FourierKL": sfem.FourierKL(modes=20, box=[[-0.1, -0.1], [1.1, 1.1]]),
    "Spectral": sfem.Spectral(modes=12),
    "OLE": sfem.OLE(points=14),
    "OLE, from averages": sfem.OLE(averages=box((4, 4))),
    "EOLE": sfem.EOLE(grid=(5, 5), modes=12),
}
METHODS = {name: case[:2] for name, case in EXACT.items()} | {
    f"{name}, cut": (m, ROUGH) for name, m in SERIES.items()
}
METHODS |= {
    "FourierKL, separable": (sfem.FourierKL(modes=11), sfem.SeparableExponential(length=0.5)),
    "OLE, local": (sfem.OLE(grid=4, neighbours=4), ROUGH),
}


def space(kind, comm=SELF):
    if kind == "a grid":
        return dg0(box((6, 5), comm=comm))
    msh = shaken(box((4, 4), shape="triangle", comm=comm))
    points = basix.ufl.quadrature_element("triangle", degree=2)
    return fem.functionspace(
        msh, {"DG0": ("DG", 0), "P2": ("P", 2), "DG1": ("DG", 1), "quadrature": points}[kind]
    )


SPACES = ["a grid", "DG0", "P2", "DG1", "quadrature"]


@pytest.mark.parametrize("kind", SPACES)
@pytest.mark.parametrize("name", EXACT)
def test_exact_methods_imply_the_covariance(name, kind):
    (method, rho, tolerance), V = EXACT[name], space(kind)
    field = sfem.RandomField(V, rho, name="z", method=method)
    rows = np.vstack(
        [
            field.values(np.eye(min(500, field.dimension - k), field.dimension, k))
            for k in range(0, field.dimension, 500)
        ]
    )
    tolerance = min(tolerance, 1e-9) if kind == "a grid" else tolerance
    assert np.abs(rows.T @ rows - sfem.covariance_matrix(V, rho)).max() < tolerance
    assert field.captured_variance == pytest.approx(1.0) and type(method).__name__ in repr(field)


@pytest.mark.parametrize("kind", SPACES)
@pytest.mark.parametrize("name", SERIES)
@pytest.mark.parametrize("rho", [ROUGH, SMOOTH])
def test_a_series_leaves_out_a_covariance_and_reports_it(name, kind, rho):
    V = space(kind)
    field = sfem.RandomField(V, rho, name="z", method=SERIES[name])
    exact, x = sfem.covariance_matrix(V, rho), coordinates(V)
    left = exact - implied(field)
    assert np.linalg.eigvalsh(left)[0] > -2e-5 * len(left) and left.diagonal().min() > -1e-12
    assert left.diagonal().mean() < (0.25 if rho is ROUGH else 0.02)
    assert field.std.x.array**2 == pytest.approx(exact.diagonal() - left.diagonal())
    if kind not in ("a grid", "DG0"):
        assert field.error_variance(x) == pytest.approx(left.diagonal(), abs=1e-7)
    assert field.error_variance(x).max() - 0.02 <= field.max_error_variance() < 0.5
    restored = sfem.RandomField(V, rho, name="z", method=SERIES[name], restore_variance=True)
    assert implied(restored).diagonal() == pytest.approx(exact.diagonal(), abs=1e-10)
    assert restored.values(np.eye(restored.dimension)[0]) == pytest.approx(
        field.values(np.eye(field.dimension)[0])
    )


@pytest.mark.parametrize("name", SERIES)
def test_a_series_on_cells_holds_its_own_averages(name):
    V = dg0(shaken(box((4, 4), shape="triangle")))
    field = sfem.RandomField(V, SMOOTH, name="z", method=SERIES[name])
    fine = fem.functionspace(V.mesh, basix.ufl.quadrature_element("triangle", degree=8))
    xi, w = np.eye(field.dimension), 2 * fine.ufl_element().custom_quadrature()[1]
    averages = field.values_at(coordinates(fine), xi)[:, fine.dofmap.list] @ w
    assert field.values(xi) == pytest.approx(averages, abs=2e-4)
    kept, exact = implied(field).diagonal(), sfem.covariance_matrix(V, SMOOTH).diagonal()
    if name == "KarhunenLoeve":
        assert field.captured_variance == pytest.approx(volumes(V.mesh) @ kept)
    elif name == "Spectral":
        assert field.captured_variance == pytest.approx(kept.sum() / exact.sum())
    elif "OLE" in name:
        assert field.captured_variance == pytest.approx(
            np.average(kept / exact, weights=volumes(V.mesh) * exact)
        )


def test_the_errors_of_midpoints_averages_and_shape_functions():
    msh, rho, h = interval(4, 2.0), sfem.Exponential(length=1.0), 0.5
    gamma, end = 2 * (h - 1 + np.exp(-h)) / h**2, (1 - np.exp(-h)) / h
    for V, average, at, exact in [
        (dg0(msh), False, 0.0, 2 - 2 * np.exp(-h / 2)),
        (dg0(msh), True, 0.0, 1 - 2 * end + gamma),
        (lagrange(msh), None, 0.75, 1.5 + np.exp(-h) / 2 - 2 * np.exp(-h / 2)),
    ]:
        field = sfem.RandomField(V, rho, name="z", average=average)
        assert field.error_variance([[at]])[0] == pytest.approx(exact, abs=1e-6)
        assert field.max_error_variance() == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize("name", METHODS)
def test_an_expansion_is_saved_whole_and_refused_elsewhere(name, tmp_path):
    (method, rho), V, path = METHODS[name], space("DG0"), tmp_path / "z.sfem"
    field = sfem.RandomField(V, rho, name="z", method=method)
    field.save(path)
    again = sfem.RandomField(space("DG0"), rho, name="z", method=sfem.SavedExpansion(path))
    xi, x = np.random.default_rng(0).standard_normal((3, field.dimension)), [[0.3, 0.4], [1, 1]]
    assert again.values(xi) == pytest.approx(field.values(xi), abs=1e-14)
    assert again.error_variance(x) == pytest.approx(field.error_variance(x), abs=1e-14)
    assert again.captured_variance == field.captured_variance and type(method).__name__ in repr(
        again
    )
    for W, other, message in [
        (dg0(box((4, 4), shape="triangle")), rho, "another mesh"),
        (V, sfem.Sinc(length=1), "computed for"),
    ]:
        with pytest.raises(ValueError, match=message):
            sfem.RandomField(W, other, name="z", method=sfem.SavedExpansion(path))


def draws(folder, saving):
    """One sample of each method, plain and then conditioned, on a mesh over all ranks."""
    found, readings = {}, sfem.Measurements([[0.3, 0.3], [0.71, 0.5]], [1.0, -0.5], error=[0, 0.1])
    cases = [
        (name, *case, space(kind, WORLD))
        for name, case in METHODS.items()
        for kind in ("a grid", "P2")
    ]
    cases.append(
        (
            "matrix-free",
            sfem.KarhunenLoeve(modes=7),
            sfem.Exponential(length=0.3),
            lagrange(box((40, 40), comm=WORLD)),
        )
    )
    cases.append(
        (
            "merged",
            sfem.MergedCells(around=[[0, 0]], growth=0.8),
            ROUGH,
            dg0(box((8, 8), comm=WORLD)),
        )
    )
    cases.append(
        ("ranks without cells", sfem.KarhunenLoeve(modes=1), ROUGH, dg0(box((1, 2), comm=WORLD)))
    )
    for number, (name, method, rho, V) in enumerate(cases):
        plain = sfem.RandomField(V, rho, name="z", method=method)
        if saving:
            plain.save(folder / str(number))
        keywords = {"measurements": readings, "restore_variance": True, "nugget": 0.1}
        loaded = sfem.RandomField(
            V, rho, name="z", method=sfem.SavedExpansion(folder / str(number)), **keywords
        )
        for label, field in (("plain", plain), ("conditioned", loaded)):
            field.draw(5, 2)
            xi = streams.normals(5, "z", [2], field.dimension)[0]
            assert field.values(xi) == pytest.approx(field.x.array, abs=1e-9), name  # ghosts too
            found[name, number, label] = in_space_order(
                V, np.column_stack([field.x.array, field.std.x.array])
            )
        found[name, number, "errors"] = np.array(
            [plain.captured_variance, *plain.error_variance([[0.3, 0.45]])]
        )
    return found


@pytest.mark.parametrize("ranks", TWO_OR_THREE)
@pytest.mark.long
def test_a_seed_gives_the_same_field_on_any_partition(ranks, tmp_path):
    shared = on_ranks(ranks, draws, tmp_path, True)[0]
    for key, values in draws(tmp_path, False).items():
        assert shared[key] == pytest.approx(values, abs=1e-8), key
