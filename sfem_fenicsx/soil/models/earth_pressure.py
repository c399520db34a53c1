"""The force of the soil on a vertical wall, at the limit of equilibrium.

The wall moves horizontally, without turning or sinking. Its contact has |τ| ≤ σ′n tan δ and σ′n ≥
0. The active thrust is the least horizontal force that holds the soil, and the passive thrust the
largest that the soil resists. Below the wall's foot the soil rests against a fixed, rough support.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sfem_fenicsx.problems.limit.descriptions import RigidBody
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.soil.grounds.ground import Ground
from sfem_fenicsx.soil.grounds.supports import Supports
from sfem_fenicsx.soil.models.collapse import Collapse, Structure, with_shared_keywords

_SIGNS = {"active": -1.0, "passive": 1.0}


class EarthPressure(Collapse):
    """The active or passive thrust on a wall. The other arguments are those of `Stability`.

    Args:
        ground: A `Backfill`, or any ground whose surface starts on the left with a vertical face.
        side: `"active"` if the wall yields to the soil, and `"passive"` if it is pushed into it.
        wall_friction: The angle δ of friction between the wall and the soil, in degrees. It is a
            number, and the wall has no adhesion.

    Attributes:
        outputs: `"lower bound"`, `"upper bound"` and `"thrust"`, their mean. Each is the horizontal
            force on a unit length of the wall, with that of any water.

    Examples:
        Rankine's active thrust on a smooth wall is γ H² tan²(45° − φ/2) / 2, here 75.

        >>> import sfem_fenicsx as sfem
        >>> from sfem_fenicsx import soil
        >>> model = soil.EarthPressure(
        ...     soil.Backfill(height=5.0), side="active", friction_angle=30.0, unit_weight=18.0
        ... )
        >>> print(f"{sfem.evaluate(model.problem, model.outputs)['upper bound']:.0f}")
        75
    """

    _ANSWER = "thrust"

    @with_shared_keywords
    @notices.keeps_warnings
    def __init__(
        self, ground: Ground, *, side: str, wall_friction: float = 0.0, **keywords: Any
    ) -> None:
        if side not in _SIGNS:
            raise errors.ValueError(f'side is "active" or "passive", but got {side!r}.')
        self._sign, self._wall_friction = _SIGNS[side], wall_friction
        if (level := keywords.get("refine_near")) is not None:
            keywords["refine_near"] = self._sign * level
        super().__init__(ground, **keywords)
        self.description.dimensions = dict.fromkeys(self.outputs, "line force")
        self.description.drawing.add_line("wall", self._outline.corners[self._wall])
        self.description.add_fact("The wall", f"{side}; wall friction ", (wall_friction, "angle"))
        self.description.left_out = (
            "the movement that the wall needs to reach this state, the stability of the wall "
            f"itself and of the ground under it, {self.description.left_out}"
        )

    def _structure(self, supports: Supports, shaking: Sequence[Any]) -> Structure:
        outline, ground = self._outline, self._outline.ground
        at_left = (
            np.abs(outline.corners[..., 0] - ground.bounds()[0, 0]).max(axis=1) <= ground.tolerance
        )
        self._wall, below = at_left & supports.free, at_left & ~supports.free & ~supports.base
        if not self._wall.any():
            raise errors.ValueError(
                "The ground has no free vertical face on its left for the wall. Use soil.Backfill."
            )
        wall = RigidBody(
            smooth=outline.facets(self._wall), friction_angle=self._wall_friction, moves=["x"],
            load=(1.0 * self._sign, 0.0, 0.0),
        )  # fmt: skip
        support = [RigidBody(rough=outline.facets(below))] if below.any() else []
        return Structure(
            {"rigid_bodies": [wall, *support]}, np.zeros_like(below), self._wall | below
        )

    def _answers(self, analyses: Sequence[Any] = ()) -> Sequence[Any]:
        lower, upper, estimate = super()._answers(analyses)
        return (lower, upper, estimate) if self._sign > 0 else (-upper, -lower, -estimate)
