"""The eigenvalues, modes and errors of the papers."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import optimize

import sfem_fenicsx as sfem
from sfem_fenicsx.linalg import eigen

import reference
from support import box, coordinates, dg0, implied, interval, lagrange, scattered, volumes

EXPONENTIAL, GAUSSIAN = sfem.Exponential(length=1.0), sfem.SquaredExponential(length=2.0)


def line(cells, degree=1):
    msh = interval(cells, 40.0, start=-20.0)
    return lagrange(msh, degree) if degree else dg0(msh)


def series(V, rho, method):
    return sfem.RandomField(V, rho, name="z", method=method)


def exact_mode(k, x, a=20.0):
    """Eqs. 44 to 46 of Li, Feng, Owen and Davies, for b = 1."""
    omega = optimize.brentq(
        lambda w: w * a + np.arctan(w) - (k + 1) * np.pi / 2, 0, 100, xtol=1e-15
    )
    sign, wave = (1, np.cos) if k % 2 == 0 else (-1, np.sin)
    return 2 / (1 + omega**2), wave(omega * x) / np.sqrt(
        a + sign * np.sin(2 * omega * a) / (2 * omega)
    )


@pytest.mark.parametrize(
    ("V", "method", "tolerance"),
    [
        (line(400, 2), sfem.KarhunenLoeve, 2e-5),
        (line(4000), sfem.KarhunenLoeve, 2e-5),
        (line(40), sfem.FourierKL, 2e-5),
    ],
)
def test_the_eigenvalues_on_a_line(V, method, tolerance):
    for rho, exact in ((EXPONENTIAL, reference.KL_EXPONENTIAL), (GAUSSIAN, reference.KL_GAUSSIAN)):
        field = series(V, rho, method(modes=len(exact)))
        assert field.eigenvalues == pytest.approx(exact, rel=tolerance, abs=2e-7)
        assert field.captured_variance == pytest.approx(sum(exact) / 40, rel=1e-5)


@pytest.mark.parametrize(
    ("V", "method"),
    [
        (lagrange(box((100, 100), shape="triangle")), sfem.KarhunenLoeve),
        (dg0(box((5, 5))), sfem.FourierKL),
    ],
)
def test_the_eigenvalues_of_the_square(V, method):
    found = series(V, sfem.Exponential(length=0.2), method(modes=100)).eigenvalues
    assert found == pytest.approx(reference.KL_SQUARE, rel=1e-3)


@pytest.mark.parametrize(("degree", "order"), [(0, 2), (1, 4), (2, 6)])
def test_the_order_of_convergence_in_the_cell_size(degree, order):
    exact = exact_mode(9, 0.0)[0]
    errors = [
        exact - series(line(n, degree), EXPONENTIAL, sfem.KarhunenLoeve(modes=10)).eigenvalues[9]
        for n in (80, 160)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.3)


def test_the_order_of_convergence_in_the_fourier_terms():
    exact = exact_mode(9, 0.0)[0]
    errors = [
        exact - series(line(40), EXPONENTIAL, sfem.FourierKL(modes=10, terms=n)).eigenvalues[9]
        for n in (80, 160)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(3, abs=0.3)


@pytest.mark.parametrize("method", [sfem.KarhunenLoeve, sfem.FourierKL])
def test_the_analytic_eigenfunctions(method):
    V = line(300, 2)
    modes = series(V, EXPONENTIAL, method(modes=11)).modes
    for k in (0, 1, 9, 10):
        exact, found = exact_mode(k, coordinates(V)[:, 0])[1], modes[k].x.array
        assert found * np.sign(found @ exact) == pytest.approx(exact, abs=2e-4)


@pytest.mark.parametrize(
    "V", [dg0(scattered(60)), lagrange(scattered(30), 3), lagrange(scattered(2000))]
)
def test_modes_are_orthonormal_in_the_mass_matrix(V):
    field = series(V, sfem.Exponential(length=0.5), sfem.KarhunenLoeve(modes=15))
    B = fem.assemble_matrix(
        fem.form(ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx)
    ).to_scipy()
    c = np.array([mode.x.array.copy() for mode in field.modes])
    assert c @ B @ c.T == pytest.approx(np.eye(15), abs=1e-10)


def test_the_galerkin_equation_holds_for_cell_averages():
    V, rho = dg0(scattered(300)), sfem.Exponential(length=0.5)
    field, w = series(V, rho, sfem.KarhunenLoeve(modes=15)), volumes(V.mesh)
    c = np.array([mode.x.array.copy() for mode in field.modes]).T
    assert sfem.covariance_matrix(V, rho) @ (w[:, None] * c) == pytest.approx(
        c * field.eigenvalues, abs=1e-9
    )


def test_the_separable_example_of_li_and_others():
    V = lagrange(box((60, 50), (24, 28)))
    lines = [
        series(
            lagrange(interval(120, side), 2),
            sfem.SquaredExponential(length=a),
            sfem.KarhunenLoeve(modes=30),
        ).eigenvalues
        for side, a in ((24, 1), (28, 4))
    ]
    exact = np.sort(np.outer(*lines).ravel())[::-1][:40]
    rho = sfem.SquaredExponential(length=(1, 4))
    turned = sfem.SquaredExponential(length=(1, 4), rotation=1e-9)  # too far off for the shortcut
    for model, method, tolerance in (
        (rho, sfem.FourierKL, 1e-5),
        (turned, sfem.FourierKL, 1e-3),
        (rho, sfem.KarhunenLoeve, 2e-3),
    ):
        assert series(V, model, method(modes=40)).eigenvalues == pytest.approx(exact, rel=tolerance)


def test_a_cube_has_all_its_triple_eigenvalues():
    V, rho = lagrange(box((12, 12, 12))), sfem.Exponential(length=0.7)
    found = [
        series(V, rho, method(modes=10)).eigenvalues
        for method in (sfem.KarhunenLoeve, sfem.FourierKL)
    ]
    assert found[0] == pytest.approx(found[1], rel=3e-3)
    for values in found:
        assert values[[2, 3, 5, 6]] == pytest.approx(values[[1, 1, 4, 4]], rel=1e-7)


@pytest.mark.parametrize("method", [sfem.KarhunenLoeve, sfem.Spectral, sfem.FourierKL])
def test_cutting_a_cluster_keeps_the_same_leading_mode(method):
    V, rho = dg0(box((20, 20))), sfem.Exponential(length=0.5)
    cut, whole = (series(V, rho, method(modes=n)) for n in (2, 3))
    assert whole.eigenvalues[1] == pytest.approx(whole.eigenvalues[2], rel=1e-8)
    assert cut.values([0.3, 1.0]) == pytest.approx(whole.values([0.3, 1.0, 0.0]), abs=1e-3)


@pytest.mark.parametrize("method", [sfem.KarhunenLoeve, sfem.FourierKL, sfem.Spectral, sfem.EOLE])
@pytest.mark.parametrize(
    "rho", [sfem.Exponential(length=0.7), sfem.SeparableExponential(length=0.7)]
)
@pytest.mark.long
def test_error_gives_the_fewest_modes_that_meet_it(method, rho):
    V = lagrange(box((20, 20)))
    field = series(V, rho, method(error=0.07))
    shorter = series(V, rho, method(modes=field.dimension - 1))
    assert shorter.captured_variance < 0.93 + 1e-4 and field.captured_variance >= 0.93


def test_all_modes_do_not_overshoot_at_the_nodes():
    V = lagrange(interval(16, 4.0))
    variances = implied(series(V, EXPONENTIAL, sfem.KarhunenLoeve(modes=17))).diagonal()
    assert 0.9 < variances.min() < variances.max() < 1


def test_the_series_against_eole():
    V, rho = lagrange(interval(190)), sfem.Exponential(length=2.0)
    errors = {
        n: [
            series(V, rho, method).max_error_variance()
            for method in (sfem.KarhunenLoeve(modes=n), sfem.EOLE(points=20, modes=n))
        ]
        for n in (2, 4, 15, 17)
    }
    assert errors[4] == pytest.approx([0.05699, 0.03773], abs=2e-5)
    assert [kl > eole for kl, eole in errors.values()] == [True, True, True, False]
    extended = series(V, rho, sfem.KarhunenLoeve(modes=4, extend=0.12))
    assert extended.error_variance([0.0, 1.0]).max() < extended.max_error_variance() < errors[4][0]


@pytest.mark.parametrize("model", [sfem.Exponential, sfem.SquaredExponential, sfem.Sinc])
def test_equation_17_of_li_and_der_kiureghian(model):
    rho = model(length=1.0)
    field = series(lagrange(interval(1, 0.5)), rho, sfem.OLE(points=[[0.0], [0.5], [0.5]]))
    half, whole = rho.profile(np.array([0.25, 0.5]))
    assert field.dimension == 2
    assert field.max_error_variance() == pytest.approx(1 - 2 * half**2 / (1 + whole), abs=1e-12)


def test_ole_from_a_neighbourhood_and_from_one_average():
    msh, x = interval(4, 2.0), np.array([[0.6], [0.8]])
    near, every = (series(lagrange(msh), EXPONENTIAL, sfem.OLE(neighbours=n)) for n in (2, None))
    assert near.error_variance(x) == pytest.approx(every.error_variance(x))  # It is Markov.
    own = series(lagrange(msh), EXPONENTIAL, sfem.OLE(averages=msh, neighbours=1))
    cross = sfem.box_covariance(EXPONENTIAL, 0.5, x - 0.75, other_size=0.0)
    assert own.error_variance(x) == pytest.approx(
        1 - cross**2 / sfem.variance_function(EXPONENTIAL, 0.5), abs=1e-5
    )


@pytest.mark.parametrize(
    "rho", [sfem.Exponential(length=0.5), sfem.SeparableExponential(length=0.5)]
)
@pytest.mark.long
def test_two_meshes_share_one_fourier_realisation(rho):
    method = sfem.FourierKL(modes=30, box=[[-0.2, -0.2], [1.2, 1.2]])
    one, other = (series(lagrange(msh), rho, method) for msh in (box((5, 5)), scattered(50)))
    xi = np.random.default_rng(0).standard_normal(30)
    assert one.values_at(coordinates(other.function_space), xi) == pytest.approx(
        other.values(xi), abs=1e-12
    )


def test_modal_assurance():
    V, rho = lagrange(box((20, 10), (2, 1))), sfem.SquaredExponential(length=0.7)
    full, few = (
        series(V, rho, method).modes
        for method in (sfem.Spectral(modes=3), sfem.EOLE(averages=box((8, 4), (2, 1)), modes=3))
    )
    assert sfem.modal_assurance(full, full) == pytest.approx(np.eye(3), abs=1e-12)
    assert sfem.modal_assurance(full, few).diagonal().min() > 0.98


def test_a_users_function_gets_a_dense_matrix():
    V, rho = lagrange(box((8, 8), shape="triangle")), sfem.Exponential(length=0.5)
    found, model = (
        series(V, r, sfem.KarhunenLoeve(modes=8)).eigenvalues for r in (lambda x, y: rho(x, y), rho)
    )
    assert found == pytest.approx(model, rel=1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sfem.KarhunenLoeve(modes=17), "more than the 16 dofs"),
        (lambda: sfem.Spectral(modes=17), "more than the 16 dofs"),
        (lambda: sfem.EOLE(points=5, modes=6), "more than the 5 supports"),
        (lambda: sfem.KarhunenLoeve(error=1e-3), "cannot be reached.*Refine"),
        (lambda: sfem.EOLE(points=5, error=1e-3), "cannot be reached"),
        (lambda: sfem.FourierKL(error=1e-6), "cannot be reached"),
        (lambda: sfem.FourierKL(box=[[0, 0], [0.5, 1]]), "must hold the mesh"),
        (lambda: sfem.KarhunenLoeve(modes=2, error=0.1), "both"),
        (lambda: sfem.KarhunenLoeve(error=5), "between 0 and 1"),
        (lambda: sfem.OLE(points=[[0, 0, 1]]), r"shape \(n, 2\)"),
        (lambda: sfem.SparseCholesky(), "TruncatedPower"),
        (lambda: sfem.Cholesky, "method must be"),
    ],
)
def test_bad_methods(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        series(dg0(box((4, 4))), sfem.Exponential(length=0.5), make())


@pytest.mark.parametrize("kind", [KeyboardInterrupt, MemoryError])
def test_an_interruption_inside_the_eigen_solve_arrives_as_itself(kind):
    calls = iter(range(100))

    def multiply(x):
        if next(calls) == 5:
            raise kind
        return x / np.arange(1, 1001)

    with pytest.raises(kind):
        eigen.leading(eigen.Pencil(multiply, 1000, np.arange(1000), None), 3)


def test_a_flat_spectrum_has_its_modes():
    """Sinc's first eigenvalues on 100 lengths are nearly equal, and white noise's are all so."""
    few, more = (
        sfem.RandomField(line(500), sfem.Sinc(length=0.4), name="z", method=method)
        for method in (sfem.KarhunenLoeve(modes=1), sfem.KarhunenLoeve(modes=101))
    )
    assert few.eigenvalues[0] == pytest.approx(more.eigenvalues[0], rel=1e-6)
    noise = sfem.SquaredExponential(length=1e-4)
    with warnings.catch_warnings(action="ignore", category=sfem.MeshWarning):
        white = sfem.RandomField(line(310), noise, name="z", method=sfem.Spectral(modes=10))
    assert white.eigenvalues == pytest.approx(np.ones(10))


@pytest.mark.parametrize(
    "method",
    [sfem.OLE(points=7), sfem.EOLE(points=7), sfem.KarhunenLoeve(modes=5), sfem.FourierKL(modes=5)],
)
def test_a_seed_gives_the_same_field_in_map_coordinates(method):
    here, there = box((10, 10)), box((10, 10))
    there.geometry.x[:, :2] += (500_000, 5_800_000)
    near, far = (
        series(lagrange(msh), sfem.Exponential(length=0.5), method) for msh in (here, there)
    )
    assert far.values(np.ones(far.dimension)) == pytest.approx(
        near.values(np.ones(far.dimension)), abs=1e-4
    )
