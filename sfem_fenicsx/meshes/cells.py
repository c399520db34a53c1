"""The geometry of a set of cells, independent of any mesh object."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import basix
import numpy as np
from basix.finite_element import FiniteElement

from sfem_fenicsx.meshes.rules import Rule, ladder_rule, rule_of_degree
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints, chunks


@functools.cache
def _element(shape: str, degree: int, variant: int) -> FiniteElement:
    return basix.create_element(
        basix.ElementFamily.P, basix.CellType[shape], degree, basix.LagrangeVariant(variant)
    )


def measure(jacobians: Floats) -> Floats:
    """The volume scale factor, √det(J Jᵀ), of Jacobians of shape `(..., tdim, gdim)`."""
    rows = [jacobians[..., axis, :] for axis in range(jacobians.shape[-2])]
    if len(rows) == 1:
        return np.linalg.norm(rows[0], axis=-1)
    if jacobians.shape[-1] == 2:
        return np.abs(rows[0][..., 0] * rows[1][..., 1] - rows[0][..., 1] * rows[1][..., 0])
    a, b = rows[:2]
    normal = [a[..., i] * b[..., j] - a[..., j] * b[..., i] for i, j in ((1, 2), (2, 0), (0, 1))]
    if len(rows) == 2:
        return np.sqrt(sum(part**2 for part in normal))
    return np.abs(sum(part * rows[2][..., k] for k, part in enumerate(normal)))


def bounding_box(x: Floats) -> Floats:
    """The lowest and the highest corner of a box around points, as rows."""
    return np.array([[c.min(initial=np.inf) for c in x.T], [c.max(initial=-np.inf) for c in x.T]])


@dataclass(frozen=True, eq=False)
class Cells:
    """Cells of one shape.

    Attributes:
        shape: Basix's name of the reference cell.
        nodes: Coordinates of shape `(cells, nodes, gdim)`, in Basix's order.
        degree: Degree of the map from the reference cell.
        variant: Basix's Lagrange variant of that map.
    """

    shape: str
    nodes: Floats
    degree: int = 1
    variant: int = int(basix.LagrangeVariant.unset)

    def __len__(self) -> int:
        return len(self.nodes)

    def __getitem__(self, which: Ints | Bools | list[int] | slice) -> "Cells":
        return replace(self, nodes=self.nodes[which])

    @property
    def element(self) -> FiniteElement:
        """The Basix element of the map."""
        return _element(self.shape, self.degree, self.variant)

    @property
    def gdim(self) -> int:
        """The dimension of the space that the cells lie in."""
        return self.nodes.shape[2]

    @property
    def tdim(self) -> int:
        """The dimension of a cell."""
        return self.element.points.shape[1]

    @property
    def vertices(self) -> Floats:
        """The coordinates of the vertices, with shape `(cells, vertices, gdim)`."""
        return self.nodes[:, : len(basix.geometry(self.element.cell_type))]

    def points(self, reference: Floats) -> Floats:
        """Reference points mapped to each cell, with shape `(cells, points, gdim)`."""
        return self._tabulate(0, reference)[:, 0] + self.nodes[:, :1]

    def jacobians(self, reference: Floats) -> Floats:
        """Derivatives of the map, with shape `(cells, points, tdim, gdim)`."""
        return self._tabulate(1, reference).transpose(0, 2, 1, 3)

    def _tabulate(self, order: int, reference: Floats) -> Floats:
        basis = self.element.tabulate(order, reference)[order:, :, :, 0]
        return np.moveaxis(np.tensordot(self.nodes - self.nodes[:, :1], basis, (1, 2)), 1, -1)

    def quadrature(self, rule: Rule) -> tuple[Floats, Floats]:
        """Points `(cells, n, gdim)` and weights `(cells, n)` that average over each cell."""
        reference, weights = rule
        if self.affine.all():
            return self.points(reference), np.tile(weights, (len(self), 1))
        scaled = measure(self.jacobians(reference)) * weights
        return self.points(reference), scaled / scaled.sum(axis=1, keepdims=True)

    def in_batches(self, rates: Floats, degree: int, size: float) -> Iterator[tuple[Ints, Rule]]:
        """Groups of cells, each with a rule that resolves a function over them.

        Args:
            rates: The reciprocal of the function's shortest scale along each coordinate axis.
            degree: The degree of the rule on a cell that is much smaller than that scale.
            size: The number of quadrature points in one group.
        """
        spans = (np.ptp(self.nodes, axis=1) * rates).max(axis=1)
        degrees = np.minimum(
            degree + (self.degree - 1) * self.tdim + (2.01 * spans).astype(int), 30
        )
        for value in np.unique(degrees):
            which, rule = np.flatnonzero(degrees == value), rule_of_degree(self.shape, int(value))
            for part in chunks(len(which), size / len(rule[1])):
                yield which[part], rule

    def means(self, function: Callable[[Floats], Floats], rates: Floats, width: int) -> Floats:
        """The mean over each cell of a function that has `width` values at each point."""
        values = np.empty((len(self), width))
        for which, rule in self.in_batches(rates, 3, 4e6 / width):
            x, w = self[which].quadrature(rule)
            at_points = function(x.reshape(-1, self.gdim)).reshape(*w.shape, width)
            values[which] = (w[:, None] @ at_points)[:, 0]
        return values

    @functools.cached_property
    def bounds(self) -> Floats:
        """The lowest and the highest corner of a box around the cells, as rows."""
        x = self.nodes.reshape(-1, self.gdim)
        if self.degree > 1 and len(self):  # A curved cell bulges past its nodes.
            lattice = basix.create_lattice(
                self.element.cell_type, 8, basix.LatticeType.equispaced, True
            )
            x = self.points(lattice).reshape(-1, self.gdim)
        return bounding_box(x)

    @functools.cached_property
    def axes(self) -> Floats:
        """The Jacobian at each cell's reference centre, with shape `(cells, tdim, gdim)`."""
        return self.jacobians(self.element.points.mean(axis=0, keepdims=True))[:, 0]

    @functools.cached_property
    def rounding(self) -> float:
        """The rounding error that the coordinates may carry, which grows far from the origin."""
        return 16 * float(np.spacing(np.abs(self.nodes).max(initial=0.0)))

    @property
    def nearness(self) -> float:
        """The distance below which two points count as one."""
        return point_tolerance(self.bounds, self.rounding)

    @functools.cached_property
    def affine(self) -> Bools:
        """Whether each cell is a straight simplex, a parallelogram or a parallelepiped."""
        if self.nodes.shape[1] == self.tdim + 1:
            return np.ones(len(self), dtype=bool)
        relative = self.nodes - self.nodes[:, :1]
        misfit = np.abs(self.element.points @ self.axes - relative).max(axis=(1, 2))
        return misfit <= self.rounding + 1e-9 * np.abs(relative).max(axis=(1, 2))

    @functools.cached_property
    def _mass(self) -> tuple[Floats, Floats]:
        reference, weights = ladder_rule(self.shape, 0 if self.affine.all() else self.degree, 1)
        volumes, centroids = np.empty(len(self)), np.empty((len(self), self.gdim))
        for part in chunks(len(self), 1e6 / len(weights)):
            cells = self[part]
            scaled = measure(cells.jacobians(reference)) * weights
            volumes[part] = scaled.sum(axis=1)
            if not volumes[part].min() > 0:
                corner = cells.nodes[np.argmin(volumes[part]), 0]
                raise errors.ValueError(
                    f"The cell at {corner.tolist()} has no volume. Repair the mesh."
                )
            first = np.einsum("cq,cqg->cg", scaled, cells._tabulate(0, reference)[:, 0])
            centroids[part] = cells.nodes[:, 0] + first / volumes[part, None]
        return volumes * basix.cell.volume(self.element.cell_type), centroids

    @property
    def volumes(self) -> Floats:
        """Each cell's length, area or volume."""
        return self._mass[0]

    @property
    def centroids(self) -> Floats:
        """The centroids, with shape `(cells, gdim)`."""
        return self._mass[1]

    def radii(self, metric: Floats) -> Floats:
        """The distance from each centroid to its farthest node, in a metric."""
        return np.linalg.norm((self.nodes - self.centroids[:, None]) @ metric, axis=2).max(axis=1)

    def sides(self, metric: Floats) -> Floats:
        """Sides of the box with each cell's second moments, longest first, in a metric."""
        sides = np.empty((len(self), self.tdim))
        rule = ladder_rule(self.shape, int(not self.affine.all()), 0)
        for part in chunks(len(self), 1e6 / len(rule[1])):
            points, weights = self[part].quadrature(rule)
            lags = (points - self.centroids[part, None]) @ metric
            inertia = (lags * weights[..., None]).transpose(0, 2, 1) @ lags
            sides[part] = np.linalg.eigvalsh(inertia)[:, ::-1][:, : self.tdim]
        return np.sqrt(12 * np.maximum(sides, 1e-300))


def point_tolerance(bounds: Floats, rounding: float) -> float:
    """The distance below which two points in a box count as one.

    A ground that models an infinite layer is far longer than it is deep, and its smallest cells
    scale with its depth. So the thickness of the box also limits the distance.
    """
    sides = np.ptp(bounds, axis=0)
    thickness = sides[sides > 1e-8 * sides.max()].min(initial=np.inf)
    return rounding + 1e-10 * float(min(sides.max(), 100 * thickness))
