"""One solve, for a hand check."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import sfem_fenicsx as sfem
from sfem_fenicsx import soil

from support import WORLD, box, dg0, error_of, flow, on_ranks, soil_field


def test_the_footing_on_uniform_soil_and_at_the_median():
    ground = soil.Stratum((30.0, 10.0), (60, 20))
    E = sfem.RandomField(
        ground.space, sfem.Exponential(length=1.5), sfem.LogNormal(mean=40e3, cv=1.0), name="E"
    )
    footing = soil.Footing(centre=15.0, width=2.0, load=1000.0)
    model = soil.Settlement(ground, modulus=E, poisson_ratio=0.25, footings=footing)
    found = sfem.evaluate(model.problem, model.outputs | {"u": model.displacement}, at={"E": 40e3})
    assert found["settlement"] == pytest.approx(0.03496396, rel=1e-6)
    assert -found["u"].x.array.min() == pytest.approx(found["settlement"])
    at_median = sfem.evaluate(model.problem, model.outputs)["settlement"]
    assert at_median == pytest.approx(found["settlement"] * 2**0.5)
    assert not model.displacement.x.array.any()


def test_inputs_keep_their_present_values():
    s = flow()
    s.k.draw(1, 4)
    before, result = s.k.x.array.copy(), sfem.monte_carlo(s.problem, s.outputs, samples=5, seed=1)
    assert sfem.evaluate(s.problem, s.outputs, at={"k": 3})["flow"] == pytest.approx(3)
    assert np.array_equal(s.k.x.array, before)
    assert sfem.evaluate(s.problem, s.outputs)["flow"] == pytest.approx(result["flow"].samples[4])


def test_no_random_input_is_needed():
    msh = box((3, 3))
    s = flow(msh, fem.Constant(msh, 2.0))
    assert sfem.evaluate(s.problem, s.outputs)["flow"] == pytest.approx(2)
    assert sfem.evaluate(lambda: None, {"one": lambda: 1}) == {"one": 1.0}


def two_layers():
    s = flow(box((6, 5), comm=WORLD))
    given = fem.Function(dg0(s.msh))
    given.interpolate(step := lambda x: np.where(x[0] < 0.5, 1.0, 3.0))
    found = [sfem.evaluate(s.problem, s.outputs, at={"k": k}) for k in (step, given, given.x.array)]
    bad = np.ones(len(given.x.array) + WORLD.rank)
    return [x["flow"] for x in found], error_of(sfem.evaluate, s.problem, s.outputs, at={"k": bad})


def test_a_field_takes_a_function_a_callable_or_its_dofs_on_two_ranks():
    for flows, error in on_ranks(2, two_layers):
        assert flows == pytest.approx([1.5] * 3) and "must give 'k'" in error


def test_a_layers_field_stays_in_its_layer():
    ground = soil.Stratum((1.0, 1.0), (4, 4))
    top, rest = (soil_field(ground.space, str(z), cells=ground.layer(z, z + 0.5)) for z in (0, 0.5))
    cell = soil.FlowCell(ground, conductivity=sfem.layered(top, rest))
    found = sfem.evaluate(cell.problem, cell.outputs, at={"0": 1.0, "0.5": 5.0})
    assert found["effective conductivity"] == pytest.approx(3)


def test_a_callable_runs_once_and_its_inputs_are_found():
    s, calls = flow(), []
    problem = s.problem
    found = sfem.evaluate(lambda: calls.append(problem.solve()), {"h": s.h * ufl.dx}, at={"k": 2})
    assert found["h"] == pytest.approx(0.5) and len(calls) == 1


@pytest.mark.parametrize(
    ("at", "message"),
    [
        ({"K": 1}, r"names 'K', but the random inputs are \['k'\]"),
        ({"k": "soft"}, "finite number"),
        ({"k": np.nan}, "finite number"),
        ({"k": 0.0}, "singular"),
        (2.0, "must map names"),
    ],
)
def test_bad_values(at, message):
    s = flow()
    with pytest.raises(sfem.Error, match=message):
        sfem.evaluate(s.problem, s.outputs, at=at)


def test_a_derived_output_needs_its_parts_in_a_list():
    s = flow()
    for part in (s.rate, s.source):
        with pytest.raises(TypeError, match="in brackets"):
            sfem.Derived(abs, part)
