"""Estimates with their 95 % confidence intervals."""

import math
from typing import Any

import numpy as np
from scipy import special

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, finite

TAIL = 0.025
"""The probability outside each end of an interval."""


class Estimate(float):
    """A number with its 95 % confidence interval. It computes and formats as a float.

    Attributes:
        interval: `(lower, upper)`, or None where the method has no sampling error.
        bounds: If samples have failed, the smallest and the largest value that the estimate could
            have with them. The interval then covers both bounds. If no sample has failed, this is
            None.
    """

    interval: tuple[float, float] | None
    bounds: tuple[float, float] | None = None

    def __new__(cls, value: float, interval: tuple[float, float] | None = None) -> "Estimate":
        """Make an estimate from its value and its interval."""
        estimate = super().__new__(cls, value)
        estimate.interval = None if interval is None else (float(interval[0]), float(interval[1]))
        return estimate

    @property
    def value(self) -> float:
        """The estimate as a plain float."""
        return float(self)

    def __repr__(self) -> str:
        return f"Estimate({self.value!r}, interval={self.interval!r})"

    def __str__(self) -> str:
        if self.interval is None:
            return f"{self.value:.4g}"
        text = "95 %: {:.4g} to {:.4g}".format(*self.interval)
        if self.bounds is not None:
            low, high = self.bounds
            text += f"; the failed samples alone leave it between {low:.4g} and {high:.4g}"
        return f"{self.value:.4g} ({text})"


def estimate_as_data(x: Estimate) -> dict[str, Any]:
    """An estimate as plain data, for a file."""
    bounds = {} if x.bounds is None else {"bounds": x.bounds}
    return {"value": x.value, "interval": x.interval, **bounds}


def estimate_from(data: dict[str, Any]) -> Estimate:
    """The inverse of `estimate_as_data`."""
    estimate = Estimate(data["value"], data["interval"])
    estimate.bounds = data.get("bounds") and tuple(data["bounds"])
    return estimate


class PlainEstimate(Estimate):
    """An estimate that prints as its bare number, for programs that write it to a file."""

    def __repr__(self) -> str:
        return repr(self.value)

    __str__ = __repr__


def threshold(above: float | None, below: float | None) -> tuple[float, float]:
    """Return `(sign, level)` such that the event is sign × value > sign × level."""
    if (above is None) == (below is None):
        raise errors.ValueError(
            "Give exactly one of above= and below=, "
            f"but got {'neither' if above is None else 'both'}."
        )
    return (1.0, finite("above", above)) if below is None else (-1.0, finite("below", below))


def student(freedom: float) -> float:
    """Student's t factor: the half-width of a 95 % interval, in standard errors."""
    return float(special.stdtrit(freedom, 1 - TAIL))


def binomial_interval(hits: Any, trials: Any) -> tuple[Any, Any]:
    """The Clopper-Pearson interval. With no hits it is an upper bound, about 3.7 / trials."""
    hits = np.asarray(hits)
    misses = trials - hits
    lower = np.where(hits > 0, special.betaincinv(np.maximum(hits, 1), misses + 1, TAIL), 0.0)
    upper = np.where(misses > 0, special.betaincinv(hits + 1, np.maximum(misses, 1), 1 - TAIL), 1.0)
    return lower, upper


def quantile_interval(ordered: Floats, q: float) -> tuple[float, float]:
    """Order statistics that enclose the q-quantile. With too few samples an end is infinite."""
    n = len(ordered)
    at_most = special.bdtr(np.arange(n + 1), n, q)  # P(at most k samples lie below the quantile)
    lower = int(np.searchsorted(at_most, TAIL, side="right")) - 1
    upper = int(np.searchsorted(at_most, 1 - TAIL))
    return ordered[lower] if lower >= 0 else -math.inf, ordered[upper] if upper < n else math.inf
