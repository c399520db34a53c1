"""A sounding lies where its file says, and each of its keys is honoured or refused."""

import numpy as np
import pytest

from sfem_fenicsx.cases.mistakes import CaseError
from sfem_fenicsx.cases.properties import Properties
from sfem_fenicsx.cases.reading import read_case
from sfem_fenicsx.cases.site import Site

pytestmark = pytest.mark.filterwarnings("ignore:.*(cannot determine|Skipped|values scatter)")

CASE = """format = 1
kind = "settlement"
ground = {{ width = 24.0 }}
footings = [{{ centre = 12.0, width = 4.0, load = 200.0 }}]
{top}
[[layers]]
name = "clay"
thickness = 4.0
poisson_ratio = 0.3
{layer}
[layers.modulus]
soundings = [{soundings}]
factor = 5000
transformation_error = 0.1
horizontal_scale = 20.0
"""
DEPTHS = np.arange(0.5, 6.1, 0.25)
A, B = '{ file = "a.gef", x = 2.0 }', '{ file = "b.gef", x = 12.0 }'
MAP = "map = { origin = [1000, 2000], towards = [1003, 2004], level = 3.0 }"


@pytest.fixture
def fit(tmp_path):
    qc = 2 + 0.3 * np.sin(np.arange(len(DEPTHS)))
    qc[6] = 99.0
    rows = "".join(f"{z} {q:.3f}\n" for z, q in zip(DEPTHS, qc, strict=True))
    for name, place, level in (
        ("a", "1003, 2004", 3.0),
        ("b", "1002, 2011", 1.0),
        ("c", "0, 9", 3.2),
    ):
        head = ["GEFID= 1,1,0", "COLUMNINFO= 1, m, l, 1", "COLUMNINFO= 2, MPa, qc, 2"]
        head += [f"TESTID= {name}", f"XYID= 31000, {place}", f"ZID= 31000, {level}", "EOH="]
        (tmp_path / f"{name}.gef").write_text("".join(f"#{x}\n" for x in head) + rows)
    (tmp_path / "t.csv").write_text("depth qc\n" + rows)

    def fitted(*soundings, top="", layer="scale_of_fluctuation = 1.0"):
        text = CASE.format(soundings=", ".join(soundings), top=top, layer=layer)
        (tmp_path / "a.toml").write_text(text)
        file = read_case(tmp_path / "a.toml")
        return Properties(file, Site(file), {})._fits[0, "modulus"]

    return fitted


def tops(fit):
    x, z = fit.measurements.points.round(9).T
    return {at: z[x == at].max() for at in np.unique(x).tolist()}


def test_levels_that_agree_with_the_ground_set_the_datum(fit):
    assert tops(fit(A)) == {2: -0.75}  # Its first row is the cone's entry.
    assert tops(fit(A, B.replace("b.gef", "c.gef"))) == {2: -0.85, 12: -0.65}


def test_a_sounding_from_a_pit_lies_in_the_pit(fit):
    with pytest.raises(CaseError, match=r"soundings\[2\].surface: .*level 1.*map.level"):
        fit(A, B)
    assert tops(fit(A, B, top="map = { level = 3.0 }")) == {2: -0.75, 12: -2.75}
    assert tops(fit(A, B.replace(" }", ", surface = -2.0 }"))) == {2: -0.75, 12: -2.75}


def test_a_map_gives_the_positions(fit):
    assert tops(fit('{ file = "a.gef" }', '{ file = "b.gef" }', top=MAP)) == {5: -0.75, 10: -2.75}


def test_readings_above_the_ground_are_not_fitted(fit):
    found = fit(A, top="map = { level = 0.9 }")
    assert tops(found) == {2: -0.15} and found.measurements.values.max() < 5000 * 2.4


def test_a_void_and_the_layers_keys_are_honoured(fit):
    assert fit(A).measurements.values.max() == 5000 * 99
    found = fit(A.replace(" }", ", void = 99.0 }"), layer="scale_of_fluctuation = 0.7")
    assert found.measurements.values.max() < 5000 * 2.4 and found.vertical_scale == 0.7
    named = fit(A, layer='scale_of_fluctuation = 1.0\ncorrelation = "spherical"')
    assert "Spherical" in repr(named)


@pytest.mark.parametrize(
    ("sounding", "top", "message"),
    [
        ('{ file = "t.csv", x = 1.0, location = "A" }', "", r"location: It chooses"),
        (A.replace(" }", ', sheet = "A" }'), "", "sheet: It is for a table"),
        (A.replace(" }", ', decimal = "," }'), "", "decimal: It is for a table"),
        (A.replace(" }", ', depth = "z" }'), "", "depth: It is for a table"),
        (A.replace(" }", ', location = "z" }'), "", r"names \['z'\]"),
        (A.replace(" }", ", from_depth = 30.0 }"), "", "from_depth: No reading"),
        ('{ file = "a.gef" }', "", r"x: It is missing.*\[map\]"),
        ('{ file = "c.gef" }', MAP, "c lies 2,2.. m from the ground"),
        (A, "map = { level = 9.0 }", "map.level: It puts the top of every sounding 6 m"),
        ('{ file = "t.csv", x = 1.0 }', "map = { level = 1.0 }", "map.level: It places the"),
        (A, MAP, "map.origin: Every sounding"),
        ('{ file = "a.gef" }, { file = "t.csv", x = 1008.0 }', MAP, "984 m from the ground"),
        (A, "map = { origin = [0, 0] }", "map.towards: It is missing"),
    ],
)
def test_refusals(fit, sounding, top, message):
    with pytest.raises(CaseError, match=message):
        fit(sounding, top=top)
