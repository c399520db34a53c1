"""Write the views of a Function, such as `u.sub(0)`, as its components."""

from collections.abc import Sequence
from typing import Any

import ufl
from dolfinx import fem

from sfem_fenicsx.fields.inputs import array_of, coefficients_in, has_alias
from sfem_fenicsx.runtime import compat


def in_unknowns(thing: Any, unknowns: Sequence[Any]) -> Any:
    """Replace each view of an unknown in a form or an expression, so that UFL can differentiate it.

    Returns:
        None where a view is of a kind that UFL cannot split off.
    """
    views = {}
    for view in coefficients_in(thing):
        for u in unknowns:
            if view is not u and _is_view(view, u) and not u.ufl_element().is_symmetric:
                part = u
                for k in view.function_space.component():
                    part = ufl.split(part)[k]
                if part.ufl_shape == view.ufl_shape:
                    views[view] = part
    thing = ufl.replace(thing, views) if views else thing
    return None if has_alias(thing, map(array_of, unknowns), unknowns) else thing


def _is_view(view: Any, u: Any) -> bool:
    if not isinstance(view, fem.Function) or not isinstance(u, fem.Function):
        return False
    is_part = compat.native(u.function_space).contains(compat.native(view.function_space))
    return is_part and compat.native(view.x) is compat.native(u.x)
