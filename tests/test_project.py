"""The manual and the demos run, and the packages keep to their rules."""

import ast
import builtins
import collections
import pickle
import re
import runpy
import sys

import numpy as np
import pytest
from matplotlib import pyplot
from sites import write_site_files

import sfem_fenicsx as sfem

from support import ROOT, quick_for, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    """Each block of code, with the output that the page shows right after it, if any."""
    pattern = r"^```python\n(.*?)^```\n(?:\n```output\n(.*?)^```)?"
    return re.findall(pattern, page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_every_code_block_runs_and_prints_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_site_files(tmp_path)
    (tmp_path / "weir.msh").write_bytes((ROOT / "tests" / "soil" / "weir.msh").read_bytes())
    names = {}
    for code, shown in blocks(page):
        exec(compile(code, page.name, "exec"), names)
        printed = capsys.readouterr().out
        if shown or page.name == "tutorial.md":
            assert printed == shown
    pyplot.close("all")
    assert names["sfem"] is sfem
    if page.name == "reading.md":
        assert names["from_gef"].values.tolist() == [1.5, 1.7]
        assert names["clay"].points.tolist() == [[12, -2.75], [20, -3.5]]
        assert names["modulus"].values.tolist() == [4000, 4500]
        assert names["from_ags"].points.tolist() == [[1, 2, 2.5]]


def test_every_link_leads_somewhere():
    for page in PAGES:
        for target in re.findall(
            r"\]\((?!https?:)([\w./-]+\.\w+)\)", page.read_text(encoding="utf-8")
        ):
            assert (page.parent / target).exists(), (page.name, target)


def numbers_after(label, text):
    line = next(line for line in text.splitlines() if label in line).split(label, 1)[1]
    return [float(x) for x in re.findall(r"-?\d+\.\d+(?:e-?\d+)?", line)]


DEMOS = {
    "seepage": (["--samples", 200], "uplift ", 0, pytest.approx(245, abs=4 * 55 / 200**0.5)),
    "site": (["--samples", 200], "under the footing:", 1, pytest.approx(0, abs=0.004)),
    "local_averages": (
        ["--samples", 200],
        "midpoint values: std",
        0,
        pytest.approx(0.31, abs=0.08),
    ),
    "methods": (
        ["--points", 2],
        "Exponential, l/a = 1, midpoint:",
        0,
        pytest.approx(2 - 2 * np.exp(-(0.5**0.5)), abs=1e-4),
    ),
    # With free ends the force would be 1.13. Clamping them adds a few per cent.
    "rubber": (["--samples", 16], "on uniform rubber is", 0, pytest.approx(1.16, abs=0.03)),
    "dam": (["--samples", 64], "uniform soil is", 0, pytest.approx(0.76, abs=0.08)),
    "embankment": (["--samples", 16], "final settlement", 0, pytest.approx(0.35, abs=0.06)),
    "shell": (["--nodes", 900], "400 ", 2, pytest.approx(1, abs=0.02)),
    "slope": (
        ["--samples", 64, "--cell-size", 3],
        "factor of safety",
        0,
        pytest.approx(1.2, abs=0.08),
    ),
    "bearing": (
        ["--samples", 32, "--cell-size", 1],
        "on uniform soil",
        0,
        pytest.approx(514, rel=0.03),
    ),
    "consolidation": (
        ["--samples", 32, "--cells", 10],
        "final settlement",
        0,
        pytest.approx(0.318, abs=0.025),
    ),
    "reliability": (["--samples", 2048], "importance sampling", 0, pytest.approx(0.00166, rel=0.5)),
}


@pytest.mark.parametrize("name", quick_for(["methods"], DEMOS))
def test_the_demos(name, tmp_path, monkeypatch, capsys):
    flags, label, which, expected = DEMOS[name]
    monkeypatch.setattr(sys, "argv", [name, *map(str, flags), "--out", str(tmp_path)])
    runpy.run_path(str(ROOT / "demos" / f"demo_{name}.py"))
    assert numbers_after(label, capsys.readouterr().out)[which] == expected
    assert (tmp_path / f"{name}.png").stat().st_size > 20_000


def test_the_settlement_demo_with_and_without_mpi(tmp_path):
    demo = [ROOT / "demos" / "demo_settlement.py", "--samples", 500, "--seed", 3, "--out", "out"]
    demo += ["--tolerance", 1e-3]
    alone, shared = (run(ranks, "-W", "error", *demo, cwd=tmp_path) for ranks in (None, 2))
    assert alone.stdout == shared.stdout and not alone.stderr + shared.stderr
    _, low, high, on_one_mesh, *_ = numbers_after("mean settlement", alone.stdout)
    assert low < 0.0594 < high
    assert on_one_mesh == pytest.approx(0.05497, abs=3.5 * 0.0194 / 500**0.5)
    assert {path.suffix for path in (tmp_path / "out").iterdir()} == {
        ".png",
        ".vtu",
        ".html",
        ".csv",
        ".sfem",
    }
    assert {path.stem for path in (ROOT / "demos").glob("*.py")} == {
        f"demo_{n}" for n in [*DEMOS, "settlement"]
    }


def test_soil_models_and_cases_use_only_public_names():
    """`import-linter` holds the layers. This holds the models to what a user could write."""
    own, helpers = (
        ("runtime", "soil", "cases", "meshes"),
        ("draw_mechanism", "at_medians", "inputs_in"),
    )
    for folder in ("soil/models", "soil/loads", "soil/materials", "cases/kinds"):
        for path in (ROOT / "sfem_fenicsx" / folder).glob("*.py"):
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                module = getattr(node, "module", None) or ""
                if module.startswith("sfem_fenicsx.") and module.split(".")[1] not in own:
                    assert {x.name for x in node.names} <= {
                        *sfem.__all__,
                        *sfem.soil.__all__,
                        *helpers,
                    }, path


def test_no_folder_has_too_many_files():
    for top in ("sfem_fenicsx", "tests"):
        counts = collections.Counter(path.parent for path in (ROOT / top).rglob("[!_]*.py"))
        assert max(counts.values()) <= 16, counts.most_common(1)


def test_the_manual_lists_every_key_of_a_case():
    script = runpy.run_path(str(ROOT / "scripts" / "case_keys.py"))
    assert script["PATH"].read_text(encoding="utf-8") == script["page"]()


def modules():
    for path in (ROOT / "sfem_fenicsx").rglob("*.py"):
        yield path, list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))


def private_names(nodes):
    """The private names that a module defines, and those that it takes from other objects."""
    defined, used = set(), set()
    for node in nodes:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name):
            defined.add(node.target.id)
        elif isinstance(node, ast.ImportFrom):
            used |= {alias.name for alias in node.names}
        elif isinstance(node, ast.Attribute):
            is_set = isinstance(node.ctx, ast.Store) and getattr(node.value, "id", "") == "self"
            (defined if is_set else used).add(node.attr)
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("getattr", "hasattr"):
            used |= {x.value for x in node.args[1:2] if isinstance(x, ast.Constant)}
    return defined, {name for name in used if name[0] == "_" and not name.endswith("__")}


def test_no_package_uses_anothers_private_members_and_one_file_has_those_of_other_libraries():
    def package(path):
        return path.relative_to(ROOT).parts[1]

    found = {path: private_names(nodes) for path, nodes in modules() if path.name != "compat.py"}
    for path, (_, used) in found.items():
        # What a result hides from users is open to the packages that make, store and show it.
        allowed = {package(path)}
        allowed |= {"results"} if allowed <= {"studies", "storage", "report"} else set()
        own = set().union(*(x for other, (x, _) in found.items() if package(other) in allowed))
        assert used <= own | {"_replace"}, path  # That is a named tuple's public method.


def test_errors_have_one_base_and_keep_their_built_in_types(tmp_path):
    for path, nodes in modules():
        raised = (n.exc.func for n in nodes if isinstance(n, ast.Raise) and hasattr(n.exc, "func"))
        bare = {name.id for name in raised if hasattr(builtins, getattr(name, "id", ""))}
        assert bare <= {"EOFError"}, path  # That one becomes the error for a damaged file.
    for kind, call in [
        (ValueError, lambda: sfem.Exponential(length=-1)),
        (TypeError, lambda: sfem.Normal(mean="one", std=1)),
        (FileNotFoundError, lambda: sfem.load_result(tmp_path / "missing")),
        (IsADirectoryError, lambda: sfem.read_measurements(tmp_path, coordinates="z", value="q")),
        (MemoryError, lambda: sfem.monte_carlo(None, {}, samples=10**13, seed=1)),
    ]:
        with pytest.raises(kind) as caught:
            call()
        for error in (caught.value, pickle.loads(pickle.dumps(caught.value))):
            assert isinstance(error, sfem.Error) and type(error).__name__ == kind.__name__
    for kind in (sfem.SolveError, sfem.SampleError, sfem.SearchError):
        assert issubclass(kind, sfem.Error) and issubclass(kind, RuntimeError)
