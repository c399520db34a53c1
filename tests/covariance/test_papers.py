"""The figures of Różyński and Knabe."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sfem_fenicsx as sfem
from sfem_fenicsx import approximations

import reference
from support import box, coordinates, dg0, mesh_of

LEG = (4 / 3**0.5) ** 0.5
TRIANGLES = [
    [[0, 0], [1, 0], [0.5, 3**0.5 / 2]],
    [[0, 0], [LEG * 3**0.5, 0], [LEG * 3**0.5 / 2, LEG / 2]],
]


@pytest.mark.parametrize("ratio", reference.RECTANGLE_VARIANCE)
def test_the_variance_of_rectangles(ratio):
    V = dg0(box((1, 1), (1, 1 / ratio)))
    for beta, exact in zip(
        reference.RECTANGLE_BETA_L, reference.RECTANGLE_VARIANCE[ratio], strict=True
    ):
        rho = sfem.Exponential(length=1 / beta)
        assert sfem.variance_function(rho, (1, 1 / ratio)) == pytest.approx(exact, abs=2e-7)
        assert sfem.covariance_matrix(V, rho)[0, 0] == pytest.approx(exact, abs=2e-7)


@pytest.mark.parametrize("beta", [0.5, 2])
def test_the_covariance_of_squares(beta):
    rho, offsets = sfem.Exponential(length=1 / beta), reference.SQUARE_OFFSETS
    exact = pytest.approx(reference.SQUARE_COVARIANCE[beta], abs=2e-7)
    assert sfem.box_covariance(rho, (1, 1), offsets) == exact
    V = dg0(box((4, 4), (4, 4)))
    cells = [np.abs(coordinates(V) - 0.5 - offset).sum(axis=1).argmin() for offset in offsets]
    assert sfem.covariance_matrix(V, rho)[cells[0], cells] == exact
    found = [approximations.isotropic_covariance(beta, (1, 1), offset) for offset in offsets]
    assert found == pytest.approx(reference.SQUARE_APPROXIMATION[beta], abs=1e-8)


def test_induced_anisotropy():
    for (distance, ratio), exact in reference.ANISOTROPY.items():
        models = [sfem.Exponential(length=ratio / beta_l) for beta_l in reference.ANISOTROPY_BETA_L]
        found = [sfem.induced_anisotropy(rho, (ratio, 1), distance) for rho in models]
        assert found == pytest.approx(exact, abs=0.002)


@pytest.mark.parametrize("which", [0, 1])
def test_the_variance_of_triangles(which):
    V = dg0(mesh_of("triangle", TRIANGLES[which], [[0, 1, 2]]))
    found = [sfem.covariance_matrix(V, sfem.Exponential(length=1 / b))[0, 0] for b in (0.5, 1, 2)]
    assert found == pytest.approx(reference.TRIANGLE_VARIANCE[which], abs=1e-6)


def test_the_equivalent_rectangles():
    found = [approximations.equivalent_rectangle(vertices) for vertices in TRIANGLES]
    assert np.array(found) == pytest.approx(np.array([[0.658, 0.658], [1.564, 0.639]]), abs=1.1e-3)


@given(st.floats(-12, 1), st.sampled_from([(0, 0), (2, 0), (0, -0.5), (3.1, 0.7)]))
def test_the_separable_closed_forms_hold_down_to_zero(power, offset):
    beta = 10**power * np.array([1.0, 3.0])
    exact = sfem.box_covariance(sfem.SeparableExponential(length=tuple(1 / beta)), (2, 0.5), offset)
    assert approximations.separable_covariance(beta, (2, 0.5), offset) == pytest.approx(
        exact, abs=1e-9
    )


def test_directional_scales_and_characteristic_areas():
    plain, separable = sfem.Exponential(length=0.5), sfem.SeparableExponential(length=0.5)
    assert approximations.directional_scale(plain, 0.4) == pytest.approx(1.0)
    assert approximations.directional_scale(separable, 0.4) == pytest.approx(
        1 / (math.sin(0.4) + math.cos(0.4))
    )
    assert approximations.characteristic_area(plain) == pytest.approx(math.pi / 2)
    assert approximations.characteristic_area(separable) == pytest.approx(1.0)


def test_overlapping_boxes_and_points():
    rho = sfem.Exponential(length=(1.0, 0.4, 2.0))
    halves = sfem.box_covariance(rho, (1, 1, 1), [[-0.2, 0.3, 0], [0.8, 0.3, 0]])
    assert sfem.box_covariance(
        rho, (1, 1, 1), (0.3, 0.3, 0), other_size=(2, 1, 1)
    ) == pytest.approx(halves.mean(), abs=1e-7)
    at_end = sfem.box_covariance(sfem.Exponential(length=1.0), 2.0, 1.0, other_size=0.0)
    assert at_end == pytest.approx((1 - math.exp(-2)) / 2)
    with pytest.raises(ValueError, match="box_covariance"):
        approximations.separable_covariance(1.0, (1, 1), (0.5, 0))


@pytest.mark.parametrize(
    ("size", "theta", "used"),
    [((2, 2), 2.0, 1.0), ((1.25, 1), 2.0, 1.25), ((2, 1), 2.0, 4.0), ((4, 1), (8.0, 2.0), 0.5)],
)
def test_the_mesh_check_applies_the_papers_rules_in_the_correlations_axes(size, theta, used):
    rho = sfem.Exponential(scale_of_fluctuation=theta)
    check = sfem.check_mesh(box((3, 3), 3 * np.array(size)), rho)
    scaled = 2 * np.array(size) / theta
    assert check.beta_l.x.array == pytest.approx(scaled.max())
    assert check.aspect_ratio.x.array == pytest.approx(scaled.max() / scaled.min())
    assert check.variance_reduction.x.array == pytest.approx(sfem.variance_function(rho, size))
    assert check.utilisation.x.array == pytest.approx(used) and check.passed == (used <= 1)
    assert ("too coarse" in str(check)) != check.passed and "cell size of" in str(check)
    assert sfem.check_mesh(box((1, 1), check.cell_size), rho).passed


def test_a_field_warns_once_where_cells_are_far_too_coarse():
    with pytest.warns(UserWarning, match="far too coarse") as caught:
        field = sfem.RandomField(dg0(box((3, 3))), sfem.Exponential(length=0.02), name="k")
        field.draw(1)
    assert len(caught) == 1 and caught[0].filename == __file__
