"""Designs, systems, model factors and observations in a case, against closed forms."""

import datetime
import json

import numpy as np
import openpyxl
import pytest
from scipy import special, stats

from sfem_fenicsx.cases.command import main
from sfem_fenicsx.cases.mistakes import CaseError
from sfem_fenicsx.cases.reading import read_case
from sfem_fenicsx.cases.study import Study

from support import quick_for

COLUMN = """format = 1
kind = "settlement"
[ground]
width = 1.0
cell_size = 1.0
[[layers]]
name = "clay"
thickness = 2.0
modulus = { mean = 1000, cv = 0.3, uniform = true }
poisson_ratio = 0.0
[[footings]]
centre = 0.5
width = 1.0
load = 10
[[limits]]
output = "settlement"
above = 0.05
target_index = 3.0
[accuracy]
samples = 400
refinements = 1
"""
SIGMA = np.sqrt(np.log(1.09))
MEDIAN = 0.02 * np.sqrt(1.09)  # of the settlement
IN_TIME = (
    COLUMN.replace('"settlement"\n[ground]', '"consolidation"\ntime_unit = "days"\n[ground]')
    .replace("poisson_ratio = 0.0", "poisson_ratio = 0.0\nconductivity = 1e-9")
    .replace("[[footings]]\ncentre = 0.5\nwidth = 1.0\nload = 10", "[fill]\npressure = 10")
    .replace('output = "settlement"', 'output = "final settlement"')
)
PLATES = """[[observations]]
output = "settlement"
file = "plates.csv"
time = "date"
column = "plate 1"
start = 2026-03-01
factor = -0.001
std = 0.0005
"""


def written(tmp_path, text):
    (tmp_path / "case.toml").write_text(text, encoding="utf-8")
    return tmp_path / "case.toml"


def summary_of(tmp_path, text, command="run", *flags):
    out = tmp_path / "out"
    assert main([command, str(written(tmp_path, text)), "--out", str(out), *flags]) == 0
    return json.loads((out / "summary.json").read_text()), (out / "report.html").read_text()


def holds(estimate, truth):
    return estimate["low"] <= truth <= estimate["high"]


def test_the_load_that_just_meets_the_target(tmp_path):
    flags = ["--vary", "footings.load", "--between", "4", "30"]
    summary, page = summary_of(tmp_path, COLUMN, "design", *flags)
    found = summary["design"]["value"]
    assert holds(found, 10 * 0.05 / MEDIAN * np.exp(-3 * SIGMA))
    assert found["high"] < 1.1 * found["low"] and "or less" in page
    summary, page = summary_of(tmp_path, COLUMN, "design", *flags[:3], "20", "30")
    assert summary["design"]["enough"] == "nowhere" and "is enough to meet" in page


@pytest.mark.parametrize(
    ("key", "ends", "message"),
    [
        ("footings.lod", "4 30", "footings.load"),
        ("footings.load", "30 4", "smallest value"),
        ("footings.width", "0.5 3", "With footings.width = 3"),
        ("limits.above", "0.1 0.2", "Only the ground and its loads"),
    ],
)
def test_a_design_that_makes_no_sense_is_refused(tmp_path, capsys, key, ends, message):
    path = written(tmp_path, COLUMN)
    assert main(["design", str(path), "--vary", key, "--between", *ends.split()]) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "case-design").exists()


@pytest.mark.parametrize("is_soil_random", [True, False])
def test_a_model_factor_adds_its_variance(tmp_path, is_soil_random):
    text = COLUMN + '[[model_factors]]\noutput = "settlement"\nmean = 1.2\ncv = 0.25\n'
    if not is_soil_random:
        text = text.replace("{ mean = 1000, cv = 0.3, uniform = true }", "1000")
    summary, page = summary_of(tmp_path, text)
    median = (MEDIAN if is_soil_random else 0.02) * 1.2 / np.sqrt(1.0625)
    exact = np.log(0.05 / median) / np.sqrt(is_soil_random * SIGMA**2 + np.log(1.0625))
    assert holds(summary["limits"][0]["index"], exact) and "The model factor on settlement" in page


def test_an_uncertain_mean_does_not_average_out(tmp_path):
    field = "{ mean = 1000, cv = 0.001, mean_cv = 0.3, scale_of_fluctuation = 1.0 }"
    text = COLUMN.replace("{ mean = 1000, cv = 0.3, uniform = true }", field)
    summary, page = summary_of(tmp_path, text)
    assert holds(summary["limits"][0]["index"], np.log(0.05 / MEDIAN) / SIGMA)
    assert "The mean modulus" in page and "⟨" not in page


def test_a_length_of_dike_is_likelier_to_fail_than_its_section(tmp_path):
    system = "[system]\ntarget_index = 3.0\nlength = 500\nscale_of_fluctuation = 50\n"
    summary, page = summary_of(tmp_path, COLUMN + system)
    index = summary["limits"][0]["index"]["value"]
    crossings = 500 / 50 * np.exp(-(index**2) / 2) / np.sqrt(2 * np.pi)
    exact = 1 - special.ndtr(index) * np.exp(-crossings)
    assert summary["system"]["probability"]["value"] == pytest.approx(exact, rel=0.05)
    assert summary["system"]["verdict"] == "not met" and "Rice" in page


def test_a_settlement_under_a_test_load_updates_the_one_under_the_real_load(tmp_path):
    seen = '[[observations]]\noutput = "settlement"\nvalue = 0.023\nstd = 0.001\n'
    summary, page = summary_of(tmp_path, COLUMN + seen + 'under = { "footings.load" = 5 }\n')
    s = np.linspace(0.03, 0.06, 3001)
    w = stats.lognorm(SIGMA, scale=MEDIAN).pdf(s) * stats.norm(0.046, 0.002).pdf(s)
    assert holds(summary["limits"][0]["probability"], w[s > 0.05].sum() / w.sum())
    assert "Before and after the observations" in page


def terzaghi(modulus, days):
    """The settlement of the column, which drains at its top."""
    M = np.pi * (np.arange(50) + 0.5)
    factor = np.multiply.outer(modulus, days) * 1e-9 / 9.81 * 86400 / 2.0**2
    degree = 1 - (2 / M**2 * np.exp(-np.multiply.outer(factor, M**2))).sum(axis=-1)
    return 20 / np.asarray(modulus)[..., None] * degree


@pytest.mark.parametrize("level", quick_for(["0.033"], ["0.033", "0.05"]))
def test_plates_update_the_final_settlement(tmp_path, level):
    days = np.array([30, 60, 120, 200])
    readings = terzaghi(600.0, days)
    dates = [datetime.date(2026, 3, 1) + datetime.timedelta(int(x)) for x in days]
    rows = [f"{date},{-1000 * x:.3f}\n" for date, x in zip(dates, readings, strict=True)]
    (tmp_path / "plates.csv").write_text("date,plate 1\n" + "".join(rows))
    text = IN_TIME.replace("0.05", level).replace("samples = 400", "samples = 200")
    summary, page = summary_of(tmp_path, text + PLATES)
    E = np.linspace(400, 900, 2001)
    w = stats.lognorm(SIGMA, scale=1000 / np.sqrt(1.09)).pdf(E)
    w *= stats.norm(readings, 0.0005).pdf(terzaghi(E, days)).prod(axis=1)
    mean = np.average(20 / E, weights=w)
    std = np.sqrt(np.average((20 / E - mean) ** 2, weights=w))
    found = summary["outputs"]["final settlement"]["first_mesh"]
    assert found["mean"]["value"] == pytest.approx(mean, abs=0.4 * std)
    assert found["std"]["value"] == pytest.approx(std, rel=0.2)
    assert summary["limits"][0]["verdict"] == ("met" if level == "0.05" else "not met")
    assert "Before and after the observations" in page


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("date,plate 1,plate 2\n2026-04-10,-9.5,\n2026-04-01,,3\n2026-03-11,-4,1\n", ""),
        ("P1\n\ndate;plate 1\r\n11.3.2026;-4,0\r\n10.4.2026;-9,5\r\n", "date_format='%d.%m.%Y'"),
        (None, ""),
    ],
)  # fmt: skip
def test_a_table_of_dates_reads_as_people_save_it(tmp_path, text, keys):
    if text is None:
        book = openpyxl.Workbook()
        dates = datetime.date(2026, 3, 11), datetime.datetime(2026, 4, 10)
        for row in [("date", "plate 1"), *zip(dates, [-4, -9.5], strict=True)]:
            book.active.append(row)
        book.save(tmp_path / "plates.xlsx")
    else:
        (tmp_path / "plates.csv").write_text(text)
    plates = PLATES if text else PLATES.replace("csv", "xlsx")
    seen = Study(read_case(written(tmp_path, IN_TIME + plates + keys))).observations
    assert np.allclose([(x.at, x.value) for x in seen], [(10, 0.004), (40, 0.0095)])


@pytest.mark.parametrize(
    ("case", "more", "message"),
    [
        (IN_TIME, PLATES, "line 2: '01/04/2026' is no date"),
        (IN_TIME, PLATES + "date_format = '%m/%d/%Y'", "before the loading starts"),
        (IN_TIME, PLATES.replace("start = 2026-03-01", ""), "give start"),
        (COLUMN, "[[observations]]\noutput='setlement'\nvalue=0.1\nstd=0.1", "'settlement'"),
        (COLUMN, "[[observations]]\noutput='settlement'\nvalue=0.1", "std"),
        (COLUMN, "[[observations]]\noutput='settlement'\nbelow=0.04", "rules out failure"),
        (COLUMN, "[[model_factors]]\noutput='flow'\ncv=0.1", "There is no output"),
        (COLUMN, "[[model_factors]]\noutput='settlement'\ncv=20", "20 %"),
        (COLUMN.replace("cv = 0.3", "cv = 30"), "", "30 %"),
    ],
)
def test_what_makes_no_sense_is_refused(tmp_path, case, more, message):
    (tmp_path / "plates.csv").write_text("date,plate 1\n01/04/2026,-4\n")
    with pytest.raises(CaseError, match=message):
        Study(read_case(written(tmp_path, case + more)))(0)


def test_a_reading_in_the_wrong_unit_gets_no_answer(tmp_path, capsys):
    seen = '[[observations]]\noutput = "settlement"\nvalue = 23\nstd = 0.001\n'
    assert main(["run", str(written(tmp_path, COLUMN + seen))]) == 2
    assert "contradict the model" in capsys.readouterr().err


def test_a_load_and_a_model_factor_reach_a_refined_collapse(tmp_path):
    """Prandtl's capacity, so that only the load, the factor and the clay's one strength vary."""
    text = """format = 1
kind = "bearing"
[ground]
width = 8.0
cell_size = 1.0
[[layers]]
name = "clay"
thickness = 2.0
cohesion = { mean = 50.0, cv = 0.1, uniform = true }
unit_weight = 18.0
[[footings]]
centre = 4.0
width = 2.0
load = { mean = 400, cv = 0.1 }
[[model_factors]]
output = "load factor"
cv = 0.1
[[limits]]
output = "load factor"
below = 1.0
[accuracy]
samples = 256
probability = 0.3
gap = 0.1
refinements = 0
"""
    summary, _ = summary_of(tmp_path, text)
    exact = np.log((2 + np.pi) * 100 / 400 / np.sqrt(1.01)) / np.sqrt(3 * np.log(1.01))
    assert holds(summary["limits"][0]["index"], exact)
