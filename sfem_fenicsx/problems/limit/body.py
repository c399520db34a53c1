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
    """A strip footing. A rigid one is also among the body's `rigids`.

    Attributes:
        sides: Whether each side of the mesh lies under the footing.
        rigid: Whether the footing moves as a rigid body.
        rough: Whether the footing holds the soil under it sideways.
    """

    sides: Bools
    rigid: bool = True
    rough: bool = True


@dataclass(frozen=True)
class Rigid:
    """A rigid body, as `RigidBody` describes it.

    Attributes:
        rough: Whether each side of the mesh is a rough contact.
        smooth: Whether each side of the mesh is a contact with the friction `friction`.
        friction: The tangent of that contact's friction angle.
        moves: Whether it may move along x, move along y, and rotate.
        centre: The point about which it rotates, relative to the body's origin.
        is_loaded: Whether it carries the growing load.
        bears_water: Whether the water in its contacts presses on it. Otherwise its load is the
            excess over the water's force.
    """

    rough: Bools
    smooth: Bools
    friction: float
    moves: Bools
    centre: Floats
    is_loaded: bool
    bears_water: bool


@dataclass(frozen=True)
class Bar:
    """The place of a reinforcement.

    Attributes:
        start: Its first end, relative to the body's origin.
        along: Its direction, as a unit vector.
        free_length: The length from `start` that has no bond.
        length: The whole length.
        plate: The width of the head, or zero.
    """

    start: Floats
    along: Floats
    free_length: float
    length: float
    plate: float

    def coordinates(self, x: Floats) -> tuple[Floats, Floats]:
        """The distances of some points along the bar, and to its left."""
        arms = x - self.start
        return arms @ self.along, arms @ [-self.along[1], self.along[0]]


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
        rigids: The rigid bodies that touch the soil.
        bars: The reinforcement.
        has_tension: Whether the soil can carry tension.
    """

    cells: Subdivision
    pieces: Subdivision
    origin: Floats
    cell_held: Bools
    strip: Strip | None = None
    ponded: bool | None = None
    rigids: tuple[Rigid, ...] = ()
    bars: tuple[Bar, ...] = ()
    has_tension: bool = False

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
    def contacts(self) -> Ints:
        """For each side, a number that stands for its contact with a rigid body, or zero."""
        masks = [mask for rigid in self.rigids for mask in (rigid.rough, rigid.smooth)]
        numbers = np.zeros(len(self.cell_held), dtype=int)
        return self.pieces.inherited(sum((k * x for k, x in enumerate(masks, start=1)), numbers))

    @functools.cached_property
    def bare(self) -> Bools:
        """Whether each side is free, and touches no rigid body."""
        return self.free & (self.contacts == 0)

    @property
    def loaded(self) -> Bools | None:
        """Whether each side of the mesh carries the growing load, or None if there is none."""
        if self.strip is not None:
            return self.strip.sides
        return next((x.rough | x.smooth for x in self.rigids if x.is_loaded), None)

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
    def normals(self) -> Floats:
        """The outward unit normal of each side."""
        inward = self.gradients.reshape(-1, 2)
        return -inward / np.hypot(*inward.T)[:, None]

    def at_vertices(self, of_cells: Floats) -> Floats:
        """Interpolate values at the vertices of the cells to the vertices of the triangles."""
        return np.einsum("tkj,tj->tk", self.in_cells, of_cells[self.pieces.cells])

    @functools.cached_property
    def footing_fractions(self) -> Floats:
        """The fraction of the footing's width that lies on each side."""
        shares = np.zeros(len(self.widths))
        if self.strip is not None:
            shares[self.under] = self.widths[self.under]
            shares /= shares.sum()
        return shares

    def under_plate(self, bar: Bar) -> Bools:
        """Whether each side lies under the plate of a bar."""
        reach = np.hypot(*bar.coordinates(self.x[self.ends].mean(axis=1)))
        return self.bare & (reach < bar.plate / 2)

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
        level = self.x[self.ends[(self.footing_fractions > 0) | (self.contacts > 0)], 1].max()
        return bool(self.x[:, 1].max() - level > 1e-6 * np.ptp(self.x[:, 1]))
