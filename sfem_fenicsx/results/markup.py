"""HTML elements. Text is escaped here, so that no caller can forget."""

from collections.abc import Sequence
from html import escape


def tag(name: str, text: object, style: str = "") -> str:
    """An element that holds plain text."""
    opening = f'{name} class="{style}"' if style else name
    return f"<{opening}>{escape(str(text))}</{name}>"


def table(rows: Sequence[Sequence[object]], *, headed: bool = True) -> str:
    """A table, whose first row may hold the headings."""
    cells = (("th" if headed and not number else "td", row) for number, row in enumerate(rows))
    lines = (f"<tr>{''.join(tag(name, text) for text in row)}</tr>" for name, row in cells)
    return "<table>\n" + "\n".join(lines) + "\n</table>"
