"""What fields inherit from the fits that gave their marginals and their correlation."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from sfem_fenicsx.runtime import errors, notices

_ATTRIBUTE = "origin_of_fit"
_SAME = 0.01  # Nuggets this close give a cell's standard deviation to within about 0.5 %.


class FitOrigins:
    """The fits, if any, behind one field or a group of cross-correlated fields.

    Args:
        marginals: The marginal of each field, by field name.
        correlation: The correlation that the fields share.

    Attributes:
        caveats: The notes of the fits, for the report.
    """

    def __init__(self, marginals: Mapping[str, Any], correlation: Any) -> None:
        self._own = {name: getattr(x, _ATTRIBUTE, None) for name, x in marginals.items()}
        self._shared = getattr(correlation, _ATTRIBUTE, None)
        fits = filter(None, (*self._own.values(), self._shared))
        self.caveats = tuple(dict.fromkeys(note for fit in fits for note in fit.notes))

    def nugget(self) -> float:
        """Return the default nugget of the fields.

        The nugget is part of a fitted standard deviation, so each field takes it from the fit of
        its marginal, or else from the fit of the correlation. Cross-correlated fields share one
        nugget, so their fits must agree.
        """
        fits = {name: own or self._shared for name, own in self._own.items()}
        shares = {name: 0.0 if fit is None else fit.nugget for name, fit in fits.items()}
        if max(shares.values()) - min(shares.values()) > _SAME:
            listed = ", ".join(f"{share:.3g} for {name!r}" for name, share in shares.items())
            raise errors.ValueError(
                f"Cross-correlated fields share one nugget, but their fits give {listed}. Choose "
                "one with nugget=, or none with nugget=0. Or make the fields one by one, "
                "uncorrelated, so that each keeps its own."
            )
        return next(iter(shares.values()))

    def warn_of_trends(self, low: float, high: float) -> None:
        """Warn where cells between these heights lie far beyond a fitted trend's readings."""
        for fit in filter(None, self._own.values()):
            fit.warn_if_extrapolated(low, high)


class Origin(NamedTuple):
    """The facts about a fit that a field made from it needs.

    Attributes:
        nugget: The fitted nugget.
        notes: The caveats of the fit, for the report.
        heights: The heights of the lowest and the highest reading.
        rise: The slope of the trend, in standard deviations per unit of height.
    """

    nugget: float
    notes: tuple[str, ...]
    heights: tuple[float, float]
    rise: float

    def warn_if_extrapolated(self, low: float, high: float) -> None:
        """Warn if cells between the heights `low` and `high` lie far beyond the readings."""
        first, last = self.heights
        beyond = max(first - low, high - last)
        if beyond <= 0.5 * (last - first) or self.rise * beyond < 1:
            return
        if min(high, -first) - max(low, -last) > min(high, last) - max(low, first) + beyond / 2:
            cause = (
                "Their depths seem to be given as heights: below the surface a height is negative."
            )
        else:
            usual = "Check that both have one datum, or confine the field to its layer with cells=."
            cause = notices.remedy_for("datum", usual)
        notices.warn(
            f"The fitted readings lie at heights from {first:.4g} to {last:.4g}, and the field's "
            f"cells from {low:.4g} to {high:.4g}. So they reach {beyond:.3g} past the "
            f"readings. There the trend is unknown, and is kept from rising. {cause}"
        )


def with_origin(thing: Any, origin: Origin) -> Any:
    """Record on a new marginal or correlation which fit it comes from, and return the object."""
    vars(thing)[_ATTRIBUTE] = origin
    return thing
