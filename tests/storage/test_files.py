import csv
import json
import zipfile
from html.parser import HTMLParser
from xml.etree import ElementTree

import basix.ufl
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem
from matplotlib.figure import Figure

import sfem_fenicsx as sfem

from support import (
    SELF,
    WORLD,
    box,
    by_position,
    dg0,
    flow,
    interval,
    normal_study,
    on_ranks,
    shaken,
    soil_field,
)

NASTY = ["<script>alert(1)</script>", "=1+1", "../x", "$\\frac$", "a;=2", "../X"]


def study(comm=SELF):
    s = flow(shaken(box((4, 3), shape="triangle", comm=comm)), degree=2)
    points = fem.functionspace(s.msh, basix.ufl.quadrature_element("triangle", degree=2))
    s.outputs |= {"k": s.k, "flux": -s.k * ufl.grad(s.h), "points": sfem.Interpolated(s.h, points)}
    return s, sfem.monte_carlo(s.problem, s.outputs, samples=20, seed=(1, 2))


def write_all(folder):
    _, result = study(WORLD)
    result.save(folder / "shared.sfem")
    result.write_fields(folder)
    result.write_report(folder / "report.html")
    loaded = sfem.load_result(folder / "shared.sfem", mesh=result["k"].mean.function_space.mesh)
    return np.array_equal(loaded["head"].std.x.array, result["head"].std.x.array)


def test_a_result_loads_whole(tmp_path):
    s, result = study()
    result.save(tmp_path / "a.sfem")
    assert all(on_ranks(2, write_all, tmp_path))
    for name, msh in (("a", None), ("a", s.msh), ("shared", None), ("shared", s.msh)):
        loaded = sfem.load_result(tmp_path / f"{name}.sfem", mesh=msh)
        assert loaded["flow"].samples == pytest.approx(result["flow"].samples, rel=1e-12)
        for output in ("head", "k", "points"):
            assert by_position(loaded[output].std) == pytest.approx(
                by_position(result[output].std), abs=1e-12
            )
        assert loaded["flux"].mean.ufl_shape == (2,)
    loaded = sfem.load_result(tmp_path / "a.sfem")
    assert str(loaded) == str(result) and loaded.provenance == result.provenance
    assert loaded.provenance["seed"] == [1, 2] and "Cholesky" in loaded.provenance["inputs"]["k"]
    assert loaded.provenance["versions"]["dolfinx"].startswith("0.11")
    pieces = ElementTree.parse(tmp_path / "k.pvtu").findall(".//Piece")
    means = np.concatenate(
        [meshio.read(tmp_path / p.get("Source")).cell_data["mean"][0] for p in pieces]
    )
    assert np.sort(means) == pytest.approx(np.sort(result["k"].mean.x.array))
    with pytest.raises(ValueError, match="another mesh"):
        sfem.load_result(tmp_path / "a.sfem", mesh=box((4, 3), shape="triangle"))
    with pytest.raises(ValueError, match="checkpoint="):
        loaded.replay(0)
    again = sfem.monte_carlo(
        s.problem, s.outputs, samples=20, seed=(1, 2), checkpoint=tmp_path / "shared.sfem"
    )
    assert again.replay(3)["flow"] == pytest.approx(result["flow"].samples[3])


def test_the_file_has_a_version_and_no_pickle(tmp_path):
    study()[1].save(path := tmp_path / "a.sfem")
    with np.load(path, allow_pickle=False) as arrays:
        assert all(arrays[name].dtype.kind in "bif" for name in arrays if name != "header.json")
        header = json.loads(arrays["header.json"])
    assert header["format_version"] == 2
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("header.json", json.dumps(header | {"format_version": 3}))
    with pytest.raises(ValueError, match=r"version 3.*Upgrade"):
        sfem.load_result(path)


def test_paraviews_files_read_back(tmp_path):
    s, result = study()
    files = {name: meshio.read(path) for name, path in result.write_fields(tmp_path).items()}
    head = files["head"]
    order = np.lexsort(head.points[:, :2].round(9).T)
    assert head.point_data["std"][order] == pytest.approx(
        by_position(result["head"].std)[:, 0], abs=1e-12
    )
    assert files["k"].cell_data["kurtosis"][0] == pytest.approx(result["k"].kurtosis.x.array)
    assert files["flux"].point_data["mean"].shape[1] == 3
    means = result["head"].mean * ufl.TestFunction(dg0(s.msh)) / ufl.CellVolume(s.msh) * ufl.dx
    assert files["points"].cell_data["mean"][0] == pytest.approx(
        fem.assemble_vector(fem.form(means)).array
    )


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_names_stay_text_and_files_stay_in_their_folder(tmp_path):
    s = flow(k=soil_field(dg0(box((3, 3))), name=NASTY[0]))
    scalars = sfem.monte_carlo(s.problem, dict.fromkeys(NASTY, s.rate), samples=5, seed=1)
    fields = sfem.monte_carlo(s.problem, dict.fromkeys(NASTY, s.h), samples=5, seed=1)
    scalars.write_csv(tmp_path / "a.csv")
    with (tmp_path / "a.csv").open(encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    assert header[2] == "'=1+1" and header[5] == "a;'=2"
    assert np.array_equal(np.array(rows, dtype=float)[:, 1], scalars[NASTY[0]].samples)
    assert len(set(fields.write_fields(tmp_path / "deep" / "out").values())) == len(NASTY)
    assert {path.parent.name for path in tmp_path.rglob("*.vtu")} == {"out"}
    scalars.write_report(tmp_path / "a.html", title=NASTY[0])
    for text in ((tmp_path / "a.html").read_text(), scalars._repr_html_(), fields._repr_html_()):
        page = Page(text)
        assert "script" not in page.tags and all(name in page.text for name in NASTY)


@pytest.mark.parametrize("msh", [interval(6), box((4, 3)), box((2, 2, 2), shape="tetrahedron")])
def test_the_report_is_complete_and_self_contained(tmp_path, msh):
    s = flow(k=soil_field(dg0(msh), length=1.0, method=sfem.KarhunenLoeve(modes=3)))
    result = sfem.monte_carlo(s.problem, s.outputs, samples=30, seed=1)
    before = s.k.x.array.copy()
    result.write_report(tmp_path / "a.html", above={"flow": [1.0, 9.0]})
    page = Page((tmp_path / "a.html").read_text())
    worst = np.abs(result["flow"].samples - np.median(result["flow"].samples)).argmax()
    for part in (
        "flow above 9",
        "variance is captured",
        "mesh check",
        f"Sample {worst},",
        "Every sample was solved",
        "dolfinx 0.11",
        "largest std",
    ):
        assert part in page.text
    assert len(page.sources) == 3 and all(
        source.startswith("data:image/png") for source in page.sources
    )
    assert np.array_equal(s.k.x.array, before)


def test_statistics_of_a_scalar():
    _, problem, outputs = normal_study(mean=3.0)
    result = sfem.monte_carlo(problem, outputs, samples=1000, seed=1)
    x = result["x"]
    assert (x.mean, x.std) == pytest.approx((x.samples.mean(), x.samples.std(ddof=1)))
    assert x.standard_error == pytest.approx(x.std / 1000**0.5)
    assert x.quantile(0.3).value == pytest.approx(np.quantile(x.samples, 0.3))
    assert x.probability(below=2.0).value == np.mean(x.samples < 2)
    never = x.probability(above=99.0)
    assert never == 0 and never.interval == pytest.approx((0, 1 - 0.025 ** (1 / 1000)))
    assert f"{x.mean:.4g} ± {x.standard_error:.2g}" in str(result)
    for call, message in (
        (lambda: x.quantile(95), "0.95"),
        (x.probability, "neither"),
        (lambda: result["y"], "outputs are"),
    ):
        with pytest.raises((ValueError, KeyError), match=message):
            call()


def test_plots_take_and_return_axes():
    s = flow(k=soil_field(dg0(box((4, 3))), method=sfem.KarhunenLoeve(modes=5)))
    x = sfem.monte_carlo(s.problem, s.outputs, samples=200, seed=1)["flow"]
    cases = [
        (sfem.plot_field, s.k.modes[1]),
        (sfem.plot_spectrum, s.k),
        (sfem.plot_exceedance, x),
        (sfem.plot_convergence, x),
        (sfem.plot_histogram, x),
    ]
    axes = Figure().subplots(len(cases))
    assert [draw(what, ax=ax) for (draw, what), ax in zip(cases, axes, strict=True)] == list(axes)
    assert np.array(axes[0].collections[0].get_array()) == pytest.approx(s.k.modes[1].x.array)
    assert axes[1].lines[0].get_ydata() == pytest.approx(s.k.eigenvalues)
    levels, shares = axes[2].lines[0].get_data()
    assert shares == pytest.approx([np.mean(x.samples >= level) for level in levels])
    assert axes[3].lines[0].get_ydata()[-1] == pytest.approx(x.mean)
