"""Find the time steps that share a matrix, and assign a storage slot to each factorisation."""

from collections.abc import Mapping

import numpy as np
import ufl
from ufl.core.expr import Expr

from sfem_fenicsx.fields.inputs import InputTransform, source_of
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.runtime.compat import unique_post_traversal
from sfem_fenicsx.solvers.forms import pointwise

Tables = Mapping[InputTransform, Floats]
"""The values in each step of the stand-in inputs for the step length and the time."""


def time_factors(form: ufl.BaseForm, tables: Tables) -> list[Expr]:
    """The largest scalar subexpressions that vary in time, but are neither random nor spatial."""
    parts: dict[Expr, None] = {}
    for integral in form.integrals() if isinstance(form, ufl.Form) else ():
        timed: set[Expr] = set()
        for node in unique_post_traversal(integral.integrand()):
            own = [operand for operand in node.ufl_operands if operand in timed]
            if (own or source_of(node) in tables) and _is_known(node, tables):
                timed.add(node)
            else:
                parts |= dict.fromkeys(own)
    return list(parts)


def _is_known(node: Expr, tables: Tables) -> bool:
    sources = map(source_of, unique_post_traversal(node))
    return pointwise.is_uniform(node) and all(source in (None, *tables) for source in sources)


def step_classes(parts: list[Expr], tables: Tables, times: int) -> Ints:
    """Label the times, so that those at which all `parts` have the same values share a label."""
    values = {source: table[:, None] for source, table in tables.items()}
    columns = [np.zeros((times, 1)), *(pointwise.evaluate(part, values) for part in parts)]
    return np.unique(np.hstack(columns), axis=0, return_inverse=True)[1]


def slots_for(kinds: Ints, most: int) -> tuple[list[int], list[bool]]:
    """Return the slot of each step's matrix, and whether the step must first build that matrix.

    A matrix keeps its slot until its last step. Beyond `most` slots, the last one is shared.
    """
    own = kinds.tolist()
    last = {kind: k for k, kind in enumerate(own)}
    held: list[int] = []
    slots, renewed = [0], [False]
    for k, kind in enumerate(own[1:], start=1):
        renewed.append(kind not in held)
        if renewed[-1]:
            free = next((slot for slot, old in enumerate(held) if last[old] < k), len(held))
            free = min(free, most - 1)
            held[free : free + 1] = [kind]
        slots.append(held.index(kind))
    return slots, renewed
