"""The experimental variogram of a fit's residuals, and the variogram of its model."""

import math

import numpy as np
from scipy.spatial.distance import pdist

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.site.fitting.candidates import smoothed
from sfem_fenicsx.site.fitting.parameters import FitParameters


def variogram_of(fit: FitParameters, horizontal: bool) -> list[Floats]:
    """The experimental variogram, followed by the model's variogram if its scale is known.

    Each variogram is an array whose rows hold a lag and a semivariance.
    """
    x, candidate = fit.measurements.points, fit._choice.candidate
    residuals = candidate.y - fit.trend(x[:, -1])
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
    used = counts > 0
    lines = [np.column_stack([centres, sums])[used] / counts[used, None]]
    scale, d = fit.horizontal_scale if horizontal else fit.vertical_scale, np.linspace(0, end, 200)
    if not math.isnan(scale):
        along = np.eye(x.shape[1])[0 if horizontal else -1]
        rho = smoothed(candidate.correlation(candidate.values()), np.outer(d, along), fit.smoothing)
        noise = np.mean(np.square(fit.measurements.error)) + fit.std**2 * fit.nugget
        model = fit.std**2 * (1 - fit.nugget) * (rho[0] - rho) + noise
        lines.append(np.column_stack([d, model]))
    return lines
