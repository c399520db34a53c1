"""What a fit's marginal and correlation take with them into a field."""

from typing import Any, NamedTuple

from sfem_fenicsx.runtime import notices


class Origin(NamedTuple):
    """What a field must not lose of the fit that it comes from.

    Attributes:
        nugget: The fit's.
        notes: Its caveats, for the report.
        heights: The lowest and the highest of its readings.
        rise: The trend's, in deviations for each unit of height.
    """

    nugget: float
    notes: tuple[str, ...]
    heights: tuple[float, float]
    rise: float

    def misplacement(self, low: float, high: float) -> str | None:
        """A warning's text, if cells between these heights lie far beyond the readings."""
        first, last = self.heights
        beyond = max(first - low, high - last)
        if beyond <= 0.5 * (last - first) or self.rise * beyond < 1:
            return None
        mirrored = (
            min(high, -first) - max(low, -last) > min(high, last) - max(low, first) + beyond / 2
        )
        cause = (
            "Their depths seem to be given as heights: below the surface a height is negative."
            if mirrored
            else notices.remedy_for(
                "datum",
                "Check that both have one datum, or confine the field to its layer with cells=.",
            )
        )
        return (
            f"The fitted readings lie at heights from {first:.4g} to {last:.4g}, and the field's "
            f"cells from {low:.4g} to {high:.4g}. So they reach {beyond:.3g} past the "
            f"readings, where the trend is unknown, and is not allowed to rise. {cause}"
        )


def with_origin(thing: Any, origin: Origin) -> Any:
    """A new marginal or correlation, with a note of its fit."""
    vars(thing)["origin_of_fit"] = origin
    return thing


def origin_of(thing: Any) -> Origin | None:
    """That note, if it has one."""
    return getattr(thing, "origin_of_fit", None)
