"""A results folder holds one run, and no run replaces a file that is not its own."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from sfem_fenicsx.cases.command import main
from sfem_fenicsx.cases.runs.folder import ResultsFolder

KILLS = int(os.environ.get("SFEM_KILLS", 2))
FILES = ["displacement.vtu", "report.html", "samples.csv", "summary.json"]
CASE = """format = 1
kind = "settlement"
title = "Load of {load}"
ground = {{ width = 1.0, cell_size = 1.0 }}
footings = [{{ centre = 0.5, width = 1.0, load = {{ mean = {load}, cv = 0.1 }} }}]
limits = [{{ output = "settlement", above = {limit}, target_index = 3.0 }}]
accuracy = {{ samples = {samples}, refinements = {refinements} }}
[[layers]]
name = "粘土"
thickness = 2.0
poisson_ratio = 0.0
modulus = {modulus}
"""


def case(folder, load=10, samples=16, refinements=0, share=0.002, modulus="1000.0"):
    path = folder / f"{load}.toml"
    keys = {"samples": samples, "refinements": refinements, "modulus": modulus}
    path.write_text(CASE.format(load=load, limit=share * load, **keys), encoding="utf-8")
    return ["run", str(path), "--out", str(folder / "out")]


def contents(folder):
    return {name: (folder / name).read_bytes() for name in FILES if (folder / name).exists()}


def test_a_failure_at_any_step_leaves_no_mixture(tmp_path, monkeypatch):
    out, replace, unlink = tmp_path / "out", Path.replace, Path.unlink
    assert main(case(tmp_path)) == 0
    old, states = contents(out), []

    def watched(call):
        return lambda *given, **more: (call(*given, **more), states.append(contents(out)))[0]

    monkeypatch.setattr(Path, "replace", watched(replace))
    monkeypatch.setattr(Path, "unlink", watched(unlink))
    assert main(case(tmp_path, 20)) == 0
    new = contents(out)
    assert list(new) == FILES and not new.items() & old.items()
    assert all(x.items() <= old.items() or x.items() <= new.items() for x in states)
    assert {len(x) for x in states} == {0, 1, 2, 3, 4}


def test_inputs_and_other_files_are_never_replaced(tmp_path, capsys):
    (out := tmp_path / "out").mkdir()
    table = "depth,E\n" + "".join(f"{k / 8},{15 + 3 * np.sin(k):.2f}\n" for k in range(1, 16))
    (out / "samples.csv").write_text(table)
    fitted = '{ soundings = [{ file = "out/samples.csv", x = 0.5, value = "E" }], factor = 100, '
    fitted += "transformation_error = 0.2, horizontal_scale = 20, vertical_scale = 1 }"
    assert main(case(tmp_path, modulus=fitted)) == 2
    assert "which the results would replace" in capsys.readouterr().err
    assert main(case(tmp_path)) == 2
    assert "No run wrote it" in capsys.readouterr().err
    assert os.listdir(out) == ["samples.csv"] and (out / "samples.csv").read_text() == table
    (out / "samples.csv").rename(out / "head.vtu")
    assert main(case(tmp_path)) == 0 and (out / "head.vtu").read_text() == table
    with (out / "report.html").open("a") as file:
        file.write("Checked and signed.")
    before = contents(out)
    assert main(case(tmp_path, 20)) == 2 and contents(out) == before


def test_results_without_a_manifest_are_set_aside(tmp_path):
    assert main(case(tmp_path)) == 0
    (tmp_path / "out/.sfem-files.json").unlink()
    with (tmp_path / "out/report.html").open("a") as file:
        file.write("Checked and signed.")
    before = contents(tmp_path / "out")
    assert main(case(tmp_path, 20)) == 0
    assert [contents(x) for x in tmp_path.glob("out/earlier-*")] == [before]


def test_a_check_replaces_only_its_own_picture(tmp_path):
    (picture := tmp_path / "10-ground.png").write_bytes(b"a photograph")
    for _ in range(2):
        assert main(["check", case(tmp_path)[1]]) == 0
    assert picture.read_bytes() == b"a photograph" and len(list(tmp_path.glob("*.png"))) == 2


def test_a_second_run_into_a_folder_is_refused(tmp_path, capsys):
    first = ResultsFolder(tmp_path / "out", [], "head")
    assert main(case(tmp_path)) == 2
    assert "in use by another run" in capsys.readouterr().err
    first.release()
    assert main(case(tmp_path)) == 0


def started(arguments):
    command = [sys.executable, "-m", "sfem_command", *arguments]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def test_ctrl_c_during_the_imports_is_quiet(tmp_path):
    with started(case(tmp_path)) as job:
        while "libmpi" not in Path(f"/proc/{job.pid}/maps").read_text():
            time.sleep(0.005)
        job.send_signal(signal.SIGINT)
        assert "Traceback" not in job.communicate()[0] and job.returncode == 130


def load_in(folder):
    """The load of each result in a folder."""
    found = set()
    if (path := folder / "samples.csv").exists():
        found.add(round(np.loadtxt(path, delimiter=",", skiprows=1)[:, 1].mean() * 500))
    if (path := folder / "summary.json").exists():
        found.add(int(json.loads(path.read_text())["title"].split()[-1]))
    if (path := folder / "report.html").exists():
        found.add(int(path.read_text(encoding="utf-8").split("<title>Load of ")[1][:2]))
    return found


@pytest.mark.long
def test_two_runs_that_start_together_leave_one_runs_files(tmp_path):
    for _ in range(max(KILLS // 20, 1)):
        jobs = [started(case(tmp_path, load, 2000)) for load in (10, 20)]
        ends = [(job.communicate()[0], job.returncode) for job in jobs]
        assert all(not status or "in use by another run" in text for text, status in ends)
        assert len(load_in(tmp_path / "out")) == 1 and list(contents(tmp_path / "out")) == FILES


@pytest.mark.long
def test_kills_at_every_stage_lose_and_mix_nothing(tmp_path):
    keys = {"samples": 20_000, "refinements": 1, "share": 0.003}
    keys["modulus"] = "{ mean = 1000, cv = 0.01, uniform = true }"
    out, rng, expected = tmp_path / "out", np.random.default_rng(KILLS), {}
    for load in (10, 20):
        assert main(case(tmp_path, load, **keys)) == 0
        expected[load] = (out / "summary.json").read_text()
    stages = ["Solving", "Measuring", "Seeking", "Finding", ".sfem-new", "summary.json"]
    for kill in range(KILLS):
        load, stage = (10, 20)[kill % 2], stages[kill // 2 % len(stages)]
        for path in out.glob("checkpoints/*/*.sfem") if kill % 5 == 0 else ():
            path.unlink()
        with started(case(tmp_path, load, **keys)) as job:
            if stage[0].isupper():
                next(line for line in job.stdout if stage in line)
                time.sleep(rng.uniform(0, 0.2))
            else:  # It falls while the files are written, or while they are put in place.
                began = time.time()
                while job.poll() is None and not is_at(stage, out, began):
                    pass
            job.kill()
        assert len(load_in(out)) <= 1
        if kill % 7 == 6 or kill == KILLS - 1:
            assert main(case(tmp_path, load, **keys)) == 0
            assert (out / "summary.json").read_text() == expected[load]
            assert sorted(os.listdir(out)) == sorted([".sfem-files.json", "checkpoints", *FILES])


def is_at(stage, out, began):
    try:
        is_writing = (out / ".sfem-new").stat().st_mtime > began
    except FileNotFoundError:
        return False
    return is_writing and (stage == ".sfem-new" or not (out / stage).exists())
