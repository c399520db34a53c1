"""Evaluate UFL expressions dof by dof with NumPy, for a whole batch of samples at once."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from dolfinx import fem
from scipy import special
from ufl import classes as nodes
from ufl.core.expr import Expr

from sfem_fenicsx.fields.inputs import InputTransform, array_of, source_of
from sfem_fenicsx.meshes.spaces import is_cellwise, is_quadrature, same_dofs
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.compat import unique_post_traversal

Values = Mapping[InputTransform, Floats]
"""The dof values of each random input, with shape `(samples, dofs)`."""

_OPERATIONS: dict[type, Callable[..., Any]] = {
    nodes.Sum: np.add, nodes.Product: np.multiply, nodes.Division: np.divide,
    nodes.Power: np.float_power, nodes.Abs: np.abs, nodes.Sqrt: np.sqrt, nodes.Exp: np.exp,
    nodes.Ln: np.log, nodes.Sin: np.sin, nodes.Cos: np.cos, nodes.Tan: np.tan,
    nodes.Sinh: np.sinh, nodes.Cosh: np.cosh, nodes.Tanh: np.tanh, nodes.Asin: np.arcsin,
    nodes.Acos: np.arccos, nodes.Atan: np.arctan, nodes.Atan2: np.arctan2, nodes.Erf: special.erf,
    nodes.MinValue: np.fmin, nodes.MaxValue: np.fmax, nodes.Conditional: np.where,
    nodes.LT: np.less, nodes.LE: np.less_equal, nodes.GT: np.greater, nodes.GE: np.greater_equal,
    nodes.EQ: np.equal, nodes.NE: np.not_equal, nodes.AndCondition: np.logical_and,
    nodes.OrCondition: np.logical_or, nodes.NotCondition: np.logical_not,
}  # fmt: skip


def spaces_in(expression: Expr) -> list[fem.FunctionSpace]:
    """The distinct spaces of an expression's Functions."""
    spaces: list[fem.FunctionSpace] = []
    for node in unique_post_traversal(expression):
        if isinstance(node, nodes.Coefficient):
            V = node.ufl_function_space()
            if not any(same_dofs(V, W) for W in spaces):
                spaces.append(V)
    return spaces


def is_pointwise(expression: Expr) -> bool:
    """Whether an expression is a scalar function of Constants and one DG0 or quadrature space."""

    def known(node: Expr) -> bool:
        if node.ufl_shape or node.ufl_free_indices:
            return False
        if isinstance(node, nodes.Coefficient):
            V = node.ufl_function_space()
            return not V.component() and (is_cellwise(V) or is_quadrature(V))
        if isinstance(node, nodes.Indexed):
            return isinstance(node.ufl_operands[0], nodes.Constant)
        if isinstance(node, nodes.RealValue | nodes.Zero | nodes.Constant):
            return True
        return type(node) in _OPERATIONS and all(map(known, node.ufl_operands))

    return known(expression) and len(spaces_in(expression)) <= 1


def is_uniform(expression: Expr) -> bool:
    """Whether an expression is a scalar function of Constants alone, and so uniform in space."""
    return is_pointwise(expression) and not spaces_in(expression)


def uniform_parts(expressions: Iterable[Expr], is_leaf: Callable[[Expr], bool]) -> list[Expr]:
    """The largest scalar subexpressions that are functions of some Constants and of numbers."""
    inside: set[Expr] = set()
    parts: dict[Expr, None] = {}
    for expression in expressions:
        for node in unique_post_traversal(expression):
            own = [operand for operand in node.ufl_operands if operand in inside]
            others = (x for x in node.ufl_operands if x not in inside)
            is_known = all(isinstance(x, nodes.RealValue | nodes.Zero) for x in others)
            is_scalar = type(node) in _OPERATIONS and not (node.ufl_shape or node.ufl_free_indices)
            if is_leaf(node) or (own and is_known and is_scalar):
                inside.add(node)
            else:
                parts |= dict.fromkeys(own)
        parts |= dict.fromkeys(inside & {expression})
    return list(parts)


def evaluate(expression: Expr, values: Values) -> Floats:
    """The values of a pointwise expression, which broadcast to `(samples, dofs)`."""
    if isinstance(expression, nodes.Coefficient | nodes.Constant):
        source = source_of(expression)
        return array_of(expression)[None] if source is None else values[source]
    if isinstance(expression, nodes.Indexed):
        constant, indices = expression.ufl_operands
        return np.full((1, 1), constant.value[tuple(int(index) for index in indices)])
    if isinstance(expression, nodes.RealValue | nodes.Zero):
        return np.full((1, 1), float(expression))
    operands = [evaluate(operand, values) for operand in expression.ufl_operands]
    with np.errstate(all="ignore"):  # a NaN fails its own sample later
        return _OPERATIONS[type(expression)](*operands)
