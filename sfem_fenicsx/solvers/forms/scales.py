"""Measure a Newton correction in a way that does not depend on the units.

A *field* is a scalar part of the solution, such as the pressure or one component of the velocity.
Each field is compared with its own size. A field that vanishes is compared with the size at which
it would matter in its equations.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from dolfinx import fem

from sfem_fenicsx.meshes.spaces import cell_dofs, size_of
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.runtime.caches import kernel

TOLERANCE = 1e-9
"""Newton's method stops once a correction is at most this share of each field's range."""

ROUNDING = 1e-8
"""Corrections that stay below this share of each field's largest value are rounding error."""


def field_numbers(spaces: Sequence[fem.FunctionSpace]) -> tuple[Ints, int]:
    """The field of each local dof of some spaces, one after the other, and the number of fields."""
    found, count = [np.zeros(size_of(V), dtype=int) for V in spaces], 0
    for numbers, V in zip(found, spaces, strict=True):
        for part in _fields_of(V):
            numbers[cell_dofs(part)], count = count, count + 1
    return np.concatenate(found), count


def _fields_of(V: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    if not V.num_sub_spaces:
        yield V
    for k in range(V.num_sub_spaces):
        yield from _fields_of(V.sub(k))


@kernel
def field_sizes(low: Floats, high: Floats, start: Floats, blocks: Floats) -> Floats:
    """Return each field's range, its largest value, and the size of the terms in its equations.

    The first two have a floor, so that rounding error in a field that vanishes is not compared
    with itself. Every array has a last axis for the lanes.

    Args:
        low: The least value of each field.
        high: The greatest value of each field.
        start: The largest magnitude of each field before the first iteration.
        blocks: The largest entries of the Jacobian, by the fields of their rows and columns.
    """
    count, width = low.shape
    found = np.zeros((3, count, width))
    for lane in range(width):
        for row in range(count):
            found[1, row, lane] = max(-low[row, lane], high[row, lane])
        for row in range(count):
            for field in range(count):
                found[2, row, lane] += blocks[row, field, lane] * found[1, field, lane]
        for field in range(count):
            coupled = np.inf  # A pressure has no equation of its own, so any other one serves.
            for row in range(count):
                if blocks[row, field, lane] > 0 and (
                    row == field or not blocks[field, field, lane]
                ):
                    coupled = min(coupled, found[2, row, lane] / blocks[row, field, lane])
            floor = 1e-3 * (coupled if coupled < np.inf else 0.0) + 1e-6 * start[field, lane]
            found[0, field, lane] = high[field, lane] - low[field, lane] + floor + 1e-150
            found[1, field, lane] += found[0, field, lane]
    return found
