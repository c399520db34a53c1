"""A limit's reliability index against a design value: first-order, and corrected by assessments."""

import math
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import interpolate

from sfem_fenicsx.results.limits import Answer, Limit, side_and_level
from sfem_fenicsx.results.reliability import index_of
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.studies.engine.arguments import Definition
from sfem_fenicsx.studies.reliability.design_point import Found, search
from sfem_fenicsx.studies.reliability.limit_state import LimitState, limit_state_of, quietly

FARTHEST = 12.0
"""Indices are clipped to ± this."""

_STEPS, _SLACK = 6, 3000.0  # of a search that ends within about 0.03 of its index
_DEAREST = 60  # solves of a gradient, beyond which samples replace the search
_SAMPLES = 128
_NEAREST = 0.1  # of the range, between two points of the first-order curve
_SLOPE_ERROR = 0.15  # of the first-order curve, as a share
_DRIFT = 0.04  # of the correction, for each unit of the index between two trials


def first_order_index(
    study: Definition, limit: Limit, seed: tuple[int, ...], comm: MPI.Intracomm, samples: int = 0
) -> tuple[float, float]:
    """A cheap index that varies smoothly with the design, or NaN if there is none. Collective.

    The second number also allows for the curvature that some `samples` show at the design point.
    """
    side, level = side_and_level(limit)
    if limit.output not in study.outputs:
        raise errors.ValueError(
            f"A limit names {limit.output!r}, but the outputs are {list(study.outputs)}."
        )
    own = study._replace(outputs=study.outputs[limit.output])
    with limit_state_of(own, comm, {"above": None, "below": None, side: level}) as state, quietly():
        trail: list[Found] = []
        if state.response.gradient_cost <= _DEAREST:
            try:
                search(state, np.zeros(state.dimension), _STEPS, slack=_SLACK, trail=trail)
            except errors.SampleError:
                return math.nan, math.nan
        index = trail[-1].index + trail[-1].gap if trail else _by_moments(state, seed)
        sampled = _with_curvature(state, trail[-1], seed, samples) if samples and trail else index
    index, sampled = np.clip([index, sampled], -FARTHEST, FARTHEST).tolist()
    return index, sampled


def _with_curvature(state: LimitState, point: Found, seed: tuple[int, ...], samples: int) -> float:
    """Correct an index for curvature, by the margin's mean and variance on the tangent plane."""
    normal = point.direction

    def beside(indices: Ints) -> Floats:
        xi = state.response.normals(seed, indices // 2) * (-1.0) ** indices[:, None]
        return point.xi + xi - np.outer(xi @ normal, normal)

    margins = state.margin_of(state.outputs(samples, beside))
    state.margin(point.xi)
    gaps = margins[np.isfinite(margins)] / np.linalg.norm(state.slope(point.xi))
    if len(gaps) < samples / 2:
        return point.index + point.gap
    return float((point.index + gaps.mean()) / np.sqrt(1 + gaps.var()))


def _by_moments(state: LimitState, seed: tuple[int, ...]) -> float:
    """The limit's distance from the mean of some samples, in logarithms if they are positive."""
    found = state.outputs(_SAMPLES, lambda k: state.response.normals(seed, k))
    if len(found := found[np.isfinite(found)]) < _SAMPLES / 2:
        return math.nan
    scale = np.log if min(found.min(), state.level) > 0 else np.asarray
    margins = state.sign * (scale(state.level) - scale(found))
    return float(margins.mean() / max(margins.std(), 1e-300))


class Line(NamedTuple):
    """The assessed index as a linear function of the first-order one, near the last trial.

    Attributes:
        centre: The first-order index of the last trial.
        height: The assessed index there.
        slope: The change of the assessed index for a unit of the first-order one.
        covariance: Of the last two, from the trials' sampling errors.
        mesh: The half-width of the index's interval that more trials would not narrow.
    """

    centre: float
    height: float
    slope: float
    covariance: Floats
    mesh: float


class IndexCurve:
    """The curve of one limit.

    Attributes:
        first_order: The first-order index at each value that has one.
        answers: The answer at each value that has been assessed, in order.
        shift: What samples add to the first-order index, until there is an answer.
        gain: By how much updating is expected to steepen the curve.
    """

    def __init__(self, target: float | None, is_logarithmic: bool) -> None:
        self.target, self._scale = target, np.log if is_logarithmic else np.asarray
        self.first_order, self.answers, self.gain = dict[float, float](), dict[float, Answer](), 1.0
        self.shift = 0.0

    def uncorrected(self, values: Floats) -> Floats:
        """The first-order index, which goes on linearly beyond the values that have one."""
        given, reach = list[float](), _NEAREST * np.ptp(self._scale([*self.first_order]))
        for value in reversed(
            self.first_order
        ):  # Each mesh's error would bend it between close ones.
            if np.all(np.abs(self._scale(given) - self._scale(value)) >= reach):
                given.append(value)
        given.sort()
        x, at = self._scale(given), self._scale(values)
        curve = interpolate.PchipInterpolator(x, [self.first_order[value] for value in given])
        inside = at.clip(x[0], x[-1])
        return curve(inside) + curve(inside, 1) * (at - inside)

    def __call__(self, values: Floats) -> tuple[Floats, Floats]:
        """The corrected index, and the half-width of its 95 % interval."""
        if not self.answers:
            return self.uncorrected(values) + self.shift, np.full(len(values), np.inf)
        line = self._line()
        terms = np.column_stack([np.ones(len(values)), self.uncorrected(values) - line.centre])
        variances = np.einsum("ij,jk,ik->i", terms, line.covariance, terms)
        return terms @ [line.height, line.slope], line.mesh + 2 * np.sqrt(variances)

    def _line(self) -> Line:
        """Weighted least squares, with the expected slope as one more datum."""
        first_order = self.uncorrected(np.array(list(self.answers)))
        indices, sampling, mesh = np.transpose(list(map(_index_and_errors, self.answers.values())))
        steps = first_order - first_order[-1]
        # The trials share their random numbers, so their errors do not average out.
        own = np.hypot(sampling, _DRIFT * self.gain * steps)
        rows = np.vstack([np.column_stack([np.ones(len(steps)), steps]), [0.0, 1.0]])
        stds = np.append(own, (_SLOPE_ERROR if self.gain == 1 else 0.5) * self.gain)
        covariance = np.linalg.inv(rows.T @ (rows / stds[:, None] ** 2))
        index, slope = covariance @ rows.T @ (np.append(indices, self.gain) / stds**2)
        covariance[0, 0] = max(covariance[0, 0], min(own) ** 2)
        return Line(first_order[-1], index, max(slope, 0.1), covariance, mesh[-1])


def _index_and_errors(answer: Answer) -> tuple[float, float, float]:
    """An answer's index, its standard error, and the rest of its interval's half-width."""
    index, (low, high) = answer.index, np.clip(answer.index.interval or 0.0, -FARTHEST, FARTHEST)
    if not math.isfinite(index):  # It is only bounded.
        return (low + 1, 1.0, 0.0) if index > 0 else (high - 1, 1.0, 0.0)
    ends = np.clip(index_of(answer.sampled or answer.probability).interval or 0.0, low, high)
    return index, max(np.ptp(ends) / 4, 1e-3), (high - low - np.ptp(ends)) / 2
