"""The geometry and the supports of a limit analysis."""

import functools
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sfem_fenicsx.problems.limit.subdivision import Subdivision
from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Strip:
    """A strip footing that carries a unit pressure. Only a support can restrain it sideways.

    Attributes:
        sides: Whether each side of the mesh lies under the footing.
        rigid: Whether the footing moves as a rigid body.
        rough: Whether all the soil directly under the footing has the same horizontal velocity.
        rotates: Whether a rigid footing may rotate.
        eccentricity: The distance along x from the centre of the footing to the resultant load.
    """

    sides: Bools
    rigid: bool = True
    rough: bool = True
    rotates: bool = False
    eccentricity: float = 0.0


@dataclass(frozen=True)
class Body:
    """The triangles on which the bounds are found, with their supports.

    Attributes:
        cells: The triangles of the mesh, in either orientation.
        pieces: The subdivision of `cells` that is analysed. The properties all describe it.
        origin: The origin of the coordinates, chosen so that small pieces keep their precision.
        cell_held: Whether each side of the mesh is held along x, and along y: shape `(sides, 2)`.
        strip: The footing, if there is one.
        ponded: Whether water stands on the boundary. If None, the pore pressure on the free
            boundary must be about zero.
    """

    cells: Subdivision
    pieces: Subdivision
    origin: Floats
    cell_held: Bools
    strip: Strip | None = None
    ponded: bool | None = None

    def on(self, pieces: Subdivision) -> "Body":
        """A copy of the body on another subdivision."""
        return replace(self, pieces=pieces)

    @property
    def x(self) -> Floats:
        """The coordinates of the vertices, relative to `origin`."""
        return self.pieces.x

    @property
    def triangles(self) -> Ints:
        """The vertex indices of the triangles. Side 3 k + j is opposite vertex j of triangle k."""
        return self.pieces.triangles

    @property
    def ends(self) -> Ints:
        """The two vertices of each side."""
        return self.pieces.ends

    @property
    def outer(self) -> Bools:
        """Whether each side is on the boundary."""
        return self.pieces.outer

    @functools.cached_property
    def held(self) -> Bools:
        """Whether each side is held along x, and along y."""
        return self.pieces.inherited(self.cell_held)

    @functools.cached_property
    def free(self) -> Bools:
        """Whether each side is on the boundary, with no support."""
        return self.outer & ~self.held.any(axis=1)

    @functools.cached_property
    def under(self) -> Ints:
        """The sides under the footing."""
        if self.strip is None:
            return np.zeros(0, dtype=int)
        return np.flatnonzero(self.pieces.inherited(self.strip.sides))

    @functools.cached_property
    def in_cells(self) -> Floats:
        """The barycentric coordinates of each triangle's vertices in its cell, as rows."""
        cells = self.pieces.cells
        arms = self.x[self.triangles] - self.x[self.cells.triangles[cells, :1]]
        return [1.0, 0.0, 0.0] + arms @ self.on(self.cells).gradients[cells].mT

    def where(self, vertices: Ints) -> list[float]:
        """The mean position of some vertices, rounded for a message."""
        return (self.x[vertices].mean(axis=0) + self.origin).round(3).tolist()

    @functools.cached_property
    def _spans(self) -> Floats:
        return np.diff(self.x[self.ends], axis=1).reshape(-1, 3, 2)

    @functools.cached_property
    def _signed_areas(self) -> Floats:
        return np.linalg.det(self._spans[:, :2]) / 2

    @functools.cached_property
    def areas(self) -> Floats:
        """The areas of the triangles."""
        return np.abs(self._signed_areas)

    @functools.cached_property
    def widths(self) -> Floats:
        """The horizontal extent of each side."""
        return np.abs(self._spans[..., 0]).ravel()

    @functools.cached_property
    def gradients(self) -> Floats:
        """The gradients of the linear shape functions, of shape `(triangles, 3, 2)`."""
        return self._spans[..., ::-1] * [-0.5, 0.5] / self._signed_areas[:, None, None]

    @functools.cached_property
    def footing_fractions(self) -> Floats:
        """The fraction of the footing's width that lies on each side."""
        shares = np.zeros(len(self.widths))
        if self.strip is not None:
            shares[self.under] = self.widths[self.under]
            shares /= shares.sum()
        return shares

    def loose(self) -> Bools:
        """A mask of the triangles that no chain of edges connects to supports along both axes."""
        cells = np.arange(len(self.pieces.edges)) // 3
        touches = sparse.csr_array((np.ones(len(cells)), (cells, self.pieces.edges)))
        parts = csgraph.connected_components(touches @ touches.T)[1]
        return ~np.all([np.isin(parts, parts[cells[held]]) for held in self.held.T], axis=0)

    def strip_may_prop(self) -> bool:
        """Whether there is a footing with higher ground beside it."""
        if self.strip is None:
            return False
        level = self.x[self.ends[self.under], 1].max()
        return bool(self.x[:, 1].max() - level > 1e-6 * np.ptp(self.x[:, 1]))
