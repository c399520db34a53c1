"""Whatever release 0.2.0 stored opens whole: results, expansions, cases and a results folder."""

import json
import shutil

import pytest

import sfem_fenicsx as sfem
from sfem_fenicsx.cases.command import main
from sfem_fenicsx.cases.reading import read_case

from stored.make_0_2 import FOLDER, METHODS, contents, draw_of, field_of
from support import quick_for

CONTENTS = json.loads((FOLDER / "contents.json").read_text())
RESULTS = [name for name in CONTENTS if not name.startswith("expansions")]
CASES = sorted(path.name for path in FOLDER.glob("cases/*.toml"))


def assert_same(found, expected):
    if isinstance(expected, dict):
        assert found.keys() == expected.keys()
        for key in expected:
            assert_same(found[key], expected[key])
    elif isinstance(expected, list):
        assert len(found) == len(expected)
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=1e-10, abs=0)
    else:
        assert found == expected


def test_every_stored_file_is_listed():
    assert len(RESULTS) == 25
    assert {x.relative_to(FOLDER).as_posix() for x in FOLDER.rglob("*.sfem")} == set(CONTENTS)


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_opens_and_loses_nothing_when_saved_again(name, tmp_path):
    result = sfem.load_result(FOLDER / name)
    assert_same(contents(result), CONTENTS[name])
    result.save(tmp_path / "again.sfem")
    again = sfem.load_result(tmp_path / "again.sfem")
    assert_same(contents(again), CONTENTS[name])
    assert str(again) == str(result)
    assert again.provenance == result.provenance


@pytest.mark.parametrize(
    "name", quick_for(["results/fitted.sfem", "results/first_order.sfem"], RESULTS)
)
def test_a_result_gives_its_report(name, tmp_path):
    result = sfem.load_result(FOLDER / name)
    result.write_report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(name in page for name in result.provenance["inputs"])
    assert ("The ground" in page) == bool((result.provenance.get("portrait") or {}).get("model"))


@pytest.mark.parametrize("name", METHODS)
def test_an_expansion_opens(name):
    path = f"expansions/{name}.sfem"
    field = field_of(name, sfem.SavedExpansion(FOLDER / path))
    assert draw_of(field) == pytest.approx(CONTENTS[path], abs=1e-9)


@pytest.mark.parametrize("name", CASES)
def test_a_case_is_read(name):
    file = read_case(FOLDER / "cases" / name)
    assert f'kind = "{file.case.kind}"' in file.text


@pytest.mark.parametrize("name", quick_for([], CASES))
def test_a_case_is_valid(name, tmp_path):
    assert main(["check", str(FOLDER / "cases" / name), "--out", str(tmp_path)]) == 0


def test_a_run_into_a_stored_results_folder_keeps_its_checkpoints(tmp_path):
    shutil.copy(FOLDER / "cases" / "run.toml", tmp_path)
    folder = shutil.copytree(FOLDER / "cases" / "run-results", tmp_path / "run-results")
    stored = json.loads((folder / "summary.json").read_text())
    checkpoints = {path: contents(sfem.load_result(path)) for path in folder.rglob("*.sfem")}
    assert main(["run", str(tmp_path / "run.toml")]) == 0
    summary = json.loads((folder / "summary.json").read_text())
    assert stored.keys() <= summary.keys()
    assert stored["limits"][0].keys() <= summary["limits"][0].keys()
    for path, before in checkpoints.items():
        assert_same(contents(sfem.load_result(path)), before)
