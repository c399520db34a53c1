"""The answer, the error budget and the description of a report."""

import json
import re
import warnings
from contextlib import nullcontext

import numpy as np
import pytest
import shapely
import ufl
from dolfinx import fem
from matplotlib.figure import Figure
from scipy import special

import sfem_fenicsx as sfem
from sfem_fenicsx import soil
from sfem_fenicsx.report.units import Units
from sfem_fenicsx.runtime.formatting import number

from support import SELF, WORLD, box, dg0, interval, on_ranks, soil_field

UNITS = {"length": "m", "force": "kN"}


def text_of(path):
    return re.sub("<img[^>]*>", "<img>", path.read_text(encoding="utf-8"))


def biased(level):
    """y = (0.2 + 0.3 ξ)(1 − 0.2 h), in logarithms, less 0.1 h."""
    msh = interval(2**level)
    x, h = sfem.RandomVariable(msh, sfem.Normal(mean=0.2, std=0.3), name="x"), ufl.CellDiameter(msh)
    return (lambda: None), {"y": ufl.exp(x * (1 - 0.2 * h) - 0.1 * h) * ufl.dx(msh)}


@pytest.mark.parametrize("beta", [1.0, 3.5])
def test_a_small_probability_is_corrected_for_the_mesh(beta):
    level = np.exp(0.2 + 0.3 * beta)
    limits = [sfem.Limit("y", above=level, target=beta + 0.6), sfem.Limit("y", below=1.2)]
    with warnings.catch_warnings(action="ignore"):
        found = sfem.assess(biased, limits, seed=1, refinements=4, samples=400)
    coarse = sfem.assess(biased, limits, seed=1, refinements=0, samples=400)
    answer, (low, high) = found.answers[0], found.answers[0].index.interval
    assert low < beta < high and answer.index == pytest.approx(beta, abs=0.15)
    assert coarse.answers[0].index.interval[0] > beta + 0.5 and not coarse.answers[0].covers_mesh
    assert answer.verdict != "met" and found.answers[1].verdict is None
    low, high = found.answers[1].probability.interval
    assert low < special.ndtr((np.log(1.2) - 0.2) / 0.3) < high


def test_a_far_limit_gets_a_bound_and_one_in_another_unit_is_warned_of():
    def assessed(level):
        limit = sfem.Limit("y", above=level, target=3.8)
        return sfem.assess(biased, [limit], seed=1, refinements=0, samples=100)

    with pytest.warns(UserWarning, match="Check the limit's unit"):
        assessed(2500.0)
    found = assessed(100.0)
    (limit,) = json.loads(json.dumps(found.summary(), allow_nan=False))["limits"]
    assert limit["verdict"] == "undecided" and limit["index"]["value"] is None
    assert 6 < limit["index"]["low"] < (np.log(100) - 0.06) / 0.24
    for bad in ({"above": 1, "below": 2}, {}, {"above": 1, "target": 1e-4}):
        with pytest.raises(sfem.Error):
            sfem.Limit("y", **bad)
    with pytest.raises(ValueError, match="the outputs are"):
        sfem.assess(biased, [sfem.Limit("z", above=1)], seed=1)


@pytest.mark.parametrize(
    ("error", "refinements", "verdict", "headline"),
    [
        (lambda h: 0.04 * h, 1, "met", "The target is met"),
        (lambda h: 0.04 * h, 0, "undecided", "Undecided. The mesh was not checked."),
        (lambda h: 0.8 * h, 1, "undecided", "do not show that the answer converges"),
        (lambda h: 0.8 * h, 3, "met", "The target is met"),
        (lambda h: 0.02 * ufl.ln(h), 3, "undecided", "do not show that the answer converges"),
    ],
)
def test_a_target_is_met_only_on_meshes_that_converge(
    error, refinements, verdict, headline, tmp_path
):
    def study(level):
        msh = interval(2**level)
        x = sfem.RandomVariable(msh, sfem.LogNormal(mean=1.0, cv=0.1), name="x")
        return (lambda: None), {"y": x * (1 - error(ufl.CellDiameter(msh))) * ufl.dx(msh)}

    limit = sfem.Limit("y", above=1.8, target=1.0)
    with warnings.catch_warnings(action="ignore"):
        found = sfem.assess(study, [limit], seed=1, refinements=refinements, samples=100)
    assert found.answers[0].verdict == verdict
    assert found.answers[0].covers_mesh == (verdict == "met")
    found.write_report(tmp_path / "r.html")
    assert headline in re.search('class="verdict[^>]*>([^<]*)', text_of(tmp_path / "r.html"))[1]


def test_a_coarse_mesh_is_warned_of_where_its_error_cannot_be_measured():
    def study(level):
        msh = interval(2 * 2**level)
        field = soil_field(dg0(msh), name="E", cv=0.3, length=0.01)
        x = sfem.RandomVariable(msh, sfem.Normal(mean=0.0, std=1.0), name="x")

        def solve():
            if x.value > 1:
                raise sfem.SolveError("It has not converged.")

        return solve, {"y": field * x * ufl.dx(msh)}

    with warnings.catch_warnings(record=True, action="always") as caught:
        found = sfem.assess(study, [sfem.Limit("y", above=0.0)], seed=1, samples=100)
    (coarse,) = [str(w.message) for w in caught if w.category is sfem.MeshWarning]
    assert coarse in found.warnings and not found.answers[0].covers_mesh


@pytest.mark.parametrize(
    ("fault", "why"),
    [("fails", "It has not converged."), ("scatters", "Start from a finer one.")],
)
def test_a_finer_mesh_that_cannot_be_used_is_told_in_the_callers_terms(fault, why):
    def study(level):
        msh = interval(2**level)
        x = sfem.RandomVariable(msh, sfem.Normal(mean=0.0, std=1.0), name="x")

        def solve():
            if level and fault == "fails":
                raise sfem.SolveError("It has not converged.")

        return solve, {"y": (1 + x * (0.1 + 100 * (1 - ufl.CellDiameter(msh)))) * ufl.dx(msh)}

    with warnings.catch_warnings(action="ignore"):
        found = sfem.assess(study, [sfem.Limit("y", above=1.0)], seed=1, samples=100)
    assert found.levels is None and any(text.endswith(why) for text in found.warnings)


def layered_model(size=(8, 4), cells=(4, 4), comm=SELF):
    ground = soil.Stratum(size, cells, comm=comm)
    clay = soil_field(ground.space, name="E <b>", cv=0.25, length=4.0, cells=ground.layer(0, 1))
    footing = soil.Footing(centre=[3.0] * (len(size) - 1), width=2.0, load=1234.5)
    with warnings.catch_warnings(action="ignore"):
        modulus = sfem.layered(clay, (ground.layer(1, 4), 5e4))
        return soil.Settlement(ground, modulus=modulus, poisson_ratio=0.3, footings=footing)


def areas_of(*arguments, comm=None):
    drawing = layered_model(
        *arguments, comm=WORLD if comm is None else comm
    ).problem.model_description()["drawing"]
    return [shapely.Polygon(layer["rings"][0]).area for layer in drawing["layers"]]


def test_the_drawing_has_each_layer_on_any_ranks():
    assert areas_of(comm=SELF) == pytest.approx([8, 24], rel=1e-3)
    for areas in on_ranks(2, areas_of, (8, 6, 4), (4, 3, 4)):
        assert areas == pytest.approx([8, 24], rel=1e-3)


def test_a_scripts_report_has_the_model_and_the_warnings_that_it_hid(tmp_path):
    model = layered_model()
    result = sfem.monte_carlo(model.problem, model.outputs, samples=400, seed=1)
    result.save(tmp_path / "saved")
    level = float(result["settlement"].quantile(0.95))
    for shown in (result, sfem.load_result(tmp_path / "saved")):
        shown.write_report(
            tmp_path / "r.html", above={"settlement": level}, target=1.0, units=UNITS
        )
        page = text_of(tmp_path / "r.html")
        assert "Undecided. The mesh was not checked." in page and "<td>1.64 (" in page
        assert "50,000 kN/m²" in page and "1,234.5 kN/m" in page and "x from 2 to 4 m" in page
        assert "<td>Mesh</td><td>not measured" in page and "% too small" in page
        assert "<b>" not in page and "E &lt;b&gt;" in page and "settlement (m)" in page
    for view in (
        model._repr_html_(),
        soil.DamFoundation(depth=4, width=3, walls=[(0, 2)])._repr_html_(),
    ):
        assert view.count("<img") == 1 and "<b>" not in view and "⟨" not in view
    with pytest.raises(ValueError, match="needs a level"):
        result.write_report(tmp_path / "r.html", target=3.0)


def test_the_first_screen_and_the_design_point_of_a_column(tmp_path):
    """A column settles by γ H² / 2E, which is 0.1 at the means, and 0.25 at the design point."""

    def study(level):
        column = soil.Stratum(size=(1.0, 10.0), cells=(1, 2 * 2**level))
        E = sfem.RandomVariable(column.mesh, sfem.LogNormal(mean=1e4, cv=0.4), name="E")
        weight = sfem.RandomVariable(column.mesh, sfem.LogNormal(mean=20, cv=0.1), name="weight")
        return soil.Settlement(column, modulus=E, poisson_ratio=0.0, unit_weight=weight)

    found = sfem.assess(study, [sfem.Limit("settlement", above=0.25)], seed=1, refinements=1)
    found.save(tmp_path / "saved")
    variances = np.log1p(np.array([0.4, 0.1]) ** 2)
    for shown in (found, sfem.load_result(tmp_path / "saved")):
        assert shown.summary()["outputs"]["settlement"]["at_means"] == pytest.approx(0.1, rel=1e-9)
        point = shown.design_point.design_point
        assert 50 * point["weight"] / point["E"] == pytest.approx(0.25, rel=0.01)
        assert shown.design_point.shares["E"] == pytest.approx(variances[0] / variances.sum())
        shown.write_report(tmp_path / "r.html", units=UNITS)
        page = text_of(tmp_path / "r.html")
        first = page.partition("</header>")[0]
        assert "<td>0.1 m</td>" in first and "<img>" in first and "The model leaves out" in first
        assert page.count("mean 10,000") == 1 and "<td>94 %</td>" in page
        assert "<td>refinements</td><td>1</td>" in page
    drawing = found.result.provenance["at_means"]["drawing"]
    assert np.array(drawing["values"])[-1, :, 1] == pytest.approx(-0.1, rel=1e-4)


def test_a_field_is_set_to_its_stated_mean_and_not_to_that_of_its_cells(tmp_path):
    ground = soil.Stratum(size=(1.0, 10.0), cells=(1, 10))
    E = soil_field(ground.space, name="E", cv=0.8, length=2.0) * 1e4
    model = soil.Settlement(ground, modulus=E, poisson_ratio=0.0, unit_weight=20.0)
    result = sfem.monte_carlo(model.problem, model.outputs, samples=50, seed=1)
    result.write_report(tmp_path / "r.html")
    assert result.provenance["at_means"]["outputs"] == pytest.approx({"settlement": 0.1}, rel=1e-9)


def test_the_lower_tail_is_plotted_as_the_probability_of_a_lower_value():
    output = sfem.ScalarResult("y", np.arange(1.0, 11.0))
    (line,) = sfem.plot_exceedance(output, below=True, ax=Figure().subplots()).lines
    assert line.get_ydata() == pytest.approx(line.get_xdata() / 10)


@pytest.mark.parametrize("shape", ["hexahedron", "tetrahedron"])
def test_a_section_covers_its_plane_with_its_values(shape):
    msh = box((3, 2, 2), (3.0, 2.0, 1.0), shape)
    f = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    f.interpolate(lambda x: 5 * x[1])
    for at in (0.0, 0.7, 1.0, 2.0):
        (cut,) = sfem.plot_field(f, section=(1, at), ax=Figure().subplots()).collections
        assert sum(shapely.Polygon(x.vertices).area for x in cut.get_paths()) == pytest.approx(
            3, rel=1e-4
        )
        assert np.asarray(cut.get_array()) == pytest.approx(5 * at, abs=1e-5)
    with pytest.raises(ValueError, match="misses the mesh"):
        sfem.plot_field(fem.Function(dg0(msh)), section=(2, 1.5), ax=Figure().subplots())


def test_numbers_and_units():
    shown = [number(x) for x in (40012.0, 0.054912, 1.234e-5, -2.0, 0.0, 3e10)]
    assert shown == ["40,000", "0.0549", "1.23e−5", "−2", "0", "3e10"]
    units = Units(UNITS, {"q": "line flow", "p": "pressure"})
    assert (units.label("p"), units.label("q")) == ("p (kN/m²)", "q")
    assert units.filled("30 ⟨angle⟩, 2 ⟨time⟩ ⟨x⟩") == "30°, 2 ⟨x⟩"


def one_input(output_of):
    def study(level):
        msh = interval(2**level)
        x = sfem.RandomVariable(msh, sfem.Normal(mean=0.0, std=1.0), name="x")
        return (lambda: None), {"y": (output_of(x) + 1e-3 * ufl.CellDiameter(msh)) * ufl.dx(msh)}

    return study


@pytest.mark.parametrize("leak", [0.0, 1e-4])
def test_an_output_that_moves_only_in_its_tail_is_not_taken_as_certain(leak):
    study = one_input(lambda x: ufl.max_value(1 + leak * x, x - 3))
    limit = sfem.Limit("y", above=1.9, target=4.0)
    with nullcontext() if leak else pytest.warns(UserWarning, match="the same in all"):
        (answer,) = sfem.assess(study, [limit], seed=1, samples=100).answers
    low, high = answer.index.interval
    assert low < 4.9 < high < low + 0.4 and answer.verdict == "met"


@pytest.mark.parametrize("size", [0.0, 1.0])
def test_an_output_that_varies_by_rounding_alone_is_certain(size):
    def study(level):
        msh = interval(2**level)
        x = sfem.RandomVariable(msh, sfem.LogNormal(mean=1.0, cv=0.5), name="x")
        return (lambda: None), {"y": (size + 1e-16 * x) * ufl.dx(msh)}

    limits = [sfem.Limit("y", above=1.5, target=3.0), sfem.Limit("y", below=1.2, target=3.0)]
    with pytest.warns(UserWarning, match="the same in all") if size else nullcontext():
        found = sfem.assess(study, limits, seed=1, samples=100)
    assert [(x.probability, x.verdict) for x in found.answers] == [(0, "met"), (1, "not met")]
    assert all(x.covers_mesh and "certain" in x.method for x in found.answers)
    assert re.search(r"above 1.5 +0 +∞ +3 +met", str(found))
    json.dumps(found.summary(), allow_nan=False)


def test_an_output_with_no_input_is_certain_beside_one_that_has_some():
    def study(level):
        problem, outputs = biased(level)
        return problem, outputs | {"fixed": 2.0 * ufl.dx(outputs["y"].ufl_domain())}

    limits = [sfem.Limit("fixed", below=1.0, target=3.0)]
    with pytest.warns(UserWarning, match="the same in all 256"):
        (answer,) = sfem.assess(study, limits, seed=1, samples=16).answers
    assert (answer.probability, answer.verdict, answer.covers_mesh) == (0, "met", True)
