"""Render the HTML templates. Jinja escapes every text, so a user's names stay text."""

import base64
import io
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jinja2

from sfem_fenicsx.report.drawing import save_png
from sfem_fenicsx.results.tables import Table
from sfem_fenicsx.runtime.files.archives import FilePath, replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


class Picture(NamedTuple):
    """A PNG image in base 64, with its heading and its alternative text."""

    title: str
    alt: str
    data: str

    @classmethod
    def of(cls, figure: "Figure", title: str, alt: str) -> "Picture":
        """Draw a Matplotlib figure."""
        save_png(figure, buffer := io.BytesIO(), dpi=110)
        return cls(title, alt, base64.b64encode(buffer.getvalue()).decode())


class Section(NamedTuple):
    """A heading, with the paragraphs, tables and pictures below it."""

    title: str
    lines: Sequence[str] = ()
    tables: Sequence[Table] = ()
    pictures: Sequence[Picture] = ()


def notebook(
    lines: Sequence[str], tables: Sequence[Table], pictures: Sequence[Picture] = ()
) -> str:
    """The HTML that Jupyter shows of a result, a ground or a model."""
    template = _TEMPLATES.get_template("notebook.html")
    return template.render(lines=lines, tables=tables, pictures=pictures)


def write_report(path: FilePath, **parts: object) -> None:
    """Write a page that needs no other file."""
    page = _TEMPLATES.get_template("report.html").render(parts)
    with replacing(path) as temporary:
        temporary.write_text(page + "\n", encoding="utf-8")
