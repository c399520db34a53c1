"""Write a form as a sum of random factors, each times a deterministic integrand."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes as nodes
from ufl.core.expr import Expr
from ufl.variable import Variable

from sfem_fenicsx.fields.inputs import inputs_in, source_of
from sfem_fenicsx.runtime import compat
from sfem_fenicsx.runtime.compat import unique_post_traversal
from sfem_fenicsx.runtime.functions import function_on
from sfem_fenicsx.solvers.failures import UnsuitedError
from sfem_fenicsx.solvers.forms.pointwise import is_pointwise, spaces_in

_MOST_TERMS = 48
_SWITCHES = (nodes.Condition, nodes.MinValue, nodes.MaxValue, nodes.Abs)
_LINEAR = (nodes.Indexed, nodes.ComponentTensor, nodes.IndexSum, nodes.Restricted, Variable)


class Term(NamedTuple):
    """A random factor, and the Function or Constant that takes its place in the rewritten form."""

    factor: Expr
    stand_in: fem.Function | fem.Constant


def separate(form: ufl.Form) -> tuple[ufl.Form, list[Term]]:
    """Rewrite a form so that it is linear in stand-ins, and has no random input left.

    The deterministic part is a term too, with the factor 1. The form must come from
    `with_explicit_quadrature`, so that it keeps its quadrature rules.

    Raises:
        UnsuitedError: The form is not such a sum.
    """
    terms: dict[Expr, Term] = {}
    integrals = []
    for integral in form.integrals():
        parts = []
        for (atoms, side), rest in _Splitter(integral.integrand()).terms.items():
            factor = functools.reduce(operator.mul, atoms, ufl.as_ufl(1.0))
            if factor not in terms:
                terms[factor] = Term(factor, _stand_in(atoms, factor, integral.ufl_domain()))
            stand_in = terms[factor].stand_in
            parts.append((stand_in(side) if side else stand_in) * rest)
        integrals.append(integral.reconstruct(sum(parts[1:], parts[0])))
    return ufl.Form(integrals), list(terms.values())


def _stand_in(
    atoms: tuple[Expr, ...], factor: Expr, domain: ufl.Mesh
) -> fem.Function | fem.Constant:
    spaces = spaces_in(factor)
    if not spaces:
        return fem.Constant(domain, np.float64(0))
    if not is_pointwise(factor) and sum(bool(spaces_in(atom)) for atom in atoms) > 1:
        raise UnsuitedError(f"it has the product {factor} of fields that are not all cellwise")
    return function_on(spaces[0])


_Key = tuple[tuple[Expr, ...], str]  # the atoms of a factor, and the side of a facet that it is on
_ONE: _Key = ((), "")


class _Splitter:
    def __init__(self, integrand: Expr) -> None:
        self._random = _random_nodes(integrand)
        self._known: dict[Expr, dict[_Key, Expr]] = {}
        self.terms = self._split(integrand)

    def _split(self, node: Expr) -> dict[_Key, Expr]:
        if node not in self._known:
            self._known[node] = self._visit(node) if node in self._random else {_ONE: node}
            if len(self._known[node]) > _MOST_TERMS:
                raise UnsuitedError(f"it has more than {_MOST_TERMS} different random terms")
        return self._known[node]

    def _visit(self, node: Expr) -> dict[_Key, Expr]:
        operands, one = node.ufl_operands, ufl.as_ufl(1.0)
        if isinstance(node, nodes.Product):
            return _product(*map(self._split, operands))
        if isinstance(node, nodes.Division) and operands[1] not in self._random:
            return {key: rest / operands[1] for key, rest in self._split(operands[0]).items()}
        if isinstance(node, nodes.Division) and is_pointwise(operands[1]):
            return _product(self._split(operands[0]), {((1 / operands[1],), ""): one})
        if not operands or is_pointwise(node):
            return {((node,), ""): one}
        if isinstance(node, Variable):
            return self._split(operands[0])
        if isinstance(node, _LINEAR):
            side = node.side() if isinstance(node, nodes.Restricted) else ""
            return {
                (atoms, own or (side if any(map(spaces_in, atoms)) else "")): (
                    compat.rebuilt(node, rest, *operands[1:])
                )
                for (atoms, own), rest in self._split(operands[0]).items()
            }
        if isinstance(node, nodes.Sum | nodes.ListTensor):
            return self._termwise(functools.partial(compat.rebuilt, node), operands)
        if isinstance(node, nodes.Conditional) and operands[0] not in self._random:
            return self._termwise(functools.partial(ufl.conditional, operands[0]), operands[1:])
        names = sorted({s.name for n in unique_post_traversal(node) if (s := source_of(n))})
        raise UnsuitedError(
            f"{', '.join(names)} appears inside {type(node).__name__}, which is neither linear "
            "nor constant in each cell"
        )

    def _termwise(self, build: Callable[..., Expr], operands: tuple[Expr, ...]) -> dict[_Key, Expr]:
        splits = [self._split(operand) for operand in operands]
        first = operands[0]
        zero = nodes.Zero(first.ufl_shape, first.ufl_free_indices, first.ufl_index_dimensions)
        keys = dict.fromkeys(key for split in splits for key in split)
        return {key: build(*(split.get(key, zero) for split in splits)) for key in keys}


def _product(left: dict[_Key, Expr], right: dict[_Key, Expr]) -> dict[_Key, Expr]:
    terms: dict[_Key, Expr] = {}
    for (atoms, side), rest in left.items():
        for (more, other_side), other in right.items():
            if side and other_side and side != other_side:
                raise UnsuitedError("it multiplies random values from the two sides of a facet")
            key = (tuple(sorted(atoms + more, key=str)), side or other_side)
            term = nodes.Product(rest, other)
            terms[key] = terms[key] + term if key in terms else term
    return terms


def degrees_in(form: ufl.Form, u: fem.Function) -> set[int] | None:
    """The powers of `u` in a form's terms, or None if it is not a polynomial in `u`."""
    found: set[int] = set()
    for integral in compat.lowered(form).integrals():
        known: dict[Expr, set[int]] = {}
        for node in unique_post_traversal(integral.integrand()):
            parts = [known[operand] for operand in node.ufl_operands]
            if all(part <= {0} for part in parts):
                powers = {1} if node is u else set() if isinstance(node, nodes.Zero) else {0}
            elif isinstance(node, nodes.Product):
                powers = {a + b for a in parts[0] for b in parts[1]}
            elif isinstance(node, nodes.Power) and node.ufl_operands[1] in (2, 2.0):
                powers = {a + b for a in parts[0] for b in parts[0]}
            elif isinstance(node, nodes.Sum | nodes.ListTensor):
                powers = set().union(*parts)
            elif isinstance(node, (*_LINEAR, nodes.Grad, nodes.Division)) and all(
                part <= {0} for part in parts[1:]
            ):
                powers = parts[0]
            elif isinstance(node, nodes.Conditional) and parts[0] <= {0}:
                powers = parts[1] | parts[2]
            else:
                return None
            known[node] = powers
        found |= known[integral.integrand()]
    return found


def may_switch(thing: Any, varying: Sequence[Expr] = ()) -> bool:
    """Whether forms or expressions have a jump or a kink in the random inputs or in `varying`."""
    if isinstance(thing, Sequence):
        return any(may_switch(part, varying) for part in thing)
    if isinstance(thing, ufl.Form):
        return may_switch([integral.integrand() for integral in thing.integrals()], varying)
    if not isinstance(thing, Expr):
        return any(not source.continuous for source, _ in inputs_in(thing))
    return any(
        isinstance(node, _SWITCHES) or ((source := source_of(node)) and not source.continuous)
        for node in _random_nodes(thing, varying)
    )


def _random_nodes(expression: Expr, varying: Sequence[Expr] = ()) -> set[Expr]:
    """The subexpressions that depend on a random input, or on a coefficient in `varying`."""
    random: set[Expr] = set()
    for node in unique_post_traversal(expression):
        is_input = source_of(node) or any(node is u for u in varying)
        if is_input or not random.isdisjoint(node.ufl_operands):
            random.add(node)
    return random
