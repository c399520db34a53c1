"""Build the manual's site in build/manual/site, with Zensical.

The navigation comes from docs/contents.md, and each task of docs/api.md gets a page that
mkdocstrings fills. So docs/ holds only Markdown that reads well without the site.
"""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
STAGE = ROOT / "build" / "manual"
ROW = re.compile(r"^\| `([\w.]+)` \|", re.M)
REFERENCE = {
    "docstring_section_style": "list", "merge_init_into_class": True, "separate_signature": True,
    "line_length": 80, "show_bases": False, "show_root_heading": True,
    "show_root_full_path": False, "show_source": False,
}  # fmt: skip
SETTINGS = {
    "site_name": "sfem-fenicsx",
    "site_description": "Stochastic finite elements for FEniCSx",
    "use_directory_urls": False,  # so that the site opens from the disk
    "theme": {
        "font": False,  # The site loads nothing from other hosts.
        "features": ["content.code.copy", "navigation.footer", "navigation.sections"],
    },
    "markdown_extensions": [
        "tables", "pymdownx.highlight", "pymdownx.superfences", {"toc": {"permalink": True}},
    ],
    "plugins": [
        "search",
        {"mkdocstrings": {"handlers": {"python": {"paths": [str(ROOT)], "options": REFERENCE}}}},
    ],
}  # fmt: skip


def tasks():
    """The title, the page and the names of each section of the reference."""
    for section in (ROOT / "docs" / "api.md").read_text(encoding="utf-8").split("\n## ")[1:]:
        title = section.partition("\n")[0]
        yield title, f"reference/{title.lower().replace(' ', '-')}.md", ROW.findall(section)


def identifier(name):
    """Where Python finds a name of the manual."""
    return f"sfem_fenicsx.{name.removeprefix('sfem.')}"


def directive(name):
    """What asks mkdocstrings for a name, without the members that only a study calls."""
    interface = (ROOT / "sfem_fenicsx" / "problems" / "base.py").read_text(encoding="utf-8")
    hidden = set(re.findall(r"^    def (\w+)", interface, re.M)) - {"solve", "path", "reason"}
    filters = ["!^_", *([f"!^({'|'.join(sorted(hidden))})$"] if name.endswith("Problem") else [])]
    options = {"heading": name, "toc_label": name, "filters": filters, "inherited_members": True}
    return f"::: {identifier(name)}\n    options: {options}"


def navigation(contents):
    """The pages by the sections of the contents, and then the reference's own."""
    found = ["index.md"]
    for section in contents.split("\n## ")[1:]:
        found.append({section.partition("\n")[0]: re.findall(r"\]\(([\w-]+\.md)\)", section)})
    return [*found, {"Python names by task": [page for _, page, _ in tasks()]}]


def main():
    """Copy the pages, add the reference, and build."""
    shutil.rmtree(STAGE, ignore_errors=True)
    docs = Path(shutil.copytree(ROOT / "docs", STAGE / "docs"))
    contents = (docs / "contents.md").rename(docs / "index.md").read_text(encoding="utf-8")
    (docs / "reference").mkdir()
    for title, page, names in tasks():
        (docs / page).write_text("\n\n".join([f"# {title}", *map(directive, names)]), "utf-8")
    names = (docs / "api.md").read_text(encoding="utf-8")
    linked = ROW.sub(lambda row: f"| [`{row[1]}`][{identifier(row[1])}] |", names)
    (docs / "api.md").write_text(linked, encoding="utf-8")
    (STAGE / "mkdocs.yml").write_text(json.dumps(SETTINGS | {"nav": navigation(contents)}))
    return subprocess.call([sys.executable, "-m", "zensical", "build", "--strict"], cwd=STAGE)


if __name__ == "__main__":
    sys.exit(main())
