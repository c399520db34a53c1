"""HTML elements. Text is escaped here, so that no caller can forget."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

from sfem_fenicsx.report.drawing import save_png
from sfem_fenicsx.runtime.files.archives import FilePath, replacing

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 66rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: break-word; print-color-adjust: exact }
h2 { border-bottom: 2px solid #d8dee6; margin-top: 2.2rem }
h2, h3 { break-after: avoid }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .3rem 1.2rem .3rem 0;
         border-bottom: 1px solid #e3e8ee; max-width: 48rem }
td:first-child { min-width: 8rem }
tr, img, .warning { break-inside: avoid }
img { max-width: 100% }
pre { white-space: pre-wrap; font-size: 85%; background: #f4f6f8; padding: .8rem }
.warning { background: #fff3d6; border-left: 4px solid #d99100; padding: .5rem .8rem }
.verdict { font-size: 115%; font-weight: 600; padding: .6rem .9rem; border-left: 6px solid #8793a3;
           background: #eef1f5 }
.met { border-color: #2e7d32; background: #e8f4e9 }
.missed { border-color: #b3261e; background: #fbe9e7 }
.signature { margin-top: 2.2rem; border-bottom: 1px solid #1c2430; break-inside: avoid }
@page { margin: 16mm 14mm; @bottom-right { content: counter(page) " / " counter(pages);
                                           font: 8pt sans-serif } }
@media print { body { font-size: 9pt; margin: 0; padding: 0; max-width: none }
               th, td { padding-right: .7rem } td:first-child { min-width: 6rem } }
"""


def tag(name: str, text: object, style: str = "") -> str:
    """An element that holds plain text."""
    opening = f'{name} class="{style}"' if style else name
    return f"<{opening}>{escape(str(text))}</{name}>"


def table(rows: Sequence[Sequence[object]], *, headed: bool = True) -> str:
    """A table, whose first row may hold the headings."""
    cells = (("th" if headed and not number else "td", row) for number, row in enumerate(rows))
    lines = [f"<tr>{''.join(tag(name, text) for text in row)}</tr>" for name, row in cells]
    if headed:  # It is then repeated on each printed page.
        lines[0] = f"<thead>{lines[0]}</thead>"
    return "<table>\n" + "\n".join(lines) + "\n</table>"


def image(figure: Any, description: str) -> str:
    """A Matplotlib figure, inside the page."""
    buffer = io.BytesIO()
    save_png(figure, buffer, dpi=110)
    data = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'


def write_page(path: FilePath, title: str, parts: Iterable[str]) -> None:
    """Write a whole page, which needs no other file."""
    body = [tag("h1", title), *parts]
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
    head += tag("title", title)
    page = f'<!DOCTYPE html>\n<html lang="en"><head>{head}<style>{_STYLE}</style></head><body>\n'
    with replacing(path) as temporary:
        temporary.write_text(page + "\n".join(body) + "\n</body></html>\n", encoding="utf-8")
