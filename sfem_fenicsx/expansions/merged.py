"""A stochastic mesh that is coarser than the finite element mesh, after Knabe and Różyński."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from sfem_fenicsx.covariance.sites import FieldDofs, require_dense
from sfem_fenicsx.expansions.base import Expansion, Method
from sfem_fenicsx.expansions.interpolation import Places, places_of
from sfem_fenicsx.expansions.square_roots import checked_root
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, Ints, as_points, chunks, positive
from sfem_fenicsx.runtime.parallel.mpi import summed

_MOST_CELLS = 200_000


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MergedCells(Method):
    """Merge cells into groups, each with one random variable: the exact average over the group.

    Give either `groups` or `around`. The field must hold cell averages on DG0. The set-up visits
    every pair of cells, so the method suits meshes of up to about 50,000 cells.

    Args:
        groups: An integer label for each local cell, ghosts included. Cells with the same label are
            merged.
        around: The points of interest, such as the loads, with shape `(n, gdim)`. Cells are merged
            into boxes that grow with the distance from the nearest of these points.
        growth: The largest ratio of the side of a box to that distance.
    """

    groups: Any = None
    around: Any = None
    growth: float = 0.25

    def __post_init__(self) -> None:
        if (self.groups is None) == (self.around is None):
            raise errors.ValueError("MergedCells takes exactly one of groups= and around=.")
        positive("growth", self.growth)
        for name in ("groups", "around"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, np.array(getattr(self, name)))

    def __repr__(self) -> str:  # The groups are local, so they would differ between ranks.
        return super().__repr__() if self.groups is None else "MergedCells(groups=<array>)"

    def _expand(self, sites: FieldDofs) -> Expansion:
        if not sites.averaged:
            raise errors.ValueError('MergedCells needs cell averages: the space ("DG", 0).')
        if len(sites) > _MOST_CELLS:
            raise errors.ValueError(
                f"MergedCells takes up to {_MOST_CELLS:,} cells, but got {len(sites):,}. For few "
                "variables on a large mesh, use KarhunenLoeve(modes=...)."
            )
        labels = self._automatic(sites) if self.groups is None else self._given(sites)
        _, first, inverse = np.unique(labels, axis=0, return_index=True, return_inverse=True)
        group = np.argsort(np.argsort(first))[inverse.ravel()]
        require_dense(len(first), 2)
        means, n = _averaging(sites, group), len(sites)
        half = np.zeros((len(first),) * 2)
        for part in chunks(n, 4e5 / n):  # the pairs with i ≤ j, the diagonal halved
            block = sites.between(np.arange(n)[part, None], np.arange(part.start, n))
            block[:, : len(block)] /= 2
            with_groups = block @ means[:, part.start :].T
            np.add.at(half, group[part], means.data[part, None] * with_groups)
        root = checked_root(half + half.T, sites.kernel.correlation)
        notes = (f"merged into {len(first):,} averages", *root.notes)
        return MergedExpansion(sites, group, root.matrix, deviation=root.change, notes=notes)

    def _given(self, sites: FieldDofs) -> Ints:
        dofs = sites.space.dofmap.list[:, 0]
        valid = self.groups.shape == dofs.shape and self.groups.dtype.kind in "iu"
        if not all(sites.comm.allgather(valid)):
            raise errors.ValueError(
                f"groups must hold one integer for each local cell, ghosts included, here "
                f"{len(dofs):,}, but has shape {self.groups.shape} and type {self.groups.dtype}."
            )
        labels = np.zeros(len(sites.local))
        labels[sites.of_dof[dofs[sites.inside]]] = self.groups[sites.inside]
        return sites.everywhere(labels).astype(np.int64)

    def _automatic(self, sites: FieldDofs) -> Ints:
        """Label the cells by halving a box around the mesh until each part satisfies `growth`."""
        cells = sites.cells
        tree = KDTree(as_points("around", self.around, cells.gdim))
        step = np.median(np.ptp(cells.nodes, axis=1), axis=0)
        step = np.where(step > 0, step, step.max())
        position = (sites.points - cells.bounds[0]) / step
        labels = np.full((len(sites), cells.gdim + 1), -1)
        labels[:, 1] = np.arange(len(sites))
        for level in range(int(np.log2(position.max() + 1)) + 1, 0, -1):
            boxes = np.floor(position / 2**level).astype(int)
            distance = tree.query(cells.bounds[0] + (boxes + 0.5) * 2**level * step)[0]
            settled = (labels[:, 0] < 0) & (2**level * step.max() <= self.growth * distance)
            labels[settled, 0], labels[settled, 1:] = level, boxes[settled]
        return labels


def _averaging(sites: FieldDofs, group: Ints) -> sparse.csc_array:
    """Return the matrix that maps cell averages to group averages."""
    shares = sites.cells.volumes / np.bincount(group, sites.cells.volumes)[group]
    return sparse.csc_array((shares, group, np.arange(len(group) + 1)))


@dataclass(eq=False, repr=False)
class MergedExpansion(Expansion):
    """z = (root · ξ)[group]. The target covariance is the covariance of the group averages."""

    group: Ints
    root: Floats

    @property
    def dimension(self) -> int:
        return len(self.root)

    def apply(self, xi: Floats) -> Floats:
        return (xi @ self.root.T)[:, self.group[self.sites.local]]

    def transpose(self, weights: Floats) -> Floats:
        totals = np.zeros((self.dimension, len(weights)))
        np.add.at(totals, self.group[self.sites.local], weights.T)
        return summed(self.sites.comm, totals.T @ self.root)

    def target_variances(self) -> Floats:
        return np.einsum("ij,ij->i", self.root, self.root)[self.group[self.sites.local]]

    def target_covariance(self, which: Ints) -> Floats:
        rows = self.root[self.group[which]]
        return rows @ rows.T

    def target_covariance_with(self, points: Floats, which: Ints | None) -> Floats:
        which = self.sites.local if which is None else which
        members = np.flatnonzero(np.isin(self.group, self.group[which]))
        means = _averaging(self.sites, self.group)[:, members]
        return (means @ self.sites.covariance_with(points, members))[self.group[which]]

    def error_variance(self, points: Floats, places: Places | None = None) -> Floats:
        own = self.group[(places or places_of(self.sites, points))[0]]
        pairs = sparse.coo_array(sparse.csr_array(_averaging(self.sites, self.group))[own])
        cross = pairs.data * self.sites.averages.with_points(points, pairs.row, pairs.col)
        variances = np.einsum("ij,ij->i", self.root, self.root)[own]
        return np.maximum(1 - 2 * np.bincount(pairs.row, cross, len(points)) + variances, 0.0)
