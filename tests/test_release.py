"""What is released stays: its calls bind, its files open, and its programs run."""

import ast
import functools
import inspect
import json
import re
import shutil
import subprocess

import numpy as np
import pytest
from matplotlib import pyplot
from sites import write_site_files

import sfem_fenicsx as sfem

from stored import studies
from stored.make import METHODS, SEED, field_of, study
from support import ROOT, SELF, WORLD, on_ranks

STORED = ROOT / "tests" / "stored"
MODULES = {"sfem": sfem, "soil": sfem.soil, "approximations": sfem.approximations}
DEFAULTS = {**vars(sfem), "COMM_SELF": SELF, "COMM_WORLD": WORLD}
CALLS = [line for path in STORED.glob("names-*.txt") for line in path.read_text().splitlines()]

# The released default stands unless the readings reject it, as tests/site/test_fitting.py checks.
CHOSEN = {("sfem.fit_field", "correlation"), ("sfem.fit_field", "nugget")}
# It stands on a user's own mesh, and is higher on a ground that has graded its own.
CHOSEN |= {(f"soil.{model}", "degree") for model in ("Settlement", "Seepage", "FlowCell")}
# None stands for a fit's nugget, or else for none.
CHOSEN |= {("sfem.RandomField", "nugget"), ("sfem.correlated_fields", "nugget")}

UPGRADES = {}
"""The changelog's steps that the released manual's programs need."""


def assert_binds(line, modules=MODULES):
    """Every call that a released signature allowed means the same today."""
    label, bracket, rest = line.partition("(")
    module, *names = label.split(".")
    assert names[0] in modules[module].__all__
    thing = functools.reduce(getattr, names, modules[module])
    if not bracket:
        return
    released = inspect.signature(eval(f"lambda {rest[:-1]}: None", dict(DEFAULTS))).parameters
    parameters = [p for p in inspect.signature(thing).parameters.values() if p.name != "self"]
    present = inspect.Signature(parameters)
    named = [p for p in released.values() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    present.bind(**{p.name: None for p in named})
    present.bind(**{p.name: None for p in named if p.default is p.empty})
    for place, old in enumerate(released.values()):
        new = present.parameters[old.name]
        same = old.default is old.empty or new.default == old.default
        assert same or (label, old.name) in CHOSEN, old.name
        if old.kind is old.VAR_KEYWORD:  # Keywords have no place.
            assert new.kind is old.kind
        elif old.kind is not old.KEYWORD_ONLY:
            assert (parameters[place].name, new.kind) == (old.name, old.kind)


def test_every_released_call_binds():
    assert len(CALLS) >= 364
    for line in CALLS:
        assert_binds(line)


@pytest.mark.parametrize(
    "line",
    [
        "sfem.gone(x)",
        "sfem.Result.gone",
        "sfem.split_comm(ranks_per_sample, comm=COMM_WORLD, *, gone=None)",
        "sfem.split_comm(comm, ranks_per_sample)",
        "sfem.split_comm(ranks_per_sample, comm=COMM_SELF)",
        "sfem.split_comm(ranks_per_sample=1, comm=COMM_WORLD)",
        "sfem.load_result(path, mesh=None)",
    ],
)
def test_a_removal_or_a_change_of_meaning_is_noticed(line):
    with pytest.raises((AssertionError, AttributeError, TypeError)):
        assert_binds(line)


def test_the_demos_keep_their_flags():
    flags = {"methods": {"--points"}, "shell": {"--nodes", "--seed"}}
    for name in ("settlement", "seepage", "site", "local_averages", "reliability", *flags):
        tree = ast.parse((ROOT / "demos" / f"demo_{name}.py").read_text(encoding="utf-8"))
        texts = {node.value for node in ast.walk(tree) if isinstance(node, ast.Constant)}
        assert flags.get(name, {"--samples", "--seed"}) | {"--out"} <= texts, name


def extended(name, path):
    return studies.numbers(studies.run(name, studies.EXTENDED, path))


@pytest.mark.parametrize("name", [name for name in studies.STUDIES if name != "seepage"])
@pytest.mark.filterwarnings("ignore::sfem_fenicsx.MeshWarning")
def test_a_released_checkpoint_extends_to_that_releases_samples(name, tmp_path):
    folder = STORED / "checkpoints-0.1.0"
    path = shutil.copy(folder / f"{name}.sfem", tmp_path)
    stored = sfem.load_result(path)
    found = on_ranks(2, extended, name, path)[1] if name == "form" else extended(name, path)
    for output, expected in json.loads((folder / "samples.json").read_text())[name].items():
        assert found[output] == pytest.approx(expected, rel=1e-9, abs=0)
        if isinstance(expected, list):
            assert found[output][: studies.STORED] == stored[output].samples.tolist()


def test_a_released_checkpoint_on_a_mesh_that_has_changed_opens_and_refuses_to_extend(tmp_path):
    original = STORED / "checkpoints-0.1.0" / "seepage.sfem"
    path = shutil.copy(original, tmp_path / "copy.sfem")
    expected = json.loads(original.with_name("samples.json").read_text())["seepage"]
    for name, output in sfem.load_result(path).items():
        assert output.samples == pytest.approx(expected[name][: studies.STORED], rel=1e-9)
    with pytest.raises(ValueError, match=r"What differs: .*the mesh"):
        studies.run("seepage", studies.EXTENDED, path)
    assert path.read_bytes() == original.read_bytes()


@pytest.mark.parametrize("name", studies.WRONG)
def test_a_released_checkpoint_with_wrong_samples_opens_and_refuses_to_extend(name, tmp_path):
    original = STORED / "checkpoints-0.1.0" / f"{name}.sfem"
    path = shutil.copy(original, tmp_path / "copy.sfem")
    assert sfem.load_result(path).samples == studies.EXTENDED
    with pytest.raises(ValueError, match="a release that gave other samples"):
        studies.run(name, 2 * studies.EXTENDED, path)
    assert path.read_bytes() == original.read_bytes()


def test_a_stored_result_of_version_1_opens_and_extends(tmp_path):
    path = shutil.copy(ROOT / "tests" / "stored" / "result-1.sfem", tmp_path)
    stored, (problem, outputs) = sfem.load_result(path), study()
    longer = sfem.monte_carlo(problem, outputs, samples=12, seed=SEED, checkpoint=path)
    fresh = sfem.monte_carlo(problem, outputs, samples=stored.samples, seed=SEED)
    assert np.array_equal(longer["flow"].samples[:8], stored["flow"].samples)
    assert stored["flow"].samples == pytest.approx(fresh["flow"].samples, rel=1e-9)
    assert np.sort(stored["head"].std.x.array) == pytest.approx(
        np.sort(fresh["head"].std.x.array), abs=1e-9
    )


@pytest.mark.parametrize("name", METHODS)
def test_stored_expansions_of_version_1_open(name):
    stored = field_of(name, sfem.SavedExpansion(ROOT / "tests" / "stored" / f"{name}-1.sfem"))
    fresh = field_of(name, METHODS[name])
    for field in (stored, fresh):
        field.draw(1)
    assert stored.x.array == pytest.approx(fresh.x.array, abs=1e-6)
    assert stored.error_variance([[0.3, 0.4]]) == pytest.approx(
        fresh.error_variance([[0.3, 0.4]]), abs=1e-6
    )


def released_pages():
    """Those of release 0.2.0 that have programs, from the history. A source archive has none."""
    listing = git("grep", "-l", "^```python", "fe0003b", "--", "README.md", "docs")
    return [name for name in listing.split() if "architecture" not in name]


def git(*arguments):
    return subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, text=True).stdout


@pytest.mark.long
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("page", released_pages())
def test_the_released_manuals_programs_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_site_files(tmp_path)
    shutil.copy(ROOT / "tests" / "soil" / "weir.msh", tmp_path)
    names = {}
    for code in re.findall(r"^```python\n(.*?)^```", git("show", page), re.S | re.M):
        for old, new in UPGRADES.items():
            code = code.replace(old, new)
        exec(compile(code, page, "exec"), names)
    pyplot.close("all")
    assert names["sfem"] is sfem
