"""Describe a random input in an engineer's words, for reports."""

import math
from typing import Any

import numpy as np

from sfem_fenicsx.covariance.kernels import name_of
from sfem_fenicsx.probability.distributions.correlations import Correlation
from sfem_fenicsx.probability.distributions.marginals import LogNormal, Marginal, Normal, varies
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.formatting import given, number, percent

_MOST_SOUNDINGS = 200


def distribution_of(marginal: Marginal, medians: Floats | None = None) -> str:
    """Describe the distribution at one point. A varying mean is given as the range of medians."""
    if not isinstance(marginal, Normal | LogNormal):
        return repr(marginal)
    parts = [type(marginal).__name__.lower()]
    for name, value in marginal.parameters().items():
        label = {"mean": "mean", "std": "standard deviation", "cv": "cv"}[name]
        if not varies(value):
            shown = percent(value, 3) if name == "cv" else given(value, "own")
            parts.append(f"{label} {shown}")
        elif name == "mean" and medians is not None and len(medians):
            parts.append(
                f"cells' medians from {number(medians.min())} to {number(medians.max())} ⟨own⟩"
            )
        else:
            parts.append(f"a {label} that varies with position")
    return ", ".join(parts)


def variation_of(correlation: Any, dim: int, nugget: float) -> str:
    """Describe how a field varies in space."""
    if not isinstance(correlation, Correlation):
        return f"in space, with the correlation {name_of(correlation)}"
    scales = np.broadcast_to(correlation.scale_of_fluctuation, dim).tolist()
    axes = ["along x", "along y", "vertically"] if dim == 3 else ["horizontally", "vertically"]
    if correlation.rotation is not None:
        axes = [f"along its own turned axis {k + 1}" for k in range(dim)]
    lengths = ["endless" if math.isinf(x) else f"{number(x)} ⟨length⟩" for x in scales]
    each = lengths[:1] if len({*lengths}) == 1 else map(" ".join, zip(lengths, axes, strict=True))
    text = f"{type(correlation).__name__} correlation, scale of fluctuation {', '.join(each)}"
    return text + (f"; {percent(nugget)} of the variance is a nugget" if nugget else "")


def partners_in(names: list[str], cross: Floats | None, member: int) -> str:
    """Describe the correlation of an input with the others, as a clause to append."""
    if cross is None or len(names) == 1:
        return ""
    each = (f"{number(cross[member, k])} with {x}" for k, x in enumerate(names) if k != member)
    return f"; correlated by {', '.join(each)}"


def soundings_at(points: Floats) -> list[list[float]]:
    """Return the horizontal position, lowest height and highest height of each sounding."""
    if points.shape[1] == 1:
        return []
    places, which = np.unique(points[:, :-1], axis=0, return_inverse=True)
    heights = (points[which == k, -1] for k in range(min(len(places), _MOST_SOUNDINGS)))
    return [
        [*x.tolist(), float(z.min()), float(z.max())] for x, z in zip(places, heights, strict=False)
    ]
