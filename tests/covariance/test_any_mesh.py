"""Cell averages on any mesh, against the mesh-free integrals and against each other."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, spatial
from scipy.spatial.transform import Rotation

import sfem_fenicsx as sfem
from sfem_fenicsx.covariance.sites import FieldDofs

from support import (
    box,
    coordinates,
    dg0,
    implied,
    interval,
    lagrange,
    mesh_of,
    scattered,
    shaken,
    volumes,
)


def models(length, dim):
    axes = {1: None, 2: 0.5, 3: Rotation.from_rotvec([0.3, 0.5, -0.2]).as_matrix()}[dim]
    stretched = {"length": tuple(length * np.array([1.0, 2.5, 1.5])[:dim]), "rotation": axes}
    return [
        sfem.Exponential(length=length),
        sfem.Exponential(**stretched),
        sfem.SeparableExponential(length=length),
        sfem.SquaredExponential(**stretched),
        sfem.Matern(length=length, nu=1.2),
        sfem.Sinc(length=length),
        sfem.TruncatedPower(length=2 * length, power=2),
    ]


MESHES = {
    "intervals": lambda: shaken(interval(5)),
    "triangles": lambda: shaken(box((3, 3), shape="triangle")),
    "distorted quadrilaterals": lambda: shaken(box((3, 3))),
    "tetrahedra": lambda: box((1, 1, 2), shape="tetrahedron"),
    "distorted hexahedra": lambda: shaken(box((2, 2, 1))),
}


def mean_of(msh, correlation):
    C, w = sfem.covariance_matrix(dg0(msh), correlation), volumes(msh)
    assert np.array_equal(C, C.T)
    return w @ C @ w / w.sum() ** 2


@pytest.mark.parametrize("name", MESHES)
@pytest.mark.long
def test_the_mean_of_the_matrix_is_the_variance_of_the_domains_average(name):
    msh = MESHES[name]()
    for rho in models(0.4, msh.geometry.dim):
        exact = sfem.variance_function(rho, np.ones(msh.geometry.dim))
        assert mean_of(msh, rho) == pytest.approx(exact, abs=3e-5), rho


@settings(max_examples=8)
@given(st.integers(4, 120), st.integers(0, 99), st.floats(0.1, 10))
def test_the_same_on_random_meshes(points, seed, length):
    rho = sfem.Exponential(length=length)
    assert mean_of(scattered(points, seed), rho) == pytest.approx(
        sfem.variance_function(rho, (1, 1)), abs=2e-5
    )


def graded(lines, shape):
    msh = box([len(line) - 1 for line in lines], [len(line) - 1 for line in lines], shape)
    for axis, line in enumerate(lines):
        msh.geometry.x[:, axis] = np.array(line)[np.rint(msh.geometry.x[:, axis]).astype(int)]
    return msh


@pytest.mark.parametrize(
    ("shape", "lines", "tolerance"),
    [
        ("quadrilateral", [[0, 1, 3.5, 8.5], [0, 5, 7, 8]], 1e-4),
        ("triangle", [[0, 1, 3.5, 7], [0, 3.5, 5, 6]], 1e-4),
        ("quadrilateral", [[0, 5, 9, 14], [0, 0.25, 0.55, 0.8]], 1e-3),
        ("triangle", [[0, 5, 9, 14], [0, 0.25, 0.55, 0.8]], 1e-3),
        ("hexahedron", [[0, 1, 4], [0, 2, 5], [0, 3]], 1e-4),
        ("tetrahedron", [[0, 1, 3.5], [0, 2.5], [0, 2]], 1e-4),
    ],
)
def test_each_entry_once_the_cells_are_gathered_into_boxes(shape, lines, tolerance):
    msh, rho = graded(lines, shape), sfem.Exponential(length=1.0)
    index = np.transpose(
        [np.searchsorted(line, x) for line, x in zip(lines, coordinates(dg0(msh)).T, strict=True)]
    )
    boxes, which = np.unique(index, axis=0, return_inverse=True)
    W = np.eye(len(boxes))[which].T * volumes(msh)
    W /= W.sum(axis=1, keepdims=True)
    ends = np.array(
        [[line[k - 1 : k + 1] for line, k in zip(lines, b, strict=True)] for b in boxes]
    )
    sizes, centres = np.ptp(ends, axis=2), ends.mean(axis=2)
    exact = [
        [
            sfem.box_covariance(rho, s, d - c, other_size=t)
            for t, d in zip(sizes, centres, strict=True)
        ]
        for s, c in zip(sizes, centres, strict=True)
    ]
    assert W @ sfem.covariance_matrix(dg0(msh), rho) @ W.T == pytest.approx(
        np.array(exact), abs=tolerance
    )


@pytest.mark.parametrize(
    ("rho", "tolerance"),
    [
        (sfem.Exponential(length=0.05), 5e-5),
        (sfem.SquaredExponential(length=0.1), 5e-5),
        (sfem.TruncatedPower(length=0.3, power=2), 5e-5),
        (sfem.Exponential(length=(1.0, 0.1), rotation=0.5), 5e-4),  # flat cells, in its axes
    ],
)
def test_the_shortcuts_of_a_large_matrix_against_a_small_one(rho, tolerance):
    msh = scattered(600)
    x, cells = msh.geometry.x[:, :2], msh.geometry.dofmaps[0][::6]
    used, numbers = np.unique(cells, return_inverse=True)
    few = mesh_of("triangle", x[used], numbers)
    which = 6 * np.asarray(few.topology.original_cell_index)
    large = sfem.covariance_matrix(dg0(msh), rho)
    assert np.array_equal(large, large.T) and len(large) > 1000
    small = sfem.covariance_matrix(dg0(few), rho)
    assert np.abs(large[np.ix_(which, which)] - small).max() < tolerance


@pytest.mark.parametrize("as_function", [False, True])
@pytest.mark.long
def test_cells_that_are_near_only_in_the_correlations_axes(as_function):
    msh, rho = scattered(150), sfem.Exponential(length=(0.5, 0.04))
    found = sfem.covariance_matrix(dg0(msh), (lambda x, y: rho(x, y)) if as_function else rho)
    msh.geometry.x[:, :2] /= (0.5, 0.04)
    stretched = sfem.covariance_matrix(dg0(msh), sfem.Exponential(length=1.0))
    assert np.abs(found - stretched).max() < 5e-4


@pytest.mark.parametrize(
    ("make", "length"),
    [(lambda: scattered(1500), (0.16, 0.013)), (lambda: shaken(box((60, 60))), (0.12, 0.01))],
)
def test_no_variance_among_thousands_stops_where_two_rules_agree_by_chance(make, length):
    averages = FieldDofs(dg0(make()), sfem.Exponential(length=length)).averages
    each = np.flatnonzero(averages.variances > 0.55)
    fine = (averages._make_clouds(each, 7, side) for side in (0, 1))
    exact = averages.kernel.sums(*fine, *[np.arange(len(each))] * 2, None)
    assert len(each) > 1000 and averages.variances[each] == pytest.approx(exact, abs=1e-4)


def test_refine_and_aggregate():
    coarse, rho = scattered(9), sfem.Exponential(length=(0.4, 0.15), rotation=1.0)
    a, b, c = coarse.geometry.x[coarse.geometry.dofmaps[0], :2].transpose(1, 0, 2)
    ab, bc, ca = (a + b) / 2, (b + c) / 2, (c + a) / 2
    x = np.array([[a, ab, ca], [b, bc, ab], [c, ca, bc], [ab, bc, ca]]).transpose(2, 0, 1, 3)
    fine = mesh_of("triangle", x.reshape(-1, 2), np.arange(x.size // 2).reshape(-1, 3))
    W = np.eye(len(a))[fine.topology.original_cell_index // 4].T / 4
    expected = W @ sfem.covariance_matrix(dg0(fine), rho) @ W.T
    assert sfem.covariance_matrix(dg0(coarse), rho) == pytest.approx(expected, abs=1e-4)


def test_curved_cells_and_a_surface_in_space():
    rho = sfem.Exponential(length=0.5)
    exact = pytest.approx(sfem.variance_function(rho, (1, 1)), abs=3e-5)
    x = [[0, 0], [1, 0], [0, 1], [1, 1], [0.62, 0.6], [0, 0.5], [0.5, 0], [1, 0.5], [0.5, 1]]
    assert (
        mean_of(mesh_of("triangle", x, [[0, 1, 2, 4, 5, 6], [3, 1, 2, 4, 8, 7]], degree=2), rho)
        == exact
    )
    flat = scattered(20)
    tilted = Rotation.from_rotvec([0.4, 0.9, 0.1]).apply(flat.geometry.x)
    assert mean_of(mesh_of("triangle", tilted, flat.geometry.dofmaps[0]), rho) == exact


def test_a_users_function_that_is_not_stationary():
    def warped(x, y):
        return np.exp(-3 * np.abs(x[:, 0] ** 2 - y[:, 0] ** 2))

    exact = 2 * integrate.dblquad(lambda y, x: np.exp(3 * (y**2 - x**2)), 0, 1, 0, lambda x: x)[0]
    assert mean_of(interval(4), warped) == pytest.approx(exact, abs=2e-5)
    V, model = dg0(scattered(16)), sfem.Exponential(length=0.3)
    found = sfem.covariance_matrix(V, lambda x, y: model(x, y))
    assert found == pytest.approx(sfem.covariance_matrix(V, model), abs=1e-4)


@pytest.mark.parametrize("shape", ["quadrilateral", "triangle"])
def test_a_point_with_a_cell(shape):
    msh, points = shaken(box((3, 3), shape=shape)), np.array([[0.2, 0.55], [0, 0], [1.3, 0.4]])
    for rho in models(0.3, 2)[:5]:
        exact = sfem.box_covariance(rho, (1, 1), points - 0.5, other_size=(0, 0))
        assert volumes(msh) @ sfem.covariance_with_points(dg0(msh), rho, points) == pytest.approx(
            exact, abs=3e-5
        )


@pytest.mark.parametrize(
    ("shape", "cells"), [("quadrilateral", (7, 5)), ("triangle", (5, 4)), ("hexahedron", (3, 2, 2))]
)
def test_a_uniform_grid_is_recognised_and_gives_the_same_matrix(shape, cells):
    rho = models(0.5, len(cells))[1]
    sites = FieldDofs(dg0(box(cells, shape=shape)), rho)
    assert sites.lattice.shape == cells
    assert sites.covariance() == pytest.approx(sites.averages.matrix(), abs=6e-5)
    assert FieldDofs(dg0(shaken(box(cells, shape=shape), 1e-4)), rho).lattice is None


def test_point_values():
    rho = sfem.Exponential(length=0.3)
    for V, average in ((dg0(scattered(9)), False), (lagrange(scattered(9), 3), None)):
        exact = np.exp(-spatial.distance.cdist(coordinates(V), coordinates(V)) / 0.3)
        assert sfem.covariance_matrix(V, rho, average=average) == pytest.approx(exact, abs=1e-12)


@pytest.mark.parametrize("make", [lambda: box((9, 7)), lambda: scattered(40)])
@pytest.mark.parametrize(("scale", "origin"), [(1.0, (500_000.0, 5_800_000.0)), (1000.0, (0, 0))])
def test_map_coordinates_and_millimetres(make, scale, origin):
    here, there = make(), make()
    there.geometry.x[:, :2] = scale * there.geometry.x[:, :2] + origin
    fields = [
        sfem.RandomField(dg0(msh), sfem.Exponential(length=(0.5 * s, 0.2 * s)), name="z")
        for msh, s in ((here, 1.0), (there, scale))
    ]
    assert implied(fields[1]) == pytest.approx(implied(fields[0]), abs=1e-7)
    for field in fields:
        field.draw(1)
    assert fields[1].x.array == pytest.approx(fields[0].x.array, abs=1e-6)


@pytest.mark.parametrize(
    "rho",
    [sfem.SquaredExponential(length=1.0), sfem.Sinc(length=0.5), sfem.Exponential(length=1e6)],
)
def test_fields_come_from_singular_matrices(rho):
    for V in (dg0(box((15, 15))), dg0(scattered(150)), lagrange(box((12, 12)))):
        found = implied(sfem.RandomField(V, rho, name="z"))
        assert np.abs(found - sfem.covariance_matrix(V, rho)).max() < 1e-4


def test_what_is_no_correlation_is_refused_by_name():
    def top_hat(x, y):
        return 1.0 * (np.linalg.norm(x - y, axis=1) < 0.4)

    def lopsided(x, y):
        return np.exp(-np.abs(2 * (x - y) + np.abs(x - y)).sum(axis=1))

    def variance(x, y):
        return 4 * np.exp(-np.abs(x - y).sum(axis=1))

    for function in (top_hat, lopsided, variance):
        with pytest.raises(ValueError, match=f"{function.__name__} is not a valid correlation"):
            sfem.RandomField(dg0(box((6, 6))), function, name="z")


def test_a_matrix_too_large_for_memory_is_refused_with_the_method_to_use():
    V, rho = dg0(box((700, 700))), sfem.Exponential(length=0.1)
    with pytest.raises(MemoryError, match=r"GB.*CirculantEmbedding"):
        sfem.covariance_matrix(V, rho)
    with pytest.raises(MemoryError, match=r"GB.*CirculantEmbedding"):
        sfem.RandomField(V, rho, name="z", method=sfem.Cholesky())
