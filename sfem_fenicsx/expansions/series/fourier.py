"""The Karhunen-Loève series of a box in a Fourier basis: Li, Feng, Owen and Davies."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sfem_fenicsx.covariance.grids import Convolution, Grid, along
from sfem_fenicsx.covariance.kernels import StationaryKernel, name_of
from sfem_fenicsx.covariance.sites import FieldDofs
from sfem_fenicsx.expansions.base import Expansion
from sfem_fenicsx.expansions.series.galerkin import grid_for, wave_number
from sfem_fenicsx.expansions.series.karhunen_loeve import USUAL_ERROR
from sfem_fenicsx.expansions.series.shapes import Products, Splines
from sfem_fenicsx.expansions.series.truncation import (
    Series,
    Truncated,
    inverse_roots,
    require_series_fits,
)
from sfem_fenicsx.linalg import eigen
from sfem_fenicsx.meshes import rules
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, Ints, count

_WHAT = "Fourier terms"  # what error messages call the rows of the eigenproblem


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FourierKL(Truncated):
    """The Karhunen-Loève modes of a box, for a stationary model. They do not depend on the mesh.

    The basis consists of products of the half-range cosines cos(m π x / side), in which the modes
    converge faster than in the periodic functions of Li, Feng, Owen and Davies. A separable model
    is solved along each axis, and its modes are products of the one-dimensional modes. The
    eigenvalues and the trace refer to the box.

    Args:
        box: The lowest and the highest corner of the box. The default is the mesh's bounding box.
        modes: How many modes to keep.
        error: Instead of `modes`, the fraction of the trace that may be left out. The default is
            0.05.
        terms: The number of cosines: one count for all axes, or one per axis. The default is
            several times the number that the last mode needs.
    """

    box: Any = None
    terms: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.box is not None:
            object.__setattr__(self, "box", np.array(self.box, dtype=float))
        for terms in np.ravel(1 if self.terms is None else self.terms).tolist():
            count("terms", terms)

    def _expand(self, sites: FieldDofs) -> Expansion:
        kernel = sites.kernel
        if not isinstance(kernel, StationaryKernel):
            raise errors.ValueError(
                f"FourierKL needs one stationary model, but got {name_of(kernel.correlation)}. Use "
                "KarhunenLoeve()."
            )
        corners = self._corners(sites, kernel)
        sides = corners[1] - corners[0]
        require_series_fits(sites, self.modes or 1)
        shapes: Splines | Products
        if len(corners.T) > 1 and (factors := kernel.factors()):
            values, shapes = self._products(corners, factors, kernel.lengths)
            waves = (shapes.index.max(axis=0) + 1) * math.pi / sides
            rows = sites.sample(shapes, waves, len(values))
        else:
            values, shapes = self._whole(corners, kernel, self.terms)
            rows = shapes.on(sites)
        captured = values.sum() / sides.prod()
        return Series(sites, rows, shapes=shapes, eigenvalues=values, captured=captured).capped()

    def _corners(self, sites: FieldDofs, kernel: StationaryKernel) -> Floats:
        bounds, dim = sites.cells.bounds, sites.cells.gdim
        if np.size(self.terms) not in (1, dim):
            raise errors.ValueError(f"terms takes one count or {dim}, but got {self.terms}.")
        if self.box is None:  # A flat mesh in a larger space gets a thin box.
            flat = bounds[1] - bounds[0] < 1e-9 * (bounds[1] - bounds[0]).max()
            return bounds + np.array([[-0.5e-3], [0.5e-3]]) * flat * kernel.lengths
        if self.box.size != 2 * dim or (dim > 1 and self.box.shape != (2, dim)):
            raise errors.ValueError(
                f"box must be the lowest and the highest corner, each with {dim} coordinates, but "
                f"got {self.box.tolist()}."
            )
        corners = self.box.reshape(2, dim)
        slack = 10 * sites.cells.nearness
        inside = (corners[0] <= bounds[0] + slack) & (corners[1] >= bounds[1] - slack)
        if not (inside & (corners[0] < corners[1]) & np.isfinite(corners).all(axis=0)).all():
            raise errors.ValueError(
                f"The box from {corners[0].tolist()} to {corners[1].tolist()} must hold the mesh, "
                f"which spans {bounds[0].tolist()} to {bounds[1].tolist()}."
            )
        return corners

    def _whole(
        self, corners: Floats, kernel: StationaryKernel, terms: Any
    ) -> tuple[Floats, Splines]:
        problems: list[_Cosines] = []

        def pencil_for(wanted: int) -> eigen.Pencil:
            problems[:] = [_Cosines(corners, kernel, terms, wanted)]
            return problems[0].pencil

        volume = float(np.prod(corners[1] - corners[0]))
        values, vectors = self._solve(pencil_for, volume, _WHAT, USUAL_ERROR, not kernel.smooth)
        return values, problems[0].shapes(vectors * inverse_roots(values)[:, None])

    def _products(
        self, corners: Floats, factors: list[StationaryKernel], lengths: Floats
    ) -> tuple[Floats, Products]:
        dim, sides, wanted = len(factors), corners[1] - corners[0], self.modes or 64
        terms = np.broadcast_to(self.terms, dim)
        most = np.array([n or 10**6 for n in terms])
        size, error, rough = int(most.prod()), self.error or USUAL_ERROR, not factors[0].smooth
        self._check_modes(size, _WHAT)
        counts = np.ceil(wave_number(corners, sides.prod(), dim, lengths, wanted) * sides / math.pi)
        while True:
            counts = np.minimum(counts + 1, most).astype(int)
            lines = [
                FourierKL(modes=int(counts[k]))._whole(corners[:, k : k + 1], factors[k], terms[k])
                for k in range(dim)
            ]
            values, index = _largest_products([line[0] for line in lines], wanted)
            # If the last mode of an axis is in use, further modes of that axis may be needed.
            short = (index.max(axis=0) == counts - 1) & (counts < most)
            if short.any():
                counts = np.where(short, 2 * counts, counts - 1)
                continue
            kept = self.modes
            if kept is None:
                kept, wanted = self._keep_or_extend(values, sides.prod(), error, size, _WHAT, rough)
            if kept:
                return values[:kept], Products(tuple(line[1] for line in lines), index[:kept])


def _largest_products(lines: list[Floats], wanted: int) -> tuple[Floats, Ints]:
    """Return the largest products of one eigenvalue per axis. Ties are broken by index."""
    values, index = np.ones(1), np.zeros((1, 0), dtype=int)
    for line in lines:
        own = np.tile(np.arange(len(line)), len(values))
        values = np.outer(values, line).ravel()
        index = np.column_stack([index.repeat(len(line), axis=0), own])
        order = np.argsort(-values, kind="stable")[: 2 * wanted + 8]
        values, index = values[order], index[order]
        cluster = np.repeat(*np.transpose([(a, b - a) for a, b in eigen.clusters(values)]))
        order = np.lexsort((*index.T, cluster))
        values, index = values[order], index[order]
    return values[:wanted], index[:wanted]


class _Cosines:
    """Eq. 42 of Li, Feng, Owen and Davies, with its matrix applied through splines and the FFT."""

    def __init__(self, corners: Floats, kernel: StationaryKernel, terms: Any, modes: int) -> None:
        dim, sides = len(corners.T), corners[1] - corners[0]
        waves = wave_number(corners, sides.prod(), dim, kernel.lengths, modes)
        if terms is None:
            factor, extra = ((6, 160), (2.5, 16), (1.5, 4))[dim - 1]
            terms = np.ceil(factor * waves * sides / math.pi) + extra
        self._shape = tuple(np.broadcast_to(terms, dim).astype(int).tolist())
        highest = (np.array(self._shape) - 1) * math.pi / sides
        waves = np.maximum(waves, highest if dim == 1 else highest / 3)
        self._C = Convolution(grid_for(corners, waves), kernel)
        self._W = [_integrals(self._C.grid, k, corners[:, k], n) for k, n in enumerate(self._shape)]
        size = math.prod(self._shape)
        order = np.indices(self._shape).reshape(dim, -1)

        def waves_of(numbers: Ints) -> Floats:
            phases = (order.T + 1.0) ** 2 @ np.array([1.0, 2.23606797, 3.87298335])[:dim]
            return np.cos(np.outer(phases, 0.7548776662 * (numbers + 1))) / phases[:, None]

        self.pencil = eigen.Pencil(self._multiply, size, np.arange(size), waves_of)

    def _convolved(self, x: Floats) -> Floats:
        x = x.reshape(self._shape)
        for axis, W in enumerate(self._W):
            x = along(W, x, axis)
        return self._C(x)

    def _multiply(self, x: Floats) -> Floats:
        x = self._convolved(x).reshape(self._C.grid.shape)
        for axis, W in enumerate(self._W):
            x = along(W.T, x, axis)
        return x.ravel()

    def shapes(self, weights: Floats) -> Splines:
        return Splines(self._C.grid, np.stack([self._convolved(row) for row in weights], axis=1))


def _integrals(grid: Grid, axis: int, ends: Floats, terms: int) -> Floats:
    """Integrate the orthonormal cosines against the splines of an axis: `(splines, terms)`."""
    line = grid.axis(axis)
    knots = np.unique(np.clip(line.lower + line.spacing * (np.arange(len(line) + 1) - 0.5), *ends))
    x, w = rules.gauss(5)
    points, weights = knots[:-1, None] + np.diff(knots)[:, None] * x, np.diff(knots)[:, None] * w
    side = ends[1] - ends[0]
    cosines = np.cos(np.outer(points - ends[0], np.arange(terms) * math.pi / side))
    cosines *= np.sqrt((1 + (np.arange(terms) > 0)) / side)
    return line.at(points.reshape(-1, 1)).T @ (weights.reshape(-1, 1) * cosines)
