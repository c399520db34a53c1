"""Whether a form or an expression sets one Function against another."""

from collections.abc import Callable
from typing import Any

import ufl
from ufl.corealg.traversal import unique_pre_traversal

Test = Callable[[Any], bool]
_OPPOSING = ufl.classes.Sum | ufl.classes.Division | ufl.classes.Condition


def opposes(thing: Any, has_first: Test, has_second: Test) -> bool:
    """Whether a sum, a ratio or a comparison has the first in one part, and the second in another.

    The second may be a factor of the first, as in a coefficient that lags by a time step.
    """
    if not (has_first(thing) and has_second(thing)):
        return False
    if not isinstance(thing, ufl.Form | ufl.core.expr.Expr):
        return True  # A compiled form does not show how.
    terms = [x.integrand() for x in thing.integrals()] if isinstance(thing, ufl.Form) else [thing]
    nodes = (x for term in terms for x in unique_pre_traversal(term) if isinstance(x, _OPPOSING))
    return any(
        any(map(has_first, parts)) and any(has_second(x) and not has_first(x) for x in parts)
        for parts in (terms, *(node.ufl_operands for node in nodes))
    )
