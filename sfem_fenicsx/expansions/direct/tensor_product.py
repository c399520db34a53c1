"""Exact fields on a grid with any spacing, as a sum of products over its axes."""

import functools
import math
from dataclasses import dataclass, field

import numpy as np

from sfem_fenicsx.covariance import gaussians
from sfem_fenicsx.covariance.kernels import StationaryKernel, name_of
from sfem_fenicsx.covariance.sites import FieldDofs
from sfem_fenicsx.expansions.base import LOCAL, Expansion, Method
from sfem_fenicsx.expansions.square_roots import regularised
from sfem_fenicsx.meshes.rules import SIMPLICES
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, Ints, chunks
from sfem_fenicsx.runtime.memory import require_memory
from sfem_fenicsx.runtime.parallel.mpi import summed

_MOST_PER_SITE = 16  # the most grid positions per site
_MOST_LINES = 2500  # along one axis
_DENSE = 1500  # Up to this many sites, one dense factor is cheaper.
_NEGLIGIBLE = 1e-5  # of a covariance


@dataclass(frozen=True, repr=False)
class TensorProduct(Method):
    """Generate a field on a graded grid whose lines run along the axes. Exact to about 1e-4.

    The correlation is written as a sum of Gaussians, each of which is a product over the axes. The
    set-up is therefore quick, however much the cells differ in size and shape. The method supports
    `Exponential`, `SeparableExponential`, `Matern` and `SquaredExponential` without a rotation. The
    dofs must be averages over rectangles or boxes, or point values on such a grid.
    """

    def _expand(self, sites: FieldDofs) -> Expansion:
        if (found := try_tensor(sites)) is None:
            raise errors.ValueError(
                f"TensorProduct cannot take {name_of(sites.kernel.correlation)} on this mesh. It "
                f"needs rectangles, boxes or points on up to {_MOST_LINES:,} lines along each "
                "axis, and an unrotated model that is positive at every distance. Leave method= "
                "out."
            )
        return found


@dataclass(eq=False, repr=False)
class SumOfProducts(Expansion):
    """z = Σₖ (R₁ₖ ⊗ R₂ₖ ⊗ …) ξₖ + white · (one more variable for each site).

    Attributes:
        roots: The matrices Rᵢₖ, indexed by term and then by axis.
        places: The index of every site in the flattened grid.
        white: The standard deviation, at every site, of the terms whose correlation length is too
            short to couple two sites.
        dense: On a small grid, the local rows of a Cholesky factor that replaces the sum.
    """

    roots: tuple[tuple[Floats, ...], ...]
    places: Ints
    white: Floats
    dense: Floats | None = field(default=None, metadata=LOCAL)

    @functools.cached_property
    def _starts(self) -> list[int]:
        sizes = (math.prod(root.shape[1] for root in term) for term in self.roots)
        return np.cumsum([0, *sizes]).tolist()

    @property
    def dimension(self) -> int:
        if self.dense is not None:
            return len(self.sites)
        return self._starts[-1] + (len(self.sites) if self.white.any() else 0)

    def apply(self, xi: Floats) -> Floats:
        if self.dense is not None:
            return xi @ self.dense.T
        local, z = self.sites.local, np.empty((len(xi), len(self.sites.local)))
        for rows in chunks(len(xi), 5e4 / len(self.sites)):
            parts = np.split(xi[rows], self._starts[1:], axis=1)
            grid = _product(self.roots[0], parts[0])
            for term, part in zip(self.roots[1:], parts[1:], strict=False):
                grid += _product(term, part)
            z[rows] = grid.take(self.places[local], axis=1)
            if parts[-1].size:
                z[rows] += self.sites.at_local(self.white * parts[-1])
        return z

    def transpose(self, weights: Floats) -> Floats:
        if self.dense is not None:
            return summed(self.sites.comm, weights @ self.dense)
        whole = self.sites.from_local(weights)
        grid = np.zeros((len(weights), math.prod(len(root) for root in self.roots[0])))
        np.add.at(grid.T, self.places, whole.T)
        parts = [_product(tuple(root.T for root in term), grid) for term in self.roots]
        return np.hstack(parts + ([whole * self.white] if self.white.any() else []))

    def _axes(self, which: Ints) -> tuple[Ints, ...]:
        return np.unravel_index(self.places[which], [len(root) for root in self.roots[0]])

    def target_variances(self) -> Floats:
        axes, total = self._axes(self.sites.local), self.white[self.sites.local] ** 2
        for term in self.roots:
            total += math.prod((R**2).sum(axis=1)[at] for R, at in zip(term, axes, strict=True))
        return total

    def target_covariance(self, which: Ints) -> Floats:
        matrix = np.diag(self.white[which] ** 2)
        distinct = (np.unique(x, return_inverse=True) for x in self._axes(which))
        lines, at = zip(*distinct, strict=True)
        # Each axis has a table of shape (lines, lines, terms).
        tables = [
            np.stack([term[k][own] @ term[k][own].T for term in self.roots], axis=-1)
            for k, own in enumerate(lines)
        ]
        flat = np.ravel_multi_index(at, [len(own) for own in lines])
        for rows in chunks(len(which), 2e5 / math.prod(map(len, lines))):
            *first, last = (table[x[rows]] for table, x in zip(tables, at, strict=True))
            left = np.ones((len(last), 1, len(self.roots)))
            for factor in first:
                left = (left[:, :, None] * factor[:, None]).reshape(len(last), -1, len(self.roots))
            matrix[rows] += (left @ last.mT).reshape(len(last), -1)[:, flat]
        return matrix


def _product(roots: tuple[Floats, ...], x: Floats) -> Floats:
    """Multiply each row of x by the Kronecker product of `roots`."""
    samples, after = len(x), len(roots[-1])
    x = x.reshape(-1, roots[-1].shape[1]) @ roots[-1].T
    for root in roots[-2::-1]:
        x, after = root @ x.reshape(-1, root.shape[1], after), after * len(root)
    return x.reshape(samples, -1)


def try_tensor(sites: FieldDofs) -> Expansion | None:
    """Return the tensor-product expansion, or None if the sites or the correlation rule it out."""
    kernel = sites.kernel
    if not isinstance(kernel, StationaryKernel) or (grid := _grid_of(sites)) is None:
        return None
    rates = np.linalg.norm(kernel.metric, axis=1)
    unit = kernel.metric / rates[:, None]
    along_axes = np.allclose(unit @ unit.T, np.eye(len(rates)), atol=1e-12)
    if not along_axes or (kernel.norm == 1 and not kernel.factors()):
        return None
    if (mixture := gaussians.mixture_of(kernel.correlation)) is None:
        return None
    axes, index = [ends * rate for ends, rate in zip(grid[0], rates, strict=True)], grid[1]
    size = 8.0 * len(mixture.scales) * sum(len(ends) ** 2 for ends in axes)
    require_memory(size, "The matrices along the grid's axes", "Use fewer lines.")
    terms, white, dropped = [], np.zeros(len(sites)), 0.0
    if kernel.norm == 1:  # The correlation is itself a product.
        stacks = ([gaussians.covariances(x, s) for s in mixture.scales] for x in axes)
        terms.append(tuple(_root(np.tensordot(mixture.weights, x, 1)) for x in stacks))
    for k in np.argsort(-mixture.scales) if kernel.norm == 2 else ():
        weight, scale = mixture.weights[k], mixture.scales[k]
        roots = [gaussians.thin_root(ends, scale) for ends in axes]
        tables = [
            gaussians.covariances(ends, scale) if root is None else root @ root.T
            for ends, root in zip(axes, roots, strict=True)
        ]
        peaks = [table.diagonal().max() for table in tables]
        shares = [np.triu(table, 1).max() / peak for table, peak in zip(tables, peaks, strict=True)]
        if terms and (joins := weight * math.prod(peaks) * max(shares)) < _NEGLIGIBLE:
            variances = (table.diagonal()[at] for table, at in zip(tables, index, strict=True))
            white += weight * math.prod(variances)
            dropped += joins
            continue
        found = [_root(x) if root is None else root for x, root in zip(tables, roots, strict=True)]
        terms.append((found[0] * math.sqrt(weight), *found[1:]))
    places = np.ravel_multi_index(index, [len(ends) for ends in axes])
    deviation = mixture.misfit * (len(axes) if kernel.norm == 1 else 1) + dropped + 3 * _NEGLIGIBLE
    expansion = SumOfProducts(sites, tuple(terms), places, np.sqrt(white), deviation=deviation)
    if len(sites) <= _DENSE:
        expansion.dense = _root(expansion.target_covariance(np.arange(len(sites))))[sites.local]
    return expansion


def _root(covariance: Floats) -> Floats:
    """Return a Cholesky factor, which no tie between pivots or eigenvalues can change."""
    deviations = np.sqrt(covariance.diagonal())
    L, jitter = regularised(covariance / np.outer(deviations, deviations), 1e-7)
    return L * deviations[:, None] / math.sqrt(1 + jitter)


def _grid_of(sites: FieldDofs) -> tuple[list[Floats], list[Ints]] | None:
    """Return each axis's distinct intervals and each site's interval, or None if not a grid."""
    # The local sites usually show that a large mesh is not a grid, which avoids gathering it.
    own = np.sort(sites.local_points, axis=0)
    counts = (1 + (np.diff(own, axis=0) > 2 * sites.nearness).sum(axis=0)).tolist()
    is_simplex = sites.averaged and sites.local_cells.shape in SIMPLICES
    if is_simplex or not sites.comm.allreduce(_is_full(counts, len(sites)), min):
        return None
    cells, low, high = sites.cells, sites.points, sites.points
    if sites.averaged:
        low, high = cells.nodes.min(axis=1), cells.nodes.max(axis=1)
        boxes = np.allclose(np.prod(high - low, axis=1), cells.volumes, rtol=1e-6, atol=0)
        if cells.tdim < cells.gdim or not boxes:
            return None
    axes: list[Floats] = []
    index: list[Ints] = []
    for ends in np.stack([low, high], axis=-1).transpose(1, 0, 2):
        values = np.unique(ends)
        lines = values[np.diff(values, prepend=-np.inf) > cells.nearness]
        numbers = np.searchsorted(lines, ends, side="right") - 1
        keys, at = np.unique(numbers @ [len(lines), 1], return_inverse=True)
        axes.append(lines[np.column_stack(np.divmod(keys, len(lines)))] - lines[0])
        index.append(at)
    return (axes, index) if _is_full([len(ends) for ends in axes], len(sites)) else None


def _is_full(lines: list[int], sites: int) -> bool:
    return max(lines) <= _MOST_LINES and math.prod(lines) <= _MOST_PER_SITE * sites
