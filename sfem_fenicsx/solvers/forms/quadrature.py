"""Make the quadrature rules that FFCx chooses explicit, so that a rewritten form keeps them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, extract_elements

from sfem_fenicsx.meshes.ordering import local_cells
from sfem_fenicsx.runtime import compat, errors

_Kernel = list[tuple[dict[str, Any], list[Any]]]
"""The rules of one subdomain, each with its integrals."""


def with_explicit_quadrature(form: ufl.Form) -> ufl.Form:
    """Return an equivalent form in which every integral states its quadrature rule.

    FFCx adds up the integrals that have the same subdomain and metadata, and estimates one degree
    for their sum. Without explicit rules, a separated term or a derivative would get a different
    rule.
    """
    sums = (terms for kernel in _kernels(form) for terms in kernel)
    return ufl.Form([term.reconstruct(metadata=rule) for rule, terms in sums for term in terms])


def mixes_rules(form: Any) -> bool:
    """Whether FFCx 0.11 may reuse the values at a one-point rule for another rule. Collective.

    The bug affects any quantity that varies within a cell and appears in integrals of both rules,
    including the Jacobian. It occurs only if FFCx happens to generate the one-point rule first.
    """
    return any(map(_shares_values, _kernels_of_several_rules(form)))


def split_by_rule(form: ufl.Form) -> list[ufl.Form]:
    """Split a form with explicit quadrature into parts that FFCx compiles correctly. Collective."""
    parts = defaultdict(list)
    for integral in form.integrals():
        parts[compat.metadata_key(integral)].append(integral)
    return list(map(ufl.Form, parts.values())) if mixes_rules(form) else [form]


def _kernels_of_several_rules(form: Any) -> list[_Kernel]:
    several = (
        isinstance(form, ufl.Form) and len(set(map(compat.metadata_key, form.integrals()))) > 1
    )
    return _kernels(form) if several else []


def _is_one_point(rule: dict[str, Any]) -> bool:
    points = len(rule.get("quadrature_weights", ()))
    return points == 1 if points else rule["quadrature_degree"] < 2


def _shares_values(kernel: _Kernel) -> bool:
    varying: dict[bool, set[Any]] = {True: set(), False: set()}
    for rule, terms in kernel:
        varying[_is_one_point(rule)] |= {x for term in terms for x in _varying(term)}
    return bool(varying[True] & varying[False])


def _is_miscompiled(kernel: _Kernel) -> bool:
    if not _shares_values(kernel):
        return False
    rules = compat.rules_as_compiled(ufl.Form([term for _, terms in kernel for term in terms]))
    single = list(map(_is_one_point, rules))
    return single != sorted(single)


def refuse_if_miscompiled(forms: Any) -> None:
    """Raise if DOLFINx itself would integrate a form, or any in nested lists, incorrectly."""
    if isinstance(forms, Sequence):
        for form in forms:
            refuse_if_miscompiled(form)
    elif any(map(_is_miscompiled, _kernels_of_several_rules(forms))):
        raise errors.ValueError(
            "A form has a one-point quadrature rule beside another, and both use something that "
            "varies within a cell. FFCx then takes its value at the one point for both, so DOLFINx "
            "would give a wrong integral. Give that measure degree=2, or put it under a "
            "tag of its own that covers the same cells."
        )


def _varying(integral: ufl.Integral) -> Iterator[Any]:
    if integral.integral_type() != "cell" and integral.ufl_domain().topological_dimension == 1:
        return
    for node in compat.unique_post_traversal(integral.integrand()):
        is_function = isinstance(node, ufl.Coefficient) and not node.is_cellwise_constant()
        if is_function or isinstance(node, ufl.SpatialCoordinate):
            yield node
        if isinstance(node, ufl.Coefficient | ufl.Argument):
            msh = node.ufl_function_space().mesh
            if msh.comm.allreduce(not local_cells(msh).affine.all()):
                yield "the map"


def _kernels(form: ufl.Form) -> list[_Kernel]:
    found: dict[Any, dict[Any, list[Any]]] = defaultdict(lambda: defaultdict(list))
    for integral in compat.lowered(form).integrals():
        ids = integral.subdomain_id()
        for one in ids if isinstance(ids, tuple) else (ids,):
            kernel = found[integral.ufl_domain(), integral.integral_type(), one]
            kernel[compat.metadata_key(integral)].append(integral.reconstruct(subdomain_id=one))
    return [[(_rule(terms), terms) for terms in kernel.values()] for kernel in found.values()]


def _rule(integrals: list[ufl.Integral]) -> dict[str, Any]:
    given = dict(integrals[0].metadata())
    for element in (e for integral in integrals for e in extract_elements(integral)):
        if element.has_custom_quadrature:
            points, weights = element.custom_quadrature()
            rule = {"quadrature_points": points, "quadrature_weights": weights}
            return given | rule | {"quadrature_rule": "custom"}
    if given.get("quadrature_degree", -1) >= 0:
        return given
    degrees = (np.max(estimate_total_polynomial_degree(i.integrand())) for i in integrals)
    return given | {"quadrature_degree": int(max(degrees) + compat.degree_of_measure(integrals[0]))}
