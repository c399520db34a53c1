"""Outputs along a line: their values, their statistics and their files."""

import csv

import numpy as np
import pytest
import ufl
from matplotlib import pyplot

import sfem_fenicsx as sfem

from support import SELF, WORLD, box, dg0, flow, on_ranks, soil_field

START, END = (0.0, 0.3), (1.0, 0.8)


def study(samples=24, comm=SELF, points=5, end=END, **options):
    s = flow(k=soil_field(dg0(box((4, 4), shape="triangle", comm=comm))))
    outputs = {"flow": s.rate}
    for name, scalar in {"=head": s.h, "slope": ufl.grad(s.h)[0]}.items():
        outputs[name] = sfem.Profile(scalar, START, end, points)
        line = np.linspace(START, END, 5)
        outputs |= {f"{name} {k}": sfem.PointValue(scalar, line[k]) for k in (1, 4)}
    return sfem.monte_carlo(s.problem, outputs, samples=samples, seed=1, **options)


@pytest.fixture(scope="module")
def result():
    return study()


@pytest.mark.parametrize("name", ["=head", "slope"])
@pytest.mark.parametrize("k", [1, 4])
def test_an_entry_is_a_point_value(result, name, k):
    series, point = result[name], result[f"{name} {k}"]
    assert series.positions == pytest.approx(np.linspace(0, np.hypot(1, 0.5), 5))
    assert series.samples[:, k] == pytest.approx(point.samples, abs=1e-12)
    if point.std > 1e-9:
        level = float(point.mean)
        found = [series.mean, series.std, series.kurtosis, series.standard_error]
        found += [series.quantile(0.9), series.probability(below=level)]
        expected = [point.mean, point.std, point.kurtosis, point.standard_error]
        expected += [point.quantile(0.9), point.probability(below=level)]
        assert [x[k] for x in found] == pytest.approx(list(map(float, expected)))
        assert series.at(series.positions[k]).mean.interval == pytest.approx(point.mean.interval)


def test_between_entries_and_beyond_them(result):
    series = result["=head"]
    assert series.at(series.positions[:2].mean()).mean == pytest.approx(series.mean[:2].mean())
    with pytest.raises(ValueError, match="runs from 0 to"):
        series.at(2.0)
    assert result.replay(3)["=head"] == pytest.approx(series.samples[3])


def test_files_and_pictures(result, tmp_path):
    result.save(tmp_path / "run.sfem")
    loaded = sfem.load_result(tmp_path / "run.sfem")
    assert np.array_equal(loaded["slope"].samples, result["slope"].samples)
    assert str(loaded) == str(result) and "slope at distance 0.279508" in str(result)
    loaded.write_csv(tmp_path / "run.csv")
    with (tmp_path / "run.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert float(rows[2]["'=head at distance 0.559017"]) == result["=head"].samples[2, 2]
    result.write_report(tmp_path / "report.html", above={"slope": -1.0})
    page = (tmp_path / "report.html").read_text()
    assert "slope by distance" in page and "slope anywhere above −1" in page
    assert len(result["slope"].plot().lines) == 4
    pyplot.close("all")


def on_a_shared_mesh(path):
    found = study(comm=WORLD, checkpoint=path)
    return found["=head"].samples, found["slope"].samples


@pytest.mark.long
def test_a_checkpoint_extends_on_a_distributed_mesh(result, tmp_path):
    study(8, checkpoint=tmp_path / "run.sfem")
    for change in ({"points": 6}, {"end": (1.0, 0.7)}):
        with pytest.raises(ValueError, match="output 'slope'"):
            study(checkpoint=tmp_path / "run.sfem", **change)
    for head, slope in on_ranks(2, on_a_shared_mesh, tmp_path / "run.sfem"):
        assert head == pytest.approx(result["=head"].samples, abs=1e-9)
        assert slope == pytest.approx(result["slope"].samples, abs=1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"end": START}, "two different points"),
        ({"end": (2.0, 0.0)}, "outside"),
        ({"points": 1}, "at least 2"),
        ({"points": 10**9}, "at most 1,000"),
        ({"tolerance": {"slope": 0.1}}, "scalar"),
    ],
)
def test_bad_profiles(options, message):
    with pytest.raises(sfem.Error, match=message):
        study(**options)
