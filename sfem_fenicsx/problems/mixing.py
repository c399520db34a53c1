"""Detect whether a form or an expression compares one Function with another."""

import itertools
from collections.abc import Callable
from typing import Any

import ufl
from ufl import classes as nodes
from ufl.corealg.traversal import unique_pre_traversal

Predicate = Callable[[Any], bool]
_OPPOSING = (nodes.Sum, nodes.Division, nodes.Condition, nodes.MinValue, nodes.MaxValue)


def compares(thing: Any, has_first: Predicate, has_second: Predicate) -> bool:
    """Whether a sum, a ratio or a comparison has two Functions in different operands.

    Their product does not count, because a coefficient may lag by one time step.
    """
    if not (has_first(thing) and has_second(thing)):
        return False
    if not isinstance(thing, ufl.Form | ufl.core.expr.Expr):
        return True  # A compiled form does not show how it combines them.
    terms = [x.integrand() for x in thing.integrals()] if isinstance(thing, ufl.Form) else [thing]
    found = (x for term in terms for x in unique_pre_traversal(term) if isinstance(x, _OPPOSING))
    return any(
        has_first(one) and has_second(other)
        for parts in (terms, *(node.ufl_operands for node in found))
        for one, other in itertools.permutations(parts, 2)
    )
