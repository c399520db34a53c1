"""The statistics of an output that has a value at each position along an axis."""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from sfem_fenicsx.probability.estimators import estimates
from sfem_fenicsx.probability.estimators.moments import Moments
from sfem_fenicsx.results.record import Axis
from sfem_fenicsx.results.statistics import ScalarResult, checked_share
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, finite

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class SeriesResult:
    """The samples of a `History` or a `Profile`, and their statistics at each entry, as arrays.

    `at` gives one entry as a `ScalarResult`, whose statistics have intervals. Failed samples are
    NaN, and are left out here.

    Attributes:
        name: The output's name.
        axis: What the positions measure.
        positions: The times, or the distances from a profile's start.
        samples: The values, of shape `(samples, entries)`.
        mean: The mean.
        std: The standard deviation, with n − 1.
        skewness: The third standardised moment.
        kurtosis: The fourth, which is 3 for a normal distribution.
    """

    def __init__(
        self, name: str, samples: Floats, axis: Axis, scalar: Callable[[str, Floats], ScalarResult]
    ) -> None:
        self.name, self.samples, self._scalar = name, samples, scalar
        self.axis, self.positions = axis
        self._sound = np.isfinite(samples).all(axis=1)
        summary = Moments.of(samples[self._sound]).summary()
        self.mean, self.std, self.skewness, self.kurtosis = summary

    @functools.cached_property
    def standard_error(self) -> Floats:
        """The sampling error of the mean."""
        return np.array([self.at(x).standard_error for x in self.positions])

    def at(self, position: float) -> ScalarResult:
        """The samples at one position. Between two entries each is interpolated linearly."""
        x, slack = self.positions, 1e-9 * np.ptp(self.positions)
        if not x[0] - slack <= finite("position", position) <= x[-1] + slack:
            raise errors.ValueError(
                f"The {self.axis} of {self.name!r} runs from {x[0]:g} to {x[-1]:g}, but got "
                f"{position}."
            )
        k, share = divmod(float(np.interp(position, x, np.arange(len(x)))), 1)
        values = self.samples[:, int(k)]
        if share:
            values = (1 - share) * values + share * self.samples[:, int(k) + 1]
        return self._scalar(label_of(self.name, self.axis, position), values)

    def quantile(self, q: float) -> Floats:
        """The q-quantile at each position."""
        return np.quantile(self.samples[self._sound], checked_share(q), axis=0)

    def probability(self, *, above: float | None = None, below: float | None = None) -> Floats:
        """The probability of a value strictly above, or below, a level, entry by entry.

        That of passing it anywhere is larger than any of these.
        """
        sign, level = estimates.threshold(above, below)
        return (sign * self.samples[self._sound] > sign * level).mean(axis=0)

    def plot(
        self, ax: "Axes | None" = None, *, bands: Sequence[float] = (0.9, 0.5), samples: int = 3
    ) -> "Axes":
        """Draw the mean, bands that hold the given fractions of the values, and a few samples.

        Returns:
            The axes: `ax`, or those of a new figure.
        """
        from sfem_fenicsx.report import plots

        return plots.plot_series(self, ax, bands, samples)

    @property
    def _is_logarithmic(self) -> bool:
        gaps = np.diff(self.positions)
        return bool(gaps[-1] > 300 * gaps.min() and self.positions[0] >= 0)

    def _extreme(self, side: str) -> ScalarResult:
        """Each sample's largest value for "above", and otherwise its least."""
        values = self.samples.max(axis=1) if side == "above" else self.samples.min(axis=1)
        return self._scalar(self.name, values)

    def _entries(self) -> list[ScalarResult]:
        """The positions that a table shows: five evenly spread, and the one that varies most.

        Where the steps grow, most of them show nothing happening. Three are then spread along the
        way that the mean goes.
        """
        chosen = np.linspace(0, len(self.positions) - 1, 5).round().astype(int)
        way = np.append(0, np.cumsum(np.abs(np.diff(self.mean))))
        if self._is_logarithmic and way[-1] > 0:
            chosen = np.searchsorted(way / way[-1], [0.1, 0.5, 0.9])
        chosen = np.union1d(chosen, np.argmax(np.nan_to_num(self.std)))
        places = self.positions[chosen]
        if self._is_logarithmic:
            places = np.unique([float(f"{x:.2g}") for x in places]).clip(*self.positions[[0, -1]])
        return [self.at(x) for x in places]

    def __repr__(self) -> str:
        return (
            f"SeriesResult({self.name!r}: {len(self.positions):,} entries by {self.axis}, "
            f"{self._sound.sum():,} samples)"
        )


def label_of(name: str, axis: str, position: float) -> str:
    """What tables call one entry."""
    return f"{name} at {axis} {position:.6g}"
