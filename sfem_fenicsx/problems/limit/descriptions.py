"""What a user may give a limit analysis beside numbers: structures, water and a law of strength."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import finite, positive

MOTIONS = ("x", "y", "rotation")


@dataclass(frozen=True, kw_only=True, eq=False)
class RigidBody:
    """A wall, a block or a fixed support, which can push on the soil but cannot pull on it.

    Args:
        rough: The facets at which the contact is as strong as the soil beside it.
        smooth: The facets at which the contact has no strength but `friction_angle`.
        friction_angle: The angle of friction of the `smooth` facets, in degrees. A factor of
            safety F divides its tangent by √((F² + 1) / 2), which is exact only at F = 1.
        moves: The motions that are free: any of `"x"`, `"y"` and `"rotation"`.
        centre: The point about which the body turns, and at which its load acts.
        load: The forces along x and y, and the anticlockwise moment. The problem bounds the largest
            factor on them, which may be negative. Only one body may have a load.
    """

    rough: Any = ()
    smooth: Any = ()
    friction_angle: float = 0.0
    moves: Collection[str] = ()
    centre: tuple[float, float] = (0.0, 0.0)
    load: tuple[Any, Any, Any] | None = None

    def __post_init__(self) -> None:
        if not 0 <= finite("The contact's friction angle", self.friction_angle) <= 60:
            raise errors.ValueError(
                f"A contact's friction angle must be from 0 to 60 degrees, but is "
                f"{self.friction_angle}."
            )
        if isinstance(self.moves, str) or not set(self.moves) <= set(MOTIONS):
            raise errors.ValueError(f"moves must list some of {MOTIONS}, but got {self.moves!r}.")
        if self.load is not None and not (self.moves and np.shape(self.load) == (3,)):
            raise errors.ValueError(
                "A body with a load needs moves=, and the load has three entries: the forces along "
                "x and y, and the moment."
            )


@dataclass(frozen=True, kw_only=True, eq=False)
class Reinforcement:
    """A straight geotextile, nail or anchor. It carries tension, but no shear or compression.

    A factor of safety divides the bond, as it does the soil's strength, but not `strength`. Both
    may be random.

    Args:
        start: The point `(x, y)` at which it starts. With a `plate`, that is on the surface.
        end: The point at which it ends.
        strength: The tensile force that it can carry.
        bond: The force that the soil can pass to each unit of its length. For a nail of diameter D
            this is π D times the skin friction, and for a sheet twice the skin friction.
        spacing: The distance between nails or anchors along the slope, which divides both. Leave it
            out for a sheet, whose values are for each unit of width.
        free_length: The length from `start` that has no bond, as in an anchor.
        plate: The width of the head's plate or of the facing, over which the force at `start` is
            spread. Without a plate that end is free.
    """

    start: tuple[float, float]
    end: tuple[float, float]
    strength: Any
    bond: Any
    spacing: float = 1.0
    free_length: float = 0.0
    plate: float | None = None

    def __post_init__(self) -> None:
        if np.shape(self.start) != (2,) or np.shape(self.end) != (2,):
            raise errors.ValueError("A reinforcement's start and end are points (x, y).")
        length = positive("A reinforcement's length", np.hypot(*np.subtract(self.end, self.start)))
        positive("spacing", self.spacing)
        if positive("free_length", self.free_length, or_zero=True) >= length:
            raise errors.ValueError(
                f"The free length, {self.free_length:g}, leaves no bond on a reinforcement that is "
                f"{length:g} long. Shorten it."
            )
        if self.plate is not None:
            positive("plate", self.plate)
        elif self.free_length:
            raise errors.ValueError(
                "An anchor with a free length holds nothing without its head. Give plate."
            )


@dataclass(frozen=True, eq=False)
class PiezometricLine:
    """The height to which water rises in a standpipe, along the section.

    Args:
        points: Points `(x, y)`, or one height.
        rise: A height that is added to the whole line, and may be random.
    """

    points: Any
    rise: Any = 0.0


@dataclass(frozen=True, kw_only=True, eq=False)
class Shansep:
    """An undrained strength that follows the stress: su = S σ′v OCR^m (Ladd and Foott, 1974).

    σ′v is the weight of the soil and the water above a point, less the pore pressure, in each
    sample. Surcharges do not count, except for the soil above a footing's underside. The yield
    stress is `ocr` × σ′v + `pre_overburden_pressure`, and never below σ′v. The model's `cohesion`
    is the least strength. Each value may be random or `layered`.

    Args:
        ratio: S. It is zero in the layers that are drained, and elsewhere the friction angle is.
        exponent: m, from 0 to 1.
        ocr: The overconsolidation ratio.
        pre_overburden_pressure: The excess of the yield stress over the present stress.
    """

    ratio: Any
    exponent: Any = 0.8
    ocr: Any = 1.0
    pre_overburden_pressure: Any = 0.0
