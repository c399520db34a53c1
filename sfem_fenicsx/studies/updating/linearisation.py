"""A normal approximation of the posterior, from the gradients of the measured outputs.

The Gauss-Newton method finds the most likely ξ. Samples then show what the tangent there misses: in
a random field, the many directions that no measurement sees still shift and scatter the outputs.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from sfem_fenicsx.probability.sampling.subspace_normal import SubspaceNormal
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.studies.engine.response import Response
from sfem_fenicsx.studies.updating.likelihood import Likelihood

_ITERATIONS, _CORRECTIONS = 12, 3
_LENGTHS = np.array([1.0, 0.8, 0.6, 0.4, 0.25, 0.1, 0.03, 0.01])  # of a step, tried side by side
_REDUNDANT = 0.2  # An output that follows from others to this share of its error needs no adjoint.
_ALIKE = 0.8  # the least rank correlation between an output and its tangent, in prior samples


class Linearisation(NamedTuple):
    """The tangent of the measurements' residuals.

    Attributes:
        xi: Where it is taken.
        jacobian: Its slope, with a row for each measurement.
        offset: Its value at the origin.
        is_converged: Whether `xi` is the most likely point.
    """

    xi: Floats
    jacobian: Floats
    offset: Floats
    is_converged: bool


def linearised(
    response: Response, likelihood: Likelihood, table: Floats, *, searches: bool
) -> Linearisation | None:
    """The tangent at the most likely ξ, or at the medians. None without gradients. Collective.

    Args:
        response: The observed outputs.
        likelihood: The observations.
        table: The outputs of some samples of the prior.
        searches: Whether to look for the most likely ξ.
    """
    if not len(likelihood.measured) or not response.has_gradient:
        return None
    rows, combinations = _independent(likelihood.residuals(table[np.isfinite(table).all(axis=1)]))
    xi, found = np.zeros(response.dimension), None
    for _ in range(_ITERATIONS):
        try:
            values, slopes = response.jacobian(xi, likelihood.measured[rows])
        except errors.SampleError:
            break
        jacobian = combinations @ likelihood.scaled(slopes, rows)
        if not np.isfinite(jacobian).all() or not jacobian.any():
            break
        residuals = likelihood.residuals(values)
        found = Linearisation(xi, jacobian, residuals - jacobian @ xi, False)
        normal, least = SubspaceNormal.updated(jacobian, found.offset, np.eye(len(jacobian)))
        misfit = xi @ xi + residuals @ residuals
        if not searches or misfit - least < 1 + 0.01 * least:
            return found._replace(is_converged=searches)
        trials = xi + _LENGTHS[:, None] * (normal.basis @ normal.mean - xi)
        misfits = (trials**2).sum(axis=1) - 2 * likelihood.logarithm(response.tolerantly(trials))
        if not misfits.min() < misfit:
            break
        xi = trials[misfits.argmin()]
    return found


def _independent(residuals: Floats) -> tuple[Ints, Floats]:
    """The measurements from which the others follow in some samples, and the weights on them."""
    centred = residuals - residuals.mean(axis=0)
    triangle, order = linalg.qr(centred, mode="r", pivoting=True)
    rank = max(int((np.abs(np.diag(triangle)) > _REDUNDANT * len(centred) ** 0.5).sum()), 1)
    rows = np.sort(order[:rank]) if rank < len(centred) / 2 else np.arange(centred.shape[1])
    combinations = np.linalg.lstsq(centred[:, rows], centred)[0].T
    combinations[rows] = np.eye(len(rows))
    return rows, combinations


def is_nearly_monotonic(tangent: Linearisation, xi: Floats, residuals: Floats) -> bool:
    """Whether the tangent orders the prior's samples as the outputs do, as with one mode."""
    from scipy import stats  # It is slow to import.

    solved = np.isfinite(residuals).all(axis=1)
    varies = residuals[solved].std(axis=0) > 0.5
    ranks = [
        stats.rankdata(x[solved][:, varies], axis=0) for x in (xi @ tangent.jacobian.T, residuals)
    ]
    first, second = ((x - x.mean(axis=0)) / np.maximum(x.std(axis=0), 1e-300) for x in ranks)
    return bool(((first * second).mean(axis=0) > _ALIKE).all())


def approximation(
    response: Response, likelihood: Likelihood, tangent: Linearisation, normals: Floats
) -> SubspaceNormal:
    """Correct the tangent by samples, which are made from `normals`. Collective.

    Raises:
        SearchError: The measurements contradict the model.
    """
    jacobian, identity = tangent.jacobian, np.eye(len(tangent.jacobian))
    normal, misfit = SubspaceNormal.updated(jacobian, tangent.offset, identity)
    for _ in range(_CORRECTIONS):
        table = response.tolerantly(xi := normal.samples(normals))
        rest = likelihood.residuals(table) - xi @ jacobian.T
        if len(rest := rest[np.isfinite(rest).all(axis=1)]) < len(xi) / 2:
            break
        centre, noise = normal.mean, identity + np.cov(rest.T)
        normal, misfit = SubspaceNormal.updated(jacobian, rest.mean(axis=0), noise)
        if np.abs(normal.standardised((normal.basis @ centre)[None])).max() < 0.3:
            break
    likelihood.require_agreement(misfit, table, is_final=False)
    return normal
