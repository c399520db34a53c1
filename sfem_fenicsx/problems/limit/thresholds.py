"""The levels at which a study judges the answer, for selective refinement.

Only a sample whose bounds lie on both sides of such a level needs closer bounds (Elfverson, Hellman
and Målqvist, 2016, "A multilevel Monte Carlo method for computing failure probabilities").
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import ufl
from dolfinx import fem
from ufl.classes import MinValue
from ufl.corealg.traversal import unique_pre_traversal

from sfem_fenicsx.solvers.forms import pointwise
from sfem_fenicsx.solvers.forms.pointwise import Values
from sfem_fenicsx.solvers.packets import uses


class Threshold(NamedTuple):
    """A level of an output.

    Attributes:
        output: An expression in the answer and in random variables, such as a load factor.
        level: The value at which the design fails.
    """

    output: Any
    level: float

    def following(self, answers: Sequence[fem.Function]) -> "Threshold | None":
        """The threshold for the Functions that hold one problem's answer, if it has one.

        The least of several problems' answers, times any factor, gives each its own part.
        """
        if uses(self.output, answers) and pointwise.is_uniform(self._at(answers, 1.0)):
            return self
        nodes = unique_pre_traversal(self.output)
        least = next((x for x in nodes if isinstance(x, MinValue) and uses(x, answers)), None)
        parts = (
            []
            if least is None
            else [ufl.replace(self.output, {least: x}) for x in least.ufl_operands]
        )
        return next(
            filter(None, (Threshold(x, self.level).following(answers) for x in parts)), None
        )

    def lies_between(
        self, answers: Sequence[fem.Function], values: Values, lower: float, upper: float
    ) -> bool:
        """Whether the two bounds of one sample put the output on both sides of the level."""
        first, second = (pointwise.evaluate(self._at(answers, x), values) for x in (lower, upper))
        return bool((first < self.level) != (second < self.level))

    def _at(self, answers: Sequence[fem.Function], value: float) -> Any:
        return ufl.as_ufl(
            ufl.replace(self.output, dict.fromkeys(answers, ufl.as_ufl(float(value))))
        )
