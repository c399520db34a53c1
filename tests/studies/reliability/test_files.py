import dataclasses
import re

import numpy as np
import pytest

import sfem_fenicsx as sfem

from limit_states import CASES, study_of
from support import SELF, WORLD, box, by_position, dg0, flow, on_ranks, soil_field


def study(comm=SELF):
    s = flow(k=soil_field(dg0(box((6, 5), comm=comm)), name="<k> $1"))
    factor = sfem.RandomVariable(s.msh, sfem.LogNormal(mean=1, cv=0.1), name="factor")
    return s.problem, sfem.Derived(lambda q, f: q * f, [s.rate, factor])


def same(loaded, saved, *skipped):
    for name in (f.name for f in dataclasses.fields(saved) if not f.name.startswith("_")):
        if name not in skipped:
            np.testing.assert_equal(getattr(loaded, name), getattr(saved, name))
    assert repr(loaded) == repr(saved)


def save_form(path):
    found = sfem.first_order_reliability(*study(WORLD), above=1.8, check=False)
    found.save(path)
    found.write_report(f"{path}.html")


@pytest.mark.long
def test_form_opens_again_from_any_number_of_ranks(tmp_path):
    found = sfem.first_order_reliability(*study(), above=1.8)
    found.save(tmp_path / "one.sfem")
    on_ranks(2, save_form, tmp_path / "two.sfem")
    same(sfem.load_result(tmp_path / "one.sfem"), found, "design_point")
    for name in ("one.sfem", "two.sfem"):
        loaded = sfem.load_result(tmp_path / name)
        field, factor = loaded.design_point.values()
        assert by_position(field) == pytest.approx(by_position(found.design_point["<k> $1"]))
        assert factor == pytest.approx(found.design_point["factor"])
    assert sfem.load_result(tmp_path / "one.sfem").corrected.interval == found.corrected.interval
    loaded.write_report(tmp_path / "loaded.html")
    for name in ("two.sfem.html", "loaded.html"):
        page = (tmp_path / name).read_text()
        assert f"{found.index:.3f}" in page and "above 1.8" in page and page.count("<img") == 1
        assert "&lt;k&gt; $1" in page and "<k>" not in page


def test_a_rare_event_opens_again_and_its_report_has_the_warning(tmp_path):
    arguments, keywords = study_of(*CASES["RP22"][1:])
    with pytest.warns(UserWarning, match="rests on about"):
        found = sfem.importance_sampling(*arguments, **keywords, samples=30, seed=1)
    found.save(tmp_path / "event.sfem")
    loaded = sfem.load_result(tmp_path / "event.sfem")
    same(loaded, found)
    assert loaded.index.interval == found.index.interval
    with pytest.raises(ValueError, match="no problem to solve"):
        loaded.replay()
    loaded.write_report(tmp_path / "event.html", title="A & B", output="<g>", units={"<g>": "kN"})
    page = (tmp_path / "event.html").read_text()
    assert re.search(r"&lt;g&gt; (above|below) \S+ kN", page) and "the output" not in page
    assert str(found.probability) in page and "rests on about" in page and "A &amp; B" in page
    (tmp_path / "cut.sfem").write_bytes((tmp_path / "event.sfem").read_bytes()[:-40])
    with pytest.raises(ValueError, match="damaged"):
        sfem.load_result(tmp_path / "cut.sfem")
