"""Both bounds against exact and published values, on the default meshes."""

import numpy as np
import pytest

import sfem_fenicsx as sfem
from sfem_fenicsx import soil

from slopes import bounds, cho, level, slope, spiral

LONG = pytest.mark.long


def published(ground, **keywords):
    return soil.Stability(ground, tension=True, **keywords)


@pytest.mark.parametrize(
    ("shape", "c", "phi", "least", "most"),
    [
        ((10, 20, 20, 20, 10), 50, 0, 1.443, 1.455),  # Griffiths and Lane (1999), example 4
        ((10, 20, 12, 10, 5), 10, 20, 0.99 * 1.368, 1.368),  # their example 1, on a foundation
        ((10, 10, 15, 15, 5), 12.38, 20, 0.99, 1.0),  # Dawson and others (1999)
        ((10, 20, 20, 10, 5), 3, 19.6, 0.99 * 0.9845, 0.9845),  # ACADS 1(a)
        ((5, 10, 10, 10, 5), 23, 0, 1.328, 1.338),  # Cho (2010)
        ((10, 10, 10, 10, 5), 10, 30, 1.191, 1.203),
    ],
)
def test_slopes(shape, c, phi, least, most):
    model = published(slope(*shape), cohesion=c, friction_angle=phi, unit_weight=20)
    low, high = bounds(model)
    assert low <= most and least <= high <= 1.03 * low


def test_a_base_at_the_toe_rules_out_the_spiral_that_dips_below_it():
    model = published(slope(10, 20, 12, 0, 0), cohesion=10, friction_angle=20, unit_weight=20)
    low, high = bounds(model)
    assert spiral(10, 20, 10, 20) == pytest.approx(1.368, abs=1e-3)
    assert 1.368 < low < spiral(10, 20, 10, 20, lowest=0.0) < high < 1.03 * low


@pytest.mark.parametrize(
    ("c", "phi", "surcharge", "weight", "rough", "exact"),
    [
        (1, 0, 0, 0, True, 2 + np.pi),
        (1, 0, 3, 5, False, 5 + np.pi),
        (1, 20, 0, 0, True, 14.8347),
        (1, 30, 0, 0, True, 30.1396),
        (0, 20, 1, 0, False, 6.3994),
        (0, 30, 1, 0, True, 18.4011),
        (0, 20, 0, 2, True, 2.83894),  # Martin (2005)
        (0, 30, 0, 2, True, 14.7543),
        (0, 20, 0, 2, False, 1.57862),
        (0, 30, 0, 2, False, 7.65300),
    ],
)
@pytest.mark.long
def test_bearing_capacity_factors(c, phi, surcharge, weight, rough, exact):
    ground, footing = level(cell_size=None, rough=rough)
    loads = {"unit_weight": weight, "surcharge": surcharge}
    low, high = bounds(
        soil.BearingCapacity(ground, footing=footing, cohesion=c, friction_angle=phi, **loads)
    )
    print(f"{low:.4f} {exact:.4f} {high:.4f}: {high / low - 1:.1%}")
    assert low < exact < high <= 1.03 * low


def test_a_vertical_cut():
    low, high = bounds(published(slope(1, 0, 2, 1, 0.5), cohesion=1, unit_weight=1))
    assert low < 3.7764 < high <= 1.03 * low  # the published γH / c


@pytest.mark.parametrize("phi", [20, 35])
def test_sand_without_cohesion_slides_as_an_endless_slope(phi):
    model = soil.Stability(slope(run=20), cohesion=0, friction_angle=phi, unit_weight=20)
    (low, high), exact = bounds(model), 2 * np.tan(np.radians(phi))
    assert not any(bound.stalls for bound in model.problem._analysis.bounds)
    assert 0.99 * exact < low < exact * (1 + 1e-4) and exact < high <= 1.03 * low


def test_a_footing_at_the_crest_of_a_weightless_slope():
    footing = soil.Footing(centre=3.5, width=1.0)
    ground = slope(3, 3, 4, 2, 1, footings=footing, cell_size=0.25)
    low, high = bounds(soil.BearingCapacity(ground, footing=footing, cohesion=1, unit_weight=0))
    assert low < 2 + np.pi / 2 < high <= 1.03 * low  # The fan turns by 45° less than Prandtl's.


@LONG
@pytest.mark.filterwarnings("ignore:The mechanism reaches a side")  # His section is narrow.
def test_chos_first_slope_on_random_soil():
    ground = slope(5, 10, 10, 10, 5)
    rho, marginal = sfem.SeparableExponential(length=(20, 2)), sfem.LogNormal(mean=23, cv=0.3)
    c = sfem.RandomField(ground.space, rho, marginal, name="c")
    model = published(ground, cohesion=c, unit_weight=20)
    result = sfem.monte_carlo(model.problem, model.outputs, samples=1600, seed=1)
    print({name: str(result[name].probability(below=1)) for name in model.outputs})
    for name, mean in (("lower bound", 1.190), ("upper bound", 1.270)):  # each ± 0.007
        assert abs(result[name].mean - mean) < 3 * np.hypot(0.007, result[name].standard_error)


@LONG
def test_chos_second_slope_in_a_thousand_solves():
    model = cho(slope())
    found = {
        name: sfem.importance_sampling(model.problem, output, below=1.0, samples=500, seed=1)
        for name, output in model.outputs.items()
    }
    print({name: (str(x.probability), x.cv, x.solves) for name, x in found.items()})
    assert all(x.cv <= 0.1 for x in found.values()) and found["factor of safety"].solves <= 1000
    low, high, middle = (float(x.probability) for x in found.values())
    assert low > middle > high
