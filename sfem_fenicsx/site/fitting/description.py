"""A fit as plain data, for the description of a field in a report."""

import contextlib
import math
from typing import Any

import numpy as np

from sfem_fenicsx.probability.distributions.marginals import LogNormal
from sfem_fenicsx.probability.estimators.estimates import Estimate
from sfem_fenicsx.runtime.formatting import number, percent
from sfem_fenicsx.site.fitting.candidates import SCALE_WORDS, SCALES
from sfem_fenicsx.site.fitting.parameters import FitParameters
from sfem_fenicsx.site.fitting.variogram import variogram_of

_SHOWN = 600  # the most readings that are plotted


def describe_fit(fit: FitParameters, priors: dict[str, tuple[float, float]]) -> dict[str, Any]:
    """The entries that replace the usual description of a field that a fit predicts.

    `priors` holds the range within which each uncertain scale of fluctuation is sampled.
    """
    logarithmic, readings = fit.family is LogNormal, fit.measurements
    value, what = (np.exp, "median") if logarithmic else (np.asarray, "mean")
    heights = np.linspace(readings.points[:, -1].min(), readings.points[:, -1].max(), 25)
    top, bottom = (number(float(value(fit.trend(z)))) for z in heights[[-1, 0]])
    spread = (
        f"cv {percent(math.sqrt(math.expm1(fit.std**2)))}"
        if logarithmic
        else f"standard deviation {number(fit.std)} ⟨own⟩"
    )
    trend = f"{top} ⟨own⟩"
    if top != bottom:
        trend += f" at the highest reading to {bottom} ⟨own⟩ at the lowest"
    distribution = f"{fit.family.__name__.lower()}, fitted: {what} {trend}, {spread}"
    averaging = f", as means over {number(fit.step)} ⟨length⟩" if fit.step else ""
    of, unit = (" of the logarithm", "") if logarithmic else ("", " ⟨own⟩")
    rows = [
        ["readings", f"{len(readings):,}{averaging}"],
        ["distribution", distribution],
        [f"standard deviation{of}", _interval(fit.std, unit)],
    ]
    for name in SCALES[: readings.points.shape[1]]:
        text = _interval(getattr(fit, name), " ⟨length⟩")
        if name in priors:
            text += "; sampled within {} to {} ⟨length⟩".format(*map(number, priors[name]))
        rows.append([SCALE_WORDS[name], text])
    rows.append(["nugget", f"{percent(fit.nugget)} of the variance"])
    error = percent(readings.transformation_error)
    rows.append(["error of the conversion", f"{error}, one factor for the site"])
    rows += [["note", note] for note in fit.notes]
    band = fit.trend(heights)[:, None] + 1.645 * fit.std * np.array([-1, 0, 1])
    few, variogram = slice(None, None, -(-len(readings) // _SHOWN)), []
    with contextlib.suppress(ValueError):  # No two readings are one above the other.
        variogram = [line.tolist() for line in variogram_of(fit, horizontal=False)]
    drawn = {
        "rows": rows,
        "trend": np.column_stack([heights, value(band)]).tolist(),
        "readings": np.column_stack([readings.values[few], readings.points[few, -1]]).tolist(),
        "variogram": variogram,
    }
    variation = f"as fitted; conditioned on {len(readings):,} readings"
    return {"distribution": distribution, "variation": variation, "fit": drawn}


def _interval(estimate: Estimate, unit: str) -> str:
    if estimate.interval is None:
        return f"{number(estimate)}{unit}, as given"
    return f"{number(estimate)}{unit} ({' to '.join(map(number, estimate.interval))})"
