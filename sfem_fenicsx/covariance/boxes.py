"""Covariances of averages over boxes, integrated over the lag between them.

For a stationary field the double integral reduces to a single integral: the mean of ρ over the
lag, whose density along each axis is a trapezium. This halves the dimension, and puts the cusp of ρ
at one point.
"""

import math

import numpy as np
import numpy.typing as npt

from sfem_fenicsx.covariance.kernels import StationaryKernel
from sfem_fenicsx.meshes.rules import gauss
from sfem_fenicsx.probability.distributions.correlations import (
    Correlation,
    CorrelationSum,
    SeparableExponential,
)
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, chunks
from sfem_fenicsx.runtime.memory import require_memory


def box_covariance(
    correlation: Correlation | CorrelationSum,
    size: npt.ArrayLike,
    offset: npt.ArrayLike,
    *,
    other_size: npt.ArrayLike | None = None,
) -> float | Floats:
    """The covariance of the averages of a field of unit variance over two boxes.

    The boxes are intervals, rectangles or cuboids along the coordinate axes, and may overlap.

    Args:
        correlation: A stationary correlation model, or a sum of such models.
        size: The side lengths of the first box, one for each axis. A side may be zero.
        offset: The vector from the centre of the first box to the centre of the second, with shape
            `(dim,)` or `(n, dim)`.
        other_size: The side lengths of the second box, by default the same as `size`. If all are
            zero, the second box is a point.

    Returns:
        The covariance: a float for a single offset, or an array of shape `(n,)` for n offsets.
    """
    first = checked_sides(size)
    second = first if other_size is None else checked_sides(other_size)
    offsets = np.atleast_1d(np.asarray(offset, dtype=float))
    if offsets.ndim > 2 or {offsets.shape[-1], len(second)} != {len(first)}:
        raise errors.ValueError(
            f"The boxes have {len(first)} and {len(second)} sides, and offset has shape "
            f"{offsets.shape}. Give the sizes and the offset one entry for each axis."
        )
    if not np.isfinite(offsets).all():
        raise errors.ValueError(f"offset must be finite, but got {offset}.")
    terms = (
        correlation.checked_terms()
        if isinstance(correlation, CorrelationSum)
        else [(1.0, correlation)]
    )
    values = np.zeros(len(np.atleast_2d(offsets)))
    for share, model in terms:
        kernel = stationary_kernel(model, len(first))
        values += share * lag_means(kernel, kernel.metric, first, second, np.atleast_2d(offsets))
    return values if offsets.ndim == 2 else float(values[0])


def variance_function(correlation: Correlation | CorrelationSum, size: npt.ArrayLike) -> float:
    """Vanmarcke's γ: the variance of the average over a box, for a field of unit variance.

    Args:
        correlation: A stationary correlation model, or a sum of such models.
        size: The side lengths of the box along the coordinate axes.
    """
    return float(box_covariance(correlation, size, np.zeros(np.size(size))))


def checked_sides(size: npt.ArrayLike) -> Floats:
    """Check the side lengths of a box, and return them as an array."""
    sides = np.atleast_1d(np.asarray(size, dtype=float))
    if sides.ndim != 1 or not 1 <= len(sides) <= 3 or not (np.isfinite(sides) & (sides >= 0)).all():
        raise errors.ValueError(
            f"A box must have one to three finite, non-negative sides, but got {size}."
        )
    return sides


def stationary_kernel(correlation: Correlation, dim: int) -> StationaryKernel:
    """The kernel of a single stationary model, for use without a mesh."""
    if isinstance(correlation, CorrelationSum):
        raise errors.TypeError(
            f"Expected one model, but got {correlation!r}. Pass each model of the sum in turn."
        )
    if not isinstance(correlation, Correlation):
        raise errors.TypeError(
            f"Expected a stationary model such as Exponential(length=2.0), but got {correlation!r}."
        )
    probes = (
        np.random.default_rng(0).uniform(0, 4, (200, dim)) * np.asarray(correlation.length).min()
    )
    return StationaryKernel(correlation, probes)


def skewness(kernel: StationaryKernel, frame: Floats) -> float:
    """The condition number of the directions in the rows of `frame`: 1 if they are perpendicular.

    In the 1-norm, the result is infinite unless the rows lie along the kernel's own axes.
    """
    unit = frame / np.linalg.norm(frame, axis=1, keepdims=True)
    if kernel.norm == 1 and (np.abs(unit).max(axis=1) < 1 - 1e-12).any():
        return math.inf
    return float(np.linalg.cond(unit))


def lag_means(
    kernel: StationaryKernel, frame: Floats, first: Floats, second: Floats, offsets: Floats
) -> Floats:
    """Covariances of two boxes at many offsets, to about 1e-8.

    Args:
        kernel: The correlation kernel.
        frame: The boxes' axes as rows, in the kernel's scaled coordinates.
        first: The sides of the first box, in multiples of the axes.
        second: The sides of the second box, in multiples of the axes.
        offsets: The offsets between the centres, with shape `(n, axes)`, in multiples of the axes.
    """
    lengths = np.linalg.norm(frame, axis=1)
    skew = skewness(kernel, frame)
    unit = frame / lengths[:, None]
    first, second, offsets = first * lengths, second * lengths, offsets * lengths
    if skew < 1 + 1e-9:
        offsets, unit = np.abs(offsets), np.eye(len(frame))
        if isinstance(kernel.correlation, SeparableExponential) and len(frame) > 1:
            values = np.ones(len(offsets))
            for k in range(len(frame)):
                distinct, where = np.unique(offsets[:, k], return_inverse=True)
                line = (first[k : k + 1], second[k : k + 1], distinct[:, None])
                values *= lag_means(kernel, np.eye(1), *line)[where]
            return values

    half = (first + second) / 2
    stretch = np.linalg.svd(unit, compute_uv=False)
    gaps = stretch[-1] * np.linalg.norm(np.maximum(np.abs(offsets) - half, 0), axis=1)
    piece = max(half.max(), 1e-300)
    graded = (gaps < piece) | (kernel.norm == 1 and len(frame) > 1)
    # Gauss rules converge at a rate set by the distance to the cusp, and by the length itself.
    counts = np.ceil(10 / np.log(2 + 4 * np.maximum(gaps, piece) / piece)).astype(int)
    counts = np.maximum(counts, _points_for(piece))
    graded |= piece > kernel.reach
    if kernel.compact:
        straddles = stretch[0] * np.linalg.norm(np.abs(offsets) + half, axis=1) > 1
        graded |= straddles & (len(frame) == 1)
        counts[straddles] = np.maximum(counts[straddles], 16 if len(frame) < 3 else 8)
    alive = gaps < kernel.reach

    values = np.zeros(len(offsets))
    knots = [np.unique([-h, -abs(a - h), abs(a - h), h]) for a, h in zip(first, half, strict=True)]
    for n in np.unique(counts[alive & ~graded]):
        rules = [_axis_rule(*axis, n) for axis in zip(knots, first, second, strict=True)]
        rows = np.flatnonzero(alive & ~graded & (counts == n))
        for part in chunks(len(rows), 1e5 / math.prod(len(w) for _, w in rules)):
            values[rows[part]] = _tensor_sum(kernel, unit, offsets[rows[part]], rules)
    extra = min(skew, 8 if len(frame) < 3 else 2)
    for row in np.flatnonzero(alive & graded):
        finest = max(gaps[row], min(piece, 1.0) * 10.0 ** -(12, 4, 2)[len(frame) - 1])
        steps = 3.0 ** np.arange(np.floor(np.log(finest) / np.log(3)), 20)
        rules = []
        for k, centre in enumerate(offsets[row]):
            cuts = np.concatenate([steps, -steps, [0.0]]) - centre
            cuts = np.union1d(knots[k], cuts[np.abs(cuts) < half[k]])
            ends = -centre + np.array([-1, 1]) * kernel.reach / stretch[-1]
            cuts = np.unique(np.clip(cuts, *ends)) if half[k] else cuts
            rules.append(_axis_rule(cuts, first[k], second[k], round(7 * extra) + k))
        size = 32.0 * math.prod(len(w) for _, w in rules)
        require_memory(size, "The average over so many correlation lengths", "Use smaller boxes.")
        values[row] = _tensor_sum(kernel, unit, offsets[row : row + 1], rules)[0]
    return values


def _points_for(length: float) -> int:
    """The number of Gauss points for a smooth model over `length` correlation lengths."""
    needed = (n for n in range(2, 24) if (1.2 * length / n) ** (2 * n) < 1e-8)
    return next(needed, max(24, math.ceil(0.7 * length) + 12))


def _axis_rule(cuts: Floats, first: float, second: float, least: int) -> tuple[Floats, Floats]:
    """A composite Gauss rule for the density of the lag along one axis."""
    if len(cuts) == 1:
        return np.zeros(1), np.ones(1)
    pieces = [gauss(max(least, _points_for(width))) for width in np.diff(cuts)]
    spans = list(zip(cuts[:-1], np.diff(cuts), pieces, strict=True))
    x = np.concatenate([start + width * x for start, width, (x, _) in spans])
    w = np.concatenate([width * w for _, width, (_, w) in spans])
    if min(first, second) > 0:
        w = w * np.minimum(((first + second) / 2 - np.abs(x)) / min(first, second), 1.0)
    return x, w / max(first, second)


def _tensor_sum(
    kernel: StationaryKernel, unit: Floats, offsets: Floats, rules: list[tuple[Floats, Floats]]
) -> Floats:
    dim = len(rules)
    along = [
        np.expand_dims(offsets[:, k, None] + x, tuple(1 + j for j in range(dim) if j != k))
        for k, (x, _) in enumerate(rules)
    ]
    lags = [sum(c * z for c, z in zip(column, along, strict=True) if c) for column in unit.T]
    r = sum(np.abs(lag) ** kernel.norm for lag in lags) ** (1 / kernel.norm)
    values = kernel.correlation.profile(np.asarray(r))
    for _, w in reversed(rules):
        values = values @ w
    return values
