"""A mesh's triangles, cut into pieces. Each piece lies in one cell, and so keeps that cell's soil.

Cutting a triangle never loosens either bound, since the pieces admit every stress field and every
mechanism that the whole did.
"""

import functools
from dataclasses import dataclass

import numpy as np

from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints

ENDS = np.array([[1, 2], [2, 0], [0, 1]])
"""The vertices of the side opposite each vertex."""

QUADRATIC_NODES = np.vstack([np.eye(3), (1 - np.eye(3)) / 2])
"""The barycentric coordinates of the vertices, and then of the midpoints of the opposite sides."""

_NEAR_A_VERTEX = 0.02  # A cut within this fraction of a side from a vertex goes through it.
_AT_A_VERTEX = 1e-4  # the corresponding fraction for a point on the boundary
_THINNEST_SECTOR = np.radians(4.0)


@dataclass(frozen=True)
class Subdivision:
    """Conforming triangles. Side 3 k + j is the one opposite vertex j of triangle k.

    Attributes:
        x: The vertex coordinates, with shape `(vertices, 2)`. Cutting only appends vertices.
        triangles: The vertex indices, with shape `(triangles, 3)`.
        cells: The cell of the mesh in which each triangle lies.
        cell_sides: The side of that cell on which each side lies, or −1: shape `(triangles, 3)`.
    """

    x: Floats
    triangles: Ints
    cells: Ints
    cell_sides: Ints

    @classmethod
    def whole(cls, x: Floats, triangles: Ints) -> "Subdivision":
        """The mesh itself, without any cuts."""
        sides = np.arange(triangles.size).reshape(-1, 3)
        return cls(x, triangles, np.arange(len(triangles)), sides)

    @functools.cached_property
    def ends(self) -> Ints:
        """The two vertices of each side."""
        return self.triangles[:, ENDS].reshape(-1, 2)

    @functools.cached_property
    def edges(self) -> Ints:
        """The edge index of each side. Two sides that coincide have the same index."""
        return np.unique(np.sort(self.ends) @ [len(self.x), 1], return_inverse=True)[1]

    @functools.cached_property
    def outer(self) -> Bools:
        """Whether each side is on the boundary."""
        return np.bincount(self.edges)[self.edges] == 1

    @functools.cached_property
    def lengths(self) -> Floats:
        """The lengths of the sides."""
        return np.hypot(*np.diff(self.x[self.ends], axis=1)[:, 0].T)

    @functools.cached_property
    def angles(self) -> Floats:
        """The angle at each vertex of each triangle, in radians: shape `(triangles, 3)`."""
        a = self.lengths.reshape(-1, 3)
        b, c = np.roll(a, 1, axis=1), np.roll(a, 2, axis=1)
        return np.arccos(((b**2 + c**2 - a**2) / (2 * b * c)).clip(-1, 1))

    def inherited(self, of_cell_sides: np.ndarray) -> np.ndarray:
        """Transfer values from the mesh's sides to these sides. Sides inside a cell get zero."""
        zero = np.zeros_like(of_cell_sides[:1])
        return np.concatenate([of_cell_sides, zero])[self.cell_sides.ravel()]

    def cut(self, at_ends: Floats, margin: float = _NEAR_A_VERTEX) -> "Subdivision":
        """Cut along the zeros of a linear function, which is given at both ends of every side."""
        sides, places = _zeros(at_ends, margin)
        return self._split(sides, places, self.lengths)

    def halved(self, sides: Ints, apexes: Ints) -> "Subdivision":
        """Halve some sides, and the longest side of each triangle that this cuts.

        A lower bound's stress can turn about a point only by jumping across edges, and halving
        longest sides adds none there. So a triangle at one of the `apexes` is first cut through
        that vertex, if its far side is to be halved.
        """
        edges = self.edges.reshape(-1, 3)
        marked = np.zeros(edges.max() + 1, dtype=bool)
        marked[self.edges[sides]] = True
        # Rounding must not choose between the equal sides of a symmetric triangle.
        lengths = self.lengths.reshape(-1, 3)
        rank = (lengths / lengths.max(axis=1, keepdims=True)).round(6)
        in_fan = np.isin(self.triangles, apexes) & (self.angles > 2 * _THINNEST_SECTOR)
        is_asked = marked[edges]
        rank = np.where(in_fan & is_asked, 2 + self.angles.round(6), rank)
        first = np.take_along_axis(edges, rank.argmax(axis=1)[:, None], axis=1)[:, 0]
        while (missing := marked[edges].any(axis=1) & ~marked[first]).any():
            marked[first[missing]] = True
        chosen = np.flatnonzero(marked[self.edges])
        return self._split(chosen, np.full(len(chosen), 0.5), rank)

    def with_fans(self, apexes: Ints, widest: float) -> "Subdivision":
        """Cut the triangles at some vertices until no angle there exceeds `widest` radians."""
        found = self
        for _ in range(6):
            wide = np.isin(found.triangles, apexes) & (found.angles > widest * (1 + 1e-6))
            if not wide.any():
                break
            sides = np.flatnonzero(wide)
            # The bisector of an angle divides the far side as the two near sides are divided.
            near = found.lengths.reshape(-1, 3)[sides[:, None] // 3, ENDS[sides % 3]]
            found = found._split(sides, near[:, 1] / near.sum(axis=1), found.angles * wide)
        return found

    def with_rays(self, apex: int, radius: float) -> "Subdivision":
        """Extend each inner edge at a vertex straight through the triangles, out to a radius."""
        found, inner = self, (self.ends == apex).any(axis=1) & ~self.outer
        for towards in self.x[np.setdiff1d(self.ends[inner], apex)] - self.x[apex]:
            along = towards / np.hypot(*towards)
            arms = found.x[found.ends] - self.x[apex]
            sides, places = _zeros(arms @ [-along[1], along[0]], _NEAR_A_VERTEX / 4)
            reach = ((1 - places) * (arms[sides, 0] @ along)) + places * (arms[sides, 1] @ along)
            is_met = (reach > 0) & (reach < radius)
            found = found._split(sides[is_met], places[is_met], found.lengths.round(12))
        return found

    def with_rings(self, apex: int, ratio: float, least: float) -> "Subdivision":
        """Cut the triangles at a vertex into rings that shrink by `ratio`, down to `least`."""
        found = self
        while True:
            sides = np.flatnonzero((found.ends == apex).any(axis=1))
            lengths = found.lengths[sides]
            if (radius := ratio * lengths.max()) < least:
                return found
            # Long sides are cut first, and the others once the rings have come down to them.
            is_long = radius < 0.87 * lengths
            sides, shares = sides[is_long], radius / lengths[is_long]
            places = np.where(found.ends[sides, 0] == apex, shares, 1 - shares)
            found = found._split(sides, places, found.lengths.round(12))

    def with_point(self, cell_sides: Bools, axis: int, at: float) -> "Subdivision":
        """Put a vertex wherever the sides `cell_sides` cross the coordinate `at` along `axis`.

        The sides are first halved towards that point, so that the vertex leaves no sliver.
        """
        found, least = self, _AT_A_VERTEX
        while True:
            along = (found.x[found.ends, axis] - at) * found.inherited(cell_sides)[:, None]
            sides, places = _zeros(along, least)
            if not len(off_centre := sides[np.abs(places - 0.5) > 0.3]):
                return found._split(sides, places, found.lengths)
            found, least = found.halved(off_centre, off_centre[:0]), min(2 * least, 0.1)

    def _split(self, sides: Ints, places: Floats, rank: Floats) -> "Subdivision":
        """Put a vertex on each of `sides`, at the fraction `places` from its first end.

        Each new vertex is joined to the opposite vertex. A triangle is cut first on its side of
        highest `rank`.
        """
        edges, first = np.unique(self.edges[sides], return_index=True)
        start, end = self.x[self.ends[sides[first]]].swapaxes(0, 1)
        x = np.vstack([self.x, start + places[first, None] * (end - start)])
        on_edges = np.full(self.edges.max() + 1, -1)
        on_edges[edges] = len(self.x) + np.arange(len(edges))
        triangles, cells, cell_sides = self.triangles, self.cells, self.cell_sides
        added, rank = on_edges[self.edges].reshape(-1, 3), rank.reshape(-1, 3)
        while (is_cut := (added >= 0).any(axis=1)).any():
            # Each triangle that is cut is turned so that the cut runs from its vertex 0.
            turn = np.where(added >= 0, rank, -1.0).argmax(axis=1)
            order = (turn[is_cut, None] + np.arange(3)) % 3
            (a, b, c), (bc, ca, ab), (m, on_ca, on_ab), (_, of_ca, of_ab) = (
                np.take_along_axis(array[is_cut], order, axis=1).T
                for array in (triangles, cell_sides, added, rank)
            )
            none = np.full(len(a), -1)

            def joined(old: np.ndarray, *halves: tuple, kept: Bools = ~is_cut) -> np.ndarray:
                return np.concatenate([old[kept], *map(np.column_stack, halves)])

            triangles = joined(triangles, (a, b, m), (a, m, c))
            cell_sides = joined(cell_sides, (bc, none, ab), (bc, ca, none))
            added = joined(added, (none, none, on_ab), (none, on_ca, none))
            rank = joined(rank, (none, none, of_ab), (none, of_ca, none))
            cells = np.concatenate([cells[~is_cut], cells[is_cut], cells[is_cut]])
        order = np.argsort(cells, kind="stable")
        return Subdivision(x, triangles[order], cells[order], cell_sides[order])


def _zeros(at_ends: Floats, margin: float) -> tuple[Ints, Floats]:
    """The sides on which a linear function changes its sign, and where, away from their ends."""
    sides = np.flatnonzero(at_ends[:, 0] * at_ends[:, 1] < 0)
    places = at_ends[sides, 0] / (at_ends[sides, 0] - at_ends[sides, 1])
    is_clear = np.abs(places - 0.5) < 0.5 - margin
    return sides[is_clear], places[is_clear]
