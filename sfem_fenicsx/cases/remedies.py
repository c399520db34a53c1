"""The library's messages speak to a script. These are their remedies in the keys of a case."""

import re

_FINER = "Take a smaller ground.cell_size, or more accuracy.refinements."

PHRASES = {
    "Use a Stratum that meshes itself from footings=, with degree=2; or ground.refined(); or "
    "sfem.multilevel_monte_carlo, which measures the mesh's error and silences this.": _FINER,
    "Use ground.refined(), or measure and remove the error with sfem.multilevel_monte_carlo.": (
        _FINER
    ),
    "with a Stratum's cells= or ground.refined(); or use sfem.multilevel_monte_carlo.": (
        "with ground.cell_size."
    ),
    "by cell_size= or ground.refined().": "by ground.cell_size.",
    "check_mesh(mesh, correlation) says what size would do.": _FINER,
    ", or mesh for it with footings=.": ".",
    "Give footings=, fill= or unit_weight=.": "Give [[footings]] or a [fill].",
    "Give footings= or unit_weight=.": "Give [[footings]].",
    "Give the DamFoundation its layers' conductivities=, and no reach= or that one.": (
        "Give that distance as ground.reach."
    ),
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
