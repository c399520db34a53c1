import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special

import sfem_fenicsx as sfem

from support import box, dg0

R = np.array([0.0, 1e-9, 0.01, 0.3, 0.99, 1.0, 2.5])
MODELS = [
    (sfem.Exponential, {}, np.exp(-R)),
    (sfem.SeparableExponential, {}, np.exp(-R)),
    (sfem.SquaredExponential, {}, np.exp(-(R**2))),
    (sfem.Matern, {"nu": 0.5}, np.exp(-R)),
    (sfem.Matern, {"nu": 1.5}, (1 + 3**0.5 * R) * np.exp(-(3**0.5) * R)),
    (sfem.Matern, {"nu": 1.0}, np.append(1, 2**0.5 * R[1:] * special.k1(2**0.5 * R[1:]))),
    (sfem.TruncatedPower, {"power": 3}, np.maximum(1 - R, 0) ** 3),
    (sfem.Spherical, {}, np.where(R < 1, 1 - 1.5 * R + 0.5 * R**3, 0)),
    (sfem.Sinc, {}, np.append(1, np.sin(2.2 * R[1:]) / (2.2 * R[1:]))),
]


@pytest.mark.parametrize(("model", "keywords", "expected"), MODELS)
def test_formula(model, keywords, expected):
    assert model(length=2.0, **keywords)(2 * R[:, None], [0.0]) == pytest.approx(
        expected, abs=1e-13
    )


@pytest.mark.parametrize(("model", "keywords", "_"), MODELS[:-1])
def test_the_scale_of_fluctuation_is_the_integral_along_a_line(model, keywords, _):
    rho = model(scale_of_fluctuation=3.0, **keywords)
    integral = integrate.quad(lambda x: rho([x], [0.0]), 0, 200, points=[rho.length], limit=200)[0]
    assert 2 * integral == pytest.approx(3.0, rel=1e-8)


def test_the_scale_of_sinc():
    assert sfem.Sinc(length=1.0).scale_of_fluctuation == pytest.approx(math.pi / 2.2)


def test_a_very_smooth_matern_is_gaussian():
    assert sfem.Matern(length=1.0, nu=100).profile(R) == pytest.approx(
        np.exp(-(R**2) / 2), abs=3e-3
    )


@given(st.floats(-4, 4))
def test_rotation_is_anticlockwise_and_its_matrix_has_the_axes_as_columns(angle):
    cos, sin = math.cos(angle), math.sin(angle)
    for rotation in (angle, [[cos, -sin], [sin, cos]]):
        rho = sfem.Exponential(length=(4.0, 1.0), rotation=rotation)
        assert rho([[cos, sin], [-sin, cos]], [0, 0]) == pytest.approx(np.exp([-0.25, -1]))


def test_three_angles_turn_about_the_fixed_z_y_and_x_axes_as_in_gstools():
    gstools = pytest.importorskip("gstools")
    lengths, angles = (4.0, 2.0, 0.5), (0.4, -0.7, 1.1)
    lags = np.random.default_rng(0).normal(size=(20, 3))
    theirs = gstools.Spherical(dim=3, len_scale=list(lengths), angles=list(angles))
    rho = sfem.Spherical(length=lengths, rotation=np.array(angles))
    assert rho(lags / 3, np.zeros(3)) == pytest.approx(theirs.cor_spatial(lags.T / 3))
    assert repr(rho) == "Spherical(length=(4.0, 2.0, 0.5), rotation=(0.4, -0.7, 1.1))"


def test_a_new_model_is_one_method():
    class Cauchy(sfem.Correlation):
        def profile(self, r):
            return 1 / (1 + r**2)

    assert Cauchy(length=2.0).scale_of_fluctuation == pytest.approx(2 * math.pi)
    assert sfem.variance_function(Cauchy(length=1.0), 1.0) == pytest.approx(
        math.pi / 2 - math.log(2)
    )


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"length": -1.0}, "length must be positive"),
        ({"length": (1.0, math.nan)}, "finite"),
        ({"scale_of_fluctuation": 0}, "scale_of_fluctuation must be positive"),
        ({}, "neither"),
        ({"length": math.inf}, "finite along at least one axis.*RandomVariable"),
        ({"length": (-math.inf, 1.0)}, "finite"),
        ({"length": 1, "rotation": (0.1, 0.2)}, "three in 3D"),
        ({"length": 1, "scale_of_fluctuation": 2}, "both"),
        ({"len_scale": 1}, "len_scale"),
        ({"length": 1, "rotation": [[1, 1], [0, 1]]}, "perpendicular"),
    ],
)
def test_bad_arguments(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sfem.Exponential(**keywords)


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        (sfem.Exponential(length=(1, 2, 3)), "3 lengths.*dimension 2"),
        (sfem.TruncatedPower(length=1, power=1), "not a valid correlation in 2D"),
    ],
)
def test_a_model_must_suit_the_mesh(correlation, message):
    with pytest.raises(ValueError, match=message):
        sfem.RandomField(dg0(box((2, 2))), correlation, name="k")
