"""The manual is whole: its reference, navigation, pictures, bibliography and examples."""

import doctest
import importlib
import re

import pytest
from scipy import stats

import sfem_fenicsx as sfem

from support import ROOT

DOCS = ROOT / "docs"


def read(path):
    return path.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "module",
    [
        ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for path in sorted(ROOT.glob("sfem_fenicsx/**/*.py"))
        if ">>> " in read(path)
    ],
)
def test_the_examples_in_docstrings(module):
    """Each starts with no names, as it would where a user pastes it."""
    failed, tried = doctest.testmod(importlib.import_module(module), globs={}, verbose=False)
    assert tried and not failed


def test_the_reference_lists_every_public_name_once():
    listed = re.findall(r"^\| `([\w.]+)` \| \w", read(DOCS / "api.md"), re.M)
    modules = {"sfem": sfem, "soil": sfem.soil, "approximations": sfem.approximations}
    public = [f"{prefix}.{name}" for prefix, x in modules.items() for name in x.__all__]
    public = set(public) - {f"sfem.{prefix}" for prefix in modules}
    assert sorted(listed) == sorted(public)


def test_every_page_is_in_the_navigation():
    listed = ["contents.md", *re.findall(r"\]\(([\w-]+\.md)\)", read(DOCS / "contents.md"))]
    assert sorted(listed) == sorted(page.name for page in DOCS.glob("*.md"))


def test_every_picture_is_shown_and_small():
    text = "".join(map(read, DOCS.glob("*.md")))
    for picture in (DOCS / "pictures").iterdir():
        assert f"(pictures/{picture.name})" in text
        assert picture.stat().st_size < 130_000, picture.name


def test_the_gallery_has_every_demo():
    shown = re.findall(r"\(pictures/(\w+)\.png\)", read(DOCS / "gallery.md"))
    assert {f"demo_{name}.py" for name in shown} == {p.name for p in ROOT.glob("demos/*.py")}


def test_what_is_cited_with_a_year_is_in_the_bibliography():
    rows = re.findall(r"^\| ([^|]+) \| (?:\w+ )?(\d{4}) \|", read(DOCS / "bibliography.md"), re.M)
    known = {(author, year) for authors, year in rows for author in re.findall(r"\w+", authors)}
    paths = [*DOCS.glob("*.md"), *ROOT.glob("sfem_fenicsx/**/*.py"), *ROOT.glob("demos/*.py")]
    citation = r"\b([A-Z][^\W\d]+)(?:'s)?(?:\s+\(|, )(19\d\d|20[012]\d)[),]"
    cited = {found for path in paths for found in re.findall(citation, read(path))}
    assert len(cited) > 10
    assert cited <= known


def test_the_table_of_reliability_indices():
    rows = re.findall(
        r"^\| (?:probability of|reliab)[^|]+\|(.+)\|$", read(DOCS / "concepts.md"), re.M
    )
    probabilities, indices = ([float(x) for x in row.split("|")] for row in rows)
    assert stats.norm.isf(probabilities).round(2).tolist() == indices
