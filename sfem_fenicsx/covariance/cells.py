"""The geometry of a set of cells, apart from any mesh."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import basix
import numpy as np

from sfem_fenicsx.covariance.rules import Rule, ladder_rule
from sfem_fenicsx.runtime.arrays import Bools, Floats, chunks


@functools.cache
def _element(shape: str, degree: int, variant: int) -> Any:
    return basix.create_element(
        basix.ElementFamily.P, basix.CellType[shape], degree, basix.LagrangeVariant(variant)
    )


def measure(jacobians: Floats) -> Floats:
    """The local volume ratio of Jacobians of shape `(..., tdim, gdim)`."""
    rows = [jacobians[..., axis, :] for axis in range(jacobians.shape[-2])]
    if len(rows) == 1:
        return np.linalg.norm(rows[0], axis=-1)
    if jacobians.shape[-1] == 2:
        return np.abs(rows[0][..., 0] * rows[1][..., 1] - rows[0][..., 1] * rows[1][..., 0])
    normal = np.cross(rows[0], rows[1])
    if len(rows) == 2:
        return np.linalg.norm(normal, axis=-1)
    return np.abs(np.einsum("...i,...i->...", normal, rows[2]))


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

    def __getitem__(self, which: Any) -> "Cells":
        return replace(self, nodes=self.nodes[which])

    @property
    def element(self) -> Any:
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
        """Shape `(cells, vertices, gdim)`."""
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

    @functools.cached_property
    def axes(self) -> Floats:
        """The Jacobian at each cell's reference centre, with shape `(cells, tdim, gdim)`."""
        return self.jacobians(self.element.points.mean(axis=0, keepdims=True))[:, 0]

    @functools.cached_property
    def rounding(self) -> float:
        """The error that coordinates may carry. It is larger far from the origin."""
        return 16 * float(np.spacing(np.abs(self.nodes).max(initial=0.0)))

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
                raise ValueError(f"The cell at {corner.tolist()} has no volume. Repair the mesh.")
            first = np.einsum("cq,cqg->cg", scaled, cells._tabulate(0, reference)[:, 0])
            centroids[part] = cells.nodes[:, 0] + first / volumes[part, None]
        return volumes * basix.cell.volume(self.element.cell_type), centroids

    @property
    def volumes(self) -> Floats:
        """Each cell's length, area or volume."""
        return self._mass[0]

    @property
    def centroids(self) -> Floats:
        """Shape `(cells, gdim)`."""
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
