"""Whether two levels are one study, apart from their inputs, which the coupling compares."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import ufl

from sfem_fenicsx.fields.inputs import array_of, coefficients_in, source_of
from sfem_fenicsx.runtime import compat
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.studies.engine.evaluator import Model


class Outline:
    """What every level must have in common, as the study has made it."""

    def __init__(self, model: Model) -> None:
        self._facts = {
            "the kind of problem": type(model.problem).__name__,
            "the number of ranks that share the mesh": str(model.group.size),
            "the element": ", ".join(str(u.ufl_element()) for u in model.unknowns),
        }
        for name, output in model.outputs.items():
            self._facts |= output.fingerprint(name)
        parts = model.definition()
        fixed = (c for c in coefficients_in(parts) if not source_of(c) and not hasattr(c, "x"))
        fixed = (c for c in fixed if not getattr(c, "depends_on_mesh", False))
        numbers = [*_literals(parts), *(x for constant in fixed for x in array_of(constant))]
        self._numbers = np.unique([1.0, *filter(None, numbers)])  # UFL drops a one and a zero.

    def difference(self, coarser: "Outline", shrinkage: Floats) -> str | None:
        """What differs from the level before, whose cells may be `shrinkage` times as long."""
        now, then = self._facts, coarser._facts
        for key in sorted(now | then):
            if now.get(key) != then.get(key):
                return f"{key} is {now.get(key, 'missing')}, and was {then.get(key, 'missing')}"
        for own, other, where in ((self, coarser, "this"), (coarser, self, "the coarser")):
            for number in own._numbers:
                if not _has_partner(number, other._numbers, shrinkage):
                    return (
                        f"the number {number:.8g} is in the forms or the conditions of {where} "
                        "level alone, and does not go as a power of the cell size. Write one "
                        "that does depend on the mesh with ufl.CellDiameter, or hold it in a "
                        "Function"
                    )
        return None


def _has_partner(number: float, others: Floats, shrinkage: Floats) -> bool:
    """A time step or a penalty may go with the mesh, and a load may not."""
    # A number near zero may be rounding, as of a centroid.
    if np.isclose(others, number, rtol=1e-6, atol=0).any() or abs(number) < 1e-13:
        return True
    powers = np.abs(np.log(others[others * number > 0] / number))[:, None] / np.log(shrinkage)
    return bool((np.abs(powers[..., None] - np.arange(1, 5)) < 0.1).any())


def _literals(thing: Any) -> Iterator[float]:
    if isinstance(thing, ufl.Form):
        thing = [integral.integrand() for integral in thing.integrals()]
    if isinstance(thing, ufl.core.expr.Expr):
        nodes = compat.unique_post_traversal(thing)
        yield from (float(node) for node in nodes if isinstance(node, ufl.classes.RealValue))
    elif isinstance(thing, Sequence):
        for part in thing:
            yield from _literals(part)
