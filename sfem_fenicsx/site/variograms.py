"""A fit against the empirical variogram of its readings."""

import math
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist

from sfem_fenicsx.probability.marginals import LogNormal
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.drawing import axes
from sfem_fenicsx.site.fitting import FieldFit


def plot_variogram(fit: FieldFit, *, horizontal: bool = False, ax: Any = None) -> Any:
    """Draw half the mean squared difference of the residuals against the lag, and the model's.

    Args:
        fit: From `fit_field`.
        horizontal: Use pairs at about one level, in place of pairs in one borehole.
        ax: The axes, which are returned. By default those of a new figure.
    """
    x, y = fit.measurements.points, fit.measurements.values
    residuals = (np.log(y) if fit.family is LogNormal else y) - fit.trend(x[:, -1])
    vertical = pdist(x[:, -1:])
    across = pdist(x[:, :-1]) if x.shape[1] > 1 else np.zeros_like(vertical)
    lags, other = (across, vertical) if horizontal else (vertical, across)
    if not (apart := lags > 0).any():
        raise errors.ValueError(
            f"No two readings are {'horizontally' if horizontal else 'vertically'} apart."
        )
    aligned = apart & (other <= np.quantile(other[apart], 0.002) + 1e-9 * lags.max())
    lags, halves = lags[aligned], pdist(residuals[:, None], "sqeuclidean")[aligned] / 2
    # Long vertical lags have few independent pairs, and show mostly noise.
    end = lags.max() if horizontal else max(lags.max() / 2, lags.min())
    bins = np.minimum(np.ceil(20 * lags / end * (1 - 1e-9)), 21).astype(int)
    counts, sums, centres = (np.bincount(bins, w, 22)[:21] for w in (None, halves, lags))
    ax, used = axes(ax), counts > 0
    ax.plot(centres[used] / counts[used], sums[used] / counts[used], "o", label="readings")
    scale, d = fit.horizontal_scale if horizontal else fit.vertical_scale, np.linspace(0, end, 200)
    if not math.isnan(scale):
        rho = fit._model(scale_of_fluctuation=scale.value)(d[:, None], [0.0])
        noise = np.mean(np.square(fit.measurements.error))
        ax.plot(
            d, fit.std**2 * (1 - (1 - fit.nugget) * rho) + noise, label=f"model, θ = {scale:.3g}"
        )
    ax.set(
        xlabel=f"{'horizontal' if horizontal else 'vertical'} lag",
        ylabel="semivariance",
        ylim=(0, None),
    )
    ax.legend()
    return ax
