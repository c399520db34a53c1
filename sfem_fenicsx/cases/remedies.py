"""The library's remedies speak to a script. These take their place in a case, by their codes."""

REMEDIES = {
    "a load": "Give [[footings]], or a [fill].",
    "a sounding": "End its name with .gef, .xml or .ags.",
    "a table": "If it is a table, end its name with .csv or .txt.",
    "datum": "Check the soundings' surfaces.",
    "ends": 'with ground.ends = ["left", "right"].',
    "finer mesh": "Take a smaller ground.cell_size, or more accuracy.refinements.",
    "go on": "The same command goes on from there.",
    "levels": "If they are levels, give the table a column of depths.",
    "more cells": "To narrow them, raise accuracy.max_cells.",
    "more solves": "The interval of β is wider for that reason.",
    "new checkpoint": "delete the folder checkpoints",
    "rare event": "Its probability of failure is still computed.",
    "wider ground": (
        "Keep the loads clear of that side, so that the ground goes on; or, if it is a smooth wall "
        "or a plane of symmetry, name it in ground.ends."
    ),
}
