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
    """A footing that carries a unit pressure. Nothing holds it sideways, unless a support does.

    Attributes:
        sides: Whether it stands on each side of the mesh.
        rigid: Whether it moves as one body.
        rough: Whether the soil under it moves sideways as one.
        rotates: Whether a rigid one may turn.
        eccentricity: From its middle to the resultant, along x.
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
        cells: The mesh's own triangles, which may turn either way.
        pieces: The subdivision of those that is analysed. All other members describe this one.
        origin: The point from which coordinates count, so that small pieces keep their digits.
        cell_held: Whether each side of the mesh is held along x, and along y: shape `(sides, 2)`.
        strip: The footing, if there is one.
        ponded: Whether water stands on the boundary. With None its pressure there must be about
            zero.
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
        """The vertices."""
        return self.pieces.x

    @property
    def triangles(self) -> Ints:
        """The triangles' numbers. Side 3 k + j is the one opposite vertex j of triangle k."""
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
        """The middle of some vertices, for a message."""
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
        """Each side's share of the footing's width."""
        shares = np.zeros(len(self.widths))
        if self.strip is not None:
            shares[self.under] = self.widths[self.under]
            shares /= shares.sum()
        return shares

    def loose(self) -> Bools:
        """Which triangles share no edge, however indirectly, with supports along both axes."""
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
