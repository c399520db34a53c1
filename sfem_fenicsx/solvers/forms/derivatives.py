"""Derivatives of scalar forms and point values with respect to a Function or a Constant."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from sfem_fenicsx.fields.inputs import array_of, coefficients_in
from sfem_fenicsx.meshes.spaces import cell_dofs
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.runtime.caches import CompilerOptions, compile_expression, compile_form
from sfem_fenicsx.solvers.forms.quadrature import split_by_rule

Derivative = Callable[[], Floats]
"""Returns this rank's contribution to the derivative with respect to each local dof."""


def _derived(thing: Any, by: fem.Function | fem.Constant) -> Any:
    """The derivative of a form or an expression, or None where it is zero."""
    if not any(used is by for used in coefficients_in(thing)):
        return None
    if isinstance(by, fem.Function):
        derived = expand_derivatives(ufl.derivative(thing, by, ufl.TestFunction(by.function_space)))
    else:
        variable = ufl.variable(by)
        derived = expand_derivatives(ufl.diff(ufl.replace(thing, {by: variable}), variable))
    is_zero = (
        derived.empty() if isinstance(derived, ufl.Form) else isinstance(derived, ufl.classes.Zero)
    )
    return None if is_zero else derived


def _by_components(derive: Callable[[Any, Any], Any], thing: Any, by: fem.Constant) -> Any:
    """The derivatives with respect to each entry of a vector or tensor Constant, or None."""
    shift = fem.Constant(by.ufl_domain(), np.float64(0.0))
    units = np.eye(by.value.size, dtype=int).reshape(-1, *by.ufl_shape).tolist()
    parts = [derive(ufl.replace(thing, {by: by + shift * ufl.as_tensor(e)}), shift) for e in units]
    if not any(parts):
        return None
    return lambda *weights: np.array([part(*weights)[0] if part else 0.0 for part in parts])


def of_form(
    form: ufl.Form, by: fem.Function | fem.Constant, compiler: CompilerOptions
) -> Derivative | None:
    """The derivative of a scalar form with respect to `by`, or None if it is zero. Collective.

    The form must come from `with_explicit_quadrature`, so that its derivative keeps the same rules.
    """
    if isinstance(by, fem.Constant) and by.ufl_shape:
        return _by_components(functools.partial(of_form, compiler=compiler), form, by)
    if (derived := _derived(form, by)) is None:
        return None
    parts = compile_form(split_by_rule(derived), compiler)
    if parts[0].rank:
        return lambda: np.sum([fem.assemble_vector(part).array for part in parts], axis=0)
    return lambda: np.array([sum(map(fem.assemble_scalar, parts))])


def of_point(
    expression: Expr, by: fem.Function | fem.Constant, msh: Mesh, cell: Ints, reference: Floats
) -> Derivative | None:
    """The derivative of an expression at a point, or None if it is zero. Collective.

    `cell` holds the cell of the point on the rank that owns it, and is empty on the other ranks.
    """
    weighted = of_points(expression, by, msh, cell, reference)
    return weighted and functools.partial(weighted, np.ones(len(cell)))


def of_points(
    expression: Expr, by: fem.Function | fem.Constant, msh: Mesh, cells: Ints, reference: Floats
) -> Callable[[Floats], Floats] | None:
    """The derivative of a weighted sum of point values, as a function of the weights. Collective.

    The expression is evaluated at the same reference points in each of `cells`. The result is None
    if the derivative is zero.
    """
    if isinstance(by, fem.Constant) and by.ufl_shape:
        derive = functools.partial(of_points, msh=msh, cells=cells, reference=reference)
        return _by_components(derive, expression, by)
    if (derived := _derived(expression, by)) is None:
        return None
    # DOLFINx cannot evaluate a plain number, because a number has no mesh.
    is_number = not ufl.domain.extract_domains(derived)
    compiled = None if is_number else compile_expression(derived, reference, msh.comm)
    dofs = (
        cell_dofs(by.function_space, cells) if isinstance(by, fem.Function) else 0 * cells[:, None]
    )
    shape, size = (len(cells), len(reference), dofs.shape[1]), len(array_of(by))

    def weighted(weights: Floats) -> Floats:
        values = float(derived) if compiled is None else compiled.eval(msh, cells).reshape(shape)
        terms = values * weights.reshape(*shape[:2], 1)
        return np.bincount(dofs.ravel(), terms.sum(axis=1).ravel(), size).astype(float)

    return weighted
