"""MkDocs hooks that give each task of docs/api.md a page, which mkdocstrings fills.

So docs/ holds only Markdown that reads well without the site.
"""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent
ROW = re.compile(r"^\| `([\w.]+)` \|", re.M)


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


def on_config(config):
    """Put the pages in the navigation."""
    reference = next(part["Reference"] for part in config.nav[1:] if "Reference" in part)
    reference.append({"Python names by task": [page for _, page, _ in tasks()]})


def on_files(files, config):
    """Write the pages, and open the site with the contents."""
    files.get_file_from_path("contents.md").dest_uri = "index.html"
    for title, page, names in tasks():
        content = "\n\n".join([f"# {title}", *map(directive, names)])
        files.append(File.generated(config, page, content=content))


def on_page_markdown(markdown, page, **_):
    """Link each name of the reference to its entry."""
    if page.file.src_uri != "api.md":
        return markdown
    return ROW.sub(lambda row: f"| [`{row[1]}`][{identifier(row[1])}] |", markdown)
