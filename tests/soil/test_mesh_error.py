"""The measured check of a model's mesh, and the defaults that make it needless."""

import re
import warnings

import pytest

import sfem_fenicsx as sfem
from sfem_fenicsx import soil

from support import WORLD, on_ranks, soil_field

STRIP = soil.Footing(centre=15.0, width=2.0, load=1000.0)


def settlement(ground, nu, footing=STRIP, **options):
    model = soil.Settlement(ground, modulus=4e4, poisson_ratio=nu, footings=footing, **options)
    return sfem.evaluate(model.problem, model.outputs)["settlement"]


def stated_error(nu):
    ground = soil.Stratum((30.0, 10.0), (30, 10), comm=WORLD)
    E = soil_field(ground.space, "E", length=5.0)
    E.draw(1)  # The check goes by the medians, and leaves the present values.
    before = E.x.array.copy()
    with warnings.catch_warnings(record=True, action="always") as caught:
        soil.Settlement(ground, modulus=E, poisson_ratio=nu, footings=STRIP)
    assert (E.x.array == before).all()
    (warning,) = caught
    assert warning.category is sfem.MeshWarning and warning.filename == __file__
    return int(re.search(r"'settlement' is at least (\d+) % too small", str(warning.message))[1])


@pytest.mark.parametrize("nu", [0.45, 0.499])
def test_a_coarse_mesh_is_named_with_most_of_its_error(nu):
    exact = settlement(soil.Stratum((30.0, 10.0), footings=STRIP), nu)
    with warnings.catch_warnings(action="ignore"):
        error = 100 * (1 - settlement(soil.Stratum((30.0, 10.0), (30, 10)), nu) / exact)
    assert 0.6 * error < stated_error(nu) < error


def test_every_rank_says_the_same():
    assert on_ranks(2, stated_error, 0.49) == [stated_error(0.49)] * 2


def test_a_models_degree_is_its_grounds():
    ground = soil.Stratum((30.0, 10.0), footings=STRIP)
    assert settlement(ground, 0.499) == settlement(ground, 0.499, degree=2)
    plain = soil.Stratum((30.0, 10.0), (60, 20))
    assert settlement(plain, 0.25) == pytest.approx(0.03496396)


def test_a_tilt_that_is_only_rounding_is_not_judged():
    footing = soil.Footing(centre=15.0, width=2.0, load=1000.0, rotates=True)
    assert settlement(soil.Stratum((30.0, 10.0), footings=footing), 0.3, footing) > 0


@pytest.mark.parametrize("endless", [True, "right"])
def test_an_endless_stratum_is_a_very_wide_one(endless):
    narrow = soil.Footing(centre=1.5, width=2.0, load=1000.0)
    wide = soil.Footing(centre=100.0 if endless is True else 1.5, width=2.0, load=1000.0)
    found = settlement(soil.Stratum((3.0, 10.0), footings=narrow, endless=endless), 0.49, narrow)
    exact = settlement(soil.Stratum((200.0, 10.0), footings=wide).refined(), 0.49, wide)
    assert found == pytest.approx(exact, rel=0.01)
