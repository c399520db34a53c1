"""The command sfem, against the library called by hand and against closed forms."""

import csv
import json
import re
import shutil
import signal
import subprocess
import sys
import time
import tomllib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import sfem_fenicsx as sfem
from sfem_fenicsx import soil
from sfem_fenicsx.cases import kinds, remedies
from sfem_fenicsx.cases.command import main
from sfem_fenicsx.cases.mistakes import CaseError
from sfem_fenicsx.cases.reading import read_case
from sfem_fenicsx.cases.runs import ranks
from sfem_fenicsx.cases.study import Study

from support import ROOT, run

TEMPLATES = ROOT / "sfem_fenicsx" / "cases" / "templates"
RANDOM_TABLE = "{ mean = -9, std = 1, distribution = 'normal' }"
COLUMN = """format = 1
kind = "settlement"
title = "<b>Größe</b> $x$"
[ground]
width = 1.0
cell_size = 1.0
[[layers]]
name = "=clay <i>"
thickness = 2.0
modulus = { mean = 1000, cv = 0.3, uniform = true }
poisson_ratio = 0.0
[[layers]]
name = "sand"
thickness = 1.0
modulus = 1e7
poisson_ratio = 0.0
[[footings]]
centre = 0.5
width = 1.0
load = { mean = 10, cv = 0.2 }
[[limits]]
output = "settlement"
above = 0.07
target_index = 3.0
[accuracy]
samples = 200
refinements = 1
"""


def written(tmp_path, text, name="case.toml"):
    (tmp_path / name).write_text(text, encoding="utf-8")
    return tmp_path / name


def summary_of(path, *flags):
    assert main(["run", str(path), "--out", str(path.parent / "out"), *flags]) == 0
    return json.loads((path.parent / "out" / "summary.json").read_text())


def at_medians(path):
    problem, outputs = Study(read_case(path))(0)
    return sfem.evaluate(problem, outputs)


def test_a_column_from_its_case_to_its_files(tmp_path, capsys):
    summary = summary_of(written(tmp_path, COLUMN))
    (limit,), variances = summary["limits"], np.log([1.09, 1.04])
    exact = np.log(0.07 / (0.02 * (1.09 / 1.04) ** 0.5)) / variances.sum() ** 0.5
    assert limit["index"]["low"] < exact < limit["index"]["high"] < limit["index"]["low"] + 0.4
    assert limit["probability"]["value"] == pytest.approx(special.ndtr(-limit["index"]["value"]))
    assert (limit["verdict"], limit["covers_mesh"], summary["warnings"]) == ("met", True, [])
    assert summary["shares"]["load"] == pytest.approx(variances[1] / variances.sum(), abs=1e-3)
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    order = ["Error budget", "Inputs", "The design point", "What matters most"]
    assert re.findall("<h2>(.*?)</h2>", page)[:4] == order
    assert "mean 1,000 kPa, cv 30 %" in page and "mean 10 kN/m" in page and "above 0.07 m" in page
    assert "<b>" not in page and "<i>" not in page and "Größe" in page and "⟨" not in page
    with (tmp_path / "out" / "samples.csv").open() as file:
        assert len(list(csv.reader(file))) == 201
    assert (tmp_path / "out" / "displacement.vtu").exists() and not capsys.readouterr().err

    kept = {x: x.stat().st_mtime_ns for x in (tmp_path / "out").rglob("samples*.sfem")}
    stricter = summary_of(written(tmp_path, COLUMN.replace("index = 3.0", "index = 3.8")))
    assert stricter["limits"][0]["verdict"] == "not met"
    assert stricter["limits"][0]["index"] == limit["index"]
    assert kept and kept == {x: x.stat().st_mtime_ns for x in kept}


def test_ranks_and_a_stop_change_nothing(tmp_path):
    text = COLUMN.replace("samples = 200", "samples = 20000").replace("0.07", "0.04")
    path = written(tmp_path, text.replace("refinements = 1", "refinements = 0"))
    command = ["-m", "sfem_fenicsx.cases", "run", str(path), "--out", str(tmp_path / "two")]
    with subprocess.Popen([sys.executable, *command], stderr=subprocess.DEVNULL) as job:
        while job.poll() is None and not list(tmp_path.rglob("*.sfem")):
            time.sleep(0.01)
        job.send_signal(signal.SIGTERM)
    assert job.returncode and not (tmp_path / "two" / "report.html").exists()
    assert run(None, *command, "--ranks", 2).stdout.count("Solving 20,000 samples") == 1
    shared = json.loads((tmp_path / "two" / "summary.json").read_text())
    assert shared == summary_of(path) and not shared["limits"][0]["covers_mesh"]


def test_a_mistake_is_told_once_under_mpi(tmp_path):
    path = written(tmp_path, COLUMN.replace('"settlement"\nabove', '"setlement"\nabove'))
    done = run(2, "-m", "sfem_fenicsx.cases", "run", path, check=False)
    assert done.returncode == 2 and done.stderr.count("Did you mean 'settlement'") == 1
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize("kind", kinds.KINDS)
def test_a_new_case_is_valid_and_is_drawn(kind, tmp_path, capsys):
    path = str(tmp_path / "new.toml")
    assert [main(["new", kind, path]), main(["check", path])] == [0, 0]
    assert (tmp_path / "new-ground.png").stat().st_size > 10_000
    printed = capsys.readouterr()
    assert not printed.err and "lognormal" in printed.out and "⟦" not in printed.out
    assert main(["new", kind, path]) == 2 and "has not been changed" in capsys.readouterr().err


@pytest.mark.long
@pytest.mark.parametrize("kind", kinds.KINDS)
def test_a_new_case_runs_without_a_warning(kind, tmp_path):
    summary = summary_of(shutil.copy(TEMPLATES / f"{kind}.toml", tmp_path / "case.toml"))
    assert summary["warnings"] == [] and summary["limits"][0]["covers_mesh"]


@pytest.mark.long
def test_a_slope_is_the_librarys(tmp_path):
    ground = soil.Slope(height=8, run=14, behind=12, front=10, below=4, cell_size=3.0, endless=True)
    model = soil.Stability(
        ground,
        cohesion=8 / 1.09**0.5,
        friction_angle=24 / 1.01**0.5,
        unit_weight=19.0,
        surcharge={(3.0, 12.0): 10.0},
        water_table=[(0, -4), (26, -8), (36, -8)],
    )
    found = at_medians(TEMPLATES / "slope.toml")
    for name, value in sfem.evaluate(model.problem, model.outputs).items():
        assert found[name] == pytest.approx(value, rel=1e-6)


def test_a_consolidation_is_terzaghis_in_years(tmp_path):
    text = (TEMPLATES / "consolidation.toml").read_text(encoding="utf-8")
    found = at_medians(written(tmp_path, text.replace("ramp = 0.25", "ramp = 0")))
    M, k = 2000 / 1.09**0.5 * 0.7 / (1.3 * 0.4), 1e-9 / 1.49**0.5 * 365.25 * 86400
    assert found["final settlement"] == pytest.approx(60 * 6 / M)
    assert found["time to 90 %"] == pytest.approx(0.848 * 3**2 * 9.81 / (k * M), rel=0.005)
    left = 8 / np.pi**2 * np.exp(-(np.pi**2) / 4 * k * M / 9.81 / 3**2)
    assert found["remaining settlement after 1 year"] == pytest.approx(left * 60 * 6 / M, rel=0.02)


BLANKET = """format = 1
kind = "seepage"
ground = { width = 12.0, cell_size = 4.0 }
layers = [
  { name = "clay", thickness = 1, conductivity = CLAY },
  { name = "sand", thickness = 10, conductivity = { mean = 1e-4, cv = 2, uniform = true } },
]
water = { upstream_head = 4.0 }
"""


@pytest.mark.parametrize(("clay", "sand"), [(1e-7, 1e-4), (1e-7, 1e-2), (1e-10, 1e-3)])
def test_the_ground_under_a_blanket_is_endless_in_the_tails_too(clay, sand, tmp_path):
    problem, outputs = Study(read_case(written(tmp_path, BLANKET.replace("CLAY", str(clay)))))(0)
    found = sfem.evaluate(problem, outputs, at={"conductivity of sand": sand})
    leakage = (sand * 10 / clay) ** 0.5
    assert found["flow"] == pytest.approx(sand * 10 * 4 / (12 + 2 * leakage), rel=0.02)


def test_a_gradient_counts_from_its_layers_top(tmp_path):
    rising = "modulus = { mean = 1000, cv = 1e-6, gradient = 1000, scale_of_fluctuation = 5 }"
    text = COLUMN.replace("modulus = 1e7", rising).replace("cell_size = 1.0", "cell_size = 0.1")
    exact = 10 / 1.04**0.5 * (2 * 1.09**0.5 + np.log(2)) / 1000
    assert at_medians(written(tmp_path, text))["settlement"] == pytest.approx(exact, rel=2e-4)


def test_soundings_are_cut_to_their_layer_and_converted(tmp_path, capsys):
    depths = np.arange(0.05, 3, 0.05)
    rho = sfem.Exponential(scale_of_fluctuation=0.5)(depths[:, None, None], depths[:, None])
    qc = np.exp(0.1 * np.linalg.cholesky(rho) @ np.random.default_rng(1).normal(size=len(depths)))
    rows = "\r\n".join(
        f"{z:.2f};{q * (1 if z < 2 else 50):.3f}" for z, q in zip(depths, qc, strict=True)
    )
    (tmp_path / "site").mkdir()
    (tmp_path / "site" / "cpt.csv").write_text("Depth [m];qc [MPa]\r\n" + rows.replace(".", ","))
    fitted = (
        "modulus = { soundings = [{ file = 'site\\cpt.csv', x = 0.5, from_depth = 0.12 }], "
        "factor = 2000, "
        "transformation_error = 0.2, horizontal_scale = 30, vertical_scale = 0.5 }"
    )
    text = re.sub("modulus = {.*", lambda _: fitted, COLUMN).replace("size = 1.0", "size = 0.25")
    summary = summary_of(
        written(tmp_path, text.replace("0.07", "0.012").replace("= 200\n", "= 3000\n"))
    )
    settlement = summary["outputs"]["settlement"]["first_mesh"]["quantiles"]["50 %"]
    exact = 10 / 1.04**0.5 * 2 * np.mean(1 / (2000 * qc[depths < 2]))
    assert settlement["value"] == pytest.approx(exact, rel=3.5 * 1.25 * 0.29 / 3000**0.5)
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "<h2>The fit</h2>" in page and "conditioned on 37 readings" in page


def test_a_gmsh_mesh_with_named_layers(tmp_path):
    shutil.copy(ROOT / "tests" / "soil" / "weir.msh", tmp_path)
    names = {"inlet": "upstream", "outlet": "downstream", "structure": "weir", "wall": "sheet pile"}
    text = """format = 1\nkind = "seepage"\nwater = { upstream_head = { mean = 5, std = 1, distribution = "normal" } }
    layers = [{ name = "a", region = "sand", conductivity = 1e-4, anisotropy = 3 }, { name = "b", region = "silt", conductivity = 1e-6 }]
    [ground]\nmesh = "weir.msh"\n[ground.boundaries]\n"""  # noqa: E501
    path = written(tmp_path, text + "".join(f'{key} = "{x}"\n' for key, x in names.items()))
    ground = soil.Ground(tmp_path / "weir.msh", boundaries=names)
    k = [
        sfem.layered((ground.region("sand"), x), (ground.region("silt"), 1e-6), mesh=ground.mesh)
        for x in (3e-4, 1e-4)
    ]
    model = soil.Seepage(ground, conductivity=k, upstream_head=5.0, degree=2)
    flow = sfem.evaluate(model.problem, model.outputs)["flow"]
    assert at_medians(path)["flow"] == pytest.approx(flow, rel=1e-9)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_from_windows(encoding, tmp_path):
    (tmp_path / "w.toml").write_bytes(COLUMN.replace("\n", "\r\n").encode(encoding))
    assert read_case(tmp_path / "w.toml").case == read_case(written(tmp_path, COLUMN)).case


@pytest.mark.parametrize(
    ("kind", "old", "new", "status", "message"),
    [
        ("slope", "below = 1.0", "above = 1.0", 2, "Give below"),
        ("slope", "[[0, -4], [26, -8], [36, -8]]", "-20", 0, "so the soil is dry"),
        ("settlement", "above = 0.04", "below = 0.04", 2, "give above"),
        ("consolidation", "mean = 2000", "mean = 2.5e6", 0, "in MPa or in Pa"),
        ("settlement", "mean = 15000", "mean = 15", 0, "in MPa or in Pa"),
        ("seepage", "downstream_head = 0.0", "downstream_head = 8.0", 2, "Swap them"),
        ("slope", "[[0, -4], [26, -8], [36, -8]]", RANDOM_TABLE, 2, "ponded"),
        ("consolidation", "# shape", "shape", 2, "place at which to read"),
        ("consolidation", "ramp = 0.25", "ramp = [[1, 50], [2, 100]]", 2, "0.5 for 50 %"),
    ],
)
def test_a_misread_intent_is_refused_or_warned_of(
    kind, old, new, status, message, tmp_path, capsys
):
    text = (TEMPLATES / f"{kind}.toml").read_text(encoding="utf-8")
    assert main(["check", str(written(tmp_path, text.replace(old, new)))]) == status
    assert message in capsys.readouterr().err


def test_a_time_after_a_preload_is_warned_of(tmp_path, capsys):
    text = (TEMPLATES / "consolidation.toml").read_text(encoding="utf-8")
    text = text.replace('"remaining settlement"\nat = 1.0', '"time to 90 %"')
    for peak in (1, 1.5):
        staged = text.replace("ramp = 0.25", f"ramp = [[0, 0], [1, {peak}], [2, 1]]")
        assert main(["check", str(written(tmp_path, staged))]) == 0
        assert ("against the preload" in capsys.readouterr().err) == (peak > 1)


def test_each_remedy_of_a_case_has_its_code_in_the_library():
    files = [x for x in (ROOT / "sfem_fenicsx").rglob("*.py") if "cases" not in x.parts]
    text = "".join(x.read_text(encoding="utf-8") for x in files)
    codes = set(re.findall(r'(?:\bcode=|remedy_for\(\s*)"([\w ]+)"', text))
    assert codes - {"encoding"} == set(remedies.REMEDIES)


def test_a_remedy_names_keys_that_a_case_has(tmp_path, capsys):
    text = (TEMPLATES / "bearing.toml").read_text(encoding="utf-8").partition("[accuracy]")[0]
    text += "[accuracy]\nrefinements = 0\nmax_cells = 100"
    assert main(["check", str(written(tmp_path, text))]) == 0
    assert "raise accuracy.max_cells" in capsys.readouterr().err

    rows = (f"{1 + k / 20:.3f}\t{1.5 + np.sin(k) / 4:.3f}".replace(".", ",") for k in range(20))
    (tmp_path / "t.txt").write_text("depth\tqc\n" + "\n".join(rows))
    rest = "factor = 2000, transformation_error = 0.2, horizontal_scale = 30, vertical_scale = 0.5"
    for key, status in (("", 2), (", decimal = ','", 0)):
        fitted = f"modulus = {{ soundings = [{{ file = 't.txt', x = 0.5{key} }}], {rest} }}"
        path = written(tmp_path, re.sub("modulus = {.*", fitted, COLUMN))
        assert main(["check", str(path)]) == status
        assert ("Say which with decimal" in capsys.readouterr().err) == bool(status)


def test_a_case_that_is_no_text_or_has_an_endless_key_is_refused(tmp_path):
    long = "a." * 20_000 + "b = 1"
    for data, message in (
        (bytes(range(128, 256)), "Save it as UTF-8"),
        (long.encode(), "many parts"),
    ):
        (tmp_path / "w.toml").write_bytes(data)
        with pytest.raises(ValueError, match=message):
            read_case(tmp_path / "w.toml")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("thickness = 1.0", "thicknes = 1.0", r"layers\[2\].thicknes: .*mean 'thickness'"),
        ("cv = 0.3", "cov = 0.3", r"layers\[1\].modulus.cov: .*mean 'cv'"),
        ("cv = 0.3", "cv = 30", r"modulus.cv: .*give 0.3"),
        (", uniform = true", "", r"layers\[1\].scale_of_fluctuation: It is missing"),
        ("1e7", '"1e7"', r"layers\[2\].modulus: It must be a number"),
        ("1e7", "\"__import__('os').abort()\"", "must be a number"),
        ("1e7", "nan", "finite"),
        ("1e7", "-5", r"layers\[2\].modulus: It must be positive"),
        ("1e7", "40 MPa", "line 15: .*without its unit"),
        ("width = 1.0\ncell", "width = 1,5\ncell", "line 5: .*decimal point"),
        ("poisson_ratio = 0.0", "poisson_ratio = 0.5", "poisson_ratio: .*below 0.5"),
        ('kind = "settlement"', 'kind = "Settlment"', "kind: .*mean 'settlement'"),
        ("format = 1", "format = 2", "format: .*Upgrade"),
        ("format = 1", "", "format: It is missing"),
        ("[[footings]]", "[footings]", r"footings: .*\[\[footings\]\]"),
        ("[accuracy]", "[acuracy]", "acuracy: .*mean 'accuracy'"),
        ("samples = 200", "samples = 200\ntitle = 'x'", "accuracy.title: .*above the first"),
        ("samples = 200", "samples = 10_000_000_000", "accuracy.samples: .*10000000"),
        ("centre = 0.5", "centre = 5.0", "ground: The footing .* must lie on the ground"),
        ("cell_size = 1.0", "cell_size = 1e-9", "ground.cell_size: .*0.001"),
        ("cell_size = 1.0", "cell_size = 0.002", "ground.cell_size: .*Raise it"),
        ("format = 1", "format = true", "format: .*whole number"),
        ("[ground]", "[ground]\nends = ['back']", "ground.ends: A section has no back"),
        ("above = 0.07", "above = 0.07\nbelow = 1", r"limits\[1\].below: Give exactly one"),
        ("above = 0.07", "above = 0.07\nat = 3", r"limits\[1\].at: .*has no time"),
        ("above = 0.07", "above = 70", r"limits\[1\].above: .*in mm"),
        ('name = "sand"', 'name = "=clay <i>"', r"layers\[2\].name: Another"),
        ("width = 1.0\ncell_size = 1.0", "mesh = 'case.msh'", r"layers\[1\].thickness: .*region"),
    ],
)
def test_a_mistake_names_its_file_and_its_key(old, new, message, tmp_path, capsys):
    path = written(tmp_path, COLUMN.replace(old, new))
    assert main(["check", str(path)]) == 2
    printed = capsys.readouterr()
    assert re.match(re.escape(f"{path}: ") + ".*" + message, printed.err) and not printed.out


@pytest.mark.parametrize(
    ("kind", "old", "new", "message"),
    [
        ("slope", "cell_size = 3.0", "cell_size = 1e-300", "ground.cell_size: .*too small"),
        ("slope", "cell_size = 3.0", "cell_size = 1e300", "ground.cell_size: .*too large"),
        ("slope", "cell_size = 3.0", "cell_size = 0.01", "ground.cell_size: .*Raise it"),
        ("slope", "behind = 12.0", "behind = 9e4", "ground.*"),
        ("slope", "[36, -8]]  # its", "[36e9, -8]]  # its", "water.table: .*too large"),
        ("slope", "pressure = 10.0", "pressure = -10.0", r"surcharges\[1\].pressure: .*no sign"),
        ("seepage", "cell_size = 2.5", "cell_size = 0.003", "ground.cell_size: .*Raise it"),
        ("seepage", "mean = 4.0", "mean = 4e6", "water.upstream_head: .*too large"),
        ("seepage", "walls = [[12.0, 4.0]]", "", "ground.exit_length: It is missing"),
        ("settlement", "thickness = 4.0", "thickness = 1e-12", r"layers\[2\].thickness"),
        ("settlement", "horizontal = 20.0", "horizontal = 1e-300", ".*horizontal: .*too small"),
        ("settlement", "probability = 0.2", "probability = 1e-9", "accuracy.probability"),
        ("settlement", "mean = 300", "mean = 3e11", r"footings\[1\].load: .*too large"),
        ("consolidation", "pressure = 60.0", "pressure = -60.0", "fill.pressure: .*no sign"),
    ],
)
def test_an_absurd_number_is_refused_by_its_key(kind, old, new, message, tmp_path, capsys):
    text = (TEMPLATES / f"{kind}.toml").read_text(encoding="utf-8")
    assert old in text and main(["check", str(written(tmp_path, text.replace(old, new)))]) == 2
    assert re.search(f"toml: {message}", capsys.readouterr().err)


def ground_of(text, tmp_path):
    return Study(read_case(written(tmp_path, text)))._ground


@pytest.mark.parametrize(
    ("kind", "old", "new", "goes_on"),
    [
        ("settlement", "", "", [True, True]),
        ("settlement", "centre = 12.0", "centre = 1.0", [False, True]),
        ("settlement", '# ends = ["left"]', 'ends = ["right"]', [True, False]),
        ("settlement", "# axisymmetric", "axisymmetric", [False, True]),
        ("consolidation", "", "", [False, False]),
        ("consolidation", "# shape", "shape", [False, True]),
        ("bearing", "", "", [True, True]),
        ("slope", "x = [3.0, 12.0]", "", [True, True]),
        ("slope", "x = [3.0, 12.0]", "x = [12.0, 0.0]", [False, True]),
    ],
)
def test_the_ground_goes_on_beyond_any_side_that_no_load_touches(kind, old, new, goes_on, tmp_path):
    text = (TEMPLATES / f"{kind}.toml").read_text(encoding="utf-8")
    ground = ground_of(text.replace(old, new), tmp_path)
    assert (ground.bounds() != ground.extent)[:, 0].tolist() == goes_on


def test_a_slide_with_no_end_is_refused(tmp_path, capsys):
    text = """format = 1\nkind = "slope"\nseismic = 0.25\naccuracy = { gap = 0.1 }
    layers = [{ name = "a", thickness = 20, cohesion = 30, unit_weight = { mean = 19, cv = 0.1, uniform = true } }]
    [ground]\nheight = 3\nrun = 9\nbehind = 10\nfront = 10\ncell_size = 5\n"""  # noqa: E501
    assert main(["check", str(written(tmp_path, text))]) == 2
    assert re.search("The slide has no end.*ground.ends", capsys.readouterr().err)
    assert main(["check", str(written(tmp_path, text + 'ends = ["left", "right"]'))]) == 0
    assert not capsys.readouterr().err


LAMINATED = """format = 1
kind = "consolidation"
time_unit = "years"
drained = ["top", "base"]
ground = { width = 2.0 }
fill = { pressure = 60.0 }
limits = [{ output = "time to 90 %", above = 4.0 }]
accuracy = { samples = 128 }
[[layers]]
name = "clay"
thickness = 12.0
modulus = 3000
poisson_ratio = 0.3
conductivity = { mean = 1e-9, cv = 1.0 }
scale_of_fluctuation = { horizontal = 100.0, vertical = 0.2 }
"""


def test_a_mesh_resolves_the_vertical_scale_of_fluctuation(tmp_path):
    heights = np.unique(ground_of(LAMINATED, tmp_path).mesh.geometry.x[:, 1].round(9))
    assert np.diff(heights).max() < 0.101


@pytest.mark.long
def test_laminated_clay_drains_as_slowly_as_its_harmonic_mean_says(tmp_path):
    """The mean time is 4.68 years, from 300 samples on 1,200 finite volumes."""
    mean = summary_of(written(tmp_path, LAMINATED))["outputs"]["time to 90 %"]["fine_mesh"]["mean"]
    assert mean["low"] < 4.68 - 0.04 < mean["high"]  # less that figure's standard error


@pytest.mark.long
def test_a_thin_clay_under_an_embankment_is_terzaghis_layer(tmp_path):
    """The history has another span on each mesh, and the study stays the same."""
    text = """format = 1\nkind = "consolidation"\ntime_unit = "years"\ndrained = ["top", "base"]
    ground = { width = 45.0 }
    fill = { pressure = 60.0, shape = [[36, 0], [30, 1]] }
    footings = [{ centre = 1.5, width = 3.0, load = 0, rigid = false }]
    accuracy = { samples = 32, probability = 0.5, mean = 0.2 }
    layers = [
      { name = "clay", thickness = 3, modulus = { mean = 600, cv = 0.01, uniform = true }, poisson_ratio = 0.3, conductivity = 3e-10 },
      { name = "rock", thickness = 22, modulus = 6e6, poisson_ratio = 0.3, conductivity = 1e-5 },
    ]"""  # noqa: E501
    time = summary_of(written(tmp_path, text))["outputs"]["time to 50 %"]
    exact = 0.1967 * 1.5**2 * 9.81 / (600 * 0.7 / 0.52 * 3e-10 * 365.25 * 86400)
    for mesh in ("first_mesh", "fine_mesh"):
        assert time[mesh]["mean"]["value"] == pytest.approx(exact, rel=0.03)


@given(st.sampled_from(sorted(kinds.KINDS)), st.data())
def test_any_value_in_any_place_is_taken_or_is_a_mistake(tmp_path_factory, kind, data):
    lines = (TEMPLATES / f"{kind}.toml").read_text(encoding="utf-8").splitlines()
    at = data.draw(st.sampled_from([k for k, x in enumerate(lines) if re.match(r"\w+ =", x)]))
    values = [
        "-1",
        "0",
        "1e300",
        "true",
        '"x"',
        "[]",
        "[[1, 2], [3]]",
        "{}",
        "{ mean = 1 }",
        "2026-01-01",
    ]
    key = lines[at].split()[0]
    lines[at] = f"{key} = {data.draw(st.sampled_from(values))}"
    text = "\n".join(lines)
    try:
        case = read_case(written(tmp_path_factory.mktemp("any"), text)).case
    except CaseError as error:
        assert key in str(error)
    else:
        assert case.kind == tomllib.loads(text)["kind"]


def test_soft_soil_shows_each_input_under_its_own_name(tmp_path, capsys):
    assert main(["check", str(TEMPLATES / "soft_soil.toml"), "--out", str(tmp_path)]) == 0
    said = capsys.readouterr().out
    assert all(x in said for x in ("void ratio: 1.8", "anisotropy: 1.5", "unit weight: 15.5 kN"))


def test_a_check_forecasts_the_run_and_grows_with_the_samples(tmp_path, capsys):
    said = []
    for samples in ("200", "10000000"):
        assert main(["check", str(written(tmp_path, COLUMN.replace("200", samples)))]) == 0
        said.append(capsys.readouterr().out.splitlines()[-1])
    assert all(
        re.fullmatch(r"A run on \d+ cores? takes roughly .* GB of memory\.", x) for x in said
    )
    assert re.search(r"roughly \d+ s", said[0]) and not re.search(r"roughly \d+ s", said[1])


@pytest.mark.parametrize(
    ("samples", "memory", "expected"), [(200, 64e9, 6), (16, 64e9, 2), (200, 7e9, 3)]
)
def test_each_core_with_work_and_memory_gets_a_rank(
    samples, memory, expected, tmp_path, monkeypatch
):
    monkeypatch.setattr("joblib.cpu_count", lambda **_: 6)
    monkeypatch.setattr(ranks, "memory_per_rank", lambda: memory)
    file = read_case(written(tmp_path, COLUMN.replace("samples = 200", f"samples = {samples}")))
    assert ranks.usual_ranks(file) == expected
    monkeypatch.setenv("PMI_RANK", "0")
    assert ranks.usual_ranks(file) == 1
