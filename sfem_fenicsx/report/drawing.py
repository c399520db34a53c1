"""What the plots have in common. Matplotlib is imported only when something is drawn."""

import functools
import warnings
from pathlib import Path
from typing import Any

from sfem_fenicsx.runtime import errors

_MAKER = "sfem-fenicsx"


def axes(ax: Any, *, solid: bool = False) -> Any:
    """The given axes, or the axes of a new figure."""
    if ax is None:
        from matplotlib import pyplot

        return pyplot.figure(layout="constrained").add_subplot(projection="3d" if solid else None)
    if solid and ax.name != "3d":
        raise errors.ValueError('A mesh in space needs axes with projection="3d".')
    return ax


def literal(text: str) -> str:
    """Users' text as a label, in which Matplotlib will not look for formulas."""
    return text.replace("$", r"\$")


def save_png(figure: Any, target: Any, dpi: int) -> None:
    """Write a figure to a file or a buffer. Letters that its font lacks come from other fonts."""
    from matplotlib.text import Text

    for text in figure.findobj(Text):
        families = (_family_with(letter) for letter in text.get_text() if not letter.isascii())
        text.set_fontfamily([*text.get_fontfamily(), *filter(None, dict.fromkeys(families))])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(target, format="png", dpi=dpi, metadata={"Software": _MAKER})


def is_our_png(path: Path) -> bool:
    """Whether `save_png` has written a file."""
    with path.open("rb") as file:
        return f"Software\0{_MAKER}".encode() in file.read(200)


def can_draw(text: str) -> bool:
    """Whether the installed fonts have all of its letters."""
    return all(letter.isascii() or _family_with(letter) for letter in text)


@functools.cache
def _family_with(letter: str) -> str | None:
    from matplotlib import font_manager

    fonts = sorted(font_manager.fontManager.ttflist, key=lambda x: x.name != "DejaVu Sans")
    fonts = [x for x in fonts if "Last Resort" not in x.name and Path(x.fname).is_file()]
    return next(
        (x.name for x in fonts if font_manager.get_font(x.fname).get_char_index(ord(letter))), None
    )
