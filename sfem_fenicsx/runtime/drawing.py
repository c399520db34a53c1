"""What the plots have in common. Matplotlib is imported only when something is drawn."""

from typing import Any

from sfem_fenicsx.runtime import errors


def axes(ax: Any, *, solid: bool = False) -> Any:
    """The axes given, or those of a new figure."""
    if ax is None:
        from matplotlib import pyplot

        return pyplot.figure(layout="constrained").add_subplot(projection="3d" if solid else None)
    if solid and ax.name != "3d":
        raise errors.ValueError('A mesh in space needs axes with projection="3d".')
    return ax


def literal(text: str) -> str:
    """Users' text as a label, in which Matplotlib will not look for formulas."""
    return text.replace("$", r"\$")
