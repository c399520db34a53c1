"""The arrays that describe one sample: in the cells of the mesh, and on a subdivision of them."""

from typing import NamedTuple

import numpy as np

from sfem_fenicsx.problems.limit.subdivision import ENDS
from sfem_fenicsx.runtime.arrays import Floats

STEP = 0.01  # a fraction of a side's length

PRESSURE_POINTS = np.vstack(
    [np.eye(3), *((1 - STEP) * np.eye(3) + STEP * np.eye(3)[e] for e in ENDS.T)]
)
"""Barycentric coordinates: a cell's vertices, and then a short step from each along its sides."""


class CellSample(NamedTuple):
    """One sample of the soil and the loads, with a row for each cell of the mesh.

    An array has no columns where the problem has no such thing.

    Attributes:
        cohesion: The cohesion, in one column.
        friction_angle: The friction angle in degrees, in one column.
        shansep: S, m, the OCR and the pre-overburden pressure.
        force: The body force per unit volume, along x and along y.
        shaking: A further body force. Each of its two components may act in either direction.
        pore_pressure: The pore pressure at the `PRESSURE_POINTS`.
        pore_pressure_ratio: The pore pressure over the soil's weight above, where it is positive.
        water_level: The rise of the water table, and then that of each layer's piezometric line.
        surcharges: The downward pressure of each surcharge, in one column each.
        drags: The traction along x of each surcharge.
        growing: The two forces and the moment of the growing load, and then their shaking.
        tensile_strengths: The strength of each reinforcement.
        bonds: The bond of each reinforcement.
        overburden: The vertical stress at the vertices from the soil above them, and then that from
            standing water. It follows from the other arrays.
    """

    cohesion: Floats
    friction_angle: Floats
    shansep: Floats
    force: Floats
    shaking: Floats
    pore_pressure: Floats
    pore_pressure_ratio: Floats
    water_level: Floats
    surcharges: Floats
    drags: Floats
    growing: Floats
    tensile_strengths: Floats
    bonds: Floats
    overburden: Floats


class Sample(NamedTuple):
    """One load case of one sample, on the triangles of a subdivision.

    Attributes:
        cohesion: The cohesion at the vertices, with shape `(triangles, 3)`.
        friction_angle: The friction angle in each triangle, in degrees.
        crack_pressure: The excess over the pore pressure of the water in a crack, at the vertices.
        force: The body force per unit volume, with shape `(triangles, 2)`.
        pore_pressure: The pore pressure at the vertices.
        pond: The pressure of standing water at both ends of each side, with shape `(sides, 2)`.
        surcharge: The downward load on each side, per unit of horizontal width.
        drag: The load along x on each side, per unit of horizontal width.
        growing: The two forces and the moment of the growing load, in a row for each triangle.
        tensile_strengths: The strength of each reinforcement, in a row for each triangle.
        bonds: The bond of each reinforcement, in a row for each triangle.
    """

    cohesion: Floats
    friction_angle: Floats
    crack_pressure: Floats
    force: Floats
    pore_pressure: Floats
    pond: Floats
    surcharge: Floats
    drag: Floats
    growing: Floats
    tensile_strengths: Floats
    bonds: Floats
