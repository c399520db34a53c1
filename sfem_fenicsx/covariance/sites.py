"""The sites of a space, which are cell averages or point values, and their covariances."""

import copy
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from sfem_fenicsx.covariance.averages import CellAverages
from sfem_fenicsx.covariance.clouds import averages_of
from sfem_fenicsx.covariance.kernels import Kernel, StationaryKernel, SumKernel, kernel_of
from sfem_fenicsx.covariance.lattice import (
    DistributedItems,
    Lattice,
    between_items,
    classify_cells,
    find_lattice,
    lag_table,
)
from sfem_fenicsx.covariance.layout import Layout, checked_space
from sfem_fenicsx.meshes.cells import Cells
from sfem_fenicsx.meshes.spaces import is_cellwise
from sfem_fenicsx.probability.distributions.correlations import (
    Correlation,
    CorrelationFunction,
    CorrelationSum,
)
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, Ints, chunks
from sfem_fenicsx.runtime.memory import require_memory
from sfem_fenicsx.runtime.parallel.exchange import Route
from sfem_fenicsx.runtime.parallel.mpi import raise_on_all_ranks

_PROBES = 5000
_MANY_CELLS = 20_000  # above this, the rules of `CellAverages` do not depend on the cell count
_ALIKE = 20_000  # consecutive cells whose variances are integrated by the same rules


class FieldDofs(Layout):
    """The distinct cells or points at which a space samples a field, and their covariances.

    Construction is collective. `averages`, `lattice`, `variances`, `between`, `covariance` and
    `covariance_with` need all sites: see `Layout.gather`. Members whose names start with `local`
    never gather the sites.

    Attributes:
        averaged: Whether the sites are the averages over the cells.
        probes: Some or all of the sites' positions, spread over the domain.
        is_one_of_many: Whether the field is one of several between which samples are interpolated,
            so that its set-up must be quick, and may be less accurate.
    """

    is_one_of_many = False

    def __init__(
        self,
        V: fem.FunctionSpace,
        correlation: CorrelationFunction,
        average: bool | None = None,
        cells: npt.ArrayLike | None = None,
    ) -> None:
        if average and not is_cellwise(checked_space(V)):
            raise errors.ValueError(
                f'average=True needs the space ("DG", 0), but {V.ufl_element()} holds point values.'
            )
        super().__init__(V, cells)
        self.averaged = self.cellwise and average is not False
        if self.is_distributed and isinstance(correlation, Correlation | CorrelationSum):
            which = np.arange(0, len(self), len(self) // _PROBES + 1)
            self.probes = self.rows_at(which, self.local_points)
        else:
            self.probes = self.points
        self.kernel: Kernel = kernel_of(correlation, self.probes)

    def with_correlation(self, correlation: Correlation) -> "FieldDofs":
        """A copy of these sites with one of many other stationary correlations."""
        twin = self._with_kernel(kernel_of(correlation, self.probes))
        twin.is_one_of_many = True
        return twin

    def loosened(self) -> "FieldDofs":
        """A copy of these sites whose covariances are integrated by one rule, where that gains."""
        if not self.averaged or not self.kernel.stationary or self.local_lattice is not None:
            return self
        kernel = copy.copy(self.kernel)
        kernel.is_loose = True
        return self._with_kernel(kernel)

    def _with_kernel(self, kernel: Kernel, *stale: str) -> "FieldDofs":
        """A copy with another kernel, without the cached covariances or the `stale` attributes."""
        twin = copy.copy(self)
        twin.kernel = kernel
        for name in ("averages", "variances", "local_variances", "_lookup", *stale):
            vars(twin).pop(name, None)
        return twin

    def sample(self, function: Callable[[Floats], Floats], rates: Floats, width: int) -> Floats:
        """A function's `width` values at the local sites, or their averages over those cells.

        `rates` holds the reciprocal of the function's shortest scale along each axis.
        """
        if self.averaged:
            return self.local_cells.means(function, rates, width)
        values = np.empty((len(self.local), width))
        for rows in chunks(len(values), 4e6 / width):
            values[rows] = function(self.local_points[rows])
        return values

    @functools.cached_property
    def terms(self) -> list[tuple[float, "FieldDofs"]]:
        """The variance fraction and the sites of each term of a sum. Empty for other kernels."""
        if not isinstance(self.kernel, SumKernel):
            return []
        return [(w, self._with_kernel(k, "lattice", "local_lattice")) for w, k in self.kernel.terms]

    def _sum_over_terms(self, of: Callable[["FieldDofs"], Floats]) -> Floats:
        """Sum a covariance over the terms, so each uses the rules that suit its own lengths."""
        total: Any = 0.0
        for share, term in self.terms:
            part = of(term) * share
            total = np.add(part, total, out=part)
        return total

    @functools.cached_property
    def averages(self) -> CellAverages:
        """The averages over the field's cells, whether or not they are the sites."""
        return averages_of(self.cells, self.kernel)

    @functools.cached_property
    def lattice(self) -> Lattice | None:
        """The uniform grid of all sites, if there is one and the field is stationary."""
        if not self.kernel.stationary:
            return None
        everyone = DistributedItems(
            MPI.COMM_SELF, np.arange(len(self)), np.ones(len(self), dtype=bool)
        )
        return self._lattice_of(self.cells, self.points, self.cells[:1], everyone)

    @functools.cached_property
    def local_lattice(self) -> Lattice | None:
        """The grid of `lattice`, restricted to the local sites. Collective."""
        if not self.is_distributed:
            return None if self.lattice is None else self.lattice[self.local]
        if not isinstance(self.kernel, StationaryKernel):
            return None
        # If the spectrum decays to rounding error, a step's last bit decides which waves ξ has.
        exact = self.kernel.smooth or not np.isfinite(self.kernel.correlation.length).all()
        own, first = (
            DistributedItems(self.comm, self.local, self.owned, exact),
            self.cells_at(np.arange(1)),
        )
        return self._lattice_of(self.local_cells, self.local_points, first, own)

    def _lattice_of(
        self, cells: Cells, points: Floats, first: Cells, items: DistributedItems
    ) -> Lattice | None:
        tolerance = 4 * self.rounding + 1e-9 * np.abs(first.axes[0]).max()
        kind = (
            classify_cells(cells, first, tolerance, items)
            if self.cellwise
            else np.zeros(len(points), dtype=int)
        )
        if kind is None:
            return None
        for frame in (np.eye(self.gdim), first.axes[0]):
            if (found := find_lattice(points, kind, frame, tolerance, items)) is not None:
                examples = items.rows_at(found.firsts, cells.nodes if self.averaged else points)
                return replace(
                    found, examples=replace(cells, nodes=examples) if self.averaged else examples
                )
        return None

    @functools.cached_property
    def local_variances(self) -> Floats:
        """The exact variance at each local site. Collective."""
        if not self.is_distributed:
            return self.variances[self.local]
        if not self.averaged:
            return np.ones(len(self.local))
        if self.terms:
            return self._sum_over_terms(lambda term: term.local_variances)
        if self.local_lattice is not None:
            return self._variances_on(self.local_lattice)
        cells = self.local_cells
        if self.comm.allreduce(self.kernel.stationary and bool(cells.affine.all()), MPI.LAND):
            return self._variances_of(cells)
        # A distorted cell's rule depends on the run of cells that it is integrated with.
        runs = -(-len(self) // _ALIKE)
        route = Route(self.comm, self.local // _ALIKE * self.comm.size // runs)
        _, first, inverse = np.unique(
            route.send(self.local), return_index=True, return_inverse=True
        )
        variances = self._variances_of(replace(cells, nodes=route.send(cells.nodes)[first]))
        return route.back(variances[inverse])

    def _variances_of(self, cells: Cells) -> Floats:
        with raise_on_all_ranks(self.comm):
            return CellAverages(cells, self.kernel).variances

    def _variances_on(self, lattice: Lattice) -> Floats:
        assert isinstance(self.kernel, StationaryKernel)
        table = lag_table(lattice, self.kernel, (0,) * len(lattice.shape))
        return table.reshape(table.shape[:2]).diagonal()[lattice.kind]

    def few(self, which: Ints, *, by_lags: bool = False) -> "FieldDofs":
        """Copy the sites `which`, given in increasing order, to every rank. Collective.

        With `by_lags`, covariances on a lattice equal the entries of `lag_table` exactly.
        """
        few = _SiteSubset(self, self.rows_at(which, self.local_points))
        few.variances = few.local_variances = self.rows_at(which, self.local_variances)
        few.lattice = few.local_lattice = None
        if self.averaged:
            few.averaged, few.cells = True, self.cells_at(which)
            few.local_cells = few.cells
            if by_lags and (lattice := self.local_lattice) is not None:
                index, kind = (self.rows_at(which, x) for x in (lattice.index, lattice.kind))
                few.lattice = replace(lattice, index=index, kind=kind)
        return few

    @functools.cached_property
    def variances(self) -> Floats:
        """The exact variance at each site."""
        if not self.averaged:
            return np.ones(len(self))
        if self.terms:
            return self._sum_over_terms(lambda term: term.variances)
        return self.averages.variances if self.lattice is None else self._variances_on(self.lattice)

    @functools.cached_property
    def _lookup(self) -> tuple[Floats, Ints, Ints]:
        assert self.lattice is not None and isinstance(self.kernel, StationaryKernel)
        table = lag_table(self.lattice, self.kernel, tuple(n - 1 for n in self.lattice.shape))
        return table.ravel(), *self.lattice.addresses(table)

    def between(self, i: Ints, j: Ints) -> Floats:
        """The exact covariances of sites `i` with sites `j`, which broadcast."""
        if not self.averaged:
            return self.kernel(self.points[i], self.points[j])
        if self.terms:
            return self._sum_over_terms(lambda term: term.between(i, j))
        if self.lattice is not None:
            table, rows, columns = self._lookup
            return table[rows[i] + columns[j]]
        i, j = np.broadcast_arrays(i, j)
        return self.averages.between(i.ravel(), j.ravel()).reshape(i.shape)

    def pairs(self, i: Ints, j: Ints) -> Floats:
        """Compute `between` for a few pairs, without gathering the sites. Collective."""
        if not len(i):
            return np.zeros(0)
        if not self.is_distributed:
            return self.between(i, j)
        which, places = np.unique([i, j], return_inverse=True)
        return self.few(which, by_lags=True).between(*places.reshape(2, -1))

    def covariance_of(self, which: Ints) -> Floats:
        """Compute `covariance` for some sites, without gathering the rest. Collective."""
        if not self.is_distributed:
            return self.covariance(which)
        if self.terms:
            return self._sum_over_terms(lambda term: term.covariance_of(which))
        return self.few(which, by_lags=True).covariance()

    def points_of(self, which: Ints | None) -> Floats:
        """The positions of the sites `which`, or of the local sites if None. Collective."""
        if which is None:
            return self.local_points
        return self.rows_at(which, self.local_points) if self.is_distributed else self.points[which]

    def covariance(self, which: Ints | None = None) -> Floats:
        """A new exact covariance matrix of all sites, or of `which` in increasing order."""
        if which is None:
            require_dense(len(self), 3 if self.terms and self.averaged else 1)
        chosen = np.arange(len(self)) if which is None else which
        if not self.averaged:
            return self.kernel.matrix(self.points[chosen], self.points[chosen])
        if self.terms:
            return self._sum_over_terms(lambda term: term.covariance(chosen))
        if self.lattice is None:
            whole = len(chosen) == len(self)
            return (
                self.averages if whole else averages_of(self.cells[chosen], self.kernel)
            ).matrix()
        matrix = np.empty((len(chosen), len(chosen)))
        for rows in chunks(len(chosen), 1e5 / len(chosen)):
            matrix[rows] = self.between(chosen[rows, None], chosen)
        return matrix

    def local_covariance_with(self, points: Floats, part: slice = slice(None)) -> Floats:
        """Compute `covariance_with` for a slice of the local sites, without communication."""
        if not self.is_distributed:
            return self.covariance_with(points, self.local[part])
        return self._with_points(points, self.local_points[part], self.local_cells, part)

    def covariance_at(self, points: Floats, which: Ints | None) -> Floats:
        """Compute `covariance_with` without gathering. None selects the local sites. Collective."""
        if which is None:
            return self.local_covariance_with(points)
        if not self.is_distributed:
            return self.covariance_with(points, which)
        cells = self.cells_at(which) if self.averaged else self.local_cells
        return self._with_points(points, self.points_of(which), cells, slice(None))

    def _with_points(self, points: Floats, x: Floats, cells: Cells, part: slice) -> Floats:
        if self.terms:
            return self._sum_over_terms(lambda term: term._with_points(points, x, cells, part))
        if not self.averaged or not len(x):
            return self.kernel.matrix(x, points)
        # Small sets of cells get finer rules, so repeat the cells to get the whole field's rules.
        which = np.resize(np.arange(len(cells))[part], max(len(x), min(len(self), _MANY_CELLS)))
        return averages_of(cells[which], self.kernel).with_all_points(points, np.arange(len(x)))

    def covariance_with(self, points: Floats, which: Ints) -> Floats:
        """The covariance of some sites with the values at points: `(sites, points)`."""
        if self.terms:
            return self._sum_over_terms(lambda term: term.covariance_with(points, which))
        if self.averaged:
            return self.averages.with_all_points(points, which)
        return self.kernel.matrix(self.points[which], points)


class PointSites(FieldDofs):
    """Point sites at any distinct points in another field's cells. Every rank holds all of them."""

    def __init__(self, around: FieldDofs, points: Floats) -> None:
        self.space, self.kernel, self._around = around.space, around.kernel, around
        self.comm, self.points, self.local = MPI.COMM_SELF, points, np.arange(len(points))
        self.cellwise, self.averaged = False, False
        self.owner, self.owned = np.zeros(len(points), np.int32), np.ones(len(points), dtype=bool)
        self.weights = self.local_weights = np.ones(len(points))
        self.local_points = self.probes = points
        self.bounds, self.rounding, self._size = around.bounds, around.rounding, len(points)
        self.gdim, self.tdim, self.is_distributed = around.gdim, around.tdim, False
        self._whole = {"points": points}

    @functools.cached_property
    def cells(self) -> Cells:
        return self._around.cells


def require_dense(size: int, copies: float) -> None:
    """Raise if `copies` dense matrices of shape `(size, size)` cannot fit in memory."""
    require_memory(
        8.0 * copies * size**2,
        f"The dense covariance matrix of {size:,} values",
        "Use method=CirculantEmbedding() for a short correlation length, or "
        "KarhunenLoeve(error=...) for a long one. Neither forms the matrix.",
    )


class _SiteSubset(PointSites):
    """A subset of sites that computes only the lags it needs: a full table is the mesh's size."""

    def between(self, i: Ints, j: Ints) -> Floats:
        if self.lattice is None:
            return super().between(i, j)
        assert isinstance(self.kernel, StationaryKernel)
        return between_items(self.lattice, self.kernel, i, j)

    def covariance(self, which: Ints | None = None) -> Floats:
        if self.lattice is None:
            return super().covariance(which)
        chosen = np.arange(len(self)) if which is None else which
        return self.between(chosen[:, None], chosen)
