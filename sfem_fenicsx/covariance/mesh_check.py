"""Check a mesh's resolution of a correlation, by the rules of Knabe and Różyński."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import Mesh

from sfem_fenicsx.covariance.averages import CellAverages
from sfem_fenicsx.covariance.boxes import box_covariance, checked_sides, stationary_kernel
from sfem_fenicsx.covariance.kernels import StationaryKernel
from sfem_fenicsx.covariance.sites import FieldDofs
from sfem_fenicsx.meshes.cells import Cells
from sfem_fenicsx.probability.distributions.correlations import Correlation, line_integral
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, positive
from sfem_fenicsx.runtime.functions import function_with, space_on

FAR_TOO_COARSE = 4.0
"""The βl beyond which a field warns: twice the limit for squares. Less than a fifth of the
variance is then left between the cells."""

RESOLVING = 1.05
"""The βl of cells that are half of a scale of fluctuation across."""

_ROUNDING = 1 + 1e-6


def induced_anisotropy(
    correlation: Correlation, size: npt.ArrayLike, diagonals: float = 1
) -> float:
    """How much the covariance of two equal rectangles depends on the direction between them.

    This is the measure of Knabe and Różyński, "Anisotropy of random fields in stochastic FEM":
    100 (max − min) / max over the directions 0°, 15°, … 90°.

    Args:
        correlation: A stationary correlation model.
        size: The side lengths `(l, t)` of each rectangle.
        diagonals: The distance between the centres, in multiples of a rectangle's diagonal.

    Returns:
        The anisotropy in per cent.
    """
    sides = checked_sides(size)
    if len(sides) != 2:
        raise errors.ValueError(f"The measure is for rectangles, but size is {size}.")
    angles, distance = np.radians(np.arange(0, 91, 15)), positive("diagonals", diagonals)
    offsets = distance * np.hypot(*sides) * np.transpose([np.cos(angles), np.sin(angles)])
    values = np.asarray(box_covariance(correlation, sides, offsets))
    return float(100 * np.ptp(values) / values.max()) if values.any() else 0.0


@dataclass(frozen=True, repr=False)
class MeshCheck:
    """The result of `check_mesh`, with a DG0 Function for each measure. Print it for a summary.

    Lengths are measured along the correlation's own axes, with β = 2 / θ for the scale of
    fluctuation θ. Each cell is treated as the box with the same second moments, whose longest side
    is l and whose shortest side is t.

    Attributes:
        variance_reduction: The variance of the cell's average, for a field of unit variance.
        beta_l: The dimensionless cell size βl.
        aspect_ratio: The ratio l / t.
        utilisation: βl divided by its limit. The limit is 2 for squares (l/t ≤ 1.05), 1 for l/t ≤
            1.25, and 0.5 beyond. A cell with a utilisation above one is too coarse by that factor.
        passed: Whether no cell is too coarse.
        cell_size: The largest sides along the correlation's axes that would pass.
        summary: A description of the result in words.
    """

    variance_reduction: fem.Function
    beta_l: fem.Function
    aspect_ratio: fem.Function
    utilisation: fem.Function
    passed: bool
    cell_size: tuple[float, ...]
    summary: str

    def __repr__(self) -> str:
        return self.summary


def check_mesh(mesh: Mesh, correlation: Correlation) -> MeshCheck:
    """Check whether a mesh's cells are small and square enough for local averages. Collective.

    The check covers only the discretisation of the random field. `multilevel_monte_carlo` measures
    the discretisation error of the solution.
    """
    if not isinstance(mesh, Mesh):
        raise errors.TypeError(f"Expected a DOLFINx mesh, but got a {type(mesh).__name__}.")
    kernel = stationary_kernel(correlation, mesh.geometry.dim)
    sites = FieldDofs(V := space_on(mesh, ("DG", 0)), correlation)
    measures = _measures(sites.local_cells, kernel)
    names = ("variance_reduction", "beta_l", "aspect_ratio", "utilisation")
    functions = {
        name: function_with(V, name, sites.to_dofs(values))
        for name, values in zip(names, (sites.local_variances, *measures), strict=True)
    }
    passed = sites.largest(measures[2]) <= _ROUNDING
    summary = _summary(
        kernel, sites.comm, sites.local_variances, *(x[sites.owned] for x in measures)
    )
    return MeshCheck(**functions, passed=passed, cell_size=_sizes(kernel), summary=summary)


def _measures(cells: Cells, kernel: StationaryKernel) -> tuple[Floats, Floats, Floats]:
    sides = cells.sides(kernel.metric) * 2 / line_integral(kernel.correlation)
    beta_l, aspect = sides[:, 0], sides[:, 0] / sides[:, -1]
    limit = np.select([aspect <= 1.05, aspect <= 1.25 * _ROUNDING], [2.0, 1.0], 0.5)
    return beta_l, aspect, beta_l / limit


def _sizes(kernel: StationaryKernel) -> tuple[float, ...]:
    theta: Any = np.broadcast_to(kernel.correlation.scale_of_fluctuation, len(kernel.metric))
    return tuple(theta.tolist())


def _summary(kernel: StationaryKernel, comm: MPI.Comm, variances: Floats, *measures: Floats) -> str:
    """The summary text for the cells of all ranks of `comm`. Collective."""

    def span(values: Floats) -> str:
        ends = comm.allgather([values.min(initial=np.inf), values.max(initial=-np.inf)])
        least, most = min(low for low, _ in ends), max(high for _, high in ends)
        return " to ".join(dict.fromkeys(f"{x:.3g}" for x in (least, most)))

    def size(factor: float) -> str:
        return " × ".join(f"{factor * side:.3g}" for side in _sizes(kernel))

    beta_l, aspect, used = measures
    coarse, total = (comm.allreduce(n) for n in (int((used > _ROUNDING).sum()), len(used)))
    worst = comm.allreduce(used.max(initial=0.0), max)
    verdict = f"All {total:,} cells meet the rules of Knabe and Różyński."
    if coarse:
        verdict = (
            f"{coarse:,} of {total:,} cells are too coarse by the rules of Knabe and Różyński, "
            f"the worst by a factor of {worst:.3g}. This matters near the loads, and little "
            "far from them."
        )
    return (
        f"{verdict} This judges the random field alone, and not the solution, whose error is often "
        "far larger: multilevel_monte_carlo measures that. "
        f"βl is {span(beta_l)}, the aspect ratio {span(aspect)}, and the variance "
        f"reduction {span(variances)}. For the field, a cell size of {size(1)} along the "
        f"correlation's axes would do in just those proportions, or up to {size(0.25)} in any "
        "shape."
    )


def _dominant_term(sites: FieldDofs) -> FieldDofs:
    """The term with the largest variance for a sum of models, and otherwise `sites` itself."""
    return max(sites.terms, key=lambda term: term[0])[1] if sites.terms else sites


def summary_of(sites: FieldDofs) -> str | None:
    """The mesh summary for a field, or None for a user's function. Collective if distributed."""
    sites = _dominant_term(sites)
    if not isinstance(sites.kernel, StationaryKernel):
        return None
    spread = sites.is_distributed
    cells = sites.local_cells[sites.cell_owned] if spread else sites.cells
    measures, few = _measures(cells, sites.kernel), min(len(cells), 50)
    extremes = cells[np.argsort(measures[0])[[*range(-few, few)]]]
    variances = CellAverages(extremes, sites.kernel).variances
    return _summary(sites.kernel, sites.comm if spread else MPI.COMM_SELF, variances, *measures)


def coarseness(sites: FieldDofs) -> str | None:
    """The text of a warning if a field's cells are far too coarse, or else None. Collective."""
    kernel, cells = _dominant_term(sites).kernel, sites.local_cells
    if not isinstance(kernel, StationaryKernel):
        return None
    # A cell is no longer than the diagonal of the box around it, which is cheaper to find.
    longest = np.ptp(cells.nodes, axis=1) @ (1 / kernel.lengths)
    suspects = cells[(longest > FAR_TOO_COARSE) & sites.cell_owned]
    beta_l = _measures(suspects, kernel)[0] if len(suspects) else np.zeros(0)
    coarse = sites.comm.allreduce(int((beta_l > FAR_TOO_COARSE * _ROUNDING).sum()))
    # A ground that has graded its own mesh has its large cells far from the loads.
    allowed = sites.cell_count // 2 if getattr(sites.space.mesh, "is_graded", False) else 0
    if coarse <= allowed:
        return None
    return (
        f"{coarse:,} of {sites.cell_count:,} cells are far too coarse for {kernel.correlation!r}: "
        f"up to {sites.largest(beta_l) / 2:.3g} scales of fluctuation across. Refine them, unless "
        "they are far from what you measure."
    )


def typical_coarseness(sites: FieldDofs) -> float:
    """Estimate the median βl from the decay of the correlation within a cell. Collective."""
    cells = sites.cells_at(np.arange(0, sites.cell_count, -(-sites.cell_count // 2000)))
    rho = np.median(sites.kernel(cells.centroids[:, None], cells.vertices).min(axis=1))
    return float(-2 * np.log(max(rho, 1e-9)) / cells.tdim**0.5)


def ratio_of_lost_variance(beta_l: float) -> float:
    """The variance within cells of size βl, divided by the variance within cells twice as large.

    The mesh error that this variance causes falls no faster than this ratio. The correlation is
    assumed to be exponential.
    """
    x = max(beta_l, 1e-2) * np.array([1.0, 2.0])
    lost = 1 - 2 * (x + np.expm1(-x)) / x**2
    return float(lost[0] / lost[1])
