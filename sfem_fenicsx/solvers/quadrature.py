"""The quadrature rules that FFCx gives a form, written out so that they survive its rewriting."""

import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, extract_elements

from sfem_fenicsx.meshes.ordering import local_cells
from sfem_fenicsx.runtime import compat


def pinned(form: ufl.Form) -> ufl.Form:
    """The same form, in which every integral states its rule.

    FFCx adds up the integrals that have one subdomain and the same metadata, and estimates one
    degree for their sum. A term taken apart, or a derivative, would get another rule.
    """
    sums = (terms for kernel in _kernels(form) for terms in kernel)
    return ufl.Form([term.reconstruct(metadata=rule) for rule, terms in sums for term in terms])


def is_miscompiled(form: Any) -> bool:
    """Whether FFCx 0.11 takes values at a one-point rule's point for those at another rule's.

    It does so for a Function that varies within a cell and is in both, and for a cell's Jacobian.
    """
    if not isinstance(form, ufl.Form) or len(set(map(compat.metadata_key, form.integrals()))) < 2:
        return False
    for kernel in _kernels(form):
        varying: dict[bool, set[Any]] = {True: set(), False: set()}
        for rule, terms in kernel:
            points = len(rule.get("quadrature_weights", ()))
            single = points == 1 if points else rule["quadrature_degree"] < 2
            varying[single] |= {x for term in terms for x in _varying(term)}
        if varying[True] & varying[False]:
            return True
    return False


def warn_if_miscompiled(forms: Any) -> None:
    """Warn of a form, or of any in some lists, to which DOLFINx itself gives a wrong value."""
    if isinstance(forms, Sequence):
        for form in forms:
            warn_if_miscompiled(form)
    elif is_miscompiled(forms):
        warnings.warn(
            "A form has a one-point quadrature rule beside another, and both use something that "
            "varies within a cell. FFCx then takes its value at the one point for both, so DOLFINx "
            "and this study give a wrong integral. Give that measure degree=2, or put it under a "
            "tag of its own that covers the same cells.",
            stacklevel=2,
        )


def _varying(integral: Any) -> Iterator[Any]:
    if integral.integral_type() != "cell" and integral.ufl_domain().topological_dimension == 1:
        return
    for node in compat.unique_post_traversal(integral.integrand()):
        if isinstance(node, ufl.Coefficient) and not node.is_cellwise_constant():
            yield node
        if isinstance(node, ufl.Coefficient | ufl.Argument):
            msh = node.ufl_function_space().mesh
            if msh.comm.allreduce(not local_cells(msh).affine.all()):
                yield "the map"


def _kernels(form: ufl.Form) -> list[list[tuple[dict[str, Any], list[Any]]]]:
    """For each subdomain, its rules, each with its integrals."""
    found: dict[Any, dict[Any, list[Any]]] = defaultdict(lambda: defaultdict(list))
    for integral in compat.lowered(form).integrals():
        ids = integral.subdomain_id()
        for one in ids if isinstance(ids, tuple) else (ids,):
            kernel = found[integral.ufl_domain(), integral.integral_type(), one]
            kernel[compat.metadata_key(integral)].append(integral.reconstruct(subdomain_id=one))
    return [[(_rule(terms), terms) for terms in kernel.values()] for kernel in found.values()]


def _rule(integrals: list[Any]) -> dict[str, Any]:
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
