"""Measure a Newton correction in a way that does not depend on the units.

A *field* is a block, or a part of a mixed element, such as the velocity or the pressure. Each field
is compared with its own size. A field that vanishes is compared with the size at which it would
matter in its equations.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from dolfinx import fem

from sfem_fenicsx.meshes.spaces import cell_dofs, size_of
from sfem_fenicsx.runtime.arrays import Floats, Ints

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
    if not V.ufl_element().is_mixed:
        yield V
    for k in range(V.num_sub_spaces if V.ufl_element().is_mixed else 0):
        yield from _fields_of(V.sub(k))


def field_sizes(
    low: Floats, high: Floats, start: Floats, blocks: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return each field's range, its largest value, and the size of the terms in its equations.

    The first two have a floor, so that rounding error in a field that vanishes is not compared
    with itself. Every array has a last axis for the lanes.

    Args:
        low: The least value of each field.
        high: The greatest value of each field.
        start: The largest magnitude of each field before the first iteration.
        blocks: The largest entries of the Jacobian, by the fields of their rows and columns.
    """
    largest = np.maximum(-low, high)
    terms, own = (blocks * largest).sum(axis=1), blocks.diagonal().T
    coupled = terms / own
    if not (own > 0).all():  # A pressure has no equation of its own.
        others = np.where(blocks > 0, terms[:, None] / blocks, np.inf).min(axis=0)
        coupled = np.where(own > 0, coupled, np.where(others < np.inf, others, 0.0))
    ranges = high - low + 1e-5 * coupled + 1e-6 * start + 1e-150
    return ranges, ranges + largest, terms
