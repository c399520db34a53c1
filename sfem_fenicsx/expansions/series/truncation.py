"""Truncated series z = Σ ξₖ ψₖ(x), and the choice of how many terms to keep."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np
from scipy.spatial import KDTree

from sfem_fenicsx.covariance.sites import FieldDofs, require_dense
from sfem_fenicsx.expansions.base import LOCAL, Method
from sfem_fenicsx.expansions.direct.cholesky import Factor
from sfem_fenicsx.expansions.interpolation import Places
from sfem_fenicsx.linalg import eigen
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, chunks, count, finite
from sfem_fenicsx.runtime.memory import require_memory
from sfem_fenicsx.runtime.parallel.mpi import raise_on_all_ranks

MOST_MODES = 4000
"""The longest series that `error=` may ask for."""

Shapes = Callable[[Floats], Floats]
"""Maps points of shape `(n, gdim)` to the terms ψₖ there, with shape `(n, terms)`."""


@dataclass(eq=False, repr=False, kw_only=True)
class Series(Factor):
    """A series whose rows hold each term ψₖ = √λₖ φₖ at the local sites.

    Attributes:
        shapes: Evaluates the terms at any point. It is None if they are known only at the sites.
        eigenvalues: The λₖ, if the terms are modes.
        captured: The fraction of the variance that is kept.
        coefficients: The Galerkin modes at the local sites, where they differ from ψₖ / √λₖ.
    """

    shapes: Shapes | None
    eigenvalues: Floats | None = None
    captured: float = math.nan
    coefficients: Floats | None = field(default=None, metadata=LOCAL)

    def __post_init__(self) -> None:
        if math.isnan(self.captured):
            both = np.column_stack([self.variances(), self.target_variances()])
            kept, target = self.sites.mean(both)
            self.captured = kept / target
        self.captured = min(self.captured, 1.0)

    @property
    def truncated(self) -> bool:
        return True

    def variances(self) -> Floats:
        return np.einsum("ij,ij->i", self.rows, self.rows)

    def capped(self) -> "Series":
        """Scale down the rows whose variance exceeds the target because of quadrature error."""
        self.rows /= np.sqrt(np.maximum(self.variances() / self.target_variances(), 1.0))[:, None]
        return self

    def at(self, points: Floats) -> Floats:
        """Evaluate the terms at points, with shape `(n, terms)`."""
        if self.shapes is None:
            raise errors.ValueError("Scatter shapes are known only at the dofs of their samples.")
        values = np.empty((len(points), self.dimension))
        for part in chunks(len(points), 2e6 / self.dimension):
            values[part] = self.shapes(points[part])
        return values / np.maximum(np.linalg.norm(values, axis=1, keepdims=True), 1.0)

    def error_variance(self, points: Floats, places: Places | None = None) -> Floats:
        """Return the series' error variance at points: Li and Der Kiureghian, eqs. 15 and 30."""
        if self.shapes is None:
            return np.maximum(1 - self._nearest_variances(points), 0.0)
        parts = [self.at(points[part]) for part in chunks(len(points), 2e6 / self.dimension)]
        kept = np.concatenate([np.einsum("ij,ij->i", psi, psi) for psi in parts] or [[]])
        return np.maximum(1 - kept, 0.0)

    def _nearest_variances(self, points: Floats) -> Floats:
        """Return the variance at the site nearest to each point. Collective."""
        sites, comm = self.sites, self.sites.comm
        if not sites.is_distributed:
            return sites.everywhere(self.variances())[KDTree(sites.points).query(points)[1]]
        distances, nearest = KDTree(sites.local_points).query(points)
        least, found = np.empty((2, len(points)))
        comm.Allreduce(distances, least, MPI.MIN)
        own = np.where(distances == least, np.append(self.variances(), np.inf)[nearest], np.inf)
        comm.Allreduce(own, found, MPI.MIN)
        return found


def inverse_roots(eigenvalues: Floats) -> Floats:
    """Return 1 / √λ, or zero where λ is at the level of rounding errors."""
    sound = eigenvalues > eigen.NEGLIGIBLE * eigenvalues[0]
    return np.where(sound, eigenvalues, np.inf) ** -0.5


def require_dense_fits(sites: FieldDofs, size: int, copies: int) -> None:
    """Raise on all ranks if any rank cannot hold `copies` dense `size` × `size` matrices."""
    with raise_on_all_ranks(sites.comm):
        require_dense(size, copies)


def require_series_fits(sites: FieldDofs, terms: int, besides: int = 0) -> None:
    """Raise on all ranks if any rank cannot hold the terms of a series at its sites. Collective.

    `besides` is the number of additional floats per site that the set-up needs.
    """
    what = f"A series of {terms:,} terms for {len(sites):,} values"
    remedy = "Keep fewer terms, or use CirculantEmbedding()."
    most = sites.comm.allreduce(len(sites.local), max)
    with raise_on_all_ranks(sites.comm):
        require_memory(8.0 * (terms + besides) * most, what, remedy)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Truncated(Method):
    """A method that keeps a given number of modes, or enough modes to meet a given error."""

    modes: int | None = None
    error: float | None = None

    def __post_init__(self) -> None:
        if self.modes is not None and self.error is not None:
            raise errors.ValueError(f"{type(self).__name__} takes modes= or error=, but got both.")
        if self.modes is not None:
            count("modes", self.modes)
        if self.error is not None and not 0 < finite("error", self.error) < 1:
            raise errors.ValueError(
                "error is the fraction of the variance to leave out, between 0 and 1, but got "
                f"{self.error}."
            )

    def _solve(
        self,
        pencil_for: Callable[[int], eigen.Pencil],
        trace: float,
        what: str,
        usual_error: float | None = None,
        rough: bool = False,
        comm: MPI.Comm = MPI.COMM_SELF,
    ) -> eigen.Pairs:
        """Find the modes to keep. Collective.

        Args:
            pencil_for: Returns the eigenproblem, discretised finely enough for a number of modes.
            trace: The sum of all eigenvalues of the exact problem.
            what: The name of the problem's rows in error messages, such as "dofs".
            usual_error: The error if neither `modes` nor `error` is set. None keeps every mode.
            rough: Whether the eigenvalues of the exact problem decay only as a power law.
            comm: The ranks that share the problem, or that each solve all of it.
        """
        error = self.error or usual_error
        wanted = self.modes or (32 if error else pencil_for(1).size)
        while True:
            pencil = pencil_for(wanted)
            size = pencil.condensed_from or pencil.size
            self._check_modes(size, what)
            with raise_on_all_ranks(comm if pencil.comm.size == 1 else MPI.COMM_SELF):
                pairs = eigen.leading(pencil, min(wanted, size))
            if self.modes is not None or error is None:
                return eigen.canonical(pencil, pairs, wanted)
            kept, wanted = self._keep_or_extend(pairs.values, trace, error, size, what, rough)
            if kept:
                return eigen.canonical(pencil, pairs, kept)
            del pencil, pairs

    def _check_modes(self, size: int, what: str) -> None:
        if self.modes is not None and self.modes > size:
            raise errors.ValueError(
                f"modes={self.modes:,} is more than the {size:,} {what}. Ask for at most {size:,} "
                "modes."
            )

    def _keep_or_extend(
        self, values: Floats, trace: float, error: float, size: int, what: str, rough: bool = False
    ) -> tuple[int, int]:
        """Return `(modes to keep, 0)` if the error is met, or else `(0, modes to compute)`."""
        left = 1 - np.cumsum(values) / trace
        if left[-1] <= error:
            return int(np.argmax(left <= error)) + 1, 0
        # No later eigenvalue is larger than the last one found.
        least = len(values) + (left[-1] - error) * trace / max(values[-1], 1e-300)
        if self.error is None and len(values) == size:
            return size, 0
        if len(values) == size or (least > size and self.error is not None):
            best = left[-1] - (size - len(values)) * max(values[-1], 0.0) / trace
            raise errors.ValueError(
                f"error={error:g} cannot be reached: all {size:,} {what} leave out at least "
                f"{100 * best:.3g} % of the variance. Refine them, allow a larger error, or use an "
                "exact method such as Cholesky()."
            )
        likely = least
        if rough and len(values) >= 16:  # An optimistic decay rate detects hopeless searches early.
            power = max(1.0, 1.3 * np.log2(left[len(values) // 2] / left[-1]))
            likely = max(least, len(values) * (left[-1] / error) ** (1 / power))
        hopeless = min(likely, size) > MOST_MODES or (likely > 4 * MOST_MODES and self.error)
        if hopeless or len(values) >= MOST_MODES:
            raise errors.ValueError(
                f"error={error:g} cannot be reached with {MOST_MODES:,} modes: the first "
                f"{len(values):,} leave out {100 * left[-1]:.3g} % of the variance. Allow a larger "
                "error, give modes=, or use CirculantEmbedding(), which needs no truncation."
            )
        wanted = max(1.5 * len(values), 2 * least - len(values), likely)
        return 0, int(min(wanted, size, MOST_MODES))
