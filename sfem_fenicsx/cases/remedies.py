"""The library's messages speak to a script. These are their remedies in the keys of a case."""

import re

_FINER = "Take a smaller ground.cell_size, or more accuracy.refinements."

PHRASES = {
    "Use ground.refined() or a higher degree, or measure and remove the error with "
    "sfem.multilevel_monte_carlo.": _FINER,
    "with ends= in place of endless=.": 'with ground.ends = ["left", "right"].',
    "raise max_cells=.": "raise accuracy.max_cells.",
    "Widen it, unless that side is a smooth wall or a plane of symmetry.": (
        "Keep the loads clear of that side, so that the ground goes on; or, if it is a smooth wall "
        "or a plane of symmetry, name it in ground.ends."
    ),
    "by cell_size= or ground.refined().": "by ground.cell_size.",
    "check_mesh(mesh, correlation) says what size would do.": _FINER,
    "Give footings=, fill= or unit_weight=.": "Give [[footings]] or a [fill].",
    "Give footings= or unit_weight=.": "Give [[footings]].",
    "If it marks a rare event, use a reliability method.": "A limit is still sought in its tails.",
    "Allow more solves=.": "Its interval allows for that.",
    "Give fit_field a value": "Give it a value",
    "Leave out each sounding's first 0.3 m or so.": "Give the sounding from_depth = 0.3, or more.",
    "Give a dictionary by their names, or choose one with locations=.": (
        "Give each its own entry, with location."
    ),
}
"""Each phrase of the library's that a case cannot follow, and what takes its place."""


def for_a_case(message: str) -> str:
    """With those phrases replaced, and with keywords as TOML has them."""
    for phrase, remedy in PHRASES.items():
        message = message.replace(phrase, remedy)
    message = re.sub(r"(?<=\w)=(True|False)\b", lambda x: f" = {x[1].lower()}", message)
    return re.sub(r"(?<=[a-z])=(?=[ ,.]|$)", "", message)
