"""A fit against its readings: their variogram, and the soundings on the section."""

from typing import Any

import numpy as np

from sfem_fenicsx.probability.distributions.marginals import LogNormal
from sfem_fenicsx.report.drawing import axes
from sfem_fenicsx.site.fitting.fit import FieldFit
from sfem_fenicsx.site.fitting.traces import soundings_of
from sfem_fenicsx.site.fitting.variogram import variogram_of


def plot_variogram(fit: FieldFit, *, horizontal: bool = False, ax: Any = None) -> Any:
    """Draw the experimental variogram of a fit's residuals, and the variogram of its model.

    Args:
        fit: From `fit_field`.
        horizontal: Use pairs at about one level, in place of pairs in one borehole.
        ax: The axes, which are returned. By default those of a new figure.
    """
    (readings, *model), ax = variogram_of(fit, horizontal), axes(ax)
    ax.plot(*readings.T, "o", label="readings")
    for line in model:
        scale = fit.horizontal_scale if horizontal else fit.vertical_scale
        ax.plot(*line.T, label=f"model, θ = {scale:.3g}")
    ax.set(
        xlabel=f"{'horizontal' if horizontal else 'vertical'} lag",
        ylabel="semivariance",
        ylim=(0, None),
    )
    ax.legend()
    return ax


def plot_site(fit: FieldFit, *, ax: Any = None) -> Any:
    """Draw each sounding at its place along the first axis, with the trend and its 90 % band.

    Values grow to the right, on one scale for all, which is logarithmic for a lognormal fit. The
    trend at the readings' mean height lies on the sounding's own line.

    Args:
        fit: From `fit_field`.
        ax: The axes, which are returned. By default those of a new figure.
    """
    x, y, ax = fit.measurements.points, fit.measurements.values, axes(ax)
    y, holes = np.log(y) if fit.family is LogNormal else y, soundings_of(x)
    places = x[:, 0] * (x.shape[1] > 1)
    gaps, half = np.diff(np.unique(places)), 1.645 * fit.std
    reach = max(np.abs(y - fit.mean).max(), np.abs(fit.trend(x[:, -1]) - fit.mean).max() + half)
    scale = (0.5 * np.median(gaps) if len(gaps) else 1.0) / reach
    for hole in range(holes.max() + 1):
        own = np.flatnonzero(holes == hole)
        own = own[np.argsort(x[own, -1])]
        at, heights, first = places[own[0]], x[own, -1], None if hole else True
        trend = at + scale * (fit.trend(heights) - fit.mean)
        band = trend - scale * half, trend + scale * half
        ax.fill_betweenx(heights, *band, color="C1", alpha=0.2, lw=0, label=first and "90 % band")
        ax.plot([at, at], heights[[0, -1]], color="0.6", lw=0.6)
        ax.plot(trend, heights, color="C1", label=first and "trend")
        ax.plot(
            at + scale * (y[own] - fit.mean),
            heights,
            ".-",
            color="C0",
            ms=2,
            lw=0.8,
            label=first and "readings",
        )
    ends = fit.mean + np.array([-half, half])
    low, high = np.exp(ends) if fit.family is LogNormal else ends
    title = f"The band spans {low:.3g} to {high:.3g} at the height {fit.height:.3g}"
    ax.set(xlabel="position", ylabel="height", title=title)
    ax.legend(fontsize="small")
    return ax
